//! Rabin fingerprints over a 48-byte window, with the polynomial and the cut condition of LBFS.

use std::array;
use std::sync::LazyLock;

use super::Spec;

pub const WINDOW: usize = 48;
/// Irreducible over GF(2), of degree 63.
const POLYNOMIAL: u64 = 0xbfe6_b8a5_bf37_8d83;
const DEGREE: u32 = POLYNOMIAL.ilog2();
/// Not zero, or a run of zeros would be cut at every `min`.
const REMAINDER: u64 = 0x78;

struct Tables {
    /// Clears the byte that a shift pushes past the degree, and adds what it leaves modulo the polynomial.
    /// Twice as long as needed, to keep a bounds check out of the loop.
    overflow: [u64; 512],
    /// What a byte contributes at the moment it leaves the window.
    leaving: [u64; 256],
}

static TABLES: LazyLock<Tables> = LazyLock::new(|| Tables {
    overflow: array::from_fn(|byte| shifted(byte as u64, DEGREE) ^ ((byte as u64) << DEGREE)),
    leaving: array::from_fn(|byte| shifted(byte as u64, 8 * WINDOW as u32)),
});

/// `value` times x to the power of `bits`, modulo the polynomial.
fn shifted(value: u64, bits: u32) -> u64 {
    (0..bits).fold(value, |value, _| (value << 1) ^ ((value >> (DEGREE - 1)) * POLYNOMIAL))
}

pub fn find(spec: &Spec, data: &[u8]) -> Option<usize> {
    let Tables { overflow, leaving } = &*TABLES;
    let roll = |hash: u64, change: u64| (hash << 8) ^ change ^ overflow[(hash >> (DEGREE - 8)) as usize];
    let mask = spec.avg as u64 - 1;
    let window = &data[spec.min - WINDOW..];
    let mut hash = window[..WINDOW].iter().fold(0, |hash, &byte| roll(hash, byte.into()));
    let found = window.iter().zip(&data[spec.min..]).position(|(&old, &new)| {
        hash = roll(hash, u64::from(new) ^ leaving[usize::from(old)]);
        hash & mask == REMAINDER & mask
    });
    found.map(|scanned| spec.min + scanned + 1)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::chunker::tests::random;

    #[test]
    fn the_tables_give_the_remainder_of_the_window() {
        let spec: Spec = "rabin:avg=128,max=256".parse().unwrap();
        let remainder = |window: &[u8]| window.iter().fold(0, |sum, &byte| shifted(sum, 8) ^ u64::from(byte));
        for data in random(100 * spec.max).chunks(spec.max) {
            let cut =
                (spec.min + 1..=spec.max).find(|&end| remainder(&data[end - WINDOW..end]) % 128 == REMAINDER);
            assert_eq!(find(&spec, data), cut);
        }
    }
}
