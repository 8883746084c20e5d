//! Telling the service manager that the mount is there, as sd_notify(3) describes.

use std::ffi::OsStr;
use std::io;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::thread;

use crate::error::{IoContext, Result};

/// Returns at once, and says so when `wait` has ended well. Unless we were started as a service
/// that is to say so, it does nothing.
pub fn notify_ready_after(wait: impl FnOnce() -> Result<()> + Send + 'static) {
    let Some(socket) = std::env::var_os("NOTIFY_SOCKET") else { return };
    thread::spawn(move || {
        let notify = |()| send(&socket, "READY=1").at("notify the service manager at", socket.as_ref());
        if let Err(error) = wait().and_then(notify) {
            log::warn!("{error}");
        }
    });
}

fn send(socket: &OsStr, state: &str) -> io::Result<()> {
    let address = match socket.as_bytes() {
        [b'@', name @ ..] => SocketAddr::from_abstract_name(name),
        _ => SocketAddr::from_pathname(socket),
    };
    UnixDatagram::unbound()?.send_to_addr(state.as_bytes(), &address?).map(drop)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_address_may_be_abstract() {
        let name = format!("oncefs-test-{}", std::process::id());
        let manager = UnixDatagram::bind_addr(&SocketAddr::from_abstract_name(&name).unwrap()).unwrap();
        send(format!("@{name}").as_ref(), "READY=1").unwrap();
        let mut message = [0; 16];
        let len = manager.recv(&mut message).unwrap();
        assert_eq!(&message[..len], b"READY=1");
    }
}
