//! What `mount` runs for `mount -t oncefs` and for a line of `/etc/fstab`.

use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use clap::Parser;

use super::mount::Mount;
use super::{logging, output, process, waiting};
use crate::error::{Error, Result};
use crate::escape;
use crate::fuse::{MountOptions, absolute};
use crate::store::Layout;

/// `mount` passes a helper's exit code on as its own, so these are the codes of mount(8).
const WRONG_USAGE: u8 = 1;
const MOUNT_FAILURE: u8 = 32;
/// For a remount too, `mount` passes on all the flags that are to be set, so the others must not linger.
const ALL_FLAGS: &str = "rw,nosuid,nodev,exec,atime,symfollow,async";

/// Mount an oncefs store for mount(8). A missing store is an error.
#[derive(Parser)]
#[command(name = "mount.oncefs", version, max_term_width = 100)]
pub struct Helper {
    /// The folder that keeps the data
    store: PathBuf,

    /// Where the files are to appear
    dir: PathBuf,

    /// Mount options, as `oncefs mount --help` lists them
    #[arg(short)]
    options: Vec<String>,

    /// Skip unknown options
    #[arg(short)]
    sloppy: bool,

    /// Check the options and the store, but do not mount
    #[arg(short)]
    fake: bool,

    /// Say what was mounted
    #[arg(short)]
    verbose: bool,

    /// Ignored: /etc/mtab is never written
    #[arg(short = 'n')]
    _no_mtab: bool,

    /// Ignored
    #[arg(short = 't', value_name = "TYPE")]
    _type: Option<String>,
}

/// `mount` calls us by a link named `mount.oncefs` or `mount.fuse.oncefs`. Without the second,
/// FUSE's own helper runs `oncefs STORE DIR -o OPTIONS`.
pub fn is_called_by_mount(arguments: &[OsString]) -> bool {
    is_called_as(b"mount.", arguments)
        || matches!(arguments, [_, store, _, flag, _] if store.as_bytes().contains(&b'/') && flag == "-o")
}

/// Whether the name of the program starts like that.
pub fn is_called_as(start: &[u8], arguments: &[OsString]) -> bool {
    let name = arguments.first().and_then(|program| Path::new(program).file_name());
    name.is_some_and(|name| name.as_bytes().starts_with(start))
}

/// For the helper of `umount` too, whose exit codes are the same.
pub fn run<T: Parser>(arguments: &[OsString], work: fn(T) -> Result<()>) -> ExitCode {
    let code = match T::try_parse_from(arguments).map(work) {
        Ok(Ok(())) => 0,
        Ok(Err(error)) => {
            logging::report(&error);
            if matches!(error, Error::Usage(_)) { WRONG_USAGE } else { MOUNT_FAILURE }
        }
        Err(message) => {
            // The exit code still tells.
            let _ = message.print();
            if message.use_stderr() { WRONG_USAGE } else { 0 }
        }
    };
    ExitCode::from(code)
}

impl Helper {
    pub fn run(self) -> Result<()> {
        process::prepare()?;
        let is_roots =
            waiting::looking_at(&self.store, || self.store.metadata().is_ok_and(|store| store.uid() == 0));
        let defaults = defaults(rustix::process::geteuid().is_root(), is_roots);
        let options = vec![ALL_FLAGS.to_owned(), defaults.to_owned(), self.options()];
        let names = format!("{} on {}", escape::path(&self.store), escape::path(&self.dir));
        if self.fake {
            options.join(",").parse::<MountOptions>().map_err(Error::Usage)?;
            Layout::new(absolute(&self.store)?).verify()?;
        } else {
            Mount { store: self.store, dir: self.dir, options, no_create: true, ..Mount::default() }.run()?;
        }
        if self.verbose && !process::is_daemon() {
            output::print(&format!("oncefs: {} {names}", if self.fake { "would mount" } else { "mounted" }))?;
        }
        Ok(())
    }

    fn options(&self) -> String {
        let given = self.options.iter().flat_map(|list| MountOptions::split(list));
        given.filter(|option| !self.sloppy || MountOptions::knows(option)).collect::<Vec<_>>().join(",")
    }
}

/// What root mounts this way is like any filesystem in fstab. There `suid` and `dev` go without
/// saying, so `mount` never passes them on; but they would give the store's owner the rights of root.
fn defaults(as_root: bool, store_is_roots: bool) -> &'static str {
    match (as_root, store_is_roots) {
        (true, true) => "allow_other,suid,dev",
        (true, false) => "allow_other",
        (false, _) => "",
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn words(line: &str) -> Vec<OsString> {
        line.split(' ').map(OsString::from).collect()
    }

    #[test]
    fn a_call_by_mount_is_told_from_a_command() {
        for line in ["/sbin/mount.oncefs s d", "mount.fuse.oncefs s d -n", "oncefs /s /d -o rw,dev,suid"] {
            assert!(is_called_by_mount(&words(line)), "{line}");
        }
        for line in ["oncefs", "oncefs /s /d", "oncefs mount /s -o ro", "/mount.d/oncefs mount /s /d"] {
            assert!(!is_called_by_mount(&words(line)), "{line}");
        }
    }

    #[test]
    fn sloppiness_skips_unknown_options_but_not_wrong_values() {
        let options = |line| Helper::parse_from(words(line)).options();
        assert_eq!(options("mount.oncefs s d -sn -o ro,what,size=x"), "ro,size=x");
        assert_eq!(options("mount.oncefs s d -o ro,what -t fuse.oncefs"), "ro,what");
    }
}
