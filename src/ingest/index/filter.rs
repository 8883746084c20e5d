//! A Bloom filter that keeps all of a key's bits in one cache line, and its lines in key order.
//!
//! So a lookup is one memory access, a sorted batch writes it from front to back, and its first
//! pages are a whole filter for a sample of the keys: the lowest.

use std::sync::OnceLock;

use crate::meta::Key;

/// About one wrong "maybe" in 300.
const BITS_PER_KEY: u64 = 13;
const LINE_BYTES: usize = size_of::<Line>();
/// As many as fit in one page of the database.
const PAGE_LINES: u64 = 62;
/// What a page takes in memory, with its slot and the allocator's header.
const PAGE_MEMORY: usize = 4096;
/// Whole filters get one part in this many of a room that is short. Each of them is asked for every key, so more
/// would slow new data down, and thin out the sample of the others.
const WHOLE_SHARE: usize = 8;

#[derive(Clone, Copy)]
#[repr(align(64))]
struct Line([u64; 8]);

/// How many lines a filter has, which says where each key lies.
#[derive(Clone, Copy)]
pub struct Shape {
    pub lines: u64,
}

/// A key's page, its line there, and one bit in each word of that.
#[derive(Clone, Copy)]
pub struct Spot {
    pub page: usize,
    line: usize,
    mixed: u64,
}

impl Shape {
    pub fn for_keys(keys: u64) -> Self {
        Self { lines: keys.saturating_mul(BITS_PER_KEY).div_ceil(8 * LINE_BYTES as u64).max(1) }
    }

    pub fn pages(self) -> usize {
        self.lines.div_ceil(PAGE_LINES) as usize
    }

    pub fn line(self, key: Key) -> u64 {
        ((u128::from(key.0) * u128::from(self.lines)) >> Key::BITS) as u64
    }

    pub fn locate(self, key: Key) -> Spot {
        let line = self.line(key);
        Spot {
            page: (line / PAGE_LINES) as usize,
            line: (line % PAGE_LINES) as usize,
            mixed: key.0.wrapping_mul(0x9e37_79b9_7f4a_7c15),
        }
    }
}

impl Spot {
    fn bits(self) -> [u64; 8] {
        std::array::from_fn(|word| 1 << (self.mixed >> (58 - 6 * word) & 63))
    }
}

/// The lines that it lacks, at its end, are empty.
#[derive(Clone)]
pub struct FilterPage(Box<[Line]>);

impl FilterPage {
    pub fn decode(bytes: &[u8]) -> Self {
        let line = |bytes: &[u8; LINE_BYTES]| {
            Line(std::array::from_fn(|word| u64::from_le_bytes(bytes.as_chunks().0[word])))
        };
        Self(bytes.as_chunks().0.iter().take(PAGE_LINES as usize).map(line).collect())
    }

    pub fn may_contain(&self, spot: Spot) -> bool {
        let missing =
            |line: &Line| line.0.iter().zip(spot.bits()).fold(0, |all, (word, bit)| all | (bit & !word));
        self.0.get(spot.line).is_some_and(|line| missing(line) == 0)
    }
}

/// A filter on disk, and those of its first pages that lookups have needed so far.
pub struct Filter {
    pub shape: Shape,
    kept: Vec<OnceLock<FilterPage>>,
}

impl Filter {
    pub fn new(shape: Shape) -> Self {
        Self { shape, kept: Vec::new() }
    }

    /// Where the key's page is kept; `None` if the key is outside the sample.
    pub fn slot(&self, spot: Spot) -> Option<&OnceLock<FilterPage>> {
        self.kept.get(spot.page)
    }

    pub fn is_whole(&self) -> bool {
        self.kept.len() == self.shape.pages()
    }

    pub fn memory(&self) -> usize {
        let pages = self.kept.iter().flat_map(OnceLock::get).map(|page| size_of_val(&*page.0));
        size_of_val(&self.kept[..]) + pages.sum::<usize>()
    }

    /// Starts loading the key's line, so that the waits for several filters overlap.
    pub fn touch(&self, key: Key) {
        let spot = self.shape.locate(key);
        if let Some(line) = self.slot(spot).and_then(OnceLock::get).and_then(|page| page.0.get(spot.line)) {
            std::hint::black_box(line.0[0]);
        }
    }

    /// Keeps no more than its first `pages`.
    pub fn limit(&mut self, pages: usize) {
        self.kept.resize_with(pages.min(self.shape.pages()), OnceLock::new);
        self.kept.shrink_to_fit();
    }
}

/// The number of pages that this much memory holds.
pub fn pages_in(bytes: usize) -> usize {
    bytes / PAGE_MEMORY
}

/// Shares out room for `room` pages. If that is not enough for all, the smallest filters stay whole
/// within an eighth of it, and the others all keep the same part of their keys.
pub fn share_out(mut filters: Vec<&mut Filter>, mut room: usize) {
    filters.sort_unstable_by_key(|filter| filter.shape.lines);
    let mut wanted = filters.iter().fold(0usize, |sum, filter| sum.saturating_add(filter.shape.pages()));
    let reserved = room - room / WHOLE_SHARE;
    for filter in filters {
        let pages = filter.shape.pages();
        let is_whole = wanted <= room || pages <= room.saturating_sub(reserved);
        let given = if is_whole { pages } else { (room as u128 * pages as u128 / wanted as u128) as usize };
        filter.limit(given);
        (room, wanted) = (room.saturating_sub(given), wanted.saturating_sub(pages));
    }
}

/// Makes the pages of a filter from keys that come in order.
pub struct Builder {
    pub shape: Shape,
    /// By number. Only the last may still change.
    pages: Vec<(usize, Vec<u8>)>,
}

impl Builder {
    pub fn new(shape: Shape) -> Self {
        Self { shape, pages: Vec::new() }
    }

    pub fn insert(&mut self, key: Key) {
        let spot = self.shape.locate(key);
        if self.pages.last().is_none_or(|(number, _)| *number != spot.page) {
            self.pages.push((spot.page, Vec::with_capacity(PAGE_LINES as usize * LINE_BYTES)));
        }
        let last = self.pages.len() - 1;
        let page = &mut self.pages[last].1;
        page.resize(page.len().max((spot.line + 1) * LINE_BYTES), 0);
        for (word, bit) in page[spot.line * LINE_BYTES..].as_chunks_mut().0.iter_mut().zip(spot.bits()) {
            *word = (u64::from_le_bytes(*word) | bit).to_le_bytes();
        }
    }

    /// The pages that no later key can change: all, if `is_done`.
    pub fn take_pages(&mut self, is_done: bool) -> Vec<(usize, Vec<u8>)> {
        self.pages.drain(..self.pages.len().saturating_sub(usize::from(!is_done))).collect()
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashMap;

    use super::*;

    #[test]
    fn it_never_misses_and_seldom_errs() {
        let mut random = fastrand::Rng::with_seed(1);
        let mut keys = std::iter::repeat_with(|| Key::from_hash(random.u64(..)));
        let mut present: Vec<Key> = keys.by_ref().take(50_000).collect();
        present.sort_unstable();
        let shape = Shape::for_keys(present.len() as u64);
        let (mut builder, mut written) = (Builder::new(shape), Vec::new());
        for step in present.chunks(999) {
            step.iter().for_each(|key| builder.insert(*key));
            written.extend(builder.take_pages(false));
        }
        written.extend(builder.take_pages(true));
        assert_eq!(written.len(), shape.pages());

        let pages: HashMap<_, _> =
            written.iter().map(|(number, it)| (*number, FilterPage::decode(it))).collect();
        let may_contain = |key: &Key| pages[&shape.locate(*key).page].may_contain(shape.locate(*key));
        assert!(present.iter().all(may_contain));
        assert!(keys.take(50_000).filter(may_contain).count() < 300);
    }

    #[test]
    fn room_goes_to_small_filters_first_and_then_evenly() {
        let shares = |sizes: &[u64], room| {
            let mut filters: Vec<_> =
                sizes.iter().map(|pages| Filter::new(Shape { lines: pages * PAGE_LINES })).collect();
            share_out(filters.iter_mut().collect(), room);
            filters.iter().map(|filter| filter.kept.len()).collect::<Vec<_>>()
        };
        assert_eq!(shares(&[90, 9, 1], 100), [90, 9, 1]);
        assert_eq!(shares(&[600, 300, 9, 1], 100), [60, 30, 9, 1]);
        assert_eq!(shares(&[780, 200, 10], 108), [78, 20, 10]);
        assert_eq!(shares(&[800, 180, 20], 100), [80, 18, 2]);
        assert_eq!(shares(&[u64::MAX / 64, 1], 100), [99, 1]);
        assert_eq!(shares(&[5, 5], 0), [0, 0]);
    }
}
