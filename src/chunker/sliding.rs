//! A BUZ hash over a sliding window, without and with the secondary condition of TTTD.

use super::Spec;
use super::seed::Seed;

pub const WINDOW: usize = 128;
/// Bytes a whole turn apart get the same rotation, so a word that divides the window would hash every short
/// repeating pattern to zero. Rotating 61 bits of the word avoids that.
const WIDTH: u32 = 61;

static ENTERING: [u64; 256] = rotated_table(0);
static LEAVING: [u64; 256] = rotated_table(WINDOW as u32 % WIDTH);

const fn rotate(word: u64, bits: u32) -> u64 {
    (word << bits | word >> (WIDTH - bits)) & ((1 << WIDTH) - 1)
}

const fn rotated_table(bits: u32) -> [u64; 256] {
    let mut table = Seed::named(b"buz     ").table();
    let mut byte = 0;
    while byte < 256 {
        table[byte] = rotate(table[byte] >> (64 - WIDTH), bits);
        byte += 1;
    }
    table
}

pub fn find<const SECONDARY: bool>(spec: &Spec, data: &[u8]) -> Option<usize> {
    // One point in `avg - min` meets the first condition, and twice as many meet the secondary one.
    let first = (1 << WIDTH) / (spec.avg - spec.min) as u64;
    let weakest = if SECONDARY { 2 * first } else { first };
    let window = &data[spec.min - WINDOW..];
    let mut hash =
        window[..WINDOW].iter().fold(0, |hash, &byte| rotate(hash, 1) ^ ENTERING[usize::from(byte)]);
    let mut fallback = None;
    for (scanned, (&old, &new)) in window.iter().zip(&data[spec.min..]).enumerate() {
        hash = rotate(hash, 1) ^ (LEAVING[usize::from(old)] ^ ENTERING[usize::from(new)]);
        if hash < weakest {
            std::hint::cold_path();
            fallback = Some(spec.min + scanned + 1);
            if hash < first {
                return fallback;
            }
        }
    }
    fallback.filter(|_| data.len() == spec.max)
}
