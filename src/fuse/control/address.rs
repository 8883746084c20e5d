//! Where a daemon listens: at a socket in its store, and at one that is named after its mount.
//!
//! The mount table has only the path that the store had once, so the second is how a mount point leads
//! to its daemon. It lies in the abstract namespace, where anyone may take any name.

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::OpenOptionsExt;
use std::os::unix::net::{SocketAddr, UnixListener, UnixStream};
use std::path::PathBuf;

use rustix::net::sockopt::socket_peercred;
use rustix::net::{AddressFamily, SocketAddrUnix, SocketFlags, SocketType};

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
            Self::Store(layout) => UnixStream::connect(&StoreSocket::of(layout)?.path),
            Self::Mount(mount) => connect_to(mount),
        }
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

/// The number alone would not do: it is given out again while the last mount's daemon is still closing.
fn name(mount: &Mount) -> String {
    let source = blake3::hash(mount.store.as_os_str().as_bytes()).to_hex();
    format!("oncefs/{}/{}", mount.device, &source[..16])
}

pub(super) fn listen_for(mount: &Mount) -> io::Result<UnixListener> {
    UnixListener::bind_addr(&SocketAddr::from_abstract_name(name(mount))?)
}

/// Only a listener of the mount's owner counts, and no other can keep us waiting.
fn connect_to(mount: &Mount) -> io::Result<UnixStream> {
    let flags = SocketFlags::CLOEXEC | SocketFlags::NONBLOCK;
    let socket = rustix::net::socket_with(AddressFamily::UNIX, SocketType::STREAM, flags, None)?;
    rustix::net::connect(&socket, &SocketAddrUnix::new_abstract_name(name(mount).as_bytes())?)?;
    if Some(socket_peercred(&socket)?.uid.as_raw()) != mount.owner {
        return Err(io::ErrorKind::PermissionDenied.into());
    }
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
        let mount =
            Mount { store, point: "/m".into(), root: "/".into(), device: "0:1".into(), owner: Some(us) };
        let _listener = listen_for(&mount).unwrap();
        assert!(Route::Mount(&mount).connect().is_ok());
        assert!(Route::Mount(&Mount { owner: Some(us + 1), ..mount }).connect().is_err());
    }
}
