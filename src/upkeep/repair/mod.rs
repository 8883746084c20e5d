//! Mends what a check has found. It deletes nothing: what it takes out of use goes to `damaged/`.
//!
//! The database comes first, with no volume open, as a commit collects on the strength of its counts.
//! A repair that is cut short leaves a store that the next one can go on with.

mod database;
mod packs;
mod pages;

use super::Collector;
use super::check::{Findings, Report, Verdict, check, check_store, inspect, inspect_store};
use crate::error::{Error, Result};
use crate::meta::{Access, ChunkList};
use crate::progress::Progress;
use crate::store::{Aside, Layout};
use crate::volume::backup::Effort;
use crate::volume::{Options, Volume};

const MIGRATED: &str = "migrated the store to the current format";

/// Repairs a mounted store, as far as that changes no name and no count.
pub fn repair(volume: &Volume, collector: &Collector, data: bool, progress: &Progress) -> Result<Report> {
    let findings = inspect(volume, data, progress)?;
    if findings.report.is_clean() {
        return Ok(findings.report);
    }
    if findings.database != Verdict::Sound || !findings.strays.is_empty() || !findings.wrong_lists.is_empty()
    {
        let first = findings.report.problems.first().map_or("", String::as_str);
        return Err(Error::Refused(format!(
            "this damage ({first}) cannot be repaired under a mount; unmount, and repair the store"
        )));
    }
    volume.db.require_writable()?;
    let mut aside = Aside::new(&volume.layout, &volume.disk);
    let repairs = {
        let _paused = collector.pause(volume);
        mend_contents(volume, &findings, &mut aside, progress)?
    };
    conclude(repairs, &aside, findings.report, || check(volume, data, progress))
}

/// Repairs a store that nobody has open.
pub fn repair_store(layout: &Layout, options: &Options, data: bool, progress: &Progress) -> Result<Report> {
    let (mut findings, _) = inspect_store(layout, options, false, progress)?;
    let mut aside = Aside::new(layout, &options.disk);
    let mut repairs = Vec::new();
    if findings.database == Verdict::Unreadable {
        repairs = pages::mend(layout, options, &mut aside, progress)?;
    }
    if !repairs.is_empty() {
        (findings, _) = inspect_store(layout, options, false, progress)?;
    }
    if findings.database != Verdict::Sound || !findings.strays.is_empty() {
        repairs.extend(database::mend(layout, options, findings.database, &mut aside, progress)?);
    } else if findings.report.is_clean() && !data && repairs.is_empty() {
        return Ok(findings.report);
    }
    Volume::migrate(layout, options, progress, || repairs.push(MIGRATED.into()))?;

    let volume = Volume::open(layout.clone(), &Options { access: Access::ReadWrite, ..options.clone() })?;
    let findings = inspect(&volume, data, progress)?;
    volume.db.require_writable()?;
    repairs.extend(mend_contents(&volume, &findings, &mut aside, progress)?);
    volume.seal_and_commit()?;
    if !repairs.is_empty() {
        volume.try_back_up(Effort::Usual);
    }
    volume.leave_remote(progress)?;
    drop(volume);
    conclude(repairs, &aside, findings.report, || check_store(layout, options, data, progress))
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
    if findings.is_backup_damaged {
        volume.replace_backup()?;
        repairs.push("made a new copy of the database".into());
    }
    volume.settle()?;
    if findings.is_remote_copy_damaged {
        repairs.push("sent a new copy of the database to the remote".into());
    }
    // Until then, a restore would get what was damaged.
    if !repairs.is_empty() {
        volume.renew_remote_copy(findings.is_remote_copy_damaged, progress)?;
    }
    Ok(repairs)
}

/// What is left after the repairs, which is what was there before if there were none.
fn conclude(
    mut repairs: Vec<String>,
    aside: &Aside,
    before: Report,
    check_again: impl FnOnce() -> Result<Report>,
) -> Result<Report> {
    if repairs.is_empty() {
        return Ok(before);
    }
    repairs.extend(aside.notice());
    Ok(Report { repairs, ..check_again()? })
}
