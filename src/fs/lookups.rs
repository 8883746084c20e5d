//! How often each inode has been handed to the kernel and not forgotten.
//!
//! The kernel may know tens of millions. So the counts are kept in binary, with a compressed set of
//! inodes for each digit: that takes a few bits an inode where numbers are dense, and two bytes where not.

use roaring::RoaringTreemap;

use crate::meta::{Ino, SnapshotId};

#[derive(Default)]
pub(super) struct Lookups {
    digits: Vec<RoaringTreemap>,
}

impl Lookups {
    pub fn add(&mut self, ino: Ino) {
        for digit in &mut self.digits {
            if digit.insert(ino.0) {
                return;
            }
            digit.remove(ino.0);
        }
        self.digits.push(RoaringTreemap::from([ino.0]));
    }

    /// True if the kernel knew the inode, and no longer does.
    pub fn forget(&mut self, ino: Ino, count: u64) -> bool {
        let digits = self.digits.iter_mut().enumerate();
        let old = digits.fold(0, |old, (place, digit)| old | u64::from(digit.remove(ino.0)) << place);
        let left = old.saturating_sub(count);
        for (place, digit) in self.digits.iter_mut().enumerate() {
            if left >> place & 1 == 1 {
                digit.insert(ino.0);
            }
        }
        old > 0 && left == 0
    }

    pub fn contains(&self, ino: Ino) -> bool {
        self.digits.iter().any(|digit| digit.contains(ino.0))
    }

    pub fn has_any_of(&self, tree: SnapshotId) -> bool {
        let (first, last) = (tree.ino(Ino(0)), tree.ino(Ino(u64::MAX)));
        self.digits.iter().any(|digit| digit.rank(last.0) > digit.rank(first.0))
    }

    pub fn clear(&mut self) {
        self.digits.clear();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_counts() {
        let (mut random, mut lookups, mut counts) =
            (fastrand::Rng::with_seed(1), Lookups::default(), [0u64; 8]);
        for _ in 0..20_000 {
            let which = random.usize(..counts.len());
            let (ino, count) = (Ino((which as u64) << (which * 6)), &mut counts[which]);
            if random.u8(..20) > 0 {
                lookups.add(ino);
                *count += 1;
            } else {
                let forgotten = random.u64(..50);
                assert_eq!(lookups.forget(ino, forgotten), (1..=forgotten).contains(count));
                *count = count.saturating_sub(forgotten);
            }
            assert_eq!(lookups.contains(ino), *count > 0);
        }
    }
}
