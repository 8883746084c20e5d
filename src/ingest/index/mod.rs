//! Which block's list may have a key. It is only a hint, so an error here costs savings, never data.
//!
//! New hints gather in memory, then go to disk as a sorted batch. Each batch has a filter in memory,
//! and batches of like size are merged in the background, so a lookup asks only a few filters.

mod filter;
mod merge;
#[cfg(test)]
mod tests;

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use parking_lot::{Mutex, RwLock};
use rustc_hash::FxHashMap;
use smallvec::SmallVec;

use self::filter::Filter;
use crate::bell::Bell;
use crate::budget::Budget;
use crate::error::{Error, Result};
use crate::meta::{BatchId, ChunkList, Database, Hint, Hints, Key};
use crate::store::{BlockId, Disk};

/// About one wrong "maybe" in 300.
const BITS_PER_HINT: usize = 13;
/// The hints written in one hold of the lock that lookups need too.
const STEP: usize = 1 << 15;

pub struct Index {
    db: Arc<Database>,
    path: PathBuf,
    disk: Disk,
    batch_hints: usize,
    filter_bytes: usize,
    state: RwLock<State>,
    /// Opened on first use, so that mounting, and a mount that is only read, never pay for it.
    hints: Mutex<Option<Hints>>,
    /// Whether the index has caught up with the chunk lists. Held while it does.
    ready: Mutex<bool>,
    /// Held while a batch is written, and while batches are merged.
    saving: Mutex<()>,
    merging: Mutex<()>,
    next_batch: AtomicU64,
    pub merge_bell: Bell,
}

#[derive(Default)]
struct State {
    gathered: FxHashMap<Key, BlockId>,
    /// The index has had the list of every block up to this one.
    through: BlockId,
    /// Sorted, and on their way to disk.
    saving: Arc<Vec<Hint>>,
    /// Oldest first.
    batches: Vec<Batch>,
}

struct Batch {
    id: BatchId,
    hints: usize,
    through: BlockId,
    /// Until it is built, every lookup goes to the disk.
    filter: Option<Filter>,
}

impl Index {
    pub fn new(db: Arc<Database>, path: PathBuf, disk: Disk, budget: Budget) -> Self {
        Self {
            db,
            path,
            disk,
            batch_hints: budget.index_batch(),
            filter_bytes: budget.index_filters(),
            state: RwLock::default(),
            hints: Mutex::new(None),
            ready: Mutex::new(false),
            saving: Mutex::new(()),
            merging: Mutex::new(()),
            next_batch: AtomicU64::new(1),
            merge_bell: Bell::default(),
        }
    }

    /// Opens the index, and adds the lists that a crash kept from it: all of them, if it is lost.
    pub fn prepare(&self) {
        let mut ready = self.ready.lock();
        if !std::mem::replace(&mut *ready, true) {
            let loaded = self.load().or_else(|error| {
                log::warn!("rebuilding the fingerprint index: {error}");
                self.destroy().and_then(|()| self.load())
            });
            self.tolerate(loaded.and_then(|()| self.catch_up()));
            self.merge_bell.ring();
        }
    }

    fn load(&self) -> Result<()> {
        let hints = Hints::open(&self.path, &self.disk)?;
        let last = BlockId(self.db.lock().totals.next_block.0.saturating_sub(1));
        hints.retreat(last)?;
        for batch in hints.abandoned()? {
            while !hints.erase(batch)? {}
        }
        let batches: Vec<Batch> = hints
            .batches()?
            .into_iter()
            .map(|(id, hints, through)| Batch { id, hints, through, filter: None })
            .collect();
        self.next_batch.fetch_max(batches.iter().map(|batch| batch.id.0 + 1).max().unwrap_or(1), Relaxed);
        *self.hints.lock() = Some(hints);
        let through = batches.last().map_or(BlockId(0), |batch| batch.through);
        *self.state.write() = State { through, batches, ..State::default() };
        Ok(())
    }

    fn catch_up(&self) -> Result<()> {
        let mut after = self.state.read().through;
        loop {
            let lists = self.db.lock().chunk_lists(after, 64)?;
            if lists.is_empty() {
                return Ok(());
            }
            for (block, list) in lists {
                self.add(block, &list.unwrap_or_default(), block);
                after = block;
            }
            self.save_if_full();
        }
    }

    fn destroy(&self) -> Result<()> {
        *self.state.write() = State::default();
        *self.hints.lock() = None;
        Hints::destroy(&self.path, &self.disk)
    }

    /// Starts afresh from the chunk lists, which drops the hints of blocks that are gone.
    pub fn rebuild(&self) {
        {
            let (mut ready, _merging, _saving) = (self.ready.lock(), self.merging.lock(), self.saving.lock());
            self.tolerate(self.destroy());
            *ready = false;
        }
        self.prepare();
        self.save();
    }

    pub fn memory(&self) -> usize {
        let state = self.state.read();
        state.filter_bytes() + (state.gathered.capacity() + state.saving.len()) * size_of::<Hint>()
    }

    pub fn disk_usage(&self) -> u64 {
        Database::files(&self.path).iter().map(|file| crate::store::disk_usage(file)).sum()
    }

    /// The blocks to look in, newest first.
    pub fn find(&self, key: Key) -> SmallVec<[BlockId; 2]> {
        let state = self.state.read();
        state.batches.iter().flat_map(|batch| &batch.filter).for_each(|filter| filter.touch(key));
        let saving =
            state.saving.binary_search_by_key(&key, |hint| hint.0).ok().map(|index| state.saving[index].1);
        let mut blocks: SmallVec<_> = state.gathered.get(&key).copied().into_iter().chain(saving).collect();
        for batch in state.batches.iter().rev() {
            if batch.filter.as_ref().is_none_or(|filter| filter.may_contain(key)) {
                blocks.extend(self.tolerate(self.with_hints(|hints| hints.find(batch.id, key))).flatten());
            }
        }
        blocks
    }

    /// Adds a block's list. The lists of all blocks up to `through` must have been added.
    pub fn add(&self, block: BlockId, list: &ChunkList, through: BlockId) {
        let mut state = self.state.write();
        state.gathered.extend(list.0.iter().flat_map(|chunk| chunk.keys()).map(|key| (key, block)));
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
        let (sorted, through) = (Arc::new(sorted), state.through);
        state.saving = Arc::clone(&sorted);
        let mut filter = self.new_filter(&state, sorted.len());
        drop(state);

        let id = self.new_batch();
        sorted.iter().for_each(|hint| filter.insert(hint.0));
        let written = sorted.chunks(STEP).try_for_each(|step| self.with_hints(|hints| hints.write(id, step)));
        let published =
            written.and_then(|()| self.with_hints(|hints| hints.publish(id, sorted.len(), through, &[])));
        let batch = self.tolerate(published).map(|()| Batch {
            id,
            hints: sorted.len(),
            through,
            filter: Some(filter),
        });
        let mut state = self.state.write();
        state.batches.extend(batch);
        state.saving = Arc::default();
        self.merge_bell.ring();
    }

    fn new_batch(&self) -> BatchId {
        BatchId(self.next_batch.fetch_add(1, Relaxed))
    }

    /// A filter for this many hints: a thinner one once the budget is short, which errs more often.
    fn new_filter(&self, state: &State, hints: usize) -> Filter {
        let all = state.batches.iter().fold(hints, |all, batch| all.saturating_add(batch.hints));
        let share = self.filter_bytes as f64 * hints as f64 / all.max(1) as f64;
        let left = self.filter_bytes.saturating_sub(state.filter_bytes());
        Filter::new((hints.saturating_mul(BITS_PER_HINT) / 8).min((2.0 * share) as usize).min(left))
    }

    fn with_hints<T>(&self, run: impl FnOnce(&mut Hints) -> Result<T>) -> Result<T> {
        run(self.hints.lock().as_mut().ok_or_else(|| Error::Refused("it could not be opened".into()))?)
    }

    fn tolerate<T>(&self, result: Result<T>) -> Option<T> {
        result
            .inspect_err(|error| log::warn!("the fingerprint index failed; `oncefs gc` rebuilds it: {error}"))
            .ok()
    }
}

impl State {
    fn filter_bytes(&self) -> usize {
        self.batches.iter().flat_map(|batch| &batch.filter).map(Filter::bytes).sum()
    }
}
