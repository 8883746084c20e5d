//! What differs between two snapshots, or between one and the live tree.
//!
//! Only the inodes that the history knows to have been touched are looked at. A name is a folder and an
//! entry in it, so what lies in a renamed folder has not been renamed.

use std::rc::Rc;

use lru::LruCache;
use serde::{Deserialize, Serialize};

use super::Fs;
use super::compare::Attributes;
use super::paths::{Name, Paths, REMEMBERED_FOLDERS, climb, descend, linked, names_in, names_of};
use super::snapshots::{named, require_history};
use crate::error::{Error, Result};
use crate::escape;
use crate::meta::{DatasetId, Ino, Inode, Kind, Meta, SnapshotId};
use crate::progress::Progress;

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
    /// Of what has changed: whether its contents have, or only its attributes.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub contents: Option<bool>,
}

impl Difference {
    pub fn new(change: Change, kind: Kind, path: &[u8]) -> Self {
        Self { change, kind, path: escape::name(path), from: None, contents: None }
    }

    pub fn sort(differences: &mut [Self]) {
        differences.sort_unstable_by(|a, b| (&a.path, a.change).cmp(&(&b.path, b.change)));
    }

    /// In a sorted list that does not tell them yet: what is removed and added at one path has changed.
    pub fn merge_replacements(differences: &mut Vec<Self>) {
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

/// What to compare.
#[derive(Clone, Copy, Default)]
pub struct Comparison<'a> {
    pub dataset: DatasetId,
    pub first: &'a [u8],
    /// The live tree if it is `None`.
    pub second: Option<&'a [u8]>,
    /// From the root of the dataset. Only what lies there or below it counts.
    pub path: &'a [u8],
}

impl Fs {
    /// Reports each difference, in no order.
    pub fn diff(
        &self,
        Comparison { dataset, first, second, path }: Comparison<'_>,
        progress: &Progress,
        report: &mut dyn FnMut(Difference) -> Result<()>,
    ) -> Result<()> {
        let view = &self.volume.view()?;
        require_history(view)?;
        let (first, second) =
            (named(view, dataset, first)?, second.map(|name| named(view, dataset, name)).transpose()?);
        let (older, newer) = match &second {
            Some(second) if second.id < first.id => (second, Some(&first)),
            _ => (&first, second.as_ref()),
        };
        let mut comparer = Comparer {
            fs: self,
            view,
            trees: [first.id, second.as_ref().map_or(SnapshotId::LIVE, |it| it.id)],
            root: first.root.number(),
            scope: names_in(path),
            paths: Paths::new(view, first.root),
            fates: LruCache::new(REMEMBERED_FOLDERS),
            counterparts: LruCache::new(REMEMBERED_FOLDERS),
            progress,
        };
        let [old, new] = comparer.trees.map(|tree| descend(view, tree.ino(first.root), &comparer.scope));
        if old?.or(new?).is_none() {
            return Err(Error::Refused(format!(
                "neither tree has {}; see what the whole list calls it",
                escape::name(path)
            )));
        }
        progress.begin("comparing", 0);
        view.each_touched_inode(older, newer, |number| {
            comparer.compare(number, report)?;
            progress.advance(1)
        })
    }
}

const FIRST: usize = 0;
const SECOND: usize = 1;

/// What has become of an inode and its names.
#[derive(Default)]
struct Fate {
    /// As each tree has it.
    inodes: [Option<Inode>; 2],
    /// Its names in the second tree, each with the one that it had in the first.
    kept: Vec<(Name, Name)>,
    /// Those that only one tree has, sorted.
    own: [Vec<Name>; 2],
}

struct Comparer<'a> {
    fs: &'a Fs,
    view: &'a Meta,
    trees: [SnapshotId; 2],
    root: Ino,
    scope: Vec<&'a [u8]>,
    paths: Paths<'a>,
    /// Of the inodes that have several names.
    fates: LruCache<Ino, Rc<Fate>>,
    counterparts: LruCache<Ino, Option<Ino>>,
    progress: &'a Progress,
}

impl Comparer<'_> {
    fn compare(&mut self, number: Ino, report: &mut dyn FnMut(Difference) -> Result<()>) -> Result<()> {
        let fate = self.fate(number)?;
        if let [Some(old), Some(new)] = &fate.inodes {
            let mut change = None;
            for (name, former) in &fate.kept {
                let (path, from) = (self.path(SECOND, name)?, self.path(FIRST, former)?);
                if name != former && (self.is_in_scope(&path) || self.is_in_scope(&from)) {
                    let from = Some(escape::name(&from));
                    report(Difference { from, ..Difference::new(Change::Renamed, new.kind(), &path) })?;
                }
                if self.is_in_scope(&path) {
                    let (contents, attributes) = match change {
                        Some(known) => known,
                        None => *change.insert(self.changes(old, new)?),
                    };
                    if contents || attributes {
                        report(changed(new, &path, contents))?;
                    }
                }
            }
        }
        for (side, change) in [(FIRST, Change::Removed), (SECOND, Change::Added)] {
            let Some(inode) = &fate.inodes[side] else { continue };
            for name in &fate.own[side] {
                let path = self.path(side, name)?;
                if !self.is_in_scope(&path) {
                    continue;
                }
                match self.substitute(side, inode, name)? {
                    None => report(Difference::new(change, inode.kind(), &path))?,
                    Some(old) if side == SECOND => {
                        let (contents, attributes) = self.changes(&old, inode)?;
                        if contents || attributes || (old.links != inode.links && !old.is_directory()) {
                            report(changed(inode, &path, contents))?;
                        }
                    }
                    Some(_) => {}
                }
            }
        }
        Ok(())
    }

    fn fate(&mut self, number: Ino) -> Result<Rc<Fate>> {
        if let Some(known) = self.fates.get(&number) {
            return Ok(Rc::clone(known));
        }
        let (mut fate, mut names) = (Fate::default(), [Vec::new(), Vec::new()]);
        for side in [FIRST, SECOND] {
            fate.inodes[side] = linked(self.view, self.trees[side].ino(number))?;
            names[side] = match &fate.inodes[side] {
                Some(_) if number == self.root => vec![(number, Vec::new())],
                Some(inode) => names_of(self.view, inode)?,
                None => Vec::new(),
            };
        }
        let mut gone = names[FIRST].iter().filter(|name| names[SECOND].binary_search(name).is_err());
        for name in &names[SECOND] {
            match if names[FIRST].binary_search(name).is_ok() { Some(name) } else { gone.next() } {
                Some(former) => fate.kept.push((name.clone(), former.clone())),
                None => fate.own[SECOND].push(name.clone()),
            }
        }
        fate.own[FIRST] = gone.cloned().collect();
        let fate = Rc::new(fate);
        if names.iter().any(|names| names.len() > 1) {
            // A file can have 65,000 names, so only a few are kept.
            if self.fates.len() >= 8 {
                self.fates.pop_lru();
            }
            self.fates.put(number, Rc::clone(&fate));
        }
        Ok(fate)
    }

    /// What the other tree has in place of a name that only this side has. A file that is replaced by a new one, as
    /// rsync and editors do it, has at most changed.
    fn substitute(&mut self, side: usize, inode: &Inode, (folder, name): &Name) -> Result<Option<Inode>> {
        let Some(folder) = self.counterpart(side, *folder)? else { return Ok(None) };
        let Some(other) = self.view.entry(folder, name)? else { return Ok(None) };
        let fate = self.fate(other.number())?;
        let is_own = fate.own[1 - side].binary_search(&(folder.number(), name.clone())).is_ok();
        Ok(fate.inodes[1 - side].clone().filter(|other| is_own && other.kind() == inode.kind()))
    }

    /// The same folder in the other tree, or else the one that has replaced it.
    fn counterpart(&mut self, side: usize, folder: Ino) -> Result<Option<Ino>> {
        let (view, here, there) = (self.view, self.trees[side], self.trees[1 - side]);
        let find = || {
            let (top, names) =
                climb(view, here.ino(folder), |it| Ok(linked(view, there.ino(it))?.is_some()))?;
            let mut found = there.ino(top);
            for name in names {
                match view.entry(found, &name)?.map_or(Ok(None), |ino| linked(view, ino))? {
                    Some(next) if next.is_directory() && linked(view, here.ino(next.ino))?.is_none() => {
                        found = next.ino
                    }
                    _ => return Ok(None),
                }
            }
            Ok(Some(found))
        };
        self.counterparts.try_get_or_insert(here.ino(folder), find).copied()
    }

    /// Whether its contents differ, and whether its attributes do. What only follows from a change of names does not
    /// count: a folder's times, link counts and ctime.
    fn changes(&self, old: &Inode, new: &Inode) -> Result<(bool, bool)> {
        let has_other_time = old.mtime != new.mtime && !old.is_directory();
        Ok((
            !self.fs.has_same_contents(self.view, old, new, self.progress)?,
            has_other_time || Attributes::of(self.view, old)? != Attributes::of(self.view, new)?,
        ))
    }

    fn path(&mut self, side: usize, (folder, name): &Name) -> Result<Vec<u8>> {
        self.paths.of(self.trees[side].ino(*folder), name)
    }

    fn is_in_scope(&self, path: &[u8]) -> bool {
        self.scope.is_empty() || names_in(path).starts_with(&self.scope)
    }
}

fn changed(inode: &Inode, path: &[u8], contents: bool) -> Difference {
    Difference { contents: Some(contents), ..Difference::new(Change::Changed, inode.kind(), path) }
}
