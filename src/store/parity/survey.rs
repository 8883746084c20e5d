//! Finds the damaged shards of a pack, and computes what they were. Neither holds the pack in memory.

use std::collections::BTreeMap;
use std::ops::Range;

use reed_solomon_simd::engine::DefaultEngine;
use reed_solomon_simd::rate::{HighRateDecoder, RateDecoder};

use super::{Header, ReadAt, SECTOR, checksum};
use crate::error::{Error, Result};
use crate::store::PackName;

pub struct Survey {
    header: Header,
    /// The data shards that fail their checksums, and the recovery shards that pass.
    damaged: Vec<usize>,
    usable: Vec<usize>,
}

/// The true bytes of the damaged shards, by their offsets in the pack.
#[derive(Default)]
pub struct Patches(BTreeMap<u64, Vec<u8>>);

impl Patches {
    /// Mends bytes that were read from `offset`.
    pub fn apply(&self, offset: u64, bytes: &mut [u8]) {
        let end = offset + bytes.len() as u64;
        for (at, patch) in self.0.range(..end) {
            let (from, to) = (offset.max(*at), end.min(at + patch.len() as u64));
            if from < to {
                bytes[(from - offset) as usize..(to - offset) as usize]
                    .copy_from_slice(&patch[(from - at) as usize..(to - at) as usize]);
            }
        }
    }
}

impl Survey {
    /// Reads all of a pack, whose parity lies somewhere in `tail`. `None` if it has none, or none that is left.
    pub fn take(read: ReadAt<'_>, tail: Range<u64>, name: PackName) -> Result<Option<Self>> {
        let Some(header) = Header::find(read, tail, name)? else { return Ok(None) };
        let (code, mut shard) = (header.code, vec![0; header.code.shard_len]);
        let mut survey = Self { header, damaged: Vec::new(), usable: Vec::new() };
        for index in 0..survey.header.data_checksums.len() {
            survey.read_data(read, (index * code.shard_len) as u64, &mut shard)?;
            if checksum(&shard) != survey.header.data_checksums[index] {
                survey.damaged.push(index);
            }
        }
        let mut record = vec![0; SECTOR + code.shard_len];
        for index in 0..code.recovery_shards {
            read(code.record_at(survey.header.len, index), &mut record)?;
            let due = Header { index, checksum: checksum(&record[SECTOR..]), ..survey.header.clone() };
            if Header::parse(&record[..SECTOR], name) == Some(due) {
                survey.usable.push(index);
            }
        }
        Ok(Some(survey))
    }

    /// Where the parity starts, the last shard goes on with zeros.
    fn read_data(&self, read: ReadAt<'_>, offset: u64, out: &mut [u8]) -> Result<()> {
        let left = self.header.code.record_at(self.header.len, 0).saturating_sub(offset);
        let (stored, beyond) = out.split_at_mut(out.len().min(left as usize));
        beyond.fill(0);
        read(offset, stored)
    }

    /// What the pack's size should be.
    pub fn size(&self) -> u64 {
        self.header.len + self.header.code.added_to(self.header.len)
    }

    /// Of data and parity together.
    pub fn damaged_shards(&self) -> usize {
        self.damaged.len() + self.header.code.recovery_shards - self.usable.len()
    }

    pub fn is_clean(&self) -> bool {
        self.damaged_shards() == 0
    }

    pub fn is_mendable(&self) -> bool {
        self.damaged.len() <= self.usable.len()
    }

    /// None at all if the damage is beyond the parity. Whoever uses them checks the frames as ever.
    pub fn patches(&self, read: ReadAt<'_>) -> Result<Patches> {
        let Header { len, code, ref data_checksums, .. } = self.header;
        let mut patches = Patches::default();
        if self.damaged.is_empty() || !self.is_mendable() {
            return Ok(patches);
        }
        let failed = |error| Error::Damaged(format!("the parity of a pack makes no sense ({error})"));
        let (shards, mut sector) = (data_checksums.len(), [0; SECTOR]);
        let mut decoder =
            HighRateDecoder::new(shards, code.recovery_shards, SECTOR, DefaultEngine::new(), None)
                .map_err(failed)?;
        // Each sector of a shard depends only on the same sector of the others.
        for column in (0..code.shard_len).step_by(SECTOR) {
            for index in (0..shards).filter(|index| !self.damaged.contains(index)) {
                self.read_data(read, (index * code.shard_len + column) as u64, &mut sector)?;
                decoder.add_original_shard(index, sector).map_err(failed)?;
            }
            for &index in &self.usable[..self.damaged.len()] {
                read(code.record_at(len, index) + (SECTOR + column) as u64, &mut sector)?;
                decoder.add_recovery_shard(index, sector).map_err(failed)?;
            }
            for (index, bytes) in decoder.decode().map_err(failed)?.restored_original_iter() {
                patches.0.entry((index * code.shard_len) as u64).or_default().extend_from_slice(bytes);
            }
        }
        // A disk may give other bytes now than it gave the survey.
        patches.0.retain(|at, shard| checksum(shard) == data_checksums[*at as usize / code.shard_len]);
        Ok(patches)
    }
}
