//! Shared mappings, whose pages the kernel sends late.

use std::fs::{self, File};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use rustix::fs::{FallocateFlags, SeekFrom, fallocate, seek};

use crate::harness::*;

const M: u64 = MIB as u64;

/// No other test may start a process, which would write our pages back.
fn undisturbed(arguments: &[&str]) -> Sandbox {
    let sandbox = Sandbox::undisturbed();
    sandbox.mount(arguments);
    sandbox
}

fn sparse(sandbox: &Sandbox, name: &str, len: u64) -> File {
    let file = sandbox.open(name);
    file.set_len(len).unwrap();
    file
}

#[test]
fn a_mapping_that_outlives_its_descriptor_is_written_back() {
    let sandbox = Sandbox::mounted();
    let bytes = noise(1, MIB + 123);
    let mapping = Mapping::of(&sparse(&sandbox, "file", bytes.len() as u64));
    mapping.write(0, &bytes);
    sandbox.assert_holds("file", &bytes);
    mapping.write(0, &noise(2, MIB + 123));
    drop(mapping);
    sandbox.before_and_after_remount(|| sandbox.assert_holds("file", noise(2, MIB + 123)));
}

#[test]
fn a_dirty_page_is_no_hole_however_it_came_into_the_cache() {
    let sandbox = undisturbed(&[]);
    let punch = |file: &File, offset, len| {
        fallocate(file, FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE, offset, len).unwrap();
    };
    let write_page = |file: &File| file.write_all_at(&[vec![0; 96], vec![1; 4000]].concat(), 32 * M).unwrap();
    let histories: [&dyn Fn(&File); 6] = [
        &|_| {},
        &|file| file.read_exact_at(&mut [0; 4096], 32 * M).unwrap(),
        &|file| file.write_all_at(&[0; 4096], 32 * M).unwrap(),
        &|file| file.write_all_at(b"data", 32 * M).unwrap(),
        &|file| {
            write_page(file);
            punch(file, 32 * M, 2000);
            punch(file, 32 * M + 2000, 2096);
        },
        &|file| {
            write_page(file);
            file.set_len(32 * M + 50).unwrap();
            file.set_len(64 * M).unwrap();
        },
    ];
    for (number, history) in histories.into_iter().enumerate() {
        let (name, at) = (number.to_string(), 32 * M + 1000);
        history(&sparse(&sandbox, &name, 64 * M));
        let reader = File::open(sandbox.path(&name)).unwrap();
        reader.metadata().unwrap();
        let mapping = Mapping::of(&sandbox.open(&name));
        mapping.write(at as usize, b"!");

        let data = seek(&reader, SeekFrom::Data(0)).unwrap();
        let hole = seek(&reader, SeekFrom::Hole(data)).unwrap();
        assert!((data..hole).contains(&at) && data > 0 && hole < 64 * M, "{number}: {data}..{hole}");
        assert_eq!(seek(&reader, SeekFrom::Data(at)), Ok(at), "{number}");
        assert!(reader.metadata().unwrap().blocks() > 0, "{number}");
        assert!(mapping.is_cached(at as usize), "{number}");
    }
}

#[test]
fn a_snapshot_leaves_mapped_pages_in_place() {
    let sandbox = undisturbed(&[]);
    let take_snapshot = sandbox.when_told("snapshot create mnt one");
    let mapping = Mapping::of(&sparse(&sandbox, "file", 4096));
    mapping.write(0, &[1; 4096]);
    mapping.sync().unwrap();
    take_snapshot();
    assert!(mapping.is_cached(0));
    sandbox.assert_holds(".snapshots/one/file", [1; 4096]);
}

#[test]
fn the_later_of_a_mapped_write_and_a_set_time_decides() {
    let sandbox = undisturbed(&[]);
    let old = UNIX_EPOCH + Duration::from_secs(1_000_000);
    // Map, set the time, sync, or write to the page of that number.
    let cases =
        [("tm0", false), ("mt0", false), ("m0t", true), ("m01t", true), ("m0t1", false), ("m0ts0", false)];
    for (steps, _) in cases {
        let (file, mut mapping) = (sparse(&sandbox, steps, M + 10), None);
        for step in steps.bytes() {
            match step {
                b'm' => mapping = Some(Mapping::of(&file)),
                b't' => file.set_modified(old).unwrap(),
                b's' => mapping.as_ref().unwrap().sync().unwrap(),
                page => mapping.as_ref().unwrap().write(usize::from(page - b'0') * MIB, b"new"),
            }
        }
    }
    sandbox.before_and_after_remount(|| {
        for (steps, is_kept) in cases {
            let time = sandbox.metadata(steps).modified().unwrap();
            let is_recent = time > SystemTime::now() - Duration::from_secs(3600);
            assert!(if is_kept { time == old } else { is_recent }, "{steps}: {time:?}");
        }
    });
}

#[test]
fn a_refused_page_is_logged_and_fails_msync_fsync_and_a_later_umount() {
    let sandbox = undisturbed(&["-o", "size=16m"]);
    let (file, other) = (sparse(&sandbox, "file", 20 * M), sandbox.open("file"));
    let mapping = Mapping::of(&file);
    mapping.write(0, &noise(1, 20 * MIB));
    assert_errno(mapping.sync(), libc::ENOSPC);
    assert_errno(other.sync_all(), libc::ENOSPC);
    drop((mapping, file, other));
    assert!(fs::read_to_string(sandbox.store.join("log")).unwrap().contains("through a mapping are lost"));
    sandbox.refuses(&["umount", "mnt"], 1, "through a mapping are lost: No space left");
    assert!(!sandbox.is_mounted());
}
