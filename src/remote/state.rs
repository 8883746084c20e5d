//! A state: one copy of the database, and the object that holds each of its parts and packs.

use std::collections::BTreeMap;

use bytes::BufMut;

use crate::wire::Reader;

/// The hash that names a pack or a part of the database.
pub type Name = [u8; 32];

pub type Table = BTreeMap<(Kind, Name), Object>;

pub const STATES: &str = "states";
/// Room for four million packs and parts.
pub const MAX_STATE: u64 = 256 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Kind {
    Pack,
    Part,
}

impl Kind {
    pub(super) const ALL: [Self; 2] = [Self::Pack, Self::Part];

    pub(super) fn folder(self) -> &'static str {
        match self {
            Self::Pack => "packs",
            Self::Part => "parts",
        }
    }
}

/// One upload. Its key is never used again, and tells nothing of the contents.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Object {
    /// The number of the first state that could name it.
    pub born: u64,
    pub tag: [u8; 16],
    /// Before encryption.
    pub length: u32,
}

impl Object {
    pub fn key(&self, kind: Kind) -> String {
        format!("{}/{:012}-{}", kind.folder(), self.born, hex::encode(self.tag))
    }

    pub fn put(&self, out: &mut Vec<u8>) {
        out.put_u64_le(self.born);
        out.put_slice(&self.tag);
        out.put_u32_le(self.length);
    }

    pub fn take(input: &mut Reader<'_>) -> Option<Self> {
        Some(Self { born: input.u64()?, tag: input.array()?, length: input.u32()? })
    }

    /// `born` of the object with this key, or `None` for a key that oncefs did not make.
    pub fn born_of(key: &str) -> Option<u64> {
        let (born, tag) = key.split_once('/')?.1.split_once('-')?;
        let (number, bytes): (u64, [u8; 16]) = (born.parse().ok()?, hex::FromHex::from_hex(tag).ok()?);
        (born == format!("{number:012}") && tag == hex::encode(bytes)).then_some(number)
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct State {
    pub number: u64,
    /// Random: no two writers make the same state.
    pub tag: [u8; 16],
    /// The store that wrote it, and its machine.
    pub writer: [u8; 16],
    pub host: String,
    /// Whether the writer meant to go on writing.
    pub held: bool,
    /// When the database was copied, in seconds since 1970.
    pub copied_at: u64,
    /// Says how the parts make a database. Opaque here.
    pub manifest: Vec<u8>,
    pub objects: Table,
}

impl State {
    pub fn key(number: u64) -> String {
        format!("{STATES}/{number:012}")
    }

    pub fn number_of(key: &str) -> Option<u64> {
        let number = key.split_once('/')?.1.parse().ok()?;
        (number < u64::MAX / 2 && Self::key(number) == key).then_some(number)
    }

    pub fn keys(&self) -> impl Iterator<Item = String> {
        keys(&self.objects)
    }

    pub fn encode(&self) -> Vec<u8> {
        let mut out = Vec::new();
        out.put_u64_le(self.number);
        out.put_slice(&self.tag);
        out.put_slice(&self.writer);
        out.put_u8(self.held.into());
        out.put_u64_le(self.copied_at);
        for field in [self.host.as_bytes(), &self.manifest] {
            out.put_u64_le(field.len() as u64);
            out.put_slice(field);
        }
        for (&(kind, name), object) in &self.objects {
            out.put_u8(kind as u8);
            out.put_slice(&name);
            object.put(&mut out);
        }
        let checksum = blake3::hash(&out);
        out.put_slice(checksum.as_bytes());
        out
    }

    pub fn decode(bytes: &[u8]) -> Option<Self> {
        let (body, checksum) = bytes.split_last_chunk()?;
        if blake3::hash(body) != *checksum {
            return None;
        }
        let input = &mut Reader(body);
        let mut state = Self {
            number: input.u64()?,
            tag: input.array()?,
            writer: input.array()?,
            held: input.array()? != [0],
            copied_at: input.u64()?,
            host: String::from_utf8_lossy(field(input)?).into_owned(),
            manifest: field(input)?.to_vec(),
            objects: Table::new(),
        };
        while let Some([kind]) = input.array() {
            let id = (*Kind::ALL.get(usize::from(kind))?, input.array()?);
            state.objects.insert(id, Object::take(input)?);
        }
        Some(state)
    }
}

pub fn keys(table: &Table) -> impl Iterator<Item = String> {
    table.iter().map(|(&(kind, _), object)| object.key(kind))
}

/// Bytes that follow their length.
fn field<'a>(input: &mut Reader<'a>) -> Option<&'a [u8]> {
    let length = usize::try_from(input.u64()?).ok()?;
    input.bytes(length)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_state_decodes_to_itself_and_no_forgery_panics() {
        let objects = [((Kind::Part, [1; 32]), Object { born: 2, tag: [3; 16], length: 4 })].into();
        let state = State { number: 5, host: "h".into(), manifest: vec![6], objects, ..State::default() };
        let bytes = state.encode();
        assert_eq!(State::decode(&bytes), Some(state.clone()));
        for at in 0..bytes.len() - 32 {
            let mut changed = bytes.clone();
            changed[at] ^= 0xff;
            assert_eq!(State::decode(&changed), None);
            for body in [&changed[..bytes.len() - 32], &bytes[..at]] {
                let forged = [body, blake3::hash(body).as_bytes()].concat();
                assert_ne!(State::decode(&forged), Some(state.clone()));
            }
        }
    }
}
