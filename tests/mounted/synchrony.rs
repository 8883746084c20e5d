//! `sync`, `dirsync` and `O_SYNC`: what they cover survives a crash right after the call.

use std::fs::{self, File, FileTimes};
use std::io::{self, IoSlice, Write};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt, symlink};
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::time::UNIX_EPOCH;

use rustix::fs::{
    CWD, FallocateFlags, FileType, IFlags, Mode, XattrFlags, copy_file_range, fallocate, flistxattr,
    ioctl_getflags, ioctl_setflags, mknodat, removexattr, setxattr,
};
use rustix::io::{ReadWriteFlags, pwritev2};

use crate::harness::*;

/// It is given a folder with `file` and `inner` in it.
type Call = fn(&Path) -> io::Result<()>;

const OF_NAMES: [(&str, Call); 8] = [
    ("create", |at| File::create(at.join("new")).map(drop)),
    ("mkdir", |at| fs::create_dir(at.join("new"))),
    ("mknod", |at| Ok(mknodat(CWD, at.join("new"), FileType::Fifo, Mode::RUSR, 0)?)),
    ("symlink", |at| symlink("file", at.join("new"))),
    ("link", |at| fs::hard_link(at.join("file"), at.join("new"))),
    ("unlink", |at| fs::remove_file(at.join("file"))),
    ("rmdir", |at| fs::remove_dir(at.join("inner"))),
    ("rename", |at| fs::rename(at.join("file"), at.join("inner/new"))),
];

const OF_ATTRIBUTES: [(&str, Call); 6] = [
    ("truncate", |at| open(at, 0).set_len(1)),
    ("chmod", |at| Ok(rustix::fs::chmod(at.join("file"), Mode::RWXU)?)),
    ("set a time", |at| open(at, 0).set_times(FileTimes::new().set_modified(UNIX_EPOCH))),
    ("set an xattr", |at| Ok(setxattr(at.join("file"), "user.new", b"1", XattrFlags::empty())?)),
    ("remove an xattr", |at| Ok(removexattr(at.join("file"), "user.old")?)),
    ("chattr", |at| Ok(ioctl_setflags(open(at, 0), IFlags::NODUMP)?)),
];

/// It is given a file of four bytes.
type CallOnFile = fn(&File) -> io::Result<()>;

const OF_CONTENTS: [(&str, CallOnFile); 5] = [
    ("write", |mut file| file.write_all(b"other")),
    ("allocate", |file| Ok(fallocate(file, FallocateFlags::empty(), 0, 1000)?)),
    ("zero", |file| Ok(fallocate(file, FallocateFlags::ZERO_RANGE, 0, 2)?)),
    ("punch", |file| Ok(fallocate(file, FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE, 0, 2)?)),
    ("copy", |file| Ok(copy_file_range(file, Some(&mut 0), file, Some(&mut 4), 4).map(drop)?)),
];

fn open(folder: &Path, flags: i32) -> File {
    File::options().read(true).write(true).custom_flags(flags).open(folder.join("file")).unwrap()
}

/// All that any of the calls changes.
fn state(folder: &Path) -> impl PartialEq + std::fmt::Debug + use<> {
    let of_file = File::open(folder.join("file")).ok().map(|file| {
        let (metadata, mut xattrs) = (file.metadata().unwrap(), [0; 32]);
        flistxattr(&file, &mut xattrs).unwrap();
        let flags = ioctl_getflags(&file).unwrap();
        (metadata.mode(), metadata.mtime(), xattrs, flags, io::read_to_string(file).unwrap())
    });
    (list(folder), of_file)
}

/// It crashes the mount, and mounts it again with `options`.
fn assert_survives(sandbox: &Sandbox, options: &str, name: &str, call: impl FnOnce(&Path) -> io::Result<()>) {
    let folder = sandbox.path(name);
    fs::create_dir_all(folder.join("inner")).unwrap();
    fs::write(folder.join("file"), "text").unwrap();
    setxattr(folder.join("file"), "user.old", b"1", XattrFlags::empty()).unwrap();
    sync(&folder);
    let before = state(&folder);
    call(&folder).unwrap();
    let after = state(&folder);
    assert_ne!(before, after, "{name}");
    sandbox.crash();
    sandbox.mount(&["-o", options]);
    assert_eq!(state(&folder), after, "{name}");
}

/// Whether `call`, made many times, has a commit each time. Those on time are too few to matter.
fn commits_each(sandbox: &Sandbox, call: impl Fn()) -> bool {
    let before = sandbox.stat("mount.commits");
    (0..50).for_each(|_| call());
    sandbox.stat("mount.commits") - before >= 50
}

fn syncs_names(sandbox: &Sandbox) -> bool {
    commits_each(sandbox, || {
        fs::create_dir(sandbox.path("new")).and_then(|()| fs::remove_dir(sandbox.path("new"))).unwrap();
    })
}

fn syncs_files(sandbox: &Sandbox) -> bool {
    commits_each(sandbox, || set_mode(&sandbox.point, 0o755))
}

#[test]
fn sync_covers_every_change() {
    let sandbox = Sandbox::new();
    sandbox.mount(&["-o", "sync"]);
    for (name, call) in OF_NAMES.into_iter().chain(OF_ATTRIBUTES) {
        assert_survives(&sandbox, "sync", name, call);
    }
    for (name, call) in OF_CONTENTS {
        assert_survives(&sandbox, "sync", name, |at| call(&open(at, 0)));
    }
}

#[test]
fn dirsync_covers_names_and_nothing_else() {
    let sandbox = Sandbox::new();
    sandbox.mount(&["-o", "dirsync"]);
    assert!(sandbox.shell("findmnt --noheadings --output OPTIONS mnt").contains(",dirsync"));
    OF_NAMES.into_iter().for_each(|(name, call)| assert_survives(&sandbox, "dirsync", name, call));
    assert!(!syncs_files(&sandbox));
}

#[test]
fn a_synchronous_descriptor_covers_every_change_of_contents() {
    let sandbox = Sandbox::mounted();
    for flags in [libc::O_SYNC, libc::O_DSYNC, libc::O_DSYNC | libc::O_DIRECT] {
        for (name, call) in OF_CONTENTS {
            assert_survives(&sandbox, "rw", &format!("{name} {flags}"), |at| call(&open(at, flags)));
        }
    }
    assert_survives(&sandbox, "rw", "a new file, only for writing", |at| {
        let source = open(at, 0);
        fs::remove_file(at.join("file"))?;
        let file =
            File::options().write(true).create(true).custom_flags(libc::O_SYNC).open(at.join("file"))?;
        Ok(copy_file_range(source, None, file, None, 4).map(drop)?)
    });
    assert_survives(&sandbox, "rw", "RWF_DSYNC", |at| write_synchronously(&open(at, 0)));
}

fn write_synchronously(file: &File) -> io::Result<()> {
    Ok(pwritev2(file, &[IoSlice::new(b"other")], 0, ReadWriteFlags::DSYNC).map(drop)?)
}

#[test]
#[ignore = "needs root"]
fn appends_that_go_past_the_cache_are_covered_too() {
    let sandbox = Sandbox::mounted();
    let append_only = |at: &Path, flags| {
        ioctl_setflags(open(at, 0), IFlags::APPEND).unwrap();
        open(at, libc::O_APPEND | flags)
    };
    assert_survives(&sandbox, "rw", "O_SYNC", |at| append_only(at, libc::O_SYNC).write_all(b"more"));
    assert_survives(&sandbox, "sync", "RWF_DSYNC", |at| write_synchronously(&append_only(at, 0)));
    assert_survives(&sandbox, "rw", "sync", |at| append_only(at, 0).write_all(b"more"));
}

#[test]
fn without_them_no_call_waits_for_a_commit() {
    let sandbox = Sandbox::mounted();
    assert!(!syncs_names(&sandbox) && !syncs_files(&sandbox));
    sandbox.write("file", "text");
    for (name, call) in OF_CONTENTS {
        assert!(!commits_each(&sandbox, || call(&open(&sandbox.point, 0)).unwrap()), "{name}");
    }
}

#[test]
#[ignore = "needs root"]
fn a_remount_turns_sync_on_and_off_at_once() {
    let sandbox = Sandbox::isolated();
    sandbox.mount(&[]);
    // The second way leaves us out, as systemd does.
    for remount in [&format!("'{}' mount store", sandbox.program.display()), "mount --internal-only"] {
        assert!(!syncs_names(&sandbox) && !syncs_files(&sandbox));
        sandbox.shell(&format!("{remount} mnt -o remount,sync"));
        assert!(syncs_files(&sandbox) && syncs_names(&sandbox));
        sandbox.shell(&format!("{remount} mnt -o remount,async"));
    }
    assert!(!syncs_names(&sandbox) && !syncs_files(&sandbox));
    sandbox.shell("unshare --mount mount --internal-only -o remount,sync mnt");
    eventually("a remount in another namespace is noticed", || syncs_files(&sandbox));
}

#[test]
#[ignore = "needs root"]
fn dirsync_comes_through_the_helper_and_outlasts_a_remount() {
    let sandbox = Sandbox::isolated();
    sandbox.run(&["init", "store"]);
    for options in ["defaults,dirsync", "remount,rw,dirsync,noexec", "remount,async"] {
        succeed(sandbox.oncefs(&["store", "mnt", "-o", options]).arg0("/sbin/mount.oncefs"));
        assert!(syncs_names(&sandbox) && !syncs_files(&sandbox), "{options}");
    }
}

#[test]
fn a_change_whose_commit_fails_is_reported_and_shows_all_the_same() {
    let sandbox = Sandbox::new();
    sandbox.mount(&["-o", "dirsync"]);
    assert!(!sandbox.path("new").exists());
    fs::remove_dir_all(&sandbox.store).unwrap();
    assert!(fs::create_dir(sandbox.path("new")).is_err());
    // Before the listing, which would correct the kernel.
    eventually("the kernel forgets that the name was missing", || sandbox.path("new").exists());
    assert_eq!(list(&sandbox.point), ["new"]);
    when_not_busy(sandbox.command("fusermount3").args(["-u", "mnt"]));
}
