//! The filesystem, tested without a mount.

mod chunkers;
mod clones;
mod cuts;
mod damage;
mod datasets;
mod failures;
mod folder;
mod full;
mod listings;
mod migration;
mod pages;
mod parity;
mod purge;
mod races;
mod recompress;
mod recut;
mod remote;
mod repair;
mod replication;
mod rollback;
mod salvage;
mod sampling;
mod scrub;
mod sectors;
mod simulator;
mod snapshots;
mod space;
mod steps;
mod tree;
mod versions;

use std::collections::BTreeMap;
use std::ops::Deref;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use tempfile::TempDir;

use super::{Comparison, Difference, Fs, Node, Requester, Running, Stamp, Stats, Threads};
use crate::error::Result;
use crate::ingest::FlushReason;
use crate::meta::{DatasetId, Ino, StoredBlock};
use crate::progress::Progress;
use crate::settings::Settings;
use crate::store::{BlockId, Layout, PackId, disk_usage};
pub use crate::testing::rounds;
use crate::upkeep::{Report, check_store, repair_store};
use crate::volume::{Options, Volume};

/// A store in a temporary folder. Nothing in it happens by timer, so a test decides when things do.
pub struct Fixture {
    fs: Option<Running>,
    pub options: Options,
    pub layout: Layout,
    /// Unless this is set, the store must pass a check at the end.
    pub skips_check: bool,
    /// They count unless the options bring a disk of their own.
    pub dead_sectors: Arc<sectors::DeadSectors>,
    _folder: TempDir,
}

impl Drop for Fixture {
    fn drop(&mut self) {
        if !self.skips_check && !std::thread::panicking() {
            // A store that has halted, or is on a failing disk, is checked as of its last commit.
            let _ = self.fs.as_ref().map(|fs| fs.volume.commit_and_free());
            self.crash();
            self.options.disk = Default::default();
            let report = self.check_closed(true);
            assert!(report.is_clean(), "{report:#?}");
        }
    }
}

impl Deref for Fixture {
    type Target = Fs;

    fn deref(&self) -> &Fs {
        self.fs.as_ref().expect("the store is open")
    }
}

impl Fixture {
    pub fn new() -> Self {
        Self::with(&Settings::default(), Options::default())
    }

    /// For tests of the damage that is beyond the parity.
    pub fn without_parity() -> Self {
        Self::with(&Settings { parity: 0, ..Settings::default() }, Options::default())
    }

    pub fn with(settings: &Settings, options: Options) -> Self {
        let mut fixture = Self::unopened(options);
        Volume::create(&fixture.layout, &fixture.options.disk, settings).unwrap();
        fixture.open().unwrap();
        fixture
    }

    /// A place for a store, with none in it yet.
    pub fn unopened(mut options: Options) -> Self {
        let dead_sectors = Arc::<sectors::DeadSectors>::default();
        options.disk.watcher.get_or_insert(dead_sectors.clone());
        let folder = crate::testing::folder();
        let layout = Layout::new(folder.path().join("store"));
        Self { fs: None, options, layout, skips_check: false, dead_sectors, _folder: folder }
    }

    pub fn open(&mut self) -> Result<()> {
        let threads = Threads { workers: 3.try_into().unwrap(), timers: false };
        self.fs = Some(Fs::open(self.layout.clone(), &self.options, threads)?);
        Ok(())
    }

    /// The store cannot be opened again while this lasts.
    pub fn shared(&self) -> Arc<Fs> {
        Arc::clone(self.fs.as_ref().expect("the store is open"))
    }

    pub fn close(&mut self) -> Result<()> {
        self.fs.take().map_or(Ok(()), Running::close)
    }

    /// Ends as a killed process does.
    pub fn crash(&mut self) {
        self.fs = None;
    }

    /// The same, and the database's log is not folded in.
    pub fn crash_with_log(&mut self) {
        self.volume.db.halt(&crate::error::Error::Posix(libc::EIO));
        self.crash();
    }

    /// Closes the store, and leaves it in format 1.
    pub fn downgrade(&mut self) {
        downgrade(self.fs.take().unwrap(), &self.layout);
    }

    /// As of a commit that is made for it.
    pub fn blocks(&self) -> Vec<StoredBlock> {
        blocks(self)
    }

    pub fn reopen(&mut self) {
        self.close().unwrap();
        self.open().unwrap();
    }

    /// An empty file, which the kernel has already forgotten.
    pub fn create(&self, path: &str) -> Ino {
        let (folder, name) = path.rsplit_once('/').unwrap_or(("", path));
        let node = Node { mode: libc::S_IFREG | 0o644, ..Node::default() };
        let ino = self.make(self.ino(folder), Some(name.as_bytes()), node).unwrap().ino;
        self.forget(ino, 1);
        ino
    }

    pub fn put(&self, name: &str, bytes: &[u8]) -> Ino {
        let ino = self.create(name);
        self.write_all(ino, 0, bytes);
        ino
    }

    pub fn write_all(&self, ino: Ino, offset: u64, bytes: &[u8]) {
        for (at, piece) in (offset..).step_by(1 << 20).zip(bytes.chunks(1 << 20)) {
            self.write(ino, at, piece, Stamp::default()).unwrap();
            self.throttle(piece.len());
        }
    }

    pub fn ino(&self, path: &str) -> Ino {
        self.resolve(path.as_bytes(), &Requester::default()).unwrap().ino
    }

    pub fn try_get(&self, path: &str) -> Result<Vec<u8>> {
        let inode = self.resolve(path.as_bytes(), &Requester::default())?;
        let pieces = (0..inode.size).step_by(1 << 20).map(|at| self.read(inode.ino, at, 1 << 20));
        Ok(pieces.collect::<Result<Vec<_>>>()?.concat())
    }

    /// Asserts what a file holds, without printing megabytes if it does not.
    #[track_caller]
    pub fn expect(&self, path: &str, bytes: &[u8]) {
        let found = self.try_get(path).unwrap();
        let differs = found.iter().zip(bytes).position(|(a, b)| a != b);
        assert_eq!((found.len(), differs), (bytes.len(), None), "the length and first wrong byte of {path}");
    }

    pub fn delete(&self, path: &str) {
        let (folder, name) = path.rsplit_once('/').unwrap_or(("", path));
        self.remove(self.ino(folder), name.as_bytes(), false).unwrap();
    }

    pub fn folder(&self, parent: &str, name: &str) -> Ino {
        let node = Node { mode: libc::S_IFDIR | 0o755, ..Node::default() };
        let ino = self.make(self.ino(parent), Some(name.as_bytes()), node).unwrap().ino;
        self.forget(ino, 1);
        ino
    }

    pub fn dataset(&self, name: &str, quota: Option<u64>) -> DatasetId {
        self.create_dataset(name.as_bytes(), quota, (0, 0), &Progress::default(), &|_| {}).unwrap();
        self.locate(name.as_bytes()).unwrap().dataset.id
    }

    pub fn create_snapshot(&self, name: &[u8]) -> Result<()> {
        self.take_snapshot(DatasetId::WHOLE, name, None)
    }

    pub fn delete_snapshot(&self, name: &[u8]) -> Result<()> {
        self.delete_snapshots(&[self.snapshot_ref(DatasetId::WHOLE, name)?])
    }

    pub fn differences(&self, first: &str, second: Option<&str>) -> Vec<Difference> {
        let names = Comparison {
            first: first.as_bytes(),
            second: second.map(str::as_bytes),
            ..Comparison::default()
        };
        let mut found = Vec::new();
        let report = &mut |difference| {
            found.push(difference);
            Ok(())
        };
        self.diff(names, &Progress::default(), report).unwrap();
        Difference::sort(&mut found);
        found
    }

    pub fn commit(&self) {
        self.volume.sync(FlushReason::Flush).unwrap();
    }

    pub fn collect(&self) {
        self.gc(&Progress::default()).unwrap();
    }

    pub fn check_closed(&self, data: bool) -> Report {
        check_store(&self.layout, &self.options, data, &Progress::default()).unwrap()
    }

    pub fn repair_closed(&self, data: bool) -> Result<Report> {
        repair_store(&self.layout, &self.options, data, &Progress::default())
    }

    /// The figures once everything is committed.
    pub fn figures(&self) -> Stats {
        self.volume.commit_and_free().unwrap();
        self.stats(true).unwrap()
    }

    /// What the store takes on disk after an unmount.
    pub fn disk_usage(&mut self) -> u64 {
        self.close().unwrap();
        let bytes = disk_usage(self.layout.root());
        self.open().unwrap();
        bytes
    }
}

/// Chunks and blocks so small that a few kilobytes have many of each.
pub fn tiny() -> Settings {
    Settings {
        chunker: "fastcdc:min=256,avg=512,max=2k".parse().unwrap(),
        block_size: 4096,
        ..Settings::default()
    }
}

fn blocks(fs: &Fs) -> Vec<StoredBlock> {
    let meta = fs.volume.view().unwrap();
    let packs = meta.packs(PackId(0), u32::MAX).unwrap();
    packs.iter().flat_map(|it| meta.blocks_in(it.pack.id, BlockId(0), u32::MAX).unwrap()).collect()
}

fn downgrade(fs: Running, layout: &Layout) {
    fs.gc(&Progress::default()).unwrap();
    for block in blocks(&fs).iter().filter(|block| block.chain().is_some()) {
        let _gate = fs.volume.hold_off_commits();
        fs.volume.blocks.heal(block.head.id, |_| {}).unwrap();
    }
    fs.close().unwrap();
    crate::meta::tamper::downgrade(&layout.database());
    std::fs::remove_dir_all(layout.backup()).unwrap();
    layout.mark(&Default::default(), crate::store::Format::One).unwrap();
}

pub fn copy_tree(from: &Path, to: &Path) {
    if from.is_dir() {
        std::fs::create_dir_all(to).unwrap();
        for name in from.read_dir().unwrap().map(|entry| entry.unwrap().file_name()) {
            copy_tree(&from.join(&name), &to.join(&name));
        }
    } else {
        std::fs::copy(from, to).unwrap();
    }
}

pub fn files_in(folder: &Path) -> BTreeMap<PathBuf, Vec<u8>> {
    let files = walkdir::WalkDir::new(folder).into_iter().map(|entry| entry.unwrap().into_path());
    files.filter(|path| path.is_file()).map(|path| (path.clone(), std::fs::read(path).unwrap())).collect()
}
