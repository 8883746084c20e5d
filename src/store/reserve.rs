//! Disk space held back for the day that something else fills the disk.
//!
//! It lets us store what was already acknowledged, and commit the deletions that make room. Most of it
//! is a file without a name, which is gone when the process is. The last of it is the file `reserve`,
//! which stays, so that a disk that filled up while the store was closed can be emptied too.

use std::fs;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

// SQLite's calls take it, so no thread may lose its turn at it.
use parking_lot::Mutex;

use super::{Disk, DiskFile, Layout};
use crate::error::{Error, Result};

/// The size of the file `reserve`: room for the log of a few deletions.
const KEPT: u64 = 256 << 10;
/// It is given back in steps, or a program that is still writing would take it all.
const STEP: u64 = 1 << 20;

/// The default one holds nothing.
#[derive(Default)]
pub struct Reserve {
    holding: Mutex<Option<Holding>>,
    /// Every change asks for it, and none is to wait while the files are written.
    held: AtomicU64,
}

struct Holding {
    layout: Layout,
    disk: Disk,
    /// `None` on a filesystem without `O_TMPFILE` or `fallocate`.
    unnamed: Option<DiskFile>,
    unnamed_bytes: u64,
    kept_bytes: u64,
}

impl Reserve {
    /// It holds only what was kept, until it is filled.
    pub fn new(layout: &Layout, disk: &Disk) -> Self {
        let holding = Holding {
            layout: layout.clone(),
            disk: disk.clone(),
            unnamed: disk.create_unnamed(layout.folder()).ok(),
            unnamed_bytes: 0,
            kept_bytes: kept_bytes(layout),
        };
        Self { held: holding.kept_bytes.into(), holding: Mutex::new(Some(holding)) }
    }

    pub fn held(&self) -> u64 {
        self.held.load(Relaxed)
    }

    fn change<T>(&self, change: impl FnOnce(&mut Holding) -> T) -> Option<T> {
        let mut holding = self.holding.lock();
        let holding = holding.as_mut()?;
        let result = change(holding);
        self.held.store(holding.unnamed_bytes + holding.kept_bytes, Relaxed);
        Some(result)
    }

    /// Grows to `size` bytes, by at most `free`. False if it was refused although there is room, as under a quota.
    pub fn fill(&self, size: u64, free: u64) -> bool {
        let has_grown = self.change(|holding| {
            let for_kept = free.min(KEPT - holding.kept_bytes);
            let unnamed = size.saturating_sub(KEPT).min(holding.unnamed_bytes + (free - for_kept));
            holding.grow_kept(for_kept) && holding.grow_unnamed(unnamed)
        });
        has_grown != Some(false)
    }

    /// Moves what there is room for to the file `reserve`, for when the process ends.
    pub fn keep(&self) {
        self.change(|holding| {
            if holding.kept_bytes < KEPT {
                holding.release_unnamed(STEP);
                holding.grow_kept(KEPT - holding.kept_bytes);
            }
        });
    }

    /// Runs `write`, and again at the cost of the reserve for as long as the disk is full. Once that is
    /// spent, the error is a plain ENOSPC.
    pub fn spend_on<T>(&self, write: impl Fn() -> Result<T>) -> Result<T> {
        loop {
            let held = self.held();
            match write() {
                // A sync that failed has dropped its pages, and is never tried again.
                Err(error) if error.is_disk_full() && !error.is_of_sync() => {
                    // Another thread may have given back the last of it meanwhile.
                    if self.change(Holding::release_some) != Some(true) && held == 0 {
                        return Err(Error::Posix(libc::ENOSPC));
                    }
                }
                result => return result,
            }
        }
    }
}

fn kept_bytes(layout: &Layout) -> u64 {
    let file = fs::symlink_metadata(layout.reserve()).ok().filter(fs::Metadata::is_file);
    file.map_or(0, |file| file.len().min(KEPT))
}

/// No data depends on the reserve, so its failures are only logged. False if there was no room.
fn tolerate(result: Result<()>) -> bool {
    match result {
        Err(error) if error.is_disk_full() => return false,
        Err(error) => log::info!("the reserve of disk space is not as it should be: {error}"),
        Ok(()) => {}
    }
    true
}

impl Holding {
    /// False if there is no room. What did fit stays.
    fn grow_kept(&mut self, more: u64) -> bool {
        if more == 0 {
            return true;
        }
        // Not zeros, which a filesystem that compresses would not store.
        let (mut noise, path) = (vec![0; more as usize], self.layout.reserve());
        blake3::Hasher::new().update(&self.kept_bytes.to_le_bytes()).finalize_xof().fill(&mut noise);
        let file =
            if self.kept_bytes == 0 { self.disk.create(&path) } else { self.disk.open_to_change(&path) };
        let written = file.and_then(|file| file.write_at(&noise, self.kept_bytes));
        self.kept_bytes = kept_bytes(&self.layout);
        tolerate(written)
    }

    /// False if there is no room.
    fn grow_unnamed(&mut self, size: u64) -> bool {
        let Some(file) = self.unnamed.as_ref().filter(|_| self.unnamed_bytes < size) else { return true };
        let grown = file.hold(self.unnamed_bytes, size);
        match &grown {
            Ok(()) => self.unnamed_bytes = size,
            Err(error) if error.is_disk_full() => {}
            Err(_) => (self.unnamed, self.unnamed_bytes) = (None, 0),
        }
        tolerate(grown)
    }

    /// False if there is none.
    fn release_unnamed(&mut self, bytes: u64) -> bool {
        let Some(file) = self.unnamed.as_ref().filter(|_| self.unnamed_bytes > 0) else { return false };
        let left = self.unnamed_bytes.saturating_sub(bytes);
        tolerate(file.hold(std::mem::replace(&mut self.unnamed_bytes, left), left));
        true
    }

    /// False if nothing is left.
    fn release_some(&mut self) -> bool {
        if self.release_unnamed(STEP) {
            return true;
        }
        let (had_kept, path) = (std::mem::take(&mut self.kept_bytes) > 0, self.layout.reserve());
        if had_kept {
            // Some filesystems reuse freed space only once that is on disk.
            tolerate(self.disk.remove(&path).and_then(|()| self.disk.sync_parent(&path)));
        }
        had_kept
    }
}
