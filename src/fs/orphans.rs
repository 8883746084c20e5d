//! Inodes without a name. One lives on while the kernel knows it, since it may be open or mapped.

use std::time::Duration;

use super::Fs;
use crate::error::Result;
use crate::meta::{Ino, Inode, Meta};
use crate::progress::Progress;
use crate::upkeep::Work;

/// Lets the deletions of one `rm -r` gather.
const REAP_DELAY: Duration = Duration::from_millis(250);
/// The changes in one step, and the runs of a file in one change.
const CHANGES: usize = 256;
const RUNS: u32 = 4;

/// One pass over the orphans.
#[derive(Default)]
pub(super) struct Reaping {
    after: Ino,
    /// It has passed over one whose rows the history has no room for.
    pub lacks_room: bool,
}

impl Fs {
    /// Counts an inode as handed to the kernel. The database must be locked, or it could be reaped first.
    pub(super) fn hand_out(&self, meta: &Meta, inode: Inode) -> Inode {
        self.lookups.lock().add(inode.ino);
        self.shown(meta, inode)
    }

    pub fn forget(&self, ino: Ino, count: u64) {
        if self.lookups.lock().forget(ino, count) {
            self.forgotten.add(1);
            self.volume.upkeep_bell.ring_in(REAP_DELAY);
        }
    }

    /// Frees what deleted snapshots and forgotten orphans hold, as far as there is room to do that.
    pub(super) fn reap(&self, progress: &Progress) -> Result<()> {
        let mut reaping = Reaping::default();
        loop {
            match self.erase_some_history(progress) {
                Ok(Work::More) => {}
                Err(error) if !error.is_no_room() => return Err(error),
                _ => break,
            }
        }
        while self.reap_some(&mut reaping, progress)? == Work::More {}
        Ok(())
    }

    pub(super) fn reap_some(&self, reaping: &mut Reaping, progress: &Progress) -> Result<Work> {
        for _ in 0..CHANGES {
            let Some(ino) = self.volume.db.read(|meta| meta.next_orphan(reaping.after))? else {
                return Ok(Work::Done);
            };
            match self.erase_some_of(ino) {
                Ok(Work::More) => {}
                Ok(Work::Done) => reaping.after = ino,
                Err(error) if error.is_no_room() => *reaping = Reaping { after: ino, lacks_room: true },
                Err(error) => return Err(error),
            }
            progress.advance(1)?;
        }
        Ok(Work::More)
    }

    /// It is done if the inode is gone, or is not to go yet.
    fn erase_some_of(&self, ino: Ino) -> Result<Work> {
        let volume = &self.volume;
        if self.is_looked_up(ino) {
            return Ok(Work::Done);
        }
        volume.keep_commit_short()?;
        volume.admit_without_data(|meta| {
            Ok(meta.is_in_snapshot(ino, 0..u64::MAX)? || meta.is_xattr_in_snapshot(ino, None)?)
        })?;
        let runs = volume.rows_for_a_step(RUNS)?;
        let locked = volume.lock_files([ino]);
        let file = volume.guard(&locked);
        let (meta, is_orphan) = volume.db.read_and_hold(|meta| meta.is_orphan(ino))?;
        // With no name and no lookup, nothing can reach it again.
        if self.is_looked_up(ino) || !is_orphan {
            return Ok(Work::Done);
        }
        drop(meta);
        file.discard()?;
        volume.db.preload(|meta| meta.preload_orphan(ino, runs));
        volume.db.change(|meta| meta.erase(ino, runs)).map(|is_gone| Work::more_if(!is_gone))
    }
}
