//! The parser of a pack's parity, as `fs/fuzz.rs` runs it.

use super::{Code, Encoder, MAGIC, SECTOR, is_intact, mend, seal, strip};
use crate::store::PackName;

const NAME: PackName = PackName([1; 32]);

/// Each three bytes of the input change a byte of a small pack, mostly in a header, which then gets its checksum.
pub fn parity(input: &[u8]) {
    let data = Vec::from_iter((0..3 * SECTOR - 100).map(|at| (at % 251) as u8));
    let mut encoder = Encoder::new(Code::new(data.len() as u64, 2));
    encoder.push(&data);
    let mut pack = [data, encoder.finish(NAME)].concat();
    let sectors = pack.as_chunks_mut::<SECTOR>().0;
    for [sector, at, byte] in input.as_chunks().0 {
        sectors[usize::from(*sector) % sectors.len()][usize::from(*at) % 48] = *byte;
    }
    for header in sectors.iter_mut().filter(|sector| sector.starts_with(MAGIC)) {
        let checksum = seal(&header[..SECTOR - 8], NAME);
        header[SECTOR - 8..].copy_from_slice(&checksum);
    }
    let was_intact = is_intact(&pack, NAME);
    assert!(strip(&pack, NAME).len() <= pack.len());
    mend(&mut pack, NAME);
    assert!(!was_intact || is_intact(&pack, NAME));
}
