//! Directory entries. They are kept in the order of a hash of their names, as on ext4, so a
//! listing can resume at any entry whatever was added or removed meanwhile.

use rusqlite::params;
use twox_hash::XxHash3_64;

use super::inodes::inode_columns;
use super::{Ino, Inode, Meta};
use crate::error::Result;

#[derive(Clone, Debug)]
pub struct Entry {
    pub name: Vec<u8>,
    /// Pass it to the next listing to go on after this entry.
    pub position: u64,
    pub inode: Inode,
}

impl Meta {
    /// Above 2, which leaves room for `.` and `..`.
    pub(super) fn position(&self, name: &[u8]) -> u64 {
        (XxHash3_64::oneshot_with_seed(self.position_seed, name) >> 2).max(3)
    }

    pub fn entry(&self, directory: Ino, name: &[u8]) -> Result<Option<Ino>> {
        self.value(
            "SELECT inode FROM entries WHERE directory = ? AND position = ? AND name = ?",
            params![directory, self.position(name), name],
        )
    }

    /// Adds an entry, or points an existing one at another inode.
    pub fn set_entry(&mut self, directory: Ino, name: &[u8], ino: Ino) -> Result<()> {
        let position = self.position(name);
        self.change("REPLACE INTO entries VALUES (?, ?, ?, ?)", params![directory, position, name, ino])
            .map(drop)
    }

    pub fn remove_entry(&mut self, directory: Ino, name: &[u8]) -> Result<()> {
        let position = self.position(name);
        let sql = "DELETE FROM entries WHERE directory = ? AND position = ? AND name = ?";
        self.change(sql, params![directory, position, name]).map(drop)
    }

    pub fn has_entries(&self, directory: Ino) -> Result<bool> {
        Ok(self.value::<bool>("SELECT 1 FROM entries WHERE directory = ? LIMIT 1", [directory])?.is_some())
    }

    pub fn entries(&self, directory: Ino, after: u64, limit: u32) -> Result<Vec<Entry>> {
        self.rows(
            concat!(
                "SELECT id, ",
                inode_columns!(),
                ", name, position FROM entries CROSS JOIN inodes ON id = inode
                 WHERE directory = ? AND position > ? ORDER BY position LIMIT ?"
            ),
            params![directory, after.min(i64::MAX as u64), limit],
            |row| {
                let inode = self.recent.get(row.get(0)?).map_or_else(|| Inode::read(row), Ok)?;
                Ok(Entry { inode, name: row.get(15)?, position: row.get(16)? })
            },
        )
    }
}
