//! Walking, copying and removing whole trees, for the commands that do so in one commit.

use std::sync::atomic::Ordering::SeqCst;

use roaring::RoaringTreemap;

use super::Fs;
use super::directories::detach;
use crate::error::{Error, Result, require};
use crate::meta::{DatasetId, Entry, Ino, Inode, Listing, Meta, Scratch, Time};
use crate::progress::Progress;

const LISTED: u32 = 256;

/// What a command has changed behind the kernel's back.
#[derive(Clone, Copy, Debug)]
pub enum Outdated<'a> {
    /// A folder, and a name in it.
    Name(Ino, &'a [u8]),
    Attributes(Ino),
    /// Those too.
    Contents(Ino),
}

/// It is called with no lock held, and after a failure too, since readers may have seen a change that is undone.
pub type Notify<'a> = &'a dyn Fn(Outdated<'_>);

/// The copies that have been made of files with several names, in each dataset.
pub(super) struct Copies(Scratch<u64>);

impl Copies {
    /// Lets `access` see and set the copy of a file, which is 0 until there is one.
    fn at(
        &mut self,
        source: &Inode,
        dataset: DatasetId,
        access: impl FnOnce(&mut u64) -> u64,
    ) -> Result<u64> {
        if source.links > 1 && !source.is_directory() {
            self.0.update([source.ino.0, dataset.0, 0], access)
        } else {
            Ok(0)
        }
    }

    pub fn find(&mut self, source: &Inode, dataset: DatasetId) -> Result<Option<Ino>> {
        Ok(Some(Ino(self.at(source, dataset, |copy| *copy)?)).filter(|copy| copy.0 > 0))
    }

    pub fn note(&mut self, source: &Inode, dataset: DatasetId, copy: Ino) -> Result<()> {
        self.at(source, dataset, |known| std::mem::replace(known, copy.0)).map(drop)
    }
}

/// Takes names out of the live tree, whatever their flags. It leaves the times of their folders, but for ctime.
/// The gate must be closed.
pub(super) struct Remover<'a> {
    fs: &'a Fs,
    progress: &'a Progress,
    /// The inodes whose names have changed: those that the kernel had then, and those with several.
    pub relinked: RoaringTreemap,
}

impl<'a> Remover<'a> {
    fn new(fs: &'a Fs, progress: &'a Progress) -> Self {
        Self { fs, progress, relinked: RoaringTreemap::new() }
    }

    /// Removes a name and all below it. A folder that `is_spared` only loses its name, and must get another.
    pub fn remove(
        &mut self,
        folder: Ino,
        name: &[u8],
        is_spared: &dyn Fn(&Inode) -> Result<bool>,
    ) -> Result<()> {
        let (db, mut names) = (&self.fs.volume.db, vec![(folder, name.to_vec())]);
        while let Some((folder, name)) = names.pop() {
            self.fs.volume.admit_without_commit().and_then(|()| self.progress.advance(1))?;
            let Some(inode) =
                db.read(|meta| meta.entry(folder, &name)?.map(|ino| meta.inode(ino)).transpose())?
            else {
                continue;
            };
            let is_spared = inode.is_directory() && is_spared(&inode)?;
            if inode.is_directory() && !is_spared {
                // That rules out a loop, which only damage could make.
                if inode.parent != folder {
                    return Err(Error::Damaged(format!("{} lies in the wrong folder", inode.ino)));
                }
                let inside = db.read(|meta| meta.entries(inode.ino, 0, LISTED))?.entries;
                if !inside.is_empty() {
                    names.push((folder, name));
                    names.extend(inside.into_iter().map(|entry| (inode.ino, entry.name)));
                    continue;
                }
            }
            db.change(|meta| unlink(meta, folder, &name, inode.ino, is_spared))?;
            if self.fs.is_looked_up(inode.ino) || (inode.links > 1 && !inode.is_directory()) {
                self.relinked.insert(inode.ino.0);
            }
        }
        Ok(())
    }

    /// Each name by itself: one that is in use outlasts the folder above it, and would keep its inode for ever.
    fn notify(&self, before: &Meta, notify: Notify<'_>) -> Result<()> {
        for ino in self.relinked.iter().map(Ino).filter(|ino| self.fs.is_looked_up(*ino)) {
            notify(Outdated::Attributes(ino));
            for (folder, name) in
                before.find_inode(ino)?.map_or(Ok(Vec::new()), |inode| before.names(&inode))?
            {
                if self.relinked.contains(folder.0) {
                    notify(Outdated::Name(folder, &name));
                }
            }
        }
        Ok(())
    }
}

fn unlink(meta: &mut Meta, folder: Ino, name: &[u8], ino: Ino, is_spared: bool) -> Result<()> {
    let (mut parent, mut inode) = (meta.inode(folder)?, meta.inode(ino)?);
    meta.remove_entry(folder, name)?;
    if is_spared {
        parent.links = parent.links.saturating_sub(1).max(2);
    } else {
        detach(meta, &mut parent, &mut inode)?;
    }
    parent.ctime = Time::now();
    meta.save(&mut parent)
}

impl Fs {
    pub(super) fn copies(&self) -> Copies {
        Copies(Scratch::new(self.volume.budget.scratch_entries()))
    }

    /// Visits the entries below a directory, each directory before what is in it. `visit` is given what it returned
    /// for the entry's directory, or with `None` leaves that out. The database is not locked while it runs.
    pub(super) fn walk<T: Copy>(
        &self,
        top: (Ino, T),
        mut visit: impl FnMut(T, &Entry) -> Result<Option<T>>,
    ) -> Result<()> {
        let mut stack = vec![(top, 0)];
        // Damage could have made a loop; no tree has more directories than were ever made.
        let mut directories = self.volume.db.lock().totals.next_inode.0;
        while let Some(((ino, context), after)) = stack.pop() {
            let Listing { entries, rest } = self.volume.db.read(|meta| meta.entries(ino, after, LISTED))?;
            stack.extend(rest.map(|rest| ((ino, context), rest)));
            for entry in entries {
                if let Some(inner) = visit(context, &entry)?.filter(|_| entry.inode.is_directory()) {
                    directories = directories
                        .checked_sub(1)
                        .ok_or_else(|| Error::Damaged(format!("{ino} lies within itself")))?;
                    stack.push(((entry.inode.ino, inner), 0));
                }
            }
        }
        Ok(())
    }

    /// For a name that the kernel is about to move. If a command has just given it to another inode, the kernel would
    /// keep the old one under the new name. With ESTALE it looks again.
    pub(super) fn require_known(&self, meta: &Meta, (folder, name): (Ino, &[u8])) -> Result<()> {
        let named = if self.untold.load(SeqCst) > 0 { meta.entry(folder, name)? } else { None };
        require(named.is_none_or(|ino| self.is_looked_up(ino)), libc::ESTALE)
    }

    /// Makes a change of any size as a commit of its own. Its cost is not known beforehand, so `change` counts it as
    /// it comes, and all is undone if it is too much.
    pub(super) fn all_or_nothing(&self, mut change: impl FnMut() -> Result<()>) -> Result<()> {
        let _no_clone = self.exclude_clones()?;
        self.with_room(|| self.try_all_or_nothing(&mut change))
    }

    fn try_all_or_nothing(&self, change: impl FnOnce() -> Result<()>) -> Result<()> {
        self.volume.admit_without_data(|_| Ok(true))?;
        self.volume.commit_all_or_nothing(change)
    }

    /// The same for a change that removes names. It is given a view of all as it was before. So is `tell` afterwards,
    /// which works out again which names have changed, so that no list of them has to be kept.
    pub(super) fn replace_names(
        &self,
        progress: &Progress,
        notify: Notify<'_>,
        mut change: impl FnMut(&Meta, &mut Remover<'_>) -> Result<()>,
        tell: impl Fn(&Meta) -> Result<()>,
    ) -> Result<()> {
        let _no_clone = self.exclude_clones()?;
        self.with_room(|| {
            let (mut view, mut remover) = (None, Remover::new(self, progress));
            self.untold.fetch_add(1, SeqCst);
            let made = self.try_all_or_nothing(|| change(view.insert(self.volume.db.view()?), &mut remover));
            if let Some(view) = view
                && let Err(error) = remover.notify(&view, notify).and_then(|()| tell(&view))
                && made.is_ok()
            {
                log::error!("mount the store again to see all that a command has changed: {error}");
            }
            self.untold.fetch_sub(1, SeqCst);
            // The view has kept the log from being emptied.
            if made.as_ref().is_err_and(Error::is_no_room) {
                self.volume.trim_log()?;
            }
            made
        })
    }
}
