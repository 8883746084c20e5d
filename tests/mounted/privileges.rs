//! Which changes cost a file setuid, setgid and its capabilities. The answer is whatever ext4 does.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt, chown};
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::thread;

use rustix::fs::{FallocateFlags, XattrFlags, copy_file_range, fallocate, setxattr};
use rustix::process::{Gid, Uid};
use rustix::thread::{self as this_thread, CapabilitySet};

use crate::attributes::{ACCESS_ACL, acl, set_xattr, xattr};
use crate::harness::*;

const CAPABILITY: &str = "security.capability";
const OWNER: u32 = 1000;
const GROUP: u32 = 2000;

#[derive(Clone, Copy, Debug)]
struct User {
    uid: u32,
    gid: u32,
    other_group: u32,
    has_fsetid: bool,
}

const STRANGER: User = User { uid: NOBODY, gid: NOBODY, other_group: 1, has_fsetid: false };
const USERS: [User; 8] = [
    STRANGER,
    User { gid: GROUP, ..STRANGER },
    User { other_group: GROUP, ..STRANGER },
    User { has_fsetid: true, ..STRANGER },
    User { uid: OWNER, ..STRANGER },
    User { uid: OWNER, other_group: GROUP, ..STRANGER },
    User { uid: 0, ..STRANGER },
    User { uid: 0, has_fsetid: true, ..STRANGER },
];

impl User {
    /// Linux keeps credentials for each thread, so this changes no other's.
    fn run(self, work: impl FnOnce() + Send) {
        let become_user = || {
            let (uid, gid) = (Uid::from_raw(self.uid), Gid::from_raw(self.gid));
            this_thread::set_keep_capabilities(true).unwrap();
            this_thread::set_thread_groups(&[Gid::from_raw(self.other_group)]).unwrap();
            this_thread::set_thread_res_gid(gid, gid, gid).unwrap();
            this_thread::set_thread_res_uid(uid, uid, uid).unwrap();
            let mut sets = this_thread::capabilities(None).unwrap();
            sets.effective.set(CapabilitySet::FSETID, self.has_fsetid);
            this_thread::set_capabilities(None, sets).unwrap();
        };
        thread::scope(|scope| {
            scope.spawn(|| {
                become_user();
                work();
            });
        });
    }
}

#[repr(align(4096))]
struct Page([u8; 4096]);

fn open(path: &Path, flags: i32) -> File {
    File::options().read(true).write(true).custom_flags(flags).open(path).unwrap()
}

fn allocate(path: &Path, mode: FallocateFlags) {
    fallocate(open(path, 0), mode, 0, 16_384).unwrap();
}

type Change = fn(&Path);

/// Only the owner and root may make some of these. What the others' attempts leave is compared all the same.
const CHANGES: [(&str, Change); 15] = [
    ("write", |path| open(path, libc::O_APPEND).write_all(b"more").unwrap()),
    ("direct write", |path| open(path, libc::O_DIRECT).write_all_at(&Page([1; 4096]).0, 0).unwrap()),
    ("mapped write", |path| Mapping::of(&open(path, 0)).write(0, b"new")),
    ("truncate", |path| open(path, 0).set_len(1).unwrap()),
    ("truncate to the same size", |path| open(path, 0).set_len(8192).unwrap()),
    ("O_TRUNC", |path| drop(open(path, libc::O_TRUNC))),
    ("allocate", |path| allocate(path, FallocateFlags::empty())),
    ("zero", |path| allocate(path, FallocateFlags::ZERO_RANGE)),
    ("punch", |path| allocate(path, FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE)),
    ("copy", |path| {
        let file = open(path, 0);
        assert_eq!(copy_file_range(&file, Some(&mut 0), &file, Some(&mut 4096), 100), Ok(100));
    }),
    ("splice", |path| {
        let (mut reader, mut writer) = std::io::pipe().unwrap();
        writer.write_all(b"piped").unwrap();
        drop(writer);
        // The standard library splices from a pipe to a file.
        assert_eq!(std::io::copy(&mut reader, &mut open(path, 0)).unwrap(), 5);
    }),
    ("chown", |path| drop(chown(path, Some(OWNER), None))),
    ("chgrp", |path| drop(chown(path, None, Some(NOBODY)))),
    ("ACL", |path| _ = setxattr(path, ACCESS_ACL, &acl([7, 7, 6, 6, 6]), XattrFlags::empty())),
    ("open", |path| drop(open(path, 0))),
];

pub fn with_ext4_beside(test: impl FnOnce(&Sandbox)) {
    let sandbox = Sandbox::isolated();
    sandbox.shell(
        "truncate -s 64M image && mkfs.ext4 -q -b 4096 image && mkdir ext4 && mount -o loop image ext4",
    );
    sandbox.mount(&["-o", "allow_other,suid"]);
    test(&sandbox);
    sandbox.shell("umount ext4");
}

fn make_privileged(path: &Path, bytes: &[u8], mode: u32) {
    fs::write(path, bytes).unwrap();
    chown(path, Some(OWNER), Some(GROUP)).unwrap();
    set_mode(path, mode);
}

/// It asks for the mode alone, which the kernel answers from its cache if it can.
fn privileges(path: &Path) -> (String, bool) {
    let (flags, mask) = (rustix::fs::AtFlags::empty(), rustix::fs::StatxFlags::MODE);
    let mode = rustix::fs::statx(rustix::fs::CWD, path, flags, mask).unwrap().stx_mode;
    (format!("{mode:o}"), xattr(path, CAPABILITY).is_ok())
}

#[test]
#[ignore = "needs root and a loop device"]
fn every_change_by_every_user_leaves_the_privileges_that_it_does_on_ext4() {
    // Version 2, granting one capability.
    let capability = [0x0200_0000_u32, 1, 0, 0, 0].map(u32::to_le_bytes).concat();
    let files = [(0o6777, true), (0o6767, false), (0o2767, true), (0o2777, false), (0o777, true)];
    with_ext4_beside(|sandbox| {
        let (mut cases, mut differences) = (Vec::new(), Vec::new());
        for (name, change) in CHANGES {
            for (user, (mode, is_capable)) in
                USERS.into_iter().flat_map(|user| files.map(|file| (user, file)))
            {
                let [expected, found] = ["ext4", "mnt"].map(|folder| {
                    let path = sandbox.outside(folder).join(cases.len().to_string());
                    make_privileged(&path, &[1; 8192], mode);
                    if is_capable {
                        set_xattr(&path, CAPABILITY, &capability);
                    }
                    privileges(&path);
                    user.run(|| change(&path));
                    privileges(&path)
                });
                if found != expected {
                    differences.push(format!("{name} of {mode:o} by {user:?}: {found:?}, not {expected:?}"));
                }
                cases.push(expected);
            }
        }
        assert!(differences.is_empty(), "{}", differences.join("\n"));
        sandbox.remount();
        for (number, expected) in cases.into_iter().enumerate() {
            assert_eq!(privileges(&sandbox.path(number.to_string())), expected);
        }
    });
}

#[test]
#[ignore = "needs root"]
fn a_changed_program_no_longer_runs_as_its_owner() {
    let sandbox = Sandbox::isolated();
    sandbox.mount(&["-o", "allow_other,suid"]);
    let program = fs::read("/usr/bin/id").unwrap();
    let changes: [fn(&File, u64); 3] = [
        |file, end| file.write_all_at(b"more", end).unwrap(),
        |file, end| fallocate(file, FallocateFlags::empty(), end, 4096).unwrap(),
        |file, mut end| assert_eq!(copy_file_range(file, Some(&mut 0), file, Some(&mut end), 9), Ok(9)),
    ];
    for (number, change) in changes.into_iter().enumerate() {
        let path = sandbox.path(number.to_string());
        make_privileged(&path, &program, 0o4777);
        let runs_as = || succeed(sandbox.command(&path).arg0("id").arg("-u").uid(NOBODY).gid(NOBODY));
        assert_eq!(runs_as().trim(), OWNER.to_string());
        STRANGER.run(|| change(&open(&path, 0), program.len() as u64));
        assert_eq!(runs_as().trim(), NOBODY.to_string());
        assert_eq!(fs::metadata(&path).unwrap().mode() & 0o7777, 0o777);
    }
}
