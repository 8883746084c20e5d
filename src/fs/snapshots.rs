//! Snapshots, and the folder that shows them.

use serde::{Deserialize, Serialize};

use super::directories::check_name;
use super::{Fs, METADATA_ROOM};
use crate::error::{Error, Result};
use crate::escape;
use crate::gate::ClosedGate;
use crate::meta::{Entry, Ino, Inode, Meta, Snapshot, SnapshotId};

/// Found in the root by name, but never listed there.
pub const SNAPSHOTS: &[u8] = b".snapshots";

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

impl Fs {
    pub(super) fn snapshots_folder(meta: &Meta) -> Result<Inode> {
        let (root, snapshots) = (meta.inode(Ino::ROOT)?, meta.snapshots()?);
        let mut folder = Inode::new(libc::S_IFDIR | 0o555, root.uid, root.gid);
        (folder.ino, folder.parent, folder.links) = (Ino::SNAPSHOTS, Ino::ROOT, 2 + snapshots.len() as u32);
        let time = snapshots.last().map_or(root.atime, |newest| newest.created);
        (folder.atime, folder.mtime, folder.ctime) = (time, time, time);
        Ok(folder)
    }

    pub(super) fn snapshot_entries(meta: &Meta, after: u64, limit: u32) -> Result<Vec<Entry>> {
        let position = |snapshot: &Snapshot| snapshot.id.0 + 2;
        let listed = meta.snapshots()?.into_iter().filter(|it| position(it) > after).take(limit as usize);
        listed
            .map(|it| Ok(Entry { position: position(&it), inode: meta.inode(it.id.root())?, name: it.name }))
            .collect()
    }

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
        let refer = |it: Snapshot| SnapshotRef { id: it.id.0, name: it.name, created: it.created.seconds };
        Ok(self.volume.db.lock().snapshots()?.into_iter().map(refer).collect())
    }

    /// Takes a snapshot of all that has been acknowledged. It is durable when this returns.
    pub fn create_snapshot(&self, name: &[u8]) -> Result<()> {
        let (db, shown) = (&self.volume.db, escape::name(name));
        check_name(name).map_err(|_| {
            Error::Usage(format!(
                "`{shown}` cannot name a folder; use 1 to 255 bytes without a slash, other than . and .."
            ))
        })?;
        let inodes = db.lock().totals.inodes.0;
        self.admit(inodes.saturating_mul(METADATA_ROOM / 2))?;
        // In small steps, so that readers go on; but all within one commit.
        let copy = |_: &ClosedGate<'_>| {
            if db.lock().snapshot(name)?.is_some() {
                return Err(Error::Refused(format!(
                    "there is a snapshot `{shown}` already; delete it, or choose another name"
                )));
            }
            let (id, mut after) = (db.change(Meta::add_snapshot)?, Ino(0));
            while let Some(last) = db.change(|meta| meta.copy_inodes_to(id, after))? {
                after = last;
            }
            while db.change(|meta| meta.copy_entries_to(id))? {}
            db.change(|meta| meta.name_snapshot(id, Some(name)))
        };
        self.volume.commit_with(copy)
    }

    /// Its space comes back in the background.
    pub fn delete_snapshot(&self, name: &[u8]) -> Result<()> {
        let found = self.snapshot_refs()?.into_iter().find(|it| it.name == name).ok_or_else(|| {
            Error::Refused(format!(
                "there is no snapshot `{}`; `oncefs snapshot list` shows them",
                escape::name(name)
            ))
        })?;
        self.delete_snapshots(&[found])
    }

    /// Deletes them all in one commit. One that is gone already is passed over, even if its name is not.
    pub fn delete_snapshots(&self, snapshots: &[SnapshotRef]) -> Result<()> {
        self.volume.commit_if_urgent()?;
        self.volume.change(|meta| {
            for id in snapshots.iter().map(|it| SnapshotId(it.id)) {
                if !meta.is_deleted(id)? {
                    meta.name_snapshot(id, None)?;
                }
            }
            Ok(())
        })?;
        self.fsync()
    }
}
