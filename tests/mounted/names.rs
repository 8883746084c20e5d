//! Names, links, renames, listings, and files that have no name.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::io::Write;
use std::os::fd::AsRawFd;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, FileTypeExt, MetadataExt, OpenOptionsExt, PermissionsExt, symlink};
use std::os::unix::net::{UnixListener, UnixStream};

use rustix::fs::{AtFlags, CWD, RenameFlags, linkat, renameat_with};

use crate::harness::*;

#[test]
fn names_and_link_targets_are_bytes() {
    let sandbox = Sandbox::mounted();
    let names = [&b"\xff\xfe"[..], b"line\nbreak", b"caf\xc3\xa9", b"cafe\xcc\x81", b"A", b"a", &[0x80; 255]];
    let names = names.map(OsStr::from_bytes);
    let target = OsStr::from_bytes(&[0xfe; 4095]);
    names.iter().for_each(|name| sandbox.write(name, name.as_bytes()));
    symlink(target, sandbox.path("link")).unwrap();
    assert_errno(fs::write(sandbox.path("x".repeat(256)), ""), libc::ENAMETOOLONG);
    sandbox.before_and_after_remount(|| {
        let listed: Vec<_> =
            fs::read_dir(&sandbox.point).unwrap().map(|it| it.unwrap().file_name()).collect();
        assert!(
            listed.len() == names.len() + 1 && names.iter().all(|name| listed.iter().any(|it| it == name))
        );
        names.iter().for_each(|name| sandbox.assert_holds(name, name.as_bytes()));
        assert_eq!(fs::read_link(sandbox.path("link")).unwrap(), target);
    });
}

#[test]
fn rename_flags_are_obeyed() {
    let sandbox = Sandbox::mounted();
    let rename = |from, to, flags| renameat_with(CWD, sandbox.path(from), CWD, sandbox.path(to), flags);
    sandbox
        .shell("cd mnt && mkdir -p left right/folder && echo 1 > left/file && echo 2 > right/folder/inner");
    assert_errno(rename("left/file", "right/folder/inner", RenameFlags::NOREPLACE), libc::EEXIST);
    assert_errno(rename("left/file", "missing", RenameFlags::EXCHANGE), libc::ENOENT);
    assert_errno(rename("left", "right", RenameFlags::empty()), libc::ENOTEMPTY);
    rename("left/file", "right/folder", RenameFlags::EXCHANGE).unwrap();
    rename("right/folder", "right/file", RenameFlags::NOREPLACE).unwrap();
    sandbox.before_and_after_remount(|| {
        sandbox.assert_holds("right/file", "1\n");
        sandbox.assert_holds("left/file/inner", "2\n");
        assert_eq!((sandbox.metadata("left").nlink(), sandbox.metadata("right").nlink()), (3, 2));
    });
}

#[test]
fn link_counts_follow_the_names() {
    let sandbox = Sandbox::mounted();
    sandbox
        .shell("cd mnt && echo old > a && ln a b && ln a c && ln a d && echo new > new && mv new c && rm d");
    fs::rename(sandbox.path("a"), sandbox.path("b")).unwrap();
    sandbox.before_and_after_remount(|| {
        assert_eq!(["a", "b", "c"].map(|name| sandbox.metadata(name).nlink()), [2, 2, 1]);
        assert_eq!(sandbox.metadata("a").ino(), sandbox.metadata("b").ino());
        sandbox.assert_holds("b", "old\n");
        sandbox.assert_holds("c", "new\n");
    });
}

#[test]
fn a_listing_gives_each_entry_once_while_they_are_deleted() {
    let sandbox = Sandbox::mounted();
    (0..5000).for_each(|number| sandbox.write(number.to_string(), ""));
    // The kernel lists from its cache once it has read a folder to the end, so try both ways.
    for parity in [0, 1] {
        let mut seen = Vec::new();
        for entry in fs::read_dir(&sandbox.point).unwrap().map(Result::unwrap) {
            let number: u32 = entry.file_name().to_str().unwrap().parse().unwrap();
            seen.push(number);
            if number % 2 == parity {
                fs::remove_file(entry.path()).unwrap();
            }
        }
        seen.sort_unstable();
        assert!(seen.into_iter().eq((parity..5000).step_by(1 + parity as usize)));
        assert_eq!(list(&sandbox.point).len(), 2500 * (1 - parity as usize));
    }
}

#[test]
fn fifos_and_sockets_work_and_stay() {
    let sandbox = Sandbox::mounted();
    assert_eq!(sandbox.shell("mkfifo mnt/fifo; echo through > mnt/fifo & cat mnt/fifo; wait"), "through\n");
    let listener = UnixListener::bind(sandbox.path("socket")).unwrap();
    UnixStream::connect(sandbox.path("socket")).unwrap();
    drop(listener);
    sandbox.remount();
    assert!(
        sandbox.metadata("fifo").file_type().is_fifo() && sandbox.metadata("socket").file_type().is_socket()
    );
}

#[test]
fn a_temporary_file_can_be_given_a_name() {
    let sandbox = Sandbox::mounted();
    let mut file = File::options().write(true).custom_flags(libc::O_TMPFILE).open(&sandbox.point).unwrap();
    file.write_all(&noise(1, MIB)).unwrap();
    file.sync_all().unwrap();
    sandbox.run(&["gc", "mnt"]);
    assert!(list(&sandbox.point).is_empty());
    let unnamed = format!("/proc/self/fd/{}", file.as_raw_fd());
    linkat(CWD, unnamed, CWD, sandbox.path("named"), AtFlags::SYMLINK_FOLLOW).unwrap();
    drop(file);
    sandbox.before_and_after_remount(|| sandbox.assert_holds("named", noise(1, MIB)));
}

#[test]
fn an_unlinked_file_lives_until_it_is_closed() {
    let sandbox = Sandbox::mounted();
    sandbox.write("file", noise(1, 4 * MIB));
    sandbox.remount();
    let file = sandbox.open("file");
    fs::remove_file(sandbox.path("file")).unwrap();
    file.set_len(3 << 20).unwrap();
    file.set_permissions(fs::Permissions::from_mode(0o400)).unwrap();
    sandbox.run(&["gc", "mnt"]);
    let (metadata, mut bytes) = (file.metadata().unwrap(), vec![0; 3 * MIB]);
    assert_eq!((metadata.nlink(), metadata.len(), metadata.mode() & 0o777), (0, 3 << 20, 0o400));
    file.read_exact_at(&mut bytes, 0).unwrap();
    assert_same(&bytes, &noise(1, 3 * MIB));
    drop(file);
    eventually("its bytes are freed", || sandbox.stat("unique_bytes") == 0);
}

#[test]
fn an_unlinked_file_is_freed_after_a_crash() {
    let sandbox = Sandbox::mounted();
    let mut file = sandbox.open("file");
    file.write_all(&noise(1, 4 * MIB)).unwrap();
    fs::remove_file(sandbox.path("file")).unwrap();
    file.sync_all().unwrap();
    sandbox.crash();
    sandbox.mount(&[]);
    eventually("its bytes are freed", || sandbox.stat("unique_bytes") == 0);
}

fn listing(folder: impl AsRef<std::path::Path>) -> Vec<rustix::fs::DirEntry> {
    rustix::fs::Dir::new(File::open(folder).unwrap()).unwrap().map(Result::unwrap).collect()
}

#[test]
fn a_listing_fits_a_32_bit_program() {
    let sandbox = Sandbox::mounted();
    sandbox.shell("cd mnt && seq 100 | xargs touch");
    let entries = listing(&sandbox.point);
    assert!(entries.len() == 102 && entries.iter().all(|it| it.offset() >> 31 == 0 && it.ino() >> 32 == 0));
}

#[test]
fn a_folder_that_has_moved_lists_its_new_parent() {
    let sandbox = Sandbox::mounted();
    let verify = |pairs: &[(&str, &str)]| {
        for (parent, name) in pairs {
            let dots =
                listing(sandbox.path(parent).join(name)).into_iter().find(|it| it.file_name() == c"..");
            assert_eq!(dots.unwrap().ino(), sandbox.metadata(parent).ino(), "{parent}/{name}");
        }
    };
    sandbox.shell("mkdir -p mnt/a/x mnt/b/y mnt/c");
    sandbox.run(&["snapshot", "create", "mnt", "first"]);
    verify(&[("a", "x"), ("b", "y")]);
    renameat_with(CWD, sandbox.path("a/x"), CWD, sandbox.path("b/y"), RenameFlags::EXCHANGE).unwrap();
    verify(&[("a", "x"), ("b", "y")]);
    fs::rename(sandbox.path("a/x"), sandbox.path("c/x")).unwrap();
    verify(&[("c", "x")]);
    sandbox.run(&["snapshot", "rollback", "mnt", "first"]);
    verify(&[("a", "x"), ("b", "y")]);
}
