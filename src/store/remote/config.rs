//! The one object in the clear: the remote's format, and its master key locked by the passphrase.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use argon2::{Algorithm, Argon2, Params, Version};
use serde::{Deserialize, Serialize};
use unicode_normalization::UnicodeNormalization;

use super::bucket::{Bucket, CONFIG};
use super::cipher::Cipher;
use super::error::{Error, Result};
use super::random;

/// It differs from format 1 only in the copy of the database, which says for itself which it is.
const FORMAT: u32 = 2;
const MAX_CONFIG: u64 = 4096;
const MAX_PASSPHRASE: u64 = 64 << 10;

/// The second of RFC 9106's recommended settings.
const COST: Cost = Cost { memory_kib: 64 << 10, passes: 3, lanes: 4 };
/// A forged config must not exhaust the machine that reads it.
const MAX_COST: Cost = Cost { memory_kib: 1 << 20, passes: 16, lanes: 16 };

pub struct Passphrase(Vec<u8>);

impl Passphrase {
    /// Text that looks the same gives the same key: how it is encoded and how its lines end do not count.
    /// These rules are part of the format.
    pub fn read(path: &Path) -> Result<Self> {
        let refuse =
            |why: &str| Error::Setup(format!("the passphrase file {} {why}", crate::escape::path(path)));
        let mut bytes = Vec::new();
        File::open(path)
            .and_then(|file| file.take(MAX_PASSPHRASE + 1).read_to_end(&mut bytes))
            .map_err(|cause| refuse(&format!("cannot be read: {cause}")))?;
        if bytes.len() as u64 > MAX_PASSPHRASE {
            return Err(refuse("is over 64 KiB; is it the right file?"));
        }
        let text = from_utf16(&bytes).or_else(|| String::from_utf8(bytes.clone()).ok());
        let text = text.map_or(bytes, |text| text.nfc().collect::<String>().into_bytes());
        let text = text.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&text);
        let lines = text.split(|&byte| byte == b'\n').map(<[u8]>::trim_ascii_end);
        let mut text = lines.collect::<Vec<_>>().join(&b'\n');
        while text.pop_if(|byte| *byte == b'\n').is_some() {}
        if text.is_empty() { Err(refuse("is empty")) } else { Ok(Self(text)) }
    }
}

/// The text of a file that has UTF-16's byte-order mark, as Windows PowerShell writes them.
fn from_utf16(bytes: &[u8]) -> Option<String> {
    let (pairs, []) = bytes.as_chunks() else { return None };
    let unit = match pairs.first()? {
        [0xff, 0xfe] => u16::from_le_bytes,
        [0xfe, 0xff] => u16::from_be_bytes,
        _ => return None,
    };
    char::decode_utf16(pairs.iter().copied().map(unit)).map(|c| c.ok()).collect()
}

#[derive(Serialize, Deserialize)]
struct Config {
    format: u32,
    /// Random, so that of two stores that make a remote at once each can tell whose config it got.
    #[serde(with = "hex")]
    salt: [u8; 16],
    lock: Option<Lock>,
    /// Tells damage from a wrong passphrase.
    checksum: String,
}

#[derive(Serialize, Deserialize)]
struct Lock {
    argon2id: Cost,
    #[serde(with = "hex")]
    sealed_key: Vec<u8>,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
struct Cost {
    memory_kib: u32,
    passes: u32,
    lanes: u32,
}

impl Config {
    fn checksum(&self) -> String {
        blake3::hash(&to_json(&(self.format, self.salt, &self.lock))).to_string()
    }
}

fn to_json(value: &impl Serialize) -> Vec<u8> {
    serde_json::to_vec(value).expect("numbers and strings always serialise")
}

fn derive(passphrase: &Passphrase, salt: &[u8], cost: Cost) -> Result<Cipher> {
    if cost.memory_kib > MAX_COST.memory_kib || cost.passes > MAX_COST.passes || cost.lanes > MAX_COST.lanes {
        return Err(Error::damaged(CONFIG));
    }
    let params =
        Params::new(cost.memory_kib, cost.passes, cost.lanes, None).map_err(|_| Error::damaged(CONFIG))?;
    let mut master_key = [0; 32];
    Argon2::new(Algorithm::Argon2id, Version::V0x13, params)
        .hash_password_into(&passphrase.0, salt, &mut master_key)
        .map_err(|cause| Error::Setup(format!("cannot derive a key from the passphrase: {cause}")))?;
    Ok(Cipher { master_key })
}

/// Marks an empty place as a remote, and proves that it honours conditional writes.
pub fn create(bucket: &Bucket, passphrase: Option<&Passphrase>) -> Result<Option<Cipher>> {
    let url = bucket.location();
    let occupied = || {
        Error::Setup(format!(
            "{url} is not empty; choose another place, or use `oncefs restore` if a store is kept there"
        ))
    };
    if !bucket.is_empty()? {
        return Err(occupied());
    }
    let mut config = Config { format: FORMAT, salt: random(), lock: None, checksum: String::new() };
    let mut cipher = None;
    if let Some(passphrase) = passphrase {
        let master_key = random();
        let sealed_key = derive(passphrase, &config.salt, COST)?.seal(CONFIG.as_bytes(), master_key.into());
        config.lock = Some(Lock { argon2id: COST, sealed_key });
        cipher = Some(Cipher { master_key });
    }
    config.checksum = config.checksum();
    let bytes = bytes::Bytes::from(to_json(&config));
    if !bucket.create(CONFIG, bytes.clone())? && bucket.get(CONFIG, MAX_CONFIG)? != Some(bytes.clone()) {
        return Err(occupied());
    }
    if bucket.create(CONFIG, bytes)? {
        bucket.delete(&[CONFIG])?;
        return Err(Error::Setup(format!(
            "the server of {url} ignores conditional writes (If-None-Match), so it could not keep two \
             writers apart; upgrade it or use another"
        )));
    }
    Ok(cipher)
}

fn fetch(bucket: &Bucket) -> Result<Config> {
    #[derive(Deserialize)]
    struct AnyFormat {
        format: u32,
    }

    let refuse = |why: &str| Err(Error::Setup(format!("{} {why}", bucket.location())));
    let Some(bytes) = bucket.get(CONFIG, MAX_CONFIG)? else {
        return refuse("holds no oncefs store; check the URL and the endpoint");
    };
    if serde_json::from_slice(&bytes).is_ok_and(|AnyFormat { format }| format > FORMAT) {
        return refuse("has a newer format than this oncefs knows; upgrade oncefs");
    }
    let config =
        serde_json::from_slice::<Config>(&bytes).ok().filter(|config| config.checksum == config.checksum());
    config.ok_or_else(|| Error::damaged(CONFIG))
}

/// Marks a remote as of the current format, so that older releases refuse it.
pub fn raise_format(bucket: &Bucket) -> Result<()> {
    let mut config = fetch(bucket)?;
    if config.format == FORMAT {
        return Ok(());
    }
    config.format = FORMAT;
    config.checksum = config.checksum();
    bucket.put(CONFIG, to_json(&config).into())
}

/// The cipher of an existing remote, if it is encrypted.
pub fn unlock(bucket: &Bucket, passphrase: Option<&Passphrase>) -> Result<Option<Cipher>> {
    let url = bucket.location();
    let refuse = |why: &str| Err(Error::Setup(format!("{url} {why}")));
    let config = fetch(bucket)?;
    match (config.lock, passphrase) {
        (None, None) => Ok(None),
        (Some(_), None) => refuse("is encrypted; give --passphrase-file"),
        // Going on would let whoever holds the bucket turn encryption off.
        (None, Some(_)) => refuse("is not encrypted; leave out --passphrase-file if that is as it should be"),
        (Some(lock), Some(passphrase)) => derive(passphrase, &config.salt, lock.argon2id)?
            .open(CONFIG.as_bytes(), lock.sealed_key)
            .and_then(|key| key.try_into().ok())
            .map(|master_key| Some(Cipher { master_key }))
            .ok_or_else(|| Error::WrongPassphrase { url: url.to_string() }),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(bytes: &[u8]) -> Result<Vec<u8>> {
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, bytes).unwrap();
        Passphrase::read(file.path()).map(|passphrase| passphrase.0)
    }

    #[test]
    fn what_an_editor_adds_is_no_part_of_the_passphrase() {
        for file in [
            &b"a \nb"[..],
            b"a \nb\n",
            b"a \r\nb\r\n\r\n",
            b"\xef\xbb\xbfa \nb\r\n",
            b"\xff\xfea\0 \0\r\0\n\0b\0\r\0\n\0",
            b"\xfe\xff\0a\0 \0\n\0b",
        ] {
            assert_eq!(read(file).unwrap(), b"a\nb");
        }
        assert_eq!(read(" a\u{308}\t\n  \n".as_bytes()).unwrap(), " \u{e4}".as_bytes());
        assert_eq!(read(b"not \xff text\n").unwrap(), b"not \xff text");
        assert!(read(b"\xef\xbb\xbf\r\n").unwrap_err().to_string().ends_with("is empty"));
    }

    #[test]
    fn a_forged_cost_is_refused_before_it_is_paid() {
        let result = derive(&Passphrase(b"a".into()), &[0; 16], Cost { memory_kib: u32::MAX, ..COST });
        assert!(matches!(result, Err(Error::Damaged { .. })));
    }
}
