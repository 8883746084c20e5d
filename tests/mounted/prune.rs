//! Pruning snapshots, and naming the one to delete.

use serde_json::Value;

use crate::harness::*;

fn with_snapshots(names: &[&str]) -> Sandbox {
    let sandbox = Sandbox::mounted();
    sandbox.shell("mkdir mnt/folder");
    for name in names {
        sandbox.write("file", name);
        sandbox.run(&["snapshot", "create", "mnt", name]);
    }
    sandbox
}

fn snapshots(sandbox: &Sandbox) -> Vec<String> {
    list(sandbox.path(".snapshots"))
}

#[test]
fn prune_deletes_what_no_rule_keeps_within_its_prefix() {
    let sandbox = with_snapshots(&["by hand", "n-c", "n-b", "n-a", "other"]);
    sandbox.assert_holds(".snapshots/n-c/file", "n-c");
    let rules = ["snapshot", "prune", "mnt", "--prefix", "n-", "--keep-last", "2"];
    assert!(
        sandbox.run(&[&rules[..], &["--dry-run"]].concat()).contains("would keep 2 snapshots and delete 1")
    );
    assert_eq!(snapshots(&sandbox).len(), 5);

    let report = sandbox.run(&rules);
    let line = |name| report.lines().find(|line| line.ends_with(name)).unwrap();
    assert!(line("n-c").starts_with("delete") && line("n-b").starts_with("keep    last 2"), "{report}");
    sandbox.before_and_after_remount(|| {
        assert_eq!(snapshots(&sandbox), ["by hand", "n-a", "n-b", "other"]);
        assert!(!sandbox.path(".snapshots/n-c").exists());
        sandbox.assert_holds(".snapshots/n-b/file", "n-b");
    });
}

#[test]
fn prune_works_on_a_store_that_is_not_mounted_and_reports_in_json() {
    let sandbox = with_snapshots(&["a\n", "b", "c"]);
    sandbox.umount();
    let report = sandbox.run(&["snapshot", "prune", "store", "--keep-yearly", "1", "--json"]);
    let report: Value = serde_json::from_str(&report).unwrap();
    let [oldest, _, newest] = &report["snapshots"].as_array().unwrap()[..] else { panic!("{report}") };
    assert!(oldest["name"] == r"a\x0a" && oldest["keep"] == false && oldest["reason"].is_null());
    assert!(newest["keep"] == true && newest["reason"] == "yearly 1" && report["dry_run"] == false);
    sandbox.mount(&[]);
    assert_eq!(snapshots(&sandbox), ["c"]);
}

#[test]
fn prune_goes_by_local_time() {
    let sandbox = with_snapshots(&["a"]);
    let created = |zone: &str| {
        let report =
            succeed(sandbox.oncefs(&["snapshot", "prune", "mnt", "--keep-daily", "-1"]).env("TZ", zone));
        report.split_whitespace().skip(7).take(3).map(String::from).collect::<Vec<_>>()
    };
    let (west, east) = (created("AAA+11"), created("BBB-13"));
    assert!(west[0] < east[0] && west[1] == east[1] && east[2] == "+13:00", "{west:?} {east:?}");
}

#[test]
fn prune_refuses_rules_that_keep_nothing_and_an_empty_prefix() {
    let sandbox = with_snapshots(&["a", "b"]);
    sandbox.refuses(&["snapshot", "prune", "mnt"], 2, "no rule");
    sandbox.refuses(&["snapshot", "prune", "mnt", "--keep-last", "0", "--keep-daily", "0"], 2, "no rule");
    sandbox.refuses(&["snapshot", "prune", "mnt", "--keep-last", "-2"], 2, "whole number");
    sandbox.refuses(&["snapshot", "prune", "mnt", "--keep-last", "1", "--prefix", ""], 2, "empty");
    assert_eq!(snapshots(&sandbox), ["a", "b"]);
}

#[test]
fn delete_takes_a_final_slash_or_a_path() {
    let sandbox = with_snapshots(&["a", "b", "c", "d", "e", "kept"]);
    sandbox.run(&["snapshot", "delete", "mnt", "a/"]);
    sandbox.run(&["snapshot", "delete", "mnt", "mnt/.snapshots/b/"]);
    sandbox.run(&["snapshot", "delete", "store", "mnt/.snapshots/c"]);
    sandbox.run(&["snapshot", "delete", "mnt/.snapshots/d"]);
    succeed(sandbox.oncefs(&["snapshot", "delete", "e/"]).current_dir(sandbox.path(".snapshots")));
    for path in ["mnt", "kept", "mnt/.snapshots", "mnt/.snapshots/kept/folder", "mnt/folder/kept"] {
        sandbox.refuses(&["snapshot", "delete", path], 2, "not the path of a snapshot");
    }
    sandbox.refuses(&["snapshot", "delete", "mnt", "mnt/folder/kept"], 2, "not the path of a snapshot");
    sandbox.refuses(&["snapshot", "delete", "mnt/.snapshots/a"], 1, "no snapshot `a`");
    assert_eq!(snapshots(&sandbox), ["kept"]);
}

#[test]
fn delete_spares_a_namesake_in_another_store() {
    let sandbox = with_snapshots(&["monday"]);
    sandbox.run(&["init", "other"]);
    sandbox.run(&["snapshot", "create", "other", "monday"]);
    sandbox.refuses(&["snapshot", "delete", "other", "mnt/.snapshots/monday"], 1, "another store");
    let mut from_inside = sandbox.oncefs(&["snapshot", "delete", "../../other", "monday/"]);
    fail(from_inside.current_dir(sandbox.path(".snapshots")), 1, "another store");
    assert!(sandbox.run(&["snapshot", "list", "other"]).contains("monday"));
    assert_eq!(snapshots(&sandbox), ["monday"]);
}
