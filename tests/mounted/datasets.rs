//! Datasets: their snapshots, their quotas, their borders, and the recipes that use them.

use std::fs;
use std::io::Write;
use std::os::unix::fs::PermissionsExt;

use serde_json::json;

use crate::harness::*;

fn with_datasets() -> Sandbox {
    let sandbox = Sandbox::mounted();
    sandbox.shell(
        "mkdir -p mnt/web/site mnt/plain && echo page > mnt/web/site/index && ! test -e mnt/web/.snapshots",
    );
    sandbox.run(&["dataset", "create", "mnt/web"]);
    sandbox.run(&["dataset", "create", "mnt/db", "--quota", "4m"]);
    sandbox
}

#[test]
fn a_snapshot_command_acts_on_the_dataset_that_its_path_lies_in() {
    let sandbox = with_datasets();
    for dir in ["mnt/web/site", "mnt/db", "mnt"] {
        ["one", "two"].iter().for_each(|name| _ = sandbox.run(&["snapshot", "create", dir, name]));
    }
    sandbox.run(&["snapshot", "prune", "mnt/db", "--keep-last", "1"]);
    sandbox.run(&["snapshot", "delete", "mnt/web/.snapshots/two"]);
    sandbox.refuses(&["snapshot", "delete", "mnt/db", "mnt/web/.snapshots/one"], 1, "another dataset");
    sandbox.before_and_after_remount(|| {
        let lists =
            ["web/.snapshots", "db/.snapshots", ".snapshots"].map(|it| list(sandbox.path(it)).join(" "));
        assert_eq!(lists, ["one", "two", "one two"]);
        assert_eq!([list(sandbox.path("web")), list(sandbox.path("web/.snapshots/one"))], [["site"]; 2]);
        sandbox.assert_holds(".snapshots/one/web/site/index", "page\n");
    });
    let said =
        |dir| String::from_utf8(sandbox.oncefs(&["snapshot", "list", dir]).output().unwrap().stderr).unwrap();
    assert!(
        said("mnt/plain").contains("whole filesystem")
            && said("mnt").is_empty()
            && said("mnt/web").is_empty()
    );

    sandbox.umount();
    sandbox.run(&["snapshot", "create", "store/db", "unmounted"]);
    assert_eq!(sandbox.json(&["snapshot", "list", "store/db"])[1]["name"], "unmounted");
    sandbox.refuses(&["snapshot", "prune", "store/bd", "--keep-last", "1"], 1, "there is no store/bd");
}

#[test]
fn a_quota_refuses_the_call_itself_and_shows_in_df() {
    let sandbox = with_datasets();
    sandbox.write("db/dump", noise(1, 3 * MIB));
    sandbox.run(&["snapshot", "create", "mnt/db", "one"]);
    let space = rustix::fs::statvfs(sandbox.path("db/dump")).unwrap();
    assert_eq!([space.f_blocks, space.f_bavail].map(|blocks| blocks * space.f_frsize), [4 << 20, 1 << 20]);

    let mut file = sandbox.open("db/more");
    assert_errno(file.write_all(&noise(2, 2 * MIB)), libc::EDQUOT);
    assert_errno(file.set_len(2 << 20), libc::EDQUOT);
    fail(&mut sandbox.script("cp mnt/db/dump mnt/db/copy"), 1, "quota");
    sandbox.refuses(&["clone", "mnt/db/dump", "mnt/db/clone"], 1, "quota");
    sandbox.write("web/large", noise(3, 5 * MIB));
    sandbox.shell("rm mnt/db/dump");
    file.set_len(4 << 20).unwrap();
    sandbox.run(&["dataset", "set", "mnt/db", "--quota", "none"]);
    file.set_len(5 << 20).unwrap();
    sandbox.refuses(&["dataset", "set", "mnt/plain", "--quota", "1g"], 1, "no dataset `plain`");
}

#[test]
fn mv_and_cp_between_datasets_move_no_data() {
    let sandbox = with_datasets();
    sandbox.write("web/file", noise(1, 2 * MIB));
    assert_errno(fs::rename(sandbox.path("web/file"), sandbox.path("db/file")), libc::EXDEV);
    assert_errno(fs::hard_link(sandbox.path("web/file"), sandbox.path("file")), libc::EXDEV);
    assert_errno(fs::rename(sandbox.path("db"), sandbox.path("plain/db")), libc::EBUSY);
    assert_errno(fs::remove_dir(sandbox.path("db")), libc::EBUSY);
    let before = ["mount.written_bytes", "unique_bytes"].map(|name| sandbox.stat(name));
    sandbox.shell("cp mnt/web/file mnt/plain && mv mnt/web/file mnt/db && mv mnt/db mnt/renamed");
    assert_eq!(["mount.written_bytes", "unique_bytes"].map(|name| sandbox.stat(name)), before);
    sandbox.assert_holds("renamed/file", noise(1, 2 * MIB));
    assert_eq!(sandbox.json(&["dataset", "list", "mnt"])[0]["name"], "renamed");
}

#[test]
fn the_list_and_stats_have_the_figures_of_each() {
    let sandbox = with_datasets();
    sandbox.write("db/dump", noise(1, MIB));
    sandbox.run(&["snapshot", "create", "mnt/db", "old", "--time", "2025-03-01T12:00:00Z"]);
    let expected = json!({"name": "db", "files": 1, "logical_bytes": MIB, "quota_bytes": 4 * MIB, "snapshots": 1,
        "newest_snapshot": "old", "newest_snapshot_created": 1_740_830_400, "read_only": false, "unfinished": false});
    assert_eq!(sandbox.json(&["stats", "mnt"])["datasets"][0], expected);
    assert!(sandbox.json(&["dataset", "list", "mnt"])[0]["freeable_bytes"].as_u64() > Some(MIB as u64));
    assert!(sandbox.run(&["dataset", "list", "mnt"]).contains("4.00 MiB"));
    assert!(
        sandbox
            .run(&["stats", "mnt"])
            .contains("in db, with a quota of 4.00 MiB; newest snapshot 2025-03-01")
    );
    let metrics = sandbox.run(&["stats", "--prometheus", "mnt"]);
    for (name, value) in [
        ("logical_bytes", MIB),
        ("quota_bytes", 4 * MIB),
        ("newest_snapshot_timestamp_seconds", 1_740_830_400),
    ] {
        let is_sample = |line: &str| {
            line.starts_with(&format!("oncefs_dataset_{name}{{"))
                && line.ends_with(&format!("dataset=\"db\"}} {value}"))
        };
        assert!(metrics.lines().any(is_sample), "{metrics}");
    }
}

#[test]
fn only_force_deletes_what_a_dataset_holds_and_nothing_deletes_a_held_snapshot() {
    let sandbox = with_datasets();
    sandbox.refuses(&["dataset", "delete", "mnt/web"], 1, "--force");
    sandbox.run(&["snapshot", "create", "mnt/db", "one"]);
    sandbox.refuses(&["dataset", "delete", "mnt/db"], 1, "--force");
    sandbox.run(&["snapshot", "hold", "mnt/db", "one"]);
    sandbox.refuses(&["dataset", "delete", "mnt/db", "--force"], 1, "/db/.snapshots/one is held");
    sandbox.run(&["snapshot", "release", "mnt/db", "one"]);
    sandbox.assert_holds("web/site/index", "page\n");
    ["mnt/db", "mnt/web"].iter().for_each(|path| _ = sandbox.run(&["dataset", "delete", path, "--force"]));
    assert!(list(&sandbox.point) == ["plain"] && !sandbox.path("web/site/index").exists());
    assert!(fs::read_to_string(sandbox.store.join("log")).unwrap().contains("deleted the dataset `/web`"));
    sandbox.run(&["check", "mnt"]);
}

#[test]
fn what_cannot_be_a_dataset_is_refused_with_its_cause() {
    let sandbox = with_datasets();
    sandbox.shell("cd mnt && mkdir -p taken/.snapshots && touch file && ln file plain/link");
    for (path, code, reason) in [
        ("mnt/web", 1, "already"),
        ("mnt/file", 1, "not a folder"),
        ("mnt/plain", 1, "hard link outside"),
        ("mnt/taken", 1, ".snapshots"),
        ("mnt/.snapshots", 2, "cannot name"),
        ("mnt/web/site", 2, "right in the root"),
        ("mnt", 2, "right in the root"),
    ] {
        sandbox.refuses(&["dataset", "create", path], code, reason);
    }
    sandbox.shell("mv mnt/plain/link mnt/moved");
    assert_eq!(sandbox.json(&["dataset", "list", "mnt"]).as_array().unwrap().len(), 2);
}

#[test]
#[ignore = "needs rsync"]
fn the_recipe_for_a_backup_server_works_as_written() {
    let sandbox = Sandbox::mounted();
    // In place of ssh: each machine is a folder, and the last word is the path on it.
    sandbox.shell(
        r#"for host in web db mail; do mkdir -p $host/etc $host/.snapshots/1 && echo $host > $host/etc/hostname; done
           echo 'host=$1; shift; words=$*; exec ${words% *} $host/' > ssh"#,
    );
    let [setup, night, restore] =
        &recipe(&sandbox, include_str!("../../docs/datasets.md"), "A backup server")[..]
    else {
        panic!("the recipe has other steps")
    };
    let run =
        |script: &str| succeed(sandbox.session(&format!("set +e\n{script}")).env("RSYNC_RSH", "sh ssh"));
    run(setup);
    run(night);
    sandbox.shell("echo renamed > db/etc/hostname");
    run(night);
    assert_eq!(run(restore).lines().count(), 3);
    for host in ["web", "db", "mail"] {
        let first = &list(sandbox.path(format!("{host}/.snapshots")))[0];
        sandbox.assert_holds(format!("{host}/.snapshots/{first}/etc/hostname"), format!("{host}\n"));
        assert_eq!(sandbox.metadata(format!("{host}/.snapshots")).permissions().mode() & 0o777, 0o700);
    }
    sandbox.assert_holds("db/etc/hostname", "renamed\n");
}

#[test]
fn the_commands_of_the_timer_take_and_prune_snapshots() {
    let sandbox = with_datasets();
    let unit = include_str!("../../packaging/oncefs-snapshot@.service");
    let commands = unit.lines().filter_map(|line| line.strip_prefix("ExecStart=/usr/bin/"));
    let commands = Vec::from_iter(commands).join("\n").replace("%f", "mnt/db");
    sandbox.run(&["snapshot", "create", "mnt/db", "by hand"]);
    for time in ["2020-01-01T10:00:00Z", "2020-01-01T10:00:01Z", "2020-01-01T10:00:02Z"] {
        sandbox.run(&["snapshot", "create", "mnt/db", "--time", time]);
    }
    succeed(&mut sandbox.session(&[include_str!("../../packaging/snapshots.conf"), &commands].join("\n")));
    let left = list(sandbox.path("db/.snapshots"));
    assert_eq!(
        [&left[0], &left[1], &left[3]],
        ["auto-2020-01-01-100000", "auto-2020-01-01-100002", "by hand"]
    );
}
