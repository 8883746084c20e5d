//! Pages of shared mappings: the only bytes that a program changes before we have seen them.
//!
//! The kernel tells us of no mapping, and sends a changed page at `msync`, `munmap` or `close`, or
//! after half a minute. To ask for one sooner is to make it drop the page, even if that is pinned
//! for I/O. So we ask only for one that a failed call has spoilt, and allow for those that may be
//! on their way. A file can have such pages only while it is open for both reading and writing,
//! which a mapping keeps it.
//! Linux's `fuse_vma_close` and `fuse_reverse_inval_inode` are the source; `tests/mounted/mappings.rs` checks it.

use std::collections::hash_map::Entry;
use std::ops::Range;

use parking_lot::Mutex;
use rangemap::RangeSet;
use rustc_hash::FxHashMap;
use rustix::param::page_size;

use super::process;
use crate::error::{Error, Result, require};
use crate::fs::{Fs, Stamp};
use crate::meta::Ino;
use crate::volume::Whence;

/// A file with more ranges of blank pages than this is taken to have one, which covers them all.
const MAX_BLANK_RANGES: usize = 64;

pub struct Mappings {
    /// The mount's device number, as `major:minor`.
    device: Option<String>,
    mappable: Mutex<FxHashMap<Ino, Mappable>>,
    /// Pages that the kernel may have cached and that may be holes here. No other hole can be dirty.
    blank: Mutex<FxHashMap<Ino, RangeSet<u64>>>,
    loss: Mutex<Option<Loss>>,
}

/// A file that is open for reading and writing.
#[derive(Default)]
struct Mappable {
    /// The thread that opened it, for each handle.
    openers: Vec<u32>,
    /// The bytes still to come of pages that were dirty when its time was last set.
    predating: u64,
}

/// The latest page that was refused.
struct Loss {
    ino: Ino,
    cause: String,
}

impl Mappings {
    pub fn new(device: Option<String>) -> Self {
        Self { device, mappable: Mutex::default(), blank: Mutex::default(), loss: Mutex::default() }
    }

    pub fn opened(&self, ino: Ino, opener: u32) {
        self.mappable.lock().entry(ino).or_default().openers.push(opener);
    }

    pub fn released(&self, ino: Ino, opener: u32) {
        if let Entry::Occupied(mut file) = self.mappable.lock().entry(ino) {
            let openers = &mut file.get_mut().openers;
            if let Some(place) = openers.iter().position(|it| *it == opener) {
                openers.swap_remove(place);
            }
            if openers.is_empty() {
                file.remove();
            }
        }
    }

    /// Drops what is known of a file's cached pages if `is_forgotten`, which is asked only when it matters.
    pub fn forget(&self, ino: Ino, is_forgotten: impl FnOnce() -> bool) {
        let mut blank = self.blank.lock();
        if blank.contains_key(&ino) && is_forgotten() {
            blank.remove(&ino);
        }
    }

    /// Notes bytes that the kernel has read or written, and so may keep.
    pub fn note_cached(&self, ino: Ino, offset: u64, bytes: &[u8]) {
        let (head, rest) = bytes.split_at(bytes.len().min((page_end(offset) - offset) as usize));
        let mut at = offset;
        for piece in [head].into_iter().chain(rest.chunks(page_size())) {
            if !piece.is_empty() && is_zero(piece) {
                self.note_blank(ino, at);
            }
            at += piece.len() as u64;
        }
    }

    /// Notes where a truncation or a hole begins or ends. The kernel keeps a page that is cut in two.
    pub fn note_edge(&self, ino: Ino, offset: u64) {
        if offset != page_start(offset) {
            self.note_blank(ino, offset);
        }
    }

    fn note_blank(&self, ino: Ino, offset: u64) {
        let mut blank = self.blank.lock();
        let ranges = blank.entry(ino).or_default();
        ranges.insert(page_start(offset)..page_end(offset));
        if ranges.len() > MAX_BLANK_RANGES
            && let Some((first, last)) = ranges.first().zip(ranges.last())
        {
            ranges.insert(first.start..last.end);
        }
    }

    /// Whether a page that is a hole here may hold data in the kernel.
    pub fn may_hide_data(&self, ino: Ino) -> bool {
        self.is_mappable(ino) && self.blank.lock().contains_key(&ino)
    }

    pub fn is_mappable(&self, ino: Ino) -> bool {
        self.mappable.lock().contains_key(&ino)
    }

    fn next_blank(&self, ino: Ino, from: u64) -> Option<Range<u64>> {
        self.blank.lock().get(&ino)?.overlapping(from..u64::MAX).next().cloned()
    }

    /// [`Fs::seek`], except that every page which may be dirty counts as data.
    pub fn seek(&self, fs: &Fs, ino: Ino, offset: u64, whence: Whence) -> Result<u64> {
        if !self.is_mappable(ino) {
            return fs.seek(ino, offset, whence);
        }
        let size = fs.stat(ino)?.size;
        require(offset < size, libc::ENXIO)?;
        let stored = |from, whence| match fs.seek(ino, from, whence) {
            Err(Error::Posix(libc::ENXIO)) => Ok(None),
            found => found.map(Some),
        };
        if whence == Whence::Data {
            let blank = self.next_blank(ino, offset).map(|range| range.start);
            let data = stored(page_start(offset), Whence::Data)?.map(page_start);
            let first = blank.into_iter().chain(data).min().filter(|at| *at < size);
            return first.map(|at| at.max(offset)).ok_or(Error::Posix(libc::ENXIO));
        }
        let mut at = offset;
        while let Some(hole) = stored(at, Whence::Hole)?.filter(|hole| *hole < size) {
            if let Some(blank) = self.next_blank(ino, hole).filter(|blank| blank.contains(&hole)) {
                at = blank.end;
            } else if stored(page_start(hole), Whence::Data)?.is_some_and(|data| data < page_end(hole)) {
                at = page_end(hole);
            } else {
                return Ok(hole);
            }
        }
        Ok(size)
    }

    /// Notes that a thread sets a file's time, which the pages that are dirty by now must leave alone.
    pub fn note_time_set(&self, ino: Ino, setter: u32) {
        let Some(mut threads) = self.mappable.lock().get(&ino).map(|file| file.openers.clone()) else {
            return;
        };
        let Some(device) = &self.device else { return };
        threads.push(setter);
        threads.sort_unstable();
        threads.dedup();
        // Not their sum: threads share their mappings, and processes their pages.
        let dirty = threads.into_iter().map(|thread| process::dirty_bytes(thread, device, ino)).max();
        self.mappable.lock().entry(ino).and_modify(|file| file.predating = dirty.unwrap_or(0));
    }

    /// What pages that arrive now do to their file's times. The kernel leaves that to us.
    pub fn stamp_for(&self, ino: Ino, len: usize) -> Stamp {
        let mut mappable = self.mappable.lock();
        let Some(file) = mappable.get_mut(&ino) else { return Stamp::Now };
        let left = file.predating.checked_sub(len.next_multiple_of(page_size()) as u64);
        file.predating = left.unwrap_or(0);
        if left.is_some() { Stamp::Keep } else { Stamp::Now }
    }

    /// The kernel fails the file's next `msync` or `fsync`, but a program need not call either.
    pub fn refused(&self, ino: Ino, error: &Error) {
        let earlier = self.loss.lock().replace(Loss { ino, cause: error.to_string() });
        if earlier.is_none_or(|earlier| earlier.ino != ino) {
            log::error!("changes made to {ino} through a mapping are lost: {error}");
        }
    }

    pub fn require_no_loss(&self) -> Result<()> {
        match &*self.loss.lock() {
            Some(Loss { ino, cause }) => Err(Error::Refused(format!(
                "changes made to {ino} through a mapping are lost: {cause}; the log names any other such \
                 file, and `find -inum` finds them, so that you can write them again"
            ))),
            None => Ok(()),
        }
    }
}

pub fn page_start(offset: u64) -> u64 {
    offset - offset % page_size() as u64
}

fn page_end(offset: u64) -> u64 {
    page_start(offset).saturating_add(page_size() as u64)
}

fn is_zero(bytes: &[u8]) -> bool {
    // Without a branch for each byte, so that it is compiled to vector instructions.
    bytes.chunks(64).all(|piece| piece.iter().fold(0, |all, byte| all | byte) == 0)
}
