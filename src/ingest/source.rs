//! What matching and narrowing may ask of a store, be it a real one or the model of `analyze`.

use std::sync::Arc;

use smallvec::SmallVec;

use crate::meta::{ChunkList, Extent, Key};
use crate::store::{Block, BlockId};

/// What is stored already. Whatever cannot be had is simply not there.
pub trait Known {
    /// The blocks whose lists may have the key, newest first. `may_start` says that the key's chunk is the
    /// first of its stream, or follows a duplicate.
    fn hints(&mut self, key: Key, may_start: bool) -> SmallVec<[BlockId; 2]>;

    /// Whether there are hints only for a sample of the keys, and for the starts of runs.
    fn is_sampling(&self) -> bool;

    fn list(&mut self, block: BlockId) -> Arc<ChunkList>;

    fn block(&mut self, block: BlockId) -> Option<Arc<Block>>;

    /// Whether a file may point at these extents of `chunk`. If so they stay until the next commit.
    fn claim(&mut self, extents: &[Extent], chunk: &[u8]) -> bool;
}
