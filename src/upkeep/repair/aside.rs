//! The folder in which one repair leaves the files that it takes out of use.

use std::fs;
use std::path::{Path, PathBuf};

use crate::error::Result;
use crate::escape;
use crate::store::{Disk, Layout, Step};

pub struct Aside {
    disk: Disk,
    folder: PathBuf,
}

impl Aside {
    /// The folder is made when the first file comes.
    pub fn new(layout: &Layout, disk: &Disk) -> Self {
        let mut folders = (1u64..).map(|number| layout.damaged().join(number.to_string()));
        Self { disk: disk.clone(), folder: folders.find(|folder| !folder.exists()).unwrap_or_default() }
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

    /// Keeps a file that is still in use, and that collection will remove.
    pub fn keep(&mut self, path: &Path) -> Result<()> {
        if !path.exists() {
            return Ok(());
        }
        let place = self.place_for(path)?;
        let copy = |_| fs::copy(path, &place).and_then(|_| fs::File::open(&place)?.sync_data());
        self.disk.step(Step::Create, &place, || fs::hard_link(path, &place).or_else(copy))?;
        self.disk.sync_dir(&self.folder)
    }

    pub fn notice(&self) -> Option<String> {
        let folder = escape::path(&self.folder);
        self.folder
            .exists()
            .then(|| format!("kept what was replaced in {folder}; delete that once all is well"))
    }
}
