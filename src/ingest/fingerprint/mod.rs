//! Fingerprints, which tell that two chunks are equal, and keys that hint that they are alike.

#[cfg(target_arch = "x86_64")]
mod pairs;

use sha1::{Digest, Sha1};
use sha2::Sha256;
use twox_hash::XxHash3_64;

use crate::meta::{Fingerprint, Key};
use crate::settings::{Hash, Secret};

/// The bytes at either end of a chunk that stand for it.
const EDGE: usize = 48;
/// The bytes at the start of a file that its sketch is taken from.
const SKETCHED: usize = 4096;

pub struct Fingerprinter {
    state: State,
    #[cfg(target_arch = "x86_64")]
    pairs: Option<pairs::Pairs>,
    seed: u64,
}

/// A hash that has taken in the secret. Without it nobody can know the state that the data meets,
/// and so no collision, published or crafted, applies.
enum State {
    Sha1(Sha1),
    Sha256(Sha256),
    Blake3(Secret),
}

impl Fingerprinter {
    pub fn new(hash: Hash, secret: Secret) -> Self {
        // One whole block of either SHA, so that it is compressed once and for all.
        let key: [u8; 64] = std::array::from_fn(|at| secret.0[at % secret.0.len()]);
        let state = match hash {
            Hash::Sha1 => State::Sha1(Sha1::new_with_prefix(key)),
            Hash::Sha256 => State::Sha256(Sha256::new_with_prefix(key)),
            Hash::Blake3 => State::Blake3(secret),
        };
        Self {
            state,
            #[cfg(target_arch = "x86_64")]
            pairs: pairs::Pairs::new(&key).filter(|_| hash == Hash::Sha1),
            seed: XxHash3_64::oneshot(&blake3::derive_key("oncefs likeness", &secret.0)),
        }
    }

    pub fn fingerprint(&self, bytes: &[u8]) -> Fingerprint {
        let mut out = [0; 32];
        match &self.state {
            State::Sha1(keyed) => out[..20].copy_from_slice(&keyed.clone().chain_update(bytes).finalize()),
            State::Sha256(keyed) => out.copy_from_slice(&keyed.clone().chain_update(bytes).finalize()),
            State::Blake3(secret) => out = blake3::keyed_hash(&secret.0, bytes).into(),
        }
        Fingerprint(out)
    }

    /// The same as one [`Self::fingerprint`] after another, and quicker where the CPU can hash several at once.
    pub fn fingerprints(&self, chunks: &[&[u8]]) -> Vec<Fingerprint> {
        #[cfg(target_arch = "x86_64")]
        if let Some(pairs) = &self.pairs {
            let widen = |digest: [u8; 20]| {
                let mut out = [0; 32];
                out[..20].copy_from_slice(&digest);
                Fingerprint(out)
            };
            return pairs.digests(chunks).map(widen).collect();
        }
        chunks.iter().map(|chunk| self.fingerprint(chunk)).collect()
    }

    /// An edit seldom moves a cut, so an edited chunk mostly starts as it did, and ends as it did.
    pub fn head(&self, chunk: &[u8]) -> Key {
        Key::from_hash(XxHash3_64::oneshot_with_seed(self.seed, &chunk[..chunk.len().min(EDGE)]))
    }

    pub fn tail(&self, chunk: &[u8]) -> Key {
        Key::from_hash(XxHash3_64::oneshot_with_seed(!self.seed, &chunk[chunk.len().saturating_sub(EDGE)..]))
    }

    /// For the first chunk of a file, whose head is often boilerplate: the least and the greatest
    /// hash of any 16 bytes in a row. A small edit leaves both alone, wherever it is.
    pub fn sketch(&self, chunk: &[u8]) -> Key {
        let (mut least, mut greatest) = (u64::MAX, 0);
        for window in chunk[..chunk.len().min(SKETCHED)].array_windows::<16>() {
            let bytes = u128::from_le_bytes(*window);
            let hash = (bytes as u64 ^ 0x5851_f42d_4c95_7f2d)
                .wrapping_mul(0x9e37_79b9_7f4a_7c15)
                .wrapping_add(((bytes >> 64) as u64).wrapping_mul(0xd6e8_feb8_6659_fd93));
            (least, greatest) = (least.min(hash), greatest.max(hash));
        }
        self.head(&(u128::from(least) << 64 | u128::from(greatest)).to_le_bytes())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{noise, prose};

    #[test]
    fn a_fingerprint_is_the_hash_of_the_secret_and_the_bytes() {
        let sha1 = Fingerprinter::new(Hash::Sha1, Secret([7; 32])).fingerprint(b"abc");
        assert_eq!(sha1.0[..20], Sha1::digest([&[7; 64][..], b"abc"].concat())[..]);
        for hash in [Hash::Sha1, Hash::Sha256, Hash::Blake3] {
            let of = |secret, bytes| Fingerprinter::new(hash, Secret([secret; 32])).fingerprint(bytes);
            assert_eq!(of(1, b"abc"), of(1, b"abc"));
            assert_ne!(of(1, b"abc"), of(2, b"abc"));
            assert_ne!(of(1, b"abc"), of(1, b"abd"));
            assert!(of(1, b"abc").0[hash.width()..].iter().all(|byte| *byte == 0));
        }
    }

    #[test]
    fn chunks_that_are_hashed_together_get_the_same_fingerprints() {
        let (bytes, mut random) = (noise(1, 70_000), fastrand::Rng::with_seed(1));
        let keys = Fingerprinter::new(Hash::Sha1, Secret(std::array::from_fn(|at| at as u8)));
        let mut batches = vec![Vec::from_iter((0..300).map(|len| &bytes[len..2 * len]))];
        for count in 0..40 {
            let chunk = |_| &bytes[random.usize(..1000)..][..random.usize(..=65_536) >> random.u8(..12)];
            batches.push((0..count).map(chunk).collect());
        }
        for chunks in batches {
            assert_eq!(
                keys.fingerprints(&chunks),
                Vec::from_iter(chunks.iter().map(|it| keys.fingerprint(it)))
            );
        }
    }

    #[test]
    fn a_sketch_mostly_survives_an_insertion() {
        let keys = Fingerprinter::new(Hash::Sha1, Secret([7; 32]));
        let survives = |seed: &u64| {
            let text = prose(*seed, 3000);
            assert_ne!(keys.sketch(&text), keys.sketch(&prose(seed + 100, 3000)));
            keys.sketch(&text) == keys.sketch(&[&text[..10], b"an edit", &text[10..]].concat())
        };
        assert!((0..100).filter(survives).count() > 90);
    }
}
