//! A Bloom filter that keeps all of a key's bits in one cache line, and its lines in key order.
//! So a lookup is one memory access, and a sorted batch fills it from front to back.

use crate::meta::Key;

#[derive(Clone, Copy, Default)]
#[repr(align(64))]
struct Line([u64; 8]);

pub struct Filter(Vec<Line>);

impl Filter {
    pub fn new(bytes: usize) -> Self {
        let len = bytes.div_ceil(size_of::<Line>()).max(1);
        let mut lines = Vec::with_capacity(len);
        crate::allocator::prefer_huge_pages(lines.spare_capacity_mut());
        lines.resize(len, Line::default());
        Self(lines)
    }

    pub fn bytes(&self) -> usize {
        size_of_val(&self.0[..])
    }

    /// The key's line, and one bit in each word of it.
    fn locate(&self, key: Key) -> (usize, [u64; 8]) {
        let line = (u128::from(key.0) * self.0.len() as u128) >> Key::BITS;
        let mixed = key.0.wrapping_mul(0x9e37_79b9_7f4a_7c15);
        (line as usize, std::array::from_fn(|word| 1 << (mixed >> (58 - 6 * word) & 63)))
    }

    pub fn insert(&mut self, key: Key) {
        let (line, bits) = self.locate(key);
        for (word, bit) in self.0[line].0.iter_mut().zip(bits) {
            *word |= bit;
        }
    }

    /// Starts loading the key's line, so that the waits for several filters overlap.
    pub fn touch(&self, key: Key) {
        std::hint::black_box(self.0[self.locate(key).0].0[0]);
    }

    pub fn may_contain(&self, key: Key) -> bool {
        let (line, bits) = self.locate(key);
        self.0[line].0.iter().zip(bits).fold(0, |missing, (word, bit)| missing | (bit & !word)) == 0
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_never_misses_and_seldom_errs() {
        let mut random = fastrand::Rng::with_seed(1);
        let mut keys = std::iter::repeat_with(|| Key::from_hash(random.u64(..)));
        let present: Vec<Key> = keys.by_ref().take(50_000).collect();
        let mut filter = Filter::new(present.len() * super::super::BITS_PER_HINT / 8);
        present.iter().for_each(|key| filter.insert(*key));
        assert!(present.iter().all(|key| filter.may_contain(*key)));
        assert!(keys.take(50_000).filter(|key| filter.may_contain(*key)).count() < 300);
    }
}
