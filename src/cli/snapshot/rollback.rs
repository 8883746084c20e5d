use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use clap::Args;

use super::diff;
use super::series::Series;
use crate::cli::output;
use crate::error::{Error, Result};
use crate::escape;
use crate::fs::Difference;
use crate::fuse::control::Request;

/// Make a file, a folder, a dataset or the whole filesystem exactly as it was in a snapshot
///
/// It first takes a snapshot of the present, and deletes none. It is made whole or not at all.
#[derive(Args)]
pub struct Rollback {
    /// A path in a mount, or STORE/PATH; it may have been deleted
    path: PathBuf,
    /// The snapshot's name or path. In a dataset, the path may be of a snapshot of the whole filesystem
    name: OsString,
    /// List what would be removed, added and changed, and do nothing
    #[arg(long, short = 'n')]
    dry_run: bool,
}

impl Rollback {
    pub fn run(self) -> Result<()> {
        let series = Series::around(&self.path)?;
        let given = Some(Path::new(&self.name)).filter(|_| self.name.as_bytes().contains(&b'/'));
        let whole = given.map(Series::of_snapshot).transpose()?.flatten();
        let (owner, name) = match &whole {
            Some((whole, name)) if whole.is_whole() && whole.is_in_same_store(&series) => {
                (whole, name.clone())
            }
            _ => (&series, series.name_of(&self.name)?),
        };
        let hint = |error| match owner.is_whole() {
            true => error,
            false => {
                Error::Refused(format!("{error}. Give one of the whole filesystem as DIR/.snapshots/NAME"))
            }
        };
        let (path, snapshot) = (series.path.clone(), owner.select(&[name]).map_err(hint)?.remove(0));
        series.target.await_unmapped_pages()?;
        if self.dry_run {
            let mut steps = owner.ask_for_list(Request::ForeseeRollback { path, snapshot })?;
            Difference::sort(&mut steps);
            Difference::merge_replacements(&mut steps);
            return diff::report(&steps, false);
        }
        let taken: Vec<u8> = owner.ask(Request::Rollback { path, snapshot })?;
        output::print(&format!(
            "rolled back; the snapshot `{}` has what was there before",
            escape::name(&taken)
        ))
    }
}
