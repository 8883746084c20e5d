//! The regular files of some trees, each once, however many names it has.

use std::collections::BTreeMap;

use crate::error::{Error, Result};
use crate::fs::Requester;
use crate::meta::{Ino, Inode, Kind, Meta};
use crate::progress::Progress;

const LISTED: u32 = 256;
const NO_END: Ino = Ino(u64::MAX);

pub(super) struct File {
    pub ino: Ino,
    pub size: u64,
    /// Whether deleting the trees would delete it: it has no name outside them.
    pub goes: bool,
}

pub(super) struct Walker<'a> {
    pub view: &'a Meta,
    pub requester: &'a Requester,
    pub progress: &'a Progress,
    /// The most entries that a table in memory may have.
    pub limit: usize,
}

impl Walker<'_> {
    /// No top may lie in another. Says how many files and folders the requester may not read.
    pub fn each_file(&self, tops: &[Inode], mut visit: impl FnMut(File) -> Result<()>) -> Result<u64> {
        // Files with several names are gathered, a window of inode numbers in each walk.
        let mut window = Ino(0)..NO_END;
        loop {
            let mut linked = BTreeMap::<Ino, (u64, u32)>::new();
            let unreadable = self.each_name(tops, |&Inode { ino, size, links, .. }| {
                if links <= 1 && window.start == Ino(0) {
                    visit(File { ino, size, goes: true })?;
                } else if links > 1 && window.contains(&ino) {
                    let (_, unseen) = linked.entry(ino).or_insert((size, links));
                    *unseen = unseen.saturating_sub(1);
                    if linked.len() > self.limit {
                        window.end = linked.pop_last().map_or(window.end, |(last, _)| last);
                    }
                }
                Ok(())
            })?;
            for (ino, (size, unseen)) in linked {
                visit(File { ino, size, goes: unseen == 0 })?;
            }
            if window.end == NO_END {
                return Ok(unreadable);
            }
            window = window.end..NO_END;
        }
    }

    fn each_name(&self, tops: &[Inode], mut visit: impl FnMut(&Inode) -> Result<()>) -> Result<u64> {
        let mut unreadable = 0;
        // Says whether there is a folder to go into.
        let mut meet = |inode: &Inode| match inode.kind() {
            Kind::File | Kind::Directory if !self.requester.may_copy(self.view, inode)? => {
                unreadable += 1;
                Ok(false)
            }
            Kind::File => visit(inode).map(|()| false),
            kind => Ok(kind == Kind::Directory),
        };
        for top in self.with_snapshots(tops)? {
            let mut folders = Vec::from_iter(meet(&top)?.then_some((top.ino, 0)));
            while let Some((folder, after)) = folders.pop() {
                self.progress.advance(1)?;
                let entries = self.view.entries(folder, after, LISTED)?;
                folders.extend(entries.get(LISTED as usize - 1).map(|last| (folder, last.position)));
                for inode in entries.iter().map(|entry| &entry.inode) {
                    if meet(inode)? {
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

    /// The folder `.snapshots` has no entries of its own, so the snapshots stand in for it.
    fn with_snapshots(&self, tops: &[Inode]) -> Result<Vec<Inode>> {
        let mut inodes = Vec::new();
        for top in tops {
            if top.ino == Ino::SNAPSHOTS {
                for snapshot in self.view.snapshots()? {
                    inodes.push(self.view.inode(snapshot.id.root())?);
                }
            } else {
                inodes.push(top.clone());
            }
        }
        Ok(inodes)
    }
}
