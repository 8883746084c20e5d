//! Files that are written past the kernel's cache, which spares a copy of every byte.
//!
//! A handle that makes a file, and cannot read it, is *direct*. So nothing of the file is cached until somebody
//! else opens it. From then on a page can be read in while a write is on its way to us. Older kernels would keep
//! that stale page, any kernel would send it back if a mapping changed it, and a reader who heard of the new size
//! would take its padding for data. So we have the pages of each write dropped. Until they are gone we show the
//! old size, and lay the write over any that come back. `tests/mounted/direct.rs` checks it.

use std::collections::hash_map::Entry;
use std::sync::Arc;

use parking_lot::Mutex;
use rustc_hash::FxHashMap;

use crate::error::Result;
use crate::fs::Fs;
use crate::meta::Ino;

pub struct DirectFiles {
    /// Each may keep one thread waiting for pages, which other threads must be left to serve.
    limit: usize,
    files: Mutex<FxHashMap<Ino, DirectFile>>,
}

/// The kernel sends its direct writes one at a time.
#[derive(Default)]
struct DirectFile {
    handles: usize,
    /// The most that any other handle has been able to do with the cache.
    sharing: Sharing,
    /// Its size before the write that is under way.
    old_size: Option<u64>,
    /// That write, while its pages are being dropped.
    unsettled: Option<(u64, Arc<[u8]>)>,
}

#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
enum Sharing {
    #[default]
    None,
    Cached,
    Mappable,
}

impl DirectFiles {
    pub fn new(serving_threads: usize) -> Self {
        Self { limit: serving_threads / 3, files: Mutex::default() }
    }

    /// Whether the handle that has made a file with these flags is to be direct.
    pub fn created(&self, ino: Ino, flags: i32) -> bool {
        let mut files = self.files.lock();
        let is_direct =
            flags & (libc::O_ACCMODE | libc::O_DIRECT) == libc::O_WRONLY && files.len() < self.limit;
        if is_direct {
            files.insert(ino, DirectFile { handles: 1, ..DirectFile::default() });
        }
        is_direct
    }

    /// For a handle that has to be direct, whatever the kernel may have cached of its file.
    pub fn opened_direct(&self, ino: Ino) {
        let mut files = self.files.lock();
        let file = files.entry(ino).or_default();
        (file.handles, file.sharing) = (file.handles + 1, Sharing::Mappable);
    }

    pub fn opened_cached(&self, ino: Ino, flags: i32) {
        let sharing =
            if flags & libc::O_ACCMODE == libc::O_RDWR { Sharing::Mappable } else { Sharing::Cached };
        self.update(ino, |file| file.sharing = file.sharing.max(sharing));
    }

    pub fn released(&self, ino: Ino) {
        if let Entry::Occupied(mut file) = self.files.lock().entry(ino) {
            file.get_mut().handles -= 1;
            if file.get().handles == 0 {
                file.remove();
            }
        }
    }

    fn update<T>(&self, ino: Ino, update: impl FnOnce(&mut DirectFile) -> T) -> Option<T> {
        self.files.lock().get_mut(&ino).map(update)
    }

    /// What to tell the kernel of a size that has just been read.
    pub fn shown_size(&self, ino: Ino, size: u64) -> u64 {
        self.update(ino, |file| file.old_size).flatten().unwrap_or(size)
    }

    /// Runs `write`, which puts `bytes` at `offset`, and sees to the kernel's cache.
    pub fn write(
        &self,
        fs: &Fs,
        (ino, offset, bytes): (Ino, u64, &[u8]),
        write: impl FnOnce() -> Result<()>,
        drop_pages: impl FnOnce(),
    ) -> Result<()> {
        let old_size = fs.stat(ino)?.size;
        self.update(ino, |file| file.old_size = Some(old_size));
        let mut written = write();
        // Only now: whoever opens the file later reads the new bytes.
        let sharing = self.update(ino, |file| file.sharing).unwrap_or_default();
        if written.is_ok() && sharing > Sharing::None {
            if sharing == Sharing::Mappable {
                let unsettled = Some((offset, bytes.into()));
                self.update(ino, |file| file.unsettled = unsettled);
                // A stale page may have come back already.
                written = fs.write_again(ino, offset, bytes);
            }
            drop_pages();
        }
        self.update(ino, |file| (file.old_size, file.unsettled) = (None, None));
        written
    }

    /// Follows the write of `len` bytes of mapped pages, and undoes what they may have done to a direct one.
    pub fn overrule(&self, fs: &Fs, ino: Ino, offset: u64, len: usize) -> Result<()> {
        let Some((at, bytes)) = self.update(ino, |file| file.unsettled.clone()).flatten() else {
            return Ok(());
        };
        let (start, end) = (at.max(offset), (at + bytes.len() as u64).min(offset + len as u64));
        if start >= end {
            return Ok(());
        }
        fs.write_again(ino, start, &bytes[(start - at) as usize..(end - at) as usize])
    }
}
