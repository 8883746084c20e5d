//! The rules of datasets. No mend takes an inode out of one that has snapshots, which would then see it change.

use super::{Auditor, REMOVE_ENTRIES};
use crate::error::Result;
use crate::meta::Feature;
use crate::meta::history::Table;

/// Fills `members`. It follows the live entries, and with `$OLD` those that the dataset's snapshots see too.
const FIND_MEMBERS: &str = "
    DELETE FROM members;
    INSERT OR IGNORE INTO members WITH RECURSIVE reached (inode, dataset) AS (
        SELECT root, id FROM datasets WHERE id > 0
        UNION SELECT it.inode, dataset FROM reached CROSS JOIN entries it ON directory = reached.inode
        UNION SELECT it.inode, reached.dataset FROM reached CROSS JOIN old_entries it ON directory = reached.inode
              WHERE $OLD AND EXISTS (SELECT 1 FROM snapshots WHERE dataset = reached.dataset AND id BETWEEN born AND died))
    SELECT * FROM reached WHERE inode > 1";

impl Auditor<'_> {
    /// Comes before the rules of epochs, which go by the dataset of each row.
    pub(super) fn datasets(&mut self) -> Result<()> {
        self.rule(
            "datasets whose record makes no sense",
            "SELECT id, NULL, NULL FROM datasets it WHERE id < 0 OR id >> 63 - $BITS OR id > 0 AND
                 (root NOT BETWEEN 3 AND $NUMBER OR EXISTS (SELECT 1 FROM datasets WHERE root = it.root AND id > it.id))",
            "DELETE FROM datasets WHERE id IN (SELECT id FROM found)",
        )?;
        self.rule(
            "datasets that have no record, and so no quota",
            "SELECT dataset, min(root), NULL FROM (
                 SELECT dataset, root FROM snapshots WHERE dataset AND name NOT NULL
                 UNION ALL SELECT dataset, id FROM inodes WHERE dataset AND parent = 1 AND links AND mode & $KIND = $DIRECTORY)
             WHERE dataset NOT IN (SELECT id FROM datasets) AND dataset >> 63 - $BITS = 0 AND root BETWEEN 3 AND $NUMBER
               AND root NOT IN (SELECT root FROM datasets)
             GROUP BY dataset",
            "INSERT INTO datasets (id, root, files, logical_bytes, setuid) SELECT id, value, 0, 0, 0 FROM found",
        )?;
        self.rule(
            "snapshots that have another root than their dataset",
            "SELECT snapshots.id, due, NULL FROM snapshots
             LEFT JOIN (SELECT 0 AS id, 1 AS due UNION ALL SELECT id, root FROM datasets WHERE id) known ON known.id = dataset
             WHERE name NOT NULL AND root IS NOT due",
            "UPDATE snapshots SET root = coalesce(value, root), name = iif(value, snapshots.name, NULL)
             FROM found WHERE found.id = snapshots.id",
        )?;
        self.meta.load_datasets()?;
        if !self.meta.features.contains(&Feature::Datasets) {
            self.run(
                "INSERT INTO found SELECT DISTINCT dataset, NULL, NULL FROM (SELECT id AS dataset FROM datasets
                     UNION ALL SELECT dataset FROM old_inodes) WHERE dataset",
            )?;
            self.judge("datasets in a store that does not name that feature", |auditor| {
                auditor.meta.use_datasets()
            })?;
        }
        self.run(&FIND_MEMBERS.replace("$OLD", "1"))?;
        for table in Table::ALL {
            let (name, owner) = (table.name(), table.owner());
            let is_stray = format!(
                "it.{owner} = members.inode AND it.dataset != members.dataset AND EXISTS (SELECT 1 FROM snapshots
                     WHERE snapshots.dataset = members.dataset AND snapshots.id BETWEEN it.born AND it.died)"
            );
            self.rule(
                "old rows that are not counted to their dataset",
                &format!(
                    "SELECT members.inode, NULL, NULL FROM old_{name} it CROSS JOIN members ON {is_stray}"
                ),
                &format!(
                    "UPDATE old_{name} AS it SET dataset = members.dataset FROM members WHERE {is_stray}"
                ),
            )?;
        }
        Ok(())
    }

    /// The rules of the live tree. What loses its name by them is then offered in its own dataset.
    pub(super) fn borders(&mut self) -> Result<()> {
        self.rule(
            "inodes of a dataset that does not exist",
            "SELECT id, NULL, NULL FROM inodes WHERE dataset AND links AND (id = 1 OR dataset NOT IN (SELECT id FROM datasets))",
            "UPDATE inodes SET dataset = 0 WHERE id IN (SELECT id FROM found)",
        )?;
        self.run(&FIND_MEMBERS.replace("$OLD", "0"))?;
        self.rule(
            "inodes that are not counted to their dataset",
            "SELECT id, members.dataset, NULL FROM members CROSS JOIN inodes ON id = inode
             WHERE inodes.dataset != members.dataset AND (inodes.dataset = 0 OR id IN (SELECT root FROM datasets))",
            "UPDATE inodes SET dataset = value FROM found WHERE found.id = inodes.id",
        )?;
        if self.meta.datasets().next().is_none() {
            return Ok(());
        }
        self.rule(
            "entries that cross the border of a dataset",
            "SELECT directory, position, name FROM entries
             CROSS JOIN inodes folder ON folder.id = directory CROSS JOIN inodes it ON it.id = inode
             WHERE iif(inode IN (SELECT root FROM datasets), directory != 1, it.dataset != folder.dataset)",
            REMOVE_ENTRIES,
        )
        .map(drop)
    }
}
