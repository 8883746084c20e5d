//! The folder in which one repair or migration leaves the files that it takes out of use.
//!
//! A file has the same path in it as in the store, so that `cp` can put it back.

use std::path::{Path, PathBuf};

use super::{Disk, Layout};
use crate::error::Result;
use crate::escape;

pub struct Aside {
    disk: Disk,
    store: PathBuf,
    folder: PathBuf,
}

impl Aside {
    /// The folder is made when the first file comes.
    pub fn new(layout: &Layout, disk: &Disk) -> Self {
        let mut folders = (1u64..).map(|number| layout.damaged().join(number.to_string()));
        Self {
            disk: disk.clone(),
            store: layout.folder().to_owned(),
            folder: folders.find(|folder| folder.symlink_metadata().is_err()).unwrap_or_default(),
        }
    }

    fn place_for(&self, path: &Path) -> Result<PathBuf> {
        self.disk.ensure_parent(&self.folder)?;
        let mut place = self.folder.clone();
        for name in path.iter().skip(self.store.iter().count()) {
            self.disk.ensure_dir(&place)?;
            place.push(name);
        }
        Ok(place)
    }

    /// Moves a file here, if it exists.
    pub fn take(&mut self, path: &Path) -> Result<()> {
        if !path.exists() {
            return Ok(());
        }
        let place = self.place_for(path)?;
        self.disk.rename(path, &place)?;
        self.disk.sync_parent(&place)?;
        self.disk.sync_parent(path)
    }

    /// Keeps a file that is still in use, and that will be removed or replaced.
    pub fn keep(&mut self, path: &Path) -> Result<()> {
        if !path.exists() {
            return Ok(());
        }
        self.disk.link_or_copy(path, &self.place_for(path)?)
    }

    /// Keeps bytes that are about to be overwritten, as if they were this file of the store.
    pub fn put(&mut self, path: &Path, bytes: &[u8]) -> Result<()> {
        self.disk.replace(&self.place_for(path)?, bytes)
    }

    pub fn notice(&self) -> Option<String> {
        let folder = escape::path(&self.folder);
        self.folder
            .exists()
            .then(|| format!("kept what was replaced in {folder}; delete that once all is well"))
    }
}
