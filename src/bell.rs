//! Wakes a background thread, which otherwise sleeps for good: an idle mount uses no CPU.

use std::time::{Duration, Instant};

use crate::host::{self, Condvar, Mutex};

#[derive(Default)]
pub struct Bell {
    state: Mutex<State>,
    changed: Condvar,
}

#[derive(Default)]
struct State {
    due: Option<Instant>,
    stopped: bool,
}

impl Bell {
    /// Ends a wait after `delay` at the latest.
    pub fn ring_in(&self, delay: Duration) {
        let due = host::now() + delay;
        let mut state = self.state.lock();
        if state.due.is_none_or(|earlier| due < earlier) {
            state.due = Some(due);
            self.changed.notify_all();
        }
    }

    pub fn ring(&self) {
        self.ring_in(Duration::ZERO);
    }

    /// Ends this wait and every later one.
    pub fn stop(&self) {
        self.state.lock().stopped = true;
        self.changed.notify_all();
    }

    pub fn is_stopped(&self) -> bool {
        self.state.lock().stopped
    }

    /// Sleeps until the bell rings (true) or is stopped (false).
    pub fn wait(&self) -> bool {
        let mut state = self.state.lock();
        while !state.stopped {
            match state.due {
                Some(due) if due <= host::now() => return state.due.take().is_some(),
                Some(due) => _ = self.changed.wait_until(&mut state, due),
                None => self.changed.wait(&mut state),
            }
        }
        false
    }
}
