//! Disk space held back for the day that something else fills the disk.
//!
//! It lets us store what was already acknowledged, and commit the deletions that make room. Most of it
//! is a file without a name, which is gone when the process is. The last of it is the file `reserve`,
//! which stays, so that a disk that filled up while the store was closed can be emptied too.

use std::fs;
use std::os::fd::OwnedFd;

use parking_lot::Mutex;
use rustix::fs::{FallocateFlags, Mode, OFlags};
use rustix::io::Errno;

use super::{Disk, Layout};
use crate::error::{Error, Result};

/// The size of the file `reserve`: room for the log of a few deletions.
const KEPT: u64 = 256 << 10;
/// It is given back in steps, or a program that is still writing would take it all.
const STEP: u64 = 1 << 20;

/// The default one holds nothing.
#[derive(Default)]
pub struct Reserve(Mutex<Option<Holding>>);

struct Holding {
    layout: Layout,
    /// `None` on a filesystem without `O_TMPFILE` or `fallocate`.
    unnamed: Option<OwnedFd>,
    unnamed_bytes: u64,
    has_kept: bool,
}

impl Reserve {
    /// It holds only what was kept, until it is filled.
    pub fn new(layout: &Layout) -> Self {
        let flags = OFlags::TMPFILE | OFlags::RDWR | OFlags::CLOEXEC;
        Self(Mutex::new(Some(Holding {
            layout: layout.clone(),
            unnamed: rustix::fs::open(layout.folder(), flags, Mode::RUSR | Mode::WUSR).ok(),
            unnamed_bytes: 0,
            has_kept: fs::symlink_metadata(layout.reserve()).is_ok_and(|it| it.len() == KEPT),
        })))
    }

    pub fn held(&self) -> u64 {
        self.0.lock().as_ref().map_or(0, |it| it.unnamed_bytes + if it.has_kept { KEPT } else { 0 })
    }

    /// Grows to `size` bytes, as far as `free` allows. False if it was refused although there is room,
    /// as under a quota.
    pub fn fill(&self, size: u64, free: u64) -> bool {
        let Some(holding) = &mut *self.0.lock() else { return true };
        // What is left free saves the next few commits from taking it back at once.
        let Some(spare) = free.checked_sub(STEP + KEPT) else { return true };
        holding.keep() && holding.grow(size.saturating_sub(KEPT).min(holding.unnamed_bytes + spare))
    }

    /// Makes the file `reserve` if it was given back, and there is any room.
    pub fn keep(&self) {
        self.0.lock().iter_mut().for_each(|holding| _ = holding.keep());
    }

    /// Runs `write`, and again at the cost of the reserve for as long as the disk is full. Once that is
    /// spent, the error is a plain ENOSPC.
    pub fn spend_on<T>(&self, write: impl Fn() -> Result<T>) -> Result<T> {
        loop {
            let held = self.held();
            match write() {
                // A sync that failed has dropped its pages, and is never tried again.
                Err(error) if error.is_disk_full() && !error.is_of_sync() => match &mut *self.0.lock() {
                    Some(holding) if held > 0 => holding.release_some(),
                    _ => return Err(Error::Posix(libc::ENOSPC)),
                },
                result => return result,
            }
        }
    }
}

impl Holding {
    /// False if there is no room.
    fn keep(&mut self) -> bool {
        if !self.has_kept {
            // Not zeros, which a filesystem that compresses would not store.
            let mut noise = vec![0; KEPT as usize];
            blake3::Hasher::new().finalize_xof().fill(&mut noise);
            // No step of this matters to a crash.
            let (disk, path) = (Disk::default(), self.layout.reserve());
            match disk.create(&path).and_then(|file| disk.write_at(&file, &path, &noise, 0)) {
                Ok(()) => self.has_kept = true,
                Err(error) => {
                    let _ = disk.remove(&path);
                    return !error.is_disk_full();
                }
            }
        }
        true
    }

    /// False if there is no room.
    fn grow(&mut self, size: u64) -> bool {
        let Some(file) = self.unnamed.as_ref().filter(|_| self.unnamed_bytes < size) else { return true };
        match rustix::fs::fallocate(file, FallocateFlags::empty(), 0, size) {
            Ok(()) => self.unnamed_bytes = size,
            Err(Errno::NOSPC | Errno::DQUOT) => {
                let _ = rustix::fs::ftruncate(file, self.unnamed_bytes);
                return false;
            }
            Err(_) => (self.unnamed, self.unnamed_bytes) = (None, 0),
        }
        true
    }

    /// Some filesystems reuse freed space only once that is on disk, hence the syncs.
    fn release_some(&mut self) {
        if let Some(file) = self.unnamed.as_ref().filter(|_| self.unnamed_bytes > 0) {
            self.unnamed_bytes = self.unnamed_bytes.saturating_sub(STEP);
            let _ = rustix::fs::ftruncate(file, self.unnamed_bytes).and_then(|()| rustix::fs::fsync(file));
        } else if std::mem::take(&mut self.has_kept) {
            let (disk, path) = (Disk::default(), self.layout.reserve());
            let _ = disk.remove(&path).and_then(|()| disk.sync_parent(&path));
        }
    }
}
