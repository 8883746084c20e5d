//! What `init` fixes for the life of a store.

use std::fmt;
use std::ops::RangeInclusive;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use crate::chunker::Spec;
use crate::{host, size};

pub const BLOCK_SIZES: RangeInclusive<u32> = 4 << 10..=4 << 20;
/// The most bytes in a chain before its last block.
pub const MAX_CHAIN_BYTES: usize = 4 << 20;
pub const MAX_PARITY: u8 = 25;
/// Below this the database's own needs would leave no room for files.
pub const MIN_STORE_SIZE: u64 = 16 << 20;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Settings {
    pub chunker: Spec,
    pub block_size: u32,
    pub hash: Hash,
    pub compression: Compression,
    pub narrowing: bool,
    /// In percent of each pack.
    pub parity: u8,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            chunker: Spec::default(),
            block_size: 128 << 10,
            hash: Hash::Sha1,
            compression: Compression::Zstd(FIRST_LEVEL),
            narrowing: true,
            parity: 2,
        }
    }
}

pub fn parse_block_size(text: &str) -> Result<u32, String> {
    u32::try_from(size::parse(text)?)
        .ok()
        .filter(|size| BLOCK_SIZES.contains(size))
        .ok_or_else(|| "a block takes from 4k to 4m; the default is 128k".to_owned())
}

pub fn parse_store_size(text: &str) -> Result<u64, String> {
    let size = Some(size::parse(text)?).filter(|size| *size >= MIN_STORE_SIZE);
    size.ok_or_else(|| "a store needs a size of at least 16m".to_owned())
}

pub fn parse_parity(text: &str) -> Result<u8, String> {
    let percent =
        text.strip_suffix('%').unwrap_or(text).parse().ok().filter(|percent| *percent <= MAX_PARITY);
    percent.ok_or_else(|| format!("use a whole number of percent from 0 to {MAX_PARITY}; the default is 2"))
}

/// The key of a store's fingerprints and directory order. It has no `Debug`, so no log can show it.
#[derive(Clone, Copy)]
pub struct Secret(pub [u8; 32]);

impl Secret {
    pub fn random() -> Self {
        // Unit tests are seeded, and the secret decides which chunks can be found by likeness.
        #[cfg(test)]
        if !crate::testing::scheduler::is_running() {
            return Self([7; 32]);
        }
        Self(host::random())
    }

    /// A number that others may see, and that nobody can guess.
    pub fn derive(&self, purpose: &str, numbers: [u64; 2]) -> i64 {
        let input = [purpose.as_bytes(), numbers.map(u64::to_le_bytes).as_flattened()].concat();
        let hash = blake3::keyed_hash(&self.0, &input);
        i64::from_le_bytes(hash.as_bytes().as_chunks().0[0])
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Hash {
    Sha1,
    Sha256,
    Blake3,
}

impl Hash {
    /// The bytes in a fingerprint.
    pub fn width(self) -> usize {
        if self == Self::Sha1 { 20 } else { 32 }
    }
}

impl FromStr for Hash {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match text.to_ascii_lowercase().replace('-', "").as_str() {
            "sha1" => Ok(Self::Sha1),
            "sha256" => Ok(Self::Sha256),
            "blake3" => Ok(Self::Blake3),
            _ => Err("use sha1, sha256 or blake3".to_owned()),
        }
    }
}

impl fmt::Display for Hash {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(match self {
            Self::Sha1 => "sha1",
            Self::Sha256 => "sha256",
            Self::Blake3 => "blake3",
        })
    }
}

/// What plain `zstd` means.
const USUAL_LEVEL: i32 = 3;
/// It can be a quick one, since data is compressed again once it has settled.
const FIRST_LEVEL: i32 = 2;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Compression {
    None,
    Zstd(i32),
}

impl Compression {
    /// The level at which settled data is compressed again, unless the user names one.
    pub fn settled_level(self) -> Level {
        const SETTLED: u8 = 10;
        match self {
            Self::None => Level::LEFT,
            Self::Zstd(level) => Level(SETTLED.max(level as u8)),
        }
    }
}

/// The level of zstd at which a block has been recompressed, or found not to shrink any further.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Level(pub u8);

impl Level {
    /// As it was first written. An idle mount will get to it, or leaves it to `gc --recompress`.
    pub const WAITING: Self = Self(0);
    pub const LEFT: Self = Self(1);
}

impl FromStr for Level {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let level = text.parse().ok().filter(|level| (3..=19).contains(level));
        level.map(Self).ok_or_else(|| "use a level from 3 to 19".to_owned())
    }
}

impl FromStr for Compression {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match text.to_ascii_lowercase().as_str() {
            "none" => Ok(Self::None),
            "zstd" => Ok(Self::Zstd(USUAL_LEVEL)),
            other => match other.strip_prefix("zstd:").map(str::parse) {
                Some(Ok(level @ 1..=19)) => Ok(Self::Zstd(level)),
                _ => Err("use none, zstd, or zstd:LEVEL with a level from 1 to 19".to_owned()),
            },
        }
    }
}

impl fmt::Display for Compression {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::None => out.write_str("none"),
            Self::Zstd(level) => write!(out, "zstd:{level}"),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn settings_read_back_what_they_print() {
        for hash in [Hash::Sha1, Hash::Sha256, Hash::Blake3] {
            assert_eq!(hash.to_string().parse(), Ok(hash));
        }
        for compression in [Compression::None, Compression::Zstd(19)] {
            assert_eq!(compression.to_string().parse(), Ok(compression));
        }
    }

    #[test]
    fn impossible_settings_are_refused() {
        assert!("md5".parse::<Hash>().is_err());
        for text in ["zstd:0", "zstd:99", "zstd:", "gzip"] {
            assert!(text.parse::<Compression>().is_err(), "{text}");
        }
        for text in ["0", "4095", "5m", "8g"] {
            assert!(parse_block_size(text).is_err(), "{text}");
        }
    }
}
