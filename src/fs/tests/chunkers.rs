//! Every chunker serves a real store, and `analyze` foresees what that store takes.

use std::fs;
use std::num::NonZeroUsize;

use tempfile::TempDir;

use super::Fixture;
use crate::analyze::{Inputs, Report, analyze};
use crate::chunker::Spec;
use crate::progress::Progress;
use crate::settings::Settings;
use crate::testing::{noise, prose};
use crate::volume::Options;

fn with_chunker(chunker: Spec, narrowing: bool) -> Settings {
    Settings { chunker, narrowing, ..Settings::default() }
}

#[test]
fn every_chunker_stores_a_copy_for_nothing() {
    let bytes = [noise(1, 1_300_001), vec![0; 2_200_000], prose(2, 400_000), b"ab".repeat(50_000)].concat();
    let extremes = ["fastcdc:avg=64", "fastcdc:avg=512k", "fixed:size=1000", "fixed:size=1m"];
    for spec in Spec::all().into_iter().chain(extremes.map(|text| text.parse().unwrap())) {
        let mut fs = Fixture::with(&with_chunker(spec.clone(), false), Options::default());
        fs.put("original", &bytes);
        let before = fs.figures().unique_bytes;
        fs.reopen();
        let copy = fs.create("copy");
        (0..).step_by(70_001).zip(bytes.chunks(70_001)).for_each(|(at, piece)| fs.write_all(copy, at, piece));
        assert_eq!(fs.figures().unique_bytes, before, "{spec}");
        fs.reopen();
        fs.expect("original", &bytes);
        fs.expect("copy", &bytes);
    }
}

fn predict(files: &[Vec<u8>], settings: &Settings) -> Report {
    let folder = TempDir::new().unwrap();
    for (number, bytes) in files.iter().enumerate() {
        fs::write(folder.path().join(format!("{number:08}")), bytes).unwrap();
    }
    let inputs = Inputs::find(&[folder.path().into()], &|error| panic!("{error}"));
    analyze(&inputs, settings, NonZeroUsize::MIN, &Progress::default()).unwrap()
}

#[track_caller]
fn assert_predicted(files: &[Vec<u8>], settings: &Settings) {
    let mut fs = Fixture::with(settings, Options::default());
    for (number, bytes) in files.iter().enumerate() {
        let ino = fs.put(&format!("{number:08}"), bytes);
        fs.volume.guard(&fs.volume.lock_files([ino])).flush().unwrap();
    }
    let (unique, stored, report) = (fs.figures().unique_bytes, fs.disk_usage(), predict(files, settings));
    assert!(report.unique_bytes.abs_diff(unique) < unique / 50, "{unique} unique; {report:?}");
    assert!(report.stored_bytes.abs_diff(stored) < stored / 10, "{stored} stored; {report:?}");
    fs.recompress(None, &Progress::default()).unwrap();
    let settled = fs.disk_usage();
    assert!(report.settled_bytes.abs_diff(settled) < settled / 10, "{settled} settled; {report:?}");
}

/// Each has a byte inserted every 15,000 or so.
fn versions() -> Vec<Vec<u8>> {
    let edit = |old: &Vec<u8>| Some(old.chunks(10_000 + old.len() % 9973).collect::<Vec<_>>().join(&b'!'));
    std::iter::successors(Some(prose(1, 6 << 20)), edit).take(3).collect()
}

#[test]
fn analyze_predicts_a_store_of_versions() {
    assert_predicted(&versions(), &Settings::default());
}

#[test]
fn analyze_predicts_a_store_of_tiny_chunks() {
    let settings =
        Settings { block_size: 32 << 10, ..with_chunker("fastcdc:avg=256".parse().unwrap(), false) };
    assert_predicted(&versions(), &settings);
}

#[test]
fn analyze_predicts_a_store_of_small_files() {
    let files: Vec<_> = (0..5000).map(|number| noise(number % 2000, 700)).collect();
    assert_predicted(&files, &Settings::default());
}
