use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use clap::Args;

use super::target::{Target, locate};
use super::waiting;
use crate::error::{Error, IoContext, Result};
use crate::escape;
use crate::fuse::control::Request;
use crate::fuse::{Mount, absolute};

/// Make a writable copy of a file or a tree, without copying any data
///
/// Hard links, xattrs and times are kept. To roll back, clone from .snapshots/NAME.
#[derive(Args)]
pub struct CloneTree {
    /// A file or folder in a mounted store, or in one of its snapshots
    source: PathBuf,

    /// The name of the copy, in the same store; it must not exist yet
    destination: PathBuf,
}

impl CloneTree {
    pub fn run(self) -> Result<()> {
        let (from, source) = locate(&self.source)?.ok_or_else(|| outside(&self.source))?;
        let shown = escape::path(&self.destination);
        let exists =
            || Error::Refused(format!("{shown} exists already; move it away, or choose another name"));
        let destination = waiting::looking_at(&self.destination, || {
            if fs::symlink_metadata(&self.destination).is_ok() {
                Err(exists())
            } else {
                absolute(&self.destination)
            }
        })?;
        let (parent, name) = destination.parent().zip(destination.file_name()).ok_or_else(exists)?;
        waiting::looking_at(parent, || fs::metadata(parent)).at("find", parent)?;
        let to = Mount::containing(parent)?.ok_or_else(|| outside(parent))?;
        if from.device != to.device {
            return Err(Error::Refused(format!(
                "{shown} is in another store than the source; use `cp -a` between stores"
            )));
        }
        let target = Target::of(&to)?;
        target.await_unmapped_pages()?;
        let (source, parent) = (from.inner_path(&source), to.inner_path(parent));
        let cloned = target.ask(&Request::Clone { source, parent, name: name.as_bytes().to_vec() });
        cloned.map_err(|error| Error::Refused(format!("cannot clone to {shown}: {error}")))
    }
}

fn outside(path: &Path) -> Error {
    Error::Refused(format!("{} is not in an oncefs mount; use `cp -a` there", escape::path(path)))
}
