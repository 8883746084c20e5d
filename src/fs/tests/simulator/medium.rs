//! What is on a disk for certain, beside what the kernel shows; and so what a power cut could leave.

use std::collections::BTreeMap;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use fastrand::Rng;
use parking_lot::Mutex;
use rangemap::RangeSet;

pub const PAGE: u64 = 4096;
const SECTOR: usize = 512;

/// What a power cut does to the changes that are not certain.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Survival {
    NothingSurvives,
    OnlyTheLog,
    /// Files have their names and sizes, but zeros where their new bytes should be.
    OnlyNames,
    OnlyRemovals,
    Random,
}

impl Survival {
    pub const ALL: [Self; 5] =
        [Self::NothingSurvives, Self::OnlyTheLog, Self::OnlyNames, Self::OnlyRemovals, Self::Random];
}

/// The bytes of one file.
#[derive(Default)]
pub struct Contents {
    now: Vec<u8>,
    certain: Vec<u8>,
    /// Pages that the next sync writes.
    dirty: RangeSet<usize>,
    /// Pages whose write has failed. Linux keeps them in its cache as clean, so no later sync writes them.
    failed: RangeSet<usize>,
    /// Pages that cannot be read until they are written again.
    dead: RangeSet<usize>,
}

fn within(range: &Range<usize>, len: usize) -> Range<usize> {
    range.start.min(len)..range.end.min(len)
}

impl Contents {
    pub fn new(bytes: Vec<u8>) -> Self {
        Self { now: bytes.clone(), certain: bytes, ..Self::default() }
    }

    pub fn len(&self) -> u64 {
        self.now.len() as u64
    }

    fn soil(&mut self, range: Range<usize>) {
        if !range.is_empty() {
            let page = PAGE as usize;
            let pages = range.start / page * page..range.end.next_multiple_of(page);
            self.failed.remove(pages.clone());
            self.dead.remove(pages.clone());
            self.dirty.insert(pages);
        }
    }

    pub fn write(&mut self, offset: u64, bytes: &[u8]) {
        let range = offset as usize..offset as usize + bytes.len();
        if !range.is_empty() {
            self.resize(self.len().max(range.end as u64));
            self.now[range.clone()].copy_from_slice(bytes);
            self.soil(range);
        }
    }

    pub fn resize(&mut self, len: u64) {
        let (old, new) = (self.now.len(), len as usize);
        self.now.resize(new, 0);
        self.soil(old.min(new)..old.max(new));
    }

    /// Puts other bytes on the disk and in the cache. With `kills` they cannot be read either.
    pub fn spoil(&mut self, offset: usize, bytes: &[u8], kills: bool) {
        for old in [&mut self.now, &mut self.certain] {
            let range = within(&(offset..offset + bytes.len()), old.len());
            old[range.clone()].copy_from_slice(&bytes[..range.len()]);
        }
        self.dead.extend((kills && !bytes.is_empty()).then_some(offset..offset + bytes.len()));
    }

    pub fn is_readable(&self, offset: u64, len: usize) -> bool {
        !self.dead.overlaps(&(offset as usize..offset as usize + len.max(1)))
    }

    /// False if it had nothing to write.
    pub fn sync(&mut self) -> bool {
        self.certain.resize(self.now.len(), 0);
        let mut has_written = false;
        for range in std::mem::take(&mut self.dirty).iter().map(|range| within(range, self.now.len())) {
            has_written |= !range.is_empty();
            self.certain[range.clone()].copy_from_slice(&self.now[range]);
        }
        has_written
    }

    pub fn fail_sync(&mut self, random: &mut Rng) {
        let (pages, share) = (Vec::from_iter(self.dirty.iter().cloned()), random.u8(1..));
        for start in pages.into_iter().flat_map(|pages| pages.step_by(PAGE as usize)) {
            if random.u8(..) < share {
                self.dirty.remove(start..start + PAGE as usize);
                self.failed.insert(start..start + PAGE as usize);
            }
        }
        self.sync();
    }

    /// Gives the bytes that reads find from now on where they differ, with their offsets.
    pub fn evict(&mut self) -> Vec<(u64, Vec<u8>)> {
        let (failed, len) = (std::mem::take(&mut self.failed), self.now.len().min(self.certain.len()));
        let restore = |range: Range<usize>| {
            self.now[range.clone()].copy_from_slice(&self.certain[range.clone()]);
            (range.start as u64, self.certain[range].to_vec())
        };
        failed.iter().map(|range| within(range, len)).map(restore).collect()
    }

    /// With its new length, and each sector new if it `survives`.
    fn torn(&self, mut survives: impl FnMut() -> bool) -> Vec<u8> {
        let mut bytes = self.certain.clone();
        bytes.resize(self.now.len(), 0);
        for start in self.dirty.iter().flat_map(|pages| within(pages, self.now.len()).step_by(SECTOR)) {
            let sector = within(&(start..start + SECTOR), self.now.len());
            if survives() {
                bytes[sector.clone()].copy_from_slice(&self.now[sector]);
            }
        }
        bytes
    }
}

/// One name of a file or a folder, from the root of the store. A rename changes it in one step.
struct Name {
    /// `None` once it is removed, and before it is made.
    now: Option<PathBuf>,
    certain: Option<PathBuf>,
    /// `None` for a folder.
    contents: Option<Arc<Mutex<Contents>>>,
}

/// Oldest first.
#[derive(Default)]
pub struct Names(Vec<Name>);

impl Names {
    fn find(&mut self, path: &Path) -> Option<&mut Name> {
        self.0.iter_mut().find(|name| name.now.as_deref() == Some(path))
    }

    pub fn add(&mut self, path: &Path, contents: Option<Arc<Mutex<Contents>>>, is_certain: bool) {
        self.remove(path);
        self.0.push(Name {
            now: Some(path.to_owned()),
            certain: is_certain.then(|| path.to_owned()),
            contents,
        });
    }

    pub fn link(&mut self, from: &Path, to: &Path) {
        let contents = self.find(from).unwrap().contents.clone();
        self.add(to, contents, false);
    }

    pub fn rename(&mut self, from: &Path, to: &Path) {
        self.remove(to);
        self.find(from).unwrap().now = Some(to.to_owned());
    }

    pub fn remove(&mut self, path: &Path) {
        self.find(path).into_iter().for_each(|name| name.now = None);
        self.0.retain(|name| name.now.is_some() || name.certain.is_some());
    }

    /// As if it had never been there.
    pub fn lose(&mut self, path: &Path) {
        self.0.retain(|name| name.now.as_deref() != Some(path) && name.certain.as_deref() != Some(path));
    }

    pub fn sync(&mut self, folder: &Path) {
        let lies_here =
            |path: &Option<PathBuf>| path.as_ref().is_some_and(|path| path.parent() == Some(folder));
        let mut gone = Vec::new();
        for name in self.0.iter_mut().filter(|name| lies_here(&name.now) || lies_here(&name.certain)) {
            gone.extend(name.certain.take().filter(|_| name.now.is_none() && name.contents.is_none()));
            name.certain.clone_from(&name.now);
        }
        // What lay in a folder that is gone does not come back with a new folder of that name.
        for name in self.0.iter_mut().filter(|name| name.now.is_none()) {
            name.certain.take_if(|path| gone.iter().any(|folder| path.starts_with(folder)));
        }
        self.0.retain(|name| name.now.is_some() || name.certain.is_some());
    }

    /// What they take of the disk.
    pub fn bytes(&self) -> u64 {
        let bytes =
            |name: &Name| name.contents.as_ref().map_or(PAGE, |it| it.lock().len().next_multiple_of(PAGE));
        self.0.iter().filter(|name| name.now.is_some()).map(bytes).sum()
    }

    /// The files with their bytes, and the folders with `None`.
    pub fn after_power_cut(
        &self,
        survival: Survival,
        random: &mut Rng,
    ) -> BTreeMap<PathBuf, Option<Vec<u8>>> {
        let mut image = BTreeMap::new();
        let (folders, files): (Vec<_>, Vec<_>) = self.0.iter().partition(|name| name.contents.is_none());
        for Name { now, certain, contents } in folders.into_iter().chain(files) {
            let is_log = now.as_ref().is_some_and(|path| path == "meta.db-wal");
            let (keeps_name, keeps_length, share) = match survival {
                Survival::NothingSurvives => (false, false, 0),
                Survival::OnlyTheLog => (is_log, is_log, 4),
                Survival::OnlyNames => (true, true, 0),
                Survival::OnlyRemovals => (now.is_none(), false, 0),
                Survival::Random => (random.bool(), random.u8(..4) > 0, random.u8(..=4)),
            };
            let has_folder = |path: &&PathBuf| {
                path.parent().is_some_and(|folder| folder == "" || image.contains_key(folder))
            };
            let path = match now {
                Some(path) if keeps_name && has_folder(&path) => Some(path),
                // One that was replaced goes only when the other takes its place.
                None if keeps_name && self.0.iter().all(|other| other.now != *certain) => None,
                _ => certain.as_ref().filter(has_folder),
            };
            let bytes = contents.as_ref().map(|contents| match contents.lock() {
                contents if keeps_length => contents.torn(|| random.u8(..4) < share),
                contents => contents.certain.clone(),
            });
            image.extend(path.map(|path| (path.clone(), bytes)));
        }
        image
    }
}
