//! A mount point leads to the store that was mounted, wherever that is now and whatever lies at its path.

use std::fs;

use rustix::process::Signal;

use crate::harness::*;

/// Runs each command on the mount point, which has the file `file`, and unmounts it.
fn use_every_command(sandbox: &Sandbox) {
    sandbox.run(&["snapshot", "create", "mnt", "one"]);
    sandbox.run(&["clone", "mnt/file", "mnt/copy"]);
    sandbox.assert_holds(".snapshots/one/file", "text");
    sandbox.assert_holds("copy", "text");
    assert!(sandbox.run(&["stats", "--json", "mnt"]).contains("\"files\": 2"));
    for command in [&["du", "mnt/file"][..], &["gc", "mnt"], &["check", "--data", "--repair", "mnt"]] {
        sandbox.run(command);
    }
    sandbox.umount();
}

fn listing(sandbox: &Sandbox) -> String {
    sandbox.shell("find store -printf '%p %s %T@\\n'")
}

#[test]
fn a_renamed_store_is_reached_and_its_successor_is_left_alone() {
    let sandbox = Sandbox::mounted();
    sandbox.write("file", "text");
    sandbox.shell("mv store moved");
    sandbox.run(&["init", "store"]);
    let before = listing(&sandbox);
    sandbox.refuses(&["umount", "store"], 1, "not mounted");
    use_every_command(&sandbox);
    assert_eq!(listing(&sandbox), before);
    assert!(sandbox.run(&["snapshot", "list", "moved"]).contains("one"));
}

#[test]
fn a_renamed_store_is_unmounted_by_its_new_name() {
    let sandbox = Sandbox::mounted();
    sandbox.shell("mv store moved");
    when_not_busy(&mut sandbox.oncefs(&["umount", "moved"]));
    assert!(!sandbox.is_mounted() && !sandbox.store.exists());
}

#[test]
fn a_deleted_store_says_so_and_is_unmounted() {
    let sandbox = Sandbox::undisturbed();
    sandbox.mount(&[]);
    sandbox.shell("mv store doomed && rm -r doomed");
    sandbox.run(&["init", "store"]);
    let before = listing(&sandbox);
    sandbox.refuses(&["snapshot", "create", "mnt", "one"], 1, "deleted");
    assert!(sandbox.run(&["stats", "mnt"]).contains("deleted"));
    assert_errno(fs::write(sandbox.path("file"), "text"), libc::EROFS);
    sandbox.refuses(&["umount", "mnt"], 1, "deleted");
    assert!(!sandbox.is_mounted());
    assert_eq!(listing(&sandbox), before);
}

#[test]
fn a_stale_mount_leads_to_its_store_but_to_no_other() {
    let sandbox = Sandbox::mounted();
    sandbox.crash();
    sandbox.run(&["snapshot", "create", "mnt", "one"]);
    sandbox.shell("mv store moved");
    sandbox.run(&["init", "store"]);
    sandbox.refuses(&["snapshot", "create", "mnt", "two"], 1, "name the store");
    sandbox.refuses(&["umount", "mnt"], 1, "daemon had died");
}

#[test]
#[ignore = "needs root"]
fn a_signal_unmounts_a_mount_whose_parent_was_renamed() {
    let sandbox = Sandbox::isolated();
    sandbox.run(&["mount", "store", "old/mnt"]);
    sandbox.shell("mv old new");
    sandbox.signal(Signal::TERM);
    eventually("the daemon has ended", || !sandbox.store.join("control").exists());
    fs::remove_dir(sandbox.outside("new/mnt")).unwrap();
}

#[test]
#[ignore = "needs root"]
fn a_store_whose_disk_was_unmounted_lazily_is_reached() {
    let sandbox = Sandbox::isolated();
    sandbox.shell("mkdir store && mount -t tmpfs none store");
    sandbox.mount(&[]);
    sandbox.write("file", "text");
    sandbox.shell("umount -l store");
    use_every_command(&sandbox);
    assert_eq!(list(&sandbox.store), [""; 0]);
}

#[test]
#[ignore = "needs root"]
fn from_another_network_namespace_the_way_is_through_the_store() {
    let sandbox = Sandbox::mounted();
    let elsewhere = |arguments: &[&str]| {
        let mut command = sandbox.command("unshare");
        command.arg("--net").arg(&sandbox.program).args(arguments);
        command
    };
    succeed(&mut elsewhere(&["snapshot", "create", "mnt", "one"]));
    assert_eq!(list(sandbox.path(".snapshots")), ["one"]);
    when_not_busy(&mut elsewhere(&["umount", "mnt"]));
}

/// Git, and the tools that copy to a bucket, leave them out.
#[test]
fn a_store_works_without_its_empty_folders() {
    let sandbox = Sandbox::new();
    sandbox.run(&["init", "store"]);
    for round in 0..2 {
        assert!(sandbox.shell("find store -type d -empty -print -delete").contains("packs/open"));
        sandbox.run(&["check", "--data", "store"]);
        sandbox.mount(&[]);
        sandbox.write(format!("file {round}"), noise(round, MIB));
        sandbox.run(&["gc", "mnt"]);
        sandbox.umount();
    }
    sandbox.mount(&[]);
    for round in 0..2 {
        sandbox.assert_holds(format!("file {round}"), noise(round, MIB));
    }
}
