//! Lays new bytes end to end in blocks, and lists the chunks that they belong to.

use std::collections::VecDeque;
use std::sync::Arc;

use rustc_hash::FxHashMap;

use crate::meta::{Chunk, ChunkList, Extent, Fingerprint, Key, extent};
use crate::store::{Block, BlockId};

/// A block of many tiny differences is closed early, so that its list stays quick to load.
const MAX_CHUNKS: usize = 1024;
const RECENT_CHUNKS: usize = 8192;

/// A block that takes no more bytes.
#[derive(Clone)]
pub struct Filled {
    pub id: BlockId,
    pub block: Arc<Block>,
    pub list: Arc<ChunkList>,
}

pub struct Filler {
    block_size: usize,
    id: BlockId,
    bytes: Vec<u8>,
    list: ChunkList,
    filled: Vec<Filled>,
    /// The chunks placed lately, which the index may not have yet: block and place in its list.
    recent: FxHashMap<Key, (BlockId, usize)>,
    /// The lists of the blocks just before `id`.
    recent_lists: VecDeque<Arc<ChunkList>>,
    /// The chunk that was listed last, and where.
    last: Option<(Key, BlockId)>,
}

impl Filler {
    pub fn new(id: BlockId, block_size: u32) -> Self {
        Self {
            block_size: block_size as usize,
            id,
            bytes: Vec::new(),
            list: ChunkList::default(),
            filled: Vec::new(),
            recent: FxHashMap::default(),
            recent_lists: VecDeque::new(),
            last: None,
        }
    }

    /// What the block being filled holds so far, if `id` is that block.
    pub fn peek(&self, id: BlockId) -> Option<&[u8]> {
        (id == self.id).then_some(&self.bytes)
    }

    /// Stores bytes that belong at `at`, and appends their extents.
    pub fn push(&mut self, mut at: u64, mut bytes: &[u8], extents: &mut Vec<Extent>) {
        while !bytes.is_empty() {
            // Closing late keeps the end of a chunk in the block that will list it.
            if self.bytes.len() == self.block_size || self.list.0.len() >= MAX_CHUNKS {
                self.close();
            }
            let room = self.block_size - self.bytes.len();
            let (now, later) = bytes.split_at(bytes.len().min(room));
            let extent =
                Extent { at, len: now.len() as u32, block: self.id, offset: self.bytes.len() as u32 };
            extent::append(extents, [extent]);
            self.bytes.reserve_exact(room);
            self.bytes.extend_from_slice(now);
            (at, bytes) = (at + now.len() as u64, later);
        }
    }

    /// Whether a chunk that is listed now comes right after this one, in the same list or in the next.
    pub fn is_after(&self, key: Key) -> bool {
        self.last.is_some_and(|(last, block)| last == key && block.next() >= self.id)
    }

    /// Lists a chunk whose bytes were just pushed. So its fingerprint lives as long as they do.
    pub fn remember(&mut self, chunk: Chunk) {
        self.recent.insert(chunk.fingerprint.key(), (self.id, self.list.0.len()));
        self.last = Some((chunk.fingerprint.key(), self.id));
        self.list.0.push(chunk);
    }

    pub fn recall(&self, fingerprint: &Fingerprint) -> Option<&Chunk> {
        let (block, index) = self.recent.get(&fingerprint.key())?;
        let list = match (self.id.0 - block.0) as usize {
            0 => &self.list,
            back => &**self.recent_lists.get(self.recent_lists.len().checked_sub(back)?)?,
        };
        list.0.get(*index).filter(|chunk| chunk.fingerprint == *fingerprint)
    }

    fn close(&mut self) {
        let block = Block::whole(std::mem::take(&mut self.bytes));
        let list = Arc::new(std::mem::take(&mut self.list));
        self.recent_lists.push_back(Arc::clone(&list));
        self.filled.push(Filled { id: self.id, block: Arc::new(block), list });
        self.id = self.id.next();
        while (self.recent.len() > RECENT_CHUNKS || self.recent_lists.len() > RECENT_CHUNKS)
            && let Some(oldest) = self.recent_lists.pop_front()
        {
            for chunk in &oldest.0 {
                self.recent.remove(&chunk.fingerprint.key());
            }
        }
    }

    /// Closes a part-filled block too, and forgets recent chunks, which a commit may now collect.
    pub fn finish(&mut self) {
        if !self.bytes.is_empty() {
            self.close();
        }
        self.recent.clear();
        self.recent_lists.clear();
    }

    pub fn take_filled(&mut self) -> Vec<Filled> {
        std::mem::take(&mut self.filled)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn bytes_run_on_from_block_to_block() {
        let (mut filler, mut extents) = (Filler::new(BlockId(1), 100), Vec::new());
        filler.push(0, &[1; 60], &mut extents);
        filler.push(60, &[2; 140], &mut extents);
        let chunk = Chunk {
            fingerprint: Fingerprint([9; 32]),
            len: 200,
            is_start: true,
            likeness: Default::default(),
            extents: extents[..].into(),
        };
        filler.remember(chunk.clone());
        filler.push(0, &[3], &mut Vec::new());
        assert_eq!(filler.recall(&chunk.fingerprint), Some(&chunk));

        let places: Vec<_> = extents.iter().map(|it| (it.at, it.block.0, it.in_block())).collect();
        assert_eq!(places, [(0, 1, 0..100), (100, 2, 0..100)]);
        filler.finish();
        let filled: Vec<_> =
            filler.take_filled().iter().map(|it| (it.block.len(), it.list.0.len())).collect();
        assert_eq!(filled, [(100, 0), (100, 1), (1, 0)]);
        assert_eq!(filler.recall(&chunk.fingerprint), None);
    }
}
