//! What `check` and `--repair` need to know of the remote, and do to it.

use std::collections::HashSet;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use super::Volume;
use super::copy::Sending;
use super::pending::remote_name;
use crate::error::Result;
use crate::meta::Database;
use crate::meta::backup::{self, Manifest};
use crate::progress::Progress;
use crate::remote::{self, Kind, Name, PackCache, Remote};
use crate::store::{Disk, Layout, PackId, PackName, PackRef, Packs, pack, sealed};

/// What a listing of the remote has shown.
pub struct Inventory<'a> {
    cache: &'a PackCache,
    data: bool,
    faults: Vec<(Kind, Name, remote::Error)>,
    pub is_copy_damaged: bool,
}

impl Volume {
    /// `None` if there is no remote. With `data`, whatever is asked about is downloaded and verified.
    pub fn take_inventory(&self, data: bool, progress: &Progress) -> Result<Option<Inventory<'_>>> {
        let Some(cache) = self.pack_cache() else { return Ok(None) };
        progress.begin("listing the remote", 0);
        let is_state_sound = sound(cache.remote.verify())?.is_some();
        let faults = cache.remote.audit()?;
        let is_copy_damaged = !is_state_sound
            || faults.iter().any(|(kind, ..)| *kind == Kind::Part)
            || (data && !are_parts_intact(&cache.remote, progress)?);
        Ok(Some(Inventory { cache, data, faults, is_copy_damaged }))
    }

    /// Brings the remote up to date, with every part of the database if its copy `is_damaged`.
    pub fn renew_remote_copy(&self, is_damaged: bool, progress: &Progress) -> Result<()> {
        let what = if is_damaged { Sending::Everything } else { Sending::Changes };
        self.pack_cache().map_or(Ok(()), |cache| self.catch_up(cache, what, progress))
    }

    /// Downloads the packs that a mended database does not know, so that they are searched like any stray.
    /// Otherwise the next copy would have them deleted. The store must be locked, and not open.
    pub fn fetch_strays(layout: &Layout, disk: &Disk, db: &Database, progress: &Progress) -> Result<()> {
        if !layout.remote().exists() {
            return Ok(());
        }
        let remote = Remote::open(&layout.remote())?;
        let packs = db.lock().packs(PackId(0), u32::MAX)?;
        let known: HashSet<PackName> = packs.iter().filter_map(|it| it.pack.name).collect();
        let mut strays: Vec<PackName> = remote.names(Kind::Pack).into_iter().map(PackName).collect();
        strays.retain(|name| !known.contains(name) && !layout.sealed_pack(*name).exists());
        progress.begin("fetching packs that the database does not know", strays.len() as u64);
        for name in strays {
            if let Some(bytes) = sound(remote.read(Kind::Pack, &name.0, 0..pack::MAX_SIZE))? {
                Packs::at(layout, disk).write_sealed(name, &bytes)?;
            }
            progress.advance(1)?;
        }
        Ok(())
    }
}

impl Inventory<'_> {
    /// What is wrong with a pack's upload, if it has one.
    pub fn fault(&self, pack: PackRef) -> Result<Option<&'static str>> {
        let Some(name) = pack.name.filter(|name| self.cache.has_uploaded(*name)) else { return Ok(None) };
        match self.faults.iter().find(|(kind, of, _)| (*kind, *of) == (Kind::Pack, name.0)) {
            Some((.., remote::Error::Missing { .. })) => return Ok(Some("is missing from the remote")),
            Some(_) => return Ok(Some("has the wrong size on the remote")),
            None if !self.data => return Ok(None),
            None => {}
        }
        let bytes = sound(self.cache.remote.read(Kind::Pack, &name.0, 0..pack::MAX_SIZE))?;
        let Some(bytes) = bytes.filter(|bytes| sealed::is_intact(bytes, name)) else {
            return Ok(Some("is damaged on the remote, or was tampered with"));
        };
        // Its blocks are read next.
        self.cache.keep_pieces(name, &bytes);
        Ok(None)
    }
}

fn are_parts_intact(remote: &Remote, progress: &Progress) -> Result<bool> {
    let parts = Manifest::decode(&remote.copy().manifest).map_or(Vec::new(), |it| it.names().collect());
    progress.begin("reading the database on the remote", parts.len() as u64);
    let is_intact = AtomicBool::new(true);
    remote.download_each(&parts, |part| {
        let stored = sound(remote.read(Kind::Part, &remote_name(part), 0..backup::MAX_STORED_PART))?;
        // A newer copy may have done away with it meanwhile.
        if stored.and_then(|stored| backup::unpack(&stored, part)).is_none()
            && remote.length(Kind::Part, &remote_name(part)).is_some()
        {
            is_intact.store(false, Relaxed);
        }
        progress.advance(1)
    })?;
    Ok(is_intact.into_inner())
}

/// `None` for damage. A remote that does not answer fails the whole check.
fn sound<T>(result: remote::Result<T>) -> Result<Option<T>> {
    match result {
        Err(error) if error.is_damage() => Ok(None),
        result => Ok(Some(result?)),
    }
}
