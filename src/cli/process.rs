//! The state that a process takes over from its caller, and how a daemon gets rid of it.

use std::fs::File;
use std::io::{self, Read, Write};
use std::mem::MaybeUninit;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Command, Stdio};

use rustix::fs::Mode;

use crate::error::{Error, IoContext, Result};
use crate::limits::{self, Limit};

/// Marks the process that is to become the daemon. It tells its parent how the mount went on stdout.
const DAEMON: &str = "ONCEFS_DAEMON";
const READY: &str = "ready";
/// With fewer, a daemon that cannot be reached could pass for none.
const LEAST_OPEN_FILES: u64 = 32;
/// The packs that are kept open, and as many again for the database, commands and a remote.
pub const OPEN_FILES_OF_A_MOUNT: u64 = 256;

/// For every command. Call it before any file is opened or any thread is started.
pub fn prepare() -> Result<()> {
    if is_daemon() {
        // SAFETY: nothing in this process owns a descriptor above the standard three yet.
        unsafe { libc::syscall(libc::SYS_close_range, 3, u32::MAX, 0) };
    }
    // SAFETY: neither call installs a handler.
    unsafe {
        // A write beyond `ulimit -f` then fails like any other, and its error names the limit.
        libc::signal(libc::SIGXFSZ, libc::SIG_IGN);
        // Ignored, it would take the exit codes of our children with it.
        libc::signal(libc::SIGCHLD, libc::SIG_DFL);
    }
    explain_aborts();
    limits::allow_all_open_files();
    match Limit::OpenFiles.shortfall(LEAST_OPEN_FILES) {
        Some(advice) => Err(Error::Refused(format!("{advice}, to {OPEN_FILES_OF_A_MOUNT} for a mount"))),
        None => Ok(()),
    }
}

/// Rust aborts when it gets no memory, and does not say why it got none.
fn explain_aborts() {
    let advice = limits::advice(&Limit::OF_MEMORY);
    if !advice.is_empty() {
        let message = format!("oncefs: memory may have run out{advice}\n");
        let tell = move || _ = rustix::io::write(rustix::stdio::stderr(), message.as_bytes());
        // SAFETY: the handler only calls `write`, which is safe in a signal handler.
        let _ = unsafe { signal_hook::low_level::register(libc::SIGABRT, tell) };
    }
}

/// A mount must hear the signals that end it, even if its caller has blocked them.
pub fn unblock_signals() {
    let mut none = MaybeUninit::uninit();
    // SAFETY: the first call fills the set that the second reads.
    unsafe {
        libc::sigemptyset(none.as_mut_ptr());
        libc::pthread_sigmask(libc::SIG_SETMASK, none.as_ptr(), std::ptr::null_mut());
    }
}

/// A daemon that waited for the writeback of its own mount in order to get memory would wait for ever. Threads inherit
/// the cure, so call it before there are any.
pub fn become_io_flusher() {
    if let Err(errno) = rustix::process::configure_io_flusher_behavior(true) {
        log::debug!("cannot set PR_SET_IO_FLUSHER, which takes CAP_SYS_RESOURCE: {errno}");
    }
}

pub fn is_daemon() -> bool {
    std::env::var_os(DAEMON).is_some()
}

/// Runs this same command again as the daemon. Until it is ready, it reports on our stderr.
pub fn start_daemon() -> Result<()> {
    let program = std::env::current_exe().at("find", Path::new("this program"))?;
    let mut command = Command::new(&program);
    let mut arguments = std::env::args_os();
    command.arg0(arguments.next().unwrap_or_default()).args(arguments);
    command.env(DAEMON, "1").stdin(Stdio::null()).stdout(Stdio::piped());
    let mut daemon = command.spawn().at("start", &program)?;
    let mut answer = String::new();
    if let Some(mut stdout) = daemon.stdout.take() {
        // Without the whole answer, its exit status says what happened.
        let _ = stdout.read_to_string(&mut answer);
    }
    if answer == READY {
        return Ok(());
    }
    match daemon.wait().at("wait for", &program)? {
        // It has said why.
        status if let Some(code @ 1..) = status.code() => std::process::exit(code),
        status => {
            Err(Error::Refused(format!("the daemon ended before it was ready ({status}); try again with -f")))
        }
    }
}

/// Tells the parent that the mount is there, and lets go of all that the caller may wait on or want to unmount.
pub fn detach() -> io::Result<()> {
    // No sooner: an automounter lets only its own process group touch the mount point, and has
    // everyone else wait for the very mount that we are making.
    let _ = rustix::process::setsid();
    rustix::process::umask(Mode::RWXG | Mode::RWXO);
    // The mount stays even if the parent has gone.
    let _ = io::stdout().write_all(READY.as_bytes()).and_then(|()| io::stdout().flush());
    let moved = std::env::set_current_dir("/");
    let null = File::options().write(true).open("/dev/null")?;
    rustix::stdio::dup2_stderr(&null)?;
    // Last, since the parent returns once this is closed.
    rustix::stdio::dup2_stdout(&null)?;
    moved
}
