//! Reading blocks. Damage gives an error, never wrong bytes.

use std::sync::Arc;

use super::Blocks;
use crate::error::{Error, Result};
use crate::meta::{Extent, StoredBlock};
use crate::store::{Block, BlockId, Span, Wait};

fn frame_of(stored: &StoredBlock) -> Span {
    Span { pack: stored.pack, offset: stored.offset.into(), len: stored.head.size }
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
        let bytes = self.read_pack(&stored, part.start, part.len() as u32)?;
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
            if let Some(block) = self.unwritten.lock().get(&id) {
                return Ok(Arc::clone(block));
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
            let block = stored.head.decode(&self.read_frame(&stored)?);
            if block.gaps == stored.head.gaps {
                return Ok((stored, block));
            }
            // Compaction may have moved it, and removed its pack, since we looked it up.
            let now = find()?;
            if now == stored {
                self.suspect(&Error::Damaged(format!(
                    "{id} in {} fails its checksum or is missing",
                    stored.pack
                )));
                return Ok((stored, block));
            }
            stored = now;
        }
    }

    /// A block that is only nice to have: `None` if it cannot be read, or not without a long wait.
    pub fn get_if_at_hand(&self, id: BlockId) -> Option<Arc<Block>> {
        self.is_at_hand(id, Wait::IfQuick).then(|| self.get(id).ok())?
    }

    pub fn is_at_hand(&self, id: BlockId, wait: Wait) -> bool {
        let Some(backing) = self.packs.backing().filter(|_| !self.cache.contains(id)) else { return true };
        let Ok(stored) = self.db.lock().block(id) else { return false };
        stored.is_none_or(|it| backing.is_at_hand(frame_of(&it), wait))
    }

    /// Gets a frame onto the local disk, for a caller who is about to read it while holding up others.
    pub fn bring_near(&self, stored: &StoredBlock) -> Result<()> {
        self.packs.backing().map_or(Ok(()), |_| self.read_frame(stored).map(drop))
    }

    /// A frame that is damaged on the local disk is swapped for the backing's, if that is intact.
    pub fn read_frame(&self, stored: &StoredBlock) -> Result<Vec<u8>> {
        let (head, frame) = (&stored.head, self.read_pack(stored, 0, stored.head.size)?);
        if let Some(backing) = self.packs.backing().filter(|_| !head.is_intact(&frame))
            && let Some(fresh) = backing.read_afresh(frame_of(stored))?.filter(|it| head.is_intact(it))
        {
            log::warn!("{} in {} is damaged on the local disk, and was fetched again", head.id, stored.pack);
            return Ok(fresh);
        }
        Ok(frame)
    }

    /// Bytes that are gone come back as none, and fail their checksum like any others.
    fn read_pack(&self, stored: &StoredBlock, offset: u32, len: u32) -> Result<Vec<u8>> {
        match self.packs.read(stored.pack, u64::from(stored.offset) + u64::from(offset), len) {
            Err(error) if error.is_damage() => {
                log::debug!("{error}");
                Ok(Vec::new())
            }
            result => result,
        }
    }

    /// Damage seldom comes alone. From the first, writers check every block before they rely on it.
    pub fn suspect(&self, error: &Error) {
        if error.is_damage() && !std::mem::replace(&mut self.db.lock().totals.damaged, true) {
            log::error!("{error}");
            // A read-only store cannot keep the note, and has no writers to warn.
            let _ = self.db.change(|meta| meta.save_totals());
        }
    }
}
