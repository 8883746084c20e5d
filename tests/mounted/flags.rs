//! The flags of `chattr`. What they refuse is whatever ext4 refuses.

use std::fs::{self, File, FileTimes};
use std::io::{self, Write};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileExt, MetadataExt, PermissionsExt, chown, symlink};
use std::path::Path;
use std::time::UNIX_EPOCH;

use rustix::fs::{
    AtFlags, CWD, FallocateFlags, IFlags, Mode, OFlags, RenameFlags, Timespec, Timestamps, UTIME_NOW,
    XattrFlags, copy_file_range, fallocate, fcntl_setfl, ioctl_getflags, ioctl_setflags, removexattr,
    renameat_with, setxattr, utimensat,
};

use crate::attributes::set_xattr;
use crate::harness::*;
use crate::privileges::with_ext4_beside;

const OURS: IFlags = IFlags::IMMUTABLE.union(IFlags::APPEND).union(IFlags::NODUMP);

fn flags_of(path: impl AsRef<Path>) -> IFlags {
    ioctl_getflags(File::open(path).unwrap()).unwrap() & OURS
}

/// It leaves the flags that only ext4 has as they are.
fn set_flags(path: impl AsRef<Path>, flags: IFlags) -> io::Result<()> {
    let file = File::open(path)?;
    Ok(ioctl_setflags(&file, ioctl_getflags(&file)?.difference(OURS) | flags)?)
}

fn open(folder: &Path, flags: OFlags) -> io::Result<File> {
    Ok(rustix::fs::open(folder.join("file"), flags | OFlags::CLOEXEC, Mode::empty())?.into())
}

fn append(folder: &Path) -> io::Result<File> {
    open(folder, OFlags::WRONLY | OFlags::APPEND)
}

fn rename(folder: &Path, from: &str, to: &str, flags: RenameFlags) -> io::Result<()> {
    Ok(renameat_with(CWD, folder.join(from), CWD, folder.join(to), flags)?)
}

/// It is given a folder with `file` and `inner` in it, and a file `../spare`.
type Call = fn(&Path) -> io::Result<()>;

const CALLS: [(&str, Call); 28] = [
    ("read", |at| fs::read(at.join("file")).map(drop)),
    ("open to write", |at| open(at, OFlags::WRONLY).map(drop)),
    ("append", |at| append(at)?.write_all(b"more")),
    ("O_TRUNC", |at| open(at, OFlags::WRONLY | OFlags::APPEND | OFlags::TRUNC).map(drop)),
    ("truncate", |at| append(at)?.set_len(1)),
    ("lengthen", |at| append(at)?.set_len(1000)),
    ("allocate", |at| Ok(fallocate(append(at)?, FallocateFlags::empty(), 0, 1000)?)),
    ("zero", |at| Ok(fallocate(append(at)?, FallocateFlags::ZERO_RANGE, 0, 2)?)),
    ("punch", |at| Ok(fallocate(append(at)?, FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE, 0, 2)?)),
    ("chmod", |at| fs::set_permissions(at.join("file"), fs::Permissions::from_mode(0o600))),
    ("chown", |at| chown(at.join("file"), Some(NOBODY), None)),
    ("chmod of the folder", |at| fs::set_permissions(at, fs::Permissions::from_mode(0o700))),
    ("set a time", |at| open(at, OFlags::RDONLY)?.set_times(FileTimes::new().set_modified(UNIX_EPOCH))),
    ("touch", |at| {
        let now = Timespec { tv_sec: 0, tv_nsec: UTIME_NOW };
        let times = Timestamps { last_access: now, last_modification: now };
        Ok(utimensat(CWD, at.join("file"), &times, AtFlags::empty())?)
    }),
    ("set an xattr", |at| Ok(setxattr(at.join("file"), "user.new", b"1", XattrFlags::empty())?)),
    ("remove an xattr", |at| Ok(removexattr(at.join("file"), "user.old")?)),
    ("one more flag", |at| set_flags(at.join("file"), flags_of(at.join("file")) | IFlags::NODUMP)),
    ("link", |at| fs::hard_link(at.join("file"), at.join("../link"))),
    ("link in", |at| fs::hard_link(at.join("../spare"), at.join("new"))),
    ("unlink", |at| fs::remove_file(at.join("file"))),
    ("rmdir", |at| fs::remove_dir(at.join("inner"))),
    ("create", |at| fs::write(at.join("new"), "")),
    ("symlink", |at| symlink("file", at.join("new"))),
    ("O_TMPFILE", |at| Ok(rustix::fs::open(at, OFlags::TMPFILE | OFlags::RDWR, Mode::RUSR).map(drop)?)),
    ("rename out", |at| rename(at, "file", "../new", RenameFlags::empty())),
    ("rename in", |at| rename(at, "../spare", "new", RenameFlags::empty())),
    ("rename over", |at| rename(at, "../spare", "file", RenameFlags::empty())),
    ("exchange", |at| rename(at, "../spare", "file", RenameFlags::EXCHANGE)),
];

#[test]
#[ignore = "needs root and a loop device"]
fn every_call_meets_each_flag_as_it_does_on_ext4() {
    with_ext4_beside(|sandbox| {
        let mut differences = Vec::new();
        for (name, call) in CALLS {
            for (flag, flagged) in OURS.iter().flat_map(|flag| [(flag, "file"), (flag, "")]) {
                let [expected, found] = ["ext4", "mnt"].map(|top| {
                    let folder = sandbox.outside(format!("{top}/{name} {flag:?} {flagged}/folder"));
                    let file = folder.join("file");
                    fs::create_dir_all(folder.join("inner")).unwrap();
                    fs::write(folder.join("../spare"), "spare").unwrap();
                    fs::write(&file, "text").unwrap();
                    set_mode(&file, 0o4755);
                    set_xattr(&file, "user.old", b"1");
                    set_flags(folder.join(flagged), flag).unwrap();
                    let error = call(&folder).map_err(|error| error.raw_os_error());
                    let state = |name: String| {
                        let path = folder.join(&name);
                        (name, path.metadata().unwrap().mode(), fs::read(&path).ok(), flags_of(&path))
                    };
                    (error, list(&folder).into_iter().map(state).collect::<Vec<_>>())
                });
                if found != expected {
                    differences.push(format!("{name}, {flag:?} on {flagged:?}: {found:?}, not {expected:?}"));
                }
            }
        }
        assert!(differences.is_empty(), "{}", differences.join("\n"));
    });
}

#[test]
#[ignore = "needs root"]
fn no_descriptor_gets_round_a_flag() {
    let sandbox = Sandbox::mounted();
    sandbox.write("file", "text");
    let earlier = sandbox.open("file");
    for flag in [IFlags::IMMUTABLE, IFlags::APPEND] {
        set_flags(sandbox.path("file"), flag).unwrap();
        assert_errno(earlier.write_at(b"x", 0), libc::EPERM);
        assert_errno(copy_file_range(&earlier, Some(&mut 0), &earlier, Some(&mut 2), 2), libc::EPERM);
    }
    let mut file = open(&sandbox.point, OFlags::RDWR | OFlags::APPEND).unwrap();
    sandbox.assert_holds("file", "text");
    file.write_all(b" and more").unwrap();
    // SAFETY: the kernel picks an address that is not in use.
    let mapping = unsafe {
        libc::mmap(std::ptr::null_mut(), 4096, libc::PROT_WRITE, libc::MAP_SHARED, file.as_raw_fd(), 0)
    };
    assert_eq!(mapping, libc::MAP_FAILED);
    fcntl_setfl(&file, OFlags::empty()).unwrap();
    assert_errno(file.write_at(b"x", 0), libc::EPERM);
    sandbox.assert_holds("file", "text and more");
}

#[test]
#[ignore = "needs root"]
fn a_page_that_was_changed_before_the_flag_was_set_is_kept() {
    let sandbox = Sandbox::undisturbed();
    sandbox.mount(&[]);
    sandbox.write("file", "old");
    let file = sandbox.open("file");
    let mapping = Mapping::of(&file);
    mapping.write(0, b"new");
    ioctl_setflags(&file, IFlags::IMMUTABLE).unwrap();
    mapping.sync().unwrap();
    drop((mapping, file));
    sandbox.remount();
    sandbox.assert_holds("file", "new");
}

#[test]
#[ignore = "needs root"]
fn flags_last_and_snapshots_and_clones_keep_to_them() {
    let sandbox = Sandbox::mounted();
    sandbox.shell("cd mnt && mkdir tree && echo log > tree/log && chattr +a tree/log && chattr +id tree");
    sandbox.run(&["snapshot", "create", "mnt", "one"]);
    sandbox.run(&["clone", "mnt/tree", "mnt/copy"]);
    sandbox.refuses(&["clone", "mnt/tree/log", "mnt/tree/other"], 1, "not permitted");
    sandbox.shell("chattr -i mnt/tree");
    sandbox.before_and_after_remount(|| {
        assert_eq!(flags_of(sandbox.path("tree")), IFlags::NODUMP);
        for tree in [".snapshots/one/tree", "copy"] {
            assert_eq!(flags_of(sandbox.path(tree)), IFlags::IMMUTABLE | IFlags::NODUMP);
            assert_eq!(flags_of(sandbox.path(tree).join("log")), IFlags::APPEND);
        }
    });
    assert_errno(set_flags(sandbox.path(".snapshots/one/tree"), IFlags::empty()), libc::EROFS);
}

#[test]
#[ignore = "needs root"]
fn an_ordinary_user_cannot_make_a_file_immutable() {
    let sandbox = Sandbox::of_ordinary_user();
    sandbox.mount(&[]);
    sandbox.shell("touch mnt/file && chattr +d mnt/file");
    fail(&mut sandbox.script("chattr +i mnt/file"), 1, "not permitted");
    assert_eq!(sandbox.shell("lsattr mnt/file").replace('-', ""), "d mnt/file\n");
}

#[test]
fn a_flag_that_would_not_be_kept_is_refused() {
    let sandbox = Sandbox::mounted();
    sandbox.write("file", "");
    assert_errno(set_flags(sandbox.path("file"), IFlags::NODUMP | IFlags::SYNC), libc::EOPNOTSUPP);
    assert_eq!(flags_of(sandbox.path("file")), IFlags::empty());
}
