//! The pages of the main file that have been written since the database was last copied.
//!
//! The record of them is never synced. It holds the checksum of the page of totals, which differs from
//! commit to commit, so one that has fallen behind the main file is known for that, and disregarded.

use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};

use crate::error::{IoContext, Result};
use crate::store::Disk;
use crate::wire::{self, Reader};

/// After the schema, and the map that SQLite keeps for shrinking.
pub const TOTALS_PAGE: u32 = 2;

/// Tells a copy of the database from any other.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct CopyId(pub [u8; 16]);

/// Page numbers, at a bit for each.
#[derive(Clone, Default)]
pub struct PageSet(Vec<u8>);

impl PageSet {
    /// False if it was there already.
    pub fn insert(&mut self, page: u32) -> bool {
        let (was_there, at) = (self.contains(page), page as usize / 8);
        if self.0.len() <= at {
            self.0.resize(at + 1, 0);
        }
        self.0[at] |= 1 << (page % 8);
        !was_there
    }

    pub fn contains(&self, page: u32) -> bool {
        self.0.get(page as usize / 8).is_some_and(|bits| bits >> (page % 8) & 1 == 1)
    }

    /// In order.
    pub fn iter(&self) -> impl Iterator<Item = u32> + '_ {
        let used = (0..).zip(&self.0).filter(|(_, bits)| **bits != 0);
        used.flat_map(|(at, bits)| {
            (0..8).filter(move |bit| bits >> bit & 1 == 1).map(move |bit| 8 * at + bit)
        })
    }
}

#[derive(Clone)]
pub struct Changed {
    pub since: CopyId,
    pub pages: PageSet,
}

pub fn record_path(database: &Path) -> PathBuf {
    database.with_extension("db-changed")
}

impl Changed {
    /// `None` unless there is an intact record for a main file of at most `pages`, with those totals.
    pub fn load(database: &Path, pages: u64, totals_checksum: u64) -> Option<Self> {
        let (limit, mut bytes) = (pages / 4 + 4096, Vec::new());
        File::open(record_path(database)).ok()?.take(limit).read_to_end(&mut bytes).ok()?;
        let mut reader = Reader::sealed(&bytes)?;
        let since = CopyId(reader.array()?);
        (reader.u64()? == totals_checksum).then_some(())?;
        Some(Self { since, pages: PageSet(zstd::bulk::decompress(reader.0, limit as usize).ok()?) })
    }

    pub fn save(&self, database: &Path, disk: &Disk, pages: u64, totals_checksum: u64) -> Result<()> {
        let (path, used) = (record_path(database), self.pages.0.len().min(pages.div_ceil(8) as usize));
        let set = zstd::bulk::compress(&self.pages.0[..used], 1).at("compress", &path)?;
        let bytes = wire::seal([&self.since.0[..], &totals_checksum.to_le_bytes(), &set].concat());
        disk.write_at(&disk.create(&path)?, &path, &bytes, 0)
    }
}
