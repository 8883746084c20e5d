//! Reading blocks. Damage gives an error, never wrong bytes.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;

use super::Blocks;
use crate::error::{Error, Result};
use crate::host::Mutex;
use crate::meta::{Extent, StoredBlock};
use crate::store::chain::Decoder;
use crate::store::{Appended, Block, BlockId, Wait};

/// Decoders, each with the start of the chain that it was last asked for. The newest comes first.
pub(super) struct Decoders {
    limit: usize,
    recent: Mutex<VecDeque<(Appended, Arc<Mutex<Decoder>>)>>,
}

impl Decoders {
    pub fn new(limit: usize) -> Self {
        Self { limit, recent: Mutex::default() }
    }

    /// A decoder that is given another chain starts over by itself.
    fn of(&self, start: Appended) -> Arc<Mutex<Decoder>> {
        let recent = &mut *self.recent.lock();
        let oldest = (recent.len() >= self.limit).then(|| recent.len() - 1);
        let place = recent.iter().position(|(chain, _)| *chain == start).or(oldest);
        let decoder = place.and_then(|place| recent.remove(place)).map(|it| it.1).unwrap_or_default();
        recent.push_front((start, Arc::clone(&decoder)));
        decoder
    }
}

impl Blocks {
    /// Appends the bytes of an extent to `out`.
    pub fn read(&self, extent: &Extent, out: &mut Vec<u8>) -> Result<()> {
        let id = extent.block;
        if id < self.first_unwritten() && !self.cache.contains(id) && self.read_part(extent, out)? {
            return Ok(());
        }
        let block = self.get(id).inspect_err(|error| self.suspect(error))?;
        let Some(bytes) = block.get(extent.in_block()) else {
            // The pack may come back, or the block be healed.
            self.cache.remove(id);
            let error = Error::Damaged(format!("{id} is damaged"));
            self.suspect(&error);
            return Err(error);
        };
        out.extend_from_slice(bytes);
        Ok(())
    }

    /// Reads just the slices needed from a raw block, for which the kernel's cache is cache enough.
    /// False if the whole block has to be loaded, be it only to find out what is wrong.
    fn read_part(&self, extent: &Extent, out: &mut Vec<u8>) -> Result<bool> {
        let Some(stored) = self.db.read(|meta| meta.block(extent.block))? else { return Ok(false) };
        let Some(part) = stored.head.locate(&extent.in_block()) else { return Ok(false) };
        let bytes = self.read_pack(&stored, part)?;
        self.counters.cache_misses.add(1);
        Ok(stored.head.decode_part(&bytes, extent.in_block(), out))
    }

    /// A block, with gaps for whatever of it is damaged.
    pub fn get(&self, id: BlockId) -> Result<Arc<Block>> {
        // In the order in which a block moves on, so that it cannot slip past.
        if id >= self.first_unwritten() {
            if let Some(bytes) = self.filler.lock().peek(id) {
                return Ok(Arc::new(Block::whole(bytes.to_vec())));
            }
            if let Some(filled) = self.unwritten.lock().get(&id) {
                return Ok(Arc::clone(&filled.block));
            }
        }
        let mut counter = &self.counters.cache_hits;
        let block = self.cache.get_or_load(id, || {
            counter = &self.counters.cache_misses;
            self.load(id).map(|(_, block)| block)
        });
        counter.add(1);
        block
    }

    /// Like [`Self::get`], but always from its pack.
    pub fn load(&self, id: BlockId) -> Result<(StoredBlock, Block)> {
        let find = || {
            self.db
                .read(|meta| meta.block(id))?
                .ok_or_else(|| Error::Damaged(format!("{id} is not in the database")))
        };
        let mut stored = find()?;
        loop {
            let block = match stored.chain() {
                Some(start) => self.decode(&stored, &mut self.decoders.of(start).lock())?,
                None => self.decode_frame(&stored)?,
            };
            if block.gaps == stored.head.gaps {
                return Ok((stored, block));
            }
            // Compaction may have moved it, and removed its pack, since we looked it up.
            let now = find()?;
            if now.place() == stored.place() {
                return self.suspect_block(&stored).map(|()| (stored, block));
            }
            stored = now;
        }
    }

    /// A block that is only nice to have: `None` if it cannot be read, or not without a long wait.
    pub fn get_if_at_hand(&self, id: BlockId) -> Option<Arc<Block>> {
        if self.is_at_hand(id, Wait::IfQuick) { self.get(id).ok() } else { None }
    }

    pub fn is_at_hand(&self, id: BlockId, wait: Wait) -> bool {
        let Some(backing) = self.packs.backing().filter(|_| !self.cache.contains(id)) else { return true };
        let Ok(stored) = self.db.lock().block(id) else { return false };
        stored.is_none_or(|it| backing.is_at_hand(it.span(), wait))
    }

    /// Whatever can be had of a block. With one decoder, the blocks of a chain are decoded once.
    pub fn decode(&self, stored: &StoredBlock, decoder: &mut Decoder) -> Result<Block> {
        let Some(start) = stored.chain() else { return self.decode_frame(stored) };
        match decoder.take(start, &stored.head, |range| self.read_pack(stored, range))? {
            Some(block) => Ok(block),
            None => Ok(stored.head.decode(&self.read_frame(stored)?)),
        }
    }

    /// The same, and whether all of its frame is as it was written, or can be made so.
    pub fn examine(&self, stored: &StoredBlock, decoder: &mut Decoder) -> Result<(Block, bool)> {
        let block = self.decode(stored, decoder)?;
        // To decode a chain checks its heads too.
        let is_sound = block.gaps == stored.head.gaps
            && (stored.chain().is_some() || stored.head.is_intact(&self.read_frame(stored)?));
        Ok((block, is_sound))
    }

    fn decode_frame(&self, stored: &StoredBlock) -> Result<Block> {
        let head = &stored.head;
        let block = head.decode(&self.read_pack(stored, 0..head.reach())?);
        Ok(if block.gaps == head.gaps { block } else { head.decode(&self.read_frame(stored)?) })
    }

    /// A block's frame with its lead. If that is damaged, it comes from the backing or from the parity.
    pub fn read_frame(&self, stored: &StoredBlock) -> Result<Vec<u8>> {
        let (head, frame) = (&stored.head, self.read_pack(stored, 0..stored.head.reach())?);
        if head.is_intact(&frame) {
            return Ok(frame);
        }
        // The parity is worth a try even if the backing cannot be reached.
        let fresh = self.packs.backing().map_or(Ok(None), |backing| backing.read_afresh(stored.span()));
        if let Ok(Some(fresh)) = &fresh
            && head.is_intact(fresh)
        {
            log::warn!("{} in {} is damaged on the local disk, and was fetched again", head.id, stored.pack);
            return Ok(fresh.clone());
        }
        if let Some(mended) = self.mended_frame(stored)? {
            return Ok(mended);
        }
        // The slices of a raw block that lie beside a dead sector are still good.
        let mut left = vec![0; head.reach() as usize];
        self.packs.read_leniently(stored.pack, stored.span().offset, &mut left)?;
        fresh.map(|_| left)
    }

    /// A range of the block's [`StoredBlock::span`]. Bytes that are gone come back as none, and fail their
    /// checksum like any others.
    fn read_pack(&self, stored: &StoredBlock, range: Range<u32>) -> Result<Vec<u8>> {
        let offset = stored.span().offset + u64::from(range.start);
        match self.packs.read(stored.pack, offset, range.len() as u32) {
            Err(error) if error.is_damage() => {
                log::debug!("{error}");
                Ok(Vec::new())
            }
            result => result,
        }
    }

    /// For a block that has failed its checksum. That means nothing if it has moved meanwhile.
    pub fn suspect_block(&self, stored: &StoredBlock) -> Result<()> {
        if self.db.lock().block(stored.head.id)?.is_some_and(|now| now.place() == stored.place()) {
            let (id, pack) = (stored.head.id, stored.pack);
            self.suspect(&Error::Damaged(format!("{id} in {pack} fails its checksum or is missing")));
        }
        Ok(())
    }

    /// Damage seldom comes alone. From the first, writers check every block before they rely on it.
    pub fn suspect(&self, error: &Error) {
        if error.is_damage() && !std::mem::replace(&mut self.db.lock().totals.damaged, true) {
            log::error!("{error}");
            // A read-only store cannot keep the note, and has no writers to warn. Any other failure halts.
            let _ = self.db.change(|meta| meta.save_totals());
        }
    }
}
