//! `init`, `mount`, `umount` and `stats`: what they do, and what they refuse.

use std::fs;
use std::os::unix::fs::MetadataExt;

use rustix::fs::{StatVfsMountFlags as Flags, statvfs};

use crate::harness::*;

#[test]
fn mount_alone_makes_a_private_store_and_the_mount_point() {
    let sandbox = Sandbox::mounted();
    sandbox.write("file", "kept");
    sandbox.before_and_after_remount(|| sandbox.assert_holds("file", "kept"));
    sandbox.umount();
    assert_eq!(fs::metadata(&sandbox.store).unwrap().mode() & 0o777, 0o700);
    assert!(list(&sandbox.point).is_empty());
}

#[test]
fn stats_show_the_savings_mounted_or_not() {
    let sandbox = Sandbox::mounted();
    let original = noise(1, 4 * MIB);
    sandbox.write("original", &original);
    sandbox.write("duplicate", &original);
    sandbox.write("shifted", [b"x", &original[..]].concat());
    let verify = || {
        assert_eq!((sandbox.stat("files"), sandbox.stat("logical_bytes")), (3, 12 * MIB as u64 + 1));
        assert!((4 << 20..5 << 20).contains(&sandbox.stat("unique_bytes")));
        assert!((4 << 20..7 << 20).contains(&sandbox.stat("stored_bytes")));
        assert!(sandbox.stat("chunks") > 64);
    };
    verify();
    assert!(sandbox.run(&["stats", "mnt"]).contains("deduplication"));
    let disk = statvfs(&sandbox.point).unwrap();
    assert!((4 << 20..7 << 20).contains(&((disk.f_blocks - disk.f_bfree) * disk.f_frsize)));
    sandbox.umount();
    verify();
}

#[test]
fn every_setting_of_init_gives_a_working_store() {
    let bytes = [noise(1, MIB), b"text ".repeat(MIB / 4), noise(1, MIB)].concat();
    for settings in [
        ["--hash=sha256", "--compression=none", "--block-size=64KiB"],
        ["--hash=blake3", "--compression=zstd:9", "--chunker=fastcdc:min=8k,avg=12K,max=65536"],
    ] {
        let sandbox = Sandbox::new();
        succeed(sandbox.oncefs(&["init", "store"]).args(settings));
        sandbox.mount(&["--threads=1", "--memory=128MB"]);
        sandbox.write("file", &bytes);
        sandbox.before_and_after_remount(|| sandbox.assert_holds("file", &bytes));
        assert!(sandbox.stat("unique_bytes") < 5 << 19);
    }
}

#[test]
fn impossible_settings_make_nothing() {
    let sandbox = Sandbox::new();
    for setting in
        ["--hash=md5", "--compression=zstd:99", "--block-size=1", "--chunker=fastcdc:min=64k,max=4k"]
    {
        sandbox.refuses(&["init", "store", setting], 2, setting.split_once('=').unwrap().1);
    }
    sandbox.refuses(&["mount", "store", "mnt", "--memory=1m"], 2, "at least");
    sandbox.refuses(&["mount", "store", "mnt", "--threads=0"], 2, "--threads");
    sandbox.refuses(&["mount", "store", "mnt", "-o", "alow_other"], 2, "alow_other");
    assert!(list(sandbox.outside("")).is_empty());
}

#[test]
fn a_store_is_mounted_only_once() {
    let sandbox = Sandbox::mounted();
    let place = format!("already mounted at {}", sandbox.point.display());
    sandbox.refuses(&["mount", "store", "second"], 1, &place);
    sandbox.refuses(&["mount", "store", "mnt"], 1, &place);
    sandbox.refuses(&["mount", "second", "mnt"], 1, &place);
    sandbox.refuses(&["init", "store"], 1, "store");
    assert_eq!(list(sandbox.outside("")), ["mnt", "store"]);
}

#[test]
fn a_folder_that_is_no_store_is_left_alone() {
    let sandbox = Sandbox::new();
    sandbox.shell("mkdir store && echo mine > store/letter");
    sandbox.refuses(&["mount", "store", "mnt"], 1, "not an oncefs store");
    sandbox.refuses(&["init", "store"], 1, "not an oncefs store");
    sandbox.refuses(&["stats", "store"], 1, "no store");
    sandbox.refuses(&["gc", "store"], 1, "no store");
    assert_eq!([list(sandbox.outside("")), list(&sandbox.store)], [["store"], ["letter"]]);
}

#[test]
fn wrong_places_are_refused_with_the_reason() {
    let sandbox = Sandbox::new();
    sandbox.shell("mkdir real && ln -s real link && touch file");
    sandbox.refuses(&["mount", "mnt/store", "mnt"], 1, "inside");
    sandbox.refuses(&["mount", "store", "store/mnt"], 1, "inside");
    sandbox.refuses(&["mount", "link/store", "real"], 1, "inside");
    sandbox.refuses(&["mount", "store", "file"], 1, "not a folder");
    sandbox.refuses(&["mount", "store", "file/mnt"], 1, "Not a directory");
    sandbox.refuses(&["mount", "file/store", "mnt"], 1, "Not a directory");
    sandbox.refuses(&["mount", "-o", "ro", "store", "mnt"], 1, "no store");
    sandbox.refuses(&["umount", "real"], 1, "not mounted");
    assert_eq!(list(sandbox.outside("")), ["file", "link", "real"]);
}

#[test]
fn a_newer_format_is_left_alone() {
    let sandbox = Sandbox::new();
    sandbox.run(&["init", "store"]);
    fs::write(sandbox.store.join("format"), "oncefs store, format 999\n").unwrap();
    let before = sandbox.shell("ls -lR --full-time store");
    sandbox.refuses(&["mount", "store", "mnt"], 1, "upgrade");
    assert_eq!(sandbox.shell("ls -lR --full-time store"), before);
}

#[test]
#[ignore = "needs root"]
fn a_missing_device_is_explained() {
    let sandbox = Sandbox::isolated();
    sandbox.shell("mount -t tmpfs none /dev && mknod /dev/null c 1 3");
    sandbox.refuses(&["mount", "store", "mnt"], 1, "modprobe fuse");
    assert!(list(sandbox.outside("")).is_empty());
}

#[test]
fn a_read_only_mount_changes_nothing() {
    let sandbox = Sandbox::mounted();
    sandbox.write("file", "kept");
    sandbox.umount();
    let sums = || sandbox.shell("find store/meta.db store/packs -type f -exec cksum {} + | sort");
    let before = sums();
    sandbox.mount(&["-o", "ro"]);
    sandbox.assert_holds("file", "kept");
    assert_errno(fs::write(sandbox.path("file"), "new"), libc::EROFS);
    assert_errno(fs::remove_file(sandbox.path("file")), libc::EROFS);
    sandbox.refuses(&["snapshot", "create", "mnt", "one"], 1, "ead-only");
    sandbox.umount();
    assert_eq!(sums(), before);
}

#[test]
fn generic_options_reach_the_kernel() {
    let sandbox = Sandbox::mounted();
    sandbox.shell("printf '#!/bin/sh\\necho ran\\n' > mnt/program && chmod +x mnt/program");
    assert_eq!(sandbox.shell("mnt/program"), "ran\n");
    sandbox.umount();
    sandbox.mount(&["-o", "noexec,noatime"]);
    let flags = statvfs(&sandbox.point).unwrap().f_flag;
    assert!(flags.contains(Flags::NOEXEC | Flags::NOATIME | Flags::NOSUID | Flags::NODEV), "{flags:?}");
    fail(&mut sandbox.script("mnt/program"), 126, "Permission denied");
}

#[test]
fn a_background_mount_logs_to_the_store() {
    let sandbox = Sandbox::new();
    succeed(sandbox.oncefs(&["mount", "store", "mnt"]).env("RUST_LOG", "info"));
    assert!(fs::read_to_string(sandbox.store.join("log")).unwrap().contains("mounted"));
}

#[test]
fn an_idle_mount_never_wakes() {
    let sandbox = Sandbox::mounted();
    sandbox.write("file", noise(1, MIB));
    let switches = format!("grep ctxt /proc/{}/task/*/status || true", sandbox.daemon().as_raw_pid());
    eventually("no thread runs for two seconds", || {
        let before = sandbox.shell(&switches);
        std::thread::sleep(std::time::Duration::from_secs(2));
        !before.is_empty() && sandbox.shell(&switches) == before
    });
}
