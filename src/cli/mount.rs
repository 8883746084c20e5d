use std::fs;
use std::num::NonZeroUsize;
use std::path::{Path, PathBuf};
use std::thread;
use std::time::{Duration, Instant};

use clap::{Args, ValueHint};
use rustix::fs::{FileType, Mode, OFlags};
use rustix::io::Errno;

use super::bar::Bar;
use super::target::{Holder, Target};
use super::{logging, output, process, remount, systemd, waiting};
use crate::budget::Budget;
use crate::error::{Error, IoContext, Result};
use crate::escape;
use crate::fs::{Running, Threads};
use crate::fuse::{self, Daemon, MountOptions, absolute};
use crate::limits::Limit;
use crate::meta::Access;
use crate::progress::Stage;
use crate::settings::Settings;
use crate::store::{Disk, Layout, with_own_rights};
use crate::volume::{Options, Volume};

const MIB: u64 = 1 << 20;
/// More than a pack or the reserve takes, and what the database must be able to grow by.
const FILE_SIZE: u64 = 64 * MIB;
/// How long a mount that is gone from our view gets to end elsewhere too.
const LETTING_GO: Duration = Duration::from_secs(10);
const POLL: Duration = Duration::from_millis(50);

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

remount: give the mount at DIR these flags, as in remount,ro and remount,rw. It needs root.

allow_other: let other users in, as far as the files' permissions allow.

size=SIZE: the most that the store may take on disk, at least 16m. It holds for this mount, in place of \
what `oncefs resize` has stored; a remount can change it.

cache_size=SIZE: with a remote, the most that packs may take on the local disk; 10g, and at least 64m.

upload_limit=RATE: with a remote, the most to send in a second: bytes such as 500k, or bits such as 4mbit.

take_over: write to a remote that a lost store never let go of.

recompress=off: do not recompress data while the mount is idle.

scrub=DAYS, scrub=off: how often all data is read and verified in the background; every 30 days.

threads=N, memory=SIZE: as --threads and --memory.

sync: every change is on disk when its call returns. dirsync: every change to the names in a folder is.

suid, dev, noexec, noatime, nosymfollow, context= and all else that mount(8) gives every filesystem: as \
there. What fstab lines carry for others, such as nofail and x-systemd.automount, is accepted.";

impl Mount {
    pub fn run(self) -> Result<()> {
        let given = self.options.join(",");
        let options: MountOptions = given.parse().map_err(Error::Usage)?;
        if options.remount {
            return remount::run(&self.dir, &given);
        }
        let budget = self.budget(&options);
        process::unblock_signals();
        if self.foreground {
            let (daemon, _) = self.attach(&options)?;
            with_own_rights(|| {
                systemd::notify_ready_after(move || fuse::await_answers(&self.dir, budget));
                Ok(())
            })?;
            return daemon.serve();
        }
        if !process::is_daemon() {
            process::start_daemon()?;
            return waiting::looking_at(&self.dir, || fuse::await_answers(&self.dir, budget));
        }
        let (daemon, layout) = self.attach(&options)?;
        logging::divert_to(layout);
        if let Err(error) = process::detach() {
            log::warn!("cannot detach from the terminal: {error}");
        }
        daemon.serve()
    }

    fn budget(&self, options: &MountOptions) -> Budget {
        self.memory.or(options.memory).unwrap_or_default()
    }

    /// Everything that can be refused is refused before anything is made.
    fn attach(&self, options: &MountOptions) -> Result<(Daemon, Layout)> {
        process::become_io_flusher();
        let layout = Layout::new(waiting::looking_at(&self.store, || absolute(&self.store))?);
        let point = waiting::looking_at(&self.dir, || absolute(&self.dir))?;
        let (store_name, point_name) = (escape::path(layout.root()), escape::path(&point));
        if layout.root().starts_with(&point) || point.starts_with(layout.root()) {
            return Err(Error::Refused(format!(
                "the store {store_name} and the mount point {point_name} must not lie one inside the other; \
                 name two folders side by side"
            )));
        }
        fuse::require_device()?;
        let has_point = waiting::looking_at(&point, || prepare_mount_point(&point))?;
        let may_create = !self.no_create && !options.is_read_only();
        let is_new = waiting::looking_at(layout.root(), || {
            if may_create && layout.is_vacant()? { Ok(true) } else { layout.verify().map(|()| false) }
        })?;
        let access = if options.is_read_only() { Access::ReadOnly } else { Access::ReadWrite };
        let (budget, workers) = (self.budget(options), self.threads.or(options.threads));
        require_limits(&layout, access, budget)?;
        if is_new {
            Volume::create(&layout, &Disk::default(), &Settings::default())?;
            output::notice(&format!("made a new store at {store_name}"));
        }

        let open = Options {
            access,
            budget,
            size: options.size,
            cache_size: Some(options.cache_size),
            take_over: options.take_over,
            upload_limit: options.upload_limit,
            recompress: options.recompress,
            scrub: options.scrub,
            opens_devices: options.opens_devices(),
            ..Options::default()
        };
        let threads = Threads { workers: workers.unwrap_or(Threads::default().workers), timers: true };
        let fs = open_store(&layout, &open, threads)?;
        if !has_point {
            with_own_rights(|| fs::create_dir_all(&point).at("create the mount point", &point))?;
        } else if with_own_rights(|| Ok(has_files(&point)))? {
            output::notice(&format!("{point_name} is not empty; its files are hidden until you unmount"));
        }
        Ok((Daemon::mount(fs, &point, options)?, layout))
    }
}

/// A daemon that met a limit later on would lose the writes that it had acknowledged.
fn require_limits(layout: &Layout, access: Access, budget: Budget) -> Result<()> {
    let database = layout.database().metadata().map_or(0, |it| it.len());
    let file_size = if access == Access::ReadWrite { database + FILE_SIZE } else { 0 };
    let memory = Limit::OF_MEMORY.iter().find_map(|limit| limit.shortfall(fuse::address_space(budget)));
    let advice = (Limit::OpenFiles.shortfall(process::OPEN_FILES_OF_A_MOUNT))
        .or_else(|| Limit::FileSize.shortfall(file_size))
        .or_else(|| Some(memory? + if budget.bytes() > Budget::MIN { ", or lower --memory" } else { "" }));
    advice.map_or(Ok(()), |advice| Err(Error::Refused(advice)))
}

fn open_store(layout: &Layout, options: &Options, threads: Threads) -> Result<Running> {
    let (since, mut bar, name) = (Instant::now(), Bar::default(), escape::path(layout.root()));
    loop {
        let status = match Target::store(layout.clone()).open(options, threads)? {
            Holder::Us(fs) => return Ok(fs),
            Holder::Daemon(status) => status,
        };
        if !status.is_out_of_sight() {
            return Err(Error::Refused(format!(
                "the store {name} is already mounted at {} (pid {}); use it there, or unmount it first",
                status.mount_point, status.pid
            )));
        }
        if since.elapsed() > LETTING_GO {
            return Err(Error::Refused(format!("the store {name} is in use: {}", status.whereabouts())));
        }
        bar.show(&Stage::waiting_for(
            "another namespace, or open files, to let go of the store's last mount",
        ));
        thread::sleep(POLL);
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
        Ok(found) if FileType::from_raw_mode(found.st_mode).is_dir() => {}
        Ok(_) => return Err(Error::Refused(format!("{name} is not a folder; name a folder to mount on"))),
        Err(Errno::NOENT) => return Ok(false),
        Err(errno) => return Err(errno).at("mount on", point),
    }
    if has_files(point) && Layout::new(point).open_packs().is_dir() {
        return Err(Error::Refused(format!(
            "{name} is a store, and cannot be a mount point; the store comes first: `oncefs mount STORE DIR`"
        )));
    }
    Ok(true)
}

/// The place of an automounter counts as empty, since a look inside would set it off.
fn has_files(folder: &Path) -> bool {
    let place = rustix::fs::open(folder, OFlags::PATH | OFlags::CLOEXEC, Mode::empty());
    let is_plain = place.and_then(rustix::fs::fstatfs).is_ok_and(|it| it.f_type != libc::AUTOFS_SUPER_MAGIC);
    is_plain && fs::read_dir(folder).is_ok_and(|mut entries| entries.next().is_some())
}
