//! Finding room for a change before it is refused.

use super::Fs;
use crate::error::Result;
use crate::progress::Progress;
use crate::upkeep::Pace;

impl Fs {
    /// Makes sure of room for `bytes`. Hold no lock.
    pub(super) fn admit(&self, bytes: u64) -> Result<()> {
        self.with_room(|| self.volume.admit(bytes))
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
        drop(self.collector.pause());
        self.collector.tend(volume, Pace::Idle, &progress)?;
        volume.trim_log()?;
        let totals = volume.db.lock().totals;
        *self.searched.lock() = Some(totals);
        attempt()
    }
}
