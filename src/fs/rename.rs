//! `rename`, in its three forms.

use super::Fs;
use super::directories::{child, detach, directory, require_removable};
use super::inodes::writable;
use crate::error::{Error, Result, require};
use crate::meta::{Ino, Inode, Meta, Time};

/// What becomes of an inode that has the new name already.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Replace {
    Allowed,
    Never,
    Exchange,
}

impl Fs {
    pub fn rename(&self, from: (Ino, &[u8]), to: (Ino, &[u8]), replace: Replace) -> Result<()> {
        self.admit_change(|meta| meta.entry(from.0, from.1))?;
        self.volume.change(|meta| {
            let mut target_parent = directory(meta, to.0)?;
            directory(meta, from.0)?;
            let mut source = child(meta, from.0, from.1)?.ok_or(Error::Posix(libc::ENOENT))?;
            let target = child(meta, to.0, to.1)?;
            require(replace != Replace::Never || target.is_none(), libc::EEXIST)?;
            require(replace != Replace::Exchange || target.is_some(), libc::ENOENT)?;
            require(!contains(meta, &source, to.0)?, libc::EINVAL)?;
            match target {
                Some(target) if target.ino == source.ino => return Ok(()),
                Some(mut target) if replace == Replace::Exchange => {
                    require(!contains(meta, &target, from.0)?, libc::EINVAL)?;
                    place(meta, &mut target, to.0, from)?;
                }
                Some(mut target) => {
                    require(!contains(meta, &target, from.0)?, libc::ENOTEMPTY)?;
                    require_removable(meta, &target, source.is_directory())?;
                    detach(meta, &mut target_parent, &mut target)?;
                    meta.save(&mut target_parent)?;
                    meta.remove_entry(from.0, from.1)?;
                }
                None => meta.remove_entry(from.0, from.1)?,
            }
            place(meta, &mut source, from.0, to)
        })
    }
}

/// Whether the directory `ino` is `inode` or lies below it.
fn contains(meta: &Meta, inode: &Inode, mut ino: Ino) -> Result<bool> {
    if !inode.is_directory() {
        return Ok(false);
    }
    // No path is longer than there are inodes, unless damage has made a loop.
    for _ in 0..=meta.totals.inodes.0 {
        if ino == inode.ino || ino == Ino::ROOT {
            return Ok(ino == inode.ino);
        }
        ino = meta.inode(ino)?.parent;
    }
    Err(Error::Damaged(format!("{ino} lies within itself")))
}

/// Enters an inode that has left the directory `from` under its new name.
fn place(meta: &mut Meta, inode: &mut Inode, from: Ino, (to, name): (Ino, &[u8])) -> Result<()> {
    let moved = i32::from(inode.is_directory() && from != to);
    for (parent, links) in [(to, moved), (from, -moved)].into_iter().take(if from == to { 1 } else { 2 }) {
        let mut parent = writable(meta, parent)?;
        parent.links = parent.links.saturating_add_signed(links).max(2);
        parent.touch();
        meta.save(&mut parent)?;
    }
    inode.ctime = Time::now();
    meta.enter(to, name, inode)
}
