//! Which files hold which extents; not where, since runs count from their own start. `du` asks, on a view.

use rusqlite::{Params, params};

use super::extent::{self, Extent};
use super::sql::blob;
use super::{Ino, Meta};
use crate::error::{Error, Result};

impl Meta {
    /// Visits a file's extents, a list at a time.
    pub fn each_list_of(&self, ino: Ino, mut visit: impl FnMut(&[Extent]) -> Result<()>) -> Result<()> {
        self.each_list(
            "SELECT extents, 1 FROM inodes WHERE id = ?1 AND extents NOT NULL
             UNION ALL SELECT extents, 1 FROM file_runs CROSS JOIN runs ON id = run WHERE inode = ?1",
            [ino],
            |extents, _| visit(extents),
        )
    }

    /// Visits every list of extents, with the number of files that hold it. Orphans and deleted
    /// snapshots are on their way out, so their lists come once more, with -1.
    pub fn each_held_list(&self, visit: impl FnMut(&[Extent], i32) -> Result<()>) -> Result<()> {
        self.each_list(
            "WITH leaving (low, high) AS NOT MATERIALIZED (
                 SELECT inode, inode FROM orphans
                 UNION ALL SELECT id << ?1, ((id + 1) << ?1) - 1 FROM snapshots WHERE name IS NULL)
             SELECT extents, refs FROM runs
             UNION ALL SELECT extents, 1 FROM inodes WHERE extents NOT NULL
             UNION ALL SELECT extents, -1 FROM leaving
                 CROSS JOIN inodes ON id BETWEEN low AND high WHERE extents NOT NULL
             UNION ALL SELECT extents, -1 FROM leaving
                 CROSS JOIN file_runs ON inode BETWEEN low AND high CROSS JOIN runs ON id = run",
            params![Ino::BITS],
            visit,
        )
    }

    fn each_list(
        &self,
        sql: &str,
        parameters: impl Params,
        mut visit: impl FnMut(&[Extent], i32) -> Result<()>,
    ) -> Result<()> {
        self.each(sql, parameters, |row| {
            let extents = extent::decode(blob(row, 0)?);
            visit(&extents.ok_or_else(|| Error::Damaged("a chunk map is damaged".into()))?, row.get(1)?)
        })
    }
}
