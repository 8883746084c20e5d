//! Written bytes that are not stored yet, by their offset in the file.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use bytes::Bytes;

/// What a write costs beside its bytes, its file's own record included.
const OVERHEAD: usize = 512;

/// Counts the memory of all writes. One counts in full until the last slice of it is gone.
#[derive(Clone, Default)]
pub struct Meter(Arc<AtomicUsize>);

struct Metered(Box<[u8]>, Meter);

impl Meter {
    pub fn bytes(&self) -> usize {
        self.0.load(Relaxed)
    }

    pub fn copy(&self, bytes: &[u8]) -> Bytes {
        self.0.fetch_add(bytes.len() + OVERHEAD, Relaxed);
        Bytes::from_owner(Metered(bytes.into(), self.clone()))
    }
}

impl AsRef<[u8]> for Metered {
    fn as_ref(&self) -> &[u8] {
        &self.0
    }
}

impl Drop for Metered {
    fn drop(&mut self) {
        self.1.0.fetch_sub(self.0.len() + OVERHEAD, Relaxed);
    }
}

/// Pieces that do not overlap.
#[derive(Default)]
pub struct Overlay {
    pieces: BTreeMap<u64, Bytes>,
    len: u64,
}

impl Overlay {
    pub fn len(&self) -> u64 {
        self.len
    }

    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    fn put(&mut self, at: u64, bytes: Bytes) {
        if !bytes.is_empty() {
            self.len += bytes.len() as u64;
            self.pieces.insert(at, bytes);
        }
    }

    pub fn write(&mut self, at: u64, bytes: Bytes) {
        self.take(at..at + bytes.len() as u64);
        self.put(at, bytes);
    }

    /// Adds older bytes: only where there are none.
    pub fn underlay(&mut self, at: u64, bytes: Bytes) {
        let newer = self.take(at..at + bytes.len() as u64);
        self.put(at, bytes);
        newer.pieces.into_iter().for_each(|(at, bytes)| self.write(at, bytes));
    }

    /// Removes what lies in `range`, and gives it.
    pub fn take(&mut self, range: Range<u64>) -> Self {
        let mut taken = Self::default();
        self.take_into(range, &mut taken);
        taken
    }

    pub fn take_into(&mut self, range: Range<u64>, taken: &mut Self) {
        let starts: Vec<u64> = self.overlapping(range.clone()).map(|(at, _)| at).collect();
        for at in starts {
            let mut bytes = self.pieces.remove(&at).unwrap_or_default();
            self.len -= bytes.len() as u64;
            let after = bytes.split_off((range.end - at).min(bytes.len() as u64) as usize);
            let before = bytes.split_to(range.start.saturating_sub(at) as usize);
            taken.put(at.max(range.start), bytes);
            self.put(at, before);
            self.put(range.end, after);
        }
    }

    fn overlapping(&self, range: Range<u64>) -> impl Iterator<Item = (u64, &Bytes)> {
        let before = self.pieces.range(..range.start).next_back();
        let before = before.filter(|(at, bytes)| !range.is_empty() && *at + bytes.len() as u64 > range.start);
        before.into_iter().chain(self.pieces.range(range)).map(|(at, bytes)| (*at, bytes))
    }

    /// What lies in `range`.
    pub fn slices(&self, range: Range<u64>) -> impl Iterator<Item = (u64, Bytes)> {
        self.overlapping(range.clone()).map(move |(at, bytes)| {
            let (start, end) = (at.max(range.start), range.end.min(at + bytes.len() as u64));
            (start, bytes.slice((start - at) as usize..(end - at) as usize))
        })
    }

    /// The stretches without a gap from `from` on, cut into lengths of about `longest`.
    pub fn stretches(&self, from: u64, longest: u64) -> impl Iterator<Item = Range<u64>> {
        let ranges =
            self.overlapping(from..u64::MAX).map(move |(at, bytes)| at.max(from)..at + bytes.len() as u64);
        let mut ranges = ranges.peekable();
        std::iter::from_fn(move || {
            let mut stretch = ranges.next()?;
            while let Some(next) =
                ranges.next_if(|it| it.start == stretch.end && it.start - stretch.start < longest)
            {
                stretch.end = next.end;
            }
            Some(stretch)
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_behaves_like_an_array_and_gives_all_its_memory_back() {
        let (mut random, meter) = (fastrand::Rng::with_seed(1), Meter::default());
        let (mut overlay, mut model) = (Overlay::default(), [None; 200]);
        for round in 0..=255 {
            let start = random.usize(..200);
            let range = start..random.usize(start..=200.min(start + 40));
            let bytes = meter.copy(&vec![round; range.len()]);
            match random.u8(..3) {
                0 => {
                    overlay.write(start as u64, bytes);
                    model[range].fill(Some(round));
                }
                1 => {
                    overlay.underlay(start as u64, bytes);
                    model[range].iter_mut().for_each(|byte| *byte = byte.or(Some(round)));
                }
                _ => {
                    let taken = overlay.take(start as u64..range.end as u64);
                    assert_eq!(taken.len() as usize, model[range].iter_mut().flat_map(Option::take).count());
                }
            }
            let mut seen = [None; 200];
            for (at, bytes) in overlay.slices(0..200) {
                seen[at as usize..].iter_mut().zip(bytes).for_each(|(seen, byte)| *seen = Some(byte));
            }
            assert_eq!(seen, model);
            assert_eq!(overlay.stretches(0, 999).map(|it| it.end - it.start).sum::<u64>(), overlay.len());
        }
        drop(overlay);
        assert_eq!(meter.bytes(), 0);
    }
}
