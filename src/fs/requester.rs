//! What a user may do where no system call stands between them and us, so that the checks are ours to make.

use super::Fs;
use super::acl::{self, Acl};
use super::inodes::load;
use super::paths::names_in;
use super::privileges::{CAPABILITY, SETID, is_trusted};
use crate::error::{Error, Result, require};
use crate::meta::{Ino, Inode, Kind, Meta};

const READ: u8 = 4;
pub(super) const WRITE: u8 = 2;
pub(super) const SEARCH: u8 = 1;

/// Who asks.
#[derive(Clone, Debug, Default)]
pub struct Requester {
    pub uid: u32,
    pub gid: u32,
    pub groups: Vec<u32>,
}

impl Requester {
    pub fn is_member(&self, gid: u32) -> bool {
        self.uid == 0 || self.gid == gid || self.groups.contains(&gid)
    }

    pub(super) fn may(&self, meta: &Meta, inode: &Inode, wanted: u8) -> Result<bool> {
        let mode_allows = |shift: u32| (inode.mode >> shift) as u8 & wanted == wanted;
        if self.uid == 0 || self.uid == inode.uid {
            return Ok(self.uid == 0 || mode_allows(6));
        }
        Ok(match Acl::load(meta, inode.ino, acl::ACCESS)? {
            Some(acl) => acl.grants(inode, self.uid, |gid| self.is_member(gid), wanted),
            None => mode_allows(if self.is_member(inode.gid) { 3 } else { 0 }),
        })
    }

    /// Whether `cp -a` would let them copy it.
    pub(super) fn may_copy(&self, meta: &Meta, inode: &Inode) -> Result<bool> {
        match inode.kind() {
            Kind::File => self.may(meta, inode, READ),
            Kind::Directory => self.may(meta, inode, READ | SEARCH),
            Kind::CharDevice | Kind::BlockDevice => Ok(self.uid == 0),
            Kind::Symlink | Kind::Fifo | Kind::Socket => Ok(true),
        }
    }

    /// As with `cp -a`, only root can make files that belong to others or carry their privileges and flags.
    pub(super) fn take_over(&self, meta: &mut Meta, copy: &mut Inode) -> Result<()> {
        if self.uid == 0 {
            return Ok(());
        }
        (copy.flags.immutable, copy.flags.append_only) = (false, false);
        if copy.uid != self.uid || !self.is_member(copy.gid) {
            copy.gid = if self.is_member(copy.gid) { copy.gid } else { self.gid };
            (copy.uid, copy.mode) = (self.uid, copy.mode & !SETID);
        }
        for name in meta.xattr_names(copy.ino)? {
            if name.starts_with(b"trusted.") || name == CAPABILITY {
                meta.remove_xattr(copy.ino, &name)?;
            }
        }
        Ok(())
    }
}

impl Fs {
    /// The inode at a path from the root, which has no symlink, `.` or `..` in it.
    pub fn resolve(&self, path: &[u8], requester: &Requester) -> Result<Inode> {
        Self::resolve_in(&self.volume.db.lock(), path, requester)
    }

    pub(super) fn resolve_in(meta: &Meta, path: &[u8], requester: &Requester) -> Result<Inode> {
        let mut inode = meta.inode(Ino::ROOT)?;
        for name in names_in(path) {
            require(inode.is_directory(), libc::ENOTDIR)?;
            require(requester.may(meta, &inode, SEARCH)?, libc::EACCES)?;
            inode = Self::find(meta, inode.ino, name)?.ok_or(Error::Posix(libc::ENOENT))?;
        }
        Ok(inode)
    }

    /// Refuses a privileged program that another store has sent. It also refuses a snapshot's to whom its folder
    /// `.snapshots` is closed: the kernel checks only the path, and they may have been inside already.
    pub fn require_may_run(&self, ino: Ino, requester: impl FnOnce() -> Requester) -> Result<()> {
        let db = &self.volume.db;
        let is_guarded = |meta: &Meta| {
            let inode = load(meta, ino)?;
            let is_trusted = is_trusted(meta, &inode);
            let is_guarded = (ino.is_in_snapshot() || !is_trusted)
                && (inode.mode & SETID != 0 || meta.xattr(ino, CAPABILITY)?.is_some());
            require(is_trusted || !is_guarded, libc::EACCES).map(|()| is_guarded)
        };
        if !db.read(is_guarded)? {
            return Ok(());
        }
        let (requester, meta) = (requester(), &db.lock());
        let snapshot = meta.snapshot(ino.snapshot())?.ok_or(Error::Posix(libc::ESTALE))?;
        require(requester.may(meta, &load(meta, snapshot.dataset.folder())?, SEARCH)?, libc::EACCES)
    }
}
