//! Cuts anew the files that were written in scattered order, so that they deduplicate as if they
//! had been copied in one go. Their inodes stay as they are.
//!
//! The old bytes must go for the new ones to cost nothing. So a file that a snapshot shares is left
//! alone, and so is any part of a file whose bytes a clone, a copy or the file itself holds again.

use std::ops::Range;

use super::holders::Holders;
use crate::error::{Error, Result, require};
use crate::ingest::Recutter;
use crate::meta::{Extent, Ino, Meta, extent};
use crate::progress::Progress;
use crate::volume::Volume;

/// The room that a window is taken to need.
const WINDOW_ROOM: u64 = 1 << 20;
/// The inode numbers looked at in one query.
const SPAN: u64 = 4096;

/// A scattered file, or as much of it as one scan covers.
struct Part {
    ino: Ino,
    range: Range<u64>,
    mapped_bytes: u64,
}

/// Says how many files it cut.
pub fn recut_scattered(volume: &Volume, progress: &Progress) -> Result<u64> {
    let (mut count, mut recutter, mut next) = (0, Recutter::default(), Some((Ino(0), 0)));
    while let Some(from) = next {
        progress.begin("finding scattered files", 0);
        let (view, mut parts, mut holders) = (volume.view()?, Vec::new(), Holders::default());
        next = gather(&view, from, volume.budget.tallied_blocks(), &mut parts, &mut holders)?;
        if !parts.is_empty() {
            holders.scan(&view, progress)?;
        }
        drop(view);

        progress.begin("cutting scattered files anew", parts.iter().map(|part| part.mapped_bytes).sum());
        let mut work = Work { volume, holders: &holders, recutter: &mut recutter, progress };
        for part in parts {
            match work.recut_part(&part) {
                Ok(is_cut) => count += u64::from(is_cut && part.range.start == 0),
                Err(Error::Posix(libc::ENOENT | libc::EBUSY)) => {}
                Err(error) if error.is_damage() => log::warn!("{} stays scattered: {error}", part.ino),
                // What follows gives space back, and the next collection goes on from here.
                Err(error) if error.errno() == libc::ENOSPC => return Ok(count),
                Err(error) => return Err(error),
            }
        }
    }
    Ok(count)
}

/// Takes scattered files from an inode and an offset on, until they or their blocks number `limit`.
/// Says where to go on from.
fn gather(
    view: &Meta,
    (first, offset): (Ino, u64),
    limit: usize,
    parts: &mut Vec<Part>,
    holders: &mut Holders,
) -> Result<Option<(Ino, u64)>> {
    let is_full = |parts: &[Part], holders: &Holders| parts.len() + holders.block_count() >= limit;
    let mut add = |ino: Ino, start: u64| {
        let (mut part, size) = (Part { ino, range: start..start, mapped_bytes: 0 }, view.inode(ino)?.size);
        while part.range.end < size && !is_full(parts, holders) {
            let end = view.slice_end(ino, part.range.end)?.min(size);
            let extents = view.extents(ino, part.range.end..end)?;
            extents.iter().try_for_each(|extent| holders.include(view, extent.block))?;
            (part.range.end, part.mapped_bytes) = (end, part.mapped_bytes + extent::total(extents));
        }
        let rest = (part.range.end < size).then_some((ino, part.range.end));
        parts.extend((!part.range.is_empty()).then_some(part));
        Ok::<_, Error>(rest)
    };
    // The first part of a file has cleared its mark.
    if offset > 0 {
        match add(first, offset) {
            Ok(None) | Err(Error::Posix(libc::ENOENT)) => {}
            rest => return rest,
        }
    }
    for from in (first.0 + u64::from(offset > 0)..view.totals.next_inode.0).step_by(SPAN as usize) {
        for ino in view.scattered_files(Ino(from), SPAN)? {
            if view.is_in_snapshot(ino)? {
                continue;
            }
            match add(ino, 0) {
                Ok(None) => {}
                Err(error) if error.is_damage() => log::warn!("{ino} stays scattered: {error}"),
                rest => return rest,
            }
        }
    }
    Ok(None)
}

struct Work<'a> {
    volume: &'a Volume,
    holders: &'a Holders,
    recutter: &'a mut Recutter,
    progress: &'a Progress,
}

impl Work<'_> {
    /// False if most of it had to be left. Then the file stays scattered, for a later collection.
    fn recut_part(&mut self, part: &Part) -> Result<bool> {
        let (volume, ino) = (self.volume, part.ino);
        let has_own_bytes = self.next_own_byte(ino, part.range.clone())?.is_some();
        if !has_own_bytes && part.mapped_bytes > 0 && part.range.start == 0 {
            return Ok(false);
        }
        volume.admit(WINDOW_ROOM)?;
        if part.range.start == 0 {
            // Cleared first, so that a patch that comes meanwhile marks the file again.
            volume
                .change(|meta| require_unshared(meta, ino).and_then(|()| meta.set_scattered(ino, false)))?;
        }
        let mut recut_twice = || {
            let (mut bytes, put_off) = self.recut_range(ino, part.range.clone())?;
            // What compresses worse than the rest of its old blocks is paid for by what compresses better.
            for range in put_off {
                bytes += self.recut_range(ino, range)?.0;
            }
            Ok(bytes >= part.mapped_bytes / 2)
        };
        let is_cut = recut_twice();
        if !matches!(is_cut, Ok(true)) {
            volume.change(|meta| meta.set_scattered(ino, true))?;
        }
        is_cut
    }

    /// The range starts at a cut. Gives the bytes cut anew, and the ranges that would have taken too much space.
    fn recut_range(&mut self, ino: Ino, range: Range<u64>) -> Result<(u64, Vec<Range<u64>>)> {
        let (volume, holders) = (self.volume, self.holders);
        let (mut cut, mut bytes, mut put_off) = (range.start, 0, Vec::<Range<u64>>::new());
        while let Some(data) = self.next_own_byte(ino, cut..range.end)? {
            volume.await_uploads(WINDOW_ROOM)?;
            volume.admit(WINDOW_ROOM)?;
            let locked = volume.lock_files([ino]);
            let file = volume.guard(&locked).release()?;
            require_unshared(&volume.db.lock(), ino)?;
            let window = file.recut(self.recutter, cut, data, &|extent: &Extent| holders.worth(extent))?;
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
        let mut found = None;
        self.volume.each_slice(ino, range, |slice| {
            found = slice.extents.iter().find(|extent| self.holders.worth(extent).is_some()).map(|it| it.at);
            Ok(found.is_none())
        })?;
        Ok(found)
    }
}

/// A snapshot may have been taken since the scan.
fn require_unshared(meta: &Meta, ino: Ino) -> Result<()> {
    require(!meta.is_in_snapshot(ino)?, libc::EBUSY)
}
