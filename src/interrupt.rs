//! Whether anybody still wants what this thread is doing. A long wait asks now and then, before anything has changed.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use crate::error::{Result, require};

/// How often a wait asks.
pub const GLANCE: Duration = Duration::from_millis(250);

thread_local! {
    static IS_ABANDONED: Arc<AtomicBool> = Arc::default();
}

/// This thread's own. Set, it says that the caller whom the thread is serving has been killed.
pub fn flag() -> Arc<AtomicBool> {
    IS_ABANDONED.with(Arc::clone)
}

pub fn require_caller() -> Result<()> {
    require(!IS_ABANDONED.with(|it| it.load(Relaxed)), libc::EINTR)
}
