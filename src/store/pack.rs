//! The format of a pack: frames, one after another, then a table of contents that names the file.
//! Parity may follow.

use std::fmt;

use twox_hash::XxHash3_64;

use super::BlockId;
use super::frame::{self, Codec, Head};
use crate::wire::Reader;

/// A pack is sealed once it has grown to this size.
pub const TARGET_SIZE: u64 = 32 << 20;
/// No pack is longer: the target, one more frame or chain, the table and the parity.
pub const MAX_SIZE: u64 = 3 * TARGET_SIZE;

const MAGIC: &[u8; 8] = b"oncepack";
/// What the table takes for each frame, and for itself.
pub const ENTRY: usize = 20;
pub const FOOT: usize = 20;

/// The number that the database knows a pack by, from before it has a name. Never reused.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct PackId(pub u64);

/// The BLAKE3 hash of a sealed pack's table of contents.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct PackName(pub [u8; 32]);

impl PackName {
    pub fn parse(text: &[u8]) -> Option<Self> {
        hex::FromHex::from_hex(text).ok().map(Self)
    }
}

impl fmt::Display for PackName {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(&hex::encode(self.0))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PackRef {
    pub id: PackId,
    /// `None` while the pack is open.
    pub name: Option<PackName>,
}

impl fmt::Display for PackRef {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.name {
            Some(name) => write!(out, "pack {name}"),
            None => write!(out, "open pack {}", self.id.0),
        }
    }
}

/// What a table says of a frame.
pub(super) struct Entry {
    pub block: BlockId,
    pub size: usize,
    pub checksum: u64,
}

/// Those of a table without its foot.
pub(super) fn entries(table: &[u8]) -> impl Iterator<Item = Entry> {
    let mut reader = Reader(table);
    std::iter::from_fn(move || {
        Some(Entry { block: BlockId(reader.u64()?), size: reader.u32()? as usize, checksum: reader.u64()? })
    })
}

/// A table of contents: an entry for each frame, then the pack's id and the count.
#[derive(Default)]
pub struct Table(Vec<u8>);

impl Table {
    pub fn push(&mut self, block: BlockId, frame: &[u8]) {
        self.0.extend(block.0.to_le_bytes());
        self.0.extend((frame.len() as u32).to_le_bytes());
        self.0.extend(XxHash3_64::oneshot(frame).to_le_bytes());
    }

    pub(super) fn entries(&self) -> impl Iterator<Item = Entry> {
        entries(&self.0)
    }

    /// The table of a pack that was never sealed, from its frames.
    pub fn recover(frames: &[u8]) -> Self {
        let mut table = Self::default();
        let mut end = 0;
        for (offset, head) in scan(frames) {
            if offset > end {
                table.push(BlockId(0), &frames[end..offset]);
            }
            end = offset + head.size as usize;
            table.push(head.id, &frames[offset..end]);
        }
        if frames.len() > end {
            table.push(BlockId(0), &frames[end..]);
        }
        table
    }

    /// The bytes that end the pack, and its name. The id keeps two packs from ever sharing a name.
    pub fn finish(&self, id: PackId) -> (Vec<u8>, PackName) {
        let count = (self.0.len() / ENTRY) as u32;
        let bytes = [&self.0[..], &id.0.to_le_bytes(), &count.to_le_bytes(), MAGIC].concat();
        let name = PackName(blake3::hash(&bytes).into());
        (bytes, name)
    }
}

/// The frames of a pack that has no table, and their offsets. Each head leads to the next.
///
/// A file that is stored here may be a pack itself. So beyond a damaged head, frames count only if they could not lie
/// inside another: they must follow each other, intact, up to the end or for longer than any frame is.
pub fn scan(pack: &[u8]) -> impl Iterator<Item = (usize, Head)> + '_ {
    let end = pack.iter().rposition(|byte| *byte != 0).map_or(0, |last| last + 1);
    let mut from = 0;
    std::iter::from_fn(move || {
        let mut offset = from;
        if Head::parse(pack.get(from..)?).is_none() {
            offset = loop {
                let start = (offset + 1..end).find(|offset| Head::parse(&pack[*offset..]).is_some())?;
                offset = end_of_run(pack, start);
                if offset >= end || offset - start > frame::MAX_SIZE {
                    break start;
                }
            };
        }
        let head = Head::parse(&pack[offset..]).filter(|head| head.size as usize <= pack.len() - offset)?;
        from = offset + head.size as usize;
        Some((offset, head))
    })
}

/// Where the intact frames end that follow each other from `offset` on.
fn end_of_run(pack: &[u8], mut offset: usize) -> usize {
    // The frames of a chain vouch for each other, so one of them has to be taken at its word.
    let is_whole = |head: &Head, rest: &[u8]| {
        rest.get(..head.size as usize).is_some_and(|it| head.codec == Codec::Chained || head.is_intact(it))
    };
    while let Some(head) = Head::parse(&pack[offset..]).filter(|head| is_whole(head, &pack[offset..])) {
        offset += head.size as usize;
    }
    offset
}
