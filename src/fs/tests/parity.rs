//! Dead sectors within the parity's reach cost nothing.

use std::ops::Range;
use std::os::unix::fs::FileExt;

use super::migration::released;
use super::script::listing;
use super::{Fixture, rounds};
use crate::meta::PackUse;
use crate::progress::Progress;
use crate::store::PackId;
use crate::testing::{noise, prose};
use crate::upkeep::Pace;

pub fn packs(fs: &Fixture) -> Vec<PackUse> {
    fs.volume.db.lock().packs(PackId(0), u32::MAX).unwrap()
}

/// Makes a range of a pack give wrong bytes, or else EIO.
pub fn kill(fs: &Fixture, pack: PackUse, range: Range<u64>, gives_eio: bool) {
    if gives_eio {
        return fs.options.disk.dead_sectors.lock().push((pack.pack.id, range));
    }
    let file = std::fs::File::options().write(true).open(fs.volume.blocks.packs.path(pack.pack)).unwrap();
    file.write_all_at(&noise(range.start, (range.end - range.start) as usize), range.start).unwrap();
}

pub fn tend(fs: &Fixture) {
    fs.collector.tend(&fs.volume, Pace::Busy, &Progress::default()).unwrap();
}

/// Each round damages the pack that the round before has rewritten.
fn survive(mut fs: Fixture, bytes: &[u8], rounds: u64) {
    let mut random = fastrand::Rng::with_seed(1);
    for round in 0..rounds {
        fs.reopen();
        let pack = packs(&fs).into_iter().max_by_key(|pack| pack.size).unwrap();
        // One lies in a frame, or no read would meet any.
        let mut dead = vec![random.u64(..pack.live / 2 / 4096) * 4096];
        dead.extend((0..7).map(|_| random.u64(..pack.size / 4096) * 4096));
        if round % 4 >= 2 && pack.size > 32 << 20 {
            kill(&fs, pack, dead[0] + 100..dead[0] + 100 + (256 << 10), round % 2 == 1);
        } else {
            dead.iter().for_each(|at| kill(&fs, pack, *at..at + 4096, round % 2 == 1));
        }
        fs.expect("file", bytes);
        tend(&fs);
        let figures = fs.figures();
        assert_eq!((figures.mended_packs, figures.damaged), (round + 1, false), "{dead:?}");
        assert!(packs(&fs).iter().all(|it| it.pack.id != pack.pack.id && it.parity > 0));
    }
}

#[test]
fn a_read_gets_through_the_damage_of_a_full_pack_and_has_it_rewritten() {
    let (fs, bytes) = (Fixture::new(), noise(1, 32 << 20));
    fs.put("file", &bytes);
    survive(fs, &bytes, rounds(4));
}

#[test]
fn so_it_does_in_a_small_store_with_chains_from_its_unmount_on() {
    let (fs, bytes) = (Fixture::new(), prose(1, 1 << 20));
    fs.put("file", &bytes);
    fs.recompress(None, &Progress::default()).unwrap();
    survive(fs, &bytes, rounds(16));
}

#[test]
fn a_check_finds_damage_in_the_parity_itself_and_a_repair_loses_nothing() {
    let (mut fs, bytes) = (Fixture::new(), noise(1, 1 << 20));
    fs.put("file", &bytes);
    for from_end in [1, 100_000] {
        fs.reopen();
        let pack = packs(&fs)[0];
        kill(&fs, pack, pack.size - from_end..pack.size - from_end + 1, false);
        fs.close().unwrap();
        let report = fs.check_closed(true);
        assert!(!report.is_clean() && report.damaged_files.is_empty(), "{report:?}");
        assert!(fs.repair_closed(true).unwrap().is_clean());
        fs.open().unwrap();
        fs.expect("file", &bytes);
    }
}

#[test]
fn beyond_the_parity_only_the_dead_sectors_are_lost_and_a_new_copy_heals_them() {
    let (mut fs, bytes) = (Fixture::new(), noise(1, 1 << 20));
    let ino = fs.put("file", &bytes);
    fs.reopen();
    kill(&fs, packs(&fs)[0], 40_960..122_880, true);
    assert_eq!(fs.read(ino, 50_000, 10).unwrap_err().errno(), libc::EIO);
    assert!(fs.read(ino, 0, 32_768).unwrap() == bytes[..32_768] && fs.figures().damaged);
    fs.put("again", &bytes);
    fs.commit();
    fs.expect("file", &bytes);
    fs.options.disk.dead_sectors.lock().clear();
}

#[test]
fn a_migrated_store_gains_parity_when_it_is_recompressed() {
    let mut fs = released();
    fs.open().unwrap();
    let shown = listing(&fs).unwrap();
    assert!(packs(&fs).iter().all(|pack| pack.parity == 0));
    fs.recompress(None, &Progress::default()).unwrap();
    fs.reopen();
    assert!(packs(&fs).iter().all(|pack| pack.parity > 0));
    assert_eq!((listing(&fs).unwrap(), fs.figures().recompress_pending_bytes), (shown, 0));
}

#[test]
fn what_had_parity_has_it_again_once_it_is_moved() {
    let mut fs = Fixture::new();
    fs.put("text", &prose(1, 8 << 20));
    fs.put("dead", &noise(1, 1 << 20));
    fs.reopen();
    let first = packs(&fs)[0].pack;
    fs.delete("dead");
    fs.collect();
    let compacted = packs(&fs);
    assert!(fs.collector.settle(&fs.volume, &Progress::default()).unwrap());
    assert!(compacted[0].pack != first && packs(&fs) != compacted);
    assert!(compacted.iter().chain(&packs(&fs)).all(|pack| pack.parity > 0));
}

#[test]
fn rot_in_the_open_pack_is_mended_once_it_is_sealed() {
    let (mut fs, bytes) = (Fixture::new(), noise(1, 1 << 20));
    fs.put("file", &bytes);
    fs.commit();
    kill(&fs, packs(&fs)[0], 8192..12_288, false);
    fs.reopen();
    fs.expect("file", &bytes);
    tend(&fs);
}

/// Its one pack had rotted before its parity was computed.
pub fn sealed_with_rot() -> Fixture {
    let mut fs = Fixture::new();
    fs.skips_check = true;
    fs.put("file", &noise(1, 1 << 20));
    fs.commit();
    kill(&fs, packs(&fs)[0], 8192..12_288, false);
    fs.crash();
    fs.open().unwrap();
    fs.reopen();
    fs
}

#[test]
fn a_pack_that_can_be_mended_only_in_part_is_rewritten_once() {
    let fs = sealed_with_rot();
    kill(&fs, packs(&fs)[0], 500_000..500_001, false);
    assert!(fs.try_get("file").is_err());
    tend(&fs);
    let commits = fs.volume.counters.commits.get();
    assert!(fs.try_get("file").is_err());
    tend(&fs);
    assert_eq!((fs.figures().mended_packs, fs.volume.counters.commits.get()), (1, commits));
    assert!(fs.read(fs.ino("file"), 400_000, 200_000).unwrap() == noise(1, 1 << 20)[400_000..600_000]);
}

#[test]
fn a_rewrite_that_is_cut_short_is_tried_again() {
    let (mut fs, bytes) = (Fixture::new(), noise(1, 1 << 20));
    fs.put("file", &bytes);
    fs.reopen();
    let (damaged, cancelled) = (packs(&fs)[0], Progress::default());
    kill(&fs, damaged, 8192..12_288, false);
    fs.expect("file", &bytes);
    cancelled.cancel();
    assert!(fs.collector.tend(&fs.volume, Pace::Busy, &cancelled).is_err());
    tend(&fs);
    assert!(packs(&fs).iter().all(|pack| pack.pack != damaged.pack));
}
