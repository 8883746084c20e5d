//! What a mount does by itself. Each chore says when it is due, and does one bounded step when asked. They
//! take turns on one thread, so none can starve another.
//!
//! Commits, the syncs of full packs, the index and the remote wait for no turn: each has a thread of its own.

mod list;

use std::time::{Duration, Instant};

use super::Fs;
use crate::error::{Error, Result};
use crate::host::{self, Mutex};
use crate::meta::Access;
use crate::progress::{Progress, Stage};
use crate::upkeep::Work;
use crate::volume::Options;

/// A mount is idle after this long without a change. It outlasts the wait for a commit that is due.
const IDLE: Duration = Duration::from_secs(5);
/// A chore that is done is not asked again for this long, however often there are commits.
const PAUSE: Duration = Duration::from_millis(200);
const RETRY: Duration = Duration::from_secs(60);

trait Chore {
    /// What it does, for the log and for `stats`.
    fn name(&self) -> &'static str;

    /// `None` if it has nothing to do until the next commit, or until the kernel forgets an inode.
    fn due(&self, fs: &Fs, moment: &Moment) -> Option<Instant>;

    /// It fails with EINTR to give way to others, and with ENOSPC to wait for room.
    fn step(&mut self, fs: &Fs, moment: &Moment) -> Result<Work>;
}

/// What the chores go by.
struct Moment {
    now: Instant,
    commits: u64,
    forgotten: u64,
    /// Unless there is another change.
    idle_from: Instant,
    /// When a call of any kind was last noticed, and how many there had been.
    called: Instant,
    calls: u64,
}

impl Moment {
    fn after(last: Option<&Self>, fs: &Fs) -> Self {
        let (now, counters) = (host::now(), &fs.volume.counters);
        let (calls, edited) = (counters.calls.get(), fs.volume.db.lock().edited);
        Self {
            now,
            commits: counters.commits.get(),
            forgotten: fs.forgotten.get(),
            idle_from: edited.unwrap_or(fs.chores.mounted) + IDLE,
            called: last.filter(|last| last.calls == calls).map_or(now, |last| last.called),
            calls,
        }
    }
}

/// A chore, and what has come of its last step.
struct Scheduled {
    chore: Box<dyn Chore>,
    /// What it shows while it has more to do.
    stage: Option<Stage>,
    not_before: Instant,
    /// If it found no room: the count of commits then, since the next may make some, and when to try anyway.
    awaits_room: Option<(u64, Instant)>,
}

impl Scheduled {
    fn due(&self, fs: &Fs, moment: &Moment) -> Option<Instant> {
        let retry =
            self.awaits_room.filter(|(commits, _)| *commits == moment.commits).map(|(_, retry)| retry);
        Some(self.chore.due(fs, moment)?.max(retry.unwrap_or(self.not_before)))
    }

    /// Fails if all chores are to end.
    fn step(&mut self, fs: &Fs, moment: &Moment) -> Result<()> {
        let progress = &fs.chores.progress;
        match self.stage.take() {
            Some(stage) => progress.enter(stage),
            None => progress.begin(self.chore.name(), 0),
        }
        let (outcome, now) = (self.chore.step(fs, moment), host::now());
        log::trace!("{}: {outcome:?}", self.chore.name());
        self.awaits_room = None;
        let pause = match outcome {
            Ok(Work::More) => {
                self.stage = Some(progress.stage());
                Duration::ZERO
            }
            Ok(Work::Done) => PAUSE,
            Err(Error::Posix(libc::EINTR)) => IDLE,
            Err(error) if error.errno() == libc::ENOSPC => {
                self.awaits_room = Some((fs.volume.counters.commits.get(), now + RETRY));
                PAUSE
            }
            Err(error @ Error::Posix(libc::ECANCELED)) => return Err(error),
            Err(error) if fs.volume.db.failure().is_some() => return Err(error),
            // Collection must not go on acting on a database that contradicts itself.
            Err(error) if error.is_damage() => return fs.volume.db.or_halt(Err(error)),
            Err(error) => {
                log::warn!("{} failed, and will be tried again: {error}", self.chore.name());
                RETRY
            }
        };
        self.not_before = now + pause;
        Ok(())
    }
}

pub(super) struct Chores {
    mounted: Instant,
    recompress: bool,
    scrub: Option<Duration>,
    /// Of the step that is being taken. To cancel it ends them all.
    pub progress: Progress,
    /// Held by each step. None begins while the count of changed rows is still this.
    resting: Mutex<Option<u64>>,
}

impl Chores {
    pub fn new(&Options { recompress, scrub, .. }: &Options) -> Self {
        Self {
            mounted: host::now(),
            recompress,
            scrub,
            progress: Progress::default(),
            resting: Mutex::default(),
        }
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
        self.volume.commit_and_free()?;
        *resting = Some(self.volume.db.changed_rows());
        Ok(())
    }

    /// The body of the thread that does the chores.
    pub(super) fn run_chores(&self) {
        let (bell, mut moment) = (&self.volume.upkeep_bell, Moment::after(None, self));
        let schedule =
            |chore| Scheduled { chore, stage: None, not_before: moment.now + PAUSE, awaits_room: None };
        let mut line: Vec<Scheduled> = list::all(&self.chores).into_iter().map(schedule).collect();
        bell.ring();
        while bell.wait() && self.volume.db.failure().is_none() {
            let resting = self.chores.resting.lock();
            moment = Moment::after(Some(&moment), self);
            let may_work = *resting != Some(self.volume.db.changed_rows()) && !self.volume.is_only_reading();
            let due: Vec<_> = line.iter().map(|it| it.due(self, &moment).filter(|_| may_work)).collect();
            if let Some(place) = due.iter().position(|due| due.is_some_and(|due| due <= moment.now)) {
                // It goes to the back of the line.
                line[place..].rotate_left(1);
                if line.last_mut().is_some_and(|it| it.step(self, &moment).is_err()) {
                    break;
                }
                bell.ring();
            } else {
                self.chores.progress.begin("", 0);
                due.into_iter().flatten().for_each(|due| bell.ring_in(due - moment.now));
            }
        }
        self.chores.progress.begin("", 0);
    }
}
