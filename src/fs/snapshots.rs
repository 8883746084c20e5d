//! Taking, listing, holding and deleting snapshots.

use serde::{Deserialize, Serialize};

use super::names::check_name;
use super::{Fs, METADATA_ROOM};
use crate::error::{Error, Result};
use crate::escape;
use crate::meta::{DatasetId, Meta, Role, Snapshot, SnapshotId};
use crate::progress::Progress;
use crate::store::Format;
use crate::upkeep::Work;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct SnapshotInfo {
    /// Escaped.
    pub name: String,
    /// Seconds since 1970.
    pub created: i64,
    pub files: u64,
    pub logical_bytes: u64,
    #[serde(default)]
    pub held: bool,
}

/// A snapshot, for a caller who goes on to act on it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct SnapshotRef {
    /// Unlike the name, it is never used again.
    pub id: u64,
    pub name: Vec<u8>,
    /// Seconds since 1970.
    pub created: i64,
    /// It was given a time in the past.
    #[serde(default)]
    pub is_backdated: bool,
    #[serde(default)]
    pub is_held: bool,
}

impl From<Snapshot> for SnapshotRef {
    fn from(Snapshot { id, name, created, is_backdated, is_held, .. }: Snapshot) -> Self {
        Self { id: id.0, name, created: created.seconds, is_backdated, is_held }
    }
}

pub fn no_snapshot(name: &[u8]) -> Error {
    Error::Refused(format!(
        "there is no snapshot `{}`; `oncefs snapshot list` shows them",
        escape::name(name)
    ))
}

/// `PREFIX-2026-03-01-120000` in UTC, with a number after it if that is `taken`.
pub fn name_from_time(prefix: &str, seconds: i64, taken: &[Vec<u8>]) -> Vec<u8> {
    let time = chrono::DateTime::from_timestamp(seconds, 0).unwrap_or_default();
    let first = format!("{prefix}-{}", time.format("%Y-%m-%d-%H%M%S"));
    let names = [first.clone()].into_iter().chain((2..).map(|number| format!("{first}-{number}")));
    names.map(String::into_bytes).find(|name| !taken.contains(name)).unwrap_or_default()
}

pub(super) fn named(meta: &Meta, dataset: DatasetId, name: &[u8]) -> Result<Snapshot> {
    meta.snapshot_named(dataset, name)?.ok_or_else(|| no_snapshot(name))
}

pub(super) fn referred_to(meta: &Meta, snapshot: &SnapshotRef) -> Result<Snapshot> {
    meta.snapshot(SnapshotId(snapshot.id))?.ok_or_else(|| no_snapshot(&snapshot.name))
}

pub(super) fn require_not_held(meta: &Meta, snapshot: &Snapshot) -> Result<()> {
    if !snapshot.is_held {
        return Ok(());
    }
    Err(Error::Refused(format!(
        "the snapshot {} is held, so nothing was changed; `oncefs snapshot release` lets go of it",
        escape::name(&meta.path_of(snapshot)?)
    )))
}

fn require_finished(meta: &Meta, dataset: DatasetId) -> Result<()> {
    if meta.dataset(dataset)?.role != Role::Unfinished {
        return Ok(());
    }
    Err(Error::Refused(
        "this replica is in the middle of a transfer, so its files are of no one moment; let `oncefs replicate` finish"
            .into(),
    ))
}

pub(super) fn require_history(meta: &Meta) -> Result<()> {
    match meta.format {
        Format::One => Err(Error::Refused(
            "this store is of format 1, which keeps no history; mount it for writing once to migrate it"
                .into(),
        )),
        _ => Ok(()),
    }
}

impl Fs {
    pub fn snapshots(&self, dataset: DatasetId) -> Result<Vec<SnapshotInfo>> {
        let info = |it: Snapshot| SnapshotInfo {
            name: escape::name(&it.name),
            created: it.created.seconds,
            files: it.files,
            logical_bytes: it.logical_bytes,
            held: it.is_held,
        };
        Ok(self.volume.db.lock().snapshots(dataset)?.into_iter().map(info).collect())
    }

    /// Oldest first.
    pub fn snapshot_refs(&self, dataset: DatasetId) -> Result<Vec<SnapshotRef>> {
        Ok(self.volume.db.lock().snapshots(dataset)?.into_iter().map(SnapshotRef::from).collect())
    }

    pub fn snapshot_ref(&self, dataset: DatasetId, name: &[u8]) -> Result<SnapshotRef> {
        named(&self.volume.db.lock(), dataset, name).map(SnapshotRef::from)
    }

    /// Takes a snapshot of all that has been acknowledged. It is durable when this returns. Its `time`, in seconds
    /// since 1970, is the present unless one is given.
    pub fn take_snapshot(&self, dataset: DatasetId, name: &[u8], time: Option<i64>) -> Result<()> {
        let shown = escape::name(name);
        check_name(name).map_err(|_| {
            Error::Usage(format!(
                "`{shown}` cannot name a folder; use 1 to 255 bytes without a slash, other than . and .."
            ))
        })?;
        let _no_clone = self.exclude_clones()?;
        self.admit(METADATA_ROOM)?;
        self.volume.commit_with(|_| {
            if self.volume.db.lock().snapshot_named(dataset, name)?.is_some() {
                return Err(Error::Refused(format!(
                    "there is a snapshot `{shown}` already; delete it, or choose another name"
                )));
            }
            require_finished(&self.volume.db.lock(), dataset)?;
            self.add_snapshot(dataset, name, time)
        })
    }

    /// The gate must be closed.
    pub(super) fn add_snapshot(&self, dataset: DatasetId, name: &[u8], time: Option<i64>) -> Result<()> {
        self.volume.db.change(|meta| meta.add_snapshot(dataset, name, time, self.give_alias(meta)?))
    }

    /// Holds them all, or lets go of them. It works on a full disk, since a deletion may have to follow.
    pub fn hold_snapshots(&self, snapshots: &[SnapshotRef], is_held: bool) -> Result<()> {
        self.change_snapshots(
            |meta| snapshots.iter().map(|it| referred_to(meta, it)).collect(),
            |meta, snapshot| meta.hold_snapshot(snapshot.id, is_held),
        )
    }

    /// Deletes them all in one commit, or none if one is held. One that is gone already is passed over, even if its
    /// name is not. Their space comes back in the background.
    pub fn delete_snapshots(&self, snapshots: &[SnapshotRef]) -> Result<()> {
        let find = |meta: &Meta| {
            let found = snapshots.iter().filter_map(|it| meta.snapshot(SnapshotId(it.id)).transpose());
            found.map(|it| it.and_then(|it| require_not_held(meta, &it).map(|()| it))).collect()
        };
        self.change_snapshots(find, Meta::delete_snapshot)
    }

    fn change_snapshots(
        &self,
        find: impl FnOnce(&Meta) -> Result<Vec<Snapshot>>,
        change: impl Fn(&mut Meta, &Snapshot) -> Result<()>,
    ) -> Result<()> {
        // A clone or another command may be using them. No leftovers are cleared, since this has to work on any disk.
        let _no_clone = self.drafts.lock();
        self.volume.commit_if_urgent()?;
        // A refusal has changed nothing, and must not halt the store.
        self.volume.change(|meta| match find(meta) {
            Ok(found) => found.iter().try_for_each(|snapshot| change(meta, snapshot)).map(Ok),
            Err(refusal) => Ok(Err(refusal)),
        })??;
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
            volume.keep_commit_short().and_then(|()| volume.admit_without_rows())?;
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
