//! The chores, one by one.

use std::time::{Duration, Instant};

use super::super::orphans::Reaping;
use super::{Chore, Chores, Fs, IDLE, Moment};
use crate::error::{Error, Result, require};
use crate::host;
use crate::meta::backup::Sweep;
use crate::meta::{Meta, Time};
use crate::store::PackId;
use crate::upkeep::scrub::{self, Next};
use crate::upkeep::{Pace, Work};
use crate::volume::backup::{self, Effort};

/// Data has settled once there has been no call of any kind for this long.
const SETTLED: Duration = Duration::from_secs(15);
/// The open pack gets its parity after this long without a change, and however busy the mount is after that long.
const SEAL_IDLE: Duration = Duration::from_mins(3);
const SEAL_AT_LAST: Duration = Duration::from_hours(1);
/// After a copy of the database has failed.
const COPY_RETRY: Duration = Duration::from_secs(30);
/// A scrub rests this many times as long as it has worked, and longer while there are calls.
const SCRUB_REST: u32 = 2;
const BUSY_SCRUB_REST: u32 = 10;
/// A wait does not count the time that the machine is suspended, so the clock is read this often.
const CLOCK_POLL: Duration = Duration::from_hours(6);

pub(super) fn all(chores: &Chores) -> Vec<Box<dyn Chore>> {
    let mut all: Vec<Box<dyn Chore>> = vec![
        Box::new(EraseHistory::default()),
        Box::new(Reap::default()),
        Box::new(Collect::default()),
        Box::new(CopyDatabase { next: chores.mounted, has_failed: false, sweep: Sweep::default() }),
        Box::new(Seal::default()),
        Box::new(Shrink::default()),
    ];
    if chores.recompress {
        all.push(Box::new(Recompress::default()));
    }
    if let Some(interval) = chores.scrub {
        // A mount has better things to do at its start.
        all.push(Box::new(Scrub { interval, next: chores.mounted + IDLE, finish: Default::default() }));
    }
    all
}

/// For a chore that gets work whenever a count grows. What comes during a pass over its work needs another pass.
#[derive(Default)]
struct Passes {
    began_at: Option<u64>,
    done_for: Option<u64>,
}

impl Passes {
    fn is_due(&self, count: u64) -> bool {
        self.done_for != Some(count)
    }

    fn note(&mut self, count: u64, step: Result<Work>) -> Result<Work> {
        let began_at = self.began_at.take().unwrap_or(count);
        match step {
            Ok(Work::More) => self.began_at = Some(began_at),
            Ok(Work::Done) => self.done_for = Some(began_at),
            Err(_) => {}
        }
        step
    }
}

#[derive(Default)]
struct EraseHistory(Passes);

impl Chore for EraseHistory {
    fn name(&self) -> &'static str {
        "freeing deleted snapshots"
    }

    fn due(&self, _: &Fs, moment: &Moment) -> Option<Instant> {
        self.0.is_due(moment.commits).then_some(moment.now)
    }

    fn step(&mut self, fs: &Fs, moment: &Moment) -> Result<Work> {
        self.0.note(moment.commits, fs.erase_some_history(&fs.chores.progress))
    }
}

#[derive(Default)]
struct Reap {
    passes: Passes,
    reaping: Reaping,
}

impl Chore for Reap {
    fn name(&self) -> &'static str {
        "freeing deleted files"
    }

    fn due(&self, _: &Fs, moment: &Moment) -> Option<Instant> {
        self.passes.is_due(moment.commits + moment.forgotten).then_some(moment.now)
    }

    fn step(&mut self, fs: &Fs, moment: &Moment) -> Result<Work> {
        let mut step = fs.reap_some(&mut self.reaping, &fs.chores.progress);
        if !matches!(step, Ok(Work::More)) && std::mem::take(&mut self.reaping).lacks_room {
            step = step.and(Err(Error::Posix(libc::ENOSPC)));
        }
        self.passes.note(moment.commits + moment.forgotten, step)
    }
}

/// After each commit it looks for much garbage, and once the mount is idle for less.
#[derive(Default)]
struct Collect {
    passes: Passes,
    /// Whether the last pass began on an idle mount.
    was_idle: bool,
}

impl Chore for Collect {
    fn name(&self) -> &'static str {
        "collecting garbage"
    }

    fn due(&self, _: &Fs, moment: &Moment) -> Option<Instant> {
        match self.passes.is_due(moment.commits) {
            true => Some(moment.now),
            false => (!self.was_idle).then_some(moment.idle_from),
        }
    }

    fn step(&mut self, fs: &Fs, moment: &Moment) -> Result<Work> {
        let is_idle = moment.idle_from <= moment.now;
        if self.passes.began_at.is_none() {
            (self.was_idle, self.passes.done_for) = (is_idle, None);
        }
        let pace = if is_idle { Pace::Idle } else { Pace::Busy };
        self.passes.note(moment.commits, fs.collector.collect_some(&fs.volume, pace, &fs.chores.progress))
    }
}

#[derive(Default)]
struct Recompress(Passes);

impl Chore for Recompress {
    fn name(&self) -> &'static str {
        "recompressing"
    }

    fn due(&self, fs: &Fs, moment: &Moment) -> Option<Instant> {
        let has_work = self.0.began_at.is_some() || fs.volume.db.lock().totals.waiting.0 > 0;
        (self.0.is_due(moment.commits) && has_work).then_some(moment.called + SETTLED)
    }

    fn step(&mut self, fs: &Fs, moment: &Moment) -> Result<Work> {
        self.0.note(moment.commits, fs.collector.recompress_some(&fs.volume, &fs.chores.progress))
    }
}

/// One step writes the pages that have changed since the last. After damage, a sweep comes first.
struct CopyDatabase {
    next: Instant,
    has_failed: bool,
    sweep: Sweep,
}

impl Chore for CopyDatabase {
    fn name(&self) -> &'static str {
        "copying the database"
    }

    fn due(&self, fs: &Fs, _: &Moment) -> Option<Instant> {
        fs.volume.wants_backup().then_some(self.next)
    }

    fn step(&mut self, fs: &Fs, moment: &Moment) -> Result<Work> {
        if fs.volume.db.wants_sweep() {
            if !fs.volume.scan_briefly(|| fs.volume.db.sweep(&mut self.sweep))? {
                self.sweep = Sweep::default();
            }
            return Ok(Work::More);
        }
        let due_in = fs.volume.backup_due_in()?;
        if !due_in.is_zero() {
            // It may come sooner, if the database shrinks.
            self.next = moment.now + due_in.min(IDLE);
            return Ok(Work::Done);
        }
        match fs.volume.renew_backup(Effort::Usual) {
            Ok(()) => self.has_failed = false,
            Err(error @ (Error::Halted(_) | Error::Posix(libc::EINTR))) => return Err(error),
            Err(error) => {
                // A disk may stay full for weeks.
                if !std::mem::replace(&mut self.has_failed, true) || error.errno() != libc::ENOSPC {
                    backup::warn_of_failure(&error);
                }
                self.next = host::now() + COPY_RETRY;
            }
        }
        Ok(Work::Done)
    }
}

/// Ends the open pack, so that it gets its parity. Collection merges the small packs that this makes.
#[derive(Default)]
struct Seal {
    /// The open pack, and when it was first seen.
    seen: Option<(PackId, Instant)>,
}

impl Chore for Seal {
    fn name(&self) -> &'static str {
        "computing parity"
    }

    fn due(&self, fs: &Fs, moment: &Moment) -> Option<Instant> {
        let open = fs.volume.blocks.awaiting_parity()?;
        let seen = self.seen.filter(|(pack, _)| *pack == open);
        Some(seen.map_or(moment.now, |(_, since)| {
            (moment.idle_from.max(since) + SEAL_IDLE).min(since + SEAL_AT_LAST)
        }))
    }

    fn step(&mut self, fs: &Fs, moment: &Moment) -> Result<Work> {
        match fs.volume.blocks.awaiting_parity() {
            Some(open) if self.seen.is_some_and(|(pack, _)| pack == open) => {
                require(fs.volume.room()? > 0, libc::ENOSPC)?;
                fs.volume.seal_and_commit()?;
            }
            open => self.seen = open.map(|open| (open, moment.now)),
        }
        Ok(Work::Done)
    }
}

/// Gives back what an idle mount does not need: free pages of the database, its log, dead hints, and memory.
#[derive(Default)]
struct Shrink(Passes);

impl Chore for Shrink {
    fn name(&self) -> &'static str {
        "shrinking the database"
    }

    fn due(&self, _: &Fs, moment: &Moment) -> Option<Instant> {
        self.0.is_due(moment.commits).then_some(moment.idle_from)
    }

    fn step(&mut self, fs: &Fs, moment: &Moment) -> Result<Work> {
        let volume = &fs.volume;
        let step = || {
            if volume.db.read(Meta::is_worth_shrinking)? {
                return volume.shrink_database().map(|()| Work::More);
            }
            if volume.ingest.index.is_bloated() {
                volume.ingest.index.rebuild_soon();
            }
            crate::allocator::trim();
            require(volume.trim_log()?, libc::EINTR).map(|()| Work::Done)
        };
        self.0.note(moment.commits, step())
    }
}

struct Scrub {
    interval: Duration,
    next: Instant,
    finish: scrub::Finish,
}

impl Chore for Scrub {
    fn name(&self) -> &'static str {
        "scrubbing"
    }

    fn due(&self, _: &Fs, _: &Moment) -> Option<Instant> {
        Some(self.next)
    }

    fn step(&mut self, fs: &Fs, moment: &Moment) -> Result<Work> {
        let (volume, progress) = (&fs.volume, &fs.chores.progress);
        let step = scrub::step(volume, &mut self.finish, self.interval, Time::now().seconds, progress);
        let (now, was_called) = (host::now(), volume.counters.calls.get() != moment.calls);
        let rest = match step {
            Ok(Next::Step) => (now - moment.now) * if was_called { BUSY_SCRUB_REST } else { SCRUB_REST },
            Ok(Next::Wait(left)) => left.min(CLOCK_POLL),
            Err(error @ (Error::Halted(_) | Error::Posix(libc::ECANCELED | libc::EINTR | libc::ENOSPC))) => {
                return Err(error);
            }
            // To meet damage is its job, and no reason to halt.
            Err(error) => {
                log::warn!("the scrub failed, and will be tried again: {error}");
                CLOCK_POLL
            }
        };
        self.next = now + rest;
        Ok(Work::More)
    }
}
