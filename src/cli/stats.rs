use std::path::PathBuf;

use clap::Args;

use super::output;
use super::target::Target;
use crate::error::Result;
use crate::fs;
use crate::fuse::control::Request;
use crate::size::human;

/// Show what was written, what was saved, and what the store takes on disk
#[derive(Args)]
pub struct Stats {
    /// A mount point, or a store, mounted or not
    path: PathBuf,

    /// Print JSON
    #[arg(long)]
    json: bool,
}

impl Stats {
    pub fn run(self) -> Result<()> {
        let stats: fs::Stats = Target::find(&self.path)?.ask(&Request::Stats)?;
        output::report(&stats, self.json, text)
    }
}

fn text(stats: &fs::Stats) -> String {
    let written = stats.logical_bytes.saturating_add(stats.snapshot_bytes);
    let saved = |from: u64, to: u64| human(from.saturating_sub(to));
    let mut lines = vec![
        format!("written  {:>11}  in {} files", human(written), stats.files),
        format!(
            "unique   {:>11}  deduplication saved {}",
            human(stats.unique_bytes),
            saved(written, stats.unique_bytes)
        ),
        format!(
            "packed   {:>11}  compression saved {}",
            human(stats.compressed_bytes),
            saved(stats.unique_bytes, stats.compressed_bytes)
        ),
        format!("on disk  {:>11}  database included", human(stats.stored_bytes)),
    ];
    lines.extend(
        stats
            .mount
            .iter()
            .flat_map(|mount| &mount.failure)
            .map(|cause| format!("read-only, because {cause}")),
    );
    lines.join("\n")
}
