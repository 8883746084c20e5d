//! Backups with rsync, in the ways that have tripped other filesystems.

use std::fs;

use crate::harness::*;

const ARCHIVE: &str = "rsync --archive --hard-links --acls --xattrs --delete --modify-window=-1";

#[test]
#[ignore = "needs rsync, setfacl and setfattr"]
fn a_second_run_finds_nothing_to_copy() {
    let sandbox = Sandbox::mounted();
    sandbox.shell(
        "mkdir -p source/shared && cd source
         seq 300000 > large && ln large link && ln -s large symlink && mkfifo fifo && touch -d 1960-01-01 empty
         setfattr -n user.note -v kept large && setfacl -m u:nobody:r large
         setfacl -m d:u:nobody:rwx shared && chmod g+s shared && echo inherited > shared/file",
    );
    sandbox.shell(&format!("{ARCHIVE} source/ mnt/"));
    sandbox.run(&["snapshot", "create", "mnt", "one"]);
    sandbox.before_and_after_remount(|| {
        for copy in ["mnt", "mnt/.snapshots/one"] {
            assert_eq!(sandbox.shell(&format!("{ARCHIVE} --checksum --itemize-changes source/ {copy}/")), "");
        }
    });
}

#[test]
#[ignore = "needs rsync"]
fn updates_in_place_give_equal_files() {
    let sandbox = Sandbox::mounted();
    let first = [noise(1, 3 * MIB), vec![0; MIB], noise(2, 2 * MIB)].concat();
    let edited = [&first[..MIB], &vec![0; 300_000], &first[MIB + 777..5 * MIB], b"end"].concat();
    let longer = [&first[..], &noise(3, MIB + 1)].concat();
    for (flags, second) in [
        ("--inplace --no-whole-file", &edited),
        ("--inplace --no-whole-file --sparse", &edited),
        ("--sparse", &edited),
        ("--append-verify", &longer),
    ] {
        sandbox.write("file", &first);
        sandbox.remount();
        fs::write(sandbox.outside("file"), second).unwrap();
        sandbox.shell(&format!("rsync {flags} file mnt/file"));
        sandbox.before_and_after_remount(|| sandbox.assert_holds("file", second));
    }
}

#[test]
#[ignore = "needs rsync"]
fn a_sparse_copy_deduplicates_against_a_plain_one() {
    let sandbox = Sandbox::mounted();
    let bytes: Vec<u8> = (0..800).flat_map(|seed| [noise(seed, 10_000), vec![0; 700]]).flatten().collect();
    fs::write(sandbox.outside("file"), &bytes).unwrap();
    sandbox.shell("cp file mnt/plain");
    let once = sandbox.stat("unique_bytes");
    sandbox.shell("rsync --sparse file mnt/sparse");
    assert!(sandbox.stat("unique_bytes") < once + once / 20);
    sandbox.before_and_after_remount(|| sandbox.assert_holds("sparse", &bytes));
}
