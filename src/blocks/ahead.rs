//! Loads the blocks that a reader will want next, on other threads.

use std::collections::VecDeque;
use std::ops::Range;

use super::Blocks;
use crate::host::{Condvar, Mutex};
use crate::meta::{Ino, Meta, StoredBlock};
use crate::store::frame::Codec;
use crate::store::{BlockId, Direct, Span};

const MAX_QUEUED: usize = 1024;
/// A thread takes up to this many blocks at a time, or all threads would wait for each other in one chain.
const MAX_TAKEN: usize = 8;
/// Frames that follow each other for so many bytes are read at one go, past the kernel's cache. Each thread keeps a
/// buffer for that.
const DIRECT: Range<u32> = 256 << 10..2 << 20;

#[derive(Default)]
pub(super) struct Backlog {
    state: Mutex<(VecDeque<BlockId>, bool)>,
    changed: Condvar,
}

impl Blocks {
    pub fn read_ahead(&self, blocks: Vec<BlockId>) {
        let (queue, _) = &mut *self.ahead.state.lock();
        for id in blocks.into_iter().filter(|id| *id < self.first_unwritten()) {
            if queue.len() < MAX_QUEUED && !queue.contains(&id) && !self.cache.contains(id) {
                queue.push_back(id);
                self.ahead.changed.notify_one();
            }
        }
    }

    /// Has the stored bytes of a file's range brought to the local disk, all at once, if they are not there.
    pub fn prefetch(&self, ino: Ino, range: Range<u64>) {
        let Some(backing) = self.packs.backing() else { return };
        let find = |meta: &Meta| {
            let mut spans = Vec::new();
            for extent in meta.extents(ino, range.clone())?.iter().take(MAX_QUEUED) {
                if !self.cache.contains(extent.block)
                    && let Some(stored) = meta.block(extent.block)?
                {
                    let part = stored.head.locate(&extent.in_block()).unwrap_or(0..stored.head.reach());
                    let offset = stored.span().offset + u64::from(part.start);
                    spans.push(Span { pack: stored.pack, offset, len: part.len() as u32 });
                }
            }
            Ok(spans)
        };
        backing.prefetch(&self.db.read(find).unwrap_or_default());
    }

    /// The body of a read-ahead thread.
    pub fn run_read_ahead(&self) {
        let direct = &mut Direct::default();
        while let Some(mut ids) = self.next_ahead() {
            ids.retain(|id| !self.cache.contains(*id));
            let find = |meta: &Meta| ids.iter().filter_map(|id| meta.block(*id).transpose()).collect();
            let stored: Vec<StoredBlock> = self.db.read(find).unwrap_or_default();
            for adjacent in stored.chunk_by(is_followed_by) {
                self.load_adjacent(adjacent, direct);
                for StoredBlock { head, .. } in adjacent {
                    // Raw blocks are otherwise read straight from their pack, which the kernel reads ahead.
                    if (head.codec != Codec::Raw || !head.gaps.is_empty()) && !self.cache.contains(head.id) {
                        // The reader meets any error.
                        let _ = self.get(head.id);
                    }
                }
            }
        }
    }

    /// It keeps only the blocks that are whole.
    fn load_adjacent(&self, blocks: &[StoredBlock], direct: &mut Direct) {
        let span = Span { len: blocks.iter().map(|it| it.head.size).sum(), ..blocks[0].span() };
        if !DIRECT.contains(&span.len) || blocks[0].chain().is_some() {
            return;
        }
        self.cache.load_all(&Vec::from_iter(blocks.iter().map(|it| it.head.id)), |keep| {
            let Some(bytes) = self.packs.read_directly(direct, span) else { return };
            for StoredBlock { head, offset, .. } in blocks {
                let block = head.decode(head.within(bytes, (offset - blocks[0].offset) as usize));
                if block.gaps == head.gaps {
                    self.counters.cache_misses.add(1);
                    keep(head.id, block);
                }
            }
        });
    }

    fn next_ahead(&self) -> Option<Vec<BlockId>> {
        let mut state = self.ahead.state.lock();
        self.ahead.changed.wait_while(&mut state, |(queue, stopped)| queue.is_empty() && !*stopped);
        let count = state.0.len().min(MAX_TAKEN);
        (count > 0).then(|| state.0.drain(..count).collect())
    }

    pub fn stop_read_ahead(&self) {
        *self.ahead.state.lock() = (VecDeque::new(), true);
        self.ahead.changed.notify_all();
    }
}

fn is_followed_by(a: &StoredBlock, b: &StoredBlock) -> bool {
    let is_next = a.pack.id == b.pack.id && a.offset.checked_add(a.head.size) == Some(b.offset);
    is_next && a.chain().is_none() && b.chain().is_none()
}
