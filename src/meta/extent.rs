//! Extents, the arithmetic on sorted lists of them, and their packed form.

use std::ops::Range;

use super::Ino;
use crate::error::Error;
use crate::store::BlockId;
use crate::wire::{self, Reader};

/// No file is longer, so no sum of an offset and a length can overflow.
pub const MAX_FILE_SIZE: u64 = 1 << 60;

pub(super) fn damaged(ino: Ino) -> Error {
    Error::Damaged(format!("the chunk map of {ino} is damaged"))
}

/// `len` bytes at `at` of a file or a chunk lie at `offset` of `block`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Extent {
    pub at: u64,
    pub len: u32,
    pub block: BlockId,
    pub offset: u32,
}

/// Makes `range` of a file consist of `extents`, and of holes between them.
#[derive(Clone, Debug)]
pub struct Edit {
    pub range: Range<u64>,
    pub extents: Vec<Extent>,
}

impl Extent {
    pub fn end(&self) -> u64 {
        self.at + u64::from(self.len)
    }

    pub fn in_block(&self) -> Range<u32> {
        self.offset..self.offset + self.len
    }

    /// Its place in a buffer that starts at `origin`.
    pub fn within(&self, origin: u64) -> Range<usize> {
        (self.at - origin) as usize..(self.end() - origin) as usize
    }

    /// The extent as it is once what lay at `from` lies at `to`.
    pub fn moved(self, from: u64, to: u64) -> Self {
        Self { at: self.at - from + to, ..self }
    }
}

/// The parts of `extents` that lie in `range`.
pub fn clip(extents: &[Extent], range: Range<u64>) -> impl Iterator<Item = Extent> + '_ {
    let first = extents.partition_point(|extent| extent.end() <= range.start);
    extents[first..].iter().map_while(move |extent| {
        let (at, end) = (extent.at.max(range.start), extent.end().min(range.end));
        (at < end).then(|| Extent {
            at,
            len: (end - at) as u32,
            block: extent.block,
            offset: extent.offset + (at - extent.at) as u32,
        })
    })
}

/// Appends extents, merging each with its neighbour where it simply goes on from it.
pub fn append(extents: &mut Vec<Extent>, more: impl IntoIterator<Item = Extent>) {
    for next in more {
        match extents.last_mut() {
            Some(last)
                if (last.end(), last.block, last.in_block().end) == (next.at, next.block, next.offset) =>
            {
                last.len += next.len;
            }
            _ => extents.push(next),
        }
    }
}

/// `edits` are sorted and do not overlap.
pub fn splice(old: &[Extent], edits: &[Edit]) -> Vec<Extent> {
    let mut spliced = Vec::with_capacity(old.len() + 2);
    let mut from = 0;
    for edit in edits {
        append(&mut spliced, clip(old, from..edit.range.start).chain(edit.extents.iter().copied()));
        from = edit.range.end;
    }
    append(&mut spliced, clip(old, from..u64::MAX));
    spliced
}

pub fn total(extents: impl IntoIterator<Item = Extent>) -> u64 {
    extents.into_iter().map(|extent| u64::from(extent.len)).sum()
}

/// Packs extents into about three bytes each.
///
/// An edited file takes turns between a few blocks, and reads on in each. So the coder remembers
/// where the last three were left, and an extent mostly says which of them, and how far on.
#[derive(Default)]
pub struct Coder {
    /// Most recent first.
    tracks: [(BlockId, u32); 3],
}

const NEW_TRACK: usize = 3;
const AFTER_HOLE: u64 = 4;

impl Coder {
    /// `end` is where the extent before it ended.
    pub fn put(&mut self, out: &mut Vec<u8>, extent: &Extent, end: u64) {
        let track = self.tracks.iter().position(|track| track.0 == extent.block).unwrap_or(NEW_TRACK);
        let hole = extent.at - end;
        wire::put(out, u64::from(extent.len) << 3 | if hole > 0 { AFTER_HOLE } else { 0 } | track as u64);
        if hole > 0 {
            wire::put(out, hole);
        }
        if track == NEW_TRACK {
            wire::put_delta(out, extent.block.0, self.tracks[0].0.0);
            wire::put(out, extent.offset.into());
        } else {
            wire::put_delta(out, extent.offset.into(), self.tracks[track].1.into());
        }
        self.follow(track, extent);
    }

    pub fn get(&mut self, reader: &mut Reader<'_>, end: u64) -> Option<Extent> {
        let tag = reader.varint()?;
        let (len, track) = (u32::try_from(tag >> 3).ok()?, (tag & 3) as usize);
        let at = end.checked_add(if tag & AFTER_HOLE == 0 { 0 } else { reader.varint()? })?;
        let (block, offset) = match self.tracks.get(track) {
            Some(&(block, offset)) => (block, u32::try_from(reader.delta(offset.into())?).ok()?),
            None => (BlockId(reader.delta(self.tracks[0].0.0)?), reader.varint32()?),
        };
        offset.checked_add(len)?;
        let extent = Extent { at, len, block, offset };
        let sound = len > 0 && at <= MAX_FILE_SIZE - u64::from(len) && block.0 < 1 << 62;
        sound.then(|| self.follow(track, &extent)).map(|()| extent)
    }

    fn follow(&mut self, track: usize, extent: &Extent) {
        self.tracks[..=track.min(NEW_TRACK - 1)].rotate_right(1);
        self.tracks[0] = (extent.block, extent.in_block().end);
    }
}

pub fn encode(extents: &[Extent]) -> Vec<u8> {
    encode_from(0, extents)
}

/// Packs extents as if their file began at `origin`.
pub fn encode_from(origin: u64, extents: &[Extent]) -> Vec<u8> {
    let (mut out, mut coder, mut end) =
        (Vec::with_capacity(16 + 6 * extents.len()), Coder::default(), origin);
    for extent in extents {
        coder.put(&mut out, extent, end);
        end = extent.end();
    }
    wire::seal(out)
}

pub fn decode(bytes: &[u8]) -> Option<Vec<Extent>> {
    let (mut reader, mut coder) = (Reader::sealed(bytes)?, Coder::default());
    let mut extents: Vec<Extent> = Vec::with_capacity(bytes.len() / 3);
    while !reader.is_empty() {
        extents.push(coder.get(&mut reader, extents.last().map_or(0, Extent::end))?);
    }
    Some(extents)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn random_extents(random: &mut fastrand::Rng, range: Range<u64>) -> Vec<Extent> {
        let (mut extents, mut at) = (Vec::new(), range.start);
        while at < range.end {
            let len = random.u64(1..=(range.end - at).min(40));
            if random.u8(..4) > 0 {
                extents.push(Extent {
                    at,
                    len: len as u32,
                    block: BlockId(random.u64(1..6)),
                    offset: random.u32(..99),
                });
            }
            at += len;
        }
        extents
    }

    fn spread(extents: &[Extent]) -> Vec<Option<(BlockId, u32)>> {
        let mut bytes = vec![None; 400];
        for extent in extents {
            for (at, offset) in extent.within(0).zip(extent.in_block()) {
                bytes[at] = Some((extent.block, offset));
            }
        }
        bytes
    }

    #[test]
    fn a_splice_changes_its_range_and_nothing_else() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..500 {
            let old = random_extents(&mut random, 0..400);
            let start = random.usize(..400);
            let range = start..random.usize(start..=400);
            let wide = range.start as u64..range.end as u64;
            let edit = Edit { range: wide.clone(), extents: random_extents(&mut random, wide) };
            let mut expected = spread(&old);
            expected[range.clone()].copy_from_slice(&spread(&edit.extents)[range]);
            assert_eq!(spread(&splice(&old, &[edit])), expected);
        }
    }

    #[test]
    fn neighbours_merge() {
        let extent = |at, len| Extent { at, len, block: BlockId(1), offset: at as u32 };
        let edit = Edit { range: 10..30, extents: vec![extent(10, 20)] };
        assert_eq!(splice(&[extent(0, 10), extent(30, 5)], &[edit]), [extent(0, 35)]);
    }

    #[test]
    fn packed_extents_come_back() {
        let mut random = fastrand::Rng::with_seed(2);
        for start in [0, 1 << 33, MAX_FILE_SIZE - 4000] {
            let extents = random_extents(&mut random, start..start + 4000);
            assert_eq!(decode(&encode(&extents)), Some(extents));
        }
    }

    #[test]
    fn any_input_decodes_to_sorted_extents_or_to_nothing() {
        let mut random = fastrand::Rng::with_seed(3);
        for _ in 0..20_000 {
            let mut bytes = encode(&random_extents(&mut random, 0..200));
            crate::testing::mangle(&mut random, &mut bytes);
            // Sealed anew, so that the checksum does not hide the decoder from the test.
            bytes.truncate(bytes.len().saturating_sub(4));
            let extents = decode(&wire::seal(bytes.clone())).unwrap_or_default();
            assert!(extents.len() <= bytes.len());
            assert!(extents.is_sorted_by(|a, b| a.end() <= b.at));
        }
    }
}
