//! The commit. Its order is what keeps data safe:
//!
//! 1. Close the gate, and get every acknowledged write into a pack.
//! 2. End the transaction that names their blocks, but hold it in memory.
//! 3. Open the gate, and sync the packs. Only then write the transaction, and sync it.
//! 4. Only then give sealed packs their names, and remove the packs that it freed.
//!
//! A commit that finds the disk full fails with ENOSPC and loses nothing: the next one goes on from there.

use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use super::Volume;
use crate::error::Result;
use crate::gate::ClosedGate;
use crate::ingest::FlushReason;
use crate::meta::{Access, Image, Meta};

/// Removing a pack takes a while, and the next fsync waits for it.
const REMOVALS_PER_COMMIT: u32 = 32;

const SMALL_COMMIT: usize = 64 << 10;
/// The free pages of the database given back in one commit.
const SHRINK_STEP: u32 = 256;

/// Whoever holds this may commit, sync packs and remove them.
#[derive(Default)]
pub(super) struct Committer {
    /// The number of the last commit that became durable.
    durable: u64,
    removed_packs: usize,
}

impl Volume {
    /// Returns once all that was acknowledged before the call is durable. Callers share commits.
    pub fn sync(&self, reason: FlushReason) -> Result<()> {
        if self.db.access() == Access::ReadOnly {
            return Ok(());
        }
        let begun = self.commits_begun.load(SeqCst);
        let committer = &mut self.committing.lock();
        if committer.durable > begun {
            return self.db.require_writable();
        }
        self.commit_as(committer, reason, |closed| self.write_transaction(closed))
    }

    /// Commits if the transaction could outgrow the disk otherwise. Hold no gate.
    pub fn commit_if_urgent(&self) -> Result<()> {
        if self.is_commit_urgent() { self.sync(FlushReason::Flush) } else { Ok(()) }
    }

    /// Comes between the steps of long work. Hold no gate.
    pub fn keep_commit_short(&self) -> Result<()> {
        if self.db.uncommitted_rows() <= self.budget.short_commit() {
            return Ok(());
        }
        match self.sync(FlushReason::Flush) {
            // Nothing is lost, and the next commit goes on from there.
            Err(error) if error.is_no_room() => Ok(()),
            synced => synced,
        }
    }

    /// Commits until every dead block is forgotten and every freed pack is gone, bar those being read.
    pub fn commit_and_free(&self) -> Result<()> {
        loop {
            let committer = &mut self.committing.lock();
            let (live_bytes, removed_packs) = (self.db.lock().totals.live_bytes, committer.removed_packs);
            self.commit_as(committer, FlushReason::Flush, |closed| self.write_transaction(closed))?;
            if !self.db.read(Meta::empty_packs)?.is_empty() {
                let _closed = self.gate.close();
                self.blocks.release_held_packs()?;
            } else if committer.removed_packs == removed_packs
                && self.db.lock().totals.live_bytes >= live_bytes
            {
                return Ok(());
            }
        }
    }

    /// Commits, with `change` as the last part of the transaction.
    pub fn commit_with<T>(&self, change: impl FnOnce(&ClosedGate<'_>) -> Result<T>) -> Result<T> {
        self.commit_as(&mut self.committing.lock(), FlushReason::Flush, |closed| {
            let outcome = change(closed)?;
            self.write_transaction(closed).map(|()| outcome)
        })
    }

    /// Commits, and runs `look` before anything else can change.
    fn commit_then<T>(&self, look: impl FnOnce(&ClosedGate<'_>) -> Result<T>) -> Result<T> {
        let committer = &mut self.committing.lock();
        // Most of the waiting for the disk can be done with the gate open.
        self.release_log()?;
        self.commit_as(committer, FlushReason::Flush, |closed| {
            self.write_transaction(closed).and_then(|()| self.release_log())?;
            look(closed)
        })
    }

    /// Commits a change of rows of any size as a transaction of its own, which is undone if it fails.
    pub fn commit_all_or_nothing(&self, change: impl FnOnce() -> Result<()>) -> Result<()> {
        self.commit_then(|closed| match change() {
            Ok(()) => self.write_transaction(closed),
            Err(error) => {
                self.db.roll_back()?;
                self.empty_log()?;
                Err(error)
            }
        })
    }

    /// Ends the open pack, however short it is, and commits.
    pub fn seal_and_commit(&self) -> Result<()> {
        self.commit_with(|_| self.blocks.seal())
    }

    /// Commits, and leaves the database's log empty. False if that is in use.
    pub fn trim_log(&self) -> Result<bool> {
        self.commit_then(|_| self.empty_log())
    }

    /// Commits, and gives some of the database's free pages back to the disk.
    pub fn shrink_database(&self) -> Result<()> {
        self.admit_without_rows()?;
        self.commit_then(|closed| self.db.shrink(closed, self.rows_for_a_step(SHRINK_STEP)?))
    }

    /// A view of all that has been acknowledged so far; of the last commit, if there can be no other.
    pub fn view(&self) -> Result<Meta> {
        if self.db.require_writable().is_err() {
            return self.db.view();
        }
        match self.commit_then(|_| self.db.view()) {
            Err(error) if error.is_no_room() => self.db.view(),
            view => view,
        }
    }

    /// Commits what `before` changes, and freezes that very commit; `None` if a view is in the way.
    /// Otherwise `after` runs before the next commit can.
    pub(super) fn image(
        &self,
        before: impl FnOnce() -> Result<()>,
        after: impl FnOnce() -> Result<()>,
    ) -> Result<Option<Image<'_>>> {
        let committer = &mut self.committing.lock();
        self.commit_as(committer, FlushReason::Flush, |closed| {
            before().and_then(|()| self.write_transaction(closed))
        })?;
        self.db.image(self.room_to_copy()?)?.map(|image| after().map(|()| image)).transpose()
    }

    /// `write` runs with the gate closed and every written byte in a pack, and must write the transaction.
    fn commit_as<T>(
        &self,
        committer: &mut Committer,
        reason: FlushReason,
        write: impl FnOnce(&ClosedGate<'_>) -> Result<T>,
    ) -> Result<T> {
        self.db.require_writable()?;
        if reason == FlushReason::Fsync && (1..SMALL_COMMIT).contains(&self.ingest.unstored_bytes()) {
            self.db.or_halt(self.blocks.expect_small_commits())?;
        }
        if self.db.is_log_overgrown()? {
            self.db.checkpoint(self.room_to_copy()?)?;
        }
        let closed = self.gate.close();
        self.db.or_halt(self.ingest.flush(&closed, reason).and_then(|()| self.blocks.flush()))?;
        let number = self.commits_begun.fetch_add(1, SeqCst) + 1;
        let (outcome, sealed) = (write(&closed), self.blocks.sealed());
        drop(closed);

        let released = self.release_log();
        let outcome = outcome.inspect_err(|_| self.db.commit_soon())?;
        released?;
        if self.db.sync()? {
            self.counters.commits.add(1);
            self.note_commit();
            self.upkeep_bell.ring_in(Duration::from_millis(200));
        }
        committer.durable = number;
        self.db.or_halt(self.blocks.publish(&sealed).and_then(|()| self.remove_freed_packs(committer)))?;
        self.refill_reserve().map(|()| outcome)
    }

    fn write_transaction(&self, closed: &ClosedGate<'_>) -> Result<()> {
        let write = || {
            self.layout.require_present()?;
            self.db.write_refs()?;
            self.blocks.end_claims(closed);
            if self.blocks.collect_dead(closed, || self.is_commit_urgent())? {
                self.db.commit_soon();
            }
            let held = self.blocks.held_packs();
            self.db.change(|meta| meta.free_empty_packs(|pack| !held.contains(&pack)))?;
            self.note_edits()?;
            self.db.hold_log(true);
            self.db.commit()?;
            if self.is_short_of_space()? {
                self.release_log()?;
                self.empty_log()?;
            } else if self.db.is_checkpoint_due()? {
                self.release_log()?;
                self.db.checkpoint(self.room_to_copy()?)?;
            }
            Ok(())
        };
        self.db.or_halt(write())
    }

    /// Lets the last commit go to the disk, once the packs that it names are there. After a halt it never does.
    fn release_log(&self) -> Result<()> {
        self.db.require_writable().and_then(|()| self.db.or_halt(self.blocks.packs.sync()))?;
        self.db.hold_log(false);
        Ok(())
    }

    /// The list of freed packs must be durable, as it is after a commit and at opening.
    pub(super) fn remove_freed_packs(&self, committer: &mut Committer) -> Result<()> {
        let mut freed = self.db.lock().freed_packs(REMOVALS_PER_COMMIT)?;
        if let Some(backing) = self.blocks.packs.backing() {
            freed.retain(|pack| !backing.awaits(*pack));
        }
        if !freed.is_empty() {
            self.blocks.remove_packs(&freed)?;
            committer.removed_packs += freed.len();
            self.db.change(|meta| freed.iter().try_for_each(|pack| meta.forget_pack(pack.id)))?;
        }
        if freed.len() == REMOVALS_PER_COMMIT as usize {
            self.db.commit_bell.ring();
        }
        Ok(())
    }

    /// The body of the thread that syncs each pack as it fills up. A disk that hoards writes in its own
    /// cache then empties that while we work, and not while a commit waits.
    pub fn run_early_syncs(&self) {
        while self.blocks.full_pack_bell.wait() {
            let _committer = self.committing.lock();
            // A failure has been logged where it halted the store.
            if self.db.require_writable().is_err()
                || self.db.or_halt(self.blocks.packs.sync_sealed()).is_err()
            {
                return;
            }
        }
    }

    /// The body of the thread that commits on time. A failure has been logged where it halted the store.
    pub fn run_commits(&self) {
        let mut was_full = false;
        while self.db.commit_bell.wait() && self.db.failure().is_none() {
            let is_full = self.sync(FlushReason::Flush).is_err_and(|error| error.is_no_room());
            if is_full {
                self.db.commit_soon();
            }
            if is_full && !was_full {
                log::error!(
                    "the store's disk is full, and the latest changes wait in memory; free some space on it"
                );
            }
            was_full = is_full;
        }
    }
}
