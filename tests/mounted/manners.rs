//! What a mount takes from its caller, where it agrees to be, and what it does under low limits.

use std::fs::{self, File};

use rustix::process::Signal;

use crate::harness::*;

#[test]
fn the_daemon_keeps_nothing_of_its_callers() {
    let sandbox = Sandbox::new();
    let program = sandbox.program.display();
    // The pipe to `cat` ends only when nobody holds it any more.
    sandbox.shell(&format!(
        "mkdir here && cd here && umask 0 && env --block-signal=TERM --ignore-signal=CHLD \
         flock ../lock '{program}' mount ../store ../mnt 9>&1 | timeout 30 cat"
    ));
    File::open(sandbox.outside("lock")).unwrap().try_lock().unwrap();
    let daemon = format!("/proc/{}", sandbox.daemon().as_raw_pid());
    assert_eq!(fs::read_link(format!("{daemon}/cwd")).unwrap().as_os_str(), "/");
    assert!(fs::read_to_string(format!("{daemon}/status")).unwrap().contains("Umask:\t0077"));
    sandbox.signal(Signal::TERM);
    eventually("the daemon has ended", || !sandbox.store.join("control").exists());
}

#[test]
fn mounting_over_files_warns() {
    let sandbox = Sandbox::new();
    sandbox.shell("mkdir mnt");
    sandbox.run(&["init", "store"]);
    let mount =
        || String::from_utf8(sandbox.oncefs(&["mount", "store", "mnt"]).output().unwrap().stderr).unwrap();
    assert_eq!(mount(), "");
    sandbox.umount();
    sandbox.write("hidden", "");
    assert!(mount().contains("not empty") && sandbox.is_mounted());
}

#[test]
fn swapped_arguments_make_nothing() {
    let sandbox = Sandbox::mounted();
    for _ in ["mounted", "empty"] {
        sandbox.refuses(&["mount", "mnt", "store"], 1, "the store comes first");
        sandbox.refuses(&["mount", "missing", "store"], 1, "the store comes first");
        assert!(list(&sandbox.point).is_empty() && list(sandbox.outside("")) == ["mnt", "store"]);
        if sandbox.is_mounted() {
            sandbox.umount();
        }
    }
}

#[test]
fn a_limit_that_is_too_low_is_named_and_nothing_is_made() {
    let sandbox = Sandbox::new();
    for limit in ["-f 1000", "-n 20", "-n 100", "-v 1000000", "-d 500000"] {
        let script = format!("ulimit {limit}; '{}' mount store mnt", sandbox.program.display());
        fail(&mut sandbox.script(&script), 1, &format!("`ulimit {}`", &limit[..2]));
        assert!(list(sandbox.outside("")).is_empty());
    }
    let script = format!("ulimit -f 10; '{}' init store", sandbox.program.display());
    fail(&mut sandbox.script(&script), 1, "`ulimit -f`");
}

#[test]
fn a_mount_works_within_the_least_limits_that_it_accepts() {
    let sandbox = Sandbox::new();
    // In steps of 512 bytes, and then of 1024. A low soft limit on open files is raised.
    let mount = |memory: u64| {
        let program = sandbox.program.display();
        let limits =
            format!("ulimit -f {}; ulimit -n 256; ulimit -Sn 20; ulimit -v {}", 70 << 11, memory << 10);
        sandbox.script(&format!("{limits}; '{program}' mount store mnt --memory 128m")).output().unwrap()
    };
    assert!((500..2000).step_by(50).any(|memory| mount(memory).status.success()));
    sandbox.write("file", noise(1, 100 * MIB));
    sandbox.run(&["gc", "mnt"]);
    sandbox.run(&["check", "--data", "mnt"]);
    sandbox.before_and_after_remount(|| sandbox.assert_holds("file", noise(1, 100 * MIB)));
}

#[test]
fn a_database_that_nears_the_limit_on_file_size_counts_as_a_full_disk() {
    let sandbox = Sandbox::new();
    sandbox.shell(&format!("ulimit -f {}; '{}' mount store mnt", 65 << 11, sandbox.program.display()));
    let add = |number: u64| {
        let (path, flags) = (sandbox.path(number.to_string()), rustix::fs::XattrFlags::empty());
        fs::write(&path, "")?;
        std::io::Result::Ok(rustix::fs::setxattr(&path, "user.noise", &noise(number, 60_000), flags)?)
    };
    let (count, refused) = (0..2000).map(|it| (it, add(it))).find(|it| it.1.is_err()).unwrap();
    assert_errno(refused, libc::ENOSPC);
    sandbox.remount();
    let last = crate::attributes::xattr(sandbox.path((count - 1).to_string()), "user.noise");
    assert_same(&last.unwrap(), &noise(count - 1, 60_000));
}

#[test]
fn a_store_with_a_very_long_path_is_reached() {
    let sandbox = Sandbox::new();
    let store = vec!["long".repeat(50); 10].join("/");
    sandbox.shell(&format!("mkdir -p {store} && ln -s {store} store"));
    sandbox.mount(&[]);
    for (place, name) in [("mnt", "one"), (&store, "two")] {
        sandbox.run(&["snapshot", "create", place, name]);
    }
    assert_eq!(list(sandbox.path(".snapshots")), ["one", "two"]);
}

#[test]
#[ignore = "needs root"]
fn a_store_that_cannot_hold_a_socket_is_reached() {
    let sandbox = Sandbox::isolated();
    sandbox.shell("mkdir store && mount -t tmpfs none store");
    sandbox.run(&["init", "store"]);
    sandbox.shell("mount -o remount,ro store");
    sandbox.mount(&["-o", "ro"]);
    for place in ["mnt", "store"] {
        assert!(sandbox.run(&["stats", "--prometheus", place]).contains("oncefs_mounted{"));
        sandbox.run(&["check", "--data", place]);
    }
    sandbox.run(&["umount", "store"]);
    sandbox.shell("umount store");
}

#[test]
#[ignore = "needs root"]
fn a_daemon_is_reached_from_a_namespace_that_cannot_see_its_process() {
    let sandbox = Sandbox::isolated();
    sandbox.mount(&[]);
    let program = sandbox.program.display();
    sandbox.shell(&format!("unshare --pid --fork '{program}' snapshot create mnt one"));
    sandbox.shell(&format!("unshare --pid --fork '{program}' umount mnt"));
}
