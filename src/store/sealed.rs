//! Checks a sealed pack against its name, with no database.

use twox_hash::XxHash3_64;

use super::pack::{ENTRY, FOOT, PackId, PackName};
use super::parity;
use crate::wire::Reader;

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

/// Whether every byte is as it was written.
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

#[cfg(test)]
mod tests {
    use super::*;
    use crate::settings::Compression;
    use crate::store::pack::{Table, scan};
    use crate::store::{Block, BlockId, frame};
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
