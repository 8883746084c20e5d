//! How `--memory` is shared out. The shares leave a good quarter for threads and the allocator's slack.

use std::str::FromStr;

use crate::settings::{Level, MAX_CHAIN_BYTES};
use crate::size;

const MIB: usize = 1 << 20;
/// The needs of any mount: the program, the requests and jobs in hand.
const BASE: usize = 64 * MIB;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Budget(usize);

impl Budget {
    pub const MIN: usize = 128 * MIB;

    pub fn new(bytes: usize) -> Self {
        Self(bytes.max(Self::MIN))
    }

    /// So little that a test's store outgrows it.
    #[cfg(test)]
    pub fn with_spare(bytes: usize) -> Self {
        Self(BASE + bytes)
    }

    pub fn bytes(self) -> usize {
        self.0
    }

    fn spare(self) -> usize {
        self.0 - BASE
    }

    /// Written bytes that wait for the pipeline. More would only lengthen a commit.
    pub fn dirty(self) -> usize {
        (self.spare() / 14).clamp(8 * MIB, 32 * MIB)
    }

    /// The bytes of blocks that gather for one write to a pack.
    pub fn pack_write(self) -> usize {
        self.dirty() / 8
    }

    pub fn block_cache(self) -> usize {
        (self.spare() / 7).min(1024 * MIB)
    }

    /// The chains that readers can be in the middle of. Each may take twice its bytes.
    pub fn chain_decoders(self) -> usize {
        (self.spare() / 56 / MIB).clamp(2, 32)
    }

    /// How many bytes of blocks are recompressed as one chain. A random read decodes half of that, so only
    /// the levels that are meant for archives get more.
    pub fn chain_bytes(self, level: Level) -> usize {
        if level >= Level(16) { (self.spare() / 32).clamp(MIB, MAX_CHAIN_BYTES) } else { MIB }
    }

    /// The most threads that may recompress at once. zstd's tables take up to 16 times a chain's bytes.
    pub fn recompressors(self, level: Level) -> usize {
        (self.spare() / 3 / (18 * self.chain_bytes(level))).max(1)
    }

    pub fn chunk_lists(self) -> usize {
        (self.spare() / 28).min(256 * MIB)
    }

    /// SQLite's page cache. A commit writes it out while lookups wait, so it stays small.
    pub fn database(self) -> usize {
        (self.spare() / 28).min(16 * MIB)
    }

    /// The rows that long work changes in one commit. Every writer waits for each, so it has to be short.
    pub fn short_commit(self) -> u64 {
        (self.database() / 2048) as u64
    }

    /// Index entries that gather in memory before they are written as one sorted batch.
    pub fn index_batch(self) -> usize {
        (self.spare() / 1050).min(1 << 21)
    }

    /// The pages of the index's filters. A store that needs more has only a sample of its chunks looked up.
    pub fn index_filters(self) -> usize {
        self.spare() / 3
    }

    /// The entries that a table of a long job, such as `du`, keeps in memory.
    pub fn scratch_entries(self) -> usize {
        self.spare() / 14 / 512
    }

    /// The threads that take requests. Each may come to hold a request of 1 MiB.
    pub fn serving_threads(self) -> usize {
        (self.0 / 6 / MIB).min(128)
    }

    /// How many packs go to a remote at once. Each is held whole.
    pub fn uploads(self) -> usize {
        (self.0 / 160 / MIB).clamp(1, 6)
    }

    /// The most worker threads that this much memory can feed.
    pub fn threads(self) -> usize {
        self.0 / 32 / MIB
    }
}

impl Default for Budget {
    fn default() -> Self {
        Self(512 * MIB)
    }
}

impl FromStr for Budget {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let bytes = usize::try_from(size::parse(text)?).ok().filter(|bytes| *bytes >= Self::MIN);
        bytes.map(Self::new).ok_or_else(|| "a mount needs at least 128m of memory".to_owned())
    }
}
