//! The handle that makes a file, beside others. To let it write past the kernel's cache would fail these.

use std::fs::File;
use std::io::{Read, Write};
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;

use crate::harness::*;

const ROUNDS: u32 = 3000;

/// Has `creator` count in the first bytes of its page, which `other` must see each time, while `disturb` repeats.
fn count_beside(creator: &File, other: &File, disturb: impl Fn() + Sync) {
    let is_done = AtomicBool::new(false);
    let missed = thread::scope(|scope| {
        scope.spawn(|| {
            while !is_done.load(Relaxed) {
                disturb();
            }
        });
        let missed = (1..=ROUNDS).find(|round| {
            let mut found = [0; 4];
            let done = creator
                .write_all_at(&round.to_le_bytes(), 0)
                .and_then(|()| other.read_exact_at(&mut found, 0));
            done.is_err() || found != round.to_le_bytes()
        });
        is_done.store(true, Relaxed);
        missed
    });
    assert_eq!(missed, None);
}

fn create(sandbox: &Sandbox) -> File {
    let creator = File::create(sandbox.path("file")).unwrap();
    creator.write_all_at(&[0; 4096], 0).unwrap();
    creator
}

#[test]
fn a_reader_who_comes_later_sees_every_write() {
    let sandbox = Sandbox::mounted();
    let (creator, reader) = (create(&sandbox), File::open(sandbox.path("file")).unwrap());
    count_beside(&creator, &reader, || reader.read_exact_at(&mut [0; 8], 0).unwrap());
}

#[test]
fn a_mapping_of_the_same_page_undoes_no_write_and_loses_none() {
    let sandbox = Sandbox::mounted();
    let (creator, other) = (create(&sandbox), sandbox.open("file"));
    let touched = std::sync::Mutex::new(0_u32);
    count_beside(&creator, &other, || {
        let (mapping, count) = (Mapping::of(&other), &mut *touched.lock().unwrap());
        for _ in 0..1000 {
            *count += 1;
            mapping.write(100, &count.to_le_bytes());
        }
    });
    drop((creator, other));
    let mut expected = vec![0; 4096];
    expected[..4].copy_from_slice(&ROUNDS.to_le_bytes());
    expected[100..104].copy_from_slice(&touched.lock().unwrap().to_le_bytes());
    sandbox.before_and_after_remount(|| sandbox.assert_holds("file", &expected));
}

#[test]
fn readers_who_follow_an_appender_see_no_padding() {
    let sandbox = Sandbox::mounted();
    let (mut creator, is_done) = (File::create(sandbox.path("log")).unwrap(), AtomicBool::new(false));
    thread::scope(|scope| {
        for mut reader in (0..4).map(|_| File::open(sandbox.path("log")).unwrap()) {
            let is_done = &is_done;
            scope.spawn(move || {
                let mut found = vec![0; 64 << 10];
                while !is_done.load(Relaxed) {
                    let len = reader.read(&mut found).unwrap();
                    assert!(!found[..len].contains(&0));
                }
            });
        }
        let written = (0..ROUNDS).try_for_each(|_| creator.write_all(&[b'x'; 100]));
        is_done.store(true, Relaxed);
        written.unwrap();
    });
}

#[test]
fn a_large_new_file_leaves_the_cache_unless_somebody_else_has_opened_it() {
    let sandbox = Sandbox::undisturbed();
    sandbox.mount(&[]);
    for (name, is_shared) in [("alone", false), ("shared", true)] {
        let (mut creator, bytes) = (File::create(sandbox.path(name)).unwrap(), noise(1, 40 * MIB));
        let _reader = is_shared.then(|| File::open(sandbox.path(name)).unwrap());
        creator.write_all(&bytes).unwrap();
        let mapping = Mapping::of(&sandbox.open(name));
        assert_eq!([MIB, 33 * MIB].map(|at| mapping.is_cached(at)), [true, is_shared]);
        sandbox.assert_holds(name, bytes);
    }
}

#[test]
#[ignore = "needs root"]
fn a_synchronous_write_to_an_append_only_file_is_durable_when_it_returns() {
    let sandbox = Sandbox::mounted();
    sandbox.shell("touch mnt/file && chattr +a mnt/file");
    let mut options = File::options();
    let mut file =
        options.read(true).append(true).custom_flags(libc::O_DSYNC).open(sandbox.path("file")).unwrap();
    file.write_all(b"kept").unwrap();
    drop(file);
    sandbox.crash();
    sandbox.mount(&[]);
    sandbox.assert_holds("file", b"kept");
}
