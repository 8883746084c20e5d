//! Dropping the old rows that only deleted snapshots saw.
//!
//! Those died ahead of the next snapshot of the same dataset, and were born after the last one that could see them.
//! The index by dataset and epoch leads straight to them, so a row that another snapshot sees is never visited.

use rusqlite::params;
use rusqlite::types::{Value, ValueRef};

use super::history::Table;
use super::runs::RunId;
use super::{DatasetId, Meta, SnapshotId, extent};
use crate::error::Result;

/// How far the erasing has got. After a restart it begins again, and finds the first rows gone.
#[derive(Clone, Copy)]
pub(super) struct Erasure {
    /// Its snapshots from `first` up to `end` are all deleted.
    series: DatasetId,
    first: SnapshotId,
    end: SnapshotId,
    /// The rows at hand. Those of the tables, datasets and epochs before them are done. `None` once all are.
    group: Option<Group>,
}

/// The rows of a table and a dataset that died in one epoch.
#[derive(Clone, Copy)]
struct Group {
    table: Table,
    dataset: DatasetId,
    died: SnapshotId,
    /// The last snapshot that can see any of them, or -1.
    viewer: i64,
}

/// What an old row holds references by.
pub(super) enum Held {
    Nothing,
    Extents(Vec<u8>),
    Run(RunId),
}

impl Held {
    /// From the column that [`Table::held`] names.
    pub fn read(row: &rusqlite::Row<'_>) -> rusqlite::Result<Self> {
        Ok(match row.get_ref(0)? {
            ValueRef::Blob(packed) => Self::Extents(packed.to_vec()),
            ValueRef::Integer(run) => Self::Run(RunId(run)),
            _ => Self::Nothing,
        })
    }
}

const UNSEEN: &str = "dataset = ? AND died = ? AND born > ?";

impl Meta {
    pub fn has_deleted_snapshots(&self) -> Result<bool> {
        Ok(self.first_deleted()?.is_some())
    }

    /// Takes one step, which ends once it has changed this many `rows` or looked at as many groups of them. False if
    /// nothing was left.
    pub fn erase_deleted_snapshots(&mut self, rows: u32) -> Result<bool> {
        let Some(mut erasure) = self.erasure.take().map_or_else(|| self.next_erasure(), |it| Ok(Some(it)))?
        else {
            return Ok(false);
        };
        if erasure.group.is_none() {
            let sql = "DELETE FROM snapshots WHERE dataset = ? AND id >= ? AND id < ? AND name IS NULL";
            return self.change(sql, params![erasure.series, erasure.first, erasure.end]).map(|()| true);
        }
        let (enough, mut groups) = (self.changes + u64::from(rows), 0);
        while let Some(group) = erasure.group.filter(|_| self.changes + groups < enough) {
            if !self.erase_old_row(group)? {
                erasure.group = self.next_group(&erasure, group.table, group.dataset, group.died.next())?;
                groups += 1;
            }
        }
        self.erasure = Some(erasure);
        Ok(true)
    }

    /// Reads the rows that the next step will drop, for [`Database::preload`](super::Database::preload).
    pub fn preload_erasure(&self, rows: u32) -> Result<()> {
        let Some(Group { table, dataset, died, viewer }) = self.erasure.and_then(|it| it.group) else {
            return Ok(());
        };
        let sql = format!("SELECT {} FROM old_{} WHERE {UNSEEN} LIMIT ?", table.deepest(), table.name());
        self.rows(&sql, params![dataset, died, viewer, rows], |_| Ok(())).map(drop)
    }

    fn first_deleted(&self) -> Result<Option<(SnapshotId, DatasetId)>> {
        self.tuple("SELECT id, dataset FROM snapshots WHERE name IS NULL ORDER BY id LIMIT 1", [])
    }

    fn next_erasure(&self) -> Result<Option<Erasure>> {
        let Some((first, series)) = self.first_deleted()? else { return Ok(None) };
        let next = self.snapshot_after(series, first)?.unwrap_or(self.epoch());
        let erasure =
            Erasure { series, first, end: next.min(SnapshotId::END).max(first.next()), group: None };
        Ok(Some(Erasure { group: self.next_group(&erasure, Table::Inodes, series, first)?, ..erasure }))
    }

    /// The first group from this one on that has rows.
    fn next_group(
        &self,
        erasure: &Erasure,
        mut table: Table,
        mut dataset: DatasetId,
        mut from: SnapshotId,
    ) -> Result<Option<Group>> {
        loop {
            let sql = format!(
                "SELECT died FROM old_{} WHERE dataset = ? AND died >= ? AND died < ? ORDER BY died LIMIT 1",
                table.name()
            );
            if let Some(died) = self.value::<SnapshotId>(&sql, params![dataset, from, erasure.end])? {
                let viewer = self.snapshot_before(dataset, died.next())?.map_or(-1, |it| it.0 as i64);
                return Ok(Some(Group { table, dataset, died, viewer }));
            }
            from = erasure.first;
            match (
                self.next_in_history(table, erasure.series, Some(dataset))?,
                Table::ALL.get(table as usize + 1),
            ) {
                (Some(next), _) => dataset = next,
                (None, Some(next)) => (table, dataset) = (*next, erasure.series),
                (None, None) => return Ok(None),
            }
        }
    }

    /// Drops one row of a group that no snapshot sees. False if there is none.
    fn erase_old_row(&mut self, Group { table, dataset, died, viewer }: Group) -> Result<bool> {
        let (name, key) = (table.name(), table.key());
        let sql = format!("SELECT {}, {key} FROM old_{name} WHERE {UNSEEN} LIMIT 1", table.held());
        let found = self.row(&sql, params![dataset, died, viewer], |row| {
            let key = (1..row.as_ref().column_count()).map(|column| row.get::<_, Value>(column));
            Ok((Held::read(row)?, key.collect::<Result<Vec<_>, _>>()?))
        })?;
        let Some((held, mut values)) = found else { return Ok(false) };
        values.push((died.0 as i64).into());
        let sql =
            format!("DELETE FROM old_{name} WHERE ({key}, died) = ({})", vec!["?"; values.len()].join(", "));
        // An index that names a row which is not there would keep this from ending.
        let is_gone = self.change_and_count(&sql, rusqlite::params_from_iter(values))? > 0;
        if is_gone {
            self.release(held)?;
        }
        Ok(is_gone)
    }

    /// For an old row that is gone.
    pub(super) fn release(&mut self, held: Held) -> Result<()> {
        match held {
            Held::Nothing => Ok(()),
            Held::Extents(packed) => self.count_packed_refs(&packed, -1),
            Held::Run(run) => {
                let last: Option<Vec<u8>> =
                    self.value("SELECT extents FROM runs WHERE id = ? AND refs <= 1", [run])?;
                self.release_run(run, &last.and_then(|packed| extent::decode(&packed)).unwrap_or_default())
            }
        }
    }
}
