//! A disk that cannot read some of its sectors, until they are written again.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use parking_lot::Mutex;

use crate::store::{Act, Step, Watcher};

/// Each with its file, which is held open so that no other gets its inode number.
#[derive(Default)]
pub struct DeadSectors(Mutex<Vec<(File, Range<u64>)>>);

impl DeadSectors {
    pub fn kill(&self, path: &Path, range: Range<u64>) {
        self.0.lock().push((File::open(path).unwrap(), range));
    }

    pub fn revive(&self) {
        self.0.lock().clear();
    }
}

impl Watcher for DeadSectors {
    fn step(&self, step: Step<'_>, _: &Path, file: Option<&File>, act: Act<'_>) -> io::Result<()> {
        let number = |file: &File| file.metadata().unwrap().ino();
        let is_hit = |(of, dead): &(File, Range<u64>), offset: u64, len: usize| {
            file.map(number) == Some(number(of)) && dead.start < offset + len as u64 && offset < dead.end
        };
        match step {
            Step::Read { offset, len, .. } if self.0.lock().iter().any(|it| is_hit(it, offset, len)) => {
                return Err(io::Error::from_raw_os_error(libc::EIO));
            }
            Step::Write { offset, parts } => {
                self.0.lock().retain(|it| !is_hit(it, offset, parts.iter().map(|part| part.len()).sum()));
            }
            _ => {}
        }
        act()
    }
}
