use std::ops::Range;

use reed_solomon_simd::engine::DefaultEngine;
use reed_solomon_simd::rate::{HighRateEncoder, RateEncoder};

use super::*;
use crate::testing::{mangle, noise, rounds};

const NAME: PackName = PackName([5; 32]);

fn protected(bytes: &[u8], percent: u8) -> Vec<u8> {
    let mut encoder = Encoder::new(Code::new(bytes.len() as u64, percent));
    bytes.chunks(100_003).for_each(|piece| encoder.push(piece));
    [bytes, &encoder.finish(NAME)].concat()
}

/// Kills ranges of the pack, and says whether its parity makes up for them.
fn survives(pack: &[u8], len: usize, dead: &[Range<usize>]) -> bool {
    let read = |offset: u64, out: &mut [u8]| {
        read_from(pack)(offset, out)?;
        let here = offset as usize..offset as usize + out.len();
        let overlaps = dead.iter().flat_map(|dead| dead.start.max(here.start)..dead.end.min(here.end));
        overlaps.for_each(|at| out[at - here.start] ^= 0x5a);
        Ok(())
    };
    let is_right = |patches: &Patches, dead: &Range<usize>| {
        let range = dead.start.min(len)..dead.end.min(len);
        let mut bytes = vec![0; range.len()];
        read(range.start as u64, &mut bytes).unwrap();
        patches.apply(range.start as u64, &mut bytes);
        bytes == pack[range]
    };
    let survey = Survey::take(&read, 0..pack.len() as u64, NAME).unwrap();
    assert!(survey.as_ref().is_none_or(|survey| !survey.is_clean()));
    let patches = survey.map(|survey| survey.patches(&read).unwrap()).unwrap_or_default();
    dead.iter().all(|dead| is_right(&patches, dead))
}

fn sector(number: usize) -> Range<usize> {
    number * SECTOR..(number + 1) * SECTOR
}

#[test]
fn the_recovery_shards_are_those_of_the_crate() {
    for (len, percent) in [(1, 2), (40_000, 2), (3 << 20, 2), (1 << 20, 25)] {
        let (bytes, code) = (noise(1, len), Code::new(len as u64, percent));
        let (pack, shards) = (protected(&bytes, percent), len.div_ceil(code.shard_len));
        assert_eq!(pack.len() as u64, len as u64 + code.added_to(len as u64));
        let mut encoder =
            HighRateEncoder::new(shards, code.recovery_shards, code.shard_len, DefaultEngine::new(), None)
                .unwrap();
        for shard in bytes.chunks(code.shard_len) {
            encoder.add_original_shard([shard, &vec![0; code.shard_len - shard.len()]].concat()).unwrap();
        }
        for (index, shard) in encoder.encode().unwrap().recovery_iter().enumerate() {
            assert!(pack[code.record_at(len as u64, index) as usize + SECTOR..].starts_with(shard));
        }
    }
}

/// A new version of the crate must not change what is on people's disks.
#[test]
fn the_code_is_pinned() {
    let bytes: Vec<u8> = (0..300_000u32).map(|number| (number * 7 / 5) as u8).collect();
    assert_eq!(XxHash3_64::oneshot(&protected(&bytes, 2)), 17_284_597_089_072_051_600);
}

#[test]
fn a_full_pack_survives_eight_dead_sectors_or_a_long_run_and_not_much_more() {
    let (len, mut random) = (TARGET_SIZE as usize + 70_001, fastrand::Rng::with_seed(1));
    let pack = protected(&noise(1, len), 2);
    assert!(pack.len() - len < len * 21 / 1000 + SECTOR);
    for round in 0..rounds(10) {
        // Every other round aims at the table and the parity.
        let from = if round % 2 == 0 { 0 } else { len - 200_000 };
        let dead: Vec<_> = (0..8).map(|_| sector(random.usize(from / SECTOR..pack.len() / SECTOR))).collect();
        assert!(survives(&pack, len, &dead), "{dead:?}");
        let start = random.usize(from..pack.len() - (256 << 10));
        assert!(survives(&pack, len, std::slice::from_ref(&(start..start + (256 << 10)))), "{start}");
    }
    assert!(!survives(&pack, len, &Vec::from_iter((0..11).map(|shard| sector(16 * shard)))));
}

#[test]
fn a_pack_of_any_size_survives_eight_dead_sectors_or_as_many_as_it_has() {
    let mut random = fastrand::Rng::with_seed(2);
    for round in 0..rounds(60) {
        let len = random.usize(1..2 << (round % 21));
        let pack = protected(&noise(round, len), 2);
        let count = len.div_ceil(SECTOR).min(8);
        let mut dead: Vec<_> = (0..count).map(|_| sector(random.usize(..pack.len() / SECTOR))).collect();
        dead.sort_by_key(|range| range.start);
        dead.dedup();
        assert!(survives(&pack, len, &dead), "{len}: {dead:?}");
    }
}

#[test]
fn any_change_is_noticed_without_a_panic() {
    let (pack, mut random) = (protected(&noise(1, 10_000), 2), fastrand::Rng::with_seed(3));
    assert!(is_intact(&pack, NAME) && strip(&pack, NAME).len() == 10_000);
    assert_eq!(strip(&pack, PackName([6; 32])).len(), pack.len());
    for _ in 0..500 {
        let mut mangled = pack.clone();
        mangle(&mut random, &mut mangled);
        let has_parity = strip(&mangled, NAME).len() < mangled.len();
        assert_eq!(has_parity && is_intact(&mangled, NAME), mangled == pack);
    }
}
