//! The list of snapshots. To take one only ends an epoch; `history` does the rest.

use rusqlite::{Row, params};

use super::{Ino, Meta, Time};
use crate::error::{Result, require};
use crate::host;

/// Also the epoch that the snapshot has ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct SnapshotId(pub u64);

impl SnapshotId {
    /// What the live tree has in the high bits of its inode numbers.
    pub const LIVE: Self = Self(0);
    pub(super) const END: Self = Self(1 << (63 - Ino::BITS));

    /// The inode of this tree that has the same number as `ino` in its own.
    pub fn ino(self, ino: Ino) -> Ino {
        Ino(self.0 << Ino::BITS | ino.number().0)
    }

    pub fn root(self) -> Ino {
        self.ino(Ino::ROOT)
    }
}

/// `schema.sql` describes the fields.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Snapshot {
    pub id: SnapshotId,
    pub name: Vec<u8>,
    pub created: Time,
    pub files: u64,
    pub logical_bytes: u64,
    pub(super) next_inode: Ino,
    pub(super) first_new: Ino,
}

fn read(row: &Row<'_>) -> rusqlite::Result<Snapshot> {
    Ok(Snapshot {
        id: row.get(0)?,
        name: row.get(1)?,
        created: Time { seconds: row.get(2)?, nanoseconds: 0 },
        files: row.get(3)?,
        logical_bytes: row.get::<_, i64>(4)? as u64,
        next_inode: row.get(5)?,
        first_new: row.get(6)?,
    })
}

impl Meta {
    /// Oldest first.
    pub fn snapshots(&self) -> Result<Vec<Snapshot>> {
        self.snapshots_after(SnapshotId::LIVE, u32::MAX)
    }

    pub fn snapshots_after(&self, after: SnapshotId, limit: u32) -> Result<Vec<Snapshot>> {
        let sql = "SELECT * FROM snapshots WHERE id > ? AND name NOT NULL ORDER BY id LIMIT ?";
        self.rows(sql, params![after, limit], read)
    }

    pub fn snapshot(&self, name: &[u8]) -> Result<Option<Snapshot>> {
        self.row("SELECT * FROM snapshots WHERE name = ?", [name], read)
    }

    pub(super) fn snapshot_before(&self, epoch: SnapshotId) -> Result<Option<SnapshotId>> {
        self.value(
            "SELECT id FROM snapshots WHERE id < ? AND name NOT NULL ORDER BY id DESC LIMIT 1",
            [epoch],
        )
    }

    /// Follows each change to the list.
    pub(super) fn find_newest(&mut self) -> Result<()> {
        let newest = self.snapshot_before(SnapshotId::END)?;
        self.newest = self.row("SELECT * FROM snapshots WHERE id = ?", [newest], read)?;
        Ok(())
    }

    pub fn is_deleted(&self, id: SnapshotId) -> Result<bool> {
        Ok(self.value::<bool>("SELECT 1 FROM snapshots WHERE id = ? AND name NOT NULL", [id])?.is_none())
    }

    /// No change may be under way, and every written byte must be in a chunk map.
    pub fn add_snapshot(&mut self, name: &[u8]) -> Result<()> {
        self.edited = Some(host::now());
        let totals = self.totals;
        require(totals.next_snapshot < SnapshotId::END, libc::ENOSPC)?;
        self.write_deferred()?;
        let (files, bytes) = (totals.files.0 as i64, totals.logical_bytes.0 as i64);
        self.change(
            "INSERT INTO snapshots VALUES (?1, ?2, ?3, ?4, ?5, ?6, ?6)",
            params![totals.next_snapshot, name, Time::now().seconds, files, bytes, totals.next_inode],
        )?;
        self.totals.next_snapshot.0 += 1;
        self.find_newest()
    }

    /// Gives a snapshot a record unless it has one. An audit sees to its totals.
    pub(super) fn add_lost_snapshot(&mut self, id: SnapshotId) -> Result<()> {
        let next_inode = self.totals.next_inode;
        self.change(
            "INSERT OR IGNORE INTO snapshots VALUES (?1, CAST('lost+found-' || ?1 AS BLOB), ?3, 0, 0, ?2, 0)",
            params![id, next_inode, Time::now().seconds],
        )?;
        self.find_newest()
    }

    /// [`Self::erase_deleted_snapshots`] then frees what it held.
    pub fn delete_snapshot(&mut self, id: SnapshotId) -> Result<()> {
        self.edited = Some(host::now());
        self.change("UPDATE snapshots SET name = NULL WHERE id = ?", [id])?;
        self.find_newest()
    }
}
