//! The parsers of frames, chains and packs, as `fs/fuzz.rs` runs them.

use super::frame::{self, CHECKSUM, Codec, Head};
use super::pack::{self, ENTRY, FOOT, PackId, PackName, Table};
use super::{BlockId, Gaps, chain, sealed};
use crate::wire::Reader;

/// Makes frames of the input, with the checksums that they should have. Some of them are left wrong.
fn frames(input: &[u8]) -> Vec<u8> {
    let (mut reader, mut out, mut lead, mut link) = (Reader(input), Vec::new(), 0, 0);
    while let Some([kind, len, size, gap_start, gap_len]) = reader.array() {
        let (Some(codec), Some(body)) = (Codec::from_code(kind % 4), reader.bytes(size.into())) else {
            out.extend([len, size, gap_start, gap_len]);
            continue;
        };
        let gap = u32::from(gap_start)..u32::from(gap_start) + u32::from(gap_len);
        let gaps = Gaps::from_iter(Some(gap).filter(|gap| !gap.is_empty()));
        if codec != Codec::Chained || kind & 4 != 0 {
            (lead, link) = (0, 0);
        }
        let len = u32::from(len) << (kind >> 5);
        let mut head = Head { id: BlockId(1), stamp: 0, size: 0, len, codec, lead, gaps };
        head.size = (head.body_offset() + body.len() + CHECKSUM) as u32;
        let (mut bytes, seed) = head.encode();
        bytes[0] ^= kind & 8;
        let checksum = frame::checksum(body, seed ^ link, 0);
        (lead, link) = (head.reach(), u64::from_le_bytes(checksum));
        out.extend([&bytes[..], body, &checksum].concat());
    }
    out
}

pub fn frame(input: &[u8]) {
    Head::parse(input);
    let bytes = frames(input);
    assert!(chain::split(&bytes).all(|(head, frame)| frame.len() == head.size as usize));
    for (offset, head) in pack::scan(&bytes) {
        let frame = head.within(&bytes, offset);
        let block = head.decode(frame);
        assert!(block.len() == head.len && head.gaps.iter().all(|gap| block.get(gap.clone()).is_none()));
        let (range, mut part) = (head.len / 3..head.len, Vec::new());
        let located = head.locate(&range).and_then(|it| frame.get(it.start as usize..it.end as usize));
        if located.is_some_and(|bytes| head.decode_part(bytes, range.clone(), &mut part)) {
            assert_eq!(part.len(), range.len());
        }
    }
}

pub fn pack(input: &[u8]) {
    let (front, entries) = input.split_at(input.len() / 2);
    let frames = frames(front);
    let (recovered, name) = Table::recover(&frames).finish(PackId(1));
    assert!(sealed::is_intact(&[&frames[..], &recovered].concat(), name));

    let entries = &entries[..entries.len() / ENTRY * ENTRY];
    let mut table = [entries, &[0; FOOT]].concat();
    table[entries.len() + 8..][..4].copy_from_slice(&((entries.len() / ENTRY) as u32).to_le_bytes());
    let (name, pack) = (PackName(blake3::hash(&table).into()), [frames, table].concat());
    for bytes in [&pack[..], input] {
        // They only must not panic.
        let _ = (sealed::is_intact(bytes, name), sealed::id(bytes, name));
        assert!(
            sealed::frames(bytes, Some(name)).iter().all(|(at, head)| at + head.size as usize <= bytes.len())
        );
    }
}
