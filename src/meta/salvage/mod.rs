//! Makes a new database from all the rows that a damaged one can still give. Where a page is lost, the rows that the
//! copy has take their place, as far as they can still be true; and what nobody knows is made to give errors.

mod files;
mod rows;

use std::collections::BTreeSet;
use std::path::Path;
use std::sync::Arc;

use rangemap::RangeInclusiveSet;
use rusqlite::Connection;

use self::rows::{Gap, copy_rows, strings};
use super::backup::Backup;
use super::page::Page;
use super::vfs::{Fault, Files, Leniency};
use super::{Access, Database, Ino, Meta, Time, database, features, landmarks, totals};
use crate::error::{Error, Result};
use crate::progress::Progress;
use crate::settings::{Secret, Settings};
use crate::store::{Disk, Format, Layout, PackName, Packs};

/// What the copy can give to a table, each row being `it`, and what comes after. The order counts.
const FILLS: [(&str, &str, &str); 9] = [
    ("settings", "1", ""),
    ("snapshots", "1", ""),
    ("datasets", "it.root NOT IN (SELECT inode FROM orphans)", ""),
    // An id always stands for the same bytes.
    ("runs", "1", ""),
    // The audit counts anew. With a count that is too high it would offer the block in lost+found.
    ("blocks", "1", "UPDATE blocks SET refs = 0 WHERE id > ?1 AND id < ?2"),
    ("chunk_lists", "it.block IN (SELECT id FROM blocks)", ""),
    // An open pack has grown since.
    ("packs", "it.name NOT NULL AND it.id IN (SELECT pack FROM blocks)", ""),
    ("orphans", "1", ""),
    ("old_entries", "EXISTS (SELECT 1 FROM snapshots WHERE id BETWEEN it.born AND it.died)", ""),
];

/// Far more blocks and runs than can have been made since any copy.
const ID_LEAP: u64 = 1 << 32;

/// What a new database was made of.
#[derive(Debug, Default)]
pub struct Salvaged {
    pub format: Option<Format>,
    /// The damaged database was unreadable or out of date, so it is the copy that was salvaged.
    pub is_of_copy: bool,
    /// A copy with later commits was passed over, since it fits the packs less well.
    pub has_strange_copy: bool,
    /// When the copy's manifest was made, if the copy was needed. Its journal may go on from there.
    pub copied: Option<Time>,
    /// The commits that only the log had are gone.
    pub lacks_log: bool,
    /// The tables of which pages were lost.
    pub torn_tables: Vec<String>,
    /// The inodes that the copy has given, and which may have changed since. Their contents are right, or give errors.
    pub outdated: RangeInclusiveSet<u64>,
}

/// A database whose schema can be read, in one read transaction.
struct Source {
    files: Arc<Files>,
    connection: Connection,
    format: Format,
}

impl Source {
    /// `None` if it is too damaged. `empty` is a new database, whose schema stands in for one that is lost.
    fn new(files: &Arc<Files>, empty: &[Page]) -> Result<Option<Self>> {
        let stand_in = files.is_checked.then(|| Leniency::StandIn(empty.to_vec()));
        for leniency in [Leniency::Bare].into_iter().chain(stand_in).filter(|_| files.main_pages() > 0) {
            match Self::connect(files, leniency) {
                Err(error) if error.is_damage() => {}
                source => return source.map(|source| Some(source).filter(Self::has_rows)),
            }
        }
        Ok(None)
    }

    fn connect(files: &Arc<Files>, for_schema: Leniency) -> Result<Self> {
        *files.leniency.lock() = for_schema;
        let connection = files.connect()?;
        connection.execute_batch("BEGIN")?;
        strings(&connection, "SELECT name FROM sqlite_schema")?;
        let format = if files.is_checked { Format::Two } else { Format::One };
        let source = Self { files: Arc::clone(files), connection, format };
        source.be_lenient(Leniency::Bare)?;
        match features::identify(files, &source.connection) {
            Err(error) if error.is_damage() => Ok(source),
            identity => Ok(Self { format: identity?.0, ..source }),
        }
    }

    fn be_lenient(&self, leniency: Leniency) -> Result<()> {
        *self.files.leniency.lock() = leniency;
        // The pages that SQLite has cached may be others from now on.
        Ok(self.connection.execute_batch("PRAGMA shrink_memory")?)
    }

    fn pages(&self) -> Result<u32> {
        Ok(self.connection.query_row("PRAGMA page_count", [], |row| row.get(0))?)
    }

    /// How many of the sealed packs on the disk it does not know, and how many of its own are not there.
    fn misfit(&self, on_disk: &BTreeSet<PackName>) -> (usize, usize) {
        // As far as they can be read.
        let names = |table: &str| -> BTreeSet<PackName> {
            let select =
                self.connection.prepare(&format!("SELECT name FROM {table} NOT INDEXED WHERE name NOT NULL"));
            let names = select
                .and_then(|mut it| Ok(it.query_map([], |row| row.get(0))?.map_while(Result::ok).collect()));
            names.unwrap_or_default()
        };
        let (used, freed) = (names("packs"), names("freed_packs"));
        (
            on_disk.difference(&used).filter(|name| !freed.contains(name)).count(),
            used.difference(on_disk).count(),
        )
    }

    fn has_rows(&self) -> bool {
        let has_row = |table| {
            self.connection.query_row(&format!("SELECT * FROM {table} NOT INDEXED"), [], |_| Ok(())).is_ok()
        };
        ["totals", "inodes", "entries", "blocks", "packs"].into_iter().any(has_row)
    }
}

/// The rows that were lost, by table.
#[derive(Default)]
struct LostRows(Vec<(String, Vec<Gap>)>);

impl LostRows {
    fn of(&self, table: &str) -> &[Gap] {
        self.0.iter().find(|(name, _)| name == table).map_or(&[], |(_, gaps)| gaps)
    }
}

impl Database {
    /// Makes a database at [`Layout::draft`] of what is left of the store's, which may be of format 1. If that has
    /// neither a row nor a copy, the new one is empty.
    pub fn salvage(layout: &Layout, disk: &Disk, progress: &Progress) -> Result<Salvaged> {
        let files = Files::of_store(layout, disk, Access::ReadOnly, &Arc::default(), true)?;
        let lacks_log = match files.fault {
            Some(Fault::MissingLog) => !files.has_bare_totals(),
            fault => fault == Some(Fault::RottenLog),
        };
        let (path, mut copied) = (layout.draft(), None);
        let mut empty = make_empty(&path, disk, Format::CURRENT)?;
        empty.first_mut().into_iter().for_each(landmarks::forget_page_count);
        let mut open_copy = || {
            progress.begin("unpacking the copy of the database", 0);
            let (copy, path) = (Backup::open(layout, disk).0, layout.unpacked());
            Self::destroy(&path, disk)?;
            let Some(manifest) = copy.unpack_to(&path)? else { return Ok(None) };
            let source = Source::new(&Files::open(&path, disk, Access::ReadOnly)?, &empty)?;
            copied = source.is_some().then_some(manifest.created);
            Ok::<_, Error>(source)
        };
        let mut source = Source::new(&files, &empty)?;
        let (mut is_of_copy, is_strange) = (source.is_none(), files.fault == Some(Fault::StrangeCopy));
        if is_of_copy || is_strange {
            let packs = BTreeSet::from_iter(Packs::at(layout, disk).list_sealed()?);
            let misfit =
                |source: &Option<Source>| source.as_ref().map_or((usize::MAX, 0), |it| it.misfit(&packs));
            let copy = open_copy()?;
            is_of_copy = misfit(&copy) <= misfit(&source);
            source = if is_of_copy { copy } else { source };
        }
        let format = source.as_ref().map(|source| source.format);
        let layout_of_rows = format.filter(|format| *format == Format::One).unwrap_or(Format::CURRENT);
        if layout_of_rows == Format::One {
            make_empty(&path, disk, Format::One)?;
        }
        let new_files = Files::open(&path, disk, Access::ReadWrite)?;
        let new = new_files.connect()?;
        new.execute_batch("PRAGMA temp_store = FILE; PRAGMA cache_size = -32768; BEGIN")?;

        progress.begin("reading what is left of the database", 0);
        let gaps =
            source.as_ref().map(|it| copy_tables(it, &new, "", progress)).transpose()?.unwrap_or_default();
        let mut has_old_totals = is_of_copy || !gaps.of("totals").is_empty();
        if !gaps.0.is_empty() {
            let is_alike = |copy: &Source| (copy.format == Format::One) == (format == Some(Format::One));
            let copy = if is_of_copy || is_strange { None } else { open_copy()?.filter(is_alike) };
            progress.begin("filling in what the database has lost", 0);
            fill(&new, &gaps, copy.as_ref(), layout_of_rows, progress)?;
        }
        has_old_totals |= use_defaults_if_need_be(&new)?;
        if has_old_totals {
            leap_over_used_ids(&new, layout_of_rows)?;
        }
        new_files.explain(new.execute_batch("COMMIT"))?;
        let mut outdated = RangeInclusiveSet::new();
        if !gaps.0.is_empty() {
            let is_unchanged = !has_old_totals && layout_of_rows > Format::One && adds_up(&new_files)?;
            new.execute_batch("BEGIN")?;
            outdated = files::doubt(&new, layout_of_rows, is_unchanged)?;
            new_files.explain(new.execute_batch("COMMIT"))?;
        }
        new_files.close(&new)?;
        Self::destroy(&layout.unpacked(), disk)?;

        let only_saves = |table: &String| ["chunk_lists", "received"].contains(&&table[..]);
        let torn_tables = gaps.0.into_iter().map(|(table, _)| table).filter(|it| !only_saves(it)).collect();
        let has_strange_copy = is_strange && !is_of_copy;
        let copied = copied.filter(|_| !has_strange_copy);
        Ok(Salvaged { format, is_of_copy, has_strange_copy, copied, lacks_log, torn_tables, outdated })
    }
}

/// Gives its pages.
fn make_empty(path: &Path, disk: &Disk, format: Format) -> Result<Vec<Page>> {
    Database::destroy(path, disk)?;
    let (files, connection) = database::start(path, disk, format)?;
    database::finish(&files, &connection)?;
    (0..files.main_pages() as u32).map(|number| files.raw_page(number)).collect()
}

/// Whether the live inodes are just those that the totals and the counts are of.
fn adds_up(files: &Arc<Files>) -> Result<bool> {
    let verify = || -> Result<bool> {
        let meta = Meta::open(files, files.connect()?)?;
        if meta.add_up_stamps()? != meta.totals.stamps {
            return Ok(false);
        }
        // The pages of a mapping can change a file and leave its times.
        meta.verify_refs(&Progress::default()).map(|()| true)
    };
    verify().or_else(|error| if error.is_damage() { Ok(false) } else { Err(error) })
}

fn tables(new: &Connection) -> Result<Vec<String>> {
    strings(new, "SELECT name FROM main.sqlite_schema WHERE type = 'table'")
}

/// Into the tables of `new` whose names have this `prefix`.
fn copy_tables(source: &Source, new: &Connection, prefix: &str, progress: &Progress) -> Result<LostRows> {
    let mut gaps = LostRows::default();
    // A schema that stands in for that of format 2 would take some other page for a table that it lacks.
    let has = |table: &String| source.format > Format::Two || !["datasets", "received"].contains(&&table[..]);
    for table in tables(new)?.into_iter().filter(has) {
        let lost = copy_rows(source, &table, (new, &format!("{prefix}{table}")), progress)?;
        gaps.0.extend((!lost.is_empty()).then_some((table, lost)));
    }
    Ok(gaps)
}

fn fill(
    new: &Connection,
    gaps: &LostRows,
    copy: Option<&Source>,
    format: Format,
    progress: &Progress,
) -> Result<()> {
    for table in tables(new)? {
        let sql: String =
            new.query_row("SELECT sql FROM sqlite_schema WHERE name = ?", [&table], |row| row.get(0))?;
        new.execute_batch(&sql.replacen("CREATE TABLE ", "CREATE TEMP TABLE copy_", 1))?;
    }
    let copy_gaps = copy.map_or(Ok(LostRows::default()), |copy| copy_tables(copy, new, "copy_", progress))?;
    new.execute_batch(
        "INSERT INTO totals SELECT * FROM copy_totals WHERE NOT EXISTS (SELECT 1 FROM totals)",
    )?;
    for (table, condition, after) in FILLS {
        for gap in gaps.of(table) {
            gap.fill(new, table, condition)?;
            if !after.is_empty() {
                new.execute(after, gap.firsts().into_inner())?;
            }
        }
    }
    if format > Format::One && !gaps.of("snapshots").is_empty() {
        align_with_inodes(new)?;
    }
    files::fill(new, gaps, &copy_gaps, format, progress)
}

/// A snapshot that comes back may have been deleted, and rows have changed since with no regard for it. Where it finds
/// an inode's row, it must find the runs and xattrs that belong to that, or it would read holes in their place.
fn align_with_inodes(new: &Connection) -> Result<()> {
    let around = |bound: &str| {
        format!(
            "(SELECT {bound} FROM (SELECT born, died FROM old_inodes WHERE id = it.inode
                                   UNION ALL SELECT born, NULL FROM inodes WHERE id = it.inode)
              WHERE it.{bound} BETWEEN born AND coalesce(died, it.{bound}))"
        )
    };
    let (born, died) = (around("born"), around("died"));
    for table in ["file_runs", "xattrs"] {
        new.execute_batch(&format!(
            "UPDATE {table} AS it SET born = {born} WHERE born > {born};
             UPDATE old_{table} AS it SET born = {born} WHERE born > {born};
             UPDATE OR IGNORE old_{table} AS it SET died = {died} WHERE died < {died}"
        ))?;
    }
    Ok(())
}

/// For settings and totals that are gone, or make no sense. True if the totals were.
fn use_defaults_if_need_be(new: &Connection) -> Result<bool> {
    new.execute_batch(
        "DELETE FROM totals WHERE rowid < (SELECT max(rowid) FROM totals); UPDATE totals SET rowid = 1",
    )?;
    // It may be of a command that has long ended, and to finish that again would undo all since.
    new.execute_batch("DELETE FROM settings WHERE name = 'intent'")?;
    if totals::load_settings(new).is_err() {
        // Without their secret, fingerprints are worthless.
        new.execute_batch(
            "DELETE FROM settings WHERE name NOT IN ('features', 'remote'); DELETE FROM chunk_lists",
        )?;
        totals::insert_settings(new, &Settings::default(), Secret::random())?;
    }
    let is_lost = totals::Totals::load(new).is_err();
    if is_lost {
        new.execute_batch("DELETE FROM totals")?;
        totals::insert_totals(new)?;
    }
    Ok(is_lost)
}

/// An id that was given out twice would put other bytes in a file, and an epoch that came twice other files in a snapshot.
fn leap_over_used_ids(new: &Connection, format: Format) -> Result<()> {
    let after = |table: &str| format!("coalesce((SELECT max(id) + 1 FROM {table} WHERE id < 1 << 61), 0)");
    new.execute_batch(&format!(
        "UPDATE totals SET next_block = max(next_block, {}) + {ID_LEAP}, next_run = max(next_run, {}) + {ID_LEAP}",
        after("blocks"),
        after("runs")
    ))?;
    if format > Format::One {
        let sql = "UPDATE totals SET next_snapshot = max(next_snapshot,
                       coalesce((SELECT max(born) FROM inodes WHERE born >> 63 - ?1 = 0), 0))";
        new.execute(sql, [Ino::BITS])?;
    }
    Ok(())
}
