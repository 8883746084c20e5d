//! Format 1, in which each snapshot is a copy of every row: reading it as it is, and migrating it.
//!
//! A migration only reads the old database, and builds a new one. Rows that are the same in one snapshot
//! and the next become one row. It takes damaged values over as they are, for a repair to mend.

#[cfg(test)]
pub mod downgrade;
mod merge;

use std::path::Path;
use std::sync::Arc;

use rusqlite::{Connection, Row, params};

use self::merge::{Source, Version, each_key};
use super::entries::SLOT_SHIFT;
use super::history::Table;
use super::vfs::Files;
use super::{Access, Database, DatasetId, Ino, Meta, SnapshotId, database, extent};
use crate::error::Result;
use crate::progress::Progress;
use crate::settings::Compression;
use crate::store::{Disk, Format, chain};

/// The tables whose rows stay as they are, with the columns that they have in both formats.
const UNCHANGED: [(&str, &str); 7] = [
    ("settings", "name, value"),
    (
        "totals",
        "next_inode, next_block, next_pack, next_run, next_snapshot, inodes, files, logical_bytes, chunks,
         unique_bytes, live_bytes, pack_bytes, released, damaged",
    ),
    ("runs", "id, hash, refs, extents"),
    ("blocks", "id, refs, pack, offset, stamp, size, len, codec, gaps"),
    ("chunk_lists", "block, count, chunks"),
    ("packs", "id, name, size, live"),
    ("freed_packs", "id, name"),
];

/// A table with a history: how to read it, and the new row in terms of the columns that were read.
struct Conversion {
    table: Table,
    source: Source,
    values: &'static str,
    /// Whether it has about one row for each file.
    is_per_file: bool,
}

const ENTRIES: Conversion = Conversion {
    table: Table::Entries,
    source: Source {
        select: "SELECT directory - ?1, position, name, inode & (?2 - ?1) FROM main.entries
                 WHERE directory BETWEEN ?1 AND ?2 ORDER BY directory, position, name",
        key: 3,
        compared: 3..4,
    },
    values: "?1, ?2, ?3, ?4, 0",
    is_per_file: true,
};

const INODES: Conversion = Conversion {
    table: Table::Inodes,
    source: Source {
        select: "SELECT id - ?1, mode, uid, gid, links, size, holes, atime, atime_ns, mtime, mtime_ns, ctime,
                     ctime_ns, device, parent & (?2 - ?1), extents, target, resume, scattered
                 FROM main.inodes WHERE id BETWEEN ?1 AND ?2 ORDER BY id",
        key: 1,
        // The last two say how it was cut, and nothing of what it holds.
        compared: 1..17,
    },
    values: "?1, ?2, ?3, ?4, ?5, ?6, ?7, ?8, ?9, ?10, ?11, ?12, ?13, ?14,
             iif(?15, ?15, coalesce((SELECT directory FROM homes WHERE inode = ?1), 0)), ?18, ?19, ?16, ?17,
             coalesce((SELECT slot FROM homes WHERE inode = ?1), 0), NULL, 0",
    is_per_file: true,
};

const XATTRS: Conversion = Conversion {
    table: Table::Xattrs,
    source: Source {
        select: "SELECT inode - ?1, name, value FROM main.xattrs WHERE inode BETWEEN ?1 AND ?2 ORDER BY inode, name",
        key: 2,
        compared: 2..3,
    },
    values: "?1, ?2, ?3",
    is_per_file: false,
};

const FILE_RUNS: Conversion = Conversion {
    table: Table::Runs,
    source: Source {
        select: "SELECT inode - ?1, start, run, checksum FROM main.file_runs
                 WHERE inode BETWEEN ?1 AND ?2 ORDER BY inode, start",
        key: 2,
        compared: 2..4,
    },
    values: "?1, ?2, ?3, ?4",
    is_per_file: false,
};

impl Database {
    /// Makes a database of the current format at `path` from the one of format 1 at `old`.
    pub fn migrate(old: &Path, path: &Path, disk: &Disk, progress: &Progress) -> Result<()> {
        let old = Self::open(old, disk, Access::ReadOnly, 1 << 20)?.view()?;
        progress.begin("checking the database", 0);
        old.verify_pages()?;
        let (files, new) = database::start(path, disk, Format::CURRENT)?;
        new.execute_batch("PRAGMA cache_size = -32768")?;
        build(&old, &files, new, progress).map_err(|error| files.last_error().unwrap_or(error))
    }
}

fn build(old: &Meta, files: &Arc<Files>, new: Connection, progress: &Progress) -> Result<()> {
    progress.begin("copying the records of blocks", old.totals.next_block.0.saturating_mul(2));
    UNCHANGED
        .iter()
        .try_for_each(|(table, columns)| copy(&old.connection, &new, table, columns, progress))?;
    // It was a guess, and is now counted with the coverage.
    new.execute_batch("UPDATE totals SET released = 0; COMMIT")?;

    let mut migration = Migration::new(old, Meta::open(files, new)?, progress)?;
    migration.blocks()?;
    migration.entries()?;
    migration.inodes()?;
    migration.xattrs()?;
    migration.file_runs()?;
    let new = &mut migration.new;
    new.connection.execute_batch("DROP TABLE homes")?;
    new.write_refs()?;
    new.totals.stamps = new.add_up_stamps()?;
    new.save_totals()?;
    database::finish(files, &new.connection)
}

fn copy(old: &Connection, new: &Connection, table: &str, columns: &str, progress: &Progress) -> Result<()> {
    let mut select = old.prepare(&format!("SELECT {columns} FROM main.{table}"))?;
    let places = vec!["?"; select.column_count()].join(", ");
    let (mut insert, mut rows) =
        (new.prepare(&format!("INSERT INTO {table} ({columns}) VALUES ({places})"))?, select.query([])?);
    while let Some(row) = rows.next()? {
        insert_row(&mut insert, row, &[])?;
        progress.advance(1)?;
    }
    Ok(())
}

/// Runs a statement whose parameters are the columns of `row`, and then `more`.
fn insert_row(insert: &mut rusqlite::Statement<'_>, row: &Row<'_>, more: &[SnapshotId]) -> Result<()> {
    let columns = row.as_ref().column_count();
    for column in 0..columns {
        insert.raw_bind_parameter(column + 1, row.get_ref(column)?)?;
    }
    for (place, value) in (columns + 1..).zip(more) {
        insert.raw_bind_parameter(place, value)?;
    }
    Ok(insert.raw_execute().map(drop)?)
}

struct Migration<'a> {
    old: &'a Meta,
    new: Meta,
    /// The snapshots, oldest first, and then the live tree.
    trees: Vec<SnapshotId>,
    progress: &'a Progress,
}

impl<'a> Migration<'a> {
    /// Takes over the list of snapshots. A deleted one is a tree like any other, and is erased later.
    fn new(old: &'a Meta, mut new: Meta, progress: &'a Progress) -> Result<Self> {
        let sql =
            "SELECT id, name, created, files, logical_bytes FROM main.snapshots WHERE id > 0 AND id < ?";
        let insert = "INSERT INTO snapshots (id, name, created, files, logical_bytes, next_inode, first_new)
                      VALUES (?, ?, ?, ?, ?, 0, 0)";
        old.each(sql, [SnapshotId::END], |row| insert_row(&mut *new.prepare(insert)?, row, &[]))?;
        let mut tree = SnapshotId::LIVE;
        while let Some(ino) =
            old.value::<Ino>("SELECT min(id) FROM main.inodes WHERE id > ?", [tree.ino(Ino(u64::MAX))])?
        {
            tree = ino.snapshot();
            new.add_lost_snapshot(tree, DatasetId::WHOLE)?;
        }
        let mut trees: Vec<SnapshotId> =
            new.rows("/* scan */ SELECT id FROM snapshots", [], |row| row.get(0))?;
        trees.sort_unstable();
        new.totals.next_snapshot = new.epoch().max(SnapshotId(trees.last().map_or(1, |newest| newest.0 + 1)));
        trees.push(SnapshotId::LIVE);
        old.each("SELECT inode FROM main.orphans", [], |row| {
            insert_row(&mut *new.prepare("INSERT INTO orphans VALUES (?, ?)")?, row, &[new.epoch()])
        })?;
        Ok(Self { old, new, trees, progress })
    }

    /// Writes each version of each row, and then shows them to `account`.
    fn merge(
        &mut self,
        Conversion { table, source, values, is_per_file }: &Conversion,
        mut account: impl FnMut(&mut Meta, &[Version<'_>]) -> Result<()>,
    ) -> Result<()> {
        let Self { old, new, trees, progress } = self;
        let (name, columns) = (table.name(), table.columns());
        let files =
            old.all_snapshots()?.iter().fold(old.totals.inodes.0, |sum, it| sum.saturating_add(it.files));
        progress.begin(&format!("merging the snapshots' {name}"), if *is_per_file { files } else { 0 });
        let (live, dead) = (
            format!("INSERT INTO {name} ({columns}, born) VALUES ({values}, ?)"),
            format!("INSERT INTO old_{name} VALUES ({values}, ?, ?, 0)"),
        );
        each_key(&old.connection, source, trees, |versions| {
            for version in versions {
                let (born, died) = (trees[*version.trees.start()], trees[*version.trees.end()]);
                let born = if born == SnapshotId::LIVE { new.epoch() } else { born };
                match died {
                    SnapshotId::LIVE => insert_row(&mut *new.prepare(&live)?, version.row, &[born])?,
                    _ => insert_row(&mut *new.prepare(&dead)?, version.row, &[born, died])?,
                }
                progress.advance(version.merged() as u64 + 1)?;
            }
            account(new, versions)
        })
    }

    /// Those that may shrink wait for recompression.
    fn blocks(&mut self) -> Result<()> {
        let (new, is_compressed) = (&mut self.new, self.old.settings.compression != Compression::None);
        let sql = "/* scan */ UPDATE blocks SET level = 1 WHERE NOT ? OR codec = 0 AND len >= ?";
        new.change(sql, params![is_compressed, chain::SMALL_BLOCK])?;
        new.change(
            "/* scan */ UPDATE packs SET waiting =
                 (SELECT coalesce(sum(size), 0) FROM blocks WHERE pack = packs.id AND level = 0 AND size >> 32 = 0)",
            [],
        )?;
        new.totals.waiting.0 = new.value("/* scan */ SELECT sum(waiting) FROM packs", [])?.unwrap_or(0);
        new.change("INSERT OR IGNORE INTO settings VALUES ('parity', ?)", [new.settings.parity.to_string()])
    }

    /// Each inode will lead back to one place, its live name if it has one. Other entries are extra.
    fn entries(&mut self) -> Result<()> {
        self.merge(&ENTRIES, |_, _| Ok(()))?;
        self.progress.begin("indexing the names", 0);
        let is_away = format!(
            "(directory, position >> {SLOT_SHIFT}) != (SELECT directory, slot FROM homes WHERE inode = it.inode)"
        );
        Ok(self.new.connection.execute_batch(&format!(
            "CREATE TABLE homes (inode INTEGER PRIMARY KEY, directory INTEGER, slot INTEGER);
             INSERT OR IGNORE INTO homes SELECT inode, directory, position >> {SLOT_SHIFT} FROM entries;
             INSERT OR IGNORE INTO homes SELECT inode, directory, position >> {SLOT_SHIFT} FROM old_entries;
             UPDATE entries AS it SET extra = 1 WHERE {is_away};
             UPDATE old_entries AS it SET extra = 1 WHERE {is_away};"
        ))?)
    }

    fn inodes(&mut self) -> Result<()> {
        // For each tree, its `next_inode` and `first_new`.
        let mut bounds = vec![(Ino(0), self.old.totals.next_inode); self.trees.len()];
        self.merge(&INODES, |new, versions| {
            let (ino, mut tree): (Ino, _) = (versions[0].row.get(0)?, 0);
            for version in versions {
                for (_, first_new) in &mut bounds[tree..*version.trees.start()] {
                    *first_new = ino.min(*first_new);
                }
                for (next_inode, _) in &mut bounds[version.trees.clone()] {
                    *next_inode = Ino(ino.0 + 1);
                }
                tree = version.trees.end() + 1;
                // A chunk map that is missing or damaged holds no references.
                let packed = version.row.get_ref(15)?.as_blob().ok();
                new.count_apart(&packed.and_then(extent::decode).unwrap_or_default(), -version.merged(), 1)?;
            }
            Ok(())
        })?;
        for (tree, (next_inode, first_new)) in self.trees.iter().zip(bounds) {
            let sql = "UPDATE snapshots SET next_inode = ?, first_new = ? WHERE id = ?";
            self.new.change(sql, params![next_inode, first_new, tree])?;
        }
        // The newest snapshot answers for them all whether an inode has to be preserved.
        let sql = "/* scan */ UPDATE snapshots SET next_inode = (SELECT max(next_inode) FROM snapshots older
                                                                WHERE older.id <= snapshots.id)";
        self.new.change(sql, [])
    }

    fn xattrs(&mut self) -> Result<()> {
        let trees = self.trees.clone();
        self.merge(&XATTRS, |new, versions| split_inode(new, &trees, versions))
    }

    fn file_runs(&mut self) -> Result<()> {
        self.progress.begin("counting the holders of blocks", 0);
        self.old.each("SELECT extents FROM main.runs", [], |row| {
            let extents = row.get_ref(0)?.as_blob().ok().and_then(extent::decode).unwrap_or_default();
            self.new.count_apart(&extents, 0, 1)?;
            self.progress.advance(1)
        })?;
        let trees = self.trees.clone();
        self.merge(&FILE_RUNS, |new, versions| {
            for version in versions.iter().filter(|version| version.merged() > 0) {
                let sql = "UPDATE runs SET refs = refs - ? WHERE id = ?";
                new.change(sql, params![version.merged(), version.row.get_ref(2)?])?;
            }
            split_inode(new, &trees, versions)
        })
    }
}

/// Gives an inode a new row wherever one of its xattrs or runs comes or goes, as `diff` relies on.
/// Mostly its times have seen to that.
fn split_inode(new: &mut Meta, trees: &[SnapshotId], versions: &[Version<'_>]) -> Result<()> {
    let ino: Ino = versions[0].row.get(0)?;
    let borders = versions.iter().flat_map(|version| [*version.trees.start(), version.trees.end() + 1]);
    for tree in borders.filter(|tree| (1..trees.len()).contains(tree)) {
        let next = if trees[tree] == SnapshotId::LIVE { new.epoch() } else { trees[tree] };
        for (table, spans) in
            [("inodes", "id = ?1 AND born <= ?2"), ("old_inodes", "id = ?1 AND born <= ?2 AND died > ?2")]
        {
            let (row, select) =
                ((ino, trees[tree - 1]), format!("SELECT extents FROM {table} WHERE {spans}"));
            let Some(packed) = new.row(&select, row, |row| row.get::<_, Option<Vec<u8>>>(0))? else {
                continue;
            };
            let columns = Table::Inodes.columns();
            new.change(
                &format!("INSERT INTO old_inodes SELECT {columns}, born, ?2, 0 FROM {table} WHERE {spans}"),
                row,
            )?;
            new.change(&format!("UPDATE {table} SET born = ?3 WHERE {spans}"), (row.0, row.1, next))?;
            new.count_packed_refs(&packed.unwrap_or_default(), 1)?;
        }
    }
    Ok(())
}

impl Version<'_> {
    /// The rows that have become needless, each of which held references of its own.
    fn merged(&self) -> i64 {
        (self.trees.end() - self.trees.start()) as i64
    }
}
