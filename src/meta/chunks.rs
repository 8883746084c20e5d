//! The fingerprints of a block's chunks, kept as one list.

use rusqlite::params;
use smallvec::SmallVec;

use super::Meta;
use super::extent::{Coder, Extent};
use super::sql::blob;
use crate::error::Result;
use crate::store::BlockId;
use crate::wire::{self, Reader};

/// In an encoded list, it comes before the tag of a chunk that differs from the last in whether it is a
/// start. No tag is 0. Format 1 has no such marks, so there every chunk counts as a start.
const TOGGLE: u64 = 0;

/// A keyed hash of a chunk. SHA-1 leaves the last bytes zero.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Fingerprint(pub [u8; 32]);

impl Fingerprint {
    pub fn key(&self) -> Key {
        Key::from_bytes(std::array::from_fn(|index| self.0[index]))
    }
}

/// What the index is asked for: 48 evenly spread bits. It is a hint, so a clash does no harm.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Key(pub u64);

impl Key {
    pub const BITS: u32 = 48;

    pub fn from_hash(hash: u64) -> Self {
        Self(hash >> (64 - Self::BITS))
    }

    fn from_bytes([a, b, c, d, e, f]: [u8; 6]) -> Self {
        Self(u64::from_le_bytes([a, b, c, d, e, f, 0, 0]))
    }
}

/// A chunk that the store has seen, and where its bytes lie.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Chunk {
    pub fingerprint: Fingerprint,
    pub len: u32,
    /// It starts a run: whoever follows the lists does not come to it from the chunk before it in its file.
    pub is_start: bool,
    /// Up to two keys under which a chunk that is only alike can find this one.
    pub likeness: SmallVec<[Key; 2]>,
    /// Counted from the start of the chunk. What they leave out is zeros.
    pub extents: SmallVec<[Extent; 1]>,
}

impl Chunk {
    pub fn keys(&self) -> impl Iterator<Item = Key> + '_ {
        self.likeness.iter().copied().chain([self.fingerprint.key()])
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct ChunkList(pub Vec<Chunk>);

impl ChunkList {
    /// Roughly the memory that it takes.
    pub fn weight(&self) -> usize {
        self.0.iter().map(|chunk| size_of::<Chunk>() + size_of_val(&chunk.extents[..])).sum()
    }

    /// `width` is that of the store's fingerprints.
    pub fn encode(&self, width: usize) -> Vec<u8> {
        let (mut out, mut coder) = (Vec::with_capacity(self.0.len() * (width + 12)), Coder::default());
        let mut is_start = true;
        for chunk in &self.0 {
            let mapped = chunk.extents.last().map_or(0, Extent::end);
            let zeros = u64::from(chunk.len) - mapped;
            out.extend(&chunk.fingerprint.0[..width]);
            if std::mem::replace(&mut is_start, chunk.is_start) != chunk.is_start {
                wire::put(&mut out, TOGGLE);
            }
            wire::put(
                &mut out,
                (chunk.extents.len() << 3 | usize::from(zeros > 0) << 2 | chunk.likeness.len()) as u64,
            );
            if zeros > 0 {
                wire::put(&mut out, zeros);
            }
            for key in &chunk.likeness {
                out.extend(&key.0.to_le_bytes()[..6]);
            }
            let mut end = 0;
            for extent in &chunk.extents {
                coder.put(&mut out, extent, end);
                end = extent.end();
            }
        }
        wire::seal(out)
    }

    pub fn decode(bytes: &[u8], width: usize) -> Option<Self> {
        const MAX_CHUNK: u64 = 16 << 20;
        let (mut reader, mut coder, mut chunks) = (Reader::sealed(bytes)?, Coder::default(), Vec::new());
        let mut is_start = true;
        while !reader.is_empty() {
            let mut fingerprint = Fingerprint::default();
            fingerprint.0[..width].copy_from_slice(reader.bytes(width)?);
            let mut tag = reader.varint()?;
            if tag == TOGGLE {
                (is_start, tag) = (!is_start, reader.varint()?);
            }
            let zeros = if tag & 4 == 0 { 0 } else { reader.varint32()? };
            let likeness =
                (0..tag & 3).map(|_| reader.array().map(Key::from_bytes)).collect::<Option<_>>()?;
            let mut extents = SmallVec::<[Extent; 1]>::new();
            for _ in 0..tag >> 3 {
                extents.push(coder.get(&mut reader, extents.last().map_or(0, Extent::end))?);
            }
            let len = Some(extents.last()?.end() + u64::from(zeros)).filter(|len| *len <= MAX_CHUNK)? as u32;
            chunks.push(Chunk { fingerprint, len, is_start, likeness, extents });
        }
        Some(Self(chunks))
    }
}

impl Meta {
    /// A list that is missing or damaged is empty: that costs savings, never data.
    pub fn chunk_list(&self, block: BlockId) -> Result<ChunkList> {
        let bytes: Option<Vec<u8>> = self.value("SELECT chunks FROM chunk_lists WHERE block = ?", [block])?;
        Ok(bytes.and_then(|bytes| ChunkList::decode(&bytes, self.settings.hash.width())).unwrap_or_default())
    }

    /// The lists of the blocks after `after`; `None` for one that is damaged.
    pub fn chunk_lists(&self, after: BlockId, limit: u32) -> Result<Vec<(BlockId, Option<ChunkList>)>> {
        self.rows(
            "SELECT block, chunks FROM chunk_lists WHERE block > ? ORDER BY block LIMIT ?",
            params![after, limit],
            |row| Ok((row.get(0)?, ChunkList::decode(blob(row, 1)?, self.settings.hash.width()))),
        )
    }

    pub fn set_chunk_list(&mut self, block: BlockId, list: &ChunkList) -> Result<()> {
        self.remove_chunk_list(block)?;
        if !list.0.is_empty() {
            let bytes = list.encode(self.settings.hash.width());
            self.change("INSERT INTO chunk_lists VALUES (?, ?, ?)", params![block, list.0.len(), bytes])?;
            self.totals.chunks += list.0.len() as u64;
        }
        Ok(())
    }

    pub(super) fn remove_chunk_list(&mut self, block: BlockId) -> Result<()> {
        if let Some(count) = self.value::<u64>("SELECT count FROM chunk_lists WHERE block = ?", [block])? {
            self.change("DELETE FROM chunk_lists WHERE block = ?", [block])?;
            self.totals.chunks -= count;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use smallvec::smallvec;

    use super::*;

    fn list() -> ChunkList {
        let extent = |at, len, block, offset| Extent { at, len, block: BlockId(block), offset };
        let fingerprint = |byte| Fingerprint(std::array::from_fn(|index| if index < 20 { byte } else { 0 }));
        ChunkList(vec![
            Chunk {
                fingerprint: fingerprint(1),
                len: 900,
                is_start: false,
                likeness: smallvec![],
                extents: smallvec![extent(0, 900, 7, 0)],
            },
            Chunk {
                fingerprint: fingerprint(2),
                len: 9000,
                is_start: true,
                likeness: smallvec![Key(5), Key::from_hash(u64::MAX)],
                extents: smallvec![extent(10, 500, 2, 70), extent(510, 20, 7, 900)],
            },
        ])
    }

    #[test]
    fn a_list_comes_back() {
        assert_eq!(ChunkList::decode(&list().encode(20), 20), Some(list()));
    }

    #[test]
    fn any_input_decodes_to_sound_chunks_or_to_nothing() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..20_000 {
            let mut bytes = list().encode(20);
            bytes.truncate(bytes.len() - 4);
            crate::testing::mangle(&mut random, &mut bytes);
            for chunk in ChunkList::decode(&wire::seal(bytes), 20).unwrap_or_default().0 {
                assert!(chunk.extents.iter().all(|extent| extent.end() <= chunk.len.into()));
            }
        }
    }
}
