use std::io;
use std::path::{Path, PathBuf};

use clap::Args;

use super::series::Series;
use crate::cli::output;
use crate::error::{Error, IoContext, Result};
use crate::escape;
use crate::fs::{self, Purged};
use crate::fuse::control::Request;
use crate::meta::Kind;
use crate::size::human;

/// Remove a path from the files and from every snapshot, for good
///
/// It lists what will go, and asks. It changes nothing if a snapshot that has the path is held. The next
/// `oncefs gc` then wipes its name and its bytes from the store's files and from the remote.
#[derive(Args)]
pub struct Purge {
    /// A path in a mount, or STORE/PATH; it may have been deleted
    path: PathBuf,
    /// Do not ask
    #[arg(long, short = 'y')]
    yes: bool,
    /// List what would go, and do nothing
    #[arg(long, short = 'n')]
    dry_run: bool,
}

impl Purge {
    pub fn run(self) -> Result<()> {
        let series = Series::around(&self.path)?;
        let (path, asks) = (series.path.clone(), !self.yes);
        if self.dry_run || asks {
            list(&series.ask(Request::ForeseePurge { path: path.clone() })?)?;
        }
        if self.dry_run {
            return Ok(());
        }
        if asks {
            confirm()?;
        }
        let purge = series.ask(Request::Purge { path })?;
        if !asks {
            list(&purge)?;
        }
        let damaged = series.target.layout.damaged();
        if damaged.exists() {
            output::notice(&format!(
                "what a repair has set aside in {} may have it too",
                escape::path(&damaged)
            ));
        }
        output::print("purged; now run `oncefs gc`, which wipes it from the store's files")
    }
}

fn list(purge: &fs::Purge) -> Result<()> {
    let line = |Purged { path, kind, size }: &Purged| match kind {
        Kind::Directory => format!("{:>11}  {path}/", "folder"),
        _ => format!("{:>11}  {path}", human(*size)),
    };
    output::print(&Vec::from_iter(purge.purged.iter().map(line)).join("\n"))?;
    for path in &purge.other_names {
        output::notice(&format!("it is also at {path}, and stays there until that path is purged too"));
    }
    if purge.more_names > 0 {
        output::notice(&format!("it has {} more such paths", purge.more_names));
    }
    Ok(())
}

fn confirm() -> Result<()> {
    output::notice("remove all of these for good? Answer yes or no");
    let mut answer = String::new();
    io::stdin().read_line(&mut answer).at("read", Path::new("standard input"))?;
    match answer.trim().to_ascii_lowercase().as_str() {
        "y" | "yes" => Ok(()),
        _ => Err(Error::Refused("nothing was purged; answer yes, or give --yes".into())),
    }
}
