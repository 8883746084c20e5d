//! `oncefs stats`, with a file for each way of showing the figures.

mod dashboard;
pub mod figures;
mod prometheus;
mod report;
mod screen;
mod watch;

use std::path::PathBuf;
use std::time::Duration;

use clap::{Args, ValueHint};

use super::target::Target;
use super::{output, waiting};
use crate::error::Result;
use crate::fs;
use crate::fuse::control::Request;

/// Prometheus itself gives a target this long by default.
const SCRAPE_TIME: Duration = Duration::from_secs(10);

/// Show what was written, what was saved, and what the store takes on disk
///
/// "written" is the sum of the sizes of all files, those in snapshots too. Deduplication leaves "unique"
/// of that, compression leaves "compressed", and "on disk" adds the database and space not yet given back.
#[derive(Args)]
pub struct Stats {
    /// A mount point, or a store, mounted or not
    #[arg(value_hint = ValueHint::DirPath)]
    path: PathBuf,

    /// Print JSON; with --watch, a line of it for each interval
    #[arg(long)]
    json: bool,

    /// Print the text format of Prometheus
    #[arg(long, conflicts_with_all = ["json", "watch"])]
    prometheus: bool,

    /// Keep a live view up until q or Ctrl-C; in a pipe, print a line for each interval
    #[arg(short, long)]
    watch: bool,

    /// How often --watch looks
    #[arg(long, value_name = "SECONDS", default_value = "1", value_parser = parse_interval, requires = "watch")]
    interval: Duration,
}

fn parse_interval(text: &str) -> Result<Duration, &'static str> {
    let seconds = text.parse().ok().filter(|seconds| (0.1..=86_400.0).contains(seconds));
    seconds.map(Duration::from_secs_f64).ok_or("give a number of seconds from 0.1 to 86400")
}

impl Stats {
    pub fn run(self) -> Result<()> {
        if self.prometheus {
            let text = waiting::at_most(SCRAPE_TIME, &self.path, || {
                let target = Target::find(&self.path)?;
                target.ask(&Request::Stats).map(|stats| prometheus::text(&stats, target.layout.root()))
            });
            return output::print(&text?);
        }
        let target = Target::find(&self.path)?;
        if self.watch {
            return watch::run(target, self.interval, self.json);
        }
        // So that what was copied a moment ago counts in full. If it fails, the figures say why.
        let _ = target.ask_daemon::<()>(&Request::Commit);
        let stats: fs::Stats = target.ask(&Request::Stats)?;
        output::report(&stats, self.json, report::text)
    }
}
