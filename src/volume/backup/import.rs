//! Making the database of a new store from parts that come from elsewhere. They become the store's own copy,
//! so that its next one is made of only what changes.

use std::fs;

use super::manifest::{MAX_STORED_PART, Manifest, PartName, manifest_path, part_path, read_at_most, unpack};
use crate::error::Result;
use crate::meta::{Access, Database};
use crate::store::{Disk, Format, Layout};

pub struct Import<'a> {
    pub layout: &'a Layout,
    pub disk: &'a Disk,
}

impl Import<'_> {
    pub fn is_begun(&self) -> bool {
        self.layout.backup().exists()
    }

    /// Whether an earlier attempt has left the part, whole.
    pub fn has(&self, name: &PartName) -> bool {
        read_at_most(&part_path(self.layout, name), MAX_STORED_PART)
            .is_some_and(|it| unpack(&it, name).is_some())
    }

    pub fn keep(&self, name: &PartName, stored: &[u8]) -> Result<()> {
        let (path, disk) = (part_path(self.layout, name), self.disk);
        disk.ensure_dir(&self.layout.backup())?;
        let file = disk.create(&path)?;
        disk.write_at(&file, &path, stored, 0)?;
        disk.sync(&file, &path)
    }

    /// Every part of the manifest must have been kept.
    pub fn finish(&self, manifest: &Manifest) -> Result<()> {
        let (layout, disk, path) = (self.layout, self.disk, self.layout.database());
        Database::files(&path).iter().rev().try_for_each(|file| disk.remove(file))?;
        manifest.write_database(&path, disk, |part| part.read(layout))?;
        if manifest.format != Format::CURRENT {
            // The migration will change every page.
            self.abandon();
            return Ok(());
        }
        disk.replace(&manifest_path(layout), &manifest.encode())?;
        let db = Database::open(&path, disk, Access::ReadWrite, 1 << 20, &Default::default())?;
        if let Some(image) = db.image()? {
            image.copied_as(manifest.id());
        }
        Ok(())
    }

    /// The folder is one that this restore has made.
    pub fn abandon(&self) {
        let _ = fs::remove_dir_all(self.layout.backup());
    }
}
