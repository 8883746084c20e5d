//! Which files hold which extents; not where, since runs count from their own start. `du` asks, on a view.

use rusqlite::Row;

use super::extent::{self, Extent};
use super::history::as_of;
use super::sql::blob;
use super::{Ino, Meta};
use crate::error::{Error, Result};

fn list(row: &Row<'_>) -> Result<Vec<Extent>> {
    extent::decode(blob(row, 0)?).ok_or_else(|| Error::Damaged("a chunk map is damaged".into()))
}

impl Meta {
    /// Visits a file's extents, a list at a time.
    pub fn each_list_of(&self, ino: Ino, mut visit: impl FnMut(&[Extent]) -> Result<()>) -> Result<()> {
        if let Some(inline) = self.inline_extents(ino)? {
            return visit(&inline);
        }
        let sql = as_of!("(SELECT extents FROM runs WHERE id = run)", "file_runs", "inode = ?2");
        self.each(sql, self.locate(ino), |row| visit(&list(row)?))
    }

    /// Visits the lists of extents, each with a number of files that hold it. A file counts once in each
    /// tree. Orphans and deleted snapshots are on their way out, so they do not count.
    pub fn each_held_list(&self, mut visit: impl FnMut(&[Extent], i32) -> Result<()>) -> Result<()> {
        let trees = self.trees()?;
        self.each(
            "/* scan */ SELECT extents, id, born, coalesce((SELECT epoch - 1 FROM orphans WHERE inode = id), 1 << 62)
                 FROM inodes WHERE extents NOT NULL
             UNION ALL SELECT extents, id, born, died FROM old_inodes WHERE extents NOT NULL
             UNION ALL SELECT extents, placed.inode, born, coalesce(epoch - 1, 1 << 62)
                 FROM file_runs placed CROSS JOIN runs ON id = run LEFT JOIN orphans USING (inode)
             UNION ALL SELECT extents, inode, born, died FROM old_file_runs CROSS JOIN runs ON id = run",
            [],
            |row| match trees.seeing(row.get(1)?, row.get(2)?, row.get(3)?).len() {
                0 => Ok(()),
                holders => visit(&list(row)?, holders as i32),
            },
        )
    }
}
