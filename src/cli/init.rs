use std::path::PathBuf;

use clap::Args;

use super::remote::RemoteFlags;
use super::store_flags::StoreFlags;
use crate::chunker::Spec;
use crate::error::Result;
use crate::fs::{Fs, Threads};
use crate::fuse::absolute;
use crate::settings::parse_store_size;
use crate::store::{Disk, Layout};
use crate::volume::{Options, Volume};

/// Make a new store, with settings that stay for its life
///
/// `oncefs mount` makes a missing store with the default settings, so this is needed only for others.
#[derive(Args)]
pub struct Init {
    /// The folder to keep the data in: new, or empty
    store: PathBuf,

    /// How files are cut into chunks: a name with optional settings, such as fastcdc:avg=16k
    #[arg(long, value_name = "SPEC", default_value_t)]
    chunker: Spec,

    #[command(flatten)]
    flags: StoreFlags,

    /// The most that it may take on disk, which `oncefs resize` can change [default: all that the disk has]
    #[arg(long, value_name = "SIZE", value_parser = parse_store_size)]
    size: Option<u64>,

    /// Keep the data at s3://BUCKET/PREFIX or file:///PATH, with the store as its cache
    ///
    /// For S3, set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, and AWS_REGION or AWS_ENDPOINT_URL; or
    /// name a profile of ~/.aws in AWS_PROFILE.
    #[arg(long, value_name = "URL")]
    remote: Option<String>,

    #[command(flatten)]
    remote_flags: RemoteFlags,
}

impl Init {
    pub fn run(self) -> Result<()> {
        let Self { store, chunker, flags, size, remote, remote_flags } = self;
        let settings = flags.settings(chunker);
        let (layout, disk) = (Layout::new(absolute(&store)?), Disk::default());
        match &remote {
            Some(url) => Volume::create_with_remote((&layout, &disk), &settings, &remote_flags.at(url)?)?,
            None => Volume::create(&layout, &disk, &settings)?,
        }
        if remote.is_none() && size.is_none() {
            return Ok(());
        }
        let fs = Fs::open(layout, &Options::default(), Threads { timers: false, ..Threads::default() })?;
        if size.is_some() {
            fs.resize(size)?;
        }
        // That sends a remote the first copy of the database.
        fs.close()
    }
}
