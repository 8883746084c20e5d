//! Directory entries. They are kept in the order of a hash of their names, as on ext4, so a
//! listing can resume at any entry whatever was added or removed meanwhile.
//!
//! An inode leads back to its first entry, and an index to any others, so its names can be found too.

use std::ops::ControlFlow;

use rusqlite::params;
use twox_hash::XxHash3_64;

use super::history::{as_of, of_any_epoch};
use super::inodes::inode_columns;
use super::{Ino, Inode, Meta, SnapshotId};
use crate::error::Result;

/// An inode keeps the bits of its entry's position that are left after this shift.
pub(super) const SLOT_SHIFT: u32 = 47;
/// The rows that one listing of a snapshot looks at. It starts over for each page that is in no cache.
const MAX_ROWS: u32 = 256;

const NAMES_AFTER: &str =
    of_any_epoch!("position, name, inode", "entries", "directory = ?2 AND position > ?3", "position");

#[derive(Clone, Debug)]
pub struct Entry {
    pub name: Vec<u8>,
    /// Pass it to the next listing to go on after this entry.
    pub position: u64,
    pub inode: Inode,
}

/// An entry whose inode has not been read.
type Named = (Vec<u8>, Ino);

/// Some of the entries of a directory.
pub struct Listing {
    pub entries: Vec<Entry>,
    /// The position to go on after. `None` at the end.
    pub rest: Option<u64>,
}

impl Listing {
    /// For up to `limit` entries, of which none was passed over.
    pub fn of(entries: Vec<Entry>, limit: u32) -> Self {
        Self { rest: entries.get(limit as usize - 1).map(|last| last.position), entries }
    }
}

impl Meta {
    /// Above 2, which leaves room for `.` and `..`.
    pub fn position(&self, name: &[u8]) -> u64 {
        (XxHash3_64::oneshot_with_seed(self.position_seed, name) >> 2).max(3)
    }

    pub fn entry(&self, directory: Ino, name: &[u8]) -> Result<Option<Ino>> {
        let (epoch, number) = self.locate(directory);
        let found = self.value(
            as_of!("inode", "entries", "directory = ?2 AND position = ?3 AND name = ?4"),
            params![epoch, number, self.position(name), name],
        )?;
        Ok(found.map(|ino| directory.snapshot().ino(ino)))
    }

    /// Saves an inode whose links count this name, and enters it, in place of any that has the name.
    pub fn enter(&mut self, directory: Ino, name: &[u8], inode: &mut Inode) -> Result<()> {
        let position = self.position(name);
        let place = (directory, (position >> SLOT_SHIFT) as u32);
        if !inode.has_several_names() {
            (inode.parent, inode.slot) = place;
        }
        self.save(inode)?;
        self.preserve_entry(directory, name)?;
        let is_extra = (inode.parent, inode.slot) != place;
        self.change(
            "REPLACE INTO entries VALUES (?, ?, ?, ?, ?, ?)",
            params![directory, position, name, inode.ino, is_extra, self.epoch()],
        )
    }

    /// The caller saves the inode that had the name.
    pub fn remove_entry(&mut self, directory: Ino, name: &[u8]) -> Result<()> {
        self.preserve_entry(directory, name)?;
        let sql = "DELETE FROM entries WHERE directory = ? AND position = ? AND name = ?";
        self.change(sql, params![directory, self.position(name), name])
    }

    fn preserve_entry(&mut self, directory: Ino, name: &[u8]) -> Result<()> {
        let Some(viewer) = self.newest_viewer(directory)? else { return Ok(()) };
        self.change(
            "INSERT INTO old_entries SELECT *, ?4, ?5 FROM entries
             WHERE directory = ?1 AND position = ?2 AND name = ?3 AND born <= ?4",
            (directory, self.position(name), name, viewer.id, viewer.dataset),
        )
    }

    /// For a live directory.
    pub fn has_entries(&self, directory: Ino) -> Result<bool> {
        self.exists("SELECT 1 FROM entries WHERE directory = ? LIMIT 1", [directory])
    }

    /// Up to `limit` entries. A snapshot may give fewer or none, where it has to pass over those of other epochs.
    pub fn entries(&self, directory: Ino, after: u64, limit: u32) -> Result<Listing> {
        let ((epoch, number), after) = (self.locate(directory), after.min(i64::MAX as u64));
        if epoch == SnapshotId::PRESENT {
            return Ok(Listing::of(self.live_entries(number, after, limit)?, limit));
        }
        let (mut listing, mut rows, mut last) = (Listing { entries: Vec::new(), rest: None }, 0, after);
        self.each_until(NAMES_AFTER, params![epoch, number, after], |row| {
            let position = row.get(1)?;
            if position != last && (listing.entries.len() >= limit as usize || rows >= MAX_ROWS) {
                listing.rest = Some(last);
                return Ok(ControlFlow::Break(()));
            }
            (rows, last) = (rows + 1, position);
            if row.get(0)?
                && let Some(inode) = self.find_inode(epoch.ino(row.get(3)?))?
            {
                listing.entries.push(Entry { position, name: row.get(2)?, inode });
            }
            Ok(ControlFlow::Continue(()))
        })?;
        Ok(listing)
    }

    /// The next position that any tree uses in a directory, and what this tree has there. It reads no inode, and so gets
    /// further in a damaged database.
    pub fn next_names(&self, directory: Ino, after: u64) -> Result<Option<(u64, Vec<Named>)>> {
        let ((epoch, number), mut found) = (self.locate(directory), None);
        self.each_until(NAMES_AFTER, params![epoch, number, after], |row| {
            let here = row.get(1)?;
            let (position, names) = found.get_or_insert((here, Vec::new()));
            if *position != here {
                return Ok(ControlFlow::Break(()));
            }
            if row.get(0)? {
                names.push((row.get(2)?, directory.snapshot().ino(row.get(3)?)));
            }
            Ok(ControlFlow::Continue(()))
        })?;
        Ok(found)
    }

    fn live_entries(&self, directory: Ino, after: u64, limit: u32) -> Result<Vec<Entry>> {
        self.rows(
            concat!(
                "SELECT id, ",
                inode_columns!(),
                ", name, position FROM entries CROSS JOIN inodes ON id = inode
                 WHERE directory = ? AND position > ? ORDER BY position LIMIT ?"
            ),
            params![directory, after, limit],
            |row| {
                let inode = self.recent.get(row.get(0)?).map_or_else(|| Inode::read(row), Ok)?;
                Ok(Entry { inode, name: row.get(19)?, position: row.get(20)? })
            },
        )
    }

    /// Each name that an inode has in its tree, with the directory that it lies in.
    pub fn names(&self, inode: &Inode) -> Result<Vec<(Ino, Vec<u8>)>> {
        let (epoch, number) = self.locate(inode.ino);
        let first = u64::from(inode.slot & 0x7fff) << SLOT_SHIFT;
        let mut names = self.rows(
            concat!(
                as_of!(
                    "directory, name",
                    "entries",
                    "directory = ?3 AND position >= ?4 AND position < ?5 AND inode = ?2 AND NOT extra"
                ),
                " UNION ALL ",
                as_of!("directory, name", "entries", "inode = ?2 AND extra")
            ),
            params![epoch, number, inode.parent.number(), first, first + (1 << SLOT_SHIFT)],
            |row| Ok((inode.ino.snapshot().ino(row.get(0)?), row.get(1)?)),
        )?;
        names.sort_unstable();
        Ok(names)
    }
}
