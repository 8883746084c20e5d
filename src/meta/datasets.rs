//! Datasets: folders in the root, each with a series of snapshots and sums of its own. `format-3.sql` has the rules.

use std::collections::{BTreeMap, BTreeSet};
use std::num::Wrapping;

use rusqlite::{Row, params};
use serde::{Deserialize, Serialize};

use super::{Ino, Inode, Kind, Meta, SnapshotId, Sum};
use crate::error::{Error, Result, require};

/// Never reused.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct DatasetId(pub u64);

impl DatasetId {
    /// Of a snapshot: the whole filesystem. Of an inode: it lies in no dataset.
    pub const WHOLE: Self = Self(0);

    /// Its folder `.snapshots`, which has no row. No snapshot has the dataset's id, nor an inode of this number.
    pub fn folder(self) -> Ino {
        SnapshotId(self.0).ino(Ino::SNAPSHOTS)
    }

    /// Whether its snapshots see what lies in `other`.
    pub fn covers(self, other: Self) -> bool {
        self == Self::WHOLE || self == other
    }
}

impl Ino {
    /// If it is a folder `.snapshots`: whose.
    pub fn snapshots_of(self) -> Option<DatasetId> {
        (self.number() == Self::SNAPSHOTS).then_some(DatasetId(self.snapshot().0))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Permissions {
    pub mode: u32,
    pub uid: u32,
    pub gid: u32,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Role {
    #[default]
    Writable = 0,
    /// Only a transfer changes it.
    Replica = 1,
    /// A replica whose live tree is on the way from one snapshot to the next.
    Unfinished = 2,
}

/// What a dataset has in common with all its copies, and with no other.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Lineage(i64);

impl Lineage {
    /// Whether it began as a whole filesystem.
    pub fn is_whole(self) -> bool {
        self.0 & 1 == 1
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Dataset {
    pub id: DatasetId,
    pub root: Ino,
    pub quota: Option<u64>,
    pub files: Sum,
    pub logical_bytes: Sum,
    /// Of its folder `.snapshots`, once they have been changed.
    pub permissions: Option<Permissions>,
    pub role: Role,
    /// That of its source, once it has received anything.
    pub lineage: Option<Lineage>,
    /// Whether its privileged programs and its devices work. With `None` they do, until it receives anything.
    pub allows_setuid: Option<bool>,
}

impl Dataset {
    /// Whatever makes no sense in a row is for an audit to report.
    fn read(row: &Row<'_>) -> rusqlite::Result<Self> {
        let number = |column| row.get(column).map(|it: Option<i64>| it.map(|it| it as u64));
        let word = |column| number(column).map(|it| it.unwrap_or(0) as u32);
        let (id, uid, gid) = (row.get(0)?, word(6)?, word(7)?);
        Ok(Self {
            id,
            root: if id == DatasetId::WHOLE { Ino::ROOT } else { Ino(number(1)?.unwrap_or(0)).number() },
            quota: number(2)?,
            files: Wrapping(number(3)?.unwrap_or(0)),
            logical_bytes: Wrapping(number(4)?.unwrap_or(0)),
            permissions: number(5)?.map(|mode| Permissions { mode: mode as u32 & 0o7777, uid, gid }),
            role: match number(8)? {
                Some(0) => Role::Writable,
                Some(1) => Role::Replica,
                _ => Role::Unfinished,
            },
            lineage: row.get::<_, Option<i64>>(9)?.map(Lineage),
            allows_setuid: row.get(10)?,
        })
    }
}

/// All of them, the whole filesystem too. A commit writes those that have changed.
#[derive(Default)]
pub(super) struct Datasets {
    all: BTreeMap<DatasetId, Dataset>,
    changed: BTreeSet<DatasetId>,
}

impl Meta {
    /// Reads what is kept in memory of the datasets and their snapshots.
    pub(super) fn load_datasets(&mut self) -> Result<()> {
        let whole = Dataset { root: Ino::ROOT, ..Dataset::default() };
        let sql = "/* scan */ SELECT * FROM datasets WHERE id >= 0 AND id < ?";
        let all = [whole].into_iter().chain(self.rows(sql, [SnapshotId::END], Dataset::read)?);
        self.datasets = Datasets { all: all.map(|it| (it.id, it)).collect(), changed: BTreeSet::new() };
        self.newest = Default::default();
        Vec::from_iter(self.datasets.all.keys().copied()).into_iter().try_for_each(|id| self.find_newest(id))
    }

    /// Oldest first, and without the whole filesystem.
    pub fn datasets(&self) -> impl Iterator<Item = &Dataset> {
        self.datasets.all.values().skip(1)
    }

    /// It fails with ESTALE for one that has been deleted.
    pub fn dataset(&self, id: DatasetId) -> Result<Dataset> {
        let found = *self.datasets.all.get(&id).ok_or(Error::Posix(libc::ESTALE))?;
        let (files, logical_bytes) = (self.totals.files, self.totals.logical_bytes);
        Ok(if id == DatasetId::WHOLE { Dataset { files, logical_bytes, ..found } } else { found })
    }

    pub fn lineage(&self, dataset: &Dataset) -> Lineage {
        let own = || {
            self.secret.derive("lineage", [dataset.id.0, 0]) & !1 | i64::from(dataset.id == DatasetId::WHOLE)
        };
        dataset.lineage.unwrap_or_else(|| Lineage(own()))
    }

    /// The one whose root this is: for the root of the filesystem, the whole.
    pub fn dataset_at(&self, inode: &Inode) -> Option<DatasetId> {
        self.datasets.all.get(&inode.dataset).filter(|it| it.root == inode.ino).map(|it| it.id)
    }

    /// The one that a live inode lies in.
    pub(super) fn dataset_of(&self, ino: Ino) -> Result<DatasetId> {
        if self.datasets.all.len() == 1 {
            return Ok(DatasetId::WHOLE);
        }
        match self.recent.get(ino) {
            Some(inode) => Ok(inode.dataset),
            None => Ok(self.value("SELECT dataset FROM inodes WHERE id = ?", [ino])?.unwrap_or_default()),
        }
    }

    /// The name of its root. Only damage can have taken that.
    pub fn dataset_name(&self, id: DatasetId) -> Result<Vec<u8>> {
        let root = self.datasets.all.get(&id).map(|it| self.find_inode(it.root)).transpose()?.flatten();
        let root = root.map(|root| self.recent.get(root.ino).unwrap_or(root));
        let name = root.map(|root| self.names(&root)).transpose()?.and_then(|mut names| names.pop());
        Ok(name.map_or_else(|| format!("#{}", id.0).into_bytes(), |(_, name)| name))
    }

    /// It is empty until [`Self::move_into`] has given it its root and all below.
    pub fn add_dataset(&mut self, root: Ino) -> Result<DatasetId> {
        let id = DatasetId(self.end_epoch()?.0);
        self.use_datasets()?;
        self.datasets.all.insert(id, Dataset { id, root, ..Dataset::default() });
        self.change_dataset(id, |_| {}).map(|()| id)
    }

    /// Says whether the inode was not there yet. No snapshot can tell, so the history stays as it is.
    pub fn move_into(&mut self, id: DatasetId, inode: &Inode) -> Result<bool> {
        self.write_deferred()?;
        let sql = "UPDATE inodes SET dataset = ?1 WHERE id = ?2 AND dataset != ?1";
        let is_new = self.change_and_count(sql, params![id, inode.ino])? > 0;
        if is_new && inode.kind() == Kind::File {
            self.count_in_dataset(id, 1, inode.size);
        }
        Ok(is_new)
    }

    pub fn change_dataset(&mut self, id: DatasetId, change: impl FnOnce(&mut Dataset)) -> Result<()> {
        change(self.datasets.all.get_mut(&id).ok_or(Error::Posix(libc::ESTALE))?);
        self.edited = Some(crate::host::now());
        self.datasets.changed.insert(id);
        self.save_datasets()
    }

    /// For one that has neither snapshots nor a root any more.
    pub fn remove_dataset(&mut self, id: DatasetId) -> Result<()> {
        require(id != DatasetId::WHOLE, libc::EBUSY)?;
        self.datasets.all.remove(&id);
        self.change("DELETE FROM datasets WHERE id = ?", [id])
    }

    /// The amounts wrap.
    pub(super) fn count_in_dataset(&mut self, id: DatasetId, files: u64, bytes: u64) {
        if id != DatasetId::WHOLE
            && (files, bytes) != (0, 0)
            && let Some(dataset) = self.datasets.all.get_mut(&id)
        {
            dataset.files += files;
            dataset.logical_bytes += bytes;
            self.datasets.changed.insert(id);
        }
    }

    pub(super) fn save_datasets(&mut self) -> Result<()> {
        while let Some(id) = self.datasets.changed.pop_first() {
            let Some(it) = self.datasets.all.get(&id).copied() else { continue };
            let (quota, open) = (it.quota.map(|quota| quota as i64), it.permissions);
            self.change(
                "REPLACE INTO datasets VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)",
                params![
                    id,
                    it.root,
                    quota,
                    it.files.0 as i64,
                    it.logical_bytes.0 as i64,
                    open.map(|it| it.mode),
                    open.map(|it| it.uid),
                    open.map(|it| it.gid),
                    it.role as u8,
                    it.lineage.map(|it| it.0),
                    it.allows_setuid
                ],
            )?;
        }
        Ok(())
    }
}
