//! What snapshots see. They share the live rows, and a row moves to the history only when it changes.
//! `schema.sql` has the rules.

use std::collections::BTreeMap;
use std::ops::Range;

use rusqlite::params;

use super::extent::MAX_FILE_SIZE;
use super::{DatasetId, Feature, Format, Ino, Meta, SnapshotId};
use crate::error::Result;

/// The rows of a table that meet a condition, as the tree of epoch `?1` has them.
macro_rules! as_of {
    ($columns:expr, $table:literal, $condition:literal) => {
        concat!(
            concat!("SELECT ", $columns, " FROM ", $table, " WHERE ", $condition, " AND born <= ?1"),
            concat!(" UNION ALL SELECT ", $columns, " FROM old_", $table, " WHERE ", $condition),
            " AND ?1 < 1 << 62 AND born <= ?1 AND died >= ?1"
        )
    };
}

/// The same rows and those of other epochs, with a first column that says whether the tree has each.
/// It is for reading in order: a filter would run to the end of a table that has no more rows for the tree.
macro_rules! of_any_epoch {
    ($columns:expr, $table:literal, $condition:literal, $order:literal) => {
        concat!(
            concat!("SELECT born <= ?1, ", $columns, " FROM ", $table, " WHERE ", $condition),
            concat!(" UNION ALL SELECT born <= ?1 AND died >= ?1, ", $columns, " FROM old_", $table),
            concat!(" WHERE ", $condition, " AND ?1 < 1 << 62 ORDER BY ", $order)
        )
    };
}
pub(super) use {as_of, of_any_epoch};

impl SnapshotId {
    /// As an epoch, it stands for the live tree: it is later than any other.
    pub(super) const PRESENT: Self = Self(1 << 62);
}

/// A table that has a history.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Table {
    Inodes,
    Entries,
    Runs,
    Xattrs,
}

macro_rules! shared_inode_columns {
    () => {
        "id, mode, uid, gid, links, size, holes, atime, atime_ns, mtime, mtime_ns, ctime, ctime_ns, device, parent,
         resume, scattered, extents, target, slot, age, flags"
    };
}

impl Table {
    pub const ALL: [Self; 4] = [Self::Inodes, Self::Entries, Self::Runs, Self::Xattrs];

    pub fn name(self) -> &'static str {
        ["inodes", "entries", "file_runs", "xattrs"][self as usize]
    }

    /// The column that names the inode whose row it is.
    pub fn owner(self) -> &'static str {
        ["id", "directory", "inode", "inode"][self as usize]
    }

    pub fn key(self) -> &'static str {
        ["id", "directory, position, name", "inode, start", "inode, name"][self as usize]
    }

    /// Those that come before `born`.
    pub fn columns(self) -> &'static str {
        [
            shared_inode_columns!(),
            "directory, position, name, inode, extra",
            "inode, start, run, checksum",
            "inode, name, value",
        ][self as usize]
    }

    /// To select it reads all the pages that dropping a row needs.
    pub fn deepest(self) -> &'static str {
        ["mode", "inode", "(SELECT hash FROM runs WHERE id = run)", "length(value)"][self as usize]
    }

    /// The column by which a row holds references.
    pub fn held(self) -> &'static str {
        ["extents", "NULL", "run", "NULL"][self as usize]
    }
}

/// The newest snapshot that may see the rows of a live inode, and the dataset that the inode lies in.
#[derive(Clone, Copy)]
pub(super) struct Viewer {
    pub id: SnapshotId,
    pub dataset: DatasetId,
}

/// For each dataset and the whole filesystem: its snapshots, oldest first, and then the live tree.
pub struct Trees {
    pub epochs: BTreeMap<DatasetId, Vec<SnapshotId>>,
    format: Format,
}

impl Trees {
    /// The places among a dataset's `epochs` of the trees that have a row of this inode, if it lies in there.
    pub fn seeing(
        &self,
        dataset: DatasetId,
        ino: Ino,
        (born, died): (SnapshotId, SnapshotId),
    ) -> Range<usize> {
        let (born, died) = match self.format {
            Format::One if !ino.is_live() => (ino.snapshot(), ino.snapshot()),
            Format::One => (SnapshotId::PRESENT, died),
            Format::Two | Format::Three => (born, died),
        };
        let epochs = self.epochs.get(&dataset).map_or(&[][..], |epochs| epochs);
        let first = epochs.partition_point(|epoch| *epoch < born);
        first..epochs.partition_point(|epoch| *epoch <= died).max(first)
    }

    /// How many trees have a row that lies in a dataset.
    pub fn viewers(&self, dataset: DatasetId, ino: Ino, (born, died): (SnapshotId, SnapshotId)) -> usize {
        let own = (dataset != DatasetId::WHOLE)
            .then(|| self.seeing(dataset, ino, (born, died.min(SnapshotId::END))));
        self.seeing(DatasetId::WHOLE, ino, (born, died)).len() + own.map_or(0, |own| own.len())
    }
}

impl Meta {
    /// The epoch in which to look for an inode's rows, and the number that they have.
    pub(super) fn locate(&self, ino: Ino) -> (SnapshotId, Ino) {
        match ino.snapshot() {
            SnapshotId::LIVE => (SnapshotId::PRESENT, ino),
            // Each snapshot is a copy of the rows, which have its id in their numbers.
            _ if self.format == Format::One => (SnapshotId::PRESENT, ino),
            snapshot => (snapshot, ino.number()),
        }
    }

    /// The one in which rows are born now.
    pub fn epoch(&self) -> SnapshotId {
        self.totals.next_snapshot
    }

    pub fn trees(&self) -> Result<Trees> {
        let datasets = self.datasets().map(|it| it.id).chain([DatasetId::WHOLE]);
        let mut epochs = BTreeMap::from_iter(datasets.map(|id| (id, Vec::new())));
        for snapshot in self.snapshots_and_pins()? {
            epochs.entry(snapshot.dataset).or_default().push(snapshot.id);
        }
        epochs.values_mut().for_each(|epochs| epochs.push(SnapshotId::PRESENT));
        Ok(Trees { epochs, format: self.format })
    }

    /// Of the datasets whose rows the snapshots of `series` see, the next that has any in a table's history.
    pub(super) fn next_in_history(
        &self,
        table: Table,
        series: DatasetId,
        after: Option<DatasetId>,
    ) -> Result<Option<DatasetId>> {
        let Some(after) = after else { return Ok(Some(series)) };
        if series != DatasetId::WHOLE || !self.features.contains(&Feature::Datasets) {
            return Ok(None);
        }
        self.value(&format!("SELECT min(dataset) FROM old_{} WHERE dataset > ?", table.name()), [after])
    }

    /// For an inode that has a name.
    pub(super) fn newest_viewer(&self, ino: Ino) -> Result<Option<Viewer>> {
        if !self.newest.may_have(ino) {
            return Ok(None);
        }
        let dataset = self.dataset_of(ino)?;
        let newest = self.newest.covering(dataset).filter(|newest| ino < newest.next_inode);
        Ok(newest.map(|newest| Viewer { id: newest.id, dataset }))
    }

    /// The same for an inode that may be an orphan. The snapshot sees the rows that were born by its epoch.
    pub(super) fn last_viewer(&self, ino: Ino) -> Result<Option<Viewer>> {
        let Some(newest) = self.newest_viewer(ino)? else { return Ok(None) };
        match self.orphaned_in(ino)? {
            Some(epoch) => Ok(self.snapshot_before(newest.dataset, epoch)?.map(|id| Viewer { id, ..newest })),
            None => Ok(Some(newest)),
        }
    }

    fn orphaned_in(&self, ino: Ino) -> Result<Option<SnapshotId>> {
        self.value("SELECT epoch FROM orphans WHERE inode = ?", [ino])
    }

    /// Comes before any change to a live inode or its rows. Gives its [`Self::last_viewer`].
    pub(super) fn preserve_inode(&mut self, ino: Ino) -> Result<Option<Viewer>> {
        let Some(viewer) = self.last_viewer(ino)? else { return Ok(None) };
        let sql = "SELECT extents FROM inodes WHERE id = ? AND born <= ?";
        if let Some(packed) =
            self.row(sql, params![ino, viewer.id], |row| row.get::<_, Option<Vec<u8>>>(0))?
        {
            self.change(
                concat!(
                    "INSERT INTO old_inodes SELECT ",
                    shared_inode_columns!(),
                    ", born, ?2, ?3 FROM inodes WHERE id = ?1"
                ),
                params![ino, viewer.id, viewer.dataset],
            )?;
            self.change("UPDATE inodes SET born = ? WHERE id = ?", params![self.epoch(), ino])?;
            self.count_packed_refs(&packed.unwrap_or_default(), 1)?;
        }
        Ok(Some(viewer))
    }

    /// Whether changing a live inode's row would add one to the history.
    fn is_shared_with_snapshot(&self, ino: Ino) -> Result<bool> {
        let Some(viewer) = self.last_viewer(ino)? else { return Ok(false) };
        let sql = "SELECT 1 FROM inodes WHERE id = ? AND born <= ?";
        self.exists(sql, params![ino, viewer.id])
    }

    /// The same for a change to this range of its contents. The reference counts of its runs do not tell.
    pub fn is_in_snapshot(&self, ino: Ino, range: Range<u64>) -> Result<bool> {
        let Some(viewer) = self.last_viewer(ino)? else { return Ok(false) };
        let from = self.run_start_at(ino, range.start.min(MAX_FILE_SIZE))?;
        let sql =
            "SELECT 1 FROM file_runs WHERE inode = ? AND start >= ? AND start < ? AND born <= ? LIMIT 1";
        let runs = params![ino, from, range.end.min(MAX_FILE_SIZE), viewer.id];
        Ok(self.is_shared_with_snapshot(ino)? || self.exists(sql, runs)?)
    }

    /// The same for removing this xattr of it, or with `None` all of them.
    pub fn is_xattr_in_snapshot(&self, ino: Ino, name: Option<&[u8]>) -> Result<bool> {
        let Some(viewer) = self.last_viewer(ino)? else { return Ok(false) };
        let sql =
            "SELECT 1 FROM xattrs WHERE inode = ?1 AND (?2 IS NULL OR name = ?2) AND born <= ?3 LIMIT 1";
        Ok(self.is_shared_with_snapshot(ino)? || self.exists(sql, params![ino, name, viewer.id])?)
    }

    /// The same for removing a name, which changes its entry and two inodes.
    pub fn is_name_in_snapshot(&self, directory: Ino, name: &[u8]) -> Result<bool> {
        let Some(newest) = self.newest_viewer(directory)? else { return Ok(false) };
        let sql = "SELECT inode, born <= ? FROM entries WHERE directory = ? AND position = ? AND name = ?";
        let entry = params![newest.id, directory, self.position(name), name];
        let Some((ino, is_seen)) = self.tuple::<(Ino, bool)>(sql, entry)? else {
            return Ok(false);
        };
        Ok(is_seen || self.is_shared_with_snapshot(directory)? || self.is_shared_with_snapshot(ino)?)
    }

    /// For an orphan that is about to get a name: the snapshots that were taken meanwhile must not see it.
    pub(super) fn renew_orphan(&mut self, ino: Ino) -> Result<()> {
        let Some(newest) = self.newest_viewer(ino)? else { return Ok(()) };
        let Some(orphaned) = self.orphaned_in(ino)? else { return Ok(()) };
        let seen = self.snapshot_before(newest.dataset, orphaned)?.map_or(-1, |viewer| viewer.0 as i64);
        for sql in [
            "UPDATE inodes SET born = ?3 WHERE id = ?1 AND born > ?2",
            "UPDATE xattrs SET born = ?3 WHERE inode = ?1 AND born > ?2",
            "UPDATE file_runs SET born = ?3 WHERE inode = ?1 AND born > ?2",
        ] {
            self.change(sql, params![ino, seen, self.epoch()])?;
        }
        // Not only those since: a purge may have taken it out of earlier ones.
        self.change("/* scan */ UPDATE snapshots SET first_new = ?1 WHERE first_new > ?1", [ino])
    }
}
