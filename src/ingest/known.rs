//! What the store holds, as one job of the pipeline sees it.

use std::collections::BTreeMap;
use std::sync::Arc;

use rustc_hash::FxHashMap;
use smallvec::SmallVec;

use super::Ingest;
use super::matcher::Known;
use crate::error::Result;
use crate::meta::{ChunkList, Extent, Key};
use crate::store::frame::Head;
use crate::store::{Block, BlockId};

pub struct Stored<'a> {
    ingest: &'a Ingest,
    /// Damage has been seen in this store, so no block is trusted unread.
    wary: bool,
    /// What each claimed block holds; `None` if it is gone.
    claimed: FxHashMap<BlockId, Option<Head>>,
    /// Bytes that damaged blocks have lost and this job happens to have: offset and bytes.
    mends: BTreeMap<BlockId, Vec<(u32, Vec<u8>)>>,
}

impl<'a> Stored<'a> {
    pub fn new(ingest: &'a Ingest) -> Self {
        let wary = ingest.db.lock().totals.damaged;
        Self { ingest, wary, claimed: FxHashMap::default(), mends: BTreeMap::new() }
    }

    /// Heals the blocks that were claimed in spite of damage. No file may point at them before.
    pub fn heal(self) -> Result<()> {
        for (id, mends) in self.mends {
            self.ingest
                .blocks
                .heal(id, |block| mends.iter().for_each(|(offset, bytes)| block.fill(*offset, bytes)))?;
            log::info!("put back lost bytes of {id}");
        }
        Ok(())
    }

    fn head(&mut self, id: BlockId) -> Option<&Head> {
        let blocks = &self.ingest.blocks;
        let claim = || match blocks.claim(id).ok()?? {
            head if self.wary => Some(Head { gaps: blocks.load(id).ok()?.1.gaps, ..head }),
            head => Some(head),
        };
        self.claimed.entry(id).or_insert_with(claim).as_ref()
    }
}

impl Known for Stored<'_> {
    fn hints(&mut self, key: Key) -> SmallVec<[BlockId; 2]> {
        self.ingest.index.find(key)
    }

    fn list(&mut self, block: BlockId) -> Arc<ChunkList> {
        let Ingest { lists, blocks, db, .. } = self.ingest;
        // An unwritten block's list is not in the database, and must not be cached as empty.
        if block >= blocks.first_unwritten() {
            return Arc::default();
        }
        lists.get_or_load(block, || db.lock().chunk_list(block)).unwrap_or_default()
    }

    fn block(&mut self, block: BlockId) -> Option<Arc<Block>> {
        self.ingest.blocks.get_if_at_hand(block)
    }

    fn claim(&mut self, extents: &[Extent], chunk: &[u8]) -> bool {
        let (wary, first_unwritten) = (self.wary, self.ingest.blocks.first_unwritten());
        for extent in extents.iter().filter(|extent| extent.block < first_unwritten) {
            match self.head(extent.block) {
                Some(head) if head.holds(extent.in_block()) => {}
                Some(head) if wary && extent.in_block().end <= head.len => {
                    self.mends
                        .entry(extent.block)
                        .or_default()
                        .push((extent.offset, chunk[extent.within(0)].to_vec()));
                }
                _ => return false,
            }
        }
        true
    }
}
