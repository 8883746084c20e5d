//! The books of the pipeline: which files have unstored bytes, and which job comes next.

use std::collections::VecDeque;
use std::num::NonZeroUsize;
use std::ops::Range;
use std::sync::Arc;
use std::time::Instant;

use bytes::Bytes;
use lru::LruCache;
use rustc_hash::FxHashMap;

use super::matcher::Trail;
use super::overlay::Overlay;
use super::stream::{FlushReason, Sizes, Stream, Task};
use crate::host;
use crate::meta::Ino;

/// This many jobs' worth of one file is a backlog.
const BACKLOG: u64 = 6;
const MAX_CUTTERS: usize = 8;
const PARKED: NonZeroUsize = NonZeroUsize::new(1024).unwrap();

/// A file's true contents are its chunk map, under each flight in turn, under `fresh`.
#[derive(Default)]
pub struct DirtyFile {
    pub fresh: Overlay,
    /// The bytes of the jobs under way, oldest first. Jobs land in this order.
    pub flights: VecDeque<Arc<Overlay>>,
    pub stream: Stream,
    pub trail: Trail,
    /// A job has yet to say where the stream's next cut is.
    pub cutting: bool,
    in_ready: bool,
    in_waiting: bool,
}

impl DirtyFile {
    /// The unstored bytes in `range`, oldest first.
    pub fn slices(&self, range: Range<u64>) -> Vec<(u64, Bytes)> {
        let layers = self.flights.iter().map(|flight| &**flight).chain([&self.fresh]);
        layers.flat_map(|layer| layer.slices(range.clone())).collect()
    }
}

pub struct Job {
    pub ino: Ino,
    pub task: Task,
    pub reason: Option<FlushReason>,
    /// The threads to cut it on.
    pub cutters: usize,
    pub flight: Arc<Overlay>,
    /// The unstored bytes in its window, its own and those of earlier jobs, oldest first.
    pub slices: Vec<(u64, Bytes)>,
}

pub struct Queue {
    pub files: FxHashMap<Ino, DirtyFile>,
    /// Files with a whole job's worth.
    ready: VecDeque<Ino>,
    /// Files with fresh bytes, oldest first, so that small files are stored in the order they came.
    waiting: VecDeque<Ino>,
    /// The streams of files that have nothing unstored just now.
    pub parked: LruCache<Ino, (Stream, Trail)>,
    /// Jobs taken and not finished. A job finishes after it has landed, once its blocks are written.
    pub running: usize,
    pub idle_workers: usize,
    pub flushing: Option<FlushReason>,
    pub hurried_until: Option<Instant>,
    pub stopped: bool,
}

impl Queue {
    pub fn new() -> Self {
        Self {
            files: FxHashMap::default(),
            ready: VecDeque::new(),
            waiting: VecDeque::new(),
            parked: LruCache::sparse(PARKED),
            running: 0,
            idle_workers: 0,
            flushing: None,
            hurried_until: None,
            stopped: false,
        }
    }

    /// Puts a file on the lists that it belongs on, or parks it. True if it is ready for a worker.
    pub fn enlist(&mut self, ino: Ino, sizes: &Sizes) -> bool {
        let Some(file) = self.files.get_mut(&ino).filter(|file| !file.cutting) else { return false };
        if file.fresh.is_empty() {
            if file.flights.is_empty()
                && let Some(mut file) = self.files.remove(&ino)
            {
                file.trail.park();
                self.parked.put(ino, (file.stream, file.trail));
            }
            return false;
        }
        if !std::mem::replace(&mut file.in_waiting, true) {
            self.waiting.push_back(ino);
        }
        if !file.in_ready && file.stream.is_ready(&file.fresh, sizes) {
            file.in_ready = true;
            self.ready.push_back(ino);
        }
        file.in_ready
    }

    pub fn is_hurried(&self) -> bool {
        self.hurried_until.is_some_and(|end| host::now() < end)
    }

    /// Whether it will get shorter without a flush.
    pub fn has_work(&self) -> bool {
        self.running > 0 || !self.ready.is_empty()
    }

    pub fn has_waiting(&self) -> bool {
        !self.waiting.is_empty()
    }

    pub fn end_flush(&mut self) {
        self.flushing = None;
        if self.files.is_empty() {
            self.waiting.clear();
        }
    }

    pub fn next_job(&mut self, sizes: &Sizes, reason: Option<FlushReason>) -> Option<Job> {
        while let Some(ino) = self.ready.pop_front() {
            self.files.entry(ino).and_modify(|file| file.in_ready = false);
            if let Some(job) = self.job_for(ino, sizes, None) {
                return Some(job);
            }
        }
        reason?;
        while let Some(ino) = self.waiting.pop_front() {
            self.files.entry(ino).and_modify(|file| file.in_waiting = false);
            if let Some(job) = self.job_for(ino, sizes, reason) {
                return Some(job);
            }
        }
        None
    }

    /// A file that is being cut has no job now, and is enlisted again when that is done.
    pub fn job_for(&mut self, ino: Ino, sizes: &Sizes, reason: Option<FlushReason>) -> Option<Job> {
        let file = self.files.get_mut(&ino).filter(|file| !file.cutting)?;
        let task = file.stream.claim(&file.fresh, sizes, reason)?;
        // Workers that are idle beside a backlog wait for this cut: the stream has outrun one cutter.
        let is_outrun = file.fresh.len() >= BACKLOG * sizes.job;
        let cutters = if is_outrun { MAX_CUTTERS.min(1 + self.idle_workers) } else { 1 };
        let mut flight = Overlay::default();
        let slices = match &task {
            Task::Window(window) => {
                let slices = file.slices(window.range.clone());
                file.fresh.take_into(window.range.clone(), &mut flight);
                file.cutting = true;
                slices
            }
            Task::Patches(patches) => {
                patches.iter().for_each(|patch| file.fresh.take_into(patch.clone(), &mut flight));
                Vec::new()
            }
        };
        let flight = Arc::new(flight);
        file.flights.push_back(Arc::clone(&flight));
        self.running += 1;
        self.enlist(ino, sizes);
        Some(Job { ino, task, reason, cutters, flight, slices })
    }
}
