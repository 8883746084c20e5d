//! Replicas: datasets that only a transfer changes.

use roaring::RoaringTreemap;
use serde::{Deserialize, Serialize};

use super::compare::Attributes;
use super::datasets::named;
use super::paths::{linked, names_of};
use super::rollback::Rollback;
use super::snapshots::referred_to;
use super::trees::{Notify, Outdated};
use super::{Fs, METADATA_ROOM};
use crate::error::{Error, Result, require};
use crate::meta::{Dataset, DatasetId, Ino, Kind, Meta, Role, Snapshot};
use crate::progress::Progress;

/// What `dataset set` can change, beside the quota.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Setting {
    Writable,
    ReadOnly,
    AllowSetuid(bool),
}

/// While it lasts, no other command changes the dataset's live tree.
pub(super) struct Transfer<'a> {
    fs: &'a Fs,
    pub dataset: DatasetId,
}

impl Drop for Transfer<'_> {
    fn drop(&mut self) {
        self.fs.receiving.lock().remove(&self.dataset);
    }
}

fn in_transfer() -> Error {
    Error::Refused("`oncefs replicate` is changing that just now; try again once it has ended".into())
}

impl Fs {
    /// `None` while there is another. It waits for a command that has begun.
    pub(super) fn begin_transfer(&self, dataset: DatasetId) -> Option<Transfer<'_>> {
        let _no_command = self.drafts.lock();
        let is_free = self.receiving.lock().insert(dataset);
        is_free.then(|| Transfer { fs: self, dataset })
    }

    /// For a command that changes what the snapshots of `dataset` see. It must have excluded clones.
    pub(super) fn require_no_transfer(&self, dataset: DatasetId) -> Result<()> {
        if self.receiving.lock().iter().any(|it| dataset.covers(*it)) { Err(in_transfer()) } else { Ok(()) }
    }

    /// Whether the live tree has anything that `snapshot` has not, or lacks anything. Without one: whether it has a file.
    pub(super) fn has_changed_since(
        &self,
        view: &Meta,
        dataset: &Dataset,
        snapshot: Option<&Snapshot>,
    ) -> Result<bool> {
        let Some(snapshot) = snapshot else { return view.has_entries(dataset.root) };
        // Collection touches the files that it cuts anew, and the root may be renamed.
        let is_same = |number: Ino| match (linked(view, snapshot.id.ino(number))?, linked(view, number)?) {
            (Some(old), Some(live)) => Ok(old.mtime == live.mtime
                && (number == dataset.root || names_of(view, &old)? == names_of(view, &live)?)
                && Attributes::of(view, &old)? == Attributes::of(view, &live)?
                && self.has_same_contents(view, &old, &live, &Progress::default())?),
            (old, live) => Ok::<_, Error>(old.is_none() && live.is_none()),
        };
        // Only an error ends the visit early.
        let stop_at_change = |number| require(is_same(number)?, libc::EEXIST);
        match view.each_touched_inode(snapshot, None, stop_at_change) {
            Err(Error::Posix(libc::EEXIST)) => Ok(true),
            ended => ended.map(|()| false),
        }
    }

    /// With an empty name, for the whole filesystem. Gives the name of a snapshot that it has had to take.
    pub fn set_dataset(
        &self,
        name: &[u8],
        setting: Setting,
        progress: &Progress,
        notify: Notify<'_>,
    ) -> Result<Option<Vec<u8>>> {
        let (db, mut taken) = (&self.volume.db, None);
        let find =
            |meta: &Meta| if name.is_empty() { meta.dataset(DatasetId::WHOLE) } else { named(meta, name) };
        let dataset = find(&db.lock())?;
        if (setting, dataset.role) == (Setting::Writable, Role::Unfinished) {
            return self.abandon_transfer(dataset.id, Role::Writable, progress, notify).map(|()| None);
        }
        let outcome = self.all_or_nothing(|| {
            self.require_no_transfer(dataset.id).and_then(|()| self.volume.admit(METADATA_ROOM))?;
            let mut new = db.lock().dataset(dataset.id)?;
            match (setting, new.role) {
                (Setting::AllowSetuid(allows), _) => new.allows_setuid = Some(allows),
                (Setting::Writable, Role::Replica) => new.role = Role::Writable,
                (Setting::ReadOnly, Role::Writable) => {
                    let view = &db.view()?;
                    require_no_datasets_within(view, &new)?;
                    if self.has_changed_since(view, &new, view.newest_snapshot(new.id)?.as_ref())? {
                        taken = Some(self.save_present(new.id, "before-read-only")?);
                    }
                    new.role = Role::Replica;
                }
                _ => {}
            }
            db.change(|meta| meta.change_dataset(new.id, |it| *it = new))
        });
        if let Some(name) = &taken {
            notify(Outdated::Name(dataset.id.folder(), name));
        }
        outcome.map(|()| taken)
    }

    /// Empties the files that transfers have left between two snapshots, so that a full disk has room for another.
    pub(super) fn empty_leftovers(&self, transfer: &Transfer<'_>, progress: &Progress) -> Result<()> {
        let (db, id, mut leftovers) = (&self.volume.db, transfer.dataset, RoaringTreemap::new());
        let view = self.volume.view()?;
        let mut note = |ino: Ino| {
            leftovers.insert(ino.0);
            progress.advance(0)
        };
        match (view.dataset(id)?, view.newest_snapshot(id)?) {
            (dataset, _) if dataset.role != Role::Unfinished => {}
            (_, Some(newest)) => view.each_touched_inode(&newest, None, note)?,
            (dataset, None) => self.walk((dataset.root, ()), |(), entry| note(entry.inode.ino).map(Some))?,
        }
        drop(view);
        for ino in leftovers.iter().map(Ino) {
            let file = db.read(|meta| linked(meta, ino))?.filter(|it| it.kind() == Kind::File && it.size > 0);
            let Some(file) = file else { continue };
            self.admit_removal(|meta| meta.is_in_snapshot(ino, 0..file.size))?;
            self.make_hole(ino, 0..file.size)?;
            self.volume.change(|meta| {
                let mut file = meta.inode(ino)?;
                (file.size, file.holes) = (0, 0);
                meta.save(&mut file)
            })?;
        }
        Ok(())
    }

    /// Makes a replica what its newest snapshot has, and gives it a role.
    pub(super) fn abandon_transfer(
        &self,
        id: DatasetId,
        role: Role,
        progress: &Progress,
        notify: Notify<'_>,
    ) -> Result<()> {
        let db = &self.volume.db;
        let name = if id == DatasetId::WHOLE { Vec::new() } else { db.lock().dataset_name(id)? };
        let newest = db.lock().newest_snapshot(id)?.ok_or_else(|| {
            Error::Refused(
                "this replica has no snapshot, and some of its files are incomplete; let `oncefs replicate` finish, or \
                 copy out what you need"
                    .into(),
            )
        })?;
        let transfer = self.begin_transfer(id).ok_or_else(in_transfer)?;
        self.empty_leftovers(&transfer, progress)?;
        let prepare = |before: &Meta, id| {
            if before.newest_snapshot(id)?.as_ref() != Some(&newest)
                || before.dataset(id)?.role != Role::Unfinished
            {
                return Err(Error::Refused("the replica has just changed; try again".into()));
            }
            // After a crash it is only unfinished still.
            Ok(None)
        };
        let find = |before: &Meta| referred_to(before, &newest.clone().into());
        self.roll_back_as(
            Rollback { path: &name, find: &find, saved: None, role: Some(role) },
            prepare,
            progress,
            notify,
        )
    }
}

/// A transfer to the whole filesystem would replace them.
pub(super) fn require_no_datasets_within(meta: &Meta, dataset: &Dataset) -> Result<()> {
    if dataset.id != DatasetId::WHOLE || meta.datasets().next().is_none() {
        return Ok(());
    }
    Err(Error::Refused(
        "a filesystem that has datasets cannot be a replica as a whole; name a dataset in it, or use a new store".into(),
    ))
}
