//! What a release stored opens, whole, in every later one. `scripts/make-fixture.sh` made the fixtures.

use std::fs;
use std::os::unix::fs::FileExt;

use crate::harness::Sandbox;

const FIXTURES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures");

fn xattr(sandbox: &Sandbox, path: &str, name: &str) -> Vec<u8> {
    let mut value = [0; 100];
    let len = rustix::fs::getxattr(sandbox.path(path), name, &mut value).unwrap();
    value[..len].to_vec()
}

fn verify(sandbox: &Sandbox, description: &str) {
    sandbox.shell(&format!("cd mnt && '{FIXTURES}/describe.sh' | diff -a - '{FIXTURES}/{description}'"));
    assert_eq!(xattr(sandbox, ".snapshots/kept/text", "user.note"), b"an xattr");
    assert_eq!(xattr(sandbox, "noise", "system.posix_acl_access")[12..20], [2, 0, 6, 0, 0xd2, 4, 0, 0]);
    assert_eq!(xattr(sandbox, "shared", "system.posix_acl_default")[20..28], [8, 0, 5, 0, 0x2e, 0x16, 0, 0]);
    let is_format_1 = description.starts_with("format-1");
    assert_eq!(
        sandbox.metadata("sparse").created().is_err(),
        is_format_1,
        "only format 1 has no birth times"
    );
    if !is_format_1 {
        assert_eq!(xattr(sandbox, ".snapshots/kept/gone", "user.note"), b"an old xattr");
        assert!(sandbox.shell("lsattr -l mnt/edited").contains("No_Dump"));
    }
    if description.starts_with("format-3") {
        verify_datasets(sandbox, &description.replace(".txt", "-datasets.txt"));
    }
    let mut end = [1; 6];
    fs::File::open(sandbox.path("sparse")).unwrap().read_exact_at(&mut end, (5 << 30) - 2).unwrap();
    assert_eq!(&end, b"\0\0far\n");
    sandbox.run(&["check", "--data", "mnt"]);
}

fn verify_datasets(sandbox: &Sandbox, description: &str) {
    sandbox.shell(&format!(
        "for name in home replica; do (cd mnt/$name && '{FIXTURES}/describe.sh'); done | diff -a - '{FIXTURES}/{description}'"
    ));
    let datasets = sandbox.json(&["dataset", "list", "mnt"]);
    assert!(datasets[0]["quota_bytes"] == 1 << 20 && datasets[1]["read_only"] == true, "{datasets}");
    let snapshots = sandbox.json(&["snapshot", "list", "mnt/home"]);
    assert!(snapshots[0]["created"] == 1_580_608_922 && snapshots[1]["held"] == true, "{snapshots}");
    let space = rustix::fs::statvfs(&sandbox.point).unwrap();
    assert_eq!(space.f_blocks * space.f_frsize, 1 << 30);
}

#[test]
fn a_store_of_format_1_opens_and_still_deduplicates() {
    let sandbox = Sandbox::new();
    sandbox.shell(&format!("cp -r '{FIXTURES}/format-1/store' store"));
    let mount = || {
        let output = sandbox.oncefs(&["mount", "store", "mnt"]).output().unwrap();
        assert!(output.status.success(), "{output:?}");
        String::from_utf8(output.stderr).unwrap()
    };
    let told = mount();
    assert!(told.contains("migrating the store") && told.contains("format 3"), "{told}");
    verify(&sandbox, "format-1/store.txt");
    sandbox.umount();
    assert_eq!(mount(), "");

    assert_deduplicates(&sandbox);
}

#[test]
fn a_store_of_a_later_format_opens_and_its_parity_mends_it() {
    for format in ["format-2", "format-3"] {
        let (sandbox, fixture) = (Sandbox::new(), format!("{FIXTURES}/{format}"));
        sandbox.shell(&format!("cp -r '{fixture}/store' store"));
        sandbox.mount(&[]);
        verify(&sandbox, &format!("{format}/store.txt"));
        assert_deduplicates(&sandbox);
        sandbox.umount();

        sandbox.shell(&format!("rm -r store && cp -r '{fixture}/store' store"));
        sandbox.shell(
            "for pack in store/packs/??/*; do dd if=/dev/zero of=$pack bs=4k count=1 conv=notrunc; done",
        );
        sandbox.mount(&["-o", "ro"]);
        sandbox.shell(&format!("cd mnt && '{FIXTURES}/describe.sh' | diff -a - '{fixture}/store.txt'"));
        assert!(sandbox.stat("mended_packs") > 0);
    }
}

#[test]
#[ignore = "needs root, whose files the fixture holds"]
fn a_replica_of_format_3_is_sent_only_what_is_new() {
    let sandbox = Sandbox::new();
    sandbox.shell(&format!(
        "cp -r '{FIXTURES}/format-3/source' store && cp -r '{FIXTURES}/format-3/store' other"
    ));
    sandbox.mount(&[]);
    sandbox.shell("echo more >> mnt/sent");
    sandbox.run(&["snapshot", "create", "mnt", "second"]);
    let outcome = sandbox.json(&["replicate", "mnt", "other/replica", "--verify"]);
    assert!(outcome["transferred_bytes"].as_u64().unwrap() < 25_000, "{outcome}");
    assert_eq!(outcome["verified"], serde_json::json!(["first", "second"]));
}

fn assert_deduplicates(sandbox: &Sandbox) {
    sandbox.run(&["gc", "mnt"]);
    let before = (sandbox.stat("chunks"), sandbox.stat("unique_bytes"));
    for name in ["edited", "noise"] {
        sandbox.write(format!("{name} again"), fs::read(sandbox.path(name)).unwrap());
    }
    assert_eq!((sandbox.stat("chunks"), sandbox.stat("unique_bytes")), before);
}

#[test]
fn a_store_of_format_1_is_read_without_being_changed() {
    let sandbox = Sandbox::new();
    sandbox.shell(&format!("cp -r '{FIXTURES}/format-1/store' store"));
    sandbox.mount(&["-o", "ro"]);
    verify(&sandbox, "format-1/store.txt");
    for command in [&["stats", "mnt"][..], &["du", "mnt"], &["snapshot", "list", "mnt"]] {
        sandbox.run(command);
    }
    sandbox.umount();
    sandbox.shell(&format!("diff -r -x log -x lock '{FIXTURES}/format-1/store' store"));
}

#[test]
fn an_encrypted_remote_of_each_format_is_restored() {
    for format in ["format-1", "format-2", "format-3"] {
        let sandbox = Sandbox::new();
        sandbox.shell(&format!("cp -r '{FIXTURES}/{format}/remote' remote"));
        let url = format!("file://{}", sandbox.outside("remote").display());
        sandbox.run(&[
            "restore",
            &url,
            "store",
            "--passphrase-file",
            &format!("{FIXTURES}/{format}/passphrase"),
        ]);
        sandbox.mount(&[]);
        verify(&sandbox, &format!("{format}/remote.txt"));
    }
}
