//! Clocks, randomness, threads and locks. From `fs` down they come from here alone, so that the simulator
//! can hand in its own. `tests/layers.rs` holds the source to that.

use std::io;
use std::num::NonZeroUsize;
use std::time::{Duration, Instant};

#[cfg(not(test))]
pub use parking_lot::{Condvar, Mutex, RwLock};
pub use parking_lot::{MutexGuard, RwLockReadGuard, RwLockWriteGuard};

#[cfg(test)]
pub use crate::testing::locks::{Condvar, Mutex, RwLock};
#[cfg(test)]
use crate::testing::scheduler;

/// On a thread that runs a simulation, the function returns this.
macro_rules! if_simulated {
    ($answer:expr) => {
        #[cfg(test)]
        if scheduler::is_running() {
            return $answer;
        }
    };
}

pub fn now() -> Instant {
    if_simulated!(scheduler::now());
    Instant::now()
}

/// Seconds and nanoseconds since 1970. It is the clock that the kernel stamps files with, so that its times
/// and ours are in order.
pub fn time_of_day() -> (i64, u32) {
    if_simulated!(scheduler::time_of_day());
    let now = rustix::time::clock_gettime(rustix::time::ClockId::RealtimeCoarse);
    (now.tv_sec, now.tv_nsec as u32)
}

pub fn sleep(duration: Duration) {
    if_simulated!(scheduler::sleep(duration));
    std::thread::sleep(duration);
}

pub fn random<const N: usize>() -> [u8; N] {
    if_simulated!(scheduler::random());
    let mut bytes = [0; N];
    getrandom::fill(&mut bytes).expect("Linux always has random bytes to give");
    bytes
}

pub fn cores() -> NonZeroUsize {
    if_simulated!(NonZeroUsize::MIN);
    std::thread::available_parallelism().unwrap_or(NonZeroUsize::MIN)
}

pub enum Thread {
    Real(std::thread::JoinHandle<()>),
    #[cfg(test)]
    Simulated(scheduler::Task),
}

impl Thread {
    pub fn spawn(name: &'static str, body: impl FnOnce() + Send + 'static) -> io::Result<Self> {
        if_simulated!(Ok(Self::Simulated(scheduler::spawn(name, body))));
        std::thread::Builder::new().name(name.to_owned()).spawn(body).map(Self::Real)
    }

    pub fn join(self) {
        match self {
            // Only a test build outlives a panic, and its test must fail.
            Self::Real(thread) => {
                assert!(thread.join().is_ok() || std::thread::panicking(), "a background thread panicked");
            }
            #[cfg(test)]
            Self::Simulated(task) => task.join(),
        }
    }
}
