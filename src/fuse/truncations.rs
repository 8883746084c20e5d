//! Keeps zeros from a reader who races a truncation.
//!
//! The kernel fills up a short read with zeros, and lowers its own idea of the size only when the
//! truncating thread wakes up to our reply (`fuse_do_setattr`). A reader who is answered in between
//! takes the zeros for contents. So a read that a truncation has cut short waits for that thread.

use std::thread;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::process::{self, WAKING};
use crate::meta::Ino;

const POLL: Duration = Duration::from_micros(50);

#[derive(Default)]
pub struct Truncations(Mutex<Vec<Truncation>>);

#[derive(Clone, Copy, PartialEq, Eq)]
struct Truncation {
    ino: Ino,
    thread: u32,
    answered: Option<Instant>,
}

impl Truncation {
    fn is_old(&self) -> bool {
        self.answered.is_some_and(|answered| answered.elapsed() > WAKING)
    }
}

impl Truncations {
    /// Runs `truncate`, which shortens a file and answers the request of `thread`.
    pub fn run(&self, ino: Ino, thread: u32, truncate: impl FnOnce()) {
        let mut all = self.0.lock();
        // A thread makes one call at a time, and the kernel lets one truncate a file at a time.
        all.retain(|it| !it.is_old() && it.ino != ino && (it.thread != thread || it.answered.is_none()));
        all.push(Truncation { ino, thread, answered: None });
        drop(all);
        truncate();
        if let Some(ours) = self.0.lock().iter_mut().find(|it| it.ino == ino && it.thread == thread) {
            ours.answered = Some(Instant::now());
        }
    }

    /// Returns once the kernel knows that the file is no longer than `reader` has just found it.
    pub fn await_known(&self, ino: Ino, reader: u32) {
        loop {
            let Some(truncation) = self.0.lock().iter().find(|it| it.ino == ino).copied() else { return };
            // Once woken, the thread sleeps no more until it has set the size. Then it waits for the
            // pages of this very read.
            let is_known = truncation.answered.is_some()
                && (truncation.is_old()
                    || truncation.thread == reader
                    || !process::is_running(truncation.thread));
            if is_known {
                return self.0.lock().retain(|it| *it != truncation);
            }
            thread::sleep(POLL);
        }
    }
}
