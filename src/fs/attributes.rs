//! `stat`, and the calls that change what it shows.

use super::fence::Subject;
use super::flags::{require_may_add, require_may_alter};
use super::inodes::{load, writable};
use super::{Fs, acl};
use crate::error::{Result, require};
use crate::meta::{DatasetId, Ino, Inode, Permissions, Time};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Changes {
    pub mode: Option<u32>,
    pub uid: Option<u32>,
    pub gid: Option<u32>,
    pub size: Option<u64>,
    pub atime: Option<Time>,
    pub mtime: Option<Time>,
    /// Both times are the present, as after a plain `touch`.
    pub is_touch: bool,
    /// It is an `ftruncate`, which like a write comes by no path.
    pub is_by_descriptor: bool,
}

impl Changes {
    fn require_allowed(&self, inode: &Inode) -> Result<()> {
        let sets_time = !self.is_touch && self.atime.or(self.mtime).is_some();
        if sets_time || self.mode.or(self.uid).or(self.gid).is_some() {
            require_may_alter(inode)
        } else {
            require_may_add(inode)
        }
    }
}

impl Fs {
    pub fn stat(&self, ino: Ino) -> Result<Inode> {
        self.volume.db.read(|meta| Ok(self.shown(meta, load(meta, ino)?)))
    }

    /// Whether the kernel has the inode, and so may have pages of it.
    pub fn is_looked_up(&self, ino: Ino) -> bool {
        self.lookups.lock().contains(ino)
    }

    pub fn change(&self, ino: Ino, changes: Changes) -> Result<Inode> {
        if let Some(dataset) = ino.snapshots_of() {
            return self.change_snapshots_folder(dataset, changes);
        }
        let _pass = (!changes.is_by_descriptor).then(|| self.pass(&[Subject::Inode(ino)])).transpose()?;
        let volume = &self.volume;
        match changes.size {
            Some(size) => self.truncate(ino, size)?,
            None => self.admit_change()?,
        }
        volume.change(|meta| {
            let mut inode = writable(meta, ino)?;
            changes.require_allowed(&inode)?;
            if let Some(mode) = changes.mode {
                inode.mode = inode.mode & libc::S_IFMT | mode & !libc::S_IFMT;
                acl::follow_mode(meta, &inode)?;
            }
            inode.uid = changes.uid.unwrap_or(inode.uid);
            inode.gid = changes.gid.unwrap_or(inode.gid);
            inode.atime = changes.atime.unwrap_or(inode.atime);
            inode.mtime = changes.mtime.unwrap_or(inode.mtime);
            inode.ctime = Time::now();
            meta.save(&mut inode).map(|()| self.shown(meta, inode))
        })
    }

    /// Its mode and owner decide who can reach the snapshots. From the first change on, they no longer follow its root.
    fn change_snapshots_folder(&self, dataset: DatasetId, changes: Changes) -> Result<Inode> {
        require(changes.size.is_none() && changes.atime.or(changes.mtime).is_none(), libc::EROFS)?;
        self.admit_change()?;
        self.volume.change(|meta| {
            let old = load(meta, dataset.folder())?;
            let permissions = Permissions {
                mode: changes.mode.unwrap_or(old.mode) & !libc::S_IFMT,
                uid: changes.uid.unwrap_or(old.uid),
                gid: changes.gid.unwrap_or(old.gid),
            };
            meta.change_dataset(dataset, |it| it.permissions = Some(permissions))?;
            load(meta, dataset.folder())
        })
    }
}
