//! Decides which of a file's written bytes to cut next, so that cuts depend on content alone.
//!
//! A file has one stream, which always goes on from its last content-defined cut. What follows that
//! cut is stored provisionally when it must be, and cut again once more has come. Holes count as
//! the zeros they stand for. Bytes written anywhere else are patches, stored as they are.
//!
//! A stored file has been patched near its start, and appended to:
//!
//! ```text
//!   0                           cut     end = mapped_end
//!   |----------- stored ---------|---------|
//!         ====                             ==================    written, not stored yet
//!         patch                  |--------- window ---------|
//! ```
//!
//! The window starts at `cut`, so the provisional bytes up to `end` are cut again with the new ones. It ends
//! with the written bytes, or after a job's worth. `end` falls short of `mapped_end` only while the stream
//! follows a long overwrite in mid-file. The test at the end of this file has the drawing in numbers.
//!
//! None of this bears on what a file holds: a job reads the true contents of whatever range it gets.

use std::ops::Range;

use super::overlay::Overlay;
use crate::chunker::Chunker;
use crate::meta::Extent;

const JOB: u64 = 1 << 20;
const HURRIED_JOB: u64 = 256 << 10;
/// Mapped pages come out of order, but not by this much: a gap that lasts so long is a hole.
const REORDER: u64 = 8 << 20;
/// An overwrite of this length is worth moving the stream for.
const LONG: u64 = 256 << 10;

/// Why bytes are stored although more may be coming.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FlushReason {
    /// Memory is short.
    Pressure,
    Flush,
    /// A flush that may well come again after the next few bytes.
    Fsync,
}

pub struct Sizes {
    page: u64,
    max_chunk: u64,
    /// The length of the chunks that zeros are cut into.
    zero_chunk: u64,
    /// Enough bytes to hold a cut that can be kept.
    reach: u64,
    pub job: u64,
}

impl Sizes {
    pub fn new(chunker: &Chunker) -> Self {
        let (page, max_chunk) = (rustix::param::page_size() as u64, chunker.max_len() as u64);
        let zero_chunk = chunker.cut(&vec![0; chunker.max_len()]).map_or(max_chunk, |cut| cut.len as u64);
        let reach = 2 * (max_chunk + page);
        Self { page, max_chunk, zero_chunk, reach, job: JOB.max(2 * reach) }
    }

    /// With jobs so short that a commit soon has those under way behind it.
    pub fn hurried(self) -> Self {
        Self { job: HURRIED_JOB.max(2 * self.reach), ..self }
    }

    /// No cut past this is kept of bytes that end at `end`, since a mapping sends their last page again.
    pub fn last_safe_cut(&self, end: u64) -> u64 {
        end.saturating_sub(1) / self.page * self.page
    }

    /// The cut to go on from, if there is a hole from `cut` up to `data`. In a hole they are known without looking.
    pub fn cut_before(&self, data: u64, cut: u64) -> u64 {
        match (data - cut).checked_sub(self.max_chunk) {
            Some(beyond) => cut + (beyond / self.zero_chunk + 1) * self.zero_chunk,
            None => cut,
        }
    }

    /// Where a window of stored bytes ends: after a job's worth, or a little way into the first long
    /// hole that follows `data`.
    pub fn window_end(&self, start: u64, data: u64, extents: &[Extent]) -> u64 {
        let mut end = data + self.reach;
        for extent in extents {
            if extent.at <= end {
                end = end.max(extent.end() + self.reach);
            }
        }
        end.min(start + self.job)
    }
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Stream {
    /// The last content-defined cut.
    pub cut: u64,
    /// Where the bytes that the stream has seen end.
    end: u64,
    /// Beyond this the file is stored as a hole.
    mapped_end: u64,
    /// Whether `cut` does not follow from the start of the file.
    adrift: bool,
}

pub enum Task {
    Window(Window),
    Patches(Vec<Range<u64>>),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Window {
    /// It starts at a cut.
    pub range: Range<u64>,
    /// Whether what follows the last cut is to be stored too.
    pub last: bool,
    /// Whether the stream has reached the end of the file, so that an append can resume from its cut.
    pub at_end: bool,
    pub adrift: bool,
    data_end: u64,
}

impl Stream {
    /// Takes up a file whose last known cut is `resume`.
    pub fn open(resume: u64, mapped_end: u64, sizes: &Sizes) -> Self {
        let adrift = mapped_end.saturating_sub(resume) > sizes.job / 2;
        let cut = if adrift { sizes.last_safe_cut(mapped_end) } else { resume };
        Self { cut, end: mapped_end.max(cut), mapped_end, adrift }
    }

    /// Whether there is a whole job's worth to cut.
    pub fn is_ready(&self, fresh: &Overlay, sizes: &Sizes) -> bool {
        fresh.len() >= sizes.job
            && self.window(fresh, sizes, fresh.len() >= REORDER).is_some_and(|it| !it.last)
    }

    /// What to store next. With a reason to flush, there is something as long as `fresh` holds anything.
    pub fn claim(&mut self, fresh: &Overlay, sizes: &Sizes, reason: Option<FlushReason>) -> Option<Task> {
        let window = match reason {
            None => self.window(fresh, sizes, fresh.len() >= REORDER).filter(|window| !window.last)?,
            Some(reason) => match self.flushed_window(fresh, sizes, reason) {
                Some(window) => window,
                None => return self.claim_elsewhere(fresh, sizes, reason),
            },
        };
        self.end = self.end.max(window.data_end);
        self.mapped_end = self.mapped_end.max(self.end);
        Some(Task::Window(window))
    }

    fn flushed_window(&self, fresh: &Overlay, sizes: &Sizes, reason: FlushReason) -> Option<Window> {
        // A writer that stopped at the end of a page is likely still at it: leave it its tail.
        let unfinished = |it: &Window| {
            it.range.end - it.range.start >= sizes.reach && it.range.end.is_multiple_of(sizes.page)
        };
        let partial = (reason == FlushReason::Pressure)
            .then(|| self.window(fresh, sizes, false))
            .flatten()
            .filter(unfinished);
        partial.map(|window| Window { last: false, ..window }).or_else(|| self.window(fresh, sizes, true))
    }

    /// The bytes that go on from the cut, across holes if `bridge`.
    fn window(&self, fresh: &Overlay, sizes: &Sizes, bridge: bool) -> Option<Window> {
        let mut stretches = fresh.stretches(self.cut, sizes.job).peekable();
        let first = stretches.peek()?.start;
        let is_in_hole = bridge && self.cut >= self.end.max(self.mapped_end);
        let start = if is_in_hole { sizes.cut_before(first, self.cut) } else { self.cut };
        let (mut stop, mut data_end, mut any, mut last) = (start.max(self.end), self.end, false, true);
        for stretch in stretches {
            let gap = stretch.start.saturating_sub(stop);
            if gap > 0 && !(bridge && stop >= self.mapped_end) {
                break;
            }
            any = true;
            if gap > sizes.reach {
                (stop, last) = (stop + sizes.reach, false);
                break;
            }
            stop = stop.max(stretch.end).min(start + sizes.job);
            data_end = stop;
            if stop == start + sizes.job {
                last = false;
                break;
            }
        }
        any.then_some(Window {
            range: start..stop,
            last,
            at_end: stop >= self.mapped_end,
            adrift: self.adrift,
            data_end,
        })
    }

    /// Nothing goes on from the cut: move the stream to a long overwrite, or store short ones.
    fn claim_elsewhere(&mut self, fresh: &Overlay, sizes: &Sizes, reason: FlushReason) -> Option<Task> {
        let mapped_end = self.mapped_end;
        let is_stream = |it: &Range<u64>| {
            it.end - it.start >= LONG || it.end > mapped_end || (it.start == 0 && it.end == mapped_end)
        };
        let first = fresh.stretches(0, LONG).next()?;
        if is_stream(&first) {
            let adrift = first.start > 0 || first.end < mapped_end;
            *self = Self { cut: first.start, end: first.start, mapped_end, adrift };
            return self.claim(fresh, sizes, Some(reason));
        }
        let mut bytes = 0;
        let patches = fresh.stretches(0, LONG).take_while(|patch| {
            bytes += (patch.end - patch.start).max(sizes.page);
            bytes <= sizes.job && !is_stream(patch)
        });
        Some(Task::Patches(patches.collect()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_append_goes_on_from_the_last_cut_and_a_short_overwrite_is_a_patch() {
        let sizes = Sizes::new(&Chunker::new(&Default::default()));
        let (mut stream, mut fresh) = (Stream::open(290_000, 300_000, &sizes), Overlay::default());
        fresh.write(10_000, vec![1; 4000].into());
        assert!(stream.claim(&fresh, &sizes, None).is_none(), "more may be coming");
        let mut flush = |fresh: &Overlay| stream.claim(fresh, &sizes, Some(FlushReason::Flush));
        assert!(
            matches!(flush(&fresh), Some(Task::Patches(all)) if all.len() == 1 && all[0] == (10_000..14_000))
        );

        fresh.write(300_000, vec![2; 100_000].into());
        let Some(Task::Window(window)) = flush(&fresh) else { panic!("the append is no window") };
        assert_eq!(window.range, 290_000..400_000);
        assert!(window.last && window.at_end && !window.adrift);
    }
}
