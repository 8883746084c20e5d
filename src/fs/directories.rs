//! Names: looking them up, listing, making and removing them.

use super::fence::Subject;
use super::flags::{require_may_add, require_may_alter};
use super::inodes::{load, require_not_deleted, writable};
use super::names::{MAX_NAME, SNAPSHOTS, check_name};
use super::offsets::DOTS;
use super::quotas::require_quota;
use super::{Fs, METADATA_ROOM, acl, offsets};
use crate::error::{Error, Result, require};
use crate::meta::{DatasetId, Entry, Ino, Inode, Kind, Listing, Meta, SnapshotId, Time};

/// As on ext4.
pub(super) const MAX_LINKS: u32 = 65_000;
pub(super) const MAX_TARGET: usize = 4095;
/// The entries read in one hold of the database lock.
const LISTED: u32 = 64;

/// An inode to be made.
#[derive(Clone, Copy, Debug, Default)]
pub struct Node<'a> {
    /// Type and permissions.
    pub mode: u32,
    pub umask: u32,
    pub uid: u32,
    pub gid: u32,
    pub device: u32,
    pub target: &'a [u8],
}

/// A directory that may get new entries.
pub(super) fn directory(meta: &Meta, ino: Ino) -> Result<Inode> {
    let inode = writable(meta, ino)?;
    require(inode.is_directory(), libc::ENOTDIR)?;
    require(inode.links > 0, libc::ENOENT)?;
    require_may_add(&inode).map(|()| inode)
}

/// The folder `.snapshots`, if that is what the name means there.
fn reserved(meta: &Meta, parent: Ino, name: &[u8]) -> Result<Option<Ino>> {
    if name != SNAPSHOTS || !parent.is_live() {
        return Ok(None);
    }
    Ok(meta.dataset_at(&meta.inode(parent)?).map(DatasetId::folder))
}

/// The inode under a name that may be changed.
pub(super) fn child(meta: &Meta, parent: Ino, name: &[u8]) -> Result<Option<Inode>> {
    check_name(name)?;
    require(reserved(meta, parent, name)?.is_none(), libc::EROFS)?;
    meta.entry(parent, name)?.map(|ino| meta.inode(ino)).transpose()
}

pub(super) fn require_free(meta: &Meta, parent: Ino, name: &[u8]) -> Result<()> {
    require(reserved(meta, parent, name)?.is_none() && child(meta, parent, name)?.is_none(), libc::EEXIST)
}

/// Gives an inode one more name. The caller saves the parent.
pub(super) fn attach(meta: &mut Meta, parent: &mut Inode, name: &[u8], inode: &mut Inode) -> Result<()> {
    inode.links += 1;
    if inode.is_directory() {
        inode.links += 1;
        parent.links = parent.links.saturating_add(1);
    }
    meta.enter(parent.ino, name, inode)
}

/// Counts the loss of one of an inode's names. The caller sees to the entry, and saves the parent.
pub(super) fn detach(meta: &mut Meta, parent: &mut Inode, inode: &mut Inode) -> Result<()> {
    inode.links = inode.links.saturating_sub(1);
    if inode.is_directory() {
        inode.links = 0;
        parent.links = parent.links.saturating_sub(1).max(2);
    }
    inode.ctime = Time::now();
    meta.save(inode)
}

/// Gives an inode a free name in place of another, which must not lie below it. `stamp` sees it and both folders.
pub(super) fn move_entry(
    meta: &mut Meta,
    ino: Ino,
    [(from, old_name), (to, name)]: [(Ino, &[u8]); 2],
    stamp: impl Fn(&mut Inode),
) -> Result<()> {
    let mut inode = meta.inode(ino)?;
    let moved = i32::from(inode.is_directory());
    meta.remove_entry(from, old_name)?;
    for (parent, gained) in [(to, moved), (from, -moved)] {
        let mut parent = meta.inode(parent)?;
        parent.links = parent.links.saturating_add_signed(gained).max(2);
        stamp(&mut parent);
        meta.save(&mut parent)?;
    }
    stamp(&mut inode);
    meta.enter(to, name, &mut inode)
}

/// Stamps a change to a directory's names.
pub(super) fn touch(meta: &mut Meta, directory: Ino) -> Result<()> {
    let mut directory = meta.inode(directory)?;
    directory.touch();
    meta.save(&mut directory)
}

/// Whether the flags of both let `inode` lose its name in `parent`.
pub(super) fn require_may_leave(parent: &Inode, inode: &Inode) -> Result<()> {
    require_may_alter(parent).and_then(|()| require_may_alter(inode))
}

/// An inode that is yet to be saved, with what it takes over from the directory that it is made in.
pub(super) fn new_inode(meta: &mut Meta, parent: &Inode, mode: u32, (uid, gid): (u32, u32)) -> Result<Inode> {
    let mut inode = Inode::new(mode, uid, gid);
    (inode.ino, inode.dataset, inode.flags.no_dump) = (meta.new_ino()?, parent.dataset, parent.flags.no_dump);
    if parent.mode & libc::S_ISGID != 0 {
        inode.gid = parent.gid;
        inode.mode |= if inode.is_directory() { libc::S_ISGID } else { 0 };
    }
    Ok(inode)
}

/// What `..` is in a directory.
fn parent_of(meta: &Meta, directory: &Inode) -> Result<Ino> {
    let may_be_root = directory.ino.is_in_snapshot() && directory.parent.number() == Ino::ROOT;
    let snapshot = if may_be_root { meta.snapshot(directory.ino.snapshot())? } else { None };
    Ok(snapshot.filter(|it| it.root == directory.ino).map_or(directory.parent, |it| it.dataset.folder()))
}

/// The inode that a file handle names. Without a name it may be half erased; and for as long as it is
/// open, the kernel finds it without us.
fn by_handle(meta: &Meta, ino: Ino) -> Result<Inode> {
    let inode = load(meta, ino)?;
    // A handle can be made up, and a dataset's snapshot holds nothing of any other.
    let snapshot = if ino.is_in_snapshot() { meta.snapshot(ino.snapshot())? } else { None };
    require(inode.links > 0 && snapshot.is_none_or(|it| it.dataset.covers(inode.dataset)), libc::ENOENT)
        .map(|()| inode)
}

/// Whether `inode` may be removed, or replaced, by a call that is meant for a directory or is not.
pub(super) fn require_removable(meta: &Meta, inode: &Inode, as_directory: bool) -> Result<()> {
    require(inode.is_directory() == as_directory, if as_directory { libc::ENOTDIR } else { libc::EISDIR })?;
    require(meta.dataset_at(inode).is_none(), libc::EBUSY)?;
    require(!as_directory || !meta.has_entries(inode.ino)?, libc::ENOTEMPTY)
}

fn snapshot_entries(meta: &Meta, dataset: DatasetId, after: u64) -> Result<Listing> {
    let listed =
        meta.snapshots_after(dataset, SnapshotId(after.saturating_sub(DOTS).min(i64::MAX as u64)), LISTED)?;
    let entries = listed
        .into_iter()
        .map(|it| Ok(Entry { position: it.id.0 + DOTS, inode: meta.inode(it.root)?, name: it.name }));
    Ok(Listing::of(entries.collect::<Result<_>>()?, LISTED))
}

impl Fs {
    /// Counts as a lookup, as do [`Self::make`] and [`Self::link`].
    /// The kernel asks for `.`, of any kind of inode, and for `..` only to open a file handle.
    pub fn lookup(&self, parent: Ino, name: &[u8]) -> Result<Option<Inode>> {
        require(name.len() <= MAX_NAME, libc::ENAMETOOLONG)?;
        let (meta, found) = self.volume.db.read_and_hold(|meta| match name {
            b"." => by_handle(meta, parent).map(Some),
            b".." => by_handle(meta, parent_of(meta, &by_handle(meta, parent)?)?).map(Some),
            _ => Self::find(meta, parent, name),
        })?;
        Ok(found.map(|inode| self.hand_out(&meta, inode)))
    }

    pub(super) fn find(meta: &Meta, parent: Ino, name: &[u8]) -> Result<Option<Inode>> {
        require_not_deleted(meta, parent)?;
        let ino = match (parent.snapshots_of(), reserved(meta, parent, name)?) {
            (Some(dataset), _) => meta.snapshot_named(dataset, name)?.map(|snapshot| snapshot.root),
            (None, None) => meta.entry(parent, name)?,
            (None, folder) => folder,
        };
        ino.map(|ino| load(meta, ino)).transpose()
    }

    /// The inode under a name, if that is a folder. It does not count as a lookup.
    pub fn folder_named(&self, parent: Ino, name: &[u8]) -> Result<Option<Ino>> {
        let found = self.volume.db.read(|meta| Self::find(meta, parent, name))?;
        Ok(found.filter(Inode::is_directory).map(|it| it.ino))
    }

    /// Offers the entries after `offset` to `take`, until it has no more room and says false. Their positions are offsets.
    /// If `looked_up`, each one taken but `.` and `..` counts as a lookup.
    pub fn list(
        &self,
        ino: Ino,
        offset: u64,
        looked_up: bool,
        mut take: impl FnMut(&Entry) -> bool,
    ) -> Result<()> {
        if offset < DOTS {
            let this = self.stat(ino)?;
            require(this.is_directory(), libc::ENOTDIR)?;
            let mut parent = this.clone();
            parent.ino = self.volume.db.read(|meta| parent_of(meta, &this))?;
            for (position, name, inode) in [(1, &b"."[..], this), (2, b"..", parent)] {
                if position > offset && !take(&Entry { name: name.to_vec(), position, inode }) {
                    return Ok(());
                }
            }
        }
        let mut after = if ino.snapshots_of().is_some() { offset } else { offsets::position_at(offset) };
        loop {
            let (meta, Listing { entries, rest }) = self.volume.db.read_and_hold(|meta| {
                require_not_deleted(meta, ino)?;
                match ino.snapshots_of() {
                    Some(dataset) => snapshot_entries(meta, dataset, after),
                    None => offsets::entries(meta, ino, after, LISTED),
                }
            })?;
            for mut entry in entries {
                entry.inode = self.shown(&meta, entry.inode);
                if !take(&entry) {
                    return Ok(());
                }
                if looked_up {
                    self.hand_out(&meta, entry.inode);
                }
            }
            let Some(rest) = rest else { return Ok(()) };
            after = rest;
        }
    }

    /// Makes an inode of any kind. Without a name it is an orphan from the start, as O_TMPFILE wants.
    pub fn make(&self, parent: Ino, name: Option<&[u8]>, node: Node<'_>) -> Result<Inode> {
        require(node.target.len() <= MAX_TARGET, libc::ENAMETOOLONG)?;
        let _pass = self.pass(&[Subject::Name(parent, name.unwrap_or_default())])?;
        self.admit(METADATA_ROOM + node.target.len() as u64)?;
        self.volume.change(|meta| {
            name.map_or(Ok(()), |name| self.require_known(meta, (parent, name)))?;
            let mut parent = directory(meta, parent)?;
            name.map_or(Ok(()), |name| require_free(meta, parent.ino, name))?;
            let mut inode = new_inode(meta, &parent, node.mode, (node.uid, node.gid))?;
            match inode.kind() {
                Kind::Symlink => inode.size = node.target.len() as u64,
                _ => acl::inherit(meta, parent.ino, &mut inode, node.umask)?,
            }
            if matches!(inode.kind(), Kind::CharDevice | Kind::BlockDevice) {
                inode.device = node.device;
            }
            if let Some(name) = name {
                attach(meta, &mut parent, name, &mut inode)?;
                parent.touch();
                meta.save(&mut parent)?;
            } else {
                meta.save(&mut inode)?;
            }
            if inode.kind() == Kind::Symlink {
                meta.set_symlink_target(inode.ino, node.target)?;
            }
            Ok(self.hand_out(meta, inode))
        })
    }

    pub fn link(&self, ino: Ino, parent: Ino, name: &[u8]) -> Result<Inode> {
        let _pass = self.pass(&[Subject::Inode(ino), Subject::Name(parent, name)])?;
        self.admit(METADATA_ROOM)?;
        self.volume.change(|meta| {
            let mut parent = directory(meta, parent)?;
            require(ino.is_live(), libc::EXDEV)?;
            let mut inode = meta.inode(ino)?;
            require_free(meta, parent.ino, name)?;
            require(!inode.is_directory(), libc::EPERM)?;
            require(inode.dataset == parent.dataset, libc::EXDEV)?;
            require_may_alter(&inode)?;
            require_quota(meta, &inode, inode.size)?;
            require(inode.links < MAX_LINKS, libc::EMLINK)?;
            parent.touch();
            inode.ctime = parent.ctime;
            attach(meta, &mut parent, name, &mut inode)?;
            meta.save(&mut parent)?;
            Ok(self.hand_out(meta, inode))
        })
    }

    /// `unlink`, or `rmdir` if `as_directory`. It needs no room, so it works on a full disk.
    pub fn remove(&self, parent: Ino, name: &[u8], as_directory: bool) -> Result<()> {
        let _pass = self.pass(&[Subject::Name(parent, name)])?;
        self.admit_removal(|meta| meta.is_name_in_snapshot(parent, name))?;
        self.volume.change(|meta| {
            let mut parent = directory(meta, parent)?;
            let mut inode = child(meta, parent.ino, name)?.ok_or(Error::Posix(libc::ENOENT))?;
            require_may_leave(&parent, &inode)?;
            require_removable(meta, &inode, as_directory)?;
            meta.remove_entry(parent.ino, name)?;
            detach(meta, &mut parent, &mut inode)?;
            parent.touch();
            meta.save(&mut parent)
        })
    }

    pub fn read_link(&self, ino: Ino) -> Result<Vec<u8>> {
        self.volume.db.read(|meta| require_not_deleted(meta, ino).and_then(|()| meta.symlink_target(ino)))
    }
}
