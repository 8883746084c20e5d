//! The life of one store: mount after mount, each of which ends in an unmount, a crash or a halt.

use std::cell::{Cell, RefCell};
use std::hash::Hasher;
use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use super::super::copy_tree;
use super::super::tree::Tree;
use super::caller::Caller;
use super::damage::{DATABASE, Damage, FORMS, LOG, Side};
use super::dice::Dice;
use super::disk::{Role, SimulatedDisk, Trap};
use super::fleet::Fleet;
use super::history::History;
use super::medium::Survival;
use super::mix::{Activity, Mix};
use super::mount::{Mount, Record};
use super::op::Op;
use super::wreck::Wreck;
use super::{journal, quiet};
use crate::fs::{Fs, Node, Running, Stamp, Threads};
use crate::meta::{Access, Ino};
use crate::progress::Progress;
use crate::store::{Disk, Layout, disk_usage};
use crate::testing::scheduler;
use crate::upkeep::{Report, check_store, repair_store};
use crate::volume::{Options, Volume};

/// What the manual promises of a mount that nothing hinders.
const COMMITTED_WITHIN: Duration = Duration::from_secs(5);
const COPIED_WITHIN: Duration = Duration::from_secs(60);
/// Of the store that a run with damage ends with.
const WRECKS: u32 = 4;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Tally {
    pub calls: u64,
    pub crashes: u64,
    pub failures: u64,
    /// Commands that a mount has had to finish.
    pub finished: u64,
    /// Snapshots that a replica has been found to have, and transfers whose link was cut.
    pub received: u64,
    pub cuts: u64,
    /// It differs between two runs if any change to the disk does, or its time.
    pub trace: u64,
}

struct Run {
    root: PathBuf,
    mix: Mix,
    dice: Dice,
    disk: SimulatedDisk,
    /// As the last mount has left them. `None` before the first.
    past: Option<(Tree, History)>,
    unfinished: Option<Op>,
    record: Rc<RefCell<Record>>,
    fleet: Option<Rc<RefCell<Fleet>>>,
    is_cornered: bool,
    tally: Tally,
}

/// Panics if the store breaks a promise. Gives the simulated time too.
pub fn simulate(seed: u64, mix: Mix, ignored_syncs: Option<Role>) -> (Tally, Duration) {
    let (folder, tally) = (crate::testing::folder(), Rc::new(Cell::new(Tally::default())));
    let (root, result) = (folder.path().join("store"), Rc::clone(&tally));
    let time = scheduler::run(seed, mix.longest_stall, move || {
        journal::begin();
        let mut run = Run::new(&root, seed, mix);
        run.disk.state().ignored_syncs = ignored_syncs;
        (0..run.mix.mounts).for_each(|_| run.one_mount());
        if let Some(fleet) = run.fleet.take() {
            (run.tally.received, run.tally.cuts) = fleet.borrow_mut().end();
        }
        run.last_mount();
        if run.mix.damage.is_some() {
            run.wreck();
        }
        result.set(Tally { trace: run.disk.state().trace.finish(), ..run.tally });
    });
    (tally.get(), time)
}

impl Run {
    fn new(root: &Path, seed: u64, mix: Mix) -> Self {
        Volume::create(&Layout::new(root), &Disk::default(), &mix.settings).unwrap();
        for folder in (0..=u8::MAX).filter(|_| mix.fills_folders) {
            std::fs::create_dir_all(root.join(format!("packs/{folder:02x}/other"))).unwrap();
        }
        let (disk, dice) = (SimulatedDisk::new(root, seed), Dice::new(seed, mix.scale, mix.damage.is_some()));
        disk.state().speed = mix.speed;
        disk.state().slack = mix.most_under_way();
        mix.capacity.inspect(|capacity| disk.state().capacity = *capacity);
        Self {
            fleet: mix.replicates.then(|| Rc::new(Fleet::new(root, seed, &mix).into())),
            root: root.to_owned(),
            mix,
            dice,
            disk,
            past: None,
            unfinished: None,
            record: Rc::new(Record { damage: Damage::new(seed), forms: Default::default() }.into()),
            is_cornered: false,
            tally: Tally::default(),
        }
    }

    fn options(&self, access: Access) -> Options {
        let Mix { budget, cap: size, recompress, scrub, .. } = self.mix;
        Options { access, budget, size, recompress, scrub, disk: self.disk.as_disk(), ..Options::default() }
    }

    fn open(&self, access: Access) -> crate::error::Result<Running> {
        let threads = Threads { workers: self.mix.workers.try_into().unwrap(), timers: true };
        Fs::open(Layout::new(&self.root), &self.options(access), threads)
    }

    /// Reads all that a new mount shows, which must be what the last one may have left.
    fn verify_past(&self, fs: &Fs) -> Tree {
        let found = Tree::read(fs).unwrap_or_else(|error| panic!("a new mount cannot be read: {error}"));
        if let Some((model, _)) =
            self.past.as_ref().filter(|(_, history)| !history.has_passed_through(&found))
        {
            panic!(
                "no state since the last sync has {:#?}; the last has {:#?}",
                found.beyond(model),
                model.beyond(&found)
            );
        }
        if self.mix.damage.is_some() {
            found.nodes.iter().for_each(|(ino, node)| self.record.borrow_mut().note_form(*ino, node));
        }
        found
    }

    /// Rare kinds of step get as many faults as common ones.
    fn set_trap(&mut self) {
        let (dice, disk) = (&mut self.dice, &mut *self.disk.state());
        let fails = self.mix.fails && (!self.mix.crashes || dice.random.bool());
        if (fails || self.mix.crashes) && !dice.one_in(4) {
            let kind = dice.random.choice(&disk.kinds_seen).copied().filter(|_| !dice.one_in(4));
            let (most, delay) =
                (dice.pick([1, 3, 10]), if kind.is_some() { dice.pick([1, 1, 6]) } else { 200 });
            let failure =
                fails.then(|| (dice.pick([libc::EIO, libc::ENOSPC]), dice.pick([1, 1, 3, u32::MAX])));
            let after = kind.map(|kind| (kind, dice.random.u32(..most)));
            disk.trap = Some(Trap { after, delay: dice.random.u32(..delay), failure });
            log::trace!("{:?}", disk.trap);
        }
    }

    fn has_met_fault(&self) -> bool {
        let disk = self.disk.state();
        disk.died.is_some() || !disk.failures.is_empty()
    }

    fn one_mount(&mut self) {
        self.mount_and_end();
        self.damage_unmounted();
        self.while_unmounted();
    }

    fn mount_and_end(&mut self) {
        self.set_trap();
        let logged = journal::failures();
        match self.open(Access::ReadWrite) {
            Ok(fs) => self.serve(fs, logged),
            Err(error) => assert!(self.has_met_fault() || self.is_cornered, "it does not mount: {error}"),
        }
        self.end_process();
        self.unfinished.take().inspect(|op| self.finish(op));
    }

    /// What a command has left half done must be sound. A mount makes it whole, even after another has crashed at that.
    fn finish(&mut self, op: &Op) {
        let report = check_store(
            &Layout::new(&self.root),
            &self.options(Access::ReadOnly),
            true,
            &Progress::default(),
        );
        assert!(self.mix.may_report(report.as_ref().unwrap()), "{report:#?}");
        let fs = self.open(Access::ReadOnly).unwrap();
        self.tally.finished += u64::from(fs.volume.db.lock().intent().unwrap().is_some());
        Tree::read(&fs).unwrap();
        drop(fs);
        self.disk.state().end_process();
        if self.dice.random.bool() {
            self.set_trap();
            drop(self.open(Access::ReadWrite));
            self.end_process();
        }
        let fs = self.open(Access::ReadWrite).unwrap();
        let (model, history) = self.past.take().unwrap();
        self.past = Some(if history.has_passed_through(&Tree::read(&fs).unwrap()) {
            (model, history)
        } else {
            let mount = Mount::new(
                Arc::clone(&fs),
                self.disk.clone(),
                self.mix.clone(),
                model,
                Rc::clone(&self.record),
            );
            mount.catch_up(op);
            (mount.model.take(), mount.history.take())
        });
        self.verify_past(&fs);
        fs.close().unwrap();
        self.disk.state().end_process();
    }

    fn damage_unmounted(&mut self) {
        let Some(side) = self.mix.damage else { return };
        for _ in 0..self.dice.pick([0, 1, 1, 4]) {
            self.record.borrow_mut().strike(&self.disk, &self.mix, false);
        }
        if side == Side::Database && !self.root.join(LOG).exists() && self.dice.one_in(8) {
            [DATABASE, FORMS].iter().for_each(|file| self.disk.state().swap(file.as_ref(), None));
        }
    }

    /// One more mount, which may well crash; then damage beyond all limits, and a repair.
    fn wreck(&mut self) {
        (self.mix.crashes, self.mix.fails) = (self.dice.random.bool(), false);
        self.mix.weights.retain(|(activity, _)| *activity != Activity::Damage);
        self.mount_and_end();
        let truth = &self.verify_past(&self.open(Access::ReadOnly).unwrap());
        let (record, whole) = (&mut *self.record.borrow_mut(), self.root.with_extension("whole"));
        copy_tree(&self.root, &whole);
        for _ in 0..WRECKS {
            let (has_hit_log, rehearses) = (record.damage.wreck(&mut self.disk.state()), self.dice.one_in(8));
            let (root, disk, options) = (&self.root, &self.disk, self.options(Access::ReadWrite));
            Wreck { root, disk, options, truth, forms: &record.forms, has_hit_log, rehearses }
                .repair_and_verify();
            std::fs::remove_dir_all(&self.root).unwrap();
            copy_tree(&whole, &self.root);
            self.disk.state().end_process();
            self.disk.state().adopt();
        }
    }

    fn serve(&mut self, fs: Running, logged: usize) {
        let mount = Rc::new(Mount::new(
            Arc::clone(&fs),
            self.disk.clone(),
            self.mix.clone(),
            self.verify_past(&fs),
            Rc::clone(&self.record),
        ));
        mount.corner_if(self.is_cornered);
        let start = |dice| {
            let caller = Caller { mount: Rc::clone(&mount), dice };
            scheduler::spawn("caller", move || caller.run())
        };
        let callers: Vec<_> = (0..self.mix.callers).map(|_| start(self.dice.fork())).collect();
        let is_over = Rc::new(Cell::new(false));
        let replicating = self.fleet.clone().map(|fleet| {
            let (mount, is_over) = (Rc::clone(&mount), Rc::clone(&is_over));
            scheduler::spawn("replicate", move || fleet.borrow_mut().follow(&mount, &is_over))
        });
        callers.into_iter().for_each(scheduler::Task::join);
        is_over.set(true);
        replicating.into_iter().for_each(scheduler::Task::join);
        self.verify_punctuality(&mount);

        if self.mix.crashes && self.dice.one_in(3) {
            self.disk.state().kill();
        }
        self.unfinished = mount.unfinished.take();
        if (self.dice.one_in(3) || fs.volume.db.failure().is_some()) && self.unfinished.is_none() {
            // A store that has halted can still be read, but for what the disk has lost.
            let found = mount.expect("reading", Tree::read(&fs));
            if let Some(found) = found.filter(|found| !mount.history.borrow().ends_in(found)) {
                let model = mount.model.borrow();
                panic!("it shows {:#?} in place of {:#?}", found.beyond(&model), model.beyond(&found));
            }
        }
        let is_closed = self.unmount(fs, &mount);
        let disk = self.disk.state();
        let is_quick = self.mix.is_punctual() && self.mix.speed.chain < Duration::from_secs(1);
        if let Some(died) = disk.died.filter(|_| is_quick && disk.failures.is_empty()) {
            mount.history.borrow_mut().note_committed(died.saturating_sub(COMMITTED_WITHIN));
        }
        drop(disk);
        self.is_cornered = mount.is_cornered();
        self.tally.calls += mount.calls.get();
        self.past = Some((mount.model.take(), mount.history.take()));
        drop(mount);
        let failures = self.disk.state().failures.clone();
        assert!(
            failures.is_empty() || !is_closed || journal::failures() > logged,
            "nobody was told of {failures:?}"
        );
    }

    /// False if the process has died, or has said that it failed.
    fn unmount(&self, fs: Running, mount: &Mount) -> bool {
        if self.disk.state().died.is_some() {
            return false;
        }
        // An unmount that finds no room waits for it.
        let (is_done, disk, may_wait) = (Rc::new(Cell::new(false)), self.disk.clone(), mount.is_cornered());
        let deadline = scheduler::now() + Duration::from_hours(1);
        let watchdog = scheduler::spawn("watchdog", {
            let is_done = Rc::clone(&is_done);
            move || {
                scheduler::wait(Some(deadline), || is_done.get());
                let may_wait = may_wait || disk.state().has_failed_reserve();
                assert!(is_done.get() || may_wait, "the unmount waits for ever");
                if !is_done.get() {
                    disk.state().empty();
                }
            }
        });
        let closed = mount.sync(|| fs.close());
        is_done.set(true);
        watchdog.join();
        log::trace!("the unmount gives {closed:?}");
        assert!(
            closed.is_err() || mount.lost_write().is_none(),
            "the unmount says nothing of {:?}",
            mount.lost_write()
        );
        mount.expect("the unmount", closed).is_some()
    }

    fn verify_punctuality(&self, mount: &Mount) {
        if !self.mix.is_punctual() || self.has_met_fault() {
            return;
        }
        for wait in &self.disk.state().uncopied {
            let end = wait.end.min(scheduler::elapsed());
            let is_hindered =
                mount.hindrances.borrow().iter().any(|it| it.start <= end && wait.start <= it.end);
            assert!(
                is_hindered || end - wait.start <= COPIED_WITHIN,
                "no copy of the database within {wait:?}"
            );
        }
    }

    fn end_process(&mut self) {
        let (disk, dice) = (&mut *self.disk.state(), &mut self.dice);
        let has_ended_badly = disk.died.is_some() || !disk.failures.is_empty();
        self.tally.crashes += u64::from(disk.died.is_some());
        self.tally.failures += u64::from(!disk.failures.is_empty());
        disk.end_process();
        // An unmount that has left the file `reserve` whole has got out of any corner.
        self.is_cornered &= has_ended_badly || disk_usage(&self.root.join("reserve")) < 256 << 10;
        if self.mix.crashes && dice.random.u8(..4) < if has_ended_badly { 3 } else { 1 } {
            let survival = dice.pick(Survival::ALL);
            log::trace!("the power is cut: {survival:?}");
            disk.cut_power(survival);
            // The file `reserve` is never synced.
            self.is_cornered |= disk.others > 0;
        } else if disk.others > 0 || (self.mix.capacity.is_some() && dice.one_in(3)) {
            // What the process has given back is gone before the next begins. A crash may have caught it drawing
            // on the last of the reserve.
            disk.fill();
            self.is_cornered |= has_ended_badly;
        }
    }

    fn while_unmounted(&mut self) {
        match self.dice.random.u8(..8) {
            0 => {
                let report = self.check();
                assert!(self.mix.may_report(&report), "{report:#?}");
            }
            1 if !self.mix.may_lack_room() => self.run_commands(),
            2 => drop(self.verify_past(&self.open(Access::ReadOnly).unwrap())),
            3 | 4 if self.mix.migrates && !self.mix.may_lack_room() => {
                let fs = self.open(Access::ReadWrite).unwrap();
                let found = self.verify_past(&fs);
                super::super::downgrade(fs, &Layout::new(&self.root));
                self.disk.state().adopt();
                self.past = Some((found.clone(), History::starting_at(&found)));
            }
            _ => {}
        }
        self.disk.state().end_process();
    }

    /// As on a store that is not mounted: with no timers.
    fn run_commands(&self) {
        let (layout, options, progress) =
            (Layout::new(&self.root), self.options(Access::ReadWrite), &Progress::default());
        let report = repair_store(&layout, &options, true, progress).unwrap();
        assert!(report.is_clean() && self.mix.may_report(&report), "{report:#?}");
        let fs = Fs::open(layout, &options, Threads { timers: false, ..Threads::default() }).unwrap();
        fs.gc(progress).and_then(|_| fs.close()).unwrap();
    }

    fn check(&self) -> Report {
        check_store(&Layout::new(&self.root), &self.options(Access::ReadWrite), true, &Progress::default())
            .unwrap()
    }

    /// The faults stop, and all pending work must end.
    fn last_mount(&mut self) {
        let is_healthy = !(self.mix.crashes
            || self.mix.fails
            || self.mix.may_lack_room()
            || self.mix.damage.is_some()
            || self.mix.replicates);
        let fs = self.open(Access::ReadWrite).or_else(|error| {
            assert!(self.is_cornered, "it does not mount: {error}");
            self.disk.state().empty();
            self.open(Access::ReadWrite)
        });
        let fs = fs.unwrap();
        let found = self.verify_past(&fs);
        self.disk.state().capacity = 1 << 40;
        if self.mix.cap.is_none() {
            let file = fs.make(Ino::ROOT, None, Node { mode: libc::S_IFREG, ..Node::default() });
            // The root may be immutable.
            if let Some(file) =
                file.inspect_err(|error| assert_eq!(error.errno(), libc::EPERM)).ok().map(|it| it.ino)
            {
                fs.write(file, 0, &self.dice.data(self.mix.scale).0, Stamp::Now)
                    .and_then(|()| fs.fsync())
                    .unwrap();
                fs.forget(file, 1);
            }
        }
        quiet::await_and_verify(&fs, &self.disk, &self.mix);
        fs.close().unwrap();
        self.disk.state().end_process();
        self.disk.state().cut_power(Survival::NothingSurvives);
        let report = self.check();
        assert!(report.is_clean(), "{report:#?}");
        let again = Tree::read(&self.open(Access::ReadOnly).unwrap()).unwrap();
        assert!(
            again == found,
            "the chores have changed {:#?} to {:#?}",
            found.beyond(&again),
            again.beyond(&found)
        );
        assert!(
            !is_healthy || journal::warnings().is_empty(),
            "a healthy store has logged {:#?}",
            journal::warnings()
        );
        self.past = Some((found.clone(), History::starting_at(&found)));
    }
}
