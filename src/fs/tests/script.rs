//! Operations as data, and all that a filesystem shows as one value. The model and crash tests share them.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::Arc;

use twox_hash::XxHash3_64;

use super::Fixture;
use crate::error::{Error, Result};
use crate::fs::{Allocation, Changes, Fs, Node, Replace, Requester, Stamp};
use crate::ingest::FlushReason;
use crate::meta::{Ino, Inode, Kind};
use crate::progress::Progress;
use crate::settings::Level;
use crate::upkeep::Pace;

/// The path of the one file that is held open, whatever has become of its names.
pub const HELD: &str = "@";
pub const TARGET: &[u8] = b"some/where";

#[derive(Clone, Debug)]
pub enum Op<P = String> {
    Make(P, u32),
    Link(P, P),
    Remove(P, bool),
    Rename(P, P, Replace),
    Write(P, u64, Data),
    Truncate(P, u64),
    Allocate(P, (u64, u64), Allocation, bool),
    Copy((P, u64), (P, u64), u64),
    Chmod(P, u32),
    SetXattr(P, &'static str, Option<u8>),
    Hold(P),
    Clone(P, P),
    Snapshot(&'static str),
    DeleteSnapshot(&'static str),
    Sync(FlushReason),
    /// What the background thread would do.
    Tend(Pace),
    Gc,
    Recompress(u8),
    Reopen,
    /// The same, with the store put back to format 1 in between.
    Migrate,
}

#[derive(Clone)]
pub struct Data(pub Arc<[u8]>);

impl fmt::Debug for Data {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{} bytes", self.0.len())
    }
}

impl<P> Op<P> {
    /// Whether its success promises that everything is on disk.
    pub fn is_durable(&self) -> bool {
        matches!(
            self,
            Self::Clone(..)
                | Self::Snapshot(_)
                | Self::DeleteSnapshot(_)
                | Self::Sync(_)
                | Self::Gc
                | Self::Recompress(_)
                | Self::Reopen
                | Self::Migrate
        )
    }
}

/// A path's folder and its last name.
pub fn split(path: &str) -> (&str, &str) {
    path.rsplit_once('/').unwrap_or(("", path))
}

/// Plays the part of the kernel.
pub struct Player {
    pub fs: Fixture,
    pub held: Option<Ino>,
}

impl Player {
    pub fn find(&self, path: &impl AsRef<str>) -> Result<Ino> {
        match path.as_ref() {
            HELD => self.held.ok_or(Error::Posix(libc::EBADF)),
            path => Ok(self.fs.resolve(path.as_bytes(), &Requester::default())?.ino),
        }
    }

    fn place<'a>(&self, path: &'a impl AsRef<str>) -> Result<(Ino, &'a [u8])> {
        let (folder, name) = split(path.as_ref());
        Ok((self.find(&folder)?, name.as_bytes()))
    }

    pub fn play(&mut self, op: &Op<impl AsRef<str>>) -> Result<()> {
        let (fs, stamp, progress) = (&self.fs, Stamp::default(), &Progress::default());
        let forget = |inode: Inode| fs.forget(inode.ino, 1);
        let change = |path, changes| fs.change(self.find(path)?, changes).map(drop);
        match op {
            Op::Make(path, mode) => {
                let (parent, name) = self.place(path)?;
                let target = if Kind::of(*mode) == Kind::Symlink { TARGET } else { b"" };
                fs.make(parent, Some(name), Node { mode: *mode, target, ..Node::default() }).map(forget)
            }
            Op::Link(from, to) => {
                let (parent, name) = self.place(to)?;
                fs.link(self.find(from)?, parent, name).map(forget)
            }
            Op::Remove(path, as_directory) => {
                let (parent, name) = self.place(path)?;
                fs.remove(parent, name, *as_directory)
            }
            Op::Rename(from, to, replace) => fs.rename(self.place(from)?, self.place(to)?, *replace),
            Op::Write(path, at, bytes) => {
                fs.write(self.find(path)?, *at, &bytes.0, stamp).map(|()| fs.throttle())
            }
            Op::Truncate(path, size) => change(path, Changes { size: Some(*size), ..Changes::default() }),
            Op::Allocate(path, range, how, grow) => fs.allocate(self.find(path)?, *range, *how, *grow, stamp),
            Op::Copy((source, from), (target, to), len) => {
                fs.copy((self.find(source)?, *from), (self.find(target)?, *to), *len, stamp).map(drop)
            }
            Op::Chmod(path, mode) => change(path, Changes { mode: Some(*mode), ..Changes::default() }),
            Op::SetXattr(path, name, Some(value)) => {
                fs.set_xattr(self.find(path)?, name.as_bytes(), &[*value], 0, |_| true)
            }
            Op::SetXattr(path, name, None) => fs.remove_xattr(self.find(path)?, name.as_bytes()),
            Op::Hold(path) => {
                let (parent, name) = self.place(path)?;
                let inode = fs.lookup(parent, name)?.ok_or(Error::Posix(libc::ENOENT))?;
                if let Some(old) = self.held.replace(inode.ino) {
                    fs.forget(old, 1);
                }
                Ok(())
            }
            Op::Clone(from, to) => {
                let (parent, name) = self.place(to)?;
                fs.clone_tree(self.find(from)?, parent, name, &Requester::default())
            }
            Op::Snapshot(name) => fs.create_snapshot(name.as_bytes()),
            Op::DeleteSnapshot(name) => fs.delete_snapshot(name.as_bytes()),
            Op::Sync(reason) => fs.volume.sync(*reason),
            Op::Tend(pace) => fs.reap(progress).and_then(|_| fs.collector.tend(&fs.volume, *pace, progress)),
            Op::Recompress(level) => fs.recompress(Some(Level(*level)), progress).map(drop),
            Op::Gc => fs.gc(progress).map(drop),
            Op::Migrate => {
                self.held = None;
                self.fs.downgrade();
                self.fs.open()
            }
            Op::Reopen => {
                self.held = None;
                self.fs.close().and_then(|()| self.fs.open())
            }
        }
    }
}

/// What is shown at each path, snapshots included.
pub type Listing = BTreeMap<String, Shown>;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Shown {
    pub mode: u32,
    pub links: u32,
    pub size: u64,
    /// The hash of a file's bytes, or of a symlink's target.
    pub contents: u64,
    pub xattrs: BTreeMap<String, u8>,
}

pub fn listing(fs: &Fs) -> Result<Listing> {
    let mut listing = Listing::new();
    let mut folders = vec![(String::new(), Ino::ROOT), ("/.snapshots".to_owned(), Ino::SNAPSHOTS)];
    while let Some((path, folder)) = folders.pop() {
        let mut entries = Vec::new();
        fs.list(folder, 2, false, |entry| {
            entries.push(entry.clone());
            true
        })?;
        for entry in entries {
            let path = format!("{path}/{}", crate::escape::name(&entry.name));
            folders.extend(entry.inode.is_directory().then(|| (path.clone(), entry.inode.ino)));
            listing.insert(path, show(fs, &entry.inode)?);
        }
    }
    Ok(listing)
}

fn show(fs: &Fs, inode: &Inode) -> Result<Shown> {
    let contents = match inode.kind() {
        // Only a fixture's sparse file is longer.
        Kind::File => fs.read(inode.ino, 0, 64 << 20)?,
        Kind::Symlink => fs.read_link(inode.ino)?,
        _ => Vec::new(),
    };
    let names = fs.xattr_names(inode.ino, true)?;
    let xattr = |name: &[u8]| Ok((String::from_utf8_lossy(name).into_owned(), fs.xattr(inode.ino, name)?[0]));
    let xattrs =
        names.split(|byte| *byte == 0).filter(|name| !name.is_empty()).map(xattr).collect::<Result<_>>()?;
    Ok(Shown {
        mode: inode.mode,
        links: inode.links,
        size: inode.size,
        contents: XxHash3_64::oneshot(&contents),
        xattrs,
    })
}
