//! What points into each block: the reference count, which says when all of it is dead, and the coverage,
//! which says which parts are. Both change with the extents, so collection never has to scan for garbage.

use rusqlite::{Row, params};
use rustc_hash::FxHashMap;
use twox_hash::XxHash3_64;

use super::blocks::decode_gaps;
use super::{Coverage, Extent, Meta, extent};
use crate::error::{Error, Result};
use crate::progress::Progress;
use crate::store::{BlockId, Gaps, PackId};

/// Changes gather in memory until this many blocks have one, or this many extents have been counted.
const MAX_BLOCKS: usize = 4096;
const MAX_EXTENTS: usize = 1 << 16;
/// A shorter stretch is not worth the record of a gap, or the fingerprint that would go with it.
const MIN_GAP: usize = 512;
/// A block is not compressed anew to free less than one part in this many.
const MIN_SHARE: u64 = 32;

/// The changes that are not in the table yet. A commit writes them first.
#[derive(Default)]
pub(super) struct PendingRefs {
    blocks: FxHashMap<BlockId, Change>,
    extents: usize,
}

#[derive(Default, PartialEq)]
struct Change {
    refs: i64,
    coverage: Coverage,
}

impl PendingRefs {
    pub fn len(&self) -> usize {
        self.blocks.len()
    }

    pub fn blocks(&self) -> Vec<BlockId> {
        self.blocks.keys().copied().collect()
    }
}

/// A block's row, as far as it tells what is in use.
pub(super) struct References {
    pub refs: i64,
    /// `None` if it cannot be read.
    pub coverage: Option<Coverage>,
    /// What the row says of [`Self::dead_frame_bytes`].
    pub released: i64,
    pack: PackId,
    size: u32,
    len: u32,
    gaps: Gaps,
}

impl References {
    /// Whatever makes no sense in a row is for an audit to report.
    fn read(row: &Row<'_>) -> rusqlite::Result<Self> {
        let len = row.get::<_, i64>(5)? as u32;
        Ok(Self {
            refs: row.get(0)?,
            coverage: row.get_ref(1)?.as_blob_or_null()?.map_or(Some(Coverage::once(len)), Coverage::decode),
            released: row.get(2)?,
            pack: PackId(row.get::<_, i64>(3)? as u64 & i64::MAX as u64),
            size: row.get::<_, i64>(4)? as u32,
            len,
            gaps: row.get_ref(6)?.as_blob_or_null()?.and_then(decode_gaps).unwrap_or_default(),
        })
    }

    fn apply(&mut self, change: &Change) {
        self.refs = self.refs.saturating_add(change.refs);
        if let Some(coverage) = &mut self.coverage {
            coverage.merge(&change.coverage);
        }
    }

    /// The ranges that are worth blanking, or if it `wipes` all that are dead. There are none if the block will go
    /// as a whole, or if its two counts disagree.
    fn dead_ranges(&self, wipes: bool) -> Gaps {
        let least = if wipes { 1 } else { MIN_GAP };
        let Some(coverage) = self.coverage.as_ref().filter(|it| self.refs > 0 && it.total() == self.refs)
        else {
            return Gaps::new();
        };
        let end = coverage.steps().last().map_or(0, |step| step.0);
        let unheld = coverage.stretches().filter(|(_, holders)| *holders == 0).map(|(range, _)| range);
        let mut dead = Gaps::new();
        for range in unheld.chain(std::iter::once(end..self.len)).map(|it| it.start..it.end.min(self.len)) {
            if range.len() >= least {
                dead.extend(self.gaps.gaps(&range).filter(|it| it.len() >= least));
            }
        }
        if wipes || bytes_in(&dead) * MIN_SHARE >= self.kept() { dead } else { Gaps::new() }
    }

    fn kept(&self) -> u64 {
        u64::from(self.len).saturating_sub(bytes_in(&self.gaps))
    }

    /// About how much of its frame blanking would free.
    pub fn dead_frame_bytes(&self) -> i64 {
        (u64::from(self.size) * bytes_in(&self.dead_ranges(false))).checked_div(self.kept()).unwrap_or(0)
            as i64
    }
}

fn bytes_in(ranges: &Gaps) -> u64 {
    ranges.iter().map(|range| range.len() as u64).sum()
}

impl Meta {
    /// Counts extents that were added (`sign` 1) to a list or taken (-1) from one.
    pub(super) fn count_refs(&mut self, extents: &[Extent], sign: i64) -> Result<()> {
        self.count_apart(extents, sign, sign)
    }

    /// The same for a packed list. One that cannot be read holds no references.
    pub(super) fn count_packed_refs(&mut self, packed: &[u8], sign: i64) -> Result<()> {
        self.count_refs(&extent::decode(packed).unwrap_or_default(), sign)
    }

    /// Changes the reference counts and the coverage by different amounts, as only a migration has to.
    pub(super) fn count_apart(&mut self, extents: &[Extent], refs: i64, holders: i64) -> Result<()> {
        let pending_refs = &mut self.pending_refs;
        let before = pending_refs.blocks.len();
        for row in extents.chunk_by(|a, b| a.block == b.block) {
            let change = pending_refs.blocks.entry(row[0].block).or_default();
            for extent in row {
                change.refs += refs * i64::from(extent.len);
                change.coverage.add(extent.in_block(), holders);
            }
        }
        pending_refs.extents += extents.len();
        self.changes += (pending_refs.blocks.len() - before) as u64;
        if pending_refs.blocks.len() > MAX_BLOCKS || pending_refs.extents > MAX_EXTENTS {
            self.write_refs()?;
        }
        Ok(())
    }

    /// Brings the table up to date. A block that is not written yet keeps its changes in memory.
    pub fn write_refs(&mut self) -> Result<()> {
        let mut changes: Vec<_> =
            self.pending_refs.blocks.drain().filter(|it| it.1 != Change::default()).collect();
        changes.sort_unstable_by_key(|(block, _)| *block);
        self.pending_refs.extents = 0;
        for (block, change) in changes {
            if block >= self.totals.next_block {
                self.pending_refs.blocks.insert(block, change);
            } else if let Some(mut references) = self.references(block)? {
                references.apply(&change);
                self.save_references(block, &references)?;
            }
        }
        Ok(())
    }

    pub(super) fn references(&self, block: BlockId) -> Result<Option<References>> {
        let sql = "SELECT refs, coverage, released, pack, size, len, gaps FROM blocks WHERE id = ?";
        self.row(sql, [block], References::read)
    }

    fn each_references(&self, mut visit: impl FnMut(BlockId, References) -> Result<()>) -> Result<()> {
        let sql = "/* scan */ SELECT refs, coverage, released, pack, size, len, gaps, id FROM blocks";
        self.each(sql, [], |row| visit(row.get(7)?, References::read(row)?))
    }

    /// With the changes that wait in memory.
    fn current_references(&self, block: BlockId) -> Result<Option<References>> {
        let mut references = self.references(block)?;
        if let Some((references, change)) = references.as_mut().zip(self.pending_refs.blocks.get(&block)) {
            references.apply(change);
        }
        Ok(references)
    }

    pub(super) fn save_references(&mut self, block: BlockId, references: &References) -> Result<()> {
        // A coverage that could not be read stays so, and no part of its block is blanked.
        let coverage = match &references.coverage {
            Some(coverage) => (*coverage != Coverage::once(references.len)).then(|| coverage.encode()),
            None => Some(vec![0xff]),
        };
        let released = references.dead_frame_bytes();
        self.change(
            "UPDATE blocks SET refs = ?, coverage = ?, released = ? WHERE id = ?",
            params![references.refs, coverage, released, block],
        )?;
        self.count_released(references.pack, released.wrapping_sub(references.released))
    }

    pub(super) fn count_released(&mut self, pack: PackId, change: i64) -> Result<()> {
        if change != 0 {
            self.totals.released += change as u64;
            self.change("UPDATE packs SET released = released + ? WHERE id = ?", params![change, pack])?;
        }
        Ok(())
    }

    /// `None` if the block has no row, or one that cannot be read. Format 1 has no coverage.
    pub fn coverage(&self, block: BlockId) -> Result<Option<Coverage>> {
        Ok(self.current_references(block)?.and_then(|references| references.coverage))
    }

    /// The ranges of a block that no extent points at, if they are worth blanking. After a purge all of them are.
    pub fn dead_ranges(&self, block: BlockId) -> Result<Gaps> {
        let wipes = self.totals.purges.0 > 0;
        Ok(self.current_references(block)?.map(|it| it.dead_ranges(wipes)).unwrap_or_default())
    }

    /// Visits each block that has any dead byte, with its pack. For a view.
    pub fn each_block_with_dead_bytes(
        &self,
        mut visit: impl FnMut(BlockId, PackId) -> Result<()>,
    ) -> Result<()> {
        self.each_references(|block, it| {
            if it.refs > 0 && it.dead_ranges(true).is_empty() { Ok(()) } else { visit(block, it.pack) }
        })
    }

    /// The same for one block.
    pub fn has_dead_bytes(&self, block: BlockId) -> Result<bool> {
        Ok(self.current_references(block)?.is_some_and(|it| it.refs == 0 || !it.dead_ranges(true).is_empty()))
    }

    /// Fails unless the chunk maps and the counts agree. It adds up a hash of each, in no memory. For a view.
    pub fn verify_refs(&self, progress: &Progress) -> Result<()> {
        let weight =
            |block: BlockId, at: i64| XxHash3_64::oneshot_with_seed(block.0, &at.to_le_bytes()) as i64;
        let mut sum = std::num::Wrapping(0i64);
        self.each_map(|extents| {
            for extent in extents {
                let (block, range) = (extent.block, extent.in_block());
                sum += weight(block, -1).wrapping_mul(extent.len.into());
                sum += weight(block, range.start.into()).wrapping_sub(weight(block, range.end.into()));
            }
            progress.advance(0)
        })?;
        self.each_references(|block, references| {
            sum -= weight(block, -1).wrapping_mul(references.refs);
            for (at, change) in references.coverage.unwrap_or_default().steps() {
                sum -= weight(block, (*at).into()).wrapping_mul(*change);
            }
            progress.advance(0)
        })?;
        let run_weight = |run: i64| XxHash3_64::oneshot(&run.to_le_bytes()) as i64;
        let sql = "/* scan */ SELECT run, 1 FROM file_runs UNION ALL SELECT run, 1 FROM old_file_runs
                   UNION ALL SELECT id, -refs FROM runs";
        self.each(sql, [], |row| {
            sum += run_weight(row.get(0)?).wrapping_mul(row.get(1)?);
            progress.advance(0)
        })?;
        if sum.0 == 0 { Ok(()) } else { Err(Error::Damaged("the reference counts are wrong".into())) }
    }
}
