//! Which snapshot a word on the command line means.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use crate::cli::target::Target;
use crate::cli::waiting;
use crate::error::{Error, Result};
use crate::escape;
use crate::fuse::Mount;

/// The name of a snapshot of the store at `dir`, from its name, its name with a final slash, or its path.
/// The snapshot need not exist.
pub(super) fn name_of(dir: &Path, given: &OsStr) -> Result<Vec<u8>> {
    let mut name = given.as_bytes();
    if !name.contains(&b'/') {
        return Ok(name.to_vec());
    }
    let path = Path::new(given);
    if let Some((target, name)) = snapshot_at(path)? {
        if target.layout.root() != Target::find(dir)?.layout.root() {
            return Err(Error::Refused(format!(
                "{} is in another store than {}; name a snapshot of that store",
                escape::path(path),
                escape::path(dir)
            )));
        }
        return Ok(name);
    }
    while let Some(shorter) = name.strip_suffix(b"/") {
        name = shorter;
    }
    if name.is_empty() || name.contains(&b'/') { Err(no_snapshot(path)) } else { Ok(name.to_vec()) }
}

/// The store and the name that a snapshot's path stands for.
pub(super) fn by_path(path: &Path) -> Result<(Target, Vec<u8>)> {
    snapshot_at(path)?.ok_or_else(|| no_snapshot(path))
}

/// The last name is never followed, so that no symlink can stand for a snapshot.
fn snapshot_at(path: &Path) -> Result<Option<(Target, Vec<u8>)>> {
    let Ok(path) = std::path::absolute(path) else { return Ok(None) };
    let folder = path.parent().and_then(|folder| waiting::looking_at(folder, || folder.canonicalize().ok()));
    let Some((folder, name)) = folder.zip(path.file_name()) else { return Ok(None) };
    let Some(mount) = Mount::containing(&folder)? else { return Ok(None) };
    if Path::new(OsStr::from_bytes(&mount.inner_path(&folder))) != Path::new("/.snapshots") {
        return Ok(None);
    }
    Ok(Some((Target::of(&mount)?, name.as_bytes().to_vec())))
}

fn no_snapshot(path: &Path) -> Error {
    Error::Usage(format!(
        "{} is not the path of a snapshot; give DIR/.snapshots/NAME, or DIR and NAME",
        escape::path(path)
    ))
}
