//! Gear hashing judged on its lowest bits, so that the window is only as many bytes as the mask has bits.

use super::Spec;
use super::seed::Seed;

static GEAR: [u64; 256] = Seed::named(b"gear    ").table();

pub fn find(spec: &Spec, data: &[u8]) -> Option<usize> {
    let mask = spec.avg as u64 - 1;
    let mut hash = 0u64;
    let found = data[spec.min..].iter().position(|&byte| {
        hash = (hash << 1).wrapping_add(GEAR[usize::from(byte)]);
        hash & mask == 0
    });
    found.map(|scanned| spec.min + scanned + 1)
}
