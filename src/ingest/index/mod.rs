//! Which block's list may have a key. It is only a hint, so an error here costs savings, never data.
//!
//! New hints gather in memory, then go to disk as a sorted batch with a filter. Batches of like size
//! are merged in the background, so a lookup asks only a few filters.
//!
//! Filters come into memory as lookups need them. Once they outgrow the budget, only a part of each
//! large one is kept, and only the keys in that part are looked up: one of them is enough to find a run
//! of duplicates. The chunks that start a run have a filter of their own, so short runs are found too.

mod batch;
mod filter;
mod merge;
mod rebuild;
#[cfg(test)]
mod tests;

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use rustc_hash::FxHashMap;
use smallvec::SmallVec;

use self::batch::{Batch, Draft};
use crate::bell::Bell;
use crate::budget::Budget;
use crate::error::{Error, Result};
use crate::host::{Mutex, RwLock};
use crate::meta::{BatchId, ChunkList, Database, Hint, Hints, Key, Place};
use crate::store::{BlockId, Disk};

/// The hints written in one hold of the lock that lookups need too.
const STEP: usize = 1 << 15;

pub struct Index {
    db: Arc<Database>,
    path: PathBuf,
    disk: Disk,
    batch_hints: usize,
    /// How many pages of filters may be in memory.
    filter_pages: usize,
    state: RwLock<State>,
    /// Opened on first use, so that mounting, and a mount that is only read, never pay for it.
    hints: Mutex<Option<Hints>>,
    /// Whether it has been opened. Held while it is.
    ready: Mutex<bool>,
    /// Held while a batch is written, and while batches are merged.
    saving: Mutex<()>,
    merging: Mutex<()>,
    next_batch: AtomicU64,
    is_rebuild_due: AtomicBool,
    has_failed: AtomicBool,
    pub merge_bell: Bell,
}

#[derive(Default)]
struct State {
    gathered: FxHashMap<Key, Place>,
    /// The index has had the list of every block up to this one.
    through: BlockId,
    /// The lists that follow this block are yet to be added.
    backlog: Option<BlockId>,
    /// So many of the oldest batches answer only until that is done.
    obsolete: usize,
    /// Some hints could not be saved. No later batch claims their blocks, so the next mount adds them again.
    has_gap: bool,
    /// Sorted, and on their way to disk.
    saving: Arc<Vec<Hint>>,
    /// Oldest first.
    batches: Vec<Batch>,
    /// Merged into others or never finished, and still to be erased.
    discarded: Vec<BatchId>,
}

impl Index {
    pub fn new(db: Arc<Database>, path: PathBuf, disk: Disk, budget: Budget) -> Self {
        Self {
            db,
            path,
            disk,
            batch_hints: budget.index_batch(),
            filter_pages: filter::pages_in(budget.index_filters()),
            state: RwLock::default(),
            hints: Mutex::new(None),
            ready: Mutex::new(false),
            saving: Mutex::new(()),
            merging: Mutex::new(()),
            next_batch: AtomicU64::new(1),
            is_rebuild_due: AtomicBool::new(false),
            has_failed: AtomicBool::new(false),
            merge_bell: Bell::default(),
        }
    }

    pub fn memory(&self) -> usize {
        let state = self.state.read();
        state.filter_memory() + (state.gathered.capacity() + state.saving.len()) * size_of::<Hint>()
    }

    pub fn disk_usage(&self) -> u64 {
        Database::files(&self.path).iter().map(|file| crate::store::disk_usage(file)).sum()
    }

    /// Whether most of it is of chunks that are gone.
    pub fn is_bloated(&self) -> bool {
        // A chunk has three hints at most, of about ten bytes each.
        let chunks = self.db.lock().totals.chunks.0;
        self.disk_usage() > chunks.saturating_mul(40).saturating_add(128 << 10)
    }

    /// Whether the index has outgrown its memory, so that [`Self::find`] passes some keys over.
    pub fn is_sampling(&self) -> bool {
        self.state.read().is_sampling()
    }

    /// The blocks to look in, newest first. If the key's chunk started a run when it was stored, and
    /// `may_start` one now, it is found however large the store is.
    pub fn find(&self, key: Key, may_start: bool) -> SmallVec<[BlockId; 2]> {
        let state = self.state.read();
        state.batches.iter().for_each(|batch| batch.all.touch(key));
        let saving =
            state.saving.binary_search_by_key(&key, |hint| hint.0).ok().map(|index| state.saving[index].1);
        let in_memory = state.gathered.get(&key).copied().into_iter().chain(saving);
        let mut blocks: SmallVec<_> = in_memory.map(Place::block).collect();
        for batch in state.batches.iter().rev() {
            blocks.extend(self.tolerate(batch.find(self, key, may_start)).flatten());
        }
        blocks
    }

    /// Adds a block's list. The lists of all blocks up to `through` must have been added.
    pub fn add(&self, block: BlockId, list: &ChunkList, through: BlockId) {
        let mut state = self.state.write();
        for chunk in &list.0 {
            state.gathered.extend(chunk.keys().map(|key| (key, Place::new(block, chunk.is_start))));
        }
        drop(state);
        self.reach(through);
    }

    /// The lists of all blocks up to `through` have been added.
    pub fn reach(&self, through: BlockId) {
        let mut state = self.state.write();
        state.through = state.through.max(through);
    }

    /// Follows [`Self::add`]. It may wait for the disk.
    pub fn save_if_full(&self) {
        if self.state.read().gathered.len() >= self.batch_hints {
            self.save_if_at_least(self.batch_hints);
        }
    }

    /// Writes out what has gathered, and leaves the files as small as they get.
    pub fn save(&self) {
        self.save_if_at_least(1);
        let truncated = self.hints.lock().as_ref().map_or(Ok(()), Hints::truncate_log);
        self.tolerate(truncated);
    }

    fn save_if_at_least(&self, count: usize) {
        let _saving = self.saving.lock();
        let mut state = self.state.write();
        if state.gathered.len() < count {
            return;
        }
        let mut sorted: Vec<Hint> = state.gathered.drain().collect();
        sorted.sort_unstable_by_key(|hint| hint.0);
        let saved_through = state.batches.last().map_or(BlockId(0), |batch| batch.row.through);
        let through = if state.has_gap { saved_through } else { state.backlog.unwrap_or(state.through) };
        let sorted = Arc::new(sorted);
        state.saving = Arc::clone(&sorted);
        drop(state);

        let (id, starts) = (self.new_batch(), sorted.iter().filter(|hint| hint.1.is_start()).count());
        let mut draft = Draft::new(self, id, (sorted.len() as u64, starts as u64), through);
        let written = sorted.chunks(STEP).try_for_each(|step| draft.write(step));
        let batch = self.tolerate(written.and_then(|()| draft.publish(&[])));
        let mut state = self.state.write();
        match batch {
            Some(batch) => state.batches.push(batch),
            None => {
                state.discarded.push(id);
                state.has_gap = true;
            }
        }
        state.share_out(self.filter_pages);
        state.saving = Arc::default();
        self.merge_bell.ring();
    }

    fn new_batch(&self) -> BatchId {
        BatchId(self.next_batch.fetch_add(1, Relaxed))
    }

    fn with_hints<T>(&self, run: impl FnOnce(&mut Hints) -> Result<T>) -> Result<T> {
        run(self.hints.lock().as_mut().ok_or_else(|| Error::Refused("it could not be opened".into()))?)
    }

    fn tolerate<T>(&self, result: Result<T>) -> Option<T> {
        if let Err(error) = &result {
            self.has_failed.store(true, Relaxed);
            log::warn!("the fingerprint index failed; `oncefs gc` rebuilds it: {error}");
        }
        result.ok()
    }
}

impl State {
    fn filter_memory(&self) -> usize {
        let filters = self.batches.iter().flat_map(|batch| batch.starts.iter().chain([&batch.all]));
        filters.map(filter::Filter::memory).sum()
    }

    fn is_sampling(&self) -> bool {
        !self.batches.iter().all(|batch| batch.all.is_whole())
    }

    /// Follows every change to the batches. Filters of starts get room only once they are of use.
    fn share_out(&mut self, room: usize) {
        let wanted = self.batches.iter().map(|it| it.all.shape.pages()).fold(0, usize::saturating_add);
        let mut filters = Vec::new();
        for batch in &mut self.batches {
            filters.push(&mut batch.all);
            if wanted > room {
                filters.extend(&mut batch.starts);
            } else if let Some(starts) = &mut batch.starts {
                starts.limit(0);
            }
        }
        filter::share_out(filters, room);
    }
}
