//! The three steps that turn cut bytes into extents: fingerprint, look up, place.
//!
//! They are separate because they run under different rules: the first on any thread, the second
//! in the order of the stream, and the third under the lock of the block being filled.

use std::ops::Range;

use smallvec::SmallVec;

use super::fingerprint::Fingerprinter;
use super::matcher::Trail;
use super::narrow::{Narrowed, subtract};
use super::source::Known;
use crate::blocks::Filler;
use crate::chunker::Cut;
use crate::meta::{Chunk, Extent, Fingerprint, Key, extent};

/// An aligned stretch of this many zeros becomes a hole.
const ZERO_PAGE: usize = 4096;
/// A smaller chunk has too little to gain from keys of likeness.
const MIN_ALIKE: usize = 512;
/// One in this many wholly new chunks can be found by likeness; a cursor gets to the others from there.
const ALIKE_SAMPLE: u64 = 4;
/// What a remembered chunk stores even if it has nothing new, so that some block keeps its fingerprint.
const ANCHOR: u32 = 8;

/// What a chunk is, to its stream.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ChunkKind {
    /// It ends at a cut, or where its file seems to end.
    Whole,
    /// It will likely be cut again with more bytes, so it is not worth an anchor.
    Provisional,
    /// It overwrites a little of a file, which must not cost a read.
    Patch,
}

struct Piece {
    range: Range<usize>,
    fingerprint: Fingerprint,
    kind: ChunkKind,
}

/// Consecutive chunks of a file.
pub struct Section<'a> {
    at: u64,
    bytes: &'a [u8],
    /// What is not to become a hole.
    data: Vec<Range<usize>>,
    /// Chunks of nothing but zeros are left out.
    pieces: Vec<Piece>,
}

pub enum Plan<'a> {
    Duplicate(Chunk),
    New {
        narrowed: Narrowed<'a>,
        likeness: SmallVec<[Key; 2]>,
        /// The key of the chunk before it, if that was new too.
        after: Option<Key>,
    },
}

/// The chunks of `len` bytes, for [`Section::new`]: one for each cut, and one for what is left after the last.
pub fn chunks_of(cuts: &[Cut], len: usize, kind: ChunkKind) -> Vec<(usize, ChunkKind)> {
    let tail = len - cuts.iter().map(|cut| cut.len).sum::<usize>();
    cuts.iter().map(|cut| cut.len).chain((tail > 0).then_some(tail)).map(|len| (len, kind)).collect()
}

fn is_zero(bytes: &[u8]) -> bool {
    bytes.chunks(64).all(|line| line.iter().fold(0, |any, byte| any | byte) == 0)
}

impl<'a> Section<'a> {
    /// `bytes` lie at `at` of their file, and are cut into `chunks`: a length and a kind each.
    pub fn new(
        at: u64,
        bytes: &'a [u8],
        chunks: impl Iterator<Item = (usize, ChunkKind)>,
        keys: &Fingerprinter,
    ) -> Self {
        let first_page = ZERO_PAGE - at as usize % ZERO_PAGE;
        let ends = (first_page..bytes.len() + ZERO_PAGE).step_by(ZERO_PAGE);
        let pages = ends.map(|end| end.saturating_sub(ZERO_PAGE)..end.min(bytes.len()));
        let data = subtract(
            std::slice::from_ref(&(0..bytes.len())),
            pages.filter(|page| is_zero(&bytes[page.clone()])),
        );

        let mut section = Self { at, bytes, data, pieces: Vec::new() };
        let (mut start, mut kept) = (0, Vec::new());
        for (len, kind) in chunks {
            let range = start..start + len;
            start = range.end;
            if section.data_in(&range).next().is_some() {
                kept.push((range, kind));
            }
        }
        let fingerprints =
            keys.fingerprints(&Vec::from_iter(kept.iter().map(|(range, _)| &bytes[range.clone()])));
        let piece = |((range, kind), fingerprint)| Piece { range, fingerprint, kind };
        section.pieces = kept.into_iter().zip(fingerprints).map(piece).collect();
        section
    }

    /// The parts of a chunk that are not to become holes, counted from its start.
    fn data_in(&self, chunk: &Range<usize>) -> impl Iterator<Item = Range<usize>> {
        let Range { start, end } = *chunk;
        let data = &self.data[self.data.partition_point(|data| data.end <= start)..];
        data.iter()
            .take_while(move |data| data.start < end)
            .map(move |data| data.start.max(start) - start..data.end.min(end) - start)
    }

    /// Finds what of each chunk is stored already. `narrowing` has the keys for it, if it is on.
    pub fn plan(
        &self,
        known: &mut impl Known,
        trail: &mut Trail,
        narrowing: Option<&Fingerprinter>,
    ) -> Vec<Plan<'a>> {
        let wanted: Vec<_> =
            self.pieces.iter().map(|piece| (&piece.fingerprint, &self.bytes[piece.range.clone()])).collect();
        let found = trail.find_all(known, &wanted);
        let plan = |(piece, found): (&Piece, Option<Chunk>)| {
            let bytes = &self.bytes[piece.range.clone()];
            let after =
                std::mem::replace(&mut trail.last_new, found.is_none().then(|| piece.fingerprint.key()));
            if let Some(chunk) = found {
                trail.narrower.follow(&chunk.extents, bytes.len());
                return Plan::Duplicate(chunk);
            }
            let mut narrowed = Narrowed::new(bytes, self.data_in(&piece.range).collect());
            let Some(keys) = narrowing.filter(|_| piece.kind != ChunkKind::Patch) else {
                return Plan::New { narrowed, likeness: SmallVec::new(), after };
            };
            let is_first = self.at == 0 && piece.range.start == 0;
            let mut likeness = SmallVec::<[Key; 2]>::new();
            if bytes.len() >= MIN_ALIKE {
                let head = if is_first { keys.sketch(bytes) } else { keys.head(bytes) };
                likeness.extend([head, keys.tail(bytes)]);
            }
            trail.narrower.narrow(known, &mut narrowed, &likeness, after.is_none());
            // What has changed once is likely to change again, and no cursor leads to its new form.
            if narrowed.shared.is_empty() {
                let sampled = |head: &Key| is_first || head.0.is_multiple_of(ALIKE_SAMPLE);
                likeness.truncate(likeness.first().is_some_and(sampled).into());
            }
            Plan::New { narrowed, likeness, after }
        };
        self.pieces.iter().zip(found).map(plan).collect()
    }

    /// The ranges of the file that these plans would store.
    pub fn new_ranges(&self, plans: &[Plan<'_>]) -> Vec<Range<u64>> {
        let mut ranges = Vec::new();
        for (piece, plan) in self.pieces.iter().zip(plans) {
            if let Plan::New { narrowed, .. } = plan {
                let origin = self.at + piece.range.start as u64;
                ranges.extend(
                    narrowed.new.iter().map(|new| origin + new.start as u64..origin + new.end as u64),
                );
            }
        }
        ranges
    }

    /// Splits off the chunks from `offset` of the file on.
    pub fn split_off(&mut self, offset: u64) -> Self {
        let kept = self.pieces.partition_point(|piece| self.at + (piece.range.start as u64) < offset);
        Self { at: self.at, bytes: self.bytes, data: self.data.clone(), pieces: self.pieces.split_off(kept) }
    }

    /// Stores the new bytes, and appends the file's extents. Gives the number of bytes stored.
    pub fn place(&self, plans: Vec<Plan<'_>>, filler: &mut Filler, extents: &mut Vec<Extent>) -> usize {
        let mut stored = 0;
        for (piece, plan) in self.pieces.iter().zip(plans) {
            let origin = self.at + piece.range.start as u64;
            let mut add = |chunk: &[Extent]| {
                for data in self.data_in(&piece.range) {
                    let clipped = extent::clip(chunk, data.start as u64..data.end as u64);
                    extent::append(extents, clipped.map(|extent| extent.moved(0, origin)));
                }
            };
            match plan {
                Plan::Duplicate(chunk) => add(&chunk.extents),
                // Another thread, or this very section, may have stored it since we looked.
                Plan::New { .. } if let Some(chunk) = filler.recall(&piece.fingerprint) => {
                    add(&chunk.extents)
                }
                Plan::New { narrowed, .. }
                    if narrowed.new.is_empty() && piece.kind == ChunkKind::Provisional =>
                {
                    add(&narrowed.shared)
                }
                Plan::New { mut narrowed, likeness, after } => {
                    anchor(&mut narrowed);
                    stored += narrowed.new_len();
                    let (bytes, mut extents) = (&self.bytes[piece.range.clone()], narrowed.shared);
                    for range in narrowed.new {
                        filler.push(range.start as u64, &bytes[range], &mut extents);
                    }
                    extents.sort_unstable_by_key(|extent| extent.at);
                    add(&extents);
                    let (len, extents) = (bytes.len() as u32, SmallVec::from_slice(&extents));
                    let is_start = !after.is_some_and(|key| filler.is_after(key));
                    let fingerprint = piece.fingerprint;
                    filler.remember(Chunk { fingerprint, len, is_start, likeness, extents });
                }
            }
        }
        stored
    }
}

/// Makes sure that the chunk has some new bytes.
fn anchor(narrowed: &mut Narrowed<'_>) {
    if narrowed.new.is_empty()
        && let Some(mut last) = narrowed.shared.pop()
    {
        let end = last.end() as usize;
        last.len = last.len.saturating_sub(ANCHOR);
        narrowed.new.push(last.end() as usize..end);
        narrowed.shared.extend((last.len > 0).then_some(last));
    }
}
