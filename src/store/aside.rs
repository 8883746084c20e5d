//! The folder in which one repair or migration leaves the files that it takes out of use.

use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};

use super::{Disk, Layout, Step};
use crate::error::{IoContext, Result};
use crate::escape;

pub struct Aside {
    disk: Disk,
    folder: PathBuf,
}

impl Aside {
    /// The folder is made when the first file comes.
    pub fn new(layout: &Layout, disk: &Disk) -> Self {
        let mut folders = (1u64..).map(|number| layout.damaged().join(number.to_string()));
        Self {
            disk: disk.clone(),
            folder: folders.find(|folder| folder.symlink_metadata().is_err()).unwrap_or_default(),
        }
    }

    fn place_for(&self, path: &Path) -> Result<PathBuf> {
        self.folder.parent().map_or(Ok(()), |parent| self.disk.ensure_dir(parent))?;
        self.disk.ensure_dir(&self.folder)?;
        Ok(self.folder.join(path.file_name().unwrap_or_default()))
    }

    /// Moves a file here, if it exists.
    pub fn take(&mut self, path: &Path) -> Result<()> {
        if !path.exists() {
            return Ok(());
        }
        self.disk.rename(path, &self.place_for(path)?)?;
        self.disk.sync_dir(&self.folder)?;
        self.disk.sync_parent(path)
    }

    /// Keeps a file that is still in use, and that will be removed or replaced.
    pub fn keep(&mut self, path: &Path) -> Result<()> {
        if !path.exists() {
            return Ok(());
        }
        let place = self.place_for(path)?;
        let is_linked = self.disk.step(Step::Create, &place, || Ok(fs::hard_link(path, &place).is_ok()))?;
        if !is_linked {
            let (mut original, mut copy) = (File::open(path).at("open", path)?, self.disk.create(&place)?);
            self.disk.step(Step::Write, &place, || io::copy(&mut original, &mut copy))?;
            self.disk.sync(&copy, &place)?;
        }
        self.disk.sync_dir(&self.folder)
    }

    /// Keeps bytes that are about to be overwritten.
    pub fn put(&mut self, name: &str, bytes: &[u8]) -> Result<()> {
        self.disk.replace(&self.place_for(Path::new(name))?, bytes)
    }

    pub fn notice(&self) -> Option<String> {
        let folder = escape::path(&self.folder);
        self.folder
            .exists()
            .then(|| format!("kept what was replaced in {folder}; delete that once all is well"))
    }
}
