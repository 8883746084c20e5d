//! Where a daemon listens: at a socket in its store, and at two that are named after its store and its mount.
//!
//! A store on a read-only disk or on exFAT cannot hold the first. The mount table has only the path that
//! the store had once, so the last is how a mount point leads to its daemon. The named ones lie in the
//! abstract namespace, where anyone may take any name.

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::os::unix::net::{SocketAddr, UnixListener, UnixStream};
use std::path::PathBuf;

use rustix::net::{AddressFamily, SocketAddrUnix, SocketFlags, SocketType};
use rustix::process::geteuid;

use crate::fuse::Mount;
use crate::store::Layout;

/// A way to a daemon.
#[derive(Clone, Copy)]
pub enum Route<'a> {
    Store(&'a Layout),
    Mount(&'a Mount),
}

impl Route<'_> {
    pub fn connect(self) -> io::Result<UnixStream> {
        match self {
            Self::Store(layout) => {
                let in_store =
                    StoreSocket::of(layout).and_then(|it| connect(&SocketAddrUnix::new(&it.path)?));
                in_store.or_else(|error| self.connect_by_name().map_err(|_| error))
            }
            Self::Mount(_) => self.connect_by_name(),
        }
    }

    /// Only a listener of the owner's counts; for a store, also one of root's or of our own.
    fn connect_by_name(self) -> io::Result<UnixStream> {
        let socket = connect(&SocketAddrUnix::new_abstract_name(self.name()?.as_bytes())?)?;
        let listener = Peer::of(&socket)?.uid;
        let is_trusted = match self {
            Self::Store(layout) => {
                [layout.folder().metadata()?.uid(), geteuid().as_raw(), 0].contains(&listener)
            }
            Self::Mount(mount) => mount.owner == Some(listener),
        };
        if is_trusted { Ok(socket) } else { Err(io::ErrorKind::PermissionDenied.into()) }
    }

    pub(super) fn listen_by_name(self) -> io::Result<UnixListener> {
        UnixListener::bind_addr(&SocketAddr::from_abstract_name(self.name()?)?)
    }

    fn name(self) -> io::Result<String> {
        match self {
            Self::Store(layout) => layout
                .folder()
                .metadata()
                .map(|folder| format!("oncefs/store/{}/{}", folder.dev(), folder.ino())),
            // The number alone would not do: a daemon of an older release keeps its name while it is closing.
            Self::Mount(mount) => {
                let source = blake3::hash(mount.store.as_os_str().as_bytes()).to_hex();
                Ok(format!("oncefs/{}/{}", mount.device, &source[..16]))
            }
        }
    }

    /// The id of the process that listens.
    pub fn daemon(self) -> Option<u32> {
        Peer::of(&self.connect().ok()?).ok()?.pid
    }

    /// Whether a daemon has left its socket in the store, as it does only if it dies.
    pub fn is_abandoned(self) -> bool {
        let is_refused = |error: io::Error| error.kind() == io::ErrorKind::ConnectionRefused;
        matches!(self, Self::Store(_)) && self.connect().is_err_and(is_refused)
    }
}

/// It goes through an open folder, as a socket's path must be short.
pub(super) struct StoreSocket {
    _store: File,
    pub path: PathBuf,
}

impl StoreSocket {
    pub fn of(layout: &Layout) -> io::Result<Self> {
        let store = File::options().read(true).custom_flags(libc::O_DIRECTORY).open(layout.folder())?;
        Ok(Self { path: format!("/proc/self/fd/{}/control", store.as_raw_fd()).into(), _store: store })
    }
}

/// Who is at the other end of a socket.
pub(super) struct Peer {
    pub uid: u32,
    pub gid: u32,
    /// `None` for a process outside our namespace, which rustix's call for this does not allow for.
    pub pid: Option<u32>,
}

impl Peer {
    pub fn of(socket: &UnixStream) -> io::Result<Self> {
        let mut peer = libc::ucred { pid: 0, uid: u32::MAX, gid: u32::MAX };
        let mut len = size_of_val(&peer) as libc::socklen_t;
        let (socket, out) = (socket.as_raw_fd(), (&raw mut peer).cast());
        // SAFETY: `out` has room for `len` bytes, and any bytes make a `ucred`.
        if unsafe { libc::getsockopt(socket, libc::SOL_SOCKET, libc::SO_PEERCRED, out, &mut len) } != 0 {
            return Err(io::Error::last_os_error());
        }
        Ok(Self { uid: peer.uid, gid: peer.gid, pid: (peer.pid > 0).then_some(peer.pid as u32) })
    }
}

/// It fails rather than wait for a listener whose queue is full.
fn connect(address: &SocketAddrUnix) -> io::Result<UnixStream> {
    let flags = SocketFlags::CLOEXEC | SocketFlags::NONBLOCK;
    let socket = rustix::net::socket_with(AddressFamily::UNIX, SocketType::STREAM, flags, None)?;
    rustix::net::connect(&socket, address)?;
    let socket = UnixStream::from(socket);
    socket.set_nonblocking(false).map(|()| socket)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_listener_counts_only_if_it_is_the_mounts_owners() {
        let (folder, us) = (tempfile::tempdir().unwrap(), rustix::process::geteuid().as_raw());
        let store = folder.path().to_owned();
        let mount = Mount {
            store,
            point: "/m".into(),
            root: "/".into(),
            device: "0:1".into(),
            owner: Some(us),
            read_only: None,
            options: String::new(),
        };
        let _listener = Route::Mount(&mount).listen_by_name().unwrap();
        assert!(Route::Mount(&mount).connect().is_ok());
        assert!(Route::Mount(&Mount { owner: Some(us + 1), ..mount }).connect().is_err());
    }
}
