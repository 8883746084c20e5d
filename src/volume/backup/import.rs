//! The first copy of a new store's database. Parts that come from elsewhere become the store's own copy, so that its
//! next one is made of only what changes.

use std::fs;
use std::path::Path;

use crate::error::Result;
use crate::meta::backup::{Manifest, PART_PAGES, Part, PartName, part_path, read_part, unpack};
use crate::meta::{Database, PAGE, Time};
use crate::store::{Disk, Layout};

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
        read_part(self.layout, self.disk, name).is_some_and(|it| unpack(&it, name).is_some())
    }

    pub fn keep(&self, name: &PartName, stored: &[u8]) -> Result<()> {
        let (path, disk) = (part_path(self.layout, name), self.disk);
        disk.ensure_dir(&self.layout.backup())?;
        let file = disk.create(&path)?;
        file.write_at(stored, 0)?;
        file.sync()
    }

    /// Copies a database that is empty, and so fits in one part.
    pub fn copy_new_database(&self, path: &Path) -> Result<()> {
        let bytes = self.disk.read(path, (PART_PAGES * PAGE) as u64)?;
        let pages = (bytes.len() / PAGE) as u32;
        let part = Part::new(&Vec::from_iter(0..pages), &bytes);
        self.keep(&part.name, &Part::pack(&bytes, path)?)?;
        self.disk.sync_dir(&self.layout.backup())?;
        let manifest = Manifest { has_checksums: true, created: Time::now(), pages, parts: vec![part] };
        self.disk.replace(&self.layout.manifest(), &manifest.encode())
    }

    /// Every part of the manifest must have been kept.
    pub fn finish(&self, manifest: &Manifest) -> Result<()> {
        let (layout, disk, path) = (self.layout, self.disk, self.layout.database());
        Database::destroy(&path, disk)?;
        manifest.write_database(&path, disk, |part| part.read(layout, disk))?;
        if !manifest.has_checksums {
            // The migration will change every page.
            self.abandon();
            return Ok(());
        }
        disk.replace(&layout.manifest(), &manifest.encode())
    }

    /// The folder is one that this command has made. What stays of it only takes space.
    pub fn abandon(&self) {
        let _ = fs::remove_dir_all(self.layout.backup());
    }
}
