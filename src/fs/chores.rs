//! What a mount does by itself, and when: collecting, copying the database, recompressing, scrubbing.

use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::Fs;
use crate::bell::Bell;
use crate::error::{Error, Result};
use crate::meta::{Access, Time};
use crate::progress::Progress;
use crate::upkeep::Pace;
use crate::upkeep::scrub::{self, Next};
use crate::volume::Options;
use crate::volume::backup::Effort;

/// This long without a commit counts as idle. It outlasts the wait for a commit that is due.
const IDLE: Duration = Duration::from_secs(5);
const RETRY: Duration = Duration::from_secs(60);
/// Data has settled once there has been no call of any kind for this long.
const SETTLED: Duration = Duration::from_secs(15);
/// A scrub rests this many times as long as it has worked, and longer while there are calls.
const SCRUB_REST: u32 = 2;
const BUSY_SCRUB_REST: u32 = 10;
/// A wait does not count the time that the machine is suspended, so the clock is read this often.
const CLOCK_POLL: Duration = Duration::from_hours(6);

pub(super) struct Chores {
    recompress: bool,
    pub scrub: Option<Duration>,
    scrub_bell: Bell,
    scrub_progress: Progress,
    /// Held by each round of upkeep. No work begins while the count of changed rows is still this.
    resting: Mutex<Option<u64>>,
}

impl Chores {
    pub fn new(options: &Options) -> Self {
        let Options { recompress, scrub, .. } = *options;
        Self {
            recompress,
            scrub,
            scrub_bell: Bell::default(),
            scrub_progress: Progress::default(),
            resting: Mutex::default(),
        }
    }

    pub fn stop_scrub(&self) {
        self.scrub_progress.cancel();
        self.scrub_bell.stop();
    }
}

impl Fs {
    /// Commits, and begins no more background work until something is changed.
    pub fn rest(&self, progress: &Progress) -> Result<()> {
        if self.volume.db.access() == Access::ReadOnly {
            return Ok(());
        }
        self.fsync()?;
        progress.begin("waiting for background work", 0);
        self.volume.counters.calls.add(1);
        let mut resting = self.chores.resting.lock();
        self.volume.settle()?;
        *resting = Some(self.volume.db.changed_rows());
        Ok(())
    }

    pub(super) fn run_scrub(&self) {
        let (volume, chores) = (&self.volume, &self.chores);
        // A mount has better things to do at its start.
        chores.scrub_bell.ring_in(IDLE);
        while let Some(interval) = chores.scrub.filter(|_| chores.scrub_bell.wait()) {
            if volume.is_only_reading() || *chores.resting.lock() == Some(volume.db.changed_rows()) {
                chores.scrub_bell.ring_in(CLOCK_POLL);
                continue;
            }
            let (began, calls) = (Instant::now(), volume.counters.calls.get());
            let rest = match scrub::step(volume, interval, Time::now().seconds, &chores.scrub_progress) {
                Ok(Next::Step) if volume.counters.calls.get() == calls => began.elapsed() * SCRUB_REST,
                Ok(Next::Step) => began.elapsed() * BUSY_SCRUB_REST,
                Ok(Next::Wait(left)) => left.min(CLOCK_POLL),
                Err(Error::Halted(_) | Error::Posix(libc::ECANCELED)) => return,
                Err(error) => {
                    log::warn!("the scrub failed, and will be tried again: {error}");
                    CLOCK_POLL
                }
            };
            chores.scrub_bell.ring_in(rest);
        }
    }

    fn recompress_if_settled(&self, rounds: &mut Rounds) -> Result<()> {
        let (volume, calls) = (&self.volume, self.volume.counters.calls.get());
        if calls != rounds.calls {
            (rounds.calls, rounds.called) = (calls, Instant::now());
        }
        if !self.chores.recompress || rounds.is_settled || volume.db.lock().totals.waiting.0 == 0 {
            return Ok(());
        }
        if rounds.called.elapsed() >= SETTLED {
            rounds.is_settled = self.collector.settle(volume, &self.background)?;
            (rounds.called, rounds.is_trimmed) = (Instant::now(), false);
        }
        if !rounds.is_settled {
            volume.upkeep_bell.ring_in(SETTLED.saturating_sub(rounds.called.elapsed()));
        }
        Ok(())
    }

    pub(super) fn run_upkeep(&self) {
        let mut rounds = Rounds::new();
        while self.volume.upkeep_bell.wait() {
            let resting = self.chores.resting.lock();
            if *resting == Some(self.volume.db.changed_rows()) {
                continue;
            }
            match self.upkeep_round(&mut rounds) {
                Ok(()) => {}
                Err(Error::Halted(_) | Error::Posix(libc::ECANCELED)) => return,
                // Collection must not go on acting on a database that contradicts itself.
                Err(error) if error.is_damage() => return self.volume.db.halt(&error),
                Err(error) => {
                    log::warn!("background collection failed, and will be tried again: {error}");
                    self.volume.upkeep_bell.ring_in(RETRY);
                }
            }
            self.background.begin("", 0);
        }
    }

    fn upkeep_round(&self, rounds: &mut Rounds) -> Result<()> {
        let (volume, progress) = (&self.volume, &self.background);
        if volume.is_only_reading() {
            return Ok(());
        }
        let commits = || volume.counters.commits.get();
        progress.begin("freeing deleted files", 0);
        self.reap(progress)?;
        if commits() != rounds.commits {
            (rounds.changed, rounds.is_trimmed, rounds.is_settled) = (Instant::now(), false, false);
        }
        let is_idle = rounds.changed.elapsed() >= IDLE;
        self.collector.tend(volume, if is_idle { Pace::Idle } else { Pace::Busy }, progress)?;
        self.recompress_if_settled(rounds)?;
        if rounds.backed_up != Some(commits()) && volume.wants_backup() {
            let due_in = volume.backup_due_in()?;
            if due_in.is_zero() {
                progress.begin("copying the database", 0);
                volume.try_back_up(Effort::Usual);
                rounds.backed_up = Some(commits());
            } else {
                volume.upkeep_bell.ring_in(due_in.max(IDLE));
            }
        }
        if !is_idle {
            volume.upkeep_bell.ring_in(IDLE.saturating_sub(rounds.changed.elapsed()));
        } else if !std::mem::replace(&mut rounds.is_trimmed, true) {
            volume.trim_log()?;
            crate::allocator::trim();
        }
        rounds.commits = commits();
        Ok(())
    }
}

/// What the upkeep thread remembers from round to round.
struct Rounds {
    /// The count of commits after the last round, and when it was last seen to grow by others' doing.
    commits: u64,
    changed: Instant,
    is_trimmed: bool,
    /// The count of commits at the last attempt to copy the database.
    backed_up: Option<u64>,
    /// The count of calls, and when it was last seen to grow.
    calls: u64,
    called: Instant,
    /// All that is worth it has been recompressed.
    is_settled: bool,
}

impl Rounds {
    fn new() -> Self {
        let now = Instant::now();
        Self {
            commits: 0,
            changed: now,
            is_trimmed: false,
            backed_up: None,
            calls: 0,
            called: now,
            is_settled: false,
        }
    }
}
