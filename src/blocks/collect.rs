//! Taking blocks, or parts of them, away; and what keeps that from happening under anyone.
//!
//! - A reader pins its extents in the same hold of the database lock in which it looks them up.
//! - A writer's matches are safe from whole-block collection, which runs only inside a commit,
//!   when no writer is under way.
//! - Blanking runs at any time, so it leaves alone the blocks that writers have claimed or filled
//!   since the last commit.

use std::ops::{Deref, Range};
use std::sync::Arc;

use rustc_hash::FxHashSet;

use super::Blocks;
use crate::error::Result;
use crate::gate::ClosedGate;
use crate::meta::{Extent, Ino};
use crate::store::BlockId;
use crate::store::frame::Head;

#[derive(Default)]
pub(super) struct Guards {
    pins: Vec<Arc<[Extent]>>,
    claimed: FxHashSet<BlockId>,
    /// The first block that was filled since the last commit.
    first_new: BlockId,
}

impl Guards {
    fn is_pinned(&self, id: BlockId) -> bool {
        self.pins.iter().any(|pin| pin.iter().any(|extent| extent.block == id))
    }

    pub(super) fn may_blank(&self, id: BlockId) -> bool {
        id < self.first_new && !self.claimed.contains(&id) && !self.is_pinned(id)
    }
}

/// Extents whose bytes stay for as long as this does.
pub struct Pinned<'a> {
    blocks: &'a Blocks,
    extents: Arc<[Extent]>,
}

impl Deref for Pinned<'_> {
    type Target = [Extent];

    fn deref(&self) -> &[Extent] {
        &self.extents
    }
}

impl Drop for Pinned<'_> {
    fn drop(&mut self) {
        self.blocks.guards.lock().pins.retain(|pin| !Arc::ptr_eq(pin, &self.extents));
    }
}

impl Blocks {
    pub fn pin(&self, ino: Ino, range: Range<u64>) -> Result<Pinned<'_>> {
        let (_meta, extents) = self.db.read_and_hold(|meta| meta.extents(ino, range.clone()))?;
        let extents: Arc<[Extent]> = extents.into();
        self.guards.lock().pins.push(Arc::clone(&extents));
        Ok(Pinned { blocks: self, extents })
    }

    /// Says what a stored block holds, and sees to it that it does until the next commit.
    pub fn claim(&self, id: BlockId) -> Result<Option<Head>> {
        let (_meta, stored) = self.db.read_and_hold(|meta| meta.block(id))?;
        self.guards.lock().claimed.insert(id);
        Ok(stored.map(|stored| stored.head))
    }

    /// For a commit, when no writer holds a match that is not in a chunk map.
    pub fn end_claims(&self, _: &ClosedGate<'_>) {
        let guards = &mut *self.guards.lock();
        (guards.claimed, guards.first_new) = (FxHashSet::default(), self.first_unwritten());
    }

    /// Forgets blocks that nothing points into. True if it left some for the next commit, as it
    /// does once this one `is_full`.
    pub fn collect_dead(&self, _: &ClosedGate<'_>, is_full: impl Fn() -> bool) -> Result<bool> {
        const STEP: u32 = 32;
        const STEPS: usize = 512;
        let (mut after, mut left) = (BlockId(0), false);
        for _ in 0..STEPS {
            let dead = self.db.change(|meta| {
                let dead = meta.dead_blocks(after, STEP)?;
                for block in &dead {
                    if self.guards.lock().is_pinned(block.head.id) {
                        left = true;
                    } else {
                        meta.remove_block(block)?;
                        self.cache.remove(block.head.id);
                    }
                }
                Ok(dead)
            })?;
            match dead.get(STEP as usize - 1) {
                Some(_) if is_full() => break,
                Some(last) => after = last.head.id,
                None => return Ok(left),
            }
        }
        Ok(true)
    }
}
