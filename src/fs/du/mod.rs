//! What a file or a tree shares, and what deleting it would free.
//!
//! A stored byte goes with a tree if all that hold it do. Each block knows how many hold each of its
//! bytes, so only the tree has to be walked, and its holders compared with those.

mod claim;
#[cfg(test)]
mod tests;
mod tree;

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use self::claim::{Census, Claim, cover_for, freed_by_datasets};
use self::tree::Walker;
use super::datasets::{DatasetInfo, describe};
use super::paths::names_in;
use super::{Fs, Requester};
use crate::error::{Error, Result};
use crate::escape;
use crate::meta::{Coverage, DatasetId, Inode, Meta, Scratch, SnapshotId, Trees};
use crate::opaque::{Opaque, OpaqueBytes, OpaqueKind};
use crate::progress::Progress;
use crate::store::BlockId;

/// The names of these fields are those of `du --json`, and stay as they are.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Footprint {
    /// Regular files, and the sum of their sizes. Hard links count once.
    pub files: u64,
    pub logical_bytes: u64,
    /// Its data, each byte once and before compression: what other files hold too, and the rest.
    pub shared_bytes: u64,
    pub exclusive_bytes: u64,
    /// What the exclusive bytes take on disk, if all parts of a block compress alike; and a snapshot's own rows.
    pub freeable_bytes: u64,
    /// Files and folders that were left out, as the requester may not read them.
    pub unreadable: u64,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Footprints {
    pub each: Vec<Footprint>,
    /// Of all the paths as one. It can free more than their sum.
    pub total: Footprint,
    /// An older daemon does not tell.
    #[serde(default)]
    pub opaque: Vec<Opaque>,
}

impl Fs {
    /// Each path starts at the root, and has no symlink, `.` or `..` in it.
    pub fn du(&self, paths: &[Vec<u8>], requester: &Requester, progress: &Progress) -> Result<Footprints> {
        self.with_walker(requester, progress, |walker| measure(walker, paths))
    }

    /// Sorted by name, each with what deleting it and its snapshots would free.
    pub fn datasets(&self, progress: &Progress) -> Result<Vec<DatasetInfo>> {
        self.with_walker(&Requester::default(), progress, |walker| {
            let (view, mut freed) = (walker.view, BTreeMap::<DatasetId, u64>::new());
            let all = describe(view, &view.all_snapshots()?)?;
            if !all.is_empty() {
                freed_by_datasets(walker, |dataset, block, bytes| {
                    *freed.entry(dataset).or_default() += on_disk(view, block, bytes)?;
                    Ok(())
                })?;
            }
            let with_freed =
                |(id, info)| DatasetInfo { freeable_bytes: Some(freed.remove(&id).unwrap_or(0)), ..info };
            Ok(all.into_iter().map(with_freed).collect())
        })
    }

    fn with_walker<T>(
        &self,
        requester: &Requester,
        progress: &Progress,
        work: impl FnOnce(&Walker<'_>) -> Result<T>,
    ) -> Result<T> {
        // What was deleted holds its bytes until it is erased.
        if self.volume.db.require_writable().is_ok() {
            self.reap(progress)?;
        }
        work(&Walker {
            view: &self.volume.view()?,
            requester,
            progress,
            limit: self.volume.budget.scratch_entries(),
        })
    }
}

fn measure(walker: &Walker<'_>, paths: &[Vec<u8>]) -> Result<Footprints> {
    let find = |path: &Vec<u8>| {
        Fs::resolve_in(walker.view, path, walker.requester).map_err(|error| match error {
            Error::Posix(_) => Error::Refused(format!("cannot measure {}: {error}", escape::name(path))),
            _ => error,
        })
    };
    let tops = paths.iter().map(find).collect::<Result<Vec<_>>>()?;
    let all = outermost(paths, &tops);
    // With one path, that is the total too.
    let sets: Vec<&[Inode]> = tops.chunks(1).chain((tops.len() != 1).then_some(&all[..])).collect();

    let (trees, mut census) = (walker.view.trees()?, Census::of(walker)?);
    walker.progress.begin("adding up", 0);
    let mut usages =
        sets.iter().map(|tops| add_up(walker, tops, &trees, &mut census)).collect::<Result<Vec<_>>>()?;
    let (total, opaque) = usages[usages.len() - 1].clone();
    usages.truncate(tops.len());
    Ok(Footprints { each: usages.into_iter().map(|it| it.0).collect(), total, opaque })
}

/// Leaves out each path that repeats another or lies in it, so that no name is counted twice.
fn outermost(paths: &[Vec<u8>], tops: &[Inode]) -> Vec<Inode> {
    // Snapshots sort apart, as they do not lie in the root.
    let mut sorted: Vec<_> =
        paths.iter().zip(tops).map(|(path, top)| ((top.ino.is_live(), names_in(path)), top)).collect();
    sorted.sort_by(|a, b| a.0.cmp(&b.0));
    sorted.dedup_by(|(inner, _), (outer, _)| inner.0 == outer.0 && inner.1.starts_with(&outer.1));
    sorted.into_iter().map(|(_, top)| top.clone()).collect()
}

fn add_up(
    walker: &Walker<'_>,
    tops: &[Inode],
    trees: &Trees,
    census: &mut Census<'_>,
) -> Result<(Footprint, Vec<Opaque>)> {
    let (view, mut usage, mut claim) = (walker.view, Footprint::default(), Claim::new(trees, walker.limit));
    let (mut opaque, mut has_opaque, mut stored) = (Scratch::new(walker.limit), false, 0);
    usage.unreadable = walker.each_file(tops, |file| {
        if file.is_first_name {
            usage.files += 1;
            usage.logical_bytes = usage.logical_bytes.saturating_add(file.size);
        }
        view.each_list_of(file.ino, |list| {
            if let Some(kind) = file.opaque {
                cover_for(kind.0 as u64, &mut opaque, &list.extents)?;
                has_opaque = true;
            }
            claim.count(&file, &list).and_then(|()| walker.progress.advance(1))
        })
    })?;
    usage.freeable_bytes = claim.bytes_of_old_runs + bytes_of_own_rows(view, tops, trees)?;
    claim.each_block(census, |block, shared, exclusive| {
        usage.shared_bytes += shared;
        usage.exclusive_bytes += exclusive;
        usage.freeable_bytes += on_disk(view, block, exclusive)?;
        stored += if has_opaque { on_disk(view, block, shared + exclusive)? } else { 0 };
        walker.progress.advance(1)
    })?;
    Ok((usage, incompressible(view, opaque)?.notable(stored)))
}

/// Of what each kind holds, all that has hardly shrunk.
fn incompressible(view: &Meta, held: Scratch<Coverage>) -> Result<OpaqueBytes> {
    let mut kinds = OpaqueBytes::default();
    held.each(|[block, kind, _], coverage| {
        let bytes: u64 = coverage.held().map(|range| range.len() as u64).sum();
        let stored = on_disk(view, BlockId(block), bytes)?;
        kinds.add(OpaqueKind(kind as usize), if stored >= bytes - bytes / 10 { stored } else { 0 });
        Ok(())
    })?;
    Ok(kinds)
}

/// What the history would lose with those of the tops that are whole snapshots.
fn bytes_of_own_rows(view: &Meta, tops: &[Inode], trees: &Trees) -> Result<u64> {
    let mut going = BTreeSet::<SnapshotId>::new();
    for snapshot in view.all_snapshots()? {
        let goes = tops.iter().any(|top| [snapshot.dataset.folder(), snapshot.root].contains(&top.ino));
        going.extend(goes.then_some(snapshot.id));
    }
    let mut bytes = 0;
    for dataset in if going.is_empty() { Vec::new() } else { view.datasets_in_history()? } {
        let series = [DatasetId::WHOLE, dataset].into_iter().filter_map(|it| trees.epochs.get(&it));
        let epochs = Vec::from_iter(BTreeSet::from_iter(series.flatten().copied()));
        let (places, goes) =
            (Vec::from_iter(0..epochs.len() - 1), |place: usize| going.contains(&epochs[place]));
        for row in places.chunk_by(|a, b| goes(*a) == goes(*b)).filter(|row| goes(row[0])) {
            let before = row[0].checked_sub(1).map(|place| epochs[place]);
            bytes += view.bytes_of_old_rows(dataset, before, epochs[row[0]]..epochs[row[0] + row.len()])?;
        }
    }
    Ok(bytes)
}

fn on_disk(view: &Meta, block: BlockId, bytes: u64) -> Result<u64> {
    let stored = if bytes > 0 { view.block(block)? } else { None };
    Ok(stored.map_or(0, |stored| {
        let kept = u64::from(stored.head.kept());
        (u64::from(stored.head.size) * bytes.min(kept)).checked_div(kept).unwrap_or(0)
    }))
}
