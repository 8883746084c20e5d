//! Many callers at once.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::FileExt;
use std::thread;

use crate::harness::*;

fn in_parallel(count: u64, work: impl Fn(u64) + Sync) {
    let work = &work;
    thread::scope(|scope| (0..count).for_each(|number| drop(scope.spawn(move || work(number)))));
}

/// Repeats `bystander` for as long as `work` takes.
pub fn meanwhile(work: impl FnOnce() + Send, mut bystander: impl FnMut()) {
    thread::scope(|scope| {
        let work = scope.spawn(work);
        bystander();
        while !work.is_finished() {
            bystander();
        }
    });
}

fn peak_memory(sandbox: &Sandbox) -> usize {
    let status = fs::read_to_string(format!("/proc/{}/status", sandbox.daemon().as_raw_pid())).unwrap();
    status.split_whitespace().skip_while(|word| *word != "VmHWM:").nth(1).unwrap().parse::<usize>().unwrap()
        << 10
}

#[test]
fn more_writers_than_threads_all_finish_within_the_budget() {
    let sandbox = Sandbox::new();
    sandbox.mount(&["--memory=128m"]);
    in_parallel(64, |number| {
        let mut file = sandbox.open(number.to_string());
        file.write_all(&noise(number, 3 * MIB)).unwrap();
        file.sync_all().unwrap();
    });
    assert!(peak_memory(&sandbox) < 128 * MIB, "{} MiB", peak_memory(&sandbox) / MIB);
    sandbox.remount();
    in_parallel(64, |number| sandbox.assert_holds(number.to_string(), noise(number, 3 * MIB)));
}

#[test]
fn four_appenders_lose_no_line() {
    let sandbox = Sandbox::mounted();
    let line = |writer: u64, number: u64| format!("{writer} {number:04}\n");
    in_parallel(4, |writer| {
        for number in 0..300 {
            let mut log = File::options().append(true).create(true).open(sandbox.path("log")).unwrap();
            log.write_all(line(writer, number).as_bytes()).unwrap();
        }
    });
    let expected: String = (0..1200).map(|at| line(at / 300, at % 300)).collect();
    sandbox.before_and_after_remount(|| {
        assert_same(sandbox.shell("sort mnt/log").as_bytes(), expected.as_bytes())
    });
}

#[test]
fn writers_share_a_file() {
    let sandbox = Sandbox::mounted();
    let bytes = noise(1, 8 * MIB);
    in_parallel(8, |writer| {
        let file = sandbox.open("file");
        for (number, piece) in bytes.chunks(10_000).enumerate().skip(writer as usize).step_by(8) {
            file.write_all_at(piece, number as u64 * 10_000).unwrap();
        }
    });
    sandbox.before_and_after_remount(|| sandbox.assert_holds("file", &bytes));
}

#[test]
fn collection_never_takes_what_is_being_written_again() {
    let sandbox = Sandbox::mounted();
    let bytes = noise(1, 2 * MIB);
    let rewrite = || {
        for round in 0..30 {
            let _ = fs::remove_file(sandbox.path("file"));
            sandbox.write("file", &bytes);
            let file = sandbox.open("file");
            if round % 2 == 0 {
                file.sync_all().unwrap();
            }
            rustix::fs::fadvise(&file, 0, None, rustix::fs::Advice::DontNeed).unwrap();
            sandbox.assert_holds("file", &bytes);
        }
    };
    meanwhile(rewrite, || drop(sandbox.run(&["gc", "mnt"])));
    sandbox.before_and_after_remount(|| sandbox.assert_holds("file", &bytes));
}

#[test]
#[ignore = "takes a minute"]
fn tiny_files_under_a_running_listing_keep_the_log_and_memory_bounded() {
    let sandbox = Sandbox::new();
    sandbox.mount(&["--memory=128m"]);
    let create = || {
        for folder in 0..100 {
            fs::create_dir(sandbox.path(folder.to_string())).unwrap();
            (0..1000).for_each(|file| sandbox.write(format!("{folder}/{file}"), format!("{folder} {file}")));
        }
    };
    let listing = || drop(sandbox.shell("ls -lR mnt > /dev/null"));
    let log_stays_small = || {
        let log = fs::metadata(sandbox.store.join("meta.db-wal")).unwrap();
        assert!(log.len() < 64 << 20, "the log has {} bytes", log.len());
        thread::sleep(std::time::Duration::from_millis(50));
    };
    meanwhile(|| meanwhile(create, listing), log_stays_small);
    assert_eq!(sandbox.stat("files"), 100_000);
    assert!(peak_memory(&sandbox) < 128 * MIB, "{} MiB", peak_memory(&sandbox) / MIB);
}
