//! Cuts the power at, and fails, each write, sync, rename and removal of one script in turn.

mod early;
mod full;
mod migration;
mod power;

use std::collections::HashSet;
use std::io;
use std::ops::RangeInclusive;
use std::path::Path;
use std::sync::{Arc, LazyLock};

use parking_lot::Mutex;

use self::power::{Image, Luck, Power};
use super::model::tiny;
use super::script::{Data, HELD, Listing, Op, Player, listing};
use super::{Fixture, rounds};
use crate::error::Result;
use crate::fs::{Allocation, Replace};
use crate::ingest::FlushReason;
use crate::store::Step;
use crate::testing::{noise, prose};
use crate::volume::Options;

fn script() -> Vec<Op<&'static str>> {
    let (file, sync) = (libc::S_IFREG | 0o644, Op::Sync(FlushReason::Fsync));
    let write = |path, at, bytes: Vec<u8>| Op::Write(path, at, Data(bytes.into()));
    vec![
        Op::Make("folder", libc::S_IFDIR | 0o755),
        Op::Make("folder/a", file),
        write("folder/a", 0, noise(1, 9000)),
        sync.clone(),
        write("folder/a", 9000, prose(2, 5000)),
        Op::Make("folder/b", file),
        write("folder/b", 100, noise(3, 6000)),
        Op::Snapshot("first"),
        Op::Reopen,
        Op::Make("draft", file),
        write("draft", 0, [noise(1, 5000), noise(4, 3000)].concat()),
        Op::Rename("draft", "folder/a", Replace::Allowed),
        Op::Clone("folder", "clone"),
        Op::Hold("folder/b"),
        Op::Remove("folder/b", false),
        write(HELD, 6100, noise(5, 2000)),
        Op::Allocate("clone/b", (1000, 3000), Allocation::Punch, false),
        Op::Sync(FlushReason::Flush),
        Op::Recompress(5),
        Op::DeleteSnapshot("first"),
        Op::Truncate("clone/a", 3000),
        Op::Gc,
        Op::Make("again", file),
        write("again", 0, noise(1, 9000)),
        sync,
        Op::Remove("folder/a", false),
        Op::Reopen,
    ]
}

/// What the filesystem shows after so many operations. The model test vouches for that.
static STATES: LazyLock<Vec<Listing>> = LazyLock::new(|| {
    let mut player = Player { fs: Fixture::with(&tiny(), Options::default()), held: None };
    let after = |op| player.play(&op).and_then(|()| listing(&player.fs)).unwrap();
    [Listing::new()].into_iter().chain(script().into_iter().map(after)).collect()
});

/// What a power cut left, and the states that it may show.
struct Cut {
    image: Image,
    states: RangeInclusive<usize>,
    when: String,
}

/// Sees every step of a run before it is taken.
struct Recorder {
    power: Power,
    /// From the last state that was promised to the one being made.
    states: RangeInclusive<usize>,
    steps: usize,
    plan: Plan,
    cuts: Vec<Cut>,
}

#[derive(Clone, Copy, Default)]
struct Plan {
    /// Whether to cut the power at every step, and not only at the end.
    cuts: bool,
    /// The step that fails, and its errno.
    failure: Option<(usize, i32)>,
    /// Syncs of these paths do nothing, as if they had been taken out of the code.
    ignores: Option<Paths>,
}

type Paths = fn(&Path) -> bool;

impl Recorder {
    fn step(&mut self, step: Step<'_>, path: &Path) -> io::Result<()> {
        self.steps += 1;
        if self.plan.cuts {
            self.cut(&format!("before {step:?} of {:?}", self.power.relative(path)));
        }
        if let Some((_, errno)) = self.plan.failure.filter(|(step, _)| *step == self.steps) {
            return Err(io::Error::from_raw_os_error(errno));
        }
        if step == Step::Sync && !self.plan.ignores.is_some_and(|ignores| ignores(self.power.relative(path)))
        {
            self.power.look();
            self.power.sync(path);
        }
        Ok(())
    }

    fn cut(&mut self, when: &str) {
        let fixed =
            [Luck::NothingSurvives, Luck::OnlyTheLog, Luck::OnlyNames, Luck::OnlyRemovals, Luck::AllSurvives];
        let random = (0..rounds(1)).map(|round| Luck::Random(round << 32 | self.steps as u64));
        self.power.look();
        for luck in fixed.into_iter().chain(random).take(if self.plan.cuts { usize::MAX } else { 2 }) {
            let when = format!("step {}, {when}, {luck:?}", self.steps);
            self.cuts.push(Cut { image: self.power.cut(luck), states: self.states.clone(), when });
        }
    }
}

struct Run {
    player: Player,
    recorder: Arc<Mutex<Recorder>>,
}

impl Run {
    fn new(plan: Plan) -> Self {
        let mut fs = Fixture::with(&tiny(), Options::default());
        fs.crash();
        let power = Power::new(fs.layout.folder());
        let recorder =
            Arc::new(Mutex::new(Recorder { power, states: 0..=0, steps: 0, plan, cuts: Vec::new() }));
        let watcher = Arc::clone(&recorder);
        fs.options.disk.watcher = Some(Arc::new(move |step, path| watcher.lock().step(step, path)));
        Self { player: Player { fs, held: None }, recorder }
    }

    /// Plays the script up to its first error.
    fn play(&mut self) -> Result<()> {
        self.player.fs.open()?;
        for (done, op) in (1..).zip(script()) {
            let promised = *self.recorder.lock().states.start();
            self.recorder.lock().states = promised..=done;
            self.player.play(&op)?;
            if op.is_durable() {
                let mut recorder = self.recorder.lock();
                recorder.states = done..=done;
                if recorder.plan.cuts {
                    recorder.cut(&format!("after {op:?}"));
                }
            }
        }
        Ok(())
    }

    /// The first cut after which the store is not as it must be.
    fn first_fault(&self) -> Option<String> {
        let (cuts, mut seen) = (std::mem::take(&mut self.recorder.lock().cuts), HashSet::new());
        let mut distinct = cuts.iter().filter(|cut| seen.insert((&cut.image, &cut.states)));
        distinct.find_map(|cut| recover(cut).err().map(|fault| format!("{}: {fault}", cut.when)))
    }
}

/// The store must open with no repair, show a state that it may, take a write, and be clean.
fn recover(cut: &Cut) -> Result<(), Box<dyn std::error::Error>> {
    let mut fs = Fixture::unopened(Options::default());
    fs.skips_check = true;
    power::unpack(&cut.image, fs.layout.root());
    let report = fs.check_closed(false);
    if !report.is_clean() {
        return Err(format!("before it is opened: {report:?}").into());
    }
    fs.open()?;
    let found = listing(&fs)?;
    if !STATES[cut.states.clone()].contains(&found) {
        let state = STATES.iter().position(|state| *state == found);
        return Err(format!("it shows state {state:?}, not one of {:?}", cut.states).into());
    }
    fs.put("afterwards", &noise(1, 5000));
    fs.volume.seal_and_commit()?;
    let report = fs.check(true, &Default::default())?;
    if report.is_clean() && fs.try_get("afterwards")? == noise(1, 5000) {
        Ok(())
    } else {
        Err(format!("{report:?}").into())
    }
}

#[test]
fn a_power_cut_at_any_step_keeps_what_was_synced_and_a_consistent_state() {
    let mut run = Run::new(Plan { cuts: true, ..Plan::default() });
    run.play().unwrap();
    assert_eq!(run.first_fault(), None);
}

#[test]
fn that_fails_with_any_kind_of_sync_taken_out() {
    let kinds: [(&str, Paths); 10] = [
        ("the database", |path| path == "meta.db"),
        ("the log", |path| path == "meta.db-wal"),
        ("the store's folder", |path| path == ""),
        ("a pack", |path| path.parent().is_some_and(|it| it == "packs/open")),
        ("the folder of open packs", |path| path == "packs/open"),
        ("the folder of all packs", |path| path == "packs"),
        ("any folder of sealed packs", |path| {
            path.parent().is_some_and(|it| it == "packs") && path != "packs/open"
        }),
        ("a part of the copy", |path| path.starts_with("backup") && path.as_os_str().len() > 32),
        ("the copy's manifest", |path| path == "backup/manifest.new"),
        ("the copy's folder", |path| path == "backup"),
    ];
    for (kind, ignores) in kinds {
        let mut run = Run::new(Plan { cuts: true, ignores: Some(ignores), ..Plan::default() });
        run.play().unwrap();
        println!(
            "without a sync of {kind}: {}",
            run.first_fault().unwrap_or_else(|| panic!("{kind} needs no sync"))
        );
    }
}

#[test]
fn a_failure_at_any_step_breaks_no_promise() {
    for step in 1.. {
        let errno = if step % 4 == 0 { libc::ENOSPC } else { libc::EIO };
        let mut run = Run::new(Plan { failure: Some((step, errno)), ..Plan::default() });
        let outcome = run.play();
        if run.recorder.lock().steps < step {
            assert!(step > 50, "the script takes only {step} steps");
            return outcome.unwrap();
        }
        let fs = &mut run.player.fs;
        if outcome.as_ref().is_err_and(|error| !error.is_no_room()) && fs.fs.is_some() {
            // The disk is well again, but nobody knows what the failure has left on it.
            assert_eq!(fs.fsync().unwrap_err().errno(), libc::EROFS, "step {step}");
            let states = run.recorder.lock().states.clone();
            assert!(STATES[states].contains(&listing(fs).unwrap()), "step {step}: it cannot be read");
        }
        run.recorder.lock().cut("after the failure");

        // What the next mount shows must survive a power cut, though the last one never synced it.
        fs.crash();
        fs.open().unwrap();
        let (found, mut states) = (listing(fs).unwrap(), run.recorder.lock().states.clone());
        let state = states.find(|state| STATES[*state] == found).expect("a state that there was");
        run.recorder.lock().states = state..=state;
        run.recorder.lock().cut("after the next mount");
        assert_eq!(run.first_fault(), None, "with step {step} failing");
    }
}
