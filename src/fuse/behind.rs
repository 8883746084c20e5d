//! Has the kernel drop what it has cached of a large new file, behind its writer. The copy then keeps using the
//! same few pages, which is quicker than filling new ones, and pushes nothing else out of the cache.
//!
//! That ends as soon as anybody else opens the file. So no page that it drops is mapped, or being read.

use std::ops::Range;

use parking_lot::Mutex;
use rustc_hash::FxHashMap;

use crate::meta::Ino;

/// So much of a file's start stays, since a small file is often read again soon.
const KEPT: u64 = 32 << 20;
/// A multiple of any page size.
const STEP: u64 = 2 << 20;

/// The files that only their creator has opened, for writing alone; and how far each has been dropped.
#[derive(Default)]
pub struct DropBehind(Mutex<FxHashMap<Ino, u64>>);

impl DropBehind {
    pub fn created(&self, ino: Ino, flags: i32) {
        if flags & libc::O_ACCMODE == libc::O_WRONLY {
            self.0.lock().insert(ino, KEPT);
        }
    }

    /// For a file that is opened again, or closed. It waits for any pages that are being dropped.
    pub fn stop(&self, ino: Ino) {
        self.0.lock().remove(&ino);
    }

    /// For a write at `offset`, whose own pages the kernel may have locked.
    pub fn advance(&self, ino: Ino, offset: u64, drop_pages: impl FnOnce(Range<u64>)) {
        let end = offset / STEP * STEP;
        if let Some(dropped) = self.0.lock().get_mut(&ino).filter(|dropped| **dropped < end) {
            drop_pages(std::mem::replace(dropped, end)..end);
        }
    }
}
