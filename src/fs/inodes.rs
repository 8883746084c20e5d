//! Loading the inode that a call is about, and refusing one that the call may not use.

use crate::error::{Result, require};
use crate::meta::{DatasetId, Ino, Inode, Kind, Meta, Permissions, Role};

/// Any inode that can be looked at.
pub(super) fn load(meta: &Meta, ino: Ino) -> Result<Inode> {
    require_not_deleted(meta, ino)?;
    ino.snapshots_of().map_or_else(|| meta.inode(ino), |dataset| snapshots_folder(meta, dataset))
}

fn snapshots_folder(meta: &Meta, id: DatasetId) -> Result<Inode> {
    let dataset = meta.dataset(id)?;
    let (root, snapshots) = (meta.inode(dataset.root)?, meta.snapshots(id)?);
    let Permissions { mode, uid, gid } =
        dataset.permissions.unwrap_or(Permissions { mode: 0o555, uid: root.uid, gid: root.gid });
    let mut folder = Inode::new(libc::S_IFDIR | mode, uid, gid);
    (folder.ino, folder.parent, folder.dataset) = (id.folder(), root.ino, id);
    folder.links = 2 + snapshots.len() as u32;
    let time = snapshots.last().map_or(root.atime, |newest| newest.created);
    (folder.atime, folder.mtime, folder.ctime, folder.birth) = (time, time, time, root.birth);
    Ok(folder)
}

/// A deleted snapshot loses its rows bit by bit, and what is left would pass for empty folders and holes.
pub(super) fn require_not_deleted(meta: &Meta, ino: Ino) -> Result<()> {
    require(!ino.is_in_snapshot() || !meta.is_deleted(ino.snapshot())?, libc::ESTALE)
}

/// An inode that may be changed: any but a snapshot's or a replica's.
pub(super) fn writable(meta: &Meta, ino: Ino) -> Result<Inode> {
    require(ino.is_live(), libc::EROFS)?;
    let inode = meta.inode(ino)?;
    let is_replica = meta.dataset(inode.dataset).is_ok_and(|it| it.role != Role::Writable);
    require(!is_replica, libc::EROFS).map(|()| inode)
}

/// A regular file that may be changed.
pub(super) fn regular(meta: &Meta, ino: Ino) -> Result<Inode> {
    require_file(writable(meta, ino)?)
}

pub(super) fn require_file(inode: Inode) -> Result<Inode> {
    require(inode.kind() == Kind::File, if inode.is_directory() { libc::EISDIR } else { libc::EINVAL })?;
    Ok(inode)
}
