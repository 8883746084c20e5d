//! Disk space held back while a store is open, for the day that something else fills the disk.
//!
//! It lets us store what was already acknowledged, and commit the deletions that make room. It is
//! a file without a name, so it is gone when the process is.

use std::os::fd::OwnedFd;
use std::path::Path;

use parking_lot::Mutex;
use rustix::fs::{FallocateFlags, Mode, OFlags};

use crate::error::Result;

pub struct Reserve {
    /// `None` on a filesystem without `O_TMPFILE`.
    file: Option<OwnedFd>,
    held: Mutex<u64>,
}

impl Reserve {
    pub fn new(folder: &Path) -> Self {
        let flags = OFlags::TMPFILE | OFlags::RDWR | OFlags::CLOEXEC;
        Self { file: rustix::fs::open(folder, flags, Mode::RUSR | Mode::WUSR).ok(), held: Mutex::new(0) }
    }

    pub fn held(&self) -> u64 {
        *self.held.lock()
    }

    /// Holds `size` bytes, if the filesystem lets us.
    pub fn hold(&self, size: u64) {
        let mut held = self.held.lock();
        if let Some(file) = self.file.as_ref().filter(|_| *held < size) {
            let granted = rustix::fs::fallocate(file, FallocateFlags::empty(), 0, size).is_ok();
            if granted {
                *held = size;
            } else {
                let _ = rustix::fs::ftruncate(file, *held);
            }
        }
    }

    /// Gives the space back. False if there was none to give.
    pub fn release(&self) -> bool {
        let mut held = self.held.lock();
        // Some filesystems reuse freed space only once that is on disk.
        let free = |file| rustix::fs::ftruncate(file, 0).and_then(|()| rustix::fs::fsync(file)).is_ok();
        std::mem::take(&mut *held) > 0 && self.file.as_ref().is_some_and(free)
    }

    /// Runs `write`, and once more at the cost of the reserve if the disk is full.
    pub fn retry<T>(&self, write: impl Fn() -> Result<T>) -> Result<T> {
        match write() {
            Err(error) if error.is_disk_full() => {
                self.release();
                write()
            }
            result => result,
        }
    }
}
