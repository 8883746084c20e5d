//! Finding room for a change before it is refused. Hold no lock for any of this.

use super::Fs;
use crate::error::Result;
use crate::meta::Meta;
use crate::progress::Progress;
use crate::upkeep::Pace;

impl Fs {
    /// Stores the most that the store may take on disk, and obeys it from now on. Gives what it takes.
    pub fn resize(&self, size: Option<u64>) -> Result<u64> {
        self.volume.admit_without_rows()?;
        self.volume.commit_with(|_| {
            self.volume.db.change(|meta| meta.set_size_cap(size)).map(|()| self.volume.set_size_cap(size))
        })?;
        Ok(self.volume.stored_bytes())
    }

    /// Makes sure of room for `bytes`.
    pub(super) fn admit(&self, bytes: u64) -> Result<()> {
        self.volume.await_open_gate()?;
        self.with_room(|| self.volume.admit(bytes))
    }

    /// For a change that frees nothing, but that ext4 would not refuse on a full disk.
    pub(super) fn admit_change(&self) -> Result<()> {
        self.admit_removal(|_| Ok(true))
    }

    /// For a change that takes something away. It needs no room unless it `adds_rows`, as it does if a snapshot
    /// keeps what it takes.
    pub(super) fn admit_removal(&self, adds_rows: impl Fn(&Meta) -> Result<bool>) -> Result<()> {
        self.volume.await_open_gate()?;
        self.with_room(|| self.volume.admit_without_data(&adds_rows))
    }

    /// Runs `attempt`, and again after each way of giving space back for as long as it finds no room.
    pub(super) fn with_room(&self, mut attempt: impl FnMut() -> Result<()>) -> Result<()> {
        let is_refused = |result: &Result<()>| result.as_ref().is_err_and(|error| error.is_no_room());
        let first = attempt();
        if !is_refused(&first) {
            return first;
        }
        let (volume, progress) = (&self.volume, Progress::default());
        self.reap(&progress)?;
        if *self.searched.lock() == Some(volume.db.changed_rows()) && volume.ingest.unstored_bytes() == 0 {
            return attempt();
        }
        volume.commit_and_free()?;
        volume.trim_log()?;
        let second = attempt();
        if !is_refused(&second) {
            return second;
        }
        match self.collector.collect_due(volume, Pace::Idle, &progress) {
            Err(error) if !error.is_no_room() => return Err(error),
            _ => *self.searched.lock() = volume.trim_log()?.then(|| volume.db.changed_rows()),
        }
        attempt()
    }
}
