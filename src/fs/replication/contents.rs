//! Getting the bytes of a stretch: from this store where it has them, and otherwise from the sender.

use std::ops::Range;

use rangemap::{RangeMap, RangeSet};

use super::super::METADATA_ROOM;
use super::feed::Feed;
use super::places::Places;
use super::protocol::{ForeignExtent, Stretch};
use crate::error::Result;
use crate::fs::Fs;
use crate::ingest::{Released, Stored, Trail};
use crate::meta::{Edit, Extent, ForeignBlock, Ino, Scope, extent};

/// Fewer bytes in the middle of a file are not worth a fingerprint.
const WORTH_CUTTING: u64 = 2048;

/// A byte of the sender's store.
type Address = (ForeignBlock, u32);

/// Those of a part of an extent, given as a range of its file.
fn addresses((extent, origin): ForeignExtent, part: &Range<u64>) -> Range<Address> {
    let address =
        |at: u64| (ForeignBlock { origin, id: extent.block }, extent.offset + (at - extent.at) as u32);
    address(part.start)..address(part.end)
}

/// Where in its file these addresses of an extent lie.
fn part_of(extent: &Extent, addresses: &Range<Address>) -> Range<u64> {
    let at = |(_, offset): Address| extent.at + u64::from(offset - extent.offset);
    at(addresses.start)..at(addresses.end)
}

fn covered(extents: impl IntoIterator<Item = Extent>) -> RangeSet<u64> {
    extents.into_iter().map(|it| it.at..it.end()).collect()
}

/// A stretch whose bytes have been asked for.
pub struct Order {
    /// The sender's number for it.
    file: u64,
    pub range: Range<u64>,
    extents: Vec<ForeignExtent>,
    /// What has been asked for: its addresses, and where it starts in the file.
    asked: Vec<(Range<Address>, u64)>,
}

impl Order {
    /// From its first byte of data to its last.
    pub fn data(&self) -> Range<u64> {
        let ends = self.extents.first().zip(self.extents.last());
        ends.map_or(self.range.end..self.range.end, |((first, _), (last, _))| first.at..last.end())
    }

    fn asked_ranges(&self) -> RangeSet<u64> {
        self.asked.iter().map(|(it, at)| *at..at + u64::from(it.end.1 - it.start.1)).collect()
    }

    /// The memory that it takes, with its bytes.
    pub fn weight(&self) -> usize {
        let bytes: usize = self.asked.iter().map(|(it, _)| (it.end.1 - it.start.1) as usize + 200).sum();
        bytes + self.extents.len() * size_of::<ForeignExtent>()
    }
}

/// The data of an order, as far as it is at hand.
struct Buffer {
    start: u64,
    bytes: Vec<u8>,
    filled: RangeSet<u64>,
}

impl Buffer {
    fn fill(&mut self, range: Range<u64>) -> &mut [u8] {
        self.filled.insert(range.clone());
        &mut self.bytes[(range.start - self.start) as usize..(range.end - self.start) as usize]
    }

    /// Fills in the bytes that were asked for once, and that the stretch has several times.
    fn repeat(&mut self, order: &Order) {
        let shift = |(it, at): &(Range<Address>, u64)| (it.clone(), at.wrapping_sub(it.start.1.into()));
        let asked = RangeMap::from_iter(order.asked.iter().map(shift));
        for theirs in &order.extents {
            let whole = addresses(*theirs, &(theirs.0.at..theirs.0.end()));
            for (found, shift) in asked.overlapping(&whole) {
                let shared = found.start.max(whole.start)..found.end.min(whole.end);
                let (from, to) = (shift.wrapping_add(shared.start.1.into()), part_of(&theirs.0, &shared));
                if from != to.start {
                    let (from, len) = ((from - self.start) as usize, (to.end - to.start) as usize);
                    self.bytes.copy_within(from..from + len, (to.start - self.start) as usize);
                    self.filled.insert(to);
                }
            }
        }
    }
}

pub struct Importer<'a> {
    fs: &'a Fs,
    pub places: Places<'a>,
    /// What has been asked for and not stored yet.
    coming: RangeSet<Address>,
    /// That of the file that was last stored to.
    trail: (Ino, Trail),
}

impl<'a> Importer<'a> {
    pub fn new(fs: &'a Fs, scope: Scope) -> Self {
        Self { fs, places: Places::new(fs, scope), coming: RangeSet::new(), trail: Default::default() }
    }

    /// Asks for the bytes that neither this store has, nor an earlier order will bring.
    pub fn order(&mut self, file: u64, stretch: &Stretch, feed: &mut Feed<'_, '_>) -> Result<Order> {
        let ((range, extents), mut asked) = (stretch.unpack()?, Vec::new());
        let stored = &mut Stored::new(&self.fs.volume.ingest);
        for theirs in &extents {
            for missing in covered(self.places.find(*theirs, stored)?).gaps(&(theirs.0.at..theirs.0.end())) {
                for new in Vec::from_iter(self.coming.gaps(&addresses(*theirs, &missing))) {
                    self.coming.insert(new.clone());
                    asked.push((new.clone(), part_of(&theirs.0, &new).start));
                }
            }
        }
        let order = Order { file, range, extents, asked };
        order.asked_ranges().into_iter().try_for_each(|range| feed.want(file, range))?;
        Ok(order)
    }

    /// Puts the data of the next order in a file, which grows to hold it. `size` is what it will have in the end.
    pub fn store(&mut self, (ino, size): (Ino, u64), order: &Order, feed: &mut Feed<'_, '_>) -> Result<()> {
        let (volume, data) = (&self.fs.volume, order.data());
        if data.is_empty() {
            return Ok(());
        }
        let bytes = vec![0; (data.end - data.start) as usize];
        let mut buffer = Buffer { start: data.start, bytes, filled: RangeSet::new() };
        order.asked_ranges().into_iter().try_for_each(|range| feed.take(buffer.fill(range)))?;
        buffer.repeat(order);
        order.asked.iter().for_each(|(addresses, _)| self.coming.remove(addresses.clone()));
        let mapped = covered(order.extents.iter().map(|(extent, _)| *extent));
        loop {
            let new_bytes = buffer.filled.iter().map(|it| it.end - it.start).sum::<u64>();
            volume.await_uploads(new_bytes)?;
            self.fs.admit(METADATA_ROOM + new_bytes)?;
            let locked = volume.lock_files([ino]);
            let file = volume.guard(&locked).release()?;
            let (mut stored, mut known) = (Stored::new(&volume.ingest), Vec::new());
            for theirs in &order.extents {
                known.extend(self.places.find(*theirs, &mut stored)?);
            }
            let has = covered(known.iter().copied());
            let missing = RangeSet::from_iter(mapped.iter().flat_map(|range| has.gaps(range)));
            let lacking = Vec::from_iter(missing.iter().flat_map(|range| buffer.filled.gaps(range)));
            if lacking.is_empty() {
                let extents = self.place(&file, size, buffer, known, (&mapped, &missing))?;
                for theirs in &order.extents {
                    for part in missing.overlapping(&(theirs.0.at..theirs.0.end())) {
                        let part = part.start.max(theirs.0.at)..part.end.min(theirs.0.end());
                        extent::clip(&extents, part).try_for_each(|ours| self.places.note(*theirs, &ours))?;
                    }
                }
                splice(&file, Edit { range: data, extents })?;
                break;
            }
            // They were here when the order was made, and have been collected since.
            drop(file);
            drop(locked);
            feed.out_of_turn(|feed| {
                lacking.iter().try_for_each(|range| feed.want(order.file, range.clone()))?;
                lacking.iter().try_for_each(|range| feed.take(buffer.fill(range.clone())))
            })?;
        }
        self.places.save_if_due()
    }

    /// Gives the extents of all that is `mapped`. Where much is `missing`, all is cut as this store would, so that it
    /// deduplicates against other sources. What only fills the gaps between `known` bytes is stored as it is.
    fn place(
        &mut self,
        file: &Released<'_>,
        size: u64,
        mut buffer: Buffer,
        mut known: Vec<Extent>,
        (mapped, missing): (&RangeSet<u64>, &RangeSet<u64>),
    ) -> Result<Vec<Extent>> {
        let (len, new) = (buffer.bytes.len() as u64, missing.iter().map(|it| it.end - it.start).sum::<u64>());
        // Only what is cut can put back the lost bytes of older snapshots.
        let least = if self.fs.volume.db.lock().totals.damaged { 1 } else { len.div_ceil(4) };
        if new >= least && len >= WORTH_CUTTING.min(size) && self.read_known(&known, &mut buffer) {
            let [ino] = file.files();
            if self.trail.0 != ino {
                self.trail = (ino, Trail::default());
            }
            return file.import((buffer.start, &buffer.bytes), mapped, Some(&mut self.trail.1));
        }
        if new > 0 {
            known.extend(file.import((buffer.start, &buffer.bytes), missing, None)?);
            known.sort_unstable_by_key(|extent| extent.at);
        }
        Ok(known)
    }

    /// False if some cannot be read. That is for a check to report.
    fn read_known(&self, known: &[Extent], buffer: &mut Buffer) -> bool {
        known.iter().all(|extent| {
            let mut bytes = Vec::new();
            let read = self.fs.volume.blocks.read(extent, &mut bytes);
            read.map(|()| buffer.fill(extent.at..extent.end()).copy_from_slice(&bytes)).is_ok()
        })
    }
}

fn splice(file: &Released<'_>, Edit { mut range, extents }: Edit) -> Result<()> {
    let [ino] = file.files();
    while !range.is_empty() {
        range.start = file.change(|meta| {
            let (mut inode, end) = (meta.inode(ino)?, meta.slice_end(ino, range.start)?.min(range.end));
            if inode.size < end {
                inode.size = end;
                meta.save(&mut inode)?;
            }
            let extents = extent::clip(&extents, range.start..end).collect();
            meta.splice(ino, &[Edit { range: range.start..end, extents }]).map(|_| end)
        })?;
    }
    Ok(())
}
