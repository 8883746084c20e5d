//! Mends what a check has found. It deletes nothing: what it takes out of use goes to `damaged/`.
//!
//! The database comes first, with no volume open, as a commit collects on the strength of its counts.
//! A repair that is cut short leaves a store that the next one can go on with.

mod database;
mod packs;
mod rehearsal;
mod untold;

pub use self::rehearsal::rehearse_repair;
use super::Collector;
use super::check::{Findings, PUT_BACK, Report, Verdict, check, check_store, inspect, inspect_store};
use crate::error::{Error, Result};
use crate::meta::{Access, ChunkList};
use crate::progress::Progress;
use crate::store::{Aside, Format, Layout};
use crate::volume::backup::Effort;
use crate::volume::{Options, Volume, upgrade};

const MIGRATED: &str = "migrated the store to the current format";

/// Repairs a mounted store, as far as that changes no name and no count.
pub fn repair(volume: &Volume, collector: &Collector, data: bool, progress: &Progress) -> Result<Report> {
    let findings = inspect_mounted(volume, data, progress)?;
    if findings.report.is_clean() {
        return Ok(findings.report);
    }
    let mut aside = Aside::new(&volume.layout, &volume.disk);
    let mut done = Report { repairs: findings.report.repairs.clone(), ..Report::default() };
    if volume.layout.stated_format(&volume.disk) != Some(Format::CURRENT) {
        upgrade(&volume.db, &volume.layout, &volume.disk, &Default::default())?;
        done.repairs.push("put back the file `format`".into());
    }
    {
        let _paused = collector.pause(volume);
        done.repairs.extend(mend_contents(volume, &findings, &mut aside, progress)?);
    }
    conclude(done, aside.notice(), findings.report, || check(volume, data, progress))
}

/// What [`repair`] would do. It may find some of the lost bytes again, which this does not look for.
pub fn foresee_repair(volume: &Volume, data: bool, progress: &Progress) -> Result<Report> {
    let Findings { mut report, damaged_packs, .. } = inspect_mounted(volume, data, progress)?;
    if !damaged_packs.is_empty() {
        report.repairs.push(format!("{}: {}", packs::REWRITTEN, damaged_packs.len()));
    }
    Ok(report)
}

fn inspect_mounted(volume: &Volume, data: bool, progress: &Progress) -> Result<Findings> {
    let findings = inspect(volume, data, progress)?;
    if findings.database != Verdict::Sound || !findings.strays.is_empty() || !findings.wrong_lists.is_empty()
    {
        let first = findings.report.problems.first().map_or("", String::as_str);
        return Err(Error::Refused(format!(
            "this damage ({first}) cannot be repaired under a mount; unmount, and repair the store"
        )));
    }
    if !findings.report.is_clean() {
        volume.db.require_writable()?;
    }
    Ok(findings)
}

/// Repairs a store that nobody has open.
pub fn repair_store(layout: &Layout, options: &Options, data: bool, progress: &Progress) -> Result<Report> {
    layout.verify()?;
    let mut aside = Aside::new(layout, &options.disk);
    layout.lock().and_then(|_lock| database::put_in_place(layout, &options.disk, &mut aside))?;
    let mut done = untold::recall(layout, &options.disk);
    let (findings, _) = inspect_store(layout, options, false, progress)?;
    if findings.database != Verdict::Sound || !findings.strays.is_empty() {
        database::mend(layout, options, findings.database, (&mut done, &mut aside), progress)?;
    } else if findings.report.is_clean() && !data && done.repairs.is_empty() {
        return Ok(findings.report);
    }
    Volume::migrate(layout, options, progress, || done.repairs.push(MIGRATED.into()))?;

    let volume = Volume::open(layout.clone(), &Options { access: Access::ReadWrite, ..options.clone() })?;
    let findings = inspect(&volume, data, progress)?;
    volume.db.require_writable()?;
    let mended = volume.db.mended().0;
    done.repairs.extend((mended > 0).then(|| format!("{PUT_BACK}: {mended}")));
    done.repairs.extend(mend_contents(&volume, &findings, &mut aside, progress)?);
    volume.seal_and_commit()?;
    if volume.wants_backup() {
        volume.try_back_up(Effort::Usual);
    }
    volume.release_remote(progress)?;
    drop(volume);
    let notice = aside.notice().filter(|_| !options.is_rehearsal);
    let report = conclude(done, notice, findings.report, || check_store(layout, options, data, progress))?;
    untold::forget(layout, &options.disk).map(|()| report)
}

fn mend_contents(
    volume: &Volume,
    findings: &Findings,
    aside: &mut Aside,
    progress: &Progress,
) -> Result<Vec<String>> {
    let mut repairs = packs::mend(volume, findings, aside, progress)?;
    for block in &findings.wrong_lists {
        volume.change(|meta| meta.set_chunk_list(*block, &ChunkList::default()))?;
    }
    if !findings.wrong_lists.is_empty() {
        let files: Vec<&str> = findings.report.damaged_files.iter().map(|file| &file.path[..]).collect();
        repairs.push(format!(
            "dropped fingerprints that did not match their bytes; compare these files with their originals: {}",
            files.join(", ")
        ));
    }
    volume.commit_and_free()?;
    if findings.is_remote_copy_damaged {
        repairs.push("sent a new copy of the database to the remote".into());
    }
    // Until then, a restore would get what was damaged.
    if !repairs.is_empty() {
        volume.renew_remote_copy(findings.is_remote_copy_damaged, progress)?;
    }
    Ok(repairs)
}

/// What is left after the repairs that are `done`, which is what was there before if there were none.
fn conclude(
    done: Report,
    notice: Option<String>,
    before: Report,
    check_again: impl FnOnce() -> Result<Report>,
) -> Result<Report> {
    let Report { mut repairs, outdated_files, .. } = done;
    if repairs.is_empty() {
        return Ok(before);
    }
    repairs.extend(notice);
    Ok(Report { repairs, outdated_files, ..check_again()? })
}
