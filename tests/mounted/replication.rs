//! `oncefs replicate`: between mounts, over ssh, and as the manual has it.

use std::fs;
use std::net::{TcpListener, TcpStream};
use std::process::{Child, Stdio};

use crate::harness::*;

const PAGE: &str = include_str!("../../docs/replication.md");

/// Its mount has the dataset `home`, with the snapshot `one`. The store `other` is not mounted.
fn with_home() -> Sandbox {
    let sandbox = Sandbox::mounted();
    sandbox.run(&["dataset", "create", "mnt/home"]);
    sandbox.shell(
        "cd mnt/home && mkdir docs && echo first > docs/note && ln docs/note link && ln -s docs symlink",
    );
    sandbox.write("home/large", noise(1, 3 * MIB));
    sandbox.run(&["snapshot", "create", "mnt/home", "one"]);
    sandbox.run(&["init", "other"]);
    // In place of ssh.
    sandbox.shell(&format!("echo 'shift 2; exec {} \"$@\"' > rsh", sandbox.program.display()));
    sandbox
}

#[test]
fn a_mounted_replica_shows_each_snapshot_as_it_arrives() {
    let sandbox = with_home();
    let send = |arguments: &[&str]| sandbox.run(&[&["replicate"], arguments].concat());
    assert!(send(&["mnt/home", "other/home", "--dry-run"]).starts_with("would send one (2 files"));
    assert_eq!(sandbox.run(&["ls", "other"]), "");
    send(&["far:mnt/home", "far:other/home", "--rsh", "sh rsh"]);
    let back = sandbox.json(&["replicate", "other/home", "mnt/copy", "--verify"]);
    assert_eq!((&back["snapshots"][0]["name"], &back["verified"][0]), (&"one".into(), &"one".into()));

    let compare = "diff -r --no-dereference mnt/home mnt/copy; for top in home copy; do
        (cd mnt/$top && find . -printf '%p %m %n %s %T@ %C@\n' | sort > ../../$top.list); done; diff home.list copy.list";
    sandbox.shell(&format!("{compare}; ! test -e mnt/copy/moved -o -e mnt/copy/.snapshots/two"));
    assert_errno(fs::write(sandbox.path("copy/new"), ""), libc::EROFS);
    sandbox.shell("cd mnt/home && mv docs moved && echo other > link && rm symlink && chmod 600 large");
    sandbox.shell("printf changed | dd of=mnt/home/large seek=1000 conv=notrunc status=none");
    sandbox.run(&["snapshot", "create", "mnt/home", "two"]);
    assert!(
        sandbox.json(&["replicate", "mnt/home", "other/home"])["transferred_bytes"].as_u64().unwrap() < 5000
    );
    send(&["other/home", "mnt/copy"]);
    sandbox.before_and_after_remount(|| {
        sandbox.shell(compare);
        sandbox.assert_holds("copy/.snapshots/one/link", "first\n");
        sandbox.assert_holds("copy/.snapshots/two/link", "other\n");
    });
    assert_eq!(send(&["other/home", "mnt/copy"]), "the destination is up to date\n");
    assert_eq!(sandbox.json(&["dataset", "list", "mnt"])[0]["read_only"], true);
    sandbox.run(&["dataset", "set", "mnt/copy", "--writable"]);
    sandbox.write("copy/new", "");
}

#[test]
fn each_mistake_is_named() {
    let sandbox = with_home();
    sandbox.shell(
        "echo 'echo oncefs link 2; cat > /dev/null' > newer; echo 'echo Welcome; cat > /dev/null' > chatty
         printf '%s\\n' 'echo oncefs link 1; printf \"\\377\\377\\377\\377\"; cat > /dev/null' > garbled",
    );
    for (arguments, code, reason) in [
        (&["mnt/home", "mnt/copy"][..], 2, "same store"),
        (&["mnt/home/docs", "other/home"], 1, "neither a dataset"),
        (&["mnt", "other/home"], 1, "no snapshot"),
        (&["mnt/home", "other"], 2, "name a dataset"),
        (&["mnt/home", "other/a/b"], 2, "cannot be a dataset"),
        (&["mnt/home", "missing/home"], 1, "no store"),
        (&["mnt/home", "far:", "-e", "sh rsh"], 2, "name a path"),
        (&["mnt/home", "far:x", "-e", "false"], 1, "did not answer"),
        (&["mnt/home", "far:x", "-e", "sh newer"], 1, "version 2"),
        (&["mnt/home", "far:x", "-e", "sh chatty"], 1, "Welcome"),
        (&["mnt/home", "far:x", "-e", "sh garbled"], 1, "garbled"),
    ] {
        sandbox.refuses(&[&["replicate"], arguments].concat(), code, reason);
    }
    assert_eq!(sandbox.run(&["ls", "other"]), "");
}

#[test]
fn an_unmount_or_a_kill_ends_a_transfer_and_the_next_goes_on() {
    let sandbox = with_home();
    sandbox.run(&["replicate", "mnt/home", "other/home"]);
    for (name, is_killed) in [("a", false), ("b", true)] {
        // A key of its own, so that the bytes are not known already.
        let (destination, rsh) =
            (format!("far:mnt/{name}"), format!("sh -c 'sh rsh \"$@\" --only-receive mnt/{name}' -"));
        let arguments = ["replicate", "other/home", &destination, "--rsh", &rsh];
        let mut slow =
            sandbox.oncefs(&arguments).args(["--limit", "8k"]).stderr(Stdio::piped()).spawn().unwrap();
        eventually("it has begun", || fs::read_dir(sandbox.path(name)).is_ok_and(|it| it.count() > 0));
        sandbox.refuses(&["dataset", "delete", &format!("mnt/{name}"), "--force"], 1, "just now");
        if is_killed {
            slow.kill().unwrap();
        } else {
            sandbox.remount();
        }
        let output = slow.wait_with_output().unwrap();
        assert!(is_killed || String::from_utf8_lossy(&output.stderr).contains("unmounted"), "{output:?}");
        assert!(list(sandbox.path(format!("{name}/.snapshots"))).is_empty());
        sandbox.run(&arguments);
        sandbox.shell(&format!("diff -r mnt/home mnt/{name}"));
    }
}

#[test]
fn the_recipe_for_rotating_disks_works_as_written() {
    let sandbox = with_home();
    let run = |script: &str| succeed(&mut sandbox.session(&script.replace("/media/backup", "disk")));
    let ([setup, night], [rescue]) =
        (&recipe(&sandbox, PAGE, "Rotating disks")[..], &recipe(&sandbox, PAGE, "Without a mount")[..])
    else {
        panic!("the recipes have other steps")
    };
    for (turn, disk) in ["a", "b", "a", "b"].into_iter().enumerate() {
        sandbox.shell(&format!("mkdir -p {disk} && ln -sfn {disk} disk && echo {turn} > mnt/home/turn"));
        if turn < 2 {
            run(setup);
        }
        assert!(run(night).contains("read on both sides and equal"));
        // No disk has the one snapshot that is left when its turn comes.
        sandbox.run(&["snapshot", "create", "mnt/home", &format!("after {turn}")]);
        sandbox.run(&["snapshot", "prune", "mnt/home", "--keep-last", "1"]);
    }
    assert!(run(rescue).contains("after 2"));
    sandbox.shell("diff -r home mnt/home; rm disk");
    fail(&mut sandbox.session(&night.replace("/media/backup", "disk")), 1, "no store");
}

struct Sshd(Child);

impl Drop for Sshd {
    fn drop(&mut self) {
        let _ = self.0.kill().and_then(|()| self.0.wait());
    }
}

/// On a free port of loopback. `ssh` in the sandbox's `bin` reaches it as `nas`, and `~` is the sandbox on both sides.
fn start_sshd(sandbox: &Sandbox) -> Sshd {
    let port = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port();
    let (here, programs) = (sandbox.outside(""), sandbox.program.parent().unwrap().display());
    let here = here.display();
    sandbox.shell(&format!(
        r#"mkdir -p .ssh bin /run/sshd
        for key in host laptop own; do ssh-keygen -q -t ed25519 -N '' -f .ssh/$key; done
        cp .ssh/laptop.pub . && cp .ssh/own.pub .ssh/authorized_keys
        printf '%s\n' 'ListenAddress 127.0.0.1:{port}' 'HostKey {here}.ssh/host' 'AuthorizedKeysFile {here}.ssh/authorized_keys' \
            'StrictModes no' 'PidFile none' 'UsePAM yes' 'SetEnv PATH={programs}:/usr/bin:/bin HOME={here}' > sshd.conf
        printf '%s\n' 'HostName 127.0.0.1' 'Port {port}' 'BatchMode yes' 'IdentitiesOnly yes' 'IdentityFile {here}.ssh/own' \
            'UserKnownHostsFile {here}.ssh/known' 'StrictHostKeyChecking accept-new' 'LogLevel error' > ssh.conf
        printf '%s\n' '#!/bin/sh' "exec $(command -v ssh) -F {here}ssh.conf "'"$@"' > bin/ssh && chmod +x bin/ssh"#
    ));
    let sshd = Sshd(
        sandbox.command("/usr/sbin/sshd").args(["-D", "-f", &format!("{here}sshd.conf")]).spawn().unwrap(),
    );
    eventually("sshd listens", || TcpStream::connect(("127.0.0.1", port)).is_ok());
    sshd
}

#[test]
#[ignore = "needs root and sshd"]
fn the_recipe_for_a_second_machine_works_as_written_and_its_key_can_do_no_more() {
    let sandbox = with_home();
    let _sshd = start_sshd(&sandbox);
    let here = sandbox.outside("").display().to_string();
    let session = |script: &str| {
        let script = script.replace("/srv/", &here).replace("/store/home", "/nas/home").replace("~/", &here);
        let script = script.replace(&format!("init {here}store"), "init nas").replace("/mnt/new", "mnt");
        sandbox.session(&format!("PATH={here}bin:$PATH\n{}", script.replace(&format!("{here}new"), "store")))
    };
    let [setup, night, prune, restore] = &recipe(&sandbox, PAGE, "A second machine")[..] else {
        panic!("the recipe has other steps")
    };
    for script in [setup, night, "echo second > mnt/home/link", night, prune] {
        succeed(&mut session(script));
    }
    for stray in ["mnt/home nas:/srv/other/home", "mnt/home nas:/srv/store/home/../x", "nas: mnt/stolen"] {
        fail(
            &mut session(&format!("oncefs replicate {stray} -e 'ssh -i ~/.ssh/laptop'")),
            1,
            "this key may only send to",
        );
    }
    fail(
        &mut session("ssh -i ~/.ssh/laptop nas oncefs dataset delete --force /srv/store/home >/dev/null"),
        2,
        "talk to",
    );

    sandbox.umount();
    fs::remove_dir_all(&sandbox.store).unwrap();
    succeed(&mut session(restore));
    sandbox.assert_holds("home/.snapshots/one/docs/note", "first\n");
    sandbox.assert_holds("home/docs/note", "second\n");
    sandbox.write("home/after", "the loss");
    assert!(succeed(&mut session(night)).contains("1 snapshot sent"));

    sandbox.shell("sed -i 's/only-receive/only-send/' .ssh/authorized_keys");
    fail(&mut session(night), 1, "this key may only fetch from");
    succeed(&mut session("oncefs replicate nas: other/home --verify -e 'ssh -i ~/.ssh/laptop'"));
}

#[test]
#[ignore = "needs root"]
fn a_program_or_a_device_that_was_sent_has_no_power_until_it_is_allowed() {
    let sandbox = with_home();
    sandbox.shell("install -m 4755 /usr/bin/id mnt/home/id && mknod -m 666 mnt/home/zero c 1 5");
    sandbox.run(&["snapshot", "create", "mnt/home", "two"]);
    sandbox.run(&["replicate", "mnt/home", "other/home"]);
    sandbox.run(&["replicate", "other/home", "mnt/copy"]);
    for works in [false, true] {
        sandbox.umount();
        sandbox.mount(&["-o", "suid,dev,allow_other"]);
        for top in ["mnt/copy", "mnt/copy/.snapshots/two"] {
            for attempt in [format!("test $({top}/id -u) = 0"), format!("head -c 1 {top}/zero")] {
                let script =
                    format!("setpriv --reuid {NOBODY} --regid {NOBODY} --clear-groups sh -c '{attempt}'");
                assert_eq!(sandbox.script(&script).output().unwrap().status.success(), works, "{attempt}");
            }
        }
        sandbox.run(&["dataset", "set", "mnt/copy", "--setuid", "allow"]);
    }
}
