//! Extended attributes, ACLs among them.

use rusqlite::params;

use super::history::as_of;
use super::{Ino, Meta, PAGE};
use crate::error::Result;

impl Meta {
    pub fn xattr(&self, ino: Ino, name: &[u8]) -> Result<Option<Vec<u8>>> {
        let (epoch, number) = self.locate(ino);
        self.value(as_of!("value", "xattrs", "inode = ?2 AND name = ?3"), params![epoch, number, name])
    }

    /// Sorted.
    pub fn xattr_names(&self, ino: Ino) -> Result<Vec<Vec<u8>>> {
        let mut names =
            self.rows(as_of!("name", "xattrs", "inode = ?2"), self.locate(ino), |row| row.get(0))?;
        names.sort_unstable();
        Ok(names)
    }

    pub fn set_xattr(&mut self, ino: Ino, name: &[u8], value: &[u8]) -> Result<()> {
        self.remove_xattr(ino, name)?;
        self.change("INSERT INTO xattrs VALUES (?, ?, ?, ?)", params![ino, name, value, self.epoch()])?;
        self.count_long_values(value.len() as u64);
        Ok(())
    }

    /// Room is counted by changed rows, so each page that values fill counts as one.
    pub(super) fn count_long_values(&mut self, bytes: u64) {
        self.changes += bytes / PAGE as u64;
    }

    /// True if it was there. The caller saves the inode.
    pub fn remove_xattr(&mut self, ino: Ino, name: &[u8]) -> Result<bool> {
        let preserve = "INSERT INTO old_xattrs SELECT *, ?3, ?4 FROM xattrs WHERE inode = ?1 AND name = ?2 AND born <= ?3";
        if let Some(viewer) = self.last_viewer(ino)?
            && self.change_and_count(preserve, params![ino, name, viewer.id, viewer.dataset])? > 0
        {
            let sql = "SELECT length(value) FROM xattrs WHERE inode = ? AND name = ?";
            self.count_long_values(self.value(sql, params![ino, name])?.unwrap_or(0));
        }
        Ok(self.change_and_count("DELETE FROM xattrs WHERE inode = ? AND name = ?", params![ino, name])? > 0)
    }
}
