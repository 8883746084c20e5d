//! P-Dedupe's pipeline: read → cut → mend → fingerprint → look up and place → compress.
//!
//! One thread carries a job all the way. Jobs take turns to mend and to place, and do the rest side by side, so every
//! figure but the speed is the same on any number of threads.

use std::num::NonZeroUsize;
use std::ops::Range;
use std::thread;
use std::time::Duration;

use parking_lot::Mutex;
use rustix::time::{ClockId, clock_gettime};

use super::inputs::{Inputs, Span};
use super::ledger::Ledger;
use super::report::{Report, Tally};
use super::settling::Sampler;
use super::turns::Turns;
use crate::blocks::Filled;
use crate::chunker::{Chunker, Cut};
use crate::error::Result;
use crate::ingest::{ChunkKind, Fingerprinter, Section};
use crate::progress::Progress;
use crate::settings::{Secret, Settings};
use crate::store::{frame, pack};

const JOB: usize = 1 << 20;

struct Pipeline<'a> {
    inputs: &'a Inputs<'a>,
    settings: &'a Settings,
    chunker: Chunker,
    keys: Fingerprinter,
    /// The bytes after the last true cut, which the next job starts with.
    tail: Turns<Vec<u8>>,
    ledger: Turns<Ledger<'a>>,
    tally: Mutex<Tally>,
    settling: Sampler,
}

/// A span, as it lies in a worker's buffer.
struct Buffered {
    span: Span,
    place: Range<usize>,
    cuts: Vec<Cut>,
}

/// What a store with `settings` would make of `inputs`. It advances `progress` by their data bytes.
pub fn analyze(
    inputs: &Inputs<'_>,
    settings: &Settings,
    threads: NonZeroUsize,
    progress: &Progress,
) -> Result<Report> {
    let chunker = Chunker::new(&settings.chunker);
    // Room for a tail, then for a job that is long enough to be worth cutting by guess.
    let job_len = JOB.max(4 * chunker.max_len());
    let buffer_len = chunker.max_len() + job_len;
    let pipeline = Pipeline {
        inputs,
        settings,
        chunker,
        // Nothing is kept, so the key need be no secret; a fixed one makes the figures repeatable.
        keys: Fingerprinter::new(settings.hash, Secret([0; 32])),
        tail: Turns::new(Vec::new()),
        ledger: Turns::new(Ledger::new(inputs, settings)),
        tally: Mutex::default(),
        settling: Sampler::new(settings),
    };
    let jobs = Mutex::new(inputs.jobs(job_len).enumerate());
    let next_job = || jobs.lock().next();
    let work = || {
        let mut buffer = vec![0; buffer_len];
        while let Some((number, spans)) = next_job() {
            let len = spans.iter().map(|span| span.len as u64).sum();
            pipeline.carry(number, spans, &mut buffer);
            progress.advance(len)?;
        }
        Result::<()>::Ok(())
    };
    thread::scope(|scope| {
        // Fewer threads than were asked for come to the same result.
        for _ in 1..threads.get() {
            let _ = thread::Builder::new().spawn_scoped(scope, work);
        }
        work()
    })?;
    // If the work was called off, another thread may have been the one to hear of it.
    progress.advance(0)?;

    let (counts, last_blocks) = pipeline.ledger.into_inner().finish();
    let mut tally = pipeline.tally.into_inner();
    tally.compressed_bytes += compressed_len(&last_blocks, settings, &pipeline.settling);
    tally.recompression_saves = pipeline.settling.finish();
    Ok(Report::new(inputs, settings, &tally, &counts))
}

impl Pipeline<'_> {
    fn carry(&self, number: usize, spans: Vec<Span>, buffer: &mut [u8]) {
        let mut parts = self.read(spans, buffer);

        let started = cpu_time();
        for part in &mut parts {
            part.cuts = self.chunker.cuts(&buffer[part.place.clone()]);
        }
        let chunking_time = cpu_time() - started;
        self.tail.take(number, |tail| parts.iter_mut().for_each(|part| self.mend(part, tail, buffer)));

        let sections = parts.iter().map(|Buffered { span, place, cuts }| {
            let chunks = cuts.iter().map(|cut| (cut.len, ChunkKind::Whole));
            let bytes = &buffer[place.clone()];
            let opaque = self.inputs.opaque_kind(span.file).filter(|_| frame::is_evenly_spread(bytes));
            ((span.file, opaque), Section::new(span.at, bytes, chunks, &self.keys))
        });
        let sections: Vec<_> = sections.collect();
        let narrowing = self.settings.narrowing.then_some(&self.keys);
        let filled: Vec<_> = self.ledger.take(number, |ledger| {
            sections.iter().flat_map(|(file, section)| ledger.store(*file, section, narrowing)).collect()
        });
        let compressed_bytes = compressed_len(&filled, self.settings, &self.settling);

        let mut tally = self.tally.lock();
        parts.iter().flat_map(|part| &part.cuts).for_each(|cut| tally.count(*cut));
        tally.chunking_time += chunking_time;
        tally.compressed_bytes += compressed_bytes;
    }

    fn read(&self, spans: Vec<Span>, buffer: &mut [u8]) -> Vec<Buffered> {
        let mut end = self.chunker.max_len();
        let read = |mut span: Span| {
            let start = end;
            self.inputs.read(&mut span, &mut buffer[start..]);
            end += span.len;
            Buffered { span, place: start..end, cuts: Vec::new() }
        };
        spans.into_iter().map(read).collect()
    }

    /// Makes a part's guessed cuts true, and moves its ends to cuts. Only a job's first part meets a tail, and the
    /// buffer has room for one before it.
    fn mend(&self, Buffered { span, place, cuts }: &mut Buffered, tail: &mut Vec<u8>, buffer: &mut [u8]) {
        *cuts = self.chunker.mend(tail, &buffer[place.clone()], cuts);
        place.start -= tail.len();
        span.at -= tail.len() as u64;
        buffer[place.start..][..tail.len()].copy_from_slice(tail);
        tail.clear();

        let last_cut = place.start + cuts.iter().map(|cut| cut.len).sum::<usize>();
        if span.continues {
            tail.extend_from_slice(&buffer[last_cut..place.end]);
            place.end = last_cut;
        } else if last_cut < place.end {
            cuts.push(Cut { len: place.end - last_cut, forced: false });
        }
    }
}

/// What blocks would take in their packs.
fn compressed_len(blocks: &[Filled], settings: &Settings, settling: &Sampler) -> u64 {
    let mut bytes = 0;
    for Filled { id, block, .. } in blocks {
        let (head, frame) = frame::encode(*id, 0, block, settings.compression);
        bytes += (frame.len() + pack::ENTRY) as u64;
        settling.add(head, block);
    }
    bytes
}

/// Of this thread alone, so that waiting for a core does not count against a chunker.
fn cpu_time() -> Duration {
    clock_gettime(ClockId::ThreadCPUTime).try_into().unwrap_or_default()
}
