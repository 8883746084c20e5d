//! From a path to what it means in each tree, and from an inode back to its path.

use std::num::NonZeroUsize;

use lru::LruCache;

use super::names::SNAPSHOTS;
use crate::error::{Error, Result};
use crate::escape;
use crate::meta::{Dataset, DatasetId, Ino, Inode, Meta, Snapshot};

pub(super) const REMEMBERED_FOLDERS: NonZeroUsize = NonZeroUsize::new(1024).unwrap();

/// A folder, by its number in the live tree, and an entry in it.
pub(super) type Name = (Ino, Vec<u8>);

pub fn names_in(path: &[u8]) -> Vec<&[u8]> {
    path.split(|byte| *byte == b'/').filter(|name| !name.is_empty()).collect()
}

/// The inode, if its tree has it under any name.
pub(super) fn linked(view: &Meta, ino: Ino) -> Result<Option<Inode>> {
    Ok(view.find_inode(ino)?.filter(|inode| inode.links > 0))
}

pub(super) fn inode_named(meta: &Meta, folder: Ino, name: &[u8]) -> Result<Option<Inode>> {
    meta.entry(folder, name)?.map(|ino| meta.inode(ino)).transpose()
}

/// Sorted.
pub(super) fn names_of(view: &Meta, inode: &Inode) -> Result<Vec<Name>> {
    Ok(view.names(inode)?.into_iter().map(|(folder, name)| (folder.number(), name)).collect())
}

/// It follows no symlink, and enters no folder `.snapshots`.
pub(super) fn descend(meta: &Meta, top: Ino, names: &[&[u8]]) -> Result<Option<Ino>> {
    names
        .iter()
        .try_fold(Some(top), |folder, name| folder.map_or(Ok(None), |folder| meta.entry(folder, name)))
}

/// The inode that [`descend`] comes to, if it is [`linked`].
pub(super) fn linked_at(view: &Meta, top: Ino, names: &[&[u8]]) -> Result<Option<Inode>> {
    descend(view, top, names)?.map_or(Ok(None), |ino| linked(view, ino))
}

/// Whether the directory `ino` is `inode` or lies below it.
pub(super) fn contains(meta: &Meta, inode: &Inode, mut ino: Ino) -> Result<bool> {
    if !inode.is_directory() {
        return Ok(false);
    }
    // No path is longer than there are inodes, unless damage has made a loop.
    for _ in 0..=meta.totals.inodes.0 {
        if ino == inode.ino || ino == Ino::ROOT {
            return Ok(ino == inode.ino);
        }
        ino = meta.inode(ino)?.parent;
    }
    Err(Error::Damaged(format!("{ino} lies within itself")))
}

/// The dataset that a path from the root lies in.
pub(super) fn dataset_along(meta: &Meta, names: &[&[u8]]) -> Result<Dataset> {
    let top =
        descend(meta, Ino::ROOT, &names[..names.len().min(1)])?.map(|top| meta.inode(top)).transpose()?;
    meta.dataset(top.and_then(|top| meta.dataset_at(&top)).unwrap_or(DatasetId::WHOLE))
}

/// A path of the live tree, at which there may be nothing.
pub(super) struct LivePath<'a> {
    pub dataset: Dataset,
    /// From the root of the filesystem.
    pub names: Vec<&'a [u8]>,
}

impl<'a> LivePath<'a> {
    pub fn new(meta: &Meta, path: &'a [u8]) -> Result<Self> {
        let names = names_in(path);
        let this = Self { dataset: dataset_along(meta, &names)?, names };
        if this.in_dataset().first() == Some(&SNAPSHOTS) {
            return Err(Error::Usage(format!(
                "{} lies among the snapshots; give the path that it has, or had, outside .snapshots",
                escape::name(path)
            )));
        }
        Ok(this)
    }

    pub fn in_dataset(&self) -> &[&'a [u8]] {
        &self.names[usize::from(self.dataset.id != DatasetId::WHOLE)..]
    }

    /// The folders of a snapshot, or with `None` of the live tree, that the path can start from, each with the names from
    /// there on. In a snapshot of the whole filesystem, the dataset may have had another name.
    pub fn starts_in(&self, snapshot: Option<&Snapshot>) -> Vec<(Ino, &[&'a [u8]])> {
        let Some(snapshot) = snapshot else { return vec![(Ino::ROOT, &self.names)] };
        let in_dataset = (snapshot.id.ino(self.dataset.root), self.in_dataset());
        if snapshot.dataset == self.dataset.id {
            vec![in_dataset]
        } else {
            vec![(snapshot.root, &self.names), in_dataset]
        }
    }

    /// What a snapshot has there, or with `None` the live tree.
    pub fn find(&self, view: &Meta, snapshot: Option<&Snapshot>) -> Result<Option<Inode>> {
        for (top, names) in self.starts_in(snapshot) {
            if let Some(inode) = linked_at(view, top, names)? {
                return Ok(Some(inode));
            }
        }
        Ok(None)
    }
}

/// The paths of folders, from the root of a dataset or of the filesystem. For a view.
pub(super) struct Paths<'a> {
    view: &'a Meta,
    /// By its number in the live tree.
    root: Ino,
    folders: LruCache<Ino, Vec<u8>>,
}

impl<'a> Paths<'a> {
    pub fn new(view: &'a Meta, root: Ino) -> Self {
        Self { view, root: root.number(), folders: LruCache::new(REMEMBERED_FOLDERS) }
    }

    pub fn of(&mut self, folder: Ino, name: &[u8]) -> Result<Vec<u8>> {
        let (view, root) = (self.view, self.root);
        let above = self.folders.try_get_or_insert(folder, || {
            let (_, names) = climb(view, folder, |folder| Ok(folder.number() == root))?;
            Ok::<_, Error>(names.iter().flat_map(|name| [b"/", &name[..]].concat()).collect())
        })?;
        Ok([above, &b"/"[..], name].concat())
    }
}

/// A path of an inode from the root of its snapshot, with no slash in front.
pub(super) fn path_in(meta: &Meta, snapshot: &Snapshot, inode: &Inode) -> Result<Vec<u8>> {
    if inode.ino == snapshot.root {
        return Ok(Vec::new());
    }
    let (folder, name) =
        meta.names(inode)?.pop().ok_or_else(|| Error::Damaged(format!("{} has no name", inode.ino)))?;
    let (_, mut names) = climb(meta, folder, |folder| Ok(folder == snapshot.root))?;
    names.push(name);
    Ok(names.join(&b'/'))
}

/// Goes up from a folder until one `is_top`. Gives that, and the names that lead down from it.
pub(super) fn climb(
    view: &Meta,
    mut folder: Ino,
    mut is_top: impl FnMut(Ino) -> Result<bool>,
) -> Result<(Ino, Vec<Vec<u8>>)> {
    let (mut names, mut landmark) = (Vec::new(), folder);
    while !is_top(folder)? {
        let damaged = || Error::Damaged(format!("{folder} cannot be reached from the root"));
        let inode = view.find_inode(folder)?.ok_or_else(damaged)?;
        let (parent, name) = view.names(&inode)?.pop().filter(|it| it.0 != landmark).ok_or_else(damaged)?;
        names.push(name);
        folder = parent;
        // Brent's method: a loop, which only damage can make, soon leads back to a landmark.
        if names.len().is_power_of_two() {
            landmark = folder;
        }
    }
    names.reverse();
    Ok((folder, names))
}
