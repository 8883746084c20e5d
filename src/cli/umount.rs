use std::path::{Path, PathBuf};

use clap::Args;
use serde_json::Value;

use super::bar::Bar;
use super::target::Target;
use super::{output, waiting};
use crate::error::{Error, Result};
use crate::escape;
use crate::fuse::control::{Client, Request, Status};
use crate::fuse::{self, Mount, absolute};
use crate::store::Layout;

/// Unmount, and return only when everything is on disk, and on the remote if there is one
#[derive(Args)]
pub struct Umount {
    /// The mount point, or its store
    pub(super) dir: PathBuf,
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

        let mut bar = Bar::default();
        let daemon = Daemon::of(&mount, &mut bar);
        // It succeeds only once every file is closed and unmapped, which sends us its mapped pages.
        fuse::unmount(&mount.point, false)?;
        let unmounted_but = |what: &str| Error::Refused(format!("{name} is unmounted now, but {what}"));
        let daemon = daemon
            .map_err(|error| unmounted_but(&format!("its last commit could not be awaited: {error}")))?;

        if let Some(status) = daemon.status_if_serving()? {
            let stored = daemon.store_everything(&status);
            // If the last holder has let go meanwhile, the close has the last word.
            if let Some(status) = daemon.status_if_serving()? {
                let stays = format!("the daemon stays: {}", status.whereabouts());
                stored.map_err(|error| unmounted_but(&format!("{error}; {stays}")))?;
                if let Some(loss) = status.loss {
                    return Err(unmounted_but(&format!("{loss}; {stays}")));
                }
                output::notice(&format!("all is on disk, but {stays}"));
                let stats: Option<Value> = daemon.target.ask_daemon(&Request::Stats).unwrap_or_default();
                output::warn_of_copy(stats.as_ref().and_then(|stats| stats["copy_failure"].as_str()));
                return Ok(());
            }
        }
        let copy_failure = daemon.closed.wait_for_exit(|stage| bar.show(stage))?;
        drop(bar);
        output::warn_of_copy(copy_failure.as_deref());
        Ok(())
    }
}

/// The daemon of a mount, which cannot end any more without telling us.
struct Daemon {
    target: Target,
    pid: u32,
    closed: Client,
}

impl Daemon {
    fn of(mount: &Mount, bar: &mut Bar) -> Result<Self> {
        let target = Target::of(mount)?;
        let pid = target.require_of_daemon::<Status>(&Request::Status)?.pid;
        let mut closed =
            Client::send(target.route(), &Request::AwaitClose)?.ok_or_else(|| target.no_answer())?;
        closed.await_receipt(|stage| bar.show(stage))?;
        Ok(Self { target, pid, closed })
    }

    /// Once it has ended, the store's next daemon may answer in its place.
    fn status_if_serving(&self) -> Result<Option<Status>> {
        Ok(self.target.status()?.filter(|status| status.pid == self.pid && !status.closing))
    }

    /// Does what its close would do for the data.
    fn store_everything(&self, status: &Status) -> Result<()> {
        self.target.require_of_daemon::<()>(&Request::Commit)?;
        let uploaded = match status.can_upload {
            true => self.target.require_of_daemon(&Request::Upload),
            false => self.require_nothing_to_upload(),
        };
        uploaded.map_err(|error| {
            Error::Refused(format!("what is safe on the local disk is not all on the remote: {error}"))
        })
    }

    fn require_nothing_to_upload(&self) -> Result<()> {
        // Its other fields differ between releases.
        let stats: Value = self.target.require_of_daemon(&Request::Stats)?;
        if stats["remote"]["behind_seconds"].is_null() {
            return Ok(());
        }
        Err(Error::Refused(
            "a daemon of an older release uploads in its own time, and `oncefs stats` shows how far it is"
                .into(),
        ))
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
