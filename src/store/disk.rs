//! Every change to a store's files passes through here, so that a test can fail it or cut the power.

use std::fs::{self, DirBuilder, File};
use std::io::{self, IoSlice};
use std::os::unix::fs::{DirBuilderExt, FileExt, MetadataExt, OpenOptionsExt, lchown};
use std::path::Path;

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

#[derive(Clone, Default)]
pub struct Disk {
    #[cfg(test)]
    pub watcher: Option<Watcher>,
}

impl Disk {
    /// Makes one change. SQLite does its own writing, and calls this around it.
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

    /// An empty file that only its owner can read.
    pub fn create(&self, path: &Path) -> Result<File> {
        let mut options = File::options();
        options.read(true).write(true).create(true).truncate(true).mode(0o600);
        self.step(Step::Create, path, || options.open(path).inspect(|_| leave_to_owner(path)))
    }

    /// Makes sure that a folder within the store exists, durably.
    pub fn ensure_dir(&self, path: &Path) -> Result<()> {
        self.make_dir(path, leave_to_owner)
    }

    /// The same for the store's own folder, which is its maker's.
    pub(super) fn ensure_root(&self, path: &Path) -> Result<()> {
        self.make_dir(path, |_| {})
    }

    fn make_dir(&self, path: &Path, made: fn(&Path)) -> Result<()> {
        if path.is_dir() {
            return Ok(());
        }
        self.step(Step::Create, path, || DirBuilder::new().mode(0o700).recursive(true).create(path))?;
        made(path);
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

    /// Gives `path` new contents, all at once and durably.
    pub fn replace(&self, path: &Path, bytes: &[u8]) -> Result<()> {
        let draft = path.with_extension("new");
        let file = self.create(&draft)?;
        self.write_at(&file, &draft, bytes, 0)?;
        self.sync(&file, &draft)?;
        self.rename(&draft, path)?;
        self.sync_parent(path)
    }
}

/// What root makes in a user's store must be that user's, or they could not use the store any more.
pub fn leave_to_owner(path: &Path) {
    if rustix::process::geteuid().is_root()
        && let Some(folder) = path.parent().and_then(|folder| fs::metadata(folder).ok())
        && folder.uid() != 0
    {
        // Some filesystems have no owners to change.
        let _ = lchown(path, Some(folder.uid()), Some(folder.gid()));
    }
}
