//! `stat`, and the calls that change what it shows.

use super::contents::regular;
use super::{Fs, acl, writable};
use crate::error::{Result, require};
use crate::meta::extent::MAX_FILE_SIZE;
use crate::meta::{Ino, Inode, Meta, Time};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Changes {
    pub mode: Option<u32>,
    pub uid: Option<u32>,
    pub gid: Option<u32>,
    pub size: Option<u64>,
    pub atime: Option<Time>,
    pub mtime: Option<Time>,
}

impl Fs {
    pub fn stat(&self, ino: Ino) -> Result<Inode> {
        Self::load(&self.volume.db.lock(), ino)
    }

    pub(super) fn load(meta: &Meta, ino: Ino) -> Result<Inode> {
        if ino == Ino::SNAPSHOTS { Self::snapshots_folder(meta) } else { meta.inode(ino) }
    }

    /// Whether the kernel has the inode, and so may have pages of it.
    pub fn is_looked_up(&self, ino: Ino) -> bool {
        self.lookups.lock().contains_key(&ino)
    }

    pub fn change(&self, ino: Ino, changes: Changes) -> Result<Inode> {
        let volume = &self.volume;
        volume.commit_if_urgent()?;
        let _locks = (changes.size.map(|_| volume.lock_files([ino])), volume.hold_off_commits());
        let mut cut_off = 0;
        if let Some(size) = changes.size {
            require(size <= MAX_FILE_SIZE, libc::EFBIG)?;
            let old = regular(&volume.db.lock(), ino)?.size;
            if size < old {
                volume.ingest.release(ino)?;
                cut_off = old - size - volume.punch(ino, size..old)?;
            }
        }
        volume.db.change(|meta| {
            let mut inode = writable(meta, ino)?;
            if let Some(size) = changes.size.filter(|size| *size != inode.size) {
                if size < inode.size && size <= meta.cut_state(ino)?.0 {
                    meta.set_resume(ino, 0)?;
                }
                if size == 0 {
                    meta.set_scattered(ino, false)?;
                }
                inode.holes = inode.holes.saturating_sub(cut_off) + size.saturating_sub(inode.size);
                inode.size = size;
            }
            if changes.size.is_some() {
                inode.touch();
            }
            if let Some(mode) = changes.mode {
                inode.mode = inode.mode & libc::S_IFMT | mode & !libc::S_IFMT;
                acl::follow_mode(meta, &inode)?;
            }
            inode.uid = changes.uid.unwrap_or(inode.uid);
            inode.gid = changes.gid.unwrap_or(inode.gid);
            inode.atime = changes.atime.unwrap_or(inode.atime);
            inode.mtime = changes.mtime.unwrap_or(inode.mtime);
            inode.ctime = Time::now();
            meta.save(&mut inode).map(|()| inode)
        })
    }
}
