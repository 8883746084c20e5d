//! The command line's end of the control channel.

use std::io::{BufRead, BufReader, Write};
use std::os::unix::net::UnixStream;

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::net::sockopt::socket_peercred;
use rustix::process::{PidfdFlags, pidfd_open};
use serde::de::DeserializeOwned;
use serde_json::Value;

use super::{Message, Request, Route};
use crate::error::{Error, Result};
use crate::escape;
use crate::fuse::Mount;
use crate::progress::Stage;
use crate::store::Layout;

const EXIT_PATIENCE: Timespec = Timespec { tv_sec: 10, tv_nsec: 0 };

/// One request, sent. Dropping it calls the request off.
pub struct Client {
    answers: BufReader<UnixStream>,
    /// Where the daemon logs, escaped.
    log: String,
}

/// Whether the mount's daemon has been killed, but one of its threads is not gone yet.
pub fn daemon_is_dying(mount: &Mount) -> bool {
    let status = || {
        let by_store = || Route::Store(&Layout::new(&mount.store)).connect().ok();
        let socket = Route::Mount(mount).connect().ok().or_else(by_store)?;
        let pid = socket_peercred(socket).ok()?.pid;
        std::fs::read_to_string(format!("/proc/{}/status", pid.as_raw_pid())).ok()
    };
    let is_killed =
        |pending: &str| u64::from_str_radix(pending, 16).is_ok_and(|it| it >> (libc::SIGKILL - 1) & 1 == 1);
    status().unwrap_or_default().lines().any(|line| match line.split_once(":\t") {
        Some(("State", state)) => state.starts_with('Z'),
        Some(("ShdPnd", pending)) => is_killed(pending),
        _ => false,
    })
}

impl Client {
    /// `None` if no daemon is listening.
    pub fn send(route: Route<'_>, request: &Request) -> Result<Option<Self>> {
        let Ok(mut socket) = route.connect() else { return Ok(None) };
        let log = match route {
            Route::Store(layout) => escape::path(&layout.log()),
            Route::Mount(_) => "the file `log` in its store".into(),
        };
        // A daemon that turns us away does not read this, and its answer says why.
        let _ = writeln!(socket, "{}", super::json(request)?);
        Ok(Some(Self { answers: BufReader::new(socket), log }))
    }

    /// The next stage, or else the result.
    pub fn next<T: DeserializeOwned>(&mut self) -> Result<Result<T, Stage>> {
        self.next_with_parts(&|_| Ok(()))
    }

    fn next_with_parts<T: DeserializeOwned>(
        &mut self,
        take_part: &dyn Fn(Value) -> Result<()>,
    ) -> Result<Result<T, Stage>> {
        loop {
            match self.read_message()? {
                Message::Progress(stage) => return Ok(Err(stage)),
                Message::Part(items) => take_part(items)?,
                Message::Done(value) => return serde_json::from_value(value).map(Ok).map_err(garbled),
                Message::Failed { usage: true, reason } => return Err(Error::Usage(reason)),
                Message::Failed { usage: false, reason } => return Err(Error::Refused(reason)),
            }
        }
    }

    fn read_message(&mut self) -> Result<Message> {
        let mut line = String::new();
        if self.answers.read_line(&mut line).unwrap_or(0) == 0 {
            let log = &self.log;
            return Err(Error::Refused(format!("the daemon ended without an answer; {log} may say why")));
        }
        serde_json::from_str(&line).map_err(garbled)
    }

    /// Like [`Self::wait`], and then waits for the daemon's exit: until then the store's disk is busy.
    pub fn wait_for_exit(self, show: impl FnMut(&Stage)) -> Result<()> {
        let peer = socket_peercred(self.answers.get_ref());
        let daemon = peer.and_then(|peer| pidfd_open(peer.pid, PidfdFlags::empty()));
        let result = self.wait(show);
        if let Ok(daemon) = daemon {
            let _ = poll(&mut [PollFd::new(&daemon, PollFlags::IN)], Some(&EXIT_PATIENCE));
        }
        result
    }

    pub fn wait<T: DeserializeOwned>(self, show: impl FnMut(&Stage)) -> Result<T> {
        self.wait_with_parts(show, &|_| Ok(()))
    }

    pub fn wait_with_parts<T: DeserializeOwned>(
        mut self,
        mut show: impl FnMut(&Stage),
        take_part: &dyn Fn(Value) -> Result<()>,
    ) -> Result<T> {
        loop {
            match self.next_with_parts(take_part)? {
                Ok(result) => return Ok(result),
                Err(stage) => show(&stage),
            }
        }
    }
}

fn garbled(error: serde_json::Error) -> Error {
    Error::Refused(format!("the daemon is of another version of oncefs ({error}); mount the store again"))
}
