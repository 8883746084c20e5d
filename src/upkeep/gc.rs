//! When to give space back, and how hard to try.

use std::collections::VecDeque;
use std::mem::take;

use serde::{Deserialize, Serialize};

use super::Work;
use super::compact::{Goal, Job, compact, merge_small_packs, replace_damaged};
use super::recompress::{IdleRecompression, recompress};
use super::recut::recut_scattered;
use super::rewrite::{Rewrite, Rewriter};
use super::wipe::{wipe_database, wipe_packs};
use crate::blocks::Treatment;
use crate::error::{Error, Result, require};
use crate::host::{Mutex, MutexGuard};
use crate::meta::Meta;
use crate::progress::Progress;
use crate::settings::Level;
use crate::store::{PackId, pack};
use crate::volume::Volume;
use crate::volume::backup::Effort;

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
    /// Why the database's copy is not current.
    #[serde(default)]
    pub copy_failure: Option<String>,
    /// Why something that was purged may still be in the store's files.
    #[serde(default)]
    pub wipe_failure: Option<String>,
}

/// Only one collection runs at a time. That of the background lets go between its steps.
#[derive(Default)]
pub struct Collector(Mutex<Unfinished>);

/// Where the work of the background has got to.
#[derive(Default)]
pub struct Unfinished {
    rewriting: Option<Rewrite>,
    planned: VecDeque<Job>,
    lacks_room: bool,
    recompressing: Option<IdleRecompression>,
}

/// The rewrites that are worth their cost at this pace. They leave alone a pack that is being `emptied` already.
fn plan(volume: &Volume, pace: Pace, emptied: Option<PackId>) -> Result<VecDeque<Job>> {
    let treatment = if pace == Pace::Idle { Treatment::Keep } else { Treatment::Hurry };
    // Work starts once garbage is 1/`share` of the store, so its cost is in step with its yield.
    let (share, least, goal) = match pace {
        Pace::Busy => (4, 2 * pack::TARGET_SIZE, Goal { percent: 33, limit: u64::MAX, treatment }),
        Pace::Idle => (20, 64 << 10, Goal { percent: 10, limit: u64::MAX, treatment }),
        Pace::Closing => (500, 64 << 10, Goal { percent: 25, limit: pack::TARGET_SIZE, treatment }),
    };
    let totals = volume.db.lock().totals;
    let garbage =
        (totals.pack_bytes + totals.released).0.saturating_sub((totals.live_bytes + totals.parity_bytes).0);
    let mut jobs = VecDeque::from([replace_damaged(volume)]);
    if garbage > (totals.live_bytes.0 / share).max(least) {
        jobs.push_back(compact(volume, goal)?);
    }
    if pace != Pace::Closing {
        jobs.push_back(merge_small_packs(volume, false)?);
    }
    jobs.iter_mut().for_each(|(_, rewrite)| rewrite.leave_out(emptied));
    jobs.retain(|(_, rewrite)| !rewrite.is_empty());
    Ok(jobs)
}

fn run(volume: &Volume, (stage, rewrite): Job, progress: &Progress) -> Result<()> {
    if !rewrite.is_empty() {
        progress.enter(stage);
    }
    Rewriter::new(volume, progress).run(rewrite).map(drop)
}

impl Unfinished {
    fn collect_some(&mut self, volume: &Volume, pace: Pace, progress: &Progress) -> Result<Work> {
        let rewriter = Rewriter { is_in_background: true, ..Rewriter::new(volume, progress) };
        // A failure leaves nothing behind, so that the next step plans anew.
        let (mut planned, mut lacks_room) = (take(&mut self.planned), take(&mut self.lacks_room));
        let mut rewriting = self.rewriting.take();
        if let Some(rewrite) = &mut rewriting {
            let work = rewriter.step(rewrite)?;
            lacks_room |= rewrite.left > 0;
            rewriting.take_if(|_| work == Work::Done);
        } else {
            self.recompressing.take_if(|recompressing| recompressing.is_interrupted(volume));
            planned = plan(volume, pace, self.recompressing.as_ref().and_then(IdleRecompression::pack))?;
        }
        if rewriting.is_none() {
            let Some((stage, next)) = planned.pop_front() else {
                return require(!lacks_room, libc::ENOSPC).map(|()| Work::Done);
            };
            progress.enter(stage);
            rewriting = Some(next);
        }
        (self.rewriting, self.planned, self.lacks_room) = (rewriting, planned, lacks_room);
        Ok(Work::More)
    }
}

impl Collector {
    /// Keeps collection from running, so that blocks stay in the packs where they are. The background starts
    /// anew afterwards.
    pub fn pause(&self, volume: &Volume) -> MutexGuard<'_, Unfinished> {
        volume.counters.calls.add(1);
        let mut unfinished = self.0.lock();
        *unfinished = Unfinished::default();
        unfinished
    }

    fn if_free(&self) -> Result<MutexGuard<'_, Unfinished>> {
        self.0.try_lock().ok_or(Error::Posix(libc::EINTR))
    }

    /// One step of what is worth doing at this pace. It fails with EINTR while another collection runs.
    pub fn collect_some(&self, volume: &Volume, pace: Pace, progress: &Progress) -> Result<Work> {
        self.if_free()?.collect_some(volume, pace, progress)
    }

    /// One step of recompressing what waits for it. It fails with EINTR if anybody else is at work.
    pub fn recompress_some(&self, volume: &Volume, progress: &Progress) -> Result<Work> {
        let unfinished = &mut *self.if_free()?;
        let recompressing =
            unfinished.recompressing.take().filter(|recompressing| !recompressing.is_interrupted(volume));
        let mut recompressing = recompressing.unwrap_or_else(|| IdleRecompression::begin(volume, progress));
        // Its next pack may be one that compaction is about to empty.
        require(recompressing.pack().is_some() || unfinished.rewriting.is_none(), libc::EINTR)?;
        let work = recompressing.step(volume, progress)?;
        unfinished.recompressing = (work == Work::More).then_some(recompressing);
        Ok(work)
    }

    /// Does all that is worth doing at this pace, now.
    pub fn collect_due(&self, volume: &Volume, pace: Pace, progress: &Progress) -> Result<()> {
        let _running = self.pause(volume);
        plan(volume, pace, None)?.into_iter().try_for_each(|job| run(volume, job, progress))?;
        if pace == Pace::Closing {
            volume.ingest.save_index();
        }
        if volume.ingest.index.is_bloated() {
            progress.begin("rebuilding the index", 0);
            volume.ingest.index.rebuild();
        }
        shrink_database(volume)
    }

    /// Gives back all the space that it can, now. `reap` frees what deleted files still hold, and says whether a
    /// purged one is still open.
    pub fn collect(
        &self,
        volume: &Volume,
        recompression: Recompression,
        reap: impl FnOnce() -> Result<bool>,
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
                wipe_failure: None,
                copy_failure: volume.backup_failure(),
            });
        }
        progress.begin("waiting for background work", 0);
        let _running = self.pause(volume);
        progress.begin("checking the database", 0);
        let view = volume.db.view()?;
        view.verify_pages().and_then(|()| view.verify_refs(progress))?;
        drop(view);
        let before = volume.measure();

        let purges = volume.db.lock().totals.purges;
        let is_open = reap()?;
        volume.commit_and_free()?;
        sweep_received(volume, progress)?;
        let recut_files = recut_scattered(volume, progress)?;
        volume.commit_and_free()?;
        run(volume, replace_damaged(volume), progress)?;
        let thorough = Goal { percent: 1, limit: u64::MAX, treatment: Treatment::Keep };
        if let Recompression::At(level) = recompression {
            if !volume.has_room_to_move(3 * pack::TARGET_SIZE)? {
                run(volume, compact(volume, thorough)?, progress)?;
            }
            recompress(volume, level, progress)?;
        }
        run(volume, compact(volume, thorough)?, progress)?;
        let are_packs_wiped = purges.0 == 0 || wipe_packs(volume, progress)?;
        run(volume, merge_small_packs(volume, true)?, progress)?;
        progress.begin("rebuilding the index", 0);
        volume.ingest.index.rebuild();
        volume.ingest.index.finish_merges(progress)?;
        shrink_database(volume)?;
        if purges.0 > 0 {
            wipe_database(volume, progress)?;
        }
        if purges.0 > 0 && are_packs_wiped && !is_open {
            // Every collection does the rest.
            volume.change(|meta| {
                meta.totals.purges -= purges;
                meta.save_totals()
            })?;
        }
        let is_copied = volume.try_back_up(Effort::Thorough);
        volume.collect_remote(progress)?;
        if purges.0 > 0 {
            volume.commit_and_free()?;
        }
        let is_trimmed = volume.trim_log()?;
        let wipe_failure = if is_open {
            Some("a program still has a purged file open")
        } else if !are_packs_wiped {
            Some("some packs are in use or damaged, or there is no room to rewrite them")
        } else if !is_copied || !is_trimmed {
            Some("the copy of the database could not be renewed just now")
        } else {
            None
        };

        let after = volume.measure();
        Ok(Collected {
            stored_bytes_before: before,
            stored_bytes: after,
            freed_bytes: before.saturating_sub(after),
            recut_files,
            wipe_failure: wipe_failure.filter(|_| purges.0 > 0).map(String::from),
            copy_failure: volume.backup_failure(),
        })
    }
}

/// Forgets where the bytes of other stores were put, as far as they are gone.
fn sweep_received(volume: &Volume, progress: &Progress) -> Result<()> {
    let mut after = None;
    loop {
        volume.admit_without_rows().and_then(|()| progress.advance(0))?;
        after = volume.change(|meta| meta.sweep_received(after))?;
        if after.is_none() {
            return Ok(());
        }
    }
}

fn shrink_database(volume: &Volume) -> Result<()> {
    while volume.db.read(Meta::is_worth_shrinking)? {
        volume.shrink_database()?;
    }
    Ok(())
}
