//! The parsers of what a remote sends, as `fs/fuzz.rs` runs them. Those of JSON and XML are not ours.

use super::cipher::{Cipher, sealed_range};
use super::patch::Patch;
use super::state::{Object, State};
use crate::wire::Reader;

/// And a patch to one, and the keys of a listing.
pub fn state(input: &[u8]) {
    let sealed = [input, blake3::hash(input).as_bytes()].concat();
    if let Some(state) = State::decode(&sealed) {
        assert_eq!(State::decode(&state.encode()), Some(state));
    }
    Patch::parse(input).and_then(|patch| patch.apply(&sealed));
    let key = String::from_utf8_lossy(input);
    Object::born_of(&key);
    assert!(State::number_of(&key).is_none_or(|number| State::key(number) == key));
}

pub fn cipher(input: &[u8]) {
    let cipher = Cipher { master_key: [7; 32] };
    assert!(cipher.open(b"name", input.to_vec()).is_none_or(|plain| plain.is_empty()));
    let mut reader = Reader(input);
    let mut number = || reader.array().map(|bytes| u64::from(u16::from_le_bytes(bytes)));
    let (Some(length), Some(start), Some(len)) = (number(), number(), number()) else { return };
    let range = start..length.min(start + len);
    if !range.is_empty() {
        let (sealed, at) = (cipher.seal(b"name", vec![1; length as usize]), sealed_range(&range, length));
        let mut bytes = sealed[at.start as usize..at.end as usize].to_vec();
        bytes.iter_mut().zip(reader.0).for_each(|(byte, change)| *byte ^= change);
        let opened = cipher.open_range(b"name", length, range.clone(), bytes);
        assert!(opened.is_none_or(|plain| plain == vec![1; (range.end - range.start) as usize]));
    }
}
