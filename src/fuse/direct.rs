//! Files whose creator writes past the kernel's cache, which spares a copy of every byte.
//!
//! Only a handle that makes a file, and cannot read it, is *direct*. So nothing of the file is cached until
//! somebody else opens it. From then on a page can be read in while a write is on its way to us. Older kernels
//! would keep that stale page, and any kernel would send it back if a mapping changed it. So we have the
//! pages of each write dropped, and until they are gone we lay the write over any that come back.
//! `tests/mounted/direct.rs` checks it.

use std::sync::Arc;

use parking_lot::Mutex;
use rustc_hash::FxHashMap;

use crate::error::Result;
use crate::fs::{Fs, Stamp};
use crate::meta::Ino;

pub struct DirectFiles {
    /// Each may keep one thread waiting for pages, which other threads must be left to serve.
    limit: usize,
    files: Mutex<FxHashMap<Ino, DirectFile>>,
}

#[derive(Default)]
struct DirectFile {
    /// The most that any other handle has been able to do with the cache.
    sharing: Sharing,
    /// The write whose pages are being dropped. The kernel sends one at a time.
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
            files.insert(ino, DirectFile::default());
        }
        is_direct
    }

    pub fn opened(&self, ino: Ino, flags: i32) {
        let sharing =
            if flags & libc::O_ACCMODE == libc::O_RDWR { Sharing::Mappable } else { Sharing::Cached };
        self.files.lock().entry(ino).and_modify(|file| file.sharing = file.sharing.max(sharing));
    }

    pub fn released(&self, ino: Ino) {
        self.files.lock().remove(&ino);
    }

    /// Follows a direct write, so whoever opens the file from now on reads the new bytes.
    pub fn settle(
        &self,
        fs: &Fs,
        ino: Ino,
        offset: u64,
        bytes: &[u8],
        drop_pages: impl FnOnce(),
    ) -> Result<()> {
        let sharing = self.files.lock().get(&ino).map_or(Sharing::None, |file| file.sharing);
        let set = |write| _ = self.files.lock().entry(ino).and_modify(|file| file.unsettled = write);
        if sharing == Sharing::None {
            return Ok(());
        }
        set(Some((offset, bytes.into())));
        // A stale page may have come back already.
        let is_at_risk = sharing == Sharing::Mappable;
        let written = if is_at_risk { fs.write_mapped(ino, offset, bytes, Stamp::Keep) } else { Ok(()) };
        drop_pages();
        set(None);
        written
    }

    /// Follows the write of `len` bytes of mapped pages, and undoes what they may have done to a direct one.
    pub fn overrule(&self, fs: &Fs, ino: Ino, offset: u64, len: usize) -> Result<()> {
        let unsettled = self.files.lock().get(&ino).and_then(|file| file.unsettled.clone());
        let Some((at, bytes)) = unsettled else { return Ok(()) };
        let (start, end) = (at.max(offset), (at + bytes.len() as u64).min(offset + len as u64));
        if start >= end {
            return Ok(());
        }
        fs.write_mapped(ino, start, &bytes[(start - at) as usize..(end - at) as usize], Stamp::Keep)
    }
}
