//! Keeping the history and using it, while the kernel has it in its caches.

use std::fs;
use std::os::unix::process::CommandExt;

use serde_json::{Value, json};

use crate::harness::*;

/// All that a user can see of a tree, but for inode numbers and ctimes.
fn describe(sandbox: &Sandbox, folder: &str) -> String {
    sandbox.shell(&format!(
        "cd {folder} && find . -printf '%p %y %m %n %s %T@ %l\\n' -type f -exec cksum {{}} \\; | sort"
    ))
}

fn log(sandbox: &Sandbox) -> String {
    fs::read_to_string(sandbox.store.join("log")).unwrap()
}

#[test]
fn a_rollback_shows_at_once_and_can_be_undone() {
    let sandbox = Sandbox::mounted();
    sandbox.run(&["dataset", "create", "mnt/web"]);
    sandbox.shell(
        "cd mnt/web && mkdir -p a/b c && echo 1 | tee a/b/deep a/same-size c/gone a/linked && ln a/linked a/link && ln -s a sym",
    );
    let mut states = Vec::new();
    for (path, folder) in [("mnt/web", "mnt/web"), ("mnt", "mnt"), ("mnt/web/a", "mnt/web/a")] {
        let then = describe(&sandbox, folder);
        sandbox.run(&["snapshot", "create", path, &states.len().to_string()]);
        sandbox.shell(
            "cd mnt/web/a && touch -r same-size ../time && echo 2 > same-size && touch -r ../time same-size
             mv b moved && mkdir b && echo new > b/deep && chmod 700 . && rm -r ../c link",
        );
        let now = describe(&sandbox, folder);
        assert!(!sandbox.path("web/a/link").exists());
        assert!(
            sandbox
                .run(&["snapshot", "rollback", path, &states.len().to_string(), "-n"])
                .contains("changed  /web/a/same-size")
        );
        assert_eq!(describe(&sandbox, folder), now);

        let said = sandbox.run(&["snapshot", "rollback", path, &states.len().to_string()]);
        assert_eq!(sandbox.run(&["snapshot", "diff", path, &states.len().to_string(), "--path", path]), "");
        sandbox.before_and_after_remount(|| assert_eq!(describe(&sandbox, folder), then, "{path}"));
        states.push((said.split('`').nth(1).unwrap().to_owned(), now));
    }
    let (undo, expected) = &states[0];
    sandbox.run(&["snapshot", "rollback", "mnt/web", undo]);
    assert_eq!(&describe(&sandbox, "mnt/web"), expected);
    sandbox.run(&["snapshot", "rollback", "mnt/web/c", "mnt/.snapshots/1"]);
    sandbox.assert_holds("web/c/gone", "1\n");
    sandbox.refuses(&["snapshot", "rollback", "mnt/web/time", "0"], 1, "has no /web/time");
    assert!(log(&sandbox).contains("back to the snapshot `2` of the dataset `/web`; the path is /web/a\n"));
    sandbox.run(&["check", "mnt"]);
}

#[test]
fn versions_lists_each_form_once_though_the_file_is_gone() {
    let sandbox = Sandbox::mounted();
    for (name, text) in [("a", "one"), ("b", "two!"), ("c", "one")] {
        sandbox.shell(&format!("cd mnt && mkdir -p folder && printf {text} > new && mv new folder/file"));
        sandbox.run(&["snapshot", "create", "mnt", name]);
    }
    let forms = || {
        let versions = sandbox.json(&["snapshot", "versions", "mnt/folder/file"]);
        Value::from_iter(
            versions.as_array().unwrap().iter().map(|it| json!([it["size"], it["snapshots"], it["current"]])),
        )
    };
    assert_eq!(forms(), json!([[3, ["a", "c"], true], [4, ["b"], false]]));
    sandbox.shell("rm -r mnt/folder");
    assert_eq!(forms(), json!([[3, ["a", "c"], false], [4, ["b"], false]]));
    assert!(sandbox.run(&["snapshot", "versions", "mnt/folder/file"]).contains("  a, c\n"));
    sandbox.refuses(&["snapshot", "versions", "mnt/folder"], 1, "is a folder");
    sandbox.refuses(&["snapshot", "versions", "mnt/never"], 1, "now or in any snapshot");
}

#[test]
fn diff_takes_a_path_in_the_mount_or_as_it_lists_them() {
    let sandbox = Sandbox::mounted();
    sandbox.run(&["dataset", "create", "mnt/web"]);
    sandbox.shell("cd mnt/web && mkdir etc etcetera && touch etc/mode etcetera/file");
    sandbox.run(&["snapshot", "create", "mnt/web", "one"]);
    sandbox.shell("cd mnt/web && chmod 600 etc/mode etcetera/file");
    for path in ["/etc", "etc/", "mnt/web/etc"] {
        let expected = json!([{"change": "changed", "type": "file", "path": "/etc/mode", "contents": false}]);
        assert_eq!(sandbox.json(&["snapshot", "diff", "mnt/web", "one", "--path", path]), expected);
    }
}

#[test]
fn a_purge_asks_stops_at_a_hold_and_leaves_no_name_in_the_log() {
    let sandbox = Sandbox::mounted();
    sandbox.run(&["dataset", "create", "mnt/web"]);
    sandbox.shell("cd mnt/web && echo secret | tee leaked-key other");
    ["mnt/web", "mnt"].iter().for_each(|dir| _ = sandbox.run(&["snapshot", "create", dir, "one"]));
    sandbox.run(&["snapshot", "rollback", "mnt/web/leaked-key", "one"]);
    let paths = ["web/leaked-key", "web/.snapshots/one/leaked-key", ".snapshots/one/web/leaked-key"];

    let listed = sandbox.run(&["snapshot", "purge", "mnt/web/leaked-key", "--dry-run"]);
    assert!(paths.iter().all(|path| listed.contains(&format!("7 B  /{path}\n"))), "{listed}");
    sandbox.refuses(&["snapshot", "purge", "mnt/web/leaked-key"], 1, "nothing was purged");
    sandbox.run(&["snapshot", "hold", "mnt", "one"]);
    sandbox.refuses(&["snapshot", "purge", "mnt/web/leaked-key", "--yes"], 1, "/.snapshots/one is held");
    sandbox.refuses(&["snapshot", "purge", "mnt/web/.snapshots/one/leaked-key"], 2, "outside .snapshots");
    sandbox.run(&["snapshot", "release", "store/.snapshots/one"]);
    sandbox.shell("ln -s web mnt/link");
    sandbox.refuses(&["snapshot", "purge", "mnt/link/leaked-key", "--yes"], 2, "is a symlink");
    paths.iter().for_each(|path| sandbox.assert_holds(path, "secret\n"));

    succeed(&mut sandbox.session("echo yes | oncefs snapshot purge mnt/web/leaked-key"));
    assert!(paths.iter().all(|path| !sandbox.path(path).exists()));
    assert_eq!(list(sandbox.path("web/.snapshots/one")), ["other"]);
    eventually("the kernel has forgotten it", || {
        sandbox.oncefs(&["gc", "mnt"]).output().unwrap().status.success()
    });
    assert!(log(&sandbox).contains("purged a path of the dataset `/web`"));
    assert_eq!(sandbox.shell("grep -rla leaked-key store || true"), "");
    sandbox.run(&["check", "--data", "mnt"]);
}

#[test]
fn a_held_snapshot_outlasts_delete_and_prune_and_the_log_has_each_deletion() {
    let sandbox = Sandbox::mounted();
    ["a", "b", "c", "d", "e"].iter().for_each(|name| _ = sandbox.run(&["snapshot", "create", "mnt", name]));
    sandbox.run(&["snapshot", "hold", "mnt", "a"]);
    sandbox.remount();
    sandbox.refuses(&["snapshot", "delete", "mnt", "b", "a"], 1, "is held");
    sandbox.refuses(&["snapshot", "delete", "mnt", "b", "z"], 1, "no snapshot `z`");
    assert_eq!(sandbox.json(&["snapshot", "list", "mnt"])[0]["held"], true);
    sandbox.run(&["snapshot", "delete", "mnt/.snapshots/b", "mnt/.snapshots/c"]);
    sandbox.umount();
    assert_eq!(
        sandbox.json(&["snapshot", "prune", "store", "--keep-last", "1"])["snapshots"][0]["reason"],
        "held"
    );
    let deleted =
        |name| format!("HISTORY] user {} deleted the snapshot `{name}`", rustix::process::getuid().as_raw());
    assert_eq!(
        ["a", "b", "c", "d", "e"].map(|name| log(&sandbox).contains(&deleted(name))),
        [false, true, true, true, false]
    );
}

#[test]
fn prune_keeps_hours_and_spans_of_time() {
    let sandbox = Sandbox::mounted();
    for time in ["01T09:10", "01T09:50", "01T10:10", "03T09:00", "03T09:30"] {
        let name = sandbox.run(&["snapshot", "create", "mnt", "--time", &format!("2025-03-{time}:00Z")]);
        assert_eq!(name, format!("auto-2025-03-{}00\n", time.replace('T', "-").replace(':', "")));
    }
    let rules = ["snapshot", "prune", "mnt", "--keep-within", "1d", "--keep-hourly", "2", "--json"];
    let report: Value = serde_json::from_str(&succeed(sandbox.oncefs(&rules).env("TZ", "UTC"))).unwrap();
    let reasons =
        Value::from_iter(report["snapshots"].as_array().unwrap().iter().map(|it| it["reason"].clone()));
    assert_eq!(reasons, json!([null, "hourly 2", "hourly 1", "within", "within"]));
    sandbox.refuses(&["snapshot", "prune", "mnt", "--keep-within", "6m"], 2, "months");
}

#[test]
#[ignore = "needs root"]
fn chmod_closes_the_snapshots_to_other_users_for_good() {
    let sandbox = Sandbox::new();
    sandbox.mount(&["-o", "allow_other"]);
    sandbox.run(&["dataset", "create", "mnt/web"]);
    sandbox.write("web/file", "text");
    for (dir, file) in [("mnt", "web/file"), ("mnt/web", "file")] {
        sandbox.run(&["snapshot", "create", dir, "one"]);
        let read = || {
            let mut command = sandbox.script(&format!("cat {dir}/.snapshots/one/{file}"));
            command.uid(NOBODY).gid(NOBODY);
            command
        };
        assert_eq!(succeed(&mut read()), "text");
        sandbox.shell(&format!("chmod 700 {dir}/.snapshots"));
        fail(&mut read(), 1, "Permission denied");
        sandbox.umount();
        sandbox.mount(&["-o", "allow_other"]);
        fail(&mut read(), 1, "Permission denied");
        sandbox.shell(&format!("chown {NOBODY} {dir}/.snapshots"));
        assert_eq!(succeed(&mut read()), "text");
    }
}

#[test]
fn a_core_dump_that_has_filled_the_store_can_be_purged() {
    let sandbox = Sandbox::new();
    sandbox.mount(&["-o", "size=32m"]);
    sandbox.write("core", noise(1, 8 * MIB));
    sandbox.run(&["snapshot", "create", "mnt", "one"]);
    assert_errno(fs::write(sandbox.path("rest"), noise(2, 32 * MIB)), libc::ENOSPC);
    (0..).map_while(|number| fs::write(sandbox.path(number.to_string()), noise(number, 4096)).ok()).count();
    sandbox.run(&["snapshot", "purge", "mnt/core", "--yes"]);
    eventually("its space is back", || sandbox.stat("stored_bytes") < 20 * MIB as u64);
}

#[test]
fn a_purged_file_that_was_open_is_wiped_once_it_is_closed() {
    let sandbox = Sandbox::mounted();
    sandbox.shell("mkdir -p mnt/folder/inner && echo its-bytes > mnt/folder/inner/leaked-key");
    let (file, folder) =
        (sandbox.open("folder/inner/leaked-key"), fs::File::open(sandbox.path("folder")).unwrap());
    sandbox.run(&["snapshot", "purge", "mnt/folder", "--yes"]);
    sandbox.refuses(&["gc", "mnt"], 1, "has a purged file open");
    drop((file, folder));
    eventually("the kernel has forgotten it", || {
        sandbox.oncefs(&["gc", "mnt"]).output().unwrap().status.success()
    });
    assert_eq!(sandbox.shell("grep -rlaE 'leaked-key|its-bytes' store || true"), "");
}

#[test]
#[ignore = "needs root"]
fn a_user_who_is_in_a_snapshot_already_cannot_run_its_setuid_programs_once_it_is_closed() {
    let sandbox = Sandbox::new();
    sandbox.mount(&["-o", "allow_other,suid"]);
    sandbox.shell("install -m 4755 /usr/bin/id mnt/privileged && install /usr/bin/id mnt/plain");
    sandbox.run(&["snapshot", "create", "mnt", "one"]);
    let run = |program| {
        sandbox.script(&format!(
            "cd mnt/.snapshots/one && chroot --skip-chdir --userspec={NOBODY} / ./{program} -u"
        ))
    };
    assert_eq!(succeed(&mut run("privileged")), "0\n");
    sandbox.shell("chmod 700 mnt/.snapshots");
    fail(&mut run("privileged"), 126, "Permission denied");
    assert_eq!(succeed(&mut run("plain")), format!("{NOBODY}\n"));
}

#[test]
fn gc_wipes_a_deleted_file_when_it_is_asked_to() {
    let sandbox = Sandbox::new();
    sandbox.run(&["init", "store", "--compression", "none"]);
    sandbox.mount(&[]);
    sandbox.write("kept", noise(1, MIB));
    sandbox.shell("echo telling > mnt/telling && sync mnt && grep -rq telling store/packs && rm mnt/telling");
    sandbox.run(&["gc", "--wipe", "mnt"]);
    fail(&mut sandbox.script("grep -r -D skip telling store"), 1, "");
    sandbox.assert_holds("kept", noise(1, MIB));
}
