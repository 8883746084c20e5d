//! The steps that make a path what it was in a snapshot. It looks only at the inodes that have been touched since.
//!
//! A folder is *kept* if it lies below the path both then and now; it may have to move. Any other goes, or is copied
//! back, with all that is in it. A file is kept if it is unchanged and still has one of its names.

use std::cell::RefCell;

use lru::LruCache;

use super::super::compare::{Attributes, is_stored_alike};
use super::super::names::SNAPSHOTS;
use super::super::paths::{LivePath, Name, REMEMBERED_FOLDERS, climb, linked, linked_at, names_of};
use super::super::trees::LISTED;
use crate::error::{Error, Result};
use crate::escape;
use crate::meta::{DatasetId, Ino, Inode, Meta, Role, Snapshot, SnapshotId};

pub(super) enum Step<'a> {
    /// A live inode loses this name.
    Remove(&'a Name, &'a Inode),
    /// An inode of the snapshot gets it.
    Restore(&'a Name, &'a Inode),
    /// A live folder gets the attributes of the snapshot's.
    Reset { live: &'a Inode, old: &'a Inode },
}

pub(super) struct Plan<'a> {
    view: &'a Meta,
    snapshot: Snapshot,
    /// The live tree at the start, if the rollback has begun before a crash.
    saved: Option<SnapshotId>,
    /// The one that the path lies in.
    pub dataset: DatasetId,
    /// The path's last name. The root has none.
    name: Option<Name>,
    old_top: Inode,
    live_top: Option<Inode>,
    /// For a folder of either tree that lies below the path: the dataset that it has to end up in.
    homes: RefCell<LruCache<Ino, Option<DatasetId>>>,
}

impl<'a> Plan<'a> {
    pub fn new(view: &'a Meta, path: &[u8], snapshot: Snapshot, saved: Option<SnapshotId>) -> Result<Self> {
        let (place, shown) = (LivePath::new(view, path)?, escape::name(path));
        let found =
            if snapshot.dataset.covers(place.dataset.id) { place.find(view, Some(&snapshot))? } else { None };
        let old_top = found.ok_or_else(|| {
            Error::Refused(format!(
                "the snapshot `{}` has no {shown}; `oncefs snapshot versions` shows those that have",
                escape::name(&snapshot.name)
            ))
        })?;
        let name = place.names.split_last().map(|(name, above)| {
            let folder = linked_at(view, Ino::ROOT, above)?;
            let missing =
                || Error::Refused(format!("the folder of {shown} is gone too; make it, or roll that back"));
            Ok::<_, Error>((folder.filter(Inode::is_directory).ok_or_else(missing)?.ino, name.to_vec()))
        });
        let (name, live_top) = (name.transpose()?, place.find(view, None)?);
        let homes = LruCache::new(REMEMBERED_FOLDERS).into();
        Ok(Self { view, snapshot, saved, dataset: place.dataset.id, name, old_top, live_top, homes })
    }

    /// In no order. All removals have to be made first.
    pub fn each_step(
        &self,
        advance: &dyn Fn() -> Result<()>,
        mut visit: impl FnMut(Step<'_>) -> Result<()>,
    ) -> Result<()> {
        let old = &self.old_top;
        let visit = &mut |step: Step<'_>| self.require_possible(&step).and_then(|()| visit(step));
        match (&self.live_top, &self.name) {
            (Some(live), _) if live.is_directory() && old.is_directory() => {
                if live.ino != old.ino.number() {
                    self.each_entry(live.ino, live.ino, |name, inode| visit(Step::Remove(name, inode)))?;
                    self.each_entry(old.ino, live.ino, |name, inode| visit(Step::Restore(name, inode)))?;
                    visit(Step::Reset { live, old })?;
                }
                self.view.each_touched_inode(&self.snapshot, None, |number| {
                    self.steps_for(number, visit).and_then(|()| advance())
                })
            }
            (Some(live), _) if live.ino == old.ino.number() && self.is_unchanged(old, live)? => Ok(()),
            (live, Some(name)) => {
                if let Some(live) = live {
                    visit(Step::Remove(name, live))?;
                }
                visit(Step::Restore(name, old))
            }
            (_, None) => Err(Error::Damaged("the root is not a folder".into())),
        }
    }

    /// Only a transfer changes a replica. And a folder may have had an entry `.snapshots` before it became a dataset.
    fn require_possible(&self, step: &Step<'_>) -> Result<()> {
        let dataset = match step {
            Step::Remove(_, live) | Step::Reset { live, .. } => live.dataset,
            Step::Restore((folder, _), _) => self.view.inode(*folder)?.dataset,
        };
        if dataset != self.dataset && self.view.dataset(dataset)?.role != Role::Writable {
            return Err(Error::Refused(format!(
                "that would change the replica `{}`; roll back the other folders one by one",
                escape::name(&self.view.dataset_name(dataset)?)
            )));
        }
        match step {
            Step::Remove(_, live) => self.require_may_lose(live),
            Step::Restore((folder, name), _)
                if name == SNAPSHOTS && self.view.dataset_at(&self.view.inode(*folder)?).is_some() =>
            {
                Err(Error::Refused(format!(
                    "the snapshot `{}` has something named .snapshots where a dataset now shows its own; roll back \
                     the other folders one by one, or use `oncefs clone`",
                    escape::name(&self.snapshot.name)
                )))
            }
            _ => Ok(()),
        }
    }

    /// Those of `folder`, as names in the live folder `to`.
    fn each_entry(
        &self,
        folder: Ino,
        to: Ino,
        mut visit: impl FnMut(&Name, &Inode) -> Result<()>,
    ) -> Result<()> {
        let mut next = Some(0);
        while let Some(after) = next {
            let listing = self.view.entries(folder, after, LISTED)?;
            listing.entries.into_iter().try_for_each(|entry| visit(&(to, entry.name), &entry.inode))?;
            next = listing.rest;
        }
        Ok(())
    }

    fn steps_for(&self, number: Ino, visit: &mut dyn FnMut(Step<'_>) -> Result<()>) -> Result<()> {
        let (old, live) = (linked(self.view, self.snapshot.id.ino(number))?, linked(self.view, number)?);
        let (old_names, live_names) = (self.names_in_kept(old.as_ref())?, self.names_in_kept(live.as_ref())?);
        let is_kept = old.as_ref().map_or(Ok(false), |old| self.is_kept(old))?;
        for (inode, names, others) in [(&live, &live_names, &old_names), (&old, &old_names, &live_names)] {
            let Some(inode) = inode else { continue };
            for name in names.iter().filter(|name| !is_kept || others.binary_search(name).is_err()) {
                visit(if inode.ino.is_live() {
                    Step::Remove(name, inode)
                } else {
                    Step::Restore(name, inode)
                })?;
            }
        }
        match (&old, &live) {
            (Some(old), Some(live)) if is_kept && !self.is_unchanged(old, live)? => {
                visit(Step::Reset { live, old })
            }
            _ => Ok(()),
        }
    }

    /// For an inode of the snapshot, or a folder of either tree.
    pub fn is_kept(&self, inode: &Inode) -> Result<bool> {
        if inode.is_directory() {
            return self.is_kept_folder(inode.ino.number());
        }
        let Some(live) = linked(self.view, inode.ino.number())? else { return Ok(false) };
        let live_names = self.names_in_kept(Some(&live))?;
        Ok(self.names_in_kept(Some(inode))?.iter().any(|name| live_names.binary_search(name).is_ok())
            && self.is_unchanged(inode, &live)?)
    }

    /// What was written to an open file while the rollback went on is no change.
    fn is_unchanged(&self, old: &Inode, live: &Inode) -> Result<bool> {
        let saved =
            self.saved.filter(|_| !live.is_directory()).map(|saved| linked(self.view, saved.ino(live.ino)));
        let saved = saved.transpose()?.flatten();
        let live = saved.as_ref().unwrap_or(live);
        Ok((old.atime, old.mtime) == (live.atime, live.mtime)
            && Attributes::of(self.view, old)? == Attributes::of(self.view, live)?
            && is_stored_alike(self.view, old, live)?)
    }

    fn names_in_kept(&self, inode: Option<&Inode>) -> Result<Vec<Name>> {
        let mut kept = Vec::new();
        for name in inode.map_or(Ok(Vec::new()), |inode| names_of(self.view, inode))? {
            if self.is_kept_folder(name.0)? {
                kept.push(name);
            }
        }
        Ok(kept)
    }

    fn is_kept_folder(&self, number: Ino) -> Result<bool> {
        let Some(live_top) =
            self.live_top.as_ref().filter(|top| top.is_directory() && self.old_top.is_directory())
        else {
            return Ok(false);
        };
        if [live_top.ino, self.old_top.ino.number()].contains(&number) {
            return Ok(live_top.ino == self.old_top.ino.number());
        }
        let home = self.home(number, live_top.ino)?;
        Ok(home.is_some() && home == self.home(self.snapshot.id.ino(number), self.old_top.ino)?)
    }

    /// `top` is what the path leads to in the folder's tree.
    fn home(&self, folder: Ino, top: Ino) -> Result<Option<DatasetId>> {
        let (view, homes, mut home) = (self.view, &mut *self.homes.borrow_mut(), None);
        climb(view, folder, |at| {
            let inode = if homes.contains(&at) { None } else { linked(view, at)? };
            home = match inode {
                _ if at == top => Some(self.dataset),
                None => homes.get(&at).copied().flatten(),
                // Where the whole filesystem is rolled back, each dataset that stays keeps what is in it.
                Some(inode) if inode.parent == top && top.number() == Ino::ROOT => {
                    let live = linked(view, at.number())?;
                    Some(live.and_then(|live| view.dataset_at(&live)).unwrap_or(DatasetId::WHOLE))
                }
                Some(inode) if inode.parent.number() == Ino::ROOT => None,
                Some(_) => return Ok(false),
            };
            Ok(true)
        })?;
        homes.put(folder, home);
        Ok(home)
    }

    /// Where a live folder waits between its two names, if it is kept: below the path, and in its own dataset.
    pub fn parking_for(&self, folder: &Inode) -> Result<Option<Ino>> {
        let Some(top) = &self.live_top else { return Ok(None) };
        if !self.is_kept(folder)? {
            return Ok(None);
        }
        let root = self.view.dataset(folder.dataset)?.root;
        Ok(Some(if folder.dataset == top.dataset || folder.ino == root { top.ino } else { root }))
    }

    /// A root that is not kept takes its dataset with it. That must have no snapshots, now or afterwards.
    fn require_may_lose(&self, inode: &Inode) -> Result<()> {
        let Some(id) = self.view.dataset_at(inode) else { return Ok(()) };
        if !self.is_kept(inode)? && (id == self.dataset || !self.view.snapshots(id)?.is_empty()) {
            return Err(Error::Refused(format!(
                "the snapshot `{}` does not have the dataset `{}`, whose snapshots would go with it; delete that \
                 first, or roll back the other folders one by one",
                escape::name(&self.snapshot.name),
                escape::name(&self.view.dataset_name(id)?)
            )));
        }
        Ok(())
    }
}
