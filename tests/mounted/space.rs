//! Running out of room, and getting it back.

use std::fs;
use std::io::{self, Write};

use crate::harness::*;

/// Writes synced files until there is no room, and says how many are whole.
fn fill(sandbox: &Sandbox) -> u64 {
    let write = |number: u64| -> io::Result<()> {
        let mut file = fs::File::create(sandbox.path(number.to_string()))?;
        file.write_all(&noise(number, 4 * MIB))?;
        file.sync_all()
    };
    let (count, refused) =
        (0..100).map(|it| (it, write(it))).find(|it| it.1.is_err()).expect("it never filled up");
    assert_errno(refused, libc::ENOSPC);
    count
}

/// A full mount can be read, mounted again, emptied and written to.
fn assert_recovers(sandbox: &Sandbox, options: &[&str], files: u64) {
    let verify =
        || (0..files).for_each(|number| sandbox.assert_holds(number.to_string(), noise(number, 4 * MIB)));
    verify();
    sandbox.umount();
    sandbox.mount(options);
    verify();
    (0..files).for_each(|number| fs::remove_file(sandbox.path(number.to_string())).unwrap());
    sandbox.write("again", noise(1000, 8 * MIB));
    sandbox.umount();
    sandbox.mount(options);
    sandbox.assert_holds("again", noise(1000, 8 * MIB));
}

/// Runs `test` with the store on an ext4 disk of 256 MiB, which shows at `disk`.
fn on_a_small_disk(test: impl FnOnce(&Sandbox)) {
    let sandbox = Sandbox::isolated();
    sandbox
        .shell("truncate -s 256M image && mkfs.ext4 -q -m 0 image && mkdir disk && mount -o loop image disk");
    sandbox.shell("mkdir disk/store && ln -s disk/store store");
    sandbox.mount(&[]);
    test(&sandbox);
    sandbox.umount();
    sandbox.shell("umount disk && rm store");
}

#[test]
fn the_size_option_is_a_full_disk() {
    let (sandbox, options) = (Sandbox::new(), ["-o", "size=48m"]);
    sandbox.mount(&options);
    let disk = rustix::fs::statvfs(&sandbox.point).unwrap();
    assert_eq!(disk.f_blocks * disk.f_frsize, 48 << 20);
    let files = fill(&sandbox);
    assert!(files >= 8 && sandbox.stat("stored_bytes") <= 48 << 20, "{files} files");
    assert_recovers(&sandbox, &options, files);
}

#[test]
fn a_writer_that_never_syncs_hears_of_a_full_store() {
    let sandbox = Sandbox::new();
    sandbox.mount(&["-o", "size=16m"]);
    fs::write(sandbox.outside("large"), noise(1, 20 * MIB)).unwrap();
    fail(&mut sandbox.script("cp large mnt/"), 1, "No space left");
    sandbox.shell("rm mnt/large && echo fits > mnt/small");
    sandbox.before_and_after_remount(|| sandbox.assert_holds("small", "fits\n"));
}

#[test]
#[ignore = "needs root and a loop device"]
fn a_full_disk_can_be_emptied() {
    on_a_small_disk(|sandbox| {
        let files = fill(sandbox);
        assert!(files >= 40, "only {files} files");
        assert_recovers(sandbox, &[], files);
    });
}

#[test]
#[ignore = "needs root and a loop device"]
fn a_disk_that_another_program_fills_loses_nothing() {
    on_a_small_disk(|sandbox| {
        (0..20).for_each(|number| sandbox.write(number.to_string(), noise(number, 4 * MIB)));
        fail(&mut sandbox.script("cat /dev/zero > disk/other"), 1, "No space left");
        sync(&sandbox.point);
        assert_recovers(sandbox, &[], 20);
    });
}

#[test]
#[ignore = "needs root and a loop device"]
fn a_disk_filled_to_its_last_byte_while_unmounted_can_be_read_and_needs_little_room_to_delete() {
    on_a_small_disk(|sandbox| {
        (0..20).for_each(|number| sandbox.write(number.to_string(), noise(number, 4 * MIB)));
        sandbox.umount();
        sandbox.shell("for try in 1 2 3; do dd if=/dev/zero bs=1k >> disk/other || sync -f disk; done");
        sandbox.mount(&[]);
        sandbox.assert_holds("0", noise(0, 4 * MIB));
        sandbox.umount();
        sandbox.shell("truncate -s -2M disk/other && sync -f disk");
        sandbox.mount(&[]);
        assert_recovers(sandbox, &[], 20);
    });
}

#[test]
fn deleting_everything_shrinks_the_store_by_itself() {
    let sandbox = Sandbox::mounted();
    sandbox.write("large", noise(1, 40 * MIB));
    (0..200).for_each(|number| sandbox.write(number.to_string(), noise(100 + number, 5000)));
    assert!(sandbox.stat("stored_bytes") > 40 << 20);
    sandbox.shell("rm mnt/*");
    let on_disk = || sandbox.shell("du -sk store | cut -f1").trim().parse::<u64>().unwrap() << 10;
    eventually("the store is under 2 MB", || on_disk() < 2_000_000);
}
