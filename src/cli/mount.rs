use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::num::NonZeroUsize;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use clap::{Args, ValueHint};
use rustix::fs::FileType;
use rustix::io::Errno;

use super::target::{Holder, Target};
use super::{logging, systemd};
use crate::budget::Budget;
use crate::error::{Error, IoContext, Result};
use crate::escape;
use crate::fs::Threads;
use crate::fuse::{self, Daemon, MountOptions, absolute};
use crate::meta::Access;
use crate::settings::Settings;
use crate::store::{Disk, Layout, with_own_rights};
use crate::volume::{Options, Volume};

/// Marks the process that is to become the daemon. It tells its parent how the mount went on stdout.
const DAEMON: &str = "ONCEFS_DAEMON";
const READY: &str = "ready";

/// Mount a store, making it and the mount point first if they are missing
///
/// It goes to the background, and returns once the mount answers. Messages go to the file `log` in the store.
///
/// `mount -t oncefs STORE DIR` and a line in /etc/fstab do the same, but never make a store; and if root
/// mounts that way, all users are let in.
#[derive(Args, Default)]
pub struct Mount {
    /// The folder that keeps the data
    #[arg(value_hint = ValueHint::DirPath)]
    pub(super) store: PathBuf,

    /// Where the files are to appear
    #[arg(value_hint = ValueHint::DirPath)]
    pub(super) dir: PathBuf,

    /// Stay in the foreground and log to stderr; Ctrl-C unmounts
    ///
    /// As a systemd service of Type=notify, it says when it is ready.
    #[arg(short, long)]
    pub(super) foreground: bool,

    /// Mount options, separated by commas, such as ro, allow_other and size=SIZE
    #[arg(short, long, value_name = "OPTIONS", long_help = OPTIONS)]
    pub(super) options: Vec<String>,

    /// Fail if the store is missing, instead of making a new one
    #[arg(long)]
    pub(super) no_create: bool,

    /// Threads for cutting, hashing and compressing [default: one for each core]
    #[arg(long, value_name = "N")]
    pub(super) threads: Option<NonZeroUsize>,

    /// The most memory to use, at least 128m [default: 512m]
    #[arg(long, value_name = "SIZE")]
    pub(super) memory: Option<Budget>,
}

const OPTIONS: &str = "Mount options, separated by commas

ro: read-only.

allow_other: let other users in, as far as the files' permissions allow.

size=SIZE: the most that the store may take on disk, at least 16m.

cache_size=SIZE: with a remote, the most that packs may take on the local disk; 10g, and at least 64m.

take_over: write to a remote that a lost store never let go of.

threads=N, memory=SIZE: as --threads and --memory.

suid, dev, noexec, noatime, sync and their opposites: as for any filesystem. What fstab lines carry \
for others, such as nofail and x-systemd.automount, is accepted.";

impl Mount {
    pub fn run(self) -> Result<()> {
        let options: MountOptions = self.options.join(",").parse().map_err(Error::Usage)?;
        let budget = self.budget(&options);
        if self.foreground {
            let (daemon, _) = self.attach(&options)?;
            with_own_rights(|| {
                systemd::notify_ready_after(move || fuse::await_answers(&self.dir, budget));
                Ok(())
            })?;
            return daemon.serve();
        }
        if !is_daemon() {
            return start_daemon(&self.dir, budget);
        }
        let (daemon, layout) = self.attach(&options)?;
        // No sooner: an automounter lets only its own process group touch the mount point, and has
        // everyone else wait for the very mount that we are making.
        let _ = rustix::process::setsid();
        logging::divert_to(layout);
        let _ = io::stdout().write_all(READY.as_bytes()).and_then(|()| io::stdout().flush());
        if let Err(error) = detach() {
            log::warn!("cannot detach from the terminal: {error}");
        }
        daemon.serve()
    }

    fn budget(&self, options: &MountOptions) -> Budget {
        self.memory.or(options.memory).unwrap_or_default()
    }

    /// Everything that can be refused is refused before anything is made.
    fn attach(&self, options: &MountOptions) -> Result<(Daemon, Layout)> {
        let (layout, point) = (Layout::new(absolute(&self.store)?), absolute(&self.dir)?);
        let (store_name, point_name) = (escape::path(layout.root()), escape::path(&point));
        if layout.root().starts_with(&point) || point.starts_with(layout.root()) {
            return Err(Error::Refused(format!(
                "the store {store_name} and the mount point {point_name} must not lie one inside the other; \
                 name two folders side by side"
            )));
        }
        fuse::require_device()?;
        let is_new = !self.no_create && !options.is_read_only() && layout.is_vacant()?;
        if !is_new {
            layout.verify()?;
        }
        let has_point = prepare_mount_point(&point)?;
        if is_new {
            Volume::create(&layout, &Disk::default(), &Settings::default())?;
        }

        let access = if options.is_read_only() { Access::ReadOnly } else { Access::ReadWrite };
        let budget = self.budget(options);
        let open = Options {
            access,
            budget,
            size: options.size,
            cache_size: Some(options.cache_size),
            take_over: options.take_over,
            ..Options::default()
        };
        let workers = self.threads.or(options.threads).unwrap_or(Threads::default().workers);
        let threads = Threads { workers, timers: true };
        let fs = match Target::store(layout.clone()).open(&open, threads)? {
            Holder::Us(fs) => fs,
            Holder::Daemon(status) => {
                return Err(Error::Refused(format!(
                    "the store {store_name} is already mounted at {} (pid {}); use it there, or unmount it first",
                    status.mount_point, status.pid
                )));
            }
        };
        if !has_point {
            with_own_rights(|| fs::create_dir_all(&point).at("create the mount point", &point))?;
        }
        Ok((Daemon::mount(fs, &point, options)?, layout))
    }
}

/// Clears away what a daemon that died has left, and refuses a place that cannot be mounted on.
/// False if the folder is yet to be made.
fn prepare_mount_point(point: &Path) -> Result<bool> {
    let name = escape::path(point);
    while let Some(mount) = fuse::Mount::at(point)? {
        if !mount.is_stale() {
            let store = escape::path(&mount.store);
            return Err(Error::Refused(format!(
                "the store {store} is already mounted at {name}; unmount it first"
            )));
        }
        mount.clear()?;
    }
    // Unlike the `statx` behind `fs::metadata`, this sets off no automounter.
    match rustix::fs::stat(point) {
        Ok(found) if FileType::from_raw_mode(found.st_mode).is_dir() => Ok(true),
        Ok(_) => Err(Error::Refused(format!("{name} is not a folder; name a folder to mount on"))),
        Err(Errno::NOENT) => Ok(false),
        Err(errno) => Err(errno).at("mount on", point),
    }
}

pub(super) fn is_daemon() -> bool {
    std::env::var_os(DAEMON).is_some()
}

/// Runs this same command again as the daemon. Until it is ready, it reports on our stderr.
fn start_daemon(dir: &Path, budget: Budget) -> Result<()> {
    let program = std::env::current_exe().at("find", Path::new("this program"))?;
    let mut command = Command::new(&program);
    let mut arguments = std::env::args_os();
    command.arg0(arguments.next().unwrap_or_default()).args(arguments);
    command.env(DAEMON, "1").stdin(Stdio::null()).stdout(Stdio::piped());
    let mut daemon = command.spawn().at("start", &program)?;
    let mut answer = String::new();
    let _ = daemon.stdout.take().map(|mut stdout| stdout.read_to_string(&mut answer));
    if answer == READY {
        return fuse::await_answers(dir, budget);
    }
    match daemon.wait().at("wait for", &program)? {
        // It has said why.
        status if let Some(code @ 1..) = status.code() => std::process::exit(code),
        status => {
            Err(Error::Refused(format!("the daemon ended before it was ready ({status}); try again with -f")))
        }
    }
}

/// Lets go of all that the caller may be waiting on, or want to unmount.
fn detach() -> io::Result<()> {
    let null = File::options().write(true).open("/dev/null")?;
    rustix::stdio::dup2_stderr(&null)?;
    rustix::stdio::dup2_stdout(&null)?;
    std::env::set_current_dir("/")
}
