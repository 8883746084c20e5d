use std::path::PathBuf;

use clap::Args;

use super::output::ProgressLine;
use super::target::Target;
use crate::error::{Error, Result};
use crate::escape;
use crate::fuse::control::{Client, Request};
use crate::fuse::{self, Mount, absolute};

/// Unmount, and return only when everything is on disk
#[derive(Args)]
pub struct Umount {
    /// The mount point, or its store
    dir: PathBuf,
}

impl Umount {
    pub fn run(self) -> Result<()> {
        let path = absolute(&self.dir)?;
        let name = escape::path(&path);
        let mount = Mount::at(&path)?.or(Mount::of_store(&path)?.pop());
        let mount = mount.ok_or_else(|| {
            Error::Refused(format!("{name} is not mounted; `findmnt -t fuse.oncefs` shows what is"))
        })?;
        if mount.is_stale() {
            mount.clear()?;
            return Err(Error::Refused(format!(
                "{name} is unmounted now, but its daemon had died, so the last seconds of changes may be lost; \
                 the store needs no repair"
            )));
        }

        let target = Target::of(&mount)?;
        let mut closed = Client::send(&target.layout, &Request::AwaitClose)?;
        // Once it has answered, the daemon cannot end without telling us.
        closed.as_mut().map(Client::next::<()>).transpose()?;
        // It succeeds only once every file is closed and unmapped, which sends us its mapped pages.
        fuse::unmount(&mount.point, false)?;

        let mut line = ProgressLine::default();
        match closed {
            Some(_) if target.status()?.is_some_and(|status| !status.closing) => {
                log::warn!("the store is still mounted elsewhere: by a bind mount, or in another namespace");
            }
            Some(closed) => closed.wait_for_exit(|stage| line.show(stage))?,
            None => drop(target.acquire(|| target.layout.lock())?),
        }
        Ok(())
    }
}
