//! Loads the blocks that a reader will want next, on other threads.

use std::collections::VecDeque;
use std::ops::Range;

use super::Blocks;
use crate::host::{Condvar, Mutex};
use crate::meta::{Ino, Meta};
use crate::store::frame::Codec;
use crate::store::{BlockId, Span};

const MAX_QUEUED: usize = 1024;
/// A thread takes up to this many blocks at a time, or all threads would wait for each other in one chain.
const MAX_TAKEN: usize = 8;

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

    /// The body of a read-ahead thread. Errors are left for the reader to meet.
    pub fn run_read_ahead(&self) {
        for id in std::iter::from_fn(|| self.next_ahead()).flatten() {
            let stored = self.db.read(|meta| meta.block(id));
            match stored {
                // Raw blocks are read straight from their pack, and a local one the kernel reads ahead best.
                Ok(Some(it)) if it.head.codec == Codec::Raw && it.head.gaps.is_empty() => {}
                Ok(Some(_)) if !self.cache.contains(id) => drop(self.get(id)),
                _ => {}
            }
        }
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
