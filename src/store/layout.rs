//! What lies where in a store's folder, and whether a folder is a store at all.
//!
//! The store is the folder that was opened, not the path that led to it. So the folder is held open, and
//! every path in it starts at `/proc/self/fd/N`, which a rename or a lazy unmount leaves as it is.

use std::fs::{self, File, TryLockError};
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};

use super::{Disk, PackId, PackName, owner};
use crate::error::{Error, IoContext, Result};
use crate::escape;

const FORMAT_PREFIX: &str = "oncefs store, format ";

/// An older one is read as it is, and migrated before it is written. From the third on, a store names its features.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Format {
    One = 1,
    Two = 2,
    Three = 3,
}

impl Format {
    pub const CURRENT: Self = Self::Three;
}

/// The paths that it gives are good only while it, a clone of it, or its [`StoreLock`] is there.
#[derive(Clone, Debug)]
pub struct Layout {
    root: PathBuf,
    /// Set the first time that the folder is found to exist.
    opened: Arc<OnceLock<OpenFolder>>,
}

#[derive(Debug)]
struct OpenFolder {
    folder: File,
    /// With a final slash, so that even `lstat` goes through the link.
    path: PathBuf,
}

/// Held for as long as a process uses the store. The kernel drops it if the process dies.
pub struct StoreLock {
    _folder: File,
    _layout: Layout,
}

impl Layout {
    /// `root` should be absolute, as the daemon leaves its working directory.
    pub fn new(root: impl Into<PathBuf>) -> Self {
        Self { root: root.into(), opened: Arc::default() }
    }

    /// The path that the store was named by. Something else may lie there by now: see [`Self::folder`].
    pub fn root(&self) -> &Path {
        &self.root
    }

    /// A path to the store's folder, wherever that is now.
    pub fn folder(&self) -> &Path {
        self.open().map_or(&self.root, |opened| &opened.path)
    }

    fn open(&self) -> io::Result<&OpenFolder> {
        if let Some(opened) = self.opened.get() {
            return Ok(opened);
        }
        let folder =
            File::options().read(true).custom_flags(libc::O_PATH | libc::O_DIRECTORY).open(&self.root)?;
        let path = PathBuf::from(format!("{}/{}/", escape::DESCRIPTORS, folder.as_raw_fd()));
        if !Path::new(escape::DESCRIPTORS).exists() {
            return Err(io::Error::other("oncefs needs /proc; mount it"));
        }
        Ok(self.opened.get_or_init(|| OpenFolder { folder, path }))
    }

    fn owner(&self) -> io::Result<u32> {
        Ok(self.open()?.folder.metadata()?.uid())
    }

    /// Fails once the store has been deleted. The database is what counts, since `rm -r` leaves the
    /// folder itself if we add a file meanwhile.
    pub fn require_present(&self) -> Result<()> {
        match fs::symlink_metadata(self.database()) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Err(Error::Refused(format!(
                "the store {} was deleted, or moved to another disk, while it was in use",
                escape::path(&self.root)
            ))),
            _ => Ok(()),
        }
    }

    pub fn format(&self) -> PathBuf {
        self.folder().join("format")
    }

    pub fn database(&self) -> PathBuf {
        self.folder().join("meta.db")
    }

    /// Where a database is made whole before it takes the place of the store's.
    pub fn draft(&self) -> PathBuf {
        self.folder().join("draft.db")
    }

    /// Where a repair's draft lies once it is whole, until it has taken that place.
    pub fn repaired(&self) -> PathBuf {
        self.folder().join("repaired.db")
    }

    /// Where a repair unpacks the database's copy.
    pub fn unpacked(&self) -> PathBuf {
        self.folder().join("unpacked.db")
    }

    /// Where the database of format 1 stays until the migrated one has a copy.
    pub fn unmigrated(&self) -> PathBuf {
        self.folder().join("format-1.db")
    }

    /// Where a migration makes its database.
    pub fn migrated(&self) -> PathBuf {
        self.folder().join("migrated.db")
    }

    pub fn index(&self) -> PathBuf {
        self.folder().join("index.db")
    }

    pub fn backup(&self) -> PathBuf {
        self.folder().join("backup")
    }

    pub fn manifest(&self) -> PathBuf {
        self.backup().join("manifest")
    }

    pub fn journal(&self) -> PathBuf {
        self.backup().join("journal")
    }

    /// What the store remembers of its remote.
    pub fn remote(&self) -> PathBuf {
        self.folder().join("remote")
    }

    /// Where pieces of packs lie that were fetched from the remote.
    pub fn pieces(&self) -> PathBuf {
        self.packs().join("pieces")
    }

    /// There while a restore has not finished.
    pub fn restoring(&self) -> PathBuf {
        self.folder().join("restoring")
    }

    pub fn is_half_restored(&self) -> bool {
        self.restoring().exists() && matches!(self.format().try_exists(), Ok(false))
    }

    /// What repairs have taken out of use.
    pub fn damaged(&self) -> PathBuf {
        self.folder().join("damaged")
    }

    pub fn reserve(&self) -> PathBuf {
        self.folder().join("reserve")
    }

    pub fn log(&self) -> PathBuf {
        self.folder().join("log")
    }

    pub fn packs(&self) -> PathBuf {
        self.folder().join("packs")
    }

    /// Where packs lie until the commit that records their name is durable.
    pub fn open_packs(&self) -> PathBuf {
        self.packs().join("open")
    }

    pub fn open_pack(&self, id: PackId) -> PathBuf {
        self.open_packs().join(id.0.to_string())
    }

    pub fn sealed_pack(&self, name: PackName) -> PathBuf {
        let name = name.to_string();
        self.packs().join(&name[..2]).join(name)
    }

    /// Whether a store can be made here: there is no folder, or nothing in it.
    pub fn is_vacant(&self) -> Result<bool> {
        match fs::read_dir(self.folder()) {
            // A disk given over to a store has this folder from mkfs.
            Ok(mut entries) => Ok(entries.all(|entry| entry.is_ok_and(|it| it.file_name() == "lost+found"))),
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(true),
            Err(error) => Err(error).at("list", &self.root),
        }
    }

    /// Whether there is no sign that a store was ever here.
    pub fn is_absent(&self) -> bool {
        [self.format(), self.packs()].iter().all(|part| matches!(part.try_exists(), Ok(false)))
    }

    /// Refuses all but a store of a format that this version knows. Changes nothing.
    pub fn verify(&self) -> Result<()> {
        match self.owner() {
            Ok(owner) => {
                owner::as_user(owner, || self.verify_access(owner).and_then(|()| self.verify_format()))
            }
            Err(_) => self.verify_format(),
        }
    }

    /// Runs `work` with the rights that [`Self::lock`] would give, for what needs no lock.
    pub fn as_owner<T>(&self, work: impl FnOnce() -> Result<T>) -> Result<T> {
        owner::as_user(self.owner().at("open", &self.root)?, work)
    }

    /// Root does not hand such files over by itself: the user may have moved any file of root's here.
    fn verify_access(&self, owner: u32) -> Result<()> {
        let is_roots =
            |path: &Path| fs::symlink_metadata(path).is_ok_and(|it| it.uid() == 0 && !it.is_symlink());
        let is_closed =
            |path: &Path| File::open(path).is_err_and(|it| it.kind() == io::ErrorKind::PermissionDenied);
        let parts = [self.format(), self.database(), self.packs(), self.backup(), self.remote()];
        match parts.iter().find(|part| owner != 0 && is_roots(part) && is_closed(part)) {
            Some(part) => Err(Error::Refused(format!(
                "{} is root's, but the store is user {owner}'s, and even root uses a store with its owner's \
                 rights; give the store, and a file:// remote of it, to one of the two with `chown -R`",
                escape::path(part)
            ))),
            None => Ok(()),
        }
    }

    /// The number in the file `format`; `None` if that makes no sense.
    fn stated_number(&self, disk: &Disk) -> Result<Option<u64>> {
        let text = disk.read(&self.format(), 100)?;
        let number = str::from_utf8(&text).ok().and_then(|text| text.strip_prefix(FORMAT_PREFIX));
        Ok(number.and_then(|number| number.trim().parse().ok()).filter(|number| *number > 0))
    }

    /// What the file `format` says. It is there to keep older releases out; what the store is, its database says.
    pub fn stated_format(&self, disk: &Disk) -> Option<Format> {
        let number = self.stated_number(disk).ok()??;
        [Format::One, Format::Two, Format::Three].into_iter().find(|format| *format as u64 == number)
    }

    fn verify_format(&self) -> Result<()> {
        let (root, current) = (escape::path(&self.root), Format::CURRENT as u64);
        let has_database =
            self.open_packs().is_dir() && (self.database().exists() || self.manifest().exists());
        match self.stated_number(&Disk::default()) {
            Ok(Some(number)) if number > current => Err(Error::Refused(format!(
                "the store {root} has format {number}, and this oncefs reads up to format {current}; upgrade oncefs"
            ))),
            Ok(Some(_)) => Ok(()),
            Err(Error::Io { source, .. }) if source.kind() == io::ErrorKind::PermissionDenied => {
                Err(Error::Refused(format!("only its owner and root may open the store {root}")))
            }
            Err(_) if self.is_vacant()? => {
                Err(Error::Refused(format!("there is no store at {root}; `oncefs init` makes one")))
            }
            _ if self.is_half_restored() => Err(Error::Refused(format!(
                "the restore of {root} was cut short; run `oncefs restore` again, which goes on with it"
            ))),
            // A disk that fails says nothing of what the folder holds.
            Err(error) if !(error.is_not_found() || (error.is_bad_sector() && has_database)) => Err(error),
            _ if has_database => Ok(()),
            _ if self.open_packs().is_dir() => Err(Error::Refused(format!(
                "{root} looks like a store, but has neither a file `format` nor a database. If `init` was cut \
                 short, remove the folder; if it holds data, put the line `{FORMAT_PREFIX}{current}` in that file"
            ))),
            _ => Err(Error::Refused(format!(
                "{root} is not an oncefs store and is not empty; name a store, or a new or empty folder"
            ))),
        }
    }

    /// Makes the folders of a new store and locks it. It is a store once it has a database.
    pub fn create(&self, disk: &Disk) -> Result<StoreLock> {
        if self.open().is_err() {
            if let Some(parent) = self.root.parent() {
                fs::create_dir_all(parent).at("create", parent)?;
            }
            disk.ensure_dir(&self.root)?;
        }
        let lock = self.lock()?;
        if !self.is_vacant()? {
            self.verify()?;
            let root = escape::path(&self.root);
            return Err(Error::Refused(format!("{root} is a store already; mount it, or name a new folder")));
        }
        fs::set_permissions(self.folder(), fs::Permissions::from_mode(0o700)).at("protect", &self.root)?;
        disk.ensure_dir(&self.packs())?;
        disk.ensure_dir(&self.open_packs())?;
        Ok(lock)
    }

    pub fn mark(&self, disk: &Disk, format: Format) -> Result<()> {
        disk.replace(&self.format(), format!("{FORMAT_PREFIX}{}\n", format as u32).as_bytes())
    }

    /// If root locks a user's store, this thread and those that it starts go on with that user's rights.
    pub fn lock(&self) -> Result<StoreLock> {
        let owner = self.owner().at("open", &self.root)?;
        let folder = File::open(self.folder()).at("open", &self.root)?;
        match folder.try_lock() {
            Ok(()) => owner::act_as(owner).map(|()| StoreLock { _folder: folder, _layout: self.clone() }),
            Err(TryLockError::WouldBlock) => Err(Error::Busy(self.root.clone())),
            Err(TryLockError::Error(error)) => Err(error).at("lock", &self.root),
        }
    }

    /// What the store takes on disk apart from its packs, of which the database keeps the sum.
    pub fn overhead(&self) -> u64 {
        let packs = self.packs();
        let own = |path: &Path| fs::symlink_metadata(path).map_or(0, |it| it.blocks() * 512);
        let others: u64 = children(self.folder()).filter(|it| *it != packs).map(|it| disk_usage(&it)).sum();
        own(self.folder()) + own(&packs) + others + children(&packs).map(|it| own(&it)).sum::<u64>()
    }
}

fn children(folder: &Path) -> impl Iterator<Item = PathBuf> + use<> {
    fs::read_dir(folder).into_iter().flatten().flatten().map(|entry| entry.path())
}

/// What `du` would say. A file that vanishes meanwhile counts for nothing.
pub fn disk_usage(path: &Path) -> u64 {
    let Ok(metadata) = fs::symlink_metadata(path) else { return 0 };
    let below = if metadata.is_dir() { children(path).map(|child| disk_usage(&child)).sum() } else { 0 };
    metadata.blocks() * 512 + below
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_format_file_that_cannot_be_read_is_not_taken_for_a_missing_one() {
        let folder = tempfile::tempdir().unwrap();
        let layout = Layout::new(folder.path());
        fs::create_dir_all(layout.open_packs()).unwrap();
        fs::create_dir(layout.format()).unwrap();
        assert!(matches!(layout.verify(), Err(Error::Io { action: "read", .. })));
    }
}
