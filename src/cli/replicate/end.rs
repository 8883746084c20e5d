//! One side of a transfer: where it is, and the `oncefs serve` that speaks for it.

use std::ffi::{OsStr, OsString};
use std::io::{BufReader, Write};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::process::{Child, ChildStdin, ChildStdout, Command, Stdio};
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use parking_lot::Mutex;

use super::super::serve::{GREETING, Task, VERSION, read_line};
use crate::error::{Error, IoContext, Result};
use crate::escape;
use crate::fs::link::{FrameHead, FrameKind, garbled};

const BEAT: Duration = Duration::from_secs(5);

/// `PATH` or `HOST:PATH`.
pub struct Address<'a> {
    pub host: Option<&'a OsStr>,
    pub path: &'a Path,
    /// As it was typed, escaped.
    pub shown: String,
}

impl<'a> Address<'a> {
    /// As with rsync, a colon before any slash ends the name of a host. An IPv6 address goes in brackets.
    pub fn parse(text: &'a OsStr) -> Result<Self> {
        let (bytes, shown) = (text.as_bytes(), escape::name(text.as_bytes()));
        let first = bytes.split(|byte| *byte == b'/').next().unwrap_or_default();
        let from = first.windows(2).position(|it| it == b"]:").unwrap_or(0);
        let Some(colon) = first[from..].iter().position(|byte| *byte == b':').map(|at| from + at) else {
            return Ok(Self { host: None, path: Path::new(text), shown });
        };
        if colon == 0 || bytes[0] == b'-' || bytes[colon..].starts_with(b"://") {
            return Err(Error::Usage(format!(
                "{shown} names no host; write HOST:PATH, or ./ before a local path that has a colon"
            )));
        }
        let (host, path) = (OsStr::from_bytes(&bytes[..colon]), OsStr::from_bytes(&bytes[colon + 1..]));
        // The shell there does not see the path, and starts in the home folder.
        let path = Path::new(path).strip_prefix("~").unwrap_or(Path::new(path));
        Ok(Self { host: Some(host), path, shown: shown.trim_end_matches(':').into() })
    }

    fn command(&self, rsh: &[String]) -> Result<Command> {
        let Some(host) = self.host else {
            return Ok(Command::new(std::env::current_exe().at("find", Path::new("this program"))?));
        };
        let host = Vec::from_iter(host.as_bytes().iter().copied().filter(|byte| !b"[]".contains(byte)));
        let mut command = Command::new(&rsh[0]);
        command.args(&rsh[1..]).arg(OsStr::from_bytes(&host)).arg("oncefs");
        Ok(command)
    }

    /// `rsh` is a program and its arguments. It returns once the other side has greeted.
    pub fn start(&self, rsh: &[String], task: &Task) -> Result<End> {
        let mut command = self.command(rsh)?;
        let program = OsString::from(command.get_program());
        let child = command.arg("serve").stdin(Stdio::piped()).stdout(Stdio::piped()).spawn();
        let mut process = child.at("run", Path::new(&program))?;
        let (mut input, output) = process.stdin.take().zip(process.stdout.take()).ok_or_else(garbled)?;
        let task = serde_json::to_string(task).map_err(|_| garbled())?;
        // If it has ended already, its silence says so.
        let _ = input.write_all(format!("{GREETING}{VERSION}\n{task}\n").as_bytes());
        let mut output = BufReader::with_capacity(1 << 18, output);
        let (line, shown) = (read_line(&mut output)?, &self.shown);
        let refusal = match line.strip_prefix(GREETING.as_bytes()) {
            Some(version) if version == VERSION.as_bytes() => return Ok(End::new(process, input, output)),
            Some(version) => format!(
                "the oncefs at {shown} speaks version {:.20} of the link, and this one version {VERSION}; upgrade the older",
                escape::name(version)
            ),
            None if line.is_empty() => {
                drop(input);
                format!(
                    "{shown} did not answer ({}); see that you can log in there, and that oncefs 0.3 or later is on its PATH",
                    process.wait().at("wait for", Path::new(&program))?
                )
            }
            None => format!(
                "{shown} said `{:.60}` in place of a greeting; see that its login prints nothing",
                escape::name(&line)
            ),
        };
        Err(Error::Refused(refusal))
    }
}

pub struct End {
    pub process: Child,
    pub input: Arc<Input>,
    pub output: BufReader<ChildStdout>,
}

/// `None` once it has been closed. Its lock is held for a whole frame.
pub type Input = Mutex<Option<ChildStdin>>;

impl End {
    /// From now on it is shown that the link is alive, however long the other side takes.
    fn new(process: Child, input: ChildStdin, output: BufReader<ChildStdout>) -> Self {
        let input = Arc::new(Mutex::new(Some(input)));
        let (open, frame) = (Arc::downgrade(&input), FrameHead { kind: FrameKind::Beat, len: 0 }.bytes());
        let beat =
            move |input: Arc<Input>| input.lock().as_mut().is_some_and(|it| it.write_all(&frame).is_ok());
        thread::spawn(move || {
            while open.upgrade().is_some_and(beat) {
                thread::sleep(BEAT);
            }
        });
        Self { process, input, output }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_colon_before_any_slash_ends_a_host() {
        for (text, host, path) in [
            ("store/home", None, "store/home"),
            ("./a:b", None, "./a:b"),
            ("me@nas:/srv/a:b", Some("me@nas"), "/srv/a:b"),
            ("nas:", Some("nas"), ""),
            ("nas:~/store/home", Some("nas"), "store/home"),
            ("me@[::1]:store", Some("me@[::1]"), "store"),
        ] {
            let address = Address::parse(text.as_ref()).unwrap();
            assert_eq!((address.host, address.path), (host.map(OsStr::new), Path::new(path)));
        }
        for text in [":store", "-oProxyCommand=x:y", "ssh://nas/store"] {
            assert!(Address::parse(text.as_ref()).is_err(), "{text}");
        }
    }
}
