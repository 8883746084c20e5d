//! Writable copies of files and trees. They share all their data with the original.

use super::directories::{attach, directory, require_free};
use super::paths::contains;
use super::quotas::require_quota;
use super::requester::{Requester, SEARCH, WRITE};
use super::{Fs, METADATA_ROOM};
use crate::error::{Error, Result, require};
use crate::escape;
use crate::meta::{DatasetId, Ino, Inode, Meta, PIN, Time};
use crate::progress::Progress;

/// What the copy is called in its draft.
const TOP: &[u8] = b"clone";

/// Where a copy goes, and who makes it.
#[derive(Clone, Copy)]
struct Destination<'a> {
    parent: Ino,
    name: &'a [u8],
    requester: &'a Requester,
}

impl Destination<'_> {
    /// Gives the folder.
    fn require_place(&self, meta: &Meta) -> Result<Inode> {
        let parent = directory(meta, self.parent)?;
        require(self.requester.may(meta, &parent, WRITE | SEARCH)?, libc::EACCES)?;
        require_free(meta, self.parent, self.name).map(|()| parent)
    }

    /// Gives the source, and the dataset that the copy will lie in.
    fn vet(&self, meta: &Meta, source: Ino) -> Result<(Inode, DatasetId)> {
        require(source.is_live() || !meta.is_deleted(source.snapshot())?, libc::ENOENT)?;
        let (parent, source) = (self.require_place(meta)?, meta.inode(source)?);
        // Deleted since it was looked up, it may be half erased.
        require(source.links > 0, libc::ENOENT)?;
        require(self.requester.may_copy(meta, &source)?, libc::EACCES)?;
        if source.ino.is_live() && contains(meta, &source, self.parent)? {
            return Err(Error::Refused(
                "a folder cannot be cloned into itself; take a snapshot, and clone it from there".into(),
            ));
        }
        Ok((source, parent.dataset))
    }

    /// It has no name yet, and has to be saved.
    fn copy(&self, meta: &mut Meta, source: &Inode, dataset: DatasetId) -> Result<Inode> {
        let mut unnamed = source.clone();
        (unnamed.dataset, unnamed.links) = (dataset, 0);
        require_quota(meta, &unnamed, source.size)?;
        let mut copy = meta.copy_inode(source, dataset)?;
        self.requester.take_over(meta, &mut copy)?;
        copy.ctime = Time::now();
        Ok(copy)
    }

    fn give_name(&self, meta: &mut Meta, mut parent: Inode, copy: &mut Inode) -> Result<()> {
        attach(meta, &mut parent, self.name, copy)?;
        parent.touch();
        meta.save(&mut parent)
    }
}

impl Fs {
    /// Copies `source`, as it is at one moment, to `name` in `parent`. Nobody sees the copy until it is whole.
    pub fn clone_tree(
        &self,
        source: Ino,
        (parent, name): (Ino, &[u8]),
        requester: &Requester,
        progress: &Progress,
    ) -> Result<()> {
        if source.snapshots_of().is_some() {
            return Err(Error::Refused("name one snapshot to clone, or something in it".into()));
        }
        let (db, destination) = (&self.volume.db, Destination { parent, name, requester });
        self.admit(METADATA_ROOM)?;
        if !db.read(|meta| destination.vet(meta, source))?.0.is_directory() {
            return self.all_or_nothing(|| {
                let (source, dataset) = destination.vet(&db.lock(), source)?;
                db.change(|meta| {
                    let mut copy = destination.copy(meta, &source, dataset)?;
                    destination.give_name(meta, meta.inode(parent)?, &mut copy)
                })?;
                self.volume.admit(METADATA_ROOM)
            });
        }
        let drafts = &mut *self.exclude_clones()?;
        drafts.is_clear = false;
        let made = self.clone_folder(source, destination, progress);
        let cleared = self.clear_drafts(drafts);
        made.and(cleared).and_then(|()| self.fsync())
    }

    fn clone_folder(&self, source: Ino, destination: Destination<'_>, progress: &Progress) -> Result<()> {
        let (volume, db) = (&self.volume, &self.volume.db);
        let (source, dataset) = volume.commit_with(|_| {
            let (source, dataset) = destination.vet(&db.lock(), source)?;
            if !source.ino.is_live() {
                return Ok((source, dataset));
            }
            let pin = db.lock().epoch();
            db.change(|meta| meta.add_snapshot(source.dataset, PIN, None, None))?;
            Ok((db.lock().inode(pin.ino(source.ino))?, dataset))
        })?;
        let (draft, top) = volume.change(|meta| {
            let mut draft = Inode::new(libc::S_IFDIR, 0, 0);
            draft.ino = meta.new_ino()?;
            (draft.parent, draft.dataset) = (draft.ino, dataset);
            meta.save(&mut draft)?;
            let mut top = destination.copy(meta, &source, dataset)?;
            attach(meta, &mut draft, TOP, &mut top).map(|()| (draft.ino, top.ino))
        })?;

        progress.begin("cloning", 0);
        let mut copies = self.copies();
        self.walk((source.ino, top), |folder, entry| {
            self.admit(METADATA_ROOM).and_then(|()| progress.advance(1))?;
            if !db.read(|meta| destination.requester.may_copy(meta, &entry.inode))? {
                let name = escape::name(&entry.name);
                return Err(Error::Refused(format!("you may not read `{name}` in that folder")));
            }
            let known = copies.find(&entry.inode, dataset)?;
            let ino = volume.change(|meta| {
                let copy = &mut match known {
                    Some(ino) => meta.inode(ino)?,
                    None => destination.copy(meta, &entry.inode, dataset)?,
                };
                let mut folder = meta.inode(folder)?;
                attach(meta, &mut folder, &entry.name, copy)?;
                meta.save(&mut folder).map(|()| copy.ino)
            })?;
            volume.keep_commit_short()?;
            copies.note(&entry.inode, dataset, ino).map(|()| Some(ino))
        })?;

        self.admit(METADATA_ROOM)?;
        volume.change(|meta| {
            let (parent, mut top) = (destination.require_place(meta)?, meta.inode(top)?);
            require(parent.dataset == dataset, libc::EXDEV)?;
            meta.remove_entry(draft, TOP)?;
            // `attach` counts the links of a new folder.
            top.links -= 2;
            destination.give_name(meta, parent, &mut top)
        })
    }
}
