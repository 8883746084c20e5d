//! The changes to a file that move no data: truncation, holes, and copies that share extents.
//!
//! A chunk map can be of any length, so each works a slice at a time. A slice changes the map and
//! the inode in one step, and leaves a valid file for any reader or commit that comes next.

use std::ops::Range;

use super::contents::{record, span, unmapped};
use super::flags::{require_may_add, require_may_alter, require_may_write_at};
use super::inodes::{regular, require_file, require_not_deleted};
use super::quotas::require_may_reach;
use super::{Fs, METADATA_ROOM, Stamp};
use crate::error::{Result, require};
use crate::ingest::{LockedFiles, Released};
use crate::meta::{Edit, Ino, Meta};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Allocation {
    /// Nothing can be set aside for bytes whose stored size is unknown, so this only counts them.
    Allocate,
    Zero,
    Punch,
}

/// A hole in the middle of an extent makes two of it.
fn hole_adds_rows(meta: &Meta, ino: Ino, hole: Range<u64>) -> Result<bool> {
    let before = meta.extents(ino, hole.start.saturating_sub(1)..meta.run_end(ino, hole.start)?)?;
    let splits = before.first().is_some_and(|extent| extent.at < hole.start && hole.end < extent.end());
    Ok(splits || meta.is_in_snapshot(ino, hole)?)
}

impl Fs {
    pub(super) fn truncate(&self, ino: Ino, size: u64) -> Result<()> {
        let volume = &self.volume;
        span(size, 0)?;
        self.admit_removal(|meta| {
            Ok(size > regular(meta, ino)?.size || meta.is_in_snapshot(ino, size..u64::MAX)?)
        })?;
        let locked = volume.lock_files([ino]);
        let inode = regular(&volume.db.lock(), ino)?;
        require_may_alter(&inode)?;
        let old = inode.size;
        if size >= old {
            return volume.change(|meta| {
                let inode = regular(meta, ino)?;
                require_may_reach(meta, &inode, size)?;
                let holes = inode.holes + (size - old);
                record(meta, inode, size, holes, Stamp::Now)
            });
        }
        self.erase(&locked, size..old, Direction::Backwards, |meta, slice, unmapped| {
            let mut inode = regular(meta, ino)?;
            if slice.start <= meta.cut_state(ino)?.0 {
                meta.set_resume(ino, 0)?;
            }
            if slice.start == 0 {
                meta.set_scattered(ino, false)?;
            }
            (inode.size, inode.holes) = (slice.start, inode.holes.saturating_sub(unmapped).min(slice.start));
            inode.touch();
            meta.save(&mut inode)
        })
    }

    /// `fallocate`. The size stays as it is unless it may `grow`.
    pub fn allocate(
        &self,
        ino: Ino,
        (offset, len): (u64, u64),
        how: Allocation,
        grow: bool,
        stamp: Stamp,
    ) -> Result<()> {
        let (volume, range) = (&self.volume, span(offset, len)?);
        match how {
            Allocation::Punch => self.admit_removal(|meta| hole_adds_rows(meta, ino, range.clone()))?,
            _ => self.admit(METADATA_ROOM)?,
        }
        let locked = volume.lock_files([ino]);
        let inode = regular(&volume.db.lock(), ino)?;
        if how == Allocation::Allocate { require_may_add(&inode) } else { require_may_alter(&inode) }?;
        let (size, end) = (inode.size, if grow { range.end } else { 0 });
        require_may_reach(&volume.db.lock(), &inode, end)?;
        let inside = range.start.min(size)..range.end.min(size);
        let mut filled = 0;
        if how == Allocation::Allocate {
            filled = inside.end - inside.start - volume.mapped_bytes(ino, inside)?;
        } else if !inside.is_empty() {
            self.erase(&locked, inside, Direction::Forwards, |meta, slice, unmapped| {
                let inode = regular(meta, ino)?;
                let holes = match how {
                    Allocation::Punch => inode.holes + (slice.end - slice.start - unmapped),
                    _ => inode.holes.saturating_sub(unmapped),
                };
                record(meta, inode, 0, holes, stamp)
            })?;
        }
        volume.change(|meta| {
            let inode = regular(meta, ino)?;
            // Other files may have grown meanwhile.
            require_may_reach(meta, &inode, end)?;
            let skipped = offset.min(end).saturating_sub(size);
            let holes = inode.holes.saturating_sub(filled) + skipped;
            record(meta, inode, end, holes, stamp)
        })
    }

    /// Makes a hole of a range, and leaves the inode as it is.
    pub(super) fn make_hole(&self, ino: Ino, range: Range<u64>) -> Result<()> {
        self.erase(&self.volume.lock_files([ino]), range, Direction::Forwards, |_, _, _| Ok(()))
    }

    /// Empties a range of a chunk map. With each slice, `account` is told how much of it was a hole already.
    /// On a nearly full disk it commits between slices, and stops at one that the history has no room for.
    fn erase(
        &self,
        locked: &LockedFiles<'_, 1>,
        range: Range<u64>,
        direction: Direction,
        account: impl Fn(&mut Meta, Range<u64>, u64) -> Result<()>,
    ) -> Result<()> {
        let volume = &self.volume;
        let mut file = volume.guard(locked).release()?;
        let ([ino], mut slices, mut from) = (file.files(), Vec::new(), range.start);
        let slice_end = if volume.is_down_to_last_reserve()? { Meta::run_end } else { Meta::slice_end };
        while from < range.end {
            let end = slice_end(&volume.db.lock(), ino, from)?.min(range.end);
            slices.push(from..end);
            from = end;
        }
        if direction == Direction::Backwards {
            slices.reverse();
        }
        for slice in slices {
            if volume.is_commit_urgent() || volume.is_down_to_last_reserve()? {
                drop(file);
                volume.admit_without_data(|meta| meta.is_in_snapshot(ino, slice.clone()))?;
                file = volume.guard(locked).release()?;
            }
            file.change(|meta| {
                let unmapped = unmapped(meta, ino, slice.clone())?;
                meta.splice(ino, &[Edit { range: slice.clone(), extents: Vec::new() }])?;
                account(meta, slice, unmapped)
            })?;
        }
        Ok(())
    }

    /// `copy_file_range`. The count is short if the source ends, or if a slice but the first is refused.
    pub fn copy(
        &self,
        (source, from): (Ino, u64),
        (target, to): (Ino, u64),
        len: u64,
        stamp: Stamp,
    ) -> Result<u64> {
        let volume = &self.volume;
        let len = len.min(require_file(self.stat(source)?)?.size.saturating_sub(from));
        let (read, written) = (span(from, len)?, span(to, len)?);
        require_may_write_at(&regular(&volume.db.lock(), target)?, to)?;
        require(source != target || read.end <= to || written.end <= from, libc::EINVAL)?;
        let mut copied = 0;
        while copied < len {
            let step = self.admit(METADATA_ROOM).and_then(|()| {
                let locked = volume.lock_files([source, target]);
                share_slice(&volume.guard(&locked).release()?, from + copied..read.end, to + copied, stamp)
            });
            match step {
                Ok(0) => break,
                Ok(more) => copied += more,
                Err(error) if copied == 0 => return Err(error),
                // The caller meets it again when they come back for the rest.
                Err(_) => break,
            }
        }
        Ok(copied)
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Direction {
    Forwards,
    Backwards,
}

/// Points the second file, from `to` on, at the first slice of `range` of the first. Gives its length.
fn share_slice(files: &Released<'_, 2>, range: Range<u64>, to: u64, stamp: Stamp) -> Result<u64> {
    let ([source, target], from) = (files.files(), range.start);
    files.change(|meta| {
        require_not_deleted(meta, source)?;
        let end = range.end.min(meta.inode(source)?.size).min(meta.slice_end(source, from)?);
        let len = end.saturating_sub(from).min(meta.slice_end(target, to)? - to);
        if len == 0 {
            return Ok(0);
        }
        let (inode, written) = (regular(meta, target)?, to..to + len);
        require_may_reach(meta, &inode, written.end)?;
        let filled = unmapped(meta, target, to.min(inode.size)..written.end.min(inode.size))?;
        let extents = meta.extents(source, from..from + len)?.iter().map(|it| it.moved(from, to)).collect();
        meta.splice(target, &[Edit { range: written.clone(), extents }])?;
        let (resume, scattered) = meta.cut_state(source)?;
        // Only a copy that goes on at the same offsets keeps the cuts of the original.
        if scattered || from != to || to != inode.size {
            meta.set_scattered(target, true)?;
        } else if resume < written.end {
            meta.set_resume(target, resume)?;
        }
        let holes = inode.holes.saturating_sub(filled) + to.saturating_sub(inode.size);
        record(meta, inode, written.end, holes, stamp).map(|()| len)
    })
}
