//! Where messages go: to stderr, or for a mount in the background to a bounded file in its store.

use std::io::{self, Write};
use std::time::SystemTime;

use env_logger::{Builder, Env, Target};
use parking_lot::Mutex;

use crate::error::Error;
use crate::store::Layout;

static STORE: Mutex<Option<Layout>> = Mutex::new(None);

/// The messages from before there was a log.
static EARLY: Mutex<Vec<u8>> = Mutex::new(Vec::new());
const MAX_EARLY: usize = 16 << 10;

struct Sink;

impl Write for Sink {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        match &*STORE.lock() {
            Some(store) => store.append_to_log(line),
            None => {
                let early = &mut *EARLY.lock();
                if early.len() < MAX_EARLY {
                    early.extend(line);
                }
                io::stderr().write_all(line)
            }
        }
        .map(|()| line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

pub fn start() {
    // fuser warns of each call that we leave to the kernel on purpose.
    let mut builder = Builder::from_env(Env::default().default_filter_or("warn,fuser=error"));
    builder.format(|line, record| {
        let now = humantime::format_rfc3339_seconds(SystemTime::now());
        writeln!(line, "[{now} {:<5} {}] {}", record.level(), record.target(), record.args())
    });
    // It fails only if there is a logger already.
    let _ = builder.target(Target::Pipe(Box::new(Sink))).try_init();
}

/// From now on messages, and a panic's last words, go to the log of `store`. So do those of its opening.
pub fn divert_to(store: Layout) {
    *STORE.lock() = Some(store);
    let early = std::mem::take(&mut *EARLY.lock());
    // They have been shown already.
    let _ = Sink.write_all(&early);
    std::panic::set_hook(Box::new(|panic| log::error!("{panic}")));
}

/// Says why a command failed.
pub fn report(error: &Error) {
    // The exit code still tells.
    let _ = Sink.write_all(format!("oncefs: {error}\n").as_bytes());
}
