//! The index's background work: building filters, and merging batches.

use std::ops::Range;

use super::{Batch, Index, STEP};
use crate::error::Result;
use crate::meta::{BatchId, Hint, Key};

/// A batch is merged with all newer ones once those hold this many times its hints.
const RATIO: usize = 3;

/// Reads a batch in key order.
struct Scan {
    batch: BatchId,
    /// Reversed, so that the next hint is the last.
    hints: Vec<Hint>,
    from: Option<Key>,
}

impl Scan {
    fn new(batch: BatchId) -> Self {
        Self { batch, hints: Vec::new(), from: Some(Key(0)) }
    }

    fn peek(&mut self, index: &Index) -> Result<Option<Hint>> {
        if self.hints.is_empty()
            && let Some(from) = self.from
        {
            self.hints = index.with_hints(|hints| hints.read(self.batch, from))?;
            self.hints.reverse();
            self.from =
                self.hints.first().filter(|_| !index.merge_bell.is_stopped()).map(|last| Key(last.0.0 + 1));
        }
        Ok(self.hints.last().copied())
    }
}

impl Index {
    /// The body of the index's thread.
    pub fn run_merges(&self) {
        while self.merge_bell.wait() {
            self.tolerate(self.tidy());
        }
    }

    pub(super) fn tidy(&self) -> Result<()> {
        let _merging = self.merging.lock();
        while !self.merge_bell.is_stopped() {
            let state = self.state.read();
            let (unfiltered, due) =
                (state.batches.iter().rposition(|it| it.filter.is_none()), due(&state.batches));
            drop(state);
            match (unfiltered, due) {
                (Some(position), _) => self.build_filter(position)?,
                (None, Some(positions)) => self.merge(positions)?,
                (None, None) => break,
            }
        }
        Ok(())
    }

    /// Positions hold, since only this thread removes batches and others only append them.
    fn build_filter(&self, position: usize) -> Result<()> {
        let state = self.state.read();
        let batch = &state.batches[position];
        let (mut scan, mut filter) = (Scan::new(batch.id), self.new_filter(&state, batch.hints));
        drop(state);
        while scan.peek(self)?.is_some() {
            scan.hints.drain(..).for_each(|hint| filter.insert(hint.0));
        }
        if !self.merge_bell.is_stopped() {
            self.state.write().batches[position].filter = Some(filter);
        }
        Ok(())
    }

    fn merge(&self, positions: Range<usize>) -> Result<()> {
        let state = self.state.read();
        let sources = &state.batches[positions.clone()];
        let (ids, through): (Vec<BatchId>, _) =
            (sources.iter().map(|it| it.id).collect(), sources[sources.len() - 1].through);
        let most = sources.iter().fold(0usize, |sum, batch| sum.saturating_add(batch.hints));
        // Without room for both, the new filter is built once the old ones are gone.
        let roomy = state.filter_bytes().saturating_add(most.saturating_mul(super::BITS_PER_HINT) / 8)
            <= self.filter_bytes;
        let mut filter = roomy.then(|| self.new_filter(&state, most));
        drop(state);

        let (id, mut count) = (self.new_batch(), 0);
        let mut scans: Vec<Scan> = ids.iter().map(|id| Scan::new(*id)).collect();
        loop {
            let step = self.merge_step(&mut scans)?;
            if step.is_empty() {
                break;
            }
            if let Some(filter) = &mut filter {
                step.iter().for_each(|hint| filter.insert(hint.0));
            }
            count += step.len();
            self.with_hints(|hints| hints.write(id, &step))?;
        }
        if self.merge_bell.is_stopped() {
            return Ok(());
        }
        self.with_hints(|hints| hints.publish(id, count, through, &ids))?;
        self.state.write().batches.splice(positions, [Batch { id, hints: count, through, filter }]);
        for id in ids {
            while !self.with_hints(|hints| hints.erase(id))? {}
        }
        Ok(())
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

/// The longest row of newest batches that is due to be merged.
fn due(batches: &[Batch]) -> Option<Range<usize>> {
    let (mut newer, mut start) = (0usize, None);
    for (position, batch) in batches.iter().enumerate().rev() {
        // A little slack, since batches that were gathered alike differ by a few hints.
        if newer > 0 && newer / RATIO >= batch.hints - batch.hints / 8 {
            start = Some(position);
        }
        newer = newer.saturating_add(batch.hints);
    }
    start.map(|start| start..batches.len())
}
