//! Making a path what it was in a snapshot, after a snapshot of the present.

mod plan;

use std::cell::RefCell;

use self::plan::{Plan, Step};
use super::compare::Attributes;
use super::diff::{Change, Difference};
use super::directories::attach;
use super::paths::{Name, Paths, names_of};
use super::removal::{move_folder, remove};
use super::snapshots::{SnapshotRef, name_from_time, referred_to, require_history};
use super::steps::{Intent, Need, Steps};
use super::trees::{Copies, Notify, Outdated};
use super::{Fs, METADATA_ROOM};
use crate::error::{Error, Result};
use crate::escape;
use crate::meta::{DatasetId, Ino, Inode, Meta, Role, Snapshot, SnapshotId, Time};
use crate::progress::Progress;

/// The inodes of a large folder lie in another order than its names, so each may bring a page or two to its commit.
const LOG_PER_INODE: u64 = 8 << 10;

impl Fs {
    /// Reports what [`Self::roll_back`] would remove, add and change, with paths from the root of the filesystem. A
    /// folder stands for all that is in it.
    pub fn foresee_rollback(
        &self,
        (path, snapshot): (&[u8], &SnapshotRef),
        progress: &Progress,
        report: &mut dyn FnMut(Difference) -> Result<()>,
    ) -> Result<()> {
        let view = &self.volume.view()?;
        require_history(view)?;
        let plan = Plan::new(view, path, referred_to(view, snapshot)?, None)?;
        let mut paths = Paths::new(view, Ino::ROOT);
        progress.begin("comparing", 0);
        plan.each_step(&|| progress.advance(1), |step| {
            let (change, (folder, name), inode) = match step {
                Step::Remove(name, live) => (Change::Removed, name.clone(), live),
                Step::Restore(name, old) => (Change::Added, name.clone(), old),
                // As in `diff`, a folder's times do not count.
                Step::Reset { live, old } if Attributes::of(view, live)? == Attributes::of(view, old)? => {
                    return Ok(());
                }
                Step::Reset { live, .. } => {
                    (Change::Changed, names_of(view, live)?.pop().unwrap_or((Ino::ROOT, Vec::new())), live)
                }
            };
            report(Difference::new(change, inode.kind(), &paths.of(folder, &name)?))
        })
    }

    /// Gives the name of the snapshot that it has taken first.
    pub fn roll_back(
        &self,
        (path, snapshot): (&[u8], &SnapshotRef),
        progress: &Progress,
        notify: Notify<'_>,
    ) -> Result<Vec<u8>> {
        let taken = RefCell::new(None);
        let prepare = |before: &Meta, dataset| {
            self.require_no_transfer(dataset)?;
            if before.dataset(dataset)?.role != Role::Writable {
                return Err(Error::Refused(
                    "that lies in a replica, which is read-only; `oncefs dataset set --writable` ends that"
                        .into(),
                ));
            }
            let saved = self.volume.db.lock().epoch().0;
            taken.replace(Some((dataset, self.save_present(dataset, "before-rollback")?)));
            Ok(Some(Intent::Rollback { path: path.to_vec(), snapshot: snapshot.id, saved }))
        };
        let find = |before: &Meta| referred_to(before, snapshot);
        let outcome = self.roll_back_as(
            Rollback { path, find: &find, saved: None, role: None },
            prepare,
            progress,
            notify,
        );
        let (dataset, name) = taken.take().unwrap_or_default();
        if !name.is_empty() {
            notify(Outdated::Name(dataset.folder(), &name));
        }
        match outcome {
            Err(Error::Partial(cause)) => Err(Error::Partial(format!(
                "{cause}. The snapshot `{}` has what was there before",
                escape::name(&name)
            ))),
            outcome => outcome.map(|()| name),
        }
    }

    /// Takes a snapshot whose name is `prefix` and the time, and gives that. The gate must be closed.
    pub(super) fn save_present(&self, dataset: DatasetId, prefix: &str) -> Result<Vec<u8>> {
        let names = Vec::from_iter(self.volume.db.lock().snapshots(dataset)?.into_iter().map(|it| it.name));
        let name = name_from_time(prefix, Time::now().seconds, &names);
        self.add_snapshot(dataset, &name, None).map(|()| name)
    }

    pub(super) fn finish_rollback(
        &self,
        path: &[u8],
        snapshot: SnapshotId,
        saved: SnapshotId,
        progress: &Progress,
    ) -> Result<()> {
        let find = |before: &Meta| {
            let lost = || Error::Refused("a snapshot that it needs is gone".into());
            before.snapshot(saved)?.and(before.snapshot(snapshot)?).ok_or_else(lost)
        };
        let intent = Intent::Rollback { path: path.to_vec(), snapshot: snapshot.0, saved: saved.0 };
        let rollback = Rollback { path, find: &find, saved: Some(saved), role: None };
        self.roll_back_as(rollback, |_, _| Ok(Some(intent.clone())), progress, &|_| {})
    }

    /// `prepare` is given the dataset that the path lies in, and runs with the gate closed.
    pub(super) fn roll_back_as(
        &self,
        rollback: Rollback<'_>,
        prepare: impl Fn(&Meta, DatasetId) -> Result<Option<Intent>>,
        progress: &Progress,
        notify: Notify<'_>,
    ) -> Result<()> {
        let command = |steps: &Steps<'_>| {
            self.volume.admit(METADATA_ROOM)?;
            let view = steps.view()?;
            let plan = rollback.plan(&view)?;
            steps.enter("comparing");
            plan.each_step(&|| steps.advance(1), |_| Ok(()))?;
            steps.begin("removing what is new", || prepare(&view, plan.dataset))?;
            drop(plan);
            drop(view);
            // Anew, so that it keeps no open file which a mount would replace after a crash.
            let view = steps.view()?;
            let plan = rollback.plan(&view)?;
            carry_out(&plan, steps)?;
            rollback.role.map_or(Ok(()), |role| {
                steps.change(Need::Removing, |meta| meta.change_dataset(plan.dataset, |it| it.role = role))
            })
        };
        // Each live inode may go, and each of the snapshot's come back. The plan says why if there is no such snapshot.
        let old = self.volume.db.read(|meta| (rollback.find)(meta)).map_or(0, |it| it.files);
        let inodes = self.volume.db.lock().totals.inodes.0.saturating_add(old);
        self.in_steps((rollback.path, progress, notify), inodes.saturating_mul(LOG_PER_INODE), command)
    }
}

/// What to roll back, and to what.
pub(super) struct Rollback<'a> {
    pub path: &'a [u8],
    /// Gives the snapshot to go back to.
    pub find: &'a dyn Fn(&Meta) -> Result<Snapshot>,
    /// The snapshot that was taken first, if the rollback has begun before a crash.
    pub saved: Option<SnapshotId>,
    /// What the dataset gets at the end.
    pub role: Option<Role>,
}

impl Rollback<'_> {
    fn plan<'a>(&self, view: &'a Meta) -> Result<Plan<'a>> {
        Plan::new(view, self.path, (self.find)(view)?, self.saved)
    }
}

fn carry_out(plan: &Plan<'_>, steps: &Steps<'_>) -> Result<()> {
    let advance = &|| steps.advance(1);
    plan.each_step(advance, |step| {
        let Step::Remove((folder, name), _) = step else { return Ok(()) };
        remove(steps, (*folder, name), &|folder| plan.parking_for(folder), |_| Ok(()))
    })?;
    steps.enter("restoring");
    let mut restorer = Restorer { steps, plan, copies: steps.fs.copies() };
    plan.each_step(advance, |step| match step {
        Step::Remove(..) => Ok(()),
        Step::Restore(name, old) => restorer.restore(name, old),
        Step::Reset { live, old } => {
            steps.outdate(Outdated::Attributes(live.ino));
            steps.change(Need::Adding, |meta| reset(meta, live.ino, old))
        }
    })
}

fn reset(meta: &mut Meta, ino: Ino, old: &Inode) -> Result<()> {
    let mut live = meta.inode(ino)?;
    if meta.xattr_digest(ino)? != meta.xattr_digest(old.ino)? {
        meta.xattr_names(ino)?.iter().try_for_each(|name| meta.remove_xattr(ino, name).map(drop))?;
        for name in meta.xattr_names(old.ino)? {
            meta.set_xattr(ino, &name, &meta.xattr(old.ino, &name)?.unwrap_or_default())?;
        }
    }
    (live.mode, live.uid, live.gid, live.flags) = (old.mode, old.uid, old.gid, old.flags);
    (live.atime, live.mtime, live.ctime) = (old.atime, old.mtime, Time::now());
    meta.save(&mut live)
}

struct Restorer<'a> {
    steps: &'a Steps<'a>,
    plan: &'a Plan<'a>,
    copies: Copies,
}

impl Restorer<'_> {
    /// With all that the snapshot has below it.
    fn restore(&mut self, (folder, name): &Name, old: &Inode) -> Result<()> {
        let Some(copy) = self.enter(*folder, name, old)? else { return Ok(()) };
        self.steps.fs.walk((old.ino, copy), |folder, it| self.enter(folder, &it.name, &it.inode))
    }

    /// Gives the name to the inode if that is kept, and otherwise to a copy. Returns the copy if it is a folder, to be filled.
    fn enter(&mut self, folder: Ino, name: &[u8], old: &Inode) -> Result<Option<Ino>> {
        let db = &self.steps.fs.volume.db;
        let (dataset, number) = (db.lock().inode(folder)?.dataset, old.ino.number());
        let mut known = self.copies.find(old, dataset)?;
        if known.is_none() && old.links > 1 && self.plan.is_kept(old)? {
            // No hard link leads from one dataset to another.
            known = (old.is_directory() || db.lock().inode(number)?.dataset == dataset).then_some(number);
            self.steps.fs.fence.relinked.lock().insert(number.0);
        }
        let (is_moved, mut ino) = (known.is_some() && old.is_directory(), number);
        let parked = if is_moved { db.read(|meta| meta.names(&meta.inode(number)?))?.pop() } else { None };
        let entered = self.steps.change(Need::Adding, |meta| {
            if is_moved {
                return move_folder(meta, number, (folder, name));
            }
            let mut inode = match known {
                Some(ino) => meta.inode(ino)?,
                None => meta.copy_inode(old, dataset)?,
            };
            let mut parent = meta.inode(folder)?;
            (inode.ctime, parent.ctime) = (Time::now(), Time::now());
            attach(meta, &mut parent, name, &mut inode)?;
            ino = inode.ino;
            meta.save(&mut parent)
        });
        if let Some((parking, name)) = parked {
            self.steps.outdate_name((parking, &name), ino);
        }
        self.steps.outdate_name((folder, name), ino);
        entered?;
        self.copies.note(old, dataset, ino)?;
        Ok((old.is_directory() && !is_moved).then_some(ino))
    }
}
