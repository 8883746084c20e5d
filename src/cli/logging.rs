//! Where messages go: to stderr, or for a mount in the background to a bounded file in its store.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use env_logger::{Builder, Env, Target};
use parking_lot::Mutex;

use crate::error::Error;
use crate::store::leave_to_owner;

/// The log, and the one older log that is kept, each stay below this size.
const MAX_SIZE: u64 = 256 << 10;

static FILE: Mutex<Option<PathBuf>> = Mutex::new(None);

struct Sink;

impl Write for Sink {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        match &*FILE.lock() {
            Some(path) => append(path, line),
            None => io::stderr().write_all(line),
        }
        .map(|()| line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

fn append(path: &Path, line: &[u8]) -> io::Result<()> {
    if fs::metadata(path).is_ok_and(|log| log.len() + line.len() as u64 > MAX_SIZE) {
        fs::rename(path, path.with_extension("old"))?;
    }
    File::options()
        .append(true)
        .create(true)
        .mode(0o600)
        .open(path)
        .inspect(|_| leave_to_owner(path))?
        .write_all(line)
}

pub fn start() {
    // fuser warns of each call that we leave to the kernel on purpose. The verifier repeats, for each
    // retry, a cause that we report once.
    let filter = Env::default().default_filter_or("warn,fuser=error,rustls_platform_verifier=off");
    let _ = Builder::from_env(filter).target(Target::Pipe(Box::new(Sink))).try_init();
}

/// From now on messages, and a panic's last words, go to `path`.
pub fn divert_to(path: PathBuf) {
    *FILE.lock() = Some(path);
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
