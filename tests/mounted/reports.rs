//! `stats` and `du`, and how commands treat terminals and pipes.

use std::fs::{self, File};
use std::io::{self, BufRead, BufReader, Read};
use std::os::fd::FromRawFd;
use std::process::{Child, Command, Stdio};
use std::ptr::{null, null_mut};

use rustix::process::{Pid, Signal};
use rustix::termios::{LocalModes, tcgetattr};
use serde_json::Value;

use crate::harness::{MIB, Sandbox, noise, succeed};

fn json(text: &str) -> Value {
    serde_json::from_str(text).unwrap()
}

/// A command that runs on a terminal of its own.
struct Terminal {
    command: Child,
    screen: File,
    shown: Vec<u8>,
}

impl Terminal {
    fn run(mut command: Command) -> Self {
        let (mut ours, mut theirs) = (0, 0);
        // SAFETY: the last three arguments may be null, and the two descriptors are new and ours alone.
        let (screen, device) = unsafe {
            assert_eq!(libc::openpty(&mut ours, &mut theirs, null_mut(), null(), null()), 0);
            (File::from_raw_fd(ours), File::from_raw_fd(theirs))
        };
        let device = || device.try_clone().unwrap();
        command.env("TERM", "xterm").stdin(device()).stdout(device()).stderr(device());
        Self { command: command.spawn().unwrap(), screen, shown: Vec::new() }
    }

    /// Gives all that was shown up to `text`, since the last call.
    fn wait_for(&mut self, text: &str) -> String {
        self.shown.clear();
        while !self.shown.ends_with(text.as_bytes()) {
            let mut byte = [0];
            let shown = || String::from_utf8_lossy(&self.shown).into_owned();
            assert!(self.screen.read_exact(&mut byte).is_ok(), "no {text:?} in {:?}", shown());
            self.shown.extend(byte);
        }
        String::from_utf8_lossy(&self.shown).into_owned()
    }

    fn wait_for_exit(&mut self) {
        // The screen fails once the command has closed it.
        let _ = self.screen.read_to_end(&mut self.shown);
        assert!(self.command.wait().unwrap().success());
    }

    fn echoes(&self) -> bool {
        tcgetattr(&self.screen).unwrap().local_modes.contains(LocalModes::ECHO)
    }
}

impl Drop for Terminal {
    fn drop(&mut self) {
        let _ = (self.command.kill(), self.command.wait());
    }
}

#[test]
fn stats_counts_a_copy_that_has_just_ended() {
    let sandbox = Sandbox::mounted();
    sandbox.write("a", noise(1, 1000));
    assert_eq!(json(&sandbox.run(&["stats", "--json", "mnt"]))["unique_bytes"], 1000);
    sandbox.write("b", noise(1, 1000));
    assert!(sandbox.run(&["stats", "mnt"]).contains("deduplication saved 1000 B (50.0%)"));
    let metric = format!("\noncefs_logical_bytes{{store=\"{}\"}} 2000\n", sandbox.store.display());
    assert!(sandbox.run(&["stats", "--prometheus", "mnt"]).contains(&metric));
    sandbox.umount();
    sandbox.refuses(&["stats", "mnt"], 1, "nor a mount");
}

#[test]
fn the_live_view_follows_mounts_and_gives_the_terminal_back() {
    let sandbox = Sandbox::undisturbed();
    sandbox.run(&["init", "store"]);
    let mut watch = sandbox.oncefs(&["stats", "--watch", "--interval", "0.1", "store"]);
    watch.env("NO_COLOR", "1");
    let mut terminal = Terminal::run(watch);
    let frame = terminal.wait_for("not mounted");
    assert!(frame.contains("on disk") && !frame.contains("\x1b[0m") && !terminal.echoes(), "{frame:?}");
    sandbox.mount(&[]);
    sandbox.write("a", "contents");
    terminal.wait_for("1 file");
    terminal.wait_for("background");
    sandbox.umount();
    terminal.wait_for("not mounted");

    rustix::process::kill_process(Pid::from_child(&terminal.command), Signal::INT).unwrap();
    terminal.wait_for("\x1b[?25h\x1b[?1049l");
    assert!(terminal.command.wait().unwrap().success() && terminal.echoes());
}

#[test]
fn in_a_pipe_the_live_view_is_lines_until_the_reader_leaves() {
    let sandbox = Sandbox::mounted();
    let mut watch = sandbox.oncefs(&["stats", "--watch", "--json", "--interval", "0.1", "mnt"]);
    let mut watch = watch.stdout(Stdio::piped()).spawn().unwrap();
    sandbox.write("a", "contents");
    let mut lines = BufReader::new(watch.stdout.take().unwrap()).lines();
    assert!(lines.any(|line| json(&line.unwrap())["files"] == 1));
    drop(lines);
    assert!(watch.wait().unwrap().success());
}

#[test]
fn progress_shows_on_a_terminal_only() {
    let sandbox = Sandbox::undisturbed();
    sandbox.run(&["init", "store"]);
    let lock = File::open(&sandbox.store).unwrap();
    lock.lock().unwrap();
    let piped =
        sandbox.oncefs(&["gc", "store"]).stdout(Stdio::null()).stderr(Stdio::piped()).spawn().unwrap();
    let mut terminal = Terminal::run(sandbox.oncefs(&["gc", "store"]));
    terminal.wait_for(" 1s waiting for the store");
    lock.unlock().unwrap();
    terminal.wait_for("\r\x1b[2Kfreed");
    let piped = piped.wait_with_output().unwrap();
    let said = String::from_utf8_lossy(&piped.stderr);
    assert!(
        piped.status.success() && said.lines().all(|line| line.starts_with("oncefs: waiting for")),
        "{said}"
    );
}

#[test]
fn long_work_shows_a_bar_with_its_rate_and_the_time_left() {
    let sandbox = Sandbox::undisturbed();
    // Enough that one chunker's turn outlasts several frames of the bar. The test does not wait for the end.
    fs::write(sandbox.outside("data"), noise(1, 256 * MIB)).unwrap();
    let mut terminal =
        Terminal::run(sandbox.oncefs(&["analyze", "--chunker", "all", "--compression=zstd:15", "data"]));
    let shown = terminal.wait_for(" left");
    assert!(shown.contains("trying") && shown.contains("%, ") && shown.contains("B/s, "), "{shown}");
}

#[test]
fn the_bar_of_an_upload_moves_within_one_pack() {
    let sandbox = Sandbox::undisturbed();
    sandbox.run(&["init", "store", "--remote", &format!("file://{}", sandbox.outside("remote").display())]);
    sandbox.mount(&["-o", "upload_limit=200k"]);
    sandbox.write("file", noise(1, MIB));
    let mut terminal = Terminal::run(sandbox.oncefs(&["umount", "mnt"]));
    terminal.wait_for("uploading packs");
    terminal.wait_for(" left");
    let frame = terminal.wait_for(" left");
    assert!(
        frame.contains("uploading packs") && frame.contains("B/s, ") && !frame.contains("100%"),
        "{frame}"
    );
    terminal.wait_for_exit();
}

#[test]
fn a_closed_pipe_is_no_error() {
    let sandbox = Sandbox::undisturbed();
    sandbox.mount(&[]);
    for line in [
        "stats mnt",
        "stats --watch mnt",
        "stats --prometheus mnt",
        "du mnt",
        "gc --json mnt",
        "snapshot list mnt",
        "completions bash",
        "--help",
    ] {
        let (_, closed) = io::pipe().unwrap();
        let output = sandbox.oncefs(&Vec::from_iter(line.split(' '))).stdout(closed).output().unwrap();
        assert!(output.status.success() && output.stderr.is_empty(), "{line}: {output:?}");
    }
}

#[test]
fn du_tells_what_is_shared_from_what_would_be_freed() {
    let sandbox = Sandbox::mounted();
    sandbox.shell("mkdir mnt/d && ln -s /etc mnt/link");
    sandbox.write("d/old", noise(1, MIB));
    sandbox.run(&["snapshot", "create", "mnt", "s"]);
    sandbox.write("d/new\n", noise(2, 2 * MIB));

    let report = json(&sandbox.run(&["du", "--json", "mnt/d", "mnt/.snapshots/s", "mnt/link"]));
    let mebibytes = |usage: &Value| {
        ["logical_bytes", "shared_bytes", "exclusive_bytes", "freeable_bytes"]
            .map(|field| usage[field].as_u64().unwrap() as usize / MIB)
    };
    let rows = [&report["paths"][0], &report["paths"][1], &report["paths"][2], &report["total"]];
    assert_eq!(rows.map(mebibytes), [[3, 1, 2, 2], [1, 1, 0, 0], [0; 4], [4, 0, 3, 3]]);
    assert!(sandbox.run(&["du", "mnt/d/new\n"]).ends_with("2.00 MiB  mnt/d/new\\x0a\n"));
    sandbox.refuses(&["du", "store"], 1, "not in an oncefs mount");

    sandbox.umount();
    sandbox.mount(&["-o", "ro"]);
    assert_eq!(json(&sandbox.run(&["du", "--json", "mnt/d"]))["paths"][0], report["paths"][0]);
}

#[test]
#[ignore = "needs root"]
fn du_leaves_out_what_the_user_may_not_read() {
    let sandbox = Sandbox::of_ordinary_user();
    sandbox.mount(&[]);
    sandbox.shell("mkdir mnt/d && echo secret > mnt/d/f && chmod 0 mnt/d");
    let output = sandbox.oncefs(&["du", "--json", "mnt"]).output().unwrap();
    let total = &json(&String::from_utf8_lossy(&output.stdout))["total"];
    assert!(output.status.code() == Some(1) && total["files"] == 0 && total["unreadable"] == 1, "{output:?}");
}

#[test]
fn the_clone_of_a_symlink_is_a_symlink() {
    let sandbox = Sandbox::mounted();
    sandbox.shell("ln -s nowhere mnt/link");
    sandbox.run(&["clone", "mnt/link", "mnt/copy"]);
    assert_eq!(sandbox.shell("readlink mnt/copy"), "nowhere\n");
}

#[test]
fn a_write_that_once_found_no_room_fails_no_later_snapshot() {
    let sandbox = Sandbox::new();
    sandbox.mount(&["-o", "size=16m"]);
    sandbox.shell("! dd if=/dev/urandom of=mnt/big bs=1M count=20 conv=fsync; rm mnt/big");
    sandbox.run(&["snapshot", "create", "mnt", "s"]);
}

#[test]
fn files_that_are_compressed_already_are_named_with_what_to_do() {
    let sandbox = Sandbox::mounted();
    sandbox.write("monday.tar.GZ", noise(1, 3 * MIB));
    sandbox.write("copy.tgz", noise(1, 3 * MIB));
    sandbox.write("small.zip", noise(2, 100_000));
    sandbox.write("unnamed", noise(3, 2 * MIB));
    sandbox.shell("seq 2000000 > mnt/plain.dump");
    for (command, report) in
        [("du", sandbox.json(&["du", "mnt"])), ("analyze", sandbox.json(&["analyze", "mnt"])[0].clone())]
    {
        let [found] = &report["already_compressed"].as_array().unwrap()[..] else { panic!("{report}") };
        let bytes = found["stored_bytes"].as_u64().unwrap() as usize;
        assert!(found["kind"] == "gzip" && bytes.abs_diff(3 * MIB) < MIB / 4, "{found}");
        let said = |path| succeed(&mut sandbox.session(&format!("oncefs {command} {path} 2>&1")));
        assert!(
            said("mnt/copy.tgz").contains("gzip: store them unpacked")
                && !said("mnt/unnamed").contains("already")
        );
    }
}
