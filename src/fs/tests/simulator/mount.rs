//! One mount, as its callers share it: the real filesystem, the model, and the comparing of the two.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Debug;
use std::ops::Range;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use super::super::tree::{self, Contents, Fact, Name, Node, Title, Tree};
use super::damage::Damage;
use super::disk::{Role, SimulatedDisk};
use super::history::{Event, History, Tick};
use super::mix::Mix;
use super::model::{self, Choices, NOW, REFUSED};
use super::op::{Op, Path, Place};
use super::past::Copies;
use super::wreck::Forms;
use crate::error::{Error, Result};
use crate::fs::Fs;
use crate::meta::{DatasetId, Ino, SnapshotId, Time};
use crate::store::disk_usage;
use crate::testing::scheduler;

/// What a run with damage keeps from one mount to the next.
pub struct Record {
    pub damage: Damage,
    pub forms: Forms,
}

impl Record {
    pub fn strike(&mut self, disk: &SimulatedDisk, mix: &Mix, is_mounted: bool) {
        mix.damage.inspect(|side| {
            self.damage.strike(&mut disk.state(), *side, mix.settings.parity > 0, is_mounted)
        });
    }

    pub fn note_form(&mut self, ino: Ino, node: &Node) {
        let forms = self.forms.entry(ino).or_default();
        if forms.last() != Some(&node.contents) {
            forms.push(node.contents.clone());
        }
    }
}

pub struct Mount {
    pub fs: Arc<Fs>,
    pub disk: SimulatedDisk,
    pub mix: Mix,
    pub model: RefCell<Tree>,
    pub history: RefCell<History>,
    pub record: Rc<RefCell<Record>>,
    /// The inodes that callers have open, each with its count of lookups.
    pub open: RefCell<BTreeMap<Ino, u64>>,
    /// The files that are being read without a lock, each with all that it has held meanwhile.
    pub raced: RefCell<BTreeMap<Ino, Vec<Contents>>>,
    /// The inodes of the calls under way. Those of a snapshot go by its root.
    locked: RefCell<BTreeSet<Ino>>,
    is_all_locked: Cell<bool>,
    /// Others have filled the disk under writes that were not committed.
    is_cornered: Cell<bool>,
    /// When long commands ran. They hold up the copy of the database, and keep the log from being emptied.
    pub hindrances: RefCell<Vec<Range<Duration>>>,
    pub calls: Cell<u64>,
    /// A command of many commits, in which it has stopped.
    pub unfinished: RefCell<Option<Op>>,
    /// The disk's failures while it was being opened. It has gone on from what the disk has.
    failures_at_start: usize,
}

/// While it lasts, the model is true of the inodes that it was taken for.
pub struct Lock<'a> {
    mount: &'a Mount,
    inodes: Option<BTreeSet<Ino>>,
}

impl Drop for Lock<'_> {
    fn drop(&mut self) {
        match &self.inodes {
            Some(inodes) => self.mount.locked.borrow_mut().retain(|ino| !inodes.contains(ino)),
            None => self.mount.is_all_locked.set(false),
        }
    }
}

impl Mount {
    pub fn new(fs: Arc<Fs>, disk: SimulatedDisk, mix: Mix, model: Tree, record: Rc<RefCell<Record>>) -> Self {
        let failures_at_start = disk.state().failures.len();
        Self {
            failures_at_start,
            record,
            fs,
            disk,
            mix,
            history: History::starting_at(&model).into(),
            model: model.into(),
            open: RefCell::default(),
            raced: RefCell::default(),
            locked: RefCell::default(),
            is_all_locked: Cell::new(false),
            is_cornered: Cell::new(false),
            hindrances: RefCell::default(),
            calls: Cell::new(0),
            unfinished: RefCell::default(),
        }
    }

    /// Whether the process has died or the store has halted, which only a fault may cause.
    pub fn has_stopped(&self) -> bool {
        let (disk, failure) = (self.disk.state(), self.fs.volume.db.failure());
        let is_excused = disk.died.is_some() || !disk.failures.is_empty();
        assert!(failure.is_none() || is_excused, "it has halted with no fault: {failure:?}");
        failure.is_some() || disk.died.is_some()
    }

    /// Waits for a call's turn at the inodes that `wanted` gives, or with `None` at all. Gives `None` if the mount
    /// has stopped.
    pub fn lock(&self, wanted: impl Fn(&Tree) -> Option<Vec<Ino>>) -> Option<Lock<'_>> {
        let key = |ino: Ino| {
            if ino.is_live() || ino.snapshots_of().is_some() { ino } else { ino.snapshot().ino(Ino::ROOT) }
        };
        let wanted =
            || wanted(&self.model.borrow()).map(|inodes| BTreeSet::from_iter(inodes.into_iter().map(key)));
        scheduler::wait(None, || {
            !self.is_all_locked.get() && wanted().is_none_or(|it| it.is_disjoint(&self.locked.borrow()))
        });
        let lock = Lock { mount: self, inodes: wanted() };
        match &lock.inodes {
            Some(inodes) => self.locked.borrow_mut().extend(inodes),
            None => {
                self.is_all_locked.set(true);
                scheduler::wait(None, || self.locked.borrow().is_empty());
            }
        }
        self.fs.volume.counters.calls.add(1);
        self.calls.set(self.calls.get() + 1);
        (!self.has_stopped()).then_some(lock)
    }

    /// The value of a call that only a fault may fail.
    #[track_caller]
    pub fn expect<T>(&self, what: impl Debug, result: Result<T>) -> Option<T> {
        result.inspect_err(|error| assert!(self.has_stopped(), "{what:?} has failed: {error}")).ok()
    }

    /// Runs a call that promises, if it succeeds, that all before it is on disk.
    pub fn sync<T>(&self, call: impl FnOnce() -> Result<T>) -> Result<T> {
        let (start, lost) = (self.history.borrow_mut().tick(), self.lost_write());
        let value = call()?;
        assert_eq!(lost, None, "a sync has succeeded after this had failed");
        self.history.borrow_mut().note_sync(start);
        Ok(value)
    }

    /// A failure after which nobody knows what the disk has of the data.
    pub fn lost_write(&self) -> Option<(&'static str, Role)> {
        let is_of_data = |role| matches!(role, Role::Database | Role::Log | Role::Pack | Role::OpenFolder);
        self.disk
            .state()
            .failures
            .iter()
            .copied()
            .skip(self.failures_at_start)
            .find(|(_, role)| is_of_data(*role))
    }

    pub fn corner_if(&self, condition: bool) {
        self.is_cornered.set(self.is_cornered.get() || condition);
    }

    /// Whether even the reserve may not do.
    pub fn is_cornered(&self) -> bool {
        self.is_cornered.get() || self.disk.state().has_failed_reserve()
    }

    /// While most of the reserve is gone: what other programs take of the disk, and the size of the database.
    pub fn database_on_last_reserve(&self) -> Option<(u64, u64)> {
        let (size, layout) = (self.fs.volume.db.lock().size().ok()?, &self.fs.volume.layout);
        let lent =
            [layout.reserve(), layout.database().with_extension("db-wal")].map(|path| disk_usage(&path));
        let (is_cornered, disk) = (self.is_cornered(), self.disk.state());
        let is_low = disk.free() + disk.held + lent[0] + lent[1] < disk.capacity / 32;
        (is_low && !is_cornered).then_some((disk.others, size))
    }

    pub fn is_short_since(&self, time: Duration) -> bool {
        self.mix.cap.is_some() || self.disk.state().is_short_since(time)
    }

    pub fn is_scanning_since(&self, time: Duration) -> bool {
        self.hindrances.borrow().iter().any(|span| span.end >= time)
    }

    /// Makes an operation of both the filesystem and the model, unless its inodes are gone. Gives what
    /// [`Op::play`] does, if it has succeeded.
    pub fn play(&self, op: &Op) -> Option<u64> {
        let _lock = self.lock(|model| model.locked_by(op))?;
        let is_gone = |dataset| !self.model.borrow().datasets.contains_key(dataset);
        if Tree::named_by(op).into_iter().any(|ino| self.model.borrow().node(ino).is_none())
            || matches!(op, Op::Snapshot { title: (dataset, _) } | Op::CloseSnapshots { dataset, .. } if is_gone(dataset))
        {
            return None;
        }
        let (start, times) = (self.history.borrow_mut().tick(), (Time::now(), scheduler::elapsed()));
        let result = op.play(&self.fs);
        log::trace!("{op:?} gives {result:?}");
        let goes_in_steps = matches!(op, Op::Rollback { .. } | Op::Purge { .. } | Op::DeleteDataset { .. });
        if goes_in_steps && !self.mix.may_lack_room() && result.is_err() && self.has_stopped() {
            self.unfinished.replace(Some(op.clone()));
            return None;
        }
        let choices = self.choices(op, &result);
        let planned = model::plan(&self.model.borrow(), &self.as_made(op, &result), &choices);
        let errno = result
            .as_ref()
            .err()
            .map(|error| if matches!(error, Error::Refused(_)) { REFUSED } else { error.errno() });
        match (planned, errno) {
            (Ok(facts), None) if choices.is_made || !op.is_durable() => self.apply(op, facts, start, times.0),
            (Err(refusals), Some(errno)) if refusals.contains(&errno) => {}
            (Ok(facts), Some(_)) if self.has_stopped() => self.leave_open(op, facts, start, &choices),
            (Err(_), Some(_)) if self.has_stopped() => {}
            (planned, Some(libc::ENOSPC)) if self.may_lack_room(op, times.1) => {
                if let Some(facts) = planned.ok().and_then(|facts| self.made_of(op, facts, start, &choices)) {
                    self.record(op, self.verified(facts, times.0), start, false);
                }
            }
            (planned, _) => {
                panic!("{op:?} gives {result:?}, but the model {:?}", planned.map(|_| "succeeds"))
            }
        }
        result.ok()
    }

    /// Makes a command of the model, if the mount has finished it.
    pub fn catch_up(&self, op: &Op) {
        let (choices, start) = (self.choices(op, &Ok(0)), self.history.borrow_mut().tick());
        let planned = model::plan(&self.model.borrow(), op, &choices);
        if let Some(facts) = planned.ok().filter(|_| choices.is_made) {
            self.apply(op, facts, start, Time::default());
        }
    }

    /// Whatever fills the disk, there is room to delete a snapshot; and any file, if no snapshot or scan is in the way.
    fn may_lack_room(&self, op: &Op, began: Duration) -> bool {
        let is_promised = match op {
            Op::DeleteSnapshot { .. } | Op::Hold { .. } => true,
            Op::Remove { .. } => self.model.borrow().snapshots.is_empty() && !self.is_scanning_since(began),
            _ => false,
        };
        self.is_short_since(began) && (!is_promised || self.is_cornered())
    }

    /// A copy may be short if it has met a fault.
    fn as_made(&self, op: &Op, result: &Result<u64>) -> Op {
        let (Op::Copy { from, to, len }, Ok(copied)) = (op, result) else { return op.clone() };
        let whole = self.model.borrow().node(from.0).unwrap().contents.len().saturating_sub(from.1).min(*len);
        let has_quota = self.model.borrow().datasets.values().any(|it| it.quota.is_some());
        let may_be_short = has_quota || self.mix.may_lack_room() || self.has_stopped();
        assert!(
            *copied == whole || (may_be_short && (1..whole).contains(copied)),
            "{op:?} has copied {copied}"
        );
        Op::Copy { from: *from, to: *to, len: *copied }
    }

    fn find(&self, Place(folder, name): &Place) -> Option<Ino> {
        let found = tree::list(&self.fs, *folder).ok()?.into_iter().find(|entry| entry.name == *name);
        found.map(|entry| entry.inode.ino)
    }

    fn choices(&self, op: &Op, result: &Result<u64>) -> Choices {
        // Until it is known: no inode has this number.
        let mut choices = Choices { born: Ino(u32::MAX.into()), ..Choices::default() };
        match (op, result) {
            (Op::Make { .. } | Op::MakeUnnamed { .. }, Ok(ino)) => choices.born = Ino(*ino),
            (Op::Rename { from, hides: true, .. }, Ok(_)) => {
                choices.born = self.find(from).unwrap_or(choices.born)
            }
            (Op::Snapshot { title: (dataset, _) }, _) => choices.snapshot = self.new_snapshot(*dataset),
            (Op::Rollback { path, title }, _) => {
                let model = self.model.borrow().clone();
                choices.snapshot = self.new_snapshot(model.dataset_along(path));
                if let Some(top) = model.find_in(title, path).filter(|_| choices.snapshot.is_some()) {
                    let copy = self.fs.resolve(&path.joined(), &Default::default()).unwrap().ino;
                    choices.restored = self.restored(&model.snapshots[title].tree, top, copy);
                }
            }
            (Op::CreateDataset { name, .. }, _) => {
                choices.born = self.find(&Place(Ino::ROOT, name.clone())).unwrap_or(choices.born);
                choices.dataset = self.fs.locate(name).unwrap_or_default().dataset.id;
            }
            (Op::Clone { source, place }, _) if self.model.borrow().at(place).is_none() => {
                let mut pairs = Vec::from_iter(self.find(place).map(|copy| (source.number(), copy)));
                while let Some((original, copy)) = pairs.pop() {
                    choices.copies.insert(original, copy);
                    let (entries, model) =
                        (tree::list(&self.fs, copy).unwrap_or_default(), self.model.borrow());
                    let original =
                        |name| model.of(*source).unwrap().entry(original, name).expect("an original");
                    pairs.extend(entries.iter().map(|entry| (original(&entry.name), entry.inode.ino)));
                }
            }
            _ => {}
        }
        choices.is_made = self.is_made(op, &choices);
        choices
    }

    /// One that the model does not have yet.
    fn new_snapshot(&self, dataset: DatasetId) -> Option<(Name, SnapshotId)> {
        let mut all = self.fs.snapshot_refs(dataset).ok()?.into_iter();
        let new = all.find(|it| !self.model.borrow().snapshots.contains_key(&(dataset, it.name.clone())))?;
        Some((new.name, SnapshotId(new.id)))
    }

    /// The live inode of each name that a snapshot has below `top`.
    fn restored(&self, old: &Tree, top: Ino, copy: Ino) -> Copies {
        let (mut copies, mut pairs) = (Copies::from([((top, Name::new()), copy)]), vec![(top, copy)]);
        while let Some((original, copy)) = pairs.pop() {
            for entry in tree::list(&self.fs, copy).unwrap_or_default() {
                pairs.push((old.entry(original, &entry.name).expect("an original"), entry.inode.ino));
                copies.insert((original, entry.name), entry.inode.ino);
            }
        }
        copies
    }

    fn is_made(&self, op: &Op, choices: &Choices) -> bool {
        let snapshot = |(dataset, name): &Title| self.fs.snapshot_ref(*dataset, name).ok();
        let dataset = |name| self.fs.locate(name).unwrap_or_default().dataset.id;
        match op {
            Op::Clone { .. } => !choices.copies.is_empty(),
            Op::Snapshot { .. } | Op::Rollback { .. } => choices.snapshot.is_some(),
            Op::DeleteSnapshot { title } => snapshot(title).is_none(),
            Op::Hold { title, is_held } => snapshot(title).is_some_and(|it| it.is_held == *is_held),
            Op::Purge { path } => self.is_nowhere(path),
            Op::CreateDataset { .. } => choices.dataset != DatasetId::WHOLE,
            Op::SetQuota { name, quota } => {
                let id = dataset(name);
                self.fs.volume.db.lock().dataset(id).is_ok_and(|it| it.quota == *quota)
            }
            Op::DeleteDataset { name, .. } => dataset(name) == DatasetId::WHOLE,
            _ => false,
        }
    }

    /// Whether no tree has it any more that has it in the model.
    fn is_nowhere(&self, path: &Path) -> bool {
        let (model, Some((name, above))) = (self.model.borrow().clone(), path.0.split_last()) else {
            return false;
        };
        let in_snapshots = model.snapshots.iter().flat_map(|(title, it)| {
            model.holders_of(path, title).into_iter().map(|folder| it.id.ino(folder))
        });
        let mut folders = in_snapshots.chain(model.descend(Ino::ROOT, above));
        folders.all(|folder| self.find(&Place(folder, name.clone())).is_none())
    }

    fn apply(&self, op: &Op, facts: Vec<Fact>, start: Tick, began: Time) {
        if let (Op::MakeUnnamed { .. }, Some(Fact::Node(ino, _))) = (op, facts.last()) {
            self.open.borrow_mut().insert(*ino, 1);
        }
        self.record(op, self.verified(facts, began), start, op.is_durable());
    }

    /// What there is of an operation that has found no room.
    fn made_of(&self, op: &Op, facts: Vec<Fact>, start: Tick, choices: &Choices) -> Option<Vec<Fact>> {
        let Some((ino, old, new)) = self.slices(op, &facts) else {
            return choices.is_made.then_some(facts);
        };
        let Some(found) = self.expect(op, self.fs.stat(ino).and_then(|inode| Node::read(&self.fs, &inode)))
        else {
            self.leave_open(op, facts, start, choices);
            return None;
        };
        assert!(found.contents.is_between(&old.contents, &new.contents), "{op:?} has left {found:?}");
        Some(vec![Fact::Node(ino, Some(Node { contents: found.contents, mtime: found.mtime, ..old }))])
    }

    fn slices(&self, op: &Op, facts: &[Fact]) -> Option<(Ino, Node, Node)> {
        facts.iter().find_map(|fact| match fact {
            Fact::Node(ino, Some(new)) if op.sliced_file() == Some(*ino) => {
                Some((*ino, self.model.borrow().nodes[ino].clone(), new.clone()))
            }
            _ => None,
        })
    }

    /// For an operation that has failed as the mount stopped. The model stays as it is.
    fn leave_open(&self, op: &Op, mut facts: Vec<Fact>, start: Tick, choices: &Choices) {
        let sliced = self.slices(op, &facts);
        facts = if choices.is_made { self.verified(facts, Time::default()) } else { Vec::new() };
        let mut after = self.model.borrow().clone();
        facts.into_iter().for_each(|fact| _ = after.set(fact));
        let delta = after.digest - self.model.borrow().digest;
        self.history.borrow_mut().record(Event { start, end: None, delta, is_durable: false, sliced });
    }

    /// Compares the inodes with what `stat` says, and takes the time of the operation from there.
    fn verified(&self, mut facts: Vec<Fact>, began: Time) -> Vec<Fact> {
        for fact in &mut facts {
            let Fact::Node(ino, known @ Some(_)) = fact else { continue };
            let is_open = self.open.borrow().contains_key(ino);
            let Some(node) = known.take().filter(|node| node.links > 0 || is_open) else { continue };
            let inode =
                self.fs.stat(*ino).unwrap_or_else(|error| panic!("{ino} cannot be looked at: {error}"));
            let is_now = node.mtime == NOW && (began..=Time::now()).contains(&inode.mtime);
            let node = Node { mtime: if is_now { inode.mtime } else { node.mtime }, ..node };
            assert_eq!(
                (node.clone().with_attributes(&inode), inode.size),
                (node.clone(), node.contents.len()),
                "{ino}"
            );
            *known = Some(node);
        }
        facts
    }

    fn record(&self, op: &Op, facts: Vec<Fact>, start: Tick, is_durable: bool) {
        let (sliced, history) = (self.slices(op, &facts), &mut *self.history.borrow_mut());
        let model = &mut *self.model.borrow_mut();
        for fact in &facts {
            if let Fact::Node(ino, Some(node)) = fact {
                self.raced.borrow_mut().entry(*ino).and_modify(|held| held.push(node.contents.clone()));
                self.mix.damage.inspect(|_| self.record.borrow_mut().note_form(*ino, node));
            }
        }
        let before = model.digest;
        facts.into_iter().for_each(|fact| _ = model.set(fact));
        let end = Some((history.tick(), scheduler::elapsed()));
        history.record(Event { start, end, delta: model.digest - before, is_durable, sliced });
    }
}
