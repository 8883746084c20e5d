//! Whether two inodes, of any trees, hold the same.

use std::ops::Range;

use rangemap::RangeMap;

use super::Fs;
use crate::error::{Error, Result};
use crate::meta::{Flags, Ino, Inode, Kind, Meta};
use crate::progress::Progress;
use crate::store::BlockId;

/// Files that differ mostly do so in the first bytes that are stored apart.
const FIRST_READ: u64 = 4096;
const LONGEST_READ: u64 = 1 << 20;

/// What a user can set of an inode, but for its times.
#[derive(PartialEq, Eq)]
pub(super) struct Attributes {
    mode: u32,
    owner: (u32, u32),
    flags: Flags,
    xattrs: blake3::Hash,
}

impl Attributes {
    pub fn of(view: &Meta, inode: &Inode) -> Result<Self> {
        let Inode { mode, uid, gid, flags, .. } = *inode;
        Ok(Self { mode, owner: (uid, gid), flags, xattrs: view.xattr_digest(inode.ino)? })
    }
}

/// Whether their contents are stored alike. If not, two files may still have the same bytes.
pub(super) fn is_stored_alike(view: &Meta, a: &Inode, b: &Inode) -> Result<bool> {
    Ok((a.kind(), a.size, a.device) == (b.kind(), b.size, b.device)
        && view.map_digest(a.ino)? == view.map_digest(b.ino)?)
}

/// The parts of a slice that two files do not take from the same place.
pub(super) fn stored_apart(view: &Meta, files: [Ino; 2], slice: Range<u64>) -> Result<Vec<Range<u64>>> {
    let map = |ino| -> Result<RangeMap<u64, Option<(BlockId, u64)>>> {
        let extents = view.extents(ino, slice.clone())?.into_iter().filter(|it| it.len > 0);
        let places =
            extents.map(|it| (it.at..it.end(), Some((it.block, it.at.wrapping_sub(it.offset.into())))));
        Ok([(slice.clone(), None)].into_iter().chain(places).collect())
    };
    let (first, second, mut apart) = (map(files[0])?, map(files[1])?, Vec::new());
    for (range, place) in first.iter() {
        let others = second.overlapping(range).filter(|(_, other)| *other != place);
        apart.extend(others.map(|(other, _)| range.start.max(other.start)..range.end.min(other.end)));
    }
    Ok(apart)
}

impl Fs {
    /// It reads only the bytes that are stored apart, up to the first that differs. What cannot be read differs.
    pub(super) fn has_same_contents(
        &self,
        view: &Meta,
        a: &Inode,
        b: &Inode,
        progress: &Progress,
    ) -> Result<bool> {
        if is_stored_alike(view, a, b)? {
            return Ok(true);
        }
        if (a.kind(), b.kind(), a.size) != (Kind::File, Kind::File, b.size) {
            return Ok(false);
        }
        match self.has_same_bytes(view, [a.ino, b.ino], a.size, progress) {
            // A live file may have gone since the view was made.
            Err(error) if error.is_damage() || matches!(error, Error::Posix(libc::ENOENT)) => Ok(false),
            is_same => is_same,
        }
    }

    fn has_same_bytes(&self, view: &Meta, files: [Ino; 2], size: u64, progress: &Progress) -> Result<bool> {
        let (mut from, mut longest) = (0, FIRST_READ);
        while from < size {
            let end = view.run_end(files[0], from)?.min(view.run_end(files[1], from)?).min(size);
            for mut range in stored_apart(view, files, from..end)? {
                while !range.is_empty() {
                    let len = (range.end - range.start).min(longest);
                    let [a, b] = files.map(|ino| self.read(ino, range.start, len as u32));
                    if a? != b? {
                        return Ok(false);
                    }
                    (range.start, longest) = (range.start + len, LONGEST_READ.min(2 * longest));
                    progress.advance(0)?;
                }
            }
            from = end;
        }
        Ok(true)
    }
}
