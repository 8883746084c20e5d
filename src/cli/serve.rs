use std::ffi::OsStr;
use std::fs::File;
use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::Shutdown;
use std::os::fd::AsFd;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::thread;

use clap::Args;
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use serde::{Deserialize, Serialize};

use super::errand::with_link;
use super::target::{Symlink, Target};
use crate::budget::Budget;
use crate::error::{Error, Result};
use crate::escape;
use crate::fs::link::{Report, cut, garbled};
use crate::fs::{Errand, Receiving};

/// The first line of each side is this and [`VERSION`]. That much stays the same in every release.
pub const GREETING: &str = "oncefs link ";
/// Of all that follows.
pub const VERSION: &str = "1";
const MAX_LINE: u64 = 64 << 10;
/// `replicate` sends something every few seconds. After this long, the link is dead, and the store must be let go of.
const SILENCE: Timespec = Timespec { tv_sec: 60, tv_nsec: 0 };

/// Be one side of `oncefs replicate`, which runs this by itself
///
/// With a flag it is a forced command for authorized_keys, which confines a key:
///
/// restrict,command="oncefs serve --only-receive /srv/store/laptop" ssh-ed25519 AAAA...
#[derive(Args)]
pub struct Serve {
    /// Only send the snapshots of this dataset or filesystem
    #[arg(long, value_name = "PATH", conflicts_with = "only_receive")]
    only_send: Option<PathBuf>,

    /// Only receive snapshots, and only into this dataset
    #[arg(long, value_name = "PATH")]
    only_receive: Option<PathBuf>,

    /// The most memory to use if the store is not mounted, whatever the other side asks for
    #[arg(long, value_name = "SIZE")]
    memory: Option<Budget>,
}

/// The second line that it is sent, as JSON.
#[derive(Serialize, Deserialize)]
pub struct Task {
    /// As the user has typed it.
    pub path: Vec<u8>,
    pub side: Side,
    pub memory: Option<usize>,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub enum Side {
    Send { packs: bool },
    Receive(Receiving),
}

/// Without its end.
pub fn read_line(input: &mut impl BufRead) -> Result<Vec<u8>> {
    let mut line = Vec::new();
    input.take(MAX_LINE).read_until(b'\n', &mut line).map_err(cut)?;
    Ok(line.strip_suffix(b"\n").unwrap_or(&line).to_vec())
}

/// Standard input, which fails once it has been silent for too long.
struct Input;

impl Read for Input {
    fn read(&mut self, bytes: &mut [u8]) -> io::Result<usize> {
        let input = rustix::stdio::stdin();
        match poll(&mut [PollFd::new(&input, PollFlags::IN)], Some(&SILENCE))? {
            0 => Err(io::ErrorKind::TimedOut.into()),
            _ => Ok(rustix::io::read(input, bytes)?),
        }
    }
}

impl Serve {
    pub fn run(self) -> Result<()> {
        let mut output = File::from(io::stdout().as_fd().try_clone_to_owned().map_err(cut)?);
        let mut input = BufReader::with_capacity(1 << 18, Input);
        output.write_all(format!("{GREETING}{VERSION}\n").as_bytes()).map_err(cut)?;
        match read_line(&mut input)?.strip_prefix(GREETING.as_bytes()) {
            Some(version) if version == VERSION.as_bytes() => {}
            // The other side says so.
            Some(_) => return Ok(()),
            None => return Err(Error::Usage("this is for `oncefs replicate` to talk to".into())),
        }
        let task = serde_json::from_slice(&read_line(&mut input)?).map_err(|_| garbled());
        if let Err(error) = task.and_then(|task| self.serve(&task, input, &mut output)) {
            // If that fails, the other side has gone, and has said why.
            let _ = Report::of(Err(error)).write(&mut output);
        }
        Ok(())
    }

    fn serve(&self, task: &Task, mut input: BufReader<Input>, output: &mut File) -> Result<()> {
        let (target, path) = Target::find_within(self.path_for(task)?, Symlink::Followed)?;
        let is_confined = self.only_send.is_some() || self.only_receive.is_some();
        let errand = match task.side {
            Side::Send { packs } => Errand::Send { path, packs },
            Side::Receive(how) => Errand::Receive { path, how: Receiving { is_confined, ..how } },
        };
        let budget =
            self.memory.or(task.memory.filter(|_| !is_confined).map(Budget::new)).unwrap_or_default();
        with_link(&target, &errand, budget, |from_store, socket| {
            let socket = socket.try_clone().map_err(cut)?;
            // It may be waiting for input when all is over, so nobody waits for it.
            thread::spawn(move || forward(&mut input, &socket));
            pump(&mut BufReader::with_capacity(1 << 18, from_store), output).map_err(cut)
        })
    }

    fn path_for<'a>(&'a self, task: &'a Task) -> Result<&'a Path> {
        let asked = Path::new(OsStr::from_bytes(&task.path));
        let (only, verb, is_allowed) = match (&self.only_send, &self.only_receive) {
            (Some(only), _) => (only, "fetch from", matches!(task.side, Side::Send { .. })),
            (_, Some(only)) => (only, "send to", matches!(task.side, Side::Receive(_))),
            _ if task.path.is_empty() => return Err(Error::Usage("name a path after the colon".into())),
            _ => return Ok(asked),
        };
        if is_allowed && (task.path.is_empty() || asked == only) {
            return Ok(only);
        }
        Err(Error::Refused(format!("this key may only {verb} {}", escape::path(only))))
    }
}

/// Unlike `io::copy`, it passes on each piece at once.
fn pump(input: &mut impl BufRead, output: &mut impl Write) -> io::Result<()> {
    loop {
        let len = match input.fill_buf() {
            // The store has ended without reading all that was sent to it.
            Err(error) if error.kind() == io::ErrorKind::ConnectionReset => return Ok(()),
            Err(error) if error.kind() == io::ErrorKind::Interrupted => continue,
            Ok([]) => return Ok(()),
            bytes => bytes.and_then(|bytes| output.write_all(bytes).map(|()| bytes.len()))?,
        };
        input.consume(len);
    }
}

/// After a silence the store may be stuck in a write that nobody will ever read.
fn forward(input: &mut BufReader<Input>, mut socket: &UnixStream) {
    let is_dead = pump(input, &mut socket).is_err_and(|error| error.kind() == io::ErrorKind::TimedOut);
    // It fails only if the store has closed its end.
    let _ = socket.shutdown(if is_dead { Shutdown::Both } else { Shutdown::Write });
    if is_dead {
        // So may this process, which then still has the store if that is not mounted.
        thread::sleep(std::time::Duration::from_secs(SILENCE.tv_sec as u64 / 4));
        std::process::exit(1);
    }
}
