//! What a repair has given up to make a new database. Nothing shows that afterwards, so it is kept until a repair has
//! come to its end and has told of it.

use std::path::PathBuf;

use crate::error::{IoContext, Result};
use crate::store::{Disk, Layout};
use crate::upkeep::Report;

/// Room for as many paths as a report has.
const MAX_LEN: u64 = 256 << 20;

fn path(layout: &Layout) -> PathBuf {
    layout.repaired().with_extension("json")
}

pub fn keep(layout: &Layout, disk: &Disk, done: &Report) -> Result<()> {
    let path = path(layout);
    disk.replace(&path, &serde_json::to_vec(done).at("write", &path)?)
}

/// What an earlier repair has left untold.
pub fn recall(layout: &Layout, disk: &Disk) -> Report {
    let bytes = disk.read(&path(layout), MAX_LEN).ok().filter(|_| !layout.draft().exists());
    bytes.and_then(|bytes| serde_json::from_slice(&bytes).ok()).unwrap_or_default()
}

pub fn forget(layout: &Layout, disk: &Disk) -> Result<()> {
    if path(layout).exists() { disk.remove(&path(layout)) } else { Ok(()) }
}
