//! Chains: consecutive frames that are compressed as one zstd stream, which is flushed after each block.
//!
//! Each block keeps a frame of its own, so it has a size, a row and a checksum like any other. To read it
//! takes the frames before it, and never those after it: the start of a chain is a chain too. Each
//! checksum is seeded with the one before, so the last frame vouches for all.

use std::ops::Range;

use zstd::zstd_safe::zstd_sys::ZSTD_EndDirective::{ZSTD_e_end, ZSTD_e_flush};
use zstd::zstd_safe::{
    CCtx, CParameter, DCtx, DParameter, InBuffer, OutBuffer, ResetDirective, compress_bound,
};

use super::frame::{self, CHECKSUM, Codec, Head};
use super::{Appended, Block};
use crate::error::{Error, Result};
use crate::settings::MAX_CHAIN_BYTES;

pub const MAX_BLOCKS: usize = 256;
const WINDOW_LOG: u32 = MAX_CHAIN_BYTES.ilog2();
/// Raw blocks of this size have shown that they do not shrink. Smaller ones may yet, with their neighbours.
pub const SMALL_BLOCK: u32 = 16 << 10;

/// Whether it is worth a try to put the block in a chain.
pub fn may_shrink(head: &Head) -> bool {
    head.kept() > 0 && (head.codec != Codec::Raw || head.len < SMALL_BLOCK)
}

#[derive(Default)]
pub struct Encoder(CCtx<'static>);

impl Encoder {
    /// The frames of blocks, which keep the ids and stamps of their old heads. It asks `go_on` before each.
    pub fn encode(
        &mut self,
        blocks: &[(&Head, &Block)],
        level: i32,
        go_on: &dyn Fn() -> Result<()>,
    ) -> Result<Vec<(Head, Vec<u8>)>> {
        let failed =
            |code| Error::Refused(format!("cannot compress: {}", zstd::zstd_safe::get_error_name(code)));
        let (zstd, bodies) = (&mut self.0, Vec::from_iter(blocks.iter().map(|it| frame::squeeze(it.1))));
        zstd.reset(ResetDirective::SessionOnly).map_err(failed)?;
        zstd.set_parameter(CParameter::CompressionLevel(level)).map_err(failed)?;
        zstd.set_parameter(CParameter::WindowLog(WINDOW_LOG)).map_err(failed)?;
        zstd.set_pledged_src_size(Some(bodies.iter().map(|body| body.len() as u64).sum())).map_err(failed)?;

        let (mut frames, mut lead, mut link) = (Vec::new(), 0, 0);
        for ((old, block), body) in blocks.iter().zip(&bodies) {
            go_on()?;
            let directive = if frames.len() + 1 == blocks.len() { ZSTD_e_end } else { ZSTD_e_flush };
            let (mut input, mut piece) = (InBuffer::around(body), Vec::new());
            let mut left = compress_bound(body.len());
            while left > 0 {
                piece.reserve(left);
                let written = piece.len();
                let output = &mut OutBuffer::around_pos(&mut piece, written);
                left = zstd.compress_stream2(output, &mut input, directive).map_err(failed)?;
            }
            let mut head = Head { codec: Codec::Chained, lead, gaps: block.gaps.clone(), ..(*old).clone() };
            head.size = (head.body_offset() + piece.len() + CHECKSUM) as u32;
            let (head_bytes, seed) = head.encode();
            let checksum = frame::checksum(&piece, seed ^ link, 0);
            (lead, link) = (head.reach(), u64::from_le_bytes(checksum));
            frames.push((head, [&head_bytes, &piece, &checksum[..]].concat()));
        }
        Ok(frames)
    }
}

/// How far a walk along a chain has come.
#[derive(Clone, Copy, Default)]
struct Position {
    lead: u32,
    /// The checksum of the frame before.
    link: u64,
}

impl Position {
    /// Takes the next frame off `bytes`, if it is intact and belongs here. Gives its head and all of it.
    fn step<'a>(&mut self, bytes: &mut &'a [u8]) -> Option<(Head, &'a [u8])> {
        let head =
            Head::parse(bytes).filter(|head| (head.codec, head.lead) == (Codec::Chained, self.lead))?;
        let frame = bytes.split_off(..head.size as usize)?;
        let (piece, checksum) = frame[head.body_offset()..].split_last_chunk()?;
        (frame::checksum(piece, head.encode().1 ^ self.link, 0) == *checksum).then_some(())?;
        *self = Self { lead: head.reach(), link: u64::from_le_bytes(*checksum) };
        Some((head, frame))
    }
}

/// The frames of a chain, as far as they are intact.
pub fn split(mut bytes: &[u8]) -> impl Iterator<Item = (Head, &[u8])> {
    let mut position = Position::default();
    std::iter::from_fn(move || position.step(&mut bytes))
}

/// These take a frame of any kind, with its lead.
impl Head {
    /// Whether every byte is as it was written. Cheaper than decoding it.
    pub fn is_intact(&self, bytes: &[u8]) -> bool {
        if self.codec != Codec::Chained {
            return self.is_intact_alone(bytes);
        }
        bytes.len() == self.reach() as usize && split(bytes).last().is_some_and(|it| it.0 == *self)
    }

    /// Whatever of the block passes its checksums. The rest shows as gaps beyond the head's own.
    pub fn decode(&self, bytes: &[u8]) -> Block {
        if self.codec != Codec::Chained {
            return self.decode_alone(bytes);
        }
        Decoder::default().advance(bytes, self).unwrap_or_else(|| Block::lost(self.len))
    }
}

/// It goes on in a chain from where it stopped, so blocks that are read in any order are decoded once.
#[derive(Default)]
pub struct Decoder {
    zstd: DCtx<'static>,
    /// Where the chain at hand starts.
    start: Option<Appended>,
    position: Position,
    /// The blocks that it went through to reach a later one, without their gaps.
    passed: Vec<(Head, Vec<u8>)>,
}

impl Decoder {
    /// A block of the chain at `start`; `None` if that is damaged. `read` gives a range of the chain.
    pub fn take(
        &mut self,
        start: Appended,
        head: &Head,
        read: impl FnOnce(Range<u32>) -> Result<Vec<u8>>,
    ) -> Result<Option<Block>> {
        if self.start == Some(start)
            && let Some(place) = self.passed.iter().position(|(passed, _)| passed == head)
        {
            return Ok(Some(head.expand(Block::whole(self.passed.swap_remove(place).1))));
        }
        if self.start.take() != Some(start) || self.position.lead > head.lead {
            self.position = Position::default();
            self.passed.clear();
        }
        let block = self.advance(&read(self.position.lead..head.reach())?, head);
        self.start = block.is_some().then_some(start);
        Ok(block)
    }

    fn advance(&mut self, mut bytes: &[u8], wanted: &Head) -> Option<Block> {
        if self.position.lead == 0 {
            self.zstd.reset(ResetDirective::SessionOnly).ok()?;
            self.zstd.set_parameter(DParameter::WindowLogMax(WINDOW_LOG)).ok()?;
        }
        let mut passed_bytes = self.passed.iter().map(|(_, bytes)| bytes.len()).sum::<usize>();
        while passed_bytes <= MAX_CHAIN_BYTES && self.passed.len() <= MAX_BLOCKS {
            let (head, frame) = self.position.step(&mut bytes)?;
            let kept =
                self.decompress(&frame[head.body_offset()..frame.len() - CHECKSUM], head.kept() as usize)?;
            if head.lead >= wanted.lead {
                return (head == *wanted).then(|| head.expand(Block::whole(kept)));
            }
            passed_bytes += kept.len();
            self.passed.push((head, kept));
        }
        None
    }

    fn decompress(&mut self, piece: &[u8], len: usize) -> Option<Vec<u8>> {
        let (mut input, mut bytes) = (InBuffer::around(piece), Vec::with_capacity(len));
        let mut output = OutBuffer::around(&mut bytes);
        while input.pos() < piece.len() {
            let before = (input.pos(), output.pos());
            self.zstd.decompress_stream(&mut output, &mut input).ok()?;
            ((input.pos(), output.pos()) != before).then_some(())?;
        }
        Some(bytes).filter(|bytes| bytes.len() == len)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::settings::Compression;
    use crate::store::{BlockId, PackId};
    use crate::testing::{mangle, noise, prose};

    const START: Appended = Appended { pack: PackId(1), offset: 0 };

    fn example() -> (Vec<Block>, Vec<Head>, Vec<u8>) {
        let text = prose(1, 9000);
        let mut blocks =
            [text.clone(), noise(2, 1), noise(3, 3000), text, prose(1, 200_000)].map(Block::whole);
        blocks[2].gaps.insert(100..900);
        blocks[2].bytes[100..900].fill(0);
        let head = |(id, block)| frame::encode(BlockId(id), 7, block, Compression::None).0;
        let old: Vec<Head> = (1..).zip(&blocks).map(head).collect();
        let frames =
            Encoder::default().encode(&Vec::from_iter(old.iter().zip(&blocks)), 5, &|| Ok(())).unwrap();
        let (heads, frames): (Vec<_>, Vec<_>) = frames.into_iter().unzip();
        (blocks.into(), heads, frames.concat())
    }

    #[test]
    fn a_block_costs_nothing_for_what_an_earlier_one_has_and_needs_no_later_one() {
        let (blocks, heads, bytes) = example();
        assert!(heads[3].size < 100);
        for (block, head) in blocks.iter().zip(&heads) {
            let reach = head.within(&bytes, head.lead as usize);
            assert!(head.is_intact(reach) && head.decode(reach) == *block);
            assert_eq!(Head::parse(&bytes[head.lead as usize..]).as_ref(), Some(head));
            assert_eq!(Head { stamp: 8, ..head.clone() }.decode(reach), Block::lost(head.len));
        }
    }

    #[test]
    fn each_byte_is_read_once_in_whatever_order_the_blocks_are() {
        let ((blocks, heads, bytes), mut random) = (example(), fastrand::Rng::with_seed(1));
        let mut decoder = Decoder::default();
        for _ in 0..20 {
            let (mut order, mut read) = (Vec::from_iter(0..blocks.len()), 0);
            random.shuffle(&mut order);
            for place in order {
                let fetch = |range: Range<u32>| {
                    read += range.len();
                    Ok(bytes[range.start as usize..range.end as usize].to_vec())
                };
                assert!(decoder.take(START, &heads[place], fetch).unwrap().as_ref() == Some(&blocks[place]));
            }
            assert_eq!(read, bytes.len());
        }
    }

    #[test]
    fn damage_costs_the_blocks_from_there_on_and_never_gives_wrong_bytes() {
        let ((blocks, heads, bytes), mut random) = (example(), fastrand::Rng::with_seed(2));
        for _ in 0..300 {
            let mut mangled = bytes[..heads[3].reach() as usize].to_vec();
            mangle(&mut random, &mut mangled);
            for (block, head) in blocks.iter().zip(&heads) {
                let reach = head.within(&mangled, head.lead as usize);
                let is_intact = reach == head.within(&bytes, head.lead as usize);
                assert_eq!(head.is_intact(reach), is_intact);
                assert!(head.decode(reach) == if is_intact { block.clone() } else { Block::lost(head.len) });
            }
        }
    }
}
