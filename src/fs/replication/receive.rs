//! The receiver: it decides what to ask for, and whether it may change its dataset at all.

use std::collections::VecDeque;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::super::METADATA_ROOM;
use super::super::link::{Link, Report};
use super::super::paths::{dataset_along, linked, names_in, path_in};
use super::super::replicas::Transfer;
use super::super::snapshots::{SnapshotInfo, name_from_time, require_history};
use super::super::trees::{Notify, Outdated};
use super::build::{Base, Builder};
use super::changes::touched;
use super::choice::{Pair, Sides};
use super::contents::{Importer, Order};
use super::feed::Feed;
use super::protocol::{Form, MAX_PATH, NONSENSE, Offer, Question, Record, explain, sensible};
use super::refusals::{require_acceptable, require_nothing_lost, require_related};
use super::tree::Tree;
use super::verify::verify;
use crate::error::{Error, Result, require};
use crate::fs::Fs;
use crate::meta::{Dataset, DatasetId, Ino, Lineage, Meta, Role, Scope};
use crate::progress::{Progress, Stage};
use crate::{escape, host};

/// Longer than a transfer whose link is dead takes to end.
const PATIENCE: Duration = Duration::from_secs(90);
const POLL: Duration = Duration::from_millis(100);
/// How often in a row a transfer starts over because a snapshot has changed under it.
const ATTEMPTS: u32 = 16;
const SPOILED_BYTES: usize = 256 << 10;
/// What a record that waits is taken to need, beside what it holds.
const RECORD_WEIGHT: usize = 512;

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Receiving {
    pub is_dry_run: bool,
    pub verifies: bool,
    /// The sender may use no bytes but those that it has sent to this very dataset.
    pub is_confined: bool,
}

/// A record that waits for its turn.
enum Step {
    Record(Record),
    Order(Order),
}

enum Progressed {
    /// It has its dataset to itself now, and has to look again.
    Claimed,
    Received,
    UpToDate,
}

struct Receiver<'a, 'b> {
    fs: &'a Fs,
    /// Empty for the whole filesystem.
    name: &'a [u8],
    how: Receiving,
    feed: Feed<'a, 'b>,
    progress: &'a Progress,
    notify: Notify<'a>,
    transfer: Option<Transfer<'a>>,
    /// An earlier transfer was cut short, and what it has left takes room.
    has_leftovers: bool,
    has_told_of_privileges: bool,
}

impl Fs {
    pub(in crate::fs) fn receive(
        &self,
        path: &[u8],
        how: Receiving,
        link: &mut Link<'_>,
        progress: &Progress,
        notify: Notify<'_>,
    ) -> Result<()> {
        require_history(&self.volume.db.lock())?;
        let name = match names_in(path)[..] {
            [] => b"",
            [name] => name,
            _ => {
                return Err(Error::Usage(format!(
                    "{} cannot be a dataset, which is a folder right in the root; give STORE/NAME or DIR/NAME",
                    escape::name(path)
                )));
            }
        };
        let mut receiver = Receiver {
            fs: self,
            name,
            how,
            feed: Feed::new(link),
            progress,
            notify,
            transfer: None,
            has_leftovers: false,
            has_told_of_privileges: false,
        };
        receiver.run().map_err(|error| match error {
            Error::Posix(libc::ENOSPC) => Error::Refused(
                "there is no room left; free some, and run the command again, which goes on from here".into(),
            ),
            Error::Posix(libc::ESTALE) => Error::Refused(
                "the snapshots or the dataset keep changing under the transfer; run the command again".into(),
            ),
            _ => explain(error),
        })
    }
}

fn info(offer: &Offer, name: &[u8]) -> SnapshotInfo {
    let Offer { created, files, logical_bytes, .. } = *offer;
    SnapshotInfo { name: escape::name(name), created, files, logical_bytes, held: false }
}

impl Receiver<'_, '_> {
    fn run(&mut self) -> Result<()> {
        // With a base, a file that has not changed would stay as damaged as it is.
        let (mut attempts, mut uses_base) = (1, !self.fs.volume.db.lock().totals.damaged);
        loop {
            let (lineage, offers) = self.feed.offers()?;
            if offers.is_empty() {
                return Err(Error::Refused(
                    "the source has no snapshot, and only those are sent; take one with `oncefs snapshot create`".into(),
                ));
            }
            let mut has_got_on = false;
            let outcome = loop {
                match self.receive_next(lineage, &offers, uses_base) {
                    Ok(Progressed::Claimed) => {}
                    Ok(Progressed::Received) => {
                        (has_got_on, uses_base, self.has_leftovers) = (true, true, false)
                    }
                    Ok(Progressed::UpToDate) if self.how.verifies => break self.verify(&offers),
                    outcome => break outcome.map(drop),
                }
            };
            attempts = if has_got_on { 1 } else { attempts + 1 };
            match outcome {
                Err(Error::Posix(libc::ESTALE)) if attempts <= ATTEMPTS => {}
                Err(Error::Posix(libc::ENAMETOOLONG)) if uses_base => uses_base = false,
                Err(Error::Posix(libc::ENOSPC)) if std::mem::take(&mut self.has_leftovers) => {
                    self.transfer.iter().try_for_each(|it| self.fs.empty_leftovers(it, self.progress))?;
                }
                _ => return outcome,
            }
        }
    }

    fn dataset(&self, meta: &Meta) -> Result<Option<Dataset>> {
        if let Some(transfer) = &self.transfer {
            return meta.dataset(transfer.dataset).map(Some);
        }
        let dataset = dataset_along(meta, &names_in(self.name))?;
        Ok(Some(dataset).filter(|it| self.name.is_empty() || it.id != DatasetId::WHOLE))
    }

    fn sides<'o>(&self, meta: &Meta, offers: &'o [Offer]) -> Result<Sides<'o>> {
        let own = self.dataset(meta)?.map_or(Ok(Vec::new()), |it| meta.snapshots(it.id))?;
        Ok(Sides::new(offers, own.into_iter().map(|it| (it.clone(), meta.identity(&it))).collect()))
    }

    fn receive_next(&mut self, lineage: Lineage, offers: &[Offer], uses_base: bool) -> Result<Progressed> {
        let (volume, db) = (&self.fs.volume, &self.fs.volume.db);
        let sides = self.sides(&db.lock(), offers)?;
        let meta = db.lock();
        require_related(&meta, self.name, self.dataset(&meta)?, lineage, &sides)?;
        drop(meta);
        let Some(offer) = sides.wanted().next() else { return self.tidy_up().map(|()| Progressed::UpToDate) };
        let Some(id) = self.transfer.as_ref().map(|it| it.dataset) else {
            let view = volume.view()?;
            require_nothing_lost(self.fs, &view, self.dataset(&view)?, &sides)?;
            drop(view);
            if self.how.is_dry_run {
                sides
                    .wanted()
                    .try_for_each(|it| self.feed.link.report(&Report::Snapshot(info(it, &it.name))))?;
                return Ok(Progressed::UpToDate);
            }
            return self.claim().map(|()| Progressed::Claimed);
        };
        let dataset = self.dataset(&db.lock())?;
        require_acceptable(offer, dataset)?;
        self.fs.admit_change()?;
        let no_clone = self.fs.exclude_clones()?;
        // With the gate closed, so that nothing is written between the look and the change.
        volume.commit_all_or_nothing(|| {
            if db.lock().dataset(id)?.role == Role::Writable {
                let view = db.view()?;
                require_nothing_lost(self.fs, &view, self.dataset(&view)?, &sides)?;
            }
            db.change(|meta| {
                meta.change_dataset(id, |it| {
                    (it.role, it.lineage) = (Role::Unfinished, Some(lineage));
                    it.allows_setuid.get_or_insert(false);
                })
            })
        })?;
        drop(no_clone);
        let scope = if self.how.is_confined { Scope::confined_to(id) } else { Scope::SHARED };
        let mut importer = Importer::new(self.fs, scope);
        let built = self.build(id, (offer, sides.base().filter(|_| uses_base)), &mut importer);
        let saved = importer.places.save();
        if let Err(failure) = built {
            // Whatever has arrived need not come again.
            saved.and_then(|()| self.fs.fsync()).unwrap_or_else(|error| log::info!("{error}"));
            return Err(failure);
        }
        saved.and_then(|()| self.conclude(id, offer)).map(|()| Progressed::Received)
    }

    /// The snapshot that a transfer was cut short in may be gone from the source.
    fn tidy_up(&mut self) -> Result<()> {
        let dataset = self.dataset(&self.fs.volume.db.lock())?;
        let Some(dataset) = dataset.filter(|it| it.role == Role::Unfinished && !self.how.is_dry_run) else {
            return Ok(());
        };
        self.transfer = None;
        match self.fs.require_no_transfer(dataset.id) {
            Ok(()) => self.fs.abandon_transfer(dataset.id, Role::Replica, self.progress, self.notify),
            Err(_) => Ok(()),
        }
    }

    /// Makes the dataset if need be, and waits until no other transfer has it.
    fn claim(&mut self) -> Result<()> {
        let (db, deadline) = (&self.fs.volume.db, host::now() + PATIENCE);
        if self.dataset(&db.lock())?.is_none() {
            self.fs.create_dataset(self.name, None, (0, 0), self.progress, self.notify)?;
        }
        let id = self.dataset(&db.lock())?.ok_or(Error::Posix(libc::ESTALE))?.id;
        while host::now() < deadline {
            if let Some(transfer) = self.fs.begin_transfer(id) {
                self.transfer = Some(transfer);
                self.has_leftovers = db.lock().dataset(id)?.role == Role::Unfinished;
                return Ok(());
            }
            self.progress.enter(Stage::waiting_for("another transfer to the same dataset"));
            self.feed.link.advance(self.progress, 0)?;
            host::sleep(POLL);
        }
        Err(Error::Refused(
            "another transfer to this dataset is under way; try again once it has ended".into(),
        ))
    }

    /// Tells the sender of all that the live tree no longer has as the base has it.
    fn start_from(&mut self, pair: Pair<'_>) -> Result<Base> {
        let (db, snapshot) = (&self.fs.volume.db, pair.own.clone());
        let (touched, mut paths, mut bytes) = (touched(self.fs, &snapshot, None)?, Vec::new(), 0);
        for number in touched.iter().map(Ino) {
            self.feed.link.advance(self.progress, 0)?;
            let path = db.read(|meta| {
                require(!meta.is_deleted(snapshot.id)?, libc::ESTALE)?;
                linked(meta, snapshot.id.ino(number))?.map(|old| path_in(meta, &snapshot, &old)).transpose()
            })?;
            let Some(path) = path else { continue };
            require(path.len() <= MAX_PATH, libc::ENAMETOOLONG)?;
            bytes += path.len() + size_of_val(&path);
            paths.push(path);
            if bytes > SPOILED_BYTES {
                self.feed.tell(&Question::Spoiled(std::mem::take(&mut paths)))?;
                bytes = 0;
            }
        }
        // A deletion takes away the rows that tell what is touched.
        require(!db.read(|meta| meta.is_deleted(snapshot.id))?, libc::ESTALE)?;
        self.feed.tell(&Question::Spoiled(paths)).map(|()| Base { snapshot, touched })
    }

    /// Makes the live tree what the snapshot has.
    fn build(
        &mut self,
        id: DatasetId,
        (offer, base): (&Offer, Option<Pair<'_>>),
        importer: &mut Importer<'_>,
    ) -> Result<()> {
        let (volume, stage) = (&self.fs.volume, format!("receiving {}", escape::name(&offer.name)));
        self.progress.begin(&stage, 0);
        self.feed.choose(offer.pick, base.map(|pair| pair.offer.pick), Form::Extents)?;
        let base = base.map(|pair| self.start_from(pair)).transpose()?;
        let dataset = volume.db.lock().dataset(id)?;
        let mut builder =
            Builder::new(self.fs, Tree::open(self.fs, dataset, self.notify)?, base, offer.logical_bytes);
        let (mut steps, mut weight, mut file) = (VecDeque::new(), 0, None);
        loop {
            while weight < volume.budget.dirty() / 2
                && let Some(record) = self.feed.next_record(steps.is_empty())?
            {
                let (step, bytes) = match record {
                    Record::Extents(stretch) => {
                        let order = importer.order(file.ok_or(NONSENSE)?, &stretch, &mut self.feed)?;
                        let bytes = order.weight();
                        (Step::Order(order), bytes)
                    }
                    _ => {
                        if let Record::Put(put) = &record
                            && file.replace(put.number).is_none()
                        {
                            self.progress.begin_bytes(&stage, self.feed.total);
                        }
                        let bytes = record.weight();
                        (Step::Record(record), bytes)
                    }
                };
                weight += RECORD_WEIGHT + bytes;
                steps.push_back((step, RECORD_WEIGHT + bytes));
            }
            let Some((step, bytes)) = steps.pop_front() else { break };
            let passed = match step {
                Step::Record(record) => builder.apply(record)?,
                Step::Order(order) => builder.fill((order.range.clone(), order.data()), |file| {
                    importer.store(file, &order, &mut self.feed)
                })?,
            };
            weight -= bytes;
            volume.counters.calls.add(1);
            self.feed.link.advance(self.progress, passed)?;
        }
        let has_privileges = builder.has_privileges && dataset.allows_setuid == Some(false);
        builder.finish()?.close(|| self.feed.link.advance(self.progress, 0))?;
        if has_privileges && !std::mem::replace(&mut self.has_told_of_privileges, true) {
            let notice =
                "its setuid programs and devices do not work until `oncefs dataset set --setuid allow`";
            self.feed.link.report(&Report::Notice(notice.into()))?;
        }
        Ok(())
    }

    /// Takes the snapshot. Until this commit, nothing of it counts.
    fn conclude(&mut self, id: DatasetId, offer: &Offer) -> Result<()> {
        let (db, mut name) = (&self.fs.volume.db, offer.name.clone());
        let no_clone = self.fs.exclude_clones()?;
        self.fs.admit(METADATA_ROOM)?;
        let taken = self.fs.volume.commit_with(|_| {
            let dataset = db.lock().dataset(id)?;
            sensible((dataset.files.0, dataset.logical_bytes.0) == (offer.files, offer.logical_bytes))?;
            if db.lock().snapshot_named(id, &name)?.is_some() {
                let taken = Vec::from_iter(db.lock().snapshots(id)?.into_iter().map(|it| it.name));
                let prefix = String::from_iter(String::from_utf8_lossy(&name).chars().take(50));
                name = name_from_time(&prefix, offer.created, &taken);
            }
            self.fs.add_snapshot(id, &name, Some(offer.created))?;
            db.change(|meta| {
                meta.mark_received(id, offer.pick.identity, offer.is_backdated)?;
                meta.change_dataset(id, |it| it.role = Role::Replica)
            })
        });
        drop(no_clone);
        (self.notify)(Outdated::Name(id.folder(), &name));
        taken?;
        if name != offer.name {
            let (old, new) = (escape::name(&offer.name), escape::name(&name));
            let notice = format!("it has another snapshot `{old}`, so the new one is called `{new}`");
            self.feed.link.report(&Report::Notice(notice))?;
        }
        self.feed.link.report(&Report::Snapshot(info(offer, &name)))
    }

    fn verify(&mut self, offers: &[Offer]) -> Result<()> {
        let sides = self.sides(&self.fs.volume.db.lock(), offers)?;
        verify(self.fs, &sides, &mut self.feed, self.progress)
    }
}
