//! Which parts of which blocks are in use, from a scan of every chunk map.

use std::ops::Range;

use crate::error::{Error, Result};
use crate::meta::Meta;
use crate::progress::Progress;
use crate::store::{BlockId, Gaps, PackId};

/// A block is judged in this many equal granules, one bit for each.
const GRANULES: u32 = u128::BITS;

pub struct Usage {
    pub id: BlockId,
    pub pack: PackId,
    /// Its reference count, less what the scan found. Anything but 0 is damage.
    pub unexplained: i64,
    size: u32,
    len: u32,
    /// The granules that hold bytes, and those that extents point into.
    held: u128,
    used: u128,
}

impl Usage {
    fn granule(&self) -> u32 {
        self.len.div_ceil(GRANULES)
    }

    fn granules(&self, range: Range<u32>) -> u128 {
        let below = |count: u32| u128::MAX.checked_shr(GRANULES.saturating_sub(count)).unwrap_or(0);
        below(range.end.min(self.len).div_ceil(self.granule())) & !below(range.start / self.granule())
    }

    /// About how many bytes of its frame are dead.
    pub fn dead_bytes(&self) -> u64 {
        u64::from(self.size) * u64::from((self.held & !self.used).count_ones())
            / u64::from(self.held.count_ones().max(1))
    }

    /// Not if too little is dead to compress the block anew for, nor if it will go as a whole.
    pub fn is_worth_blanking(&self) -> bool {
        self.used != 0 && self.dead_bytes() >= u64::from(self.size) / 32
    }

    /// The ranges to blank.
    pub fn dead_ranges(&self) -> Gaps {
        let dead = if self.is_worth_blanking() { self.held & !self.used } else { 0 };
        let dead = (0..GRANULES).filter(|bit| dead >> bit & 1 == 1);
        dead.map(|bit| bit * self.granule()..((bit + 1) * self.granule()).min(self.len)).collect()
    }
}

/// The usage of a row of blocks, in the order of their ids. Memory bounds how many.
pub struct Tally(pub Vec<Usage>);

impl Tally {
    pub fn take(view: &Meta, after: BlockId, limit: usize, progress: &Progress) -> Result<Self> {
        let mut blocks = Vec::new();
        view.each_block(after, limit, |stored, refs| {
            let head = stored.head;
            let mut usage = Usage {
                id: head.id,
                pack: stored.pack.id,
                unexplained: refs,
                size: head.size,
                len: head.len,
                held: 0,
                used: 0,
            };
            usage.held = head.gaps.gaps(&(0..head.len)).fold(0, |held, kept| held | usage.granules(kept));
            blocks.push(usage);
        })?;
        let mut tally = Self(blocks);
        view.each_map(|extents| {
            for extent in extents {
                if let Some(position) = tally.position(extent.block) {
                    let usage = &mut tally.0[position];
                    usage.used |= usage.granules(extent.in_block());
                    usage.unexplained = usage.unexplained.wrapping_sub(extent.len.into());
                }
            }
            progress.advance(extents.len() as u64)
        })?;
        Ok(tally)
    }

    fn position(&self, id: BlockId) -> Option<usize> {
        self.0.binary_search_by_key(&id, |usage| usage.id).ok()
    }

    pub fn get(&self, id: BlockId) -> Option<&Usage> {
        self.position(id).map(|position| &self.0[position])
    }

    /// If the maps and the counts disagree, one of them is wrong, and neither can be acted on.
    pub fn require_consistent(&self) -> Result<()> {
        match self.0.iter().find(|usage| usage.unexplained != 0) {
            Some(usage) => Err(Error::Damaged(format!("the reference count of {} is wrong", usage.id))),
            None => Ok(()),
        }
    }
}
