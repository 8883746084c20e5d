use std::path::PathBuf;

use clap::Args;

use super::restore::parse_url;
use crate::chunker::Spec;
use crate::error::Result;
use crate::fs::{Fs, Threads};
use crate::fuse::absolute;
use crate::settings::{Compression, Hash, Settings, parse_block_size};
use crate::store::remote::Passphrase;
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

    /// How many new bytes are compressed as one block
    #[arg(long, value_name = "SIZE", default_value = "128k", value_parser = parse_block_size)]
    block_size: u32,

    /// The hash of the fingerprints: sha1, sha256 or blake3. Each is keyed with a secret of the store
    #[arg(long, default_value_t = Settings::default().hash)]
    hash: Hash,

    /// none, zstd, or zstd:LEVEL from 1 to 19
    #[arg(long, value_name = "CODEC", default_value_t = Settings::default().compression)]
    compression: Compression,

    /// Store a changed chunk whole, instead of only the bytes that differ
    #[arg(long)]
    no_narrowing: bool,

    /// Keep the data at s3://BUCKET/PREFIX or file:///PATH, with the store as its cache
    ///
    /// For S3, set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, and AWS_REGION or AWS_ENDPOINT_URL.
    #[arg(long, value_name = "URL")]
    remote: Option<String>,

    /// Encrypt all that goes to the remote, with the passphrase in this file. The store itself is not encrypted
    #[arg(long, value_name = "FILE", requires = "remote")]
    passphrase_file: Option<PathBuf>,
}

impl Init {
    pub fn run(self) -> Result<()> {
        let Self { store, chunker, block_size, hash, compression, no_narrowing, remote, passphrase_file } =
            self;
        let settings = Settings { chunker, block_size, hash, compression, narrowing: !no_narrowing };
        let (layout, disk) = (Layout::new(absolute(&store)?), Disk::default());
        let Some(location) = remote.as_deref().map(parse_url).transpose()? else {
            return Volume::create(&layout, &disk, &settings);
        };
        let passphrase = passphrase_file.as_deref().map(Passphrase::read).transpose()?;
        Volume::create_with_remote((&layout, &disk), &settings, location, passphrase.as_ref())?;
        // Closing it sends the first copy of the database.
        Fs::open(layout, &Options::default(), Threads { timers: false, ..Threads::default() })?.close()
    }
}
