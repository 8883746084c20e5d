//! Finds the stretches that new bytes share with old ones.

use std::cell::OnceCell;
use std::ops::Range;

/// A shorter stretch costs more in extents, and in scattered reads, than it saves.
pub const MIN_STRETCH: usize = 128;
/// At the edge of a chunk a stretch mostly merges with its neighbour's extent, and is nearly free.
const MIN_EDGE_STRETCH: usize = 32;
const WINDOW: usize = 16;
/// The strides have no common factor, so some pair of windows lines up within their product.
const OLD_STRIDE: usize = 16;
const NEW_STRIDE: usize = 7;
/// How far to look for the old bytes to go on in place before we look for them elsewhere.
const IN_PLACE: usize = 64;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Stretch {
    pub new: Range<usize>,
    pub old: usize,
}

pub struct Old<'a> {
    bytes: &'a [u8],
    /// Where a window of each hash lies, in strides. Built only if something has moved.
    table: OnceCell<Vec<u16>>,
}

fn window(bytes: &[u8], at: usize) -> Option<u128> {
    bytes.get(at..)?.first_chunk().copied().map(u128::from_le_bytes)
}

fn slot(window: u128, slots: usize) -> usize {
    let mixed = (window as u64).wrapping_mul(0x9e37_79b9_7f4a_7c15) ^ (window >> 64) as u64;
    (mixed.wrapping_mul(0xd6e8_feb8_6659_fd93) >> 40) as usize & (slots - 1)
}

fn common_prefix(a: &[u8], b: &[u8]) -> usize {
    let (blocks_a, blocks_b) = (a.as_chunks::<32>().0, b.as_chunks::<32>().0);
    let bulk = 32 * blocks_a.iter().zip(blocks_b).take_while(|(a, b)| a == b).count();
    bulk + a[bulk..].iter().zip(&b[bulk..]).take_while(|(a, b)| a == b).count()
}

fn common_suffix(a: &[u8], b: &[u8]) -> usize {
    a.iter().rev().zip(b.iter().rev()).take_while(|(a, b)| a == b).count()
}

impl<'a> Old<'a> {
    pub fn new(bytes: &'a [u8]) -> Self {
        Self { bytes, table: OnceCell::new() }
    }

    fn find(&self, wanted: u128) -> usize {
        let table = self.table.get_or_init(|| {
            let windows = self.bytes.as_chunks::<OLD_STRIDE>().0;
            let mut table = vec![0; (2 * windows.len()).next_power_of_two()];
            let slots = table.len();
            // Backwards, so that of equal windows the first is kept.
            for (index, window) in windows.iter().enumerate().take(1 << 16).rev() {
                table[slot(u128::from_le_bytes(*window), slots)] = index as u16;
            }
            table
        });
        usize::from(table[slot(wanted, table.len())]) * OLD_STRIDE
    }

    /// The stretches within `range` of the chunk `new`. Its byte `n` is first expected at `n + shift`.
    pub fn stretches(&self, new: &[u8], range: Range<usize>, mut shift: isize) -> Vec<Stretch> {
        let (chunk_len, new) = (new.len(), &new[..range.end]);
        let (mut stretches, mut from, mut probe) = (Vec::new(), range.start, range.start);
        while probe < new.len() {
            let (wanted, in_place) = (window(new, probe), probe.wrapping_add_signed(shift));
            let matches = |old: &usize| wanted.is_some() && window(self.bytes, *old) == wanted;
            let old =
                Some(in_place).filter(|old| (probe == 0 && *old < self.bytes.len()) || matches(old)).or_else(
                    || wanted.filter(|_| probe - from >= IN_PLACE).map(|it| self.find(it)).filter(matches),
                );
            let Some(old) = old else {
                probe += NEW_STRIDE;
                continue;
            };
            let back = common_suffix(&new[from..probe], &self.bytes[..old]);
            let found = probe - back..probe + common_prefix(&new[probe..], &self.bytes[old..]);
            let at_edge = old == in_place && (found.start == 0 || found.end == chunk_len);
            if found.len() >= if at_edge { MIN_EDGE_STRETCH.min(chunk_len) } else { MIN_STRETCH } {
                (shift, from) = (old as isize - probe as isize, found.end);
                stretches.push(Stretch { new: found.clone(), old: old - back });
            }
            probe = (probe + 1).max(found.end.saturating_sub(WINDOW - 1)).max(from);
        }
        stretches
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{noise, prose};

    fn unshared(old: &[u8], new: &[u8]) -> usize {
        let stretches = Old::new(old).stretches(new, 0..new.len(), 0);
        assert!(stretches.is_sorted_by(|a, b| a.new.end <= b.new.start));
        for stretch in &stretches {
            assert_eq!(new[stretch.new.clone()], old[stretch.old..][..stretch.new.len()]);
        }
        new.len() - stretches.iter().map(|stretch| stretch.new.len()).sum::<usize>()
    }

    #[test]
    fn only_the_edit_is_left() {
        for old in [noise(1, 20_000), prose(1, 20_000)] {
            let edit = [0xff; 10];
            assert_eq!(unshared(&old, &old), 0);
            assert_eq!(unshared(&old, &old[..3]), 0);
            assert!(unshared(&old, &[&old[..5000], &edit, &old[5010..9000]].concat()) <= 10);
            assert!(unshared(&old, &[&old[..5000], &edit, &old[5000..9000]].concat()) <= 10);
            assert_eq!(unshared(&old, &[&old[..5000], &old[15_003..]].concat()), 0);
            assert_eq!(unshared(&old, &[&old[9001..], &old[..9001]].concat()), 0);
        }
    }

    #[test]
    fn unrelated_and_degenerate_bytes_give_only_true_stretches() {
        assert_eq!(unshared(&noise(1, 9000), &noise(2, 9000)), 9000);
        assert_eq!(unshared(&[], &noise(2, 900)), 900);
        assert!(unshared(&[0; 500], &[0; 5000]) < 1000);
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..300 {
            let old: Vec<u8> = (0..random.usize(..3000)).map(|_| u8::from(random.u8(..40) == 0)).collect();
            let mut new = old.clone();
            crate::testing::mangle(&mut random, &mut new);
            assert!(unshared(&old, &new) <= new.len());
        }
    }
}
