//! Who may do what. These tests change users, which takes root.

use std::fs::File;
use std::io::Read;
use std::os::fd::AsRawFd;
use std::os::unix::fs::MetadataExt;
use std::os::unix::process::CommandExt;
use std::process::{Command, Stdio};

use rustix::fs::CWD;
use rustix::mount::{MoveMountFlags, OpenTreeFlags, move_mount, open_tree};

use crate::attributes::{ACCESS_ACL, acl, set_xattr};
use crate::harness::*;

const EVERYONE: [&str; 2] = ["-o", "allow_other,suid,dev"];

fn as_user(user: u32, mut command: Command) -> Command {
    command.uid(user).gid(user);
    command
}

#[test]
#[ignore = "needs root"]
fn the_other_tests_pass_for_an_ordinary_user() {
    let sandbox = Sandbox::of_ordinary_user();
    let mut tests = sandbox.command(sandbox.copy_of_program(&std::env::current_exe().unwrap()));
    let report = succeed(tests.env(PROGRAM_VARIABLE, &sandbox.program));
    assert!(report.contains("signals_unmount_and_lose_nothing ... ok"), "{report}");
}

#[test]
#[ignore = "needs root"]
fn a_mount_is_its_owners_alone_by_default() {
    let sandbox = Sandbox::mounted();
    sandbox.shell("echo public > mnt/file && chmod 644 mnt/file");
    fail(&mut as_user(NOBODY, sandbox.script("cat mnt/file")), 1, "Permission denied");
}

#[test]
#[ignore = "needs root"]
fn other_users_are_held_to_modes_and_acls() {
    let sandbox = Sandbox::new();
    sandbox.mount(&EVERYONE);
    sandbox
        .shell("cd mnt && echo 1 > public && chmod 644 public && umask 077 && echo 2 | tee private granted");
    set_xattr(sandbox.path("granted"), ACCESS_ACL, &acl([6, 4, 0, 4, 0]));
    sandbox.run(&["snapshot", "create", "mnt", "one"]);
    for folder in ["mnt", "mnt/.snapshots/one"] {
        let nobody = |script| as_user(NOBODY, sandbox.script(&format!("cd {folder} && {script}")));
        assert_eq!(succeed(&mut nobody("cat public granted")), "1\n2\n");
        for script in ["cat private", "tee granted", "touch new", "rm -f public"] {
            fail(&mut nobody(script), 1, "Permission denied");
        }
    }
}

#[test]
#[ignore = "needs root"]
fn owners_devices_and_setgid_folders_are_kept() {
    let sandbox = Sandbox::new();
    sandbox.mount(&EVERYONE);
    sandbox.shell("cd mnt && mknod zero c 1 5 && mknod disk b 259 70000 && mkdir -m 2777 team && chown 4000000000:77 team");
    assert_eq!(sandbox.shell("head -c 2 mnt/zero"), "\0\0");
    succeed(&mut as_user(
        NOBODY,
        sandbox.script("umask 022 && mkdir mnt/team/folder && touch mnt/team/file"),
    ));
    sandbox.before_and_after_remount(|| {
        let shown = sandbox.shell("cd mnt && stat -c '%u:%g %a' team team/folder team/file");
        assert_eq!(shown, "4000000000:77 2777\n65534:77 2755\n65534:77 644\n");
        assert_eq!(sandbox.metadata("disk").rdev(), rustix::fs::makedev(259, 70_000));
    });
}

#[test]
#[ignore = "needs root"]
fn only_the_owner_and_root_may_control_a_mount() {
    let sandbox = Sandbox::of_ordinary_user();
    sandbox.mount(&[]);
    sandbox.shell("echo text > mnt/file");
    for command in [
        &["stats", "mnt"][..],
        &["gc", "store"],
        &["snapshot", "create", "mnt", "theirs"],
        &["umount", "mnt"],
    ] {
        fail(&mut as_user(1, sandbox.oncefs(command)), 1, "owner");
    }
    succeed(&mut as_user(0, sandbox.oncefs(&["snapshot", "create", "mnt", "by-root"])));
    assert_eq!(sandbox.shell("cat mnt/.snapshots/*/file"), "text\n");
    when_not_busy(&mut as_user(0, sandbox.oncefs(&["umount", "mnt"])));
    // What root does to the unmounted store must leave it usable by its owner.
    succeed(&mut as_user(0, sandbox.oncefs(&["snapshot", "delete", "store", "by-root"])));
    succeed(&mut as_user(0, sandbox.oncefs(&["gc", "store"])));
    assert_eq!(sandbox.shell("find store ! -user nobody"), "");
}

#[test]
#[ignore = "needs root"]
fn a_clone_reaches_no_file_that_its_mode_forbids() {
    let sandbox = Sandbox::of_ordinary_user();
    sandbox.mount(&[]);
    sandbox.shell("cd mnt && mkdir tree closed && echo secret > tree/file && chmod 0 tree/file && chmod 500 closed && touch plain");
    sandbox.refuses(&["clone", "mnt/tree/file", "mnt/copy"], 1, "Permission denied");
    sandbox.refuses(&["clone", "mnt/tree", "mnt/copy"], 1, "may not read");
    sandbox.refuses(&["clone", "mnt/plain", "mnt/closed/copy"], 1, "Permission denied");
    assert_eq!(sandbox.shell("ls mnt"), "closed\nplain\ntree\n");
}

#[test]
#[ignore = "needs root"]
fn an_idmapped_mount_shifts_the_owners() {
    let sandbox = Sandbox::isolated();
    sandbox.mount(&EVERYONE);
    sandbox.shell(
        "mkdir shifted && echo text > mnt/file && chmod 600 mnt/file && setfattr -n trusted.mark mnt/file",
    );
    let mut owner = sandbox.script("exec unshare --user sh -c 'echo; read -r word'");
    let mut owner = owner.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
    owner.stdout.take().unwrap().read_exact(&mut [0]).unwrap();
    sandbox.shell(&format!("cd /proc/{}; echo 0 100000 65536 | tee uid_map gid_map", owner.id()));
    let users = File::open(format!("/proc/{}/ns/user", owner.id())).unwrap();
    drop(owner.stdin.take());
    owner.wait().unwrap();

    let tree =
        open_tree(CWD, &sandbox.point, OpenTreeFlags::OPEN_TREE_CLONE | OpenTreeFlags::OPEN_TREE_CLOEXEC)
            .unwrap();
    let attributes: [u64; 4] = [libc::MOUNT_ATTR_IDMAP, 0, 0, users.as_raw_fd() as u64];
    // SAFETY: the path ends with a zero, and `attributes` is a `struct mount_attr` of the size that is given.
    let mapped = unsafe {
        libc::syscall(
            libc::SYS_mount_setattr,
            tree.as_raw_fd(),
            c"".as_ptr(),
            libc::AT_EMPTY_PATH,
            attributes.as_ptr(),
            32usize,
        )
    };
    assert_eq!(mapped, 0, "{}", std::io::Error::last_os_error());
    move_mount(tree, "", CWD, sandbox.outside("shifted"), MoveMountFlags::MOVE_MOUNT_F_EMPTY_PATH).unwrap();

    let inside =
        "cd shifted && cat file && mkdir new && chmod 4755 file && echo more >> file && getfattr -m - file";
    assert_eq!(succeed(&mut as_user(100_000, sandbox.script(inside))), "text\n");
    let seen = sandbox.shell("stat -c '%u %a' shifted/file mnt/file; stat -c %u:%g mnt/new; umount shifted");
    assert_eq!(seen, "100000 755\n0 755\n0:0\n");
    assert!(sandbox.shell("getfattr -m - mnt/file").contains("trusted.mark"));
}
