//! What the commands of datasets and of the history must do to a tree. Each changes a copy of the whole model.

use std::collections::{BTreeMap, BTreeSet};

use super::super::tree::{Dataset, Fact, Name, Node, Snapshot, Title, Tree};
use super::op::Path;
use crate::meta::{DatasetId, Ino, Kind, SnapshotId, Time};

/// The command must be refused, with a message.
pub struct Refused;

fn refuse_if(condition: bool) -> Result<(), Refused> {
    if condition { Err(Refused) } else { Ok(()) }
}

impl Tree {
    pub fn descend(&self, top: Ino, names: &[Name]) -> Option<Ino> {
        names
            .iter()
            .try_fold(top, |folder, name| self.entry(folder, name))
            .filter(|ino| self.nodes.contains_key(ino))
    }

    pub fn dataset_at(&self, ino: Ino) -> Option<DatasetId> {
        self.datasets.iter().find(|(id, it)| it.root == ino && **id != DatasetId::WHOLE).map(|(id, _)| *id)
    }

    pub fn dataset_named(&self, name: &[u8]) -> Option<DatasetId> {
        self.dataset_at(self.entry(Ino::ROOT, name)?)
    }

    pub fn dataset_along(&self, path: &Path) -> DatasetId {
        path.0.first().and_then(|name| self.dataset_named(name)).unwrap_or_default()
    }

    /// What a quota counts.
    pub fn size_of(&self, dataset: DatasetId) -> u64 {
        let is_counted =
            |node: &&Node| node.dataset == dataset && node.links > 0 && node.kind() == Kind::File;
        self.nodes.values().filter(is_counted).map(|node| node.contents.len()).sum()
    }

    /// Where a snapshot may have a path of the live tree: each start, with the names from there on.
    pub fn starts<'a>(&self, path: &'a Path, of: DatasetId) -> Vec<(Ino, &'a [Name])> {
        let (dataset, mut starts) = (self.dataset_along(path), Vec::new());
        starts.extend((of == DatasetId::WHOLE).then_some((Ino::ROOT, &path.0[..])));
        if dataset != DatasetId::WHOLE && of.covers(dataset) {
            starts.push((self.datasets[&dataset].root, &path.0[1..]));
        }
        starts
    }

    /// What a snapshot has at a path of the live tree.
    pub fn find_in(&self, title: &Title, path: &Path) -> Option<Ino> {
        let tree = &self.snapshots.get(title)?.tree;
        self.starts(path, title.0).into_iter().find_map(|(top, names)| tree.descend(top, names))
    }

    /// What has to be set to make it the other.
    pub fn facts_for(&self, other: &Self) -> Vec<Fact> {
        fn changes<K: Ord + Clone, V: PartialEq + Clone>(
            old: &BTreeMap<K, V>,
            new: &BTreeMap<K, V>,
        ) -> Vec<(K, Option<V>)> {
            let keys = BTreeSet::from_iter(old.keys().chain(new.keys()));
            keys.into_iter()
                .filter(|key| old.get(key) != new.get(key))
                .map(|key| (key.clone(), new.get(key).cloned()))
                .collect()
        }
        let nodes = changes(&self.nodes, &other.nodes).into_iter().map(|(ino, it)| Fact::Node(ino, it));
        let entries = changes(&self.entries, &other.entries)
            .into_iter()
            .map(|((folder, name), it)| Fact::Entry(folder, name, it));
        let snapshots = changes(&self.snapshots, &other.snapshots)
            .into_iter()
            .map(|(title, it)| Fact::Snapshot(title, it));
        let datasets =
            changes(&self.datasets, &other.datasets).into_iter().map(|(id, it)| Fact::Dataset(id, it));
        nodes.chain(entries).chain(snapshots).chain(datasets).collect()
    }

    fn edit(&mut self, ino: Ino, change: impl FnOnce(&mut Node)) {
        let mut node = self.nodes[&ino].clone();
        change(&mut node);
        self.set(Fact::Node(ino, Some(node)));
    }

    /// Gives or takes a name, and counts the links.
    fn name(&mut self, folder: Ino, name: &[u8], ino: Ino, is_given: bool) {
        let (sign, subfolders) = (if is_given { 1 } else { -1 }, i32::from(self.nodes[&ino].is_directory()));
        self.edit(ino, |node| node.links = node.links.wrapping_add_signed(sign * (1 + subfolders)));
        self.edit(folder, |node| node.links = node.links.wrapping_add_signed(sign * subfolders));
        self.set(Fact::Entry(folder, name.to_vec(), is_given.then_some(ino)));
    }

    fn empty(&mut self, top: Ino) {
        self.below(top)
            .into_iter()
            .rev()
            .for_each(|(folder, name, ino)| self.name(folder, &name, ino, false));
    }

    fn remove(&mut self, folder: Ino, name: &[u8]) {
        if let Some(ino) = self.entry(folder, name) {
            self.empty(ino);
            self.name(folder, name, ino, false);
        }
    }

    pub fn take_snapshot(&mut self, title: Title, id: SnapshotId) -> Result<(), Refused> {
        refuse_if(self.snapshots.contains_key(&title))?;
        let (root, mut tree) = (self.datasets[&title.0].root, Self::default());
        let below = self.below(root);
        for ino in below.iter().map(|(.., ino)| *ino).chain([root]) {
            tree.set(Fact::Node(ino, Some(Node { dataset: DatasetId::WHOLE, ..self.nodes[&ino].clone() })));
        }
        below.into_iter().for_each(|(folder, name, ino)| _ = tree.set(Fact::Entry(folder, name, Some(ino))));
        self.set(Fact::Snapshot(title, Some(Snapshot { id, root, is_held: false, tree: tree.into() })));
        Ok(())
    }

    /// Of a folder that is in the root by now.
    pub fn make_dataset(&mut self, root: Ino, id: DatasetId, quota: Option<u64>) -> Result<(), Refused> {
        refuse_if(!self.nodes[&root].is_directory() || self.dataset_at(root).is_some())?;
        let below = Vec::from_iter(self.below(root).into_iter().map(|(.., ino)| ino));
        for ino in below.iter().chain([&root]) {
            let has_link_outside =
                || self.nodes[ino].links as usize > below.iter().filter(|it| *it == ino).count();
            refuse_if(!self.nodes[ino].is_directory() && self.nodes[ino].links > 1 && has_link_outside())?;
            self.edit(*ino, |node| node.dataset = id);
        }
        self.set(Fact::Dataset(id, Some(Dataset { root, quota, mode: 0o555 })));
        Ok(())
    }

    pub fn delete_dataset(&mut self, name: &[u8], is_forced: bool, now: Time) -> Result<(), Refused> {
        let id = self.dataset_named(name).ok_or(Refused)?;
        refuse_if(!is_forced && self.children(self.datasets[&id].root).next().is_some())?;
        for (title, snapshot) in self.snapshots.clone().into_iter().filter(|(title, _)| title.0 == id) {
            refuse_if(!is_forced || snapshot.is_held)?;
            self.set(Fact::Snapshot(title, None));
        }
        self.remove(Ino::ROOT, name);
        self.edit(Ino::ROOT, |root| root.mtime = now);
        self.set(Fact::Dataset(id, None));
        Ok(())
    }

    /// The folders of a snapshot that have the last name of a path.
    pub fn holders_of(&self, path: &Path, title: &Title) -> Vec<Ino> {
        let tree = &self.snapshots[title].tree;
        let holder = |(top, names): (Ino, &[Name])| {
            let (name, above) = names.split_last()?;
            tree.descend(top, above).filter(|folder| tree.entry(*folder, name).is_some())
        };
        self.starts(path, title.0).into_iter().filter_map(holder).collect()
    }

    pub fn purge(&mut self, path: &Path, now: Time) -> Result<(), Refused> {
        let (name, above) = path.0.split_last().ok_or(Refused)?;
        refuse_if(above.is_empty() && self.dataset_named(name).is_some())?;
        let before = self.clone();
        for (title, snapshot) in &before.snapshots {
            let mut tree = Self::clone(&snapshot.tree);
            for folder in before.holders_of(path, title) {
                refuse_if(snapshot.is_held)?;
                tree.remove(folder, name);
            }
            tree.nodes.retain(|_, node| node.links > 0);
            self.set(Fact::Snapshot(title.clone(), Some(Snapshot { tree: tree.into(), ..snapshot.clone() })));
        }
        if let Some(folder) =
            self.descend(Ino::ROOT, above).filter(|folder| self.entry(*folder, name).is_some())
        {
            self.remove(folder, name);
            self.edit(folder, |node| node.mtime = now);
        }
        refuse_if(*self == before)
    }

    /// `made` is what the real filesystem has chosen, if it has rolled back: the snapshot that it took, and the inode
    /// for each name, by the snapshot's folder and entry. The top has an empty name.
    pub fn roll_back(
        &mut self,
        path: &Path,
        title: &Title,
        made: Option<(&(Name, SnapshotId), &Copies)>,
    ) -> Result<(), Refused> {
        let (old_top, dataset) = (self.find_in(title, path).ok_or(Refused)?, self.dataset_along(path));
        let (old, live_top) = (self.snapshots[title].tree.clone(), self.descend(Ino::ROOT, &path.0));
        let folder = self.descend(Ino::ROOT, &path.0[..path.0.len().saturating_sub(1)]).ok_or(Refused)?;
        refuse_if(!self.nodes[&folder].is_directory())?;
        let is_refilled =
            old.nodes[&old_top].is_directory() && live_top.is_some_and(|top| self.nodes[&top].is_directory());
        refuse_if(!is_refilled && live_top.is_some_and(|top| self.dataset_at(top).is_some()))?;
        let is_lost =
            |it: &Dataset| it.root != Ino::ROOT && old.children(Ino::ROOT).all(|(_, ino)| ino != it.root);
        let lost = Vec::from_iter(
            self.datasets.iter().filter(|(_, it)| path.0.is_empty() && is_lost(it)).map(|(id, _)| *id),
        );
        refuse_if(self.snapshots.keys().any(|title| lost.contains(&title.0)))?;
        let Some(((name, id), copies)) = made else { return Ok(()) };

        self.take_snapshot((dataset, name.clone()), *id)?;
        lost.into_iter().for_each(|id| _ = self.set(Fact::Dataset(id, None)));
        match live_top.filter(|_| is_refilled) {
            Some(top) => self.empty(top),
            None => self.remove(folder, path.0.last().unwrap()),
        }
        let top = copies[&(old_top, Name::new())];
        assert!(!is_refilled || Some(top) == live_top);
        self.copy_node(&old.nodes[&old_top], top, folder);
        if !is_refilled {
            self.name(folder, path.0.last().unwrap(), top, true);
        }
        let (mut numbers, mut originals) =
            (BTreeMap::from([((old_top, DatasetId::WHOLE), top)]), BTreeMap::new());
        for (old_folder, name, original) in old.below(old_top) {
            let (folder, ino) =
                (numbers[&(old_folder, DatasetId::WHOLE)], copies[&(old_folder, name.clone())]);
            self.copy_node(&old.nodes[&original], ino, folder);
            self.name(folder, &name, ino, true);
            // Names share an inode just as they did, but that no hard link leads out of a dataset.
            let within =
                if old.nodes[&original].is_directory() { DatasetId::WHOLE } else { self.nodes[&ino].dataset };
            assert_eq!(*numbers.entry((original, within)).or_insert(ino), ino, "a hard link is broken");
            assert_eq!(*originals.entry(ino).or_insert(original), original, "two files have become one");
        }
        Ok(())
    }

    /// Gives an inode the form of an old one. It may have that already, and names elsewhere.
    fn copy_node(&mut self, old: &Node, ino: Ino, folder: Ino) {
        let (live, dataset) =
            (self.nodes.get(&ino), self.dataset_at(ino).unwrap_or(self.nodes[&folder].dataset));
        let (links, parent) = (live.map_or(0, |live| live.links), old.parent.map(|_| folder));
        let new = Node { links, parent, dataset, ..old.clone() };
        assert!(
            live.is_none_or(|live| live.is_directory() || *live == new),
            "{ino} was {live:?}, and is {new:?}"
        );
        self.set(Fact::Node(ino, Some(new)));
    }
}

pub type Copies = BTreeMap<(Ino, Name), Ino>;
