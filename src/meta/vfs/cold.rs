//! Reads that do not wait for the disk, for a thread that holds up all others while it reads.

use std::cell::Cell;
use std::io;

use super::DbFile;
use crate::store::DiskFile;

/// Bytes that the kernel has not cached.
#[derive(Clone, Copy)]
pub(in crate::meta) struct Miss {
    pub which: DbFile,
    pub offset: u64,
    pub len: usize,
}

thread_local! {
    static MUST_NOT_WAIT: Cell<bool> = const { Cell::new(false) };
    static MISS: Cell<Option<Miss>> = const { Cell::new(None) };
}

/// Runs `read`, in which a page that is in no cache fails its statement. Gives the first such page.
pub(in crate::meta) fn without_waiting<T>(read: impl FnOnce() -> T) -> (T, Option<Miss>) {
    MUST_NOT_WAIT.set(true);
    let result = read();
    MUST_NOT_WAIT.set(false);
    (result, MISS.take())
}

pub(super) fn has_missed() -> bool {
    MISS.get().is_some()
}

pub(super) fn read_at(file: &DiskFile, which: DbFile, out: &mut [u8], offset: u64) -> io::Result<usize> {
    if !MUST_NOT_WAIT.get() {
        return file.read_at(out, offset, false);
    }
    let read = file.read_at(out, offset, true);
    match read.as_ref().map_err(io::Error::raw_os_error) {
        Err(Some(libc::EAGAIN)) => MISS.set(MISS.get().or(Some(Miss { which, offset, len: out.len() }))),
        // Some filesystems cannot tell, and Linux 5.9 and 5.10 give 0 where they mean EAGAIN.
        Err(Some(libc::EOPNOTSUPP | libc::ENOSYS | libc::EINVAL)) | Ok(0) => {
            return file.read_at(out, offset, false);
        }
        _ => {}
    }
    read
}
