//! The objects of a remote as they are meant, and not as they are stored: decrypted, and with patches applied.

use std::ops::Range;

use bytes::Bytes;

use super::bucket::{Bucket, Listed};
use super::cipher::{self, Cipher};
use super::config::Terms;
use super::error::{Error, Result};
use super::patch::{self, Patch};
use super::random;
use super::state::{Kind, MAX_STATE, Object, STATES, State};

pub struct Endpoint {
    pub bucket: Bucket,
    pub terms: Terms,
}

/// Rivals write different states under one key, so a random salt completes the identity.
fn identity(number: u64, salt: &[u8; 16]) -> Vec<u8> {
    [State::key(number).as_bytes(), salt].concat()
}

impl Endpoint {
    fn cipher(&self) -> Option<Cipher> {
        self.terms.cipher
    }

    pub fn put(&self, key: &str, bytes: Vec<u8>) -> Result<()> {
        let stored = match self.cipher() {
            Some(cipher) => cipher.seal(key.as_bytes(), bytes),
            None => bytes,
        };
        self.bucket.put(key, stored.into())
    }

    pub fn stored_length(&self, object: Object) -> u64 {
        self.cipher().map_or(object.length.into(), |_| cipher::sealed_length(object.length.into()))
    }

    /// The bytes of `range`, or as many as there are. Only an encrypted remote checks them here.
    pub fn read(&self, kind: Kind, object: Object, range: Range<u64>) -> Result<Bytes> {
        let (key, length) = (object.key(kind), u64::from(object.length));
        let range = range.start..range.end.min(length);
        if range.is_empty() {
            return Ok(Bytes::new());
        }
        let Some(cipher) = self.cipher() else { return self.bucket.get_range(&key, range) };
        let sealed = self.bucket.get_range(&key, cipher::sealed_range(&range, length))?;
        let opened = cipher.open_range(key.as_bytes(), length, range, sealed.into());
        opened.map(Bytes::from).ok_or(Error::Damaged { key })
    }

    /// Oldest first.
    pub fn list_states(&self) -> Result<Vec<(u64, Listed)>> {
        let listed = self.bucket.list(STATES)?.into_iter();
        let mut states: Vec<_> =
            listed.filter_map(|found| Some((State::number_of(&found.key)?, found))).collect();
        states.sort_by_key(|(number, _)| *number);
        Ok(states)
    }

    /// True if this very state is certain to be the one there. If not, it may still be.
    pub fn create_state(&self, state: &State, base: &[u8]) -> Result<bool> {
        let (key, mut bytes) = (State::key(state.number), patch::encode(state, base));
        if let Some(cipher) = self.cipher() {
            let salt: [u8; 16] = random();
            bytes = [&salt[..], &cipher.seal(&identity(state.number, &salt), bytes)].concat();
        }
        if !self.terms.single_writer {
            return self.bucket.create(&key, bytes.into());
        }
        // A rival that comes between the two requests is overwritten, and finds that out at its next look.
        if self.bucket.get(&key, MAX_STATE)?.is_none() {
            self.bucket.put(&key, bytes.into())?;
        }
        Ok(false)
    }

    /// If the state is a patch to another base than `base`, that one is downloaded and takes its place.
    pub fn fetch_state(&self, number: u64, base: &mut Vec<u8>) -> Result<Option<State>> {
        let key = State::key(number);
        let Some(stored) = self.bucket.get(&key, MAX_STATE)? else { return Ok(None) };
        let bytes = match self.cipher() {
            Some(cipher) => (stored.split_first_chunk())
                .and_then(|(salt, sealed)| cipher.open(&identity(number, salt), sealed.to_vec()))
                .ok_or_else(|| Error::damaged(&key))?,
            None => stored.into(),
        };
        let state = match Patch::parse(&bytes) {
            Some(patch) if patch.base_name == patch::name_of(base) => patch.apply(base),
            Some(patch) => match self.read(Kind::Part, patch.base, 0..MAX_STATE) {
                Err(error) if error.is_damage() => None,
                fetched => {
                    *base = fetched?.into();
                    patch.apply(base)
                }
            },
            None => State::decode(&bytes),
        };
        state.filter(|state| state.number == number).map(Some).ok_or(Error::Damaged { key })
    }
}
