//! What reading a block takes when its pack may be on a remote.

use std::sync::Arc;

use super::Blocks;
use crate::error::Result;
use crate::meta::StoredBlock;
use crate::store::{Block, BlockId};

impl Blocks {
    /// A block that is only nice to have: `None` if it cannot be read, or not without a wait for the remote.
    pub fn get_if_at_hand(&self, id: BlockId) -> Option<Arc<Block>> {
        self.is_at_hand(id).then(|| self.get(id).ok())?
    }

    pub fn is_at_hand(&self, id: BlockId) -> bool {
        let Some(mirror) = self.packs.mirror().filter(|_| !self.cache.contains(id)) else { return true };
        let Ok(stored) = self.db.lock().block(id) else { return false };
        stored.is_none_or(|it| mirror.is_at_hand(it.pack, it.offset.into(), it.head.size))
    }

    /// Gets a frame onto the local disk, for a caller who is about to read it while holding up others.
    pub fn bring_near(&self, stored: &StoredBlock) -> Result<()> {
        self.packs.mirror().map_or(Ok(()), |_| self.read_frame(stored).map(drop))
    }

    /// Swaps a frame that is damaged on the local disk for the remote's, if that is intact.
    pub(super) fn or_from_remote(&self, stored: &StoredBlock, frame: Vec<u8>) -> Result<Vec<u8>> {
        let Some(mirror) = self.packs.mirror().filter(|_| !stored.head.is_intact(&frame)) else {
            return Ok(frame);
        };
        match mirror.read_afresh(stored.pack, stored.offset.into(), stored.head.size)? {
            Some(fresh) if stored.head.is_intact(&fresh) => {
                log::warn!(
                    "{} in {} is damaged locally, and was read from the remote",
                    stored.head.id,
                    stored.pack
                );
                Ok(fresh.into())
            }
            _ => Ok(frame),
        }
    }
}
