//! Cutting stored bytes anew, a window at a time, wherever that takes no more space than it frees.
//!
//! It goes past the queue. The file is locked and has nothing unstored, so a chunk can be left as it is.

use std::ops::Range;

use super::known::Stored;
use super::section::{ChunkKind, Plan, Section};
use super::{Ingest, Released, Trail};
use crate::error::Result;
use crate::meta::{Edit, Holdings, extent};

/// How much more than it frees one collection may store, since what it frees is an estimate.
const LEEWAY: u64 = 64 << 10;

/// What a collection carries from one window to the next.
pub struct Recutter {
    trail: Trail,
    /// The bytes on disk that it may still store beyond what it frees.
    credit: u64,
}

impl Default for Recutter {
    fn default() -> Self {
        Self { trail: Trail::default(), credit: LEEWAY }
    }
}

/// What became of one window.
pub struct Recut {
    /// The next window starts from here.
    pub cut: u64,
    /// The mapped bytes that are cut anew now. `None` if that would have taken too much space.
    pub bytes: Option<u64>,
}

/// Consecutive chunks.
struct Series {
    range: Range<u64>,
    lens: Vec<usize>,
}

impl Released<'_> {
    /// Cuts the window that goes on from `cut` and holds the byte at `data`. It does not read what
    /// lies between the two, and takes it for a hole.
    pub fn recut(&self, recutter: &mut Recutter, cut: u64, data: u64) -> Result<Recut> {
        let (ingest, [ino]) = (self.ingest(), self.files());
        let start = ingest.sizes.cut_before(data, cut);
        let meta = ingest.db.lock();
        let (size, mapped_end) = (meta.inode(ino)?.size, meta.mapped_end(ino)?);
        let holdings = meta.holdings(ino, start..start + ingest.sizes.job)?;
        drop(meta);
        let old = &holdings.extents;
        if data >= size {
            return Ok(Recut { cut: u64::MAX, bytes: Some(0) });
        }
        let end = ingest.sizes.window_end(start, data, old).min(size);
        let bytes = ingest.read(ino, start..end)?;

        let mut lens: Vec<usize> = ingest.chunker.cuts(&bytes).iter().map(|cut| cut.len).collect();
        let ends = lens.iter().scan(start, |at, len| {
            *at += *len as u64;
            Some(*at)
        });
        let resume = ends.take_while(|at| *at <= ingest.sizes.last_safe_cut(mapped_end)).last();
        let tail = bytes.len() - lens.iter().sum::<usize>();
        if end == size && tail > 0 {
            lens.push(tail);
        }
        let cut = start + lens.iter().sum::<usize>() as u64;

        let unshared = unshared_series(start, &lens, &holdings);
        let Some(edits) = ingest.store_anew(recutter, (start, &bytes), &unshared, &holdings)? else {
            return Ok(Recut { cut, bytes: None });
        };
        let mut left = &edits[..];
        while !left.is_empty() {
            left = &left[self.change(|meta| meta.splice(ino, left))?..];
        }
        if let Some(resume) = resume.filter(|_| end >= mapped_end) {
            self.change(|meta| meta.set_resume(ino, resume))?;
        }
        let bytes = unshared.into_iter().map(|series| extent::total(extent::clip(old, series.range))).sum();
        Ok(Recut { cut, bytes: Some(bytes) })
    }
}

/// The chunks that share no byte with anyone. To store any other again would be to store it twice.
fn unshared_series(start: u64, lens: &[usize], old: &Holdings) -> Vec<Series> {
    let (mut unshared, mut at) = (Vec::<Series>::new(), start);
    for &len in lens {
        let range = at..at + len as u64;
        at = range.end;
        if extent::clip(&old.extents, range.clone()).any(|extent| old.worth(&extent).is_none()) {
            continue;
        }
        match unshared.last_mut().filter(|series| series.range.end == range.start) {
            Some(series) => {
                series.range.end = range.end;
                series.lens.push(len);
            }
            None => unshared.push(Series { range, lens: vec![len] }),
        }
    }
    unshared
}

impl Ingest {
    /// Stores the `unshared` chunks of the window that starts at `start`. `None` if the credit does not cover that.
    fn store_anew(
        &self,
        recutter: &mut Recutter,
        (start, bytes): (u64, &[u8]),
        unshared: &[Series],
        old: &Holdings,
    ) -> Result<Option<Vec<Edit>>> {
        let slice = |range: &Range<u64>| &bytes[(range.start - start) as usize..(range.end - start) as usize];
        self.index.prepare();
        let mut known = Stored::new(self);
        let mut planned: Vec<(Section<'_>, Vec<Plan<'_>>)> = Vec::new();
        for series in unshared {
            let chunks = series.lens.iter().map(|len| (*len, ChunkKind::Whole));
            let section = Section::new(series.range.start, slice(&series.range), chunks, &self.keys);
            let plans = section.plan(&mut known, &mut recutter.trail, self.narrowing.then_some(&self.keys));
            planned.push((section, plans));
        }

        let new: Vec<_> = planned.iter().flat_map(|(section, plans)| section.new_ranges(plans)).collect();
        let replaced = new.iter().flat_map(|range| extent::clip(&old.extents, range.clone()));
        let freed: u64 = replaced.filter_map(|extent| old.worth(&extent)).sum();
        let new_bytes = new.iter().map(slice).collect::<Vec<_>>().concat();
        let raw = new_bytes.len() as u64;
        let cost = if raw <= freed { raw } else { self.blocks.stored_size(&new_bytes) };
        let Some(credit) = (recutter.credit + freed).checked_sub(cost) else { return Ok(None) };
        recutter.credit = credit;

        known.heal()?;
        let (edits, filled) = self.blocks.fill(|filler| {
            let mut edits = Vec::new();
            for (series, (section, plans)) in unshared.iter().zip(planned) {
                let mut extents = Vec::new();
                section.place(plans, filler, &mut extents);
                edits.push(Edit { range: series.range.clone(), extents });
            }
            edits
        });
        self.write_blocks(filled).map(|()| Some(edits))
    }
}
