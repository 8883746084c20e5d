//! Who holds a file's bytes besides the file. A block's coverage counts lists of extents; a list may be
//! a run that several rows place, and a row may be seen by several trees.

use std::collections::hash_map::Entry;
use std::ops::Range;

use rangemap::RangeSet;
use rusqlite::{Params, params};
use rustc_hash::FxHashMap;

use super::extent::{self, Extent, damaged};
use super::history::Table;
use super::sql::blob;
use super::{DatasetId, Ino, Meta, SnapshotId};
use crate::error::Result;
use crate::store::BlockId;

/// A list of extents, as one row holds it. Those of a run count from its own start.
pub struct HeldList {
    pub extents: Vec<Extent>,
    /// It is the same in every tree that sees the row, and differs from that of any other row.
    pub row: [u64; 3],
    pub epochs: (SnapshotId, SnapshotId),
    pub dataset: DatasetId,
    /// If it is a run: its id, and the rows that place it.
    pub run: Option<(u64, u64)>,
    pub packed_len: u64,
}

/// What a stretch of a live file holds alone.
#[derive(Default)]
pub struct Holdings {
    pub extents: Vec<Extent>,
    /// Of the file.
    in_shared_runs: RangeSet<u64>,
    blocks: FxHashMap<BlockId, Option<Holding>>,
}

struct Holding {
    shared: RangeSet<u32>,
    frame_size: u32,
    kept: u32,
}

impl Holdings {
    /// About what a part of one of its extents takes on disk. `None` if others hold any of it too.
    pub fn worth(&self, extent: &Extent) -> Option<u64> {
        let block = self.blocks.get(&extent.block)?.as_ref()?;
        let is_shared = self.in_shared_runs.overlaps(&(extent.at..extent.end()))
            || block.shared.overlaps(&extent.in_block());
        (!is_shared)
            .then(|| u64::from(extent.len) * u64::from(block.frame_size) / u64::from(block.kept.max(1)))
    }
}

/// The lists of the inode `$owner` in the live rows and in the old ones that meet a condition.
macro_rules! held_lists {
    ($owner:literal, $live:literal, $old:literal) => {
        concat!(
            concat!("SELECT extents, 0, born, 1 << 62, NULL, 0, id AS owner, dataset FROM inodes WHERE id = ", $owner),
            concat!(" AND extents NOT NULL AND ", $live),
            concat!(" UNION ALL SELECT extents, 0, born, died, NULL, 0, id AS owner, dataset FROM old_inodes WHERE id = ", $owner),
            concat!(" AND extents NOT NULL AND ", $old),
            " UNION ALL SELECT extents, start + 1, born, 1 << 62, run, refs, inode AS owner,
                  (SELECT dataset FROM inodes WHERE inodes.id = inode) AS dataset",
            concat!(" FROM file_runs CROSS JOIN runs ON id = run WHERE inode = ", $owner, " AND ", $live),
            " UNION ALL SELECT extents, start + 1, born, died, run, refs, inode AS owner, dataset",
            concat!(" FROM old_file_runs CROSS JOIN runs ON id = run WHERE inode = ", $owner, " AND ", $old)
        )
    };
}

impl Meta {
    /// Visits a file's extents, a list at a time.
    pub fn each_list_of(&self, ino: Ino, visit: impl FnMut(HeldList) -> Result<()>) -> Result<()> {
        let sql = held_lists!("?2", "born <= ?1", "born <= ?1 AND died >= ?1");
        self.each_list(sql, self.locate(ino), visit)
    }

    /// The same for all files of all trees that lie in a dataset.
    pub fn each_list_in_datasets(&self, visit: impl FnMut(HeldList) -> Result<()>) -> Result<()> {
        self.each_list(concat!("/* scan */ ", held_lists!("owner", "dataset", "dataset")), [], visit)
    }

    fn each_list(
        &self,
        sql: &str,
        parameters: impl Params,
        mut visit: impl FnMut(HeldList) -> Result<()>,
    ) -> Result<()> {
        self.each(sql, parameters, |row| {
            let (packed, born, ino): (_, SnapshotId, Ino) = (blob(row, 0)?, row.get(2)?, row.get(6)?);
            visit(HeldList {
                extents: extent::decode(packed).ok_or_else(|| damaged(ino))?,
                row: [ino.0, row.get(1)?, born.0],
                epochs: (born, row.get(3)?),
                dataset: row.get(7)?,
                run: row.get::<_, Option<u64>>(4)?.zip(Some(row.get(5)?)),
                packed_len: packed.len() as u64,
            })
        })
    }

    /// About what the rows of a dataset take that go with the snapshots in `epochs`, if `before` is the one before
    /// those that sees its rows.
    pub fn bytes_of_old_rows(
        &self,
        dataset: DatasetId,
        before: Option<SnapshotId>,
        epochs: Range<SnapshotId>,
    ) -> Result<u64> {
        let mut bytes = 0;
        // Each has its blobs, and its integers and headers in the table and in the indexes.
        for sql in [
            "SELECT sum(76 + coalesce(length(extents), length(target), 0)) FROM old_inodes
             WHERE dataset = ? AND died >= ? AND died < ? AND born > ?",
            "SELECT sum(56 + 2 * length(name)) FROM old_entries WHERE dataset = ? AND died >= ? AND died < ? AND born > ?",
            "SELECT sum(28 + 2 * length(name) + length(value)) FROM old_xattrs
             WHERE dataset = ? AND died >= ? AND died < ? AND born > ?",
            "SELECT sum(44) FROM old_file_runs WHERE dataset = ? AND died >= ? AND died < ? AND born > ?",
        ] {
            let epochs =
                params![dataset, epochs.start, epochs.end, before.map_or(-1, |before| before.0 as i64)];
            bytes += self.value::<u64>(sql, epochs)?.unwrap_or(0);
        }
        Ok(bytes)
    }

    /// The datasets, deleted ones too, that have rows in the history.
    pub fn datasets_in_history(&self) -> Result<Vec<DatasetId>> {
        let mut datasets = Vec::new();
        while let Some(next) =
            self.next_in_history(Table::Inodes, DatasetId::WHOLE, datasets.last().copied())?
        {
            datasets.push(next);
        }
        Ok(datasets)
    }

    /// No snapshot may share the file's rows. Bound a long range with [`Self::slice_end`].
    pub fn holdings(&self, ino: Ino, range: Range<u64>) -> Result<Holdings> {
        let mut holdings = Holdings { extents: self.extents(ino, range.clone())?, ..Holdings::default() };
        for run in self.runs(ino, &range)? {
            let refs = self.value::<i64>("SELECT refs FROM runs WHERE id = ?", [run.place.run])?;
            if let Some(last) = run.extents.last().filter(|_| refs != Some(1)) {
                holdings.in_shared_runs.insert(run.place.start..last.end());
            }
        }
        for extent in &holdings.extents {
            if let Entry::Vacant(entry) = holdings.blocks.entry(extent.block) {
                entry.insert(self.holding(extent.block)?);
            }
        }
        Ok(holdings)
    }

    fn holding(&self, block: BlockId) -> Result<Option<Holding>> {
        let Some((stored, coverage)) = self.block(block)?.zip(self.coverage(block)?) else { return Ok(None) };
        let shared =
            coverage.stretches().filter(|(_, holders)| *holders > 1).map(|(range, _)| range).collect();
        Ok(Some(Holding { shared, frame_size: stored.head.size, kept: stored.head.kept() }))
    }
}
