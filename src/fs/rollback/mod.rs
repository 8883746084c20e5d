//! Making a path what it was in a snapshot, in one commit with a snapshot of the present.

mod plan;

use std::cell::RefCell;

use self::plan::{Plan, Step};
use super::compare::Attributes;
use super::diff::{Change, Difference};
use super::directories::attach;
use super::paths::{Name, Paths, names_of};
use super::snapshots::{SnapshotRef, name_from_time, referred_to, require_history};
use super::trees::{Copies, Notify, Outdated, Remover};
use super::{Fs, METADATA_ROOM};
use crate::error::{Error, Result};
use crate::meta::{DatasetId, Ino, Inode, Meta, Role, Time};
use crate::progress::Progress;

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
        let (plan, mut paths) =
            (Plan::new(view, path, referred_to(view, snapshot)?)?, Paths::new(view, Ino::ROOT));
        progress.begin("comparing", 0);
        plan.each_step(progress, |step| {
            let (change, (folder, name), inode) = match step {
                Step::Remove(name, live) => {
                    plan.dataset_lost_with(live).map(|_| (Change::Removed, name.clone(), live))?
                }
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
        to: (&[u8], &SnapshotRef),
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
            taken.replace(Some((dataset, self.save_present(dataset, "before-rollback")?)));
            Ok(())
        };
        let outcome = self.roll_back_after(prepare, to, progress, notify);
        let (dataset, name) = taken.take().unwrap_or_default();
        if !name.is_empty() {
            notify(Outdated::Name(dataset.folder(), &name));
        }
        outcome.map(|()| name)
    }

    /// Takes a snapshot whose name is `prefix` and the time, and gives that. The gate must be closed.
    pub(super) fn save_present(&self, dataset: DatasetId, prefix: &str) -> Result<Vec<u8>> {
        let names = Vec::from_iter(self.volume.db.lock().snapshots(dataset)?.into_iter().map(|it| it.name));
        let name = name_from_time(prefix, Time::now().seconds, &names);
        self.add_snapshot(dataset, &name, None).map(|()| name)
    }

    /// `prepare` is given the dataset that the path lies in. What it changes is part of the same commit.
    pub(super) fn roll_back_after(
        &self,
        prepare: impl Fn(&Meta, DatasetId) -> Result<()>,
        (path, snapshot): (&[u8], &SnapshotRef),
        progress: &Progress,
        notify: Notify<'_>,
    ) -> Result<()> {
        let change = |before: &Meta, remover: &mut Remover<'_>| {
            self.volume.admit(METADATA_ROOM)?;
            let plan = Plan::new(before, path, referred_to(before, snapshot)?)?;
            prepare(before, plan.dataset)?;
            self.carry_out(&plan, remover, progress)
        };
        let tell = |before: &Meta| {
            let plan = Plan::new(before, path, referred_to(before, snapshot)?)?;
            plan.each_step(&Progress::default(), |step| {
                notify(match step {
                    Step::Remove((folder, name), _) | Step::Restore((folder, name), _) => {
                        Outdated::Name(*folder, name)
                    }
                    Step::Reset { live, .. } => Outdated::Attributes(live.ino),
                });
                Ok(())
            })
        };
        self.replace_names(progress, notify, change, tell)
    }

    fn carry_out(&self, plan: &Plan<'_>, remover: &mut Remover<'_>, progress: &Progress) -> Result<()> {
        let db = &self.volume.db;
        progress.begin("removing what is new", 0);
        plan.each_step(progress, |step| {
            let Step::Remove((folder, name), live) = step else { return Ok(()) };
            let lost = plan.dataset_lost_with(live)?;
            remover.remove(*folder, name, &|folder| plan.is_kept(folder))?;
            lost.map_or(Ok(()), |id| db.change(|meta| meta.remove_dataset(id)))
        })?;
        progress.begin("restoring", 0);
        let mut restorer = Restorer { fs: self, plan, copies: self.copies(), progress, remover };
        plan.each_step(progress, |step| match step {
            Step::Remove(..) => Ok(()),
            Step::Restore(name, old) => restorer.restore(name, old),
            Step::Reset { live, old } => {
                self.volume.admit(METADATA_ROOM).and_then(|()| db.change(|meta| reset(meta, live.ino, old)))
            }
        })?;
        self.volume.admit(METADATA_ROOM)
    }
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

struct Restorer<'a, 'b> {
    fs: &'a Fs,
    plan: &'a Plan<'a>,
    copies: Copies,
    progress: &'a Progress,
    /// It tells the kernel of the files whose link counts have changed.
    remover: &'a mut Remover<'b>,
}

impl Restorer<'_, '_> {
    /// With all that the snapshot has below it.
    fn restore(&mut self, (folder, name): &Name, old: &Inode) -> Result<()> {
        let (fs, copy) = (self.fs, self.enter(*folder, name, old)?);
        copy.map_or(Ok(()), |copy| {
            fs.walk((old.ino, copy), |folder, it| self.enter(folder, &it.name, &it.inode))
        })
    }

    /// Gives the name to the inode if that is kept, and otherwise to a copy. Gives that if it is a folder, to be filled.
    fn enter(&mut self, folder: Ino, name: &[u8], old: &Inode) -> Result<Option<Ino>> {
        let db = &self.fs.volume.db;
        self.fs.volume.admit(METADATA_ROOM).and_then(|()| self.progress.advance(1))?;
        let (dataset, number) = (db.lock().inode(folder)?.dataset, old.ino.number());
        let mut known = self.copies.find(old, dataset)?;
        if known.is_none() && old.links > 1 && self.plan.is_kept(old)? {
            // No hard link leads from one dataset to another.
            known = (old.is_directory() || db.lock().inode(number)?.dataset == dataset).then_some(number);
            self.remover.relinked.insert(number.0);
        }
        let ino = db.change(|meta| {
            let mut inode = match known {
                Some(ino) => meta.inode(ino)?,
                None => meta.copy_inode(old, dataset)?,
            };
            let mut parent = meta.inode(folder)?;
            (inode.ctime, parent.ctime) = (Time::now(), Time::now());
            if known.is_some() && old.is_directory() {
                parent.links = parent.links.saturating_add(1);
                meta.enter(folder, name, &mut inode)?;
            } else {
                attach(meta, &mut parent, name, &mut inode)?;
            }
            meta.save(&mut parent).map(|()| inode.ino)
        })?;
        self.copies.note(old, dataset, ino)?;
        Ok((known.is_none() && old.is_directory()).then_some(ino))
    }
}
