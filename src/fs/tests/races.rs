//! Collection against everything that may be using what it takes away.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;

use fastrand::Rng;

use super::model::tiny;
use super::{Fixture, rounds};
use crate::fs::{Replace, Stamp};
use crate::meta::Ino;
use crate::progress::Progress;
use crate::testing::{noise, prose};
use crate::volume::Options;

const NAMES: [&str; 2] = ["a", "b"];
const LONGEST: usize = 40_000;

/// A file's size says what it holds. The versions overlap, so dead bytes keep coming back to life.
fn version(corpus: &[u8], size: usize) -> Vec<u8> {
    let mut bytes = corpus[size * 7919 % (corpus.len() - LONGEST)..][..size].to_vec();
    bytes[size / 2] = size as u8;
    bytes
}

/// Ends the other threads' loops, be it by a panic.
struct Stop<'a>(&'a AtomicBool);

impl Drop for Stop<'_> {
    fn drop(&mut self) {
        self.0.store(true, Relaxed);
    }
}

#[test]
fn collection_races_writers_readers_and_checks() {
    let fs = &Fixture::with(&tiny(), Options::default());
    let corpus = &[prose(1, 2 * LONGEST), noise(1, 2 * LONGEST)].concat();
    let stopped = &AtomicBool::new(false);
    let repeat = |seed, step: &dyn Fn(&mut Rng)| {
        let (_stop, mut random) = (Stop(stopped), Rng::with_seed(seed));
        while !stopped.load(Relaxed) {
            step(&mut random);
            thread::yield_now();
        }
    };
    let write = |name: &str, random: &mut Rng| {
        let (draft, size) = (format!("{name}.new"), random.usize(1..LONGEST));
        let ino = fs.put(&draft, &version(corpus, size));
        // Stores the bytes now, between two commits, and shares some that may be about to die.
        let twin = fs.create(&format!("{name}.twin"));
        fs.copy((ino, 0), (twin, 0), size as u64 / 2, Stamp::default()).unwrap();
        fs.rename((Ino::ROOT, draft.as_bytes()), (Ino::ROOT, name.as_bytes()), Replace::Allowed).unwrap();
        fs.delete(&format!("{name}.twin"));
    };
    let read = |random: &mut Rng| {
        let Some(file) = fs.lookup(Ino::ROOT, NAMES[random.usize(..2)].as_bytes()).unwrap() else { return };
        for _ in 0..random.usize(1..20) {
            assert!(fs.read(file.ino, 0, u32::MAX).unwrap() == version(corpus, file.size as usize));
        }
        fs.forget(file.ino, 1);
    };
    let check = |_: &mut Rng| {
        let report = fs.check(true, &Progress::default()).unwrap();
        assert!(report.is_clean(), "{report:#?}");
    };
    thread::scope(|scope| {
        let _stop = Stop(stopped);
        for (seed, name) in (0..).zip(NAMES) {
            scope.spawn(move || repeat(seed, &|random| write(name, random)));
        }
        scope.spawn(|| repeat(2, &read));
        scope.spawn(|| repeat(3, &check));
        (0..rounds(30)).take_while(|_| !stopped.load(Relaxed)).for_each(|_| fs.collect());
    });
    assert!(!fs.figures().damaged);
}
