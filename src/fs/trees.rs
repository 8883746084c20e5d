//! What is shared by the commands that work on whole trees.

use std::sync::atomic::Ordering::SeqCst;

use super::Fs;
use crate::error::{Error, Result, require};
use crate::meta::{DatasetId, Entry, Ino, Inode, Listing, Meta, Scratch};

/// The entries that long work reads in one hold of the database lock.
pub(super) const LISTED: u32 = 256;

/// What a command has changed behind the kernel's back.
#[derive(Clone, Copy, Debug)]
pub enum Outdated<'a> {
    /// A folder, and a name in it.
    Name(Ino, &'a [u8]),
    Attributes(Ino),
    /// Its attributes too.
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
        if source.has_several_names() { self.0.update([source.ino.0, dataset.0, 0], access) } else { Ok(0) }
    }

    pub fn find(&mut self, source: &Inode, dataset: DatasetId) -> Result<Option<Ino>> {
        Ok(Some(Ino(self.at(source, dataset, |copy| *copy)?)).filter(|copy| copy.0 > 0))
    }

    pub fn note(&mut self, source: &Inode, dataset: DatasetId, copy: Ino) -> Result<()> {
        self.at(source, dataset, |known| std::mem::replace(known, copy.0)).map(drop)
    }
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

    /// For a name that the kernel is about to move or make. If a command has just given it to another inode, the kernel
    /// would keep the old one under the new name, or not expect any. With ESTALE it looks again.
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

    pub(super) fn try_all_or_nothing(&self, change: impl FnOnce() -> Result<()>) -> Result<()> {
        self.volume.admit_without_data(|_| Ok(true))?;
        self.volume.commit_all_or_nothing(change)
    }
}
