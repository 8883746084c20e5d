//! Names the files that have lost bytes. Inodes do not know their names, so it walks the trees.

use std::ops::Range;

use rangemap::RangeInclusiveSet;

use super::report::DamagedFile;
use super::{Findings, Lost};
use crate::error::Result;
use crate::escape;
use crate::meta::{Extent, Ino, Inode, Kind, Meta};
use crate::progress::Progress;
use crate::store::Gaps;

/// These bound the report. The last range of a file takes in all that follow it.
const MAX_FILES: usize = 100_000;
const MAX_RANGES: usize = 32;

/// A directory on the way down: where its listing has got to, and the length of its path.
struct Level {
    ino: Ino,
    after: Option<u64>,
    path_len: usize,
}

pub(super) fn name_damaged(view: &Meta, findings: &mut Findings, progress: &Progress) -> Result<()> {
    let Findings { report, lost, .. } = findings;
    each_name(view, progress, &mut |path, inode| {
        let ranges = if inode.kind() == Kind::File { lost_ranges(view, inode, lost)? } else { Vec::new() };
        report.damaged_file_count += u64::from(!ranges.is_empty());
        if !ranges.is_empty() && report.damaged_files.len() < MAX_FILES {
            report.damaged_files.push(DamagedFile { path: escape::name(path), ranges });
        }
        Ok(())
    })?;
    report.damaged_files.sort_by(|a, b| a.path.cmp(&b.path));
    Ok(())
}

/// The paths of these inodes, in every tree.
pub fn name_inodes(
    view: &Meta,
    numbers: &RangeInclusiveSet<u64>,
    progress: &Progress,
) -> Result<Vec<String>> {
    let mut paths = Vec::new();
    each_name(view, progress, &mut |path, inode| {
        if numbers.contains(&inode.ino.number().0) && paths.len() < MAX_FILES {
            paths.push(escape::name(path));
        }
        Ok(())
    })?;
    paths.sort_unstable();
    Ok(paths)
}

type Visit<'a> = &'a mut dyn FnMut(&[u8], &Inode) -> Result<()>;

fn each_name(view: &Meta, progress: &Progress, visit: Visit<'_>) -> Result<()> {
    let snapshots = view.all_snapshots()?;
    let files = snapshots.iter().fold(view.totals.files.0, |sum, it| sum.saturating_add(it.files));
    progress.begin("naming damaged files", files);
    walk(view, Ino::ROOT, Vec::new(), progress, visit)?;
    snapshots.iter().try_for_each(|it| walk(view, it.root, view.path_of(it)?, progress, visit))
}

fn walk(view: &Meta, root: Ino, mut path: Vec<u8>, progress: &Progress, visit: Visit<'_>) -> Result<()> {
    let mut levels = vec![Level { ino: root, after: Some(0), path_len: path.len() }];
    while let Some(level) = levels.last_mut() {
        let Some(after) = level.after else {
            levels.pop();
            continue;
        };
        let mut listing = view.entries(level.ino, after, 1)?;
        level.after = listing.rest;
        let Some(entry) = listing.entries.pop() else { continue };
        path.truncate(level.path_len);
        path.push(b'/');
        path.extend(entry.name);
        visit(&path, &entry.inode)?;
        let ino = entry.inode.ino;
        match entry.inode.kind() {
            // Damage may have made a loop.
            Kind::Directory if levels.iter().all(|level| level.ino != ino) => {
                levels.push(Level { ino, after: Some(0), path_len: path.len() });
            }
            Kind::File => progress.advance(1)?,
            _ => {}
        }
    }
    Ok(())
}

fn lost_ranges(view: &Meta, file: &Inode, lost: &Lost) -> Result<Vec<Range<u64>>> {
    let mut ranges: Vec<Range<u64>> = Vec::new();
    let mut add = |range: Range<u64>| {
        let is_full = ranges.len() == MAX_RANGES;
        match ranges.last_mut() {
            Some(last) if is_full || last.end == range.start => last.end = range.end,
            _ => ranges.push(range),
        }
    };
    view.each_run(file.ino, file.size, |covered, extents| {
        let Some(extents) = extents else {
            add(covered);
            return Ok(());
        };
        for extent in extents {
            let in_file = |offset: u32| extent.at + u64::from(offset - extent.offset);
            lost_of(view, &extent, lost)?.iter().for_each(|gap| add(in_file(gap.start)..in_file(gap.end)));
        }
        Ok(())
    })?;
    Ok(ranges)
}

/// The ranges of its block that an extent needs and cannot have.
fn lost_of(view: &Meta, extent: &Extent, lost: &Lost) -> Result<Gaps> {
    let mut gaps = Gaps::from([extent.in_block()]);
    match view.block(extent.block) {
        Ok(Some(stored)) => stored.head.gaps.gaps(&(0..stored.head.len)).for_each(|kept| gaps.remove(kept)),
        Err(error) if !error.is_damage() => return Err(error),
        _ => {}
    }
    gaps.extend(lost.within(extent.block, extent.in_block()));
    Ok(gaps)
}
