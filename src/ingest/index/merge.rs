//! The index's background work: merging batches, and erasing those that do not count.

use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;

use super::batch::{Batch, Draft};
use super::filter::Shape;
use super::{Index, STEP};
use crate::error::Result;
use crate::meta::{BatchId, BatchRow, Hint};
use crate::progress::Progress;

/// A batch is merged with those that follow it once they hold this many times its hints.
const RATIO: u64 = 3;
/// A batch whose filter is this many times the room for all is not merged again. So no merge grows with the
/// store; and lookups do not slow down as such batches add up, since ever fewer keys are in their sample.
const FINAL_SIZE: usize = 2;

/// Reads a batch in key order.
struct Scan {
    batch: BatchId,
    /// Reversed, so that the next hint is the last.
    hints: Vec<Hint>,
    next_line: Option<u64>,
}

impl Scan {
    fn new(batch: BatchId) -> Self {
        Self { batch, hints: Vec::new(), next_line: Some(0) }
    }

    fn peek(&mut self, index: &Index) -> Result<Option<Hint>> {
        while self.hints.is_empty()
            && let Some(from) = self.next_line
        {
            (self.hints, self.next_line) = index.with_hints(|hints| hints.read(self.batch, from))?;
            self.hints.reverse();
        }
        Ok(self.hints.last().copied())
    }
}

impl Index {
    /// The body of the index's thread.
    pub fn run_merges(&self) {
        while self.merge_bell.wait() {
            if self.is_rebuild_due.swap(false, Relaxed) && self.is_bloated() {
                self.rebuild();
            }
            self.tidy_or_discard();
        }
    }

    /// A damaged batch can never be merged, and all newer ones would pile up behind it.
    pub(super) fn tidy_or_discard(&self) {
        match self.tidy() {
            Err(error) if error.is_damage() => {
                log::warn!("the next write rebuilds the fingerprint index: {error}");
                self.discard();
            }
            // It logs a failure, and the next ring tries again.
            tidied => drop(self.tolerate(tidied)),
        }
    }

    pub fn tidy(&self) -> Result<()> {
        while self.tidy_step()? {}
        Ok(())
    }

    /// For `gc`, whose process may end next: until a rebuilt index is merged, each lookup asks very many batches.
    pub fn finish_merges(&self, progress: &Progress) -> Result<()> {
        while self.tolerate(self.tidy_step()) == Some(true) {
            progress.advance(0)?;
        }
        self.save();
        Ok(())
    }

    /// False if there is nothing to do, or the store is being closed.
    fn tidy_step(&self) -> Result<bool> {
        let merging = self.merging.lock();
        let state = self.state.read();
        let (discarded, first, has_backlog) =
            (state.discarded.first().copied(), state.obsolete, state.backlog.is_some());
        let due = due(&state.batches[first..], self.filter_pages).map(|it| first + it.start..first + it.end);
        drop(state);
        match (discarded, due) {
            _ if self.merge_bell.is_stopped() => Ok(false),
            (Some(id), _) => self.erase_some(id).map(|()| true),
            (None, Some(positions)) => self.merge(positions).map(|()| true),
            (None, None) if has_backlog => {
                drop(merging);
                self.catch_up(1).map(|()| true)
            }
            (None, None) => Ok(false),
        }
    }

    /// Positions hold, since batches are removed only under `merging`, and are otherwise only appended.
    fn merge(&self, positions: Range<usize>) -> Result<()> {
        let sources: Vec<BatchRow> =
            self.state.read().batches[positions.clone()].iter().map(|it| it.row).collect();
        let id = self.new_batch();
        let merged = self.write_merged(id, &sources);
        let mut state = self.state.write();
        match merged {
            Ok(Some(batch)) => {
                state.batches.splice(positions, [batch]);
                state.discarded.extend(sources.iter().map(|row| row.id));
                state.share_out(self.filter_pages);
                Ok(())
            }
            unfinished => {
                state.discarded.push(id);
                unfinished.map(drop)
            }
        }
    }

    /// `None` if the store is being closed.
    fn write_merged(&self, id: BatchId, sources: &[BatchRow]) -> Result<Option<Batch>> {
        let sum = |count: fn(&BatchRow) -> u64| sources.iter().map(count).fold(0, u64::saturating_add);
        let (most, through) = ((sum(|it| it.hints), sum(|it| it.starts)), sources[sources.len() - 1].through);
        let mut draft = Draft::new(self, id, most, through);
        let ids: Vec<BatchId> = sources.iter().map(|row| row.id).collect();
        let mut scans: Vec<Scan> = ids.iter().map(|id| Scan::new(*id)).collect();
        while !self.merge_bell.is_stopped() {
            let step = self.merge_step(&mut scans)?;
            if step.is_empty() {
                return draft.publish(&ids).map(Some);
            }
            draft.write(&step)?;
        }
        Ok(None)
    }

    /// The next hints of all scans, in order. Of those with the same key the newest is kept.
    fn merge_step(&self, scans: &mut [Scan]) -> Result<Vec<Hint>> {
        let mut step: Vec<Hint> = Vec::with_capacity(STEP);
        loop {
            let mut least: Option<(usize, Hint)> = None;
            for (position, scan) in scans.iter_mut().enumerate() {
                if let Some(hint) = scan.peek(self)?.filter(|hint| least.is_none_or(|(_, it)| hint.0 <= it.0))
                {
                    least = Some((position, hint));
                }
            }
            let Some((position, hint)) = least else { return Ok(step) };
            if step.last().is_none_or(|last| last.0 < hint.0) {
                if step.len() == STEP {
                    return Ok(step);
                }
                step.push(hint);
            }
            scans[position].hints.pop();
        }
    }
}

/// The smallest merge that is due, so that a mount too brief for a long one still gets the short ones done.
/// It may lie anywhere, since new batches pile up while a long merge runs.
fn due(batches: &[Batch], room: usize) -> Option<Range<usize>> {
    let is_final = |hints: u64| Shape::for_keys(hints).pages() >= FINAL_SIZE * room;
    let starting_at = |first: usize| {
        let mut sizes = batches[first..].iter().map(|it| it.row.hints).take_while(|hints| !is_final(*hints));
        let (oldest, mut newer) = (sizes.next()?, 0u64);
        let count = 1 + sizes.position(|hints| {
            newer = newer.saturating_add(hints);
            // A little slack, since batches that were gathered alike differ by a few hints.
            newer / RATIO >= oldest - oldest / 8
        })?;
        Some((oldest.saturating_add(newer), first..first + 1 + count))
    };
    (0..batches.len()).filter_map(starting_at).min_by_key(|(hints, _)| *hints).map(|(_, positions)| positions)
}
