//! Makes new manifests of the database's copy, which take in its journal, and which are what a remote gets.
//!
//! A new one reads and writes only the pages that have changed. Each is checked as it is read, so damage never
//! pushes out a good copy. The manifest is replaced in one step once its parts are all on disk.

mod import;
mod plan;

use std::collections::BTreeSet;
use std::path::PathBuf;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

pub(super) use self::import::Import;
pub use self::plan::Effort;
use self::plan::{Plan, plan};
use super::Volume;
use crate::error::{Error, Result, require};
use crate::limits::{self, Limit};
use crate::meta::backup::{
    Backup, Manifest, PART_PAGES, Part, PartName, Sweep, part_path, read_part, unpack,
};
use crate::meta::{Image, PAGE, PageSet, Time};
use crate::progress::Progress;
use crate::store::{Aside, Disk, Layout};

/// In place of a count of commits, for a copy that is older than the mount.
const NEVER: u64 = u64::MAX;
/// The parts that are written before they are synced, and so are open at a time.
const UNSYNCED_PARTS: usize = 32;
/// A database of up to this size gets a copy that it lacks before the store is used.
const QUICKLY_COPIED: u64 = 64 << 20;

/// Saves the copy that there is from being replaced by the next.
pub fn keep_aside(layout: &Layout, disk: &Disk, aside: &mut Aside) -> Result<()> {
    let Some(manifest) = Manifest::load(layout, disk) else { return Ok(()) };
    for part in &manifest.parts {
        // A damaged part is worth nothing, and must not stand in the way of a repair.
        if let Err(error) = aside.keep(&part_path(layout, &part.name))
            && part.read(layout, disk).is_ok()
        {
            return Err(error);
        }
    }
    aside.keep(&layout.manifest())
}

pub fn warn_of_failure(error: &Error) {
    // A database that nears that limit counts as a full disk.
    let suspects: &[Limit] = if error.is_no_room() { &[Limit::FileSize] } else { &[] };
    if !matches!(error, Error::Posix(libc::EINTR)) {
        log::warn!("cannot copy the database: {error}{}", limits::advice(suspects));
    }
}

impl Volume {
    /// How long until a new copy is worth its cost. The manifest's part of that grows with the database.
    pub fn backup_due_in(&self) -> Result<Duration> {
        let size = self.db.lock().size()?;
        let whole = self.db.backup().filter(|backup| backup.failure().is_none());
        let Some(manifest) = whole.and_then(Backup::manifest) else { return Ok(Duration::ZERO) };
        let has_shrunk = u64::from(manifest.pages) * PAGE as u64 > 2 * size + (1 << 20);
        let interval = if has_shrunk { 0 } else { 30 + (size >> 28) };
        Ok(Duration::from_secs(
            interval.saturating_sub(Time::now().seconds.abs_diff(manifest.created.seconds)),
        ))
    }

    /// For a volume that has just been opened for writing.
    pub(super) fn examine_backup(&self) -> Result<()> {
        self.backed_up.store(if self.db.is_backup_folded() { 0 } else { NEVER }, Relaxed);
        let is_quick = self.db.lock().size()? <= QUICKLY_COPIED;
        let is_urgent = self.db.wants_sweep() || self.backup_failure().is_some();
        if (is_quick && is_urgent) || self.layout.unmigrated().exists() {
            // With no commit, which would collect before anybody has had the chance to check the counts.
            let image = self.db.image(self.room_to_copy()?)?;
            match image.map(|image| self.renew_manifest(image, Effort::Usual)) {
                Some(Ok(_)) => self.backed_up.store(0, Relaxed),
                Some(Err(error)) => warn_of_failure(&error),
                None => {}
            }
        }
        self.db.require_writable()
    }

    /// Whether the manifest lacks a commit, or is not known to be whole.
    pub fn wants_backup(&self) -> bool {
        self.backed_up.load(Relaxed) != self.counters.commits.get()
            || self.db.wants_sweep()
            || self.backup_failure().is_some()
    }

    /// Why damage to the database could not be mended from its copy just now.
    pub fn backup_failure(&self) -> Option<String> {
        self.db.backup()?.failure()
    }

    /// Replaces the copy. If that fails the old one stands, and the store is none the worse. It fails with
    /// EINTR if another copy is being made, or a scan is in the way.
    pub fn renew_backup(&self, effort: Effort) -> Result<()> {
        let _backing_up = self.backing_up.try_lock().ok_or(Error::Posix(libc::EINTR))?;
        require(self.back_up(effort, || Ok(()), || Ok(()))?.is_some(), libc::EINTR)
    }

    /// The same, but a failure is only logged.
    pub fn try_back_up(&self, effort: Effort) -> bool {
        self.renew_backup(effort).inspect_err(warn_of_failure).is_ok()
    }

    /// Runs a short scan of the database. A change that needs the log emptied waits for it, as for a copy. It fails with
    /// EINTR while the copy is being replaced or sent.
    pub fn scan_briefly<T>(&self, scan: impl FnOnce() -> Result<T>) -> Result<T> {
        let _backing_up = self.backing_up.try_lock().ok_or(Error::Posix(libc::EINTR))?;
        scan()
    }

    /// Compares all of the copy with the database, and mends either by the other as far as that takes no new manifest.
    pub fn sweep_backup(&self, progress: &Progress) -> Result<()> {
        let (_backing_up, sweep) = (self.backing_up.lock(), &mut Sweep::default());
        progress.begin("reading the copy of the database", 0);
        while self.db.sweep(sweep)? {
            progress.advance(0)?;
        }
        Ok(())
    }

    /// A part as it is stored. The next manifest does without a damaged one.
    pub(super) fn stored_part(&self, name: &PartName) -> Result<Vec<u8>> {
        read_part(&self.layout, &self.disk, name).filter(|it| unpack(it, name).is_some()).ok_or_else(|| {
            if let Some(backup) = self.db.backup() {
                backup.note_damaged(*name);
            }
            Error::Remote("a part of the database was damaged before it could be sent".into())
        })
    }

    /// `None` if it has to wait for a scan to end. Hold `backing_up`. [`Self::image`] runs the closures.
    pub(super) fn back_up(
        &self,
        effort: Effort,
        before: impl FnOnce() -> Result<()>,
        after: impl FnOnce() -> Result<()>,
    ) -> Result<Option<Manifest>> {
        let mut commits = 0;
        let after = || {
            commits = self.counters.commits.get();
            after()
        };
        let Some(image) = self.image(before, after)? else { return Ok(None) };
        let manifest = self.renew_manifest(image, effort)?;
        self.backed_up.store(commits, Relaxed);
        Ok(Some(manifest))
    }

    fn renew_manifest(&self, image: Image<'_>, effort: Effort) -> Result<Manifest> {
        self.write_manifest(image, effort).inspect_err(|error| {
            if let Some(backup) = self.db.backup() {
                backup.explain_failure(error.to_string());
            }
            self.blocks.suspect(error);
        })
    }

    fn write_manifest(&self, image: Image<'_>, effort: Effort) -> Result<Manifest> {
        let backup = image.swept_backup()?;
        let (old, present) = (backup.manifest().map_or(Vec::new(), |it| it.parts), self.stored_parts()?);
        old.iter()
            .filter(|part| !present.contains(&part.name))
            .for_each(|part| backup.note_damaged(part.name));
        let (changed, damaged) = backup.outdated();
        // What no manifest has vouched for may be what a crash has left of a part.
        let sound: BTreeSet<_> =
            old.iter().map(|part| part.name).filter(|it| !damaged.contains(it)).collect();
        let Plan { kept, due } = plan(old, |part| sound.contains(&part.name), &changed, image.pages, effort);
        require((due.len() * PAGE) as u64 <= self.room_to_copy()?, libc::ENOSPC)?;

        let mut manifest =
            Manifest { has_checksums: true, created: Time::now(), pages: image.pages, parts: kept };
        self.write_parts(&image, &due, &sound, &mut manifest.parts)?;
        self.space.spend_reserve_on(|| image.copied_as(&manifest))?;
        drop(image);

        let used: BTreeSet<PartName> = manifest.names().collect();
        present.difference(&used).try_for_each(|name| self.disk.remove(&part_path(&self.layout, name)))?;
        if self.layout.unmigrated().exists() {
            self.disk.remove(&self.layout.unmigrated())?;
        }
        Ok(manifest)
    }

    /// Durably writes the pages that are `due`, and adds their parts to `parts`.
    fn write_parts(
        &self,
        image: &Image<'_>,
        due: &PageSet,
        sound: &BTreeSet<PartName>,
        parts: &mut Vec<Part>,
    ) -> Result<()> {
        let (layout, disk) = (&self.layout, &self.disk);
        self.space.spend_reserve_on(|| disk.ensure_dir(&layout.backup()))?;
        let (mut due, mut written) = (due.iter().peekable(), Vec::new());
        while due.peek().is_some() {
            let numbers: Vec<u32> = due.by_ref().take(PART_PAGES).collect();
            let pages = self.space.spend_reserve_on(|| image.read(&numbers))?;
            let part = Part::new(&numbers, pages.as_flattened());
            if !sound.contains(&part.name) {
                let path = part_path(layout, &part.name);
                let compressed = Part::pack(pages.as_flattened(), &path)?;
                let write =
                    || disk.create(&path).and_then(|file| file.write_at(&compressed, 0).map(|()| file));
                written.push(self.space.spend_reserve_on(write)?);
            }
            // Through the descriptor that wrote it: a later one may not be told that the write has failed.
            if written.len() == UNSYNCED_PARTS || due.peek().is_none() {
                written.drain(..).try_for_each(|file| file.sync())?;
            }
            parts.push(part);
        }
        disk.sync_dir(&layout.backup())
    }

    /// The parts in the folder. Whatever else lies there is not ours, and stays.
    fn stored_parts(&self) -> Result<BTreeSet<PartName>> {
        let part = |path: PathBuf| {
            let name = <PartName as hex::FromHex>::from_hex(path.file_name()?.as_encoded_bytes()).ok()?;
            (part_path(&self.layout, &name) == path && path.is_file()).then_some(name)
        };
        Ok(self.disk.list(&self.layout.backup())?.into_iter().filter_map(part).collect())
    }
}
