//! Settled blocks go into chains, and everything else works on them as before.

use std::sync::{Arc, OnceLock};

use super::Fixture;
use super::damage::edit_file;
use crate::counters::Counters;
use crate::error::Error;
use crate::fs::{Allocation, Stamp};
use crate::meta::StoredBlock;
use crate::progress::Progress;
use crate::settings::Level;
use crate::store::{BlockId, Step};
use crate::testing::{noise, prose};
use crate::upkeep::Work;

fn chained(fs: &Fixture) -> usize {
    fs.blocks().iter().filter(|block| block.chain().is_some()).count()
}

fn make_wait(fs: &Fixture, block: &StoredBlock) {
    fs.volume
        .change(|meta| meta.place_at_level(&block.head, Level::WAITING, block.place(), Some(block)))
        .unwrap();
}

/// What an idle mount does. False if a call has cut that short.
pub fn settle(fs: &Fixture) -> bool {
    fs.commit();
    loop {
        match fs.collector.recompress_some(&fs.volume, &Progress::default()) {
            Err(Error::Posix(libc::EINTR)) => return false,
            Ok(Work::More) => {}
            done => return done.unwrap() == Work::Done,
        }
    }
}

#[test]
fn an_idle_mount_shrinks_text_once_and_changes_no_extent() {
    let (mut fs, text, other) = (Fixture::new(), prose(1, 4 << 20), noise(2, 1 << 20));
    let ino = fs.put("text", &text);
    fs.put("noise", &other);
    fs.create_snapshot(b"then").unwrap();
    let map = |fs: &Fixture| fs.volume.db.lock().extents(ino, 0..u64::MAX).unwrap();
    let (before, extents) = (fs.figures(), map(&fs));
    assert!((1 << 20..2 << 20).contains(&before.recompress_pending_bytes));

    assert!(settle(&fs));
    let (after, places) = (fs.figures(), fs.blocks());
    assert_eq!((after.recompress_pending_bytes, after.unique_bytes), (0, before.unique_bytes));
    assert!(before.compressed_bytes - after.compressed_bytes > before.recompress_pending_bytes / 20);
    assert!(map(&fs) == extents && (32..35).contains(&chained(&fs)));
    assert!(settle(&fs) && fs.blocks() == places);

    fs.reopen();
    fs.expect(".snapshots/then/text", &text);
    fs.expect("noise", &other);
    let mut random = fastrand::Rng::with_seed(1);
    for at in (0..200).map(|_| random.usize(..text.len() - 5000)) {
        assert!(fs.read(ino, at as u64, 5000).unwrap() == text[at..at + 5000]);
    }
}

#[test]
fn it_leaves_what_is_used_at_random_until_the_user_asks() {
    for writes in [false, true] {
        let (fs, mut random) = (Fixture::new(), fastrand::Rng::with_seed(1));
        let ino = fs.put("database", &prose(1, 6 << 20));
        fs.commit();
        for at in (0..100).map(|_| random.u64(..1500) * 4096) {
            if writes {
                fs.write_all(ino, at, &prose(at, 4096));
            } else {
                fs.read(ino, at, 4096).unwrap();
            }
        }
        assert!(settle(&fs));
        assert_eq!((chained(&fs), fs.figures().recompress_pending_bytes), (0, 0));
        fs.recompress(None, &Progress::default()).unwrap();
        assert!(chained(&fs) >= 48);
    }
}

#[test]
fn it_gives_way_to_a_call_and_goes_on_later() {
    let (mut fs, text) = (Fixture::new(), prose(1, 6 << 20));
    fs.put("text", &text);
    fs.close().unwrap();
    // The call comes when the first chain is written.
    let counters = Arc::new(OnceLock::<Arc<Counters>>::new());
    let caller = Arc::clone(&counters);
    fs.options.disk.watcher = Some(Arc::new(move |step: Step<'_>, path: &std::path::Path| {
        let is_chain =
            matches!(step, Step::Write { .. }) && path.parent().is_some_and(|it| it.ends_with("open"));
        caller.get().filter(|it| is_chain && it.calls.get() == 0).inspect(|it| it.calls.add(1));
        Ok(())
    }));
    fs.open().unwrap();
    counters.get_or_init(|| Arc::clone(&fs.volume.counters));
    assert!(!settle(&fs));
    assert_eq!(chained(&fs), 8);
    assert!(settle(&fs));
    assert_eq!(chained(&fs), 48);
    fs.expect("text", &text);
}

#[test]
fn a_higher_level_is_made_once_and_a_lower_one_never() {
    let (fs, text) = (Fixture::new(), prose(1, 1 << 20));
    fs.put("text", &text);
    let size_at = |level| {
        fs.recompress(Some(Level(level)), &Progress::default()).unwrap();
        (fs.figures().compressed_bytes, fs.blocks())
    };
    let (quick, slow) = (size_at(5), size_at(16));
    assert!(slow.0 < quick.0 && size_at(16) == slow && size_at(5) == slow);
    fs.expect("text", &text);
}

#[test]
fn a_new_version_is_narrowed_against_chains_as_well_as_against_single_frames() {
    let old = prose(1, 4 << 20);
    let new = old.chunks(9001).collect::<Vec<_>>().join(&b'!');
    let [plain, recompressed] = [false, true].map(|recompresses| {
        let mut fs = Fixture::new();
        fs.put("old", &old);
        assert!(!recompresses || settle(&fs));
        fs.reopen();
        fs.put("new", &new);
        fs.expect("new", &new);
        fs.figures().unique_bytes
    });
    assert_eq!(recompressed, plain);
}

#[test]
fn the_dead_blocks_and_ranges_of_a_chain_are_freed_and_the_rest_stays_as_small() {
    let (mut fs, mut text) = (Fixture::new(), prose(1, 4 << 20));
    let ino = fs.put("text", &text);
    assert!(settle(&fs));
    let before = fs.figures();
    for at in (0..text.len()).step_by(1 << 19) {
        fs.allocate(ino, (at as u64, 1 << 18), Allocation::Punch, false, Stamp::default()).unwrap();
        fs.allocate(ino, (at as u64 + 300_000, 65_536), Allocation::Punch, false, Stamp::default()).unwrap();
        text[at..][..1 << 18].fill(0);
        text[at + 300_000..][..65_536].fill(0);
    }
    fs.collect();
    let after = fs.figures();
    assert_eq!((after.unique_bytes, after.recompress_pending_bytes), (before.unique_bytes * 3 / 8, 0));
    assert!(after.compressed_bytes < before.compressed_bytes * 2 / 5);
    assert_eq!(chained(&fs), 16);
    fs.reopen();
    fs.expect("text", &text);
}

#[test]
fn a_damaged_chain_is_healed_by_a_new_copy() {
    let (mut fs, text) = (Fixture::without_parity(), prose(1, 2 << 20));
    fs.put("text", &text);
    fs.recompress(None, &Progress::default()).unwrap();
    fs.reopen();
    let third = fs.blocks().into_iter().find(|block| block.head.id == BlockId(3)).unwrap();
    let path = fs.volume.blocks.packs.path(third.pack);
    fs.close().unwrap();
    edit_file(&path, |bytes| bytes[third.offset as usize + 100] ^= 1);

    let report = fs.repair_closed(true).unwrap();
    assert_eq!(report.damaged_files[0].ranges, Vec::from_iter(std::iter::once(2 << 17..8 << 17)));
    fs.open().unwrap();
    assert!(fs.try_get("text").is_err());
    fs.put("again", &text);
    fs.commit();
    fs.expect("text", &text);
}

#[test]
fn blocks_that_wait_and_cannot_shrink_are_not_moved() {
    let fs = Fixture::new();
    fs.put("noise", &noise(1, 2 << 20));
    fs.blocks().iter().for_each(|block| make_wait(&fs, block));
    let places = |fs: &Fixture| Vec::from_iter(fs.blocks().iter().map(|block| block.place()));
    let before = places(&fs);
    assert!(fs.figures().recompress_pending_bytes > 0 && settle(&fs));
    assert_eq!((places(&fs), fs.figures().recompress_pending_bytes), (before, 0));
}

#[test]
fn a_chain_of_which_only_the_later_blocks_wait_is_recompressed_once() {
    let (mut fs, text) = (Fixture::new(), prose(1, 1 << 20));
    fs.put("text", &text);
    fs.recompress(Some(Level(3)), &Progress::default()).unwrap();
    fs.blocks().iter().filter(|block| block.head.lead > 0).for_each(|block| make_wait(&fs, block));
    assert!(fs.figures().recompress_pending_bytes > 0 && settle(&fs));
    assert_eq!(fs.figures().recompress_pending_bytes, 0);
    fs.reopen();
    fs.expect("text", &text);
}
