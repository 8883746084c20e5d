//! Algorithm 1 of "FastCDC: a Fast and Efficient Content-Defined Chunking Approach for Data Deduplication".

use super::Spec;
use super::seed::Seed;

static GEAR: [u64; 256] = Seed::named(b"fastcdc ").table();

fn mask(bits: u32) -> u64 {
    (0..bits).fold(0, |mask, bit| mask | 1 << (47 - 2 * bit))
}

pub fn find(spec: &Spec, data: &[u8]) -> Option<usize> {
    let bits = spec.avg.ilog2();
    let normal = spec.avg.min(data.len());
    let mut hash = 0u64;
    for (range, mask) in
        [(spec.min..normal, mask(bits + spec.level)), (normal..data.len(), mask(bits - spec.level))]
    {
        for at in range {
            hash = (hash << 1).wrapping_add(GEAR[usize::from(data[at])]);
            if hash & mask == 0 {
                return Some(at);
            }
        }
    }
    None
}
