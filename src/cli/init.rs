use std::path::PathBuf;

use clap::Args;

use crate::chunker::Spec;
use crate::error::Result;
use crate::fuse::absolute;
use crate::settings::{Compression, Hash, Settings, parse_block_size};
use crate::store::{Disk, Layout};
use crate::volume::Volume;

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
}

impl Init {
    pub fn run(self) -> Result<()> {
        let Self { store, chunker, block_size, hash, compression, no_narrowing } = self;
        let settings = Settings { chunker, block_size, hash, compression, narrowing: !no_narrowing };
        Volume::create(&Layout::new(absolute(&store)?), &Disk::default(), &settings)
    }
}
