//! Files that are compressed or encrypted already. A small change alters all their bytes that follow, so their versions
//! share next to nothing. They are known by their names, and count only as far as their bytes do not compress.

use std::cmp::Reverse;

use serde::{Deserialize, Serialize};

const UNPACK: &str = "store them unpacked";
/// What it is called, the endings of its names, and what to do.
const KINDS: [(&str, &str, &str); 10] = [
    ("gzip", "gz tgz", "store them unpacked, or at least make them with `gzip --rsyncable`"),
    ("zstd", "zst tzst", "store them unpacked, or at least make them with `zstd --rsyncable`"),
    ("xz", "xz txz lzma lz", UNPACK),
    ("bzip2", "bz2 tbz tbz2", UNPACK),
    ("lz4", "lz4 lzo", UNPACK),
    ("zip", "zip", "store them unpacked, or make them with `zip -0`"),
    ("7z and rar", "7z rar", UNPACK),
    ("database dumps", "dump pgdump backup bak", "turn the dump's compression off, as with `pg_dump -Z0`"),
    ("encrypted", "gpg pgp age enc", "store them plain, and encrypt the store instead"),
    (
        "media",
        "jpg jpeg png heic webp mp3 m4a flac ogg mp4 mkv mov avi webm",
        "nothing helps; exact copies cost nothing",
    ),
];

/// A kind is worth naming from this many bytes on, and from this fraction of all.
const LEAST_BYTES: u64 = 1 << 20;
const LEAST_SHARE: u64 = 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct OpaqueKind(pub usize);

impl OpaqueKind {
    pub fn of(name: &[u8]) -> Option<Self> {
        let ending = &name[name.iter().rposition(|byte| *byte == b'.')? + 1..];
        let is_its = |endings: &str| endings.split(' ').any(|it| it.as_bytes().eq_ignore_ascii_case(ending));
        KINDS.iter().position(|(_, endings, _)| is_its(endings)).map(Self)
    }
}

/// The names of these fields are those of `--json`, and stay as they are.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Opaque {
    pub kind: String,
    /// What such files take on disk.
    pub stored_bytes: u64,
    pub advice: String,
}

/// The stored bytes of each kind.
#[derive(Default)]
pub struct OpaqueBytes([u64; KINDS.len()]);

impl OpaqueBytes {
    pub fn add(&mut self, kind: OpaqueKind, bytes: u64) {
        self.0[kind.0] += bytes;
    }

    /// The kinds that take much of `all` the stored bytes, the largest first.
    pub fn notable(&self, all: u64) -> Vec<Opaque> {
        let notable =
            KINDS.iter().zip(self.0).filter(|(_, bytes)| *bytes >= LEAST_BYTES.max(all / LEAST_SHARE));
        let mut notable = Vec::from_iter(notable.map(|(&(kind, _, advice), stored_bytes)| Opaque {
            kind: kind.into(),
            stored_bytes,
            advice: advice.into(),
        }));
        notable.sort_by_key(|it| Reverse(it.stored_bytes));
        notable
    }
}
