//! Finds damage. It changes nothing but the store's note that damage has been seen.

mod files;
mod packs;
mod report;

use std::ops::Range;

use rangemap::RangeSet;

pub(super) use files::name_inodes;
pub(super) use packs::find_strays;
pub use report::Report;

use crate::error::{Error, Result};
use crate::meta::backup::Backup;
use crate::meta::{Access, Database, Meta};
use crate::progress::Progress;
use crate::store::{BlockId, Format, Layout, PackName, PackRef};
use crate::volume::backup::Effort;
use crate::volume::{Options, Volume};

pub(super) const PUT_BACK: &str = "damaged pieces of metadata, put back from their second copy";

/// What a check found, for the user and for a repair.
#[derive(Default)]
pub(super) struct Findings {
    pub report: Report,
    pub database: Verdict,
    pub damaged_packs: Vec<PackRef>,
    /// Packs that the database does not know.
    pub strays: Vec<PackName>,
    /// The blocks whose lists have a fingerprint that is not that of its bytes.
    pub wrong_lists: Vec<BlockId>,
    pub is_remote_copy_damaged: bool,
    /// Beyond the gaps that the database has on record.
    lost: Lost,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum Verdict {
    #[default]
    Sound,
    /// Its rows can be read, but contradict each other.
    Inconsistent,
    Unreadable,
}

/// Ranges of blocks, on one line. The blocks of a missing pack merge, and take next to no memory.
#[derive(Default)]
pub(super) struct Lost(RangeSet<u128>);

impl Lost {
    fn at(block: BlockId, offset: u32) -> u128 {
        u128::from(block.0) << 32 | u128::from(offset)
    }

    /// `len` is the block's.
    pub fn insert(&mut self, block: BlockId, range: Range<u32>, len: u32) {
        let end = if range.end < len { Self::at(block, range.end) } else { Self::at(block.next(), 0) };
        self.0.insert(Self::at(block, range.start)..end);
    }

    fn within(&self, block: BlockId, range: Range<u32>) -> impl Iterator<Item = Range<u32>> {
        let Range { start, end } = Self::at(block, range.start)..Self::at(block, range.end);
        self.0.overlapping(start..end).map(move |lost| lost.start.max(start) as u32..lost.end.min(end) as u32)
    }
}

/// A report of the files that would be damaged without these bytes.
pub(super) fn foresee_loss(view: &Meta, lost: Lost, progress: &Progress) -> Result<Report> {
    let mut findings = Findings { lost, ..Findings::default() };
    if !findings.lost.0.is_empty() {
        files::name_damaged(view, &mut findings, progress)?;
    }
    Ok(findings.report)
}

impl Findings {
    fn of_unreadable(cause: &Error) -> Self {
        let report = Report { problems: vec![cause.cause()], ..Report::default() };
        Self { report, database: Verdict::Unreadable, ..Self::default() }
    }

    /// What the store's note that it is damaged should become, if this check can tell.
    fn note(&self) -> Option<bool> {
        let report = &self.report;
        let is_damaged = !self.damaged_packs.is_empty() || report.damaged_file_count > 0;
        (is_damaged || (report.data && report.is_clean())).then_some(is_damaged)
    }
}

/// Checks an open store, while it is in use. With `data` it reads every stored byte.
pub fn check(volume: &Volume, data: bool, progress: &Progress) -> Result<Report> {
    inspect(volume, data, progress).map(|findings| findings.report)
}

/// Checks a store that nobody has open, whatever has become of its database.
pub fn check_store(layout: &Layout, options: &Options, data: bool, progress: &Progress) -> Result<Report> {
    let (findings, was_damaged) = inspect_store(layout, options, data, progress)?;
    if let Some(damaged) = findings.note().filter(|damaged| *damaged != was_damaged)
        && findings.database == Verdict::Sound
    {
        // Not through a volume: opening one for writing tidies up the packs.
        let note = || {
            let _lock = layout.lock()?;
            let (disk, cache) = (&options.disk, options.budget.database());
            let db = match Database::identify(layout, disk)? {
                Format::CURRENT => {
                    Database::of_store(layout, disk, Access::ReadWrite, cache, &Default::default())?
                }
                // It stays as its release would have left it.
                _ => Database::open(&layout.database(), disk, Access::ReadWrite, cache)?,
            };
            note_damage(&db, damaged)?;
            db.commit().and_then(|()| db.sync().map(drop))
        };
        note().unwrap_or_else(|error| log::warn!("cannot note the result in the store: {error}"));
    }
    Ok(findings.report)
}

/// Also says whether the store had damage on record.
pub(super) fn inspect_store(
    layout: &Layout,
    options: &Options,
    data: bool,
    progress: &Progress,
) -> Result<(Findings, bool)> {
    match Volume::open(layout.clone(), &Options { access: Access::ReadOnly, ..options.clone() }) {
        Err(error) if error.is_damage() => Ok((Findings::of_unreadable(&error), false)),
        volume => {
            let volume = volume?;
            let was_damaged = volume.db.lock().totals.damaged;
            inspect(&volume, data, progress).map(|findings| (findings, was_damaged))
        }
    }
}

pub(super) fn inspect(volume: &Volume, data: bool, progress: &Progress) -> Result<Findings> {
    let findings = match run_stages(volume, data, progress) {
        Err(error) if error.is_damage() => {
            halt(volume, &error);
            return Ok(Findings::of_unreadable(&error));
        }
        findings => findings?,
    };
    if let Some(damaged) = findings.note().filter(|_| volume.db.require_writable().is_ok()) {
        note_damage(&volume.db, damaged)?;
    }
    Ok(findings)
}

fn run_stages(volume: &Volume, data: bool, progress: &Progress) -> Result<Findings> {
    // Before the commit that the next view takes, which would collect on the strength of wrong counts.
    let mended_before = volume.db.mended().0;
    let mut view = volume.db.view()?;
    view.verify_integrity(progress)?;
    let audit = view.audit(progress)?;
    drop(view);
    if audit.is_miscounted {
        halt(volume, &Error::Damaged("reference counts are wrong".into()));
    }

    let mut findings = Findings {
        database: if audit.faults.is_empty() { Verdict::Sound } else { Verdict::Inconsistent },
        report: Report { data, problems: audit.faults, ..Report::default() },
        ..Findings::default()
    };
    let mut later_stages = || {
        packs::check(volume, &mut findings, progress)?;
        if audit.has_losses || !findings.lost.0.is_empty() {
            files::name_damaged(&volume.view()?, &mut findings, progress)?;
        }
        Ok::<_, Error>(())
    };
    match later_stages() {
        // They have met a row that the audit has reported.
        Err(error) if error.is_damage() && findings.database == Verdict::Inconsistent => {
            findings
                .report
                .problems
                .push("the packs cannot all be checked until the database is repaired".into());
        }
        result => result?,
    }
    check_metadata(volume, &mut findings, mended_before, progress)?;
    Ok(findings)
}

/// Reports the damage that the database and its copy can mend for each other. A store that can be written has done so.
fn check_metadata(
    volume: &Volume,
    findings: &mut Findings,
    mended_before: u64,
    progress: &Progress,
) -> Result<()> {
    if findings.report.data {
        volume.sweep_backup(progress)?;
    }
    let is_writable = volume.db.require_writable().is_ok();
    let is_damaged = || volume.db.backup().is_some_and(Backup::is_damaged);
    if is_writable && is_damaged() {
        volume.try_back_up(Effort::Usual);
    }
    let (Report { problems, repairs, .. }, mended) = (&mut findings.report, volume.db.mended().0);
    if is_writable && mended > mended_before {
        repairs.push(format!("{PUT_BACK}: {}", mended - mended_before));
    } else if !is_writable && mended > 0 {
        problems.push(format!("damaged pages of the database, which its copy makes up for: {mended}"));
    }
    if is_damaged() {
        problems.push("the copy of the database is damaged".into());
    }
    let is_current = volume.db.lock().format == Format::CURRENT;
    if is_current && volume.layout.stated_format(&volume.disk) != Some(Format::CURRENT) {
        problems.push("the file `format` is damaged".into());
    }
    Ok(())
}

/// A mount must not go on acting on a database that cannot be trusted.
fn halt(volume: &Volume, cause: &Error) {
    if volume.db.access() == Access::ReadWrite {
        volume.db.halt(cause);
    }
}

fn note_damage(db: &Database, damaged: bool) -> Result<()> {
    db.change(|meta| {
        if meta.totals.damaged == damaged {
            return Ok(());
        }
        meta.totals.damaged = damaged;
        meta.save_totals()
    })
}
