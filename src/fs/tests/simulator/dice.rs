//! Draws operations that mostly succeed, with bytes that repeat, nearly repeat, or are zeros.

use std::rc::Rc;

use fastrand::Rng;

use super::super::tree::{Name, Title, Tree};
use super::mix::{Activity, pick};
use super::op::{Data, Op, Path, Place};
use crate::fs::{Allocation, Changes, Replace};
use crate::meta::{DatasetId, Flags, Ino, Kind, Time};
use crate::settings::Compression;
use crate::store::{Block, BlockId, frame};
use crate::testing::{noise, prose};

const SNAPSHOTS: [&str; 4] = ["one", "two", "three", "four"];

pub struct Dice {
    pub random: Rng,
    /// The longest write. Files get a few times as long.
    scale: u64,
    corpus: Rc<[u8]>,
}

impl Dice {
    /// If it `nests`, some of its bytes are the frames of another store, with the same ids.
    pub fn new(seed: u64, scale: u64, nests: bool) -> Self {
        let len = scale as usize;
        let frame =
            |id| frame::encode(BlockId(id % 50 + 1), 7, &Block::whole(noise(id, 1200)), Compression::None).1;
        let unique = if nests { (0..).flat_map(frame).take(len).collect() } else { noise(seed, len) };
        let corpus = [prose(seed, len), vec![0; len / 4], unique].concat().into();
        Self { random: Rng::with_seed(seed), scale, corpus }
    }

    pub fn fork(&mut self) -> Self {
        Self { random: self.random.fork(), corpus: Rc::clone(&self.corpus), ..*self }
    }

    pub fn pick<T: Clone, const N: usize>(&mut self, choices: [T; N]) -> T {
        pick(&mut self.random, choices)
    }

    pub fn one_in(&mut self, odds: u32) -> bool {
        self.random.u32(..odds) == 0
    }

    pub fn dataset(&mut self, model: &Tree) -> DatasetId {
        self.random.choice(model.datasets.keys()).copied().unwrap_or_default()
    }

    /// The root of the filesystem, or of a dataset.
    pub fn root(&mut self, model: &Tree) -> Ino {
        model.datasets[&self.dataset(model)].root
    }

    pub fn new_title(&mut self, model: &Tree) -> Title {
        (self.dataset(model), self.pick(SNAPSHOTS).into())
    }

    pub fn old_title(&mut self, model: &Tree) -> Title {
        let title = self.random.choice(model.snapshots.keys()).filter(|_| !self.one_in(3));
        title.cloned().unwrap_or_else(|| self.new_title(model))
    }

    /// One that the live tree has, or this snapshot of it. It goes down a few names at random.
    pub fn path(&mut self, model: &Tree, title: &Title, least: u32) -> Path {
        let (snapshot, mut names) = (model.snapshots.get(title).filter(|_| !self.one_in(3)), Vec::new());
        let root = model.datasets[&title.0].root;
        names.extend(model.children(Ino::ROOT).filter(|(_, ino)| *ino == root).map(|(name, _)| name.clone()));
        let (tree, mut ino) = (snapshot.map_or(model, |it| &it.tree), root);
        for _ in 0..least + self.pick([0, 0, 1, 2, 5]) {
            let Some((name, next)) = self.random.choice(Vec::from_iter(tree.children(ino))) else { break };
            names.push(name.clone());
            ino = next;
        }
        Path(names)
    }

    /// Mostly that of a folder.
    fn name_in_root(&mut self, model: &Tree) -> Name {
        let folders = model.children(Ino::ROOT).filter(|(_, ino)| model.nodes[ino].is_directory());
        let name = self.random.choice(Vec::from_iter(folders)).filter(|_| !self.one_in(3));
        name.map_or_else(|| vec![self.random.u8(b'a'..=b'k')], |(name, _)| name.clone())
    }

    fn quota(&mut self) -> Option<u64> {
        self.one_in(3).then(|| self.random.u64(1..8 * self.scale))
    }

    /// Now and then one of a snapshot or of another kind, on which the operation may have to fail.
    pub fn inode(&mut self, model: &Tree, kind: Option<Kind>) -> Ino {
        let odds = if kind.is_some() { 12 } else { 6 };
        let snapshot = model.snapshots.get(&self.old_title(model)).filter(|_| self.one_in(odds));
        let (tree, kind) = (snapshot.map_or(model, |it| &it.tree), kind.filter(|_| !self.one_in(20)));
        let fitting = tree.nodes.iter().filter(|(_, node)| kind.is_none_or(|kind| kind == node.kind()));
        let ino = self
            .random
            .choice(Vec::from_iter(fitting))
            .map_or(snapshot.map_or(Ino::ROOT, |it| it.root), |(ino, _)| *ino);
        snapshot.map_or(ino, |snapshot| snapshot.id.ino(ino))
    }

    pub fn new_place(&mut self, model: &Tree) -> Place {
        let folder =
            if self.random.bool() { self.root(model) } else { self.inode(model, Some(Kind::Directory)) };
        Place(folder, vec![self.random.u8(b'a'..=b'h')])
    }

    pub fn old_place(&mut self, model: &Tree) -> Place {
        let entry = self.random.choice(model.entries.keys()).filter(|_| !self.one_in(10));
        entry.map_or_else(|| self.new_place(model), |(folder, name)| Place(*folder, name.clone()))
    }

    pub fn len(&mut self) -> u64 {
        let most = self.pick([100, self.scale.min(5000), self.scale / 4, self.scale]);
        self.random.u64(1..=most)
    }

    pub fn offset(&mut self, model: &Tree, ino: Ino) -> u64 {
        let size = model.node(ino).unwrap().contents.len();
        let size = if size < 3 * self.scale { size } else { self.random.u64(..size) };
        let (inside, beyond) = (self.random.u64(..=size), size + self.len());
        self.pick([0, size, size, inside, inside, inside / 4096 * 4096, beyond])
    }

    pub fn data(&mut self, len: u64) -> Data {
        let len = len as usize;
        let anywhere = self.random.usize(..self.corpus.len() - len);
        let start = self.pick([0, anywhere]);
        let mut bytes = match self.random.u8(..6) {
            0 => noise(self.random.u64(..), len),
            _ => self.corpus[start..start + len].to_vec(),
        };
        for _ in 0..self.pick([0, 0, 1, len / 700]) {
            bytes[self.random.usize(..len)] = self.random.u8(..);
        }
        Data(bytes.into())
    }

    /// `None` for an activity that is more than one operation, or none.
    pub fn op(&mut self, activity: Activity, model: &Tree) -> Option<Op> {
        let (file, ino) = (self.inode(model, Some(Kind::File)), self.inode(model, None));
        let (place, at, len) = (self.new_place(model), self.offset(model, file), self.len());
        Some(match activity {
            Activity::Make => {
                let other = self.pick([libc::S_IFDIR, libc::S_IFDIR, libc::S_IFLNK, libc::S_IFIFO]);
                let mode = self.pick([libc::S_IFREG, libc::S_IFREG, other]) | self.random.u32(..0o10000);
                Op::Make { place, mode, owner: (self.random.u32(..3), self.random.u32(..3)) }
            }
            Activity::MakeUnnamed => Op::MakeUnnamed { folder: place.0 },
            Activity::Link => Op::Link { ino: file, place },
            Activity::Remove => Op::Remove { place: self.old_place(model), as_directory: self.one_in(4) },
            Activity::Rename => Op::Rename {
                from: self.old_place(model),
                to: if self.random.bool() { place } else { self.old_place(model) },
                replace: self.pick([Replace::Allowed, Replace::Allowed, Replace::Never, Replace::Exchange]),
                hides: self.one_in(10),
            },
            Activity::Write => Op::Write { ino: file, at, data: self.data(len), is_mapped: self.one_in(10) },
            Activity::Truncate => Op::Truncate { ino: file, size: at },
            Activity::Allocate => {
                let how = self.pick([Allocation::Allocate, Allocation::Zero, Allocation::Punch]);
                Op::Allocate { ino: file, at, len, how, grow: how != Allocation::Punch && self.random.bool() }
            }
            Activity::Copy => {
                let source = self.inode(model, Some(Kind::File));
                Op::Copy {
                    from: (source, self.offset(model, source)),
                    to: (file, at),
                    len: len * self.pick([1, 8]),
                }
            }
            Activity::Change => {
                let mtime = Time {
                    seconds: self.random.i64(-1 << 33..1 << 33),
                    nanoseconds: self.random.u32(..1_000_000_000),
                };
                let changes = [
                    Changes { mode: Some(self.random.u32(..0o10000)), ..Changes::default() },
                    Changes {
                        uid: Some(self.random.u32(..)),
                        gid: Some(self.random.u32(..3)),
                        ..Changes::default()
                    },
                    Changes { mtime: Some(mtime), ..Changes::default() },
                ];
                Op::Change { ino, changes: self.pick(changes) }
            }
            Activity::SetXattr => {
                let value = (!self.one_in(3)).then(|| self.data(len.min(64 << 10)));
                Op::SetXattr { ino, name: self.pick([&b"user.a"[..], b"trusted.b"]), value }
            }
            Activity::SetFlags => {
                let flags =
                    Flags { immutable: self.one_in(4), append_only: self.one_in(4), no_dump: self.one_in(4) };
                Op::SetFlags { ino, flags }
            }
            Activity::DropPrivileges => Op::DropPrivileges { ino },
            // Trees would double with each.
            Activity::CloneTree if model.nodes.len() < 1500 => Op::Clone { source: ino, place },
            Activity::Snapshot => Op::Snapshot { title: self.new_title(model) },
            Activity::DeleteSnapshot => Op::DeleteSnapshot { title: self.old_title(model) },
            Activity::Hold => Op::Hold { title: self.old_title(model), is_held: self.one_in(3) },
            // Each adds a snapshot.
            Activity::Rollback if model.snapshots.len() < 12 => {
                let title = self.old_title(model);
                Op::Rollback { path: self.path(model, &title, 0), title }
            }
            Activity::Purge => {
                let title = self.old_title(model);
                Op::Purge { path: self.path(model, &title, 1) }
            }
            Activity::CreateDataset if model.datasets.len() < 4 => {
                Op::CreateDataset { name: self.name_in_root(model), quota: self.quota() }
            }
            Activity::SetQuota => Op::SetQuota { name: self.name_in_root(model), quota: self.quota() },
            Activity::DeleteDataset => {
                Op::DeleteDataset { name: self.name_in_root(model), is_forced: self.random.bool() }
            }
            Activity::CloseSnapshots => {
                Op::CloseSnapshots { dataset: self.dataset(model), mode: self.random.u32(..0o1000) }
            }
            _ => return None,
        })
    }
}
