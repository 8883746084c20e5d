//! Whether the mount has `sync` or `dirsync`. The kernel acts on them only for `write`, and tells us of no remount.

use std::fs::File;
use std::path::Path;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::mount::MountFlags;

use super::mounts::{Mount, TABLE};
use crate::error::{IoContext, Result};

/// The table announces no remount that is made in another namespace, or with `fsconfig` alone.
const FRESH: Duration = Duration::from_secs(1);

pub struct Synchrony {
    /// The mount's number, as `major:minor`.
    device: Option<String>,
    /// Only to be polled. It reports each change once, so that is done with `known` locked.
    table: File,
    known: Mutex<Known>,
}

struct Known {
    is_sync: bool,
    is_dirsync: bool,
    /// `None` if the table is yet to be read.
    since: Option<Instant>,
}

impl Synchrony {
    pub fn new(device: Option<String>, flags: MountFlags) -> Result<Self> {
        let table = File::open(TABLE).at("open", Path::new(TABLE))?;
        let [is_sync, is_dirsync] =
            [MountFlags::SYNCHRONOUS, MountFlags::DIRSYNC].map(|it| flags.contains(it));
        Ok(Self { device, table, known: Mutex::new(Known { is_sync, is_dirsync, since: None }) })
    }

    /// Whether a change to the names in a folder must be durable when it returns.
    pub fn covers_names(&self) -> bool {
        self.look(|known| known.is_sync || known.is_dirsync)
    }

    /// Whether every other change must.
    pub fn covers_files(&self) -> bool {
        self.look(|known| known.is_sync)
    }

    fn look(&self, is_set: impl FnOnce(&Known) -> bool) -> bool {
        let mut known = self.known.lock();
        let is_quiet =
            poll(&mut [PollFd::new(&self.table, PollFlags::PRI)], Some(&Timespec::default())) == Ok(0);
        if !is_quiet || known.since.is_none_or(|since| since.elapsed() > FRESH) {
            known.since = None;
            // In doubt, a commit is never wrong.
            let Ok(mounts) = self.device.as_deref().map_or(Ok(Vec::new()), Mount::of_device) else {
                return true;
            };
            known.since = Some(Instant::now());
            // A mount that has left our table keeps the flags that it had.
            if let Some(mount) = mounts.first() {
                (known.is_sync, known.is_dirsync) = (mount.has_option("sync"), mount.has_option("dirsync"));
            }
        }
        is_set(&known)
    }
}
