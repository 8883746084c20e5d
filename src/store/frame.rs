//! A block as it lies in a pack: a head that describes it, then its bytes with their checksums.
//!
//! The checksums are seeded with the head, and a reader derives the head from the database. So
//! bytes pass only if they are intact and are the very block that the database means.

use std::borrow::Cow;
use std::cell::RefCell;
use std::ops::Range;

use twox_hash::XxHash3_64;
use zstd::bulk::{Compressor, Decompressor};

use super::{Block, BlockId, Gaps};
use crate::settings::{BLOCK_SIZES, Compression, MAX_CHAIN_BYTES};
use crate::wire::Reader;

/// A raw block has a checksum for each slice of this size, so a small read fetches little.
const SLICE: usize = 4096;
pub(super) const CHECKSUM: usize = 8;
/// zstd at this level looks only for repeats, and hurries over bytes that have none.
const PROBE_LEVEL: i32 = -1;
/// A block is stored raw unless compression saves one part in this many.
const MIN_SAVING: usize = 32;
const HEAD: usize = 25 + CHECKSUM;
const GAP: usize = 8;
/// No frame that holds a file's bytes in the clear is longer.
pub(super) const MAX_SIZE: usize = *BLOCK_SIZES.end() as usize / 4 * 5;
const MAX_LEAD: u32 = 2 * MAX_CHAIN_BYTES as u32;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Codec {
    Raw = 0,
    Zstd = 1,
    /// It goes on with the zstd stream of the frames before it: see `chain`.
    Chained = 2,
}

impl Codec {
    pub fn from_code(code: u8) -> Option<Self> {
        [Self::Raw, Self::Zstd, Self::Chained].get(usize::from(code)).copied()
    }
}

/// What a frame's head says, and the database with it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Head {
    pub id: BlockId,
    /// Random for each opening of the store. A crash or an older database can hand out a block's id
    /// a second time, and this tells the two blocks apart.
    pub stamp: u32,
    /// The bytes in the frame.
    pub size: u32,
    /// The bytes in the block, gaps included.
    pub len: u32,
    pub codec: Codec,
    /// The bytes of its chain that lie before the frame. It cannot be read without them.
    pub lead: u32,
    pub gaps: Gaps,
}

thread_local! {
    static COMPRESSOR: RefCell<Compressor<'static>> = RefCell::default();
    static DECOMPRESSOR: RefCell<Decompressor<'static>> = RefCell::default();
}

pub fn encode(id: BlockId, stamp: u32, block: &Block, compression: Compression) -> (Head, Vec<u8>) {
    let body = &*squeeze(block);
    let compressed = compress(body, compression);
    let (codec, body) = compressed.as_deref().map_or((Codec::Raw, body), |bytes| (Codec::Zstd, bytes));
    let slice = if codec == Codec::Raw { SLICE } else { body.len() };
    let size = HEAD + GAP * block.gaps.len() + body.len() + CHECKSUM * body.len().div_ceil(slice);
    let head =
        Head { id, stamp, size: size as u32, len: block.len(), codec, lead: 0, gaps: block.gaps.clone() };

    let (mut frame, seed) = head.encode();
    frame.reserve_exact(size - frame.len());
    for (index, bytes) in body.chunks(slice).enumerate() {
        frame.extend_from_slice(bytes);
        frame.extend(checksum(bytes, seed, index));
    }
    (head, frame)
}

/// A block's bytes without its gaps.
pub(super) fn squeeze(block: &Block) -> Cow<'_, [u8]> {
    if block.gaps.is_empty() {
        return Cow::Borrowed(&block.bytes);
    }
    let whole = 0..block.len();
    Vec::from_iter(block.gaps.gaps(&whole).map(|kept| &block.bytes[wide(kept)])).concat().into()
}

/// `None` unless compression saves enough to be worth the slower reads.
fn compress(bytes: &[u8], compression: Compression) -> Option<Vec<u8>> {
    let Compression::Zstd(level) = compression else { return None };
    let most = bytes.len() - bytes.len() / MIN_SAVING;
    let at_level = |level| {
        // Short of room, zstd gives up without copying bytes that it cannot shrink.
        let mut compressed = Vec::with_capacity(most);
        let len = COMPRESSOR.with_borrow_mut(|zstd| {
            zstd.set_compression_level(level)?;
            zstd.compress_to_buffer(bytes, &mut compressed)
        });
        len.is_ok_and(|len| len < most).then_some(compressed)
    };
    // Evenly spread bytes can shrink only by repeating, which a far quicker level shows as well.
    if is_evenly_spread(bytes) {
        at_level(PROBE_LEVEL)?;
    }
    at_level(level)
}

/// Whether, by a sample from all over `bytes`, coding each value by its frequency would save too little.
pub fn is_evenly_spread(bytes: &[u8]) -> bool {
    const LINE: usize = 16;
    const SAMPLE: usize = 4096;
    let mut counts = [0u16; 256];
    // An odd stride does not fall in step with records.
    let lines = bytes.as_chunks::<LINE>().0.iter().step_by((bytes.len() / SAMPLE) | 1);
    lines.flatten().for_each(|byte| counts[usize::from(*byte)] += 1);
    let total: f32 = counts.iter().copied().map(f32::from).sum();
    let shares = counts.iter().filter(|count| **count > 0).map(|count| f32::from(*count) / total);
    let bits: f32 = shares.map(|share| -share * share.log2()).sum();
    // A sample understates the entropy by about this much (Miller and Madow).
    bits + 184.0 / total > 8.0 - 8.0 / MIN_SAVING as f32 && total >= 1024.0
}

pub(super) fn checksum(bytes: &[u8], seed: u64, index: usize) -> [u8; CHECKSUM] {
    XxHash3_64::oneshot_with_seed(seed.wrapping_add(index as u64), bytes).to_le_bytes()
}

fn checked(slice: &[u8], seed: u64, index: usize) -> Option<&[u8]> {
    let (bytes, stored) = slice.split_last_chunk()?;
    (checksum(bytes, seed, index) == *stored).then_some(bytes)
}

fn wide(range: Range<u32>) -> Range<usize> {
    range.start as usize..range.end as usize
}

impl Head {
    /// The head's bytes, and their checksum, which seeds the others.
    pub(super) fn encode(&self) -> (Vec<u8>, u64) {
        let mut out = Vec::with_capacity(HEAD);
        out.extend(self.id.0.to_le_bytes());
        for field in [self.stamp, self.size, self.len, self.gaps.len() as u32] {
            out.extend(field.to_le_bytes());
        }
        out.push(self.codec as u8);
        if self.codec == Codec::Chained {
            out.extend(self.lead.to_le_bytes());
        }
        for gap in self.gaps.iter() {
            out.extend(gap.start.to_le_bytes());
            out.extend(gap.end.to_le_bytes());
        }
        let seed = XxHash3_64::oneshot(&out);
        out.extend(seed.to_le_bytes());
        (out, seed)
    }

    /// The head at the start of `bytes`, if there is an intact one.
    pub fn parse(bytes: &[u8]) -> Option<Self> {
        let mut reader = Reader(bytes);
        let (id, stamp, size, len) = (BlockId(reader.u64()?), reader.u32()?, reader.u32()?, reader.u32()?);
        let (count, [codec]) = (reader.u32()?, reader.array()?);
        let codec = Codec::from_code(codec)?;
        let lead = if codec == Codec::Chained { reader.u32()? } else { 0 };
        let mut head = Self { id, stamp, size, len, codec, lead, gaps: Gaps::new() };
        for _ in 0..count {
            let gap = reader.u32()?..reader.u32()?;
            head.gaps.insert(Some(gap).filter(|gap| !gap.is_empty() && gap.end <= len)?);
        }
        (head.is_plausible() && bytes.starts_with(&head.encode().0)).then_some(head)
    }

    /// Whether the sizes are ones that we could have written. They bound what a reader allocates.
    pub fn is_plausible(&self) -> bool {
        let body = (self.size as usize).checked_sub(self.body_offset());
        (1..1 << 62).contains(&self.id.0)
            && (1..=*BLOCK_SIZES.end()).contains(&self.len)
            && self.gaps.last().is_none_or(|gap| gap.end <= self.len)
            && body.is_some_and(|body| body <= 2 * self.len as usize + 64)
            && self.lead <= if self.codec == Codec::Chained { MAX_LEAD } else { 0 }
    }

    pub(super) fn body_offset(&self) -> usize {
        HEAD + if self.codec == Codec::Chained { size_of_val(&self.lead) } else { 0 } + GAP * self.gaps.len()
    }

    /// The bytes that it takes to read the block: the frame, and its lead.
    pub fn reach(&self) -> u32 {
        self.lead + self.size
    }

    /// Those bytes, for a frame at `offset` of a pack; none if the pack does not have them all.
    pub fn within<'a>(&self, pack: &'a [u8], offset: usize) -> &'a [u8] {
        let start = offset.checked_sub(self.lead as usize);
        start.and_then(|start| pack.get(start..offset + self.size as usize)).unwrap_or_default()
    }

    /// The bytes that the block still holds.
    pub fn kept(&self) -> u32 {
        self.len - self.gaps.iter().map(|gap| gap.end - gap.start).sum::<u32>()
    }

    pub fn holds(&self, range: Range<u32>) -> bool {
        range.end <= self.len && !self.gaps.overlaps(&range)
    }

    /// [`Self::is_intact`] for a frame that is in no chain.
    pub(super) fn is_intact_alone(&self, frame: &[u8]) -> bool {
        let (head, seed) = self.encode();
        let slice = if self.codec == Codec::Raw { SLICE + CHECKSUM } else { frame.len().max(1) };
        let sound = |body: &[u8]| {
            body.chunks(slice).enumerate().all(|(index, it)| checked(it, seed, index).is_some())
        };
        frame.len() == self.size as usize && frame.strip_prefix(&head[..]).is_some_and(sound)
    }

    /// [`Self::decode`] for a frame that is in no chain.
    pub(super) fn decode_alone(&self, frame: &[u8]) -> Block {
        let (_, seed) = self.encode();
        let body = frame.get(self.body_offset()..).unwrap_or_default();
        let kept = self.kept() as usize;
        let squeezed = match self.codec {
            Codec::Chained => Block::lost(kept as u32),
            Codec::Raw => decode_slices(body, seed, kept),
            Codec::Zstd => checked(body, seed, 0)
                .and_then(|body| DECOMPRESSOR.with_borrow_mut(|zstd| zstd.decompress(body, kept).ok()))
                .filter(|bytes| bytes.len() == kept)
                .map_or_else(|| Block::lost(kept as u32), Block::whole),
        };
        self.expand(squeezed)
    }

    /// Puts the gaps back in.
    pub(super) fn expand(&self, squeezed: Block) -> Block {
        if self.gaps.is_empty() {
            return squeezed;
        }
        let mut block = Block::lost(self.len);
        let mut from = 0;
        for range in self.gaps.gaps(&(0..self.len)) {
            let source = from..from + range.len() as u32;
            for good in squeezed.gaps.gaps(&source) {
                block.fill(range.start + (good.start - from), &squeezed.bytes[wide(good)]);
            }
            from = source.end;
        }
        block
    }

    /// The part of the frame that holds `range` of the block, if it can be read by itself.
    pub fn locate(&self, range: &Range<u32>) -> Option<Range<u32>> {
        if self.codec != Codec::Raw || !self.gaps.is_empty() || range.end > self.len {
            return None;
        }
        let place = |slice: usize| ((HEAD + slice * (SLICE + CHECKSUM)) as u32).min(self.size);
        Some(place(range.start as usize / SLICE)..place((range.end as usize).div_ceil(SLICE)))
    }

    /// Appends `range` of the block to `out`, given the part of the frame that [`Self::locate`] named.
    /// If that is damaged it appends nothing, and says false.
    pub fn decode_part(&self, part: &[u8], range: Range<u32>, out: &mut Vec<u8>) -> bool {
        let ((_, seed), start, end) = (self.encode(), out.len(), out.len() + range.len());
        let mut skip = range.start as usize % SLICE;
        for (index, slice) in (range.start as usize / SLICE..).zip(part.chunks(SLICE + CHECKSUM)) {
            let Some(bytes) = checked(slice, seed, index).and_then(|it| it.get(skip..)) else { break };
            out.extend_from_slice(&bytes[..bytes.len().min(end - out.len())]);
            skip = 0;
        }
        let is_whole = out.len() == end;
        out.truncate(if is_whole { end } else { start });
        is_whole
    }
}

fn decode_slices(body: &[u8], seed: u64, len: usize) -> Block {
    let mut block = Block::whole(Vec::with_capacity(len));
    let mut slices = body.chunks(SLICE + CHECKSUM);
    for (index, start) in (0..len).step_by(SLICE).enumerate() {
        let end = len.min(start + SLICE);
        match slices.next().and_then(|slice| checked(slice, seed, index)) {
            Some(bytes) if bytes.len() == end - start => block.bytes.extend_from_slice(bytes),
            _ => {
                block.bytes.resize(end, 0);
                block.gaps.insert(start as u32..end as u32);
            }
        }
    }
    block
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{noise, prose};

    const ZSTD: Compression = Compression::Zstd(3);

    #[test]
    fn only_compressible_blocks_are_compressed() {
        let lopsided = noise(1, 20_000).iter().map(|byte| byte & 0x7f).collect();
        let compressible = [prose(1, 20_000), noise(1, 5000).repeat(4), lopsided].map(|it| (it, Codec::Zstd));
        for (bytes, codec) in compressible.into_iter().chain([(noise(1, 20_000), Codec::Raw)]) {
            let block = Block::whole(bytes);
            let (head, frame) = encode(BlockId(7), 9, &block, ZSTD);
            assert_eq!((head.codec, head.size as usize), (codec, frame.len()));
            assert_eq!(Head::parse(&frame).as_ref(), Some(&head));
            assert_eq!(head.decode(&frame), block);
        }
    }

    #[test]
    fn gaps_take_no_space_and_cannot_be_read() {
        let mut block = Block::whole(noise(2, 20_000));
        block.gaps.extend([0..100, 5000..15_000]);
        let (head, frame) = encode(BlockId(7), 9, &block, ZSTD);
        assert!(frame.len() < 10_000);
        let decoded = head.decode(&frame);
        assert_eq!(decoded.get(100..5000), Some(&block.bytes[100..5000]));
        assert_eq!(decoded.get(15_000..20_000), Some(&block.bytes[15_000..]));
        assert_eq!(decoded.get(4999..5001), None);
    }

    #[test]
    fn a_part_of_a_raw_block_is_read_and_checked_by_itself() {
        let block = Block::whole(noise(3, 20_000));
        let (head, mut frame) = encode(BlockId(7), 9, &block, ZSTD);
        for range in [0..1, 4000..8200, 19_000..20_000] {
            let part = wide(head.locate(&range).unwrap());
            let mut out = Vec::new();
            assert!(head.decode_part(&frame[part.clone()], range.clone(), &mut out));
            assert_eq!(out, block.bytes[wide(range.clone())]);
            frame[part.start] ^= 1;
            assert!(!head.decode_part(&frame[part.clone()], range.clone(), &mut out));
            assert_eq!(out.len(), range.len());
            frame[part.start] ^= 1;
        }
    }

    #[test]
    fn another_blocks_frame_is_not_accepted() {
        let block = Block::whole(prose(4, 9000));
        let (head, _) = encode(BlockId(7), 9, &block, ZSTD);
        for (id, stamp) in [(8, 9), (7, 10)] {
            assert_eq!(head.decode(&encode(BlockId(id), stamp, &block, ZSTD).1), Block::lost(9000));
        }
    }

    #[test]
    fn mangled_frames_never_give_wrong_bytes() {
        let mut random = fastrand::Rng::with_seed(5);
        for round in 0..2000 {
            let len = random.usize(100..10_000);
            let mut block = Block::whole(if round % 2 == 0 { noise(round, len) } else { prose(round, len) });
            if round % 3 == 0 {
                block.gaps.insert(10..60);
            }
            let (head, mut frame) = encode(BlockId(1), 2, &block, ZSTD);
            crate::testing::mangle(&mut random, &mut frame);
            assert!(Head::parse(&frame).is_none_or(|parsed| parsed == head));
            assert_eq!(head.is_intact(&frame), frame == encode(BlockId(1), 2, &block, ZSTD).1);
            let decoded = head.decode(&frame);
            for range in decoded.gaps.gaps(&(0..head.len)) {
                assert_eq!(decoded.get(range.clone()), block.get(range));
            }
        }
    }
}
