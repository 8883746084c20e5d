//! What a file or a tree shares, and what deleting it would free.
//!
//! A stored byte goes with a tree if every file that holds it does. So we count each byte's holders
//! twice, in the whole store and in the tree, and compare. What does not fit in memory waits for
//! another pass.

mod census;
#[cfg(test)]
mod tests;
mod tree;

use serde::{Deserialize, Serialize};

use self::census::{Census, Claim};
use self::tree::{File, Walker};
use super::{Fs, Requester};
use crate::error::{Error, Result};
use crate::escape;
use crate::meta::{Inode, Meta};
use crate::progress::Progress;
use crate::store::BlockId;

/// The names of these fields are those of `du --json`, and stay as they are.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Usage {
    /// Regular files, and the sum of their sizes. Hard links count once.
    pub files: u64,
    pub logical_bytes: u64,
    /// Its data, each byte once and before compression: what other files hold too, and the rest.
    pub shared_bytes: u64,
    pub exclusive_bytes: u64,
    /// What the exclusive bytes take on disk, if all parts of a block compress alike.
    pub freeable_bytes: u64,
    /// Files and folders that were left out, as the requester may not read them.
    pub unreadable: u64,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Usages {
    pub each: Vec<Usage>,
    /// Of all the paths as one. It can free more than their sum.
    pub total: Usage,
}

impl Fs {
    /// Each path starts at the root, and has no symlink, `.` or `..` in it.
    pub fn du(&self, paths: &[Vec<u8>], requester: &Requester, progress: &Progress) -> Result<Usages> {
        // A place in a census and a claim takes about twice the memory of a block in a tally.
        let (view, limit) = (&self.volume.view()?, self.volume.budget.tallied_blocks() / 2);
        measure(&Walker { view, requester, progress, limit }, paths)
    }
}

fn measure(walker: &Walker<'_>, paths: &[Vec<u8>]) -> Result<Usages> {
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

    let mut usages = vec![Usage::default(); sets.len()];
    let mut next = Some(BlockId(0));
    for pass in 1.. {
        let Some(from) = next else { break };
        let again = if pass > 1 { format!(", pass {pass}") } else { String::new() };
        walker.progress.begin(&format!("finding what is shared{again}"), 0);
        let census = take_census(walker, &all, from)?;
        walker.progress.begin(&format!("adding up{again}"), 0);
        for (tops, usage) in sets.iter().zip(&mut usages) {
            add_up(walker, tops, &census, usage)?;
        }
        next = census.next_block();
    }
    let total = usages[usages.len() - 1];
    usages.truncate(tops.len());
    Ok(Usages { each: usages, total })
}

/// Leaves out each path that repeats another or lies in it, so that no name is counted twice.
fn outermost(paths: &[Vec<u8>], tops: &[Inode]) -> Vec<Inode> {
    // Snapshots sort apart, as they do not lie in the root.
    let key = |path, top: &Inode| -> (bool, Vec<&[u8]>) {
        (top.ino.is_live(), <[u8]>::split(path, |byte| *byte == b'/').filter(|it| !it.is_empty()).collect())
    };
    let mut sorted: Vec<_> = paths.iter().zip(tops).map(|(path, top)| (key(path, top), top)).collect();
    sorted.sort_by(|a, b| a.0.cmp(&b.0));
    sorted.dedup_by(|(inner, _), (outer, _)| inner.0 == outer.0 && inner.1.starts_with(&outer.1));
    sorted.into_iter().map(|(_, top)| top.clone()).collect()
}

/// Counts all holders in as many of the trees' blocks as fit, from `from` on.
fn take_census(walker: &Walker<'_>, tops: &[Inode], from: BlockId) -> Result<Census> {
    let mut census = Census::new(from, walker.limit);
    walker.each_file(tops, |file| {
        walker.view.each_list_of(file.ino, |extents| {
            extents.iter().for_each(|extent| census.include(extent.block));
            walker.progress.advance(1)
        })
    })?;
    if !census.is_empty() {
        walker.view.each_held_list(|extents, holders| {
            extents.iter().for_each(|extent| census.count(extent, holders));
            walker.progress.advance(1)
        })?;
    }
    Ok(census.finish())
}

/// Adds what the trees have in the blocks of this census.
fn add_up(walker: &Walker<'_>, tops: &[Inode], census: &Census, usage: &mut Usage) -> Result<()> {
    let mut claim = Claim::new(census);
    (usage.files, usage.logical_bytes) = (0, 0);
    usage.unreadable = walker.each_file(tops, |File { ino, size, goes }| {
        usage.files += 1;
        usage.logical_bytes = usage.logical_bytes.saturating_add(size);
        walker.view.each_list_of(ino, |extents| {
            extents.iter().for_each(|extent| claim.count(extent, goes));
            walker.progress.advance(1)
        })
    })?;
    claim.each_block(|block, shared, exclusive| {
        usage.shared_bytes += shared;
        usage.exclusive_bytes += exclusive;
        usage.freeable_bytes += on_disk(walker.view, block, exclusive)?;
        Ok(())
    })
}

fn on_disk(view: &Meta, block: BlockId, bytes: u64) -> Result<u64> {
    let stored = if bytes > 0 { view.block(block)? } else { None };
    Ok(stored.map_or(0, |stored| {
        let kept = u64::from(stored.head.kept());
        (u64::from(stored.head.size) * bytes.min(kept)).checked_div(kept).unwrap_or(0)
    }))
}
