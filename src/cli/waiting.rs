//! Calls that hang for as long as a daemon or a disk does not answer. No command waits in silence.

use std::path::Path;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread;
use std::time::Duration;

use super::bar::NOTICE_AFTER;
use super::output;
use crate::escape;
use crate::fuse::Mount;

/// Runs `work`, and `overdue` on another thread if that takes longer than `limit`.
fn timed<T>(limit: Duration, overdue: impl FnOnce() + Send, work: impl FnOnce() -> T) -> T {
    let (running, ended) = mpsc::channel::<()>();
    thread::scope(|scope| {
        // Without the thread, the work is only not watched.
        let _ = thread::Builder::new().spawn_scoped(scope, move || {
            if ended.recv_timeout(limit) == Err(RecvTimeoutError::Timeout) {
                overdue();
            }
        });
        let _running = running;
        work()
    })
}

/// Runs `work`, which looks at `path`. Any part of that may lie in a mount.
pub fn looking_at<T>(path: &Path, work: impl FnOnce() -> T) -> T {
    let tell =
        || output::notice(&format!("waiting for {} to answer{}", escape::path(path), stopped_daemons()));
    timed(NOTICE_AFTER, tell, work)
}

/// Ends the process unless `work`, which asks about `path` and changes nothing, is done in time.
pub fn at_most<T>(limit: Duration, path: &Path, work: impl FnOnce() -> T) -> T {
    let give_up = || {
        let (path, seconds) = (escape::path(path), limit.as_secs());
        output::notice(&format!("{path} gave no answer in {seconds} seconds; `oncefs stats` would wait on"));
        std::process::exit(1);
    };
    timed(limit, give_up, work)
}

/// Which mount a path leads to cannot be known without an answer, so this names them all.
fn stopped_daemons() -> String {
    let describe = |mount: Mount| {
        let (point, pid) = (escape::path(&mount.point), mount.stopped_daemon()?);
        Some(format!("; the daemon of {point} is stopped, so run `kill -CONT {pid}`"))
    };
    Mount::all().unwrap_or_default().into_iter().filter_map(describe).collect()
}
