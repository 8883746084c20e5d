use std::path::PathBuf;

use clap::{Args, ValueHint};

use super::bar::with_progress;
use super::output;
use super::remote::{parse_url, read_passphrase};
use crate::error::Result;
use crate::fuse::absolute;
use crate::remote::{Archive, KeptCopy};
use crate::size::human;
use crate::store::{Disk, Layout};
use crate::volume::Volume;

/// Make a working store from a remote alone
///
/// It fetches the newest copy of the database and no pack: those come as files are read. The remote is
/// not changed, so this is safe while another machine writes to it. If it is cut short, the same command goes on.
#[derive(Args)]
pub struct Restore {
    /// s3://BUCKET/PREFIX or file:///PATH
    url: String,

    /// The folder to make the store in: new, or empty
    #[arg(value_hint = ValueHint::DirPath, required_unless_present = "list")]
    store: Option<PathBuf>,

    /// The file that holds the passphrase of an encrypted remote
    #[arg(long, value_name = "FILE")]
    passphrase_file: Option<PathBuf>,

    /// Show the copies that the remote keeps, and restore none
    #[arg(long, conflicts_with_all = ["store", "copy"])]
    list: bool,

    /// Take the copy of this number instead of the newest
    #[arg(long, value_name = "N")]
    copy: Option<u64>,
}

impl Restore {
    pub fn run(self) -> Result<()> {
        let location = parse_url(&self.url)?;
        let archive = Archive::open(location, read_passphrase(self.passphrase_file.as_deref())?.as_ref())?;
        let Some(store) = self.store else { return output::print(&table(&archive.copies()?)) };
        let layout = Layout::new(absolute(&store)?);
        let restored = with_progress(|progress| {
            Volume::restore((&layout, &Disk::default()), &archive, self.copy, progress)
        })?;
        output::print(&format!(
            "restored {}, {}, as of {}",
            output::counted(restored.files, "file", "files"),
            human(restored.logical_bytes),
            date(restored.copied_at)
        ))?;
        match restored.holder {
            _ if restored.is_older => output::print(
                "the remote has newer copies: mount with `-o ro`, or with `-o take_over` to give them up",
            ),
            Some(host) => output::print(&format!(
                "a store on {host} was still writing: mount with `-o ro`, or with `-o take_over` if that store is gone"
            )),
            None => Ok(()),
        }
    }
}

fn date(seconds: u64) -> String {
    output::timestamp(seconds.try_into().unwrap_or(i64::MAX))
}

fn table(copies: &[KeptCopy]) -> String {
    let row = |number: &str, date: &str, size: &str, host: &str| {
        format!("{number:>6}  {date:<20}  {size:>11}  {host}").trim_end().to_owned()
    };
    let rows = copies.iter().map(|copy| match &copy.summary {
        Some(it) => row(&copy.number.to_string(), &date(it.copied_at), &human(it.pack_bytes), &it.host),
        None => row(&copy.number.to_string(), "damaged", "", ""),
    });
    [row("COPY", "AS OF", "PACKS", "FROM")].into_iter().chain(rows).collect::<Vec<_>>().join("\n")
}
