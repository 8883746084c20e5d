//! A copy of the database inside the store, for `check --repair` to fall back on.
//!
//! It is kept as compressed parts named by their hash, so a new copy writes only what has changed.
//! A manifest lists the parts, and is replaced in one step once they are all on disk.

use std::collections::HashSet;
use std::fs::{self, File};
use std::io::Read;
use std::path::PathBuf;
use std::time::Duration;

use super::Volume;
use crate::error::{Error, IoContext, Result, require};
use crate::meta::Time;
use crate::store::{Layout, disk_usage};
use crate::wire::{self, Reader};

const PART: usize = 1 << 20;
/// Enough for a database of 4 TiB.
const MAX_MANIFEST: u64 = 64 << 20;

pub(super) const MAX_STORED_PART: u64 = 2 * PART as u64;

pub(super) type PartName = [u8; 16];

pub struct Manifest {
    pub created: Time,
    pub(super) parts: Vec<PartName>,
}

fn manifest_path(layout: &Layout) -> PathBuf {
    layout.backup().join("manifest")
}

fn part_path(layout: &Layout, name: &PartName) -> PathBuf {
    layout.backup().join(hex::encode(name))
}

fn part_name(part: &[u8]) -> PartName {
    twox_hash::XxHash3_128::oneshot(part).to_le_bytes()
}

fn read_at_most(path: &PathBuf, limit: u64) -> Option<Vec<u8>> {
    let mut bytes = Vec::new();
    File::open(path).ok()?.take(limit).read_to_end(&mut bytes).ok().map(|_| bytes)
}

/// A part, from the bytes that are stored for it, if they are right.
pub(super) fn unpack(stored: &[u8], name: &PartName) -> Option<Vec<u8>> {
    zstd::bulk::decompress(stored, PART).ok().filter(|part| part_name(part) == *name)
}

impl Manifest {
    /// `None` if there is no intact one.
    pub fn load(layout: &Layout) -> Option<Self> {
        Self::decode(&read_at_most(&manifest_path(layout), MAX_MANIFEST)?)
    }

    pub(super) fn encode(&self) -> Vec<u8> {
        wire::seal([&self.created.seconds.to_le_bytes(), self.parts.as_flattened()].concat())
    }

    pub(super) fn decode(bytes: &[u8]) -> Option<Self> {
        let mut reader = Reader::sealed(bytes)?;
        let created = Time { seconds: reader.u64()? as i64, nanoseconds: 0 };
        Some(Self { created, parts: reader.0.as_chunks().0.to_vec() })
    }

    /// The database, part by part, each checked against its name.
    pub fn read<'a>(&'a self, layout: &'a Layout) -> impl Iterator<Item = Result<Vec<u8>>> + 'a {
        self.parts.iter().map(|name| {
            read_at_most(&part_path(layout, name), MAX_STORED_PART)
                .and_then(|stored| unpack(&stored, name))
                .ok_or_else(|| Error::Damaged("the copy of the database is damaged".into()))
        })
    }
}

impl Volume {
    /// How long until a new copy is worth its cost, which grows with the database.
    pub fn backup_due_in(&self) -> Result<Duration> {
        let size = self.db.lock().size()?;
        let Some(manifest) = Manifest::load(&self.layout) else { return Ok(Duration::ZERO) };
        let has_shrunk = (manifest.parts.len() * PART) as u64 > 2 * size + PART as u64;
        let interval = if has_shrunk { 0 } else { (30 + (size >> 20)).min(3600) };
        Ok(Duration::from_secs(
            interval.saturating_sub(Time::now().seconds.abs_diff(manifest.created.seconds)),
        ))
    }

    /// Replaces the copy. If that fails the old one stands, and the store is none the worse.
    pub fn try_back_up(&self) -> bool {
        let Some(_backing_up) = self.backing_up.try_lock() else { return false };
        let copy = self.back_up(|| Ok(()), || Ok(()));
        copy.inspect_err(|error| log::warn!("cannot copy the database: {error}")).is_ok_and(|it| it.is_some())
    }

    /// Reads all of the copy. To have none yet is no damage.
    pub fn is_backup_intact(&self) -> bool {
        let (layout, _backing_up) = (&self.layout, self.backing_up.lock());
        match Manifest::load(layout) {
            Some(manifest) => manifest.read(layout).all(|part| part.is_ok()),
            None => !manifest_path(layout).exists(),
        }
    }

    /// Makes a copy that takes over no part of the old one.
    pub fn replace_backup(&self) -> Result<()> {
        let _backing_up = self.backing_up.lock();
        self.disk.remove(&manifest_path(&self.layout))?;
        self.back_up(|| Ok(()), || Ok(())).map(drop)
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
        before: impl FnOnce() -> Result<()>,
        after: impl FnOnce() -> Result<()>,
    ) -> Result<Option<Manifest>> {
        // A damaged database must not push out the good copy.
        self.db.view()?.verify_pages()?;
        let size = self.db.lock().size()?;
        require(self.room()? >= size, libc::ENOSPC)?;
        let Some(image) = self.image(before, after)? else { return Ok(None) };

        let (layout, disk) = (&self.layout, &self.disk);
        disk.ensure_dir(&layout.backup())?;
        let old = Manifest::load(layout).map_or(Vec::new(), |manifest| manifest.parts);
        let mut kept: HashSet<PartName> =
            old.into_iter().filter(|name| disk_usage(&part_path(layout, name)) > 0).collect();
        let (mut names, mut written) = (Vec::new(), Vec::new());
        for part in image.parts(PART) {
            let part = part?;
            let name = part_name(&part);
            if kept.insert(name) {
                let path = part_path(layout, &name);
                let compressed = zstd::bulk::compress(&part, 1).at("compress", &path)?;
                disk.write_at(&disk.create(&path)?, &path, &compressed, 0)?;
                written.push(path);
            }
            names.push(name);
        }
        drop(image);
        written.iter().try_for_each(|path| disk.sync(&File::open(path).at("open", path)?, path))?;
        disk.sync_dir(&layout.backup())?;
        let manifest = Manifest { created: Time::now(), parts: names };
        disk.replace(&manifest_path(layout), &manifest.encode())?;

        self.remove_unused_parts(&manifest).map(|()| Some(manifest))
    }

    /// Whatever else lies in the folder is not ours, and stays.
    fn remove_unused_parts(&self, manifest: &Manifest) -> Result<()> {
        let (folder, used) = (self.layout.backup(), manifest.parts.iter().collect::<HashSet<_>>());
        for entry in fs::read_dir(&folder).at("list", &folder)?.flatten() {
            let Ok(name) = <PartName as hex::FromHex>::from_hex(entry.file_name().as_encoded_bytes()) else {
                continue;
            };
            let path = part_path(&self.layout, &name);
            if !used.contains(&name) && path == entry.path() && entry.file_type().is_ok_and(|it| it.is_file())
            {
                self.disk.remove(&path)?;
            }
        }
        Ok(())
    }
}
