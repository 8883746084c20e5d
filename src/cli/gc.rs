use std::path::PathBuf;

use clap::Args;

use super::output;
use super::target::Target;
use crate::error::{Error, Result};
use crate::fuse::control::Request;
use crate::settings::Level;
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

    /// Also recompress all data now, on every core, and give parity to the packs that lack it
    ///
    /// LEVEL is zstd's, from 3 to 19; the default is 10, as on an idle mount. From 16 on it is for archives:
    /// a tenth smaller, ten times slower to make, and slower to read at random. It can be interrupted, and
    /// goes on where it was when it is run again.
    #[arg(long, value_name = "LEVEL", require_equals = true)]
    recompress: Option<Option<Level>>,

    /// Also wipe all that is left of deleted files from the store's files, as after `snapshot purge`
    #[arg(long)]
    wipe: bool,

    /// Print JSON
    #[arg(long)]
    json: bool,
}

impl Gc {
    pub fn run(self) -> Result<()> {
        let request = self.recompress.map_or(Request::Gc, |level| Request::Recompress { level });
        let target = Target::find(&self.path)?;
        if self.wipe {
            target.ask::<()>(&Request::AskForWipe)?;
        }
        let collected: Collected = target.ask(&request)?;
        output::warn_of_copy(collected.copy_failure.as_deref());
        output::report(&collected, self.json, |it| {
            let recut = if it.recut_files > 0 {
                format!("; scattered files cut anew: {}", it.recut_files)
            } else {
                String::new()
            };
            format!("freed {}; the store takes {}{recut}", human(it.freed_bytes), human(it.stored_bytes))
        })?;
        collected.wipe_failure.map_or(Ok(()), |cause| {
            Err(Error::Refused(format!(
                "what was purged may still be in the store's files: {cause}; run `oncefs gc` again later"
            )))
        })
    }
}
