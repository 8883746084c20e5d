//! The inode numbers that programs see. In a snapshot those have its id in their high bits, and would pass 2^53 after
//! a year of hourly snapshots; JavaScript then takes different files for one. So a later snapshot goes by an *alias*:
//! a small id that is no longer in use.

use rustc_hash::FxHashMap;

use super::Fs;
use crate::error::Result;
use crate::meta::{Ino, Meta, SnapshotId};

/// The numbers of a snapshot below this id are below 2^53.
const SMALL: u64 = 1 << 13;

/// Those of deleted snapshots stay until they are given out again, since the kernel may still have their inodes.
#[derive(Default)]
pub(super) struct Aliases {
    by_id: FxHashMap<SnapshotId, SnapshotId>,
    ids: FxHashMap<SnapshotId, SnapshotId>,
}

impl Aliases {
    pub fn load(meta: &Meta) -> Result<Self> {
        let mut aliases = Self::default();
        if meta.epoch().0 >= SMALL {
            for snapshot in meta.all_snapshots()? {
                if let Some(alias) = snapshot.alias.filter(|it| (1..SMALL).contains(&it.0)) {
                    aliases.give(alias, snapshot.id);
                }
            }
        }
        Ok(aliases)
    }

    fn give(&mut self, alias: SnapshotId, id: SnapshotId) {
        if let Some(former) = self.ids.insert(alias, id) {
            self.by_id.remove(&former);
        }
        self.by_id.insert(id, alias);
    }
}

impl Fs {
    /// For the snapshot that is about to be taken. `None` if it needs none, or all are in use.
    pub(super) fn give_alias(&self, meta: &Meta) -> Result<Option<SnapshotId>> {
        let id = meta.epoch();
        if id.0 < SMALL {
            return Ok(None);
        }
        // In turn, so that the first to be tried is one that was given out long ago.
        for alias in
            (id.0..id.0 + SMALL).map(|it| SnapshotId(it % SMALL)).filter(|it| *it != SnapshotId::LIVE)
        {
            let holder = self.aliases.read().ids.get(&alias).copied().unwrap_or(alias);
            if meta.is_deleted(holder)? && !self.lookups.lock().has_any_of(holder) {
                self.aliases.write().give(alias, id);
                return Ok(Some(alias));
            }
        }
        Ok(None)
    }

    /// An inode's `st_ino`.
    pub fn number_of(&self, ino: Ino) -> u64 {
        if !ino.is_in_snapshot() || ino.snapshot().0 < SMALL {
            return ino.0;
        }
        self.aliases.read().by_id.get(&ino.snapshot()).map_or(ino, |alias| alias.ino(ino)).0
    }

    /// The inode that has this `st_ino`.
    pub fn ino_of(&self, number: u64) -> Ino {
        let ino = Ino(number);
        if !ino.is_in_snapshot() {
            return ino;
        }
        self.aliases.read().ids.get(&ino.snapshot()).map_or(ino, |id| id.ino(ino))
    }
}
