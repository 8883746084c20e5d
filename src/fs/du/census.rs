//! How many files hold each byte of a block. The count changes only where an extent starts or ends.

use std::collections::BTreeMap;
use std::ops::Range;

use crate::error::Result;
use crate::meta::Extent;
use crate::store::BlockId;

type Place = (BlockId, u32);

const NO_END: BlockId = BlockId(u64::MAX);

/// The holders in the whole store, for some blocks.
pub(super) struct Census {
    /// It shrinks from the end whenever there are more places than `limit`, down to one block.
    window: Range<BlockId>,
    limit: usize,
    /// By how much the count changes at each place; after [`Self::finish`], the count from there on.
    /// A block is included if its offset 0 is here.
    holders: BTreeMap<Place, i64>,
}

impl Census {
    pub fn new(from: BlockId, limit: usize) -> Self {
        Self { window: from..NO_END, limit, holders: BTreeMap::new() }
    }

    pub fn is_empty(&self) -> bool {
        self.holders.is_empty()
    }

    /// Comes before any [`Self::count`].
    pub fn include(&mut self, block: BlockId) {
        if self.window.contains(&block) {
            self.holders.insert((block, 0), 0);
            self.shrink();
        }
    }

    pub fn count(&mut self, extent: &Extent, holders: i32) {
        if self.window.contains(&extent.block) && self.holders.contains_key(&(extent.block, 0)) {
            for (place, sign) in edges(extent) {
                *self.holders.entry(place).or_default() += sign * i64::from(holders);
            }
            self.shrink();
        }
    }

    fn shrink(&mut self) {
        while self.holders.len() > self.limit
            && let (Some(&(first, _)), Some(&(last, _))) =
                (self.holders.keys().next(), self.holders.keys().next_back())
            && first < last
        {
            self.holders.split_off(&(last, 0));
            self.window.end = last;
        }
    }

    pub fn finish(mut self) -> Self {
        let mut count = 0;
        for change in self.holders.values_mut() {
            count += *change;
            *change = count;
        }
        self
    }

    /// Where the next census must start, if one is needed.
    pub fn next_block(&self) -> Option<BlockId> {
        Some(self.window.end).filter(|end| *end != NO_END)
    }

    /// The bytes between two of its places in one block that have just so many holders.
    fn bytes_held_by(&self, from: Place, to: Place, holders: i64) -> u64 {
        let places = self.holders.range(from..=to);
        let stretches = places.clone().zip(places.skip(1)).filter(|((_, count), _)| **count == holders);
        stretches.map(|((start, _), (end, _))| u64::from(end.1 - start.1)).sum()
    }
}

fn edges(extent: &Extent) -> [(Place, i64); 2] {
    [((extent.block, extent.offset), 1), ((extent.block, extent.in_block().end), -1)]
}

/// The holders within one tree. Its places are among those of the census, which so bounds its size.
pub(super) struct Claim<'a> {
    census: &'a Census,
    changes: BTreeMap<Place, Holders>,
}

#[derive(Clone, Copy, Default)]
struct Holders {
    all: i64,
    /// Those that would go with the tree.
    going: i64,
}

impl<'a> Claim<'a> {
    pub fn new(census: &'a Census) -> Self {
        Self { census, changes: BTreeMap::new() }
    }

    pub fn count(&mut self, extent: &Extent, goes: bool) {
        if self.census.window.contains(&extent.block) {
            for (place, sign) in edges(extent) {
                let change = self.changes.entry(place).or_default();
                change.all += sign;
                change.going += sign * i64::from(goes);
            }
        }
    }

    /// Visits each block with the bytes of it that the tree shares, and those that it alone holds.
    pub fn each_block(&self, mut visit: impl FnMut(BlockId, u64, u64) -> Result<()>) -> Result<()> {
        let (mut holders, mut held, mut exclusive) = (Holders::default(), 0, 0);
        let mut places = self.changes.iter().peekable();
        while let Some((&from, change)) = places.next() {
            holders = Holders { all: holders.all + change.all, going: holders.going + change.going };
            match places.peek().map(|(to, _)| **to).filter(|to| to.0 == from.0) {
                Some(to) if holders.all > 0 => {
                    held += u64::from(to.1 - from.1);
                    exclusive += self.census.bytes_held_by(from, to, holders.going);
                }
                Some(_) => {}
                None => {
                    visit(from.0, held - exclusive, exclusive)?;
                    (held, exclusive) = (0, 0);
                }
            }
        }
        Ok(())
    }
}
