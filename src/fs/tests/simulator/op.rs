//! The calls and commands that change a filesystem, as data; and how to make each of the real one.

use std::fmt;
use std::rc::Rc;

use super::super::tree::{Name, Title};
use crate::error::Result;
use crate::fs::{Allocation, Caller, Changes, Changing, Fs, Node, Replace, Requester, Stamp, Whiteout};
use crate::meta::{DatasetId, Flags, Ino, Inode, Kind};
use crate::progress::Progress;

pub const TARGET: &[u8] = b"some/where";

/// A folder, and a name in it.
#[derive(Clone, PartialEq, Eq)]
pub struct Place(pub Ino, pub Name);

impl fmt::Debug for Place {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{:.12} in {}", self.1.escape_ascii().to_string(), self.0)
    }
}

/// The names that lead to something from the root.
#[derive(Clone)]
pub struct Path(pub Vec<Name>);

impl Path {
    pub fn joined(&self) -> Vec<u8> {
        self.0.join(&b'/')
    }
}

impl fmt::Debug for Path {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "/{:.60}", self.joined().escape_ascii().to_string())
    }
}

#[derive(Clone)]
pub struct Data(pub Rc<[u8]>);

impl fmt::Debug for Data {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{} bytes", self.0.len())
    }
}

#[derive(Clone, Debug)]
pub enum Op {
    Make {
        place: Place,
        mode: u32,
        owner: (u32, u32),
    },
    /// As with `O_TMPFILE`. The file stays open.
    MakeUnnamed {
        folder: Ino,
    },
    Link {
        ino: Ino,
        place: Place,
    },
    Remove {
        place: Place,
        as_directory: bool,
    },
    Rename {
        from: Place,
        to: Place,
        replace: Replace,
        hides: bool,
    },
    Write {
        ino: Ino,
        at: u64,
        data: Data,
        is_mapped: bool,
    },
    Truncate {
        ino: Ino,
        size: u64,
    },
    Allocate {
        ino: Ino,
        at: u64,
        len: u64,
        how: Allocation,
        grow: bool,
    },
    Copy {
        from: (Ino, u64),
        to: (Ino, u64),
        len: u64,
    },
    /// Of anything but the size.
    Change {
        ino: Ino,
        changes: Changes,
    },
    SetXattr {
        ino: Ino,
        name: &'static [u8],
        value: Option<Data>,
    },
    SetFlags {
        ino: Ino,
        flags: Flags,
    },
    DropPrivileges {
        ino: Ino,
    },
    Clone {
        source: Ino,
        place: Place,
    },
    Snapshot {
        title: Title,
    },
    DeleteSnapshot {
        title: Title,
    },
    Hold {
        title: Title,
        is_held: bool,
    },
    Rollback {
        path: Path,
        title: Title,
    },
    Purge {
        path: Path,
    },
    CreateDataset {
        name: Name,
        quota: Option<u64>,
    },
    SetQuota {
        name: Name,
        quota: Option<u64>,
    },
    DeleteDataset {
        name: Name,
        is_forced: bool,
    },
    CloseSnapshots {
        dataset: DatasetId,
        mode: u32,
    },
}

impl Op {
    /// Whether its success promises that everything is on disk. If it fails, it may have been made all the same.
    pub fn is_durable(&self) -> bool {
        self.needs_all() || matches!(self, Self::DeleteSnapshot { .. } | Self::Hold { .. })
    }

    /// Whether it has the filesystem to itself.
    pub fn needs_all(&self) -> bool {
        matches!(
            self,
            Self::Clone { .. }
                | Self::Snapshot { .. }
                | Self::Rollback { .. }
                | Self::Purge { .. }
                | Self::CreateDataset { .. }
                | Self::SetQuota { .. }
                | Self::DeleteDataset { .. }
        )
    }

    /// The file that it changes a slice at a time, so that a commit or a failure can come in between.
    pub fn sliced_file(&self) -> Option<Ino> {
        match self {
            Self::Truncate { ino, .. } | Self::Allocate { ino, .. } | Self::Copy { to: (ino, _), .. } => {
                Some(*ino)
            }
            _ => None,
        }
    }

    /// Plays the part of the kernel. Gives the number of a new inode, or the bytes that were copied.
    pub fn play(&self, fs: &Fs) -> Result<u64> {
        let forget = |inode: Inode| {
            fs.forget(inode.ino, 1);
            inode.ino.0
        };
        let (root, progress) = (&Requester::default(), &Progress::default());
        let find = |(dataset, name): &Title| fs.snapshot_ref(*dataset, name);
        match self {
            Self::Make { place, mode, owner: (uid, gid) } => {
                let target = if Kind::of(*mode) == Kind::Symlink { TARGET } else { b"" };
                let node = Node { mode: *mode, uid: *uid, gid: *gid, target, ..Node::default() };
                return fs.make(place.0, Some(&place.1), node).map(forget);
            }
            Self::MakeUnnamed { folder } => {
                return fs
                    .make(*folder, None, Node { mode: libc::S_IFREG, ..Node::default() })
                    .map(|it| it.ino.0);
            }
            Self::Link { ino, place } => return fs.link(*ino, place.0, &place.1).map(forget),
            Self::Remove { place, as_directory } => {
                let known = fs.lookup(place.0, &place.1)?;
                let removed = fs.remove(place.0, &place.1, *as_directory);
                known.map(forget);
                removed
            }
            Self::Rename { from, to, replace, hides: false } => {
                fs.rename((from.0, &from.1), (to.0, &to.1), *replace)
            }
            Self::Rename { from, to, replace, hides: true } => {
                fs.rename_and_hide((from.0, &from.1), (to.0, &to.1), *replace, Whiteout { uid: 0, gid: 0 })
            }
            Self::Write { ino, at, data, is_mapped } => {
                let write = if *is_mapped { Fs::write_mapped } else { Fs::write };
                write(fs, *ino, *at, &data.0, Stamp::Now).map(|()| fs.throttle(data.0.len()))
            }
            Self::Truncate { ino, size } => {
                fs.change(*ino, Changes { size: Some(*size), ..Changes::default() }).map(drop)
            }
            Self::Allocate { ino, at, len, how, grow } => {
                fs.allocate(*ino, (*at, *len), *how, *grow, Stamp::Now)
            }
            Self::Copy { from, to, len } => return fs.copy(*from, *to, *len, Stamp::Now),
            Self::Change { ino, changes } => fs.change(*ino, *changes).map(drop),
            Self::SetXattr { ino, name, value: Some(value) } => {
                fs.set_xattr(*ino, name, &value.0, 0, |_| true)
            }
            Self::SetXattr { ino, name, value: None } => fs.remove_xattr(*ino, name),
            Self::SetFlags { ino, flags } => fs.set_flags(*ino, *flags),
            Self::DropPrivileges { ino } => fs
                .drop_privileges(*ino, Changing::Owner, || Caller { groups: Vec::new(), has_fsetid: false })
                .map(drop),
            Self::Clone { source, place } => {
                fs.clone_tree(*source, (place.0, &place.1), root, &Default::default())
            }
            Self::Snapshot { title } => fs.take_snapshot(title.0, &title.1, None),
            Self::DeleteSnapshot { title } => fs.delete_snapshots(&[find(title)?]),
            Self::Hold { title, is_held } => fs.hold_snapshots(&[find(title)?], *is_held),
            Self::Rollback { path, title } => {
                fs.roll_back((&path.joined(), &find(title)?), progress, &|_| {}).map(drop)
            }
            Self::Purge { path } => fs.purge(&path.joined(), progress, &|_| {}).map(drop),
            Self::CreateDataset { name, quota } => fs.create_dataset(name, *quota, (0, 0), progress, &|_| {}),
            Self::SetQuota { name, quota } => fs.set_quota(name, *quota),
            Self::DeleteDataset { name, is_forced } => fs.delete_dataset(name, *is_forced, progress, &|_| {}),
            Self::CloseSnapshots { dataset, mode } => {
                fs.change(dataset.folder(), Changes { mode: Some(*mode), ..Changes::default() }).map(drop)
            }
        }
        .map(|()| 0)
    }
}
