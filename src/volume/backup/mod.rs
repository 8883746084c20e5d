//! A copy of the database inside the store, for `check --repair` to fall back on, and for the remote.
//!
//! It is kept as compressed parts named by their hash, and a new copy reads and writes only the pages
//! that have changed. Each is checked as it is read, so damage never pushes out a good copy. A manifest
//! lists the parts, and is replaced in one step once they are all on disk.

mod import;
mod manifest;
mod plan;

use std::collections::HashSet;
use std::fs::{self, File};
use std::time::Duration;

pub(super) use self::import::Import;
pub use self::manifest::Manifest;
pub(super) use self::manifest::{MAX_STORED_PART, PartName, unpack};
use self::manifest::{PART_PAGES, Part, manifest_path, part_path, read_at_most};
pub use self::plan::Effort;
use self::plan::{Plan, plan};
use super::Volume;
use crate::error::{Error, IoContext, Result, require};
use crate::limits::{self, Limit};
use crate::meta::{Image, PAGE, PageSet, Time};
use crate::store::{Aside, Format, Layout};

/// Saves the copy that there is from being replaced by the next.
pub fn keep_aside(layout: &Layout, aside: &mut Aside) -> Result<()> {
    let Some(manifest) = Manifest::load(layout) else { return Ok(()) };
    for part in &manifest.parts {
        // A damaged part is worth nothing, and must not stand in the way of a repair.
        if let Err(error) = aside.keep(&part_path(layout, &part.name))
            && part.read(layout).is_ok()
        {
            return Err(error);
        }
    }
    aside.keep(&manifest_path(layout))
}

impl Volume {
    /// How long until a new copy is worth its cost. The manifest's part of that grows with the database.
    pub fn backup_due_in(&self) -> Result<Duration> {
        let size = self.db.lock().size()?;
        let Some(manifest) = Manifest::load(&self.layout) else { return Ok(Duration::ZERO) };
        let has_shrunk = u64::from(manifest.pages) * PAGE as u64 > 2 * size + (1 << 20);
        let interval = if has_shrunk || manifest.format != Format::CURRENT { 0 } else { 30 + (size >> 28) };
        Ok(Duration::from_secs(
            interval.saturating_sub(Time::now().seconds.abs_diff(manifest.created.seconds)),
        ))
    }

    /// Whether something has been committed since the volume was opened, or its files have no copy of the
    /// current format. A copy of an older format can mend no single page.
    pub fn wants_backup(&self) -> bool {
        if self.counters.commits.get() > 0 {
            return true;
        }
        match Manifest::load(&self.layout) {
            Some(manifest) => manifest.format != Format::CURRENT,
            None => self.db.lock().totals.files.0 > 0,
        }
    }

    /// Replaces the copy. If that fails the old one stands, and the store is none the worse.
    pub fn try_back_up(&self, effort: Effort) -> bool {
        let Some(_backing_up) = self.backing_up.try_lock() else { return false };
        let copy = self.back_up(effort, || Ok(()), || Ok(()));
        if let Err(error) = &copy {
            // A database that nears that limit counts as a full disk.
            let suspects: &[Limit] = if error.is_no_room() { &[Limit::FileSize] } else { &[] };
            log::warn!("cannot copy the database: {error}{}", limits::advice(suspects));
        }
        copy.is_ok_and(|it| it.is_some())
    }

    /// Reads all of the copy. To have none yet is no damage.
    pub fn is_backup_intact(&self) -> bool {
        let (layout, _backing_up) = (&self.layout, self.backing_up.lock());
        match Manifest::load(layout) {
            Some(manifest) => manifest.parts.iter().all(|part| part.read(layout).is_ok()),
            None => !manifest_path(layout).exists(),
        }
    }

    /// Makes a copy that takes over no part of the old one.
    pub fn replace_backup(&self) -> Result<()> {
        let _backing_up = self.backing_up.lock();
        self.disk.remove(&manifest_path(&self.layout))?;
        self.back_up(Effort::Usual, || Ok(()), || Ok(())).map(drop)
    }

    /// A part as it is stored. A damaged one is removed, so that the next copy writes it anew.
    pub(super) fn stored_part(&self, name: &PartName) -> Result<Vec<u8>> {
        let path = part_path(&self.layout, name);
        let Some(stored) = read_at_most(&path, MAX_STORED_PART).filter(|it| unpack(it, name).is_some())
        else {
            self.disk.remove(&path)?;
            return Err(Error::Remote("a part of the database was damaged before it could be sent".into()));
        };
        Ok(stored)
    }

    /// `None` if it has to wait for a scan to end. Hold `backing_up`. [`Self::image`] runs the closures.
    pub(super) fn back_up(
        &self,
        effort: Effort,
        before: impl FnOnce() -> Result<()>,
        after: impl FnOnce() -> Result<()>,
    ) -> Result<Option<Manifest>> {
        let Some(image) = self.image(before, after)? else { return Ok(None) };
        let (old, present) = (Manifest::load(&self.layout), self.stored_parts()?);
        // What no manifest has vouched for may be what a crash has left of a part.
        let sound: HashSet<_> =
            old.iter().flat_map(Manifest::names).filter(|it| present.contains(it)).collect();
        let changed = old.as_ref().and_then(|old| image.changed_since(old.id()));
        let (old, changed) = old.map(|old| old.parts).zip(changed).unwrap_or_default();
        let Plan { kept, due } = plan(old, |part| sound.contains(&part.name), &changed, image.pages, effort);
        require(self.has_room_to_copy((due.iter().count() * PAGE) as u64)?, libc::ENOSPC)?;

        let mut manifest =
            Manifest { format: Format::CURRENT, created: Time::now(), pages: image.pages, parts: kept };
        self.write_parts(&image, &due, &sound, &mut manifest.parts)?;
        self.disk.replace(&manifest_path(&self.layout), &manifest.encode())?;
        image.copied_as(manifest.id());

        let used: HashSet<PartName> = manifest.names().collect();
        present.difference(&used).try_for_each(|name| self.disk.remove(&part_path(&self.layout, name)))?;
        Ok(Some(manifest))
    }

    /// Durably writes the pages that are `due`, and adds their parts to `parts`.
    fn write_parts(
        &self,
        image: &Image<'_>,
        due: &PageSet,
        sound: &HashSet<PartName>,
        parts: &mut Vec<Part>,
    ) -> Result<()> {
        let (layout, disk) = (&self.layout, &self.disk);
        disk.ensure_dir(&layout.backup())?;
        let (mut due, mut written) = (due.iter().peekable(), Vec::new());
        while due.peek().is_some() {
            let numbers: Vec<u32> = due.by_ref().take(PART_PAGES).collect();
            let pages = numbers.iter().map(|number| image.page(*number)).collect::<Result<Vec<_>>>()?;
            let part = Part::new(&numbers, pages.as_flattened());
            if !sound.contains(&part.name) {
                let path = part_path(layout, &part.name);
                let compressed = zstd::bulk::compress(pages.as_flattened(), 1).at("compress", &path)?;
                disk.write_at(&disk.create(&path)?, &path, &compressed, 0)?;
                written.push(path);
            }
            parts.push(part);
        }
        written.iter().try_for_each(|path| disk.sync(&File::open(path).at("open", path)?, path))?;
        disk.sync_dir(&layout.backup())
    }

    /// The parts in the folder. Whatever else lies there is not ours, and stays.
    fn stored_parts(&self) -> Result<HashSet<PartName>> {
        let folder = self.layout.backup();
        let entries = match fs::read_dir(&folder).at("list", &folder) {
            Err(error) if error.is_not_found() => return Ok(HashSet::new()),
            entries => entries?.flatten(),
        };
        let part = |entry: fs::DirEntry| {
            let name = <PartName as hex::FromHex>::from_hex(entry.file_name().as_encoded_bytes()).ok()?;
            let is_ours = part_path(&self.layout, &name) == entry.path() && entry.file_type().ok()?.is_file();
            is_ours.then_some(name)
        };
        Ok(entries.filter_map(part).collect())
    }
}
