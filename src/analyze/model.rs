//! What a store would hold, without its bytes. When narrowing wants a block, it is read again from the inputs.

use std::os::unix::fs::FileExt;
use std::sync::Arc;

use rustc_hash::FxHashMap;
use smallvec::SmallVec;

use super::inputs::{FileId, Inputs};
use crate::blocks::{Filled, Filler};
use crate::error::{Error, Result};
use crate::ingest::Known;
use crate::meta::{Chunk, ChunkList, Extent, Key};
use crate::settings::Settings;
use crate::store::{Block, BlockId, Cache};

const FIRST_BLOCK: BlockId = BlockId(1);
const BLOCK_CACHE: usize = 64 << 20;
const LIST_CACHE: usize = 16 << 20;

pub struct Model<'a> {
    inputs: &'a Inputs<'a>,
    pub filler: Filler,
    fingerprint_width: usize,
    /// By id, with the one being filled.
    records: Vec<Record>,
    /// The newest record for each key. Packed, as this is most of the memory that grows with the inputs.
    hints: FxHashMap<[u8; Key::BITS as usize / 8], [u8; 5]>,
    blocks: Cache<BlockId, Block>,
    lists: Cache<BlockId, ChunkList>,
}

#[derive(Default)]
struct Record {
    /// Where the block's bytes came from, in its order.
    pieces: Vec<Piece>,
    /// Encoded as in the database; empty until the block is filled.
    list: Box<[u8]>,
}

/// New bytes that follow one another both in a file and in a block: fingerdiff's superchunk.
struct Piece {
    file: FileId,
    at: u64,
    /// Where it ends in the block. It starts where the one before ends.
    end: u32,
}

impl Record {
    fn len(&self) -> u32 {
        self.pieces.last().map_or(0, |piece| piece.end)
    }
}

fn packed<const N: usize>(number: u64) -> [u8; N] {
    std::array::from_fn(|index| number.to_le_bytes()[index])
}

impl<'a> Model<'a> {
    pub fn new(inputs: &'a Inputs<'a>, settings: &Settings) -> Self {
        Self {
            inputs,
            filler: Filler::new(FIRST_BLOCK, settings.block_size),
            fingerprint_width: settings.hash.width(),
            records: Vec::new(),
            hints: FxHashMap::default(),
            blocks: Cache::new(BLOCK_CACHE, |block| block.bytes.capacity()),
            lists: Cache::new(LIST_CACHE, ChunkList::weight),
        }
    }

    fn record(&self, block: BlockId) -> Option<&Record> {
        self.records.get(block.0.checked_sub(FIRST_BLOCK.0)? as usize)
    }

    fn record_mut(&mut self, block: BlockId) -> &mut Record {
        let index = (block.0 - FIRST_BLOCK.0) as usize;
        self.records.resize_with(self.records.len().max(index + 1), Record::default);
        &mut self.records[index]
    }

    /// Notes where new bytes came from, given extents of `file` just placed. Those that reach past the known end of
    /// their block hold the new ones.
    pub fn trace(&mut self, file: FileId, extents: &[Extent]) {
        for extent in extents {
            let record = self.record_mut(extent.block);
            let (known, end) = (record.len(), extent.in_block().end);
            if end > known {
                let start = record.pieces.iter().nth_back(1).map_or(0, |piece| piece.end);
                let at = extent.end().saturating_sub((end - known).into());
                match record.pieces.last_mut() {
                    Some(last) if last.file == file && last.at + u64::from(known - start) == at => {
                        last.end = end
                    }
                    _ => record.pieces.push(Piece { file, at, end }),
                }
            }
        }
    }

    /// Makes the blocks filled since the last call known, and hands them over.
    pub fn take_filled(&mut self) -> Vec<Filled> {
        let filled = self.filler.take_filled();
        for Filled { id, list, .. } in &filled {
            self.hints.extend(list.0.iter().flat_map(Chunk::keys).map(|key| (packed(key.0), packed(id.0))));
            let list = list.encode(self.fingerprint_width);
            let record = self.record_mut(*id);
            record.list = list.into();
            record.pieces.shrink_to_fit();
        }
        filled
    }

    /// Whether a reader who has just read `last` finds `next` without a seek.
    pub fn is_sequel(&self, last: &Extent, next: &Extent) -> bool {
        let end = last.in_block().end;
        let ends_block = || self.record(last.block).is_some_and(|record| record.len() == end);
        (next.block, next.offset) == (last.block, end)
            || ((next.block, next.offset) == (last.block.next(), 0) && ends_block())
    }

    pub fn blocks(&self) -> u64 {
        self.records.len() as u64
    }

    pub fn pieces(&self) -> u64 {
        self.records.iter().map(|record| record.pieces.len() as u64).sum()
    }

    pub fn list_bytes(&self) -> u64 {
        self.records.iter().map(|record| record.list.len() as u64).sum()
    }

    /// A file that has changed or gone since costs only accuracy.
    fn read_again(&self, record: &Record) -> Option<Block> {
        let (mut bytes, mut start) = (vec![0; record.len() as usize], 0);
        for pieces in record.pieces.chunk_by(|a, b| a.file == b.file) {
            let file = self.inputs.open(pieces[0].file).ok()?;
            for piece in pieces {
                file.read_exact_at(&mut bytes[start..piece.end as usize], piece.at).ok()?;
                start = piece.end as usize;
            }
        }
        Some(Block::whole(bytes))
    }
}

/// A cache keeps no failure, and nobody hears of this one.
fn found<T>(value: Option<T>) -> Result<T> {
    value.ok_or(Error::Posix(libc::ENOENT))
}

impl Known for Model<'_> {
    fn hints(&mut self, key: Key, _: bool) -> SmallVec<[BlockId; 2]> {
        let unpacked = |&[a, b, c, d, e]: &[u8; 5]| BlockId(u64::from_le_bytes([a, b, c, d, e, 0, 0, 0]));
        self.hints.get(&packed(key.0)).map(unpacked).into_iter().collect()
    }

    fn is_sampling(&self) -> bool {
        false
    }

    fn list(&mut self, block: BlockId) -> Arc<ChunkList> {
        let decode = || ChunkList::decode(&self.record(block)?.list, self.fingerprint_width);
        self.lists.get_or_load(block, || found(decode())).unwrap_or_default()
    }

    fn block(&mut self, block: BlockId) -> Option<Arc<Block>> {
        if let Some(bytes) = self.filler.peek(block) {
            return Some(Arc::new(Block::whole(bytes.to_vec())));
        }
        let record = self.record(block)?;
        self.blocks.get_or_load(block, || found(self.read_again(record))).ok()
    }

    fn claim(&mut self, _: &[Extent], _: &[u8]) -> bool {
        true
    }
}
