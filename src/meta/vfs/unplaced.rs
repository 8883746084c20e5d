//! Bytes whose write failed before the filesystem had found a place for them.
//!
//! Until its disk is mounted again, ext4 can go on listing them as waiting for a place, and once their
//! pages have left the cache it answers a read of them with EIO. That must not pass for a bad sector,
//! whose bytes may have been durable. `tests/mounted/space.rs` provokes it.

use std::fs::File;
use std::os::fd::AsRawFd;
use std::os::unix::fs::FileExt;

/// `FS_IOC_FIEMAP`, whose number counts only the head of [`Map`].
const MAP_EXTENTS: libc::Ioctl = libc::_IOWR::<[u64; 4]>(b'f' as u32, 11);
const SYNC_FIRST: u32 = 1;
const DELAYED: u32 = 4;

/// Linux's `struct fiemap`, with room for one extent.
#[repr(C)]
#[derive(Default)]
struct Map {
    start: u64,
    len: u64,
    flags: u32,
    found: u32,
    room: u32,
    _reserved: u32,
    extent: MappedRange,
}

#[repr(C)]
#[derive(Default)]
struct MappedRange {
    start: u64,
    _on_disk: u64,
    len: u64,
    _reserved: [u64; 2],
    flags: u32,
    _more_reserved: [u32; 3],
}

/// `None` too on a filesystem that does not tell.
fn next_extent(file: &File, start: u64) -> Option<MappedRange> {
    let mut map = Map { start, len: u64::MAX, flags: SYNC_FIRST, room: 1, ..Map::default() };
    // SAFETY: `map` is laid out as the kernel expects, and has the room that it says it has.
    let status = unsafe { libc::ioctl(file.as_raw_fd(), MAP_EXTENTS, &raw mut map) };
    (status == 0 && map.found == 1).then_some(map.extent)
}

/// Where the first such bytes of a file begin. Its pages must have been dropped from the cache.
pub(super) fn first_unplaced(file: &File) -> Option<u64> {
    let mut from = 0;
    loop {
        let extent = next_extent(file, from)?;
        if extent.flags & DELAYED != 0 && file.read_at(&mut [0], extent.start).is_err() {
            return Some(extent.start);
        }
        from = extent.start.checked_add(extent.len).filter(|end| *end > from)?;
    }
}
