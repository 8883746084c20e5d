//! Bringing a store of an older format up to date. No pack is touched, and the order keeps it whole:
//!
//! 1. Build the new database beside the old one, and sync it.
//! 2. Fold the old one's log into it. Left behind, that would be taken for the new one's.
//! 3. Mark the store as of the new format, so that older releases leave it alone.
//! 4. Only then put the new database in place. Until then the next opening starts over.

use std::path::Path;

use super::{Options, Volume, backup};
use crate::error::{Error, Result};
use crate::escape;
use crate::meta::{Access, Database};
use crate::progress::Progress;
use crate::store::{Aside, Format, Layout, StoreLock};

fn open(path: &Path, options: &Options, access: Access) -> Result<Database> {
    Database::open(path, &options.disk, access, options.budget.database(), &Default::default())
}

/// Fails if it is not safe to use the migrated database.
fn vet(new: &Database, layout: &Layout, options: &Options, progress: &Progress) -> Result<()> {
    let audit = new.view()?.audit(progress)?;
    let Some(fault) = audit.faults.first() else { return Ok(()) };
    let damage = Error::Damaged(format!("the database has {fault}"));
    // Collection would act on the counts at once.
    if audit.is_miscounted {
        return Err(damage);
    }
    // The old pages had no checksums, so their rot now has a valid one, and will get into the next copy.
    let mut aside = Aside::new(layout, &options.disk);
    backup::keep_aside(layout, &mut aside)?;
    log::warn!("{damage}");
    if let Some(notice) = aside.notice() {
        log::warn!("the old copy of the database may be intact: {notice}");
    }
    Ok(())
}

impl Volume {
    /// Migrates a store that nobody has open, if it needs that. `announce` is called before it begins.
    pub fn migrate(
        layout: &Layout,
        options: &Options,
        progress: &Progress,
        announce: impl FnOnce(),
    ) -> Result<()> {
        layout.verify()?;
        Self::migrate_locked(layout, &layout.lock()?, options, progress, announce)
    }

    pub(super) fn migrate_locked(
        layout: &Layout,
        lock: &StoreLock,
        options: &Options,
        progress: &Progress,
        announce: impl FnOnce(),
    ) -> Result<()> {
        if Database::format(&layout.database(), &options.disk)? == Format::CURRENT {
            return Ok(());
        }
        announce();
        let vet = |new: &Database| vet(new, layout, options, progress);
        Self::migrate_database(layout, lock, &layout.database(), options, progress, vet)
    }

    /// Puts a database of the current format in place of the one at `path`, if that is older and `vet` agrees.
    pub fn migrate_database(
        layout: &Layout,
        _: &StoreLock,
        path: &Path,
        options: &Options,
        progress: &Progress,
        vet: impl FnOnce(&Database) -> Result<()>,
    ) -> Result<()> {
        let (disk, new) = (&options.disk, layout.migrated());
        if Database::format(path, disk)? == Format::CURRENT {
            return Ok(());
        }
        let clear = || Database::files(&new).iter().rev().try_for_each(|file| disk.remove(file));
        let migrate = || {
            clear()?;
            Database::migrate(path, &new, disk, progress)?;
            vet(&open(&new, options, Access::ReadOnly)?)?;
            Database::remove_log(path, disk)?;
            layout.mark(disk, Format::CURRENT)?;
            disk.rename(&new, path)?;
            disk.sync_parent(path)
        };
        migrate().map_err(|error| {
            let _ = clear();
            if !error.is_no_room() && !error.is_disk_full() {
                return error;
            }
            Error::Refused(format!(
                "there is no room to migrate the store {}, which is as it was; free up to the size of its \
                 meta.db on its disk, and meanwhile mount it with `-o ro`",
                escape::path(layout.root())
            ))
        })
    }
}
