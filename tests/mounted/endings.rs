//! Every way that a mount can end, and what is there afterwards.

use std::fs;
use std::io::{self, Write};
use std::os::fd::AsRawFd;
use std::os::unix::process::CommandExt;
use std::process::Child;

use rustix::process::Signal;

use crate::harness::*;

#[track_caller]
fn assert_exits(daemon: Child, code: i32, message: &str) {
    let output = daemon.wait_with_output().unwrap();
    let stderr = String::from_utf8_lossy(&output.stderr);
    assert!(output.status.code() == Some(code) && stderr.contains(message), "{}: {stderr}", output.status);
}

#[test]
fn when_umount_returns_the_store_is_complete() {
    let sandbox = Sandbox::mounted();
    sandbox.write("file", noise(1, 16 * MIB));
    sandbox.umount();
    sandbox.shell("mv store moved && cp -a moved store");
    sandbox.mount(&[]);
    sandbox.assert_holds("file", noise(1, 16 * MIB));
}

#[test]
fn a_plain_unmount_can_be_followed_by_a_mount_at_once() {
    let sandbox = Sandbox::mounted();
    for round in 0..3 {
        sandbox.write("file", noise(round, 8 * MIB));
        when_not_busy(sandbox.command("fusermount3").args(["-u", "mnt"]));
        sandbox.mount(&[]);
        sandbox.assert_holds("file", noise(round, 8 * MIB));
    }
}

#[test]
fn a_mount_in_use_stays() {
    let sandbox = Sandbox::mounted();
    let mut file = sandbox.open("file");
    sandbox.refuses(&["umount", "mnt"], 1, "in use");
    file.write_all(b"later").unwrap();
    drop(file);
    sandbox.before_and_after_remount(|| sandbox.assert_holds("file", "later"));
}

#[test]
fn signals_unmount_and_lose_nothing() {
    let sandbox = Sandbox::new();
    for (seed, signal) in (0..).zip([Signal::TERM, Signal::INT, Signal::HUP]) {
        let daemon = sandbox.mount_in_foreground(&[]);
        sandbox.write("file", noise(seed, 4 * MIB));
        sandbox.signal(signal);
        assert_exits(daemon, 0, "");
        assert!(!sandbox.is_mounted());
        sandbox.mount(&[]);
        sandbox.assert_holds("file", noise(seed, 4 * MIB));
        sandbox.umount();
    }
}

#[test]
fn after_a_signal_open_files_are_served_to_their_end() {
    let sandbox = Sandbox::new();
    let daemon = sandbox.mount_in_foreground(&[]);
    let mut file = sandbox.open("file");
    file.write_all(b"before, ").unwrap();
    sandbox.signal(Signal::TERM);
    eventually("the mount is detached", || !sandbox.is_mounted());
    file.write_all(b"after").unwrap();
    drop(file);
    assert_exits(daemon, 0, "");
    sandbox.mount(&[]);
    sandbox.assert_holds("file", "before, after");
}

#[test]
fn a_second_signal_leaves_with_all_that_was_written() {
    let sandbox = Sandbox::new();
    let daemon = sandbox.mount_in_foreground(&[]);
    let mut file = sandbox.open("file");
    sandbox.signal(Signal::TERM);
    eventually("the mount is detached", || !sandbox.is_mounted());
    file.write_all(&noise(1, MIB)).unwrap();
    sandbox.signal(Signal::TERM);
    assert_exits(daemon, 1, "still open");
    drop(file);
    sandbox.mount(&[]);
    sandbox.assert_holds("file", noise(1, MIB));
}

#[test]
fn after_a_kill_the_next_mount_has_all_that_was_synced() {
    let sandbox = Sandbox::mounted();
    for round in 0..3 {
        sandbox.write("synced", noise(round, MIB));
        sync(sandbox.path("synced"));
        sandbox.write("draft", noise(10 + round, 8 * MIB));
        fs::rename(sandbox.path("draft"), sandbox.path(format!("final{round}"))).unwrap();
        sandbox.crash();
        sandbox.mount(&[]);
        sandbox.assert_holds("synced", noise(round, MIB));
        if sandbox.path(format!("final{round}")).exists() {
            sandbox.assert_holds(format!("final{round}"), noise(10 + round, 8 * MIB));
        }
    }
}

#[test]
fn changes_are_committed_without_being_asked() {
    let sandbox = Sandbox::mounted();
    let commits = || {
        let stats: serde_json::Value =
            serde_json::from_str(&sandbox.run(&["stats", "--json", "mnt"])).unwrap();
        stats["mount"]["commits"].as_u64().unwrap()
    };
    let before = commits();
    fs::create_dir(sandbox.path("folder")).unwrap();
    eventually("a commit happens", || commits() > before);
    sandbox.crash();
    sandbox.mount(&[]);
    assert!(sandbox.metadata("folder").is_dir());
}

#[test]
fn umount_clears_a_stale_mount_and_says_so() {
    let sandbox = Sandbox::mounted();
    sandbox.crash();
    sandbox.refuses(&["umount", "mnt"], 1, "daemon had died");
    assert!(!sandbox.is_mounted());
}

fn shut_down(sandbox: &Sandbox, manner: u32) -> io::Result<()> {
    let folder = fs::File::open(&sandbox.point)?;
    // SAFETY: the argument is a word, as this ioctl's number says.
    let status =
        unsafe { libc::ioctl(folder.as_raw_fd(), libc::_IOR::<u32>(b'X'.into(), 125), &mut { manner }) };
    if status == 0 { Ok(()) } else { Err(io::Error::last_os_error()) }
}

#[test]
#[ignore = "needs root"]
fn a_shutdown_commits_first_unless_it_is_told_not_to() {
    let sandbox = Sandbox::mounted();
    assert_errno(shut_down(&sandbox, 3), libc::EINVAL);
    let survives = |manner: u32| {
        sandbox.shell("rm -f mnt/* && echo synced > mnt/synced && sync mnt");
        sandbox.write("unsynced", "text");
        shut_down(&sandbox, manner).unwrap();
        assert_errno(fs::write(sandbox.path("later"), ""), libc::EIO);
        assert_errno(fs::File::open(&sandbox.point).unwrap().sync_all(), libc::EIO);
        when_not_busy(sandbox.command("umount").arg("mnt"));
        sandbox.mount(&[]);
        sandbox.assert_holds("synced", "synced\n");
        sandbox.path("unsynced").exists()
    };
    assert!(survives(0) && survives(1));
    // A commit on time may come just before it.
    eventually("a change is dropped", || !survives(2));
    sandbox.run(&["check", "--data", "mnt"]);
}

#[test]
#[ignore = "needs root and xfs_io"]
fn only_root_may_shut_a_mount_down() {
    let sandbox = Sandbox::new();
    sandbox.mount(&["-o", "allow_other"]);
    fail(sandbox.script("xfs_io -x -c shutdown mnt").uid(NOBODY), 1, "not permitted");
    sandbox.write("file", "still works");
}
