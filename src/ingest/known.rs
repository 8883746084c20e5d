//! What the store holds, as one job of the pipeline sees it.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use rustc_hash::FxHashMap;
use smallvec::SmallVec;

use super::Ingest;
use super::source::Known;
use crate::error::Result;
use crate::meta::{ChunkList, Extent, Key};
use crate::store::frame::Head;
use crate::store::{Block, BlockId, Wait};

/// Fewer blocks in a row may be one change, and no sign of more.
const MIN_ROW: usize = 4;

pub struct Stored<'a> {
    ingest: &'a Ingest,
    /// Damage has been seen in this store, so no block is trusted unread.
    verifies: bool,
    is_sampling: bool,
    /// What each claimed block holds; `None` if it is gone.
    claimed: FxHashMap<BlockId, Option<Head>>,
    /// Bytes that damaged blocks have lost and this job happens to have: offset and bytes.
    mends: BTreeMap<BlockId, Vec<(u32, Vec<u8>)>>,
    /// The blocks that narrowing has looked into.
    compared: BTreeSet<BlockId>,
}

impl<'a> Stored<'a> {
    pub fn new(ingest: &'a Ingest) -> Self {
        let verifies = ingest.db.lock().totals.damaged;
        Self {
            ingest,
            verifies,
            is_sampling: ingest.index.is_sampling(),
            claimed: FxHashMap::default(),
            mends: BTreeMap::new(),
            compared: BTreeSet::new(),
        }
    }

    /// Where this job went through blocks in a row, has other threads load those that the next will need.
    /// Jobs narrow in turn, so all would wait while one decompresses.
    pub fn read_ahead(&self) {
        let compared: Vec<BlockId> = self.compared.iter().copied().collect();
        let rows = compared.chunk_by(|a, b| a.next() == *b).filter(|row| row.len() >= MIN_ROW);
        let sequels =
            rows.flat_map(|row| (row.len()..3 * row.len()).map(|step| BlockId(row[0].0 + step as u64)));
        let blocks = &self.ingest.blocks;
        blocks.read_ahead(sequels.filter(|id| blocks.is_at_hand(*id, Wait::Never)).collect());
    }

    /// Heals the blocks that were claimed in spite of damage. No file may point at them before.
    pub fn heal(self) -> Result<()> {
        for (id, mends) in self.mends {
            let fill =
                |block: &mut Block| mends.iter().for_each(|(offset, bytes)| block.fill(*offset, bytes));
            self.ingest.blocks.heal(id, fill)?;
            log::info!("put back lost bytes of {id}");
        }
        Ok(())
    }

    /// Whether the bytes of an extent are there. While the gate is held open, they then stay.
    pub fn holds(&mut self, extent: &Extent) -> bool {
        extent.block >= self.ingest.blocks.first_unwritten()
            || self.head(extent.block).is_some_and(|head| head.holds(extent.in_block()))
    }

    fn head(&mut self, id: BlockId) -> Option<&Head> {
        let blocks = &self.ingest.blocks;
        let claim = || match blocks.claim(id).ok()?? {
            head if self.verifies => Some(Head { gaps: blocks.load(id).ok()?.1.gaps, ..head }),
            head => Some(head),
        };
        self.claimed.entry(id).or_insert_with(claim).as_ref()
    }
}

impl Known for Stored<'_> {
    fn hints(&mut self, key: Key, may_start: bool) -> SmallVec<[BlockId; 2]> {
        self.ingest.index.find(key, may_start)
    }

    fn is_sampling(&self) -> bool {
        self.is_sampling
    }

    fn list(&mut self, block: BlockId) -> Arc<ChunkList> {
        let Ingest { lists, blocks, db, .. } = self.ingest;
        // An unwritten block's list is not in the database, and must not be cached as empty.
        if block >= blocks.first_unwritten() {
            let list = blocks.unwritten_list(block);
            if list.is_some() || block >= blocks.first_unwritten() {
                return list.unwrap_or_default();
            }
        }
        lists.get_or_load(block, || db.read(|meta| meta.chunk_list(block))).unwrap_or_default()
    }

    fn block(&mut self, block: BlockId) -> Option<Arc<Block>> {
        self.compared.insert(block);
        self.ingest.blocks.get_if_at_hand(block)
    }

    fn claim(&mut self, extents: &[Extent], chunk: &[u8]) -> bool {
        let (verifies, first_unwritten) = (self.verifies, self.ingest.blocks.first_unwritten());
        for extent in extents.iter().filter(|extent| extent.block < first_unwritten) {
            match self.head(extent.block) {
                Some(head) if head.holds(extent.in_block()) => {}
                Some(head) if verifies && extent.in_block().end <= head.len => {
                    let bytes = chunk[extent.within(0)].to_vec();
                    self.mends.entry(extent.block).or_default().push((extent.offset, bytes));
                }
                _ => return false,
            }
        }
        true
    }
}
