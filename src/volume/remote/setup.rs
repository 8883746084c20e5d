//! Giving a store a remote, and a remote another place or passphrase.

use std::fs;

use super::{Options, Volume, behind_mark};
use crate::error::{Error, Result};
use crate::escape;
use crate::ingest::FlushReason;
use crate::meta::{Database, Meta};
use crate::remote::{Location, NewRemote, Passphrase, Remote};
use crate::settings::Settings;
use crate::store::{Disk, Layout};

impl Volume {
    /// Makes a new, empty store and its remote. The first copy of the database goes up when it is closed.
    /// If an earlier call got that far and no further, this one has nothing to do.
    pub fn create_with_remote(
        (layout, disk): (&Layout, &Disk),
        settings: &Settings,
        new: &NewRemote,
    ) -> Result<()> {
        require_apart(layout, &new.location)?;
        let existed = layout.root().exists();
        let _lock = match layout.create(disk) {
            Err(Error::Refused(_)) if is_begun(layout, new) => return Ok(()),
            lock => lock?,
        };
        let create = || {
            Self::create_database(layout, disk, settings, Meta::set_has_remote)?;
            Remote::create(&layout.remote(), new)?;
            disk.replace(&behind_mark(layout), b"")?;
            Self::finish_creation(layout, disk)
        };
        create().inspect_err(|_| {
            super::super::backup::Import { layout, disk }.abandon();
            remove_unfinished(layout, existed);
        })
    }

    /// Gives a remote to a store that nobody has open, and says how many bytes of packs there are to upload.
    pub fn add_remote(layout: &Layout, options: &Options, new: &NewRemote) -> Result<u64> {
        require_apart(layout, &new.location)?;
        let volume = Self::open(layout.clone(), options)?;
        if let Some(cache) = volume.pack_cache() {
            let (store, url) = (escape::path(layout.root()), cache.remote.location());
            return Err(Error::Refused(format!(
                "the store {store} has a remote already, {url}; it can have only one, and `oncefs remote remove` ends that"
            )));
        }
        // With the folder under its name the store has a remote, so it must be whole by then.
        let (disk, draft) = (&options.disk, Disk::draft_of(&layout.remote()));
        Remote::create(&draft, new)?;
        disk.replace(&draft.join(super::BEHIND), b"")?;
        disk.rename(&draft, &layout.remote())?;
        disk.sync_parent(&draft)?;
        volume.change(Meta::set_has_remote)?;
        volume.sync(FlushReason::Flush)?;
        // Now, since the first copy may take days, and until then the place would seem to be free.
        if let Err(error) = Remote::open(&layout.remote())?.claim(false) {
            log::warn!("{error}; the next mount tries again");
        }
        Ok(volume.db.lock().totals.pack_bytes.0)
    }

    /// Has a store that nobody has open look for its remote at another place.
    pub fn move_remote(layout: &Layout, location: &Location, is_forced: bool) -> Result<()> {
        layout.verify().and_then(|()| require_apart(layout, location))?;
        let _lock = layout.lock()?;
        require_remote(layout)?;
        Ok(Remote::follow(&layout.remote(), location, is_forced)?)
    }

    /// The store may be mounted meanwhile.
    pub fn change_passphrase(layout: &Layout, passphrase: &Passphrase) -> Result<()> {
        layout.verify()?;
        layout.as_owner(|| {
            require_remote(layout)?;
            Ok(Remote::open(&layout.remote())?.change_passphrase(passphrase)?)
        })
    }
}

pub fn require_remote(layout: &Layout) -> Result<()> {
    if layout.remote().exists() {
        return Ok(());
    }
    let store = escape::path(layout.root());
    Err(Error::Refused(format!("the store {store} has no remote; `oncefs remote add` gives it one")))
}

/// Whether this is a store of that remote which has never had a copy there.
fn is_begun(layout: &Layout, new: &NewRemote) -> bool {
    let is_it = |remote: Remote| {
        *remote.location() == new.location
            && remote.is_encrypted() == new.passphrase.is_some()
            && !remote.has_copy()
    };
    layout.verify().is_ok() && Remote::open(&layout.remote()).is_ok_and(is_it)
}

pub(super) fn require_apart(layout: &Layout, location: &Location) -> Result<()> {
    let root = layout.root();
    if location.folder().is_some_and(|folder| folder.starts_with(root) || root.starts_with(&folder)) {
        return Err(Error::Refused("the store and its remote must not lie one inside the other".into()));
    }
    Ok(())
}

/// Removes, by name, what a failed `init` or `restore` can have made, so that it can be given again. The
/// failure that led here is the one to report, so what cannot be removed stays.
pub(super) fn remove_unfinished(layout: &Layout, keeps_root: bool) {
    let marks = [behind_mark(layout), layout.format(), layout.restoring()];
    let replaced = Remote::ledger_files(&layout.remote()).into_iter().chain(marks);
    let with_drafts = replaced.flat_map(|file| [Disk::draft_of(&file), file]);
    for file in
        with_drafts.chain([layout.database(), layout.draft()].iter().flat_map(|it| Database::files(it)))
    {
        let _ = fs::remove_file(file);
    }
    let root = (!keeps_root).then(|| escape::real_path(layout.folder()));
    for folder in [layout.open_packs(), layout.packs(), layout.remote()].into_iter().chain(root) {
        let _ = fs::remove_dir(folder);
    }
}
