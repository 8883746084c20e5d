//! A program that uses the mount: single calls, bursts of them, pauses, and commands.

use std::collections::BTreeMap;
use std::rc::Rc;
use std::time::Duration;

use super::super::tree::{self, Fact, Name, Node, Tree};
use super::dice::Dice;
use super::differences;
use super::mix::{Activity, MIB, Theme};
use super::mount::Mount;
use super::op::{Data, Op, Place};
use crate::error::{Error, Result};
use crate::fs::{Changes, Comparison, Requester, Version};
use crate::meta::{Ino, Kind};
use crate::progress::Progress;
use crate::settings::Level;
use crate::testing::{noise, prose, scheduler};
use crate::volume::Whence;

pub struct Caller {
    pub mount: Rc<Mount>,
    pub dice: Dice,
}

impl Caller {
    pub fn run(mut self) {
        for _ in 0..self.mount.mix.activities {
            let activity = self.mount.mix.draw(&mut self.dice.random);
            let before = self.mount.database_on_last_reserve();
            self.pursue(activity);
            // If it went on, no room would be left to delete a snapshot. A few pages can split while others empty.
            if let Some((before, after)) = before.zip(self.mount.database_on_last_reserve()) {
                let has_grown = after.0 == before.0 && after.1 > before.1 + (24 << 10);
                assert!(!has_grown, "{activity:?} has made the database grow into the last of the reserve");
            }
            if self.mount.has_stopped() {
                return;
            }
        }
    }

    /// `None` if it has been cut short.
    fn pursue(&mut self, activity: Activity) -> Option<()> {
        let mount = &*Rc::clone(&self.mount);
        let (fs, progress) = (&mount.fs, &Progress::default());
        let op = self.dice.op(activity, &mount.model.borrow());
        match activity {
            Activity::Open => self.open(),
            Activity::Close => self.close(),
            Activity::Look => self.look(),
            Activity::Race => self.race(),
            Activity::Fsync => self.fsync(),
            Activity::Pause => self.pause(mount.mix.longest_pause),
            Activity::CopyTree => self.copy_tree(),
            Activity::RemoveTree => self.remove_tree(),
            Activity::ChangeTree => self.change_tree(),
            Activity::CopyLargeFile => self.copy_large_file(),
            Activity::Rebuild => self.rebuild(),
            Activity::Diff => self.diff(),
            Activity::Versions => self.versions(),
            Activity::Du => self.du(),
            Activity::Gc if mount.mix.cap.is_some() && self.dice.one_in(2) => {
                let size = mount.mix.cap.map(|cap| cap * self.dice.random.u64(1..=2));
                self.command(activity, || mount.sync(|| fs.resize(size))).map(drop)
            }
            Activity::Gc => {
                let level = self.dice.pick([None, None, Some(None), Some(Some(Level(3)))]);
                let collect =
                    || level.map_or_else(|| fs.gc(progress), |level| fs.recompress(level, progress));
                self.command(activity, || mount.sync(collect)).map(drop)
            }
            Activity::Check => {
                let (data, repairs) = (self.dice.random.bool(), self.dice.one_in(4));
                let check = || if repairs { fs.repair(data, progress) } else { fs.check(data, progress) };
                let report = self.command(activity, check)?;
                assert!(mount.mix.may_report(&report) || mount.has_stopped(), "{report:#?}");
                Some(())
            }
            Activity::Rest => {
                // It lasts until the next change.
                mount.hindrances.borrow_mut().push(scheduler::elapsed()..Duration::MAX);
                self.command(activity, || mount.sync(|| fs.rest(progress)))
            }
            Activity::SetClock => {
                let _lock = mount.lock(|_| None)?;
                let most = self.dice.pick([10, 4000, 100 * 86_400]);
                scheduler::shift_time_of_day(self.dice.random.i64(-most..most));
                mount.hindrances.borrow_mut().push(scheduler::elapsed()..scheduler::elapsed());
                Some(())
            }
            Activity::FillDisk => self.fill_disk(),
            Activity::EmptyDisk => {
                mount.disk.state().empty();
                Some(())
            }
            Activity::Damage => {
                mount.record.borrow_mut().strike(&mount.disk, &mount.mix, true);
                Some(())
            }
            _ => mount.play(&op?).map(drop),
        }
    }

    /// Runs a command that changes no file, beside whatever else goes on.
    fn command<T>(&self, what: Activity, run: impl FnOnce() -> Result<T>) -> Option<T> {
        let hindrances = &self.mount.hindrances;
        let place = hindrances.borrow().len();
        hindrances.borrow_mut().push(scheduler::elapsed()..Duration::MAX);
        let failures = || self.mount.disk.state().failures.len();
        let (began, failed_before, result) = (scheduler::elapsed(), failures(), run());
        hindrances.borrow_mut()[place].end = scheduler::elapsed();
        log::trace!("{what:?} gives {:?}", result.as_ref().map(drop));
        let lacks_room =
            |error: &Error| error.errno() == libc::ENOSPC || error.to_string().contains("no room");
        // Recompression needs room for a whole pack.
        let may_move_much = self.mount.mix.theme == Theme::LargeFiles && self.mount.mix.may_lack_room();
        match result {
            Err(error) if lacks_room(&error) && (self.mount.is_short_since(began) || may_move_much) => None,
            // A repair that cannot put back the file `format` says so, and the mount goes on.
            Err(error) if self.mount.mix.damage.is_some() && failures() > failed_before => {
                log::error!("{error}");
                None
            }
            result => self.mount.expect(what, result),
        }
    }

    fn fsync(&self) -> Option<()> {
        let mount = &self.mount;
        let _lock = mount.lock(|_| Some(Vec::new()))?;
        match mount.sync(|| mount.fs.fsync()) {
            Err(error) if error.is_no_room() && mount.is_cornered() => None,
            synced => mount.expect("fsync", synced),
        }
    }

    /// As many last a tenth of the `longest` as a hundredth, and so on.
    fn pause(&mut self, longest: Duration) -> Option<()> {
        let seconds = (longest.as_secs_f64() * 20.0).powf(self.dice.random.f64()) / 20.0;
        scheduler::sleep(Duration::from_secs_f64(if self.dice.one_in(4) {
            longest.as_secs_f64()
        } else {
            seconds
        }));
        Some(())
    }

    fn fill_disk(&self) -> Option<()> {
        let mount = &self.mount;
        if mount.mix.fills_suddenly {
            mount.corner_if(true);
            mount.disk.state().fill();
            return Some(());
        }
        let _lock = mount.lock(|_| None)?;
        // It comes when no commit or collection is drawing on the reserve.
        let _paused = mount.fs.collector.pause(&mount.fs.volume);
        let settled = mount.sync(|| mount.fs.volume.trim_log());
        mount.corner_if(!settled.is_ok_and(|is_empty| is_empty));
        mount.disk.state().fill();
        Some(())
    }

    fn open(&mut self) -> Option<()> {
        let (mount, place) = (&self.mount, self.dice.old_place(&self.mount.model.borrow()));
        let _lock = mount.lock(|model| Some(model.at(&place).into_iter().chain([place.0]).collect()))?;
        mount.model.borrow().node(place.0)?;
        let found = mount.expect(&place, mount.fs.lookup(place.0, &place.1))?.map(|inode| inode.ino);
        assert_eq!(found, mount.model.borrow().at(&place), "{place:?}");
        *mount.open.borrow_mut().entry(found?).or_default() += 1;
        Some(())
    }

    fn close(&mut self) -> Option<()> {
        let (mount, ino) = (&self.mount, *self.dice.random.choice(self.mount.open.borrow().keys())?);
        let _lock = mount.lock(|_| Some(vec![ino]))?;
        let is_unborn = ino.is_live() && mount.model.borrow().node(ino).is_none();
        (!is_unborn && !mount.raced.borrow().contains_key(&ino)).then_some(())?;
        let count = mount.open.borrow_mut().remove(&ino)?;
        if ino.is_live() && mount.model.borrow().nodes[&ino].links == 0 {
            mount.model.borrow_mut().set(Fact::Node(ino, None));
        }
        mount.fs.forget(ino, count);
        Some(())
    }

    /// Reads a little of some inode, or all of it.
    fn look(&mut self) -> Option<()> {
        let (mount, dice) = (&self.mount, &mut self.dice);
        let kind = dice.pick([None, Some(Kind::File)]);
        let (fs, ino) = (&mount.fs, dice.inode(&mount.model.borrow(), kind));
        let _lock = mount.lock(|_| Some(vec![ino]))?;
        let node = mount.model.borrow().node(ino)?.clone();
        let (size, at, len) = (node.contents.len(), dice.offset(&mount.model.borrow(), ino), dice.len());
        if node.is_directory() {
            let listed = mount
                .expect(ino, tree::list(fs, ino))?
                .into_iter()
                .map(|it| (it.name, it.inode.ino.number()));
            let model = mount.model.borrow();
            let known = model.of(ino)?.children(ino.number()).map(|(name, ino)| (name.clone(), ino));
            assert_eq!(BTreeMap::from_iter(listed), BTreeMap::from_iter(known), "{ino}");
        }
        if node.kind() != Kind::File || (size < MIB && dice.one_in(4)) {
            assert_eq!(
                mount.expect(ino, fs.stat(ino).and_then(|inode| Node::read(fs, &inode)))?,
                node,
                "{ino}"
            );
            return Some(());
        }
        let read = mount.expect(ino, fs.read(ino, at, len as u32))?;
        assert!(
            read == node.contents.read(at.min(size)..(at + len).min(size)),
            "{len} bytes at {at} of {ino}"
        );
        // Seldom, since it has the file's writes stored.
        if at < size && dice.one_in(6) {
            let data = match fs.seek(ino, at, Whence::Data) {
                Err(Error::Posix(libc::ENXIO)) => size,
                data => mount.expect(ino, data)?,
            };
            let hole = mount.expect(ino, fs.seek(ino, at, Whence::Hole))?;
            let is_zero = |range| node.contents.read(range).iter().all(|byte| *byte == 0);
            assert!(is_zero(at..data) && is_zero(hole..size.min(hole + 1)), "a hole from {at} on in {ino}");
        }
        Some(())
    }

    /// Each byte must be one that the file has held at some time during the read.
    fn race(&mut self) -> Option<()> {
        let (mount, ino) = (&self.mount, self.dice.inode(&self.mount.model.borrow(), Some(Kind::File)));
        let lock = mount.lock(|_| Some(vec![ino]))?;
        let is_apt = |node: &&Node| node.kind() == Kind::File && node.links > 0 && ino.is_live();
        let contents = mount.model.borrow().node(ino).filter(is_apt)?.contents.clone();
        (!mount.raced.borrow().contains_key(&ino)).then_some(())?;
        mount.expect(ino, mount.fs.lookup(ino, b"."))?;
        *mount.open.borrow_mut().entry(ino).or_default() += 1;
        mount.raced.borrow_mut().insert(ino, vec![contents]);
        drop(lock);

        scheduler::be_slow(Duration::from_millis(self.dice.pick([0, 1, 100, 500])));
        let read = mount.fs.read(ino, 0, MIB as u32);
        scheduler::be_slow(Duration::ZERO);
        let lock = mount.lock(|_| Some(vec![ino]));
        let held = mount.raced.borrow_mut().remove(&ino)?;
        let (_lock, read) = (lock?, mount.expect(ino, read)?);
        let forms = Vec::from_iter(held.iter().map(|contents| contents.read(0..read.len() as u64)));
        assert!(
            held.iter().any(|contents| contents.len().min(MIB) <= read.len() as u64),
            "a short read of {ino}"
        );
        let was_held = |(at, byte): (usize, &u8)| forms.iter().any(|form| form[at] == *byte);
        assert!(
            forms.contains(&read) || read.iter().enumerate().all(was_held),
            "a read of {ino} beside its changes"
        );
        Some(())
    }

    fn make(&mut self, folder: Ino, kind: u32, name_len: usize) -> Option<Ino> {
        let name: Name = (0..name_len).map(|_| self.dice.random.alphanumeric() as u8).collect();
        self.mount.play(&Op::Make { place: Place(folder, name), mode: kind | 0o755, owner: (0, 0) }).map(Ino)
    }

    fn copy_tree(&mut self) -> Option<()> {
        let most = self.mount.mix.tree_files;
        if self.mount.model.borrow().nodes.len() > 2 * most as usize {
            return self.remove_tree();
        }
        let (name_len, longest) = (self.dice.pick([8, 200, 255]), self.dice.pick([0, 0, 300, 3000]));
        let has_xattrs = self.dice.one_in(6);
        let root = self.dice.root(&self.mount.model.borrow());
        let top = self.make(root, libc::S_IFDIR, 8)?;
        let mut folder = top;
        for _ in 0..self.dice.random.u32(most / 4..=most) {
            if self.dice.one_in(100) {
                folder = self.make(top, libc::S_IFDIR, 8)?;
            }
            let ino = self.make(folder, libc::S_IFREG, name_len)?;
            let len = self.dice.random.u64(..=longest);
            if len > 0 {
                let data = self.dice.data(len);
                let op = match has_xattrs {
                    true => Op::SetXattr { ino, name: b"user.a", value: Some(data) },
                    false => Op::Write { ino, at: 0, data, is_mapped: false },
                };
                self.mount.play(&op)?;
            }
        }
        Some(())
    }

    /// A folder in a root, and every name below it.
    fn some_tree(&mut self) -> Option<Vec<(Ino, Name, Ino)>> {
        let model = self.mount.model.borrow();
        let root = self.dice.root(&model);
        let tops = model.children(root).filter(|(_, ino)| model.nodes[ino].is_directory());
        let (name, top) = self.dice.random.choice(Vec::from_iter(tops))?;
        Some([vec![(root, name.clone(), top)], model.below(top)].concat())
    }

    fn remove_tree(&mut self) -> Option<()> {
        let mut refusals = 0;
        for (folder, name, ino) in self.some_tree()?.into_iter().rev() {
            let as_directory = self.mount.model.borrow().node(ino).is_some_and(Node::is_directory);
            refusals += u32::from(
                self.mount.play(&Op::Remove { place: Place(folder, name), as_directory }).is_none(),
            );
            (refusals < 20).then_some(())?;
        }
        Some(())
    }

    fn rebuild(&mut self) -> Option<()> {
        self.pause(self.mount.mix.longest_pause.min(Duration::from_secs(40)));
        for _ in 0..2 {
            self.copy_tree()?;
            self.remove_tree()?;
            self.pause(Duration::from_secs(1));
        }
        self.copy_tree()
    }

    /// As `rsync` does it: of one tree, or of all.
    fn change_tree(&mut self) -> Option<()> {
        let changes = Changes { mode: Some(self.dice.random.u32(..0o1000)), ..Changes::default() };
        let names = if self.dice.random.bool() {
            self.some_tree()?
        } else {
            self.mount.model.borrow().below(Ino::ROOT)
        };
        names.into_iter().try_for_each(|(.., ino)| self.mount.play(&Op::Change { ino, changes }).map(drop))
    }

    fn copy_large_file(&mut self) -> Option<()> {
        let sizes = self.mount.model.borrow().nodes.values().map(|node| node.contents.len()).sum::<u64>();
        (sizes < 40 * MIB).then_some(())?;
        let (ino, is_text) = (self.make(Ino::ROOT, libc::S_IFREG, 8)?, self.dice.random.bool());
        let (seed, most) = (self.dice.random.u64(..3) << 8, if is_text { 20 } else { 36 });
        for piece in 0..self.dice.random.u64(most / 2..=most) {
            let bytes =
                if is_text { prose(seed + piece, MIB as usize) } else { noise(seed + piece, MIB as usize) };
            self.mount.play(&Op::Write {
                ino,
                at: piece * MIB,
                data: Data(bytes.into()),
                is_mapped: false,
            })?;
        }
        Some(())
    }

    fn diff(&mut self) -> Option<()> {
        let mount = &*Rc::clone(&self.mount);
        let (first, second) =
            (self.dice.old_title(&mount.model.borrow()), self.dice.old_title(&mount.model.borrow()));
        let second = Some(second).filter(|second| second.0 == first.0 && !self.dice.one_in(3));
        let roots = |model: &Tree| {
            let root = |title| model.snapshots.get(title).map(|it| it.id.ino(it.root));
            Some([root(&first), root(second.as_ref()?)].into_iter().flatten().collect())
        };
        let _lock = mount.lock(roots)?;
        let side = |title| mount.model.borrow().snapshots.get(title).map(|it| Rc::clone(&it.tree));
        let (old, root) = (side(&first)?, mount.model.borrow().datasets[&first.0].root);
        let new = second.as_ref().map_or_else(|| Some(mount.model.borrow().clone().into()), side)?;
        let comparison = Comparison {
            dataset: first.0,
            first: &first.1,
            second: second.as_ref().map(|it| &it.1[..]),
            path: b"",
        };
        // Its reader may be slow, and all that time it holds its view of the database.
        let (mut found, mut delay) = (Vec::new(), Duration::from_secs(self.dice.pick([0, 0, 6, 100])));
        let report = &mut |difference| {
            scheduler::sleep(std::mem::take(&mut delay));
            found.push(difference);
            Ok(())
        };
        self.command(Activity::Diff, || mount.fs.diff(comparison, &Progress::default(), report))?;
        // Where there is no room to commit, it compares with the last commit.
        if !(mount.is_cornered() || mount.has_stopped()) {
            differences::verify(root, &old, &new, &found);
        }
        Some(())
    }

    fn versions(&mut self) -> Option<()> {
        let (mount, _lock) = (&self.mount, self.mount.lock(|_| None)?);
        let model = &mount.model.borrow().clone();
        let title = self.dice.old_title(model);
        let path = self.dice.path(model, &title, 3);
        let expected = differences::versions(model, &path);
        (!expected.is_empty()).then_some(())?;
        let found =
            self.command(Activity::Versions, || mount.fs.versions(&path.joined(), &Progress::default()))?;
        let trees =
            |it: Version| (it.whole_snapshots.len() + it.snapshots.len() + usize::from(it.current), it.size);
        if !(mount.is_cornered() || mount.has_stopped()) {
            assert_eq!(Vec::from_iter(found.into_iter().map(trees)), expected, "{path:?}");
        }
        Some(())
    }

    fn du(&self) -> Option<()> {
        let (mount, _lock) = (&self.mount, self.mount.lock(|_| None)?);
        let du = || mount.fs.du(&[Vec::new()], &Requester::default(), &Progress::default());
        let (usage, stats) =
            (self.command(Activity::Du, du)?.total, mount.expect("stats", mount.fs.stats(true))?);
        let datasets = self.command(Activity::Du, || mount.fs.datasets(&Progress::default()))?;
        let root = mount.model.borrow().datasets.values().last()?.root;
        let capacity = mount.expect("statfs", mount.fs.capacity(root))?;
        assert!(capacity.available <= capacity.total, "{capacity:?}");
        let model = mount.model.borrow();
        let files = model.nodes.values().filter(|node| node.kind() == Kind::File && node.links > 0);
        let sums = (files.clone().count() as u64, files.map(|node| node.contents.len()).sum::<u64>());
        if !(mount.is_cornered() || mount.has_stopped()) {
            assert_eq!([(usage.files, usage.logical_bytes), (stats.files, stats.logical_bytes)], [sums; 2]);
            assert_eq!(
                (stats.snapshots, datasets.len()),
                (model.snapshots.len() as u64, model.datasets.len() - 1)
            );
            for it in datasets {
                assert_eq!(it.logical_bytes, model.size_of(model.dataset_named(it.name.as_bytes()).unwrap()));
            }
        }
        Some(())
    }
}
