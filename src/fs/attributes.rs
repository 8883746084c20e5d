//! `stat`, and the calls that change what it shows.

use super::contents::regular;
use super::{Fs, acl, writable};
use crate::error::{Result, require};
use crate::meta::extent::MAX_FILE_SIZE;
use crate::meta::{Ino, Inode, Meta, Time};

const CAPABILITY: &[u8] = b"security.capability";

#[derive(Clone, Copy, Debug, Default)]
pub struct Changes {
    pub mode: Option<u32>,
    pub uid: Option<u32>,
    pub gid: Option<u32>,
    pub size: Option<u64>,
    pub atime: Option<Time>,
    pub mtime: Option<Time>,
    pub ctime: Option<Time>,
    /// The change costs the file its setuid and setgid bits.
    pub unprivileged: bool,
}

/// A file that is written or given away loses its capabilities, and perhaps setuid and setgid.
pub(super) fn drop_privileges(meta: &mut Meta, inode: &mut Inode, unprivileged: bool) -> Result<()> {
    if unprivileged {
        // Without group execute, the setgid bit grants nothing.
        inode.mode &= !(libc::S_ISUID | if inode.mode & libc::S_IXGRP == 0 { 0 } else { libc::S_ISGID });
    }
    meta.remove_xattr(inode.ino, CAPABILITY).map(drop)
}

impl Fs {
    pub fn stat(&self, ino: Ino) -> Result<Inode> {
        Self::load(&self.volume.db.lock(), ino)
    }

    pub(super) fn load(meta: &Meta, ino: Ino) -> Result<Inode> {
        if ino == Ino::SNAPSHOTS { Self::snapshots_folder(meta) } else { meta.inode(ino) }
    }

    pub fn change(&self, ino: Ino, changes: Changes) -> Result<Inode> {
        let volume = &self.volume;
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
                inode.touch();
            }
            if !inode.is_directory() && (changes.size.is_some() || changes.uid.or(changes.gid).is_some()) {
                drop_privileges(meta, &mut inode, changes.unprivileged)?;
            }
            if let Some(mode) = changes.mode {
                inode.mode = inode.mode & libc::S_IFMT | mode & !libc::S_IFMT;
                acl::follow_mode(meta, &inode)?;
            }
            inode.uid = changes.uid.unwrap_or(inode.uid);
            inode.gid = changes.gid.unwrap_or(inode.gid);
            inode.atime = changes.atime.unwrap_or(inode.atime);
            inode.mtime = changes.mtime.unwrap_or(inode.mtime);
            inode.ctime = changes.ctime.unwrap_or_else(Time::now);
            meta.save(&mut inode).map(|()| inode)
        })
    }
}
