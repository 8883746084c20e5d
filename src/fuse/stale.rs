//! Mounts whose daemon is dead or stopped.

use std::fs;

use rustix::io::Errno;
use rustix::mount::UnmountFlags;

use super::control::Route;
use super::{Mount, device, process};
use crate::error::Result;
use crate::store::Layout;

impl Mount {
    /// Whether its daemon is gone. Unlike `stat`, `statfs` is never answered from a cache.
    pub fn is_stale(&self) -> bool {
        let daemon = Route::Mount(self).daemon().or_else(|| Route::Store(&Layout::new(&self.store)).daemon());
        daemon.is_some_and(process::is_dying)
            || matches!(rustix::fs::statfs(&self.point), Err(Errno::NOTCONN | Errno::CONNABORTED))
    }

    /// The id of its daemon, if a signal or a debugger has stopped that. It touches no filesystem but `/proc`.
    pub fn stopped_daemon(&self) -> Option<u32> {
        Route::Mount(self).daemon().filter(|pid| process::is_stopped(*pid))
    }

    /// Removes a stale mount. A daemon that was killed while one of its threads waited for the mount
    /// cannot end, nor free its store, until the connection is aborted.
    pub fn clear(&self) -> Result<()> {
        if rustix::mount::unmount(&self.point, UnmountFlags::FORCE | UnmountFlags::DETACH).is_ok() {
            return Ok(());
        }
        let connection = self.device.trim_start_matches("0:");
        let _ = fs::write(format!("/sys/fs/fuse/connections/{connection}/abort"), "1");
        device::unmount(&self.point, true)
    }
}
