//! Taking a path out of the live tree and out of every snapshot. The next collection wipes what is left of it in
//! the store's files.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::Fs;
use super::directories::touch;
use super::paths::{LivePath, Name, Paths, linked, linked_at};
use super::removal::remove;
use super::snapshots::{require_history, require_not_held};
use super::steps::{Intent, Need, Steps};
use super::trees::{Notify, Outdated};
use crate::error::{Error, Result};
use crate::escape;
use crate::meta::{DatasetId, HistoryPurge, Ino, Inode, Kind, Meta, Snapshot, SnapshotId};
use crate::progress::Progress;

const MAX_OTHER_NAMES: usize = 20;

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Purge {
    /// Oldest first.
    pub purged: Vec<Purged>,
    /// Some other paths of the same files and folders, escaped. They stay.
    pub other_names: Vec<String>,
    /// How many more there are.
    pub more_names: usize,
}

/// A folder stands for all that is in it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Purged {
    /// Escaped, from the root of the filesystem.
    pub path: String,
    #[serde(rename = "type")]
    pub kind: Kind,
    pub size: u64,
}

/// Where one tree has the path.
struct Sighting {
    /// `None` for the live tree.
    snapshot: Option<Snapshot>,
    folder: Inode,
    inode: Inode,
}

struct Plan {
    dataset: DatasetId,
    name: Vec<u8>,
    /// Oldest first.
    sightings: Vec<Sighting>,
    /// Each folder, by its number in the live tree, with epochs in which every snapshot that sees it has it on the path.
    spans: Vec<(Ino, Range<SnapshotId>)>,
}

impl Plan {
    fn new(view: &Meta, path: &[u8]) -> Result<Self> {
        let plan = Self::of_what_is_left(view, path)?;
        if plan.sightings.is_empty() {
            return Err(Error::Refused(format!(
                "there is no {}, now or in any snapshot; if it is deleted already, `oncefs gc --wipe` wipes what is \
                 left of it",
                escape::name(path)
            )));
        }
        Ok(plan)
    }

    fn of_what_is_left(view: &Meta, path: &[u8]) -> Result<Self> {
        require_history(view)?;
        let (place, shown) = (LivePath::new(view, path)?, escape::name(path));
        let Some(name) = place.in_dataset().last() else {
            return Err(Error::Refused(format!(
                "{shown} is the root of a dataset or of the filesystem; name something in it, or use `oncefs dataset delete`"
            )));
        };
        let mut sightings = Vec::<Sighting>::new();
        for snapshot in view.snapshots_covering(place.dataset.id)?.into_iter().map(Some).chain([None]) {
            for (top, names) in place.starts_in(snapshot.as_ref()) {
                let folder = linked_at(view, top, &names[..names.len() - 1])?;
                let Some((folder, inode)) = folder.zip(linked_at(view, top, names)?) else { continue };
                snapshot.iter().try_for_each(|snapshot| require_not_held(view, snapshot))?;
                if sightings.last().is_none_or(|last| last.folder.ino != folder.ino) {
                    sightings.push(Sighting { snapshot: snapshot.clone(), folder, inode });
                }
            }
        }
        Ok(Self {
            dataset: place.dataset.id,
            name: name.to_vec(),
            spans: spans_of(view, &sightings)?,
            sightings,
        })
    }

    fn describe(&self, view: &Meta) -> Result<Purge> {
        let path = |snapshot: Option<&Snapshot>, folder: Ino, name: &[u8]| {
            let (top, root) = snapshot
                .map_or(Ok((Vec::new(), Ino::ROOT)), |it| view.path_of(it).map(|top| (top, it.root)))?;
            Ok::<_, Error>(escape::name(&[top, Paths::new(view, root).of(folder, name)?].concat()))
        };
        let mut purge = Purge::default();
        for Sighting { snapshot, folder, inode } in &self.sightings {
            let path = path(snapshot.as_ref(), folder.ino, &self.name)?;
            purge.purged.push(Purged { path, kind: inode.kind(), size: inode.size });
        }
        let others = self.other_names(view)?;
        purge.more_names = others.len().saturating_sub(MAX_OTHER_NAMES);
        for ((folder, name), tree) in others.into_iter().take(MAX_OTHER_NAMES) {
            let folder = tree.as_ref().map_or(folder, |it| it.id.ino(folder));
            purge.other_names.push(path(tree.as_ref(), folder, &name)?);
        }
        Ok(purge)
    }

    /// Where else any tree has one of its inodes, or its name in one of its folders. Each comes with the newest such tree.
    fn other_names(&self, view: &Meta) -> Result<BTreeMap<Name, Option<Snapshot>>> {
        let seen = BTreeSet::from_iter(self.sightings.iter().map(|it| it.folder.ino));
        let numbers = self
            .sightings
            .iter()
            .flat_map(|it| [(it.inode.ino.number(), false), (it.folder.ino.number(), true)]);
        let (snapshots, mut others) = (view.all_snapshots()?, BTreeMap::new());
        for (number, is_its_folder) in BTreeSet::from_iter(numbers) {
            let lifetime = view.lifetime(number)?;
            for tree in snapshots.iter().filter(|it| lifetime.contains(&it.id)).map(Some).chain([None]) {
                let inode = linked(view, tree.map_or(number, |it| it.id.ino(number)))?;
                let names = match inode.filter(|inode| tree.is_none_or(|it| it.dataset.covers(inode.dataset)))
                {
                    Some(folder) if is_its_folder => Vec::from_iter(
                        view.entry(folder.ino, &self.name)?.map(|_| (folder.ino, self.name.clone())),
                    ),
                    Some(inode) if tree.is_none_or(|it| it.root != inode.ino) => view.names(&inode)?,
                    _ => Vec::new(),
                };
                for (folder, name) in
                    names.into_iter().filter(|(folder, name)| *name != self.name || !seen.contains(folder))
                {
                    others.insert((folder.number(), name), tree.cloned());
                }
            }
        }
        Ok(others)
    }
}

/// Snapshots that follow each other share rows, and so are cut at one go.
fn spans_of(view: &Meta, sightings: &[Sighting]) -> Result<Vec<(Ino, Range<SnapshotId>)>> {
    let (all, mut spans) = (view.all_snapshots()?, BTreeMap::<Ino, Vec<Range<SnapshotId>>>::new());
    for Sighting { folder, .. } in sightings.iter().filter(|it| it.snapshot.is_some()) {
        let (id, spans) = (folder.ino.snapshot(), spans.entry(folder.ino.number()).or_default());
        let before = match folder.ino.number() {
            // The name may have been that of a dataset, whose own snapshots must keep all of it.
            Ino::ROOT => all[..all.partition_point(|it| it.id < id)].last().map(|it| it.id),
            _ => view.snapshot_before(folder.dataset, id)?,
        };
        match spans.last_mut() {
            Some(last) if before.is_some_and(|before| before.next() == last.end) => last.end = id.next(),
            _ => spans.push(id..id.next()),
        }
    }
    Ok(spans
        .into_iter()
        .flat_map(|(folder, spans)| spans.into_iter().map(move |span| (folder, span)))
        .collect())
}

impl Fs {
    /// What [`Self::purge`] would do.
    pub fn foresee_purge(&self, path: &[u8]) -> Result<Purge> {
        let view = &self.volume.view()?;
        Plan::new(view, path)?.describe(view)
    }

    /// It changes nothing if a snapshot that has the path is held.
    pub fn purge(&self, path: &[u8], progress: &Progress, notify: Notify<'_>) -> Result<Purge> {
        let mut purge = Purge::default();
        let plan = |view: &Meta| {
            let plan = Plan::new(view, path)?;
            purge = plan.describe(view)?;
            Ok(plan)
        };
        self.purge_as(plan, path, progress, notify).map(|()| purge)
    }

    pub(super) fn finish_purge(&self, path: &[u8], progress: &Progress) -> Result<()> {
        self.purge_as(|view| Plan::of_what_is_left(view, path), path, progress, &|_| {})
    }

    fn purge_as(
        &self,
        mut plan: impl FnMut(&Meta) -> Result<Plan>,
        path: &[u8],
        progress: &Progress,
        notify: Notify<'_>,
    ) -> Result<()> {
        let command = |steps: &Steps<'_>| {
            let plan = plan(&steps.view()?)?;
            self.require_no_transfer(plan.dataset)?;
            plan.sightings.iter().for_each(|it| steps.outdate(Outdated::Name(it.folder.ino, &plan.name)));
            let cut = self.cut_out(&plan, path, steps);
            // After a failure too, since the next attempt does not meet them again.
            let relinked = self.fence.relinked.lock().clone();
            *self.purged.lock() |= relinked;
            cut
        };
        self.in_steps((path, progress, notify), 0, command)
    }

    /// Has the next collection wipe, as after a purge.
    pub fn ask_for_wipe(&self) -> Result<()> {
        self.volume.admit_without_rows()?;
        self.volume.change(count_purge)
    }

    /// The snapshots come first, so that the history need not take what the live tree loses.
    fn cut_out(&self, plan: &Plan, path: &[u8], steps: &Steps<'_>) -> Result<()> {
        steps.begin("purging", || {
            let mut snapshots = plan.sightings.iter().filter_map(|it| it.snapshot.as_ref());
            self.volume.db.change(|meta| snapshots.try_for_each(|it| meta.revise_snapshot(it)))?;
            Ok(Some(Intent::Purge { path: path.to_vec() }))
        })?;
        for (folder, epochs) in &plan.spans {
            let history = &mut HistoryPurge::new(*folder, &plan.name, epochs.clone());
            let mut goes_on = Ok(true);
            while let Ok(true) = goes_on {
                goes_on = steps.change(Need::Removing, |meta| meta.go_on_purging(history));
            }
            // One that was deleted earlier may be open too.
            *self.purged.lock() |= &history.inodes;
            goes_on?;
        }
        for Sighting { folder, .. } in plan.sightings.iter().filter(|it| it.snapshot.is_none()) {
            remove(steps, (folder.ino, &plan.name), &|_| Ok(None), |meta| touch(meta, folder.ino))?;
        }
        steps.change(Need::Removing, count_purge)
    }

    /// Reaps, and says whether a purged file is left because a program has it open.
    pub(super) fn reap_purged(&self, progress: &Progress) -> Result<bool> {
        self.reap(progress)?;
        let inodes = self.purged.lock().clone();
        for ino in inodes.iter().map(Ino) {
            if self.volume.db.read(|meta| is_left(meta, ino))? {
                return Ok(true);
            }
            self.purged.lock().remove(ino.0);
        }
        Ok(false)
    }
}

/// The kernel may keep a deleted folder for as long as it likes, and that has nothing to wipe but xattrs.
fn is_left(meta: &Meta, ino: Ino) -> Result<bool> {
    Ok(meta.is_orphan(ino)?
        && (meta.find_inode(ino)?.is_none_or(|it| !it.is_directory()) || !meta.xattr_names(ino)?.is_empty()))
}

fn count_purge(meta: &mut Meta) -> Result<()> {
    meta.totals.purges += 1;
    meta.save_totals()
}
