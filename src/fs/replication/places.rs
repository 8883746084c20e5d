//! Where the bytes of the sender's blocks lie in this store, as far as they do.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::ops::Range;

use rangemap::RangeMap;

use super::super::METADATA_ROOM;
use super::protocol::ForeignExtent;
use crate::error::Result;
use crate::fs::Fs;
use crate::ingest::Stored;
use crate::meta::{Extent, ForeignBlock, Scope};
use crate::store::BlockId;

/// The ranges that are kept in memory; and of one block, in its row.
const REMEMBERED: usize = 1 << 16;
const PER_BLOCK: usize = 1 << 14;
/// The bytes that a crash may make the receiver ask for again, beyond those that it has lost.
const UNSAVED: u64 = 4 << 20;

#[derive(Default)]
struct Row {
    /// For a range of the foreign block: our block, and what to add to an offset.
    places: RangeMap<u32, (BlockId, u32)>,
    is_changed: bool,
}

pub struct Places<'a> {
    fs: &'a Fs,
    scope: Scope,
    rows: BTreeMap<ForeignBlock, Row>,
    ranges: usize,
    unsaved: u64,
}

impl Row {
    /// `extent` lies at `offset` of the foreign block.
    fn insert(&mut self, offset: u32, extent: &Extent) {
        if let Some(end) = offset.checked_add(extent.len) {
            self.places.insert(offset..end, (extent.block, extent.offset.wrapping_sub(offset)));
        }
    }

    /// As if the foreign block were a file.
    fn extents(&self, within: Range<u32>) -> impl Iterator<Item = Extent> {
        self.places.overlapping(within.clone()).map(move |(range, (block, shift))| {
            let (start, end) = (range.start.max(within.start), range.end.min(within.end));
            Extent { at: start.into(), len: end - start, block: *block, offset: start.wrapping_add(*shift) }
        })
    }
}

impl<'a> Places<'a> {
    pub fn new(fs: &'a Fs, scope: Scope) -> Self {
        Self { fs, scope, rows: BTreeMap::new(), ranges: 0, unsaved: 0 }
    }

    fn row(&mut self, block: ForeignBlock) -> Result<&mut Row> {
        Ok(match self.rows.entry(block) {
            Entry::Occupied(row) => row.into_mut(),
            Entry::Vacant(place) => {
                let mut row = Row::default();
                for extent in self.fs.volume.db.read(|meta| meta.received(self.scope, block))? {
                    if let Ok(offset) = u32::try_from(extent.at) {
                        row.insert(offset, &extent);
                    }
                }
                self.ranges += 8 + row.places.len();
                place.insert(row)
            }
        })
    }

    /// Our extents for as much of the sender's as is `stored`.
    pub fn find(&mut self, (theirs, origin): ForeignExtent, stored: &mut Stored<'_>) -> Result<Vec<Extent>> {
        if self.ranges > 2 * REMEMBERED {
            self.rows.retain(|_, row| row.is_changed);
            self.ranges =
                self.rows.values().map(|row| 8 + row.places.len()).sum::<usize>().min(REMEMBERED + 1);
        }
        let found = self.row(ForeignBlock { origin, id: theirs.block })?.extents(theirs.in_block());
        Ok(found.filter(|it| stored.holds(it)).map(|it| it.moved(theirs.offset.into(), theirs.at)).collect())
    }

    /// `ours` has the bytes of a part of `theirs`.
    pub fn note(&mut self, (theirs, origin): ForeignExtent, ours: &Extent) -> Result<()> {
        let row = self.row(ForeignBlock { origin, id: theirs.block })?;
        if row.places.len() >= PER_BLOCK {
            row.places.clear();
        }
        row.insert(theirs.offset + (ours.at - theirs.at) as u32, ours);
        row.is_changed = true;
        (self.ranges, self.unsaved) = (self.ranges + 1, self.unsaved + u64::from(ours.len));
        Ok(())
    }

    /// Hold no gate.
    pub fn save_if_due(&mut self) -> Result<()> {
        if self.unsaved > UNSAVED || self.ranges > REMEMBERED { self.save() } else { Ok(()) }
    }

    /// It works on a disk that is too full for more data, so that the next transfer can go on from here.
    pub fn save(&mut self) -> Result<()> {
        for (block, row) in self.rows.iter_mut().filter(|(_, row)| row.is_changed) {
            let extents = Vec::from_iter(row.extents(0..u32::MAX));
            if self.fs.volume.admit(METADATA_ROOM).is_err() {
                self.fs.admit_change()?;
            }
            self.fs.volume.change(|meta| meta.set_received(self.scope, *block, &extents))?;
            row.is_changed = false;
        }
        if self.ranges > REMEMBERED {
            (self.rows, self.ranges) = Default::default();
        }
        self.unsaved = 0;
        Ok(())
    }
}
