//! A lock that numbered jobs get in their order.

use parking_lot::{Condvar, Mutex};

pub struct Turns<T> {
    /// The job whose turn it is, and what is guarded.
    state: Mutex<(usize, T)>,
    passed: Condvar,
}

impl<T> Turns<T> {
    pub fn new(value: T) -> Self {
        Self { state: Mutex::new((0, value)), passed: Condvar::new() }
    }

    /// Runs `work` once every earlier job has had its turn. Each job, from 0 on, must take exactly one.
    pub fn take<R>(&self, job: usize, work: impl FnOnce(&mut T) -> R) -> R {
        let mut state = self.state.lock();
        self.passed.wait_while(&mut state, |(turn, _)| *turn != job);
        // Passed on first, so that the others do not wait for ever if `work` panics.
        state.0 += 1;
        self.passed.notify_all();
        work(&mut state.1)
    }

    pub fn into_inner(self) -> T {
        self.state.into_inner().1
    }
}
