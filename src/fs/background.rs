//! The threads of an open filesystem, and its orderly end.

use std::num::NonZeroUsize;
use std::ops::Deref;
use std::sync::Arc;
use std::time::Duration;

use super::Fs;
use super::aliases::Aliases;
use super::chores::Chores;
use crate::error::{Error, IoContext, Result};
use crate::host::{self, Thread};
use crate::meta::Access;
use crate::progress::Progress;
use crate::store::Layout;
use crate::upkeep::{Pace, scrub};
use crate::volume::backup::Effort;
use crate::volume::{Options, Volume};

const ROOM_POLL: Duration = Duration::from_millis(500);

#[derive(Clone, Copy, Debug)]
pub struct Threads {
    /// For the write pipeline, and twice as many for reading ahead, since those wait for the disk.
    pub workers: NonZeroUsize,
    /// Whether commits and collection happen by themselves.
    pub timers: bool,
}

impl Default for Threads {
    fn default() -> Self {
        Self { workers: host::cores(), timers: true }
    }
}

/// A filesystem with its threads. To drop it without [`Self::close`] is to crash.
pub struct Running {
    fs: Arc<Fs>,
    workers: Vec<Thread>,
    timers: Vec<Thread>,
}

impl Deref for Running {
    type Target = Arc<Fs>;

    fn deref(&self) -> &Arc<Fs> {
        &self.fs
    }
}

impl Fs {
    pub fn open(layout: Layout, options: &Options, threads: Threads) -> Result<Running> {
        let volume = Volume::open(layout, options)?;
        let aliases = host::RwLock::new(Aliases::load(&volume.db.lock())?);
        let fs = Arc::new(Self {
            volume,
            aliases,
            purged: Default::default(),
            untold: Default::default(),
            drafts: Default::default(),
            fence: Default::default(),
            receiving: Default::default(),
            opens_devices: options.opens_devices,
            collector: Default::default(),
            lookups: Default::default(),
            forgotten: Default::default(),
            chores: Chores::new(options),
            searched: Default::default(),
        });
        let mut running = Running { fs: Arc::clone(&fs), workers: Vec::new(), timers: Vec::new() };
        let spawn = |name, body: fn(&Fs)| {
            let shared = Arc::clone(&fs);
            Thread::spawn(name, move || body(&shared)).at("start a thread for", fs.volume.layout.root())
        };
        let writable = options.access == Access::ReadWrite;
        for _ in 0..threads.workers.get().min(options.budget.threads()) {
            for _ in 0..2 {
                running.workers.push(spawn("read-ahead", |fs| fs.volume.blocks.run_read_ahead())?);
            }
            if writable {
                running.workers.push(spawn("ingest", |fs| fs.volume.ingest.run_worker())?);
            }
        }
        if writable {
            running.workers.push(spawn("packer", |fs| fs.volume.blocks.run_packer())?);
            running.workers.push(spawn("index", |fs| fs.volume.ingest.index.run_merges())?);
        }
        if writable && threads.timers {
            running.timers.push(spawn("commit", |fs| fs.volume.run_commits())?);
            running.timers.push(spawn("sync", |fs| fs.volume.run_early_syncs())?);
            running.timers.push(spawn("chores", Self::run_chores)?);
            if fs.volume.has_remote() {
                running.timers.push(spawn("uplink", |fs| fs.volume.run_uplink())?);
            }
        }
        fs.finish_unfinished()?;
        Ok(running)
    }
}

impl Running {
    /// Returns once everything is on disk, or says why it is not.
    pub fn close(self) -> Result<()> {
        self.close_with(&Progress::default())
    }

    /// The same. If there is a remote, everything must be there too, which may take long.
    pub fn close_with(mut self, progress: &Progress) -> Result<()> {
        if self.volume.db.access() == Access::ReadOnly {
            return Ok(());
        }
        // First of all, so that nothing that follows can cost a write.
        self.store_everything(progress)?;
        self.stop_timers();
        let tidied = self.tidy_up();
        self.volume.keep_reserve();
        if let Some(cause) = self.volume.db.failure() {
            return Err(Error::Refused(format!(
                "everything is on the local disk, but the store could not be closed in good order: {cause}. The disk \
                 may be failing"
            )));
        }
        if let Err(error) = tidied {
            log::warn!("everything is stored, but tidying up failed: {error}");
        }
        self.volume.release_remote(progress)
    }

    /// If others have taken even the reserve, what was acknowledged is only in memory, so it waits for room.
    fn store_everything(&self, progress: &Progress) -> Result<()> {
        loop {
            match self.volume.commit_and_free() {
                Err(error) if error.is_no_room() && !self.timers.is_empty() => {
                    progress.begin("waiting for free space on the store's disk", 0);
                    host::sleep(ROOM_POLL);
                }
                result => return result,
            }
        }
    }

    fn tidy_up(&self) -> Result<()> {
        let (volume, progress) = (&self.fs.volume, Progress::default());
        if volume.is_only_reading() {
            return Ok(());
        }
        scrub::pause(volume)?;
        self.lookups.lock().clear();
        self.reap(&progress)?;
        volume.commit_and_free()?;
        self.collector.collect_due(volume, Pace::Closing, &progress)?;
        volume.seal_and_commit()?;
        volume.commit_and_free()?;
        if volume.wants_backup() {
            volume.try_back_up(Effort::Usual);
        }
        volume.trim_log().map(drop)
    }

    fn stop_timers(&mut self) {
        self.fs.chores.progress.cancel();
        self.fs.volume.upkeep_bell.stop();
        self.fs.volume.stop_uplink();
        self.fs.volume.db.commit_bell.stop();
        self.fs.volume.blocks.full_pack_bell.stop();
        self.timers.drain(..).for_each(Thread::join);
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        self.fs.volume.hang_up();
        self.stop_timers();
        self.fs.volume.ingest.stop_workers();
        self.fs.volume.ingest.index.merge_bell.stop();
        self.fs.volume.blocks.packer_bell.stop();
        self.fs.volume.blocks.stop_read_ahead();
        self.workers.drain(..).for_each(Thread::join);
    }
}
