//! Mends the database, or puts the best that can be had in its place.

use std::time::SystemTime;

use super::{MIGRATED, untold};
use crate::error::{Error, Result};
use crate::escape;
use crate::meta::{Access, Database, Meta, PackUse, Salvaged};
use crate::progress::Progress;
use crate::store::{Appended, Aside, Disk, Format, Layout, PackId, Packs, StoreLock, pack, sealed};
use crate::upkeep::check::{Report, Verdict, find_strays, name_inodes};
use crate::volume::{Options, Volume, backup, upgrade};

/// Adds to the `repairs` and the `outdated_files` of `done`.
pub fn mend(
    layout: &Layout,
    options: &Options,
    verdict: Verdict,
    (done, aside): (&mut Report, &mut Aside),
    progress: &Progress,
) -> Result<()> {
    let (lock, disk) = (layout.lock()?, &options.disk);
    if verdict != Verdict::Sound {
        // The repair ends with a new copy, and the old one may have rows that no mend brings back.
        backup::keep_aside(layout, disk, aside)?;
    }
    if verdict == Verdict::Unreadable {
        return replace(layout, &lock, options, (done, aside), progress);
    }
    let format = Database::identify(layout, disk)?;
    if format == Format::One {
        Volume::migrate_database(layout, &lock, &layout.database(), options, progress, |_| Ok(()))?;
    }
    if format != Format::CURRENT {
        done.repairs.push(MIGRATED.into());
    }
    let db =
        Database::of_store(layout, disk, Access::ReadWrite, options.budget.database(), &Default::default())?;
    // A copy that has fallen behind vouches for its pages only until the next commit.
    db.view()?.verify_checksums(0..u32::MAX, progress)?;
    upgrade(&db, layout, disk, &Default::default())?;
    mend_rows(layout, &db, options, progress).map(|mended| done.repairs.extend(mended))
}

/// The new database is made whole under another name, so that no mount ever meets it half done.
fn replace(
    layout: &Layout,
    lock: &StoreLock,
    options: &Options,
    (done, aside): (&mut Report, &mut Aside),
    progress: &Progress,
) -> Result<()> {
    let (disk, path, draft) = (&options.disk, layout.database(), layout.draft());
    Volume::fetch_backup(layout, disk, progress)?;
    let salvaged = Database::salvage(layout, disk, progress)?;
    if salvaged.format.is_none() && !path.exists() {
        Database::destroy(&draft, disk)?;
        return Err(Error::Refused(format!(
            "{} is missing, and the store has no usable copy of it. Put it back from a backup; failing that, \
             create it as an empty file and repair again, to get the stored bytes without their names",
            escape::path(&path)
        )));
    }
    done.repairs.extend(describe(&salvaged));
    if salvaged.format == Some(Format::One) {
        Volume::migrate_database(layout, lock, &draft, options, progress, |_| Ok(()))?;
        done.repairs.push(MIGRATED.into());
    }
    let db = Database::open(&draft, disk, Access::ReadWrite, options.budget.database())?;
    done.repairs.extend(mend_rows(layout, &db, options, progress)?);
    if !salvaged.outdated.is_empty() {
        done.outdated_files = name_inodes(&db.view()?, &salvaged.outdated, progress)?;
    }
    drop(db);
    untold::keep(layout, disk, done)?;
    Database::remove_log(&draft, disk)?;
    layout.mark(disk, Format::CURRENT)?;
    disk.rename(&draft, &layout.repaired())?;
    disk.sync_parent(&draft)?;
    put_in_place(layout, disk, aside)
}

/// Makes the repaired database the store's, if there is one. The store must be locked.
pub fn put_in_place(layout: &Layout, disk: &Disk, aside: &mut Aside) -> Result<()> {
    if !layout.repaired().exists() {
        return Ok(());
    }
    let path = layout.database();
    Database::files(&path)
        .iter()
        .chain(&[layout.journal(), layout.unmigrated()])
        .try_for_each(|it| aside.take(it))?;
    // It is of the old database, and has been kept.
    if layout.manifest().exists() {
        disk.remove(&layout.manifest()).and_then(|()| disk.sync_dir(&layout.backup()))?;
    }
    Database::destroy(&layout.index(), disk)?;
    disk.rename(&layout.repaired(), &path)?;
    disk.sync_parent(&path)
}

fn describe(salvaged: &Salvaged) -> Vec<String> {
    let Salvaged { format, is_of_copy, has_strange_copy, copied, lacks_log, torn_tables, .. } = salvaged;
    let copy = copied.map(|made| {
        format!(
            "the copy of the database from {} or later",
            humantime::format_rfc3339_seconds(SystemTime::from(made))
        )
    });
    let mut lines = vec![match (format, is_of_copy, &copy) {
        (None, ..) => {
            "nothing can be read of the database, and it has no usable copy; began a new one".into()
        }
        (_, true, Some(copy)) => format!("went back to {copy}; any changes that it lacks are undone"),
        _ if *lacks_log => {
            "rebuilt the database as far as its log could be read; later changes are undone".into()
        }
        _ if torn_tables.is_empty() => "rebuilt the database, of which every record could be read".into(),
        _ => "rebuilt the database from the records that could be read".into(),
    }];
    if *has_strange_copy {
        lines.push(
            "set aside a copy of the database that has later commits and does not fit the packs; if it was this \
             store's, those are undone"
                .into(),
        );
    }
    if copy.is_some() && torn_tables.iter().any(|table| table == "snapshots") {
        lines.push(
            "a snapshot that was deleted since the copy may be back, without the files that only it had"
                .into(),
        );
    }
    if !torn_tables.is_empty() {
        let remedy = match copy.filter(|_| !is_of_copy) {
            Some(copy) => format!("{copy} has made up for what it could"),
            None => "no copy has them".into(),
        };
        lines.push(format!("records are lost from the tables {}; {remedy}", torn_tables.join(", ")));
    }
    lines
}

fn mend_rows(layout: &Layout, db: &Database, options: &Options, progress: &Progress) -> Result<Vec<String>> {
    let faults = db.change(|meta| meta.mend(progress))?;
    db.change(|meta| meta.all_snapshots()?.iter().try_for_each(|snapshot| meta.revise_snapshot(snapshot)))?;
    let mut repairs = Vec::from_iter(faults.into_iter().map(|fault| format!("mended {fault}")));
    let packs = Packs::at(layout, &options.disk);
    place_blocks(&packs, db, progress)?;
    let offered = db.change(Meta::offer_old_forms)?;
    if offered > 0 {
        repairs.push(format!("damaged files whose earlier form is /lost+found/#INODE.old: {offered}"));
    }
    db.change(Meta::disown_empty_packs)?;
    rescue_open_packs(layout, &packs, db)?;
    Volume::fetch_strays(layout, &options.disk, db, progress)?;
    skip_used_ids(layout, &packs, db, progress)?;
    db.commit()?;
    db.sync()?;
    Ok(repairs)
}

/// Looks for the blocks whose records name no pack. In a pack of this history an id is proof enough.
fn place_blocks(packs: &Packs, db: &Database, progress: &Progress) -> Result<()> {
    let unrecorded = db.lock().unrecorded_packs()?;
    if unrecorded.is_empty() {
        return Ok(());
    }
    let known = db.lock().packs(PackId(0), u32::MAX)?;
    progress.begin("looking for blocks", known.len() as u64);
    // The newest frame of a block is the one that counts.
    for PackUse { pack, size, .. } in known.into_iter().rev().filter(PackUse::has_dead_frames) {
        let mut bytes = packs.read_what_is_left(&packs.path(pack), pack.name)?;
        if pack.name.is_some_and(|name| sealed::id(&bytes, name) != Some(pack.id)) {
            continue;
        }
        bytes.truncate(size as usize);
        for (offset, head) in sealed::frames(&bytes, pack.name).into_iter().rev() {
            let place = Appended { pack: pack.id, offset: offset as u32 };
            db.change(|meta| match meta.block(head.id)? {
                Some(old) if unrecorded.contains(&old.pack.id) => meta.place_block(&head, place, Some(&old)),
                _ => Ok(()),
            })?;
        }
        progress.advance(1)?;
    }
    Ok(())
}

/// Opening the store drops all of `packs/open` that the database does not know of. As the database
/// may be out of date, such a file is first copied to a sealed pack, to be searched like any stray.
fn rescue_open_packs(layout: &Layout, packs: &Packs, db: &Database) -> Result<()> {
    for id in packs.list_open()? {
        let mut bytes = packs.read_what_is_left(&layout.open_pack(id), None)?;
        let known = db.lock().pack(id)?;
        if known.map_or(0, |known| known.size) < bytes.len() as u64 {
            // No real pack has this id, so none can come to have this name.
            let (table, name) = pack::Table::recover(&bytes).finish(PackId(0));
            bytes.extend(table);
            packs.write_sealed(name, &bytes)?;
        }
    }
    Ok(())
}

/// An id must stand for the same bytes for ever, also one that only a stray pack remembers.
fn skip_used_ids(layout: &Layout, packs: &Packs, db: &Database, progress: &Progress) -> Result<()> {
    let strays = find_strays(layout, packs, db)?;
    progress.begin("reading stray packs", strays.len() as u64);
    let mut totals = db.lock().totals;
    for name in strays {
        let bytes = packs.read_what_is_left(&layout.sealed_pack(name), Some(name))?;
        let blocks = sealed::frames(&bytes, Some(name)).into_iter().map(|(_, head)| head.id.next());
        totals.next_block = blocks.fold(totals.next_block, Ord::max);
        totals.next_pack =
            totals.next_pack.max(sealed::id(&bytes, name).map_or(PackId(0), |id| PackId(id.0 + 1)));
        progress.advance(1)?;
    }
    db.change(|meta| {
        meta.totals = totals;
        meta.save_totals()
    })
}
