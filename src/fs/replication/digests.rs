//! Digests of the contents of files, which both ends of a comparison compute.

use std::hash::Hasher;
use std::ops::Range;

use rangemap::RangeSet;
use twox_hash::{XxHash3_64, XxHash3_128};

use super::protocol::WINDOW;
use crate::error::Result;
use crate::fs::Fs;
use crate::meta::{Ino, Scratch, extent};

/// What is stored alike is read only once, in whichever files and snapshots it lies.
pub struct Digests<'a> {
    fs: &'a Fs,
    known: Scratch<u64>,
    pub bytes_read: u64,
}

impl<'a> Digests<'a> {
    pub fn new(fs: &'a Fs) -> Self {
        Self { fs, known: Scratch::new(fs.volume.budget.scratch_entries()), bytes_read: 0 }
    }

    /// Of the data in a range, and of where its holes are. `None` if that is damaged, and 0 if it has more than a window.
    pub fn of(&mut self, file: Ino, range: Range<u64>) -> Result<Option<u64>> {
        match self.read(file, range) {
            Err(error) if error.is_damage() => Ok(None),
            digest => digest.map(Some),
        }
    }

    fn read(&mut self, file: Ino, range: Range<u64>) -> Result<u64> {
        let (volume, mut extents) = (&self.fs.volume, Vec::new());
        let mut bytes = 0;
        volume.each_slice(file, range.clone(), |slice| {
            bytes += extent::total(slice.extents.iter().copied());
            extents.extend(slice.extents);
            Ok(bytes <= WINDOW)
        })?;
        if bytes > WINDOW {
            return Ok(0);
        }
        let hash = XxHash3_128::oneshot(&extent::encode_from(range.start, &extents));
        let key = [(hash >> 65) as u64, hash as u64 >> 1, 0];
        if let known @ 1.. = self.known.update(key, |it| *it)? {
            return Ok(known);
        }
        let mut hasher = XxHash3_64::new();
        for data in RangeSet::from_iter(extents.iter().map(|it| it.at..it.end())) {
            hasher.write(
                [data.start - range.start, data.end - range.start].map(u64::to_le_bytes).as_flattened(),
            );
            hasher.write(&volume.ingest.read(file, data)?);
        }
        self.bytes_read += bytes;
        // Never 0, which in the table stands for none.
        let digest = hasher.finish() | 1;
        self.known.update(key, |it| *it = digest)?;
        Ok(digest)
    }
}
