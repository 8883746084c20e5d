//! Writable copies of files and trees. They share all their data with the original.

use super::acl::{self, Acl};
use super::directories::{attach, directory, require_free};
use super::quotas::require_quota;
use super::{Fs, METADATA_ROOM};
use crate::error::{Error, Result, require};
use crate::escape;
use crate::meta::{Ino, Inode, Kind, Meta, Time};

const READ: u8 = 4;
const WRITE: u8 = 2;
const SEARCH: u8 = 1;

/// Who asks for a clone. No system call stands between them and us, so the checks are ours to make.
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

    fn may(&self, meta: &Meta, inode: &Inode, wanted: u8) -> Result<bool> {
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
    fn take_over(&self, meta: &mut Meta, copy: &mut Inode) -> Result<()> {
        if self.uid == 0 {
            return Ok(());
        }
        (copy.flags.immutable, copy.flags.append_only) = (false, false);
        if copy.uid != self.uid || !self.is_member(copy.gid) {
            copy.gid = if self.is_member(copy.gid) { copy.gid } else { self.gid };
            (copy.uid, copy.mode) = (self.uid, copy.mode & !(libc::S_ISUID | libc::S_ISGID));
        }
        for name in meta.xattr_names(copy.ino)? {
            if name.starts_with(b"trusted.") || name == b"security.capability" {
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
        for name in path.split(|byte| *byte == b'/').filter(|name| !name.is_empty()) {
            require(inode.is_directory(), libc::ENOTDIR)?;
            require(requester.may(meta, &inode, SEARCH)?, libc::EACCES)?;
            inode = Self::find(meta, inode.ino, name)?.ok_or(Error::Posix(libc::ENOENT))?;
        }
        Ok(inode)
    }

    /// Copies `source` to `name` in `parent`, all in one commit.
    pub fn clone_tree(&self, source: Ino, parent: Ino, name: &[u8], requester: &Requester) -> Result<()> {
        if source.snapshots_of().is_some() {
            return Err(Error::Refused("name one snapshot to clone, or something in it".into()));
        }
        self.all_or_nothing(|| self.copy_tree(source, parent, name, requester))
    }

    /// The copy gets its name last, so that nobody sees it until it is whole.
    fn copy_tree(&self, source: Ino, parent: Ino, name: &[u8], requester: &Requester) -> Result<()> {
        self.volume.admit(METADATA_ROOM)?;
        let (db, source) = (&self.volume.db, self.vet(source, parent, name, requester)?);
        let (dataset, mut copies) = (db.lock().inode(parent)?.dataset, self.copies());
        let copy = |meta: &mut Meta, source: &Inode, known: Option<Ino>| {
            let mut copy = match known {
                Some(ino) => meta.inode(ino)?,
                None => meta.copy_inode(source, dataset)?,
            };
            require_quota(meta, &copy, copy.size)?;
            requester.take_over(meta, &mut copy)?;
            copy.ctime = Time::now();
            Ok(copy)
        };
        let top = db.change(|meta| {
            copy(meta, &source, None).and_then(|mut top| meta.save(&mut top).map(|()| top.ino))
        })?;
        self.walk((source.ino, top), |parent, entry| {
            self.volume.admit(METADATA_ROOM)?;
            let known = copies.find(&entry.inode, dataset)?;
            let ino = db.change(|meta| {
                let (mut copy, mut parent) = (copy(meta, &entry.inode, known)?, meta.inode(parent)?);
                attach(meta, &mut parent, &entry.name, &mut copy)?;
                meta.save(&mut parent).map(|()| copy.ino)
            })?;
            copies.note(&entry.inode, dataset, ino).map(|()| Some(ino))
        })?;
        self.volume.admit(METADATA_ROOM)?;
        db.change(|meta| {
            let (mut top, mut parent) = (meta.inode(top)?, meta.inode(parent)?);
            attach(meta, &mut parent, name, &mut top)?;
            parent.touch();
            meta.save(&mut parent)
        })
    }

    /// Finds every reason to refuse a clone before any of it is made.
    fn vet(&self, source: Ino, parent: Ino, name: &[u8], requester: &Requester) -> Result<Inode> {
        let db = &self.volume.db;
        let source = {
            let meta = db.lock();
            require(source.is_live() || !meta.is_deleted(source.snapshot())?, libc::ENOENT)?;
            require(requester.may(&meta, &directory(&meta, parent)?, WRITE | SEARCH)?, libc::EACCES)?;
            require_free(&meta, parent, name)?;
            let source = meta.inode(source)?;
            // Deleted since it was looked up, it may be half erased.
            require(source.links > 0, libc::ENOENT)?;
            require(requester.may_copy(&meta, &source)?, libc::EACCES)?;
            source
        };
        let inside = || {
            Error::Refused(
                "a folder cannot be cloned into itself; take a snapshot, and clone it from there".into(),
            )
        };
        if source.ino == parent {
            return Err(inside());
        }
        self.walk((source.ino, ()), |(), entry| {
            if entry.inode.ino == parent {
                return Err(inside());
            }
            let denied =
                || Error::Refused(format!("you may not read `{}` in that folder", escape::name(&entry.name)));
            requester.may_copy(&db.lock(), &entry.inode)?.then_some(Some(())).ok_or_else(denied)
        })?;
        Ok(source)
    }
}
