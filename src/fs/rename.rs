//! `rename`, in all its forms.

use super::directories::{attach, child, detach, directory, new_inode, require_may_leave, require_removable};
use super::fence::Subject;
use super::inodes::writable;
use super::paths::contains;
use super::{Fs, METADATA_ROOM};
use crate::error::{Error, Result, require};
use crate::meta::{Ino, Inode, Meta, Time};

/// What becomes of an inode that has the new name already.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Replace {
    Allowed,
    Never,
    Exchange,
}

/// What overlayfs leaves under a name to hide a lower file: the character device 0:0, of this owner.
#[derive(Clone, Copy, Debug)]
pub struct Whiteout {
    pub uid: u32,
    pub gid: u32,
}

/// A directory, and a name in it.
type DirName<'a> = (Ino, &'a [u8]);

impl Fs {
    pub fn rename(&self, from: DirName<'_>, to: DirName<'_>, replace: Replace) -> Result<()> {
        let _pass = self.pass(&[from, to].map(|(folder, name)| Subject::Name(folder, name)))?;
        self.admit_change()?;
        self.volume.change(|meta| {
            [from, to].into_iter().try_for_each(|name| self.require_known(meta, name))?;
            move_name(meta, from, to, replace)
        })
    }

    /// Renames, and puts a whiteout under the old name in the same step.
    pub fn rename_and_hide(
        &self,
        from: DirName<'_>,
        to: DirName<'_>,
        replace: Replace,
        Whiteout { uid, gid }: Whiteout,
    ) -> Result<()> {
        let _pass = self.pass(&[from, to].map(|(folder, name)| Subject::Name(folder, name)))?;
        self.admit(METADATA_ROOM)?;
        self.volume.change(|meta| {
            self.require_known(meta, from)?;
            // First, since nothing may be refused once the name has moved.
            let parent = directory(meta, from.0)?;
            let mut whiteout = new_inode(meta, &parent, libc::S_IFCHR, (uid, gid))?;
            move_name(meta, from, to, replace)?;
            if child(meta, from.0, from.1)?.is_some() {
                return Ok(());
            }
            let mut parent = writable(meta, from.0)?;
            attach(meta, &mut parent, from.1, &mut whiteout)?;
            meta.save(&mut parent)
        })
    }
}

fn move_name(meta: &mut Meta, from: DirName<'_>, to: DirName<'_>, replace: Replace) -> Result<()> {
    let mut target_parent = directory(meta, to.0)?;
    let source_parent = directory(meta, from.0)?;
    let mut source = child(meta, from.0, from.1)?.ok_or(Error::Posix(libc::ENOENT))?;
    let target = child(meta, to.0, to.1)?;
    require(replace != Replace::Never || target.is_none(), libc::EEXIST)?;
    require(replace != Replace::Exchange || target.is_some(), libc::ENOENT)?;
    require(!contains(meta, &source, to.0)?, libc::EINVAL)?;
    if target.as_ref().is_some_and(|target| target.ino == source.ino) {
        return Ok(());
    }
    if from.0 != to.0 {
        // With EXDEV, `mv` would copy a dataset's files and delete them.
        let moved = [Some(&source), target.as_ref().filter(|_| replace == Replace::Exchange)];
        require(moved.into_iter().flatten().all(|inode| meta.dataset_at(inode).is_none()), libc::EBUSY)?;
        require(source_parent.dataset == target_parent.dataset, libc::EXDEV)?;
    }
    require_may_leave(&source_parent, &source)?;
    if let Some(target) = &target {
        require_may_leave(&target_parent, target)?;
    }
    match target {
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
}

/// Enters an inode that has left the directory `from` under its new name.
fn place(meta: &mut Meta, inode: &mut Inode, from: Ino, (to, name): DirName<'_>) -> Result<()> {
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
