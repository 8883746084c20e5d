//! Changing the names in a replica, whatever their flags. No time changes, and the tree is sound after each step.
//!
//! What loses its name is first *parked* in a folder of the replica's root, since it may be wanted under another.

use super::super::METADATA_ROOM;
use super::super::directories::{MAX_LINKS, attach, move_entry};
use super::super::trees::{Notify, Outdated};
use super::protocol::{NONSENSE, sensible};
use crate::error::{Error, Result};
use crate::fs::Fs;
use crate::host;
use crate::meta::{Dataset, Ino, Inode, Meta};

const LISTED: u32 = 256;

/// A folder, and a name in it.
pub type Place<'a> = (Ino, &'a [u8]);

pub struct Tree<'a> {
    fs: &'a Fs,
    notify: Notify<'a>,
    pub dataset: Dataset,
    /// No source can know it, so none has a file of this name.
    pub parking_name: Vec<u8>,
    parking: Ino,
    next_parked: u64,
}

impl<'a> Tree<'a> {
    /// It takes up what an earlier transfer has parked.
    pub fn open(fs: &'a Fs, dataset: Dataset, notify: Notify<'a>) -> Result<Self> {
        let secret = fs.volume.db.lock().secret;
        let name = format!(".incoming-{:016x}", secret.derive("parking", [dataset.id.0, 0])).into_bytes();
        let next_parked = u64::from_le_bytes(host::random());
        let mut this =
            Self { fs, notify, dataset, parking_name: name.clone(), parking: dataset.root, next_parked };
        this.parking = match this.find((dataset.root, &name))? {
            Some(parking) => sensible(parking.is_directory()).map(|()| parking.ino)?,
            None => this.make((dataset.root, &name), Inode::new(libc::S_IFDIR, 0, 0), b"")?,
        };
        Ok(this)
    }

    pub fn find(&self, (folder, name): Place<'_>) -> Result<Option<Inode>> {
        self.fs.volume.db.read(|meta| meta.entry(folder, name)?.map(|ino| meta.inode(ino)).transpose())
    }

    pub fn change<T>(&self, bytes: usize, change: impl FnOnce(&mut Meta) -> Result<T>) -> Result<T> {
        self.fs.admit(METADATA_ROOM + bytes as u64)?;
        self.fs.volume.change(change)
    }

    /// Tells the kernel, if it can have any of that.
    pub fn tell(&self, outdated: Outdated<'_>) {
        let (Outdated::Name(ino, _) | Outdated::Attributes(ino) | Outdated::Contents(ino)) = outdated;
        if ino == Ino::ROOT || self.fs.is_looked_up(ino) {
            (self.notify)(outdated);
        }
    }

    /// The name must be free, as for the next two.
    pub fn make(&self, (folder, name): Place<'_>, mut inode: Inode, target: &[u8]) -> Result<Ino> {
        self.change(target.len(), |meta| {
            let mut parent = meta.inode(folder)?;
            (inode.ino, inode.dataset) = (meta.new_ino()?, self.dataset.id);
            attach(meta, &mut parent, name, &mut inode)?;
            meta.save(&mut parent)?;
            if target.is_empty() { Ok(()) } else { meta.set_symlink_target(inode.ino, target) }
        })?;
        self.tell(Outdated::Name(folder, name));
        Ok(inode.ino)
    }

    /// Gives a file one more name, and moves a folder. That must not lie above its new place.
    pub fn bring(&self, (folder, name): Place<'_>, ino: Ino) -> Result<()> {
        let db = &self.fs.volume.db;
        let inode = db.read(|meta| meta.inode(ino))?;
        if inode.is_directory() {
            let (parent, old_name) = db.read(|meta| meta.names(&inode))?.pop().ok_or(NONSENSE)?;
            self.rename((parent, &old_name), (folder, name), ino)?;
            // Its listing has its parent.
            self.tell(Outdated::Contents(ino));
            return Ok(());
        }
        // Its old names may all be parked.
        sensible(inode.links <= 4 * MAX_LINKS)?;
        self.change(0, |meta| {
            let (mut parent, mut inode) = (meta.inode(folder)?, meta.inode(ino)?);
            attach(meta, &mut parent, name, &mut inode)?;
            meta.save(&mut parent)
        })?;
        [Outdated::Name(folder, name), Outdated::Attributes(ino)].into_iter().for_each(|it| self.tell(it));
        Ok(())
    }

    /// As with `mv` and `rm`, this and [`Self::unlink`] work on a full disk.
    fn rename(&self, from: Place<'_>, to: Place<'_>, ino: Ino) -> Result<()> {
        self.fs.admit_change()?;
        self.fs.volume.change(|meta| move_entry(meta, ino, [from, to], |_| {}))?;
        [from, to].into_iter().for_each(|(folder, name)| self.tell(Outdated::Name(folder, name)));
        Ok(())
    }

    pub fn park(&mut self, place: Place<'_>, ino: Ino) -> Result<()> {
        self.next_parked = self.next_parked.wrapping_add(1);
        self.rename(place, (self.parking, format!("{:016x}", self.next_parked).as_bytes()), ino)
    }

    /// Removes all that is parked. `step` comes between any two changes.
    pub fn close(self, mut step: impl FnMut() -> Result<()>) -> Result<()> {
        let (db, mut names) = (&self.fs.volume.db, vec![(self.dataset.root, self.parking_name.clone())]);
        while let Some((folder, name)) = names.pop() {
            step()?;
            let Some(Inode { ino, parent, .. }) = self.find((folder, &name))? else { continue };
            let inside = db.read(|meta| meta.entries(ino, 0, LISTED))?.entries;
            if inside.is_empty() {
                self.unlink((folder, &name), ino)?;
            } else if parent == folder {
                names.push((folder, name));
                names.extend(inside.into_iter().map(|entry| (ino, entry.name)));
            } else {
                return Err(Error::Damaged(format!("{ino} lies in the wrong folder")));
            }
        }
        Ok(())
    }

    fn unlink(&self, (folder, name): Place<'_>, ino: Ino) -> Result<()> {
        self.fs.admit_change()?;
        self.fs.volume.change(|meta| {
            let (mut parent, mut inode) = (meta.inode(folder)?, meta.inode(ino)?);
            meta.remove_entry(folder, name)?;
            parent.links = parent.links.saturating_sub(inode.is_directory().into()).max(2);
            meta.save(&mut parent)?;
            inode.links = if inode.is_directory() { 0 } else { inode.links.saturating_sub(1) };
            meta.save(&mut inode)
        })?;
        [Outdated::Name(folder, name), Outdated::Attributes(ino)].into_iter().for_each(|it| self.tell(it));
        Ok(())
    }
}
