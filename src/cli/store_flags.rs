//! The flags that `init` makes a store with, and that `analyze` predicts one for.

use clap::Args;

use crate::chunker::Spec;
use crate::settings::{Compression, Hash, Settings, parse_block_size, parse_parity};

#[derive(Args)]
pub struct StoreFlags {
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

    /// The parity that mends dead sectors, in percent of each pack; 0 if the disk is redundant itself
    #[arg(long, value_name = "PERCENT", default_value_t = Settings::default().parity, value_parser = parse_parity)]
    parity: u8,
}

impl StoreFlags {
    pub fn settings(&self, chunker: Spec) -> Settings {
        let Self { block_size, hash, compression, no_narrowing, parity } = *self;
        Settings { chunker, block_size, hash, compression, narrowing: !no_narrowing, parity }
    }
}
