//! Damaged packs and broken databases, under real mounts. `scripts/power-cut.sh` cuts the power.

use std::fs;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;

use serde_json::{Value, json};

use crate::harness::*;

fn packs(sandbox: &Sandbox) -> Vec<PathBuf> {
    sandbox.shell("find store/packs -type f | sort").lines().map(|path| sandbox.outside(path)).collect()
}

/// Mounted, with a bad spot in the bytes of `file` that nothing has noticed yet.
fn with_bad_spot(bytes: &[u8]) -> Sandbox {
    let sandbox = without_parity();
    sandbox.write("file", bytes);
    sandbox.umount();
    let pack = fs::File::options().write(true).open(&packs(&sandbox)[0]).unwrap();
    pack.write_all_at(b"a bad spot", 10_000).unwrap();
    sandbox.mount(&[]);
    sandbox
}

/// What a check that must find damage prints.
fn damage_report(sandbox: &Sandbox, arguments: &[&str]) -> String {
    let output = sandbox.oncefs(&["check"]).args(arguments).output().unwrap();
    assert_eq!(output.status.code(), Some(1), "{output:?}");
    String::from_utf8(output.stdout).unwrap()
}

fn without_parity() -> Sandbox {
    let sandbox = Sandbox::new();
    sandbox.run(&["init", "store", "--parity", "0"]);
    sandbox.mount(&[]);
    sandbox
}

#[test]
fn parity_mends_dead_sectors_unasked_and_says_so() {
    let (sandbox, bytes) = (Sandbox::mounted(), noise(1, 2 * MIB));
    sandbox.write("file", &bytes);
    sandbox.umount();
    let pack = packs(&sandbox).remove(0);
    sandbox.shell(&format!("dd if=/dev/zero of='{}' bs=4k seek=20 count=8 conv=notrunc", pack.display()));
    sandbox.mount(&[]);
    sandbox.assert_holds("file", &bytes);
    eventually("the pack is rewritten", || !pack.exists());
    assert!(sandbox.shell("cat store/log").contains("parity"));
    assert!(sandbox.run(&["stats", "mnt"]).contains("WARNING: parity has made up for 1 damaged pack"));
    let metrics = sandbox.run(&["stats", "--prometheus", "mnt"]);
    assert!(
        metrics.lines().any(|line| line.starts_with("oncefs_mended_packs_total") && line.ends_with(" 1"))
    );
    sandbox.run(&["check", "--data", "mnt"]);
}

#[test]
fn a_damaged_chunk_gives_an_error_and_a_new_copy_heals_the_old_file() {
    let bytes = noise(1, 2 * MIB);
    let sandbox = with_bad_spot(&bytes);
    assert_errno(fs::read(sandbox.path("file")), libc::EIO);
    // The store has to remember the damage.
    sandbox.remount();
    sandbox.write("again", &bytes);
    sync(sandbox.path("again"));
    sandbox.before_and_after_remount(|| {
        sandbox.assert_holds("again", &bytes);
        sandbox.assert_holds("file", &bytes);
    });
    sandbox.run(&["check", "--data", "--repair", "mnt"]);
}

#[test]
fn check_names_the_damaged_bytes_mounted_or_not() {
    let sandbox = with_bad_spot(&noise(1, MIB));
    sandbox.run(&["snapshot", "create", "mnt", "then"]);
    assert!(sandbox.run(&["check", "mnt"]).starts_with("clean"));
    let text = damage_report(&sandbox, &["--data", "mnt"]);
    assert!(text.contains("damaged: /file: bytes 8192-12287\n"), "{text}");
    sandbox.umount();
    assert_eq!(damage_report(&sandbox, &["--data", "store"]), text);

    let report = damage_report(&sandbox, &["--data", "--repair", "--json", "store"]);
    let report: Value = serde_json::from_str(&report).unwrap();
    let file = |path| json!({"path": path, "ranges": [{"start": 8192, "end": 12_288}]});
    assert_eq!(report["damaged_files"], json!([file("/.snapshots/then/file"), file("/file")]));
    assert_eq!(report["problems"], json!([]));
}

#[test]
fn a_file_stored_as_its_differences_from_another_heals_too() {
    let (sandbox, first) = (without_parity(), noise(1, 2 * MIB));
    let mut second = first.clone();
    second.iter_mut().skip(100_000).step_by(3000).for_each(|byte| *byte ^= 1);
    sandbox.write("first", &first);
    sandbox.remount();
    let pack = packs(&sandbox).remove(0);
    sandbox.write("second", &second);
    assert!(sandbox.stat("unique_bytes") < 5 * MIB as u64 / 2);
    sandbox.umount();
    fs::remove_file(pack).unwrap();
    assert!(damage_report(&sandbox, &["store"]).contains("damaged: /second"));

    sandbox.mount(&[]);
    sandbox.write("again", &second);
    sandbox.remount();
    sandbox.assert_holds("second", &second);
    fs::remove_file(sandbox.path("first")).unwrap();
    sandbox.run(&["check", "--data", "--repair", "mnt"]);
}

#[test]
fn a_broken_database_mends_itself_and_says_so() {
    let sandbox = Sandbox::mounted();
    sandbox.write("old", noise(1, MIB));
    let mut mended = 0;
    for damage in [
        "rm meta.db*",
        ": >meta.db",
        "truncate -s 20000 meta.db",
        "echo junk 1<>meta.db",
        "echo junk >format",
    ] {
        sandbox.umount();
        sandbox.shell(&format!("cd store; rm -f log; {damage}"));
        sandbox.refuses(&["check", "store"], 1, "--repair");
        sandbox.mount(&[]);
        sandbox.assert_holds("old", noise(1, MIB));
        assert!(sandbox.shell("cat store/log").contains("put back"), "{damage}");
        assert!(std::mem::replace(&mut mended, sandbox.stat("mended_metadata")) < mended, "{damage}");
        assert!(sandbox.run(&["stats", "mnt"]).contains("WARNING: a second copy has made up for"));
        sandbox.run(&["check", "--data", "mnt"]);
    }
}

#[test]
fn a_database_that_its_copy_cannot_mend_is_refused_and_no_pack_is_touched_until_it_is_repaired() {
    let sandbox = Sandbox::mounted();
    sandbox.write("old", noise(1, MIB));
    sandbox.umount();
    sandbox.shell("cp -r store/backup older");
    sandbox.mount(&[]);
    sandbox.write("new", noise(2, MIB));
    sandbox.umount();
    sandbox.shell("rm -r store/backup store/meta.db && mv older store/backup");
    let digest = || sandbox.shell("find store -type f | sort | xargs cksum");
    let before = digest();
    for command in [&["mount", "store", "mnt"][..], &["gc", "store"], &["check", "store"]] {
        sandbox.refuses(command, 1, "--repair");
    }
    let foretold = damage_report(&sandbox, &["--repair", "--dry-run", "store"]);
    assert_eq!(digest(), before);

    let text = sandbox.run(&["check", "--repair", "store"]);
    assert!(text.contains("went back to the copy of the database"), "{text}");
    assert!(
        text.lines().filter(|line| !line.contains("kept what")).eq(foretold.lines().skip(1)),
        "{foretold}"
    );
    sandbox.mount(&[]);
    sandbox.assert_holds("old", noise(1, MIB));
    assert!(sandbox.shell("cat mnt/lost+found/pack-* | wc -c").trim() == MIB.to_string());
}

#[test]
fn a_copy_that_cannot_be_kept_current_is_told_of_wherever_a_user_looks() {
    let sandbox = Sandbox::mounted();
    sandbox.shell("rm -r store/backup && touch store/backup");
    sandbox.write("file", noise(1, MIB));
    let warns = |arguments: &[&str]| {
        let output = sandbox.oncefs(arguments).output().unwrap();
        assert!(output.status.success(), "{output:?}");
        String::from_utf8([output.stdout, output.stderr].concat()).unwrap().contains("is not current")
    };
    let is_failing = || {
        let metrics = sandbox.run(&["stats", "--prometheus", "mnt"]);
        metrics.lines().any(|line| line.starts_with("oncefs_copy_failing") && line.ends_with(" 1"))
    };
    assert!(warns(&["gc", "mnt"]) && warns(&["stats", "mnt"]) && is_failing());
    assert!(warns(&["umount", "mnt"]) && warns(&["stats", "store"]));

    sandbox.shell("rm store/backup");
    sandbox.mount(&[]);
    sandbox.assert_holds("file", noise(1, MIB));
    assert!(!is_failing() && !warns(&["umount", "mnt"]));
}
