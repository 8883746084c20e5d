//! All that a filesystem shows, as one value. Tests read one from the real thing, and the simulator's model is one.

use std::collections::BTreeMap;
use std::fmt;
use std::hash::{Hash, Hasher};
use std::num::Wrapping;
use std::ops::Range;
use std::rc::Rc;

use twox_hash::XxHash3_64;

use crate::error::Result;
use crate::fs::Fs;
use crate::meta::{DatasetId, Entry, Flags, Ino, Inode, Kind, SnapshotId, Time};

const PAGE: usize = 4096;
pub type Name = Vec<u8>;
/// A sum of the hashes of facts, so that a change updates it at the cost of the change.
pub type Digest = Wrapping<u64>;

/// The bytes of a file. Copies share their pages, each of which knows its hash.
#[derive(Clone, Default, PartialEq, Eq)]
pub struct Contents {
    len: u64,
    /// Those of zeros are left out.
    pages: BTreeMap<u64, (u64, Rc<[u8; PAGE]>)>,
}

impl Contents {
    pub fn len(&self) -> u64 {
        self.len
    }

    /// With zeros beyond the end.
    pub fn read(&self, range: Range<u64>) -> Vec<u8> {
        let first = range.start / PAGE as u64;
        let mut bytes = vec![0; (range.end.div_ceil(PAGE as u64) - first) as usize * PAGE];
        for (number, (_, page)) in self.pages.range(first..range.end.div_ceil(PAGE as u64)) {
            bytes[(number - first) as usize * PAGE..][..PAGE].copy_from_slice(&page[..]);
        }
        bytes[range.start as usize % PAGE..][..(range.end - range.start) as usize].to_vec()
    }

    pub fn write(&mut self, mut at: u64, mut bytes: &[u8]) {
        while !bytes.is_empty() {
            let (number, start) = (at / PAGE as u64, at as usize % PAGE);
            let piece = bytes.split_off(..bytes.len().min(PAGE - start)).unwrap();
            let mut page = self.pages.remove(&number).map_or([0; PAGE], |(_, page)| *page);
            page[start..][..piece.len()].copy_from_slice(piece);
            if page != [0; PAGE] {
                self.pages.insert(number, (XxHash3_64::oneshot(&page), Rc::new(page)));
            }
            at += piece.len() as u64;
            self.len = self.len.max(at);
        }
    }

    pub fn resize(&mut self, len: u64) {
        self.write(len, &[0; PAGE]);
        self.pages.split_off(&len.div_ceil(PAGE as u64));
        self.len = len;
    }

    /// Whether a change from `old` to `new` that has got part of the way could leave this.
    pub fn is_between(&self, old: &Self, new: &Self) -> bool {
        let [this, before, after] = [self, old, new].map(|it| it.read(0..self.len));
        (old.len.min(new.len)..=old.len.max(new.len)).contains(&self.len)
            && this.iter().zip(before).zip(after).all(|((byte, old), new)| [old, new].contains(byte))
    }
}

impl Hash for Contents {
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        self.len.hash(hasher);
        self.pages.iter().for_each(|(number, (hash, _))| (number, hash).hash(hasher));
    }
}

impl fmt::Debug for Contents {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{} bytes that hash to {:x}", self.len, hash(self))
    }
}

impl From<&[u8]> for Contents {
    fn from(bytes: &[u8]) -> Self {
        let mut contents = Self::default();
        contents.write(0, bytes);
        contents
    }
}

/// An inode.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Node {
    pub mode: u32,
    pub owner: (u32, u32),
    pub links: u32,
    pub flags: Flags,
    pub mtime: Time,
    /// Only of a folder.
    pub parent: Option<Ino>,
    /// Only in the live tree.
    pub dataset: DatasetId,
    /// Of a symlink, its target.
    pub contents: Contents,
    pub xattrs: BTreeMap<Name, Contents>,
}

impl Node {
    pub fn kind(&self) -> Kind {
        Kind::of(self.mode)
    }

    pub fn is_directory(&self) -> bool {
        self.kind() == Kind::Directory
    }

    /// With what `stat` shows in place of its own, but for the size.
    pub fn with_attributes(self, inode: &Inode) -> Self {
        let Inode { mode, uid, gid, links, flags, mtime, .. } = *inode;
        let parent = inode.is_directory().then(|| inode.parent.number());
        let dataset = if inode.ino.is_live() { inode.dataset } else { DatasetId::WHOLE };
        Self { mode, owner: (uid, gid), links, flags, mtime, parent, dataset, ..self }
    }

    pub fn read_contents(fs: &Fs, inode: &Inode) -> Result<Contents> {
        let mut contents = Contents::default();
        match inode.kind() {
            Kind::File => {
                // Only a fixture's sparse file is longer.
                for at in (0..inode.size.min(128 << 20)).step_by(1 << 20) {
                    contents.write(at, &fs.read(inode.ino, at, 1 << 20)?);
                }
            }
            Kind::Symlink => contents = fs.read_link(inode.ino)?[..].into(),
            _ => {}
        }
        Ok(contents)
    }

    pub fn read(fs: &Fs, inode: &Inode) -> Result<Self> {
        let (mut node, ino) = (Self::default().with_attributes(inode), inode.ino);
        node.contents = Self::read_contents(fs, inode)?;
        for name in fs.xattr_names(ino, || true)?.split(|byte| *byte == 0).filter(|name| !name.is_empty()) {
            node.xattrs.insert(name.to_vec(), fs.xattr(ino, name)?[..].into());
        }
        Ok(node)
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Snapshot {
    pub id: SnapshotId,
    /// By its number in the live tree.
    pub root: Ino,
    pub is_held: bool,
    pub tree: Rc<Tree>,
}

/// Whose a snapshot is, and its name.
pub type Title = (DatasetId, Name);

/// The whole filesystem is one too.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Dataset {
    pub root: Ino,
    pub quota: Option<u64>,
    /// Of its folder `.snapshots`.
    pub mode: u32,
}

/// One thing that a tree has, or with `None` has not.
#[derive(Clone, Debug)]
pub enum Fact {
    Node(Ino, Option<Node>),
    Entry(Ino, Name, Option<Ino>),
    Snapshot(Title, Option<Snapshot>),
    Dataset(DatasetId, Option<Dataset>),
}

fn hash(value: impl Hash) -> u64 {
    let mut hasher = std::hash::DefaultHasher::new();
    value.hash(&mut hasher);
    hasher.finish()
}

impl Fact {
    /// An inode without a name counts for nothing, since no later mount shows it.
    pub fn digest(&self) -> Digest {
        Wrapping(match self {
            Self::Node(ino, Some(node)) if node.links > 0 => hash((ino, node)),
            Self::Entry(folder, name, Some(ino)) => hash((folder, name, ino)),
            Self::Snapshot(name, Some(snapshot)) => {
                hash((name, snapshot.id, snapshot.is_held, snapshot.tree.digest))
            }
            Self::Dataset(id, Some(dataset)) => hash((id, dataset)),
            _ => 0,
        })
    }
}

/// Inodes go by their numbers in the live tree.
#[derive(Clone, Default, PartialEq, Eq)]
pub struct Tree {
    pub digest: Digest,
    pub nodes: BTreeMap<Ino, Node>,
    pub entries: BTreeMap<(Ino, Name), Ino>,
    pub snapshots: BTreeMap<Title, Snapshot>,
    pub datasets: BTreeMap<DatasetId, Dataset>,
}

impl fmt::Debug for Tree {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            out,
            "{} inodes and {} snapshots that hash to {:x}",
            self.nodes.len(),
            self.snapshots.len(),
            self.digest
        )
    }
}

fn replace<K: Ord, V>(map: &mut BTreeMap<K, V>, key: K, value: Option<V>) -> Option<V> {
    match value {
        Some(value) => map.insert(key, value),
        None => map.remove(&key),
    }
}

pub fn list(fs: &Fs, folder: Ino) -> Result<Vec<Entry>> {
    let mut entries = Vec::new();
    let take = |entry: &Entry| {
        entries.push(entry.clone());
        true
    };
    fs.list(folder, 2, false, take).map(|()| entries)
}

impl Tree {
    /// The live tree and every snapshot.
    pub fn read(fs: &Fs) -> Result<Self> {
        let mut tree = Self::read_from(fs, Ino::ROOT)?;
        let meta = fs.volume.db.lock();
        let datasets = Vec::from_iter(meta.datasets().copied().chain(meta.dataset(DatasetId::WHOLE)));
        drop(meta);
        for crate::meta::Dataset { id, root, quota, .. } in datasets {
            tree.set(Fact::Dataset(
                id,
                Some(Dataset { root, quota, mode: fs.stat(id.folder())?.mode & 0o7777 }),
            ));
            for Entry { name, inode: Inode { ino, .. }, .. } in list(fs, id.folder())? {
                let (is_held, inside) =
                    (fs.snapshot_ref(id, &name)?.is_held, Self::read_from(fs, ino)?.into());
                let snapshot = Snapshot { id: ino.snapshot(), root: ino.number(), is_held, tree: inside };
                tree.set(Fact::Snapshot((id, name), Some(snapshot)));
            }
        }
        Ok(tree)
    }

    pub fn read_from(fs: &Fs, root: Ino) -> Result<Self> {
        let (mut tree, mut inodes) = (Self::default(), vec![fs.stat(root)?]);
        while let Some(inode) = inodes.pop() {
            let number = inode.ino.number();
            if tree.nodes.contains_key(&number) {
                continue;
            }
            tree.set(Fact::Node(number, Some(Node::read(fs, &inode)?)));
            for entry in if inode.is_directory() { list(fs, inode.ino)? } else { Vec::new() } {
                tree.set(Fact::Entry(number, entry.name, Some(entry.inode.ino.number())));
                inodes.push(entry.inode);
            }
        }
        Ok(tree)
    }

    /// Gives the fact that it has replaced.
    pub fn set(&mut self, fact: Fact) -> Fact {
        self.digest += fact.digest();
        let old = match fact {
            Fact::Node(ino, node) => Fact::Node(ino, replace(&mut self.nodes, ino, node)),
            Fact::Entry(folder, name, ino) => {
                Fact::Entry(folder, name.clone(), replace(&mut self.entries, (folder, name), ino))
            }
            Fact::Snapshot(name, it) => Fact::Snapshot(name.clone(), replace(&mut self.snapshots, name, it)),
            Fact::Dataset(id, it) => Fact::Dataset(id, replace(&mut self.datasets, id, it)),
        };
        self.digest -= old.digest();
        old
    }

    pub fn entry(&self, folder: Ino, name: &[u8]) -> Option<Ino> {
        self.entries.get(&(folder, name.to_vec())).copied()
    }

    pub fn children(&self, folder: Ino) -> impl Iterator<Item = (&Name, Ino)> {
        self.entries
            .range((folder, Name::new())..(Ino(folder.0 + 1), Name::new()))
            .map(|((_, name), ino)| (name, *ino))
    }

    /// Every name below a folder, with its own folder and its inode. A folder comes before what is in it.
    pub fn below(&self, top: Ino) -> Vec<(Ino, Name, Ino)> {
        let named = |folder| self.children(folder).map(move |(name, ino)| (folder, name.clone(), ino));
        let (mut found, mut next) = (Vec::from_iter(named(top)), 0);
        while let Some((.., ino)) = found.get(next) {
            found.extend(named(*ino));
            next += 1;
        }
        found
    }

    /// Some of what it has and `other` has not, for a test that has failed.
    pub fn beyond(&self, other: &Self) -> Vec<String> {
        let nodes =
            self.nodes.iter().filter(|(ino, node)| node.links > 0 && other.nodes.get(ino) != Some(node));
        let entries = self.entries.iter().filter(|(key, ino)| other.entries.get(key) != Some(ino));
        let mut found = Vec::from_iter(nodes.take(3).map(|(ino, node)| format!("{ino}: {node:?}")));
        found.extend(entries.take(3).map(|((folder, name), ino)| {
            format!("{ino} as {:.20} in {folder}", name.escape_ascii().to_string())
        }));
        let datasets = self.datasets.iter().filter(|(id, it)| other.datasets.get(id) != Some(it));
        found.extend(datasets.map(|it| format!("{it:?}")));
        for (title @ (_, name), Snapshot { tree, .. }) in &self.snapshots {
            let beyond =
                other.snapshots.get(title).map_or(vec!["all".into()], |other| tree.beyond(&other.tree));
            found.extend(beyond.iter().map(|what| format!("in snapshot {}: {what}", name.escape_ascii())));
        }
        found
    }
}
