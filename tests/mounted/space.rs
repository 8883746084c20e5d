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

/// Runs `test` with the store on what the command `mount` puts at `disk`.
fn on_a_disk(mount: &str, test: impl FnOnce(&Sandbox)) {
    let sandbox = Sandbox::isolated();
    sandbox.shell(&format!("mkdir disk && {mount} && mkdir disk/store && ln -s disk/store store"));
    sandbox.mount(&[]);
    test(&sandbox);
    sandbox.umount();
    sandbox.shell("umount disk && rm store");
}

fn on_a_small_disk(test: impl FnOnce(&Sandbox)) {
    on_a_disk("truncate -s 256M image && mkfs.ext4 -q -m 0 image && mount -o loop image disk", test);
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
#[ignore = "needs root"]
fn a_larger_size_is_advised_only_if_the_disk_has_room_for_it() {
    on_a_disk("mount -t tmpfs -o size=64M none disk", |sandbox| {
        sandbox.write("file", noise(1, 20 * MIB));
        sandbox.run(&["mount", "store", "mnt", "-o", "remount,size=16m"]);
        sandbox.refuses(&["clone", "mnt/file", "mnt/copy"], 1, "; raise the store's size");
        sandbox.run(&["mount", "store", "mnt", "-o", "remount,size=10g"]);
        sandbox.shell("! cat /dev/urandom > mnt/large && ! cat /dev/zero > disk/other");
        sandbox.refuses(&["clone", "mnt/file", "mnt/copy"], 1, "; delete files");
        sandbox.shell("rm disk/other");
    });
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
fn a_disk_filled_to_its_last_byte_while_unmounted_can_be_emptied() {
    on_a_small_disk(|sandbox| {
        (0..20).for_each(|number| sandbox.write(number.to_string(), noise(number, 4 * MIB)));
        sandbox.umount();
        sandbox.shell("for try in 1 2 3; do dd if=/dev/zero bs=1k >> disk/other || sync -f disk; done");
        sandbox.mount(&[]);
        assert_recovers(sandbox, &[], 20);
    });
}

#[test]
#[ignore = "needs root and a loop device"]
fn rows_that_lie_all_over_the_database_can_be_deleted_on_a_full_disk() {
    on_a_small_disk(|sandbox| {
        let name = |number: usize| format!("in{}/{:0200}", number / 5000, number % 5000);
        fs::create_dir(sandbox.path("in0")).unwrap();
        (0..5000).for_each(|number| sandbox.write(name(number), ""));
        (1..30).for_each(|copy| _ = sandbox.run(&["clone", "mnt/in0", &format!("mnt/in{copy}")]));
        fill(sandbox);
        sandbox.refuses(&["clone", "mnt/in0", "mnt/more"], 1, "No space left");
        sandbox.umount();
        sandbox.shell("for try in 1 2 3; do dd if=/dev/zero bs=1k >> disk/other || sync -f disk; done");
        sandbox.mount(&[]);

        (0..150_000).step_by(100).for_each(|number| fs::remove_file(sandbox.path(name(number))).unwrap());
        sync(&sandbox.point);
        sandbox.remount();
        assert_eq!(sandbox.shell("find mnt -name '00*' | wc -l"), "148500\n");
    });
}

#[test]
#[ignore = "needs root"]
fn rows_that_grow_on_a_full_disk_leave_room_for_deleting() {
    on_a_disk("mount -t tmpfs -o size=24M none disk", |sandbox| {
        fs::create_dir(sandbox.path("0")).unwrap();
        (0..5000).for_each(|number| sandbox.write(format!("0/{number}"), ""));
        (1..4).for_each(|copy| _ = sandbox.run(&["clone", "mnt/0", &format!("mnt/{copy}")]));
        sandbox.shell("! cat /dev/urandom > mnt/large && ! cat /dev/zero > disk/other");
        let rename = |number: usize| {
            let (folder, name) = (sandbox.path((number / 5000).to_string()), number % 5000);
            fs::rename(folder.join(name.to_string()), folder.join(format!("{name:0250}")))
        };
        assert_errno((0..20_000).try_for_each(rename), libc::ENOSPC);
        sandbox.shell("rm mnt/large && sync mnt");
    });
}

#[test]
#[ignore = "needs root and a loop device"]
fn after_a_failed_sync_the_next_mount_builds_only_on_what_is_on_the_disk() {
    let sandbox = Sandbox::isolated();
    // The image lies on a filesystem of its own. While that is full, its holes cannot be written.
    sandbox.shell(
        "mkdir below disk && mount -t tmpfs -o size=160M none below && truncate -s 128M below/image
         mkfs.ext4 -q -b 4096 -E lazy_itable_init=0,lazy_journal_init=0,nodiscard below/image
         fallocate -l 128M below/image && mount -o loop below/image disk && mkdir disk/store && ln -s disk/store store",
    );
    sandbox.mount(&[]);
    sandbox.write("before", "old");
    sandbox.run(&["gc", "mnt"]);
    sandbox.shell("sync -f disk && fstrim disk && ! cat /dev/zero > below/filler");
    (0..1000).for_each(|number| _ = fs::create_dir(sandbox.path(format!("{number:0200}"))));
    assert!(fs::File::open(&sandbox.point).unwrap().sync_all().is_err(), "the sync did not fail");
    sandbox.shell("rm below/filler");
    sandbox.crash();
    sandbox.run(&["check", "--data", "store"]);

    sandbox.mount(&[]);
    sandbox.write("after", "new");
    sync(sandbox.path("after"));
    sandbox.shell("xfs_io -x -c shutdown disk");
    sandbox.signal(rustix::process::Signal::KILL);
    eventually("the disk is free", || {
        sandbox.script("umount -l mnt || true; umount disk").output().unwrap().status.success()
    });
    sandbox.shell("mount -o loop below/image disk");
    sandbox.mount(&[]);
    sandbox.assert_holds("before", "old");
    sandbox.assert_holds("after", "new");
    sandbox.umount();
    sandbox.shell("umount disk below && rm store");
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

#[test]
fn gc_recompresses_on_request_mounted_or_not() {
    let sandbox = Sandbox::new();
    sandbox.mount(&["-o", "recompress=off,scrub=off"]);
    sandbox.shell("seq 1000000 | sed 's/$/ bottles of beer on the wall/' | tee text >mnt/text");
    sandbox.run(&["gc", "mnt"]);
    let first = sandbox.stat("compressed_bytes");
    assert_eq!(sandbox.stat("recompress_pending_bytes") / 10_000, first / 10_000);
    sandbox.run(&["gc", "--recompress", "mnt"]);
    assert!(sandbox.stat("recompress_pending_bytes") == 0 && sandbox.stat("compressed_bytes") < first);
    sandbox.umount();
    sandbox.refuses(&["gc", "store", "--recompress=20"], 2, "from 3 to 19");
    sandbox.run(&["gc", "store", "--recompress=12"]);
    sandbox.mount(&[]);
    sandbox.shell("cmp text mnt/text");
}

#[test]
#[ignore = "needs root"]
fn a_store_works_on_a_filesystem_without_a_size_or_direct_io() {
    let (sandbox, bytes) = (Sandbox::isolated(), noise(1, 40 * MIB));
    sandbox.shell("mkdir disk && mount -t ramfs none disk && mkdir disk/store && ln -s disk/store store");
    fail(&mut sandbox.script("dd if=/dev/zero of=disk/probe count=8 oflag=direct"), 1, "Invalid argument");
    sandbox.mount(&[]);
    sandbox.write("file", &bytes);
    sandbox.before_and_after_remount(|| sandbox.assert_holds("file", &bytes));
    sandbox.umount();
    sandbox.shell("umount disk && rm store");
}

#[test]
fn a_size_is_kept_with_the_store_and_changes_under_a_mount() {
    let sandbox = Sandbox::new();
    let size = || rustix::fs::statvfs(&sandbox.point).map(|it| (it.f_blocks * it.f_frsize) >> 20).unwrap();
    sandbox.run(&["init", "store", "--size", "32m"]);
    sandbox.mount(&[]);
    let files = fill(&sandbox);
    assert!(size() == 32 && files < 8);
    sandbox.run(&["resize", "mnt", "64m"]);
    sandbox.write("more", noise(1000, 20 * MIB));
    fail(&mut sandbox.session("oncefs resize mnt 16m && echo text > mnt/refused"), 2, "so it is full");
    sandbox.crash();
    sandbox.mount(&["-o", "size=100m"]);
    assert_eq!(size(), 100);
    sandbox.remount();
    assert_eq!(size(), 16);
    sandbox.umount();
    sandbox.run(&["resize", "store", "none"]);
    sandbox.refuses(&["resize", "store", "1m"], 2, "at least 16m");
    sandbox.mount(&[]);
    assert!(size() > 100);
    sandbox.assert_holds("more", noise(1000, 20 * MIB));
}
