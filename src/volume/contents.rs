//! Reading a file's bytes and its chunk map, and locking it for a change.

use std::ops::Range;

use super::Volume;
use crate::error::Result;
use crate::ingest::{FileGuard, LockedFiles};
use crate::meta::{Edit, Ino, extent};

const MAX_AHEAD: u64 = 8 << 20;
/// The kernel's own read-ahead arrives out of order by about this much.
const SLACK: u64 = 1 << 20;

/// A file that is being read in order.
#[derive(Clone, Copy, Default)]
pub(super) struct ReadPattern {
    next: u64,
    streak: u64,
    fetched: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Whence {
    Data,
    Hole,
}

impl Volume {
    /// Keeps other changes to these files' contents out.
    pub fn lock_files<const N: usize>(&self, files: [Ino; N]) -> LockedFiles<'_, N> {
        LockedFiles::new(&self.file_locks, files)
    }

    /// Keeps commits out too, so that the files can be changed. It takes the gate.
    pub fn guard<'a, const N: usize>(&'a self, locked: &'a LockedFiles<'a, N>) -> FileGuard<'a, N> {
        FileGuard::new(&self.ingest, locked, self.hold_off_commits())
    }

    /// As much of `range` as the file has. Nothing is read ahead beyond `size`.
    pub fn read(&self, ino: Ino, range: Range<u64>, size: u64) -> Result<Vec<u8>> {
        self.blocks.prefetch(ino, range.clone());
        if range.end < size
            && let Some(ahead) = self.range_ahead(ino, &range)
        {
            self.blocks.prefetch(ino, ahead.clone());
            // A failure is for the read that gets there to report.
            let extents = self.db.read(|meta| meta.extents(ino, ahead.clone())).unwrap_or_default();
            self.blocks.read_ahead(extents.iter().map(|extent| extent.block).collect());
        }
        let bytes = self.ingest.read(ino, range)?;
        self.counters.read_bytes.add(bytes.len());
        Ok(bytes)
    }

    /// What to fetch next for a reader in order: the further it has come, the further ahead.
    fn range_ahead(&self, ino: Ino, read: &Range<u64>) -> Option<Range<u64>> {
        let mut readers = self.readers.lock();
        let reader = readers.get_or_insert_mut(ino, ReadPattern::default);
        let len = read.end - read.start;
        if read.start.abs_diff(reader.next) > SLACK.min(8 * len) {
            *reader = ReadPattern { next: read.end, ..ReadPattern::default() };
            drop(readers);
            self.blocks.note_random_use(ino, read.start, None);
            return None;
        }
        (reader.next, reader.streak) = (reader.next.max(read.end), reader.streak + len);
        let ahead = (2 * reader.streak).min(MAX_AHEAD).min(self.budget.block_cache() as u64 / 8);
        let range = reader.fetched.max(reader.next)..reader.next + ahead;
        if range.end < range.start + ahead / 4 {
            return None;
        }
        reader.fetched = range.end;
        Some(range)
    }

    /// Visits a range of a chunk map in slices, so that nobody waits long for the database.
    pub fn each_slice(
        &self,
        ino: Ino,
        range: Range<u64>,
        mut visit: impl FnMut(Edit) -> Result<bool>,
    ) -> Result<()> {
        let mut from = range.start;
        while from < range.end {
            let slice = self.db.read(|meta| {
                let range = from..meta.slice_end(ino, from)?.min(range.end);
                Ok(Edit { extents: meta.extents(ino, range.clone())?, range })
            })?;
            from = slice.range.end;
            if !visit(slice)? {
                break;
            }
        }
        Ok(())
    }

    /// The bytes of `range` that extents cover.
    pub fn mapped_bytes(&self, ino: Ino, range: Range<u64>) -> Result<u64> {
        let mut bytes = 0;
        self.each_slice(ino, range, |slice| {
            bytes += extent::total(slice.extents);
            Ok(true)
        })?;
        Ok(bytes)
    }

    /// The first offset of `range` that is data, or a hole, in the chunk map; else the range's end.
    pub fn seek(&self, ino: Ino, range: Range<u64>, whence: Whence) -> Result<u64> {
        let mut at = range.start;
        self.each_slice(ino, range, |slice| {
            at = match whence {
                Whence::Data => slice.extents.first().map_or(slice.range.end, |first| first.at),
                Whence::Hole => {
                    slice.extents.iter().fold(at, |at, next| if next.at == at { next.end() } else { at })
                }
            };
            Ok(at == slice.range.end)
        })?;
        Ok(at)
    }
}
