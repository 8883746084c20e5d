//! How many lists of extents point at each byte of a block. The count changes only where an extent
//! starts or ends, so it is kept as those steps.

use std::ops::Range;

use smallvec::SmallVec;

use crate::wire::{self, Reader};

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Coverage {
    /// Offsets in order, each with the amount by which the count changes there. None of those is 0.
    steps: SmallVec<[(u32, i64); 2]>,
}

impl Coverage {
    /// Every byte of a block has one holder.
    pub fn once(len: u32) -> Self {
        let mut coverage = Self::default();
        coverage.add(0..len, 1);
        coverage
    }

    pub fn is_empty(&self) -> bool {
        self.steps.is_empty()
    }

    pub fn steps(&self) -> &[(u32, i64)] {
        &self.steps
    }

    pub fn add(&mut self, range: Range<u32>, holders: i64) {
        self.add_step(range.start, holders);
        self.add_step(range.end, holders.wrapping_neg());
    }

    fn add_step(&mut self, at: u32, change: i64) {
        match self.steps.binary_search_by_key(&at, |step| step.0) {
            Ok(place) => match self.steps[place].1.wrapping_add(change) {
                0 => drop(self.steps.remove(place)),
                sum => self.steps[place].1 = sum,
            },
            Err(_) if change == 0 => {}
            Err(place) => self.steps.insert(place, (at, change)),
        }
    }

    pub fn merge(&mut self, other: &Self) {
        self.steps.extend_from_slice(&other.steps);
        self.steps.sort_by_key(|step| step.0);
        self.steps.dedup_by(|later, earlier| {
            let is_same_place = later.0 == earlier.0;
            if is_same_place {
                earlier.1 = earlier.1.wrapping_add(later.1);
            }
            is_same_place
        });
        self.steps.retain(|step| step.1 != 0);
    }

    pub fn negated(&self) -> Self {
        Self { steps: self.steps.iter().map(|(at, change)| (*at, change.wrapping_neg())).collect() }
    }

    /// Each stretch from 0 to the last step, with its count.
    pub fn stretches(&self) -> impl Iterator<Item = (Range<u32>, i64)> + '_ {
        let (mut from, mut holders) = (0, 0i64);
        let stretch = move |&(at, change): &(u32, i64)| {
            let stretch = (from..at, holders);
            (from, holders) = (at, holders.wrapping_add(change));
            stretch
        };
        self.steps.iter().map(stretch).filter(|(range, _)| !range.is_empty())
    }

    /// The stretches that have a holder.
    pub fn held(&self) -> impl Iterator<Item = Range<u32>> + '_ {
        self.stretches().filter(|(_, holders)| *holders != 0).map(|(range, _)| range)
    }

    /// The summed length of the extents, which is the block's reference count.
    pub fn total(&self) -> i64 {
        self.stretches()
            .fold(0, |sum, (range, holders)| sum.wrapping_add(holders.wrapping_mul(range.len() as i64)))
    }

    /// The length and the count of each stretch.
    pub fn encode(&self) -> Vec<u8> {
        let mut out = Vec::new();
        for (range, holders) in self.stretches() {
            wire::put(&mut out, range.len() as u64);
            wire::put_delta(&mut out, holders as u64, 0);
        }
        out
    }

    pub fn decode(bytes: &[u8]) -> Option<Self> {
        let (mut reader, mut coverage, mut from) = (Reader(bytes), Self::default(), 0u32);
        while !reader.is_empty() {
            let end = from.checked_add(reader.varint32()?)?;
            coverage.add(from..end, reader.delta(0)? as i64);
            from = end;
        }
        Some(coverage)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_counts_as_an_array_of_counts_does() {
        let (mut random, mut coverage, mut counts) =
            (fastrand::Rng::with_seed(1), Coverage::default(), [0; 60]);
        for round in 0..2000 {
            let (start, holders) = (random.u32(..60), random.i64(-2..3));
            let (range, mut change) = (start..random.u32(start..=60), Coverage::default());
            counts[range.start as usize..range.end as usize].iter_mut().for_each(|count| *count += holders);
            if round % 2 == 0 {
                coverage.add(range, holders);
            } else {
                change.add(range, holders);
                coverage.merge(&change);
            }
            let mut found = [0; 60];
            coverage
                .stretches()
                .for_each(|(it, count)| found[it.start as usize..it.end as usize].fill(count));
            assert_eq!((found, coverage.total()), (counts, counts.iter().sum()));
            assert_eq!(Coverage::decode(&coverage.encode()).as_ref(), Some(&coverage));
        }
    }

    #[test]
    fn any_input_decodes_or_is_refused() {
        let (mut random, mut refused) = (fastrand::Rng::with_seed(2), 0);
        for _ in 0..5000 {
            let mut bytes = Coverage::once(100_000).encode().repeat(5);
            crate::testing::mangle(&mut random, &mut bytes);
            match Coverage::decode(&bytes) {
                Some(coverage) => assert_eq!(Coverage::decode(&coverage.encode()), Some(coverage)),
                None => refused += 1,
            }
        }
        assert!(refused > 0);
    }
}
