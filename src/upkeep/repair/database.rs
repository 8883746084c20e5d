//! Mends the database, or puts the best that can be had in its place.

use std::path::Path;
use std::time::SystemTime;

use super::MIGRATED;
use crate::error::{Error, Result};
use crate::escape;
use crate::meta::{Access, Database, Hints, Meta, PackUse};
use crate::progress::Progress;
use crate::store::{Appended, Aside, Format, Layout, PackId, Packs, pack, sealed};
use crate::upkeep::check::{Verdict, find_strays};
use crate::volume::backup::{self, Manifest};
use crate::volume::{Options, Volume};

pub fn mend(
    layout: &Layout,
    options: &Options,
    verdict: Verdict,
    aside: &mut Aside,
    progress: &Progress,
) -> Result<Vec<String>> {
    let (lock, disk, path) = (layout.lock()?, &options.disk, layout.database());
    if verdict != Verdict::Sound {
        // The repair ends with a new copy, and the old one may have rows that no mend brings back.
        backup::keep_aside(layout, aside)?;
    }
    // Only a database of the current format can be mended.
    let migrate_and_mend = |path: &Path| {
        let migrated = (Database::format(path, disk)? != Format::CURRENT).then(|| MIGRATED.to_owned());
        Volume::migrate_database(layout, &lock, path, options, progress, |_| Ok(()))?;
        Ok::<_, Error>(migrated.into_iter().chain(mend_rows(layout, path, options, progress)?))
    };
    if verdict != Verdict::Unreadable {
        return Ok(migrate_and_mend(&path)?.collect());
    }
    // Made whole under another name, so that no mount ever meets it half done.
    let draft = layout.draft();
    let mut repairs = vec![make_draft(layout, &draft, options, progress)?];
    repairs.extend(migrate_and_mend(&draft)?);
    layout.mark(disk, Format::CURRENT)?;
    // The main file first: without its log it could pass for sound.
    Database::files(&path).iter().try_for_each(|file| aside.take(file))?;
    Hints::destroy(&layout.index(), disk)?;
    disk.rename(&draft, &path)?;
    disk.sync_parent(&path).map(|()| repairs)
}

/// Says what it made the draft from.
fn make_draft(layout: &Layout, draft: &Path, options: &Options, progress: &Progress) -> Result<String> {
    let (disk, damaged) = (&options.disk, layout.database());
    let clear = || Database::files(draft).iter().rev().try_for_each(|file| disk.remove(file));
    let salvage = || {
        progress.begin("reading what is left of the database", 0);
        clear().and_then(|()| Database::salvage(&damaged, draft, disk, progress))
    };
    // A damaged page can lose rows without an error, but then the other rows miss them.
    if damaged.exists() && salvage()? && !open(draft, options)?.view()?.audit(progress)?.misses_rows {
        return Ok(match Database::has_rotten_log(&damaged, disk) {
            true => "rebuilt the database as far as its log could be read; later changes are undone".into(),
            false => "rebuilt the database, of which every record could be read".into(),
        });
    }
    if let Some(manifest) = Manifest::load(layout) {
        progress.begin("unpacking the copy of the database", 0);
        clear()?;
        match unpack(layout, &manifest, draft, options, progress) {
            Err(error) if error.is_damage() => log::warn!("{}", error.cause()),
            result => {
                let made = humantime::format_rfc3339_seconds(SystemTime::from(manifest.created));
                return result.map(|()| {
                    format!("went back to the copy of the database from {made}; all later changes are undone")
                });
            }
        }
    }
    if damaged.exists() {
        return salvage()
            .map(|_| "there is no usable copy of the database; kept the records that could be read".into());
    }
    Err(Error::Refused(format!(
        "{} is missing, and the store has no usable copy of it. Put it back from a backup; failing that, \
         create it as an empty file and repair again, to get the stored bytes without their names",
        escape::path(&damaged)
    )))
}

fn unpack(
    layout: &Layout,
    manifest: &Manifest,
    draft: &Path,
    options: &Options,
    progress: &Progress,
) -> Result<()> {
    manifest.write_database(draft, &options.disk, |part| part.read(layout))?;
    open(draft, options)?.view()?.verify_integrity(progress)
}

fn open(path: &Path, options: &Options) -> Result<Database> {
    Database::open(path, &options.disk, Access::ReadWrite, options.budget.database(), &Default::default())
}

fn mend_rows(layout: &Layout, path: &Path, options: &Options, progress: &Progress) -> Result<Vec<String>> {
    let db = open(path, options)?;
    let faults = db.change(|meta| meta.mend(progress))?;
    let packs = Packs::at(layout, &options.disk);
    place_blocks(&packs, &db, progress)?;
    db.change(Meta::disown_empty_packs)?;
    rescue_open_packs(layout, &packs, &db, options)?;
    Volume::fetch_strays(layout, &options.disk, &db, progress)?;
    skip_used_ids(layout, &packs, &db, progress)?;
    db.commit()?;
    db.sync()?;
    db.truncate_log()?;
    Ok(faults.into_iter().map(|fault| format!("mended {fault}")).collect())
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
        let mut bytes = Packs::read_what_is_left(&packs.path(pack))?;
        if pack.name.is_some_and(|name| sealed::id(&bytes, name) != Some(pack.id)) {
            continue;
        }
        bytes.truncate(size as usize);
        for (offset, head) in pack::scan(&bytes).collect::<Vec<_>>().into_iter().rev() {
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
fn rescue_open_packs(layout: &Layout, packs: &Packs, db: &Database, options: &Options) -> Result<()> {
    for id in packs.list_open()? {
        let mut bytes = Packs::read_what_is_left(&layout.open_pack(id))?;
        let known = db.lock().pack(id)?;
        if known.map_or(0, |known| known.size) < bytes.len() as u64 {
            // No real pack has this id, so none can come to have this name.
            let (table, name) = pack::Table::recover(&bytes).finish(PackId(0));
            bytes.extend(table);
            let path = layout.sealed_pack(name);
            path.parent().map_or(Ok(()), |folder| options.disk.ensure_dir(folder))?;
            options.disk.replace(&path, &bytes)?;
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
        let bytes = Packs::read_what_is_left(&layout.sealed_pack(name))?;
        let blocks = pack::scan(&bytes).map(|(_, head)| head.id.next());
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
