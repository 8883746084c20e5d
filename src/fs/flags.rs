//! The flags of `chattr`. The kernel decides who may set them, but leaves it to a FUSE daemon to
//! enforce them. The rules are those of Linux's `may_open`, `may_delete` and `ext4_setattr`.

use super::Fs;
use super::fence::Subject;
use super::inodes::writable;
use crate::error::{Result, require};
use crate::meta::{Flags, Ino, Inode, Time};

/// For a change that only adds: bytes at the end of a file, or a name to a directory.
pub(super) fn require_may_add(inode: &Inode) -> Result<()> {
    require(!inode.flags.immutable, libc::EPERM)
}

/// For any other change.
pub(super) fn require_may_alter(inode: &Inode) -> Result<()> {
    require(!inode.flags.immutable && !inode.flags.append_only, libc::EPERM)
}

/// `O_APPEND` proves nothing here, since the kernel lets `fcntl` clear it.
pub(super) fn require_may_write_at(inode: &Inode, offset: u64) -> Result<()> {
    if offset < inode.size { require_may_alter(inode) } else { require_may_add(inode) }
}

impl Fs {
    pub fn set_flags(&self, ino: Ino, flags: Flags) -> Result<()> {
        let _pass = self.pass(&[Subject::Inode(ino)])?;
        self.admit_change()?;
        self.volume.change(|meta| {
            let mut inode = writable(meta, ino)?;
            require(!(inode.flags.immutable && flags.immutable) || inode.flags == flags, libc::EPERM)?;
            (inode.flags, inode.ctime) = (flags, Time::now());
            meta.save(&mut inode)
        })
    }
}
