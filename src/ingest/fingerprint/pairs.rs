//! SHA-1 of two chunks at once. Each SHA-NI instruction waits for the one before it, so a second
//! stream fits into the gaps of the first. The `sha1` crate does the odd blocks, and is the tests' reference.

use std::arch::x86_64::*;

use sha1::block_api::compress;

type State = [u32; 5];
type Block = [u8; 64];

const INITIAL: State = [0x6745_2301, 0xefcd_ab89, 0x98ba_dcfe, 0x1032_5476, 0xc3d2_e1f0];

/// A hash that has taken in one block. It exists only on a CPU with SHA-NI.
pub struct Pairs(State);

impl Pairs {
    pub fn new(prefix: &Block) -> Option<Self> {
        let mut state = INITIAL;
        compress(&mut state, &[*prefix]);
        (is_x86_feature_detected!("sha") && is_x86_feature_detected!("sse4.1")).then_some(Self(state))
    }

    /// The digest of the prefix and each chunk.
    pub fn digests(&self, chunks: &[&[u8]]) -> impl Iterator<Item = [u8; 20]> {
        let mut states = vec![self.0; chunks.len()];
        // What is left of the longer of two chunks goes on beside the next one.
        let mut waiting: Option<(&mut State, &[Block])> = None;
        for (state, chunk) in states.iter_mut().zip(chunks) {
            let blocks = chunk.as_chunks().0;
            let Some((other_state, other_blocks)) = waiting.take() else {
                waiting = Some((state, blocks));
                continue;
            };
            // SAFETY: `new` has found the features.
            unsafe { compress_two([state, other_state], [blocks, other_blocks]) };
            waiting = Some(match blocks.get(other_blocks.len()..) {
                Some(rest) => (state, rest),
                None => (other_state, &other_blocks[blocks.len()..]),
            });
        }
        if let Some((state, rest)) = waiting {
            compress(state, rest);
        }
        states.into_iter().zip(chunks).map(|(state, chunk)| finish(state, chunk))
    }
}

/// Takes in what follows the chunk's whole blocks, and the padding.
fn finish(mut state: State, chunk: &[u8]) -> [u8; 20] {
    let (tail, bits) = (chunk.as_chunks::<64>().1, 8 * (size_of::<Block>() + chunk.len()) as u64);
    let mut room = [[0; 64]; 2];
    let blocks = &mut room[..(tail.len() + 9).div_ceil(64)];
    let bytes = blocks.as_flattened_mut();
    let length_at = bytes.len() - 8;
    bytes[..tail.len()].copy_from_slice(tail);
    bytes[tail.len()] = 0x80;
    bytes[length_at..].copy_from_slice(&bits.to_be_bytes());
    compress(&mut state, blocks);
    let mut digest = [0; 20];
    digest.copy_from_slice(state.map(u32::to_be_bytes).as_flattened());
    digest
}

/// One stream in the middle of a block. Words lie in a vector from the top down.
struct Rounds {
    abcd: __m128i,
    /// E at first; later ABCD as it was four rounds ago, from which E follows.
    earlier: __m128i,
    /// The last sixteen words of the message schedule.
    words: [__m128i; 4],
}

/// Takes in as many blocks of each stream as the shorter has.
#[target_feature(enable = "sha,sse4.1")]
fn compress_two(states: [&mut State; 2], blocks: [&[Block]; 2]) {
    let [mut first, mut second] = [load(states[0]), load(states[1])];
    for (first_block, second_block) in blocks[0].iter().zip(blocks[1]) {
        let (mut one, mut two) = (Rounds::new(first, first_block), Rounds::new(second, second_block));
        macro_rules! steps {
            ($($function:literal: $($step:literal)*;)*) => {$($(
                one.step::<$step, $function>();
                two.step::<$step, $function>();
            )*)*};
        }
        steps!(0: 0 1 2 3 4; 1: 5 6 7 8 9; 2: 10 11 12 13 14; 3: 15 16 17 18 19;);
        (first, second) = (one.added_to(first), two.added_to(second));
    }
    (*states[0], *states[1]) = (unload(first), unload(second));
}

impl Rounds {
    #[inline]
    #[target_feature(enable = "sha,sse4.1")]
    fn new([abcd, e]: [__m128i; 2], block: &Block) -> Self {
        Self { abcd, earlier: e, words: [words(block, 0), words(block, 1), words(block, 2), words(block, 3)] }
    }

    /// Four rounds.
    #[inline]
    #[target_feature(enable = "sha,sse4.1")]
    fn step<const STEP: usize, const FUNCTION: i32>(&mut self) {
        let words = &mut self.words;
        if STEP >= 4 {
            let mixed = _mm_sha1msg1_epu32(words[STEP % 4], words[(STEP + 1) % 4]);
            let mixed = _mm_xor_si128(mixed, words[(STEP + 2) % 4]);
            words[STEP % 4] = _mm_sha1msg2_epu32(mixed, words[(STEP + 3) % 4]);
        }
        let input = match STEP {
            0 => _mm_add_epi32(self.earlier, words[0]),
            _ => _mm_sha1nexte_epu32(self.earlier, words[STEP % 4]),
        };
        self.earlier = self.abcd;
        self.abcd = _mm_sha1rnds4_epu32::<FUNCTION>(self.abcd, input);
    }

    #[inline]
    #[target_feature(enable = "sha,sse4.1")]
    fn added_to(self, [abcd, e]: [__m128i; 2]) -> [__m128i; 2] {
        [_mm_add_epi32(self.abcd, abcd), _mm_sha1nexte_epu32(self.earlier, e)]
    }
}

#[inline]
#[target_feature(enable = "sha,sse4.1")]
fn words(block: &Block, quarter: usize) -> __m128i {
    let bytes = &block.as_chunks::<16>().0[quarter];
    // SAFETY: it reads these 16 bytes, at any alignment.
    let vector = unsafe { _mm_loadu_si128(bytes.as_ptr().cast()) };
    _mm_shuffle_epi8(vector, _mm_set_epi8(0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15))
}

#[inline]
#[target_feature(enable = "sha,sse4.1")]
fn load(state: &State) -> [__m128i; 2] {
    let [a, b, c, d, e] = state.map(u32::cast_signed);
    [_mm_set_epi32(a, b, c, d), _mm_set_epi32(e, 0, 0, 0)]
}

#[inline]
#[target_feature(enable = "sha,sse4.1")]
fn unload([abcd, e]: [__m128i; 2]) -> State {
    let (a, b) = (_mm_extract_epi32::<3>(abcd), _mm_extract_epi32::<2>(abcd));
    let (c, d) = (_mm_extract_epi32::<1>(abcd), _mm_extract_epi32::<0>(abcd));
    [a, b, c, d, _mm_extract_epi32::<3>(e)].map(i32::cast_unsigned)
}
