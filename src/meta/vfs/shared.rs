//! The memory in which SQLite keeps its index of the log, and the locks on that. Only one process
//! has a store open, so both are plain memory. "WAL-mode File Format" describes the protocol.

use std::ops::Range;
use std::sync::atomic::AtomicU64;

use parking_lot::Mutex;

const LOCKS: usize = rusqlite::ffi::SQLITE_SHM_NLOCK as usize;

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) enum Hold {
    #[default]
    None,
    Shared,
    Exclusive,
}

/// How one connection holds each lock.
#[derive(Default)]
pub(super) struct Holds([Hold; LOCKS]);

#[derive(Default)]
pub(super) struct SharedMemory {
    /// They are never moved or freed while a connection is open. SQLite changes them behind our back.
    regions: Mutex<Vec<Box<[AtomicU64]>>>,
    /// For each lock, the connections that hold it, and whether that is exclusively.
    locks: Mutex<[(u32, bool); LOCKS]>,
}

impl SharedMemory {
    /// The address of a region of `size` bytes, which starts as zeros. `None` if it is not to be made.
    pub fn region(&self, number: usize, size: usize, makes: bool) -> Option<*const AtomicU64> {
        let mut regions = self.regions.lock();
        while makes && regions.len() <= number {
            regions.push((0..size.div_ceil(8)).map(|_| AtomicU64::new(0)).collect());
        }
        regions.get(number).map(|region| region.as_ptr())
    }

    /// Changes how a connection holds some locks: all of them, or none if another is in the way.
    pub fn set(&self, holds: &mut Holds, which: Range<usize>, wanted: Hold) -> bool {
        let locks = &mut *self.locks.lock();
        let others = |lock: usize| locks[lock].0 - u32::from(holds.0[lock] != Hold::None);
        let is_free = |lock: usize| match wanted {
            Hold::None => true,
            Hold::Shared => others(lock) == 0 || !locks[lock].1,
            Hold::Exclusive => others(lock) == 0,
        };
        if !which.clone().all(is_free) {
            return false;
        }
        for lock in which {
            let had = std::mem::replace(&mut holds.0[lock], wanted);
            let (count, is_exclusive) = &mut locks[lock];
            *count = *count - u32::from(had != Hold::None) + u32::from(wanted != Hold::None);
            if had == Hold::Exclusive || wanted == Hold::Exclusive {
                *is_exclusive = wanted == Hold::Exclusive;
            }
        }
        true
    }

    pub fn release_all(&self, holds: &mut Holds) {
        self.set(holds, 0..LOCKS, Hold::None);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_lock_is_shared_by_many_or_held_by_one() {
        let (memory, mut a, mut b) = (SharedMemory::default(), Holds::default(), Holds::default());
        assert!(memory.set(&mut a, 3..4, Hold::Shared) && memory.set(&mut b, 3..4, Hold::Shared));
        assert!(!memory.set(&mut a, 2..5, Hold::Exclusive));
        assert!(memory.set(&mut b, 2..3, Hold::Exclusive), "a refusal takes no lock");
        assert!(memory.set(&mut a, 2..3, Hold::None) && !memory.set(&mut a, 2..3, Hold::Shared));
        memory.release_all(&mut b);
        assert!(memory.set(&mut a, 2..5, Hold::Exclusive) && !memory.set(&mut b, 4..5, Hold::Shared));
    }
}
