//! Making a store that has a remote: a new one, or one restored from the remote alone.

use std::fs;

use super::super::backup::{self, Manifest};
use super::copy::remote_name;
use super::{Volume, behind_mark};
use crate::error::{Error, Result};
use crate::escape;
use crate::meta::{Access, Database, Meta};
use crate::progress::Progress;
use crate::settings::Settings;
use crate::store::remote::{Kind, Location, Passphrase, Remote};
use crate::store::{Disk, Layout};

/// What `restore` found.
pub struct Restored {
    /// Seconds since 1970.
    pub copied_at: u64,
    pub files: u64,
    pub logical_bytes: u64,
    /// The machine of a store that had not finished writing to the remote.
    pub holder: Option<String>,
}

impl Volume {
    /// Makes a new, empty store and its remote. The first copy of the database goes up when it is closed.
    pub fn create_with_remote(
        (layout, disk): (&Layout, &Disk),
        settings: &Settings,
        location: Location,
        passphrase: Option<&Passphrase>,
    ) -> Result<()> {
        build(layout, disk, location, |location| {
            Self::create_database(layout, disk, settings, Meta::set_has_remote)?;
            Remote::create(&layout.remote(), location, passphrase)?;
            disk.replace(&behind_mark(layout), b"")
        })
    }

    /// Makes a store from the newest copy of the database on a remote. It fetches no pack, and changes
    /// nothing there.
    pub fn restore(
        (layout, disk): (&Layout, &Disk),
        location: Location,
        passphrase: Option<&Passphrase>,
        progress: &Progress,
    ) -> Result<Restored> {
        build(layout, disk, location, |location| {
            let remote = Remote::join(&layout.remote(), location, passphrase)?;
            fetch_database(&remote, layout, disk, progress)?;
            let db =
                Database::open(&layout.database(), disk, Access::ReadOnly, 1 << 20, &Default::default())?;
            let totals = db.lock().totals;
            let (files, logical_bytes) = (totals.files.0, totals.logical_bytes.0);
            Ok(Restored { copied_at: remote.copy().copied_at, files, logical_bytes, holder: remote.holder() })
        })
    }
}

/// Makes the folders of a store and has them filled. If that fails it leaves none, so that the same
/// command can be given again.
fn build<T>(
    layout: &Layout,
    disk: &Disk,
    location: Location,
    fill: impl FnOnce(Location) -> Result<T>,
) -> Result<T> {
    let root = layout.root();
    if location.folder().is_some_and(|folder| folder.starts_with(root) || root.starts_with(&folder)) {
        return Err(Error::Refused("the store and its remote must not lie one inside the other".into()));
    }
    let existed = root.exists();
    let _lock = layout.create(disk)?;
    let mark = || layout.mark(disk, Database::format(&layout.database(), disk)?);
    let result = fill(location).and_then(|result| mark().map(|()| result));
    if result.is_err() {
        remove_unfinished(layout);
        if !existed {
            let _ = fs::remove_dir(escape::real_path(layout.folder()));
        }
    }
    result
}

/// Removes, by name, what [`build`] can have made.
fn remove_unfinished(layout: &Layout) {
    let replaced =
        Remote::ledger_files(&layout.remote()).into_iter().chain([behind_mark(layout), layout.format()]);
    let with_drafts = replaced.flat_map(|file| [Disk::draft_of(&file), file]);
    for file in with_drafts.chain(Database::files(&layout.database())) {
        let _ = fs::remove_file(file);
    }
    for folder in [layout.open_packs(), layout.packs(), layout.remote()] {
        let _ = fs::remove_dir(folder);
    }
}

fn fetch_database(remote: &Remote, layout: &Layout, disk: &Disk, progress: &Progress) -> Result<()> {
    let damaged = || {
        Error::Remote(format!(
            "the copy of the database on {} is damaged or was tampered with",
            remote.location()
        ))
    };
    let manifest = Manifest::decode(&remote.copy().manifest).ok_or_else(damaged)?;
    progress.begin("fetching the database", manifest.parts.len() as u64);
    manifest.write_database(&layout.database(), disk, |part| {
        let stored = remote.read(Kind::Part, &remote_name(&part.name), 0..backup::MAX_STORED_PART)?;
        progress.advance(1)?;
        backup::unpack(&stored, &part.name).ok_or_else(damaged)
    })
}
