//! Writable copies of files and trees. They share all their data with the original.

use super::acl::{self, Acl};
use super::directories::{attach, directory, require_free};
use super::{Fs, METADATA_ROOM};
use crate::error::{Error, Result, require};
use crate::escape;
use crate::meta::{Entry, Ino, Inode, Kind, Meta, Scratch, Time};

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

    /// Visits all entries below a directory, each directory before what is in it. `visit` is given
    /// what it returned for the entry's directory. The database is not locked while it runs.
    fn walk<T: Copy>(&self, top: (Ino, T), mut visit: impl FnMut(T, &Entry) -> Result<T>) -> Result<()> {
        let mut stack = vec![(top, 0)];
        // Damage could have made a loop; no tree has more directories than were ever made.
        let mut directories = self.volume.db.lock().totals.next_inode.0;
        while let Some(((ino, context), after)) = stack.pop() {
            let entries = self.volume.db.read(|meta| meta.entries(ino, after, 256))?;
            stack.extend(entries.last().map(|last| ((ino, context), last.position)));
            for entry in entries {
                let inner = visit(context, &entry)?;
                if entry.inode.is_directory() {
                    directories = directories
                        .checked_sub(1)
                        .ok_or_else(|| Error::Damaged(format!("{ino} lies within itself")))?;
                    stack.push(((entry.inode.ino, inner), 0));
                }
            }
        }
        Ok(())
    }

    /// Copies `source` to `name` in `parent`, all in one commit.
    pub fn clone_tree(&self, source: Ino, parent: Ino, name: &[u8], requester: &Requester) -> Result<()> {
        if source == Ino::SNAPSHOTS {
            return Err(Error::Refused("name one snapshot to clone, or something in it".into()));
        }
        // Its cost is not known beforehand, so it is counted as it comes, and all is undone if it is too much.
        self.with_room(|| {
            self.volume.admit(METADATA_ROOM)?;
            self.volume.commit_all_or_nothing(|| self.copy_tree(source, parent, name, requester))
        })
    }

    /// The copy gets its name last, so that nobody sees it until it is whole.
    fn copy_tree(&self, source: Ino, parent: Ino, name: &[u8], requester: &Requester) -> Result<()> {
        let (db, source) = (&self.volume.db, self.vet(source, parent, name, requester)?);
        // Only files with several names need remembering.
        let mut linked = Scratch::<u64>::new(self.volume.budget.scratch_entries());
        let mut copy = |meta: &mut Meta, source: &Inode| {
            let mut copy = if source.links > 1 && !source.is_directory() {
                linked
                    .update([source.ino.0, 0, 0], |known| match *known {
                        0 => {
                            let copy = meta.copy_inode(source)?;
                            *known = copy.ino.0;
                            Ok(copy)
                        }
                        ino => meta.inode(Ino(ino)),
                    })
                    // Nothing of this name has been made yet, so it is no reason to halt.
                    .inspect_err(|error| log::warn!("{error}"))
                    .map_err(|_| Error::Posix(libc::ENOMEM))??
            } else {
                meta.copy_inode(source)?
            };
            requester.take_over(meta, &mut copy)?;
            copy.ctime = Time::now();
            Ok(copy)
        };
        let top =
            db.change(|meta| copy(meta, &source).and_then(|mut top| meta.save(&mut top).map(|()| top.ino)))?;
        self.walk((source.ino, top), |parent, entry| {
            self.volume.admit(METADATA_ROOM)?;
            db.change(|meta| {
                let (mut copy, mut parent) = (copy(meta, &entry.inode)?, meta.inode(parent)?);
                attach(meta, &mut parent, &entry.name, &mut copy)?;
                meta.save(&mut parent).map(|()| copy.ino)
            })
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
            requester.may_copy(&db.lock(), &entry.inode)?.then_some(()).ok_or_else(denied)
        })?;
        Ok(source)
    }
}
