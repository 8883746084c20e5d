//! Opening the index, and deriving it from the chunk lists. No writer waits for much of that.

use std::sync::atomic::Ordering::Relaxed;

use super::batch::Batch;
use super::{Index, State};
use crate::error::Result;
use crate::meta::{BatchId, Database, Hints};
use crate::store::BlockId;

/// The lists that are added in one step.
const LISTS: u32 = 64;
/// The steps that the first writer waits for.
const FIRST_STEPS: usize = 32;

impl Index {
    /// Opens the index, and begins to add the lists that a crash kept from it: all of them, if it is lost. Its own
    /// thread does the rest.
    pub fn prepare(&self) {
        let mut ready = self.ready.lock();
        if !std::mem::replace(&mut *ready, true) {
            let loaded = self.load().or_else(|error| {
                log::warn!("rebuilding the fingerprint index: {error}");
                self.destroy().and_then(|()| self.load())
            });
            self.tolerate(loaded.and_then(|()| self.catch_up(FIRST_STEPS)));
            self.merge_bell.ring();
        }
    }

    /// Whether it would miss chunks that the store has.
    pub fn is_incomplete(&self) -> bool {
        let state = self.state.read();
        state.backlog.is_some() && state.obsolete == 0
    }

    fn load(&self) -> Result<()> {
        let hints = Hints::open(&self.path, &self.disk)?;
        let last = BlockId(self.db.lock().totals.next_block.0.saturating_sub(1));
        hints.retreat(last)?;
        let (rows, discarded) = (hints.batches()?, hints.discarded()?);
        let ids = rows.iter().map(|row| row.id).chain(discarded.iter().copied());
        self.next_batch.fetch_max(ids.max().map_or(1, |id| id.0 + 1), Relaxed);
        *self.hints.lock() = Some(hints);
        let through = rows.last().map_or(BlockId(0), |row| row.through);
        let batches = rows.into_iter().map(Batch::new).collect();
        let mut state = State { through, backlog: Some(through), batches, discarded, ..State::default() };
        state.share_out(self.filter_pages);
        *self.state.write() = state;
        Ok(())
    }

    /// Takes up to so many steps through the backlog.
    pub(super) fn catch_up(&self, steps: usize) -> Result<()> {
        for _ in 0..steps {
            let _merging = self.merging.lock();
            let Some(after) = self.state.read().backlog else { break };
            let lists = self.db.read(|meta| meta.chunk_lists(after, LISTS))?;
            let Some(&(last, _)) = lists.last() else {
                return self.end_backlog();
            };
            lists.into_iter().for_each(|(block, list)| self.add(block, &list.unwrap_or_default(), block));
            self.state.write().backlog = Some(last);
            self.save_if_full();
        }
        Ok(())
    }

    /// Should the hints that are in memory be lost, the newest batch says where to go on from.
    fn end_backlog(&self) -> Result<()> {
        let state = self.state.read();
        let obsolete = Vec::from_iter(state.batches[..state.obsolete].iter().map(|batch| batch.row.id));
        drop(state);
        self.with_hints(|hints| hints.retire(&obsolete))?;
        let state = &mut *self.state.write();
        state.batches.drain(..obsolete.len());
        state.discarded.extend(obsolete);
        (state.backlog, state.obsolete) = (None, 0);
        state.share_out(self.filter_pages);
        Ok(())
    }

    fn destroy(&self) -> Result<()> {
        *self.state.write() = State::default();
        *self.hints.lock() = None;
        self.has_failed.store(false, Relaxed);
        Database::destroy(&self.path, &self.disk)
    }

    /// Leaves it to the next [`Self::prepare`] to start afresh.
    pub(super) fn discard(&self) {
        let (mut ready, _merging, _saving) = (self.ready.lock(), self.merging.lock(), self.saving.lock());
        self.tolerate(self.destroy());
        *ready = false;
    }

    /// Starts afresh from the chunk lists, which drops the hints of blocks that are gone. If writers have been using
    /// it, the old batches answer them meanwhile.
    pub fn rebuild(&self) {
        let is_in_use = *self.ready.lock();
        if !is_in_use || self.has_failed.load(Relaxed) || !self.rebuild_in_place() {
            self.discard();
            self.prepare();
            self.tolerate(self.catch_up(usize::MAX));
        }
        self.save();
    }

    /// False if that has failed, as it does if the index is damaged, or has no room for both.
    fn rebuild_in_place(&self) -> bool {
        self.save_if_at_least(1);
        {
            let (_merging, _saving, mut state) =
                (self.merging.lock(), self.saving.lock(), self.state.write());
            (state.backlog, state.obsolete) = (Some(BlockId(0)), state.batches.len());
        }
        let rebuilt = self.catch_up(usize::MAX).and_then(|()| self.erase_discarded());
        rebuilt.is_ok() && !self.has_failed.load(Relaxed)
    }

    fn erase_discarded(&self) -> Result<()> {
        loop {
            let _merging = self.merging.lock();
            let Some(id) = self.state.read().discarded.first().copied() else { return Ok(()) };
            self.erase_some(id)?;
        }
    }

    pub(super) fn erase_some(&self, id: BatchId) -> Result<()> {
        if self.with_hints(|hints| hints.erase(id))? {
            self.state.write().discarded.retain(|other| *other != id);
        }
        Ok(())
    }

    /// Has the index's own thread [`Self::rebuild`] it.
    pub fn rebuild_soon(&self) {
        self.is_rebuild_due.store(true, Relaxed);
        self.merge_bell.ring();
    }
}
