//! The bytes of files: offsets, holes, mappings and copies.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};

use rustix::fs::{FallocateFlags as Mode, SeekFrom, copy_file_range, fallocate, seek};

use crate::harness::*;

const M: u64 = MIB as u64;

fn read_at(file: &File, offset: u64, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    file.read_exact_at(&mut bytes, offset).unwrap();
    bytes
}

fn copy(source: &File, mut from: u64, target: &File, mut to: u64, len: usize) {
    assert_eq!(copy_file_range(source, Some(&mut from), target, Some(&mut to), len), Ok(len));
}

#[test]
fn scattered_writes_land_where_they_were_aimed() {
    let sandbox = Sandbox::mounted();
    let (mut random, mut model) = (fastrand::Rng::with_seed(1), noise(1, 4 * MIB));
    sandbox.write("file", &model);
    for _ in 0..3 {
        let file = sandbox.open("file");
        for _ in 0..100 {
            let bytes = noise(random.u64(..), random.usize(1..20_000));
            let at = random.usize(..model.len() - bytes.len());
            file.write_all_at(&bytes, at as u64).unwrap();
            model[at..][..bytes.len()].copy_from_slice(&bytes);
        }
        drop(file);
        sandbox.before_and_after_remount(|| sandbox.assert_holds("file", &model));
    }
}

#[test]
fn a_small_overwrite_stores_little() {
    let sandbox = Sandbox::mounted();
    sandbox.write("file", noise(1, 8 * MIB));
    sandbox.remount();
    sandbox.open("file").write_all_at(b"changed", 3 * M).unwrap();
    assert!(sandbox.stat("mount.ingested_bytes") < M / 4);
}

#[test]
fn what_was_cut_off_comes_back_as_zeros() {
    let sandbox = Sandbox::mounted();
    let bytes = noise(1, MIB);
    // Stored or still buffered, and cut within a page, at its end, and at the end of what was appended to.
    let cases =
        || [0, 1, 4096, 65_536, 300_001, MIB - 1].into_iter().flat_map(|cut| [(cut, true), (cut, false)]);
    for (cut, is_stored) in cases() {
        let mut file = sandbox.open(format!("{cut}-{is_stored}"));
        for part in [&bytes[..cut], &bytes[cut..]] {
            file.write_all(part).unwrap();
            if is_stored {
                file.sync_all().unwrap();
            }
        }
        file.set_len(cut as u64).unwrap();
        file.set_len(2 * M).unwrap();
    }
    sandbox.before_and_after_remount(|| {
        for (cut, is_stored) in cases() {
            sandbox.assert_holds(
                format!("{cut}-{is_stored}"),
                [&bytes[..cut], &vec![0; 2 * MIB - cut]].concat(),
            );
        }
    });
}

#[test]
fn a_buffered_write_is_seen_by_every_call() {
    let sandbox = Sandbox::undisturbed();
    sandbox.mount(&[]);
    let bytes = noise(1, 65_536);
    // A file for each call, since the first may flush the write for the rest.
    let written = |name| {
        let file = sandbox.open(name);
        file.write_all_at(&bytes, M).unwrap();
        file
    };
    assert_eq!(written("stat").metadata().unwrap().len(), M + 65_536);
    assert_same(&read_at(&written("read"), M, 65_536), &bytes);
    assert_eq!(seek(written("data"), SeekFrom::Data(0)), Ok(M));
    assert_eq!(seek(written("hole"), SeekFrom::Hole(M)), Ok(M + 65_536));
    copy(&written("source"), M, &sandbox.open("target"), 0, 65_536);
    sandbox.before_and_after_remount(|| sandbox.assert_holds("target", &bytes));
}

#[test]
fn a_buffered_write_into_a_hole_is_data() {
    let sandbox = Sandbox::mounted();
    let file = sandbox.open("file");
    file.set_len(4 * M).unwrap();
    file.write_all_at(&noise(1, 4096), M).unwrap();
    assert_eq!((seek(&file, SeekFrom::Data(0)), seek(&file, SeekFrom::Hole(M))), (Ok(M), Ok(M + 4096)));
    assert_errno(seek(&file, SeekFrom::Data(2 * M)), libc::ENXIO);
    assert_errno(seek(&file, SeekFrom::Hole(4 * M)), libc::ENXIO);
}

#[test]
fn offsets_do_not_wrap() {
    let sandbox = Sandbox::mounted();
    let (bytes, offsets) = (noise(1, 100_000), [(1 << 31) - 50, (1 << 32) - 50, 5 << 32, 1 << 50]);
    let (file, target) = (sandbox.open("file"), sandbox.open("copy"));
    for offset in offsets {
        file.write_all_at(&bytes, offset).unwrap();
        copy(&file, offset, &target, offset + (1 << 32), bytes.len());
    }
    assert_errno(file.set_len(i64::MAX as u64), libc::EFBIG);
    drop((file, target));
    sandbox.before_and_after_remount(|| {
        for offset in offsets {
            assert_same(&read_at(&sandbox.open("file"), offset, bytes.len()), &bytes);
            assert_same(&read_at(&sandbox.open("copy"), offset + (1 << 32), bytes.len()), &bytes);
        }
        assert_same(&read_at(&sandbox.open("file"), 0, MIB), &vec![0; MIB]);
        assert!(sandbox.metadata("file").blocks() * 512 < M);
    });
}

#[test]
fn the_end_of_a_huge_file_costs_no_more_than_its_start() {
    let sandbox = Sandbox::mounted();
    sandbox.write("file", noise(1, 16 * MIB));
    let file = sandbox.open("file");
    for size in (24..35).map(|bits| 1_u64 << bits) {
        let step = size.min(1 << 30);
        (0..size).step_by(step as usize).for_each(|at| copy(&file, at, &file, size + at, step as usize));
    }
    drop(file);
    let bytes_fetched_for = |offset: u64| {
        sandbox.remount();
        let counters = format!("/proc/{}/io", sandbox.daemon().as_raw_pid());
        let fetched =
            || fs::read_to_string(&counters).unwrap().split_whitespace().nth(1).unwrap().parse::<u64>();
        let before = fetched().unwrap();
        assert_same(&read_at(&sandbox.open("file"), offset + M, 4096), &noise(1, 2 * MIB)[MIB..][..4096]);
        fetched().unwrap() - before
    };
    let (start, end) = (bytes_fetched_for(0), bytes_fetched_for((32 << 30) - 16 * M));
    assert!(end <= 2 * start + 65_536 && end < 2 * M, "{start} bytes read for the start, {end} for the end");
}

#[test]
fn appends_go_to_the_end_after_a_remount() {
    let sandbox = Sandbox::mounted();
    for line in ["one", "two", "three"] {
        sandbox.shell(&format!("echo {line} >> mnt/log"));
        sandbox.remount();
    }
    sandbox.assert_holds("log", "one\ntwo\nthree\n");
}

#[test]
fn fallocate_allocates_punches_and_zeroes() {
    let sandbox = Sandbox::mounted();
    let (mut file, mut model) = (sandbox.open("file"), noise(1, MIB));
    file.write_all(&model).unwrap();
    fallocate(&file, Mode::empty(), 0, 2 * M).unwrap();
    fallocate(&file, Mode::KEEP_SIZE, 0, 8 * M).unwrap();
    fallocate(&file, Mode::PUNCH_HOLE | Mode::KEEP_SIZE, 65_536, 65_536).unwrap();
    fallocate(&file, Mode::PUNCH_HOLE | Mode::KEEP_SIZE, 200_001, 10).unwrap();
    fallocate(&file, Mode::ZERO_RANGE, M - 5, 2 * M + 5).unwrap();
    assert_errno(fallocate(&file, Mode::COLLAPSE_RANGE, 0, 4096), libc::EOPNOTSUPP);
    assert_eq!(
        (seek(&file, SeekFrom::Hole(0)), seek(&file, SeekFrom::Data(65_536))),
        (Ok(65_536), Ok(131_072))
    );
    drop(file);
    model.resize(3 * MIB, 0);
    [65_536..131_072, 200_001..200_011, MIB - 5..MIB].into_iter().for_each(|range| model[range].fill(0));
    sandbox.before_and_after_remount(|| sandbox.assert_holds("file", &model));
}

#[test]
fn zeros_take_no_room() {
    let sandbox = Sandbox::mounted();
    sandbox.write("zeros", vec![0; 16 * MIB]);
    assert_eq!(sandbox.stat("unique_bytes"), 0);
    sandbox.before_and_after_remount(|| sandbox.assert_holds("zeros", vec![0; 16 * MIB]));
}

#[test]
fn direct_and_cached_writes_mix() {
    let sandbox = Sandbox::mounted();
    let (cached, mut model) = (sandbox.open("file"), noise(1, 3 * MIB));
    cached.write_all_at(&model, 0).unwrap();
    let direct = File::options()
        .read(true)
        .write(true)
        .custom_flags(libc::O_DIRECT)
        .open(sandbox.path("file"))
        .unwrap();
    direct.write_all_at(&noise(2, 3 * MIB), M).unwrap();
    model.splice(MIB.., noise(2, 3 * MIB));
    assert_same(&read_at(&direct, 0, 4 * MIB), &model);
    drop((cached, direct));
    sandbox.before_and_after_remount(|| sandbox.assert_holds("file", &model));
}

#[test]
fn a_copy_within_the_mount_moves_no_data() {
    let sandbox = Sandbox::mounted();
    let bytes = noise(1, 8 * MIB + 1);
    sandbox.write("original", &bytes);
    sandbox.remount();
    fs::copy(sandbox.path("original"), sandbox.path("copy")).unwrap();
    assert_eq!((sandbox.stat("mount.read_bytes"), sandbox.stat("mount.written_bytes")), (0, 0));
    sandbox.write("original", "changed");
    sandbox.before_and_after_remount(|| sandbox.assert_holds("copy", &bytes));
}

#[test]
fn tiny_writes_deduplicate_like_large_ones() {
    let sandbox = Sandbox::mounted();
    let bytes = noise(1, 8 * MIB);
    sandbox.write("whole", &bytes);
    let mut file = sandbox.open("pieces");
    bytes.chunks(1000).for_each(|piece| file.write_all(piece).unwrap());
    drop(file);
    assert!(sandbox.stat("unique_bytes") < 8 * M + M / 4);
    sandbox.before_and_after_remount(|| sandbox.assert_holds("pieces", &bytes));
}

#[test]
fn locks_keep_others_out() {
    let sandbox = Sandbox::mounted();
    let (first, second) = (sandbox.open("file"), sandbox.open("file"));
    first.lock().unwrap();
    assert!(second.try_lock_shared().is_err());
    first.unlock().unwrap();
    second.try_lock().unwrap();

    let lock_range = |file: &File, start| {
        let range =
            libc::flock { l_type: libc::F_WRLCK as _, l_whence: 0, l_start: start, l_len: 10, l_pid: 0 };
        // SAFETY: the descriptor is open, and `range` outlives the call.
        unsafe { libc::fcntl(std::os::fd::AsRawFd::as_raw_fd(file), libc::F_OFD_SETLK, &range) == 0 }
    };
    assert!(lock_range(&first, 0) && !lock_range(&second, 5) && lock_range(&second, 10));
}

#[test]
fn write_itself_reports_a_full_store_and_all_that_it_accepted_is_kept() {
    let sandbox = Sandbox::new();
    sandbox.mount(&["-o", "size=24m"]);
    let (mut file, bytes, mut accepted) = (sandbox.open("file"), noise(1, 32 * MIB), 0);
    let refused = loop {
        match file.write(&bytes[accepted..][..100_000]) {
            Ok(len) => accepted += len,
            refused => break refused,
        }
    };
    assert_errno(refused, libc::ENOSPC);
    assert_errno(file.write_at(b"far", 1 << 60), libc::EFBIG);
    drop(file);
    sandbox.before_and_after_remount(|| sandbox.assert_holds("file", &bytes[..accepted]));
}
