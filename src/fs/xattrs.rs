//! Extended attributes.

use super::acl::{self, Acl};
use super::fence::Subject;
use super::flags::{require_may_add, require_may_alter};
use super::inodes::{require_not_deleted, writable};
use super::privileges::CAPABILITY;
use super::{Fs, METADATA_ROOM};
use crate::error::{Error, Result, require};
use crate::meta::{Ino, Time};

/// The most that the kernel passes on: of one value, and of all names together.
pub(super) const MAX_BYTES: usize = 64 << 10;

pub(super) fn check_name(name: &[u8]) -> Result<()> {
    require(name.len() <= 255, libc::ERANGE)?;
    let rest = [&b"user."[..], b"trusted.", b"security."].iter().find_map(|space| name.strip_prefix(*space));
    require(rest.is_some() || [acl::ACCESS, acl::DEFAULT].contains(&name), libc::EOPNOTSUPP)?;
    require(rest.is_none_or(|rest| !rest.is_empty()), libc::EINVAL)
}

impl Fs {
    pub fn xattr(&self, ino: Ino, name: &[u8]) -> Result<Vec<u8>> {
        // EOPNOTSUPP for one name is safe; only ENOSYS would make the kernel stop asking.
        check_name(name)?;
        let value = self
            .volume
            .db
            .read(|meta| require_not_deleted(meta, ino).and_then(|()| meta.xattr(ino, name)))?;
        value.ok_or(Error::Posix(libc::ENODATA))
    }

    /// The names, each ended by a zero byte. Only root is shown the trusted ones.
    pub fn xattr_names(&self, ino: Ino, is_root: impl Fn() -> bool) -> Result<Vec<u8>> {
        let names = self
            .volume
            .db
            .read(|meta| require_not_deleted(meta, ino).and_then(|()| meta.xattr_names(ino)))?;
        let shown = names.into_iter().filter(|name| !name.starts_with(b"trusted.") || is_root());
        Ok(shown.flat_map(|name| name.into_iter().chain([0])).collect())
    }

    /// `flags` are those of `setxattr`. `may_keep_setgid` is asked about the file's group if an ACL sets its mode.
    pub fn set_xattr(
        &self,
        ino: Ino,
        name: &[u8],
        value: &[u8],
        flags: i32,
        may_keep_setgid: impl FnOnce(u32) -> bool,
    ) -> Result<()> {
        check_name(name)?;
        require(value.len() <= MAX_BYTES, libc::E2BIG)?;
        let _pass = self.pass(&[Subject::Inode(ino)])?;
        self.admit(METADATA_ROOM + value.len() as u64)?;
        self.volume.change(|meta| {
            let mut inode = writable(meta, ino)?;
            require_may_alter(&inode)?;
            let names = meta.xattr_names(ino)?;
            if names.iter().any(|present| present == name) {
                require(flags & libc::XATTR_CREATE == 0, libc::EEXIST)?;
            } else {
                require(flags & libc::XATTR_REPLACE == 0, libc::ENODATA)?;
                require(
                    names.iter().map(|name| name.len() + 1).sum::<usize>() + name.len() < MAX_BYTES,
                    libc::ENOSPC,
                )?;
            }
            let mut is_needed = true;
            if name == acl::DEFAULT {
                Acl::parse(value)?;
                require(inode.is_directory(), libc::EACCES)?;
            } else if name == acl::ACCESS {
                let mut acl = Acl::parse(value)?;
                (inode.mode, is_needed) = (acl.apply_to(inode.mode), acl.is_extended());
                if inode.mode & libc::S_ISGID != 0 && !may_keep_setgid(inode.gid) {
                    inode.mode &= !libc::S_ISGID;
                }
            }
            if is_needed {
                meta.set_xattr(ino, name, value)
            } else {
                meta.remove_xattr(ino, name).map(drop)
            }?;
            inode.ctime = Time::now();
            meta.save(&mut inode)
        })
    }

    pub fn remove_xattr(&self, ino: Ino, name: &[u8]) -> Result<()> {
        check_name(name)?;
        let _pass = self.pass(&[Subject::Inode(ino)])?;
        self.admit_removal(|meta| meta.is_xattr_in_snapshot(ino, Some(name)))?;
        self.volume.change(|meta| {
            let mut inode = writable(meta, ino)?;
            // The kernel removes this one ahead of each write, so also of one that appends.
            if name == CAPABILITY { require_may_add(&inode) } else { require_may_alter(&inode) }?;
            // As on ext4, removing an ACL that is not there succeeds.
            require(meta.remove_xattr(ino, name)? || name.starts_with(b"system."), libc::ENODATA)?;
            inode.ctime = Time::now();
            meta.save(&mut inode)
        })
    }
}
