//! The rules of the namespace. No mend drops an inode: what has lost its place goes to `lost+found`.

use rusqlite::params;

use super::{Auditor, REMOVE_ENTRIES, expand};
use crate::error::Result;
use crate::meta::sql::blob;
use crate::meta::{DatasetId, Ino, Inode, Meta, Time};

const COUNT_NAMES: &str =
    "DELETE FROM names; INSERT INTO names SELECT inode, count(*), min(directory) FROM entries GROUP BY inode";

const UNREACHABLE: &str = "
    WITH RECURSIVE reached (id) AS (
        SELECT id << $BITS | 1 FROM trees
        UNION SELECT inode FROM names WHERE directory NOT IN (SELECT inode FROM names)
        UNION SELECT inode FROM reached CROSS JOIN entries ON directory = reached.id
              CROSS JOIN inodes ON inodes.id = inode WHERE mode & $KIND = $DIRECTORY)
    SELECT id, NULL, NULL FROM names CROSS JOIN inodes ON id = inode
    WHERE mode & $KIND = $DIRECTORY AND id >> $BITS IN trees AND id NOT IN reached";

impl Auditor<'_> {
    pub(super) fn inodes(&mut self) -> Result<()> {
        for table in ["inodes", "old_inodes"] {
            self.rule(
                "inodes with impossible values",
                &format!(
                    "SELECT id, NULL, NULL FROM {table}
                     WHERE (mode | uid | gid | links | device | atime_ns | mtime_ns | ctime_ns | slot) >> 32
                        OR (id | size | holes | resume | parent) < 0 OR max(size, holes, resume) > $MAX_SIZE"
                ),
                &format!(
                    "DELETE FROM {table} WHERE id < 0;
                     UPDATE {table} SET mode = mode & 0xffff, uid = uid & 0xffffffff, gid = gid & 0xffffffff,
                         links = links & 0xffffffff, device = device & 0xffffffff, parent = max(parent, 0),
                         size = size & ($MAX_SIZE - 1), holes = 0, resume = 0, slot = slot & 0x7fff,
                         atime_ns = atime_ns & 0x3fffffff, mtime_ns = mtime_ns & 0x3fffffff,
                         ctime_ns = ctime_ns & 0x3fffffff
                     WHERE id IN (SELECT id FROM found)"
                ),
            )?;
        }
        self.rule(
            "inodes that belong to no tree",
            "SELECT id, NULL, NULL FROM inodes WHERE id > $NUMBER AND id >> $BITS NOT IN trees
               AND id >> $BITS NOT IN (SELECT id FROM snapshots WHERE name IS NULL)",
            "DELETE FROM inodes WHERE id IN (SELECT id FROM found)",
        )?;
        self.epochs()?;
        let (uid, gid) = (rustix::process::geteuid().as_raw(), rustix::process::getegid().as_raw());
        let now = Time::now().seconds;
        self.rule(
            "inodes that are missing, though their contents are there",
            "SELECT id, NULL, NULL
             FROM (SELECT id << $BITS | 1 AS id FROM trees UNION SELECT root FROM datasets WHERE id
                   UNION SELECT directory FROM entries UNION SELECT inode FROM file_runs)
             WHERE id NOT IN (SELECT id FROM inodes) AND id >> $BITS IN trees",
            &format!(
                "INSERT INTO inodes (id, mode, uid, gid, links, size, holes, atime, atime_ns, mtime, mtime_ns,
                                     ctime, ctime_ns, device, parent, born, dataset)
                 SELECT id, iif(id IN (SELECT inode FROM file_runs), $FILE | 0x180, $DIRECTORY | 0x1c0),
                        {uid}, {gid}, 1, 0, 0, {now}, 0, {now}, 0, {now}, 0, 0, 0,
                        (SELECT coalesce(max(died) + 1, 0) FROM old_inodes WHERE old_inodes.id = found.id),
                        (SELECT coalesce(max(dataset), 0) FROM entries CROSS JOIN inodes child ON child.id = inode
                         WHERE directory = found.id AND found.id != 1)
                 FROM found"
            ),
        )?;
        self.rule(
            "inodes whose type does not fit their contents",
            "SELECT id, kind, NULL FROM (
                 SELECT id, mode, CASE
                     WHEN id & $NUMBER = 1 OR id IN (SELECT root FROM datasets WHERE id) THEN $DIRECTORY
                     WHEN extents NOT NULL OR EXISTS (SELECT 1 FROM file_runs WHERE inode = id) THEN $FILE
                     WHEN target NOT NULL THEN $SYMLINK
                     WHEN EXISTS (SELECT 1 FROM entries WHERE directory = id) THEN $DIRECTORY
                     WHEN mode & $KIND = $SYMLINK THEN $FILE END AS kind FROM inodes)
             WHERE kind != mode & $KIND",
            "UPDATE inodes SET mode = mode & ~$KIND | value FROM found WHERE found.id = inodes.id",
        )?;
        self.rule(
            "missing inodes that have xattrs",
            "SELECT DISTINCT inode, NULL, NULL FROM xattrs WHERE inode NOT IN (SELECT id FROM inodes)",
            "DELETE FROM xattrs WHERE inode IN (SELECT id FROM found)",
        )
        .map(drop)
    }

    pub(super) fn entries(&mut self) -> Result<()> {
        self.rule(
            "entries that lead nowhere, or have an impossible name",
            "SELECT directory, position, name FROM entries
             WHERE NOT EXISTS (SELECT 1 FROM inodes WHERE id = directory AND mode & $KIND = $DIRECTORY)
                OR inode NOT IN (SELECT id FROM inodes) OR inode & $NUMBER = 1
                OR inode >> $BITS != directory >> $BITS
                OR length(name) NOT BETWEEN 1 AND 255 OR name IN (x'2e', x'2e2e')
                OR instr(name, x'2f') OR instr(name, x'00')",
            REMOVE_ENTRIES,
        )?;
        ["entries", "old_entries"].into_iter().try_for_each(|table| self.positions(table))
    }

    fn positions(&mut self, table: &str) -> Result<()> {
        self.meta.each(&format!("SELECT directory, position, name FROM {table}"), [], |row| {
            let (directory, position, name): (i64, i64, _) = (row.get(0)?, row.get(1)?, blob(row, 2)?);
            if position as u64 != self.meta.position(name) {
                self.note("INSERT INTO found VALUES (?, ?, ?)", params![directory, position, name])?;
            }
            self.progress.advance(1)
        })?;
        let sql = format!(
            "UPDATE OR IGNORE {table} SET position = ?, extra = 1 WHERE (directory, position, name) = (?, ?, ?)"
        );
        self.judge("entries that cannot be looked up", |auditor| {
            auditor.meta.each("SELECT id, value, name FROM found", [], |row| {
                let (directory, old, name): (i64, i64, _) = (row.get(0)?, row.get(1)?, blob(row, 2)?);
                auditor.note(&sql, params![auditor.meta.position(name), directory, old, name])
            })?;
            auditor.run(&REMOVE_ENTRIES.replacen("entries", table, 1))
        })
        .map(drop)
    }

    pub(super) fn tree(&mut self) -> Result<()> {
        self.run(COUNT_NAMES)?;
        self.rule(
            "second names of directories",
            "SELECT directory, position, name FROM (
                 SELECT directory, position, name,
                        row_number() OVER (PARTITION BY inode ORDER BY directory != parent) AS rank
                 FROM entries CROSS JOIN inodes ON id = inode
                 WHERE inode IN (SELECT inode FROM names WHERE count > 1) AND mode & $KIND = $DIRECTORY)
             WHERE rank > 1",
            &format!("{REMOVE_ENTRIES}; {COUNT_NAMES}"),
        )?;

        self.run(&format!("INSERT INTO found {UNREACHABLE}"))?;
        self.judge("directories that lie in a loop", |auditor| {
            // Without its name one of them counts as lost, and takes the others with it.
            let first = expand(&format!("{UNREACHABLE} LIMIT 1"));
            while let Some(ino) = auditor.meta.value::<Ino>(&first, [])? {
                auditor.meta.change("DELETE FROM entries WHERE inode = ?", [ino])?;
                auditor.run(COUNT_NAMES)?;
            }
            Ok(())
        })?;

        self.run(
            "INSERT INTO found SELECT id, NULL, NULL FROM inodes
             WHERE id NOT IN (SELECT inode FROM names) AND id & $NUMBER != 1 AND id >> $BITS IN trees
               AND (links > 0 OR id NOT IN (SELECT inode FROM orphans) OR id IN (SELECT root FROM datasets)
                    OR parent != id AND EXISTS (SELECT 1 FROM entries WHERE directory = id))",
        )?;
        self.judge("inodes without a name, which belong in lost+found", |auditor| {
            auditor.each_found(|meta, ino, _| meta.adopt(&mut meta.inode(Ino(ino))?, &format!("#{ino}")))?;
            auditor.run(COUNT_NAMES)
        })?;

        self.rule(
            "directories with a wrong parent",
            "SELECT id, coalesce(directory, id), NULL FROM inodes LEFT JOIN names ON inode = id
             WHERE mode & $KIND = $DIRECTORY AND (count OR id & $NUMBER = 1) AND id >> $BITS IN trees
               AND parent != coalesce(directory, id)",
            "UPDATE inodes SET parent = value FROM found WHERE found.id = inodes.id",
        )?;
        self.rule(
            "entries that their inode does not lead back to",
            "SELECT directory, position, name FROM entries CROSS JOIN inodes ON id = inode
             WHERE NOT extra AND (parent, slot) != (directory, position >> $SLOT)",
            "UPDATE entries SET extra = 1 WHERE (directory, position, name) IN (SELECT id, value, name FROM found)",
        )?;
        self.rule(
            "inodes with a wrong link count",
            "SELECT id, due, NULL FROM (
                 SELECT id, links, iif(mode & $KIND = $DIRECTORY,
                     (SELECT 2 + count(*) FROM entries CROSS JOIN inodes child ON child.id = entries.inode
                      WHERE entries.directory = inodes.id AND child.mode & $KIND = $DIRECTORY), count) AS due
                 FROM inodes LEFT JOIN names ON inode = id
                 WHERE (count OR id & $NUMBER = 1) AND id >> $BITS IN trees)
             WHERE links != due",
            "UPDATE inodes SET links = value FROM found WHERE found.id = inodes.id",
        )?;
        self.rule(
            "inodes that have a name but are listed as deleted",
            "SELECT inode, NULL, NULL FROM orphans WHERE inode IN (SELECT inode FROM names) OR inode <= 1",
            "DELETE FROM orphans WHERE inode IN (SELECT id FROM found)",
        )
        .map(drop)
    }
}

impl Meta {
    /// A new empty file in `lost+found`, which only the owner of the filesystem can read.
    pub fn add_lost_file(&mut self, name: &str) -> Result<Inode> {
        let root = self.inode(Ino::ROOT)?;
        let mut file = Inode::new(libc::S_IFREG | 0o600, root.uid, root.gid);
        file.ino = self.new_ino()?;
        self.adopt(&mut file, name).map(|()| file)
    }

    /// Enters an inode that has no name in the `lost+found` of its dataset; or in the root, if it is a dataset's.
    fn adopt(&mut self, inode: &mut Inode, name: &str) -> Result<()> {
        let mut folder = match self.dataset_at(inode) {
            Some(_) => self.inode(Ino::ROOT)?,
            None => self.lost_and_found(inode.dataset)?,
        };
        let name = self.first_name(folder.ino, name, |_| false)?;
        self.add_name(&mut folder, &name, inode)
    }

    fn lost_and_found(&mut self, dataset: DatasetId) -> Result<Inode> {
        let Inode { uid, gid, .. } = self.inode(Ino::ROOT)?;
        let mut root = self.inode(self.dataset(dataset).map_or(Ino::ROOT, |it| it.root))?;
        // Not one that another user has made, and could read.
        let name = self.first_name(root.ino, "lost+found", |it| {
            it.is_directory() && (it.uid, it.dataset) == (uid, root.dataset)
        })?;
        if let Some(ino) = self.entry(root.ino, &name)? {
            return self.inode(ino);
        }
        let mut folder = Inode::new(libc::S_IFDIR | 0o700, uid, gid);
        (folder.ino, folder.dataset) = (self.new_ino()?, root.dataset);
        self.add_name(&mut root, &name, &mut folder).map(|()| folder)
    }

    /// The first of `name`, `name.1` and so on that is free, or names an inode that `will_do`.
    pub(super) fn first_name(
        &self,
        directory: Ino,
        name: &str,
        will_do: impl Fn(&Inode) -> bool,
    ) -> Result<Vec<u8>> {
        let (mut candidate, mut suffix) = (name.to_owned(), 0u64);
        while let Some(ino) = self.entry(directory, candidate.as_bytes())?
            && !will_do(&self.inode(ino)?)
        {
            suffix += 1;
            candidate = format!("{name}.{suffix}");
        }
        Ok(candidate.into_bytes())
    }

    fn add_name(&mut self, parent: &mut Inode, name: &[u8], inode: &mut Inode) -> Result<()> {
        if inode.is_directory() {
            inode.links = inode.links.max(2);
            parent.links = parent.links.saturating_add(1);
        } else {
            inode.links = 1;
        }
        parent.touch();
        self.save(parent)?;
        self.enter(parent.ino, name, inode)
    }
}
