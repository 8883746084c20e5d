//! What differs between two snapshots, or between one and the live tree.
//!
//! Only the inodes that the history knows to have been touched are looked at. A name is a folder and an
//! entry in it, so what lies in a renamed folder has not been renamed.

use std::num::NonZeroUsize;

use lru::LruCache;
use serde::{Deserialize, Serialize};

use super::Fs;
use super::snapshots::named;
use crate::error::{Error, Result};
use crate::escape;
use crate::meta::{Ino, Inode, Kind, Meta, SnapshotId};
use crate::progress::Progress;
use crate::store::Format;

const REMEMBERED_FOLDERS: NonZeroUsize = NonZeroUsize::new(1024).unwrap();

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Change {
    Removed,
    Added,
    Renamed,
    Changed,
}

/// The names of these fields are those of `snapshot diff --json`, and stay as they are.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Difference {
    pub change: Change,
    #[serde(rename = "type")]
    pub kind: Kind,
    /// Escaped. It lies in the first tree if it was removed, and otherwise in the second.
    pub path: String,
    /// The path in the first tree, of what was renamed.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub from: Option<String>,
}

impl Difference {
    /// Sorts them by path. A file that was replaced by a new one, as rsync and editors do it, has changed.
    pub fn sort_and_merge(differences: &mut Vec<Self>) {
        differences.sort_unstable_by(|a, b| (&a.path, a.change).cmp(&(&b.path, b.change)));
        differences.dedup_by(|later, earlier| {
            let is_replaced = (earlier.change, later.change) == (Change::Removed, Change::Added)
                && (&earlier.path, earlier.kind) == (&later.path, later.kind);
            if is_replaced {
                earlier.change = Change::Changed;
            }
            is_replaced
        });
    }
}

impl Fs {
    /// Reports each difference, in no order. `second` is the live tree if it is `None`.
    pub fn diff(
        &self,
        (first, second): (&[u8], Option<&[u8]>),
        progress: &Progress,
        report: &mut dyn FnMut(Difference) -> Result<()>,
    ) -> Result<()> {
        let view = &self.volume.view()?;
        if view.format == Format::One {
            return Err(Error::Refused(
                "this store is of format 1, which keeps no history; mount it for writing once to migrate it"
                    .into(),
            ));
        }
        let (first, second) = (named(view, first)?, second.map(|name| named(view, name)).transpose()?);
        let trees = [first.id, second.as_ref().map_or(SnapshotId::LIVE, |it| it.id)];
        let (older, newer) = match &second {
            Some(second) if second.id < first.id => (second, Some(&first)),
            _ => (&first, second.as_ref()),
        };
        let mut comparer = Comparer { view, trees, folders: LruCache::new(REMEMBERED_FOLDERS), report };
        progress.begin("comparing", 0);
        view.each_touched_inode(older, newer, |number| {
            comparer.compare(number)?;
            progress.advance(1)
        })
    }
}

/// A folder, by its number in the live tree, and an entry in it.
type Name = (Ino, Vec<u8>);

struct Comparer<'a> {
    view: &'a Meta,
    trees: [SnapshotId; 2],
    /// Their escaped paths.
    folders: LruCache<Ino, String>,
    report: &'a mut dyn FnMut(Difference) -> Result<()>,
}

impl Comparer<'_> {
    fn compare(&mut self, number: Ino) -> Result<()> {
        let [first, second] = self.trees;
        let ((old, old_names), (new, new_names)) =
            (self.find(first.ino(number))?, self.find(second.ino(number))?);
        let Some(kind) = old.as_ref().or(new.as_ref()).map(Inode::kind) else { return Ok(()) };
        let is_changed = match old.zip(new) {
            Some((old, new)) => self.is_changed(&old, &new)?,
            None => false,
        };
        let mut gone = old_names.iter().filter(|name| new_names.binary_search(name).is_err());
        for name in &new_names {
            let (is_kept, path) = (old_names.binary_search(name).is_ok(), self.path(second, name)?);
            let from = if is_kept { None } else { gone.next().map(|it| self.path(first, it)).transpose()? };
            let is_added = !is_kept && from.is_none();
            if !is_kept {
                let change = if is_added { Change::Added } else { Change::Renamed };
                (self.report)(Difference { change, kind, path: path.clone(), from })?;
            }
            if is_changed && !is_added {
                (self.report)(Difference { change: Change::Changed, kind, path, from: None })?;
            }
        }
        for name in gone {
            let path = self.path(first, name)?;
            (self.report)(Difference { change: Change::Removed, kind, path, from: None })?;
        }
        Ok(())
    }

    /// The inode and its names, sorted, if its tree has it.
    fn find(&self, ino: Ino) -> Result<(Option<Inode>, Vec<Name>)> {
        let Some(inode) = self.view.find_inode(ino)?.filter(|inode| inode.links > 0) else {
            return Ok((None, Vec::new()));
        };
        let names = match ino.number() {
            Ino::ROOT => vec![(Ino::ROOT, Vec::new())],
            _ => self.view.names(&inode)?.into_iter().map(|(folder, name)| (folder.number(), name)).collect(),
        };
        Ok((Some(inode), names))
    }

    /// What only follows from a change of names does not count: a folder's times, link counts and ctime.
    fn is_changed(&self, old: &Inode, new: &Inode) -> Result<bool> {
        let shown = |it: &Inode| {
            (it.mode, it.uid, it.gid, it.flags, (!it.is_directory()).then_some((it.size, it.mtime)))
        };
        Ok(shown(old) != shown(new) || self.view.digest(old.ino)? != self.view.digest(new.ino)?)
    }

    fn path(&mut self, tree: SnapshotId, (folder, name): &Name) -> Result<String> {
        let folder = tree.ino(*folder);
        let above = self.folders.try_get_or_insert(folder, || folder_path(self.view, folder))?;
        Ok(format!("{above}/{}", escape::name(name)))
    }
}

/// Empty for the root.
fn folder_path(view: &Meta, mut folder: Ino) -> Result<String> {
    let (mut names, mut landmark) = (Vec::new(), folder);
    while folder.number() != Ino::ROOT {
        let damaged = || Error::Damaged(format!("{folder} cannot be reached from the root"));
        let inode = view.find_inode(folder)?.ok_or_else(damaged)?;
        let (parent, name) = view.names(&inode)?.pop().filter(|it| it.0 != landmark).ok_or_else(damaged)?;
        names.push(format!("/{}", escape::name(&name)));
        folder = parent;
        // Brent's method: a loop, which only damage can make, soon leads back to a landmark.
        if names.len().is_power_of_two() {
            landmark = folder;
        }
    }
    Ok(names.into_iter().rev().collect())
}
