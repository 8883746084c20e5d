//! The life of a mount: from attaching it, through signals, to the last commit.

use std::fs::File;
use std::os::fd::{AsFd, OwnedFd};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::thread;

use fuser::{Config, Notifier, Session, SessionACL};
use rustix::event::{PollFd, PollFlags, Timespec};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use signal_hook::iterator::Signals;

use super::adapter::Adapter;
use super::control::Server;
use super::{Mount, MountOptions, device};
use crate::error::{IoContext, Result};
use crate::escape;
use crate::fs::{Fs, Running};

/// Enough that some thread is free for `stat` while others wait for the disk or the pipeline.
const SERVING_THREADS: usize = 16;

/// The kernel's end of a mount.
pub(super) struct Connection {
    pub point: PathBuf,
    pub notifier: Notifier,
    device: OwnedFd,
    /// As `major:minor`. It tells this mount from whatever else may come to lie at `point`.
    number: Option<String>,
}

impl Connection {
    /// Whether the kernel has let go of the filesystem.
    pub fn has_ended(&self) -> bool {
        let mut device = [PollFd::new(&self.device, PollFlags::empty())];
        rustix::event::poll(&mut device, Some(&Timespec::default())).is_ok_and(|ready| ready > 0)
    }

    fn is_attached(&self) -> bool {
        !self.has_ended() && Mount::at(&self.point).ok().flatten().map(|mount| mount.device) == self.number
    }

    /// Has the kernel send every write that is still in its cache.
    fn drain(&self) {
        if let Err(error) = flush_kernel_cache(&self.point) {
            log::warn!("{error}");
        }
    }
}

/// Returns once the daemon has every write that was in the kernel's cache.
pub fn flush_kernel_cache(point: &Path) -> Result<()> {
    let root = File::open(point).at("open", point)?;
    // `syncfs` queues the writes but may not wait for them. The `fsync` is queued behind them.
    rustix::fs::syncfs(&root).at("sync", point)?;
    root.sync_all().at("sync", point)
}

/// A mount that is attached, and waits for [`Daemon::serve`].
pub struct Daemon {
    fs: Running,
    session: Session<Adapter>,
    connection: Arc<Connection>,
    server: Server,
    signals: Signals,
}

impl Daemon {
    pub fn mount(fs: Running, point: &Path, options: &MountOptions) -> Result<Self> {
        let signals = Signals::new([SIGINT, SIGTERM, SIGHUP]).at("catch signals for", point)?;
        let server = Server::bind(&fs.volume.layout);
        let device = device::mount(fs.volume.layout.root(), point, options)?;
        let connect = || {
            let mut config = Config::default();
            config.n_threads = Some(SERVING_THREADS);
            let session = Session::from_fd(Adapter::new(Arc::clone(&fs)), device, SessionACL::All, config)?;
            Ok::<_, std::io::Error>((session.as_fd().try_clone_to_owned()?, session))
        };
        let (device, session) =
            connect().at("mount on", point).inspect_err(|_| drop(device::unmount(point, true)))?;
        let number = Mount::at(point)?.map(|mount| mount.device);
        if let Some(number) = &number {
            tune(number);
        }
        let connection =
            Arc::new(Connection { point: point.to_owned(), notifier: session.notifier(), device, number });
        Ok(Self { fs, session, connection, server, signals })
    }

    /// Serves until the mount ends. `Ok` means that everything is on disk and the store is free.
    pub fn serve(self) -> Result<()> {
        let Self { fs, session, connection, server, mut signals } = self;
        let point = &connection.point;
        log::info!("mounted {} on {}", escape::path(fs.volume.layout.root()), escape::path(point));
        let server = server.start(Arc::clone(&fs), Arc::clone(&connection));
        let signals_handle = signals.handle();
        let served = thread::scope(|scope| {
            scope.spawn(|| {
                signals.forever().enumerate().for_each(|(count, _)| on_signal(&fs, &connection, count > 0))
            });
            let served = session.run().at("serve", point);
            signals_handle.close();
            served
        });
        let result = server.finish(|remove_socket| {
            // Keeps the store locked, so that the socket we remove cannot be the next daemon's.
            let locked = Arc::clone(&fs);
            let closed = fs.close();
            remove_socket();
            drop(locked);
            closed.and(served)
        });
        log::info!("unmounted {}", escape::path(point));
        result
    }
}

/// Unmounts. Programs that still have files open are served to their end, unless the signal comes `again`.
fn on_signal(fs: &Fs, connection: &Connection, again: bool) {
    if connection.is_attached() {
        connection.drain();
        if let Err(error) = device::unmount(&connection.point, true) {
            log::error!("{error}");
        }
    }
    if !connection.has_ended() {
        let synced = fs.fsync().inspect_err(|error| log::error!("{error}"));
        if again {
            log::warn!("leaving with files still open; what the kernel has not handed over yet is lost");
            std::process::exit(1);
        }
        if synced.is_ok() {
            log::warn!(
                "serving the files that are still open until they are closed; signal again to leave now"
            );
        }
    }
}

/// Lets the kernel read ahead and buffer writes as it does for a disk. Only root may, and only speed depends on it.
fn tune(number: &str) {
    for (setting, value) in [("read_ahead_kb", "1024"), ("strict_limit", "0"), ("max_ratio", "100")] {
        let _ = std::fs::write(format!("/sys/class/bdi/{number}/{setting}"), value);
    }
}
