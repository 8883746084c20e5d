//! The chunker of Pcompress: a multiplicative hash over 16 bytes, which are few enough to stay in registers.

use super::Spec;
use super::seed::Seed;

const WINDOW: usize = size_of::<u128>();
const PRIME: u32 = 153_191;
/// The weight of a byte at the moment it leaves the window.
const LEAVING: u32 = PRIME.wrapping_pow(WINDOW as u32);

/// Mixed in before judging, so that zeros, whose hash is zero, are not cut at every `min`.
static WHITENING: [u64; 256] = Seed::named(b"pcompres").table();

pub fn find(spec: &Spec, data: &[u8]) -> Option<usize> {
    let mask = spec.avg as u32 - 1;
    let (mut window, mut hash) = (0u128, 0u32);
    let mut roll = |new: u8| {
        let old = (window >> (u128::BITS - 8)) as u8;
        window = window << 8 | u128::from(new);
        hash = hash
            .wrapping_mul(PRIME)
            .wrapping_add(u32::from(new).wrapping_sub(LEAVING.wrapping_mul(old.into())));
        hash ^ WHITENING[usize::from(old)] as u32
    };
    for &byte in &data[spec.min - WINDOW..spec.min] {
        roll(byte);
    }
    let found = data[spec.min..].iter().position(|&byte| roll(byte) & mask == 0);
    found.map(|scanned| spec.min + scanned + 1)
}
