//! What `umount` runs for a mount of ours. Without it, `umount` returns while the daemon still has the store open, and
//! systemd goes on to unmount the store's disk.

use std::fs::File;
use std::os::fd::AsFd;
use std::path::PathBuf;

use clap::Parser;
use rustix::mount::UnmountFlags;
use rustix::thread::{LinkNameSpaceType, move_into_link_name_space};

use super::umount::Umount;
use super::{logging, output, process, remount};
use crate::error::{IoContext, Result};
use crate::escape;
use crate::fuse::{self, Mount};

/// Unmount an oncefs store for umount(8), and wait until its daemon has ended.
#[derive(Parser)]
#[command(name = "umount.fuse.oncefs", version, max_term_width = 100)]
pub struct UnmountHelper {
    /// The mount point, in full
    dir: PathBuf,

    /// Detach it now, and do not wait
    #[arg(short)]
    lazy: bool,

    /// Abort the calls that are under way, and do not wait
    #[arg(short)]
    force: bool,

    /// Make it read-only if it cannot be unmounted
    #[arg(short)]
    read_only: bool,

    /// Say what was unmounted
    #[arg(short)]
    verbose: bool,

    /// The mount namespace to unmount it in
    #[arg(short = 'N', value_name = "FILE")]
    namespace: Option<PathBuf>,

    /// Ignored: /etc/mtab is never written
    #[arg(short = 'n')]
    _no_mtab: bool,

    /// Ignored
    #[arg(short = 't', value_name = "TYPE")]
    _type: Option<String>,
}

impl UnmountHelper {
    pub fn run(self) -> Result<()> {
        if let Some(path) = &self.namespace {
            let namespace = File::open(path).at("open", path)?;
            move_into_link_name_space(namespace.as_fd(), Some(LinkNameSpaceType::Mount)).at("enter", path)?;
        }
        process::prepare()?;
        let (name, before) = (escape::path(&self.dir), Mount::at(&self.dir)?);
        match self.unmount(before.as_ref()) {
            Ok(()) => {}
            // As without a helper, the exit code says only whether it is unmounted.
            Err(error) if Mount::at(&self.dir)? != before => {
                // Whoever has asked for that knows.
                if !error.is_shutdown() {
                    logging::report(&error);
                }
            }
            Err(error) if self.read_only => {
                remount::run(&self.dir, "ro")?;
                output::notice(&format!("{error}; it is read-only now"));
                return Ok(());
            }
            Err(error) => return Err(error),
        }
        if self.verbose { output::print(&format!("oncefs: unmounted {name}")) } else { Ok(()) }
    }

    fn unmount(&self, mount: Option<&Mount>) -> Result<()> {
        if self.force {
            let lazy = if self.lazy { UnmountFlags::DETACH } else { UnmountFlags::empty() };
            return rustix::mount::unmount(&self.dir, UnmountFlags::FORCE | lazy).at("unmount", &self.dir);
        }
        // A bind mount does not end the daemon.
        let has_others =
            mount.map_or(Ok(false), |it| Mount::of_device(&it.device).map(|all| all.len() > 1))?;
        if self.lazy || has_others {
            return fuse::unmount(&self.dir, self.lazy);
        }
        Umount { dir: self.dir.clone() }.run()
    }
}
