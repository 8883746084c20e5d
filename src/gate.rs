//! The gate that makes a commit a consistent cut. Every change shares it, and a commit takes it whole.

use crate::error::Result;
use crate::host::{RwLock, RwLockReadGuard, RwLockWriteGuard};
use crate::interrupt::{self, GLANCE};

#[derive(Default)]
pub struct Gate(RwLock<()>);

/// While it lasts, no commit can fall between the steps of a change.
pub struct OpenGate<'a> {
    _shared: RwLockReadGuard<'a, ()>,
}

/// While it lasts, no change is under way, and none can begin.
pub struct ClosedGate<'a> {
    _whole: RwLockWriteGuard<'a, ()>,
}

impl Gate {
    /// Never take it twice: a commit that waits between the two would wait for ever.
    pub fn hold_open(&self) -> OpenGate<'_> {
        OpenGate { _shared: self.0.read() }
    }

    /// Comes before a change. A commit may have to wait for a remote, and a caller who is killed must not wait with it.
    pub fn await_open(&self) -> Result<()> {
        while self.0.try_read_for(GLANCE).is_none() {
            interrupt::require_caller()?;
        }
        Ok(())
    }

    pub fn close(&self) -> ClosedGate<'_> {
        ClosedGate { _whole: self.0.write() }
    }
}
