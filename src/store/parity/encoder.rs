//! Computes the parity while a pack is written, a few shards at a time.
//!
//! The crate's own encoder wants the whole pack in memory. Its code is a sum over batches of shards, so
//! the same comes of giving its engine one batch after another. The tests hold this to the crate's result.

use reed_solomon_simd::engine::{DefaultEngine, Engine, ShardsRefMut, utils};

use super::{Code, Header, SECTOR, checksum};
use crate::store::PackName;

type Line = [u8; 64];

#[derive(Clone)]
pub struct Encoder {
    pub code: Code,
    len: u64,
    /// The shards that are not in `sum` yet, and how many bytes of them have come.
    batch: Vec<Line>,
    filled: usize,
    sum: Vec<Line>,
    checksums: Vec<u32>,
}

impl Encoder {
    pub fn new(code: Code) -> Self {
        let lines =
            vec![[0; 64]; code.recovery_shards.next_power_of_two() * code.shard_len / size_of::<Line>()];
        Self { code, len: 0, batch: lines.clone(), filled: 0, sum: lines, checksums: Vec::new() }
    }

    pub fn push(&mut self, mut bytes: &[u8]) {
        self.len += bytes.len() as u64;
        while !bytes.is_empty() {
            let room = &mut self.batch.as_flattened_mut()[self.filled..];
            let (now, later) = bytes.split_at(bytes.len().min(room.len()));
            room[..now.len()].copy_from_slice(now);
            (self.filled, bytes) = (self.filled + now.len(), later);
            if now.len() == room.len() {
                self.add_batch();
            }
        }
    }

    fn add_batch(&mut self) {
        let (Code { shard_len, recovery_shards }, first) = (self.code, self.checksums.len());
        let (width, shards) = (recovery_shards.next_power_of_two(), self.filled.div_ceil(shard_len));
        let bytes = self.batch.as_flattened_mut();
        bytes[std::mem::take(&mut self.filled)..].fill(0);
        self.checksums.extend(bytes.chunks(shard_len).take(shards).map(checksum));
        let batch = &mut ShardsRefMut::new(width, shard_len / size_of::<Line>(), &mut self.batch);
        DefaultEngine::new().ifft(batch, 0, width, shards, first + width);
        utils::xor(&mut self.sum, &self.batch);
    }

    /// What follows the table in the pack.
    pub fn finish(mut self, name: PackName) -> Vec<u8> {
        if self.filled > 0 {
            self.add_batch();
        }
        let Self { code, len, mut sum, checksums, .. } = self;
        let width = code.recovery_shards.next_power_of_two();
        let shards = &mut ShardsRefMut::new(width, code.shard_len / size_of::<Line>(), &mut sum);
        DefaultEngine::new().fft(shards, 0, width, code.recovery_shards, 0);

        let mut out = vec![0; (len.next_multiple_of(SECTOR as u64) - len) as usize];
        let mut header = Header { len, code, index: 0, checksum: 0, data_checksums: checksums };
        for (index, shard) in sum.as_flattened().chunks(code.shard_len).take(code.recovery_shards).enumerate()
        {
            (header.index, header.checksum) = (index, checksum(shard));
            out.extend(header.encode(name));
            out.extend_from_slice(shard);
        }
        out
    }
}
