//! Who holds a file's bytes besides the file. A block's coverage counts lists of extents; a list may be
//! a run that several rows place, and a row may be seen by several trees.

use std::collections::hash_map::Entry;
use std::ops::Range;

use rangemap::RangeSet;
use rusqlite::params;
use rustc_hash::FxHashMap;

use super::extent::{self, Extent, damaged};
use super::sql::blob;
use super::{Ino, Meta, SnapshotId};
use crate::error::Result;
use crate::store::BlockId;

/// A list of extents, as one row holds it. Those of a run count from its own start.
pub struct HeldList {
    pub extents: Vec<Extent>,
    /// It is the same in every tree that sees the row, and differs from that of any other row.
    pub row: [u64; 3],
    pub epochs: (SnapshotId, SnapshotId),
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

impl Meta {
    /// Visits a file's extents, a list at a time.
    pub fn each_list_of(&self, ino: Ino, mut visit: impl FnMut(HeldList) -> Result<()>) -> Result<()> {
        let (epoch, number) = self.locate(ino);
        self.each(
            "SELECT extents, 0, born, 1 << 62, NULL, 0 FROM inodes WHERE id = ?2 AND born <= ?1 AND extents NOT NULL
             UNION ALL SELECT extents, 0, born, died, NULL, 0 FROM old_inodes
                 WHERE id = ?2 AND born <= ?1 AND died >= ?1 AND extents NOT NULL
             UNION ALL SELECT extents, start + 1, born, 1 << 62, run, refs FROM file_runs CROSS JOIN runs ON id = run
                 WHERE inode = ?2 AND born <= ?1
             UNION ALL SELECT extents, start + 1, born, died, run, refs FROM old_file_runs CROSS JOIN runs ON id = run
                 WHERE inode = ?2 AND born <= ?1 AND died >= ?1",
            [epoch.0, number.0],
            |row| {
                let (packed, born): (_, SnapshotId) = (blob(row, 0)?, row.get(2)?);
                visit(HeldList {
                    extents: extent::decode(packed).ok_or_else(|| damaged(ino))?,
                    row: [number.0, row.get(1)?, born.0],
                    epochs: (born, row.get(3)?),
                    run: row.get::<_, Option<u64>>(4)?.zip(Some(row.get(5)?)),
                    packed_len: packed.len() as u64,
                })
            },
        )
    }

    /// About what the rows take that go with the snapshots in `epochs`, if `before` is the one before those.
    pub fn bytes_of_old_rows(&self, before: Option<SnapshotId>, epochs: Range<SnapshotId>) -> Result<u64> {
        let mut bytes = 0;
        // Each has its blobs, and its integers and headers in the table and in the indexes.
        for sql in [
            "SELECT sum(76 + coalesce(length(extents), length(target), 0)) FROM old_inodes
             WHERE died >= ? AND died < ? AND born > ?",
            "SELECT sum(56 + 2 * length(name)) FROM old_entries WHERE died >= ? AND died < ? AND born > ?",
            "SELECT sum(28 + 2 * length(name) + length(value)) FROM old_xattrs
             WHERE died >= ? AND died < ? AND born > ?",
            "SELECT sum(44) FROM old_file_runs WHERE died >= ? AND died < ? AND born > ?",
        ] {
            let epochs = params![epochs.start, epochs.end, before.map_or(-1, |before| before.0 as i64)];
            bytes += self.value::<u64>(sql, epochs)?.unwrap_or(0);
        }
        Ok(bytes)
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
        Ok(self.block(block)?.zip(self.coverage(block)?).map(|(stored, coverage)| Holding {
            shared: coverage
                .stretches()
                .filter(|(_, holders)| *holders > 1)
                .map(|(range, _)| range)
                .collect(),
            frame_size: stored.head.size,
            kept: stored.head.kept(),
        }))
    }
}
