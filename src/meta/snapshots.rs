//! The list of snapshots. To take one only ends an epoch; `history` does the rest.

use std::collections::BTreeMap;

use rusqlite::{Row, params};
use serde::{Deserialize, Serialize};

use super::{DatasetId, Ino, Meta, Time};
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

    pub fn next(self) -> Self {
        Self(self.0 + 1)
    }
}

/// What a snapshot is known by in every store that has it. `format-3.sql` describes the fields.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Identity {
    pub tag: i64,
    pub revision: i64,
    pub sequence: i64,
}

/// `schema.sql` and `format-3.sql` describe the fields.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Snapshot {
    pub id: SnapshotId,
    pub dataset: DatasetId,
    pub name: Vec<u8>,
    /// As a number of this snapshot.
    pub root: Ino,
    pub created: Time,
    pub is_backdated: bool,
    pub is_held: bool,
    pub alias: Option<SnapshotId>,
    pub files: u64,
    pub logical_bytes: u64,
    pub is_received: bool,
    tag: Option<i64>,
    revision: i64,
    sequence: i64,
    pub(super) next_inode: Ino,
    pub(super) first_new: Ino,
}

/// The name of a snapshot that only a clone sees, and that holds its source still.
pub const PIN: &[u8] = b"";

impl Snapshot {
    pub fn is_pin(&self) -> bool {
        self.name == PIN
    }
}

/// The newest snapshot of each dataset.
#[derive(Default)]
pub(super) struct Newest {
    of: BTreeMap<DatasetId, Snapshot>,
    /// No snapshot has an inode from this one on.
    next_inode: Ino,
}

impl Newest {
    pub fn may_have(&self, ino: Ino) -> bool {
        ino < self.next_inode
    }

    /// The newest that sees what lies in a dataset.
    pub fn covering(&self, dataset: DatasetId) -> Option<&Snapshot> {
        [DatasetId::WHOLE, dataset].iter().filter_map(|it| self.of.get(it)).max_by_key(|it| it.id)
    }
}

/// What the column has, in which no two may be the same.
fn stored_name(dataset: DatasetId, name: &[u8]) -> Vec<u8> {
    let prefix = if dataset == DatasetId::WHOLE { String::new() } else { format!("{}/", dataset.0) };
    [prefix.as_bytes(), name].concat()
}

fn read(row: &Row<'_>) -> rusqlite::Result<Snapshot> {
    let (id, name): (SnapshotId, Vec<u8>) = (row.get(0)?, row.get(1)?);
    let number = |column| row.get(column).map(|number: i64| number as u64);
    Ok(Snapshot {
        id,
        name: name.rsplit(|byte| *byte == b'/').next().unwrap_or_default().to_vec(),
        created: Time { seconds: row.get(2)?, nanoseconds: 0 },
        files: row.get(3)?,
        logical_bytes: number(4)?,
        next_inode: row.get(5)?,
        first_new: row.get(6)?,
        dataset: row.get(7)?,
        root: id.ino(Ino(number(8)?)),
        is_held: row.get(9)?,
        is_backdated: row.get(10)?,
        alias: row.get::<_, Option<i64>>(11)?.map(|alias| SnapshotId(alias as u64)),
        tag: row.get(12)?,
        revision: row.get(13)?,
        sequence: row.get::<_, Option<i64>>(14)?.unwrap_or(id.0 as i64),
        is_received: row.get(15)?,
    })
}

fn random() -> i64 {
    i64::from_le_bytes(host::random())
}

impl Meta {
    pub fn identity(&self, snapshot: &Snapshot) -> Identity {
        let Snapshot { id, created, revision, sequence, .. } = *snapshot;
        let tag = snapshot.tag.unwrap_or_else(|| self.secret.derive("tag", [id.0, created.seconds as u64]));
        Identity { tag, revision, sequence }
    }

    /// Those of every dataset, oldest first.
    pub fn all_snapshots(&self) -> Result<Vec<Snapshot>> {
        Ok(self.snapshots_and_pins()?.into_iter().filter(|it| !it.is_pin()).collect())
    }

    pub fn snapshots_and_pins(&self) -> Result<Vec<Snapshot>> {
        self.rows("SELECT * FROM snapshots WHERE id > 0 AND name NOT NULL ORDER BY id", [], read)
    }

    /// Oldest first.
    pub fn snapshots(&self, dataset: DatasetId) -> Result<Vec<Snapshot>> {
        self.snapshots_after(dataset, SnapshotId::LIVE, u32::MAX)
    }

    pub fn snapshots_after(
        &self,
        dataset: DatasetId,
        after: SnapshotId,
        limit: u32,
    ) -> Result<Vec<Snapshot>> {
        let sql = "SELECT * FROM snapshots WHERE dataset = ? AND id > ? AND +name != ? ORDER BY id LIMIT ?";
        self.rows(sql, params![dataset, after, stored_name(dataset, PIN), limit], read)
    }

    /// The next of a series, which may be a pin.
    pub(super) fn snapshot_after(&self, dataset: DatasetId, after: SnapshotId) -> Result<Option<SnapshotId>> {
        let sql =
            "SELECT id FROM snapshots WHERE dataset = ? AND id > ? AND name NOT NULL ORDER BY id LIMIT 1";
        self.value(sql, params![dataset, after])
    }

    /// Those that see what lies in a dataset: its own, and those of the whole filesystem. Oldest first.
    pub fn snapshots_covering(&self, dataset: DatasetId) -> Result<Vec<Snapshot>> {
        let mut snapshots = self.snapshots(dataset)?;
        if dataset != DatasetId::WHOLE {
            snapshots.extend(self.snapshots(DatasetId::WHOLE)?);
            snapshots.sort_by_key(|it| it.id);
        }
        Ok(snapshots)
    }

    pub fn snapshot_named(&self, dataset: DatasetId, name: &[u8]) -> Result<Option<Snapshot>> {
        let found = self.row("SELECT * FROM snapshots WHERE name = ?", [stored_name(dataset, name)], read)?;
        Ok(found.filter(|found| found.dataset == dataset))
    }

    /// `None` once it is deleted.
    pub fn snapshot(&self, id: SnapshotId) -> Result<Option<Snapshot>> {
        self.row("SELECT * FROM snapshots WHERE id = ? AND name NOT NULL", [id], read)
    }

    pub fn is_deleted(&self, id: SnapshotId) -> Result<bool> {
        Ok(!self.exists("SELECT 1 FROM snapshots WHERE id = ? AND name NOT NULL", [id])?)
    }

    /// Where it shows, from the root of the filesystem.
    pub fn path_of(&self, snapshot: &Snapshot) -> Result<Vec<u8>> {
        let top = match snapshot.dataset {
            DatasetId::WHOLE => Vec::new(),
            dataset => [b"/", &self.dataset_name(dataset)?[..]].concat(),
        };
        Ok([&top[..], b"/.snapshots/", &snapshot.name].concat())
    }

    fn own_snapshot_before(&self, dataset: DatasetId, epoch: SnapshotId) -> Result<Option<SnapshotId>> {
        let sql = "SELECT id FROM snapshots WHERE dataset = ? AND id < ? AND name NOT NULL ORDER BY id DESC LIMIT 1";
        self.value(sql, params![dataset, epoch])
    }

    /// The last one before an epoch that sees what lies in a dataset.
    pub fn snapshot_before(&self, dataset: DatasetId, epoch: SnapshotId) -> Result<Option<SnapshotId>> {
        let own = self.own_snapshot_before(dataset, epoch)?;
        Ok(if dataset == DatasetId::WHOLE {
            own
        } else {
            own.max(self.own_snapshot_before(DatasetId::WHOLE, epoch)?)
        })
    }

    /// Of the dataset's own series.
    pub fn newest_snapshot(&self, dataset: DatasetId) -> Result<Option<Snapshot>> {
        Ok(self.snapshots(dataset)?.pop())
    }

    /// Follows each change to a dataset's list.
    pub(super) fn find_newest(&mut self, dataset: DatasetId) -> Result<()> {
        let newest = self.own_snapshot_before(dataset, SnapshotId::END)?;
        self.newest.of.remove(&dataset);
        if let Some(newest) = newest.map(|id| self.snapshot(id)).transpose()?.flatten() {
            self.newest.next_inode = self.newest.next_inode.max(newest.next_inode);
            self.newest.of.insert(dataset, newest);
        }
        Ok(())
    }

    /// Gives the epoch that has ended.
    pub(super) fn end_epoch(&mut self) -> Result<SnapshotId> {
        let epoch = self.epoch();
        require(epoch < SnapshotId::END, libc::ENOSPC)?;
        self.write_deferred()?;
        self.totals.next_snapshot = epoch.next();
        Ok(epoch)
    }

    /// No change may be under way, and every written byte must be in a chunk map. Its `time` is in seconds since 1970.
    pub fn add_snapshot(
        &mut self,
        dataset: DatasetId,
        name: &[u8],
        time: Option<i64>,
        alias: Option<SnapshotId>,
    ) -> Result<()> {
        self.edited = Some(host::now());
        let (of, now) = (self.dataset(dataset)?, Time::now().seconds);
        let (id, created) = (self.end_epoch()?, time.unwrap_or(now));
        let next_inode = self.totals.next_inode;
        let follows = self.newest.of.get(&dataset).map_or(0, |newest| newest.sequence.saturating_add(1));
        self.change(
            "INSERT INTO snapshots VALUES (?1, ?2, ?3, ?4, ?5, ?6, ?6, ?7, ?8, 0, ?9, ?10, ?11, 0, ?12, 0)",
            params![
                id,
                stored_name(dataset, name),
                created,
                of.files.0 as i64,
                of.logical_bytes.0 as i64,
                next_inode,
                dataset,
                of.root,
                created < now,
                alias,
                random(),
                follows.max(id.0 as i64)
            ],
        )?;
        self.find_newest(dataset)
    }

    /// Makes a dataset's newest snapshot the copy of one in another store.
    pub fn mark_received(
        &mut self,
        dataset: DatasetId,
        identity: Identity,
        is_backdated: bool,
    ) -> Result<()> {
        let (Identity { tag, revision, sequence }, id) =
            (identity, self.newest.of.get(&dataset).map(|it| it.id));
        let sql = "UPDATE snapshots SET (tag, revision, sequence, backdated, received) = (?, ?, ?, ?, 1) WHERE id = ?";
        self.change(sql, params![tag, revision, sequence, is_backdated, id])?;
        self.find_newest(dataset)
    }

    /// For one that may no longer be what other stores have under its tag.
    pub fn revise_snapshot(&mut self, snapshot: &Snapshot) -> Result<()> {
        self.change("UPDATE snapshots SET revision = ? WHERE id = ?", params![random(), snapshot.id])?;
        self.find_newest(snapshot.dataset)
    }

    /// Gives a snapshot a record unless it has one. An audit sees to its totals.
    pub(super) fn add_lost_snapshot(&mut self, id: SnapshotId, dataset: DatasetId) -> Result<()> {
        let name = stored_name(dataset, format!("lost+found-{}", id.0).as_bytes());
        let (next_inode, root) = (self.totals.next_inode, self.dataset(dataset)?.root);
        self.change(
            "INSERT OR IGNORE INTO snapshots VALUES (?, ?, ?, 0, 0, ?, 0, ?, ?, 0, 0, NULL, NULL, 0, NULL, 0)",
            params![id, name, Time::now().seconds, next_inode, dataset, root],
        )?;
        self.find_newest(dataset)
    }

    pub fn hold_snapshot(&mut self, id: SnapshotId, is_held: bool) -> Result<()> {
        self.edited = Some(host::now());
        self.change("UPDATE snapshots SET held = ? WHERE id = ?", params![is_held, id])
    }

    /// [`Self::erase_deleted_snapshots`] then frees what it held.
    pub fn delete_snapshot(&mut self, snapshot: &Snapshot) -> Result<()> {
        self.edited = Some(host::now());
        self.change("UPDATE snapshots SET name = NULL WHERE id = ?", [snapshot.id])?;
        self.find_newest(snapshot.dataset)
    }
}
