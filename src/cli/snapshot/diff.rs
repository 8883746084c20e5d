use std::ffi::OsString;
use std::path::PathBuf;

use clap::Args;

use super::names::name_of;
use crate::cli::output;
use crate::cli::target::Target;
use crate::error::Result;
use crate::fs::{Change, Difference};
use crate::fuse::control::Request;
use crate::meta::Kind;

/// List what was added, removed, changed and renamed between two snapshots, or since one
///
/// A file has changed if its bytes, size, modification time, mode, owner or extended attributes have.
/// A renamed folder is one line, whatever lies in it.
#[derive(Args)]
pub struct Diff {
    /// A mount point, or a store
    dir: PathBuf,
    /// The name or the path of a snapshot
    from: OsString,
    /// The snapshot to compare it with [default: the files as they are now]
    to: Option<OsString>,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

impl Diff {
    pub fn run(self) -> Result<()> {
        let target = Target::find(&self.dir)?;
        let first = name_of(&self.dir, &self.from)?;
        let second = self.to.map(|to| name_of(&self.dir, &to)).transpose()?;
        target.await_unmapped_pages()?;
        let mut differences = target.ask_for_list(&Request::Diff { first, second })?;
        Difference::sort_and_merge(&mut differences);
        if differences.is_empty() && !self.json {
            return Ok(());
        }
        output::report(&differences, self.json, |all| all.iter().map(line).collect::<Vec<_>>().join("\n"))
    }
}

fn line(Difference { change, kind, path, from }: &Difference) -> String {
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
