//! Setuid, setgid and capabilities, which a file loses when it is changed or given away.
//!
//! The rules are those of Linux's `setattr_should_drop_suidgid` and `chown_common`.

use super::Fs;
use super::flags::{require_may_add, require_may_alter};
use super::inodes::writable;
use crate::error::Result;
use crate::meta::{Ino, Inode, Meta, Time};

pub(super) const CAPABILITY: &[u8] = b"security.capability";
pub(super) const SETID: u32 = libc::S_ISUID | libc::S_ISGID;

/// Who makes a change.
#[derive(Clone, Debug)]
pub struct Caller {
    /// All of them, the primary one too.
    pub groups: Vec<u32>,
    /// Whether they have `CAP_FSETID`.
    pub has_fsetid: bool,
}

impl Caller {
    pub fn may_keep_setgid(&self, gid: u32) -> bool {
        self.has_fsetid || self.groups.contains(&gid)
    }
}

/// What of a file is about to change.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Changing {
    /// By a write, which may be one at its end.
    Contents,
    /// Its contents too, by a truncation or a hole.
    Erasure,
    Owner,
}

fn lost_bits(inode: &Inode, changing: Changing, caller: &Caller) -> u32 {
    if changing != Changing::Owner && caller.has_fsetid {
        0
    } else if inode.mode & libc::S_IXGRP == 0 && caller.may_keep_setgid(inode.gid) {
        inode.mode & libc::S_ISUID
    } else {
        inode.mode & SETID
    }
}

/// Whether it may work as a privileged program or as a device. Of a deleted dataset nobody knows where it came from.
pub(super) fn is_trusted(meta: &Meta, inode: &Inode) -> bool {
    meta.dataset(inode.dataset).is_ok_and(|it| it.allows_setuid != Some(false))
}

impl Fs {
    /// The kernel opens a device without asking us. So one that must not work shows the number of none.
    pub(super) fn shown(&self, meta: &Meta, mut inode: Inode) -> Inode {
        if inode.device != 0 && self.opens_devices && !is_trusted(meta, &inode) {
            inode.device = 0;
        }
        inode
    }

    /// Comes before the change, so that no commit has the change without it. True if the mode changed.
    /// `caller` is asked only about a file that is setuid or setgid.
    pub fn drop_privileges(
        &self,
        ino: Ino,
        changing: Changing,
        caller: impl FnOnce() -> Caller,
    ) -> Result<bool> {
        if ino.snapshots_of().is_some() {
            return Ok(false);
        }
        let meta = self.volume.db.lock();
        let inode = writable(&meta, ino)?;
        if inode.is_directory() {
            return Ok(false);
        }
        let has_capabilities = meta.xattr(ino, CAPABILITY)?.is_some();
        drop(meta);
        let lost = if inode.mode & SETID == 0 { 0 } else { lost_bits(&inode, changing, &caller()) };
        if lost != 0 || has_capabilities {
            // A change that its flags refuse costs it nothing.
            if changing == Changing::Contents { require_may_add(&inode) } else { require_may_alter(&inode) }?;
            self.admit_removal(|meta| meta.is_xattr_in_snapshot(ino, Some(CAPABILITY)))?;
            self.volume.change(|meta| {
                let mut inode = writable(meta, ino)?;
                meta.remove_xattr(ino, CAPABILITY)?;
                inode.mode &= !lost;
                inode.ctime = Time::now();
                meta.save(&mut inode)
            })?;
        }
        Ok(lost != 0)
    }
}
