//! Taking a path out of the live tree and out of every snapshot, in one commit. The next collection wipes what is left
//! of it in the store's files.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::Fs;
use super::paths::{LivePath, Paths, descend, linked};
use super::snapshots::{require_history, require_not_held};
use super::trees::{Notify, Outdated, Remover};
use crate::error::{Error, Result};
use crate::escape;
use crate::meta::{Ino, Inode, Kind, Meta, Snapshot, SnapshotId};
use crate::progress::Progress;

const MAX_OTHER_NAMES: usize = 20;

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Purge {
    /// Oldest first.
    pub purged: Vec<Purged>,
    /// Some other paths of the same files and folders, escaped. They stay.
    pub other_names: Vec<String>,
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
    name: Vec<u8>,
    /// Oldest first.
    sightings: Vec<Sighting>,
    /// Each folder, by its number in the live tree, with epochs in which every snapshot that sees it has it on the path.
    spans: Vec<(Ino, Range<SnapshotId>)>,
}

impl Plan {
    fn new(view: &Meta, path: &[u8]) -> Result<Self> {
        require_history(view)?;
        let (place, shown) = (LivePath::new(view, path)?, escape::name(path));
        let Some(name) = place.in_dataset().last() else {
            return Err(Error::Refused(format!(
                "{shown} is the root of a dataset or of the filesystem; name something in it, or use `oncefs dataset delete`"
            )));
        };
        let mut sightings = Vec::<Sighting>::new();
        for snapshot in view.snapshots_covering(place.dataset.id)?.into_iter().map(Some).chain([None]) {
            for (top, names) in
                snapshot.as_ref().map_or(vec![(Ino::ROOT, &place.names[..])], |it| place.starts_in(it))
            {
                let find = |names| descend(view, top, names)?.map_or(Ok(None), |ino| linked(view, ino));
                let Some((folder, inode)) = find(&names[..names.len() - 1])?.zip(find(names)?) else {
                    continue;
                };
                snapshot.iter().try_for_each(|snapshot| require_not_held(view, snapshot))?;
                if sightings.last().is_none_or(|last| last.folder.ino != folder.ino) {
                    sightings.push(Sighting { snapshot: snapshot.clone(), folder, inode });
                }
            }
        }
        if sightings.is_empty() {
            return Err(Error::Refused(format!("there is no {shown}, now or in any snapshot")));
        }
        Ok(Self { name: name.to_vec(), spans: spans_of(view, &sightings)?, sightings })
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
        let folders = BTreeSet::from_iter(self.sightings.iter().map(|it| it.folder.ino));
        let snapshots = view.all_snapshots()?;
        for number in BTreeSet::from_iter(self.sightings.iter().map(|it| it.inode.ino.number())) {
            let lifetime = view.lifetime(number)?;
            for tree in
                [None].into_iter().chain(snapshots.iter().filter(|it| lifetime.contains(&it.id)).map(Some))
            {
                let inode = linked(view, tree.map_or(number, |it| it.id.ino(number)))?;
                let is_inside = |inode: &Inode| {
                    tree.is_none_or(|it| it.dataset.covers(inode.dataset) && it.root != inode.ino)
                };
                for (folder, name) in
                    inode.filter(is_inside).map_or(Ok(Vec::new()), |inode| view.names(&inode))?
                {
                    if (name != self.name || !folders.contains(&folder))
                        && purge.other_names.len() < MAX_OTHER_NAMES
                    {
                        purge.other_names.push(path(tree, folder, &name)?);
                    }
                }
            }
        }
        Ok(purge)
    }
}

/// Snapshots that follow each other share rows, and so are cut at one go.
fn spans_of(view: &Meta, sightings: &[Sighting]) -> Result<Vec<(Ino, Range<SnapshotId>)>> {
    let mut spans = BTreeMap::<Ino, Vec<Range<SnapshotId>>>::new();
    for Sighting { folder, .. } in sightings.iter().filter(|it| it.snapshot.is_some()) {
        let (id, spans) = (folder.ino.snapshot(), spans.entry(folder.ino.number()).or_default());
        let before = view.snapshot_before(folder.dataset, id)?;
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
        let (mut remover, mut planned, mut purge) = (Remover::new(self, progress), None, Purge::default());
        let made = self.all_or_nothing(|| {
            let view = self.volume.db.view()?;
            let plan = planned.insert(Plan::new(&view, path)?);
            purge = plan.describe(&view)?;
            drop(view);
            self.cut_out(plan, &mut remover, progress)
        });
        if let Some(plan) = planned {
            // One that was deleted earlier may be open too.
            let files = plan.sightings.iter().map(|it| it.inode.ino.number().0);
            self.purged.lock().extend(remover.relinked.iter().chain(files));
            plan.sightings.iter().for_each(|it| notify(Outdated::Name(it.folder.ino, &plan.name)));
            remover.notify(notify);
        }
        made.map(|()| purge)
    }

    fn cut_out(&self, plan: &Plan, remover: &mut Remover<'_>, progress: &Progress) -> Result<()> {
        let db = &self.volume.db;
        progress.begin("purging", 0);
        for Sighting { folder, .. } in plan.sightings.iter().filter(|it| it.snapshot.is_none()) {
            remover.remove(folder.ino, &plan.name, &|_| Ok(false))?;
            db.change(|meta| {
                let mut folder = meta.inode(folder.ino)?;
                folder.touch();
                meta.save(&mut folder)
            })?;
        }
        for (folder, epochs) in &plan.spans {
            let cut = &mut db.change(|meta| meta.begin_cut(*folder, &plan.name, epochs.clone()))?;
            while db.change(|meta| meta.go_on_cutting(cut))? {
                self.volume.admit_without_commit().and_then(|()| progress.advance(1))?;
            }
        }
        self.volume.admit_without_commit()?;
        db.change(|meta| {
            meta.totals.purges += 1;
            meta.save_totals()
        })
    }

    /// Reaps, and says whether a purged file is left because a program has it open.
    pub(super) fn reap_purged(&self, progress: &Progress) -> Result<bool> {
        self.reap(progress)?;
        let inodes = self.purged.lock().clone();
        for ino in inodes.iter().map(Ino) {
            if self.volume.db.read(|meta| meta.is_orphan(ino))? {
                return Ok(true);
            }
            self.purged.lock().remove(ino.0);
        }
        Ok(false)
    }
}
