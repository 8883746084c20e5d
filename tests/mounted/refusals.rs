//! The bytes of a refused write, which the kernel has put in its cache by then.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::thread;

use rustix::fs::{FallocateFlags, IFlags, copy_file_range, fallocate, ioctl_setflags};

use crate::harness::*;

const PAGE: usize = 4096;
const LEN: usize = 10 * PAGE + 100;

/// The offsets and lengths of writes that begin and end in every kind of page.
const WRITES: [(usize, usize); 9] = [
    (0, 4 * PAGE),
    (10, 20),
    (100, PAGE - 100),
    (PAGE, 100),
    (PAGE + 100, 3 * PAGE),
    (LEN - 50, 100),
    (LEN, 100),
    (LEN + 100, 3 * PAGE),
    (12 * PAGE, PAGE + 100),
];

/// Reads through the very descriptor, so that nothing comes between a write and the look at it.
fn contents(file: &File) -> Vec<u8> {
    let mut bytes = vec![0; 2 * MIB];
    let len = file.read_at(&mut bytes, 0).unwrap();
    bytes[..len].to_vec()
}

/// Two files for each write, of which the kernel has cached one.
fn files_to_write(sandbox: &Sandbox, options: &[&str]) -> Vec<(File, (usize, usize))> {
    let names = || (0..2 * WRITES.len()).map(|number| number.to_string());
    sandbox.mount(options);
    names().for_each(|name| sandbox.write(name, noise(1, LEN)));
    sandbox.umount();
    sandbox.mount(options);
    let files = Vec::from_iter(names().map(|name| sandbox.open(name)).zip(WRITES.into_iter().cycle()));
    files[..WRITES.len()].iter().for_each(|(file, _)| assert_same(&contents(file), &noise(1, LEN)));
    files
}

fn assert_refuses_each(files: &[(File, (usize, usize))], errno: i32) {
    for (file, (offset, len)) in files {
        assert_errno(file.write_at(&noise(2, *len), *offset as u64), errno);
        assert_same(&contents(file), &noise(1, LEN));
    }
}

/// What was refused beyond the end must not come to light.
fn assert_each_grows_by_zeros(files: &[(File, (usize, usize))]) {
    for (file, _) in files {
        // Unlike a truncation, this has the kernel drop no page.
        file.write_all_at(b"!", 20 * PAGE as u64).unwrap();
        assert_same(&contents(file), &[noise(1, LEN), vec![0; 20 * PAGE - LEN], b"!".into()].concat());
    }
}

#[test]
fn a_write_that_finds_no_room_is_never_read() {
    let sandbox = Sandbox::new();
    let files = files_to_write(&sandbox, &["-o", "size=16m,recompress=off"]);
    let (large, filler) = (sandbox.open("large"), sandbox.open("filler"));
    large.write_all_at(&noise(3, MIB), 0).unwrap();
    let mut end = 0;
    for len in [MIB / 4, PAGE] {
        while filler.write_all_at(&noise(end, len), end).is_ok() {
            end += len as u64;
        }
    }
    for len in [MIB, MIB - 100] {
        assert_errno(large.write_at(&noise(4, len), 0), libc::ENOSPC);
        assert_same(&contents(&large), &noise(3, MIB));
    }
    for (file, (offset, _)) in &files[..WRITES.len()] {
        assert_errno(file.write_at(&noise(2, MIB / 2), *offset as u64), libc::ENOSPC);
        assert_same(&contents(file), &noise(1, LEN));
    }
    filler.set_len(0).unwrap();
    assert_each_grows_by_zeros(&files);
}

#[test]
#[ignore = "needs root"]
fn a_write_that_a_flag_refuses_is_never_read() {
    let sandbox = Sandbox::new();
    let files = files_to_write(&sandbox, &[]);
    files.iter().for_each(|(file, _)| ioctl_setflags(file, IFlags::IMMUTABLE).unwrap());
    assert_refuses_each(&files, libc::EPERM);
    files.iter().for_each(|(file, _)| ioctl_setflags(file, IFlags::empty()).unwrap());
    assert_each_grows_by_zeros(&files);
}

#[test]
fn a_write_to_a_halted_store_is_never_read() {
    let sandbox = Sandbox::new();
    let files = files_to_write(&sandbox, &[]);
    fs::remove_dir_all(&sandbox.store).unwrap();
    let folder = File::open(&sandbox.point).unwrap();
    eventually("the mount halts", || fs::write(sandbox.path("new"), "text").and(folder.sync_all()).is_err());
    // Without its store, only the file that is cached can be compared.
    for (file, (offset, len)) in &files[..WRITES.len()] {
        assert_errno(file.write_at(&noise(2, *len), *offset as u64), libc::EROFS);
        let mut found = vec![0; *len];
        let _unreadable = file.read_at(&mut found, *offset as u64);
        assert_ne!(found[..20], noise(2, *len)[..20]);
    }
    drop((files, folder));
    when_not_busy(sandbox.command("fusermount3").args(["-u", "mnt"]));
}

#[test]
fn a_write_past_the_largest_size_is_never_read() {
    let (sandbox, last) = (Sandbox::mounted(), (1 << 60) - PAGE as u64);
    let (file, mut found) = (sandbox.open("file"), vec![0; PAGE]);
    file.write_all_at(&noise(1, PAGE), last).unwrap();
    assert_errno(file.write_at(&noise(2, 2 * PAGE), last), libc::EFBIG);
    file.read_exact_at(&mut found, last).unwrap();
    assert_same(&found, &noise(1, PAGE));
}

#[test]
#[ignore = "needs root"]
fn a_dirty_page_keeps_its_changes_and_takes_no_refused_bytes_to_the_store() {
    let sandbox = Sandbox::undisturbed();
    sandbox.mount(&[]);
    let mut expected = noise(1, LEN);
    sandbox.write("file", &expected);
    let file = sandbox.open("file");
    let mapping = Mapping::of(&file);
    ioctl_setflags(&file, IFlags::IMMUTABLE).unwrap();
    for (offset, len) in [(100, 200), (PAGE + 100, 3 * PAGE), (LEN - 50, 20)] {
        for beside in [offset - 4, offset + len] {
            mapping.write(beside, b"kept");
            expected[beside..][..4].copy_from_slice(b"kept");
        }
        assert_errno(file.write_at(&noise(2, len), offset as u64), libc::EPERM);
        assert_same(&contents(&file), &expected);
    }
    // The same bytes can be changed again afterwards.
    mapping.write(100, b"later");
    expected[100..][..5].copy_from_slice(b"later");
    drop((mapping, file));
    sandbox.before_and_after_remount(|| sandbox.assert_holds("file", &expected));
}

#[test]
#[ignore = "needs root"]
fn more_refused_writers_than_serving_threads_all_get_their_answer() {
    let sandbox = Sandbox::mounted();
    let refuse = |name: String| {
        sandbox.write(&name, noise(1, LEN));
        let file = sandbox.open(&name);
        ioctl_setflags(&file, IFlags::IMMUTABLE).unwrap();
        // From the second on, the page is not cached, and so the writer has it locked.
        (0..3).for_each(|_| assert_errno(file.write_at(b"refused", 10), libc::EPERM));
        assert_same(&contents(&file), &noise(1, LEN));
    };
    thread::scope(|scope| (0..64).for_each(|number| _ = scope.spawn(move || refuse(number.to_string()))));
}

#[test]
#[ignore = "needs root"]
fn no_other_refused_change_shows() {
    let sandbox = Sandbox::mounted();
    sandbox.write("source", noise(2, LEN));
    sandbox.write("file", noise(1, LEN));
    let (source, file) = (sandbox.open("source"), sandbox.open("file"));
    ioctl_setflags(&file, IFlags::IMMUTABLE).unwrap();
    assert_errno(copy_file_range(&source, None, &file, Some(&mut 100), LEN), libc::EPERM);
    for how in [FallocateFlags::ZERO_RANGE, FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE] {
        assert_errno(fallocate(&file, how, 100, LEN as u64), libc::EPERM);
    }
    assert_errno(file.set_len(100), libc::EPERM);
    assert_same(&contents(&file), &noise(1, LEN));
}
