//! Reed-Solomon parity, which ends a sealed pack.
//!
//! The frames and the table, padded to whole sectors, are cut into shards. Each recovery shard follows a
//! sector that describes the code and has the checksum of every data shard. So any one of those sectors
//! tells which shards are damaged, and a dead sector never costs more than one shard.

mod encoder;
#[cfg(any(test, fuzzing))]
pub mod fuzz;
mod survey;
#[cfg(test)]
mod tests;

use std::ops::Range;

use twox_hash::XxHash3_64;

pub use self::encoder::Encoder;
pub use self::survey::{Patches, Survey};
use super::PackName;
use super::pack::{MAX_SIZE, TARGET_SIZE};
use crate::error::Result;
use crate::wire::Reader;

pub const SECTOR: usize = 4096;
const MAGIC: &[u8; 8] = b"onceprty";
/// About how many data shards a pack has, and the most that a header has room for.
const SHARDS: usize = 512;
const MAX_SHARDS: usize = 1000;
/// The dead sectors that any pack survives, unless it has fewer than that.
const MIN_RECOVERY: usize = 8;

/// Fills a buffer from an offset of a pack, with zeros for what cannot be read.
pub type ReadAt<'a> = &'a dyn Fn(u64, &mut [u8]) -> Result<()>;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Code {
    shard_len: usize,
    recovery_shards: usize,
}

impl Code {
    /// For a pack whose frames and table take `len` bytes. All full packs have the same.
    pub fn new(len: u64, percent: u8) -> Self {
        let full_shard = TARGET_SIZE as usize / SHARDS;
        let is_full = (TARGET_SIZE..=(MAX_SHARDS * full_shard) as u64).contains(&len);
        let len = if is_full { TARGET_SIZE } else { len.max(1) } as usize;
        let shard_len = len.div_ceil(SHARDS).next_multiple_of(SECTOR);
        let shards = len.div_ceil(shard_len);
        Self {
            shard_len,
            recovery_shards: ((shards * usize::from(percent) + 50) / 100).max(shards.min(MIN_RECOVERY)),
        }
    }

    /// What the parity adds to `len` bytes.
    pub fn added_to(self, len: u64) -> u64 {
        self.record_at(len, self.recovery_shards) - len
    }

    /// Where a recovery shard's header lies.
    fn record_at(self, len: u64, index: usize) -> u64 {
        len.next_multiple_of(SECTOR as u64) + (index * (SECTOR + self.shard_len)) as u64
    }
}

/// What precedes each recovery shard.
#[derive(Clone, Debug, PartialEq, Eq)]
struct Header {
    /// Of the frames and the table.
    len: u64,
    code: Code,
    index: usize,
    /// Of this recovery shard, and of each data shard. The last of those is filled up with zeros.
    checksum: u32,
    data_checksums: Vec<u32>,
}

fn checksum(shard: &[u8]) -> u32 {
    XxHash3_64::oneshot(shard) as u32
}

/// With the name in it, no other pack's header passes, not even as the contents of a file in this one.
fn seal(body: &[u8], name: PackName) -> [u8; 8] {
    XxHash3_64::oneshot_with_seed(XxHash3_64::oneshot(&name.0), body).to_le_bytes()
}

impl Header {
    fn encode(&self, name: PackName) -> Vec<u8> {
        let Code { shard_len, recovery_shards } = self.code;
        let fields =
            [self.len as u32, shard_len as u32, recovery_shards as u32, self.index as u32, self.checksum];
        let mut sector = MAGIC.to_vec();
        sector.extend(fields.iter().chain(&self.data_checksums).flat_map(|field| field.to_le_bytes()));
        sector.resize(SECTOR - 8, 0);
        sector.extend(seal(&sector, name));
        sector
    }

    fn parse(sector: &[u8], name: PackName) -> Option<Self> {
        let (body, stored) = sector.split_last_chunk()?;
        let mut reader = Reader(body.strip_prefix(MAGIC).filter(|_| seal(body, name) == *stored)?);
        let len = u64::from(reader.u32()?);
        let code = Code { shard_len: reader.u32()? as usize, recovery_shards: reader.u32()? as usize };
        let (index, checksum) = (reader.u32()? as usize, reader.u32()?);
        let is_plausible = len > 0
            && (SECTOR..=1 << 20).contains(&code.shard_len)
            && code.shard_len.is_multiple_of(SECTOR)
            && (index + 1..=SHARDS).contains(&code.recovery_shards)
            && len + code.added_to(len) <= 2 * MAX_SIZE;
        let shards = is_plausible.then(|| len.div_ceil(code.shard_len as u64))?;
        let data_checksums = (0..shards).map(|_| reader.u32()).collect::<Option<_>>()?;
        Some(Self { len, code, index, checksum, data_checksums })
    }

    /// The last one that is intact, in this part of a pack.
    fn find(read: ReadAt<'_>, part: Range<u64>, name: PackName) -> Result<Option<Self>> {
        let mut sector = [0; SECTOR];
        for number in (part.start / SECTOR as u64..part.end.min(2 * MAX_SIZE) / SECTOR as u64).rev() {
            read(number * SECTOR as u64, &mut sector)?;
            if let Some(header) = Self::parse(&sector, name) {
                return Ok(Some(header));
            }
        }
        Ok(None)
    }
}

fn read_from(pack: &[u8]) -> impl Fn(u64, &mut [u8]) -> Result<()> {
    |offset, out| {
        let bytes = pack.get(offset as usize..).unwrap_or_default();
        let (found, missing) = out.split_at_mut(out.len().min(bytes.len()));
        found.copy_from_slice(&bytes[..found.len()]);
        missing.fill(0);
        Ok(())
    }
}

/// A pack's frames and table: all of it, if it has no parity.
pub fn strip(pack: &[u8], name: PackName) -> &[u8] {
    let header = Header::find(&read_from(pack), 0..pack.len() as u64, name).ok().flatten();
    header.and_then(|header| pack.get(..header.len as usize)).unwrap_or(pack)
}

/// Whether a pack's parity is whole and agrees with the rest. To have none is no damage.
pub fn is_intact(pack: &[u8], name: PackName) -> bool {
    let survey = Survey::take(&read_from(pack), 0..pack.len() as u64, name);
    survey.is_ok_and(|survey| survey.is_none_or(|it| it.is_clean() && it.size() == pack.len() as u64))
}

/// Puts back what a pack's parity can of its frames and its table.
pub fn mend(pack: &mut [u8], name: PackName) {
    let read = read_from(pack);
    let survey = Survey::take(&read, 0..pack.len() as u64, name).ok().flatten();
    let patches = survey.and_then(|survey| survey.patches(&read).ok()).unwrap_or_default();
    drop(read);
    patches.apply(0, pack);
}
