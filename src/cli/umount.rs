use std::path::{Path, PathBuf};

use clap::Args;

use super::bar::Bar;
use super::target::Target;
use super::{output, waiting};
use crate::error::{Error, Result};
use crate::escape;
use crate::fuse::control::{Client, Request};
use crate::fuse::{self, Mount, absolute};
use crate::store::Layout;

/// Unmount, and return only when everything is on disk
#[derive(Args)]
pub struct Umount {
    /// The mount point, or its store
    dir: PathBuf,
}

impl Umount {
    pub fn run(self) -> Result<()> {
        let path = waiting::looking_at(&self.dir, || absolute(&self.dir))?;
        let name = escape::path(&path);
        let mount = find(&path)?.ok_or_else(|| {
            Error::Refused(format!("{name} is not mounted; `findmnt -t fuse.oncefs` shows what is"))
        })?;
        let user = rustix::process::getuid();
        if !user.is_root() && mount.owner.is_some_and(|owner| owner != user.as_raw()) {
            return Err(Error::Refused(format!("only its owner and root may unmount {name}")));
        }
        if waiting::looking_at(&mount.point, || mount.is_stale()) {
            mount.clear()?;
            return Err(Error::Refused(format!(
                "{name} is unmounted now, but its daemon had died, so the last seconds of changes may be lost; \
                 the store needs no repair"
            )));
        }

        let target = Target::of(&mount);
        let send = |target: &Target| Client::send(target.route(), &Request::AwaitClose);
        let mut closed = target.as_ref().map_or(Ok(None), send)?;
        // Once it has answered, the daemon cannot end without telling us.
        let mut bar = Bar::default();
        if let Some(closed) = &mut closed {
            closed.await_receipt(|stage| bar.show(stage))?;
        }
        // It succeeds only once every file is closed and unmapped, which sends us its mapped pages.
        fuse::unmount(&mount.point, false)?;

        let target = target.map_err(|error| {
            Error::Refused(format!(
                "{name} is unmounted now, but its last commit could not be awaited: {error}"
            ))
        })?;
        match closed {
            Some(_) if let Some(status) = target.status()?.filter(|status| !status.closing) => {
                let _ = target.ask_daemon::<()>(&Request::Commit)?;
                output::notice(&format!("all is on disk, but the daemon stays: {}", status.whereabouts()));
                return status.loss.map_or(Ok(()), |loss| Err(Error::Refused(loss)));
            }
            Some(closed) => closed.wait_for_exit(|stage| bar.show(stage))?,
            None => drop(target.acquire(|| target.layout.lock())?),
        }
        Ok(())
    }
}

/// The mount at `path`, or that of the store at `path`.
fn find(path: &Path) -> Result<Option<Mount>> {
    if let Some(mount) = Mount::at(path)? {
        return Ok(Some(mount));
    }
    let store = Target::store(Layout::new(path));
    if let Some(mount) = store.mounts()?.pop() {
        return Ok(Some(mount));
    }
    if let Some(status) = store.status()?.filter(|status| !status.closing) {
        return Err(Error::Refused(format!(
            "cannot unmount {}: {}",
            escape::path(path),
            status.whereabouts()
        )));
    }
    // A mount that works, and is not of the store that lies there now, is of one that lay there before.
    let is_replaced = store.layout.verify().is_ok();
    let is_meant = |mount: &Mount| !is_replaced || mount.is_stale() || store.route().is_abandoned();
    Ok(Mount::of_store(path)?.into_iter().rfind(is_meant))
}
