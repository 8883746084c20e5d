//! Checks a sealed pack against its name, with no database.

use twox_hash::XxHash3_64;

use super::frame::Head;
use super::pack::{self, ENTRY, Entry, FOOT, PackId, PackName};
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

/// The frames of any pack, and their offsets: where its table says, if it has one that is intact.
pub fn frames(pack: &[u8], name: Option<PackName>) -> Vec<(usize, Head)> {
    let Some((frames, table)) = name.and_then(|name| split(pack, name)) else {
        return pack::scan(name.map_or(pack, |name| parity::strip(pack, name))).collect();
    };
    let (mut found, mut offset) = (Vec::new(), 0);
    for Entry { block, size, .. } in pack::entries(&table[..table.len() - FOOT]) {
        let head = frames.get(offset..offset + size).and_then(Head::parse);
        found.extend(
            head.filter(|head| (head.id, head.size as usize) == (block, size)).map(|head| (offset, head)),
        );
        offset += size;
    }
    found
}

/// Whether every byte is as it was written.
pub fn is_intact(pack: &[u8], name: PackName) -> bool {
    let Some((frames, table)) = split(pack, name) else { return false };
    let mut frames = Reader(frames);
    let is_sound = |entry: Entry| frames.bytes(entry.size).map(XxHash3_64::oneshot) == Some(entry.checksum);
    pack::entries(&table[..table.len() - FOOT]).all(is_sound)
        && frames.is_empty()
        && parity::is_intact(pack, name)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::settings::Compression;
    use crate::store::pack::{Table, scan};
    use crate::store::{Block, BlockId, frame};
    use crate::testing::{mangle, prose};

    fn example() -> Vec<u8> {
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
        let (pack, name) = sealed(example());
        assert!(is_intact(&pack, name));
        assert_eq!(scan(&pack).map(|(_, head)| head.id.0).collect::<Vec<_>>(), [1, 2, 3, 4, 5]);
        assert_eq!(id(&pack, name), Some(PackId(3)));
        assert_eq!(PackName::parse(name.to_string().as_bytes()), Some(name));
    }

    #[test]
    fn frames_after_a_damaged_head_are_still_found() {
        let mut frames = example();
        frames[3] ^= 1;
        assert_eq!(scan(&frames).map(|(_, head)| head.id.0).collect::<Vec<_>>(), [2, 3, 4, 5]);
        let (pack, name) = sealed(frames);
        assert!(is_intact(&pack, name));
    }

    #[test]
    fn no_frame_is_found_inside_another() {
        let raw = |id, bytes| frame::encode(BlockId(id), 2, &Block::whole(bytes), Compression::None).1;
        let (inner, _) = sealed(example());
        let whole = [raw(7, prose(7, 500)), raw(8, inner), raw(9, prose(9, 500))];
        let (pack, name) = sealed(whole.concat());
        let ids = |frames: Vec<(usize, Head)>| Vec::from_iter(frames.iter().map(|(_, head)| head.id.0));
        let mut damaged = pack.clone();
        damaged[whole[0].len()] ^= 1;
        assert_eq!(ids(frames(&damaged, Some(name))), [7, 9]);
        for len in 0..=whole.concat().len() {
            let found = ids(frames(&damaged[..len], None));
            // Only the end of the file can make a run of frames look whole, and only by falling between two of them.
            assert!(
                found.iter().all(|id| *id >= 7) || Head::parse(&pack[len..]).is_some() || is_end(&pack, len),
                "{len}"
            );
        }
        assert_eq!(ids(frames(&damaged[..whole.concat().len()], None)), [7, 9]);
    }

    fn is_end(pack: &[u8], len: usize) -> bool {
        pack[..len].ends_with(&example()[example().len() - 8..])
    }

    #[test]
    fn any_change_to_a_pack_is_noticed_without_a_panic() {
        let (pack, name) = sealed(example());
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..3000 {
            let mut mangled = pack.clone();
            mangle(&mut random, &mut mangled);
            assert_eq!(is_intact(&mangled, name), mangled == pack);
            assert!(scan(&mangled).count() <= 5);
        }
    }
}
