//! A filesystem in memory, too plain to be wrong. It says whether an operation succeeds, not why not.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use twox_hash::XxHash3_64;

use crate::fs::tests::script::{HELD, Listing, Op, Shown, TARGET, split};
use crate::fs::{Allocation, Replace};
use crate::meta::Kind;

type Id = usize;
const ROOT: Id = 0;
const SNAPSHOTS: Id = 1;

#[derive(Clone, Default)]
struct Node {
    mode: u32,
    bytes: Arc<Vec<u8>>,
    xattrs: BTreeMap<String, u8>,
    entries: BTreeMap<String, Id>,
    is_frozen: bool,
}

#[derive(Clone)]
pub struct Model {
    nodes: Vec<Node>,
    pub held: Option<Id>,
}

fn require(condition: bool) -> Option<()> {
    condition.then_some(())
}

fn put(bytes: &mut Vec<u8>, at: u64, new: &[u8]) {
    let range = at as usize..at as usize + new.len();
    if !new.is_empty() {
        bytes.resize(bytes.len().max(range.end), 0);
        bytes[range].copy_from_slice(new);
    }
}

impl Model {
    pub fn new() -> Self {
        let folder = |is_frozen| Node { mode: libc::S_IFDIR | 0o755, is_frozen, ..Node::default() };
        Self { nodes: vec![folder(false), folder(true)], held: None }
    }

    fn kind(&self, id: Id) -> Kind {
        Kind::of(self.nodes[id].mode)
    }

    fn find(&self, path: &str) -> Option<Id> {
        path.split('/').filter(|name| !name.is_empty()).try_fold(ROOT, |id, name| match name {
            HELD => self.held,
            ".snapshots" => Some(SNAPSHOTS),
            _ => self.nodes[id].entries.get(name).copied(),
        })
    }

    fn writable(&self, path: &str) -> Option<Id> {
        self.find(path).filter(|id| !self.nodes[*id].is_frozen)
    }

    /// The folder of a name that may be changed, the name, and what has that name now.
    fn place(&self, path: &str) -> Option<(Id, String, Option<Id>)> {
        let (folder, name) = split(path);
        let folder = self.writable(folder).filter(|id| self.kind(*id) == Kind::Directory)?;
        Some((folder, name.to_owned(), self.nodes[folder].entries.get(name).copied()))
    }

    pub fn has_snapshot(&self, name: &str) -> bool {
        self.nodes[SNAPSHOTS].entries.contains_key(name)
    }

    pub fn bytes(&self, path: &str) -> Option<&Arc<Vec<u8>>> {
        self.find(path).filter(|id| self.kind(*id) == Kind::File).map(|id| &self.nodes[id].bytes)
    }

    fn bytes_mut(&mut self, path: &str) -> Option<&mut Vec<u8>> {
        let id = self.writable(path).filter(|id| self.kind(*id) == Kind::File)?;
        Some(Arc::make_mut(&mut self.nodes[id].bytes))
    }

    fn contains(&self, outer: Id, inner: Id) -> bool {
        outer == inner || self.nodes[outer].entries.values().any(|child| self.contains(*child, inner))
    }

    fn is_removable(&self, id: Id, as_directory: bool) -> bool {
        (self.kind(id) == Kind::Directory) == as_directory && self.nodes[id].entries.is_empty()
    }

    fn add(&mut self, path: &str, make: impl FnOnce(&mut Self, Id) -> Option<Id>) -> Option<()> {
        let (folder, name, None) = self.place(path)? else { return None };
        let id = make(self, folder)?;
        self.nodes[folder].entries.insert(name, id);
        Some(())
    }

    fn push(&mut self, node: Node) -> Id {
        self.nodes.push(node);
        self.nodes.len() - 1
    }

    fn copy(&mut self, id: Id, is_frozen: bool, copies: &mut HashMap<Id, Id>) -> Id {
        if !copies.contains_key(&id) {
            let mut node = Node { is_frozen, ..self.nodes[id].clone() };
            node.entries.values_mut().for_each(|child| *child = self.copy(*child, is_frozen, copies));
            copies.insert(id, self.push(node));
        }
        copies[&id]
    }

    /// `None` if the operation must fail, and then nothing has changed.
    pub fn apply(&mut self, op: &Op) -> Option<()> {
        match op {
            Op::Make(path, mode) => {
                let bytes =
                    Arc::new(if Kind::of(*mode) == Kind::Symlink { TARGET.to_vec() } else { Vec::new() });
                self.add(path, |model, _| Some(model.push(Node { mode: *mode, bytes, ..Node::default() })))?;
            }
            Op::Link(from, to) => {
                self.add(to, |model, _| {
                    model.writable(from).filter(|id| model.kind(*id) != Kind::Directory)
                })?;
            }
            Op::Remove(path, as_directory) => {
                let (folder, name, id) = self.place(path)?;
                require(self.is_removable(id?, *as_directory))?;
                self.nodes[folder].entries.remove(&name);
            }
            Op::Rename(from, to, replace) => self.rename(from, to, *replace)?,
            Op::Write(path, at, bytes) => put(self.bytes_mut(path)?, *at, &bytes.0),
            Op::Truncate(path, size) => self.bytes_mut(path)?.resize(*size as usize, 0),
            Op::Allocate(path, (at, len), how, grow) => {
                let (bytes, end) = (self.bytes_mut(path)?, (at + len) as usize);
                bytes.resize(bytes.len().max(if *grow { end } else { 0 }), 0);
                if *how != Allocation::Allocate {
                    bytes.iter_mut().take(end).skip(*at as usize).for_each(|byte| *byte = 0);
                }
            }
            Op::Copy((source, from), (target, to), len) => {
                let bytes = Arc::clone(self.bytes(source)?);
                let bytes = &bytes[bytes.len().min(*from as usize)..bytes.len().min((from + len) as usize)];
                require(self.find(source) != self.find(target) || from.abs_diff(*to) >= bytes.len() as u64)?;
                put(self.bytes_mut(target)?, *to, bytes);
            }
            Op::Chmod(path, mode) => {
                let id = self.writable(path)?;
                self.nodes[id].mode = self.nodes[id].mode & libc::S_IFMT | mode;
            }
            Op::SetXattr(path, name, value) => {
                let id = self.writable(path)?;
                match value {
                    Some(value) => _ = self.nodes[id].xattrs.insert((*name).to_owned(), *value),
                    None => _ = self.nodes[id].xattrs.remove(*name)?,
                }
            }
            Op::Hold(path) => self.held = Some(self.find(path)?),
            Op::Clone(from, to) => self.add(to, |model, folder| {
                let source = model.find(from).filter(|source| !model.contains(*source, folder))?;
                Some(model.copy(source, false, &mut HashMap::new()))
            })?,
            Op::Snapshot(name) => {
                require(!self.has_snapshot(name))?;
                let root = self.copy(ROOT, true, &mut HashMap::new());
                self.nodes[SNAPSHOTS].entries.insert((*name).to_owned(), root);
            }
            Op::DeleteSnapshot(name) => _ = self.nodes[SNAPSHOTS].entries.remove(*name)?,
            Op::Reopen | Op::Migrate => self.held = None,
            Op::Sync(_) | Op::Tend(_) | Op::Gc | Op::Recompress(_) => {}
        }
        Some(())
    }

    fn rename(&mut self, from: &str, to: &str, replace: Replace) -> Option<()> {
        let ((from, old_name, source), (to, name, target)) = (self.place(from)?, self.place(to)?);
        let source = source.filter(|source| !self.contains(*source, to))?;
        match (target, replace) {
            (Some(_), Replace::Never) | (None, Replace::Exchange) => return None,
            (Some(target), _) if target == source => return Some(()),
            (Some(target), Replace::Exchange) => {
                require(!self.contains(target, from))?;
                self.nodes[from].entries.insert(old_name, target);
            }
            _ => {
                require(target.is_none_or(|it| self.is_removable(it, self.kind(source) == Kind::Directory)))?;
                self.nodes[from].entries.remove(&old_name);
            }
        }
        self.nodes[to].entries.insert(name, source);
        Some(())
    }

    fn walk(&self) -> Vec<(String, Id)> {
        let mut found = vec![(String::new(), ROOT), ("/.snapshots".to_owned(), SNAPSHOTS)];
        let mut next = 0;
        while let Some((path, id)) = found.get(next).cloned() {
            found.extend(self.nodes[id].entries.iter().map(|(name, id)| (format!("{path}/{name}"), *id)));
            next += 1;
        }
        found.split_off(2)
    }

    pub fn paths(&self) -> Vec<(String, Kind)> {
        self.walk().into_iter().map(|(path, id)| (path, self.kind(id))).collect()
    }

    pub fn listing(&self) -> Listing {
        let paths = self.walk();
        let show = |id: Id| {
            let Node { mode, bytes, xattrs, entries, .. } = &self.nodes[id];
            let links = match self.kind(id) {
                Kind::Directory => {
                    2 + entries.values().filter(|id| self.kind(**id) == Kind::Directory).count()
                }
                _ => paths.iter().filter(|(_, other)| *other == id).count(),
            };
            let (links, size) = (links as u32, bytes.len() as u64);
            Shown { mode: *mode, links, size, contents: XxHash3_64::oneshot(bytes), xattrs: xattrs.clone() }
        };
        paths.iter().map(|(path, id)| (path.clone(), show(*id))).collect()
    }
}
