//! `mount -o remount`: changing the kernel's flags of a mount, above all to read-only and back.

use std::path::Path;

use rustix::mount::MountFlags;

use super::target::Target;
use super::{output, waiting};
use crate::error::{Error, Result};
use crate::escape;
use crate::fuse::control::Request;
use crate::fuse::{self, Mount, MountOptions, absolute};

/// The flags that `given` does not name stay as they are.
pub fn run(dir: &Path, given: &str) -> Result<()> {
    let point = waiting::looking_at(dir, || absolute(dir))?;
    let name = escape::path(&point);
    let mount = Mount::at(&point)?
        .ok_or_else(|| Error::Refused(format!("{name} is not mounted; mount it without `remount`")))?;
    let options: &MountOptions =
        &format!("{},{given}", MountOptions::restating(&mount)).parse().map_err(Error::Usage)?;
    if options.has_settings_of_the_daemon() {
        output::notice(
            "a remount changes only size= and flags such as ro; other options wait for the next mount",
        );
    }
    if options.flags.contains(MountFlags::DIRSYNC) && !mount.has_option("dirsync") {
        output::notice("Linux ignores dirsync in a remount; use sync, or unmount and mount with dirsync");
    }
    if !options.is_read_only() && Target::of(&mount)?.status()?.is_some_and(|status| status.read_only) {
        return Err(Error::Refused(format!(
            "{name} was mounted read-only, so its store is not open for writing; unmount it and mount it again"
        )));
    }
    fuse::remount(&point, options)?;
    // A daemon of an older release cannot, and `mount` passes on the size of every line of fstab.
    if let Some(size) = options.size
        && let Err(error) = Target::of(&mount)?.require_of_daemon::<()>(&Request::ResizeMount { size })
    {
        output::notice(&format!("the size stays as it was: {error}"));
    }
    if options.is_read_only() { Target::of(&mount)?.require_of_daemon(&Request::Rest) } else { Ok(()) }
}
