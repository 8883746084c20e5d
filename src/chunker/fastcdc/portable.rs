//! Four bytes a shift, on any CPU. With entries shifted beforehand, each byte costs one addition and one test.

use super::{GEAR, Region, roll};

const STEP: usize = 4;
/// The bytes of one turn of the loop, which the compiler unrolls.
const TURN: usize = 2 * STEP;

/// For each place in a step, the Gear table as it would be shifted by the end of that step.
static SHIFTED: [[u64; 256]; STEP] = {
    let mut tables = [[0; 256]; STEP];
    let mut entry = 0;
    while entry < STEP * 256 {
        let (place, byte) = (entry / 256, entry % 256);
        tables[place][byte] = GEAR[byte] << (STEP - 1 - place);
        entry += 1;
    }
    tables
};

/// Rolls `bytes` into `hash` without judging them.
#[inline(always)]
pub fn advance(mut hash: u64, bytes: &[u8]) -> u64 {
    let (steps, rest) = bytes.as_chunks::<STEP>();
    for &[a, b, c, d] in steps {
        let entry = |place: usize, byte: u8| SHIFTED[place][usize::from(byte)];
        let sum = entry(0, a).wrapping_add(entry(1, b)).wrapping_add(entry(2, c)).wrapping_add(entry(3, d));
        hash = (hash << STEP).wrapping_add(sum);
    }
    rest.iter().fold(hash, |hash, &byte| roll(hash, byte))
}

pub fn scan(Region { bytes, lead_in, mask, .. }: Region) -> Option<usize> {
    let mut hash = advance(0, &bytes[..lead_in]);
    let (turns, rest) = bytes[lead_in..].as_chunks::<TURN>();
    for (index, turn) in turns.iter().enumerate() {
        for (offset, &byte) in turn.iter().enumerate() {
            let place = offset % STEP;
            if place == 0 {
                hash <<= STEP;
            }
            hash = hash.wrapping_add(SHIFTED[place][usize::from(byte)]);
            if hash & mask << (STEP - 1 - place) == 0 {
                std::hint::cold_path();
                return Some(lead_in + index * TURN + offset);
            }
        }
    }
    (bytes.len() - rest.len()..bytes.len()).find(|&at| {
        hash = roll(hash, bytes[at]);
        hash & mask == 0
    })
}
