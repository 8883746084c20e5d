//! Runs: the stretches that a long chunk map is stored in.
//!
//! Runs end where their content says so, count from their own start, and are stored once. So a copy
//! of a file shares all the runs of the original, and a new version those that no change fell in.

use std::cell::RefCell;
use std::num::NonZeroUsize;
use std::ops::{ControlFlow, Range};

use lru::LruCache;
use rangemap::RangeSet;
use rusqlite::{Row, params};
use twox_hash::XxHash3_64;

use super::extent::{self, Extent, MAX_FILE_SIZE, damaged};
use super::history::{Viewer, of_any_epoch};
use super::sql::{blob, stored_as_inner};
use super::{Ino, Meta, SnapshotId};
use crate::error::Result;

const RUN_MIN: usize = 8;
const RUN_MAX: usize = 256;
/// One in this many extents starts a run: few where the map reads on through its blocks, and many
/// among scattered changes. More changes are likely to come there, and each costs a whole run.
const START_ODDS: u64 = 96;
const START_ODDS_IF_STRAY: u64 = 4;

/// Never reused, so a row that outlives its run cannot come to name another.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct RunId(pub i64);
stored_as_inner!(RunId);

/// A row of `file_runs`, less its inode.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Placement {
    pub start: u64,
    pub run: RunId,
}

pub(super) struct Run {
    pub place: Placement,
    /// Counted from the start of the file.
    pub extents: Vec<Extent>,
}

/// For the files of snapshots that were read last: offsets at which only other epochs start runs. Each read of a hole
/// would step over all that was written there later.
pub(super) struct KnownGaps(RefCell<LruCache<Ino, RangeSet<u64>>>);

impl KnownGaps {
    const FILES: NonZeroUsize = NonZeroUsize::new(16).unwrap();
    const RANGES: usize = 4096;
    /// Fewer runs are stepped over each time.
    const WORTH_KNOWING: u32 = 16;

    fn around(&self, ino: Ino, offset: u64) -> Option<Range<u64>> {
        self.0.borrow_mut().get(&ino)?.get(&offset).cloned()
    }

    fn note(&self, ino: Ino, gap: Range<u64>) {
        let files = &mut *self.0.borrow_mut();
        let gaps = files.get_or_insert_mut(ino, RangeSet::new);
        if gaps.len() >= Self::RANGES {
            gaps.clear();
        }
        gaps.extend((!gap.is_empty()).then_some(gap));
    }
}

impl Default for KnownGaps {
    fn default() -> Self {
        Self(LruCache::new(Self::FILES).into())
    }
}

impl Placement {
    /// From a row that has `start`, `run` and `checksum` after its first column; and that checksum.
    pub fn read(row: &Row<'_>) -> rusqlite::Result<(Self, i64)> {
        Ok((Self { start: row.get::<_, i64>(1)? as u64, run: row.get(2)? }, row.get(3)?))
    }

    /// Three bytes that keep a damaged row from passing off other bytes as the file's.
    pub fn checksum(self) -> i64 {
        XxHash3_64::oneshot_with_seed(self.run.0 as u64, &self.start.to_le_bytes()) as i64 >> 40
    }

    /// A packed run's extents as they lie here, if they can.
    pub fn unpack(self, packed: &[u8]) -> Option<Vec<Extent>> {
        let mut extents = extent::decode(packed)?;
        (extents.first()?.at == 0 && self.start <= MAX_FILE_SIZE - extents.last()?.end()).then_some(())?;
        extents.iter_mut().for_each(|extent| extent.at += self.start);
        Some(extents)
    }
}

/// Cuts extents into runs.
pub fn runs_of(mut extents: &[Extent]) -> impl Iterator<Item = &[Extent]> {
    let starts_run = |[before @ .., extent]: &[Extent; RUN_MIN + 1]| {
        let is_stray = before.iter().all(|it| it.block.0.abs_diff(extent.block.0) > 1);
        XxHash3_64::oneshot(&(extent.block.0 << 22 ^ u64::from(extent.offset)).to_le_bytes())
            .is_multiple_of(if is_stray { START_ODDS_IF_STRAY } else { START_ODDS })
    };
    std::iter::from_fn(move || {
        let most = extents.len().min(RUN_MAX);
        let len = extents[..most].array_windows().position(starts_run).map_or(most, |at| at + RUN_MIN);
        extents.split_off(..len).filter(|run| !run.is_empty())
    })
}

/// A run as it is stored.
pub fn pack_run(extents: &[Extent]) -> Vec<u8> {
    extent::encode_from(extents.first().map_or(0, |first| first.at), extents)
}

impl Meta {
    /// The runs that overlap `range`, and the one before if `range` starts in a hole.
    pub(super) fn runs(&self, ino: Ino, range: &Range<u64>) -> Result<Vec<Run>> {
        let ((epoch, number), mut runs) = (self.locate(ino), Vec::<Run>::new());
        let mut next = Some(self.run_start_at(ino, range.start.min(MAX_FILE_SIZE))?);
        let sql = of_any_epoch!("start, run, checksum", "file_runs", "inode = ?2 AND start >= ?3", "start");
        while let Some(from) = next.take() {
            self.each_until(sql, params![epoch, number, from], |row| {
                let (place, checksum) = Placement::read(row)?;
                let after = runs.last().and_then(|run| run.extents.last()).map_or(0, Extent::end);
                if place.start >= range.end {
                    // What looks like a hole may be where this run lay, before its start was damaged.
                    let is_sound = after >= range.end || place.checksum() == checksum;
                    return if is_sound { Ok(ControlFlow::Break(())) } else { Err(damaged(ino)) };
                }
                if row.get(0)? {
                    let is_sound = place.checksum() == checksum && after <= place.start;
                    let sql = "SELECT extents FROM runs WHERE id = ?";
                    let extents =
                        self.row(sql, [place.run], |row| Ok(place.unpack(blob(row, 0)?)))?.flatten();
                    runs.push(Run {
                        place,
                        extents: extents.filter(|_| is_sound).ok_or_else(|| damaged(ino))?,
                    });
                } else if from < place.start as i64 && place.start < range.start {
                    // Up to the range there are only runs of other epochs.
                    next = Some(range.start.min(MAX_FILE_SIZE) as i64 + 1);
                    return Ok(ControlFlow::Break(()));
                }
                Ok(ControlFlow::Continue(()))
            })?;
        }
        Ok(runs)
    }

    /// The start of the last run that does not start after `offset`; 0 if there is none.
    pub(super) fn run_start_at(&self, ino: Ino, offset: u64) -> Result<i64> {
        let ((epoch, number), mut found, mut next) = (self.locate(ino), 0, Some(offset));
        let sql = of_any_epoch!("start", "file_runs", "inode = ?2 AND start <= ?3", "start DESC");
        while let Some(from) = next.take() {
            let mut passed = 0;
            self.each_until(sql, params![epoch, number, from], |row| {
                let (is_seen, start): (bool, i64) = row.try_into()?;
                if is_seen {
                    found = start;
                    return Ok(ControlFlow::Break(()));
                }
                let known = self.run_gaps.around(ino, start as u64);
                passed += 1;
                // As it goes, since a page that is in no cache makes it start over.
                if known.is_some() || passed % KnownGaps::WORTH_KNOWING == 0 {
                    self.run_gaps.note(ino, (start as u64).saturating_add(1)..from + 1);
                }
                next = known.as_ref().and_then(|gap| gap.start.checked_sub(1));
                Ok(if known.is_some() { ControlFlow::Break(()) } else { ControlFlow::Continue(()) })
            })?;
        }
        Ok(found)
    }

    /// `viewer` is the inode's [`Self::last_viewer`].
    pub(super) fn replace_runs(
        &mut self,
        ino: Ino,
        old: &[Run],
        new: &[Extent],
        viewer: Option<Viewer>,
    ) -> Result<()> {
        const PRESERVE: &str = "INSERT INTO old_file_runs SELECT *, ?3, ?4 FROM file_runs
                                WHERE inode = ?1 AND start = ?2 AND born <= ?3";
        let new: Vec<&[Extent]> = runs_of(new).collect();
        for Run { place, extents } in old.iter().filter(|run| !new.contains(&&run.extents[..])) {
            // An old row takes over the reference.
            let preserve =
                |it: Viewer| self.change_and_count(PRESERVE, params![ino, place.start, it.id, it.dataset]);
            if viewer.map_or(Ok(0), preserve)? == 0 {
                self.release_run(place.run, extents)?;
            }
            self.unplace_run(ino, place.start)?;
        }
        for extents in new.into_iter().filter(|extents| old.iter().all(|run| run.extents != *extents)) {
            let run = self.hold_run(extents)?;
            self.place_run(ino, Placement { start: extents[0].at, run }, self.epoch())?;
        }
        Ok(())
    }

    pub(super) fn place_run(&mut self, ino: Ino, place: Placement, born: SnapshotId) -> Result<()> {
        let row = params![ino, place.start, place.run, place.checksum(), born];
        self.change("INSERT INTO file_runs VALUES (?, ?, ?, ?, ?)", row)
    }

    pub(super) fn unplace_run(&mut self, ino: Ino, start: u64) -> Result<()> {
        self.change("DELETE FROM file_runs WHERE inode = ? AND start = ?", params![ino, start as i64])
    }

    /// Drops a reference to a run, and with the last one those of its extents.
    pub(super) fn release_run(&mut self, run: RunId, extents: &[Extent]) -> Result<()> {
        if self.change_and_count("DELETE FROM runs WHERE id = ? AND refs <= 1", [run])? > 0 {
            return self.count_refs(extents, -1);
        }
        self.change("UPDATE runs SET refs = refs - 1 WHERE id = ?", [run])
    }

    /// Takes a reference to the run of these extents, which is added if it is new.
    fn hold_run(&mut self, extents: &[Extent]) -> Result<RunId> {
        let bytes = pack_run(extents);
        if let Some(id) =
            self.value("SELECT id FROM runs WHERE hash = ? AND extents = ?", params![hash(&bytes), bytes])?
        {
            self.change("UPDATE runs SET refs = refs + 1 WHERE id = ?", [id])?;
            return Ok(id);
        }
        self.count_refs(extents, 1)?;
        self.add_run(&bytes)
    }

    /// Adds a run with one reference, and counts none for its extents.
    pub(super) fn add_run(&mut self, packed: &[u8]) -> Result<RunId> {
        let id = self.totals.next_run;
        self.change("INSERT INTO runs VALUES (?, ?, 1, ?)", params![id, hash(packed), packed])?;
        self.totals.next_run.0 = id.0.saturating_add(1);
        Ok(id)
    }
}

fn hash(packed: &[u8]) -> i32 {
    XxHash3_64::oneshot(packed) as i32
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use super::*;
    use crate::store::BlockId;

    /// Makes `len` bytes at `offset` of `block` part of the file, at a random place.
    fn insert(random: &mut fastrand::Rng, map: &mut Vec<Extent>, (block, offset, len): (u64, u32, u32)) {
        let at = random.u64(..map.last().unwrap().end());
        let after = extent::clip(map, at..u64::MAX).map(|it| it.moved(0, len.into()));
        let new = Extent { at, len, block: BlockId(block), offset };
        *map = extent::clip(map, 0..at).chain([new]).chain(after).collect();
    }

    #[test]
    fn a_version_adds_runs_for_its_own_changes_and_not_for_earlier_ones() {
        let plain = |id: u64| Extent { at: id << 17, len: 1 << 17, block: BlockId(id), offset: 0 };
        let (mut map, mut random): (Vec<_>, _) = ((0..512).map(plain).collect(), fastrand::Rng::with_seed(1));
        let (mut stored, mut costs) = (HashSet::new(), Vec::new());
        for version in 0..60 {
            (0..50).for_each(|edit| insert(&mut random, &mut map, (1000 + version, 200 * edit, 200)));
            let added = runs_of(&map).map(pack_run).filter(|run| stored.insert(run.clone()));
            costs.push(added.map(|run| run.len()).sum::<usize>());
        }
        let (early, late): (usize, usize) = (costs[10..20].iter().sum(), costs[50..].iter().sum());
        assert!(late < early + early / 4, "{costs:?}");
    }

    #[test]
    fn a_run_cannot_be_placed_beyond_the_longest_file() {
        let extent = Extent { at: 70, len: 10, block: BlockId(1), offset: 0 };
        let at = |start| Placement { start, run: RunId(1) }.unpack(&pack_run(&[extent]));
        assert_eq!(at(70), Some(vec![extent]));
        assert_eq!((at(MAX_FILE_SIZE - 9), at(u64::MAX)), (None, None));
    }
}
