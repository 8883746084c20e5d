//! Cutting a name, and all below it, out of some epochs of the history.
//!
//! Each row that reaches beyond those epochs is split at their borders, and the part within is dropped. So it takes
//! time for the rows, however many snapshots see each.

use std::collections::BTreeMap;
use std::ops::Range;

use roaring::RoaringTreemap;
use rusqlite::params;

use super::erasure::Held;
use super::history::Table;
use super::{DatasetId, Ino, Kind, Meta, SnapshotId, extent};
use crate::error::Result;

type Epochs = Range<SnapshotId>;

/// So many corrections to the records of snapshots gather in memory.
const MAX_LOSSES: usize = 1024;

/// How far the cutting of one name has got. It must end within the transaction in which it began.
pub struct Cut {
    /// The folders on the way down, each with the position that it is empty before.
    folders: Vec<(Ino, Epochs, u64)>,
    /// By the snapshots that they concern.
    losses: BTreeMap<(DatasetId, SnapshotId, SnapshotId), Loss>,
    /// The inodes that it has taken out of any snapshot.
    pub inodes: RoaringTreemap,
}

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
    /// The epochs must have ended. [`Self::go_on_cutting`] does the rest.
    pub fn begin_cut(&mut self, folder: Ino, name: &[u8], epochs: Epochs) -> Result<Cut> {
        self.edited = Some(crate::host::now());
        self.write_deferred()?;
        let mut cut = Cut { folders: Vec::new(), losses: BTreeMap::new(), inodes: RoaringTreemap::new() };
        let folder_rows = Rows { table: Table::Inodes, owner: folder, name: None };
        for (epochs, was_folder) in self.cut_name(&mut cut, folder, name, &epochs)? {
            self.split(folder_rows, &epochs)?;
            if was_folder {
                let sql =
                    "UPDATE old_inodes SET links = max(links - 1, 2) WHERE id = ? AND born >= ? AND died < ?";
                self.change(sql, params![folder, epochs.start, epochs.end])?;
            }
            self.drop_rows(folder_rows, &(epochs.end..epochs.end))?;
        }
        Ok(cut)
    }

    /// Cuts one more name. False once the cut is complete.
    pub fn go_on_cutting(&mut self, cut: &mut Cut) -> Result<bool> {
        // Readers may have left copies of inodes in memory.
        self.write_deferred()?;
        if cut.folders.is_empty() || cut.losses.len() > MAX_LOSSES {
            self.record_losses(cut)?;
        }
        let Some((folder, epochs, from)) = cut.folders.pop() else { return Ok(false) };
        let sql = "SELECT position, name FROM entries WHERE directory = ?1 AND position >= ?2 AND born < ?4
                   UNION ALL SELECT position, name FROM old_entries
                       WHERE directory = ?1 AND position >= ?2 AND born < ?4 AND died >= ?3
                   ORDER BY position LIMIT 1";
        let next =
            self.row::<(u64, Vec<u8>)>(sql, params![folder, from, epochs.start, epochs.end], |row| {
                row.try_into()
            })?;
        if let Some((position, name)) = next {
            // An entry in the wrong place, which only damage can make, is passed over.
            let from = position + u64::from(position != self.position(&name));
            cut.folders.push((folder, epochs.clone(), from));
            self.cut_name(cut, folder, &name, &epochs)?;
        }
        Ok(true)
    }

    /// The epochs from the first to the last in which any tree may have an inode.
    pub fn lifetime(&self, ino: Ino) -> Result<Epochs> {
        let sql = "SELECT min(born), max(died) + 1 FROM (SELECT born, died FROM old_inodes WHERE id = ?1
                   UNION ALL SELECT born, 1 << 62 FROM inodes WHERE id = ?1)";
        let span = self.row::<(Option<SnapshotId>, Option<SnapshotId>)>(sql, [ino], |row| row.try_into())?;
        Ok(span.and_then(|(born, end)| Some(born?..end?)).unwrap_or(SnapshotId::LIVE..SnapshotId::LIVE))
    }

    /// Gives the epochs in which it named each inode, and whether that was a folder.
    fn cut_name(
        &mut self,
        cut: &mut Cut,
        folder: Ino,
        name: &[u8],
        epochs: &Epochs,
    ) -> Result<Vec<(Epochs, bool)>> {
        let rows = Rows { table: Table::Entries, owner: folder, name: Some(name) };
        self.split(rows, epochs)?;
        let named = self.rows::<(Ino, SnapshotId, SnapshotId)>(
            "SELECT inode, born, died + 1 FROM old_entries
             WHERE directory = ? AND position = ? AND name = ? AND born >= ? AND died < ?",
            params![folder, self.position(name), name, epochs.start, epochs.end],
            |row| row.try_into(),
        )?;
        self.drop_rows(rows, epochs)?;
        named
            .into_iter()
            .map(|(ino, born, end)| Ok((born..end, self.cut_link(cut, ino, born..end)?)))
            .collect()
    }

    /// Takes one link from an inode, and with the last all its rows. True if it is a folder.
    fn cut_link(&mut self, cut: &mut Cut, ino: Ino, epochs: Epochs) -> Result<bool> {
        let rows = |table| Rows { table, owner: ino, name: None };
        self.split(rows(Table::Inodes), &epochs)?;
        let versions = self.rows::<(u32, u32, u64, DatasetId, SnapshotId, SnapshotId)>(
            "SELECT mode, links, size, dataset, born, died FROM old_inodes
             WHERE id = ? AND born >= ? AND died < ? ORDER BY died",
            params![ino, epochs.start, epochs.end],
            |row| row.try_into(),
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
            cut.inodes.insert(ino.0);
            let is_back = self.is_linked_from(ino, span.end)?;
            for &(mode, _, size, dataset, born, died) in going {
                let loss = cut.losses.entry((dataset, born, died)).or_default();
                if Kind::of(mode) == Kind::File {
                    (loss.files, loss.bytes) = (loss.files + 1, loss.bytes.wrapping_add(size));
                }
                loss.first_new = loss.first_new.into_iter().chain(is_back.then_some(ino)).min();
            }
        }
        self.drop_rows(rows(Table::Inodes), &(epochs.end..epochs.end))?;
        cut.folders.extend(is_folder.then_some((ino, epochs, 0)));
        Ok(is_folder)
    }

    fn is_linked_from(&self, ino: Ino, epoch: SnapshotId) -> Result<bool> {
        let sql = "SELECT 1 FROM inodes WHERE id = ?1 AND links > 0
                   UNION ALL SELECT 1 FROM old_inodes WHERE id = ?1 AND died >= ?2 LIMIT 1";
        Ok(self.value::<bool>(sql, params![ino, epoch])?.is_some())
    }

    fn record_losses(&mut self, cut: &mut Cut) -> Result<()> {
        while let Some(((dataset, born, died), Loss { files, bytes, first_new })) = cut.losses.pop_first() {
            for snapshot in self.rows::<(SnapshotId, i64)>(
                "SELECT id, logical_bytes FROM snapshots WHERE dataset IN (0, ?) AND id BETWEEN ? AND ?",
                params![dataset, born, died],
                |row| row.try_into(),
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
            Held::Extents(packed) => self.count_refs(&extent::decode(&packed).unwrap_or_default(), 1),
            Held::Run(run) => self.change("UPDATE runs SET refs = refs + 1 WHERE id = ?", [run]).map(drop),
        }
    }
}
