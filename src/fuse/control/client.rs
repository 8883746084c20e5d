//! The command line's end of the control channel.

use std::io::{BufRead, BufReader, ErrorKind, Write};
use std::os::unix::net::UnixStream;
use std::time::Duration;

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::process::{Pid, PidfdFlags, pidfd_open};
use serde::de::DeserializeOwned;
use serde_json::Value;

use super::address::Peer;
use super::{Message, Request, Route};
use crate::error::{Error, Result};
use crate::escape;
use crate::fs::link;
use crate::fuse::process;
use crate::progress::Stage;

/// A daemon that is at work reports ten times a second.
const SILENCE: Duration = Duration::from_millis(500);
const EXIT_PATIENCE: Timespec = Timespec { tv_sec: 10, tv_nsec: 0 };

/// One request, sent. Dropping it calls the request off.
pub struct Client {
    answers: BufReader<UnixStream>,
    /// What has come of the next message.
    line: Vec<u8>,
    /// Where the daemon logs, escaped.
    log: String,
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
        let _ = socket.set_read_timeout(Some(SILENCE));
        Ok(Some(Self { answers: BufReader::new(socket), line: Vec::new(), log }))
    }

    /// Returns once the daemon has said that it has the request, which it does by a stage with no name.
    pub fn await_receipt(&mut self, mut show: impl FnMut(&Stage)) -> Result<()> {
        while let Err(stage) = self.next::<()>(&|_| Ok(()))?
            && !stage.name.is_empty()
        {
            show(&stage);
        }
        Ok(())
    }

    /// The next stage, or else the result.
    fn next<T: DeserializeOwned>(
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

    /// Silence counts as a stage of its own.
    fn read_message(&mut self) -> Result<Message> {
        match self.answers.read_until(b'\n', &mut self.line) {
            Err(error) if error.kind() == ErrorKind::WouldBlock => Ok(Message::Progress(self.silence())),
            Ok(_) if self.line.ends_with(b"\n") => {
                serde_json::from_slice(&std::mem::take(&mut self.line)).map_err(garbled)
            }
            _ => Err(Error::Refused(format!("the daemon ended without an answer; {} may say why", self.log))),
        }
    }

    fn daemon(&self) -> Option<u32> {
        Peer::of(self.answers.get_ref()).ok()?.pid
    }

    fn silence(&self) -> Stage {
        Stage::waiting_for(&match self.daemon() {
            Some(pid) if process::is_stopped(pid) => {
                format!("the daemon, which is stopped; run `kill -CONT {pid}`")
            }
            Some(pid) => format!("the daemon (pid {pid}) to answer"),
            None => "the daemon to answer".into(),
        })
    }

    /// Like [`Self::wait`], and then waits for the daemon's exit: until then the store's disk is busy.
    pub fn wait_for_exit(self, show: impl FnMut(&Stage)) -> Result<Option<String>> {
        let pid = self.daemon().and_then(|pid| Pid::from_raw(pid as i32));
        let daemon = pid.and_then(|pid| pidfd_open(pid, PidfdFlags::empty()).ok());
        let result = self.wait(show);
        if let Some(daemon) = daemon {
            // All is stored by now, so a daemon that lingers is no failure.
            let _ = poll(&mut [PollFd::new(&daemon, PollFlags::IN)], Some(&EXIT_PATIENCE));
        }
        result
    }

    /// For an errand. Gives the socket, and what has been read of it beyond the answer.
    pub fn into_link(mut self) -> Result<(UnixStream, Vec<u8>)> {
        while self.next::<()>(&|_| Ok(()))?.is_err() {}
        let ahead = self.answers.buffer().to_vec();
        let socket = self.answers.into_inner();
        socket.set_read_timeout(None).map_err(link::cut).map(|()| (socket, ahead))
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
            match self.next(take_part)? {
                Ok(result) => return Ok(result),
                Err(stage) => show(&stage),
            }
        }
    }
}

fn garbled(error: serde_json::Error) -> Error {
    Error::Refused(format!("the daemon is of another version of oncefs ({error}); mount the store again"))
}
