//! What each operation must do to a tree, in code too plain to be wrong.

use std::collections::{BTreeMap, BTreeSet};

use libc::{
    EBUSY, EDQUOT, EEXIST, EINVAL, EISDIR, ENODATA, ENOENT, ENOTDIR, ENOTEMPTY, EPERM, EROFS, EXDEV, S_ISGID,
    S_ISUID,
};

use super::super::tree::{Contents, Dataset, Fact, Name, Node, Snapshot, Tree};
use super::op::{Op, Place, TARGET};
use super::past::{Copies, Refused};
use crate::fs::{Allocation, Replace};
use crate::meta::{DatasetId, Ino, Kind, SnapshotId, Time};

/// Stands for the time of the operation, which only the real filesystem knows.
pub const NOW: Time = Time { seconds: i64::MAX, nanoseconds: 0 };
/// In place of an errno, for a command that is refused with a message.
pub const REFUSED: i32 = 0;

impl Tree {
    /// The tree that an inode lies in. `None` if its snapshot is gone.
    pub fn of(&self, ino: Ino) -> Option<&Self> {
        let snapshot = || self.snapshots.values().find(|it| it.id == ino.snapshot()).map(|it| &*it.tree);
        if ino.is_live() { Some(self) } else { snapshot() }
    }

    pub fn node(&self, ino: Ino) -> Option<&Node> {
        self.of(ino)?.nodes.get(&ino.number())
    }

    pub fn at(&self, Place(folder, name): &Place) -> Option<Ino> {
        Some(folder.snapshot().ino(self.of(*folder)?.entry(folder.number(), name)?))
    }

    /// Whether `inner` is `outer`, or a folder below it.
    fn contains(&self, outer: Ino, inner: Ino) -> bool {
        let above =
            self.node(inner).and_then(|node| node.parent).filter(|_| inner.is_live() && inner != Ino::ROOT);
        outer == inner || above.is_some_and(|above| self.contains(outer, above))
    }

    /// The inodes that an operation names.
    pub fn named_by(op: &Op) -> Vec<Ino> {
        match op {
            Op::Make { place, .. } | Op::Remove { place, .. } => vec![place.0],
            Op::Link { ino, place } | Op::Clone { source: ino, place } => vec![*ino, place.0],
            Op::Rename { from, to, .. } => vec![from.0, to.0],
            Op::Copy { from, to, .. } => vec![from.0, to.0],
            Op::MakeUnnamed { folder: ino }
            | Op::Write { ino, .. }
            | Op::Truncate { ino, .. }
            | Op::Allocate { ino, .. }
            | Op::Change { ino, .. }
            | Op::SetXattr { ino, .. }
            | Op::SetFlags { ino, .. }
            | Op::DropPrivileges { ino } => vec![*ino],
            _ => Vec::new(),
        }
    }

    /// The inodes that no other call may use meanwhile, as the kernel's locks would have it. `None` for all.
    pub fn locked_by(&self, op: &Op) -> Option<Vec<Ino>> {
        const RENAMES: Ino = Ino(0);
        let more = match op {
            _ if op.needs_all() => return None,
            Op::Remove { place, .. } => vec![self.at(place)],
            Op::Rename { from, to, .. } => vec![self.at(from), self.at(to), Some(RENAMES)],
            Op::DeleteSnapshot { title } | Op::Hold { title, .. } => {
                vec![self.snapshots.get(title).map(|it| it.id.ino(it.root)), Some(title.0.folder())]
            }
            Op::CloseSnapshots { dataset, .. } => vec![Some(dataset.folder())],
            _ => Vec::new(),
        };
        let named = Self::named_by(op);
        // Under a quota, what one call may do depends on the others.
        let datasets = named.iter().filter_map(|ino| self.datasets.get(&self.nodes.get(ino)?.dataset));
        let roots = Vec::from_iter(datasets.filter(|it| it.quota.is_some()).map(|it| it.root));
        Some(named.into_iter().chain(more.into_iter().flatten()).chain(roots).collect())
    }
}

/// What the real filesystem has chosen, where it is free to.
#[derive(Default)]
pub struct Choices {
    /// The number of the new inode; for a clone, that of each copy by its original's.
    pub born: Ino,
    pub copies: BTreeMap<Ino, Ino>,
    /// The snapshot that it has taken, and for a rollback the inode of each name.
    pub snapshot: Option<(Name, SnapshotId)>,
    pub restored: Copies,
    pub dataset: DatasetId,
    /// For a command: whether it has taken effect.
    pub is_made: bool,
}

struct Plan<'a> {
    tree: &'a Tree,
    choices: &'a Choices,
    nodes: BTreeMap<Ino, Node>,
    others: Vec<Fact>,
    refusals: Vec<i32>,
}

/// The facts that an operation sets; or every errno that it may fail with, if it must fail.
pub fn plan(tree: &Tree, op: &Op, choices: &Choices) -> Result<Vec<Fact>, Vec<i32>> {
    let mut plan = Plan { tree, choices, nodes: BTreeMap::new(), others: Vec::new(), refusals: Vec::new() };
    plan.make(op);
    plan.require_quota();
    let nodes = plan.nodes.into_iter().map(|(ino, node)| Fact::Node(ino, Some(node)));
    if plan.refusals.is_empty() { Ok(nodes.chain(plan.others).collect()) } else { Err(plan.refusals) }
}

impl Plan<'_> {
    fn refuse_if(&mut self, condition: bool, errno: i32) {
        self.refusals.extend(condition.then_some(errno));
    }

    /// What a file without a name holds is not counted, but it has to fit if it grows.
    fn require_quota(&mut self) {
        let mut added = BTreeMap::<DatasetId, u64>::new();
        for (ino, new) in self.nodes.iter().filter(|(ino, node)| ino.is_live() && node.kind() == Kind::File) {
            let (old, size) = (self.tree.nodes.get(ino), new.contents.len());
            let (had_name, old_size) = old.map_or((false, 0), |old| (old.links > 0, old.contents.len()));
            let is_asked = size > old_size || (new.links > 0 && !had_name);
            *added.entry(new.dataset).or_default() +=
                if is_asked { size - if had_name { old_size } else { 0 } } else { 0 };
        }
        added.into_iter().for_each(|(dataset, added)| self.require_room(dataset, added));
    }

    fn require_room(&mut self, dataset: DatasetId, added: u64) {
        let quota = self.tree.datasets.get(&dataset).and_then(|it| it.quota);
        self.refuse_if(
            added > 0 && quota.is_some_and(|quota| self.tree.size_of(dataset) + added > quota),
            EDQUOT,
        );
    }

    /// For a command, which works on a copy of the whole tree.
    fn command(&mut self, change: impl FnOnce(&mut Tree) -> Result<(), Refused>) {
        let mut tree = self.tree.clone();
        for (ino, node) in std::mem::take(&mut self.nodes) {
            tree.set(Fact::Node(ino, Some(node)));
        }
        self.others.drain(..).for_each(|fact| _ = tree.set(fact));
        self.refuse_if(change(&mut tree).is_err(), REFUSED);
        self.others = self.tree.facts_for(&tree);
    }

    fn is_across(&self, a: Ino, b: Ino) -> bool {
        self.tree.node(a).unwrap().dataset != self.tree.node(b).unwrap().dataset
    }

    /// An inode to change.
    fn node(&mut self, ino: Ino) -> &mut Node {
        self.refuse_if(!ino.is_live(), EROFS);
        self.nodes.entry(ino).or_insert_with(|| self.tree.node(ino).unwrap().clone())
    }

    fn add_to(&mut self, ino: Ino) -> &mut Node {
        let flags = self.node(ino).flags;
        self.refuse_if(flags.immutable, EPERM);
        self.node(ino)
    }

    fn alter(&mut self, ino: Ino) -> &mut Node {
        let flags = self.add_to(ino).flags;
        self.refuse_if(flags.append_only, EPERM);
        self.node(ino)
    }

    fn require_file(&mut self, ino: Ino) -> &Contents {
        let node = self.tree.node(ino).unwrap();
        self.refuse_if(node.kind() != Kind::File, if node.is_directory() { EISDIR } else { EINVAL });
        &node.contents
    }

    fn contents(&mut self, ino: Ino) -> &mut Contents {
        self.require_file(ino);
        self.node(ino).mtime = NOW;
        &mut self.node(ino).contents
    }

    fn require_may_write_at(&mut self, ino: Ino, at: u64) {
        match at < self.require_file(ino).len() {
            true => self.alter(ino),
            false => self.add_to(ino),
        };
    }

    fn require_folder(&mut self, ino: Ino) {
        let (is_directory, links) = (self.add_to(ino).is_directory(), self.node(ino).links);
        self.refuse_if(!is_directory, ENOTDIR);
        self.refuse_if(links == 0, ENOENT);
    }

    fn require_free(&mut self, place: &Place) {
        self.require_folder(place.0);
        self.refuse_if(self.tree.at(place).is_some(), EEXIST);
    }

    fn require_removable(&mut self, ino: Ino, as_directory: bool) {
        let (is_directory, tree) = (self.alter(ino).is_directory(), self.tree.of(ino).unwrap());
        self.refuse_if(is_directory != as_directory, if as_directory { ENOTDIR } else { EISDIR });
        self.refuse_if(tree.children(ino.number()).next().is_some(), ENOTEMPTY);
        self.refuse_if(self.tree.dataset_at(ino).is_some(), EBUSY);
    }

    fn bear(&mut self, folder: Ino, mode: u32, owner: (u32, u32)) -> Ino {
        let (mut node, folder) = (Node { mode, owner, mtime: NOW, ..Node::default() }, self.node(folder));
        (node.flags.no_dump, node.dataset) = (folder.flags.no_dump, folder.dataset);
        if folder.mode & S_ISGID != 0 {
            (node.owner.1, node.mode) =
                (folder.owner.1, mode | if node.is_directory() { S_ISGID } else { 0 });
        }
        if node.kind() == Kind::Symlink {
            node.contents = TARGET.into();
        }
        self.nodes.insert(self.choices.born, node);
        self.choices.born
    }

    /// Gives or takes a name. A folder has two links of its own, and adds one to the folder that it is in.
    fn set_name(&mut self, Place(folder, name): &Place, ino: Ino, is_given: bool) {
        let (node, sign) = (self.node(ino), if is_given { 1 } else { -1 });
        let subfolders = i32::from(node.is_directory());
        node.links = node.links.wrapping_add_signed(sign * (1 + subfolders));
        if is_given && node.is_directory() {
            node.parent = Some(*folder);
        }
        self.node(*folder).links = self.node(*folder).links.wrapping_add_signed(sign * subfolders);
        self.others.push(Fact::Entry(*folder, name.clone(), is_given.then_some(ino)));
    }

    fn change_name(&mut self, place: &Place, ino: Ino, is_given: bool) {
        self.set_name(place, ino, is_given);
        self.node(place.0).mtime = NOW;
    }

    fn make(&mut self, op: &Op) {
        match op {
            Op::Make { place, mode, owner } => {
                self.require_free(place);
                let ino = self.bear(place.0, *mode, *owner);
                self.change_name(place, ino, true);
            }
            Op::MakeUnnamed { folder } => {
                self.require_folder(*folder);
                self.bear(*folder, libc::S_IFREG, (0, 0));
            }
            Op::Link { ino, place } => {
                self.require_free(place);
                self.refuse_if(!ino.is_live() || self.is_across(*ino, place.0), EXDEV);
                let is_directory = self.alter(*ino).is_directory();
                self.refuse_if(is_directory, EPERM);
                self.change_name(place, *ino, true);
            }
            Op::Remove { place, as_directory } => {
                self.require_folder(place.0);
                let Some(ino) = self.tree.at(place) else { return self.refuse_if(true, ENOENT) };
                self.alter(place.0);
                self.require_removable(ino, *as_directory);
                self.change_name(place, ino, false);
            }
            Op::Rename { from, to, replace, hides } => self.rename(from, to, *replace, *hides),
            Op::Write { ino, at, data, is_mapped } => {
                if !is_mapped {
                    self.require_may_write_at(*ino, *at);
                }
                self.contents(*ino).write(*at, &data.0);
            }
            Op::Truncate { ino, size } => {
                self.alter(*ino);
                self.contents(*ino).resize(*size);
            }
            Op::Allocate { ino, at, len, how, grow } => {
                match how {
                    Allocation::Allocate => self.add_to(*ino),
                    _ => self.alter(*ino),
                };
                let contents = self.contents(*ino);
                let size = contents.len().max(if *grow { at + len } else { 0 });
                if *how != Allocation::Allocate {
                    contents.write(*at, &vec![0; *len as usize]);
                }
                contents.resize(size);
            }
            Op::Copy { from, to, len } => {
                let source = self.require_file(from.0);
                let bytes = source.read(from.1.min(source.len())..(from.1 + len).min(source.len()));
                self.require_may_write_at(to.0, to.1);
                self.refuse_if(from.0 == to.0 && from.1.abs_diff(to.1) < bytes.len() as u64, EINVAL);
                if !bytes.is_empty() {
                    self.contents(to.0).write(to.1, &bytes);
                }
            }
            Op::Change { ino, changes } => {
                let node = self.alter(*ino);
                node.mode = changes.mode.map_or(node.mode, |mode| node.mode & libc::S_IFMT | mode);
                node.owner = (changes.uid.unwrap_or(node.owner.0), changes.gid.unwrap_or(node.owner.1));
                node.mtime = changes.mtime.unwrap_or(node.mtime);
            }
            Op::SetXattr { ino, name, value: Some(value) } => {
                self.alter(*ino).xattrs.insert(name.to_vec(), value.0[..].into());
            }
            Op::SetXattr { ino, name, value: None } => {
                let removed = self.alter(*ino).xattrs.remove(*name);
                self.refuse_if(removed.is_none(), ENODATA);
            }
            Op::SetFlags { ino, flags } => {
                let old = std::mem::replace(&mut self.node(*ino).flags, *flags);
                self.refuse_if(old.immutable && flags.immutable && old != *flags, EPERM);
            }
            Op::DropPrivileges { ino } => {
                if !self.node(*ino).is_directory() && self.node(*ino).mode & (S_ISUID | S_ISGID) != 0 {
                    self.alter(*ino).mode &= !(S_ISUID | S_ISGID);
                }
            }
            Op::Clone { source, place } => self.clone_tree(*source, place),
            Op::Snapshot { title } => {
                let id = self.choices.snapshot.as_ref().map_or(SnapshotId::LIVE, |(_, id)| *id);
                self.command(|tree| tree.take_snapshot(title.clone(), id));
            }
            Op::DeleteSnapshot { title } => {
                self.refuse_if(self.tree.snapshots.get(title).is_none_or(|it| it.is_held), REFUSED);
                self.others.push(Fact::Snapshot(title.clone(), None));
            }
            Op::Hold { title, is_held } => {
                let snapshot =
                    self.tree.snapshots.get(title).map(|it| Snapshot { is_held: *is_held, ..it.clone() });
                self.refuse_if(snapshot.is_none(), REFUSED);
                self.others.push(Fact::Snapshot(title.clone(), snapshot));
            }
            Op::Rollback { path, title } => {
                let made = self.choices.snapshot.as_ref().map(|snapshot| (snapshot, &self.choices.restored));
                self.command(|tree| tree.roll_back(path, title, made));
            }
            Op::Purge { path } => self.command(|tree| tree.purge(path, NOW)),
            Op::CreateDataset { name, quota } => {
                let (place, id) = (Place(Ino::ROOT, name.clone()), self.choices.dataset);
                let root = self.tree.at(&place).unwrap_or_else(|| {
                    self.make(&Op::Make { place, mode: libc::S_IFDIR | 0o755, owner: (0, 0) });
                    self.choices.born
                });
                self.command(|tree| tree.make_dataset(root, id, *quota));
            }
            Op::SetQuota { name, quota } => match self.tree.dataset_named(name) {
                Some(id) => self
                    .others
                    .push(Fact::Dataset(id, Some(Dataset { quota: *quota, ..self.tree.datasets[&id] }))),
                None => self.refuse_if(true, REFUSED),
            },
            Op::DeleteDataset { name, is_forced } => {
                self.command(|tree| tree.delete_dataset(name, *is_forced, NOW))
            }
            Op::CloseSnapshots { dataset, mode } => {
                self.others.push(Fact::Dataset(
                    *dataset,
                    Some(Dataset { mode: *mode, ..self.tree.datasets[dataset] }),
                ));
            }
        }
    }

    fn rename(&mut self, from: &Place, to: &Place, replace: Replace, hides: bool) {
        self.require_folder(from.0);
        self.require_folder(to.0);
        let Some(source) = self.tree.at(from) else { return self.refuse_if(true, ENOENT) };
        let target = self.tree.at(to);
        self.refuse_if(replace == Replace::Never && target.is_some(), EEXIST);
        self.refuse_if(replace == Replace::Exchange && target.is_none(), ENOENT);
        self.refuse_if(self.tree.contains(source, to.0), EINVAL);
        if target == Some(source) {
            return;
        }
        let moved = [Some(source), target.filter(|_| replace == Replace::Exchange)];
        self.refuse_if(
            from.0 != to.0 && moved.into_iter().flatten().any(|it| self.tree.dataset_at(it).is_some()),
            EBUSY,
        );
        self.refuse_if(self.is_across(from.0, to.0), EXDEV);
        self.alter(from.0);
        let is_directory = self.alter(source).is_directory();
        self.change_name(from, source, false);
        if let Some(target) = target {
            self.alter(to.0);
            self.change_name(to, target, false);
            if replace == Replace::Exchange {
                self.alter(target);
                self.refuse_if(self.tree.contains(target, from.0), EINVAL);
                self.change_name(from, target, true);
            } else {
                self.require_removable(target, is_directory);
            }
        }
        self.change_name(to, source, true);
        if hides && replace != Replace::Exchange {
            let whiteout = self.bear(from.0, libc::S_IFCHR, (0, 0));
            self.change_name(from, whiteout, true);
        }
    }

    fn clone_tree(&mut self, source: Ino, place: &Place) {
        self.require_free(place);
        let tree = self.tree.of(source).unwrap();
        self.refuse_if(tree.nodes[&source.number()].links == 0, ENOENT);
        self.refuse_if(self.tree.contains(source, place.0), REFUSED);
        let (copies, dataset) = (&self.choices.copies, self.node(place.0).dataset);
        if copies.is_empty() {
            let originals = BTreeSet::from_iter(
                tree.below(source.number()).into_iter().map(|it| it.2).chain([source.number()]),
            );
            let files = originals.iter().map(|ino| &tree.nodes[ino]).filter(|node| node.kind() == Kind::File);
            return self.require_room(dataset, files.map(|node| node.contents.len()).sum());
        }
        for (original, copy) in copies {
            self.nodes.insert(*copy, Node { links: 0, dataset, ..tree.nodes[original].clone() });
        }
        for (folder, name, ino) in tree.below(source.number()) {
            self.set_name(&Place(copies[&folder], name), copies[&ino], true);
        }
        self.change_name(place, copies[&source.number()], true);
    }
}
