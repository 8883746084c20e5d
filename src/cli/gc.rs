use std::path::PathBuf;

use clap::Args;

use super::output;
use super::target::Target;
use crate::error::Result;
use crate::fuse::control::Request;
use crate::size::human;
use crate::upkeep::Collected;

/// Give back all the space that can be, now
///
/// A mount does most of this by itself. This also cuts anew the files that were written in scattered
/// order, so that they deduplicate as if they had been copied in one go.
#[derive(Args)]
pub struct Gc {
    /// A mount point, or a store, mounted or not
    path: PathBuf,

    /// Print JSON
    #[arg(long)]
    json: bool,
}

impl Gc {
    pub fn run(self) -> Result<()> {
        let collected: Collected = Target::find(&self.path)?.ask(&Request::Gc)?;
        output::report(&collected, self.json, |it| {
            let recut = if it.recut_files > 0 {
                format!("; scattered files cut anew: {}", it.recut_files)
            } else {
                String::new()
            };
            format!("freed {}; the store takes {}{recut}", human(it.freed_bytes), human(it.stored_bytes))
        })
    }
}
