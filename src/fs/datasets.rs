//! Making, listing and deleting datasets.

use serde::{Deserialize, Serialize};

use super::directories::{attach, child, directory, new_inode, touch};
use super::names::{SNAPSHOTS, check_name};
use super::paths::{dataset_along, names_in};
use super::removal::remove;
use super::snapshots::require_not_held;
use super::steps::{Intent, Steps};
use super::trees::{Notify, Outdated};
use super::{Fs, METADATA_ROOM, Requester, acl};
use crate::error::{Error, Result};
use crate::escape;
use crate::meta::{Dataset, DatasetId, Ino, Inode, Meta, Role, Snapshot};
use crate::progress::Progress;

/// The names of these fields are those of `dataset list --json` and `stats --json`, and stay as they are.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct DatasetInfo {
    /// Escaped.
    pub name: String,
    pub files: u64,
    pub logical_bytes: u64,
    pub quota_bytes: Option<u64>,
    pub snapshots: u64,
    /// Of the newest, as `prune` counts: its escaped name, and its time in seconds since 1970.
    pub newest_snapshot: Option<String>,
    pub newest_snapshot_created: Option<i64>,
    /// It is a replica.
    #[serde(default)]
    pub read_only: bool,
    /// A transfer to it is under way, or was cut short.
    #[serde(default)]
    pub unfinished: bool,
    /// What deleting it would free. Only `dataset list` finds that out.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub freeable_bytes: Option<u64>,
}

/// A dataset, for a caller who goes on to act on it.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct DatasetRef {
    pub id: DatasetId,
    /// Empty for the whole filesystem.
    pub name: Vec<u8>,
}

/// Where a path from the root lies.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Located {
    pub dataset: DatasetRef,
    pub exists: bool,
}

/// Sorted by name. `snapshots` are those of all datasets.
pub(super) fn describe(meta: &Meta, snapshots: &[Snapshot]) -> Result<Vec<(DatasetId, DatasetInfo)>> {
    let info = |it: &Dataset| {
        let name = escape::name(&meta.dataset_name(it.id)?);
        let (files, logical_bytes) = (it.files.0, it.logical_bytes.0);
        Ok((
            it.id,
            DatasetInfo {
                name,
                files,
                logical_bytes,
                quota_bytes: it.quota,
                read_only: it.role != Role::Writable,
                unfinished: it.role == Role::Unfinished,
                ..DatasetInfo::default()
            },
        ))
    };
    let mut all = meta.datasets().map(info).collect::<Result<Vec<_>>>()?;
    for snapshot in snapshots {
        if let Ok(place) = all.binary_search_by_key(&snapshot.dataset, |(id, _)| *id) {
            let ((_, info), created) = (&mut all[place], Some(snapshot.created.seconds));
            info.snapshots += 1;
            if !snapshot.is_backdated || created >= info.newest_snapshot_created {
                (info.newest_snapshot, info.newest_snapshot_created) =
                    (Some(escape::name(&snapshot.name)), created);
            }
        }
    }
    all.sort_by(|(_, a), (_, b)| a.name.cmp(&b.name));
    Ok(all)
}

pub(super) fn named(meta: &Meta, name: &[u8]) -> Result<Dataset> {
    let dataset = dataset_along(meta, &[name])?;
    if dataset.id == DatasetId::WHOLE {
        let shown = escape::name(name);
        return Err(Error::Refused(format!(
            "there is no dataset `{shown}`; `oncefs dataset list` shows them"
        )));
    }
    Ok(dataset)
}

impl Fs {
    pub fn locate(&self, path: &[u8]) -> Result<Located> {
        let (meta, names) = (&self.volume.db.lock(), names_in(path));
        let id = dataset_along(meta, &names)?.id;
        let name = if id == DatasetId::WHOLE { b"" } else { names[0] };
        let exists = match Self::resolve_in(meta, path, &Requester::default()) {
            Err(Error::Posix(_)) => false,
            found => found.map(|_| true)?,
        };
        Ok(Located { dataset: DatasetRef { id, name: name.to_vec() }, exists })
    }

    /// Makes a dataset of the folder `name` in the root. If there is none, it makes one for the `owner`, a user and a group.
    pub fn create_dataset(
        &self,
        name: &[u8],
        quota: Option<u64>,
        owner: (u32, u32),
        progress: &Progress,
        notify: Notify<'_>,
    ) -> Result<()> {
        let (db, shown) = (&self.volume.db, escape::name(name));
        if check_name(name).is_err() || name == SNAPSHOTS {
            return Err(Error::Usage(format!("`{shown}` cannot name a dataset; choose another name")));
        }
        let mut converted = None;
        let made = self.all_or_nothing(|| {
            self.volume.admit(METADATA_ROOM)?;
            let whole = db.lock().dataset(DatasetId::WHOLE)?;
            if whole.role != Role::Writable {
                return Err(Error::Refused(
                    "the whole filesystem is a replica; run `oncefs dataset set --writable` on its root first".into(),
                ));
            }
            let existing = child(&db.lock(), Ino::ROOT, name)?;
            converted = existing.as_ref().map(|root| root.ino);
            let root = match existing {
                Some(root) => require_convertible(&db.lock(), &root, &shown).map(|()| root)?,
                None => db.change(|meta| make_root(meta, name, owner))?,
            };
            let id = db.change(|meta| {
                let id = meta.add_dataset(root.ino)?;
                meta.move_into(id, &root)?;
                // What a folder holds is trusted no more for being a dataset.
                let allows_setuid = whole.allows_setuid.filter(|_| converted.is_some());
                meta.change_dataset(id, |it| (it.quota, it.allows_setuid) = (quota, allows_setuid)).map(|()| id)
            })?;
            self.take_in(id, root.ino, progress)
        });
        // To have the kernel drop the name of a folder that is in use would detach what is mounted in there.
        notify(converted.map_or(Outdated::Name(Ino::ROOT, name), |root| Outdated::Name(root, SNAPSHOTS)));
        made
    }

    /// Gives a new dataset all that lies below its root.
    fn take_in(&self, id: DatasetId, root: Ino, progress: &Progress) -> Result<()> {
        let (db, mut unmet_links) = (&self.volume.db, 0i64);
        progress.begin("taking in the files", 0);
        self.walk((root, ()), |(), entry| {
            self.volume.admit(METADATA_ROOM).and_then(|()| progress.advance(1))?;
            let is_new = db.change(|meta| meta.move_into(id, &entry.inode))?;
            if !entry.inode.is_directory() {
                unmet_links += if is_new { i64::from(entry.inode.links) - 1 } else { -1 };
            }
            Ok(Some(()))
        })?;
        if unmet_links == 0 {
            return self.volume.admit(METADATA_ROOM);
        }
        self.walk((root, ()), |(), entry| {
            let meta = db.lock();
            for (folder, _) in if entry.inode.is_directory() { Vec::new() } else { meta.names(&entry.inode)? } {
                if meta.inode(folder)?.dataset != id {
                    return Err(Error::Refused(format!(
                        "`{}` in that folder has a hard link outside it, which `find -inum {}` finds; replace that \
                         with a copy",
                        escape::name(&entry.name),
                        entry.inode.ino.0
                    )));
                }
            }
            progress.advance(0).map(Some)
        })
    }

    /// The quota may be less than what the dataset holds already.
    pub fn set_quota(&self, name: &[u8], quota: Option<u64>) -> Result<()> {
        let id = named(&self.volume.db.lock(), name)?.id;
        self.admit_change()?;
        self.volume.change(|meta| meta.change_dataset(id, |it| it.quota = quota))?;
        self.fsync()
    }

    /// With its files and snapshots, if it `is_forced`; but never a held one.
    pub fn delete_dataset(
        &self,
        name: &[u8],
        is_forced: bool,
        progress: &Progress,
        notify: Notify<'_>,
    ) -> Result<()> {
        let command = |steps: &Steps<'_>| {
            let (dataset, snapshots) = deletable(&steps.view()?, name, is_forced)?;
            self.require_no_transfer(dataset.id)?;
            snapshots.iter().for_each(|it| steps.outdate(Outdated::Name(dataset.id.folder(), &it.name)));
            steps.begin("deleting", || {
                self.volume.db.change(|meta| snapshots.iter().try_for_each(|it| meta.delete_snapshot(it)))?;
                Ok(Some(Intent::DeleteDataset { name: name.to_vec() }))
            })?;
            remove(steps, (Ino::ROOT, name), &|_| Ok(None), |meta| touch(meta, Ino::ROOT))
        };
        self.in_steps((name, progress, notify), 0, command)
    }

    pub(super) fn finish_deleting_dataset(&self, name: &[u8], progress: &Progress) -> Result<()> {
        let is_gone = self.locate(name)?.dataset.id == DatasetId::WHOLE;
        if is_gone { Ok(()) } else { self.delete_dataset(name, true, progress, &|_| {}) }
    }
}

fn require_convertible(meta: &Meta, folder: &Inode, shown: &str) -> Result<()> {
    let refusal = if !folder.is_directory() {
        "is not a folder; move it away, or choose another name"
    } else if meta.dataset_at(folder).is_some() {
        "is a dataset already; `oncefs dataset set` changes its quota"
    } else if meta.entry(folder.ino, SNAPSHOTS)?.is_some() {
        "has something named .snapshots, where its snapshots would show; rename that first"
    } else {
        return Ok(());
    };
    Err(Error::Refused(format!("`{shown}` {refusal}")))
}

fn make_root(meta: &mut Meta, name: &[u8], owner: (u32, u32)) -> Result<Inode> {
    let mut parent = directory(meta, Ino::ROOT)?;
    let mut root = new_inode(meta, &parent, libc::S_IFDIR | 0o777, owner)?;
    acl::inherit(meta, parent.ino, &mut root, 0o022)?;
    attach(meta, &mut parent, name, &mut root)?;
    parent.touch();
    meta.save(&mut parent).map(|()| root)
}

fn deletable(meta: &Meta, name: &[u8], is_forced: bool) -> Result<(Dataset, Vec<Snapshot>)> {
    let dataset = named(meta, name)?;
    let snapshots = meta.snapshots(dataset.id)?;
    if !is_forced && (!snapshots.is_empty() || meta.has_entries(dataset.root)?) {
        return Err(Error::Refused(format!(
            "the dataset `{}` has files or snapshots; --force deletes them with it",
            escape::name(name)
        )));
    }
    snapshots.iter().try_for_each(|snapshot| require_not_held(meta, snapshot))?;
    Ok((dataset, snapshots))
}
