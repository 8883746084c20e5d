//! Taking, listing and deleting snapshots.

use serde::{Deserialize, Serialize};

use super::names::check_name;
use super::{Fs, METADATA_ROOM};
use crate::error::{Error, Result};
use crate::escape;
use crate::meta::{Meta, Snapshot, SnapshotId};
use crate::progress::Progress;
use crate::upkeep::Work;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct SnapshotInfo {
    /// Escaped.
    pub name: String,
    /// Seconds since 1970.
    pub created: i64,
    pub files: u64,
    pub logical_bytes: u64,
}

/// A snapshot, for a caller who goes on to act on it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct SnapshotRef {
    /// Unlike the name, it is never used again.
    pub id: u64,
    pub name: Vec<u8>,
    /// Seconds since 1970.
    pub created: i64,
}

impl From<Snapshot> for SnapshotRef {
    fn from(it: Snapshot) -> Self {
        Self { id: it.id.0, name: it.name, created: it.created.seconds }
    }
}

pub(super) fn named(meta: &Meta, name: &[u8]) -> Result<Snapshot> {
    meta.snapshot(name)?.ok_or_else(|| {
        Error::Refused(format!(
            "there is no snapshot `{}`; `oncefs snapshot list` shows them",
            escape::name(name)
        ))
    })
}

impl Fs {
    pub fn snapshots(&self) -> Result<Vec<SnapshotInfo>> {
        let info = |it: Snapshot| SnapshotInfo {
            name: escape::name(&it.name),
            created: it.created.seconds,
            files: it.files,
            logical_bytes: it.logical_bytes,
        };
        Ok(self.volume.db.lock().snapshots()?.into_iter().map(info).collect())
    }

    /// Oldest first.
    pub fn snapshot_refs(&self) -> Result<Vec<SnapshotRef>> {
        Ok(self.volume.db.lock().snapshots()?.into_iter().map(SnapshotRef::from).collect())
    }

    /// Takes a snapshot of all that has been acknowledged. It is durable when this returns.
    pub fn create_snapshot(&self, name: &[u8]) -> Result<()> {
        let (db, shown) = (&self.volume.db, escape::name(name));
        check_name(name).map_err(|_| {
            Error::Usage(format!(
                "`{shown}` cannot name a folder; use 1 to 255 bytes without a slash, other than . and .."
            ))
        })?;
        self.admit(METADATA_ROOM)?;
        self.volume.commit_with(|_| {
            if db.lock().snapshot(name)?.is_some() {
                return Err(Error::Refused(format!(
                    "there is a snapshot `{shown}` already; delete it, or choose another name"
                )));
            }
            db.change(|meta| meta.add_snapshot(name))
        })
    }

    /// Its space comes back in the background.
    pub fn delete_snapshot(&self, name: &[u8]) -> Result<()> {
        let found = named(&self.volume.db.lock(), name)?;
        self.delete_snapshots(&[found.into()])
    }

    /// Deletes them all in one commit. One that is gone already is passed over, even if its name is not.
    pub fn delete_snapshots(&self, snapshots: &[SnapshotRef]) -> Result<()> {
        self.volume.commit_if_urgent()?;
        self.volume.change(|meta| {
            for id in snapshots.iter().map(|it| SnapshotId(it.id)) {
                if !meta.is_deleted(id)? {
                    meta.delete_snapshot(id)?;
                }
            }
            Ok(())
        })?;
        self.fsync()
    }

    /// Drops some of the rows that only deleted snapshots saw.
    pub(super) fn erase_some_history(&self, progress: &Progress) -> Result<Work> {
        const CHANGES: usize = 64;
        const ROWS: u32 = 32;
        let volume = &self.volume;
        if !volume.db.read(Meta::has_deleted_snapshots)? {
            return Ok(Work::Done);
        }
        for _ in 0..CHANGES {
            volume.admit_without_rows()?;
            let rows = volume.rows_for_a_step(ROWS)?;
            volume.db.preload(|meta| meta.preload_erasure(rows));
            if !volume.change(|meta| meta.erase_deleted_snapshots(rows))? {
                return Ok(Work::Done);
            }
            progress.advance(1)?;
        }
        Ok(Work::More)
    }
}
