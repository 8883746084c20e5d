//! The control channel: the sockets over which commands reach a running daemon.
//!
//! A client sends one line of JSON, and reads lines of progress until the result comes. The same
//! requests run in the client's own process if the store is not mounted.

mod address;
mod client;
mod server;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::Value;

pub use address::Route;
pub use client::Client;
pub(super) use server::Server;

use super::Mount;
use crate::error::{Error, Result};
use crate::fs::{Fs, Requester, SnapshotRef};
use crate::meta::Ino;
use crate::progress::{Progress, Stage};
use crate::settings::Level;

/// The items of a long answer that go in one message.
const PART_LEN: usize = 256;

/// Names and paths are bytes. A path starts at the root of the filesystem.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Request {
    /// Gives a [`Status`].
    Status,
    /// Reports one stage at once, and then ends when the daemon has closed the store. Gives a warning, if there is one.
    AwaitClose,
    Commit,
    /// Ends once the remote, if there is one, has everything. See [`Status::can_upload`].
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
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Status {
    pub pid: u32,
    /// Escaped.
    pub mount_point: String,
    /// The mount is gone, and the daemon is making its last commit.
    pub closing: bool,
    /// The mount's number, as `major:minor`. Older daemons do not tell.
    #[serde(default)]
    pub device: Option<String>,
    /// The store is open only for reading.
    #[serde(default)]
    pub read_only: bool,
    /// What the unmount will say of changes that are lost.
    #[serde(default)]
    pub loss: Option<String>,
    /// It knows [`Request::Upload`], as older daemons do not.
    #[serde(default)]
    pub can_upload: bool,
}

impl Status {
    /// Whether the mount is nowhere in our own namespace.
    pub fn is_out_of_sight(&self) -> bool {
        self.device.as_ref().is_some_and(|device| Mount::of_device(device).is_ok_and(|all| all.is_empty()))
    }

    /// What keeps the daemon running, and how to find it.
    pub fn whereabouts(&self) -> String {
        match &self.device {
            Some(device) if self.is_out_of_sight() => format!(
                "it is mounted in another mount namespace, or was unmounted lazily with files open (pid {}); \
                 `grep -l ' {device} ' /proc/*/mountinfo` finds the processes in such namespaces",
                self.pid
            ),
            _ => "it is mounted at another place too, which `findmnt -t fuse.oncefs` shows".into(),
        }
    }
}

#[derive(Debug, Serialize, Deserialize)]
enum Message {
    Progress(Stage),
    /// Some items of a list that the daemon would not want to hold whole.
    Part(Value),
    Done(Value),
    Failed {
        usage: bool,
        reason: String,
    },
}

/// What a request runs with.
pub struct Context<'a> {
    pub fs: &'a Fs,
    pub progress: &'a Progress,
    pub requester: &'a Requester,
    /// Tells the kernel that a name in a directory has changed behind its back. `None` if not mounted.
    pub invalidate: Option<Invalidate<'a>>,
    /// Hands the client some items of the answer before the rest is known.
    pub send_part: &'a dyn Fn(Value) -> Result<()>,
}

type Invalidate<'a> = &'a (dyn Fn(Ino, &[u8]) + Sync);

impl Request {
    pub fn changes_the_store(&self) -> bool {
        !matches!(
            self,
            Self::Status
                | Self::AwaitClose
                | Self::Stats
                | Self::Du { .. }
                | Self::Diff { .. }
                | Self::ListSnapshots
                | Self::ListSnapshotRefs
        )
    }

    /// Whether it changes files or snapshots, or moves their data.
    pub fn needs_a_writable_mount(&self) -> bool {
        self.changes_the_store()
            && !matches!(self, Self::Commit | Self::Upload | Self::Rest | Self::Check { repair: false, .. })
    }

    pub fn run(&self, context: &Context<'_>) -> Result<Value> {
        let Context { fs, progress, requester, invalidate, send_part } = *context;
        // It follows a failure too: a change whose commit found no room is made, and waits for the next one.
        let changed = |directory, name: &[u8]| {
            if let Some(invalidate) = invalidate {
                invalidate(directory, name);
            }
        };
        match self {
            Self::Status | Self::AwaitClose => Err(Error::Refused("the store is not mounted".into())),
            Self::Commit => json(fs.fsync()?),
            Self::Upload => json(fs.upload(progress)?),
            Self::Rest => json(fs.rest(progress)?),
            Self::Du { paths } => json(fs.du(paths, requester, progress)?),
            Self::Stats => json(fs.stats(invalidate.is_some())?),
            Self::Check { data, repair: false } => json(fs.check(*data, progress)?),
            Self::Check { data, repair: true } => json(fs.repair(*data, progress)?),
            Self::ForeseeRepair { data } => json(fs.foresee_repair(*data, progress)?),
            Self::Gc => json(fs.gc(progress)?),
            Self::Recompress { level } => json(fs.recompress(*level, progress)?),
            Self::CreateSnapshot { name } => {
                let created = fs.create_snapshot(name);
                changed(Ino::SNAPSHOTS, name);
                json(created?)
            }
            Self::DeleteSnapshot { name } => {
                let deleted = fs.delete_snapshot(name);
                changed(Ino::SNAPSHOTS, name);
                json(deleted?)
            }
            Self::ListSnapshots => json(fs.snapshots()?),
            Self::ListSnapshotRefs => json(fs.snapshot_refs()?),
            Self::DeleteSnapshots { snapshots } => {
                let deleted = fs.delete_snapshots(snapshots);
                for snapshot in snapshots {
                    changed(Ino::SNAPSHOTS, &snapshot.name);
                }
                json(deleted?)
            }
            Self::Diff { first, second } => {
                let mut part = Vec::new();
                fs.diff((first, second.as_deref()), progress, &mut |difference| {
                    part.push(difference);
                    if part.len() < PART_LEN { Ok(()) } else { send_part(json(std::mem::take(&mut part))?) }
                })?;
                json(part)
            }
            Self::Clone { source, parent, name } => {
                let (source, parent) =
                    (fs.resolve(source, requester)?.ino, fs.resolve(parent, requester)?.ino);
                let cloned = fs.clone_tree(source, parent, name, requester);
                changed(parent, name);
                json(cloned?)
            }
        }
    }
}

/// Decodes an answer that was made in this process.
pub fn decode<T: DeserializeOwned>(value: Value) -> Result<T> {
    serde_json::from_value(value)
        .map_err(|error| Error::Refused(format!("cannot decode the answer: {error}")))
}

fn json(value: impl Serialize) -> Result<Value> {
    serde_json::to_value(value).map_err(|error| Error::Refused(format!("cannot encode the answer: {error}")))
}
