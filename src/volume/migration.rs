//! Bringing a store of an older format up to date. No pack is touched. Format 2 takes only a commit. Format 1 takes a
//! new database, and the order keeps the store whole:
//!
//! 1. Build the new database beside the old one, sync it, and check it.
//! 2. Fold the old one's log into it. Left behind, that would be taken for the new one's.
//! 3. Mark the store as of the new format, so that older releases leave it alone.
//! 4. Only then put the new database in place. Until then the next opening starts over.
//! 5. Keep the old one until the new one has a copy.

use std::path::Path;

use super::{Options, Volume, backup};
use crate::error::{Error, Result};
use crate::escape;
use crate::meta::{Access, Database, Meta};
use crate::progress::Progress;
use crate::store::{Aside, Disk, Format, Layout, Reserve, StoreLock};

/// Its database may be half replaced.
pub fn require_no_repair(layout: &Layout) -> Result<()> {
    match layout.repaired().exists() {
        true => Err(Error::Damaged("a repair of the database was cut short".into())),
        false => Ok(()),
    }
}

/// For a store that has just been opened for writing. It also puts back the file `format`.
pub fn upgrade(db: &Database, layout: &Layout, disk: &Disk, reserve: &Reserve) -> Result<()> {
    let is_old = db.lock().format != Format::CURRENT;
    let upgrade = || {
        if layout.stated_format(disk) != Some(Format::CURRENT) {
            reserve.spend_on(|| layout.mark(disk, Format::CURRENT))?;
            if !is_old {
                db.note_mended("the file `format` was damaged, and is put back");
            }
        }
        if is_old {
            db.change(Meta::upgrade)?;
            db.commit()?;
            db.sync()?;
            disk.remove(&layout.database().with_extension("db-changed"))?;
        }
        Ok(())
    };
    upgrade().map_err(|error| explain(error, layout, "1 MiB"))
}

fn explain(error: Error, layout: &Layout, need: &str) -> Error {
    if !error.is_no_room() && !error.is_disk_full() {
        return error;
    }
    Error::Refused(format!(
        "there is no room to migrate the store {}, which has lost nothing; free {need} on its disk, and meanwhile \
         mount it with `-o ro`",
        escape::path(layout.root())
    ))
}

/// Fails if it is not safe to use the migrated database.
fn vet(new: &Database, layout: &Layout, options: &Options, progress: &Progress) -> Result<()> {
    let mut view = new.view()?;
    view.verify_integrity(progress)?;
    let audit = view.audit(progress)?;
    let Some(fault) = audit.faults.first() else { return Ok(()) };
    let damage = Error::Damaged(format!("the database has {fault}"));
    // Collection would act on the counts at once.
    if audit.is_miscounted {
        return Err(damage);
    }
    // The old pages had no checksums, so their rot now has a valid one, and will get into the next copy.
    let mut aside = Aside::new(layout, &options.disk);
    backup::keep_aside(layout, &options.disk, &mut aside)?;
    log::warn!("{damage}");
    if let Some(notice) = aside.notice() {
        log::warn!("the old copy of the database may be intact: {notice}");
    }
    Ok(())
}

impl Volume {
    /// Does the long part of a migration, for a store that nobody has open; opening it does the rest. If there is any
    /// to do, `announce` is called first.
    pub fn migrate(
        layout: &Layout,
        options: &Options,
        progress: &Progress,
        announce: impl FnOnce(),
    ) -> Result<()> {
        layout.verify()?;
        let lock = layout.lock()?;
        require_no_repair(layout)?;
        Self::migrate_locked(layout, &lock, options, progress, announce)
    }

    /// It fails, and changes nothing, for a store that must not be opened as it is.
    pub(super) fn migrate_locked(
        layout: &Layout,
        lock: &StoreLock,
        options: &Options,
        progress: &Progress,
        announce: impl FnOnce(),
    ) -> Result<()> {
        let format = Database::identify(layout, &options.disk)?;
        if format != Format::CURRENT {
            announce();
        }
        if format > Format::One {
            return Ok(());
        }
        let vet = |new: &Database| vet(new, layout, options, progress);
        Self::migrate_database(layout, lock, &layout.database(), options, progress, vet)
    }

    /// Puts a database of the current format in place of the one of format 1 at `path`, if `vet` agrees.
    pub fn migrate_database(
        layout: &Layout,
        _: &StoreLock,
        path: &Path,
        options: &Options,
        progress: &Progress,
        vet: impl FnOnce(&Database) -> Result<()>,
    ) -> Result<()> {
        let (disk, new) = (&options.disk, layout.migrated());
        let migrate = || {
            Database::destroy(&new, disk)?;
            Database::migrate(path, &new, disk, progress)?;
            vet(&Database::open(&new, disk, Access::ReadOnly, options.budget.database())?)?;
            disk.remove(&layout.unmigrated())?;
            Database::remove_log(path, disk)?;
            if path == layout.database() {
                disk.link_or_copy(path, &layout.unmigrated())?;
                layout.mark(disk, Format::CURRENT)?;
            }
            disk.rename(&new, path)?;
            disk.sync_parent(path)
        };
        migrate().map_err(|error| {
            // If this fails too, the next attempt begins by destroying it.
            let _ = Database::destroy(&new, disk);
            explain(error, layout, "up to the size of its meta.db")
        })
    }
}
