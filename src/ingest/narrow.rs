//! Narrowing: of a new chunk, store only what differs from stored bytes that it resembles.
//!
//! Those bytes are found in two ways. A chunk that starts or ends like an earlier one is compared
//! with the newest such chunk, so a long series of versions pays for each change once. And a chunk
//! that follows a match is compared with the stored bytes that follow that match.

use std::collections::VecDeque;
use std::ops::Range;

use smallvec::SmallVec;

use super::delta::{MIN_STRETCH, Old};
use super::source::Known;
use crate::meta::{Chunk, Extent, Key, extent};
use crate::store::BlockId;

/// How far beyond the expected place a cursor looks, for what follows a deletion.
const LOOK_BEYOND: usize = 32 << 10;
/// A cursor is given up once this many chunks in a row have not matched at it.
const MAX_MISSES: u32 = 4;
const MAX_SKEW: usize = 128 << 10;
const MAX_CURSOR_BLOCKS: usize = 16;
/// An old edit that lies beside a new one is stored again rather than pointed at, below this length.
const SLIVER: u32 = 32;

/// Reading a stream may cost this many bytes of blocks for each of its own, before narrowing
/// stops pointing into blocks that a reader would not have at hand.
const READ_ALLOWANCE: u64 = 2;
const MAX_DEBT: u64 = 8 << 20;
const BLOCKS_AT_HAND: usize = 96;

/// Where in the stored bytes a stream is, and how well following them has paid.
#[derive(Clone, Default)]
pub struct Narrower {
    /// Newest first. The second outlives a short detour through other data.
    cursors: SmallVec<[Cursor; 2]>,
    /// After a false likeness, ever more chunks go by without trying one.
    false_leads: u32,
    rest: u32,
    at_hand: VecDeque<BlockId>,
    debt: u64,
}

/// The end of a match, and how many bytes the stream has gone on since.
#[derive(Clone, Copy)]
struct Cursor {
    block: BlockId,
    offset: u32,
    skew: usize,
    misses: u32,
}

/// Stored bytes to compare with, and the extents that say where they lie.
#[derive(Default)]
struct Reference {
    bytes: Vec<u8>,
    extents: Vec<Extent>,
}

/// A chunk being narrowed.
pub struct Narrowed<'a> {
    chunk: &'a [u8],
    /// The parts that are stored already, counted from the start of the chunk; in no order.
    pub shared: Vec<Extent>,
    /// The parts that are not, in order.
    pub new: Vec<Range<usize>>,
}

impl<'a> Narrowed<'a> {
    /// `data` is the parts of the chunk that are not to be holes.
    pub fn new(chunk: &'a [u8], data: Vec<Range<usize>>) -> Self {
        Self { chunk, shared: Vec::new(), new: data }
    }

    pub fn new_len(&self) -> usize {
        self.new.iter().map(Range::len).sum()
    }

    fn is_done(&self) -> bool {
        !self.shared.is_empty() && self.new.iter().all(|range| range.len() < MIN_STRETCH)
    }
}

/// The newest stored chunk that has this key of likeness.
fn alike(known: &mut impl Known, key: Key, may_start: bool) -> Option<Chunk> {
    let blocks = known.hints(key, may_start);
    blocks
        .into_iter()
        .find_map(|block| known.list(block).0.iter().rfind(|it| it.likeness.contains(&key)).cloned())
}

impl Narrower {
    /// Narrows a chunk as far as it pays. `keys` are its head and its tail.
    pub fn narrow(
        &mut self,
        known: &mut impl Known,
        narrowed: &mut Narrowed<'_>,
        keys: &[Key],
        may_start: bool,
    ) {
        let len = narrowed.chunk.len();
        self.rest = self.rest.saturating_sub(1);
        let mut tried = None;
        for (index, key) in keys.iter().enumerate() {
            if self.rest > 0 || narrowed.is_done() {
                break;
            }
            let Some(chunk) = alike(known, *key, may_start).filter(|chunk| tried != Some(chunk.fingerprint))
            else {
                continue;
            };
            tried = Some(chunk.fingerprint);
            let shift = if index == 0 { 0 } else { chunk.len as isize - len as isize };
            let reference = Reference::of_chunk(known, &chunk);
            if self.compare(known, narrowed, &reference, shift) {
                self.false_leads = 0;
            } else if narrowed.shared.is_empty() {
                self.rest = 1 << self.false_leads;
                self.false_leads = (self.false_leads + 1).min(6);
            }
        }
        for cursor in self.cursors.clone() {
            if !narrowed.is_done() {
                let reference = Reference::after(known, &cursor, cursor.skew + len + LOOK_BEYOND);
                self.compare(known, narrowed, &reference, cursor.skew as isize);
            }
        }
        narrowed.shared.sort_unstable_by_key(|extent| extent.at);
        self.follow(&narrowed.shared, len);
    }

    /// Takes what the reference offers, unless that is too little to be more than chance.
    fn compare(
        &mut self,
        known: &mut impl Known,
        narrowed: &mut Narrowed<'_>,
        reference: &Reference,
        shift: isize,
    ) -> bool {
        let old = Old::new(&reference.bytes);
        let mut found = Vec::new();
        for stretch in
            narrowed.new.iter().flat_map(|range| old.stretches(narrowed.chunk, range.clone(), shift))
        {
            let (from, to) = (stretch.old as u64, stretch.new.start as u64);
            let extents = extent::clip(&reference.extents, from..from + stretch.new.len() as u64);
            let extents: SmallVec<[Extent; 8]> = extents.map(|extent| extent.moved(from, to)).collect();
            let worthwhile =
                |it: &Extent| it.len >= SLIVER || it.at == 0 || it.end() == narrowed.chunk.len() as u64;
            if let (Some(first), Some(last)) =
                (extents.iter().position(worthwhile), extents.iter().rposition(worthwhile))
            {
                found.extend_from_slice(&extents[first..=last]);
            }
        }
        let enough = narrowed.new_len() / if narrowed.shared.is_empty() { 4 } else { 16 };
        if found.is_empty() || (extent::total(found.iter().copied()) as usize) < enough {
            return false;
        }
        found.retain(|extent| {
            let affordable = self.debt < MAX_DEBT || self.at_hand.contains(&extent.block);
            affordable && known.claim(&[*extent], narrowed.chunk)
        });
        for extent in &found {
            self.take_in_hand(known, extent.block);
        }
        narrowed.new = subtract(&narrowed.new, found.iter().map(|extent| extent.within(0)));
        narrowed.shared.append(&mut found);
        true
    }

    fn take_in_hand(&mut self, known: &mut impl Known, block: BlockId) {
        match self.at_hand.iter().position(|held| *held == block) {
            Some(0) => return,
            Some(position) => drop(self.at_hand.remove(position)),
            None => self.debt += known.block(block).map_or(0, |block| u64::from(block.len())),
        }
        self.at_hand.truncate(BLOCKS_AT_HAND - 1);
        self.at_hand.push_front(block);
    }

    /// Moves on by a chunk of `len` bytes, of which `matched` were found stored.
    pub fn follow(&mut self, matched: &[Extent], len: usize) {
        self.debt = self.debt.saturating_sub(READ_ALLOWANCE * len as u64);
        for cursor in &mut self.cursors {
            cursor.skew += len;
            cursor.misses += 1;
        }
        // A short last extent is an edit, which lies among other edits rather than before its sequel.
        if let Some(last) = matched.iter().rfind(|it| it.len as usize >= MIN_STRETCH).or(matched.last()) {
            self.cursors.retain(|cursor| cursor.block.0.abs_diff(last.block.0) > 1);
            self.cursors.truncate(1);
            let skew = len - last.end() as usize;
            self.cursors
                .insert(0, Cursor { block: last.block, offset: last.in_block().end, skew, misses: 0 });
        }
        self.cursors.retain(|cursor| cursor.misses < MAX_MISSES && cursor.skew < MAX_SKEW);
    }
}

impl Reference {
    fn of_chunk(known: &mut impl Known, chunk: &Chunk) -> Self {
        let mut reference = Self { bytes: Vec::with_capacity(chunk.len as usize), extents: Vec::new() };
        for extent in &chunk.extents {
            if let Some(bytes) =
                known.block(extent.block).as_ref().and_then(|block| block.get(extent.in_block()))
            {
                reference.bytes.resize(extent.at as usize, 0);
                reference.bytes.extend_from_slice(bytes);
                reference.extents.push(*extent);
            }
        }
        reference
    }

    /// A stream's new blocks have consecutive ids, so the bytes go on in the next block.
    fn after(known: &mut impl Known, cursor: &Cursor, len: usize) -> Self {
        let mut reference = Self { bytes: Vec::with_capacity(len), extents: Vec::new() };
        let (mut id, mut offset) = (cursor.block, cursor.offset);
        for _ in 0..MAX_CURSOR_BLOCKS {
            let Some(block) = (reference.bytes.len() < len).then(|| known.block(id)).flatten() else { break };
            for kept in block.gaps.gaps(&(offset.min(block.len())..block.len())) {
                let at = reference.bytes.len();
                let taken = kept.len().min(len - at);
                reference.bytes.extend_from_slice(&block.bytes[kept.start as usize..][..taken]);
                if taken > 0 {
                    let extent = Extent { at: at as u64, len: taken as u32, block: id, offset: kept.start };
                    reference.extents.push(extent);
                }
            }
            (id, offset) = (id.next(), 0);
        }
        reference
    }
}

/// What is left of `ranges` without `others`. Both are in order.
pub fn subtract(ranges: &[Range<usize>], others: impl Iterator<Item = Range<usize>>) -> Vec<Range<usize>> {
    let (mut left, mut others) = (Vec::new(), others.peekable());
    for range in ranges {
        let mut from = range.start;
        while let Some(other) = others.peek().filter(|other| other.start < range.end) {
            left.extend((other.start > from).then_some(from..other.start));
            from = from.max(other.end);
            if other.end > range.end {
                break;
            }
            others.next();
        }
        left.extend((from < range.end).then_some(from..range.end));
    }
    left
}
