//! Collection against everything that may be using what it takes away, and readers against every change.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;

use fastrand::Rng;
use parking_lot::Mutex;

use super::tiny;
use super::{Fixture, rounds};
use crate::fs::{Allocation, Changes, Replace, Stamp};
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

/// The contents that a file has had. One is added before the call that brings it about.
#[derive(Default)]
struct History {
    states: Vec<Arc<Vec<u8>>>,
    /// The last state whose call has returned.
    settled: usize,
}

/// Makes one random change, and tells `announce` first what the file will hold.
fn change_somehow(fs: &Fixture, random: &mut Rng, mut model: Vec<u8>, announce: impl FnOnce(Vec<u8>)) {
    let (file, source, stamp) = (fs.ino("file"), fs.ino("source"), Stamp::Now);
    let start = random.usize(..=model.len().min(LONGEST));
    let (len, at) = (random.usize(1..LONGEST / 2), start as u64);
    let mut overwrite = |bytes: &[u8]| {
        model.resize(model.len().max(start + len), 0);
        model[start..start + len].copy_from_slice(bytes);
        model.clone()
    };
    match random.u8(..6) {
        0 => {
            let bytes = noise(random.u64(..), len);
            announce(overwrite(&bytes));
            fs.write(file, at, &bytes, stamp).unwrap();
        }
        1 | 2 => {
            let from = random.usize(..LONGEST / 2);
            announce(overwrite(&noise(0, LONGEST)[from..from + len]));
            assert_eq!(fs.copy((source, from as u64), (file, at), len as u64, stamp).unwrap(), len as u64);
        }
        3 => {
            announce(overwrite(&vec![0; len]));
            fs.allocate(file, (at, len as u64), Allocation::Zero, true, stamp).unwrap();
        }
        4 => {
            model.iter_mut().skip(start).take(len).for_each(|byte| *byte = 0);
            announce(model);
            fs.allocate(file, (at, len as u64), Allocation::Punch, false, stamp).unwrap();
        }
        _ => {
            model.resize(2 * len, 0);
            announce(model);
            fs.change(file, Changes { size: Some(2 * len as u64), ..Changes::default() }).unwrap();
        }
    }
}

#[test]
fn readers_see_only_what_the_file_held() {
    let fs = &Fixture::with(&tiny(), Options::default());
    fs.put("source", &noise(0, LONGEST));
    let (file, stopped) = (fs.create("file"), &AtomicBool::new(false));
    let history = &Mutex::new(History { states: vec![Arc::default()], settled: 0 });
    let read = || {
        let first = history.lock().settled;
        let found = fs.read(file, 0, u32::MAX).unwrap();
        let states = history.lock().states[first..].to_vec();
        // As on ext4, a read may see parts of several writes.
        assert!(states.iter().any(|state| state.len() == found.len()), "a size of {}", found.len());
        let was_held = |(at, byte)| states.iter().any(|state| state.get(at) == Some(byte));
        assert_eq!(found.iter().enumerate().position(|it| !was_held(it)), None, "after change {first}");
    };
    let repeat = |step: &dyn Fn()| {
        let _stop = Stop(stopped);
        while !stopped.load(Relaxed) {
            step();
        }
    };
    thread::scope(|scope| {
        let (_stop, mut random) = (Stop(stopped), Rng::with_seed(1));
        for _ in 0..3 {
            scope.spawn(|| repeat(&read));
        }
        scope.spawn(|| repeat(&|| fs.collect()));
        scope.spawn(|| repeat(&|| _ = fs.recompress(None, &Progress::default()).unwrap()));
        for _ in (0..rounds(600)).take_while(|_| !stopped.load(Relaxed)) {
            let model = history.lock().states.last().unwrap().to_vec();
            change_somehow(fs, &mut random, model, |next| history.lock().states.push(next.into()));
            history.lock().settled += 1;
        }
    });
}

/// Pieces that no extent can join, so that a file of them has a chunk map of several slices.
fn fragmented(fs: &Fixture, name: &str) -> (Ino, Vec<u8>) {
    let bytes: Vec<u8> = noise(1, 80_000).into_iter().map(|byte| byte | 1).collect();
    let (source, file) = (fs.put("pieces", &bytes), fs.create(name));
    let mut contents = Vec::new();
    for from in (0..bytes.len()).step_by(4) {
        fs.copy((source, from as u64), (file, contents.len() as u64), 2, Stamp::Now).unwrap();
        contents.extend(&bytes[from..from + 2]);
    }
    assert!(fs.volume.db.lock().slice_end(file, 0).unwrap() < contents.len() as u64 / 2);
    (file, contents)
}

#[test]
fn a_change_of_many_slices_passes_through_valid_files_only() {
    let fs = &Fixture::new();
    let (source, contents) = fragmented(fs, "source");
    let (file, size, stopped) = (fs.create("file"), contents.len() as u64, &AtomicBool::new(false));
    let copy = || assert_eq!(fs.copy((source, 0), (file, 0), size, Stamp::Now).unwrap(), size);
    thread::scope(|scope| {
        let _stop = Stop(stopped);
        scope.spawn(|| {
            while !stopped.load(Relaxed) {
                assert!(contents.starts_with(&fs.read(file, 0, u32::MAX).unwrap()));
            }
        });
        for round in 0..rounds(10) {
            copy();
            copy();
            fs.expect("file", &contents);
            fs.change(file, Changes { size: Some(round % size), ..Changes::default() }).unwrap();
            fs.expect("file", &contents[..(round % size) as usize]);
        }
    });
    copy();
    fs.allocate(file, (1, size - 2), Allocation::Punch, false, Stamp::Now).unwrap();
    fs.expect(
        "file",
        &[&contents[..1], &vec![0; contents.len() - 2], &contents[contents.len() - 1..]].concat(),
    );
    assert_eq!(fs.stat(file).unwrap().holes, size - 2);
}
