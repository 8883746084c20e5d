//! Walking a tree for somebody who has no mount. It gets past damage, and names what that has taken.

use std::collections::VecDeque;

use serde::{Deserialize, Serialize};

use super::inodes::require_not_deleted;
use super::paths::names_in;
use super::{Fs, Requester, offsets};
use crate::error::{Error, Result};
use crate::escape;
use crate::meta::{Ino, Inode, Kind, Meta};
use crate::progress::Progress;

/// The entries of each open folder that a walk keeps in memory.
const BUFFERED: usize = 256;
/// How far a listing leaps over a page that cannot be read. Positions are hashes below 2^62.
const LEAP: u64 = 1 << 50;

/// The names of these fields are those of `ls --json`, and stay as they are.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Listed {
    /// Escaped, from the folder that is listed.
    pub path: String,
    #[serde(rename = "type")]
    pub kind: Kind,
    /// Its permissions.
    pub mode: u32,
    pub uid: u32,
    pub gid: u32,
    pub size: u64,
    /// Seconds since 1970.
    pub modified: i64,
    /// Of a symlink, escaped.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub target: Option<String>,
}

/// What a walk meets at a path.
pub(super) enum Found {
    Inode(Inode),
    /// A folder that has been met already can be this too.
    Unreadable(Error),
}

struct Folder {
    ino: Ino,
    path_len: usize,
    /// The position to go on after.
    rest: Option<u64>,
    entries: VecDeque<(Vec<u8>, Found)>,
    is_damaged: bool,
}

/// Each folder comes before what is in it.
pub(super) struct Walk<'a> {
    fs: &'a Fs,
    /// Of what [`Self::next`] has last given.
    pub path: Vec<u8>,
    folders: Vec<Folder>,
}

/// Whether the rest of the tree may still be read.
pub(super) fn spares_the_rest(error: &Error) -> bool {
    error.is_damage()
        || error.is_bad_sector()
        || matches!(error, Error::Posix(libc::ENOENT | libc::ESTALE) | Error::Remote(_) | Error::Stale(_))
}

pub(super) fn complaint(path: &[u8], error: &Error) -> String {
    format!("{}: {}", if path.is_empty() { ".".into() } else { escape::name(path) }, error.cause())
}

impl<'a> Walk<'a> {
    pub fn new(fs: &'a Fs, path: Vec<u8>) -> Self {
        Self { fs, path, folders: Vec::new() }
    }

    /// Goes on with what lies in the folder at [`Self::path`].
    pub fn enter(&mut self, ino: Ino) -> Result<()> {
        if self.folders.iter().any(|above| above.ino == ino) {
            return Err(Error::Damaged("it lies within itself".into()));
        }
        let (path_len, entries) = (self.path.len(), VecDeque::new());
        self.folders.push(Folder { ino, path_len, rest: Some(offsets::DOTS), entries, is_damaged: false });
        Ok(())
    }

    pub fn next(&mut self) -> Result<Option<Found>> {
        while let Some(folder) = self.folders.last_mut() {
            self.path.truncate(folder.path_len);
            if let Some((name, found)) = folder.entries.pop_front() {
                if !self.path.is_empty() {
                    self.path.push(b'/');
                }
                self.path.extend(name);
                return Ok(Some(found));
            }
            let Some(after) = folder.rest.take() else {
                self.folders.pop();
                continue;
            };
            match folder.read(self.fs, after) {
                Err(error) if spares_the_rest(&error) => {
                    folder.rest = offsets::beyond(after, LEAP).filter(|_| error.is_damage());
                    if !std::mem::replace(&mut folder.is_damaged, true) {
                        return Ok(Some(Found::Unreadable(error)));
                    }
                }
                read => read?,
            }
        }
        Ok(None)
    }
}

impl Folder {
    fn read(&mut self, fs: &Fs, after: u64) -> Result<()> {
        let (db, mut last) = (&fs.volume.db, after);
        let listed = fs.list(self.ino, after, false, |entry| {
            if self.entries.len() >= BUFFERED && entry.position != last {
                self.rest = Some(last);
                return false;
            }
            self.entries.push_back((entry.name.clone(), Found::Inode(entry.inode.clone())));
            last = entry.position;
            true
        });
        if !listed.as_ref().is_err_and(spares_the_rest) || self.ino.snapshots_of().is_some() {
            return listed;
        }
        // One name at a time, so that an inode that is lost costs no other.
        self.entries.clear();
        let read = |meta: &Meta| {
            require_not_deleted(meta, self.ino)
                .and_then(|()| meta.next_names(self.ino, offsets::position_at(after)))
        };
        let Some((position, names)) = db.read(read)? else { return Ok(()) };
        self.rest = Some(offsets::exact(position));
        self.entries.extend(
            names
                .into_iter()
                .map(|(name, ino)| (name, fs.stat(ino).map_or_else(Found::Unreadable, Found::Inode))),
        );
        Ok(())
    }
}

impl Fs {
    /// The inode at a path from the root, and its last name. It follows no symlink.
    pub(super) fn top_of_walk(&self, path: &[u8]) -> Result<(Inode, Vec<u8>)> {
        let mut names = Vec::new();
        for name in names_in(path) {
            match name {
                b"." => {}
                b".." => drop(names.pop()),
                _ => names.push(name),
            }
        }
        let inode = self.resolve(&names.join(&b'/'), &Requester::default()).map_err(|error| match error {
            Error::Posix(_) => Error::Refused(format!(
                "cannot find {}: {error}; `oncefs ls` shows what there is, and follows no symlink",
                escape::name(path)
            )),
            _ if error.is_damage() => Error::Damaged(complaint(path, &error)),
            _ => error,
        })?;
        Ok((inode, names.last().map_or(Vec::new(), |name| name.to_vec())))
    }

    /// Reports what is in a folder, or else the file itself. What cannot be read is reported as a complaint.
    pub fn list_path(
        &self,
        path: &[u8],
        is_recursive: bool,
        progress: &Progress,
        report: &mut dyn FnMut(Result<Listed, String>) -> Result<()>,
    ) -> Result<()> {
        let (top, name) = self.top_of_walk(path)?;
        if !top.is_directory() {
            return report(Ok(self.listed(&name, &top)?));
        }
        let mut walk = Walk::new(self, Vec::new());
        walk.enter(top.ino)?;
        while let Some(found) = walk.next()? {
            let listed = match found {
                Found::Inode(inode) if is_recursive && inode.is_directory() => {
                    walk.enter(inode.ino).and_then(|()| self.listed(&walk.path, &inode))
                }
                Found::Inode(inode) => self.listed(&walk.path, &inode),
                Found::Unreadable(error) => Err(error),
            };
            report(listed.map_err(|error| complaint(&walk.path, &error)))?;
            progress.advance(1)?;
        }
        Ok(())
    }

    fn listed(&self, path: &[u8], inode: &Inode) -> Result<Listed> {
        let (&Inode { ino, mode, uid, gid, size, mtime, .. }, kind) = (inode, inode.kind());
        let target =
            (kind == Kind::Symlink).then(|| self.read_link(ino)).transpose()?.map(|it| escape::name(&it));
        Ok(Listed {
            path: escape::name(path),
            kind,
            mode: mode & 0o7777,
            uid,
            gid,
            size,
            modified: mtime.seconds,
            target,
        })
    }
}
