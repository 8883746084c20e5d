//! Purging a name, and all below it, from some epochs of the history.
//!
//! Each row that reaches beyond those epochs is split at their borders, and the part within is dropped. So it takes
//! time for the rows, however many snapshots see each. A folder is emptied before it is purged, so a commit may fall
//! between any two steps.

use std::collections::BTreeMap;
use std::ops::Range;

use roaring::RoaringTreemap;
use rusqlite::params;

use super::erasure::Held;
use super::history::Table;
use super::{DatasetId, Ino, Kind, Meta, SnapshotId};
use crate::error::Result;

type Epochs = Range<SnapshotId>;

/// So many corrections to the records of snapshots gather in memory.
const MAX_LOSSES: usize = 1024;

/// How far the purging of one name has got.
pub struct HistoryPurge {
    /// The last comes first.
    tasks: Vec<Task>,
    /// The inodes that it has taken out of any snapshot.
    pub inodes: RoaringTreemap,
}

enum Task {
    /// Readies a folder for changes to its entries in these epochs.
    Split(Ino, Epochs),
    /// Purges the entries of a folder from a position on.
    Empty(Ino, Epochs, u64),
    /// Purges an entry, once the folders that it names have been emptied.
    Enter(Ino, Vec<u8>, Epochs),
    Unlink(Ino, Vec<u8>, Epochs),
}

impl HistoryPurge {
    /// The epochs must have ended.
    pub fn new(folder: Ino, name: &[u8], epochs: Epochs) -> Self {
        let tasks = vec![Task::Enter(folder, name.to_vec(), epochs.clone()), Task::Split(folder, epochs)];
        Self { tasks, inodes: RoaringTreemap::new() }
    }

    /// Only damage can make a folder lie within itself.
    fn is_within(&self, folder: Ino, epoch: SnapshotId) -> bool {
        self.tasks.iter().any(
            |it| matches!(it, Task::Unlink(above, _, epochs) if *above == folder && epochs.contains(&epoch)),
        )
    }
}

/// What the records of snapshots have yet to learn, by the snapshots that it concerns.
#[derive(Default)]
pub(super) struct Losses(BTreeMap<(DatasetId, SnapshotId, SnapshotId), Loss>);

#[derive(Default)]
struct Loss {
    files: u64,
    bytes: u64,
    /// The lowest of the inodes that a later tree still has.
    first_new: Option<Ino>,
}

/// The rows of one inode in a table, or one entry of a directory.
#[derive(Clone, Copy)]
struct Rows<'a> {
    table: Table,
    owner: Ino,
    name: Option<&'a [u8]>,
}

impl Meta {
    /// Takes one step. False once the purge is complete.
    pub fn go_on_purging(&mut self, purge: &mut HistoryPurge) -> Result<bool> {
        self.edited = Some(crate::host::now());
        // Readers may have left copies of inodes in memory.
        self.write_deferred()?;
        if purge.tasks.is_empty() || self.losses.0.len() > MAX_LOSSES {
            self.record_losses()?;
        }
        match purge.tasks.pop() {
            None => return Ok(false),
            Some(Task::Split(folder, epochs)) => self.change_folder(folder, &epochs, 0)?,
            Some(Task::Empty(folder, epochs, from)) => self.purge_next(purge, folder, epochs, from)?,
            Some(Task::Enter(folder, name, epochs)) => self.descend(purge, folder, name, epochs)?,
            Some(Task::Unlink(folder, name, epochs)) => self.unlink(purge, folder, &name, &epochs)?,
        }
        Ok(true)
    }

    fn purge_next(&mut self, purge: &mut HistoryPurge, folder: Ino, epochs: Epochs, from: u64) -> Result<()> {
        let sql = "SELECT position, name FROM entries WHERE directory = ?1 AND position >= ?2 AND born < ?4
                   UNION ALL SELECT position, name FROM old_entries
                       WHERE directory = ?1 AND position >= ?2 AND born < ?4 AND died >= ?3
                   ORDER BY position LIMIT 1";
        let next = params![folder, from, epochs.start, epochs.end];
        let Some((position, name)) = self.tuple::<(u64, Vec<u8>)>(sql, next)? else {
            return Ok(());
        };
        // An entry in the wrong place, which only damage can make, is passed over.
        let from = position + u64::from(position != self.position(&name));
        purge.tasks.push(Task::Empty(folder, epochs.clone(), from));
        self.descend(purge, folder, name, epochs)
    }

    fn descend(
        &mut self,
        purge: &mut HistoryPurge,
        folder: Ino,
        name: Vec<u8>,
        epochs: Epochs,
    ) -> Result<()> {
        let named = self.tuples::<(Ino, SnapshotId, SnapshotId)>(
            "SELECT inode, max(born, ?4), ?5 FROM entries
                 WHERE directory = ?1 AND position = ?2 AND name = ?3 AND born < ?5
             UNION ALL SELECT inode, max(born, ?4), min(died + 1, ?5) FROM old_entries
                 WHERE directory = ?1 AND position = ?2 AND name = ?3 AND born < ?5 AND died >= ?4",
            params![folder, self.position(&name), name, epochs.start, epochs.end],
        )?;
        purge.tasks.push(Task::Unlink(folder, name, epochs));
        for (ino, born, end) in named {
            let sql = "SELECT mode FROM inodes WHERE id = ?1 UNION ALL SELECT mode FROM old_inodes WHERE id = ?1 LIMIT 1";
            let is_folder = self.value(sql, [ino])?.is_some_and(|mode| Kind::of(mode) == Kind::Directory);
            if is_folder && !purge.is_within(ino, born) {
                purge.tasks.extend([Task::Empty(ino, born..end, 0), Task::Split(ino, born..end)]);
            }
        }
        Ok(())
    }

    /// Gives a folder rows of its own in the epochs, with fewer links if it has `lost` a subfolder.
    fn change_folder(&mut self, folder: Ino, epochs: &Epochs, lost: u32) -> Result<()> {
        let rows = Rows { table: Table::Inodes, owner: folder, name: None };
        self.split(rows, epochs)?;
        let sql = "UPDATE old_inodes SET links = max(links - ?, 2) WHERE id = ? AND born >= ? AND died < ? AND links > 0";
        self.change(sql, params![lost, folder, epochs.start, epochs.end])?;
        self.drop_rows(rows, &(epochs.end..epochs.end))
    }

    /// The epochs from the first to the last in which any tree may have an inode.
    pub fn lifetime(&self, ino: Ino) -> Result<Epochs> {
        let sql = "SELECT min(born), max(died) + 1 FROM (SELECT born, died FROM old_inodes WHERE id = ?1
                   UNION ALL SELECT born, 1 << 62 FROM inodes WHERE id = ?1)";
        let span = self.tuple::<(Option<SnapshotId>, Option<SnapshotId>)>(sql, [ino])?;
        Ok(span.and_then(|(born, end)| Some(born?..end?)).unwrap_or(SnapshotId::LIVE..SnapshotId::LIVE))
    }

    fn unlink(&mut self, purge: &mut HistoryPurge, folder: Ino, name: &[u8], epochs: &Epochs) -> Result<()> {
        let rows = Rows { table: Table::Entries, owner: folder, name: Some(name) };
        self.split(rows, epochs)?;
        let named = self.tuples::<(Ino, SnapshotId, SnapshotId)>(
            "SELECT inode, born, died + 1 FROM old_entries
             WHERE directory = ? AND position = ? AND name = ? AND born >= ? AND died < ?",
            params![folder, self.position(name), name, epochs.start, epochs.end],
        )?;
        self.drop_rows(rows, epochs)?;
        for (ino, born, end) in named {
            if self.drop_link(purge, ino, born..end)? {
                self.change_folder(folder, &(born..end), 1)?;
            }
        }
        Ok(())
    }

    /// Takes one link from an inode, and with the last all its rows. True if it is a folder.
    fn drop_link(&mut self, purge: &mut HistoryPurge, ino: Ino, epochs: Epochs) -> Result<bool> {
        let rows = |table| Rows { table, owner: ino, name: None };
        self.split(rows(Table::Inodes), &epochs)?;
        let versions = self.tuples::<(u32, u32, u64, DatasetId, SnapshotId, SnapshotId)>(
            "SELECT mode, links, size, dataset, born, died FROM old_inodes
             WHERE id = ? AND born >= ? AND died < ? ORDER BY died",
            params![ino, epochs.start, epochs.end],
        )?;
        let sql =
            "UPDATE old_inodes SET links = links - 1 WHERE id = ? AND born >= ? AND died < ? AND links > 1";
        self.change(sql, params![ino, epochs.start, epochs.end])?;

        let is_folder = versions.iter().any(|(mode, ..)| Kind::of(*mode) == Kind::Directory);
        let goes = |links: u32| is_folder || links <= 1;
        for going in versions.chunk_by(|a, b| goes(a.1) == goes(b.1)).filter(|row| goes(row[0].1)) {
            let span = going[0].4..going[going.len() - 1].5.next();
            for table in [Table::Inodes, Table::Runs, Table::Xattrs] {
                self.split(rows(table), &span)?;
                self.drop_rows(rows(table), &span)?;
            }
            purge.inodes.insert(ino.0);
            let is_back = self.is_linked_from(ino, span.end)?;
            for &(mode, _, size, dataset, born, died) in going {
                let loss = self.losses.0.entry((dataset, born, died)).or_default();
                if Kind::of(mode) == Kind::File {
                    (loss.files, loss.bytes) = (loss.files + 1, loss.bytes.wrapping_add(size));
                }
                loss.first_new = loss.first_new.into_iter().chain(is_back.then_some(ino)).min();
            }
        }
        self.drop_rows(rows(Table::Inodes), &(epochs.end..epochs.end))?;
        Ok(is_folder)
    }

    fn is_linked_from(&self, ino: Ino, epoch: SnapshotId) -> Result<bool> {
        let sql = "SELECT 1 FROM inodes WHERE id = ?1 AND links > 0
                   UNION ALL SELECT 1 FROM old_inodes WHERE id = ?1 AND died >= ?2 LIMIT 1";
        self.exists(sql, params![ino, epoch])
    }

    pub(super) fn record_losses(&mut self) -> Result<()> {
        while let Some(((dataset, born, died), Loss { files, bytes, first_new })) = self.losses.0.pop_first()
        {
            for snapshot in self.tuples::<(SnapshotId, i64)>(
                "SELECT id, logical_bytes FROM snapshots WHERE dataset IN (0, ?) AND id BETWEEN ? AND ?",
                params![dataset, born, died],
            )? {
                self.change(
                    "UPDATE snapshots SET files = max(files - ?, 0), logical_bytes = ?,
                         first_new = min(first_new, coalesce(?, first_new)) WHERE id = ?",
                    params![files, snapshot.1.wrapping_sub(bytes as i64), first_new, snapshot.0],
                )?;
            }
        }
        Ok(())
    }

    /// Leaves no row that lies partly within the epochs, and no live one that reaches into them.
    fn split(&mut self, rows: Rows<'_>, epochs: &Epochs) -> Result<()> {
        let (table, columns, held) = (rows.table.name(), rows.table.columns(), rows.table.held());
        let dataset = self.dataset_of(rows.owner)?;
        for border in [epochs.end, epochs.start] {
            for (from, dataset, spans) in [
                (table.to_owned(), dataset.0.to_string(), "born < ?4"),
                (format!("old_{table}"), "dataset".into(), "born < ?4 AND died >= ?4"),
            ] {
                let insert = format!(
                    "INSERT INTO old_{table} SELECT {columns}, born, ?4 - 1, {dataset} FROM {from}
                     WHERE {{rows}} AND {spans} RETURNING {held}"
                );
                let copies = self.change_rows(&insert, rows, border..border)?;
                if !copies.is_empty() {
                    let update = format!("UPDATE {from} SET born = ?4 WHERE {{rows}} AND {spans}");
                    self.change_rows(&update, rows, border..border)?;
                }
                copies.into_iter().try_for_each(|held| self.hold(held))?;
            }
        }
        Ok(())
    }

    /// Those that lie within the epochs, and those that a split has left with no snapshot to see them.
    fn drop_rows(&mut self, rows: Rows<'_>, epochs: &Epochs) -> Result<()> {
        let sql = format!(
            "DELETE FROM old_{0} WHERE {{rows}} AND (born >= ?4 AND died < ?5 OR NOT EXISTS (SELECT 1 FROM snapshots
                 WHERE snapshots.dataset IN (0, old_{0}.dataset) AND snapshots.id BETWEEN born AND died
                   AND snapshots.name NOT NULL)) RETURNING {1}",
            rows.table.name(),
            rows.table.held()
        );
        self.change_rows(&sql, rows, epochs.clone())?.into_iter().try_for_each(|held| self.release(held))
    }

    /// Runs a statement in which `{rows}` picks the rows, and `?4` and `?5` are the epochs. Gives what it returns.
    fn change_rows(&mut self, sql: &str, rows: Rows<'_>, epochs: Epochs) -> Result<Vec<Held>> {
        let name = if rows.name.is_some() { " AND position = ?2 AND name = ?3" } else { "" };
        let sql = sql.replace("{rows}", &format!("{} = ?1{name}", rows.table.owner()));
        self.begin()?;
        let mut statement = self.prepare(&sql)?;
        let position = rows.name.map(|name| self.position(name));
        let values = params![rows.owner, position, rows.name, epochs.start, epochs.end];
        let values = &values[..statement.parameter_count()];
        let held = statement.query_map(values, Held::read)?.collect::<Result<_, _>>()?;
        drop(statement);
        self.changes += self.connection.changes();
        Ok(held)
    }

    /// For an old row that is new.
    fn hold(&mut self, held: Held) -> Result<()> {
        match held {
            Held::Nothing => Ok(()),
            Held::Extents(packed) => self.count_packed_refs(&packed, 1),
            Held::Run(run) => self.change("UPDATE runs SET refs = refs + 1 WHERE id = ?", [run]),
        }
    }
}
