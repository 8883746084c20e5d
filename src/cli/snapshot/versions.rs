use std::path::PathBuf;

use clap::Args;

use super::series::Series;
use crate::cli::output;
use crate::error::Result;
use crate::fs::Version;
use crate::fuse::control::Request;
use crate::size::human;

/// List each different form of a file once, with the snapshots that have it
///
/// Forms differ in their bytes, mode, owner, flags or extended attributes. The file may have been deleted.
#[derive(Args)]
pub struct Versions {
    /// Its path in a mount, or STORE/PATH
    file: PathBuf,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

impl Versions {
    pub fn run(self) -> Result<()> {
        let series = Series::around(&self.file)?;
        series.target.await_unmapped_pages()?;
        let versions: Vec<Version> = series.ask(Request::Versions { path: series.path.clone() })?;
        output::report(&versions, self.json, |versions| {
            let heads = line(["MODIFIED", "SIZE", "MODE", "OWNER", "SNAPSHOTS"].map(String::from));
            Vec::from_iter([heads].into_iter().chain(versions.iter().map(row))).join("\n")
        })
    }
}

fn line([modified, size, mode, owner, snapshots]: [String; 5]) -> String {
    format!("{modified:20}  {size:>11}  {mode:>4}  {owner:11}  {snapshots}")
}

fn row(it: &Version) -> String {
    let whole = it.whole_snapshots.iter().map(|name| format!("/.snapshots/{name}"));
    let trees = Vec::from_iter(whole.chain(it.snapshots.clone()).chain(it.current.then(|| "(now)".into())));
    let (mode, owner) = (format!("{:o}", it.mode), format!("{}:{}", it.uid, it.gid));
    line([output::timestamp(it.modified), human(it.size), mode, owner, trees.join(", ")])
}
