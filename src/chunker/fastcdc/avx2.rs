//! Works out the low half of the hash at 32 points a step, and the whole hash only where that half allows a cut.
//! Each 32-bit lane covers a group of four bytes.

use std::arch::x86_64::*;
use std::hint::cold_path;

use super::{HIGH_CODES, LOW_CODES, MULTIPLIER, NEAR_WIDTH, Region, WINDOW, portable};

const STEP: usize = 32;
const SPARE_BITS: u32 = u32::BITS - NEAR_WIDTH;
/// How far past the soonest start of the next search to prefetch. The CPU does not foresee the skip over `min`.
const PREFETCH: usize = 1024;

#[target_feature(enable = "avx2")]
pub fn scan(region: Region) -> Option<usize> {
    let Region { bytes, mask, next_skip, .. } = region;
    let near_mask = _mm256_set1_epi32(((mask as u32) << SPARE_BITS) as i32);
    let mut judge = Judge { region, hashed: 0, hash: 0 };
    let mut carried = [_mm256_setzero_si256(); 3];
    let mut sums = sum(&mut carried, load(bytes, 0));
    let mut start = 0;
    while start < bytes.len() {
        _mm_prefetch::<_MM_HINT_T0>(bytes.as_ptr().wrapping_add(start + next_skip + PREFETCH).cast());
        let hashes @ [a, b, c, d] = near_hashes(sums);
        // Summing one step ahead gives the CPU two shorter chains of instructions to overlap.
        sums = sum(&mut carried, load(bytes, start + STEP));
        // The mask is the highest bits, so if any hash of a group meets it, the least one does.
        if meeting(_mm256_min_epu32(_mm256_min_epu32(a, b), _mm256_min_epu32(c, d)), near_mask) != 0 {
            cold_path();
            if let Some(at) = judge.first_of(start, candidates(hashes, near_mask)) {
                return Some(at);
            }
        }
        start += STEP;
    }
    None
}

/// Tests candidates against the whole mask. It hashes no byte twice, so data full of them still takes linear time.
struct Judge<'a> {
    region: Region<'a>,
    hashed: usize,
    hash: u64,
}

impl Judge<'_> {
    /// `candidates` has a bit for each byte from `start` on.
    #[inline(always)]
    fn first_of(&mut self, start: usize, mut candidates: u32) -> Option<usize> {
        let Region { bytes, lead_in, mask, .. } = self.region;
        while candidates != 0 {
            let at = start + candidates.trailing_zeros() as usize;
            candidates &= candidates - 1;
            // A candidate in the padding ends the search.
            let unhashed = bytes.get(self.hashed..at + 1)?;
            self.hash = match unhashed.last_chunk::<WINDOW>() {
                Some(window) => portable::advance(0, window),
                None => portable::advance(self.hash, unhashed),
            };
            self.hashed = at + 1;
            if self.hash & mask == 0 && at >= lead_in {
                return Some(at);
            }
        }
        None
    }
}

/// The step at `start`, padded with zeros past the end of `bytes`.
#[inline]
#[target_feature(enable = "avx2")]
fn load(bytes: &[u8], start: usize) -> __m256i {
    let mut padded;
    let step: &[u8; STEP] = if start + STEP <= bytes.len() {
        bytes[start..].first_chunk().expect("the length was checked")
    } else {
        cold_path();
        let rest = bytes.get(start..).unwrap_or_default();
        padded = [0; STEP];
        padded[..rest.len()].copy_from_slice(rest);
        &padded
    };
    // SAFETY: the reference covers the 32 bytes read, and this load needs no alignment.
    unsafe { _mm256_loadu_si256(step.as_ptr().cast()) }
}

/// Gear sums of the codes of one step.
#[derive(Clone, Copy)]
struct Sums {
    /// Of each byte alone.
    codes: __m256i,
    /// Of each half of a group.
    pairs: __m256i,
    /// Of the 32 bytes that end with each group.
    whole: __m256i,
}

/// `carried` holds the previous step's sums over one, two and four groups.
#[inline]
#[target_feature(enable = "avx2")]
fn sum(carried: &mut [__m256i; 3], bytes: __m256i) -> Sums {
    let codes =
        _mm256_add_epi8(look_up(LOW_CODES, bytes), look_up(HIGH_CODES, _mm256_srli_epi16::<4>(bytes)));
    let pairs = _mm256_maddubs_epi16(codes, _mm256_set1_epi16(i16::from_le_bytes([2, 1])));
    let one = _mm256_madd_epi16(pairs, _mm256_set1_epi32(i32::from_le_bytes([4, 0, 1, 0])));

    // Each sum reaches twice as far as the last, by adding the one that ends one, two, then four groups earlier.
    let earlier = _mm256_alignr_epi8::<12>(one, _mm256_permute2x128_si256::<0x21>(carried[0], one));
    let two = _mm256_add_epi32(one, _mm256_slli_epi32::<4>(earlier));
    let earlier = _mm256_alignr_epi8::<8>(two, _mm256_permute2x128_si256::<0x21>(carried[1], two));
    let four = _mm256_add_epi32(two, _mm256_slli_epi32::<8>(earlier));
    let earlier = _mm256_permute2x128_si256::<0x21>(carried[2], four);
    *carried = [one, two, four];
    Sums { codes, pairs, whole: _mm256_add_epi32(four, _mm256_slli_epi32::<16>(earlier)) }
}

/// The entry of `table` for the low nibble of each byte.
#[inline]
#[target_feature(enable = "avx2")]
fn look_up(table: [u8; 16], bytes: __m256i) -> __m256i {
    let table = u128::from_le_bytes(table);
    let table = _mm256_broadcastsi128_si256(_mm_set_epi64x((table >> 64) as i64, table as i64));
    _mm256_shuffle_epi8(table, _mm256_and_si256(bytes, _mm256_set1_epi8(15)))
}

/// The low half of the hash after each of a group's four bytes, shifted up by [`SPARE_BITS`].
#[inline]
#[target_feature(enable = "avx2")]
fn near_hashes(Sums { codes, pairs, whole: fourth }: Sums) -> [__m256i; 4] {
    // Taking a group's last codes out again leaves its earlier sums, shifted up by one, two and three bits.
    let third = _mm256_sub_epi32(fourth, _mm256_srli_epi32::<24>(codes));
    let second = _mm256_sub_epi32(fourth, _mm256_srli_epi32::<16>(pairs));
    let first = _mm256_sub_epi32(second, _mm256_maddubs_epi16(codes, _mm256_set1_epi32(4 << 8)));
    let times = |sum, shift: u32| _mm256_mullo_epi32(sum, _mm256_set1_epi32((MULTIPLIER << shift) as i32));
    [times(first, 0), times(second, 1), times(third, 2), times(fourth, 3)]
}

/// A bit for each byte whose hash has no bit of `mask`.
#[inline]
#[target_feature(enable = "avx2")]
fn candidates([first, second, third, fourth]: [__m256i; 4], mask: __m256i) -> u32 {
    let of = |hashes, byte: u32| meeting(hashes, mask) & 0x1111_1111 << byte;
    of(first, 0) | of(second, 1) | of(third, 2) | of(fourth, 3)
}

/// Four set bits for each lane that has no bit of `mask`.
#[inline]
#[target_feature(enable = "avx2")]
fn meeting(hashes: __m256i, mask: __m256i) -> u32 {
    _mm256_movemask_epi8(_mm256_cmpeq_epi32(_mm256_and_si256(hashes, mask), _mm256_setzero_si256())) as u32
}
