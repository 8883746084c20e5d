//! The locks of `parking_lot`, for tests. In a simulation they let other threads run, and never block.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant};

use parking_lot::{MutexGuard, RwLockReadGuard, RwLockWriteGuard};

use super::scheduler;

fn await_turn(is_free: impl Fn() -> bool) {
    if scheduler::is_running() {
        scheduler::checkpoint();
        scheduler::wait(None, is_free);
    }
}

#[derive(Default)]
pub struct Mutex<T>(parking_lot::Mutex<T>);

impl<T> Mutex<T> {
    pub fn new(value: T) -> Self {
        Self(parking_lot::Mutex::new(value))
    }

    pub fn lock(&self) -> MutexGuard<'_, T> {
        await_turn(|| !self.0.is_locked());
        self.0.lock()
    }

    pub fn try_lock(&self) -> Option<MutexGuard<'_, T>> {
        await_turn(|| true);
        self.0.try_lock()
    }

    pub fn get_mut(&mut self) -> &mut T {
        self.0.get_mut()
    }

    pub fn into_inner(self) -> T {
        self.0.into_inner()
    }
}

#[derive(Default)]
pub struct RwLock<T> {
    lock: parking_lot::RwLock<T>,
    /// They keep new readers out, as real ones do.
    waiting_writers: AtomicUsize,
}

impl<T> RwLock<T> {
    pub fn new(value: T) -> Self {
        Self { lock: parking_lot::RwLock::new(value), waiting_writers: AtomicUsize::new(0) }
    }

    pub fn read(&self) -> RwLockReadGuard<'_, T> {
        await_turn(|| !self.lock.is_locked_exclusive() && self.waiting_writers.load(Relaxed) == 0);
        self.lock.read()
    }

    /// In a simulation its time is never up.
    pub fn try_read_for(&self, patience: Duration) -> Option<RwLockReadGuard<'_, T>> {
        if scheduler::is_running() { Some(self.read()) } else { self.lock.try_read_for(patience) }
    }

    pub fn write(&self) -> RwLockWriteGuard<'_, T> {
        if scheduler::is_running() {
            scheduler::checkpoint();
            self.waiting_writers.fetch_add(1, Relaxed);
            scheduler::wait(None, || !self.lock.is_locked());
            self.waiting_writers.fetch_sub(1, Relaxed);
        }
        self.lock.write()
    }
}

#[derive(Default)]
pub struct Condvar {
    real: parking_lot::Condvar,
    /// For each simulated thread that waits, the flag that wakes it.
    waiters: parking_lot::Mutex<VecDeque<Arc<AtomicBool>>>,
}

impl Condvar {
    pub fn new() -> Self {
        Self::default()
    }

    pub fn notify_one(&self) {
        self.real.notify_one();
        if let Some(waiter) = self.waiters.lock().pop_front() {
            waiter.store(true, Relaxed);
        }
    }

    pub fn notify_all(&self) {
        self.real.notify_all();
        self.waiters.lock().drain(..).for_each(|waiter| waiter.store(true, Relaxed));
    }

    pub fn wait<T>(&self, guard: &mut MutexGuard<'_, T>) {
        if scheduler::is_running() { self.simulate_wait(guard, None) } else { self.real.wait(guard) }
    }

    /// Like the real one, it says whether the time is up.
    pub fn wait_until<T>(&self, guard: &mut MutexGuard<'_, T>, deadline: Instant) -> bool {
        if !scheduler::is_running() {
            return self.real.wait_until(guard, deadline).timed_out();
        }
        self.simulate_wait(guard, Some(deadline));
        scheduler::now() >= deadline
    }

    pub fn wait_while<T>(&self, guard: &mut MutexGuard<'_, T>, mut must_wait: impl FnMut(&mut T) -> bool) {
        while must_wait(guard) {
            self.wait(guard);
        }
    }

    fn simulate_wait<T>(&self, guard: &mut MutexGuard<'_, T>, deadline: Option<Instant>) {
        let (mutex, is_woken) = (MutexGuard::mutex(guard), Arc::new(AtomicBool::new(false)));
        self.waiters.lock().push_back(Arc::clone(&is_woken));
        MutexGuard::unlocked(guard, || {
            scheduler::wait(deadline, || is_woken.load(Relaxed));
            self.waiters.lock().retain(|waiter| !Arc::ptr_eq(waiter, &is_woken));
            await_turn(|| !mutex.is_locked());
        });
    }
}
