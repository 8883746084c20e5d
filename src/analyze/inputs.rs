//! The files to analyse: finding them, sharing them out as jobs, and reading them.

use std::fs::{File, Metadata};
use std::io::{self, ErrorKind};
use std::ops::Range;
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use parking_lot::Mutex;
use rustc_hash::FxHashSet;
use rustix::fs::{SeekFrom, seek};
use walkdir::WalkDir;

use crate::error::Error;
use crate::escape;
use crate::opaque::OpaqueKind;

/// A shorter hole is read as zeros. A longer one is skipped, which can move the cut after it.
const LONG_HOLE: u64 = 1 << 20;
/// Opening a file costs about as much as this many bytes do, so that jobs of tiny files stay short too.
const LEAST_COST: u64 = 4096;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct FileId(u32);

struct Input {
    path: Box<Path>,
    /// All of the file, but for long holes.
    stretches: Box<[Range<u64>]>,
}

pub struct Inputs<'a> {
    files: Vec<Input>,
    /// Files, folders and symlinks: what a store keeps an inode for.
    pub inodes: u64,
    /// The lengths of their names.
    pub name_bytes: u64,
    /// The bytes in long holes, and outside them.
    pub hole_bytes: u64,
    pub data_bytes: u64,
    complain: &'a (dyn Fn(Error) + Sync),
    /// What has been complained of, so that it is said once however often it is read.
    failed: Mutex<FxHashSet<PathBuf>>,
}

/// The part of a file that falls to one job.
pub struct Span {
    pub file: FileId,
    pub at: u64,
    pub len: usize,
    /// Whether the next span goes on from this one.
    pub continues: bool,
}

impl<'a> Inputs<'a> {
    /// Lists `paths` in their order, and folders by name. `complain` hears of what cannot be read, now or later.
    pub fn find(paths: &[PathBuf], complain: &'a (dyn Fn(Error) + Sync)) -> Self {
        let (files, failed) = Default::default();
        let mut inputs =
            Self { files, inodes: 0, name_bytes: 0, hole_bytes: 0, data_bytes: 0, complain, failed };
        let mut seen = FxHashSet::default();
        for root in paths {
            for entry in WalkDir::new(root).follow_root_links(false).sort_by_file_name() {
                match entry.and_then(|entry| Ok((entry.metadata()?, entry))) {
                    Ok((metadata, entry))
                        if entry.depth() == 0 && !metadata.is_file() && !metadata.is_dir() =>
                    {
                        complain(skipped(root, &metadata));
                    }
                    Ok((metadata, entry)) if seen.insert((metadata.dev(), metadata.ino())) => {
                        inputs.add(entry.path(), &metadata)
                    }
                    Ok(_) => {}
                    Err(error) => {
                        let path = error.path().unwrap_or(root).to_owned();
                        inputs.fail(&path, error.into_io_error().unwrap_or(ErrorKind::Other.into()));
                    }
                }
            }
        }
        inputs
    }

    fn add(&mut self, path: &Path, metadata: &Metadata) {
        if metadata.is_file() || metadata.is_dir() || metadata.is_symlink() {
            self.inodes += 1;
            self.name_bytes += path.file_name().map_or(0, |name| name.len() as u64);
        }
        if metadata.is_file() {
            let size = metadata.len();
            let is_sparse = size.saturating_sub(metadata.blocks().saturating_mul(512)) >= LONG_HOLE;
            let stretches = is_sparse.then(|| stretches(path, size).ok()).flatten();
            let stretches = stretches.unwrap_or_else(|| Some(0..size).into_iter().collect());
            let data: u64 = stretches.iter().map(|stretch| stretch.end - stretch.start).sum();
            self.data_bytes = self.data_bytes.saturating_add(data);
            self.hole_bytes = self.hole_bytes.saturating_add(size - data);
            self.files.push(Input { path: path.into(), stretches: stretches.into() });
        }
    }

    fn fail(&self, path: &Path, source: io::Error) {
        if self.failed.lock().insert(path.to_owned()) {
            (self.complain)(Error::Io { action: "read", path: path.to_owned(), source });
        }
    }

    /// How many files there are, without those that could not be read so far.
    pub fn files(&self) -> u64 {
        let failed = self.failed.lock();
        self.files.iter().filter(|file| !failed.contains(&*file.path)).count() as u64
    }

    /// How many files and folders could not be read so far.
    pub fn failures(&self) -> u64 {
        self.failed.lock().len() as u64
    }

    /// Every stretch in order, in jobs of up to `job_len` bytes. Only a job's last span continues.
    pub fn jobs(&self, job_len: usize) -> impl Iterator<Item = Vec<Span>> + Send {
        let stretches = self.files.iter().zip(0..).flat_map(|(input, index)| {
            input.stretches.iter().filter(|it| !it.is_empty()).map(move |it| (FileId(index), it.clone()))
        });
        let mut stretches = stretches.peekable();
        std::iter::from_fn(move || {
            let (mut spans, mut room) = (Vec::new(), job_len as u64);
            while room > 0
                && let Some((file, left)) = stretches.peek_mut()
            {
                let len = room.min(left.end - left.start);
                let continues = left.start + len < left.end;
                spans.push(Span { file: *file, at: left.start, len: len as usize, continues });
                left.start += len;
                room = room.saturating_sub(len.max(LEAST_COST));
                if !continues {
                    stretches.next();
                }
            }
            Some(spans).filter(|spans| !spans.is_empty())
        })
    }

    pub fn opaque_kind(&self, file: FileId) -> Option<OpaqueKind> {
        OpaqueKind::of(self.files[file.0 as usize].path.file_name()?.as_encoded_bytes())
    }

    pub fn open(&self, file: FileId) -> io::Result<File> {
        open(&self.files[file.0 as usize].path)
    }

    /// Reads a span into the start of `out`. It is cut short if the file has shrunk or cannot be read.
    pub fn read(&self, span: &mut Span, out: &mut [u8]) {
        let mut done = 0;
        let outcome = self.open(span.file).and_then(|file| {
            while done < span.len {
                match file.read_at(&mut out[done..span.len], span.at + done as u64) {
                    Ok(0) => break,
                    Ok(len) => done += len,
                    Err(error) if error.kind() == ErrorKind::Interrupted => {}
                    Err(error) => return Err(error),
                }
            }
            Ok(())
        });
        if let Err(error) = outcome {
            self.fail(&self.files[span.file.0 as usize].path, error);
        }
        span.continues &= done == span.len;
        span.len = done;
    }
}

/// What is named outright is not passed over in silence.
fn skipped(path: &Path, metadata: &Metadata) -> Error {
    let kind = if metadata.is_symlink() { "a symlink; name its target instead" } else { "a special file" };
    Error::Refused(format!("skipped {}, which is {kind}", escape::path(path)))
}

/// A file may have become a symlink or a pipe since it was listed; that must not mislead or hang us.
fn open(path: &Path) -> io::Result<File> {
    File::options().read(true).custom_flags(libc::O_NOFOLLOW | libc::O_NONBLOCK).open(path)
}

/// What lies between the long holes of a file.
fn stretches(path: &Path, size: u64) -> io::Result<Vec<Range<u64>>> {
    let (file, mut stretches, mut end) = (open(path)?, Vec::<Range<u64>>::new(), 0);
    loop {
        let start = match seek(&file, SeekFrom::Data(end)) {
            Ok(start) if start < size => start.max(end),
            Ok(_) | Err(rustix::io::Errno::NXIO) => return Ok(stretches),
            Err(error) => return Err(error.into()),
        };
        end = seek(&file, SeekFrom::Hole(start))?.clamp(start + 1, size);
        match stretches.last_mut() {
            Some(last) if start - last.end < LONG_HOLE => last.end = end,
            None if start < LONG_HOLE => stretches.push(0..end),
            _ => stretches.push(start..end),
        }
        if end == size {
            return Ok(stretches);
        }
    }
}
