//! Deduplication in a store whose index has long outgrown its memory.

use fastrand::Rng;

use super::Fixture;
use crate::budget::Budget;
use crate::settings::Settings;
use crate::testing::noise;
use crate::volume::Options;

const OLD_SIZE: usize = 2 << 20;

/// Narrowing is off, since it would make up for some of what the index misses.
fn store(budget: Budget) -> Fixture {
    let chunker = "fastcdc:avg=64".parse().unwrap();
    let settings = Settings { chunker, block_size: 4096, narrowing: false, ..Settings::default() };
    Fixture::with(&settings, Options { budget, ..Options::default() })
}

/// A store in which `write` is followed by several times the chunks that the filters have room for.
fn outgrown(write: impl FnOnce(&Fixture)) -> Fixture {
    let mut fs = store(Budget::with_spare(200_000));
    write(&fs);
    fs.put("later", &noise(0, 16 << 20));
    assert!(fs.volume.ingest.index.is_sampling());
    fs.reopen();
    // With so few pages to share out, each batch that is not merged yet could cost another its sample.
    fs.volume.ingest.index.prepare();
    fs.volume.ingest.index.tidy().unwrap();
    fs
}

/// The unique bytes that `write` adds.
fn cost(fs: &Fixture, write: impl FnOnce()) -> usize {
    let before = fs.figures().unique_bytes;
    write();
    (fs.figures().unique_bytes - before) as usize
}

#[test]
fn old_data_is_found_from_its_start_from_anywhere_and_between_changes() {
    let (old, mut random) = (noise(1, OLD_SIZE), Rng::with_seed(1));
    let mut pieces: Vec<&[u8]> = old.chunks(64 << 10).collect();
    random.shuffle(&mut pieces);
    let mut changed = old.clone();
    changed.iter_mut().step_by(4099).for_each(|byte| *byte ^= 1);

    let (large, fitting) = (outgrown(|fs| _ = fs.put("old", &old)), store(Budget::default()));
    fitting.put("old", &old);
    for (name, bytes) in
        [("copy", &old), ("shuffled", &pieces.concat()), ("changed", &changed), ("again", &changed)]
    {
        let [sampled, least] = [&large, &fitting].map(|fs| cost(fs, || _ = fs.put(name, bytes)));
        assert!(sampled <= least + OLD_SIZE / 200, "{name}: {sampled} against {least}");
        large.expect(name, bytes);
    }
}

#[test]
fn a_run_is_followed_across_commits() {
    let old = noise(1, 100_000);
    let fs = outgrown(|fs| _ = fs.put("old", &old));
    let ino = fs.create("copy");
    let cost = cost(&fs, || {
        for (at, piece) in (0..).step_by(5000).zip(old.chunks(5000)) {
            fs.write_all(ino, at, piece);
            fs.commit();
        }
    });
    // What follows the last cut is stored at each commit.
    assert!(cost < 20 * 150, "{cost}");
    fs.expect("copy", &old);
}

#[test]
fn old_small_files_are_found_in_any_order_and_after_a_rebuild() {
    let mut random = Rng::with_seed(2);
    let mut files: Vec<Vec<u8>> = (1..=500).map(|seed| noise(seed, random.usize(20..300))).collect();
    let put_all = |fs: &Fixture, files: &[Vec<u8>], name: &str| {
        for (number, bytes) in files.iter().enumerate() {
            fs.put(&format!("{name} {number}"), bytes);
        }
    };
    let fs = outgrown(|fs| put_all(fs, &files, "old"));
    for name in ["copy", "after a rebuild"] {
        random.shuffle(&mut files);
        assert_eq!(cost(&fs, || put_all(&fs, &files, name)), 0, "{name}");
        fs.expect(&format!("{name} 7"), &files[7]);
        fs.volume.ingest.index.rebuild();
    }
}
