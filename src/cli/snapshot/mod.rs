mod diff;
mod names;
mod prune;
mod retention;

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::path::PathBuf;

use clap::Subcommand;

use self::names::name_of;
use super::output;
use super::target::Target;
use crate::error::Result;
use crate::fs::SnapshotInfo;
use crate::fuse::control::Request;
use crate::size::human;

/// Take, list, compare and delete read-only pictures of the whole filesystem
///
/// Each shows at .snapshots/NAME under the mount point. That folder is not listed in the root.
#[derive(Subcommand)]
pub enum Snapshot {
    /// Take a snapshot of everything written so far
    Create {
        /// A mount point, or a store
        dir: PathBuf,
        /// What to call it
        name: OsString,
    },
    /// List the snapshots, oldest first
    List {
        /// A mount point, or a store
        dir: PathBuf,
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// Delete a snapshot; the space that only it used comes back
    Delete {
        /// A mount point, or a store; or else the snapshot's path alone
        dir: PathBuf,
        /// The snapshot's name, or its path
        name: Option<OsString>,
    },
    Diff(diff::Diff),
    Prune(prune::Prune),
}

impl Snapshot {
    pub fn run(self) -> Result<()> {
        match self {
            Self::Create { dir, name } => {
                let target = Target::find(&dir)?;
                target.await_unmapped_pages()?;
                target.ask(&Request::CreateSnapshot { name: name.into_vec() })
            }
            Self::Delete { dir, name } => {
                let (target, name) = match name {
                    Some(name) => (Target::find(&dir)?, name_of(&dir, &name)?),
                    None => names::by_path(&dir)?,
                };
                target.ask(&Request::DeleteSnapshot { name })
            }
            Self::Diff(command) => command.run(),
            Self::Prune(command) => command.run(),
            Self::List { dir, json } => {
                let snapshots: Vec<SnapshotInfo> = Target::find(&dir)?.ask(&Request::ListSnapshots)?;
                output::report(&snapshots, json, |snapshots| table(snapshots))
            }
        }
    }
}

fn table(snapshots: &[SnapshotInfo]) -> String {
    let row = |it: &SnapshotInfo| {
        let created = output::timestamp(it.created);
        format!("\n{created}  {:>9}  {:>11}  {}", it.files, human(it.logical_bytes), it.name)
    };
    format!(
        "{:20}  {:>9}  {:>11}  NAME{}",
        "CREATED",
        "FILES",
        "SIZE",
        snapshots.iter().map(row).collect::<String>()
    )
}
