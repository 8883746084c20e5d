use std::path::{Path, PathBuf};

use clap::{ArgGroup, Subcommand};

use super::output;
use super::target::{Symlink, Target};
use crate::error::{Error, Result};
use crate::escape;
use crate::fs::{DatasetInfo, Setting, names_in};
use crate::fuse::control::Request;
use crate::size::{self, Cap};

/// Give a folder in the root snapshots and a quota of its own
///
/// All datasets share their data. A `snapshot` command on a path in a dataset acts on that dataset, whose
/// snapshots show at DIR/NAME/.snapshots. If the store is not mounted, write STORE/NAME.
#[derive(Subcommand)]
pub enum Dataset {
    /// Make a dataset, or turn a folder into one without copying anything
    Create {
        /// A name in the root of the filesystem
        #[arg(value_name = "DIR/NAME")]
        path: PathBuf,
        /// The most that the sizes of its files may add up to; snapshots do not count
        #[arg(long, value_name = "SIZE", value_parser = quota)]
        quota: Option<Cap>,
    },
    /// Show each dataset's size, quota and snapshots, and what deleting it would free
    List {
        /// A mount point, or a store
        dir: PathBuf,
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// Change the quota, or make a replica writable
    #[command(group(ArgGroup::new("settings").required(true).multiple(true)))]
    Set {
        /// The dataset; for all but the quota, DIR alone is the whole filesystem
        #[arg(value_name = "DIR/NAME")]
        path: PathBuf,
        /// A size, or `none`
        #[arg(long, value_name = "SIZE", value_parser = quota, group = "settings")]
        quota: Option<Cap>,
        /// Let programs change a replica; if a transfer was cut short, it goes back to its newest snapshot
        #[arg(long, group = "settings", conflicts_with = "read_only")]
        writable: bool,
        /// Make it a replica, which only `oncefs replicate` changes; a snapshot keeps what no other has
        #[arg(long, group = "settings")]
        read_only: bool,
        /// Whether its setuid programs and devices work; those that were replicated do not at first
        #[arg(long, value_name = "WHETHER", value_parser = ["allow", "deny"], group = "settings")]
        setuid: Option<String>,
    },
    /// Delete a dataset that has neither files nor snapshots
    Delete {
        /// The dataset
        #[arg(value_name = "DIR/NAME")]
        path: PathBuf,
        /// Delete its files and snapshots too, unless one of those is held
        #[arg(long)]
        force: bool,
    },
}

fn quota(text: &str) -> Result<Cap, String> {
    size::parse_cap(text, |text| match size::parse(text)? {
        0 => Err("a quota of 0 would refuse every write; write `none` for no quota".into()),
        bytes => Ok(bytes),
    })
}

impl Dataset {
    pub fn run(self) -> Result<()> {
        match self {
            Self::Create { path, quota } => {
                let (target, name) = find(&path)?;
                target.ask(&Request::CreateDataset { name, quota: quota.and_then(|it| it.0) })
            }
            Self::Set { path, quota, writable, read_only, setuid } => {
                let (target, name) = find_or_root(&path, quota.is_none())?;
                if let Some(Cap(quota)) = quota {
                    target.ask::<()>(&Request::SetQuota { name: name.clone(), quota })?;
                }
                let setuid = setuid.map(|whether| Setting::AllowSetuid(whether == "allow"));
                let settings =
                    [setuid, writable.then_some(Setting::Writable), read_only.then_some(Setting::ReadOnly)];
                target.await_unmapped_pages()?;
                for setting in settings.into_iter().flatten() {
                    if let Some::<Vec<u8>>(taken) =
                        target.ask(&Request::SetDataset { name: name.clone(), setting })?
                    {
                        output::notice(&format!(
                            "the snapshot `{}` keeps what it has now",
                            escape::name(&taken)
                        ));
                    }
                }
                Ok(())
            }
            Self::Delete { path, force } => {
                let (target, name) = find(&path)?;
                target.ask(&Request::DeleteDataset { name, is_forced: force })
            }
            Self::List { dir, json } => {
                let datasets: Vec<DatasetInfo> = Target::find(&dir)?.ask(&Request::ListDatasets)?;
                output::report(&datasets, json, |datasets| table(datasets))
            }
        }
    }
}

/// The store, and a name in the root of its filesystem.
fn find(path: &Path) -> Result<(Target, Vec<u8>)> {
    find_or_root(path, false)
}

fn find_or_root(path: &Path, may_be_root: bool) -> Result<(Target, Vec<u8>)> {
    let (target, inside) = Target::find_within(path, Symlink::Itself)?;
    match names_in(&inside)[..] {
        [name] => Ok((target, name.to_vec())),
        [] if may_be_root => Ok((target, Vec::new())),
        _ => Err(Error::Usage(format!(
            "{} cannot be a dataset, which is a folder right in the root; give DIR/NAME",
            escape::path(path)
        ))),
    }
}

fn table(datasets: &[DatasetInfo]) -> String {
    let line = |[size, quota, frees, snapshots, newest, name]: [String; 6]| {
        format!("{size:>11}  {quota:>11}  {frees:>11}  {snapshots:>9}  {newest:20}  {name}")
    };
    let or_dash = |cell: Option<String>| cell.unwrap_or_else(|| "-".into());
    let rows = datasets.iter().map(|it| {
        [
            size::human(it.logical_bytes),
            or_dash(it.quota_bytes.map(size::human)),
            or_dash(it.freeable_bytes.map(size::human)),
            it.snapshots.to_string(),
            or_dash(it.newest_snapshot_created.map(output::timestamp)),
            match (it.unfinished, it.read_only) {
                (true, _) => format!("{} (replica, in mid-transfer)", it.name),
                (_, true) => format!("{} (replica)", it.name),
                _ => it.name.clone(),
            },
        ]
    });
    let heads = ["SIZE", "QUOTA", "FREES", "SNAPSHOTS", "NEWEST", "NAME"].map(String::from);
    Vec::from_iter([heads].into_iter().chain(rows).map(line)).join("\n")
}
