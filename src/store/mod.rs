//! The files of a store: blocks, their frames, and the packs that hold them. It knows no SQL.

mod aside;
mod backing;
mod cache;
pub mod chain;
mod direct;
mod disk;
pub mod frame;
#[cfg(any(test, fuzzing))]
pub mod fuzz;
mod layout;
mod log;
mod owner;
pub mod pack;
mod packs;
pub mod parity;
mod reserve;
pub mod sealed;

use std::fmt;
use std::ops::Range;

use rangemap::RangeSet;

pub use self::log::PATH_IN_LOG;
pub use aside::Aside;
pub use backing::{Backing, Span, Wait};
pub use cache::Cache;
pub use direct::Direct;
#[cfg(test)]
pub use disk::{Act, Space, Step, Watcher};
pub use disk::{Disk, DiskFile, open_unshared};
pub use layout::{Format, Layout, StoreLock, disk_usage};
pub use owner::with_own_rights;
pub use pack::{PackId, PackName, PackRef};
pub use packs::{Appended, OpenPack, Packs, Sealed};
pub use reserve::Reserve;

/// Never reused, so an id always stands for the same bytes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct BlockId(pub u64);

impl BlockId {
    pub fn next(self) -> Self {
        Self(self.0 + 1)
    }
}

impl fmt::Display for BlockId {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "block {}", self.0)
    }
}

/// Ranges of a block that it no longer holds: collected if no extent points there, else lost.
pub type Gaps = RangeSet<u32>;

/// A block in memory.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Block {
    pub bytes: Vec<u8>,
    pub gaps: Gaps,
}

impl Block {
    pub fn whole(bytes: Vec<u8>) -> Self {
        Self { bytes, gaps: Gaps::new() }
    }

    /// A block of which nothing is left.
    pub fn lost(len: u32) -> Self {
        Self { bytes: vec![0; len as usize], gaps: (len > 0).then_some(0..len).into_iter().collect() }
    }

    pub fn len(&self) -> u32 {
        self.bytes.len() as u32
    }

    pub fn get(&self, range: Range<u32>) -> Option<&[u8]> {
        self.bytes.get(range.start as usize..range.end as usize).filter(|_| !self.gaps.overlaps(&range))
    }

    /// Puts back bytes that belong at `offset`.
    pub fn fill(&mut self, offset: u32, bytes: &[u8]) {
        let range = offset as usize..offset as usize + bytes.len();
        if let Some(place) = self.bytes.get_mut(range).filter(|place| !place.is_empty()) {
            place.copy_from_slice(bytes);
            self.gaps.remove(offset..offset + bytes.len() as u32);
        }
    }
}
