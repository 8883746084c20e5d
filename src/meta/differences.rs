//! Which inodes may differ between two trees. It takes time that follows the change, not the trees.

use rusqlite::params;

use super::history::{Table, as_of, of_any_epoch};
use super::{Ino, Meta, Snapshot, SnapshotId};
use crate::error::Result;

impl Meta {
    /// Visits each number once. `newer` is the live tree if it is `None`; the two are of one dataset. For a view.
    pub fn each_touched_inode(
        &self,
        older: &Snapshot,
        newer: Option<&Snapshot>,
        mut visit: impl FnMut(Ino) -> Result<()>,
    ) -> Result<()> {
        let (epoch, end) =
            newer.map_or((SnapshotId::PRESENT, self.totals.next_inode), |it| (it.id, it.next_inode));
        let mut after = None;
        while let Some(dataset) = self.next_in_history(Table::Inodes, older.dataset, after)? {
            self.each(
                "SELECT id FROM old_inodes WHERE dataset = ?3 AND died >= ?1 AND died < ?2 AND born <= ?1 AND links > 0",
                params![older.id, epoch, dataset],
                |row| visit(row.get(0)?),
            )?;
            after = Some(dataset);
        }
        let drafts = if newer.is_none() { self.drafts()? } else { Vec::new() };
        let sql = as_of!("id", "inodes", "id >= ?2 AND id < ?3 AND links > 0 AND ?4 IN (0, dataset)");
        self.each(sql, params![epoch, older.first_new, end, older.dataset], |row| {
            let ino = row.get(0)?;
            let was_there = self.find_inode(older.id.ino(ino))?.is_some_and(|inode| inode.links > 0);
            if was_there || self.lies_in_any(ino, &drafts)? { Ok(()) } else { visit(ino) }
        })
    }

    /// What is in a draft was made after its folder, so the way up leads to ever lower numbers.
    fn lies_in_any(&self, mut ino: Ino, drafts: &[Ino]) -> Result<bool> {
        while drafts.first().is_some_and(|first| ino > *first) && !drafts.contains(&ino) {
            let parent = self.find_inode(ino)?.map_or(Ino::ROOT, |inode| inode.parent);
            ino = if parent < ino { parent } else { Ino::ROOT };
        }
        Ok(drafts.contains(&ino))
    }

    /// A hash of an inode's chunk map or target. It reads no run.
    pub fn map_digest(&self, ino: Ino) -> Result<blake3::Hash> {
        let mut hasher = blake3::Hasher::new();
        let mut add = |bytes: &[u8]| {
            hasher.update(&bytes.len().to_le_bytes()).update(bytes);
        };
        let sql = as_of!("coalesce(extents, target)", "inodes", "id = ?2");
        add(&self.value::<Vec<u8>>(sql, self.locate(ino))?.unwrap_or_default());
        let sql = of_any_epoch!("start, run", "file_runs", "inode = ?2", "start");
        self.each(sql, self.locate(ino), |row| {
            let (is_seen, start, run): (bool, i64, i64) = row.try_into()?;
            if is_seen {
                add([start.to_le_bytes(), run.to_le_bytes()].as_flattened());
            }
            Ok(())
        })?;
        Ok(hasher.finalize())
    }

    pub fn xattr_digest(&self, ino: Ino) -> Result<blake3::Hash> {
        let mut hasher = blake3::Hasher::new();
        for name in self.xattr_names(ino)? {
            let value = self.xattr(ino, &name)?.unwrap_or_default();
            hasher.update(&name).update(&[0]).update(&value.len().to_le_bytes()).update(&value);
        }
        Ok(hasher.finalize())
    }
}
