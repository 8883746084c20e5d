//! The store's file `log`, and the one older log that is kept. Neither is ever synced.

use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::{Mutex, PoisonError};

use super::{Layout, open_unshared};

/// Each stays below this size.
const MAX_SIZE: u64 = 256 << 10;

/// The daemon's messages and the lines of its commands come from different threads.
static WRITING: Mutex<()> = Mutex::new(());

impl Layout {
    pub fn append_to_log(&self, line: &[u8]) -> io::Result<()> {
        let _writing = WRITING.lock().unwrap_or_else(PoisonError::into_inner);
        append(&self.log(), line)
    }

    /// Blanks a path that stands in backquotes in either log, and each path below it. It writes in place, and so
    /// needs no room.
    pub fn strike_from_log(&self, path: &str) -> io::Result<()> {
        let _writing = WRITING.lock().unwrap_or_else(PoisonError::into_inner);
        [self.log(), self.log().with_extension("old")].iter().try_for_each(|log| strike(log, path.as_bytes()))
    }
}

fn strike(log: &Path, path: &[u8]) -> io::Result<()> {
    let file = match open_unshared(log, File::options().read(true).write(true)) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => None,
        opened => opened?,
    };
    let (Some(file), mut text) = (file, Vec::new()) else { return Ok(()) };
    (&file).take(2 * MAX_SIZE).read_to_end(&mut text)?;
    for start in 1..text.len() {
        let rest = text[start..].strip_prefix(path).filter(|_| text[start - 1] == b'`');
        if let Some(rest @ [b'`' | b'/', ..]) = rest {
            let len = path.len() + rest.iter().take_while(|byte| !matches!(byte, b'`' | b'\n')).count();
            file.write_all_at(&vec![b'*'; len], start as u64)?;
        }
    }
    Ok(())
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
    fn a_path_is_struck_with_all_below_it_and_no_other() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("log");
        append(&path, b"`/a/key` `/a/key/b` `/a/keys` `/b/a/key`\n").unwrap();
        strike(&path, b"/a/key").unwrap();
        assert_eq!(fs::read_to_string(path).unwrap(), "`******` `********` `/a/keys` `/b/a/key`\n");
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
