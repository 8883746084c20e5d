//! Cuts anew the files that were written in scattered order, so that they deduplicate as if they
//! had been copied in one go. Their inodes stay as they are.
//!
//! The old bytes must go for the new ones to cost nothing. So a file that a snapshot shares is left
//! alone, and so is any part of a file whose bytes a clone, a copy or the file itself holds again.

use std::ops::Range;

use crate::error::{Error, Result, require};
use crate::ingest::Recutter;
use crate::meta::{Ino, Meta};
use crate::progress::Progress;
use crate::volume::Volume;

/// The room that a window is taken to need.
const WINDOW_ROOM: u64 = 1 << 20;
/// The inode numbers looked at in one query.
const SPAN: u64 = 4096;

/// Says how many files it cut.
pub fn recut_scattered(volume: &Volume, progress: &Progress) -> Result<u64> {
    progress.begin("cutting scattered files anew", 0);
    let (mut count, mut recutting) = (0, Recutting { volume, recutter: Recutter::default(), progress });
    let end = volume.db.lock().totals.next_inode;
    for from in (0..end.0).step_by(SPAN as usize) {
        progress.advance(0)?;
        for ino in volume.db.read(|meta| meta.scattered_files(Ino(from), SPAN))? {
            match recutting.recut_file(ino) {
                Ok(is_cut) => count += u64::from(is_cut),
                Err(Error::Posix(libc::ENOENT | libc::EBUSY)) => {}
                Err(error) if error.is_damage() => log::warn!("{ino} stays scattered: {error}"),
                // What follows gives space back, and the next collection goes on from here.
                Err(error) if error.errno() == libc::ENOSPC => return Ok(count),
                Err(error) => return Err(error),
            }
        }
    }
    Ok(count)
}

struct Recutting<'a> {
    volume: &'a Volume,
    recutter: Recutter,
    progress: &'a Progress,
}

impl Recutting<'_> {
    /// False if most of it had to be left. Then the file stays scattered, for a later collection.
    fn recut_file(&mut self, ino: Ino) -> Result<bool> {
        let volume = self.volume;
        let size = volume.db.read(|meta| require_unshared(meta, ino).and_then(|()| meta.inode(ino)))?.size;
        let mapped_bytes = volume.mapped_bytes(ino, 0..size)?;
        if mapped_bytes > 0 && self.next_own_byte(ino, 0..size)?.is_none() {
            return Ok(false);
        }
        volume.admit(WINDOW_ROOM)?;
        // Cleared first, so that a patch that comes meanwhile marks the file again.
        volume.change(|meta| require_unshared(meta, ino).and_then(|()| meta.set_scattered(ino, false)))?;
        let mut recut_twice = || {
            let (mut bytes, put_off) = self.recut_range(ino, 0..size)?;
            // What compresses worse than the rest of its old blocks is paid for by what compresses better.
            for range in put_off {
                bytes += self.recut_range(ino, range)?.0;
            }
            Ok(bytes >= mapped_bytes / 2)
        };
        let is_cut = recut_twice();
        if !matches!(is_cut, Ok(true)) {
            volume.change(|meta| meta.set_scattered(ino, true))?;
        }
        is_cut
    }

    /// The range starts at a cut. Gives the bytes cut anew, and the ranges that would have taken too much space.
    fn recut_range(&mut self, ino: Ino, range: Range<u64>) -> Result<(u64, Vec<Range<u64>>)> {
        let volume = self.volume;
        let (mut cut, mut bytes, mut put_off) = (range.start, 0, Vec::<Range<u64>>::new());
        while let Some(data) = self.next_own_byte(ino, cut..range.end)? {
            volume.await_uploads(WINDOW_ROOM)?;
            volume.admit(WINDOW_ROOM)?;
            let locked = volume.lock_files([ino]);
            let file = volume.guard(&locked).release()?;
            require_unshared(&volume.db.lock(), ino)?;
            let window = file.recut(&mut self.recutter, cut, data)?;
            match (window.bytes, put_off.last_mut()) {
                (Some(more), _) => bytes += more,
                (None, Some(last)) if last.end == cut => last.end = window.cut,
                (None, _) => put_off.push(cut..window.cut),
            }
            cut = window.cut;
            self.progress.advance(window.bytes.unwrap_or(0))?;
        }
        Ok((bytes, put_off))
    }

    /// It looks only at the chunk map, so holes and shared bytes take no time.
    fn next_own_byte(&self, ino: Ino, range: Range<u64>) -> Result<Option<u64>> {
        let mut from = range.start;
        while from < range.end {
            let (end, holdings) = self.volume.db.read(|meta| {
                let end = meta.run_end(ino, from)?.min(range.end);
                Ok((end, meta.holdings(ino, from..end)?))
            })?;
            if let Some(own) = holdings.extents.iter().find(|extent| holdings.worth(extent).is_some()) {
                return Ok(Some(own.at));
            }
            from = end;
        }
        Ok(None)
    }
}

/// A snapshot may be taken at any time.
fn require_unshared(meta: &Meta, ino: Ino) -> Result<()> {
    require(!meta.is_in_snapshot(ino, 0..u64::MAX)?, libc::EBUSY)
}
