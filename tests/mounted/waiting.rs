//! A command that has to wait says what for, even in a pipe.

use std::io::{BufRead, BufReader};
use std::process::{Child, Stdio};

use rustix::process::Signal;

use crate::harness::*;

/// Starts a command, and returns once it has said `text`.
#[track_caller]
fn start_until_it_says(sandbox: &Sandbox, line: &str, text: &str) -> Child {
    let mut command = sandbox.oncefs(&line.split(' ').collect::<Vec<_>>());
    let mut child = command.stdout(Stdio::null()).stderr(Stdio::piped()).spawn().unwrap();
    let mut said = String::new();
    BufReader::new(child.stderr.as_mut().unwrap()).read_line(&mut said).unwrap();
    assert!(said.contains(text), "{line}: {said}");
    child
}

#[test]
fn a_stopped_daemon_is_named_and_prometheus_gives_up() {
    let sandbox = Sandbox::undisturbed();
    sandbox.mount(&[]);
    sandbox.write("file", "text");
    let advice = format!("kill -CONT {}", sandbox.daemon().as_raw_pid());
    sandbox.signal(Signal::STOP);
    let waiting = ["stats store", "gc mnt", "clone mnt/file mnt/copy", "du mnt/file"]
        .map(|line| start_until_it_says(&sandbox, line, &advice));
    sandbox.refuses(&["stats", "--prometheus", "mnt"], 1, "no answer in 10 seconds");
    sandbox.signal(Signal::CONT);
    waiting.into_iter().for_each(|mut command| assert!(command.wait().unwrap().success()));

    sandbox.signal(Signal::STOP);
    let mut umount = start_until_it_says(&sandbox, "umount mnt", &advice);
    sandbox.signal(Signal::CONT);
    assert!(umount.wait().unwrap().success());
}

#[test]
#[ignore = "needs root"]
fn a_mount_that_another_namespace_holds_is_committed_and_waited_for() {
    let sandbox = Sandbox::isolated();
    sandbox.mount(&[]);
    let mut holder = sandbox.script("exec unshare --mount sh -c 'echo; read -r word'");
    let mut holder = holder.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
    BufReader::new(holder.stdout.take().unwrap()).read_line(&mut String::new()).unwrap();

    sandbox.write("file", "text");
    let mut umount = start_until_it_says(&sandbox, "umount mnt", "another mount namespace");
    assert!(umount.wait().unwrap().success());
    let figures = sandbox.run(&["stats", "--prometheus", "store"]);
    assert!(figures.lines().any(|line| line.starts_with("oncefs_pending_bytes") && line.ends_with(" 0")));
    sandbox.refuses(&["umount", "store"], 1, "another mount namespace");
    let mut mount = start_until_it_says(&sandbox, "mount store mnt", "another namespace");
    drop(holder.stdin.take());
    holder.wait().unwrap();
    assert!(mount.wait().unwrap().success());
    sandbox.assert_holds("file", "text");
}
