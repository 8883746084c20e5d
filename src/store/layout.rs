//! What lies where in a store's folder, and whether a folder is a store at all.

use std::fs::{self, File, TryLockError};
use std::io::{self, Read};
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};

use super::{Disk, PackId, PackName};
use crate::error::{Error, IoContext, Result};
use crate::escape;

const FORMAT_PREFIX: &str = "oncefs store, format ";

#[derive(Clone, Debug)]
pub struct Layout {
    root: PathBuf,
}

/// Held for as long as a process uses the store. The kernel drops it if the process dies.
pub struct StoreLock {
    _folder: File,
}

impl Layout {
    /// The format that this version writes, and the newest that it reads.
    pub const FORMAT: u32 = 1;

    /// `root` should be absolute, as the daemon leaves its working directory.
    pub fn new(root: impl Into<PathBuf>) -> Self {
        Self { root: root.into() }
    }

    pub fn root(&self) -> &Path {
        &self.root
    }

    fn format(&self) -> PathBuf {
        self.root.join("format")
    }

    pub fn database(&self) -> PathBuf {
        self.root.join("meta.db")
    }

    pub fn index(&self) -> PathBuf {
        self.root.join("index.db")
    }

    pub fn backup(&self) -> PathBuf {
        self.root.join("backup")
    }

    /// What the store remembers of its remote.
    pub fn remote(&self) -> PathBuf {
        self.root.join("remote")
    }

    /// Where pieces of packs lie that were fetched from the remote.
    pub fn pieces(&self) -> PathBuf {
        self.packs().join("pieces")
    }

    /// What repairs have taken out of use.
    pub fn damaged(&self) -> PathBuf {
        self.root.join("damaged")
    }

    pub fn log(&self) -> PathBuf {
        self.root.join("log")
    }

    pub fn packs(&self) -> PathBuf {
        self.root.join("packs")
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
        match fs::read_dir(&self.root) {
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
        let root = escape::path(&self.root);
        let mut text = Vec::new();
        match File::open(self.format()).and_then(|file| file.take(100).read_to_end(&mut text)) {
            Err(error) if error.kind() == io::ErrorKind::PermissionDenied => {
                return Err(Error::Refused(format!("only its owner and root may open the store {root}")));
            }
            Err(_) if self.is_vacant()? => {
                return Err(Error::Refused(format!("there is no store at {root}; `oncefs init` makes one")));
            }
            // A disk that fails says nothing of what the folder holds.
            Err(error) if error.kind() != io::ErrorKind::NotFound => {
                return Err(error).at("read", &self.format());
            }
            _ => {}
        }
        let version = str::from_utf8(&text).ok().and_then(|text| text.strip_prefix(FORMAT_PREFIX));
        match version.and_then(|version| version.trim().parse::<u64>().ok()) {
            Some(version) if version == u64::from(Self::FORMAT) => Ok(()),
            Some(version) if version > u64::from(Self::FORMAT) => Err(Error::Refused(format!(
                "the store {root} has format {version}, and this oncefs reads up to format {}; upgrade oncefs",
                Self::FORMAT
            ))),
            _ if self.open_packs().is_dir() => Err(Error::Refused(format!(
                "{root} looks like a store, but its file `format` is missing or damaged. If `init` was cut \
                 short, remove the folder; if it holds data, put back the line `{FORMAT_PREFIX}{}`",
                Self::FORMAT
            ))),
            _ => Err(Error::Refused(format!(
                "{root} is not an oncefs store and is not empty; name a store, or a new or empty folder"
            ))),
        }
    }

    /// Makes the folders of a new store and locks it. It is a store once [`Self::mark`] has run.
    pub fn create(&self, disk: &Disk) -> Result<StoreLock> {
        if let Some(parent) = self.root.parent() {
            fs::create_dir_all(parent).at("create", parent)?;
        }
        disk.ensure_root(&self.root)?;
        let lock = self.lock()?;
        if !self.is_vacant()? {
            self.verify()?;
            let root = escape::path(&self.root);
            return Err(Error::Refused(format!("{root} is a store already; mount it, or name a new folder")));
        }
        fs::set_permissions(&self.root, fs::Permissions::from_mode(0o700)).at("protect", &self.root)?;
        disk.ensure_dir(&self.packs())?;
        disk.ensure_dir(&self.open_packs())?;
        Ok(lock)
    }

    pub fn mark(&self, disk: &Disk) -> Result<()> {
        disk.replace(&self.format(), format!("{FORMAT_PREFIX}{}\n", Self::FORMAT).as_bytes())
    }

    pub fn lock(&self) -> Result<StoreLock> {
        let folder = File::open(&self.root).at("open", &self.root)?;
        match folder.try_lock() {
            Ok(()) => Ok(StoreLock { _folder: folder }),
            Err(TryLockError::WouldBlock) => Err(Error::Busy(self.root.clone())),
            Err(TryLockError::Error(error)) => Err(error).at("lock", &self.root),
        }
    }

    /// What the store takes on disk apart from its packs, of which the database keeps the sum.
    pub fn overhead(&self) -> u64 {
        let packs = self.packs();
        let own = |path: &Path| fs::symlink_metadata(path).map_or(0, |it| it.blocks() * 512);
        let others: u64 = children(&self.root).filter(|it| *it != packs).map(|it| disk_usage(&it)).sum();
        own(&self.root) + own(&packs) + others + children(&packs).map(|it| own(&it)).sum::<u64>()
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
