//! Being the upper layer of overlayfs.

use std::os::unix::fs::MetadataExt;

use rustix::fs::{CWD, RenameFlags, renameat_with};

use crate::harness::*;

#[test]
fn a_rename_can_leave_a_whiteout() {
    let sandbox = Sandbox::mounted();
    sandbox.shell("cd mnt && mkdir folder && echo text > file && echo other > taken");
    let rename = |from, to, flags| {
        renameat_with(CWD, sandbox.path(from), CWD, sandbox.path(to), RenameFlags::WHITEOUT | flags)
    };
    assert_errno(rename("file", "taken", RenameFlags::NOREPLACE), libc::EEXIST);
    rename("file", "taken", RenameFlags::empty()).unwrap();
    rename("folder", "moved", RenameFlags::NOREPLACE).unwrap();
    sandbox.before_and_after_remount(|| {
        sandbox.assert_holds("taken", "text\n");
        assert!(sandbox.metadata("moved").is_dir() && sandbox.metadata("").nlink() == 3);
        for whiteout in ["file", "folder"].map(|name| sandbox.metadata(name)) {
            assert_eq!((whiteout.mode(), whiteout.rdev(), whiteout.nlink()), (libc::S_IFCHR, 0, 1));
        }
    });
    sandbox.run(&["check", "mnt"]);
}

#[test]
#[ignore = "needs root"]
fn an_overlay_keeps_its_changes_in_a_mount() {
    let sandbox = Sandbox::isolated();
    sandbox.mount(&["-o", "allow_other"]);
    sandbox.shell(
        "mkdir -p lower/folder merged mnt/upper mnt/work
         for name in changed deleted renamed folder/hidden; do echo $name > lower/$name; done",
    );
    let in_overlay = |script: &str| {
        sandbox.shell(&format!(
            "mount -t overlay none -o lowerdir=lower,upperdir=mnt/upper,workdir=mnt/work merged
             (cd merged && {script}); umount merged"
        ))
    };
    in_overlay("echo more >> changed && rm -r deleted folder && mkdir folder && mv renamed folder/");
    sandbox.remount();
    let found = in_overlay("grep -r . | sort");
    assert_eq!(found, "changed:changed\nchanged:more\nfolder/renamed:renamed\n");
}
