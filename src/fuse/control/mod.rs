//! The control channel: the sockets over which commands reach a running daemon.
//!
//! A client sends one line of JSON, and reads lines of progress until the result comes. The same
//! requests run in the client's own process if the store is not mounted.

mod address;
mod client;
mod request;
mod run;
mod server;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::Value;

pub use address::Route;
pub use client::Client;
pub use request::Request;
pub use run::Context;
pub(super) use server::Server;

use super::Mount;
use crate::error::{Error, Result};
use crate::progress::Stage;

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
    /// It knows [`Request::Locate`] and all that follow it.
    #[serde(default)]
    pub knows_datasets: bool,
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

/// Decodes an answer that was made in this process.
pub fn decode<T: DeserializeOwned>(value: Value) -> Result<T> {
    serde_json::from_value(value)
        .map_err(|error| Error::Refused(format!("cannot decode the answer: {error}")))
}

fn json(value: impl Serialize) -> Result<Value> {
    serde_json::to_value(value).map_err(|error| Error::Refused(format!("cannot encode the answer: {error}")))
}
