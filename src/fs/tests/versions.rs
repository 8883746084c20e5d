//! Narrowing, on versions of several kinds of data. None of it is known to the code under test.

use std::collections::HashSet;

use fastrand::Rng;

use super::Fixture;
use crate::meta::Ino;
use crate::settings::Settings;
use crate::testing::{noise, prose};
use crate::volume::Options;

const SIZE: usize = 4 << 20;

/// Replaces `removed` bytes with `added` new ones, at `count` places.
fn edit(random: &mut Rng, bytes: &mut Vec<u8>, count: usize, removed: usize, added: usize) {
    for _ in 0..count {
        let at = random.usize(..bytes.len() - removed);
        bytes.splice(at..at + removed, noise(random.u64(..), added));
    }
}

/// The unique bytes that storing `new` adds to a store that holds `old`.
#[track_caller]
fn cost(old: &[u8], new: &[u8]) -> usize {
    let mut fs = Fixture::new();
    fs.put("old", old);
    fs.reopen();
    let before = fs.figures().unique_bytes;
    fs.put("new", new);
    fs.reopen();
    fs.expect("old", old);
    fs.expect("new", new);
    (fs.figures().unique_bytes - before) as usize
}

#[test]
fn a_disk_image_changed_in_place() {
    let (old, mut random) = (noise(1, SIZE), Rng::with_seed(1));
    let mut new = old.clone();
    edit(&mut random, &mut new, 100, 50, 50);
    let cost = cost(&old, &new);
    assert!(cost < 30_000, "{cost}");
}

#[test]
fn a_dump_with_rows_inserted_and_deleted() {
    let (old, mut random) = (prose(1, SIZE), Rng::with_seed(2));
    let mut new = old.clone();
    edit(&mut random, &mut new, 60, 0, 120);
    edit(&mut random, &mut new, 60, 3000, 0);
    let cost = cost(&old, &new);
    assert!(cost < 40_000, "{cost}");
}

#[test]
fn a_database_in_which_every_page_has_changed() {
    let old = noise(1, SIZE);
    let mut new = old.clone();
    new.chunks_mut(1024).for_each(|page| page[..8].fill(0x55));
    let cost = cost(&old, &new);
    assert!(cost < SIZE / 20, "{cost}");
}

#[test]
fn a_log_that_has_grown() {
    let log = prose(1, SIZE);
    let cost = cost(&log[..SIZE - 10_000], &log);
    assert!(cost < 10_100, "{cost}");
}

#[test]
fn small_documents_without_one_chunk_in_common() {
    let (fs, mut random) = (Fixture::new(), Rng::with_seed(3));
    let mut documents: Vec<_> = (0..100).map(|seed| [prose(999, 300), prose(seed, 3000)].concat()).collect();
    let mut sizes = Vec::new();
    for version in 0..2 {
        for (number, document) in documents.iter_mut().enumerate() {
            edit(&mut random, document, 1, 10, 25);
            fs.put(&format!("{number}.{version}"), document);
        }
        sizes.push(fs.figures().unique_bytes);
    }
    assert!(sizes[1] - sizes[0] < sizes[0] / 8, "{sizes:?}");
    fs.expect("7.1", &documents[7]);
}

#[test]
fn a_long_series_pays_for_each_change_once() {
    let (fs, mut random, mut bytes) = (Fixture::new(), Rng::with_seed(4), noise(1, SIZE));
    let mut costs = Vec::new();
    for version in 0..=30 {
        let before = fs.figures().unique_bytes;
        fs.put(&version.to_string(), &bytes);
        costs.push(fs.figures().unique_bytes - before);
        fs.expect(&version.to_string(), &bytes);
        edit(&mut random, &mut bytes, 40, 150, 200);
    }
    let (early, late): (u64, u64) = (costs[1..11].iter().sum(), costs[21..].iter().sum());
    assert!(late < early + early / 4, "{costs:?}");
}

#[test]
fn an_exact_copy_of_a_narrowed_file_stores_nothing() {
    let (mut fs, mut bytes) = (Fixture::new(), noise(1, SIZE));
    fs.put("old", &bytes);
    bytes.chunks_mut(700).for_each(|record| record[0] ^= 1);
    fs.put("new", &bytes);
    let (before, disk) = (fs.figures(), fs.disk_usage());

    fs.put("copy", &bytes);
    let appended = fs.create("appended");
    for (at, piece) in (0..).step_by(20_000).zip(bytes.chunks(20_000)) {
        fs.write_all(appended, at, piece);
        fs.fsync().unwrap();
    }
    let after = fs.figures();
    assert_eq!((after.chunks, after.unique_bytes), (before.chunks, before.unique_bytes));
    assert!(fs.disk_usage().saturating_sub(disk) < SIZE as u64 / 100);
    fs.expect("appended", &bytes);
}

#[test]
fn a_file_that_repeats_itself_holds_one_run_in_many_places() {
    let (fs, mut stretch) = (Fixture::new(), noise(1, 600 << 12));
    stretch.chunks_mut(8192).for_each(|pages| pages[4096..].fill(0));
    let (source, len) = (fs.put("source", &stretch), stretch.len() as u64);
    let target = fs.create("target");
    for copy in 0..4 {
        assert_eq!(fs.copy((source, 0), (target, copy * len), len, Default::default()).unwrap(), len);
    }
    fs.delete("source");
    fs.collect();
    fs.expect("target", &stretch.repeat(4));
    fs.delete("target");
    fs.collect();
    assert_eq!(fs.figures().unique_bytes, 0);
}

#[test]
fn new_data_reads_no_block() {
    let fs = Fixture::new();
    fs.put("one", &noise(1, SIZE));
    fs.commit();
    fs.put("other", &noise(2, SIZE));
    let activity = fs.figures().mount.unwrap();
    assert_eq!(activity.cache_hits + activity.cache_misses, 0);
}

fn blocks_of(fs: &Fixture, ino: Ino) -> usize {
    let extents = fs.volume.db.lock().extents(ino, 0..u64::MAX).unwrap();
    extents.iter().map(|extent| extent.block).collect::<HashSet<_>>().len()
}

#[test]
fn it_backs_off_when_reads_would_scatter() {
    let settings = Settings { block_size: 512 << 10, ..Settings::default() };
    let (fs, mut source) = (Fixture::with(&settings, Options::default()), noise(1, 24 << 20));
    fs.put("first", &source);
    // Changed throughout, so that each chunk of this version can be found by its likeness.
    source.chunks_mut(4000).for_each(|record| record[0] ^= 1);
    fs.put("second", &source);
    fs.commit();

    // A few chunks from each of the 48 blocks, changed again.
    source.chunks_mut(4000).for_each(|record| record[1] ^= 1);
    let mosaic = source.chunks(512 << 10).map(|block| &block[1000..51_000]).collect::<Vec<_>>().concat();
    let ino = fs.put("mosaic", &mosaic);
    fs.commit();
    assert!((16..40).contains(&blocks_of(&fs, ino)), "{} blocks", blocks_of(&fs, ino));
    fs.expect("mosaic", &mosaic);
}

#[test]
fn the_papers_fine_configuration_works() {
    let settings = Settings {
        chunker: "fastcdc:avg=256".parse().unwrap(),
        block_size: 32 << 10,
        narrowing: false,
        ..Settings::default()
    };
    let (fs, mut bytes) = (Fixture::with(&settings, Options::default()), noise(1, SIZE));
    fs.put("old", &bytes);
    fs.commit();
    edit(&mut Rng::with_seed(5), &mut bytes, 100, 10, 20);
    fs.put("new", &bytes);
    assert!(fs.figures().unique_bytes < SIZE as u64 + 100_000);
    fs.expect("new", &bytes);
}
