//! A sorted batch of hints on disk: looking a key up in one, and writing one.

use super::Index;
use super::filter::{Builder, Filter, FilterPage, Shape};
use crate::error::Result;
use crate::meta::{BatchId, BatchRow, FilterKind, Hint, Key};
use crate::store::BlockId;

pub struct Batch {
    pub row: BatchRow,
    pub all: Filter,
    /// `None` where starts are so many that `all` serves as well.
    pub starts: Option<Filter>,
}

impl Batch {
    pub fn new(row: BatchRow) -> Self {
        let filter = |lines| Filter::new(Shape { lines });
        Self { row, all: filter(row.lines), starts: row.start_lines.map(filter) }
    }

    /// A key outside the sample is passed over, unless it may start a run.
    pub fn find(&self, index: &Index, key: Key, may_start: bool) -> Result<Option<BlockId>> {
        let is_sampled = self.all.slot(self.all.shape.locate(key)).is_some();
        let (filter, kind) = match &self.starts {
            _ if !is_sampled && !may_start => return Ok(None),
            Some(starts) if !is_sampled => (starts, FilterKind::Starts),
            _ => (&self.all, FilterKind::All),
        };
        let spot = filter.shape.locate(key);
        let slot = filter.slot(spot);
        let may_contain = match slot.and_then(|slot| slot.get()) {
            Some(page) => page.may_contain(spot),
            None => {
                let page = FilterPage::decode(
                    &index.with_hints(|hints| hints.filter_page(self.row.id, kind, spot.page))?,
                );
                slot.map_or(&page, |slot| slot.get_or_init(|| page.clone())).may_contain(spot)
            }
        };
        if !may_contain {
            return Ok(None);
        }
        index.with_hints(|hints| hints.find(self.row.id, self.all.shape.line(key), key))
    }
}

/// A batch being written. It takes no memory for what it has written.
pub struct Draft<'a> {
    index: &'a Index,
    row: BatchRow,
    all: Builder,
    starts: Option<Builder>,
    /// The hints of the last line so far, which may get more.
    unwritten: Vec<Hint>,
}

impl<'a> Draft<'a> {
    /// For at most this many hints, and starts among them.
    pub fn new(index: &'a Index, id: BatchId, (hints, starts): (u64, u64), through: BlockId) -> Self {
        let all = Builder::new(Shape::for_keys(hints));
        let starts = (starts <= hints / 2).then(|| Builder::new(Shape::for_keys(starts)));
        let (lines, start_lines) = (all.shape.lines, starts.as_ref().map(|it| it.shape.lines));
        let row = BatchRow { id, hints: 0, starts: 0, through, lines, start_lines };
        Self { index, row, all, starts, unwritten: Vec::new() }
    }

    /// Adds the next hints in key order.
    pub fn write(&mut self, hints: &[Hint]) -> Result<()> {
        for (key, place) in hints {
            self.all.insert(*key);
            if let Some(starts) = self.starts.as_mut().filter(|_| place.is_start()) {
                starts.insert(*key);
            }
            self.row.hints += 1;
            self.row.starts += u64::from(place.is_start());
        }
        self.unwritten.extend_from_slice(hints);
        self.put(false)
    }

    /// Makes it count: in place of the batches that were `merged`, or as the newest.
    pub fn publish(mut self, merged: &[BatchId]) -> Result<Batch> {
        self.put(true)?;
        self.index.with_hints(|hints| hints.publish(&self.row, merged))?;
        Ok(Batch::new(self.row))
    }

    fn put(&mut self, is_done: bool) -> Result<()> {
        let all = self.all.take_pages(is_done);
        let starts = self.starts.as_mut().map_or(Vec::new(), |starts| starts.take_pages(is_done));
        let filters = [(FilterKind::All, &all[..]), (FilterKind::Starts, &starts[..])];
        let line = |hint: &Hint| self.all.shape.line(hint.0);
        let by_line = self.unwritten.chunk_by(|a, b| line(a) == line(b));
        let mut lines = Vec::from_iter(by_line.map(|hints| (line(&hints[0]), hints)));
        let unfinished = lines.pop_if(|_| !is_done).map_or(0, |(_, hints)| hints.len());
        self.index.with_hints(|hints| hints.write(self.row.id, &lines, filters))?;
        self.unwritten.drain(..self.unwritten.len() - unfinished);
        Ok(())
    }
}
