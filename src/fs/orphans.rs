//! Inodes without a name. One lives on while the kernel knows it, since it may be open or mapped.

use std::time::Duration;

use super::Fs;
use crate::error::Result;
use crate::meta::{Ino, Inode, Meta};
use crate::progress::Progress;

/// Lets the deletions of one `rm -r` gather.
const REAP_DELAY: Duration = Duration::from_millis(250);

impl Fs {
    /// Counts an inode as handed to the kernel. The database must be locked, or it could be reaped first.
    pub(super) fn hand_out(&self, _locked: &Meta, inode: Inode) -> Inode {
        self.lookups.lock().add(inode.ino);
        inode
    }

    pub fn forget(&self, ino: Ino, count: u64) {
        if self.lookups.lock().forget(ino, count) {
            self.reap_soon();
        }
    }

    pub(super) fn reap_soon(&self) {
        self.volume.upkeep_bell.ring_in(REAP_DELAY);
    }

    /// Frees what forgotten orphans and deleted snapshots hold, in small steps. True if there were any.
    pub(super) fn reap(&self, progress: &Progress) -> Result<bool> {
        let (volume, _reaping) = (&self.volume, self.reaping.lock());
        let (mut after, mut any) = (Ino(0), false);
        loop {
            let orphans = volume.db.read(|meta| meta.orphans(after, 256))?;
            let Some(last) = orphans.last() else { break };
            after = *last;
            for ino in orphans {
                while self.erase_step(ino)? {
                    any = true;
                    volume.commit_if_urgent()?;
                    progress.advance(1)?;
                }
            }
        }
        while volume.change(Meta::erase_deleted_snapshots)? {
            any = true;
            volume.commit_if_urgent()?;
            progress.advance(1)?;
            volume.db.preload(Meta::preload_erasure);
        }
        Ok(any)
    }

    /// False if the inode is gone, or is not to go yet.
    fn erase_step(&self, ino: Ino) -> Result<bool> {
        let volume = &self.volume;
        let locked = volume.lock_files([ino]);
        let file = volume.guard(&locked);
        let (meta, is_orphan) = volume.db.read_and_hold(|meta| meta.is_orphan(ino))?;
        // With no name and no lookup, nothing can reach it again.
        if self.lookups.lock().contains(ino) || !is_orphan {
            return Ok(false);
        }
        drop(meta);
        file.discard()?;
        volume.db.preload(|meta| meta.preload_orphan(ino));
        volume.db.change(|meta| meta.erase(ino)).map(|_| true)
    }
}
