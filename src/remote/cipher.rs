//! Authenticated encryption in segments, so that a range can be read and checked alone.
//!
//! Each object has a key of its own, derived from the master key, the object's identity and its length.
//! A segment's nonce is its position. So a segment opens only in its place in its object, and an object
//! that was cut short or moved does not open at all. No identity may ever be used for two contents.

use std::ops::Range;

use ring::aead::{AES_256_GCM, Aad, LessSafeKey, NONCE_LEN, Nonce, UnboundKey};

const SEGMENT: u64 = 16 << 10;
const TAG: u64 = 16;
const SEALED_SEGMENT: u64 = SEGMENT + TAG;

#[derive(Clone, Copy)]
pub struct Cipher {
    pub master_key: [u8; 32],
}

/// An empty object has one empty segment, so that it too has a tag.
fn segments(length: u64) -> u64 {
    length.div_ceil(SEGMENT).max(1)
}

pub fn sealed_length(length: u64) -> u64 {
    length + segments(length) * TAG
}

/// The whole segments that hold `range` of an object of `length` bytes.
pub fn sealed_range(range: &Range<u64>, length: u64) -> Range<u64> {
    range.start / SEGMENT * SEALED_SEGMENT..(segments(range.end) * SEALED_SEGMENT).min(sealed_length(length))
}

fn nonce(segment: u64) -> Nonce {
    let mut nonce = [0; NONCE_LEN];
    nonce[..8].copy_from_slice(&segment.to_le_bytes());
    Nonce::assume_unique_for_key(nonce)
}

impl Cipher {
    fn key(&self, identity: &[u8], length: u64) -> LessSafeKey {
        let mut hasher = blake3::Hasher::new_keyed(&self.master_key);
        let key = hasher.update(&length.to_le_bytes()).update(identity).finalize();
        LessSafeKey::new(UnboundKey::new(&AES_256_GCM, key.as_bytes()).expect("the key has 32 bytes"))
    }

    /// Works in place, from the back, so that a pack is in memory once.
    pub fn seal(&self, identity: &[u8], mut bytes: Vec<u8>) -> Vec<u8> {
        let length = bytes.len() as u64;
        let key = self.key(identity, length);
        bytes.reserve_exact((sealed_length(length) - length) as usize);
        bytes.resize(sealed_length(length) as usize, 0);
        for segment in (0..segments(length)).rev() {
            let plain = (segment * SEGMENT) as usize..((segment + 1) * SEGMENT).min(length) as usize;
            let start = (segment * SEALED_SEGMENT) as usize;
            bytes.copy_within(plain.clone(), start);
            let (body, rest) = bytes[start..].split_at_mut(plain.len());
            let tag = key.seal_in_place_separate_tag(nonce(segment), Aad::empty(), body);
            rest[..TAG as usize].copy_from_slice(tag.expect("a segment is within GCM's limit").as_ref());
        }
        bytes
    }

    /// `None` if the bytes are not what was sealed under this identity.
    pub fn open(&self, identity: &[u8], sealed: Vec<u8>) -> Option<Vec<u8>> {
        let size = sealed.len() as u64;
        let length = size.checked_sub(size.div_ceil(SEALED_SEGMENT) * TAG)?;
        self.open_range(identity, length, 0..length, sealed)
    }

    /// Turns the bytes at [`sealed_range`] into those of `range`.
    pub fn open_range(
        &self,
        identity: &[u8],
        length: u64,
        range: Range<u64>,
        mut bytes: Vec<u8>,
    ) -> Option<Vec<u8>> {
        let expected = sealed_range(&range, length);
        if bytes.len() as u64 != expected.end - expected.start {
            return None;
        }
        let key = self.key(identity, length);
        let mut opened = 0;
        for (segment, start) in
            (range.start / SEGMENT..).zip((0..bytes.len()).step_by(SEALED_SEGMENT as usize))
        {
            let end = (start + SEALED_SEGMENT as usize).min(bytes.len());
            let window = &mut bytes[opened..end];
            opened += key.open_within(nonce(segment), Aad::empty(), window, start - opened..).ok()?.len();
        }
        bytes.drain(..(range.start % SEGMENT) as usize);
        bytes.truncate((range.end - range.start) as usize);
        Some(bytes)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const CIPHER: Cipher = Cipher { master_key: [7; 32] };

    #[test]
    fn every_range_opens_to_what_was_sealed() {
        let edges = [0, 1, SEGMENT - 1, SEGMENT, SEGMENT + 1, 2 * SEGMENT, 3 * SEGMENT + 5];
        let mut random = fastrand::Rng::with_seed(1);
        for length in edges {
            let plain: Vec<u8> = (0..length).map(|_| random.u8(..)).collect();
            let sealed = CIPHER.seal(b"a", plain.clone());
            assert_eq!(CIPHER.open(b"a", sealed.clone()).unwrap(), plain);
            let ranges = edges.into_iter().flat_map(|start| edges.map(|end| start..end));
            for range in ranges.filter(|range| !range.is_empty() && range.end <= length) {
                let at = sealed_range(&range, length);
                let fetched = sealed[at.start as usize..at.end as usize].to_vec();
                let opened = CIPHER.open_range(b"a", length, range.clone(), fetched).unwrap();
                assert_eq!(opened, plain[range.start as usize..range.end as usize]);
            }
        }
    }

    #[test]
    fn nothing_opens_that_was_changed_reordered_cut_or_moved() {
        let sealed = CIPHER.seal(b"a", vec![0; 2 * SEGMENT as usize]);
        let (first, second) = sealed.split_at(SEALED_SEGMENT as usize);
        let mut flipped = sealed.clone();
        flipped[20_000] ^= 1;
        for bad in [flipped, [second, first].concat(), first.to_vec(), first[..5].to_vec(), Vec::new()] {
            assert_eq!(CIPHER.open(b"a", bad), None);
        }
        assert_eq!(CIPHER.open(b"b", sealed.clone()), None);
        assert_eq!(Cipher { master_key: [8; 32] }.open(b"a", sealed), None);
    }
}
