//! What a command is aimed at: a store, which a daemon may have mounted or not.

use std::cell::RefCell;
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};
use std::thread;
use std::time::{Duration, Instant};

use serde::de::DeserializeOwned;
use serde_json::Value;

use super::bar::{Bar, with_progress};
use super::{output, waiting};
use crate::error::{Error, IoContext, Result};
use crate::escape;
use crate::fs::{Fs, Requester, Running, Threads};
use crate::fuse::control::{Client, Context, Request, Route, Status, decode};
use crate::fuse::{Mount, absolute};
use crate::meta::Access;
use crate::progress::Stage;
use crate::store::Layout;
use crate::volume::{Options, Volume};

const POLL: Duration = Duration::from_millis(10);
/// How long to wait for another command that has the store. A daemon that is closing is always waited for.
const PATIENCE: Duration = Duration::from_secs(60);

pub struct Target {
    pub layout: Layout,
    /// Set if its daemon answers under this mount's name. Then `layout` is only where the store once was.
    mount: Option<Mount>,
}

/// What a symlink at the end of a path stands for, if it lies in a mount.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Symlink {
    Itself,
    Followed,
}

/// Who has the store.
pub enum Holder<T> {
    Us(T),
    Daemon(Status),
}

impl Target {
    pub fn store(layout: Layout) -> Self {
        Self { layout, mount: None }
    }

    /// `path` is a store, or a mount point, or anything below one.
    pub fn find(path: &Path) -> Result<Self> {
        let (layout, verdict, exists) = waiting::looking_at(path, || {
            let layout = Layout::new(absolute(path)?);
            let (verdict, exists) = (layout.verify(), layout.root().exists());
            Ok::<_, Error>((layout, verdict, exists))
        })?;
        let mount = Mount::containing(layout.root())?;
        match mount.filter(|mount| verdict.is_err() || mount.point == layout.root()) {
            Some(mount) if mount.point == layout.root() || exists => Self::of(&mount),
            _ if layout.is_absent() => Err(Error::Refused(format!(
                "there is no store at {}, nor a mount; `findmnt -t fuse.oncefs` shows what is mounted",
                escape::path(layout.root())
            ))),
            _ => verdict.map(|()| Self::store(layout)),
        }
    }

    /// The store that a path lies in, and the path from the root of its filesystem. Nothing need be there. Below a
    /// store's own folder, it is what a mount would show there.
    pub fn find_within(path: &Path, symlink: Symlink) -> Result<(Self, Vec<u8>)> {
        let (real, stores) = waiting::looking_at(path, || {
            let unfollowed = path.parent().zip(path.file_name()).filter(|_| symlink == Symlink::Itself);
            let unfollowed = unfollowed
                .map(|(folder, name)| absolute(&Path::new(".").join(folder)).map(|it| it.join(name)));
            let real = match unfollowed.transpose()? {
                Some(real) if Mount::containing(&real)?.is_some() => real,
                _ => absolute(path)?,
            };
            let is_store = |folder: &&Path| !folder.is_symlink() && Layout::new(folder).verify().is_ok();
            let stores = Vec::from_iter(real.ancestors().filter(is_store).map(Path::to_owned));
            Ok::<_, Error>((real, stores))
        })?;
        match (Mount::containing(&real)?, stores.first()) {
            (Some(mount), store) if store != Some(&real) || mount.point == real => {
                Ok((Self::of(&mount)?, mount.inner_path(&real)))
            }
            (_, Some(store)) => {
                let inside = Path::new("/").join(real.strip_prefix(store).unwrap_or(&real));
                Ok((Self::store(Layout::new(store)), inside.into_os_string().into_vec()))
            }
            _ => Self::find(path).map(|target| (target, b"/".into())),
        }
    }

    /// The store that is mounted there, and never another that has come to lie at its path.
    pub fn of(mount: &Mount) -> Result<Self> {
        let layout = Layout::new(&mount.store);
        if let Some(client) = Client::send(Route::Mount(mount), &Request::Status)? {
            let status = await_answer::<Status>(client);
            // A daemon that is closing served an earlier mount of the same number.
            if !mount.is_stale() && !status?.closing {
                return Ok(Self { layout, mount: Some(mount.clone()) });
            }
        }
        // The daemon has died, is older than that name, or is in another network namespace.
        let target = Self::store(layout);
        let verdict = target.layout.verify();
        let is_its_store = match target.status()? {
            Some(status) => status.device.is_none_or(|device| device == mount.device),
            None => Route::Store(&target.layout).is_abandoned(),
        };
        match verdict {
            Ok(()) if is_its_store => Ok(target),
            Err(error) if !target.layout.is_absent() => Err(error),
            _ => Err(Error::Refused(format!(
                "the daemon of {} does not answer, and its store may no longer be at {}; name the store instead",
                escape::path(&mount.point),
                escape::path(&mount.store)
            ))),
        }
    }

    /// Once its mount is gone, goes on with the store at the path that it was mounted from.
    pub fn follow_store(&mut self) {
        self.mount.take_if(|mount| Route::Mount(mount).connect().is_err());
    }

    pub fn route(&self) -> Route<'_> {
        self.mount.as_ref().map_or(Route::Store(&self.layout), Route::Mount)
    }

    /// For a daemon that was there a moment ago.
    pub fn send(&self, request: &Request) -> Result<Client> {
        Client::send(self.route(), request)?.ok_or_else(|| self.just_unmounted())
    }

    fn just_unmounted(&self) -> Error {
        Error::Refused(format!("{} has just been unmounted; try again", escape::path(self.layout.root())))
    }

    /// Runs `open` once nobody else has the store, unless a daemon is serving it.
    pub fn acquire<T>(&self, open: impl Fn() -> Result<T>) -> Result<Holder<T>> {
        if self.mount.is_some() {
            let status = self.status()?.filter(|status| !status.closing);
            return status.map(Holder::Daemon).ok_or_else(|| self.just_unmounted());
        }
        let (mut since, mut bar) = (Instant::now(), Bar::default());
        loop {
            match open() {
                Err(Error::Busy(_)) if since.elapsed() < PATIENCE => {}
                opened => return opened.map(Holder::Us),
            }
            match self.status()? {
                Some(status) if status.closing => {
                    since = Instant::now();
                    bar.show(&Stage::waiting_for("the store, whose last mount is still closing"));
                }
                Some(status) => return Ok(Holder::Daemon(status)),
                None => bar.show(&Stage::waiting_for("the store, which another process has open")),
            }
            thread::sleep(POLL);
        }
    }

    /// Opens the store once nobody else has it, unless a daemon is serving it. To write, it migrates an older one.
    pub fn open(&self, options: &Options, threads: Threads) -> Result<Holder<Running>> {
        let announce = || {
            output::notice(&format!(
                "migrating the store {} to format 3, which older releases cannot open",
                escape::path(self.layout.root())
            ));
        };
        self.acquire(|| {
            if options.access == Access::ReadWrite {
                with_progress(|progress| Volume::migrate(&self.layout, options, progress, announce))?;
            }
            Fs::open(self.layout.clone(), options, threads)
        })
    }

    pub fn status(&self) -> Result<Option<Status>> {
        Ok(Client::send(self.route(), &Request::Status)?.and_then(|client| await_answer(client).ok()))
    }

    /// Where its daemon has it mounted, the oldest first.
    pub fn mounts(&self) -> Result<Vec<Mount>> {
        match self.status()?.filter(|status| !status.closing) {
            Some(Status { device: Some(device), .. }) => Mount::of_device(&device),
            Some(_) => Mount::of_store(self.layout.root()),
            None => Ok(Vec::new()),
        }
    }

    /// Lets the pages of mappings that are gone reach the daemon, so that the next request covers them.
    /// Before Linux 6.16, `munmap` only queues them.
    pub fn await_unmapped_pages(&self) -> Result<()> {
        for mount in self.mounts()? {
            // It is never answered from a cache, so it queues behind them. The answer is of no use.
            let _ = rustix::fs::statfs(&mount.point);
        }
        Ok(())
    }

    /// `None` if no daemon is listening. It never opens the store.
    pub fn ask_daemon<T: DeserializeOwned>(&self, request: &Request) -> Result<Option<T>> {
        Client::send(self.route(), request)?.map(await_answer).transpose()
    }

    /// The same, for a request that must have been carried out.
    pub fn require_of_daemon<T: DeserializeOwned>(&self, request: &Request) -> Result<T> {
        self.ask_daemon(request)?.ok_or_else(|| self.no_answer())
    }

    pub fn no_answer(&self) -> Error {
        let store = escape::path(self.layout.root());
        Error::Refused(format!("the daemon of {store} does not answer; the store's file `log` may say why"))
    }

    /// Runs a request in the daemon if there is one, and here if not.
    pub fn ask<T: DeserializeOwned>(&self, request: &Request) -> Result<T> {
        self.ask_with_parts(request, &|_| Ok(()))
    }

    /// Runs a request whose answer is a list that comes in parts.
    pub fn ask_for_list<T: DeserializeOwned>(&self, request: &Request) -> Result<Vec<T>> {
        let list = RefCell::new(Vec::new());
        let take_part = |items| decode(items).map(|items: Vec<T>| list.borrow_mut().extend(items));
        take_part(self.ask_with_parts(request, &take_part)?)?;
        Ok(list.into_inner())
    }

    pub fn require_fit_for(&self, request: &Request) -> Result<()> {
        self.mount
            .as_ref()
            .filter(|_| request.needs_a_writable_mount())
            .map_or(Ok(()), Mount::require_writable)
    }

    pub fn ask_with_parts<T: DeserializeOwned>(
        &self,
        request: &Request,
        take_part: &dyn Fn(Value) -> Result<()>,
    ) -> Result<T> {
        self.require_fit_for(request)?;
        // Before the store is opened, with its owner's rights.
        let caller = (rustix::process::getuid().as_raw(), rustix::process::getgid().as_raw());
        let access = if request.changes_the_store() { Access::ReadWrite } else { Access::ReadOnly };
        let (options, threads) =
            (Options { access, ..Options::default() }, Threads { timers: false, ..Threads::default() });
        let fs = match self.open(&options, threads)? {
            Holder::Us(fs) => fs,
            Holder::Daemon(_) => {
                let mut bar = Bar::default();
                return self.send(request)?.wait_with_parts(|stage| bar.show(stage), take_part);
            }
        };
        // Whoever can open the store can read all of it anyway.
        let requester = &Requester::default();
        let value = with_progress(|progress| {
            Context { fs: &fs, progress, requester, caller, notify: None, send_part: take_part }.run(request)
        })?;
        with_progress(|progress| fs.close_with(progress))?;
        decode(value)
    }
}

fn await_answer<T: DeserializeOwned>(client: Client) -> Result<T> {
    let mut bar = Bar::default();
    client.wait(|stage| bar.show(stage))
}

/// The mount that `path` lies in, and the path in full with no symlink on the way. A symlink in a
/// mount stands for itself, as it does for `cp -a` and `rm`; one that leads into a mount is followed.
pub fn locate(path: &Path) -> Result<Option<(Mount, PathBuf)>> {
    waiting::looking_at(path, || resolve(path))
}

fn resolve(path: &Path) -> Result<Option<(Mount, PathBuf)>> {
    let in_mount = |real: PathBuf| Ok(Mount::containing(&real)?.map(|mount| (mount, real)));
    if path.symlink_metadata().at("find", path)?.is_symlink() {
        let link = std::path::absolute(path).at("find", path)?;
        if let Some((folder, name)) = link.parent().zip(link.file_name())
            && let Some(found) = in_mount(folder.canonicalize().at("find", path)?.join(name))?
        {
            return Ok(Some(found));
        }
    }
    in_mount(path.canonicalize().at("find", path)?)
}
