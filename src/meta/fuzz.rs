//! The parsers of the database's blobs, of its copy and of its log, as `fs/fuzz.rs` runs them.

use super::backup::{Manifest, PART_PAGES, journal};
use super::landmarks::{self, CommitNumber};
use super::page::{PAGE, Page};
use super::runs::{Placement, RunId};
use super::vfs::{FRAME, rot};
use super::{ChunkList, Coverage, blocks, cells, extent, hints};
use crate::wire::{self, Reader};

pub fn extents(input: &[u8]) {
    let packed = wire::seal(input.to_vec());
    let Some(extents) = extent::decode(&packed) else { return };
    assert!(
        extents.is_sorted_by(|a, b| a.end() <= b.at) && extents.iter().all(|it| !it.in_block().is_empty())
    );
    assert_eq!(extent::decode(&extent::encode(&extents)), Some(extents));
    Placement { start: Reader(input).u64().unwrap_or(0), run: RunId(1) }.unpack(&packed);
}

/// And the index's hints, which lead to them.
pub fn chunks(input: &[u8]) {
    for width in [20, 32] {
        let Some(list) = ChunkList::decode(&wire::seal(input.to_vec()), width) else { continue };
        assert!(list.0.iter().all(|chunk| chunk.extents.iter().all(|it| it.end() <= chunk.len.into())));
        assert_eq!(ChunkList::decode(&list.encode(width), width), Some(list));
    }
    let found = Vec::from_iter(hints::decode(input));
    assert!(hints::decode(&hints::encode(&found)).eq(found));
}

/// And the gaps, which are the other blob in a block's row.
pub fn coverage(input: &[u8]) {
    blocks::decode_gaps(input);
    let Some(mut coverage) = Coverage::decode(input) else { return };
    assert_eq!(Coverage::decode(&coverage.encode()).as_ref(), Some(&coverage));
    assert!(coverage.held().is_sorted_by_key(|range| range.start));
    coverage.total();
    coverage.merge(&coverage.negated());
}

pub fn page(input: &[u8]) {
    let page: Page = std::array::from_fn(|at| input.get(at % input.len().max(1)).copied().unwrap_or(0));
    let ranges = cells::unused_ranges(&page).unwrap_or_default();
    assert!(
        ranges.is_sorted_by(|a, b| a.end <= b.start)
            && ranges.iter().all(|it| 8 <= it.start && it.end < PAGE)
    );
    cells::overflow_len(&page, landmarks::field(&page, 100));
}

pub fn manifest(input: &[u8]) {
    let Some(manifest) = Manifest::decode(&wire::seal(input.to_vec())) else { return };
    assert!(
        manifest
            .parts
            .iter()
            .all(|part| part.pages().count() <= PART_PAGES && part.pages().all(|it| part.has(it)))
    );
    assert!(!manifest.has_checksums || Manifest::decode(&manifest.encode()) == Some(manifest));
}

pub fn journal(input: &[u8]) {
    let body = wire::seal(input.to_vec());
    for bytes in [input, &[&(body.len() as u32).to_le_bytes()[..], &body].concat()] {
        let Some(head) = journal::RecordHead::decode(&mut Reader(bytes)) else { continue };
        assert_eq!(journal::RecordHead::decode(&mut Reader(&head.encode())), Some(head));
    }
}

/// And the pages that are read without SQLite. Each 128 bytes of the input start a frame, whose sums are made right.
pub fn log(input: &[u8]) {
    let mut log = vec![0; 32];
    log[..4].copy_from_slice(&(rot::MAGIC + u32::from(cfg!(target_endian = "big"))).to_be_bytes());
    let mut sums = rot::add([0, 0], &log[..24], u32::from_ne_bytes);
    log[24..].copy_from_slice(sums.map(u32::to_be_bytes).as_flattened());
    log[0] ^= input.last().map_or(0, |last| last >> 7);
    for start in input.chunks(128) {
        let mut frame = start.to_vec();
        frame.resize(FRAME as usize, 0);
        let page: &Page = frame.last_chunk::<PAGE>().expect("a frame ends with a page");
        // They only must not panic.
        let _ = (CommitNumber::of(page), landmarks::is_bare(0, page), landmarks::parents_in(1, page).count());
        sums = rot::add(rot::add(sums, &frame[..8], u32::from_ne_bytes), page, u32::from_ne_bytes);
        if frame[16] == 0 {
            frame[16..24].copy_from_slice(sums.map(u32::to_be_bytes).as_flattened());
        }
        log.extend(frame);
    }
    let read = |offset: u64, out: &mut [u8]| {
        out.copy_from_slice(&log[offset as usize..][..out.len()]);
        Ok(())
    };
    assert!(rot::examine_with(log.len() as u64, read).is_ok_and(|found| found.end <= log.len() as u64));
}
