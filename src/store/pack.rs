//! The format of a pack: frames, one after another, then a table of contents that names the file.
//! Parity may follow.

use std::fmt;

use twox_hash::XxHash3_64;

use super::frame::Head;
use super::{BlockId, parity};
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

/// A table of contents: for each frame its block, size and checksum; then the pack's id and the count.
#[derive(Default)]
pub struct Table(Vec<u8>);

impl Table {
    pub fn push(&mut self, block: BlockId, frame: &[u8]) {
        self.0.extend(block.0.to_le_bytes());
        self.0.extend((frame.len() as u32).to_le_bytes());
        self.0.extend(XxHash3_64::oneshot(frame).to_le_bytes());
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

/// A sealed pack's frames and its table, if the table is the one that `name` stands for.
fn split(pack: &[u8], name: PackName) -> Option<(&[u8], &[u8])> {
    let pack = parity::strip(pack, name);
    let count = Reader(&pack.last_chunk::<FOOT>()?[8..]).u32()? as usize;
    let (frames, table) = pack.split_at(pack.len().checked_sub(count.checked_mul(ENTRY)? + FOOT)?);
    (blake3::hash(table) == name.0).then_some((frames, table))
}

/// The id that a sealed pack was written under, if its table is intact.
pub fn id(pack: &[u8], name: PackName) -> Option<PackId> {
    Reader(split(pack, name)?.1.last_chunk::<FOOT>()?).u64().filter(|id| id >> 62 == 0).map(PackId)
}

/// Checks every byte of a sealed pack against its name, with no database.
pub fn is_intact(pack: &[u8], name: PackName) -> bool {
    let verify = || {
        let (frames, table) = split(pack, name)?;
        let (mut frames, mut entries) = (Reader(frames), Reader(&table[..table.len() - FOOT]));
        while !entries.is_empty() {
            let (_block, size, checksum) = (entries.u64()?, entries.u32()?, entries.u64()?);
            (XxHash3_64::oneshot(frames.bytes(size as usize)?) == checksum).then_some(())?;
        }
        Some(frames.is_empty())
    };
    verify().unwrap_or(false) && parity::is_intact(pack, name)
}

/// The frames of a pack and their offsets, found by their heads. It steps over damage.
pub fn scan(pack: &[u8]) -> impl Iterator<Item = (usize, Head)> + '_ {
    let mut from = 0;
    std::iter::from_fn(move || {
        let (offset, head) = (from..pack.len()).find_map(|offset| {
            let head = Head::parse(&pack[offset..])?;
            (head.size as usize <= pack.len() - offset).then_some((offset, head))
        })?;
        from = offset + head.size as usize;
        Some((offset, head))
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::settings::Compression;
    use crate::store::{Block, frame};
    use crate::testing::{mangle, prose};

    fn frames() -> Vec<u8> {
        let frame = |id| frame::encode(BlockId(id), 1, &Block::whole(prose(id, 900)), Compression::Zstd(1)).1;
        (1..=5).flat_map(frame).collect()
    }

    fn sealed(mut frames: Vec<u8>) -> (Vec<u8>, PackName) {
        let (table, name) = Table::recover(&frames).finish(PackId(3));
        frames.extend(table);
        (frames, name)
    }

    #[test]
    fn a_pack_describes_itself() {
        let (pack, name) = sealed(frames());
        assert!(is_intact(&pack, name));
        assert_eq!(scan(&pack).map(|(_, head)| head.id.0).collect::<Vec<_>>(), [1, 2, 3, 4, 5]);
        assert_eq!(id(&pack, name), Some(PackId(3)));
        assert_eq!(PackName::parse(name.to_string().as_bytes()), Some(name));
    }

    #[test]
    fn frames_after_a_damaged_head_are_still_found() {
        let mut frames = frames();
        frames[3] ^= 1;
        assert_eq!(scan(&frames).map(|(_, head)| head.id.0).collect::<Vec<_>>(), [2, 3, 4, 5]);
        let (pack, name) = sealed(frames);
        assert!(is_intact(&pack, name));
    }

    #[test]
    fn any_change_to_a_pack_is_noticed_without_a_panic() {
        let (pack, name) = sealed(frames());
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..3000 {
            let mut mangled = pack.clone();
            mangle(&mut random, &mut mangled);
            assert_eq!(is_intact(&mangled, name), mangled == pack);
            assert!(scan(&mangled).count() <= 5);
        }
    }
}
