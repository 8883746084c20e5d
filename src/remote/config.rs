//! The one object in the clear: the remote's format, and its master key locked by the passphrase.

use argon2::{Algorithm, Argon2, Params, Version};
use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::bucket::{Bucket, CONFIG, MAX_CONFIG};
use super::cipher::Cipher;
use super::error::{Error, Result};
use super::state::STATES;
use super::{Passphrase, random};

/// Each state and each copy of the database says for itself which form it has.
const FORMAT: u32 = 3;

/// The second of RFC 9106's recommended settings.
const COST: Cost = Cost { memory_kib: 64 << 10, passes: 3, lanes: 4 };
/// A forged config must not exhaust the machine that reads it.
const MAX_COST: Cost = Cost { memory_kib: 1 << 20, passes: 16, lanes: 16 };

#[derive(Serialize, Deserialize)]
struct Config {
    format: u32,
    /// Random, so that of two stores that make a remote at once each can tell whose config it got.
    #[serde(with = "hex")]
    salt: [u8; 16],
    lock: Option<Lock>,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    single_writer: bool,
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

/// What a config gives to whoever can open it.
#[derive(Clone, Copy)]
pub struct Terms {
    pub cipher: Option<Cipher>,
    /// The user has promised it, and no write is conditional.
    pub single_writer: bool,
}

impl Config {
    fn new(terms: Terms, passphrase: Option<&Passphrase>) -> Result<Self> {
        let (salt, mut lock) = (random(), None);
        if let Some((cipher, passphrase)) = terms.cipher.zip(passphrase) {
            let sealed_key =
                derive(passphrase, &salt, COST)?.seal(CONFIG.as_bytes(), cipher.master_key.into());
            lock = Some(Lock { argon2id: COST, sealed_key });
        }
        Ok(Self { format: FORMAT, salt, lock, single_writer: terms.single_writer, checksum: String::new() })
    }

    fn checksum(&self) -> String {
        let mut bytes = to_json(&(self.format, self.salt, &self.lock));
        bytes.extend(self.single_writer.then_some(1));
        blake3::hash(&bytes).to_string()
    }

    fn encode(mut self) -> Bytes {
        self.checksum = self.checksum();
        to_json(&self).into()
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

/// Marks an empty place as a remote. Unless there is to be a single writer, it proves that conditional
/// writes work there.
///
/// It goes on with a place that an earlier attempt left without a state or a pack. That attempt may be
/// running still, so its config is never replaced; the first state decides between the two.
pub fn create(bucket: &Bucket, passphrase: Option<&Passphrase>, single_writer: bool) -> Result<Terms> {
    let url = bucket.location();
    let occupied = || {
        Error::Setup(format!(
            "{url} is not empty; choose another place, or use `oncefs restore` if a store is kept there"
        ))
    };
    let found = bucket.sample()?;
    let is_begun = found.iter().any(|it| it.key == CONFIG);
    let is_leftover = |key: &str| is_begun && (key == CONFIG || key.starts_with("parts/"));
    if found.iter().any(|it| !is_leftover(&it.key)) || (is_begun && !bucket.list(STATES)?.is_empty()) {
        return Err(occupied());
    }
    let (terms, bytes);
    if is_begun {
        terms = resume(bucket, passphrase, single_writer)?;
        bytes = fetch(bucket)?.encode();
    } else {
        terms = Terms { cipher: passphrase.map(|_| Cipher { master_key: random() }), single_writer };
        bytes = Config::new(terms, passphrase)?.encode();
        if single_writer {
            bucket.put(CONFIG, bytes.clone())?;
        } else {
            bucket.create(CONFIG, bytes.clone())?;
        }
        if bucket.get(CONFIG, MAX_CONFIG)?.as_ref() != Some(&bytes) {
            return Err(occupied());
        }
    }
    if single_writer {
        return Ok(terms);
    }
    let unconditional = Error::Unconditional { url: url.to_string() };
    // The config is there, so a server that keeps to the condition refuses this.
    match bucket.create(CONFIG, bytes) {
        Ok(false) => Ok(terms),
        Ok(true) | Err(Error::Unconditional { .. }) => bucket.delete(CONFIG).and(Err(unconditional)),
        Err(error) => Err(error),
    }
}

fn resume(bucket: &Bucket, passphrase: Option<&Passphrase>, single_writer: bool) -> Result<Terms> {
    match unlock(bucket, passphrase) {
        Ok(terms) if terms.single_writer == single_writer => Ok(terms),
        Err(error) if error.is_outage() => Err(error),
        _ => Err(Error::Setup(format!(
            "{} was begun with another passphrase or other flags, and holds no files; give the same ones \
             again, or delete what is there",
            bucket.location()
        ))),
    }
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
    match fetch(bucket) {
        Ok(config) if config.format < FORMAT => {
            bucket.put(CONFIG, Config { format: FORMAT, ..config }.encode())
        }
        // A store does not need it, and should not stop sending for it.
        Ok(_) | Err(Error::Damaged { .. }) => Ok(()),
        Err(error) => Err(error),
    }
}

/// Locks the master key with another passphrase. It replaces a damaged config too.
pub fn relock(bucket: &Bucket, terms: Terms, passphrase: &Passphrase) -> Result<()> {
    let format = match fetch(bucket) {
        Err(Error::Damaged { .. }) => FORMAT,
        config => config?.format,
    };
    bucket.put(CONFIG, Config { format, ..Config::new(terms, Some(passphrase))? }.encode())?;
    unlock(bucket, Some(passphrase)).map(drop)
}

pub fn unlock(bucket: &Bucket, passphrase: Option<&Passphrase>) -> Result<Terms> {
    let url = bucket.location();
    let refuse = |why: &str| Err(Error::Setup(format!("{url} {why}")));
    let config = fetch(bucket)?;
    let cipher = match (config.lock, passphrase) {
        (None, None) => Ok(None),
        (Some(_), None) => refuse("is encrypted; give --passphrase-file"),
        // Going on would let whoever holds the bucket turn encryption off.
        (None, Some(_)) => refuse("is not encrypted; leave out --passphrase-file if that is as it should be"),
        (Some(lock), Some(passphrase)) => derive(passphrase, &config.salt, lock.argon2id)?
            .open(CONFIG.as_bytes(), lock.sealed_key)
            .and_then(|key| key.try_into().ok())
            .map(|master_key| Some(Cipher { master_key }))
            .ok_or_else(|| Error::WrongPassphrase { url: url.to_string(), hint: passphrase.hint() }),
    };
    Ok(Terms { cipher: cipher?, single_writer: config.single_writer })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_forged_cost_is_refused_before_it_is_paid() {
        let result = derive(&Passphrase(b"a".into()), &[0; 16], Cost { memory_kib: u32::MAX, ..COST });
        assert!(matches!(result, Err(Error::Damaged { .. })));
    }
}
