//! What the two ends say. Each message is one of these in postcard's encoding, and any change needs a new
//! `cli::serve::VERSION`.
//!
//! Between the functions of both ends, a [`Setback`] goes as its errno, and EPROTO stands for a message that makes no sense.

use std::ops::Range;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::error::{Error, Result, require};
use crate::meta::extent::{self, MAX_FILE_SIZE};
use crate::meta::{Extent, Flags, Identity, Inode, Kind, Lineage, Time};

/// The data of one record lies within so many bytes of its file.
pub const WINDOW: u64 = 2 << 20;
pub const MAX_EXTENTS: usize = 8192;
/// The most that one question may ask for.
pub const MAX_READ: u64 = 3 << 20;
/// Of folders within folders.
pub const MAX_DEPTH: usize = 1 << 14;
/// Of a path in the base.
pub const MAX_PATH: usize = 64 << 10;
pub const MAX_SNAPSHOTS: usize = 100_000;

#[derive(Debug, Serialize, Deserialize)]
pub enum Question {
    /// The snapshots that follow the one with this id.
    List {
        after: u64,
    },
    /// What the next questions are about: how a snapshot differs from `base`, or else all of it. It has no answer.
    Choose {
        snapshot: Pick,
        base: Option<Pick>,
        form: Form,
    },
    /// The receiver no longer has what lies at these paths as the base has it. It has no answer.
    Spoiled(Vec<Vec<u8>>),
    More,
    Read(Vec<Piece>),
}

/// How the contents of files are described.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Form {
    Extents,
    Digests,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Pick {
    pub id: u64,
    pub identity: Identity,
}

/// Some bytes of a file of the snapshot.
#[derive(Debug, Serialize, Deserialize)]
pub struct Piece {
    /// Without its number, it is that of the piece before, and `skip` counts from the end of that.
    pub file: Option<u64>,
    pub skip: u64,
    pub len: u32,
}

#[derive(Debug, Serialize, Deserialize)]
pub enum Answer {
    /// Oldest first. There are none after the last.
    Snapshots {
        lineage: Lineage,
        offers: Vec<Offer>,
    },
    /// They follow in the same message. `total` is the size of all the files that will be described.
    Records {
        is_last: bool,
        total: u64,
    },
    /// It follows in the same message.
    Data,
    Setback(Setback),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Setback {
    /// The snapshot or the base has been deleted or purged.
    Changed = libc::ESTALE as isize,
    /// A path is too long, so it has to be described without a base.
    TooDeep = libc::ENAMETOOLONG as isize,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Offer {
    pub pick: Pick,
    pub name: Vec<u8>,
    pub created: i64,
    pub is_backdated: bool,
    pub files: u64,
    pub logical_bytes: u64,
}

/// A snapshot is described from its root down. All that follows a `Put`, up to its `Leave`, is about that inode.
#[derive(Debug, Serialize, Deserialize)]
pub enum Record {
    Put(Box<Put>),
    /// Each that it has, before anything else.
    Xattr {
        name: Vec<u8>,
        value: Vec<u8>,
    },
    Extents(Stretch),
    /// Of the data and the holes in a range. `None` if they cannot be read.
    Digest {
        range: Range<u64>,
        digest: Option<u64>,
    },
    /// Another name of an inode that has been put.
    Link {
        name: Vec<u8>,
        number: u64,
    },
    Remove {
        name: Vec<u8>,
    },
    Leave,
}

impl Record {
    /// The bytes that it holds on the heap.
    pub fn weight(&self) -> usize {
        match self {
            Self::Put(put) => {
                let path = if let Source::At(path) = &put.source { path.len() } else { 0 };
                put.name.len() + put.target.len() + path
            }
            Self::Xattr { name, value } => name.len() + value.len(),
            Self::Link { name, .. } | Self::Remove { name } => name.len(),
            Self::Extents(stretch) => stretch.packed.len() + size_of_val(&stretch.origins[..]),
            Self::Digest { .. } | Self::Leave => 0,
        }
    }
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Put {
    /// The root's is empty.
    pub name: Vec<u8>,
    /// That of the sender's inode.
    pub number: u64,
    /// Whether it has other names.
    pub is_linked: bool,
    pub source: Source,
    pub stat: Stat,
    /// Of a symlink.
    pub target: Vec<u8>,
}

/// Where the receiver has the inode already. Then only the entries and extents that have changed follow.
#[derive(Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Source {
    Nowhere,
    Here,
    /// At this path of the base.
    At(Vec<u8>),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Stat {
    pub mode: u32,
    pub owner: (u32, u32),
    pub device: u32,
    pub flags: Flags,
    pub size: u64,
    pub holes: u64,
    /// Of the last access, modification and change.
    pub times: [Time; 3],
    pub birth: Option<Time>,
}

impl Stat {
    pub fn of(inode: &Inode) -> Self {
        let Inode { mode, uid, gid, device, flags, size, holes, atime, mtime, ctime, birth, .. } = *inode;
        Self { mode, owner: (uid, gid), device, flags, size, holes, times: [atime, mtime, ctime], birth }
    }

    pub fn kind(&self) -> Kind {
        Kind::of(self.mode)
    }
}

/// For a table that goes by the sender's inode numbers. Those may have any value, and no word of a key may have all 64 bits.
pub fn key_of_number(number: u64) -> [u64; 3] {
    [number >> 1, number & 1, 0]
}

/// One of the sender's, with the origin of its block.
pub type ForeignExtent = (Extent, i64);

/// What a range of a file consists of, in the sender's blocks.
#[derive(Debug, Serialize, Deserialize)]
pub struct Stretch {
    pub start: u64,
    pub len: u64,
    /// Counted from `start`.
    pub packed: Vec<u8>,
    /// Those of the extents' blocks, each with the number of extents in a row that have it.
    pub origins: Vec<(i64, u16)>,
}

impl Stretch {
    pub fn new(range: &Range<u64>, extents: &[Extent], origins: &[i64]) -> Self {
        Self {
            start: range.start,
            len: range.end - range.start,
            packed: extent::encode_from(range.start, extents),
            origins: origins.chunk_by(|a, b| a == b).map(|row| (row[0], row.len() as u16)).collect(),
        }
    }

    pub fn unpack(&self) -> Result<(Range<u64>, Vec<ForeignExtent>)> {
        let count: usize = self.origins.iter().map(|(_, count)| usize::from(*count)).sum();
        let is_small = count <= MAX_EXTENTS && self.packed.len() <= 32 * MAX_EXTENTS;
        sensible(is_small && self.start.saturating_add(self.len) <= MAX_FILE_SIZE)?;
        let extents = extent::decode(&self.packed).ok_or(NONSENSE)?;
        let fits =
            |(first, last): (&Extent, &Extent)| last.end() <= self.len && last.end() - first.at <= WINDOW;
        sensible(extents.len() == count && extents.first().zip(extents.last()).is_none_or(fits))?;
        let origins =
            self.origins.iter().flat_map(|(origin, count)| std::iter::repeat_n(*origin, (*count).into()));
        let extents = extents.into_iter().map(|it| it.moved(0, self.start)).zip(origins);
        Ok((self.start..self.start + self.len, extents.collect()))
    }
}

pub const NONSENSE: Error = Error::Posix(libc::EPROTO);

pub fn sensible(condition: bool) -> Result<()> {
    require(condition, libc::EPROTO)
}

/// Puts into words what is not for the caller of a filesystem.
pub fn explain(error: Error) -> Error {
    match error {
        Error::Posix(libc::EPROTO) => Error::Refused(
            "the other side says what no oncefs would; run `oncefs check` on both stores, and see that nobody has broken \
             in there"
                .into(),
        ),
        _ => error,
    }
}

/// Appends.
pub fn encode(value: &impl Serialize, out: &mut Vec<u8>) -> Result<()> {
    *out = postcard::to_extend(value, std::mem::take(out)).map_err(|_| NONSENSE)?;
    Ok(())
}

/// Gives what follows it too.
pub fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<(T, &[u8])> {
    postcard::take_from_bytes(bytes).map_err(|_| NONSENSE)
}
