//! What a command can ask. A daemon may be of an older release than the command, and passes over fields that it does
//! not know. So what must not be ignored gets a new variant.

use serde::{Deserialize, Serialize};

use crate::fs::{DatasetRef, Errand, Setting, SnapshotRef};
use crate::settings::Level;

/// Names and paths are bytes. A path starts at the root of the filesystem.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Request {
    /// Gives a [`Status`](super::Status).
    Status,
    /// Reports one stage at once, and then ends when the daemon has closed the store. Gives a warning, if there is one.
    AwaitClose,
    Commit,
    /// Ends once the remote, if there is one, has everything. See [`Status::can_upload`](super::Status::can_upload).
    Upload,
    /// Commits, and pauses background work until the next change.
    Rest,
    Stats,
    Du {
        paths: Vec<Vec<u8>>,
    },
    Check {
        data: bool,
        repair: bool,
    },
    ForeseeRepair {
        data: bool,
    },
    Gc,
    Recompress {
        level: Option<Level>,
    },
    CreateSnapshot {
        name: Vec<u8>,
    },
    DeleteSnapshot {
        name: Vec<u8>,
    },
    ListSnapshots,
    /// Gives a list of [`SnapshotRef`].
    ListSnapshotRefs,
    DeleteSnapshots {
        snapshots: Vec<SnapshotRef>,
    },
    /// Gives a list of differences, in parts.
    Diff {
        first: Vec<u8>,
        second: Option<Vec<u8>>,
    },
    Clone {
        source: Vec<u8>,
        parent: Vec<u8>,
        name: Vec<u8>,
    },
    Locate {
        path: Vec<u8>,
    },
    /// For a request about snapshots, which is otherwise about those of the whole filesystem.
    InDataset {
        dataset: DatasetRef,
        request: Box<Self>,
    },
    /// In seconds since 1970.
    CreateSnapshotAt {
        name: Vec<u8>,
        time: i64,
    },
    HoldSnapshots {
        snapshots: Vec<SnapshotRef>,
        is_held: bool,
    },
    /// This path starts at the root of the dataset.
    DiffBelow {
        first: Vec<u8>,
        second: Option<Vec<u8>>,
        path: Vec<u8>,
    },
    Versions {
        path: Vec<u8>,
    },
    /// Gives a list of differences, in parts.
    ForeseeRollback {
        path: Vec<u8>,
        snapshot: SnapshotRef,
    },
    /// Gives the name of the snapshot that it has taken first.
    Rollback {
        path: Vec<u8>,
        snapshot: SnapshotRef,
    },
    ForeseePurge {
        path: Vec<u8>,
    },
    Purge {
        path: Vec<u8>,
    },
    /// Has the next collection wipe, as after a purge.
    AskForWipe,
    ListDatasets,
    CreateDataset {
        name: Vec<u8>,
        quota: Option<u64>,
    },
    SetQuota {
        name: Vec<u8>,
        quota: Option<u64>,
    },
    DeleteDataset {
        name: Vec<u8>,
        is_forced: bool,
    },
    /// With an empty name, for the whole filesystem. Gives the name of a snapshot that it has had to take.
    SetDataset {
        name: Vec<u8>,
        setting: Setting,
    },
    /// Gives a list, in parts. Each item is a [`Listed`](crate::fs::Listed) or a complaint.
    List {
        path: Vec<u8>,
        is_recursive: bool,
    },
    /// Gives the bytes that the store takes.
    Resize {
        size: Option<u64>,
    },
    /// The same until the mount ends, and it gives nothing.
    ResizeMount {
        size: u64,
    },
    /// After the daemon's answer, the socket is a [`Link`](crate::fs::link::Link).
    Errand(Errand),
}

impl Request {
    /// What it asks, of whichever dataset.
    fn plain(&self) -> &Self {
        if let Self::InDataset { request, .. } = self { request.plain() } else { self }
    }

    pub fn changes_the_store(&self) -> bool {
        if let Self::Errand(errand) = self {
            return errand.changes_the_store();
        }
        !matches!(
            self.plain(),
            Self::Status
                | Self::AwaitClose
                | Self::Stats
                | Self::Du { .. }
                | Self::Diff { .. }
                | Self::DiffBelow { .. }
                | Self::ListSnapshots
                | Self::ListSnapshotRefs
                | Self::Locate { .. }
                | Self::Versions { .. }
                | Self::ForeseeRollback { .. }
                | Self::ForeseePurge { .. }
                | Self::ListDatasets
                | Self::List { .. }
                | Self::ResizeMount { .. }
        )
    }

    /// Whether it changes files or snapshots, or moves their data.
    pub fn needs_a_writable_mount(&self) -> bool {
        self.changes_the_store()
            && !matches!(self, Self::Commit | Self::Upload | Self::Rest | Self::Check { repair: false, .. })
    }

    /// Whether it keeps a picture of the files, which must have every write that has returned.
    pub fn copies_the_files(&self) -> bool {
        matches!(
            self.plain(),
            Self::CreateSnapshot { .. }
                | Self::CreateSnapshotAt { .. }
                | Self::Clone { .. }
                | Self::Rollback { .. }
                | Self::SetDataset { .. }
        )
    }
}
