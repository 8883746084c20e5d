//! Cut points depend on content alone. Narrowing is off here, so that a wrong cut shows as new bytes.

use super::Fixture;
use crate::fs::Changes;
use crate::meta::Ino;
use crate::settings::Settings;
use crate::testing::noise;
use crate::volume::{Options, Whence};

fn plain() -> Fixture {
    Fixture::with(&Settings { narrowing: false, ..Settings::default() }, Options::default())
}

/// Data with stretches of zeros, short and long, at odd offsets.
fn original() -> Vec<u8> {
    let zeros = |len| vec![0; len];
    [
        noise(1, 1_500_001),
        zeros(9000),
        noise(2, 70_000),
        zeros(3_000_000),
        noise(3, 1_300_000),
        zeros(140_000),
        noise(4, 777),
    ]
    .concat()
}

/// Writes the original, then has `copy` write it again, which must store nothing new.
#[track_caller]
fn assert_same_cuts(copy: impl FnOnce(&mut Fixture, Ino, &[u8])) {
    let (mut fs, bytes) = (plain(), original());
    fs.put("original", &bytes);
    let before = fs.figures();
    let ino = fs.create("copy");
    copy(&mut fs, ino, &bytes);
    let after = fs.figures();
    assert_eq!((after.chunks, after.unique_bytes), (before.chunks, before.unique_bytes));
    fs.reopen();
    fs.expect("copy", &bytes);
}

#[test]
fn whatever_the_size_of_the_writes() {
    assert_same_cuts(|fs, ino, bytes| {
        (0..).step_by(1000).zip(bytes.chunks(1000)).for_each(|(at, piece)| fs.write_all(ino, at, piece));
    });
}

#[test]
fn whatever_their_order() {
    assert_same_cuts(|fs, ino, bytes| {
        let mut pieces: Vec<_> = (0..).step_by(1 << 17).zip(bytes.chunks(1 << 17)).collect();
        pieces.chunks_mut(5).for_each(<[_]>::reverse);
        pieces.into_iter().for_each(|(at, piece)| fs.write_all(ino, at, piece));
    });
}

#[test]
fn whether_zeros_are_written_or_skipped() {
    assert_same_cuts(|fs, ino, bytes| {
        let pages = (0..).step_by(4096).zip(bytes.chunks(4096));
        pages
            .filter(|(_, page)| page.iter().any(|byte| *byte != 0))
            .for_each(|(at, page)| fs.write_all(ino, at, page));
    });
}

#[test]
fn in_a_file_that_was_given_its_size_first() {
    assert_same_cuts(|fs, ino, bytes| {
        fs.change(ino, Changes { size: Some(bytes.len() as u64), ..Changes::default() }).unwrap();
        fs.write_all(ino, 0, bytes);
    });
}

#[test]
fn across_commits_with_the_last_page_sent_again() {
    assert_same_cuts(|fs, ino, bytes| {
        for end in (0..bytes.len()).step_by(50_001).map(|at| bytes.len().min(at + 50_001)) {
            let page = fs.stat(ino).unwrap().size / 4096 * 4096;
            fs.write_all(ino, page, &bytes[page as usize..end]);
            fs.fsync().unwrap();
        }
    });
}

#[test]
fn across_remounts() {
    assert_same_cuts(|fs, ino, bytes| {
        for (at, piece) in (0..).step_by(777_777).zip(bytes.chunks(777_777)) {
            fs.write_all(ino, at, piece);
            fs.reopen();
        }
    });
}

#[test]
fn after_gc_for_a_file_written_in_scattered_order() {
    let (fs, bytes) = (plain(), original());
    let ino = fs.create("scattered");
    let mut pieces: Vec<_> = (0..).step_by(16_384).zip(bytes.chunks(16_384)).collect();
    fastrand::Rng::with_seed(1).shuffle(&mut pieces);
    for batch in pieces.chunks(40) {
        batch.iter().for_each(|(at, piece)| fs.write_all(ino, *at, piece));
        fs.commit();
    }
    let inode = fs.stat(ino).unwrap();
    fs.collect();
    assert_eq!(fs.stat(ino).unwrap(), inode);
    fs.expect("scattered", &bytes);

    let before = fs.figures().unique_bytes;
    fs.put("in order", &bytes);
    assert_eq!(fs.figures().unique_bytes, before);
    assert!(before < 3_000_000, "{before}");
}

#[test]
fn zeros_become_holes() {
    let fs = Fixture::new();
    let ino = fs.put("file", &[noise(1, 8192), vec![0; 1 << 20], noise(2, 100)].concat());
    assert_eq!(fs.seek(ino, 0, Whence::Hole).unwrap(), 8192);
    assert_eq!(fs.seek(ino, 8192, Whence::Data).unwrap(), 8192 + (1 << 20));
    assert_eq!(fs.figures().unique_bytes, 8292);
}

#[test]
fn a_hole_of_a_petabyte_is_crossed_at_once() {
    let mut fs = Fixture::new();
    let ino = fs.put("file", b"start");
    fs.write_all(ino, 1 << 50, b"end");
    fs.reopen();
    assert_eq!(fs.read(ino, (1 << 50) - 2, 100).unwrap(), b"\0\0end");
    assert_eq!(fs.read(ino, 0, 7).unwrap(), b"start\0\0");
}

#[test]
fn a_small_overwrite_stores_and_reads_nothing_else() {
    let (mut fs, mut bytes) = (Fixture::new(), noise(1, 3 << 20));
    let ino = fs.put("file", &bytes);
    fs.reopen();
    bytes[1_000_000..1_000_100].fill(7);
    fs.write_all(ino, 1_000_000, &[7; 100]);
    let figures = fs.figures();
    assert_eq!((figures.unique_bytes, figures.mount.unwrap().cache_misses), ((3 << 20) + 100, 0));
    fs.expect("file", &bytes);
}

#[test]
fn files_written_side_by_side_are_stored_once() {
    // So little that no lack of memory has a provisional tail stored.
    let (fs, bytes) = (plain(), noise(1, 5 << 20));
    std::thread::scope(|scope| {
        for name in ["a", "b", "c"] {
            let (fs, bytes) = (&fs, &bytes);
            scope.spawn(move || fs.put(name, bytes));
        }
    });
    assert_eq!(fs.figures().unique_bytes, bytes.len() as u64);
    ["a", "b", "c"].iter().for_each(|name| fs.expect(name, &bytes));
}
