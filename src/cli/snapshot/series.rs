//! Whose snapshots a path on the command line means, and which of them a word does.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use serde::de::DeserializeOwned;

use crate::cli::target::{Symlink, Target};
use crate::cli::{output, waiting};
use crate::error::{Error, IoContext, Result};
use crate::escape;
use crate::fs::{Located, SNAPSHOTS, SnapshotRef, names_in, no_snapshot};
use crate::fuse::control::Request;
use crate::fuse::{Mount, absolute};
use crate::meta::DatasetId;

/// The snapshots of a dataset, or of the whole filesystem.
pub(super) struct Series {
    pub target: Target,
    /// What the user has named, from the root of the filesystem.
    pub path: Vec<u8>,
    located: Located,
    /// Its daemon was started before an upgrade, and knows no datasets.
    pub is_outdated: bool,
}

impl Series {
    /// For a command that acts on all of it. `dir` must exist, or a slip would hit the snapshots of the whole.
    pub fn of(dir: &Path) -> Result<Self> {
        let (target, path) = Target::find_within(dir, Symlink::Followed)?;
        let (series, shown) = (Self::locate(target, path)?, escape::path(dir));
        if !series.located.exists || (series.is_outdated && !dir.exists()) {
            return Err(Error::Refused(format!(
                "there is no {shown}; name a mount point, a dataset or a store"
            )));
        }
        if series.is_whole() && series.inside().first().is_some_and(|top| *top != SNAPSHOTS) {
            output::notice(&format!(
                "{shown} is in no dataset, so this is about the snapshots of the whole filesystem"
            ));
        }
        Ok(series)
    }

    /// For a command that acts on one path, at which there may be nothing.
    pub fn around(path: &Path) -> Result<Self> {
        // The snapshots may have a folder of that name.
        let whole = std::path::absolute(path).at("find", path)?;
        for link in waiting::looking_at(path, || {
            Vec::from_iter(whole.ancestors().skip(1).filter(|it| it.is_symlink()))
        }) {
            if Mount::containing(&absolute(link.parent().unwrap_or(link))?)?.is_some() {
                return Err(Error::Usage(format!(
                    "{} is a symlink; give the path that it leads to, or STORE/PATH for the path as it is written",
                    escape::path(link)
                )));
            }
        }
        let (target, path) = Target::find_within(path, Symlink::Itself)?;
        Self::locate(target, path)
    }

    fn locate(target: Target, path: Vec<u8>) -> Result<Self> {
        let is_outdated = target.status()?.is_some_and(|status| !status.knows_datasets && !status.closing);
        let located = match names_in(&path).is_empty() || is_outdated {
            true => Located { exists: true, ..Located::default() },
            false => target.ask(&Request::Locate { path: path.clone() })?,
        };
        Ok(Self { target, path, located, is_outdated })
    }

    /// The series and the name that a snapshot's path stands for. The last name is never followed, so that no symlink
    /// can stand for a snapshot.
    pub fn of_snapshot(path: &Path) -> Result<Option<(Self, Vec<u8>)>> {
        let Ok(path) = std::path::absolute(path) else { return Ok(None) };
        let Some((folder, name)) = path.parent().zip(path.file_name()) else { return Ok(None) };
        let real = waiting::looking_at(folder, || absolute(folder))?;
        if !real.ends_with(OsStr::from_bytes(SNAPSHOTS)) && Mount::at(&real)?.is_none() {
            return Ok(None);
        }
        let (target, inside) = Target::find_within(&real, Symlink::Followed)?;
        let series = Self::locate(target, inside)?;
        Ok((series.inside() == [SNAPSHOTS]).then(|| (series, name.as_bytes().to_vec())))
    }

    pub fn is_whole(&self) -> bool {
        self.located.dataset.id == DatasetId::WHOLE
    }

    /// The names of the path, from the root of the dataset on.
    pub fn inside(&self) -> Vec<&[u8]> {
        names_in(&self.path).into_iter().skip(usize::from(!self.is_whole())).collect()
    }

    pub fn is_in_same_store(&self, other: &Self) -> bool {
        self.target.layout.root() == other.target.layout.root()
    }

    pub fn is_same(&self, other: &Self) -> bool {
        self.is_in_same_store(other) && self.located.dataset == other.located.dataset
    }

    /// One of its snapshots: from its name, its name with a final slash, or its path. The snapshot need not exist.
    pub fn name_of(&self, given: &OsStr) -> Result<Vec<u8>> {
        let (mut name, path) = (given.as_bytes(), Path::new(given));
        if !name.contains(&b'/') {
            return Ok(name.to_vec());
        }
        if let Some((series, name)) = Self::of_snapshot(path)? {
            let other = if self.is_in_same_store(&series) { "dataset" } else { "store" };
            let refusal =
                format!("{} is of another {other}; name only snapshots of one {other}", escape::path(path));
            return if self.is_same(&series) { Ok(name) } else { Err(Error::Refused(refusal)) };
        }
        while let Some(shorter) = name.strip_suffix(b"/") {
            name = shorter;
        }
        if name.is_empty() || name.contains(&b'/') { Err(no_snapshot_at(path)) } else { Ok(name.to_vec()) }
    }

    /// It fails unless all of them exist.
    pub fn select(&self, names: &[Vec<u8>]) -> Result<Vec<SnapshotRef>> {
        let all: Vec<SnapshotRef> = self.ask(Request::ListSnapshotRefs)?;
        match names.iter().find(|name| all.iter().all(|it| it.name != **name)) {
            Some(missing) => Err(no_snapshot(missing)),
            None => Ok(all.into_iter().filter(|it| names.contains(&it.name)).collect()),
        }
    }

    /// From `DIR NAME...`, or from the paths of snapshots alone.
    pub fn with_snapshots(first: &Path, others: &[OsString]) -> Result<(Self, Vec<SnapshotRef>)> {
        let mut are_paths = first.file_name().is_some();
        for other in others {
            are_paths = are_paths && Self::of_snapshot(Path::new(other))?.is_some();
        }
        let (series, mut names) =
            match if are_paths || others.is_empty() { Self::of_snapshot(first)? } else { None } {
                Some((series, name)) => (series, vec![name]),
                None if others.is_empty() => return Err(no_snapshot_at(first)),
                None => (Self::of(first)?, Vec::new()),
            };
        for other in others {
            names.push(series.name_of(other)?);
        }
        series.select(&names).map(|snapshots| (series, snapshots))
    }

    pub fn ask<T: DeserializeOwned>(&self, request: Request) -> Result<T> {
        self.target.ask(&self.aimed(request))
    }

    pub fn ask_for_list<T: DeserializeOwned>(&self, request: Request) -> Result<Vec<T>> {
        self.target.ask_for_list(&self.aimed(request))
    }

    fn aimed(&self, request: Request) -> Request {
        let dataset = self.located.dataset.clone();
        if self.is_whole() { request } else { Request::InDataset { dataset, request: request.into() } }
    }
}

fn no_snapshot_at(path: &Path) -> Error {
    Error::Usage(format!(
        "{} is not the path of a snapshot; give DIR/.snapshots/NAME, or DIR and NAME",
        escape::path(path)
    ))
}
