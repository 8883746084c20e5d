use std::path::PathBuf;
use std::time::{Duration, UNIX_EPOCH};

use clap::{Args, ValueHint};

use super::bar::with_progress;
use super::output;
use crate::error::{Error, Result};
use crate::fuse::absolute;
use crate::size::human;
use crate::store::remote::{Location, Passphrase};
use crate::store::{Disk, Layout};
use crate::volume::Volume;

/// Make a working store from a remote alone
///
/// It fetches the newest copy of the database and no pack: those come as files are read. The remote is
/// not changed, so this is safe while another machine writes to it.
#[derive(Args)]
pub struct Restore {
    /// s3://BUCKET/PREFIX or file:///PATH
    url: String,

    /// The folder to make the store in: new, or empty
    #[arg(value_hint = ValueHint::DirPath)]
    store: PathBuf,

    /// The file that holds the passphrase of an encrypted remote
    #[arg(long, value_name = "FILE")]
    passphrase_file: Option<PathBuf>,
}

/// Not left to clap, which would repeat a mistaken URL with any key in it.
pub fn parse_url(url: &str) -> Result<Location> {
    url.parse::<Location>().map_err(|error| Error::Usage(error.to_string()))
}

impl Restore {
    pub fn run(self) -> Result<()> {
        let (location, layout) = (parse_url(&self.url)?, Layout::new(absolute(&self.store)?));
        let passphrase = self.passphrase_file.as_deref().map(Passphrase::read).transpose()?;
        let restored = with_progress(|progress| {
            Volume::restore((&layout, &Disk::default()), location, passphrase.as_ref(), progress)
        })?;
        // The last second that can be printed, in the year 9999.
        let copied_at = UNIX_EPOCH + Duration::from_secs(restored.copied_at.min(253_402_300_799));
        output::print(&format!(
            "restored {}, {}, as of {}",
            output::counted(restored.files, "file", "files"),
            human(restored.logical_bytes),
            humantime::format_rfc3339_seconds(copied_at)
        ))?;
        restored.holder.map_or(Ok(()), |host| {
            output::print(&format!(
                "a store on {host} was still writing: mount with `-o ro`, or with `-o take_over` if that store is gone"
            ))
        })
    }
}
