//! Between our types and fuser's.

use fuser::{Errno, FileAttr, FileType, Generation, INodeNo, Request, TimeOrNow};

use super::process::{self, Capability};
use crate::error::Error;
use crate::fs::{Caller, Purpose, Requester};
use crate::meta::{Ino, Inode, Kind, Time};

/// The unit of `df`.
pub const BLOCK: u32 = 4096;
const PAGE: u64 = 4096;
/// Programs size their buffers by this, and each buffer is a round trip.
const IO_SIZE: u32 = 128 << 10;
/// An empty file is about to be written. For others, `stdio` would read this much after each seek.
const FIRST_IO_SIZE: u32 = 1 << 20;

/// The one place where an error becomes an errno, and so the last where its cause can be logged.
pub fn errno(error: &Error) -> Errno {
    match error {
        Error::Posix(_) | Error::Halted(_) => {}
        _ => log::error!("{error}"),
    }
    Errno::from_i32(error.errno())
}

pub fn file_type(inode: &Inode) -> FileType {
    match inode.kind() {
        Kind::File => FileType::RegularFile,
        Kind::Directory => FileType::Directory,
        Kind::Symlink => FileType::Symlink,
        Kind::Fifo => FileType::NamedPipe,
        Kind::Socket => FileType::Socket,
        Kind::CharDevice => FileType::CharDevice,
        Kind::BlockDevice => FileType::BlockDevice,
    }
}

/// `number` is what the kernel knows the inode by.
pub fn attributes(inode: &Inode, number: u64) -> FileAttr {
    let size = if inode.is_directory() { PAGE } else { inode.size };
    // What ext4 would allocate. With fewer blocks a file looks sparse, and `cp` stops sharing extents.
    let allocated = if inode.kind() == Kind::Symlink { 0 } else { size.saturating_sub(inode.holes) };
    FileAttr {
        ino: INodeNo(number),
        size,
        blocks: allocated.div_ceil(PAGE) * (PAGE / 512),
        atime: inode.atime.into(),
        mtime: inode.mtime.into(),
        ctime: inode.ctime.into(),
        crtime: inode.ctime.into(),
        kind: file_type(inode),
        perm: (inode.mode & 0o7777) as u16,
        nlink: inode.links,
        uid: inode.uid,
        gid: inode.gid,
        rdev: inode.device,
        blksize: if inode.kind() == Kind::File && size == 0 { FIRST_IO_SIZE } else { IO_SIZE },
        flags: 0,
    }
}

/// A file handle is the inode's number and this. A number is given out again if a crash has undone the making of its
/// inode, and then the birth time tells the two apart; or to a later snapshot, and then its id does. The kernel wants
/// 0 for the root.
pub fn generation(inode: &Inode, number: u64) -> Generation {
    let birth = inode.birth.filter(|_| inode.ino != Ino::ROOT).unwrap_or_default();
    let id = if number == inode.ino.0 { 0 } else { inode.ino.snapshot().0 as u32 };
    Generation((birth.seconds as u32 ^ birth.nanoseconds ^ id).into())
}

pub fn purpose(open_flags: i32) -> Purpose {
    if open_flags & libc::O_ACCMODE == libc::O_RDONLY {
        Purpose::Reading
    } else if open_flags & libc::O_APPEND != 0 {
        Purpose::Appending
    } else {
        Purpose::Writing
    }
}

pub fn time(time: TimeOrNow) -> Time {
    match time {
        TimeOrNow::SpecificTime(time) => time.into(),
        TimeOrNow::Now => Time::now(),
    }
}

/// The caller's user and group. On a mount that can be idmapped, only `/proc` tells them.
pub fn ids(request: &Request) -> (Option<u32>, Option<u32>) {
    if request.uid().is_some() { (request.uid(), request.gid()) } else { process::ids_of(request.pid()) }
}

pub fn is_root(request: &Request) -> bool {
    ids(request).0 == Some(0)
}

/// For where it is the lesser harm to take a stranger for root.
pub fn may_be_root(request: &Request) -> bool {
    ids(request).0.is_none_or(|uid| uid == 0)
}

/// `has_fsetid` is what the kernel has said, if it has. Where `/proc` does not tell either, root has it.
pub fn caller(request: &Request, has_fsetid: Option<bool>) -> Caller {
    let has_fsetid = has_fsetid
        .or_else(|| process::has(request.pid(), Capability::Fsetid))
        .unwrap_or_else(|| is_root(request));
    let mut groups = process::groups_of(request.pid());
    groups.extend(ids(request).1);
    Caller { groups, has_fsetid }
}

pub fn requester(request: &Request) -> Requester {
    let [uid, gid] = <[_; 2]>::from(ids(request)).map(|id| id.unwrap_or(u32::MAX));
    Requester { uid, gid, groups: process::groups_of(request.pid()) }
}
