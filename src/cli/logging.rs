//! Where messages go: to stderr, or for a mount in the background to a bounded file in its store.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::Path;
use std::time::SystemTime;

use env_logger::{Builder, Env, Target};
use parking_lot::Mutex;

use crate::error::Error;
use crate::store::{Layout, open_unshared};

/// The log, and the one older log that is kept, each stay below this size.
const MAX_SIZE: u64 = 256 << 10;

static STORE: Mutex<Option<Layout>> = Mutex::new(None);

/// The messages from before there was a log.
static EARLY: Mutex<Vec<u8>> = Mutex::new(Vec::new());
const MAX_EARLY: usize = 16 << 10;

struct Sink;

impl Write for Sink {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        match &*STORE.lock() {
            Some(store) => append(&store.log(), line),
            None => {
                let early = &mut *EARLY.lock();
                if early.len() < MAX_EARLY {
                    early.extend(line);
                }
                io::stderr().write_all(line)
            }
        }
        .map(|()| line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

fn append(path: &Path, line: &[u8]) -> io::Result<()> {
    if fs::symlink_metadata(path).is_ok_and(|log| log.len() + line.len() as u64 > MAX_SIZE) {
        fs::rename(path, path.with_extension("old"))?;
    }
    let open = || open_unshared(path, File::options().append(true).create(true));
    let mut log = match open()? {
        Some(log) => log,
        None => {
            fs::remove_file(path)?;
            open()?.ok_or(io::ErrorKind::AlreadyExists)?
        }
    };
    log.write_all(line)
}

pub fn start() {
    // fuser warns of each call that we leave to the kernel on purpose.
    let mut builder = Builder::from_env(Env::default().default_filter_or("warn,fuser=error"));
    builder.format(|line, record| {
        let now = humantime::format_rfc3339_seconds(SystemTime::now());
        writeln!(line, "[{now} {:<5} {}] {}", record.level(), record.target(), record.args())
    });
    let _ = builder.target(Target::Pipe(Box::new(Sink))).try_init();
}

/// From now on messages, and a panic's last words, go to the log of `store`. So do those of its opening.
pub fn divert_to(store: Layout) {
    *STORE.lock() = Some(store);
    let early = std::mem::take(&mut *EARLY.lock());
    // They have been shown already.
    let _ = Sink.write_all(&early);
    std::panic::set_hook(Box::new(|panic| log::error!("{panic}")));
}

/// Says why a command failed.
pub fn report(error: &Error) {
    let _ = Sink.write_all(format!("oncefs: {error}\n").as_bytes());
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_link_in_place_of_the_log_is_not_written_through() {
        let folder = tempfile::tempdir().unwrap();
        let [other, soft, hard] = ["other", "soft", "hard"].map(|name| folder.path().join(name));
        fs::write(&other, "mine").unwrap();
        std::os::unix::fs::symlink(&other, &soft).unwrap();
        fs::hard_link(&other, &hard).unwrap();
        for log in [soft, hard] {
            append(&log, b"line").unwrap();
            assert_eq!(fs::read(log).unwrap(), b"line");
        }
        assert_eq!(fs::read(other).unwrap(), b"mine");
    }

    #[test]
    fn the_log_stays_bounded_and_keeps_the_newest_lines() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("log");
        for line in 0..1000 {
            append(&path, format!("{line:1000}\n").as_bytes()).unwrap();
        }
        assert!(fs::read_to_string(&path).unwrap().ends_with("999\n"));
        let sizes: Vec<u64> =
            fs::read_dir(&folder).unwrap().map(|it| it.unwrap().metadata().unwrap().len()).collect();
        assert!(sizes.len() == 2 && sizes.iter().all(|size| *size <= MAX_SIZE), "{sizes:?}");
    }
}
