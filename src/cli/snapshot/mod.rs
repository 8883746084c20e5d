mod create;
mod diff;
mod prune;
mod purge;
mod retention;
mod rollback;
mod series;
mod versions;

use std::ffi::OsString;
use std::path::PathBuf;

use clap::{Args, Subcommand};

use self::series::Series;
use super::output;
use crate::error::Result;
use crate::fs::SnapshotInfo;
use crate::fuse::control::Request;
use crate::size::human;

/// Take, keep and use read-only pictures of a dataset or of the whole filesystem
///
/// A command on a path in a dataset acts on that dataset, and on any other path on the whole filesystem.
/// Each snapshot shows at .snapshots/NAME in the root of either. That folder is not listed.
#[derive(Subcommand)]
pub enum Snapshot {
    Create(create::Create),
    /// List the snapshots, oldest first
    List {
        /// A mount point, a dataset, or a store
        dir: PathBuf,
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// Delete snapshots, all or none; the space that only they used comes back
    Delete(Selection),
    /// Keep snapshots from being deleted, pruned or purged
    Hold(Selection),
    /// Let go of snapshots that are held
    Release(Selection),
    Prune(prune::Prune),
    Diff(diff::Diff),
    Versions(versions::Versions),
    Rollback(rollback::Rollback),
    Purge(purge::Purge),
}

#[derive(Args)]
pub struct Selection {
    /// A mount point, a dataset, or a store; or else the path of the first snapshot
    dir: PathBuf,
    /// The names of the snapshots, or their paths
    #[arg(value_name = "NAME")]
    names: Vec<OsString>,
}

impl Snapshot {
    pub fn run(self) -> Result<()> {
        let hold = |Selection { dir, names }, is_held| {
            let (series, snapshots) = Series::with_snapshots(&dir, &names)?;
            series.ask(Request::HoldSnapshots { snapshots, is_held })
        };
        match self {
            Self::Create(command) => command.run(),
            Self::List { dir, json } => {
                let snapshots: Vec<SnapshotInfo> = Series::of(&dir)?.ask(Request::ListSnapshots)?;
                output::report(&snapshots, json, |snapshots| table(snapshots))
            }
            Self::Delete(Selection { dir, names }) => {
                let (series, snapshots) = Series::with_snapshots(&dir, &names)?;
                series.ask(Request::DeleteSnapshots { snapshots })
            }
            Self::Hold(selection) => hold(selection, true),
            Self::Release(selection) => hold(selection, false),
            Self::Prune(command) => command.run(),
            Self::Diff(command) => command.run(),
            Self::Versions(command) => command.run(),
            Self::Rollback(command) => command.run(),
            Self::Purge(command) => command.run(),
        }
    }
}

/// The column of holds is there only if it has any, so that the others stay where scripts expect them.
fn table(snapshots: &[SnapshotInfo]) -> String {
    let has_holds = snapshots.iter().any(|it| it.held);
    let line = |[created, files, size, held, name]: [&str; 5]| {
        let held = if has_holds { format!("{held:4}  ") } else { String::new() };
        format!("{created:20}  {files:>9}  {size:>11}  {held}{name}")
    };
    let row = |it: &SnapshotInfo| {
        let held = if it.held { "held" } else { "-" };
        line([
            &output::timestamp(it.created),
            &it.files.to_string(),
            &human(it.logical_bytes),
            held,
            &it.name,
        ])
    };
    let heads = line(["CREATED", "FILES", "SIZE", "HOLD", "NAME"]);
    Vec::from_iter([heads].into_iter().chain(snapshots.iter().map(row))).join("\n")
}
