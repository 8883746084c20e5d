use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::num::NonZeroUsize;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use clap::Args;

use super::logging;
use super::target::{Holder, Target};
use crate::budget::Budget;
use crate::error::{Error, IoContext, Result};
use crate::fs::{Fs, Threads};
use crate::fuse::{self, Daemon, MountOptions, absolute};
use crate::meta::Access;
use crate::settings::Settings;
use crate::store::{Disk, Layout};
use crate::volume::{Options, Volume};
use crate::{escape, size};

/// Marks the process that is to become the daemon. It tells its parent how the mount went on stdout.
const DAEMON: &str = "ONCEFS_DAEMON";
const READY: &str = "ready";

/// Mount a store, making it and the mount point first if they are missing
///
/// It goes to the background, and returns once the mount answers. Messages go to the file `log` in the store.
#[derive(Args)]
pub struct Mount {
    /// The folder that keeps the data
    store: PathBuf,

    /// Where the files are to appear
    dir: PathBuf,

    /// Stay in the foreground and log to stderr; Ctrl-C unmounts
    #[arg(short, long)]
    foreground: bool,

    /// Mount options, separated by commas
    ///
    /// ro: read-only. allow_other: let other users in, as far as the files' permissions allow.
    /// size=SIZE: the most that the store may take on disk. And the generic ones: suid, dev, noexec,
    /// noatime, sync, and those that fstab lines carry.
    #[arg(short, long, value_name = "OPTIONS")]
    options: Vec<String>,

    /// Threads for cutting, hashing and compressing [default: one for each core]
    #[arg(long, value_name = "N")]
    threads: Option<NonZeroUsize>,

    /// The most memory to use, at least 128m
    #[arg(long, value_name = "SIZE", default_value = "512m", value_parser = parse_memory)]
    memory: Budget,
}

fn parse_memory(text: &str) -> Result<Budget, String> {
    let bytes = usize::try_from(size::parse(text)?).ok().filter(|bytes| *bytes >= Budget::MIN);
    bytes.map(Budget::new).ok_or_else(|| "a mount needs at least 128m".to_owned())
}

impl Mount {
    pub fn run(self) -> Result<()> {
        let options: MountOptions = self.options.join(",").parse().map_err(Error::Usage)?;
        if self.foreground {
            return self.attach(&options)?.0.serve();
        }
        if std::env::var_os(DAEMON).is_none() {
            return start_daemon(&self.dir, self.memory);
        }
        let _ = rustix::process::setsid();
        let (daemon, layout) = self.attach(&options)?;
        logging::divert_to(layout.log());
        let _ = io::stdout().write_all(READY.as_bytes()).and_then(|()| io::stdout().flush());
        if let Err(error) = detach() {
            log::warn!("cannot detach from the terminal: {error}");
        }
        daemon.serve()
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
        let is_new = !options.is_read_only() && layout.is_vacant()?;
        if !is_new {
            layout.verify()?;
        }
        prepare_mount_point(&point)?;
        if is_new {
            Volume::create(&layout, &Disk::default(), &Settings::default())?;
        }

        let access = if options.is_read_only() { Access::ReadOnly } else { Access::ReadWrite };
        let open = Options { access, budget: self.memory, size: options.size, ..Options::default() };
        let threads = Threads { workers: self.threads.unwrap_or(Threads::default().workers), timers: true };
        let fs = match (Target { layout: layout.clone() })
            .acquire(|| Fs::open(layout.clone(), &open, threads))?
        {
            Holder::Us(fs) => fs,
            Holder::Daemon(status) => {
                return Err(Error::Refused(format!(
                    "the store {store_name} is already mounted at {} (pid {}); use it there, or unmount it first",
                    status.mount_point, status.pid
                )));
            }
        };
        fs::create_dir_all(&point).at("create the mount point", &point)?;
        Ok((Daemon::mount(fs, &point, options)?, layout))
    }
}

/// Clears away what a daemon that died has left, and refuses a place that cannot be mounted on.
fn prepare_mount_point(point: &Path) -> Result<()> {
    let name = escape::path(point);
    while let Some(mount) = fuse::Mount::at(point)? {
        if !mount.is_stale() {
            let store = escape::path(&mount.store);
            return Err(Error::Refused(format!(
                "the store {store} is already mounted at {name}; unmount it first"
            )));
        }
        fuse::unmount(point, true)?;
    }
    match fs::metadata(point) {
        Ok(found) if !found.is_dir() => {
            Err(Error::Refused(format!("{name} is not a folder; name a folder to mount on")))
        }
        Err(error) if error.kind() != io::ErrorKind::NotFound => Err(error).at("mount on", point),
        _ => Ok(()),
    }
}

/// Runs this same command again as the daemon. Until it is ready, it reports on our stderr.
fn start_daemon(dir: &Path, budget: Budget) -> Result<()> {
    let program = std::env::current_exe().at("find", Path::new("this program"))?;
    let mut command = Command::new(&program);
    command.args(std::env::args_os().skip(1)).env(DAEMON, "1").stdin(Stdio::null()).stdout(Stdio::piped());
    let mut daemon = command.spawn().at("start", &program)?;
    let mut answer = String::new();
    let _ = daemon.stdout.take().map(|mut stdout| stdout.read_to_string(&mut answer));
    if answer == READY {
        return fuse::await_answers(dir, budget);
    }
    match daemon.wait().at("wait for", &program)? {
        // It has said why.
        status if matches!(status.code(), Some(1 | 2)) => std::process::exit(status.code().unwrap_or(1)),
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
