//! What each operation must do to a tree, in code too plain to be wrong.

use std::collections::BTreeMap;

use libc::{
    EEXIST, EINVAL, EISDIR, ENODATA, ENOENT, ENOTDIR, ENOTEMPTY, EPERM, EROFS, EXDEV, S_ISGID, S_ISUID,
};

use super::super::tree::{Contents, Fact, Node, Snapshot, Tree};
use super::op::{Op, Place, TARGET};
use crate::fs::{Allocation, Replace};
use crate::meta::{Ino, Kind, SnapshotId, Time};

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
            Op::Snapshot { .. } | Op::DeleteSnapshot { .. } => Vec::new(),
        }
    }

    /// The inodes that no other call may use meanwhile, as the kernel's locks would have it. `None` for all.
    pub fn locked_by(&self, op: &Op) -> Option<Vec<Ino>> {
        const RENAMES: Ino = Ino(0);
        let more = match op {
            Op::Clone { .. } | Op::Snapshot { .. } => return None,
            Op::Remove { place, .. } => vec![self.at(place)],
            Op::Rename { from, to, .. } => vec![self.at(from), self.at(to), Some(RENAMES)],
            Op::DeleteSnapshot { name } => {
                vec![self.snapshots.get(name).map(|it| it.id.root()), Some(Ino::SNAPSHOTS)]
            }
            _ => Vec::new(),
        };
        Some(Self::named_by(op).into_iter().chain(more.into_iter().flatten()).collect())
    }
}

/// What the real filesystem has chosen, where it is free to.
#[derive(Default)]
pub struct Choices {
    /// The number of the new inode; for a clone, that of each copy by its original's.
    pub born: Ino,
    pub copies: BTreeMap<Ino, Ino>,
    pub snapshot: Option<SnapshotId>,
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
    let nodes = plan.nodes.into_iter().map(|(ino, node)| Fact::Node(ino, Some(node)));
    if plan.refusals.is_empty() { Ok(nodes.chain(plan.others).collect()) } else { Err(plan.refusals) }
}

impl Plan<'_> {
    fn refuse_if(&mut self, condition: bool, errno: i32) {
        self.refusals.extend(condition.then_some(errno));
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
    }

    fn bear(&mut self, folder: Ino, mode: u32, owner: (u32, u32)) -> Ino {
        let (mut node, folder) = (Node { mode, owner, mtime: NOW, ..Node::default() }, self.node(folder));
        node.flags.no_dump = folder.flags.no_dump;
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
                self.refuse_if(!ino.is_live(), EXDEV);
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
            Op::Snapshot { name } => {
                self.refuse_if(self.tree.snapshots.contains_key(name), REFUSED);
                let mut tree = self.tree.clone();
                tree.nodes.retain(|_, node| node.links > 0);
                self.tree.snapshots.keys().for_each(|name| _ = tree.set(Fact::Snapshot(name.clone(), None)));
                let snapshot = self.choices.snapshot.map(|id| Snapshot { id, tree: tree.into() });
                self.others.push(Fact::Snapshot(name.clone(), snapshot));
            }
            Op::DeleteSnapshot { name } => {
                self.refuse_if(!self.tree.snapshots.contains_key(name), REFUSED);
                self.others.push(Fact::Snapshot(name.clone(), None));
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
        let copies = &self.choices.copies;
        if copies.is_empty() {
            return;
        }
        for (original, copy) in copies {
            self.nodes.insert(*copy, Node { links: 0, ..tree.nodes[original].clone() });
        }
        for (folder, name, ino) in tree.below(source.number()) {
            self.set_name(&Place(copies[&folder], name), copies[&ino], true);
        }
        self.change_name(place, copies[&source.number()], true);
    }
}
