//! Which blocks are read or written at random. In a chain they would cost several times as much to read.

use std::num::NonZeroUsize;

use lru::LruCache;

use super::Blocks;
use crate::meta::Ino;
use crate::store::BlockId;

/// Blocks are judged in regions of so many ids.
const REGION: u64 = 64;
const REGIONS: NonZeroUsize = NonZeroUsize::new(1 << 14).unwrap();
/// So many random uses make a region hot.
const HOT: u32 = 16;
/// One use in so many is worth a look at the chunk map.
const SAMPLE: u32 = 4;

pub(super) struct Heat {
    uses: LruCache<u64, u32>,
    unsampled: u32,
}

impl Default for Heat {
    fn default() -> Self {
        Self { uses: LruCache::sparse(REGIONS), unsampled: 0 }
    }
}

impl Blocks {
    /// Notes a random use of a file's byte, and of the block that is to replace it.
    pub fn note_random_use(&self, ino: Ino, at: u64, new: Option<BlockId>) {
        let mut heat = self.heat.lock();
        heat.unsampled = (heat.unsampled + 1) % SAMPLE;
        if heat.unsampled > 0 {
            return;
        }
        drop(heat);
        let old = self.db.read(|meta| meta.extents(ino, at..at + 1)).unwrap_or_default();
        for block in old.iter().map(|extent| extent.block).chain(new) {
            let heat = &mut self.heat.lock();
            let uses = heat.uses.get_or_insert_mut(block.0 / REGION, || 0);
            *uses = uses.saturating_add(SAMPLE);
        }
    }

    pub fn is_hot(&self, block: BlockId) -> bool {
        self.heat.lock().uses.peek(&(block.0 / REGION)).is_some_and(|uses| *uses >= HOT)
    }
}
