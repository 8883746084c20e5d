//! The rules of epochs, and of the names in snapshots.
//!
//! Checking each snapshot as a whole would take time for every file in every one of them. So each old
//! row is checked once, in the newest snapshot that sees it.

use rusqlite::params;

use super::Auditor;
use crate::error::Result;
use crate::meta::entries::SLOT_SHIFT;
use crate::meta::history::Table;
use crate::meta::{DatasetId, Ino, Inode, Meta, SnapshotId, Time};

/// For a row `it` of an old table; NULL if only deleted snapshots see it.
pub(super) const VIEWER: &str =
    "nullif(max(
    coalesce((SELECT max(id) FROM snapshots WHERE dataset = 0 AND id BETWEEN it.born AND it.died AND name NOT NULL), 0),
    coalesce((SELECT max(id) FROM snapshots
              WHERE dataset = it.dataset AND id BETWEEN it.born AND it.died AND name NOT NULL), 0)), 0)";
/// Not even a deleted one does.
const IS_UNSEEN: &str = "NOT EXISTS (SELECT 1 FROM snapshots WHERE dataset IN (0, it.dataset) AND id BETWEEN it.born AND it.died)";

impl Auditor<'_> {
    pub(super) fn epochs(&mut self) -> Result<()> {
        self.rule(
            "snapshots whose record makes no sense",
            "SELECT id, NULL, NULL FROM snapshots WHERE id < 1 OR id >> 63 - $BITS
                 OR (next_inode | first_new | dataset) < 0",
            "DELETE FROM snapshots WHERE id < 1 OR id >> 63 - $BITS;
             UPDATE snapshots SET next_inode = $NUMBER, first_new = 0, dataset = max(dataset, 0)
             WHERE id IN (SELECT id FROM found)",
        )?;
        self.datasets()?;
        let epoch = self.meta.with_unused_ids()?.next_snapshot.0;
        for (table, first, key) in Table::ALL.map(|it| (it.name(), it.owner(), it.key())) {
            let (live, old) = (
                format!("born < 0 OR born > {epoch}"),
                "(born | dataset) < 0 OR died < max(born, 1) OR died >> 63 - $BITS",
            );
            self.rule(
                "rows of an impossible epoch",
                &format!(
                    "SELECT {first}, NULL, NULL FROM {table} WHERE {live}
                     UNION ALL SELECT {first}, NULL, NULL FROM old_{table} WHERE {old}"
                ),
                &format!("UPDATE {table} SET born = 0 WHERE {live}; DELETE FROM old_{table} WHERE {old}"),
            )?;
            // A salvage makes such rows, since it does not know the dataset of what it has lost.
            let is_astray = format!("{IS_UNSEEN} AND died IN (SELECT id FROM snapshots)");
            self.rule(
                "old rows that no snapshot sees",
                &format!("SELECT {first}, NULL, NULL FROM old_{table} it WHERE {is_astray}"),
                &format!("DELETE FROM old_{table} AS it WHERE {is_astray}"),
            )?;
            self.run(&format!(
                "INSERT INTO found SELECT DISTINCT died, NULL, NULL FROM old_{table} it WHERE {IS_UNSEEN}"
            ))?;
            self.judge("snapshots that have rows but no record", |auditor| {
                auditor.each_found(|meta, id, _| {
                    meta.add_lost_snapshot(SnapshotId(id), meta.guess_series(SnapshotId(id))?)
                })
            })?;
            let same = key.split(", ").map(|column| format!("it.{column}")).collect::<Vec<_>>().join(", ");
            for (later, end) in [(table.to_owned(), "1 << 62"), (format!("old_{table}"), "it.died")] {
                let earlier = format!("FROM old_{table} WHERE ({key}) = ({same}) AND died < {end}");
                let overlaps = format!("EXISTS (SELECT 1 {earlier} AND died >= it.born)");
                self.rule(
                    "rows that a snapshot would see twice",
                    &format!("SELECT {first}, NULL, NULL FROM {later} it WHERE {overlaps}"),
                    &format!(
                        "UPDATE {later} AS it SET born = (SELECT max(died) + 1 {earlier}) WHERE {overlaps}"
                    ),
                )?;
            }
        }
        Ok(())
    }

    pub(super) fn history(&mut self) -> Result<()> {
        for snapshot in self.meta.snapshots_and_pins()? {
            if self.meta.find_inode(snapshot.root)?.is_none() {
                self.found(snapshot.id, snapshot.root)?;
            }
        }
        self.judge("snapshots without a root", |auditor| {
            auditor.each_found(|meta, _, root| meta.add_old_folder(Ino(root)))
        })?;

        let meta = &*self.meta;
        meta.each(&format!("SELECT directory, inode, {VIEWER}, name FROM old_entries it"), [], |row| {
            let Some(tree) = row.get::<_, Option<SnapshotId>>(2)? else { return Ok(()) };
            let find = |column| meta.find_inode(tree.ino(Ino(row.get::<_, i64>(column)? as u64)));
            let name: Vec<u8> = row.get(3)?;
            let leads_on = find(0)?.is_some_and(|folder| folder.is_directory()) && find(1)?.is_some();
            if !leads_on {
                self.note("INSERT INTO found VALUES (?, ?, ?)", params![row.get_ref(0)?, tree, name])?;
            }
            self.progress.advance(1)
        })?;
        self.judge("entries of snapshots that lead nowhere", |auditor| {
            auditor.run(
                "DELETE FROM old_entries WHERE EXISTS (SELECT 1 FROM found
                     WHERE found.id = directory AND found.name = old_entries.name AND value BETWEEN born AND died)",
            )
        })?;

        let meta = &*self.meta;
        meta.each(
            &format!("SELECT id, {VIEWER} FROM old_inodes it WHERE links > 0 AND id != 1"),
            [],
            |row| {
                let (ino, Some(tree)): (Ino, Option<SnapshotId>) = row.try_into()? else { return Ok(()) };
                if let Some(inode) = meta.find_inode(tree.ino(ino))?
                    && meta.names(&inode)?.is_empty()
                    && meta.snapshot(tree)?.is_some_and(|it| it.root != inode.ino)
                {
                    self.found(ino, tree)?;
                }
                self.progress.advance(1)
            },
        )?;
        self.judge("inodes without a name in a snapshot, which belong in its lost+found", |auditor| {
            // Some may only have lost the way back to their entries.
            auditor.run(
                "UPDATE entries SET extra = 1 WHERE inode IN (SELECT id FROM found);
                 UPDATE old_entries SET extra = 1 WHERE inode IN (SELECT id FROM found)",
            )?;
            auditor.each_found(|meta, ino, tree| meta.adopt_in_snapshot(SnapshotId(tree).ino(Ino(ino))))
        })
        .map(drop)
    }
}

impl Meta {
    /// Whose a lost snapshot was: a dataset's, if all the rows that it was the last to see lie in there.
    fn guess_series(&self, id: SnapshotId) -> Result<DatasetId> {
        let sql = Table::ALL
            .map(|it| format!("SELECT dataset FROM old_{} WHERE died = ?1", it.name()))
            .join(" UNION ");
        Ok(match self.rows(&sql, [id], |row| row.get(0))?[..] {
            [only] if self.dataset(only).is_ok() => only,
            _ => DatasetId::WHOLE,
        })
    }

    fn adopt_in_snapshot(&mut self, ino: Ino) -> Result<()> {
        let tree = ino.snapshot();
        let Some((inode, root)) = self.find_inode(ino)?.zip(self.snapshot(tree)?.map(|it| it.root)) else {
            return Ok(());
        };
        if !self.names(&inode)?.is_empty() {
            return Ok(());
        }
        let uid = self.inode(Ino::ROOT)?.uid;
        let name = self.first_name(root, "lost+found", |it| it.is_directory() && it.uid == uid)?;
        let folder = match self.entry(root, &name)? {
            Some(folder) => folder,
            None => {
                let folder = tree.ino(self.new_ino()?);
                self.add_old_folder(folder)?;
                self.add_old_name(root, &name, folder).map(|()| folder)?
            }
        };
        let name = self.first_name(folder, &format!("#{}", ino.number().0), |_| false)?;
        self.add_old_name(folder, &name, ino)
    }

    /// Makes a folder that only its own snapshot has, and only the owner of the filesystem can read.
    fn add_old_folder(&mut self, folder: Ino) -> Result<()> {
        let Inode { uid, gid, .. } = self.inode(Ino::ROOT)?;
        self.change(
            "INSERT INTO old_inodes VALUES (?1, ?2, ?3, ?4, 2, 0, 0, ?6, 0, ?6, 0,
                 ?6, 0, 0, 0, 0, 0, NULL, NULL, 0, NULL, 0, ?5, ?5, (SELECT dataset FROM snapshots WHERE id = ?5))",
            params![folder.number(), libc::S_IFDIR | 0o700, uid, gid, folder.snapshot(), Time::now().seconds],
        )
    }

    /// Gives an old inode a name in one snapshot.
    fn add_old_name(&mut self, directory: Ino, name: &[u8], ino: Ino) -> Result<()> {
        let (tree, directory, ino, position) =
            (ino.snapshot(), directory.number(), ino.number(), self.position(name));
        self.change(
            "REPLACE INTO old_entries VALUES (?1, ?2, ?3, ?4, 0, ?5, ?5, (SELECT dataset FROM snapshots WHERE id = ?5))",
            params![directory, position, name, ino, tree],
        )?;
        self.change(
            "UPDATE old_inodes SET parent = ?, slot = ? WHERE id = ? AND ? BETWEEN born AND died",
            params![directory, position >> SLOT_SHIFT, ino, tree],
        )
    }
}
