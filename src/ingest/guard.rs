//! The locks that a change to a file's contents needs, as types. Each is made from the one before.

use bytes::Bytes;

use super::Ingest;
use crate::error::Result;
use crate::gate::OpenGate;
use crate::host::{Mutex, MutexGuard};
use crate::meta::{Ino, Meta};

/// Nobody else changes the contents of these files.
#[must_use]
pub struct LockedFiles<'a, const N: usize> {
    files: [Ino; N],
    _locks: [Option<MutexGuard<'a, ()>>; N],
}

impl<'a, const N: usize> LockedFiles<'a, N> {
    /// Files share the `stripes`, which are taken in order.
    pub fn new(stripes: &'a [Mutex<()>], files: [Ino; N]) -> Self {
        let mut places = files.map(|ino| ino.0 as usize % stripes.len());
        places.sort_unstable();
        let lock = |at: usize| (!places[..at].contains(&places[at])).then(|| stripes[places[at]].lock());
        Self { files, _locks: std::array::from_fn(lock) }
    }
}

/// The files are locked, and no commit can begin.
#[must_use]
pub struct FileGuard<'a, const N: usize = 1> {
    ingest: &'a Ingest,
    locked: &'a LockedFiles<'a, N>,
    _gate: OpenGate<'a>,
}

impl<'a, const N: usize> FileGuard<'a, N> {
    pub fn new(ingest: &'a Ingest, locked: &'a LockedFiles<'a, N>, gate: OpenGate<'a>) -> Self {
        Self { ingest, locked, _gate: gate }
    }

    /// Gets the files' written bytes into their chunk maps.
    pub fn flush(&self) -> Result<()> {
        self.locked.files.iter().try_for_each(|ino| self.ingest.flush_file(*ino))
    }

    /// Flushes the files, and ends the stream of the last, whose chunk map is about to change.
    pub fn release(self) -> Result<Released<'a, N>> {
        self.flush()?;
        self.ingest.end_stream(self.locked.files[N - 1]);
        Ok(Released(self))
    }
}

impl FileGuard<'_> {
    /// Takes written bytes. It needs the database locked, so that they come with the file's new size.
    pub fn write(&self, meta: &Meta, offset: u64, bytes: Bytes, was_empty: bool) -> Result<()> {
        self.ingest.write(meta, self.locked.files[0], offset, bytes, was_empty)
    }

    /// Releases a file that is being deleted, without storing what can still be dropped.
    pub fn discard(&self) -> Result<()> {
        self.ingest.discard(self.locked.files[0])
    }
}

/// The files' chunk maps hold all their bytes, and that of the last may be spliced.
#[must_use]
pub struct Released<'a, const N: usize = 1>(FileGuard<'a, N>);

impl<const N: usize> Released<'_, N> {
    pub fn files(&self) -> [Ino; N] {
        self.0.locked.files
    }

    pub(super) fn ingest(&self) -> &Ingest {
        self.0.ingest
    }

    /// Makes a change to the chunk map and the size that a reader sees either all of, or none of.
    pub fn change<T>(&self, change: impl FnOnce(&mut Meta) -> Result<T>) -> Result<T> {
        let _no_readers = self.0.ingest.splicing.write();
        self.0.ingest.db.change(change)
    }
}
