//! The regular files of some trees.

use crate::error::{Error, Result};
use crate::fs::Requester;
use crate::meta::{Entry, Ino, Inode, Kind, Listing, Meta, Scratch};
use crate::opaque::OpaqueKind;
use crate::progress::Progress;

const LISTED: u32 = 256;

pub(super) struct File {
    pub ino: Ino,
    pub size: u64,
    pub opaque: Option<OpaqueKind>,
    pub is_first_name: bool,
    /// With it, all its names have been met, so deleting the trees would delete it.
    pub is_last_name: bool,
}

pub(super) struct Walker<'a> {
    pub view: &'a Meta,
    pub requester: &'a Requester,
    pub progress: &'a Progress,
    /// The most entries that a table in memory may have.
    pub limit: usize,
}

impl Walker<'_> {
    /// Visits each at its first name, and at its last. No top may lie in another. Says how many files and folders the requester may not read.
    pub fn each_file(&self, tops: &[Inode], mut visit: impl FnMut(File) -> Result<()>) -> Result<u64> {
        let mut names = Scratch::<u64>::new(self.limit);
        self.each_name(tops, |&Inode { ino, size, links, .. }, name| {
            let met = match links {
                0 | 1 => 0,
                _ => names.update([ino.0, 0, 0], |met| std::mem::replace(met, *met + 1))?,
            };
            let (is_first_name, is_last_name) = (met == 0, met + 1 == u64::from(links.max(1)));
            if is_first_name || is_last_name {
                visit(File { ino, size, opaque: OpaqueKind::of(name), is_first_name, is_last_name })
            } else {
                Ok(())
            }
        })
    }

    fn each_name(&self, tops: &[Inode], mut visit: impl FnMut(&Inode, &[u8]) -> Result<()>) -> Result<u64> {
        let mut unreadable = 0;
        // Says whether there is a folder to go into.
        let mut meet = |inode: &Inode, name: &[u8]| match inode.kind() {
            Kind::File | Kind::Directory if !self.requester.may_copy(self.view, inode)? => {
                unreadable += 1;
                Ok(false)
            }
            Kind::File => visit(inode, name).map(|()| false),
            kind => Ok(kind == Kind::Directory),
        };
        for top in self.with_snapshots(tops)? {
            let name = if top.is_directory() { None } else { self.view.names(&top)?.pop() };
            let mut folders =
                Vec::from_iter(meet(&top, &name.map(|it| it.1).unwrap_or_default())?.then_some((top.ino, 0)));
            while let Some((folder, after)) = folders.pop() {
                self.progress.advance(1)?;
                let Listing { entries, rest } = self.view.entries(folder, after, LISTED)?;
                folders.extend(rest.map(|rest| (folder, rest)));
                for Entry { inode, name, .. } in &entries {
                    if meet(inode, name)? {
                        // These two rule out a loop, which only damage could make.
                        if inode.parent != folder || inode.ino == top.ino {
                            return Err(Error::Damaged(format!("{} lies in the wrong folder", inode.ino)));
                        }
                        folders.push((inode.ino, 0));
                    }
                }
            }
        }
        Ok(unreadable)
    }

    /// A folder `.snapshots` has no entries of its own, so the snapshots stand in for it.
    fn with_snapshots(&self, tops: &[Inode]) -> Result<Vec<Inode>> {
        let mut inodes = Vec::new();
        for top in tops {
            if let Some(dataset) = top.ino.snapshots_of() {
                for snapshot in self.view.snapshots(dataset)? {
                    inodes.push(self.view.inode(snapshot.root)?);
                }
            } else {
                inodes.push(top.clone());
            }
        }
        Ok(inodes)
    }
}
