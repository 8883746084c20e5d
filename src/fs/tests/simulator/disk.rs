//! A disk that fills up, fails, and loses its power.
//!
//! The store's real files play the kernel's cache. Beside them this keeps what is on the disk for certain: a
//! file's bytes once it is synced, and its name once its folder is. Nothing else is promised, so any one change
//! may survive a power cut while any other does not.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::{self, File};
use std::hash::Hash;
use std::io;
use std::ops::Range;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use fastrand::Rng;
use parking_lot::{Mutex, MutexGuard};
use rustc_hash::{FxHashMap, FxHasher};

use super::medium::{Contents, Names, PAGE, Survival};
use crate::store::frame::{Codec, Head};
use crate::store::{Act, Disk, Space, Step, Watcher};
use crate::testing::scheduler;

/// What a file or folder is to the store.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Role {
    Database,
    Log,
    Pack,
    Part,
    Manifest,
    Journal,
    Index,
    StoreFolder,
    PacksFolder,
    OpenFolder,
    SealedFolder,
    CopyFolder,
    Other,
}

impl Role {
    pub fn of(path: &Path) -> Self {
        let names: Vec<&str> = path.iter().map(|name| name.to_str().unwrap()).collect();
        match names[..] {
            [] => Self::StoreFolder,
            ["meta.db"] => Self::Database,
            ["meta.db-wal"] => Self::Log,
            ["index.db" | "index.db-wal"] => Self::Index,
            ["packs"] => Self::PacksFolder,
            ["packs", "open"] => Self::OpenFolder,
            ["packs", _] => Self::SealedFolder,
            ["packs", _, _] => Self::Pack,
            ["backup"] => Self::CopyFolder,
            ["backup", "manifest" | "manifest.new"] => Self::Manifest,
            ["backup", "journal"] => Self::Journal,
            ["backup", _] => Self::Part,
            _ => Self::Other,
        }
    }
}

/// A kind of change, to a kind of file.
pub type Change = (&'static str, Role);

/// A fault that is waiting for its step.
#[derive(Clone, Copy, Debug)]
pub struct Trap {
    /// It lets so many changes of this kind pass, and then so many of any kind.
    pub after: Option<(Change, u32)>,
    pub delay: u32,
    /// The errno, and for how many changes. Without one the process dies.
    pub failure: Option<(i32, u32)>,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Speed {
    pub sync: Duration,
    /// What a slow CPU takes to compress a chain. It is charged as the chain is written.
    pub chain: Duration,
    /// Whether some pages of the database are in no cache.
    pub is_cold: bool,
}

pub struct State {
    root: PathBuf,
    random: Rng,
    names: Names,
    /// By the inode number of the real file.
    files: FxHashMap<u64, Arc<Mutex<Contents>>>,
    has_dead_sectors: bool,
    pub capacity: u64,
    /// What other programs take, and what the reserve holds without a name.
    pub others: u64,
    pub held: u64,
    /// The most that calls under way can need.
    pub slack: u64,
    /// When it last had less room than a write can be refused for.
    was_short: Option<Duration>,
    pub speed: Speed,
    pub trap: Option<Trap>,
    /// Syncs of this do nothing, as if they had been taken out of the code.
    pub ignored_syncs: Option<Role>,
    /// When the process died. Nothing that it does from then on has any effect.
    pub died: Option<Duration>,
    /// What has failed since the process began.
    pub failures: Vec<Change>,
    pub kinds_seen: BTreeSet<Change>,
    pub changes: u64,
    /// From a commit until a copy of the database was put in place; the last may have no end yet.
    pub uncopied: Vec<Range<Duration>>,
    /// Of every change and its time, to show that a seed replays.
    pub trace: FxHasher,
}

#[derive(Clone)]
pub struct SimulatedDisk(Arc<Mutex<State>>);

impl SimulatedDisk {
    /// All that is in `root` now is taken to be on disk.
    pub fn new(root: &Path, seed: u64) -> Self {
        let mut state = State {
            root: root.to_owned(),
            random: Rng::with_seed(seed),
            names: Names::default(),
            files: FxHashMap::default(),
            has_dead_sectors: false,
            capacity: 1 << 40,
            others: 0,
            held: 0,
            slack: 0,
            was_short: None,
            speed: Speed::default(),
            trap: None,
            ignored_syncs: None,
            died: None,
            failures: Vec::new(),
            kinds_seen: BTreeSet::new(),
            changes: 0,
            uncopied: Vec::new(),
            trace: FxHasher::default(),
        };
        state.adopt();
        Self(Arc::new(Mutex::new(state)))
    }

    pub fn as_disk(&self) -> Disk {
        Disk { watcher: Some(Arc::new(self.clone())) }
    }

    pub fn state(&self) -> MutexGuard<'_, State> {
        self.0.lock()
    }
}

fn now() -> Duration {
    if scheduler::is_running() { scheduler::elapsed() } else { Duration::ZERO }
}

/// A store's paths begin with `/proc/self/fd/N`.
fn relative(path: &Path) -> PathBuf {
    assert!(path.starts_with(crate::escape::DESCRIPTORS), "{path:?}");
    path.iter().skip(5).collect()
}

fn failure<T>(errno: i32) -> io::Result<T> {
    Err(io::Error::from_raw_os_error(errno))
}

impl Watcher for SimulatedDisk {
    fn step(&self, step: Step<'_>, path: &Path, file: Option<&File>, act: Act<'_>) -> io::Result<()> {
        let state = &mut *self.state();
        let kind = match step {
            Step::Read { must_not_wait: true, .. } if state.speed.is_cold && state.random.u8(..4) == 0 => {
                return failure(libc::EAGAIN);
            }
            Step::Read { offset, len, .. } if !state.is_readable(file.unwrap(), offset, len) => {
                return failure(libc::EIO);
            }
            Step::Read { .. } => return act(),
            Step::Evict => return state.evict(file.unwrap()),
            Step::Create | Step::Link { .. } => "create",
            Step::Write { .. } => "write",
            Step::Resize { .. } => "resize",
            Step::Hold { .. } => "hold",
            Step::Sync => "sync",
            Step::Rename { .. } => "rename",
            Step::Remove => "remove",
        };
        let (path, is_hold) = (relative(path), matches!(step, Step::Hold { .. }));
        let change = (kind, if is_hold { Role::Other } else { Role::of(&path) });
        let errno = state.spring_trap(change);
        if state.died.is_some() {
            return failure(libc::EIO);
        }
        log::trace!("{} {path:?}, with {} free and {} held", change.0, state.free(), state.held);
        state.changes += 1;
        state.is_short_since(Duration::ZERO);
        state.kinds_seen.insert(change);
        (change, &path, now(), state.used()).hash(&mut state.trace);
        match file {
            Some(file) if !is_hold => state.change_file(step, change.1, file, errno, act),
            _ => errno.map_or_else(|| state.change_name(step, path, act), failure),
        }
    }

    fn space(&self) -> Option<Space> {
        let state = self.state();
        Some(Space { total: state.capacity, free: state.free() })
    }
}

impl State {
    /// Takes all that the real files hold to be on disk.
    pub fn adopt(&mut self) {
        (self.names, self.files) = Default::default();
        for entry in walkdir::WalkDir::new(&self.root).min_depth(1).sort_by_file_name() {
            let path = entry.unwrap().into_path();
            let contents =
                path.is_file().then(|| Arc::new(Mutex::new(Contents::new(fs::read(&path).unwrap()))));
            self.files.extend(contents.clone().map(|contents| (path.metadata().unwrap().ino(), contents)));
            self.names.add(path.strip_prefix(&self.root).unwrap(), contents, true);
        }
    }

    fn is_readable(&self, file: &File, offset: u64, len: usize) -> bool {
        !self.has_dead_sectors
            || self
                .files
                .get(&file.metadata().unwrap().ino())
                .is_none_or(|it| it.lock().is_readable(offset, len))
    }

    /// The files of the store, from its root.
    pub fn paths(&self) -> Vec<PathBuf> {
        let entries = walkdir::WalkDir::new(&self.root).sort_by_file_name().into_iter().map(Result::unwrap);
        let files = entries.filter(|entry| entry.file_type().is_file());
        files.map(|entry| entry.path().strip_prefix(&self.root).unwrap().to_owned()).collect()
    }

    /// No bytes if there is no such file.
    pub fn read(&self, path: &Path) -> Vec<u8> {
        fs::read(self.root.join(path)).unwrap_or_default()
    }

    /// Changes bytes of a file behind the store's back, as far as it has them. With `kills` they cannot be read either.
    pub fn spoil(&mut self, path: &Path, offset: usize, bytes: &[u8], kills: bool) {
        let Ok(file) = File::options().write(true).open(self.root.join(path)) else { return };
        let metadata = file.metadata().unwrap();
        let bytes = &bytes[..bytes.len().min((metadata.len() as usize).saturating_sub(offset))];
        log::trace!(
            "{} bytes at {offset} of {path:?} are {}",
            bytes.len(),
            if kills { "killed" } else { "spoilt" }
        );
        file.write_all_at(bytes, offset as u64).unwrap();
        self.files[&metadata.ino()].lock().spoil(offset, bytes, kills);
        self.has_dead_sectors |= kills;
    }

    /// Gives a file other contents, or with `None` takes it away.
    pub fn swap(&mut self, path: &Path, bytes: Option<Vec<u8>>) {
        log::trace!("{path:?} is replaced with {:?} bytes", bytes.as_ref().map(Vec::len));
        let real = self.root.join(path);
        let _ = fs::remove_file(&real);
        self.names.lose(path);
        if let Some(bytes) = bytes.filter(|bytes| fs::write(&real, bytes).is_ok()) {
            let contents = Arc::new(Mutex::new(Contents::new(bytes)));
            self.files.insert(real.metadata().unwrap().ino(), Arc::clone(&contents));
            self.names.add(path, Some(contents), true);
        }
    }

    fn used(&self) -> u64 {
        self.names.bytes() + self.held
    }

    pub fn free(&self) -> u64 {
        self.capacity.saturating_sub(self.used() + self.others)
    }

    /// Whether a fault may have kept the reserve from being taken or given back.
    pub fn has_failed_reserve(&self) -> bool {
        self.failures.iter().any(|(_, role)| *role == Role::Other)
    }

    /// Whether it has lacked room for the reserve, the margin and what the callers can have under way.
    pub fn is_short_since(&mut self, time: Duration) -> bool {
        if self.free() + self.held < self.capacity / 8 + (8 << 20) + self.slack {
            self.was_short = Some(now());
        }
        self.was_short >= Some(time)
    }

    /// Other programs give back all that they have taken.
    pub fn empty(&mut self) {
        self.is_short_since(Duration::ZERO);
        log::trace!("other programs empty the disk");
        self.others = 0;
    }

    /// Another program takes all that is free.
    pub fn fill(&mut self) {
        log::trace!("another program fills the disk");
        self.others += self.free();
    }

    pub fn kill(&mut self) {
        self.died.get_or_insert(now());
    }

    /// For when the process has ended, in whatever way.
    pub fn end_process(&mut self) {
        (self.died, self.trap, self.held) = (None, None, 0);
        self.failures.clear();
        self.uncopied.clear();
        self.files.retain(|_, contents| Arc::strong_count(contents) > 1);
    }

    pub fn cut_power(&mut self, survival: Survival) {
        let image: BTreeMap<_, _> = self.names.after_power_cut(survival, &mut self.random);
        fs::remove_dir_all(&self.root).unwrap();
        fs::create_dir(&self.root).unwrap();
        for (path, bytes) in image {
            let path = self.root.join(path);
            bytes.map_or_else(|| fs::create_dir(&path), |bytes| fs::write(&path, bytes)).unwrap();
        }
        self.adopt();
    }

    /// Gives the errno that this change fails with.
    fn spring_trap(&mut self, change: Change) -> Option<i32> {
        let trap = self.trap.as_mut().filter(|_| self.died.is_none())?;
        if let Some((kind, count)) = &mut trap.after {
            if *kind != change || std::mem::replace(count, count.saturating_sub(1)) > 0 {
                return None;
            }
            trap.after = None;
        }
        if trap.delay > 0 {
            trap.delay -= 1;
            return None;
        }
        let Some((errno, count)) = &mut trap.failure else {
            self.kill();
            return None;
        };
        *count = count.checked_sub(1)?;
        self.failures.push(change);
        // Only a sync says ENOSPC on a disk that has room.
        Some(if change.0 == "sync" { *errno } else { libc::EIO })
    }

    fn change_name(&mut self, step: Step<'_>, path: PathBuf, act: Act<'_>) -> io::Result<()> {
        match step {
            Step::Hold { len } if len > self.held + self.free() => return failure(libc::ENOSPC),
            Step::Hold { len } => self.held = len,
            Step::Create => {
                // A file needs no block until it is written.
                let is_folder = matches!(Role::of(&path), Role::SealedFolder | Role::CopyFolder);
                if is_folder && self.free() < PAGE {
                    return failure(libc::ENOSPC);
                }
                act()?;
                let made = self.root.join(&path).metadata()?;
                let contents = made.is_file().then(Arc::default);
                self.files.extend(contents.clone().map(|contents| (made.ino(), contents)));
                self.names.add(&path, contents, false);
            }
            Step::Link { to } => act().map(|()| self.names.link(&path, &relative(to)))?,
            Step::Rename { to } => {
                act().map(|()| self.names.rename(&path, &relative(to)))?;
                if Role::of(&path) == Role::Manifest {
                    self.uncopied.last_mut().into_iter().for_each(|wait| wait.end = wait.end.min(now()));
                }
            }
            Step::Remove => act().map(|()| self.names.remove(&path))?,
            _ if self.ignored_syncs == Some(Role::of(&path)) => {}
            _ => {
                self.root.join(&path).metadata()?;
                self.names.sync(&path);
                self.wait(self.speed.sync);
            }
        }
        Ok(())
    }

    fn change_file(
        &mut self,
        step: Step<'_>,
        role: Role,
        file: &File,
        errno: Option<i32>,
        act: Act<'_>,
    ) -> io::Result<()> {
        let (contents, free) = (Arc::clone(&self.files[&file.metadata()?.ino()]), self.free());
        let contents = &mut *contents.lock();
        let room = contents.len().next_multiple_of(PAGE) + free / PAGE * PAGE;
        match (step, errno) {
            (Step::Write { offset, parts }, _) => {
                let mut bytes = Vec::from_iter(parts.iter().map(|part| &part[..])).concat();
                let fits = room.saturating_sub(offset) as usize;
                let errno = errno.or((bytes.len() > fits).then_some(libc::ENOSPC));
                if let Some(errno) = errno {
                    // It gets part of the way.
                    bytes.truncate(
                        self.random.usize(..=bytes.len().min(fits)) / PAGE as usize * PAGE as usize,
                    );
                    file.write_all_at(&bytes, offset)?;
                    contents.write(offset, &bytes);
                    return failure(errno);
                }
                act().map(|()| contents.write(offset, &bytes))?;
                let is_chain = Head::parse(&bytes).is_some_and(|head| head.codec == Codec::Chained);
                self.wait(if is_chain { self.speed.chain } else { Duration::from_nanos(bytes.len() as u64) });
            }
            (Step::Resize { len }, None) => act().map(|()| contents.resize(len))?,
            (Step::Sync, Some(errno)) => {
                contents.fail_sync(&mut self.random);
                return failure(errno);
            }
            (_, Some(errno)) => return failure(errno),
            _ if self.ignored_syncs == Some(role) => {}
            _ => {
                let has_written = contents.sync();
                if role == Role::Log
                    && has_written
                    && self.uncopied.last().is_none_or(|wait| wait.end < Duration::MAX)
                {
                    self.uncopied.push(now()..Duration::MAX);
                }
                self.wait(self.speed.sync);
            }
        }
        Ok(())
    }

    fn wait(&mut self, about: Duration) {
        if scheduler::is_running() {
            scheduler::owe(about.mul_f64(0.5 + self.random.f64() / 2.0));
        }
    }

    fn evict(&mut self, file: &File) -> io::Result<()> {
        let Some(contents) = self.files.get(&file.metadata()?.ino()).filter(|_| self.died.is_none()) else {
            return Ok(());
        };
        for (offset, bytes) in contents.lock().evict() {
            let path = format!("{}/{}", crate::escape::DESCRIPTORS, file.as_raw_fd());
            File::options().write(true).open(path)?.write_all_at(&bytes, offset)?;
        }
        Ok(())
    }
}
