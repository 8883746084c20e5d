//! Dead sectors within the parity's reach cost nothing.

use std::ops::Range;
use std::os::unix::fs::FileExt;

use super::migration::released;
use super::tree::Tree;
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
        return fs.dead_sectors.kill(&fs.volume.blocks.packs.path(pack.pack), range);
    }
    let file = std::fs::File::options().write(true).open(fs.volume.blocks.packs.path(pack.pack)).unwrap();
    file.write_all_at(&noise(range.start, (range.end - range.start) as usize), range.start).unwrap();
}

pub fn collect_due(fs: &Fixture) {
    fs.collector.collect_due(&fs.volume, Pace::Idle, &Progress::default()).unwrap();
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
        collect_due(&fs);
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
    fs.dead_sectors.revive();
}

#[test]
fn a_migrated_store_gains_parity_when_it_is_recompressed() {
    let mut fs = released();
    fs.open().unwrap();
    let shown = Tree::read(&fs).unwrap();
    assert!(packs(&fs).iter().all(|pack| pack.parity == 0));
    fs.recompress(None, &Progress::default()).unwrap();
    fs.reopen();
    assert!(packs(&fs).iter().all(|pack| pack.parity > 0));
    assert_eq!((Tree::read(&fs).unwrap(), fs.figures().recompress_pending_bytes), (shown, 0));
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
    assert!(super::recompress::settle(&fs));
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
    collect_due(&fs);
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
    collect_due(&fs);
    let commits = fs.volume.counters.commits.get();
    assert!(fs.try_get("file").is_err());
    collect_due(&fs);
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
    assert!(fs.collector.collect_due(&fs.volume, Pace::Idle, &cancelled).is_err());
    collect_due(&fs);
    assert!(packs(&fs).iter().all(|pack| pack.pack != damaged.pack));
}

/// Open, with `kept` in a pack of which most is dead.
fn with_a_wasteful_pack() -> Fixture {
    let mut fs = Fixture::new();
    fs.put("kept", &noise(1, 300_000));
    fs.commit();
    fs.put("junk", &noise(2, 900_000));
    fs.reopen();
    fs.delete("junk");
    fs.reap(&Progress::default()).and_then(|()| fs.volume.commit_and_free()).unwrap();
    fs
}

#[test]
fn a_pack_stays_until_what_was_moved_out_of_it_has_parity() {
    for crashes in [false, true] {
        let mut fs = with_a_wasteful_pack();
        let (old, mut waits) = (fs.volume.blocks.packs.path(packs(&fs)[0].pack), 0);
        for _ in (0..20).take_while(|_| old.exists()) {
            fs.collector.collect_some(&fs.volume, Pace::Idle, &Progress::default()).unwrap();
            fs.commit();
            if fs.blocks().iter().all(|block| block.pack.name.is_none()) {
                waits += 1;
                if crashes && waits == 1 {
                    fs.crash();
                    fs.open().unwrap();
                    fs.commit();
                }
                assert!(old.exists());
            }
        }
        assert!(waits > 0 && !old.exists() && packs(&fs).iter().all(|pack| pack.parity > 0));
        fs.expect("kept", &noise(1, 300_000));
    }
}

#[test]
fn what_a_mounted_repair_moves_gets_parity_at_once() {
    let mut fs = Fixture::new();
    fs.put("lost", &noise(1, 300_000));
    fs.commit();
    fs.put("kept", &noise(2, 300_000));
    fs.reopen();
    kill(&fs, packs(&fs)[0], 0..200_000, false);
    assert_eq!(fs.repair(true, &Progress::default()).unwrap().damaged_file_count, 1);
    assert!(packs(&fs).iter().all(|pack| pack.parity > 0));
    fs.expect("kept", &noise(2, 300_000));
    fs.delete("lost");
    fs.collect();
}

#[test]
fn a_repair_uses_the_parity_of_a_pack_that_the_database_does_not_know() {
    let mut fs = with_a_wasteful_pack();
    collect_due(&fs);
    kill(&fs, packs(&fs)[0], 12_288..16_384, false);
    fs.crash_with_log();
    crate::meta::Database::destroy(&fs.layout.database(), &Default::default()).unwrap();
    std::fs::write(fs.layout.journal(), "").unwrap();
    assert_eq!(super::damage::named(&fs.repair_closed(true).unwrap())[0].0, "/junk");
    fs.open().unwrap();
    fs.expect("kept", &noise(1, 300_000));
    fs.delete("junk");
    fs.collect();
}

#[test]
fn a_repair_takes_no_frame_from_a_store_that_is_kept_in_this_one() {
    let fill = |fs: &mut Fixture, bytes: fn(u64) -> Vec<u8>| {
        for number in 0..50 {
            fs.put(&number.to_string(), &bytes(number));
            fs.commit();
        }
        fs.reopen();
    };
    let (mut inner, mut fs, healthy) = (Fixture::new(), Fixture::new(), |number| noise(number, 20));
    fill(&mut inner, |number| noise(100 + number, 1500));
    fill(&mut fs, healthy);
    fs.put("pack", &std::fs::read(inner.volume.blocks.packs.path(packs(&inner)[0].pack)).unwrap()[..75_000]);
    fs.reopen();
    kill(&fs, packs(&fs)[1], 0..40_000, false);
    assert_eq!(fs.repair(true, &Progress::default()).unwrap().damaged_file_count, 1);
    (0..50).for_each(|number| fs.expect(&number.to_string(), &healthy(number)));
    fs.delete("pack");
    fs.collect();
}

#[test]
fn small_packs_merge() {
    let fs = Fixture::new();
    for number in 0..30 {
        fs.put(&number.to_string(), &noise(number, 1000));
        fs.volume.seal_and_commit().unwrap();
        collect_due(&fs);
        assert!(packs(&fs).len() < 8);
    }
    (0..30).for_each(|number| fs.expect(&number.to_string(), &noise(number, 1000)));
}
