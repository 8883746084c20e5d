use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;
use std::path::{Component, Path, PathBuf};

use clap::Args;

use super::series::Series;
use crate::cli::output;
use crate::error::{Error, Result};
use crate::escape;
use crate::fs::{Change, Difference};
use crate::fuse::control::Request;
use crate::meta::Kind;

/// List what was added, removed, changed and renamed between two snapshots, or since one
///
/// A file has changed if its bytes, size, modification time, mode, owner or extended attributes have.
/// A renamed folder is one line, whatever lies in it.
#[derive(Args)]
pub struct Diff {
    /// A mount point, a dataset, or a store
    dir: PathBuf,
    /// The name or the path of a snapshot
    from: OsString,
    /// The snapshot to compare it with [default: the files as they are now]
    to: Option<OsString>,
    /// List only what lies at or below this: a path in the mount, or one as the list has them
    #[arg(long)]
    path: Option<PathBuf>,
    /// Print JSON, which also tells a change of contents from one of attributes alone
    #[arg(long)]
    json: bool,
}

impl Diff {
    pub fn run(self) -> Result<()> {
        let series = Series::of(&self.dir)?;
        let first = series.name_of(&self.from)?;
        let second = self.to.map(|to| series.name_of(&to)).transpose()?;
        series.target.await_unmapped_pages()?;
        let mut differences = series.ask_for_list(match self.path {
            Some(path) => Request::DiffBelow { first, second, path: path_in(&series, &path)? },
            None => Request::Diff { first, second },
        })?;
        Difference::sort(&mut differences);
        if series.is_outdated {
            Difference::merge_replacements(&mut differences);
        }
        report(&differences, self.json)
    }
}

/// From the root of the series.
fn path_in(series: &Series, path: &Path) -> Result<Vec<u8>> {
    match Series::around(path).ok().filter(|other| other.is_in_same_store(series)) {
        Some(other) if series.is_whole() => Ok(other.path),
        Some(other) if other.is_same(series) => Ok(other.inside().join(&b'/')),
        Some(_) if path.is_absolute() => {
            Err(Error::Usage(format!("{} lies outside the dataset", escape::path(path))))
        }
        _ => {
            let names = path.components().filter(|it| !matches!(it, Component::RootDir | Component::CurDir));
            Ok(PathBuf::from_iter(names).as_os_str().as_bytes().to_vec())
        }
    }
}

pub(super) fn report(differences: &[Difference], json: bool) -> Result<()> {
    if differences.is_empty() && !json {
        return Ok(());
    }
    output::report(&differences, json, |all| all.iter().map(line).collect::<Vec<_>>().join("\n"))
}

fn line(Difference { change, kind, path, from, .. }: &Difference) -> String {
    let slash = if *kind == Kind::Directory && path != "/" { "/" } else { "" };
    let from = from.as_ref().map(|from| format!("{from}{slash} -> ")).unwrap_or_default();
    let change = match change {
        Change::Added => "added",
        Change::Removed => "removed",
        Change::Changed => "changed",
        Change::Renamed => "renamed",
    };
    format!("{change:8} {from}{path}{slash}")
}
