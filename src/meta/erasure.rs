//! Dropping the old rows that only deleted snapshots saw.
//!
//! Those are the rows that were born after the snapshot before, and died ahead of the snapshot after.
//! The index by epoch leads straight to them, so a row that another snapshot sees is never visited.

use rusqlite::params;

use super::runs::RunId;
use super::{Ino, Meta, SnapshotId, extent};
use crate::error::Result;

/// How far the erasing has got. After a restart it begins again, and finds the first rows gone.
#[derive(Clone, Copy)]
pub(super) struct Erasure {
    /// The snapshots from `first` up to `end` are all deleted, and `before` precedes them.
    before: i64,
    first: SnapshotId,
    end: SnapshotId,
    /// The rows that died earlier are done.
    died: SnapshotId,
}

impl Meta {
    pub fn has_deleted_snapshots(&self) -> Result<bool> {
        Ok(self.next_erasure()?.is_some())
    }

    /// Takes one step, which ends once it has changed this many `rows`. False if nothing was left.
    pub fn erase_deleted_snapshots(&mut self, rows: u32) -> Result<bool> {
        let Some(mut erasure) = self.erasure.take().map_or_else(|| self.next_erasure(), |it| Ok(Some(it)))?
        else {
            return Ok(false);
        };
        if erasure.died >= erasure.end {
            let sql = "DELETE FROM snapshots WHERE id >= ? AND id < ? AND name IS NULL";
            return self.change(sql, [erasure.first, erasure.end]).map(|_| true);
        }
        let enough = self.changes + u64::from(rows);
        while self.changes < enough {
            if !self.erase_old_row(erasure.died, erasure.before)? {
                erasure.died.0 += 1;
                break;
            }
        }
        self.erasure = Some(erasure);
        Ok(true)
    }

    /// Reads the rows that the next step will drop, for [`Database::preload`](super::Database::preload).
    pub fn preload_erasure(&self, rows: u32) -> Result<()> {
        let Some(Erasure { died, before, .. }) = self.erasure else { return Ok(()) };
        for sql in [
            "SELECT mode FROM old_inodes WHERE died = ? AND born > ? LIMIT ?",
            "SELECT inode FROM old_entries WHERE died = ? AND born > ? LIMIT ?",
            "SELECT (SELECT hash FROM runs WHERE id = run) FROM old_file_runs WHERE died = ? AND born > ? LIMIT ?",
        ] {
            if !self.rows(sql, params![died, before, rows], |_| Ok(()))?.is_empty() {
                break;
            }
        }
        Ok(())
    }

    fn next_erasure(&self) -> Result<Option<Erasure>> {
        let sql = "SELECT id FROM snapshots WHERE name IS NULL ORDER BY id LIMIT 1";
        let Some(first) = self.value::<SnapshotId>(sql, [])? else { return Ok(None) };
        let before = self.snapshot_before(first)?.map_or(-1, |before| before.0 as i64);
        let next = self.snapshots_after(first, 1)?.first().map_or(self.epoch(), |next| next.id);
        let end = next.min(SnapshotId::END).max(SnapshotId(first.0 + 1));
        Ok(Some(Erasure { before, first, end, died: first }))
    }

    /// Drops one row that died in that epoch and was born after `before`. False if there is none.
    fn erase_old_row(&mut self, died: SnapshotId, before: i64) -> Result<bool> {
        let epochs = (died, before);
        let sql = "SELECT id, extents FROM old_inodes WHERE died = ? AND born > ? LIMIT 1";
        if let Some((ino, packed)) = self.row::<(Ino, Option<Vec<u8>>)>(sql, epochs, |row| row.try_into())? {
            self.change("DELETE FROM old_inodes WHERE id = ? AND died = ?", params![ino, died])?;
            let extents = packed.and_then(|it| extent::decode(&it)).unwrap_or_default();
            return self.count_refs(&extents, -1).map(|()| true);
        }
        let sql = "SELECT directory, position, name FROM old_entries WHERE died = ? AND born > ? LIMIT 1";
        if let Some((directory, position, name)) =
            self.row::<(Ino, i64, Vec<u8>)>(sql, epochs, |row| row.try_into())?
        {
            let sql =
                "DELETE FROM old_entries WHERE directory = ? AND position = ? AND name = ? AND died = ?";
            return self.change(sql, params![directory, position, name, died]).map(|_| true);
        }
        let sql = "SELECT inode, start, run FROM old_file_runs WHERE died = ? AND born > ? LIMIT 1";
        if let Some((ino, start, run)) = self.row::<(Ino, i64, RunId)>(sql, epochs, |row| row.try_into())? {
            let sql = "DELETE FROM old_file_runs WHERE inode = ? AND start = ? AND died = ?";
            self.change(sql, params![ino, start, died])?;
            return self.release_old_run(run).map(|()| true);
        }
        let sql = "SELECT inode, name FROM old_xattrs WHERE died = ? AND born > ? LIMIT 1";
        let Some((ino, name)) = self.row::<(Ino, Vec<u8>)>(sql, epochs, |row| row.try_into())? else {
            return Ok(false);
        };
        let sql = "DELETE FROM old_xattrs WHERE inode = ? AND name = ? AND died = ?";
        self.change(sql, params![ino, name, died]).map(|_| true)
    }

    fn release_old_run(&mut self, run: RunId) -> Result<()> {
        let last: Option<Vec<u8>> =
            self.value("SELECT extents FROM runs WHERE id = ? AND refs <= 1", [run])?;
        let extents = last.and_then(|packed| extent::decode(&packed)).unwrap_or_default();
        self.release_run(run, &extents)
    }
}
