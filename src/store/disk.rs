//! Every use of a store's files passes through here, so that a test can fail it, fill the disk or cut the power.

use std::fs::{self, DirBuilder, File, OpenOptions};
use std::io::{self, IoSlice, IoSliceMut};
use std::ops::Range;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{DirBuilderExt, FileExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use rustix::buffer::spare_capacity;
use rustix::fs::{Advice, FallocateFlags, Mode, OFlags};
use rustix::io::{ReadWriteFlags, retry_on_intr};
use smallvec::SmallVec;

use super::Direct;
use crate::error::{Error, IoContext, Result};
use crate::escape;

/// The least that a disk fails to read.
const SECTOR: u64 = 4096;
/// Sums of such sizes do not overflow.
const MAX_SPACE: u64 = u64::MAX / 4;

/// What is about to be done to a file or folder. Only tests look at the details.
#[derive(Clone, Copy, Debug)]
#[cfg_attr(not(test), expect(dead_code))]
pub enum Step<'a> {
    Create,
    Write {
        offset: u64,
        parts: &'a [IoSlice<'a>],
    },
    Resize {
        len: u64,
    },
    /// Of a file without a name, which only holds space.
    Hold {
        len: u64,
    },
    Sync,
    Rename {
        to: &'a Path,
    },
    Link {
        to: &'a Path,
    },
    Remove,
    /// One that `must_not_wait` fails unless its bytes are cached.
    Read {
        offset: u64,
        len: usize,
        must_not_wait: bool,
    },
    /// The kernel is to drop what it has cached of the file.
    Evict,
}

/// Stands in for the disk in a test.
#[cfg(test)]
pub trait Watcher: Send + Sync {
    /// `act` takes the step. `file` is the one that is open, whatever has become of `path`.
    fn step(&self, step: Step<'_>, path: &Path, file: Option<&File>, act: Act<'_>) -> io::Result<()>;

    fn space(&self) -> Option<Space> {
        None
    }
}

pub type Act<'a> = &'a mut dyn FnMut() -> io::Result<()>;

/// A function sees each change but those of the reserve, and can fail it.
#[cfg(test)]
impl<F: Fn(Step<'_>, &Path) -> io::Result<()> + Send + Sync> Watcher for F {
    fn step(&self, step: Step<'_>, path: &Path, _: Option<&File>, act: Act<'_>) -> io::Result<()> {
        if !matches!(step, Step::Read { .. } | Step::Evict | Step::Hold { .. }) && !path.ends_with("reserve")
        {
            self(step, path)?;
        }
        act()
    }
}

#[derive(Clone, Default)]
pub struct Disk {
    #[cfg(test)]
    pub watcher: Option<std::sync::Arc<dyn Watcher>>,
}

/// In bytes.
#[derive(Clone, Copy, Debug)]
pub struct Space {
    pub total: u64,
    pub free: u64,
}

impl Disk {
    #[cfg_attr(not(test), expect(unused_variables))]
    fn step(&self, step: Step<'_>, path: &Path, file: Option<&File>, act: Act<'_>) -> io::Result<()> {
        #[cfg(test)]
        if let Some(watcher) = &self.watcher {
            return watcher.step(step, path, file, act);
        }
        act()
    }

    /// That of the disk which `folder` lies on.
    pub fn space(&self, folder: &Path) -> Result<Space> {
        #[cfg(test)]
        if let Some(space) = self.watcher.as_ref().and_then(|watcher| watcher.space()) {
            return Ok(space);
        }
        let disk = rustix::fs::statvfs(folder).at("measure", folder)?;
        // So says a filesystem that keeps no count, as ramfs.
        if disk.f_blocks == 0 {
            return Ok(Space { total: MAX_SPACE, free: MAX_SPACE });
        }
        let bytes = |blocks: u64| blocks.saturating_mul(disk.f_frsize).min(MAX_SPACE);
        Ok(Space { total: bytes(disk.f_blocks), free: bytes(disk.f_bavail) })
    }

    fn own(&self, file: File, path: &Path) -> DiskFile {
        DiskFile { file, path: path.to_owned(), disk: self.clone() }
    }

    /// For reading.
    pub fn open(&self, path: &Path) -> Result<DiskFile> {
        Ok(self.own(File::open(path).at("open", path)?, path))
    }

    /// A whole file, or the first `limit` bytes of it.
    pub fn read(&self, path: &Path, limit: u64) -> Result<Vec<u8>> {
        let file = self.open(path)?;
        file.read_vec(0, file.len()?.min(limit) as usize).at("read", path)
    }

    /// The entries of a folder, sorted. A folder that is gone has none.
    pub fn list(&self, folder: &Path) -> Result<Vec<PathBuf>> {
        let entries = match fs::read_dir(folder) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(Vec::new()),
            entries => entries.at("list", folder)?,
        };
        let paths: io::Result<Vec<PathBuf>> = entries.map(|entry| Ok(entry?.path())).collect();
        let mut paths = paths.at("list", folder)?;
        paths.sort_unstable();
        Ok(paths)
    }

    /// A new, empty file that only its owner can read. What had its name goes: it may be a link.
    pub fn create(&self, path: &Path) -> Result<DiskFile> {
        let (mut options, mut file) = (File::options(), None);
        options.read(true).write(true).create_new(true).mode(0o600);
        let create = &mut || {
            file = Some(match options.open(path) {
                Err(error) if error.kind() == io::ErrorKind::AlreadyExists => {
                    fs::remove_file(path)?;
                    options.open(path)?
                }
                opened => opened?,
            });
            Ok(())
        };
        self.step(Step::Create, path, None, create).at("create", path)?;
        Ok(self.own(file.expect("the step has made it"), path))
    }

    /// A file in `folder` that is gone when it is closed, for [`DiskFile::hold`].
    pub fn create_unnamed(&self, folder: &Path) -> Result<DiskFile> {
        let flags = OFlags::TMPFILE | OFlags::RDWR | OFlags::CLOEXEC;
        let file = rustix::fs::open(folder, flags, Mode::RUSR | Mode::WUSR).at("create a file in", folder)?;
        Ok(self.own(file.into(), folder))
    }

    /// Opens a file that is changed in place. If the change would show under another name as well, as
    /// after `cp -al`, that name keeps the file and the store goes on with a copy.
    pub fn open_to_change(&self, path: &Path) -> Result<DiskFile> {
        if let Some(file) = open_unshared(path, File::options().read(true).write(true)).at("open", path)? {
            return Ok(self.own(file, path));
        }
        if !fs::metadata(path).at("open", path)?.is_file() {
            return Err(io::Error::other("it is not a regular file; move it out of the store"))
                .at("open", path);
        }
        let draft = Self::draft_of(path);
        let copy = self.copy(path, &draft)?;
        self.rename(&draft, path)?;
        self.sync_parent(path).map(|()| self.own(copy.file, path))
    }

    /// The copy's bytes are durable, and its name is not yet. Dead sectors become zeros, which fail their checksums too.
    fn copy(&self, from: &Path, to: &Path) -> Result<DiskFile> {
        let (original, copy, mut offset) = (self.open(from)?, self.create(to)?, 0);
        loop {
            let piece = original.read_leniently(offset, 1 << 20)?;
            if piece.is_empty() {
                return copy.sync().map(|()| copy);
            }
            copy.write_at(&piece, offset)?;
            offset += piece.len() as u64;
        }
    }

    /// Durably gives a file a second name, or makes a copy where it cannot have one.
    pub fn link_or_copy(&self, from: &Path, to: &Path) -> Result<()> {
        if let Err(error) = self.step(Step::Link { to }, from, None, &mut || fs::hard_link(from, to)) {
            log::debug!("cannot link {}: {error}", escape::path(from));
            self.copy(from, to)?;
        }
        self.sync_parent(to)
    }

    /// Makes sure that a folder exists, durably.
    pub fn ensure_dir(&self, path: &Path) -> Result<()> {
        if path.is_dir() {
            return Ok(());
        }
        let create = &mut || DirBuilder::new().mode(0o700).recursive(true).create(path);
        self.step(Step::Create, path, None, create).at("create", path)?;
        self.sync_parent(path)
    }

    pub fn ensure_parent(&self, path: &Path) -> Result<()> {
        path.parent().map_or(Ok(()), |parent| self.ensure_dir(parent))
    }

    pub fn sync_dir(&self, path: &Path) -> Result<()> {
        self.step(Step::Sync, path, None, &mut || File::open(path)?.sync_all()).at("sync", path)
    }

    pub fn sync_parent(&self, path: &Path) -> Result<()> {
        path.parent().map_or(Ok(()), |parent| self.sync_dir(parent))
    }

    pub fn rename(&self, from: &Path, to: &Path) -> Result<()> {
        self.step(Step::Rename { to }, from, None, &mut || fs::rename(from, to)).at("rename", from)
    }

    /// Removes a file, if it is there.
    pub fn remove(&self, path: &Path) -> Result<()> {
        match self.step(Step::Remove, path, None, &mut || fs::remove_file(path)).at("remove", path) {
            Err(error) if error.is_not_found() => Ok(()),
            result => result,
        }
    }

    /// Removes a folder, if it is there and empty.
    pub fn remove_dir(&self, path: &Path) -> Result<()> {
        match self.step(Step::Remove, path, None, &mut || fs::remove_dir(path)) {
            Err(it) if matches!(it.kind(), io::ErrorKind::NotFound | io::ErrorKind::DirectoryNotEmpty) => {
                Ok(())
            }
            result => result.at("remove", path),
        }
    }

    /// Where [`Self::replace`] writes first.
    pub fn draft_of(path: &Path) -> PathBuf {
        path.with_extension("new")
    }

    /// Gives `path` new contents, all at once and durably.
    pub fn replace(&self, path: &Path, bytes: &[u8]) -> Result<()> {
        let draft = self.create(&Self::draft_of(path))?;
        draft.write_at(bytes, 0)?;
        draft.sync()?;
        self.rename(&draft.path, path)?;
        self.sync_parent(path)
    }
}

/// An open file of a store.
pub struct DiskFile {
    file: File,
    /// What it was opened as.
    path: PathBuf,
    disk: Disk,
}

impl DiskFile {
    fn step(&self, step: Step<'_>, act: Act<'_>) -> io::Result<()> {
        self.disk.step(step, &self.path, Some(&self.file), act)
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    /// For calls that neither read nor change it.
    pub fn as_file(&self) -> &File {
        &self.file
    }

    pub fn len(&self) -> Result<u64> {
        Ok(self.file.metadata().at("examine", &self.path)?.len())
    }

    /// As `pread`. If it `must_not_wait`, it fails with EAGAIN for bytes that the kernel has not cached.
    pub fn read_at(&self, out: &mut [u8], offset: u64, must_not_wait: bool) -> io::Result<usize> {
        let mut count = 0;
        self.step(Step::Read { offset, len: out.len(), must_not_wait }, &mut || {
            count = if must_not_wait {
                rustix::io::preadv2(&self.file, &mut [IoSliceMut::new(out)], offset, ReadWriteFlags::NOWAIT)?
            } else {
                self.file.read_at(out, offset)?
            };
            Ok(())
        })?;
        Ok(count)
    }

    /// Up to `len` bytes; fewer only if the file ends before.
    pub fn read_vec(&self, offset: u64, len: usize) -> io::Result<Vec<u8>> {
        let mut bytes = Vec::with_capacity(len);
        self.step(Step::Read { offset, len, must_not_wait: false }, &mut || {
            while bytes.len() < len {
                let at = offset + bytes.len() as u64;
                if retry_on_intr(|| rustix::io::pread(&self.file, spare_capacity(&mut bytes), at))? == 0 {
                    break;
                }
            }
            Ok(())
        })?;
        bytes.truncate(len);
        Ok(bytes)
    }

    /// The same, with zeros for the sectors that the disk cannot read.
    pub fn read_leniently(&self, offset: u64, len: usize) -> Result<Vec<u8>> {
        let read = |offset: u64, len: usize| match self.read_vec(offset, len).at("read", &self.path) {
            Err(error) if error.is_bad_sector() => Ok(None),
            bytes => bytes.map(Some),
        };
        if let Some(bytes) = read(offset, len)? {
            return Ok(bytes);
        }
        // The kernel reads ahead in large pages, each of which fails as a whole.
        self.allow_read_ahead(false);
        self.evict();
        let (mut bytes, end) = (Vec::new(), self.len()?.min(offset + len as u64));
        for sector in (offset / SECTOR * SECTOR..end).step_by(SECTOR as usize) {
            let (start, end) = (sector.max(offset), end.min(sector + SECTOR));
            bytes.extend(read(start, end.saturating_sub(start) as usize)?.unwrap_or_default());
            bytes.resize(end.saturating_sub(offset) as usize, 0);
        }
        Ok(bytes)
    }

    /// What is written to a file that has lost its name is lost with it.
    pub fn require_linked(&self) -> Result<()> {
        if self.file.metadata().at("examine", &self.path)?.nlink() > 0 {
            return Ok(());
        }
        Err(Error::Refused(format!("{} has been deleted", escape::path(&self.path))))
    }

    /// For a file that another process has left, before it is read or written. Linux keeps a page whose write
    /// failed in its cache, marked as clean, and no later sync writes it. So only what the disk has counts.
    pub fn forget_failed_writes(&self) {
        if let Err(error) = self.sync() {
            log::info!("going on from what the disk has: {error}");
        }
        self.evict();
    }

    pub fn write_at(&self, bytes: &[u8], offset: u64) -> Result<()> {
        self.write_parts_at(&[IoSlice::new(bytes)], offset)
    }

    pub fn write_parts_at(&self, parts: &[IoSlice<'_>], offset: u64) -> Result<()> {
        let write = &mut || {
            let mut parts = SmallVec::<[IoSlice<'_>; 4]>::from_slice(parts);
            let (mut left, mut at) = (&mut parts[..], offset);
            // It drops any empty parts at the start.
            IoSlice::advance_slices(&mut left, 0);
            while !left.is_empty() {
                match retry_on_intr(|| rustix::io::pwritev(&self.file, left, at))? {
                    0 => return Err(io::ErrorKind::WriteZero.into()),
                    written => {
                        IoSlice::advance_slices(&mut left, written);
                        at += written as u64;
                    }
                }
            }
            Ok(())
        };
        self.step(Step::Write { offset, parts }, write).at("write", &self.path)
    }

    /// The same, past the kernel's cache where that can be done. Nobody else may read or write through this file.
    pub fn write_directly(&self, direct: &mut Direct, parts: &[IoSlice<'_>], offset: u64) -> Result<()> {
        let write = &mut || direct.write(&self.file, parts, offset);
        self.step(Step::Write { offset, parts }, write).at("write", &self.path)
    }

    /// `None` if there is any trouble, which an ordinary read then meets or not.
    pub fn read_directly<'a>(&self, direct: &'a mut Direct, range: Range<u64>) -> Option<&'a [u8]> {
        let step =
            Step::Read { offset: range.start, len: (range.end - range.start) as usize, must_not_wait: false };
        self.step(step, &mut || Ok(())).and_then(|()| direct.read(&self.file, range)).ok()
    }

    pub fn set_len(&self, len: u64) -> Result<()> {
        self.step(Step::Resize { len }, &mut || self.file.set_len(len)).at("write", &self.path)
    }

    /// Makes a file without a name hold `len` bytes of the disk, in place of the `held` ones.
    pub fn hold(&self, held: u64, len: u64) -> Result<()> {
        let hold = &mut || {
            if len < held {
                // Some filesystems reuse freed space only once that is on disk.
                return self.file.set_len(len).and_then(|()| self.file.sync_all());
            }
            let grown = rustix::fs::fallocate(&self.file, FallocateFlags::empty(), 0, len);
            // It may have got part of the way.
            grown.or_else(|errno| self.file.set_len(held).and(Err(errno.into())))
        };
        self.step(Step::Hold { len }, hold).at("hold space in", &self.path)
    }

    /// Linux reports a failed write to one sync only, so the caller must act on the result.
    pub fn sync(&self) -> Result<()> {
        self.step(Step::Sync, &mut || self.file.sync_data()).at("sync", &self.path)
    }

    /// Sets the disk to work on a range. It takes no error away from the next sync.
    pub fn start_writing(&self, range: Range<u64>) {
        let (start, len) = (range.start as _, (range.end - range.start) as _);
        // SAFETY: the descriptor is open, and no memory is passed.
        unsafe { libc::sync_file_range(self.file.as_raw_fd(), start, len, libc::SYNC_FILE_RANGE_WRITE) };
    }

    /// Makes the next reads come from the disk, but for bytes that have yet to be written to it.
    pub fn evict(&self) {
        // It is only advice.
        let _ =
            self.step(Step::Evict, &mut || Ok(rustix::fs::fadvise(&self.file, 0, None, Advice::DontNeed)?));
    }

    /// Whether the kernel may read more than is asked for.
    pub fn allow_read_ahead(&self, is_allowed: bool) {
        let advice = if is_allowed { Advice::Normal } else { Advice::Random };
        // Only speed depends on it.
        let _ = rustix::fs::fadvise(&self.file, 0, None, advice);
    }
}

/// Opens a file that is to be changed in place. `None` if the change would show under another name as
/// well, because `path` is a symlink or one of several hard links, or if it is no regular file.
pub fn open_unshared(path: &Path, options: &mut OpenOptions) -> io::Result<Option<File>> {
    // Without O_NONBLOCK, opening a FIFO would wait for its other end.
    match options.mode(0o600).custom_flags(libc::O_NOFOLLOW | libc::O_NONBLOCK).open(path) {
        Ok(file) => {
            let metadata = file.metadata()?;
            Ok((metadata.is_file() && metadata.nlink() <= 1).then_some(file))
        }
        Err(error) if matches!(error.raw_os_error(), Some(libc::ELOOP | libc::ENXIO)) => Ok(None),
        Err(error) => Err(error),
    }
}
