//! The store's file `log`, and the one older log that is kept. Neither is ever synced.

use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::{Mutex, PoisonError};

use super::{Layout, open_unshared};

/// Each stays below this size.
const MAX_SIZE: u64 = 256 << 10;

/// What comes before the path that ends a line, so that a purge can find it.
pub const PATH_IN_LOG: &str = "; the path is ";

/// The daemon's messages and the lines of its commands come from different threads.
static WRITING: Mutex<()> = Mutex::new(());

impl Layout {
    pub fn append_to_log(&self, line: &[u8]) -> io::Result<()> {
        let _writing = WRITING.lock().unwrap_or_else(PoisonError::into_inner);
        append(&self.log(), line)
    }

    /// Blanks in either log each path that has the last name of this one, whatever its folders were called then; and
    /// the name of a dataset that was there. It writes in place, and so needs no room.
    pub fn strike_from_log(&self, path: &str) -> io::Result<()> {
        let _writing = WRITING.lock().unwrap_or_else(PoisonError::into_inner);
        [self.log(), self.log().with_extension("old")].iter().try_for_each(|log| strike(log, path))
    }
}

fn strike(log: &Path, path: &str) -> io::Result<()> {
    let file = match open_unshared(log, File::options().read(true).write(true)) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => None,
        opened => opened?,
    };
    let (Some(file), mut text) = (file, Vec::new()) else { return Ok(()) };
    (&file).take(2 * MAX_SIZE).read_to_end(&mut text)?;
    let (name, dataset, mut start) = (path.rsplit('/').next().unwrap_or(path), format!("`{path}`"), 0);
    for line in text.split(|byte| *byte == b'\n') {
        if let Ok(old) = str::from_utf8(line) {
            let mut new = old.replace(&dataset, &"*".repeat(dataset.len()));
            if let Some((before, path)) = new.split_once(&format!("{PATH_IN_LOG}/"))
                && path.split('/').any(|it| it == name)
            {
                new = format!("{before}{PATH_IN_LOG}/{}", "*".repeat(path.len()));
            }
            if new != old {
                file.write_all_at(new.as_bytes(), start)?;
            }
        }
        start += line.len() as u64 + 1;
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
    fn a_name_is_struck_with_the_whole_path_that_has_it() {
        let folder = tempfile::tempdir().unwrap();
        let log = folder.path().join("log");
        let text = |lines: [(&str, &str); 3]| {
            lines.map(|(of, path)| format!("of {of}{PATH_IN_LOG}{path}\n")).concat()
        };
        append(&log, text([("`/a`", "/a/key/b`c"), ("`/a`", "/a/keys"), ("`/key`", "/key")]).as_bytes())
            .unwrap();
        strike(&log, "/key").unwrap();
        let expected = text([("`/a`", "/*********"), ("`/a`", "/a/keys"), ("******", "/***")]);
        assert_eq!(fs::read_to_string(log).unwrap(), expected);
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
