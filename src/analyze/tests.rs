use std::fs::{self, File};
use std::os::unix::fs::{FileExt, symlink};
use std::path::PathBuf;

use parking_lot::Mutex;
use rustix::fs::{CWD, FileType, Mode, mknodat};
use tempfile::TempDir;

use super::*;
use crate::chunker::{Chunker, Spec};
use crate::error::Error;
use crate::progress::Progress;
use crate::settings::{Compression, Settings};
use crate::testing::{noise, prose};

fn folder(files: &[(&str, &[u8])]) -> TempDir {
    let folder = TempDir::new().unwrap();
    files.iter().for_each(|(name, bytes)| fs::write(folder.path().join(name), bytes).unwrap());
    folder
}

/// The speed is left out, as it is the one figure that varies.
fn run(inputs: &Inputs<'_>, settings: &Settings, threads: usize) -> Report {
    let report = analyze(inputs, settings, threads.try_into().unwrap(), &Progress::default()).unwrap();
    assert_eq!(report.bytes, report.unique_bytes + report.duplicate_bytes);
    assert_eq!(report.duplicate_bytes, report.identical_bytes + report.narrowed_bytes + report.zero_bytes);
    Report { chunking_bytes_per_second: 0, ..report }
}

fn report(folder: &TempDir, settings: &Settings, threads: usize) -> Report {
    run(&Inputs::find(&[folder.path().into()], &|error| panic!("{error}")), settings, threads)
}

#[test]
fn a_file_is_cut_as_in_one_go_on_any_number_of_threads() {
    let bytes = [noise(1, 1_200_000), vec![0; 1_100_000], prose(2, 1_000_001)].concat();
    let folder = folder(&[("a", b"short"), ("b", &bytes)]);
    for chunker in
        Spec::all().into_iter().chain(["fastcdc:avg=256", "fixed:size=1m"].map(|it| it.parse().unwrap()))
    {
        let cuts = Chunker::new(&chunker).cuts(&bytes);
        let forced = cuts.iter().filter(|cut| cut.forced).count();
        let settings = Settings { chunker, compression: Compression::None, ..Settings::default() };
        let serial = report(&folder, &settings, 1);
        let expected = [bytes.len() + 5, cuts.len() + 2, forced].map(|count| count as u64);
        assert_eq!([serial.bytes, serial.chunks, serial.forced_cuts], expected, "{}", serial.chunker);
        assert_eq!(report(&folder, &settings, 3), serial);
    }
}

#[test]
fn savings_are_told_apart() {
    let original = noise(1, 2 << 20);
    let mut edited = original.clone();
    edited.iter_mut().step_by(20_000).for_each(|byte| *byte ^= 1);
    let copies = report(&folder(&[("a", &original), ("b", &original)]), &Settings::default(), 2);
    assert_eq!([copies.identical_bytes, copies.unique_bytes], [2 << 20; 2]);
    assert_eq!([copies.stored_pieces, copies.extents, copies.read_jumps], [16, 32, 1]);
    assert!(copies.compressed_bytes > copies.unique_bytes);

    let versions = folder(&[("a", &original), ("b", &edited)]);
    let narrowed = report(&versions, &Settings::default(), 2);
    let plain = report(&versions, &Settings { narrowing: false, ..Settings::default() }, 2);
    assert!(narrowed.unique_bytes < (2 << 20) + 100_000 && narrowed.narrowed_bytes > 800_000, "{narrowed:?}");
    assert!(plain.unique_bytes > (2 << 20) + 800_000 && plain.narrowed_bytes == 0, "{plain:?}");

    let text =
        report(&folder(&[("text", &prose(1, 1 << 20)), ("zeros", &[0; 1 << 16])]), &Settings::default(), 2);
    assert_eq!([text.unique_bytes, text.zero_bytes], [1 << 20, 1 << 16]);
    assert!(text.compressed_bytes < 1 << 19);
}

#[test]
fn long_holes_are_counted_unread() {
    let (folder, bytes) = (folder(&[]), noise(1, 1 << 16));
    let file = File::create(folder.path().join("sparse")).unwrap();
    file.write_all_at(&bytes, 1 << 30).unwrap();
    file.write_all_at(&bytes, 1 << 39).unwrap();
    file.set_len(1 << 40).unwrap();
    let report = report(&folder, &Settings::default(), 2);
    assert_eq!([report.bytes, report.unique_bytes, report.identical_bytes], [1 << 40, 1 << 16, 1 << 16]);
}

#[test]
fn each_file_counts_once_and_nothing_else_is_read() {
    let (folder, outside) =
        (folder(&[("empty", b""), ("file", &noise(1, 1000))]), folder(&[("far", b"away")]));
    let path = |name| folder.path().join(name);
    fs::hard_link(path("file"), path("link")).unwrap();
    symlink(outside.path(), path("to a folder")).unwrap();
    symlink(outside.path().join("far"), path("to a file")).unwrap();
    mknodat(CWD, path("pipe"), FileType::Fifo, Mode::RUSR, 0).unwrap();
    let paths = [path("file"), path(""), path("")];
    let report = run(&Inputs::find(&paths, &|error| panic!("{error}")), &Settings::default(), 2);
    assert_eq!([report.files, report.bytes, report.duplicate_bytes], [2, 1000, 0]);
}

#[test]
fn what_cannot_be_read_is_reported_once_and_the_rest_goes_on() {
    let large = noise(1, 3 << 20);
    let folder = folder(&[("gone", &large), ("kept", b"12345"), ("shrunk", &large)]);
    let complaints = Mutex::new(Vec::new());
    let complain = |error: Error| complaints.lock().push(error.to_string());
    let inputs = Inputs::find(&[PathBuf::from("no\nsuch"), folder.path().into()], &complain);
    fs::remove_file(folder.path().join("gone")).unwrap();
    fs::write(folder.path().join("shrunk"), &large[..1_500_000]).unwrap();
    for threads in [1, 2] {
        let report = run(&inputs, &Settings::default(), threads);
        assert_eq!([report.files, report.bytes, report.unreadable], [2, 1_500_005, 2]);
    }
    let complaints = complaints.lock();
    assert!(
        matches!(&complaints[..], [a, b] if a.contains(r"no\x0asuch") && b.contains("gone")),
        "{complaints:?}"
    );
}
