//! The work that a store does at one end of a [`Link`].

use serde::{Deserialize, Serialize};

use super::Fs;
use super::link::Link;
use super::replication::Receiving;
use super::trees::Notify;
use crate::error::Result;
use crate::progress::Progress;

/// A path starts at the root of the filesystem.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Errand {
    Send { path: Vec<u8>, packs: bool },
    Receive { path: Vec<u8>, how: Receiving },
    Export { path: Vec<u8> },
}

impl Errand {
    pub fn changes_the_store(&self) -> bool {
        matches!(self, Self::Receive { how: Receiving { is_dry_run: false, .. }, .. })
    }
}

impl Fs {
    /// The caller reports the outcome.
    pub fn run_errand(
        &self,
        errand: &Errand,
        link: &mut Link<'_>,
        progress: &Progress,
        notify: Notify<'_>,
    ) -> Result<()> {
        match errand {
            Errand::Send { path, packs } => self.send(path, *packs, link, progress),
            Errand::Receive { path, how } => self.receive(path, *how, link, progress, notify),
            Errand::Export { path } => self.export(path, link, progress),
        }
    }
}
