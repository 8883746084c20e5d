//! Reads that do not wait for the disk, for a thread that holds up all others while it reads.

use std::cell::Cell;
use std::fs::File;
use std::io::{self, IoSliceMut};
use std::os::unix::fs::FileExt;

use rustix::io::{Errno, ReadWriteFlags};

use super::Part;

/// Bytes that the kernel has not cached.
#[derive(Clone, Copy)]
pub(in crate::meta) struct Miss {
    pub part: Part,
    pub offset: u64,
    pub len: usize,
}

thread_local! {
    static IS_HURRIED: Cell<bool> = const { Cell::new(false) };
    static MISS: Cell<Option<Miss>> = const { Cell::new(None) };
}

/// Runs `read`, in which a page that is in no cache fails its statement. Gives the first such page.
pub(in crate::meta) fn without_waiting<T>(read: impl FnOnce() -> T) -> (T, Option<Miss>) {
    IS_HURRIED.set(true);
    let result = read();
    IS_HURRIED.set(false);
    (result, MISS.take())
}

pub(super) fn has_missed() -> bool {
    MISS.get().is_some()
}

pub(super) fn read_at(file: &File, part: Part, out: &mut [u8], offset: u64) -> io::Result<usize> {
    if !IS_HURRIED.get() {
        return file.read_at(out, offset);
    }
    match rustix::io::preadv2(file, &mut [IoSliceMut::new(out)], offset, ReadWriteFlags::NOWAIT) {
        Err(Errno::AGAIN) => {
            MISS.set(MISS.get().or(Some(Miss { part, offset, len: out.len() })));
            Err(Errno::AGAIN.into())
        }
        // Some filesystems cannot tell, and Linux 5.9 and 5.10 give 0 where they mean EAGAIN.
        Err(Errno::OPNOTSUPP | Errno::NOSYS | Errno::INVAL) | Ok(0) => file.read_at(out, offset),
        read => Ok(read?),
    }
}
