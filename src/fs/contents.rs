//! The bytes of regular files: reading, writing, and finding holes.

use std::ops::Range;

use super::fence::Subject;
use super::flags::{require_may_add, require_may_alter, require_may_write_at};
use super::inodes::{regular, require_file, writable};
use super::quotas::require_may_reach;
use super::{Fs, METADATA_ROOM};
use crate::error::{Error, Result, require};
use crate::ingest::FlushReason;
use crate::meta::extent::{self, MAX_FILE_SIZE};
use crate::meta::{Access, Ino, Inode, Meta};
use crate::progress::Progress;
use crate::volume::Whence;

/// What a change of contents does to the file's times.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Stamp {
    Now,
    /// For mapped pages that were changed before the times were set.
    #[default]
    Keep,
}

/// What a file is opened for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Purpose {
    Reading,
    Appending,
    Writing,
}

pub(super) fn span(offset: u64, len: u64) -> Result<Range<u64>> {
    offset
        .checked_add(len)
        .filter(|end| *end <= MAX_FILE_SIZE)
        .map(|end| offset..end)
        .ok_or(Error::Posix(libc::EFBIG))
}

/// The bytes of a slice that no extent covers.
pub(super) fn unmapped(meta: &Meta, ino: Ino, slice: Range<u64>) -> Result<u64> {
    Ok(slice.end - slice.start - extent::total(meta.extents(ino, slice)?))
}

impl Fs {
    /// Refuses to open for writing what could not be written. False if no mapping may change the file.
    pub fn open_file(&self, ino: Ino, purpose: Purpose) -> Result<bool> {
        if purpose == Purpose::Reading {
            return self.require_not_deleted(ino).map(|()| true);
        }
        let _pass = self.pass(&[Subject::Inode(ino)])?;
        let inode = writable(&self.volume.db.lock(), ino)?;
        self.volume.db.require_writable()?;
        if purpose == Purpose::Appending { require_may_add(&inode) } else { require_may_alter(&inode) }?;
        Ok(!inode.flags.append_only)
    }

    pub fn read(&self, ino: Ino, offset: u64, len: u32) -> Result<Vec<u8>> {
        let size = require_file(self.stat(ino)?)?.size;
        let bytes = self.volume.read(ino, offset..offset.saturating_add(len.into()), size);
        self.require_not_deleted(ino).and(bytes)
    }

    /// Follows a look at a chunk map, since its snapshot may have been deleted or purged meanwhile.
    fn require_not_deleted(&self, ino: Ino) -> Result<()> {
        if ino.is_live() { Ok(()) } else { self.stat(ino).map(drop) }
    }

    /// Follow it with [`Self::throttle`].
    pub fn write(&self, ino: Ino, offset: u64, bytes: &[u8], stamp: Stamp) -> Result<()> {
        self.write_if(ino, offset, bytes, stamp, |inode| require_may_write_at(inode, offset))
    }

    /// For the pages of a mapping. No flag refuses them, since they may have been changed before it was set.
    pub fn write_mapped(&self, ino: Ino, offset: u64, bytes: &[u8], stamp: Stamp) -> Result<()> {
        self.write_if(ino, offset, bytes, stamp, |_| Ok(()))
    }

    fn write_if(
        &self,
        ino: Ino,
        offset: u64,
        bytes: &[u8],
        stamp: Stamp,
        require_allowed: impl FnOnce(&Inode) -> Result<()>,
    ) -> Result<()> {
        let (volume, range) = (&self.volume, span(offset, bytes.len() as u64)?);
        if range.is_empty() {
            return Ok(());
        }
        volume.await_uploads(bytes.len() as u64)?;
        self.admit(METADATA_ROOM + bytes.len() as u64)?;
        let buffer = volume.ingest.buffer(bytes);
        let locked = volume.lock_files([ino]);
        let file = volume.guard(&locked);
        volume.db.change(|meta| {
            let inode = regular(meta, ino)?;
            require_allowed(&inode)?;
            require_may_reach(meta, &inode, range.end)?;
            let inside = range.start..range.end.min(inode.size);
            let filled = if inode.holes > 0 && !inside.is_empty() { unmapped(meta, ino, inside)? } else { 0 };
            file.write(meta, offset, buffer, inode.size == 0)?;
            let holes = inode.holes.saturating_sub(filled) + offset.saturating_sub(inode.size);
            record(meta, inode, range.end, holes, stamp)
        })?;
        volume.db.commit_soon();
        volume.counters.written_bytes.add(bytes.len());
        Ok(())
    }

    /// Whether [`Self::throttle`] would wait.
    pub fn is_behind(&self, written: usize) -> bool {
        self.volume.ingest.is_behind(written)
    }

    /// Waits while the pipeline is behind.
    pub fn throttle(&self, written: usize) {
        self.volume.ingest.throttle(written);
    }

    /// Makes everything durable, not just one file.
    pub fn fsync(&self) -> Result<()> {
        self.volume.sync(FlushReason::Fsync)
    }

    /// Returns once the remote, if there is one, has everything. A store that only reads it stays a reader.
    pub fn upload(&self, progress: &Progress) -> Result<()> {
        if self.volume.db.access() == Access::ReadOnly || self.volume.stays_a_reader()? {
            return Ok(());
        }
        self.volume.renew_remote_copy(false, progress)
    }

    pub fn seek(&self, ino: Ino, offset: u64, whence: Whence) -> Result<u64> {
        let volume = &self.volume;
        let locked = volume.lock_files([ino]);
        let size = require_file(self.stat(ino)?)?.size;
        require(offset < size, libc::ENXIO)?;
        if volume.ingest.is_dirty(ino) && volume.guard(&locked).flush().is_err() {
            // On a halted store, the safe answer: it is all data.
            return Ok(if whence == Whence::Data { offset } else { size });
        }
        let found = volume.seek(ino, offset..size, whence);
        let found = self.require_not_deleted(ino).and(found)?;
        require(whence == Whence::Hole || found < size, libc::ENXIO).map(|()| found)
    }
}

/// Saves what a change of contents that reaches to `end` does to the inode, if anything.
pub(super) fn record(meta: &mut Meta, old: Inode, end: u64, holes: u64, stamp: Stamp) -> Result<()> {
    let mut inode = old.clone();
    inode.size = inode.size.max(end);
    inode.holes = holes.min(inode.size);
    if stamp == Stamp::Now {
        inode.touch();
    }
    if inode == old { Ok(()) } else { meta.save(&mut inode) }
}
