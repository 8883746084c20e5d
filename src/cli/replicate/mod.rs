mod end;
mod relay;

use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;

use clap::Args;
use serde::Serialize;

use self::end::Address;
use self::relay::{DESTINATION, Relay};
use super::bar::Bar;
use super::output::{self, counted};
use super::serve::{Side, Task};
use super::target::{Symlink, Target};
use crate::budget::Budget;
use crate::error::{Error, Result};
use crate::escape::foreign;
use crate::fs::link::Report;
use crate::fs::{Receiving, SnapshotInfo};
use crate::progress::Stage;
use crate::size;

/// The lines of each kind that the result keeps. A stranger could send them without end.
const MAX_LINES: usize = 100_000;

/// Send the new snapshots of a dataset to another store
///
/// It sends only what the destination lacks, and never deletes or changes a snapshot there. Either store may be
/// mounted or not, and either may be on another machine, as HOST:PATH. If it is cut short, run it again.
#[derive(Args)]
pub struct Replicate {
    /// A dataset as DIR/NAME or STORE/NAME, or a whole filesystem as DIR or STORE
    source: OsString,

    /// A dataset of another store, as DIR/NAME or STORE/NAME; it is made if it is missing
    destination: OsString,

    /// Show which snapshots would be sent, and change nothing
    #[arg(short = 'n', long)]
    dry_run: bool,

    /// Afterwards, read every snapshot that both sides have, and compare them
    #[arg(long)]
    verify: bool,

    /// The most to send: bytes a second like 500k, or bits like 4mbit
    #[arg(long, value_name = "RATE", value_parser = size::parse_rate)]
    limit: Option<u64>,

    /// What to reach a host with, such as 'ssh -p 2222'
    #[arg(short = 'e', long, value_name = "COMMAND", default_value = "ssh")]
    rsh: String,

    /// The most memory for each store that is not mounted [default: 512m]
    #[arg(long, value_name = "SIZE")]
    memory: Option<Budget>,

    /// Print JSON
    #[arg(long)]
    json: bool,
}

/// The names of these fields are those of `replicate --json`, and stay as they are.
#[derive(Default, Serialize)]
struct Outcome {
    /// Those that have arrived, or in a dry run would.
    snapshots: Vec<SnapshotInfo>,
    /// In both directions.
    transferred_bytes: u64,
    /// The names of those that `--verify` has found equal.
    verified: Vec<String>,
    problems: Vec<String>,
    /// Why it has stopped.
    error: Option<String>,
}

impl Replicate {
    pub fn run(self) -> Result<()> {
        let mut outcome = Outcome::default();
        let ended = self.transfer(&mut outcome);
        outcome.error = ended.as_ref().err().map(Error::to_string);
        if self.json || ended.is_ok() {
            output::report(&outcome, self.json, |outcome| self.summary(outcome))?;
        }
        ended
    }

    fn transfer(&self, outcome: &mut Outcome) -> Result<()> {
        let addresses = [Address::parse(&self.source)?, Address::parse(&self.destination)?];
        let rsh = shlex::split(&self.rsh).filter(|words| !words.is_empty());
        let rsh = rsh.ok_or_else(|| Error::Usage("--rsh needs a command, with each quote closed".into()))?;
        let is_local = addresses.each_ref().map(|it| it.host.is_none());
        require_two_stores(&addresses)?;
        let how = Receiving { is_dry_run: self.dry_run, verifies: self.verify, is_confined: false };
        let packs = is_local != [true; 2] || self.limit.is_some();
        let start = |address: &Address<'_>, side| {
            let (path, memory) =
                (address.path.as_os_str().as_bytes().to_vec(), self.memory.map(Budget::bytes));
            address.start(&rsh, &Task { path, side, memory })
        };
        let ends = [start(&addresses[0], Side::Send { packs })?, start(&addresses[1], Side::Receive(how))?];

        let mut bar = Bar::default();
        let ended = Relay::start(ends, self.limit).wait(is_local, |side, report| match side {
            DESTINATION => self.show(report, &addresses[side].shown, outcome, &mut bar),
            _ => Ok(()),
        });
        outcome.transferred_bytes = ended.map_err(|(side, error)| {
            let reason = format!("{}: {}", addresses[side].shown, foreign(&error.to_string()));
            if matches!(error, Error::Usage(_)) { Error::Usage(reason) } else { Error::Refused(reason) }
        })?;
        if outcome.problems.is_empty() {
            return Ok(());
        }
        Err(Error::Refused(
            "the two sides are not equal. Run `oncefs check --data --repair` on both stores; the next snapshot that is \
             sent then brings what the destination has lost"
                .into(),
        ))
    }

    fn show(&self, report: Report, destination: &str, outcome: &mut Outcome, bar: &mut Bar) -> Result<()> {
        fn keep<T>(lines: &mut Vec<T>, line: T) {
            lines.extend((lines.len() < MAX_LINES).then_some(line));
        }
        match report {
            Report::Progress(stage) => bar.show(&Stage { name: foreign(&stage.name), ..stage }),
            Report::Snapshot(info) => {
                let info = SnapshotInfo { name: foreign(&info.name), ..info };
                let (verb, files) =
                    (if self.dry_run { "would send" } else { "sent" }, counted(info.files, "file", "files"));
                let line = format!("{verb} {} ({files}, {})", info.name, size::human(info.logical_bytes));
                keep(&mut outcome.snapshots, info);
                if !self.json {
                    *bar = Bar::default();
                    output::print(&line)?;
                }
            }
            Report::Verified(name) => keep(&mut outcome.verified, foreign(&name)),
            Report::Notice(text) => {
                bar.suspend(|| output::notice(&format!("{destination}: {}", foreign(&text))))
            }
            Report::Problem(text) => {
                bar.suspend(|| output::notice(&format!("{destination}: {}", foreign(&text))));
                keep(&mut outcome.problems, foreign(&text));
            }
            Report::Done | Report::Failed { .. } => {}
        }
        Ok(())
    }

    fn summary(&self, outcome: &Outcome) -> String {
        let snapshots = |list: usize| counted(list as u64, "snapshot", "snapshots");
        let sent = match outcome.snapshots.len() {
            0 => "the destination is up to date".into(),
            count if self.dry_run => format!("{} to send", snapshots(count)),
            count => format!("{} sent in {}", snapshots(count), size::human(outcome.transferred_bytes)),
        };
        if self.verify {
            format!("{sent}; {} read on both sides and equal", snapshots(outcome.verified.len()))
        } else {
            sent
        }
    }
}

/// One that is not mounted would wait for itself.
fn require_two_stores(addresses: &[Address<'_>; 2]) -> Result<()> {
    let store = |address: &Address<'_>| {
        let found = address.host.is_none().then(|| Target::find_within(address.path, Symlink::Followed));
        found.transpose().map(|found| found.map(|(target, _)| target.layout.root().to_owned()))
    };
    let [source, destination] = [store(&addresses[0])?, store(&addresses[1])?];
    if source.is_none() || source != destination {
        return Ok(());
    }
    Err(Error::Usage("both lie in the same store; `oncefs clone` makes a copy within one".into()))
}
