//! Finding room for a change before it is refused.

use super::Fs;
use crate::error::{Result, require};
use crate::meta::{Ino, Meta};
use crate::progress::Progress;
use crate::upkeep::Pace;

impl Fs {
    /// Makes sure of room for `bytes`. Hold no lock.
    pub(super) fn admit(&self, bytes: u64) -> Result<()> {
        self.with_room(|| self.volume.admit(bytes))
    }

    /// For a change that adds no row, and so works on a full disk. Its rows may grow all the same, so it
    /// leaves half of the reserve to deletions. Hold no lock.
    pub(super) fn admit_change(&self) -> Result<()> {
        let volume = &self.volume;
        volume.commit_if_urgent()?;
        if volume.db.require_writable().is_err() {
            return Ok(());
        }
        self.with_room(|| require(volume.has_reserve_to_spare()?, libc::ENOSPC))
    }

    /// For a change that takes something from an inode. It needs no room, unless a snapshot has the inode:
    /// then the old row is kept, and that cannot go on for ever. Hold no lock.
    pub(super) fn admit_removal(&self, ino: impl FnOnce(&Meta) -> Result<Option<Ino>>) -> Result<()> {
        let volume = &self.volume;
        volume.commit_if_urgent()?;
        if volume.db.require_writable().is_err() || volume.has_reserve_to_spare()? {
            return Ok(());
        }
        let is_shared = {
            let meta = volume.db.lock();
            ino(&meta)?.map_or(Ok(false), |ino| meta.is_shared_with_snapshot(ino))?
        };
        if is_shared { self.admit_change() } else { Ok(()) }
    }

    /// Runs `attempt`, and again after each way of giving space back for as long as it finds no room.
    pub(super) fn with_room(&self, attempt: impl Fn() -> Result<()>) -> Result<()> {
        let is_refused = |result: &Result<()>| result.as_ref().is_err_and(|error| error.is_no_room());
        let first = attempt();
        if !is_refused(&first) {
            return first;
        }
        let (volume, progress) = (&self.volume, Progress::default());
        let has_reaped = self.reap(&progress)?;
        let totals = volume.db.lock().totals;
        if !has_reaped
            && !volume.db.has_changes()
            && volume.ingest.unstored_bytes() == 0
            && *self.searched.lock() == Some(totals)
        {
            return attempt();
        }
        volume.settle()?;
        volume.trim_log()?;
        let second = attempt();
        if !is_refused(&second) {
            return second;
        }
        drop(self.collector.pause(volume));
        self.collector.tend(volume, Pace::Idle, &progress)?;
        volume.trim_log()?;
        let totals = volume.db.lock().totals;
        *self.searched.lock() = Some(totals);
        attempt()
    }
}
