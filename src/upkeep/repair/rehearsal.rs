//! Says what a repair would do by doing it, to a stand-in of the store that is made of symlinks. The store never
//! writes through a link: it goes on with a copy of the file.

use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};

use super::repair_store;
use crate::error::{Error, IoContext, Result};
use crate::escape;
use crate::progress::Progress;
use crate::store::{Disk, Layout};
use crate::upkeep::Report;
use crate::volume::Options;

/// For a store that nobody has open. It changes nothing there, and nothing on its remote.
pub fn rehearse_repair(
    layout: &Layout,
    options: &Options,
    data: bool,
    progress: &Progress,
) -> Result<Report> {
    layout.verify()?;
    let _lock = layout.lock()?;
    // Not /tmp, which may be in memory.
    let parent = std::env::var_os("TMPDIR").map_or("/var/tmp".into(), PathBuf::from);
    let stand_in =
        tempfile::Builder::new().prefix("oncefs-").tempdir_in(&parent).at("make a folder in", &parent)?;
    progress.begin("making a stand-in for the store", 0);
    let needless = [layout.damaged(), layout.pieces(), layout.reserve(), layout.log()];
    mirror(layout.folder(), stand_in.path(), &needless, progress)?;

    let options = Options { is_rehearsal: true, disk: Disk::default(), ..options.clone() };
    repair_store(&Layout::new(stand_in.path()), &options, data, progress).map_err(|error| match error {
        error if error.errno() == libc::ENOSPC => Error::Refused(format!(
            "there is no room in {} to try the repair out; set TMPDIR to a folder with room for the database and \
             the damaged packs",
            escape::path(&parent)
        )),
        Error::Refused(why) => Error::Refused(why.replace(&escape::path(stand_in.path()), &escape::path(layout.root()))),
        error => error,
    })
}

fn mirror(from: &Path, to: &Path, needless: &[PathBuf], progress: &Progress) -> Result<()> {
    let entries = walkdir::WalkDir::new(from).min_depth(1).follow_links(true).into_iter();
    for entry in entries.filter_entry(|entry| !needless.iter().any(|path| path == entry.path())) {
        // What cannot be looked at is as good as lost to the repair too.
        let Ok(entry) = entry else { continue };
        let place = to.join(entry.path().strip_prefix(from).unwrap_or(Path::new("")));
        if entry.file_type().is_dir() {
            std::fs::create_dir(&place).at("create", &place)?;
        } else if entry.file_type().is_file() {
            symlink(entry.path(), &place).at("create", &place)?;
        }
        progress.advance(0)?;
    }
    Ok(())
}
