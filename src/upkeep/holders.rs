//! Which bytes of some blocks are held more than once, from a scan of every chunk map.
//!
//! A block is judged by 128 evenly spaced bytes. Extents that only lie side by side have none in common.

use std::collections::hash_map::Entry;
use std::ops::Range;

use rustc_hash::FxHashMap;

use crate::error::Result;
use crate::meta::{Extent, Meta};
use crate::progress::Progress;
use crate::store::BlockId;

struct Held {
    /// From one sample to the next.
    step: u32,
    /// The size of its frame, and the bytes that this holds.
    size: u32,
    kept: u32,
    /// The samples that an extent covers, and those that a second one does.
    once: u128,
    twice: u128,
}

impl Held {
    fn samples(&self, range: Range<u32>) -> u128 {
        let below = |at: u32| u128::MAX.checked_shr(u128::BITS.saturating_sub(at.div_ceil(self.step)));
        below(range.end).unwrap_or(0) & !below(range.start).unwrap_or(0)
    }
}

#[derive(Default)]
pub struct Holders(FxHashMap<BlockId, Held>);

impl Holders {
    pub fn block_count(&self) -> usize {
        self.0.len()
    }

    /// Has the scan look at a block.
    pub fn include(&mut self, view: &Meta, id: BlockId) -> Result<()> {
        if let Entry::Vacant(entry) = self.0.entry(id)
            && let Some(block) = view.block(id)?
        {
            let (step, kept) = (block.head.len.div_ceil(u128::BITS).max(1), block.head.kept().max(1));
            entry.insert(Held { step, size: block.head.size, kept, once: 0, twice: 0 });
        }
        Ok(())
    }

    pub fn scan(&mut self, view: &Meta, progress: &Progress) -> Result<()> {
        view.each_held_list(|extents, files| {
            for extent in extents.iter().filter(|_| files > 0) {
                if let Some(held) = self.0.get_mut(&extent.block) {
                    let samples = held.samples(extent.in_block());
                    held.twice |= if files > 1 { samples } else { samples & held.once };
                    held.once |= samples;
                }
            }
            progress.advance(extents.len() as u64)
        })
    }

    /// About what an extent's bytes take on disk. `None` unless it is known to be their only holder.
    pub fn worth(&self, extent: &Extent) -> Option<u64> {
        let (held, range) = (self.0.get(&extent.block)?, extent.in_block());
        let samples = held.samples(range.clone());
        // One that falls between two samples goes by the first of them.
        let judged_by =
            if samples == 0 { held.samples(range.start / held.step * held.step..range.end) } else { samples };
        let len = if extent.len < held.step { samples.count_ones() * held.step } else { extent.len };
        (held.twice & judged_by == 0).then(|| u64::from(len) * u64::from(held.size) / u64::from(held.kept))
    }
}
