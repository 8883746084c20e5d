//! The bytes of regular files: reading, writing, holes, and copies that share extents.

use std::ops::Range;

use super::{Fs, METADATA_ROOM, writable};
use crate::error::{Error, Result, require};
use crate::ingest::Urge;
use crate::meta::extent::MAX_FILE_SIZE;
use crate::meta::{Ino, Inode, Kind, Meta};
use crate::volume::Whence;

/// What a change of contents does to the file's times.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Stamp {
    Now,
    /// For mapped pages that were changed before the times were set.
    #[default]
    Keep,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Allocation {
    /// Nothing can be set aside for bytes whose stored size is unknown, so this only counts them.
    Allocate,
    Zero,
    Punch,
}

/// A regular file that may be changed.
pub(super) fn regular(meta: &Meta, ino: Ino) -> Result<Inode> {
    require_file(writable(meta, ino)?)
}

fn require_file(inode: Inode) -> Result<Inode> {
    require(inode.kind() == Kind::File, if inode.is_directory() { libc::EISDIR } else { libc::EINVAL })
        .map(|()| inode)
}

fn span(offset: u64, len: u64) -> Result<Range<u64>> {
    offset
        .checked_add(len)
        .filter(|end| *end <= MAX_FILE_SIZE)
        .map(|end| offset..end)
        .ok_or(Error::Posix(libc::EFBIG))
}

impl Fs {
    /// Refuses to open for writing what could not be written.
    pub fn open_file(&self, ino: Ino, for_writing: bool) -> Result<()> {
        require(!for_writing || ino.is_live(), libc::EROFS)?;
        if for_writing { self.volume.db.require_writable() } else { Ok(()) }
    }

    pub fn read(&self, ino: Ino, offset: u64, len: u32) -> Result<Vec<u8>> {
        let size = require_file(self.stat(ino)?)?.size;
        let bytes =
            self.volume.read(ino, offset.min(size)..offset.saturating_add(len.into()).min(size), size);
        self.require_not_deleted(ino).and(bytes)
    }

    /// A deleted snapshot loses its extents bit by bit, and what is read of it then would be zeros.
    fn require_not_deleted(&self, ino: Ino) -> Result<()> {
        require(ino.is_live() || !self.volume.db.lock().is_deleted(ino.snapshot())?, libc::ESTALE)
    }

    /// Follow it with [`Self::throttle`].
    pub fn write(&self, ino: Ino, offset: u64, bytes: &[u8], stamp: Stamp) -> Result<()> {
        let (volume, range) = (&self.volume, span(offset, bytes.len() as u64)?);
        if range.is_empty() {
            return Ok(());
        }
        volume.await_uploads(bytes.len() as u64)?;
        self.admit(METADATA_ROOM + bytes.len() as u64)?;
        let buffer = volume.ingest.buffer(bytes);
        let _file = volume.lock_files([ino]);
        volume.change(|meta| {
            let inode = regular(meta, ino)?;
            let inside = range.start..range.end.min(inode.size);
            let filled = match inode.holes > 0 && !inside.is_empty() {
                true => inside.end - inside.start - crate::meta::extent::total(meta.extents(ino, inside)?),
                false => 0,
            };
            volume.ingest.write(meta, ino, offset, buffer, inode.size == 0)?;
            let holes = inode.holes.saturating_sub(filled) + offset.saturating_sub(inode.size);
            record(meta, inode, range.end, holes, stamp)
        })?;
        volume.db.commit_soon();
        volume.counters.written_bytes.add(bytes.len());
        Ok(())
    }

    /// Whether [`Self::throttle`] would wait.
    pub fn is_behind(&self) -> bool {
        self.volume.ingest.is_over_budget()
    }

    /// Waits while the pipeline is behind.
    pub fn throttle(&self) {
        self.volume.ingest.throttle();
    }

    /// Makes everything durable, not just one file.
    pub fn fsync(&self) -> Result<()> {
        self.volume.sync(Urge::Fsync)
    }

    pub fn allocate(
        &self,
        ino: Ino,
        (offset, len): (u64, u64),
        how: Allocation,
        grow: bool,
        stamp: Stamp,
    ) -> Result<()> {
        let (volume, range) = (&self.volume, span(offset, len)?);
        if how != Allocation::Punch {
            self.admit(METADATA_ROOM)?;
        }
        let _locks = (volume.lock_files([ino]), volume.hold_off_commits());
        let size = regular(&volume.db.lock(), ino)?.size;
        let inside = range.start.min(size)..range.end.min(size);
        let mapped = if how == Allocation::Allocate || inside.is_empty() {
            volume.mapped_bytes(ino, inside.clone())?
        } else {
            volume.ingest.release(ino)?;
            volume.punch(ino, inside.clone())?
        };
        volume.db.change(|meta| {
            let inode = regular(meta, ino)?;
            let skipped = if grow { offset.saturating_sub(size) } else { 0 };
            let holes = match how {
                Allocation::Punch => inode.holes + mapped,
                _ => inode.holes.saturating_sub(inside.end - inside.start - mapped) + skipped,
            };
            record(meta, inode, if grow { range.end } else { 0 }, holes, stamp)
        })
    }

    pub fn seek(&self, ino: Ino, offset: u64, whence: Whence) -> Result<u64> {
        let volume = &self.volume;
        let _file = volume.lock_files([ino]);
        let size = require_file(self.stat(ino)?)?.size;
        require(offset < size, libc::ENXIO)?;
        if volume.ingest.is_dirty(ino) {
            let _gate = volume.hold_off_commits();
            if volume.ingest.flush_file(ino).is_err() {
                // On a halted store, the safe answer: it is all data.
                return Ok(if whence == Whence::Data { offset } else { size });
            }
        }
        let found = volume.seek(ino, offset..size, whence)?;
        self.require_not_deleted(ino)?;
        require(whence == Whence::Hole || found < size, libc::ENXIO).map(|()| found)
    }

    /// `copy_file_range`. It moves no data, and says how many bytes the source had to give.
    pub fn copy(
        &self,
        (source, from): (Ino, u64),
        (target, to): (Ino, u64),
        len: u64,
        stamp: Stamp,
    ) -> Result<u64> {
        let volume = &self.volume;
        self.admit(METADATA_ROOM)?;
        // Keeps a deleted snapshot whole while we copy from it.
        let _reaping = (!source.is_live()).then(|| self.reaping.lock());
        self.require_not_deleted(source)?;
        let _locks = (volume.lock_files([source, target]), volume.hold_off_commits());
        let original = require_file(self.stat(source)?)?;
        let len = len.min(original.size.saturating_sub(from));
        let (read, written) = (span(from, len)?, span(to, len)?);
        let size = regular(&volume.db.lock(), target)?.size;
        require(source != target || read.end <= to || written.end <= from, libc::EINVAL)?;
        if len == 0 {
            return Ok(0);
        }
        volume.ingest.flush_file(source)?;
        volume.ingest.release(target)?;
        let inside = to.min(size)..written.end.min(size);
        let filled = inside.end - inside.start - volume.mapped_bytes(target, inside)?;
        volume.share(source, read, target, to)?;
        volume.db.change(|meta| {
            let (resume, scattered) = meta.cut_state(source)?;
            // Only a copy that goes on at the same offsets keeps the cuts of the original.
            if scattered || from != to || to != size {
                meta.set_scattered(target, true)?;
            } else if resume < written.end {
                meta.set_resume(target, resume)?;
            }
            let inode = regular(meta, target)?;
            let holes = inode.holes.saturating_sub(filled) + to.saturating_sub(size);
            record(meta, inode, written.end, holes, stamp).map(|()| len)
        })
    }
}

/// Saves what a change of contents that reaches to `end` does to the inode, if anything.
fn record(meta: &mut Meta, old: Inode, end: u64, holes: u64, stamp: Stamp) -> Result<()> {
    let mut inode = old.clone();
    inode.size = inode.size.max(end);
    inode.holes = holes.min(inode.size);
    if stamp == Stamp::Now {
        inode.touch();
    }
    if inode == old { Ok(()) } else { meta.save(&mut inode) }
}
