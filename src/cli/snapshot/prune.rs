//! `snapshot prune`.

use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::time::Duration;

use chrono::{DateTime, Local};
use clap::Args;
use serde::Serialize;

use super::retention::{self, Candidate, Policy, Rule};
use super::series::Series;
use crate::cli::output;
use crate::error::{Error, Result};
use crate::escape;
use crate::fs::SnapshotRef;
use crate::fuse::control::Request;

/// Delete the snapshots that no rule keeps
///
/// A rule keeps the newest snapshot of each of the last N hours, days, weeks, months or years that have one,
/// in local time; a week starts on Monday. As in borg, a snapshot that a shorter rule keeps does not
/// count for a longer one, and a rule that finds fewer than N also keeps the oldest snapshot.
/// N may be `unlimited`. A snapshot that is held stays in any case.
#[derive(Args)]
#[command(allow_negative_numbers = true)]
pub struct Prune {
    /// A mount point, a dataset, or a store
    dir: PathBuf,
    /// Keep all of this long a time before the newest one, such as 36h, 7d or 6months
    #[arg(long, value_name = "DURATION", value_parser = duration)]
    keep_within: Option<Duration>,
    /// Keep the newest N snapshots
    #[arg(long, value_name = "N", value_parser = count)]
    keep_last: Option<usize>,
    /// Keep one for each of N hours
    #[arg(long, value_name = "N", value_parser = count)]
    keep_hourly: Option<usize>,
    /// Keep one for each of N days
    #[arg(long, value_name = "N", value_parser = count)]
    keep_daily: Option<usize>,
    /// Keep one for each of N weeks
    #[arg(long, value_name = "N", value_parser = count)]
    keep_weekly: Option<usize>,
    /// Keep one for each of N months
    #[arg(long, value_name = "N", value_parser = count)]
    keep_monthly: Option<usize>,
    /// Keep one for each of N years
    #[arg(long, value_name = "N", value_parser = count)]
    keep_yearly: Option<usize>,
    /// Count and delete only the snapshots whose names start with this
    #[arg(long)]
    prefix: Option<OsString>,
    /// Say what would be deleted, and delete nothing
    #[arg(long, short = 'n')]
    dry_run: bool,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

#[derive(Serialize)]
struct Report {
    dry_run: bool,
    /// Oldest first.
    snapshots: Vec<Verdict>,
}

#[derive(Serialize)]
struct Verdict {
    /// Escaped.
    name: String,
    created: i64,
    keep: bool,
    reason: Option<String>,
}

impl Prune {
    pub fn run(self) -> Result<()> {
        let (rules, prefix) = (self.rules()?, self.prefix()?);
        let series = Series::of(&self.dir)?;
        let mut snapshots: Vec<SnapshotRef> = series.ask(Request::ListSnapshotRefs)?;
        snapshots.retain(|snapshot| snapshot.name.starts_with(prefix));
        let candidates = Vec::from_iter(snapshots.iter().map(|it| Candidate {
            created: local_time(it.created).fixed_offset(),
            is_backdated: it.is_backdated,
            is_held: it.is_held,
        }));
        let policy = Policy { within: self.keep_within, rules: &rules, now: Local::now().timestamp() };

        let (mut report, mut unwanted) =
            (Report { dry_run: self.dry_run, snapshots: Vec::new() }, Vec::new());
        for (snapshot, reason) in snapshots.into_iter().zip(retention::apply(&policy, &candidates)) {
            report.snapshots.push(Verdict {
                name: escape::name(&snapshot.name),
                created: snapshot.created,
                keep: reason.is_some(),
                reason: reason.map(|reason| reason.to_string()),
            });
            if reason.is_none() {
                unwanted.push(snapshot);
            }
        }
        if !self.dry_run && !unwanted.is_empty() {
            series.ask::<()>(Request::DeleteSnapshots { snapshots: unwanted })?;
        }
        output::report(&report, self.json, Report::text)
    }

    fn rules(&self) -> Result<[(Rule, usize); 6]> {
        let rules = [
            (Rule::Last, self.keep_last),
            (Rule::Hourly, self.keep_hourly),
            (Rule::Daily, self.keep_daily),
            (Rule::Weekly, self.keep_weekly),
            (Rule::Monthly, self.keep_monthly),
            (Rule::Yearly, self.keep_yearly),
        ];
        let rules = rules.map(|(rule, count)| (rule, count.unwrap_or(0)));
        if rules.iter().all(|(_, count)| *count == 0) && self.keep_within.is_none() {
            return Err(Error::Usage(
                "no rule keeps anything; give --keep-within, or a number above 0 to --keep-last, --keep-hourly, \
                 --keep-daily, --keep-weekly, --keep-monthly or --keep-yearly"
                    .into(),
            ));
        }
        Ok(rules)
    }

    fn prefix(&self) -> Result<&[u8]> {
        match &self.prefix {
            // Most likely a script's variable that was never set.
            Some(prefix) if prefix.is_empty() => {
                Err(Error::Usage("--prefix is empty; leave it out to prune among all snapshots".into()))
            }
            Some(prefix) => Ok(prefix.as_bytes()),
            None => Ok(b""),
        }
    }
}

impl Report {
    fn text(&self) -> String {
        let mut text = format!("{:6}  {:14}  {:26}  NAME\n", "ACTION", "RULE", "CREATED");
        for verdict in &self.snapshots {
            let (action, reason) =
                verdict.reason.as_deref().map_or(("delete", ""), |reason| ("keep", reason));
            let created = local_time(verdict.created).format("%F %T %:z").to_string();
            text += &format!("{action:6}  {reason:14}  {created:26}  {}\n", verdict.name);
        }
        let kept = self.snapshots.iter().filter(|verdict| verdict.keep).count();
        let deleted = self.snapshots.len() - kept;
        let kept = output::counted(kept as u64, "snapshot", "snapshots");
        if self.dry_run {
            format!("{text}would keep {kept} and delete {deleted}; this dry run deleted nothing")
        } else {
            format!("{text}kept {kept} and deleted {deleted}")
        }
    }
}

fn local_time(seconds: i64) -> DateTime<Local> {
    output::time_of(seconds).into()
}

/// For no limit, restic has `unlimited` and borg -1.
fn count(text: &str) -> Result<usize, String> {
    match text {
        "unlimited" | "-1" => Ok(usize::MAX),
        _ => text.parse().map_err(|_| "give a whole number, or `unlimited`".into()),
    }
}

fn duration(text: &str) -> Result<Duration, &'static str> {
    // To borg and restic it is months, and to most others minutes.
    if text.split(|it: char| !it.is_alphabetic()).any(|unit| unit == "m") {
        return Err("`m` could mean either; write `months` or `min`");
    }
    let duration = humantime::parse_duration(text.trim()).ok().filter(|duration| !duration.is_zero());
    duration.ok_or("write a time like 36h, 7d, 4w, 6months or 1y")
}
