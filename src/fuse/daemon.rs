//! The life of a mount: from attaching it, through signals, to the last commit.

use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};
use std::thread;

use fuser::{Config, Session, SessionACL};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use signal_hook::iterator::Signals;

use super::adapter::Adapter;
use super::caches::Caches;
use super::connection::Connection;
use super::control::Server;
use super::mappings::Mappings;
use super::relay::Relay;
use super::synchrony::Synchrony;
use super::{Mount, MountOptions, device};
use crate::budget::Budget;
use crate::error::{IoContext, Result};
use crate::escape;
use crate::fs::{Fs, Running};

/// The virtual memory that a daemon may reserve. It never touches most of that.
pub fn address_space(budget: Budget) -> u64 {
    const MIB: usize = 1 << 20;
    // fuser's buffer and a stack; three stacks for each worker; the program and the allocator's arenas.
    let threads = budget.serving_threads() * 18 * MIB + budget.threads() * 6 * MIB;
    budget.bytes().saturating_add(threads + 64 * MIB * (2 + crate::allocator::arenas())) as u64
}

/// Returns once a new mount answers. It asks often enough for each serving thread to answer and be
/// parked; until then none of them lingers for the next request.
pub fn await_answers(point: &Path, budget: Budget) -> Result<()> {
    (0..2 * budget.serving_threads()).try_for_each(|_| rustix::fs::statfs(point).map(drop).at("reach", point))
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
        let mut server = Server::bind(&fs.volume.layout);
        let device = device::mount(fs.volume.layout.root(), point, options)?;
        let undo = |_: &_| drop(device::unmount(point, true));
        let mount = Mount::at(point).inspect_err(undo)?;
        if let Some(mount) = &mount {
            server.bind_mount(mount);
        }
        let number = mount.map(|mount| mount.device);
        let mappings = Arc::new(Mappings::new(number.clone()));
        let synchrony = Synchrony::new(number.clone(), options.flags).inspect_err(undo)?;
        let connect = || {
            let (mut config, threads) = (Config::default(), fs.volume.budget.serving_threads());
            config.n_threads = Some(threads);
            let relay = Relay::new(device.try_clone()?, threads, Arc::clone(&fs.volume.counters));
            let notifier = Arc::new(OnceLock::new());
            let caches = Caches::new(Arc::clone(&fs), Arc::clone(&mappings), Arc::clone(&notifier));
            let adapter =
                Adapter::new(Arc::clone(&fs), Arc::clone(&relay), caches, synchrony, options.allow_other);
            let session = Session::from_fd(adapter, device, SessionACL::All, config)?;
            notifier.get_or_init(|| session.notifier());
            Ok::<_, std::io::Error>((relay, session))
        };
        let (relay, session) = connect().at("mount on", point).inspect_err(undo)?;
        if let Some(number) = &number {
            // Reads then come 1 MiB at a time. Only root may set this, and only speed depends on it.
            let setting = PathBuf::from(format!("/sys/class/bdi/{number}/read_ahead_kb"));
            let _ = crate::store::with_own_rights(|| std::fs::write(&setting, "1024").at("write", &setting));
        }
        let connection = Arc::new(Connection {
            first_point: point.to_owned(),
            notifier: session.notifier(),
            mappings,
            relay,
            number,
        });
        Ok(Self { fs, session, connection, server, signals })
    }

    /// Serves until the mount ends. `Ok` means that everything is on disk and the store is free.
    pub fn serve(self) -> Result<()> {
        let Self { fs, session, connection, server, mut signals } = self;
        let point = &connection.first_point;
        log::info!("mounted {} on {}", escape::path(fs.volume.layout.root()), escape::path(point));
        let server = server.start(Arc::clone(&fs), Arc::clone(&connection));
        let signals_handle = signals.handle();
        let served = thread::scope(|scope| {
            scope.spawn(|| {
                signals.forever().enumerate().for_each(|(count, _)| on_signal(&fs, &connection, count > 0))
            });
            let served = session.run().at("serve", point);
            // As when it could not start its threads.
            if served.is_err()
                && let Some(point) = connection.point()
            {
                device::unmount(&point, true).unwrap_or_else(|error| log::error!("{error}"));
            }
            signals_handle.close();
            served
        });
        let result = server.finish(|progress, remove_sockets| {
            // Keeps the store locked, so that the socket we remove cannot be the next daemon's.
            let locked = Arc::clone(&fs);
            let closed = fs.close_with(progress);
            let warning = locked.volume.backup_failure();
            remove_sockets();
            drop(locked);
            closed.and(served).and(connection.mappings.require_no_loss()).map(|()| warning)
        });
        log::info!("unmounted {}", escape::path(point));
        result
    }
}

/// Unmounts. Programs that still have files open are served to their end, unless the signal comes `again`.
fn on_signal(fs: &Fs, connection: &Connection, again: bool) {
    if let Some(point) = connection.point() {
        device::unmount(&point, true).unwrap_or_else(|error| log::error!("{error}"));
    }
    if connection.has_ended() {
        return;
    }
    match fs.fsync().and(connection.mappings.require_no_loss()) {
        Err(error) => log::error!("{error}"),
        Ok(()) if again => log::warn!(
            "leaving with files still open; all that was written is on the local disk, bar unsynced changes to \
             mappings, and the next mount sends what a remote lacks"
        ),
        Ok(()) => log::warn!(
            "serving the files that are still open until they are closed; signal again to leave now"
        ),
    }
    if again {
        std::process::exit(1);
    }
}
