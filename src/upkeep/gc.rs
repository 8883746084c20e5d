//! When to give space back, and how hard to try.

use parking_lot::{Mutex, MutexGuard};
use serde::{Deserialize, Serialize};

use super::compact::{Goal, compact, merge_small_packs, replace_ailing};
use super::recompress::{recompress, settle_while_idle};
use super::recut::recut_scattered;
use crate::blocks::Treatment;
use crate::error::{Error, Result};
use crate::meta::Meta;
use crate::progress::Progress;
use crate::settings::Level;
use crate::store::pack;
use crate::volume::Volume;
use crate::volume::backup::Effort;

/// The free pages of the database given back in one commit.
const SHRINK_STEP: u32 = 256;

/// What else is going on, which decides how much garbage is let lie.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Pace {
    /// Writes are coming in, and may yet kill what compaction would move.
    Busy,
    Idle,
    /// Someone is waiting for the unmount.
    Closing,
}

/// Whether `gc` recompresses, and at which level if not at the usual one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Recompression {
    No,
    At(Option<Level>),
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Collected {
    pub stored_bytes_before: u64,
    pub stored_bytes: u64,
    pub freed_bytes: u64,
    pub recut_files: u64,
}

/// Only one collection runs at a time.
#[derive(Default)]
pub struct Collector(Mutex<()>);

impl Collector {
    /// Keeps collection from running, so that blocks stay in the packs where they are.
    pub fn pause(&self, volume: &Volume) -> MutexGuard<'_, ()> {
        volume.counters.calls.add(1);
        self.0.lock()
    }

    /// Does what is worth doing at this pace, unless a collection is running already.
    pub fn tend(&self, volume: &Volume, pace: Pace, progress: &Progress) -> Result<()> {
        let Some(_running) = self.0.try_lock() else { return Ok(()) };
        replace_ailing(volume, progress)?;
        let treatment = if pace == Pace::Idle { Treatment::Keep } else { Treatment::Hurry };
        // Work starts once garbage is 1/`share` of the store, so its cost is in step with its yield.
        let (share, least, goal) = match pace {
            Pace::Busy => (4, 2 * pack::TARGET_SIZE, Goal { percent: 33, limit: u64::MAX, treatment }),
            Pace::Idle => (20, 64 << 10, Goal { percent: 10, limit: u64::MAX, treatment }),
            Pace::Closing => (500, 64 << 10, Goal { percent: 25, limit: pack::TARGET_SIZE, treatment }),
        };
        let totals = volume.db.lock().totals;
        let garbage = (totals.pack_bytes + totals.released)
            .0
            .saturating_sub((totals.live_bytes + totals.parity_bytes).0);
        if garbage > (totals.live_bytes.0 / share).max(least) {
            compact(volume, goal, progress)?;
        }
        if pace != Pace::Closing {
            merge_small_packs(volume, false, progress)?;
        }
        if pace != Pace::Busy {
            if pace == Pace::Closing {
                volume.ingest.index.save();
            }
            // A chunk has three hints at most, of about ten bytes each.
            let chunks = volume.db.lock().totals.chunks.0;
            if volume.ingest.index.disk_usage() > chunks.saturating_mul(40).saturating_add(128 << 10) {
                progress.begin("rebuilding the index", 0);
                volume.ingest.index.rebuild();
            }
            shrink_database(volume)?;
        }
        Ok(())
    }

    /// Recompresses what waits for it, unless a collection is running. False if a call has cut that short.
    pub fn settle(&self, volume: &Volume, progress: &Progress) -> Result<bool> {
        let Some(_running) = self.0.try_lock() else { return Ok(false) };
        match settle_while_idle(volume, progress) {
            Err(Error::Posix(libc::EINTR)) => Ok(false),
            // Whatever makes room ends in a commit, and so in another try.
            Err(error) if error.is_no_room() => Ok(true),
            settled => settled.map(|()| true),
        }
    }

    /// Gives back all the space that it can, now. `reap` frees what deleted files still hold.
    pub fn collect(
        &self,
        volume: &Volume,
        recompression: Recompression,
        reap: impl FnOnce() -> Result<()>,
        progress: &Progress,
    ) -> Result<Collected> {
        volume.db.require_writable()?;
        if volume.stays_a_reader()? {
            log::warn!(
                "nothing was collected: this store is an unchanged copy, and collecting would take its remote from \
                 the store that writes there. Change a file first if that is what you want"
            );
            let stored_bytes = volume.measure();
            return Ok(Collected {
                stored_bytes_before: stored_bytes,
                stored_bytes,
                freed_bytes: 0,
                recut_files: 0,
            });
        }
        progress.begin("waiting for background work", 0);
        let _running = self.pause(volume);
        progress.begin("checking the database", 0);
        let view = volume.db.view()?;
        view.verify_pages().and_then(|()| view.verify_refs(progress))?;
        drop(view);
        let before = volume.measure();

        reap()?;
        volume.settle()?;
        let recut_files = recut_scattered(volume, progress)?;
        volume.settle()?;
        replace_ailing(volume, progress)?;
        let thorough = Goal { percent: 1, limit: u64::MAX, treatment: Treatment::Keep };
        if let Recompression::At(level) = recompression {
            if !volume.has_room_to_move(3 * pack::TARGET_SIZE)? {
                compact(volume, thorough, progress)?;
            }
            recompress(volume, level, progress)?;
        }
        compact(volume, thorough, progress)?;
        merge_small_packs(volume, true, progress)?;
        progress.begin("rebuilding the index", 0);
        volume.ingest.index.rebuild();
        volume.ingest.index.finish_merges(progress)?;
        shrink_database(volume)?;
        volume.try_back_up(Effort::Thorough);
        volume.collect_remote(progress)?;
        volume.trim_log()?;

        let after = volume.measure();
        Ok(Collected {
            stored_bytes_before: before,
            stored_bytes: after,
            freed_bytes: before.saturating_sub(after),
            recut_files,
        })
    }
}

fn shrink_database(volume: &Volume) -> Result<()> {
    while volume.db.read(Meta::is_worth_shrinking)? {
        volume.commit_then(|closed| volume.db.shrink(closed, SHRINK_STEP))?;
    }
    Ok(())
}
