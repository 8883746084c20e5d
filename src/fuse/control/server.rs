//! The daemon's end of the control channel.

use std::ffi::OsStr;
use std::fs;
use std::io::{BufRead, BufReader, ErrorKind, Read, Write};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::{UnixListener, UnixStream};
use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use fuser::INodeNo;
use parking_lot::{Mutex, RwLock};
use rustix::net::Shutdown;
use serde_json::Value;

use super::super::connection::Connection;
use super::super::process::groups_of;
use super::address::{Peer, Route, StoreSocket};
use super::{Context, Message, Request, Status, json};
use crate::error::{Error, IoContext, Result, require};
use crate::escape;
use crate::fs::link::{Link, Report};
use crate::fs::{Errand, Fs, Outdated, Requester};
use crate::fuse::Mount;
use crate::meta::Access;
use crate::progress::{Progress, Stage};
use crate::store::Layout;

const MAX_REQUEST: u64 = 16 << 20;
/// A client that neither speaks nor listens for this long is dropped.
const PATIENCE: Duration = Duration::from_secs(10);
/// As when we are out of descriptors.
const ACCEPT_RETRY: Duration = Duration::from_millis(50);
const NAME_PATIENCE: Duration = Duration::from_secs(3);

/// Without its sockets the mount works all the same, so a failure to make one is only logged.
pub struct Server {
    listeners: Vec<UnixListener>,
    of_mount: Option<UnixListener>,
    in_store: Option<StoreSocket>,
}

pub struct Serving {
    shared: Arc<Shared>,
    listeners: Vec<Listening>,
    of_mount: Option<Listening>,
    in_store: Option<StoreSocket>,
}

/// A socket, and the thread that accepts its clients.
struct Listening(Arc<UnixListener>, JoinHandle<()>);

impl Listening {
    /// Frees its name. The clients that it has accepted stay.
    fn stop(self) {
        if rustix::net::shutdown(&self.0, Shutdown::Read).is_ok() {
            // A panic ends the process.
            let _ = self.1.join();
        }
    }
}

struct Shared {
    /// Requests hold it for reading. `None` once the store is closing.
    fs: RwLock<Option<Arc<Fs>>>,
    access: Access,
    connection: Arc<Connection>,
    /// Those who wait for the close; `None` once they have been told.
    waiters: Mutex<Option<Vec<UnixStream>>>,
}

impl Server {
    /// The store must be locked, so that a socket found in it is a dead daemon's.
    pub fn bind(layout: &Layout) -> Self {
        let bind = || {
            let socket = StoreSocket::of(layout).at("open", layout.root())?;
            // If one is there and stays, the binding says so.
            let _ = fs::remove_file(&socket.path);
            let listener =
                UnixListener::bind(&socket.path).at("make the control socket in", layout.root())?;
            fs::set_permissions(&socket.path, fs::Permissions::from_mode(0o600))
                .at("protect", &socket.path)?;
            Ok((listener, socket))
        };
        let (listener, in_store) = bind().inspect_err(|error: &Error| log::info!("{error}")).ok().unzip();
        let by_name = Route::Store(layout).listen_by_name().at("make the control socket for", layout.root());
        if let (None, Err(error)) = (&listener, &by_name) {
            log::warn!("{error}; give commands the mount point");
        }
        Self { listeners: listener.into_iter().chain(by_name).collect(), of_mount: None, in_store }
    }

    /// Listens under the name of the mount too. The last mount of its number may have had the same, and its daemon gives
    /// that up only once it has heard of its end.
    pub fn bind_mount(&mut self, mount: &Mount) {
        let start = Instant::now();
        let bound = loop {
            match Route::Mount(mount).listen_by_name() {
                Err(error) if error.kind() == ErrorKind::AddrInUse && start.elapsed() < NAME_PATIENCE => {
                    thread::sleep(ACCEPT_RETRY);
                }
                bound => break bound.at("make the control socket for", &mount.point),
            }
        };
        match bound {
            Ok(listener) => self.of_mount = Some(listener),
            Err(error) => log::warn!("{error}; commands reach this mount only through its store"),
        }
    }

    pub fn start(self, fs: Arc<Fs>, connection: Arc<Connection>) -> Serving {
        let (access, waiters) = (fs.volume.db.access(), Mutex::new(Some(Vec::new())));
        let shared = Arc::new(Shared { fs: RwLock::new(Some(fs)), access, connection, waiters });
        let listen = |listener| {
            let (shared, listener) = (Arc::clone(&shared), Arc::new(listener));
            Listening(Arc::clone(&listener), thread::spawn(move || shared.accept(&listener)))
        };
        let (listeners, of_mount) =
            (self.listeners.into_iter().map(listen).collect(), self.of_mount.map(listen));
        Serving { shared, listeners, of_mount, in_store: self.in_store }
    }
}

impl Serving {
    /// Waits for running requests, runs `close`, and tells those who wait for it how it went.
    /// `close` is given a function to call while it still has the store locked.
    pub fn finish(
        self,
        close: impl FnOnce(&Progress, Box<dyn FnOnce()>) -> Result<Option<String>>,
    ) -> Result<()> {
        // First, since the kernel may have given the mount's number to another already.
        self.of_mount.into_iter().for_each(Listening::stop);
        self.shared.fs.write().take();
        let remove_sockets = Box::new(move || {
            if let Some(socket) = self.in_store {
                // The next daemon removes one that stays.
                let _ = fs::remove_file(&socket.path);
            }
            self.listeners.into_iter().for_each(Listening::stop);
        });
        let tell = |progress: &Progress| {
            let message = Message::Progress(progress.stage());
            self.shared.waiters.lock().iter_mut().for_each(|all| all.retain(|waiter| send(waiter, &message)));
        };
        let result = Progress::watch(|progress| close(progress, remove_sockets), tell);
        let message = outcome(result.as_ref().map(|warning| Value::from(warning.clone())));
        for waiter in self.shared.waiters.lock().take().unwrap_or_default() {
            send(&waiter, &message);
        }
        result.map(drop)
    }
}

impl Shared {
    /// Returns once the listener is shut down. A stranger is turned away at once, and costs no thread.
    fn accept(self: Arc<Self>, listener: &UnixListener) {
        loop {
            let client = match listener.accept() {
                Ok((client, _)) => client,
                Err(error) if error.raw_os_error() == Some(libc::EINVAL) => return,
                Err(_) => {
                    thread::sleep(ACCEPT_RETRY);
                    continue;
                }
            };
            // These refuse only a time of zero.
            let _ = (client.set_read_timeout(Some(PATIENCE)), client.set_write_timeout(Some(PATIENCE)));
            match admit(&client) {
                Ok(requester) => {
                    let (shared, builder) =
                        (Arc::clone(&self), thread::Builder::new().name("control".into()));
                    // Without a thread the socket closes, and the client says so.
                    let _ = builder.spawn(move || shared.attend(client, &requester));
                }
                Err(error) => _ = send(&client, &outcome(Err(&error))),
            }
        }
    }

    fn attend(&self, client: UnixStream, requester: &Requester) {
        let result = match read_request(&client) {
            Ok(Request::AwaitClose) => {
                if let Some(waiters) = &mut *self.waiters.lock() {
                    send(&client, &Message::Progress(Stage::default()));
                    waiters.push(client);
                }
                return;
            }
            Ok(Request::Status) => json(Status {
                pid: std::process::id(),
                mount_point: escape::path(
                    self.connection.point().as_ref().unwrap_or(&self.connection.first_point),
                ),
                closing: self.connection.has_ended(),
                device: self.connection.number.clone(),
                read_only: self.access == Access::ReadOnly,
                loss: self.connection.mappings.require_no_loss().err().map(|error| error.to_string()),
                can_upload: true,
                knows_datasets: true,
            }),
            Ok(Request::Errand(errand)) => match self.run_errand(&client, &errand) {
                Ok(()) => return,
                Err(error) => Err(error),
            },
            Ok(request) => self.run(&client, &request, requester),
            Err(error) => Err(error),
        };
        send(&client, &outcome(result.as_ref().map(Value::clone)));
    }

    /// This thread holds no lock that a request needs, so the kernel can wait for one meanwhile.
    /// The kernel refuses a notice about what it has not cached, and then there is nothing to drop.
    fn notify(&self, fs: &Fs, outdated: Outdated<'_>) {
        let (notifier, number) = (&self.connection.notifier, |ino| INodeNo(fs.number_of(ino)));
        match outdated {
            Outdated::Name(directory, name) => {
                let _ = notifier.inval_entry(number(directory), OsStr::from_bytes(name));
                let _ = notifier.inval_inode(number(directory), 0, 0);
            }
            Outdated::Attributes(ino) => _ = notifier.inval_inode(number(ino), -1, 0),
            Outdated::Contents(ino) => _ = notifier.inval_inode(number(ino), 0, 0),
        }
    }

    /// It fails only before the socket has become a link.
    fn run_errand(&self, client: &UnixStream, errand: &Errand) -> Result<()> {
        let fs = self.fs.read();
        let fs = fs.as_ref().ok_or_else(closing)?;
        if errand.changes_the_store() {
            self.connection.require_writable()?;
        }
        require(send(client, &Message::Done(Value::Null)), libc::EPIPE)?;
        // The other end has its own patience. A limit that stays can only end the errand with an error.
        let _ = (client.set_read_timeout(None), client.set_write_timeout(None));
        let (mut input, mut output) = (BufReader::new(client), client);
        let (link, notify) =
            (&mut Link::new(&mut input, &mut output), &|it: Outdated<'_>| self.notify(fs, it));
        let mut looks_since_end = 0;
        Progress::watch(
            |progress| {
                let outcome = fs.run_errand(errand, link, progress, notify);
                // If that fails, the client has gone or will miss the report, which it takes for a failure.
                let _ = link.report(&Report::of(progress.advance(0).map_err(|_| closing()).and(outcome)));
            },
            |progress| {
                if self.connection.has_ended() {
                    progress.cancel();
                    // First so that it can still say why it stops.
                    let how = if looks_since_end < 10 { Shutdown::Read } else { Shutdown::Both };
                    let _ = rustix::net::shutdown(client, how);
                    looks_since_end += 1;
                }
            },
        );
        Ok(())
    }

    fn run(&self, client: &UnixStream, request: &Request, requester: &Requester) -> Result<Value> {
        let fs = self.fs.read();
        let fs = fs.as_ref().ok_or_else(closing)?;
        if request.needs_a_writable_mount() {
            self.connection.require_writable()?;
        }
        if request.copies_the_files() {
            self.connection.await_received_writes();
        }
        let notify = |outdated: Outdated<'_>| self.notify(fs, outdated);
        // Two threads write to it, each a whole line at a time.
        let client = Mutex::new(client);
        let send_part = &|items| require(send(&client.lock(), &Message::Part(items)), libc::EPIPE);
        let (notify, caller) = (Some(&notify as _), (requester.uid, requester.gid));
        Progress::watch(
            |progress| Context { fs, progress, requester, caller, notify, send_part }.run(request),
            |progress| {
                if self.connection.has_ended() || !send(&client.lock(), &Message::Progress(progress.stage()))
                {
                    progress.cancel();
                }
            },
        )
    }
}

fn closing() -> Error {
    Error::Refused("the store is being unmounted; try again".into())
}

/// Lets in the mount's owner and root.
fn admit(client: &UnixStream) -> Result<Requester> {
    let peer =
        Peer::of(client).ok().filter(|peer| [0, rustix::process::geteuid().as_raw()].contains(&peer.uid));
    let peer = peer.ok_or_else(|| Error::Refused("only the mount's owner and root may do that".into()))?;
    Ok(Requester { uid: peer.uid, gid: peer.gid, groups: peer.pid.map(groups_of).unwrap_or_default() })
}

fn read_request(client: &UnixStream) -> Result<Request> {
    let mut line = String::new();
    // A line that is cut short does not parse.
    let _ = BufReader::new(client.take(MAX_REQUEST)).read_line(&mut line);
    serde_json::from_str(&line).map_err(|_| {
        Error::Refused("the daemon is of another version of oncefs; mount the store again".into())
    })
}

fn outcome(result: Result<Value, &Error>) -> Message {
    result.map_or_else(
        |error| Message::Failed { usage: matches!(error, Error::Usage(_)), reason: error.to_string() },
        Message::Done,
    )
}

/// False if the client has gone.
fn send(mut client: &UnixStream, message: &Message) -> bool {
    serde_json::to_string(message).is_ok_and(|line| client.write_all((line + "\n").as_bytes()).is_ok())
}
