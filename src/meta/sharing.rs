//! What the live tree shares with snapshots.

use rusqlite::params;

use super::{Ino, Meta};
use crate::error::Result;

impl Meta {
    /// Whether a snapshot may hold this live file's chunk map. Reference counts do not tell.
    pub fn is_in_snapshot(&self, ino: Ino) -> Result<bool> {
        let sql = "SELECT 1 FROM snapshots s CROSS JOIN inodes i ON i.id = (s.id << ?1 | ?2) LIMIT 1";
        Ok(self.value::<bool>(sql, params![Ino::BITS, ino])?.is_some())
    }
}
