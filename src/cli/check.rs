use std::path::PathBuf;

use clap::Args;

use super::bar::with_progress;
use super::output;
use super::target::{Holder, Target};
use crate::error::{Error, Result};
use crate::fuse::control::Request;
use crate::size::human;
use crate::upkeep::{self, Report};
use crate::volume::Options;

/// Look for damage, and mend it
///
/// Verifies the database, the namespace, reference counts, and that every pack is there. Each damaged
/// file is named, with the bytes that it has lost. The exit code is 1 if any damage is found, or is
/// left after a repair. A crash or a power cut needs no check.
#[derive(Args)]
pub struct Check {
    /// A mount point, or a store, mounted or not
    path: PathBuf,

    /// Also read every stored byte, and recompute each checksum and fingerprint
    #[arg(long)]
    data: bool,

    /// Mend all that can be mended. Nothing that can be read is thrown away
    #[arg(long)]
    repair: bool,

    /// Only say what the repair would do, and what it could not save
    #[arg(long, requires = "repair")]
    dry_run: bool,

    /// Print JSON
    #[arg(long)]
    json: bool,
}

impl Check {
    pub fn run(self) -> Result<()> {
        let Self { path, data, repair, dry_run, json } = self;
        let target = Target::find(&path)?;
        // Not through `ask`, which cannot open a store without a sound database.
        let (run, request): (fn(&_, &_, _, &_) -> _, _) = match (repair, dry_run) {
            (false, _) => (upkeep::check_store, Request::Check { data, repair }),
            (true, false) => (upkeep::repair_store, Request::Check { data, repair }),
            (true, true) => (upkeep::rehearse_repair, Request::ForeseeRepair { data }),
        };
        // A store that has reached its size must not refuse its repair.
        let options = Options { size: Some(u64::MAX), ..Options::default() };
        let here = || with_progress(|progress| run(&target.layout, &options, data, progress));
        let report = match target.acquire(here)? {
            Holder::Us(report) => report,
            Holder::Daemon(_) => target.ask(&request)?,
        };
        output::report(&report, json, |report| describe(report, dry_run))?;
        if dry_run && !(report.is_clean() && report.repairs.is_empty()) {
            return Err(Error::Refused(
                "nothing was changed; run it without `--dry-run` to repair the store".into(),
            ));
        }
        if report.is_clean() { Ok(()) } else { Err(Error::Refused(next_step(&report, repair).into())) }
    }
}

fn describe(report: &Report, is_foreseen: bool) -> String {
    let heading =
        (is_foreseen && !report.repairs.is_empty()).then(|| "a repair would end with this report:".into());
    let mut lines: Vec<String> = Vec::from_iter(heading);
    lines.extend(report.repairs.iter().map(|repair| format!("repair: {repair}")));
    lines.extend(
        report.outdated_files.iter().map(|path| format!("mode, owner or times may be out of date: {path}")),
    );
    lines.extend(report.problems.iter().map(|problem| format!("problem: {problem}")));
    for file in &report.damaged_files {
        let ranges: Vec<_> = file.ranges.iter().map(|it| format!("{}-{}", it.start, it.end - 1)).collect();
        lines.push(format!("damaged: {}: bytes {}", file.path, ranges.join(", ")));
    }
    let Report { packs, damaged_file_count: files, .. } = report;
    let (size, problems) = (human(report.pack_bytes), report.problems.len());
    lines.push(match (report.is_clean(), report.data) {
        (true, true) => format!("clean; packs read: {packs} ({size})"),
        (true, false) => format!("clean; packs present: {packs} ({size}), which `--data` would read too"),
        (false, _) => format!("problems: {problems}; damaged files: {files}"),
    });
    lines.join("\n")
}

fn next_step(report: &Report, repaired: bool) -> &'static str {
    if report.problems.is_empty() {
        "some files are damaged; copy their originals in again to heal them, or delete them"
    } else if repaired {
        "the store is still damaged; run `oncefs check --data --repair` again"
    } else {
        "the store is damaged; `oncefs check --data --repair` mends what can be mended"
    }
}
