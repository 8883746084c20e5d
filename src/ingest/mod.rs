//! The write path: P-Dedupe's pipeline, and the written bytes that wait for it.
//!
//! Locks are taken in this order: `splicing`, the database, `queue`. None is held over any real work.

mod delta;
mod fingerprint;
mod guard;
mod import;
mod index;
mod job;
mod known;
mod matcher;
mod narrow;
mod overlay;
mod queue;
mod recut;
mod section;
mod source;
mod stream;

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;

pub use fingerprint::Fingerprinter;
pub use guard::{FileGuard, LockedFiles, Released};
pub use index::Index;
pub use known::Stored;
pub use matcher::Trail;
pub use recut::Recutter;
pub use section::{ChunkKind, Plan, Section};
pub use source::Known;
pub use stream::FlushReason;

use self::overlay::{Meter, Overlay};
use self::queue::{DirtyFile, Job, Queue};
use self::stream::{Sizes, Stream};
use crate::blocks::{Blocks, Filler};
use crate::budget::Budget;
use crate::chunker::Chunker;
use crate::counters::Counters;
use crate::error::Result;
use crate::gate::ClosedGate;
use crate::host::{self, Condvar, Mutex, MutexGuard, RwLock, RwLockReadGuard};
use crate::interrupt;
use crate::meta::{ChunkList, Database, Ino, Meta, extent};
use crate::store::{BlockId, Cache};

/// For this long after an `fsync` that had to store another file too, the next is expected.
const HURRY: Duration = Duration::from_millis(100);
/// Meanwhile writers wait above so many unstored bytes.
const HURRIED_LIMIT: usize = 512 << 10;
/// A shorter write adds too little to the next commit to be held back for that.
const BULK: usize = 32 << 10;

pub struct Ingest {
    db: Arc<Database>,
    blocks: Arc<Blocks>,
    counters: Arc<Counters>,
    pub index: Index,
    pub keys: Fingerprinter,
    chunker: Chunker,
    sizes: Sizes,
    /// While somebody syncs, who has to wait for all that others have written.
    hurried_sizes: Sizes,
    narrowing: bool,
    lists: Cache<BlockId, ChunkList>,
    meter: Meter,
    /// Writers wait above this much unstored memory; above half of it, workers take unfinished files.
    limit: usize,
    /// Readers share it while they take a file's size and find its bytes. [`Released::change`] takes it whole.
    splicing: RwLock<()>,
    queue: Mutex<Queue>,
    /// Tells workers that there may be a job.
    work: Condvar,
    /// Tells jobs, and those who flush, that a job has got further.
    progress: Condvar,
    /// Tells writers that they may go on. They are many, so they are not woken just to look.
    room: Condvar,
}

impl Ingest {
    pub fn new(
        db: Arc<Database>,
        blocks: Arc<Blocks>,
        index: Index,
        counters: Arc<Counters>,
        budget: Budget,
    ) -> Self {
        let (settings, secret) = {
            let meta = db.lock();
            (meta.settings.clone(), meta.secret)
        };
        let chunker = Chunker::new(&settings.chunker);
        Self {
            db,
            blocks,
            counters,
            index,
            keys: Fingerprinter::new(settings.hash, secret),
            sizes: Sizes::new(&chunker),
            hurried_sizes: Sizes::new(&chunker).hurried(),
            chunker,
            narrowing: settings.narrowing,
            lists: Cache::new(budget.chunk_lists(), ChunkList::weight),
            meter: Meter::default(),
            limit: budget.dirty(),
            splicing: RwLock::new(()),
            queue: Mutex::new(Queue::new()),
            work: Condvar::new(),
            progress: Condvar::new(),
            room: Condvar::new(),
        }
    }

    /// The memory that written bytes take until they are stored.
    pub fn unstored_bytes(&self) -> usize {
        self.meter.bytes()
    }

    /// Copies bytes for [`FileGuard::write`]. Follow that with [`Self::throttle`], holding no lock.
    pub fn buffer(&self, bytes: &[u8]) -> Bytes {
        self.meter.copy(bytes)
    }

    fn write(&self, meta: &Meta, ino: Ino, offset: u64, bytes: Bytes, was_empty: bool) -> Result<()> {
        let mut queue = self.queue.lock();
        if !queue.files.contains_key(&ino) {
            let mut file = DirtyFile::default();
            if let Some(parked) = queue.parked.pop(&ino) {
                (file.stream, file.trail) = parked;
            } else if !was_empty {
                file.stream = Stream::open(meta.cut_state(ino)?.0, meta.mapped_end(ino)?, &self.sizes);
            }
            queue.files.insert(ino, file);
        }
        queue.files.entry(ino).and_modify(|file| file.fresh.write(offset, bytes));
        self.enlist(&mut queue, ino);
        Ok(())
    }

    fn sizes(&self, queue: &Queue) -> &Sizes {
        if queue.is_hurried() { &self.hurried_sizes } else { &self.sizes }
    }

    /// Whether [`Self::throttle`] would wait.
    pub fn is_behind(&self, written: usize) -> bool {
        (written >= BULK || self.is_over_budget()) && self.must_wait(&self.queue.lock(), written)
    }

    pub fn is_over_budget(&self) -> bool {
        self.meter.bytes() > self.limit
    }

    /// Makes a writer that has outrun the pipeline wait, unless it is killed.
    pub fn throttle(&self, written: usize) {
        if self.is_behind(written) {
            let mut queue = self.queue.lock();
            self.work.notify_all();
            while self.must_wait(&queue, written) && interrupt::require_caller().is_ok() {
                self.room.wait_until(&mut queue, host::now() + interrupt::GLANCE);
            }
        }
    }

    fn must_wait(&self, queue: &Queue, written: usize) -> bool {
        // Other writers may hold the excess, about to hand it in; then there is nothing to wait for.
        let lacks_memory = self.is_over_budget() && (queue.running > 0 || !queue.files.is_empty());
        let delays_sync =
            written >= BULK && queue.is_hurried() && queue.has_work() && self.meter.bytes() > HURRIED_LIMIT;
        (lacks_memory || delays_sync) && self.db.failure().is_none()
    }

    /// Follows every change to the queue that someone may be waiting for.
    fn announce(&self, queue: &Queue) {
        self.progress.notify_all();
        if !self.must_wait(queue, 0) {
            self.room.notify_all();
        }
    }

    fn flush_reason(&self, queue: &Queue) -> Option<FlushReason> {
        queue.flushing.or((self.meter.bytes() > self.limit / 2).then_some(FlushReason::Pressure))
    }

    fn enlist(&self, queue: &mut Queue, ino: Ino) {
        if queue.enlist(ino, self.sizes(queue)) || (self.flush_reason(queue).is_some() && queue.has_waiting())
        {
            self.work.notify_one();
        }
    }

    /// The body of a worker thread.
    pub fn run_worker(&self) {
        let mut queue = self.queue.lock();
        while !queue.stopped && self.db.failure().is_none() {
            let reason = self.flush_reason(&queue);
            let sizes = self.sizes(&queue);
            match queue.next_job(sizes, reason) {
                Some(job) => MutexGuard::unlocked(&mut queue, || self.run(job)),
                None => {
                    // Memory can also be freed by a reader, who tells nobody.
                    self.announce(&queue);
                    queue.idle_workers += 1;
                    self.work.wait(&mut queue);
                    queue.idle_workers -= 1;
                }
            }
        }
        self.announce(&queue);
    }

    pub fn stop_workers(&self) {
        self.queue.lock().stopped = true;
        self.work.notify_all();
    }

    /// Runs the jobs that `next` gives, or waits for others to, until `done`.
    fn help(&self, next: impl Fn(&mut Queue) -> Option<Job>, done: impl Fn(&Queue) -> bool) -> Result<()> {
        let mut queue = self.queue.lock();
        loop {
            self.db.require_writable()?;
            if done(&queue) {
                return Ok(());
            }
            match next(&mut queue) {
                Some(job) => {
                    if queue.has_waiting() {
                        self.work.notify_all();
                    }
                    MutexGuard::unlocked(&mut queue, || self.run(job));
                }
                None => self.progress.wait(&mut queue),
            }
        }
    }

    /// Gets every written byte into a chunk map and a pack.
    pub fn flush(&self, _: &ClosedGate<'_>, reason: FlushReason) -> Result<()> {
        let mut queue = self.queue.lock();
        queue.flushing = Some(reason);
        if reason == FlushReason::Fsync && queue.files.len() > 1 {
            queue.hurried_until = Some(host::now() + HURRY);
        }
        drop(queue);
        let drained = self.help(
            |queue| queue.next_job(self.sizes(queue), Some(reason)),
            |it| it.files.is_empty() && it.running == 0,
        );
        self.queue.lock().end_flush();
        drained?;
        self.write_blocks(self.blocks.fill(Filler::finish).1)
    }

    fn flush_file(&self, ino: Ino) -> Result<()> {
        self.help(
            |queue| queue.job_for(ino, &self.sizes, Some(FlushReason::Flush)),
            |queue| !queue.files.contains_key(&ino),
        )
    }

    fn end_stream(&self, ino: Ino) {
        self.queue.lock().parked.pop(&ino);
    }

    fn discard(&self, ino: Ino) -> Result<()> {
        let mut queue = self.queue.lock();
        queue.files.entry(ino).and_modify(|file| drop(std::mem::take(&mut file.fresh)));
        self.enlist(&mut queue, ino);
        self.announce(&queue);
        drop(queue);
        self.flush_file(ino)?;
        self.end_stream(ino);
        Ok(())
    }

    pub fn is_dirty(&self, ino: Ino) -> bool {
        self.queue.lock().files.contains_key(&ino)
    }

    /// The true contents of as much of a range as a file has, stored or not. Holes are zeros.
    pub fn read(&self, ino: Ino, range: Range<u64>) -> Result<Vec<u8>> {
        let splicing = self.splicing.read();
        let size = self.db.lock().inode(ino)?.size;
        let range = range.start.min(size)..range.end.min(size);
        // These first, the chunk map second: bytes move from here to there.
        let slices = self.queue.lock().files.get(&ino).map_or(Vec::new(), |file| file.slices(range.clone()));
        self.compose(ino, range, slices, Some(splicing))
    }

    /// Lays unstored `slices`, oldest first, over what is stored. It reads nothing that they cover.
    /// A job needs no `splicing`, since a file is not spliced while it has one.
    fn compose(
        &self,
        ino: Ino,
        range: Range<u64>,
        slices: Vec<(u64, Bytes)>,
        splicing: Option<RwLockReadGuard<'_, ()>>,
    ) -> Result<Vec<u8>> {
        let mut newest = Overlay::default();
        slices.into_iter().for_each(|(at, bytes)| newest.write(at, bytes));
        let is_covered = newest.len() == range.end - range.start;
        let pinned = (!is_covered).then(|| self.blocks.pin(ino, range.clone())).transpose()?;
        drop(splicing);

        let mut out = Vec::with_capacity((range.end - range.start) as usize);
        for (at, bytes) in newest.slices(range.clone()).chain([(range.end, Bytes::new())]) {
            let gap = range.start + out.len() as u64..at;
            for extent in extent::clip(pinned.as_deref().unwrap_or_default(), gap) {
                out.resize(extent.within(range.start).start, 0);
                self.blocks.read(&extent, &mut out)?;
            }
            out.resize((at - range.start) as usize, 0);
            out.extend_from_slice(&bytes);
        }
        Ok(out)
    }
}
