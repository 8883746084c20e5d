//! Being mounted by `mount` and by a service manager.

use std::fs;
use std::os::unix::net::UnixDatagram;
use std::os::unix::process::CommandExt;
use std::process::Command;
use std::time::Duration;

use rustix::process::{Signal, getsid};

use crate::harness::*;

fn helper(sandbox: &Sandbox, arguments: &str) -> Command {
    let mut command = sandbox.oncefs(&["store", "mnt"]);
    command.arg0("/sbin/mount.oncefs").args(arguments.split(' '));
    command
}

/// Lets the sandbox's namespace find the program in `folder` under these names.
fn install(sandbox: &Sandbox, folder: &str, names: &[&str]) {
    let links = tempfile::tempdir_in(sandbox.outside("")).unwrap().keep();
    names.iter().for_each(|name| std::os::unix::fs::symlink(&sandbox.program, links.join(name)).unwrap());
    sandbox.shell(&format!("mount -t overlay none -o lowerdir={}:{folder} {folder}", links.display()));
}

fn options(sandbox: &Sandbox) -> String {
    sandbox.shell("findmnt --noheadings --output OPTIONS mnt")
}

#[test]
fn the_helper_takes_the_flags_of_mount_and_makes_no_store() {
    let sandbox = Sandbox::new();
    fail(&mut helper(&sandbox, "-o rw"), 32, "no store");
    fail(&mut helper(&sandbox, "-f"), 32, "no store");
    sandbox.refuses(&["mount", "--no-create", "store", "mnt"], 1, "no store");
    assert!(!sandbox.store.exists() && !sandbox.point.exists());

    sandbox.run(&["init", "store"]);
    fail(&mut helper(&sandbox, "-o what"), 1, "`what` is no option");
    fail(&mut helper(&sandbox, "-s -o memory=1m"), 1, "128m");
    fail(&mut helper(&sandbox, "-o remount,ro"), 32, "not mounted");
    assert_eq!(succeed(&mut helper(&sandbox, "-fv")), "oncefs: would mount store on mnt\n");
    assert!(!sandbox.is_mounted());

    let said = succeed(&mut helper(&sandbox, "-snv -o what,threads=1,memory=128m -t fuse.oncefs"));
    assert_eq!(said, "oncefs: mounted store on mnt\n");
    assert_eq!(getsid(Some(sandbox.daemon())).unwrap(), sandbox.daemon());
    let threads = format!("grep -lx ingest /proc/{}/task/*/comm | wc -l", sandbox.daemon().as_raw_pid());
    assert_eq!(sandbox.shell(&threads), "1\n");
}

#[test]
#[ignore = "needs root"]
fn a_line_of_fstab_mounts_with_either_type() {
    let sandbox = Sandbox::isolated();
    install(&sandbox, "/sbin", &["mount.oncefs", "mount.fuse.oncefs"]);
    sandbox.shell("mkdir mnt");
    sandbox.run(&["init", "store"]);
    for kind in ["oncefs", "fuse.oncefs"] {
        let (store, point) = (sandbox.store.display(), sandbox.point.display());
        let line =
            format!("{store} {point} {kind} defaults,nofail,_netdev,noatime,x-systemd.automount 0 0\n");
        fs::write(sandbox.outside("fstab"), line).unwrap();
        // The second time, `mount` must see that there is nothing to do.
        sandbox.shell("mount -n --all --fstab fstab; mount -n --all --fstab fstab");
        let options = options(&sandbox);
        assert!(options.starts_with("rw,noatime,") && options.contains("allow_other"), "{options}");
        sandbox.write(kind, kind);
        sandbox.shell("umount -n mnt");
        fail(&mut sandbox.script(&format!("mount -n -t {kind} missing mnt")), 32, "no store");
        assert!(!sandbox.outside("missing").exists());
    }
    // Plain `umount` does not wait for the daemon, and its lock does.
    sandbox.shell("flock store chown -R 65534 store; mount -n -t oncefs -o ro store mnt");
    assert!(options(&sandbox).starts_with("ro,nosuid,nodev,"), "another user's store grants no privileges");
    sandbox.assert_holds("oncefs", "oncefs");
    sandbox.assert_holds("fuse.oncefs", "fuse.oncefs");
}

#[test]
#[ignore = "needs root"]
fn without_our_helpers_that_of_fuse_will_do() {
    let sandbox = Sandbox::isolated();
    install(&sandbox, "/usr/local/bin", &["oncefs"]);
    sandbox.shell("mkdir mnt");
    let mount = "mount -n -t fuse.oncefs $PWD/store mnt";
    fail(&mut sandbox.script(mount), 32, "no store");
    sandbox.run(&["init", "store"]);
    sandbox.shell(mount);
    assert!(sandbox.is_mounted());
}

#[test]
fn a_service_says_when_it_is_ready_and_stops_cleanly() {
    let sandbox = Sandbox::new();
    sandbox.run(&["init", "store"]);
    let manager = UnixDatagram::bind(sandbox.outside("notify")).unwrap();
    manager.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
    let mut service = sandbox.oncefs(&["mount", "--foreground", "--no-create", "store", "mnt"]);
    let mut service = service.env("NOTIFY_SOCKET", sandbox.outside("notify")).spawn().unwrap();

    let mut message = [0; 64];
    let len = manager.recv(&mut message).unwrap();
    assert!(&message[..len] == b"READY=1" && sandbox.is_mounted());
    sandbox.write("a", "kept");
    sandbox.signal(Signal::TERM);
    assert!(service.wait().unwrap().success() && !sandbox.is_mounted());
    sandbox.mount(&[]);
    sandbox.assert_holds("a", "kept");
}

#[test]
#[ignore = "needs root"]
fn a_remount_turns_a_mount_read_only_and_back() {
    let sandbox = Sandbox::isolated();
    install(&sandbox, "/sbin", &["mount.oncefs", "mount.fuse.oncefs"]);
    sandbox.mount(&[]);
    let file = sandbox.open("file");
    fail(&mut sandbox.script("mount -o remount,ro mnt"), 32, "open for writing");
    drop(file);
    sandbox.shell("mount -o remount,ro mnt");
    assert!(options(&sandbox).starts_with("ro,"));
    assert_errno(fs::write(sandbox.path("file"), "text"), libc::EROFS);
    sandbox.shell("mount -o remount,rw mnt");
    sandbox.write("file", "text");

    // As at shutdown, where the power may go right after it.
    sandbox.shell("mount -o remount,ro mnt");
    sandbox.crash();
    sandbox.mount(&["-o", "ro"]);
    sandbox.assert_holds("file", "text");
    fail(&mut sandbox.script("mount -o remount,rw mnt"), 32, "unmount it and mount it again");
}

#[test]
#[ignore = "needs root"]
fn a_remount_changes_only_the_flags_that_it_names() {
    let sandbox = Sandbox::isolated();
    install(&sandbox, "/sbin", &["mount.oncefs", "mount.fuse.oncefs"]);
    sandbox.mount(&["-o", "noexec,sync,dev,noatime"]);
    let flags = || {
        let shown = options(&sandbox);
        let is_set = |flag: &&str| shown.trim().split(',').any(|option| option == *flag);
        Vec::from_iter(["ro", "nosuid", "nodev", "noexec", "sync", "noatime"].into_iter().filter(is_set))
    };
    sandbox.run(&["mount", "-o", "remount,ro", "store", "mnt"]);
    assert_eq!(flags(), ["ro", "nosuid", "noexec", "sync", "noatime"]);
    sandbox.run(&["mount", "-o", "remount,async,atime", "store", "mnt"]);
    assert_eq!(flags(), ["ro", "nosuid", "noexec"]);
    sandbox.shell("mount -o remount,exec mnt");
    assert_eq!(flags(), ["ro", "nosuid"]);
    sandbox.shell("mount -o remount,rw mnt");
    assert_eq!(flags(), ["nosuid"]);
}

#[test]
#[ignore = "needs root"]
fn no_command_changes_a_mount_that_was_made_read_only() {
    let sandbox = Sandbox::isolated();
    sandbox.mount(&[]);
    sandbox.write("file", "text");
    sandbox.run(&["snapshot", "create", "mnt", "one"]);
    let refuses_all = |store: &str, folder: &str| {
        for line in [
            format!("snapshot create {store} two"),
            format!("snapshot delete {store} one"),
            format!("gc {store}"),
            format!("check --repair {store}"),
            format!("clone mnt/file {folder}/copy"),
        ] {
            sandbox.refuses(&line.split(' ').collect::<Vec<_>>(), 1, "Read-only");
        }
        sandbox.run(&["check", "--data", store]);
    };
    sandbox.shell("mkdir view && mount --bind -o ro mnt view");
    refuses_all("view", "view");
    sandbox.run(&["clone", "view/file", "mnt/out of the view"]);
    // Without our helper, as systemd does it.
    sandbox.shell("umount view && mount --internal-only -o remount,ro mnt");
    refuses_all("store", "mnt");
    assert_eq!(list(sandbox.path(".snapshots")), ["one"]);
}

#[test]
#[ignore = "needs root and a loop device"]
fn after_umount_the_stores_disk_can_be_unmounted() {
    let sandbox = Sandbox::isolated();
    install(&sandbox, "/sbin", &["umount.fuse.oncefs"]);
    sandbox.shell(
        "truncate -s 256M image && mkfs.ext4 -q image && mkdir disk bound && mount -o loop image disk",
    );
    sandbox.shell("mkdir disk/store && ln -s disk/store store");
    sandbox.mount(&[]);
    assert_eq!(sandbox.shell("mount --bind mnt bound && umount -n bound 2>&1"), "");
    fail(&mut sandbox.script("cd mnt && umount -n $PWD"), 32, "is in use");
    // `umount` has three ways to find the type. The first is what systemd runs.
    for (seed, arguments) in (0..).zip(["-c $PWD/mnt", "$PWD/mnt", "mnt"]) {
        let bytes = noise(seed, 30 * MIB);
        sandbox.write("file", &bytes);
        sandbox.shell(&format!("umount -n {arguments} && umount disk && mount -o loop image disk"));
        sandbox.mount(&[]);
        sandbox.assert_holds("file", &bytes);
    }
    sandbox.shell("cd mnt && umount -nr $PWD && findmnt -O ro $PWD && umount -nl $PWD");
    sandbox.mount(&[]);
    assert!(sandbox.is_mounted());
    assert_eq!(sandbox.shell("xfs_io -x -c shutdown mnt && umount -n mnt 2>&1"), "");
    sandbox.mount(&[]);
    sandbox.crash();
    assert!(sandbox.shell("umount -nc $PWD/mnt 2>&1").contains("had died") && !sandbox.is_mounted());
    sandbox.shell("umount disk && rm store");
}

#[test]
#[ignore = "needs root"]
fn a_remount_changes_the_size_and_whether_symlinks_are_followed() {
    let sandbox = Sandbox::isolated();
    install(&sandbox, "/sbin", &["mount.oncefs", "mount.fuse.oncefs"]);
    sandbox.run(&["init", "store"]);
    sandbox.shell("mkdir mnt && mount -n -t oncefs -o nosymfollow,iversion,silent,size=20m $PWD/store mnt");
    fail(
        &mut sandbox.script("echo text > mnt/file && ln -s file mnt/link && cat mnt/link"),
        1,
        "Too many levels",
    );
    sandbox.run(&["mount", "store", "mnt", "-o", "remount,ro,size=50m"]);
    sandbox.run(&["mount", "store", "mnt", "-o", "remount,rw,symfollow"]);
    sandbox.write("large", noise(1, 30 * MIB));
    sandbox.assert_holds("link", "text\n");
}

#[test]
fn a_new_store_is_announced_and_every_thread_is_an_io_flusher_if_it_may() {
    let sandbox = Sandbox::new();
    let mount = || succeed(&mut sandbox.session("oncefs mount store mnt 2>&1"));
    assert_eq!(mount(), format!("oncefs: made a new store at {}\n", sandbox.store.display()));
    sandbox.umount();
    assert_eq!(mount(), "");

    const LOCAL_THROTTLE: u32 = 1 << 20;
    let may =
        std::thread::spawn(|| rustix::process::configure_io_flusher_behavior(true)).join().unwrap().is_ok();
    // A thread may end meanwhile.
    let threads = fs::read_dir(format!("/proc/{}/task", sandbox.daemon().as_raw_pid())).unwrap().flatten();
    let stats = Vec::from_iter(threads.flat_map(|thread| fs::read_to_string(thread.path().join("stat"))));
    let flags =
        |stat: &str| stat.rsplit_once(')').unwrap().1.split(' ').nth(7).unwrap().parse::<u32>().unwrap();
    assert!(stats.len() > 1 && stats.iter().all(|it| (flags(it) & LOCAL_THROTTLE != 0) == may), "{stats:?}");
}
