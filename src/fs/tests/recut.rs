//! `gc` cuts scattered files anew, and never stores more than it frees.

use super::Fixture;
use crate::fs::{Requester, Stamp};
use crate::meta::{Extent, Ino};
use crate::progress::Progress;
use crate::settings::Settings;
use crate::testing::{noise, prose};
use crate::volume::Options;

const PAGE: usize = 4096;
const LEN: usize = 6 << 20;

/// Writes the pages in this order, with commits between, so that hardly any two are cut together.
fn write_pages(fs: &Fixture, name: &str, bytes: &[u8], order: &[usize]) -> Ino {
    let ino = fs.create(name);
    for batch in order.chunks(64) {
        for page in batch {
            fs.write_all(ino, (page * PAGE) as u64, &bytes[page * PAGE..][..PAGE]);
        }
        fs.commit();
    }
    assert!(fs.volume.db.lock().cut_state(ino).unwrap().1, "it is not scattered");
    ino
}

fn scatter(fs: &Fixture, name: &str, bytes: &[u8]) -> Ino {
    let mut order: Vec<usize> = (0..bytes.len() / PAGE).collect();
    fastrand::Rng::with_seed(1).shuffle(&mut order);
    write_pages(fs, name, bytes, &order)
}

fn map(fs: &Fixture, ino: Ino) -> Vec<Extent> {
    fs.volume.db.lock().extents(ino, 0..1 << 60).unwrap()
}

/// Says how many files were cut anew.
#[track_caller]
fn collect_without_growth(fs: &Fixture) -> u64 {
    let before = fs.figures().compressed_bytes;
    let files = fs.gc(&Progress::default()).unwrap().recut_files;
    let after = fs.figures().compressed_bytes;
    assert!(after <= before + (100 << 10), "it grew from {before} to {after}");
    files
}

#[track_caller]
fn assert_deduplicates(fs: &Fixture, bytes: &[u8]) {
    let before = fs.figures().unique_bytes;
    fs.put("in order", bytes);
    let added = fs.figures().unique_bytes - before;
    assert!(added < 200_000, "a copy added {added}");
}

#[test]
fn what_a_snapshot_a_clone_or_a_copy_shares_is_left_until_that_is_gone() {
    let bytes = noise(1, LEN);
    for sharer in ["snapshot", "clone", "copy"] {
        let fs = Fixture::new();
        let ino = scatter(&fs, "file", &bytes);
        match sharer {
            "snapshot" => fs.create_snapshot(b"other").unwrap(),
            "clone" => {
                fs.clone_tree(ino, (Ino::ROOT, b"other"), &Requester::default(), &Default::default()).unwrap()
            }
            _ => _ = fs.copy((ino, 100), (fs.create("other"), 0), LEN as u64, Stamp::Now).unwrap(),
        }
        let before = map(&fs, ino);
        assert_eq!(collect_without_growth(&fs), 0, "{sharer}");
        assert!(map(&fs, ino) == before, "{sharer}");

        if sharer == "snapshot" {
            fs.delete_snapshot(b"other").unwrap()
        } else {
            fs.delete("other")
        }
        assert_eq!(collect_without_growth(&fs), 1, "{sharer}");
        assert_eq!(collect_without_growth(&fs), 0, "{sharer}");
        fs.expect("file", &bytes);
        assert_deduplicates(&fs, &bytes);
    }
}

#[test]
fn of_a_file_that_is_partly_shared_the_rest_is_cut_anew() {
    let (fs, bytes) = (Fixture::new(), noise(1, LEN));
    let ino = scatter(&fs, "file", &bytes);
    let (from, len) = (2_000_000, 1_500_000);
    fs.copy((ino, from as u64), (fs.create("part"), 0), len as u64, Stamp::Now).unwrap();
    assert_eq!(collect_without_growth(&fs), 1);
    fs.expect("file", &bytes);
    fs.expect("part", &bytes[from..][..len]);
    assert!(map(&fs, ino).len() < LEN / PAGE / 2);
}

#[test]
fn a_file_that_repeats_its_own_pages_is_not_spelt_out() {
    let fs = Fixture::with(&Settings { narrowing: false, ..Settings::default() }, Options::default());
    let mut random = fastrand::Rng::with_seed(1);
    let bytes: Vec<u8> = (0..LEN / PAGE).flat_map(|_| noise(random.u64(..100), PAGE)).collect();
    scatter(&fs, "file", &bytes);
    collect_without_growth(&fs);
    fs.expect("file", &bytes);
}

#[test]
fn a_file_that_compressed_better_as_it_was_written_is_left() {
    // Pages that are 64 apart are nearly equal, and were written one after the other.
    let page = |number: usize| [noise(number as u64 % 64, PAGE - 8), noise(100 + number as u64, 8)].concat();
    let fs = Fixture::with(&Settings { narrowing: false, ..Settings::default() }, Options::default());
    let bytes: Vec<u8> = (0..LEN / PAGE).flat_map(page).collect();
    let mut order: Vec<usize> = (0..LEN / PAGE).rev().collect();
    order.sort_by_key(|page| page * 5 % 64);
    write_pages(&fs, "file", &bytes, &order);
    assert_eq!(collect_without_growth(&fs), 0);
    fs.expect("file", &bytes);
}

#[test]
fn a_file_whose_start_does_not_compress_is_cut_in_full() {
    let (fs, bytes) = (Fixture::new(), [noise(1, LEN / 2), prose(2, LEN / 2)].concat());
    scatter(&fs, "file", &bytes);
    assert_eq!(collect_without_growth(&fs), 1);
    fs.expect("file", &bytes);
    assert_deduplicates(&fs, &bytes);
}

#[test]
fn holes_are_not_read() {
    let fs = Fixture::new();
    let ino = fs.create("file");
    for number in (0..50).rev() {
        fs.write_all(ino, number << 50, &noise(number, PAGE));
        fs.commit();
    }
    assert_eq!(collect_without_growth(&fs), 1);
    for number in 0..50 {
        assert!(fs.read(ino, number << 50, PAGE as u32).unwrap() == noise(number, PAGE));
    }
    assert_eq!(fs.figures().unique_bytes, 50 * PAGE as u64);
}

#[test]
fn a_store_with_no_room_to_cut_anew_is_collected_all_the_same() {
    let (mut fs, bytes) = (Fixture::new(), noise(1, LEN));
    scatter(&fs, "file", &bytes);
    fs.options.size = Some(17 << 20);
    fs.reopen();
    assert_eq!(collect_without_growth(&fs), 0);
    fs.expect("file", &bytes);
}
