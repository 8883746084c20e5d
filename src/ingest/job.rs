//! One job's way through the pipeline: cut → fingerprint → look up → place → compress and write.
//!
//! One thread carries a job all the way, so its bytes stay in that core's cache. Jobs of a file take
//! turns to cut, and again to look up and place; they fingerprint and compress side by side.

use std::ops::Range;
use std::sync::Arc;

use smallvec::SmallVec;

use super::Ingest;
use super::known::Stored;
use super::matcher::Trail;
use super::queue::Job;
use super::section::{ChunkKind, Plan, Section, chunks_of};
use super::source::Known;
use super::stream::{FlushReason, Task, Window};
use crate::blocks::Filled;
use crate::error::Result;
use crate::meta::{ChunkList, Edit, Extent, Key};
use crate::store::{Block, BlockId};

/// Bytes of a file, and the chunks that they are cut into.
struct Cutting {
    at: u64,
    bytes: Vec<u8>,
    chunks: Vec<(usize, ChunkKind)>,
}

/// What a job found out about its stream.
#[derive(Clone, Copy)]
struct StreamPosition {
    /// The stream goes on from here.
    cut: u64,
    at_end: bool,
    scattered: bool,
}

/// A store in which no chunk is found.
struct Nothing;

impl Known for Nothing {
    fn hints(&mut self, _: Key, _: bool) -> SmallVec<[BlockId; 2]> {
        SmallVec::new()
    }

    fn is_sampling(&self) -> bool {
        false
    }

    fn list(&mut self, _: BlockId) -> Arc<ChunkList> {
        Arc::default()
    }

    fn block(&mut self, _: BlockId) -> Option<Arc<Block>> {
        None
    }

    fn claim(&mut self, _: &[Extent], _: &[u8]) -> bool {
        false
    }
}

impl Ingest {
    /// A failure halts the store. The job's bytes then stay in memory, where they can still be read.
    pub(super) fn run(&self, job: Job) {
        if let Err(error) = self.carry(job) {
            self.db.halt(&error);
        }
        let mut queue = self.queue.lock();
        queue.running -= 1;
        self.announce(&queue);
    }

    fn carry(&self, mut job: Job) -> Result<()> {
        self.index.prepare();
        let slices = std::mem::take(&mut job.slices);
        let is_blind = self.index.is_incomplete();
        let (parts, mut position) = match &job.task {
            Task::Window(window) => match self.compose(job.ino, window.range.clone(), slices, None) {
                Ok(bytes) => self.cut_window(&job, window, bytes),
                Err(error) => {
                    log::warn!("{} cannot be cut in order: {error}", job.ino);
                    self.end_cutting(&job, window.range.end, window.range.end);
                    self.cut_patches(&job)
                }
            },
            Task::Patches(_) => self.cut_patches(&job),
        };
        // A collection then finds the duplicates that this job misses.
        position.scattered |= is_blind;
        let sections =
            parts.iter().map(|it| Section::new(it.at, &it.bytes, it.chunks.iter().copied(), &self.keys));
        let sections: Vec<Section<'_>> = sections.collect();

        let mut trail = self.await_turn(&job)?;
        let (edits, filled) = self.store(&parts, sections, position.cut, &mut trail)?;
        if let Task::Patches(_) = job.task {
            for edit in &edits {
                let new = edit.extents.first().map(|it| it.block);
                self.blocks.note_random_use(job.ino, edit.range.start, new);
            }
        }
        self.land(&job, &edits, position, trail)?;
        drop((job, parts));
        self.write_blocks(filled)
    }

    fn cut_window(&self, job: &Job, window: &Window, mut bytes: Vec<u8>) -> (Vec<Cutting>, StreamPosition) {
        let Range { start, end } = window.range;
        let mut cuts = self.chunker.cuts_on(&bytes, job.cutters);
        let safe = self.sizes.last_safe_cut(end);
        let (mut kept, mut cut) = (0, start);
        while let Some(next) = cuts.get(kept)
            && cut + next.len as u64 <= safe
        {
            (kept, cut) = (kept + 1, cut + next.len as u64);
        }
        if !window.last {
            cuts.truncate(kept);
            bytes.truncate((cut - start) as usize);
        }
        let mut chunks = chunks_of(&cuts, bytes.len(), ChunkKind::Whole);
        if job.reason == Some(FlushReason::Fsync)
            && let Some((_, tail)) = chunks.get_mut(cuts.len())
        {
            *tail = ChunkKind::Provisional;
        }
        self.end_cutting(job, cut, start + bytes.len() as u64);
        let position = StreamPosition { cut, at_end: window.at_end, scattered: window.adrift };
        (vec![Cutting { at: start, bytes, chunks }], position)
    }

    fn cut_patches(&self, job: &Job) -> (Vec<Cutting>, StreamPosition) {
        let part = |range: Range<u64>| {
            let bytes = job.flight.slices(range.clone()).map(|(_, bytes)| bytes).collect::<Vec<_>>().concat();
            let chunks = chunks_of(&self.chunker.cuts(&bytes), bytes.len(), ChunkKind::Patch);
            Cutting { at: range.start, bytes, chunks }
        };
        let position = StreamPosition { cut: 0, at_end: false, scattered: true };
        (job.flight.stretches(0, u64::MAX).map(part).collect(), position)
    }

    /// Lets the file's next job start from `cut`, and gives back the bytes from `stored_end` on.
    fn end_cutting(&self, job: &Job, cut: u64, stored_end: u64) {
        // Copied, so that a short tail does not keep a long write alive.
        let tail: Vec<_> =
            job.flight.slices(stored_end..u64::MAX).map(|(at, it)| (at, self.meter.copy(&it))).collect();
        let mut queue = self.queue.lock();
        if let Some(file) = queue.files.get_mut(&job.ino) {
            tail.into_iter().for_each(|(at, bytes)| file.fresh.underlay(at, bytes));
            (file.stream.cut, file.cutting) = (cut, false);
        }
        self.enlist(&mut queue, job.ino);
        self.announce(&queue);
    }

    fn await_turn(&self, job: &Job) -> Result<Trail> {
        let mut queue = self.queue.lock();
        loop {
            self.db.require_writable()?;
            if let Some(file) = queue.files.get_mut(&job.ino)
                && file.flights.front().is_some_and(|first| Arc::ptr_eq(first, &job.flight))
            {
                return Ok(std::mem::take(&mut file.trail));
            }
            self.progress.wait(&mut queue);
        }
    }

    /// Looks the chunks up and places their new bytes. The trail stops at `cut`, where the stream does.
    fn store<'a>(
        &self,
        parts: &[Cutting],
        sections: Vec<Section<'a>>,
        cut: u64,
        trail: &mut Trail,
    ) -> Result<(Vec<Edit>, Vec<Filled>)> {
        let halve = |mut section: Section<'a>| {
            let rest = section.split_off(cut);
            [section, rest]
        };
        let sections: Vec<_> = sections.into_iter().map(halve).collect();
        let mut known = Stored::new(self);
        let mut plans = self.plan(&sections, &mut known, trail);
        known.read_ahead();
        match known.heal() {
            // New blocks can wait in memory for room, which a healed one cannot.
            Err(error) if error.is_no_room() => plans = self.plan(&sections, &mut Nothing, trail),
            healed => healed?,
        }
        Ok(self.blocks.fill(|filler| {
            let mut edits = Vec::with_capacity(parts.len());
            for ((part, [section, rest]), [plans, rest_plans]) in parts.iter().zip(&sections).zip(plans) {
                let mut extents = Vec::new();
                let stored =
                    section.place(plans, filler, &mut extents) + rest.place(rest_plans, filler, &mut extents);
                self.counters.ingested_bytes.add(part.bytes.len());
                self.counters.duplicate_bytes.add(part.bytes.len() - stored);
                edits.push(Edit { range: part.at..part.at + part.bytes.len() as u64, extents });
            }
            edits
        }))
    }

    /// Plans each section's chunks up to the stream's cut, and those beyond it.
    fn plan<'a>(
        &self,
        sections: &[[Section<'a>; 2]],
        known: &mut impl Known,
        trail: &mut Trail,
    ) -> Vec<[Vec<Plan<'a>>; 2]> {
        let narrowing = self.narrowing.then_some(&self.keys);
        let plan = |[section, rest]: &[Section<'a>; 2]| {
            [section.plan(known, trail, narrowing), rest.plan(known, &mut trail.clone(), narrowing)]
        };
        sections.iter().map(plan).collect()
    }

    /// The chunk map changes before the flight goes, so a reader always finds the bytes in one of them.
    fn land(&self, job: &Job, mut edits: &[Edit], position: StreamPosition, trail: Trail) -> Result<()> {
        while !edits.is_empty() {
            edits = &edits[self.db.change(|meta| meta.splice(job.ino, edits))?..];
        }
        self.db.change(|meta| {
            if position.at_end && position.cut > 0 {
                meta.set_resume(job.ino, position.cut)?;
            }
            if position.scattered { meta.set_scattered(job.ino, true) } else { Ok(()) }
        })?;
        let mut queue = self.queue.lock();
        if let Some(file) = queue.files.get_mut(&job.ino) {
            file.flights.pop_front();
            file.trail = trail;
        }
        self.enlist(&mut queue, job.ino);
        self.announce(&queue);
        Ok(())
    }

    /// A block is indexed before it is written, so every written one has been.
    fn last_indexed(&self) -> BlockId {
        BlockId(self.blocks.first_unwritten().0.saturating_sub(1))
    }

    /// For an unmount. The next mount then does not index again the blocks that were waiting for the packer.
    pub fn save_index(&self) {
        self.index.reach(self.last_indexed());
        self.index.save();
    }

    pub(super) fn write_blocks(&self, filled: Vec<Filled>) -> Result<()> {
        let indexed = self.last_indexed();
        filled.iter().for_each(|block| self.index.add(block.id, &block.list, indexed));
        self.blocks.write(filled)?;
        if self.queue.lock().is_hurried() {
            self.blocks.write_at_once()?;
        }
        // Not before: later blocks pile up in memory until these are written.
        self.index.save_if_full();
        Ok(())
    }
}
