//! Writable copies of files and trees. They share all their data with the original.

use super::directories::{attach, directory, require_free};
use super::quotas::require_quota;
use super::requester::{Requester, SEARCH, WRITE};
use super::{Fs, METADATA_ROOM};
use crate::error::{Error, Result, require};
use crate::escape;
use crate::meta::{Ino, Inode, Meta, Time};

impl Fs {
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
