//! How far a long piece of work has got. It is also the way to call that work off.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::error::{Error, Result};
use crate::host::Mutex;

/// A stage whose name starts with this is told to the user even where no progress is shown.
const WAITING: &str = "waiting for ";

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Stage {
    /// Empty while nothing is being done.
    pub name: String,
    pub done: u64,
    /// 0 if it is not known.
    pub total: u64,
    /// Whether the two count bytes.
    #[serde(default)]
    pub in_bytes: bool,
}

impl Stage {
    pub fn of_bytes(name: &str, total: u64) -> Self {
        Self { name: name.to_owned(), done: 0, total, in_bytes: true }
    }

    /// A stage in which nothing can be done until `what` happens.
    pub fn waiting_for(what: &str) -> Self {
        Self { name: format!("{WAITING}{what}"), ..Self::default() }
    }

    pub fn is_waiting(&self) -> bool {
        self.name.starts_with(WAITING)
    }
}

#[derive(Default)]
pub struct Progress {
    stage: Mutex<Stage>,
    cancelled: AtomicBool,
}

impl Progress {
    /// Runs `work`, and meanwhile `look` ten times a second on another thread.
    pub fn watch<T>(work: impl FnOnce(&Self) -> T, mut look: impl FnMut(&Self) + Send) -> T {
        let progress = &Self::default();
        let (running, ended) = mpsc::channel::<()>();
        std::thread::scope(|scope| {
            scope.spawn(move || {
                while ended.recv_timeout(Duration::from_millis(100)) == Err(RecvTimeoutError::Timeout) {
                    look(progress);
                }
            });
            let _running = running;
            work(progress)
        })
    }

    pub fn begin(&self, name: &str, total: u64) {
        *self.stage.lock() = Stage { name: name.to_owned(), done: 0, total, in_bytes: false };
    }

    pub fn begin_bytes(&self, name: &str, total: u64) {
        self.enter(Stage::of_bytes(name, total));
    }

    /// Begins a stage, or takes up one that was put aside.
    pub fn enter(&self, stage: Stage) {
        *self.stage.lock() = stage;
    }

    /// Fails if the work has been called off, so call it only where stopping is safe.
    pub fn advance(&self, amount: u64) -> Result<()> {
        let stage = &mut *self.stage.lock();
        stage.done = stage.done.saturating_add(amount);
        if self.cancelled.load(Relaxed) { Err(Error::Posix(libc::ECANCELED)) } else { Ok(()) }
    }

    pub fn stage(&self) -> Stage {
        self.stage.lock().clone()
    }

    pub fn cancel(&self) {
        self.cancelled.store(true, Relaxed);
    }
}
