//! Every change to a store's files passes through here, so that a test can fail it or cut the power.

use std::fs::{self, DirBuilder, File, OpenOptions};
use std::io::{self, IoSlice};
use std::os::unix::fs::{DirBuilderExt, FileExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use crate::error::{IoContext, Result};

/// A change that is about to be made to a file or folder.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Step<'a> {
    Create,
    Write,
    Sync,
    Rename { to: &'a Path },
    Remove,
}

#[cfg(test)]
pub type Watcher = std::sync::Arc<dyn Fn(Step<'_>, &Path) -> io::Result<()> + Send + Sync>;

#[cfg(test)]
pub type DeadSectors = std::sync::Arc<parking_lot::Mutex<Vec<(super::PackId, std::ops::Range<u64>)>>>;

#[derive(Clone, Default)]
pub struct Disk {
    #[cfg(test)]
    pub watcher: Option<Watcher>,
    /// The ranges of packs whose reading fails with EIO.
    #[cfg(test)]
    pub dead_sectors: DeadSectors,
}

impl Disk {
    /// Makes one change.
    pub fn step<T>(&self, step: Step<'_>, path: &Path, act: impl FnOnce() -> io::Result<T>) -> Result<T> {
        let action = match step {
            Step::Create => "create",
            Step::Write => "write",
            Step::Sync => "sync",
            Step::Rename { .. } => "rename",
            Step::Remove => "remove",
        };
        #[cfg(test)]
        if let Some(watcher) = &self.watcher {
            watcher(step, path).at(action, path)?;
        }
        act().at(action, path)
    }

    /// A new, empty file that only its owner can read. What had its name goes: it may be a link.
    pub fn create(&self, path: &Path) -> Result<File> {
        let mut options = File::options();
        options.read(true).write(true).create_new(true).mode(0o600);
        self.step(Step::Create, path, || match options.open(path) {
            Err(error) if error.kind() == io::ErrorKind::AlreadyExists => {
                fs::remove_file(path)?;
                options.open(path)
            }
            opened => opened,
        })
    }

    /// Opens a file that is changed in place. If the change would show under another name as well, as
    /// after `cp -al`, that name keeps the file and the store goes on with a copy.
    pub fn open_to_change(&self, path: &Path) -> Result<File> {
        if let Some(file) = open_unshared(path, File::options().read(true).write(true)).at("open", path)? {
            return Ok(file);
        }
        if !fs::metadata(path).at("open", path)?.is_file() {
            return Err(io::Error::other("it is not a regular file; move it out of the store"))
                .at("open", path);
        }
        let (mut original, draft) = (File::open(path).at("open", path)?, Self::draft_of(path));
        let mut copy = self.create(&draft)?;
        self.step(Step::Write, &draft, || io::copy(&mut original, &mut copy))?;
        self.sync(&copy, &draft)?;
        self.rename(&draft, path)?;
        self.sync_parent(path).map(|()| copy)
    }

    /// Makes sure that a folder exists, durably.
    pub fn ensure_dir(&self, path: &Path) -> Result<()> {
        if path.is_dir() {
            return Ok(());
        }
        self.step(Step::Create, path, || DirBuilder::new().mode(0o700).recursive(true).create(path))?;
        self.sync_parent(path)
    }

    pub fn write_at(&self, file: &File, path: &Path, bytes: &[u8], offset: u64) -> Result<()> {
        self.step(Step::Write, path, || file.write_all_at(bytes, offset))
    }

    pub fn write_parts_at(
        &self,
        file: &File,
        path: &Path,
        parts: &[IoSlice<'_>],
        mut offset: u64,
    ) -> Result<()> {
        let mut left = &mut parts.to_vec()[..];
        self.step(Step::Write, path, || {
            // It drops any empty parts at the start.
            IoSlice::advance_slices(&mut left, 0);
            while !left.is_empty() {
                match rustix::io::retry_on_intr(|| rustix::io::pwritev(file, left, offset))? {
                    0 => return Err(io::ErrorKind::WriteZero.into()),
                    written => {
                        IoSlice::advance_slices(&mut left, written);
                        offset += written as u64;
                    }
                }
            }
            Ok(())
        })
    }

    pub fn sync(&self, file: &File, path: &Path) -> Result<()> {
        self.step(Step::Sync, path, || file.sync_data())
    }

    pub fn sync_dir(&self, path: &Path) -> Result<()> {
        self.step(Step::Sync, path, || File::open(path)?.sync_all())
    }

    pub fn sync_parent(&self, path: &Path) -> Result<()> {
        path.parent().map_or(Ok(()), |parent| self.sync_dir(parent))
    }

    pub fn rename(&self, from: &Path, to: &Path) -> Result<()> {
        self.step(Step::Rename { to }, from, || fs::rename(from, to))
    }

    /// Removes a file, if it is there.
    pub fn remove(&self, path: &Path) -> Result<()> {
        match self.step(Step::Remove, path, || fs::remove_file(path)) {
            Err(error) if error.is_not_found() => Ok(()),
            result => result,
        }
    }

    /// Where [`Self::replace`] writes first.
    pub fn draft_of(path: &Path) -> PathBuf {
        path.with_extension("new")
    }

    /// Gives `path` new contents, all at once and durably.
    pub fn replace(&self, path: &Path, bytes: &[u8]) -> Result<()> {
        let draft = Self::draft_of(path);
        let file = self.create(&draft)?;
        self.write_at(&file, &draft, bytes, 0)?;
        self.sync(&file, &draft)?;
        self.rename(&draft, path)?;
        self.sync_parent(path)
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
