//! Algorithm 1 of "FastCDC: a Fast and Efficient Content-Defined Chunking Approach for Data Deduplication".
//!
//! The loop is the paper's; the Gear table and the masks are chosen so that vectors can run it. The low half of an
//! entry is a one-byte code times one odd constant. Gear only shifts and adds, so the low half of the hash is that
//! constant times the Gear hash of the codes: a vector can look codes up with byte shuffles, sum them, and multiply
//! last. All but two bits of a mask lie where that product is best mixed, so few points need the whole hash.

#[cfg(target_arch = "x86_64")]
mod avx2;
mod portable;

use super::seed::Seed;
use super::{Find, Spec};

/// The bytes that a judgment depends on, as in the paper.
const WINDOW: usize = 48;
/// The bits of every mask that stretch it over the window. Without them, repetitive text deduplicates worse.
const FAR_BITS: u64 = 1 << (WINDOW - 1) | 1 << (WINDOW - 5);
/// The other bits of a mask are the highest of this many. It is three short of a half, as vectors get three hashes
/// from a fourth by undoing its last steps, and cannot recover the bits shifted out.
const NEAR_WIDTH: u32 = 29;

const MULTIPLIER: u32 = Seed::named(b"multiply").next() as u32 | 1;
/// A byte's code is the sum of an entry for each nibble. It is never zero, or runs of that byte would all need the whole hash.
const LOW_CODES: [u8; 16] = codes(Seed::named(b"low bits"), 1);
const HIGH_CODES: [u8; 16] = codes(Seed::named(b"highbits"), 0);

static GEAR: [u64; 256] = {
    let mut table = Seed::named(b"fastcdc ").table();
    let mut byte = 0;
    while byte < 256 {
        let code = LOW_CODES[byte & 15] + HIGH_CODES[byte >> 4];
        table[byte] = table[byte] << 32 | MULTIPLIER.wrapping_mul(code as u32) as u64;
        byte += 1;
    }
    table
};

/// Sixteen different numbers in `least..least + 128`.
const fn codes(mut seed: Seed, least: u8) -> [u8; 16] {
    let (mut codes, mut count, mut taken) = ([0; 16], 0, 0u128);
    while count < 16 {
        let code = (seed.next() % 128) as u8;
        if taken >> code & 1 == 0 {
            taken |= 1 << code;
            codes[count] = least + code;
            count += 1;
        }
    }
    codes
}

/// The paper's MaskS, used before the normal size, and MaskL, used from it on.
fn masks(spec: &Spec) -> [u64; 2] {
    let near_bits = spec.avg.ilog2() - FAR_BITS.count_ones();
    [near_bits + spec.level, near_bits - spec.level]
        .map(|bits| FAR_BITS | ((1 << bits) - 1) << (NEAR_WIDTH - bits))
}

#[inline]
fn roll(hash: u64, byte: u8) -> u64 {
    (hash << 1).wrapping_add(GEAR[usize::from(byte)])
}

/// Every way this CPU can run the algorithm, by name, from the plain loop to the fastest. All cut alike.
pub fn paths() -> Vec<(&'static str, Find)> {
    let mut paths: Vec<(_, Find)> = vec![("plain", plain)];
    paths.push(("portable", |spec, data| by_region(spec, data, portable::scan)));
    #[cfg(target_arch = "x86_64")]
    if is_x86_feature_detected!("avx2") {
        // SAFETY: the CPU has AVX2, which is all that `scan` asks.
        paths.push(("avx2", |spec, data| by_region(spec, data, |region| unsafe { avx2::scan(region) })));
    }
    paths
}

/// Algorithm 1 as printed: the twin that every other path is tested against.
fn plain(spec: &Spec, data: &[u8]) -> Option<usize> {
    let [strict, loose] = masks(spec);
    let normal = spec.avg.min(data.len());
    let mut hash = 0;
    for (range, mask) in [(spec.min..normal, strict), (normal..data.len(), loose)] {
        for at in range {
            hash = roll(hash, data[at]);
            if hash & mask == 0 {
                return Some(at);
            }
        }
    }
    None
}

/// A stretch under one mask. The hash starts from zero at `bytes[0]`.
#[derive(Clone, Copy)]
struct Region<'a> {
    bytes: &'a [u8],
    /// How many bytes, fewer than [`WINDOW`], are hashed but not judged.
    lead_in: usize,
    mask: u64,
    /// How many bytes after a cut go unread.
    next_skip: usize,
}

/// Runs the algorithm with `scan`, which gives the index of the first byte of a region that meets its mask.
fn by_region(spec: &Spec, data: &[u8], scan: impl Fn(Region) -> Option<usize>) -> Option<usize> {
    let [strict, loose] = masks(spec);
    let normal = spec.avg.min(data.len());
    [(spec.min..normal, strict), (normal..data.len(), loose)].into_iter().find_map(|(range, mask)| {
        let lead_in = (range.start - spec.min).min(WINDOW - 1);
        let start = range.start - lead_in;
        scan(Region { bytes: &data[start..range.end], lead_in, mask, next_skip: spec.min })
            .map(|at| start + at)
    })
}
