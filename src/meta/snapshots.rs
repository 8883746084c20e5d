//! Snapshots. One is a copy of the live tree's rows, with the snapshot's id in each inode number.

use rusqlite::{Row, params};

use super::inodes::inode_columns;
use super::{Ino, Meta, Time};
use crate::error::{Result, require};

/// The rows that one step of a copy or a deletion takes on.
const STEP: u32 = 2000;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct SnapshotId(pub u64);

impl SnapshotId {
    fn base(self) -> Ino {
        Ino(self.0 << Ino::BITS)
    }

    fn last(self) -> Ino {
        Ino(self.base().0 | ((1 << Ino::BITS) - 1))
    }

    pub fn root(self) -> Ino {
        Ino(self.base().0 | Ino::ROOT.0)
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Snapshot {
    pub id: SnapshotId,
    pub name: Vec<u8>,
    pub created: Time,
    pub files: u64,
    pub logical_bytes: u64,
}

fn read(row: &Row<'_>) -> rusqlite::Result<Snapshot> {
    Ok(Snapshot {
        id: row.get(0)?,
        name: row.get(1)?,
        created: Time { seconds: row.get(2)?, nanoseconds: 0 },
        files: row.get(3)?,
        logical_bytes: row.get::<_, i64>(4)? as u64,
    })
}

impl Meta {
    /// Oldest first.
    pub fn snapshots(&self) -> Result<Vec<Snapshot>> {
        self.rows("SELECT * FROM snapshots WHERE name NOT NULL ORDER BY id", [], read)
    }

    pub fn snapshot(&self, name: &[u8]) -> Result<Option<Snapshot>> {
        self.row("SELECT * FROM snapshots WHERE name = ?", [name], read)
    }

    pub fn is_deleted(&self, id: SnapshotId) -> Result<bool> {
        Ok(self.value::<bool>("SELECT 1 FROM snapshots WHERE id = ? AND name NOT NULL", [id])?.is_none())
    }

    /// Starts a snapshot. Until it is given a name it counts as deleted.
    pub fn add_snapshot(&mut self) -> Result<SnapshotId> {
        self.write_deferred()?;
        let id = self.totals.next_snapshot;
        require(id.0 < 1 << (63 - Ino::BITS), libc::ENOSPC)?;
        let (files, bytes) = (self.totals.files.0 as i64, self.totals.logical_bytes.0 as i64);
        self.change(
            "INSERT INTO snapshots VALUES (?, NULL, ?, ?, ?)",
            params![id, Time::now().seconds, files, bytes],
        )?;
        self.totals.next_snapshot.0 += 1;
        Ok(id)
    }

    /// `None` deletes the snapshot; [`Self::erase_deleted_snapshots`] then frees what it held.
    pub fn name_snapshot(&mut self, id: SnapshotId, name: Option<&[u8]>) -> Result<()> {
        self.change("UPDATE snapshots SET name = ? WHERE id = ?", params![name, id]).map(drop)
    }

    /// Copies some live inodes that follow `after` into the snapshot. Gives the last, or `None` at the end.
    pub fn copy_inodes_to(&mut self, id: SnapshotId, after: Ino) -> Result<Option<Ino>> {
        let sql = "SELECT max(id) FROM (SELECT id FROM inodes WHERE id > ? AND id <= ? ORDER BY id LIMIT ?)";
        let Some(last) = self.value::<Ino>(sql, params![after, SnapshotId(0).last(), STEP])? else {
            return Ok(None);
        };
        let base = id.base();
        for sql in [
            concat!(
                "INSERT INTO inodes SELECT id | ?1, ",
                inode_columns!(),
                " | iif(parent, ?1, 0), resume, 0, extents, target
                 FROM inodes WHERE id > ?2 AND id <= ?3 AND links > 0"
            ),
            "INSERT INTO xattrs SELECT inode | ?1, name, value FROM xattrs
             WHERE inode > ?2 AND inode <= ?3 AND inode NOT IN orphans",
            "INSERT INTO file_runs SELECT inode | ?1, start, run, checksum FROM file_runs
             WHERE inode > ?2 AND inode <= ?3 AND inode NOT IN orphans",
        ] {
            self.change(sql, [base, after, last])?;
        }
        self.count_copied_maps(Ino(base.0 + after.0 + 1)..=Ino(base.0 + last.0))?;
        Ok(Some(last))
    }

    /// Copies some more of the live entries into the snapshot. False at the end.
    pub fn copy_entries_to(&mut self, id: SnapshotId) -> Result<bool> {
        let (base, last) = (id.base(), id.last());
        let sql = "SELECT directory - ?1, position, name FROM entries WHERE directory BETWEEN ?1 AND ?2
                   ORDER BY directory DESC, position DESC, name DESC LIMIT 1";
        let copied: Option<(Ino, u64, Vec<u8>)> = self.row(sql, [base, last], |row| row.try_into())?;
        let (directory, position, name) = copied.unwrap_or_default();
        let rows = self.change(
            "INSERT INTO entries SELECT directory | ?1, position, name, inode | ?1 FROM entries
             WHERE (directory, position, name) > (?2, ?3, ?4) AND directory <= ?5
             ORDER BY directory, position, name LIMIT ?6",
            params![base, directory, position, name, SnapshotId(0).last(), STEP],
        )?;
        Ok(rows > 0)
    }

    /// Takes one bounded step in freeing what deleted snapshots held. False if nothing was left.
    pub fn erase_deleted_snapshots(&mut self) -> Result<bool> {
        let Some(id) = self.value::<SnapshotId>("SELECT id FROM snapshots WHERE name IS NULL", [])? else {
            return Ok(false);
        };
        let bounds = (id.base(), id.last(), STEP / 8);
        let entries = self.change(
            "DELETE FROM entries WHERE (directory, position, name) IN
             (SELECT directory, position, name FROM entries WHERE directory BETWEEN ? AND ? LIMIT ? * 8)",
            bounds,
        )?;
        if entries == 0 {
            let inodes =
                self.rows("SELECT id FROM inodes WHERE id BETWEEN ? AND ? LIMIT ?", bounds, |row| {
                    row.get(0)
                })?;
            if inodes.is_empty() {
                self.change("DELETE FROM snapshots WHERE id = ?", [id])?;
            }
            let enough = self.changes + u64::from(STEP);
            for ino in inodes {
                if !self.erase(ino)? || self.changes > enough {
                    break;
                }
            }
        }
        Ok(true)
    }
}
