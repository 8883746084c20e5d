//! Two more stores, which get the snapshots of the first while its callers go on, and pass them to each other.
//!
//! Their links are cut, their disks fill and fail, and their owner prunes, purges and writes. Each snapshot that one
//! has must be what the model has, and must stay so. With no fault, a transfer must work.

use std::cell::Cell;
use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use super::super::tree::{Name, Node as Picture, Tree};
use super::dice::Dice;
use super::disk::{SimulatedDisk, Trap};
use super::medium::Survival;
use super::mix::{MIB, Mix};
use super::mount::Mount;
use super::pipe::{Pipe, Wire};
use crate::error::{Error, Result};
use crate::fs::link::{Link, Report};
use crate::fs::{Errand, Fs, Node, Receiving, Running, Setting, Stamp, Threads};
use crate::meta::{DatasetId, Identity, Ino, Role, Snapshot};
use crate::progress::Progress;
use crate::store::{Disk, Layout};
use crate::testing::scheduler;
use crate::upkeep::check_store;
use crate::volume::{Options, Volume};

/// A tree without its numbers: each path, with its inode and the first path of that.
type Likeness = BTreeMap<Vec<Name>, (Picture, Vec<Name>)>;

fn likeness(tree: &Tree, root: Ino) -> Likeness {
    let mut named = vec![(Vec::new(), root)];
    let mut paths = BTreeMap::from([(root, Vec::new())]);
    for (folder, name, ino) in tree.below(root) {
        let path = [&paths[&folder][..], &[name]].concat();
        paths.entry(ino).and_modify(|first| *first = path.clone().min(first.clone())).or_insert(path.clone());
        named.push((path, ino));
    }
    let picture = |ino| Picture { parent: None, dataset: DatasetId::WHOLE, ..tree.nodes[&ino].clone() };
    named.into_iter().map(|(path, ino)| (path, (picture(ino), paths[&ino].clone()))).collect()
}

fn read(fs: &Fs, root: Ino) -> Likeness {
    likeness(&Tree::read_from(fs, root).unwrap(), root.number())
}

#[track_caller]
fn assert_alike(found: &Likeness, expected: &Likeness) {
    let beyond =
        |a: &Likeness, b: &Likeness| format!("{:#?}", a.iter().find(|(path, it)| b.get(*path) != Some(it)));
    assert!(found == expected, "it has {} in place of {}", beyond(found, expected), beyond(expected, found));
}

fn key(identity: Identity) -> (i64, i64) {
    (identity.tag, identity.revision)
}

fn snapshots(fs: &Fs) -> Vec<(Snapshot, (i64, i64))> {
    let meta = fs.volume.db.lock();
    Vec::from_iter(meta.all_snapshots().unwrap().into_iter().map(|it| (it.clone(), key(meta.identity(&it)))))
}

struct Replica {
    root: PathBuf,
    disk: SimulatedDisk,
    options: Options,
    fs: Option<Running>,
    /// The snapshots that it must have, and has been compared for.
    kept: Vec<(i64, i64)>,
}

impl Replica {
    fn fs(&mut self) -> Arc<Fs> {
        let open = || Fs::open(Layout::new(&self.root), &self.options, Threads::default()).unwrap();
        Arc::clone(self.fs.get_or_insert_with(open))
    }

    /// Ends its faults, and with them its process if that has met any.
    fn recover(&mut self, dice: &mut Dice) {
        let has_failed = {
            let disk = &mut *self.disk.state();
            disk.empty();
            disk.trap = None;
            disk.died.is_some() || !disk.failures.is_empty()
        };
        if has_failed {
            self.fs = None;
            self.disk.state().end_process();
            self.disk.state().cut_power(dice.pick(Survival::ALL));
        }
    }
}

pub struct Fleet {
    replicas: [Replica; 2],
    dice: Dice,
    /// What each snapshot holds that any store has had.
    truth: BTreeMap<(i64, i64), Rc<Likeness>>,
    /// The bytes of the last transfer that had something to send.
    last_len: usize,
    received: u64,
    cuts: u64,
}

impl Fleet {
    pub fn new(root: &Path, seed: u64, mix: &Mix) -> Self {
        let replicas = [1, 2].map(|number| {
            let (root, own) = (
                root.with_extension(number.to_string()),
                Mix::new(&mut fastrand::Rng::with_seed(seed + number)),
            );
            Volume::create(&Layout::new(&root), &Disk::default(), &own.settings).unwrap();
            let disk = SimulatedDisk::new(&root, seed + number);
            disk.state().speed = own.speed;
            let options = Options { budget: own.budget, disk: disk.as_disk(), ..Options::default() };
            Replica { root, disk, options, fs: None, kept: Vec::new() }
        });
        let dice = Dice::new(!seed, mix.scale, false);
        Self { replicas, dice, truth: BTreeMap::new(), last_len: 1000, received: 0, cuts: 0 }
    }

    /// Runs beside the callers of a mount until they are done, and then once more with nothing in its way.
    pub fn follow(&mut self, mount: &Mount, is_over: &Cell<bool>) {
        for round in 0.. {
            let pause = Duration::from_millis(self.dice.pick([1, 30, 1000, 20_000]) << (round / 4).min(20));
            scheduler::wait(Some(scheduler::now() + pause), || is_over.get());
            let is_last = is_over.get();
            let to = self.dice.random.usize(..2);
            (0..self.dice.pick([0, 0, 1, 3])).for_each(|_| self.meddle(to));
            if self.pull(mount, to, is_last).is_none() {
                return;
            }
            if self.dice.one_in(3) {
                self.pass_on(to);
            }
            if is_last {
                return;
            }
        }
    }

    /// Notes what the model says of each snapshot. `None` if the mount has stopped.
    fn learn(&mut self, mount: &Mount) -> Option<()> {
        let _lock = mount.lock(|_| None)?;
        let real = snapshots(&mount.fs);
        for (title, it) in &mount.model.borrow().snapshots {
            let (_, key) = real.iter().find(|(real, _)| (real.dataset, &real.name) == (title.0, &title.1))?;
            self.truth.entry(*key).or_insert_with(|| likeness(&it.tree, it.root).into());
        }
        Some(())
    }

    fn pull(&mut self, mount: &Mount, to: usize, is_calm: bool) -> Option<()> {
        self.learn(mount)?;
        let owners = Vec::from_iter(mount.model.borrow().snapshots.keys().map(|(dataset, _)| *dataset));
        let Some(&dataset) = self.dice.random.choice(&owners) else { return Some(()) };
        let path = match dataset {
            DatasetId::WHOLE => Vec::new(),
            _ => mount.fs.volume.db.lock().dataset_name(dataset).ok()?,
        };
        let (began, name) = (scheduler::elapsed(), format!("of {}", dataset.0));
        let outcome = self.transfer((Arc::clone(&mount.fs), path), (to, name.as_bytes()), is_calm);
        mount.hindrances.borrow_mut().push(began..scheduler::elapsed());
        // The callers may have renamed or deleted the dataset, and a snapshot can be gone before it is looked at.
        let races = ["neither a dataset", "has no snapshot", "keep changing"];
        if let Some(Err(error)) = &outcome {
            let is_raced = !is_calm && races.iter().any(|words| error.to_string().contains(words));
            assert!(is_raced || mount.has_stopped() || is_taken(error), "the transfer has failed: {error}");
        }
        let is_running = self.learn(mount);
        self.verify(to);
        if let (Some(Ok(())), true) = (outcome, is_calm && is_running.is_some()) {
            let newest = snapshots(&mount.fs).into_iter().rfind(|(it, _)| it.dataset == dataset).unwrap();
            let own = snapshots(&self.replicas[to].fs());
            let is_ahead = |it: &Snapshot| it.is_received && it.created >= newest.0.created;
            assert!(
                own.iter().any(|(it, key)| key.0 == newest.1.0 || is_ahead(it)),
                "{newest:?} has not arrived"
            );
        }
        is_running
    }

    fn pass_on(&mut self, from: usize) {
        let fs = self.replicas[from].fs();
        let Some((snapshot, _)) = self.dice.random.choice(snapshots(&fs)) else { return };
        let name = fs.volume.db.lock().dataset_name(snapshot.dataset).unwrap();
        if let Some(Err(error)) = self.transfer((fs, name.clone()), (1 - from, &name), false) {
            assert!(is_taken(&error), "passing them on has failed: {error}");
        }
        self.verify(1 - from);
    }

    /// `None` if it has met one of the faults that were set for it.
    fn transfer(
        &mut self,
        from: (Arc<Fs>, Name),
        (to, name): (usize, &[u8]),
        is_calm: bool,
    ) -> Option<Result<()>> {
        let (fs, dice, disk) = (self.replicas[to].fs(), &mut self.dice, &self.replicas[to].disk);
        let (mut left, mut is_full) = (usize::MAX, false);
        match if is_calm { u8::MAX } else { dice.random.u8(..8) } {
            0..3 => left = dice.random.usize(..=self.last_len) >> dice.pick([0, 0, 0, 3]),
            3 => {
                let failure = dice.one_in(3).then_some((libc::EIO, 1));
                disk.state().trap = Some(Trap { after: None, delay: dice.random.u32(..60), failure });
            }
            4 => {
                let disk = &mut *disk.state();
                disk.others = disk.free() - dice.random.u64(..10 * MIB).min(disk.free());
                is_full = true;
            }
            _ => {}
        }
        let (wire, packs) = (Wire::new(left), dice.one_in(3));
        let how = Receiving { verifies: dice.one_in(3), is_confined: to == 1, is_dry_run: false };
        let run = |fs: &Fs, errand: &Errand, mut pipe: Pipe| {
            let outcome = fs.run_errand(
                errand,
                &mut Link::new(&mut pipe.clone(), &mut pipe),
                &Progress::default(),
                &|_| {},
            );
            let has_come_first = !std::mem::replace(&mut pipe.0.borrow_mut().has_hung_up, true);
            outcome.err().filter(|_| has_come_first)
        };
        let (sent, pipe) = (Rc::new(Cell::new(None)), Pipe(Rc::clone(&wire), 0));
        let sender = scheduler::spawn("send", {
            let sent = Rc::clone(&sent);
            move || sent.set(run(&from.0, &Errand::Send { path: from.1, packs }, pipe))
        });
        let received = run(&fs, &Errand::Receive { path: name.to_vec(), how }, Pipe(Rc::clone(&wire), 1));
        sender.join();
        let (wire, failure) = (wire.borrow(), sent.take().or(received));
        log::trace!("a transfer to {to} of {} bytes gives {failure:?}: {:?}", wire.passed, wire.reports);
        let has_failed = fs.volume.db.failure().is_some()
            || disk.state().died.is_some()
            || !disk.state().failures.is_empty();
        let problem = wire.reports.iter().find(|it| matches!(it, Report::Problem(_)));
        assert!(problem.is_none() || has_failed, "{problem:?}");
        let announced = wire.reports.iter().filter(|it| matches!(it, Report::Snapshot(_))).count();
        if announced > 0 && failure.is_none() {
            self.last_len = wire.passed;
        }
        self.cuts += u64::from(wire.left == 0);
        let lacks_room = failure
            .as_ref()
            .is_some_and(|it| it.to_string().contains("no room") || it.errno() == libc::ENOSPC);
        let is_excused = wire.left == 0 || has_failed || (is_full && lacks_room);
        let before = self.replicas[to].kept.len();
        drop(fs);
        self.replicas[to].recover(&mut self.dice);
        assert!(snapshots(&self.replicas[to].fs()).len() >= before + announced, "a snapshot was not durable");
        (!is_excused).then(|| failure.map_or(Ok(()), Err))
    }

    /// No snapshot has gone, and each new one is right. So is the live tree of a replica that is not in mid-transfer.
    fn verify(&mut self, which: usize) {
        let replica = &mut self.replicas[which];
        let fs = replica.fs();
        let found = snapshots(&fs);
        assert!(
            replica.kept.iter().all(|key| found.iter().any(|(_, found)| found == key)),
            "a snapshot has gone"
        );
        for (snapshot, key) in &found {
            let is_new = !replica.kept.contains(key);
            if !is_new && !self.dice.one_in(8) {
                continue;
            }
            let tree = read(&fs, snapshot.root);
            self.received += u64::from(is_new && snapshot.is_received && self.truth.contains_key(key));
            assert_alike(&tree, self.truth.entry(*key).or_insert_with(|| tree.clone().into()));
            let meta = fs.volume.db.lock();
            let (dataset, newest) =
                (meta.dataset(snapshot.dataset).unwrap(), meta.newest_snapshot(snapshot.dataset).unwrap());
            drop(meta);
            if is_new
                && snapshot.is_received
                && dataset.role == Role::Replica
                && newest.unwrap().id == snapshot.id
            {
                assert_alike(&read(&fs, dataset.root), &tree);
            }
        }
        replica.kept = found.into_iter().map(|(_, key)| key).collect();
    }

    /// What the owner of a replica may do between two transfers.
    fn meddle(&mut self, which: usize) {
        let (fs, progress) = (self.replicas[which].fs(), &Progress::default());
        let Some((snapshot, _)) = self.dice.random.choice(snapshots(&fs)) else { return };
        let (id, name) = (snapshot.dataset, fs.volume.db.lock().dataset_name(snapshot.dataset).unwrap());
        let (action, fresh) =
            (self.dice.random.u8(..7), format!("own {}", self.dice.random.u64(..)).into_bytes());
        let set = |setting| fs.set_dataset(&name, setting, progress, &|_| {});
        log::trace!("the owner of {which} does {action} to {snapshot:?}");
        let outcome = match action {
            0 | 1 => fs.delete_snapshots(&[snapshot.into()]),
            2 => fs.take_snapshot(id, &fresh, None),
            3 => fs.gc(progress).map(drop),
            4 => {
                let paths = Vec::from_iter(read(&fs, snapshot.root).into_keys());
                let path =
                    [std::slice::from_ref(&name), &paths[self.dice.random.usize(..paths.len())][..]].concat();
                fs.purge(&path.join(&b'/'), progress, &|_| {}).map(drop)
            }
            5 => set(Setting::Writable).and_then(|_| {
                let root = fs.volume.db.lock().dataset(id)?.root;
                fs.set_flags(root, Default::default())?;
                let file = fs.make(root, Some(&fresh), Node { mode: libc::S_IFREG, ..Node::default() })?.ino;
                fs.write(file, 0, &self.dice.data(3000).0, Stamp::Now)?;
                fs.forget(file, 1);
                set(Setting::ReadOnly).map(|taken| assert!(taken.is_some()))
            }),
            _ => {
                drop(fs);
                return self.replicas[which].fs.take().unwrap().close().unwrap();
            }
        };
        assert!(matches!(outcome, Ok(()) | Err(Error::Refused(_) | Error::Usage(_))), "{outcome:?}");
        // Its own doing is the truth.
        let found = snapshots(&fs);
        for (snapshot, key) in &found {
            self.truth.entry(*key).or_insert_with(|| read(&fs, snapshot.root).into());
        }
        self.replicas[which].kept = found.into_iter().map(|(_, key)| key).collect();
    }

    /// Gives the snapshots that have been compared, and the links that were cut.
    pub fn end(&mut self) -> (u64, u64) {
        for replica in &mut self.replicas {
            let fs = replica.fs();
            fs.gc(&Progress::default()).unwrap();
            snapshots(&fs).iter().for_each(|(it, key)| assert_alike(&read(&fs, it.root), &self.truth[key]));
            drop(fs);
            replica.fs.take().unwrap().close().unwrap();
            let report =
                check_store(&Layout::new(&replica.root), &replica.options, true, &Progress::default());
            assert!(report.as_ref().is_ok_and(|it| it.is_clean()), "{report:#?}");
        }
        (self.received, self.cuts)
    }
}

/// A rename at the source, just before a transfer, can have put another dataset's snapshots under that name.
fn is_taken(error: &Error) -> bool {
    error.to_string().contains("did not come from this source")
}
