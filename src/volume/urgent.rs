//! Commits that cannot wait for the timer. A deletion is never refused, so it must not let the open
//! transaction outgrow the room that is left to commit it.

use super::Volume;
use crate::error::Result;
use crate::ingest::Urge;

const URGENT_CHANGES: usize = 200_000;

impl Volume {
    /// Whether a long change should open the gate and call [`Self::commit_if_urgent`] before it goes on.
    pub fn is_commit_urgent(&self) -> bool {
        self.db.lock().uncommitted_changes() >= URGENT_CHANGES
    }

    /// Call it without the gate. A file's lock may be held.
    pub fn commit_if_urgent(&self) -> Result<()> {
        if self.is_commit_urgent() { self.sync(Urge::Flush) } else { Ok(()) }
    }
}
