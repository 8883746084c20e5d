//! Extended attributes, ACLs among them.

use rusqlite::params;

use super::{Ino, Meta};
use crate::error::Result;

impl Meta {
    pub fn xattr(&self, ino: Ino, name: &[u8]) -> Result<Option<Vec<u8>>> {
        self.value("SELECT value FROM xattrs WHERE inode = ? AND name = ?", params![ino, name])
    }

    pub fn xattr_names(&self, ino: Ino) -> Result<Vec<Vec<u8>>> {
        self.rows("SELECT name FROM xattrs WHERE inode = ?", [ino], |row| row.get(0))
    }

    pub fn set_xattr(&mut self, ino: Ino, name: &[u8], value: &[u8]) -> Result<()> {
        self.change("REPLACE INTO xattrs VALUES (?, ?, ?)", params![ino, name, value]).map(drop)
    }

    /// True if it was there.
    pub fn remove_xattr(&mut self, ino: Ino, name: &[u8]) -> Result<bool> {
        Ok(self.change("DELETE FROM xattrs WHERE inode = ? AND name = ?", params![ino, name])? > 0)
    }
}
