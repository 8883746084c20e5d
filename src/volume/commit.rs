//! The commit. Its order is what keeps data safe:
//!
//! 1. Close the gate, and get every acknowledged write into a pack.
//! 2. Sync the packs. Only then write the transaction that names their blocks.
//! 3. Open the gate, and sync the transaction.
//! 4. Only then give sealed packs their names, and remove the packs that it freed.

use std::sync::atomic::Ordering::SeqCst;

use super::Volume;
use crate::error::Result;
use crate::ingest::Urge;
use crate::meta::{Access, Image, Meta};

/// Removing a pack takes a while, and the next fsync waits for it.
const REMOVALS_PER_COMMIT: u32 = 32;

const SMALL_COMMIT: usize = 64 << 10;

impl Volume {
    /// Returns once all that was acknowledged before the call is durable. Callers share commits.
    pub fn sync(&self, urge: Urge) -> Result<()> {
        if self.db.access() == Access::ReadOnly {
            return Ok(());
        }
        let begun = self.commits_begun.load(SeqCst);
        let _committing = self.committing.lock();
        if self.commits_begun.load(SeqCst) > begun {
            return self.db.require_writable();
        }
        self.commit_locked(urge, || Ok(()), |()| Ok(())).map(drop)
    }

    /// Commits until every dead block is forgotten and every freed pack is gone, bar those being read.
    pub fn settle(&self) -> Result<()> {
        loop {
            let _committing = self.committing.lock();
            let before = self.db.lock().totals;
            let ((), removed) = self.commit_locked(Urge::Flush, || Ok(()), Ok)?;
            if !removed && self.db.lock().totals.live_bytes >= before.live_bytes {
                return Ok(());
            }
        }
    }

    /// Commits, with two moments of perfect stillness: nothing changes, and no written byte is
    /// unstored. What `before` changes is part of the commit; `after` can take a view of it.
    pub fn commit_around<A, B>(
        &self,
        before: impl FnOnce() -> Result<A>,
        after: impl FnOnce(A) -> Result<B>,
    ) -> Result<B> {
        let _committing = self.committing.lock();
        self.commit_locked(Urge::Flush, before, after).map(|(result, _)| result)
    }

    /// A view of all that has been acknowledged so far.
    pub fn view(&self) -> Result<Meta> {
        if self.db.require_writable().is_err() {
            return self.db.view();
        }
        self.commit_around(|| Ok(()), |()| self.db.view())
    }

    /// Commits what `before` changes, and freezes that very commit; `None` if a view is in the way.
    /// Otherwise `after` runs before the next commit can.
    pub fn image(
        &self,
        before: impl FnOnce() -> Result<()>,
        after: impl FnOnce() -> Result<()>,
    ) -> Result<Option<Image<'_>>> {
        let _committing = self.committing.lock();
        self.commit_locked(Urge::Flush, before, Ok)?;
        self.or_halt(self.db.image())?.map(|image| after().map(|()| image)).transpose()
    }

    /// Also says whether it removed packs.
    fn commit_locked<A, B>(
        &self,
        urge: Urge,
        before: impl FnOnce() -> Result<A>,
        after: impl FnOnce(A) -> Result<B>,
    ) -> Result<(B, bool)> {
        self.db.require_writable()?;
        self.prepare_to_commit();
        if urge == Urge::Fsync && (1..SMALL_COMMIT).contains(&self.ingest.unstored_bytes()) {
            self.blocks.expect_small_commits();
        } else {
            // Most of the waiting for the disk can be done with the gate open.
            self.or_halt(self.blocks.packs.sync())?;
        }
        let gate = self.gate.write();
        self.or_halt(self.ingest.flush(urge))?;
        let outcome = before()?;
        self.commits_begun.fetch_add(1, SeqCst);
        let committed = self.or_halt(self.write_transaction())?;
        let sealed = self.blocks.take_sealed();
        let outcome = after(outcome);
        drop(gate);

        if committed {
            self.or_halt(self.db.sync().and_then(|()| self.blocks.packs.publish(&sealed)))?;
            self.counters.commits.add(1);
            self.note_commit();
            self.upkeep_bell.ring_in(std::time::Duration::from_millis(200));
        }
        let removed = self.or_halt(self.remove_freed_packs())?;
        Ok((outcome?, removed))
    }

    fn write_transaction(&self) -> Result<bool> {
        self.db.change(Meta::settle_refs)?;
        if self.blocks.collect_dead()? {
            self.db.commit_soon();
        }
        self.db.change(Meta::free_empty_packs)?;
        self.blocks.packs.sync()?;
        let committed = self.db.commit()?;
        self.db.checkpoint_if_due()?;
        Ok(committed)
    }

    /// The list of freed packs must be durable, as it is after a commit and at opening.
    pub(super) fn remove_freed_packs(&self) -> Result<bool> {
        let mut freed = self.db.lock().freed_packs(REMOVALS_PER_COMMIT)?;
        self.mirror().inspect(|mirror| freed.retain(|pack| !mirror.is_awaited(*pack)));
        if !freed.is_empty() {
            self.blocks.packs.remove(&freed)?;
            self.db.change(|meta| freed.iter().try_for_each(|pack| meta.forget_pack(pack.id)))?;
        }
        if freed.len() == REMOVALS_PER_COMMIT as usize {
            self.db.commit_bell.ring();
        }
        Ok(!freed.is_empty())
    }

    /// After a failed write or sync nobody knows what is on the disk, so it is never tried again.
    pub(super) fn or_halt<T>(&self, result: Result<T>) -> Result<T> {
        result.inspect_err(|error| self.db.halt(error))
    }

    /// Commits, and leaves the database's log empty.
    pub fn trim_log(&self) -> Result<()> {
        self.commit_around(|| Ok(()), |()| self.or_halt(self.db.truncate_log()))
    }

    /// The body of the thread that syncs each pack as it fills up. A disk that hoards writes in its own
    /// cache then empties that while we work, and not while a commit waits.
    pub fn run_early_syncs(&self) {
        while self.blocks.full_pack_bell.wait() {
            let _committing = self.committing.lock();
            if self.db.require_writable().is_err() || self.or_halt(self.blocks.packs.sync_sealed()).is_err() {
                return;
            }
        }
    }

    /// The body of the thread that commits on time. A failure has been logged where it halted the store.
    pub fn run_commits(&self) {
        while self.db.commit_bell.wait() && self.sync(Urge::Flush).is_ok() {}
    }
}
