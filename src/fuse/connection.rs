//! The kernel's end of a mount.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use fuser::Notifier;

use super::mappings::Mappings;
use super::mounts::{Mount, ReadOnly};
use super::relay::Relay;
use crate::error::Result;

pub(super) struct Connection {
    /// Where it was mounted. A rename of a folder above moves it.
    pub first_point: PathBuf,
    pub notifier: Notifier,
    pub mappings: Arc<Mappings>,
    pub relay: Arc<Relay>,
    /// As `major:minor`. It tells this mount from whatever else may come to lie at its place.
    pub number: Option<String>,
}

impl Connection {
    /// Whether the kernel has let go of the filesystem.
    pub fn has_ended(&self) -> bool {
        self.relay.has_ended()
    }

    /// Waits until the writes that have been read from the kernel are in the filesystem.
    pub fn await_received_writes(&self) {
        self.relay.await_running();
    }

    /// The kernel tells us of no remount, so this reads its table.
    pub fn require_writable(&self) -> Result<()> {
        let mounts = self.number.as_deref().map_or(Ok(Vec::new()), Mount::of_device)?;
        let read_only = mounts.iter().find(|mount| mount.read_only == Some(ReadOnly::Everywhere));
        read_only.map_or(Ok(()), Mount::require_writable)
    }

    /// Where it is mounted now, unless it is detached or something else covers it.
    pub fn point(&self) -> Option<PathBuf> {
        let mounts = Mount::of_device(self.number.as_ref()?).ok()?;
        let first = mounts.into_iter().find(|mount| mount.root == Path::new("/"))?;
        // Once we have ended, the number may be another mount's.
        (Mount::at(&first.point).ok()?? == first && !self.has_ended()).then_some(first.point)
    }
}
