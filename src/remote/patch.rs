//! A large state goes to the remote as a patch to a *base*, so that a copy costs what changed.
//!
//! The base is an earlier state's bytes. It is uploaded as a part, and each state that needs it names it.

use std::io::{self, Read, Write};

use super::state::{Kind, MAX_STATE, Name, Object, State};
use crate::wire::Reader;

/// A whole state has its number here, which is never this large.
const MAGIC: [u8; 8] = [0xff; 8];
/// A smaller state is sent whole.
const LEAST_PATCHED: usize = 16 << 10;
/// Enough for a base and a state of the largest size.
const WINDOW_LOG: u32 = MAX_STATE.ilog2() + 1;

pub fn name_of(base: &[u8]) -> Name {
    blake3::hash(base).into()
}

pub struct Patch<'a> {
    pub base_name: Name,
    pub base: Object,
    difference: &'a [u8],
}

impl<'a> Patch<'a> {
    /// `None` for a whole state.
    pub fn parse(bytes: &'a [u8]) -> Option<Self> {
        let input = &mut Reader(bytes.strip_prefix(&MAGIC)?);
        Some(Self { base_name: input.array()?, base: Object::take(input)?, difference: input.0 })
    }

    pub fn apply(&self, base: &[u8]) -> Option<State> {
        let mut decoder = zstd::Decoder::with_ref_prefix(self.difference, base).ok()?;
        decoder.window_log_max(WINDOW_LOG).ok()?;
        let mut bytes = Vec::new();
        decoder.take(MAX_STATE).read_to_end(&mut bytes).ok()?;
        State::decode(&bytes)
    }
}

/// What is sent for a state: a patch if it names `base`, and else all of it.
pub fn encode(state: &State, base: &[u8]) -> Vec<u8> {
    let (whole, name) = (state.encode(), name_of(base));
    let Some(object) = state.objects.get(&(Kind::Part, name)) else { return whole };
    let mut head = [&MAGIC[..], &name].concat();
    object.put(&mut head);
    append_difference(head, base, &whole).unwrap_or(whole)
}

/// What should be the base from now on, unless `base` will do. No bytes if there should be none.
///
/// Patches grow with each copy. They and the bases together cost least if a patch may come to the geometric
/// mean of its base and of twice what one copy adds, which is taken to be 4 KiB.
pub fn better_base(state: &State, base: &[u8]) -> Option<Vec<u8>> {
    let whole = state.encode();
    if whole.len() < LEAST_PATCHED {
        return (!base.is_empty()).then(Vec::new);
    }
    (encode(state, base).len().pow(2) > whole.len() * (8 << 10)).then_some(whole)
}

fn append_difference(out: Vec<u8>, base: &[u8], new: &[u8]) -> io::Result<Vec<u8>> {
    let mut encoder = zstd::Encoder::with_ref_prefix(out, 1, base)?;
    encoder.long_distance_matching(true)?;
    encoder.window_log((base.len() + new.len()).next_power_of_two().ilog2().clamp(10, WINDOW_LOG))?;
    encoder.set_pledged_src_size(Some(new.len() as u64))?;
    encoder.write_all(new)?;
    encoder.finish()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_patch_follows_the_change_and_not_the_size() {
        let (mut random, mut state) = (fastrand::Rng::with_seed(1), State::default());
        let mut add = |state: &mut State, count| {
            for _ in 0..count {
                let object = Object { born: 1, tag: random.u128(..).to_le_bytes(), length: random.u32(..) };
                state.objects.insert((Kind::Pack, name_of(&object.tag)), object);
            }
        };
        add(&mut state, 100);
        assert_eq!(better_base(&state, b""), None);
        // A store of 3 TiB.
        add(&mut state, 100_000);
        let base = better_base(&state, b"").unwrap();
        state.objects.insert((Kind::Part, name_of(&base)), Object { born: 1, tag: [0; 16], length: 0 });
        add(&mut state, 20);
        state.objects.pop_first();

        let sent = encode(&state, &base);
        assert!(sent.len() < 8 << 10 && better_base(&state, &base).is_none(), "{}", sent.len());
        let patch = Patch::parse(&sent).unwrap();
        assert!(patch.apply(&base).is_some_and(|it| it == state) && patch.apply(&base[..1000]).is_none());
        add(&mut state, 5000);
        assert!(better_base(&state, &base).is_some());
    }
}
