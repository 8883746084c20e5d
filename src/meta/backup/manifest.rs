//! What a copy of the database is made of: parts, each of which holds some pages.
//!
//! Of the parts that have a page, the last one counts. So a new copy is the old one and a few more parts.

use std::ops::Range;
use std::path::{Path, PathBuf};

use crate::error::{Error, IoContext, Result};
use crate::meta::Time;
use crate::meta::page::{self, PAGE, Page};
use crate::store::{Disk, DiskFile, Layout};
use crate::wire::{self, Reader};

pub const PART_PAGES: usize = 256;
pub const MAX_STORED_PART: u64 = 2 * (PART_PAGES * PAGE) as u64;
/// Enough for a database of 4 TiB in whole parts.
const MAX_MANIFEST: u64 = 128 << 20;
/// A manifest of format 1 has the time here.
const MAGIC: &[u8; 8] = b"oncecopy";

/// The hash of a part's pages.
pub type PartName = [u8; 16];

/// Tells a manifest from any other.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ManifestId(pub(super) [u8; 16]);

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Part {
    pub name: PartName,
    /// In order.
    ranges: Vec<Range<u32>>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Manifest {
    /// False for a database of format 1.
    pub has_checksums: bool,
    pub created: Time,
    /// In the database. Format 1 does not say, and this is the most that it can be.
    pub pages: u32,
    pub parts: Vec<Part>,
}

pub fn part_path(layout: &Layout, name: &PartName) -> PathBuf {
    layout.backup().join(hex::encode(name))
}

fn hash(bytes: &[u8]) -> [u8; 16] {
    twox_hash::XxHash3_128::oneshot(bytes).to_le_bytes()
}

/// The bytes that are stored for a part of the store's own copy, if they can be read.
pub fn read_part(layout: &Layout, disk: &Disk, name: &PartName) -> Option<Vec<u8>> {
    disk.read(&part_path(layout, name), MAX_STORED_PART).ok()
}

/// A part's pages, from the bytes that are stored for it, if they are right.
pub fn unpack(stored: &[u8], name: &PartName) -> Option<Vec<u8>> {
    zstd::bulk::decompress(stored, PART_PAGES * PAGE).ok().filter(|pages| hash(pages) == *name)
}

impl Part {
    /// `numbers` are in order, and `bytes` are those pages.
    pub fn new(numbers: &[u32], bytes: &[u8]) -> Self {
        let ranges = numbers.chunk_by(|a, b| a + 1 == *b).map(|row| row[0]..row[0] + row.len() as u32);
        Self { name: hash(bytes), ranges: ranges.collect() }
    }

    pub fn pages(&self) -> impl Iterator<Item = u32> + '_ {
        self.ranges.iter().cloned().flatten()
    }

    pub fn has(&self, page: u32) -> bool {
        self.ranges.get(self.ranges.partition_point(|it| it.end <= page)).is_some_and(|it| it.start <= page)
    }

    /// The bytes that are stored for its pages.
    pub fn pack(bytes: &[u8], path: &Path) -> Result<Vec<u8>> {
        zstd::bulk::compress(bytes, 1).at("compress", path)
    }

    /// Its pages, from the store's own copy.
    pub fn read(&self, layout: &Layout, disk: &Disk) -> Result<Vec<u8>> {
        read_part(layout, disk, &self.name)
            .and_then(|stored| unpack(&stored, &self.name))
            .ok_or_else(|| Error::Damaged("the copy of the database is damaged".into()))
    }

    /// Each of its pages with its number. `bytes` are what [`Self::read`] gives.
    pub fn numbered<'a>(&'a self, bytes: &'a [u8]) -> impl Iterator<Item = (u32, &'a Page)> {
        self.pages().zip(bytes.as_chunks().0)
    }

    /// Writes those of its pages that lie in a database of `pages`.
    pub(super) fn write_to(&self, file: &DiskFile, mut bytes: &[u8], pages: u32) -> Result<()> {
        self.ranges.iter().try_for_each(|range| {
            let run = bytes.split_off(..bytes.len().min(range.len() * PAGE)).unwrap_or_default();
            let wanted = pages.saturating_sub(range.start) as usize * PAGE;
            file.write_at(&run[..run.len().min(wanted)], page::offset(range.start))
        })
    }

    pub(super) fn encode(&self, out: &mut Vec<u8>) {
        out.extend(self.name);
        wire::put(out, self.ranges.len() as u64);
        let mut end = 0;
        for range in &self.ranges {
            wire::put(out, (range.start - end).into());
            wire::put(out, range.len() as u64);
            end = range.end;
        }
    }

    pub(super) fn decode(reader: &mut Reader<'_>) -> Option<Self> {
        let (name, mut ranges, mut end, mut pages) = (reader.array()?, Vec::new(), 0u32, 0);
        for _ in 0..reader.varint()? {
            let start = end.checked_add(reader.varint32()?)?;
            end = start.checked_add(reader.varint32().filter(|len| *len > 0)?)?;
            pages = Some(pages + (start..end).len()).filter(|pages| *pages <= PART_PAGES)?;
            ranges.push(start..end);
        }
        Some(Self { name, ranges })
    }
}

impl Manifest {
    /// `None` if there is no intact one.
    pub fn load(layout: &Layout, disk: &Disk) -> Option<Self> {
        Self::decode(&disk.read(&layout.manifest(), MAX_MANIFEST).ok()?)
    }

    pub fn id(&self) -> ManifestId {
        ManifestId(hash(&self.encode()))
    }

    pub fn names(&self) -> impl Iterator<Item = PartName> + '_ {
        self.parts.iter().map(|part| part.name)
    }

    /// In the current format.
    pub fn encode(&self) -> Vec<u8> {
        let mut out = [&MAGIC[..], &self.created.seconds.to_le_bytes()].concat();
        wire::put(&mut out, self.pages.into());
        self.parts.iter().for_each(|part| part.encode(&mut out));
        wire::seal(out)
    }

    pub fn decode(bytes: &[u8]) -> Option<Self> {
        let mut reader = Reader::sealed(bytes)?;
        let time = |seconds| Time { seconds: i64::from_le_bytes(seconds), nanoseconds: 0 };
        let first = reader.array()?;
        if first != *MAGIC {
            let (names, whole) = (reader.0.as_chunks().0, PART_PAGES as u32);
            let pages = u32::try_from(names.len()).ok()?.checked_mul(whole)?;
            let ranges = (0..pages).step_by(PART_PAGES).map(|start| start..start + whole);
            let parts =
                names.iter().zip(ranges).map(|(name, range)| Part { name: *name, ranges: [range].into() });
            return Some(Self { has_checksums: false, created: time(first), pages, parts: parts.collect() });
        }
        let (created, pages, mut parts) = (time(reader.array()?), reader.varint32()?, Vec::new());
        while !reader.is_empty() {
            parts.push(Part::decode(&mut reader)?);
        }
        let is_covered = pages as usize <= parts.len() * PART_PAGES;
        is_covered.then_some(Self { has_checksums: true, created, pages, parts })
    }

    /// Makes the database at `path`, durably. `read` gives the pages of a part, checked against its name.
    pub fn write_database(
        &self,
        path: &Path,
        disk: &Disk,
        mut read: impl FnMut(&Part) -> Result<Vec<u8>>,
    ) -> Result<()> {
        let file = disk.create(path)?;
        for part in &self.parts {
            part.write_to(&file, &read(part)?, self.pages)?;
        }
        file.sync()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn manifest() -> Manifest {
        let parts = vec![Part::new(&[0, 1, 2, 3], b"a"), Part::new(&[0, 2, 3, 900], b"b")];
        Manifest { has_checksums: true, created: Time { seconds: 77, nanoseconds: 0 }, pages: 4, parts }
    }

    #[test]
    fn a_manifest_comes_back() {
        assert_eq!(Manifest::decode(&manifest().encode()), Some(manifest()));
    }

    #[test]
    fn any_input_decodes_to_parts_of_a_bounded_size_or_to_nothing() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..20_000 {
            let mut bytes = manifest().encode();
            bytes.truncate(bytes.len() - 4);
            crate::testing::mangle(&mut random, &mut bytes);
            let parts = Manifest::decode(&wire::seal(bytes)).map_or(Vec::new(), |it| it.parts);
            assert!(parts.iter().all(|part| part.pages().count() <= PART_PAGES));
        }
    }
}
