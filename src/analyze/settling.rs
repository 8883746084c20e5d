//! What recompression will save, from a sample of the chains that it would make.

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::Mutex;

use crate::budget::Budget;
use crate::settings::{Level, Settings};
use crate::store::frame::Head;
use crate::store::{Block, chain};

/// The first chains are all made, and then one in so many.
const FIRST_CHAINS: u64 = 16;
const SAMPLE: u64 = 17;

pub struct Sampler {
    level: Level,
    blocks_in_chain: u64,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    /// The blocks of the sampled chains that are not complete yet, by the chain's number.
    gathered: BTreeMap<u64, Vec<(Head, Arc<Block>)>>,
    /// The frames of all blocks that may shrink; and of the sample, weighted, before and after.
    waiting: u64,
    before: u64,
    after: u64,
}

impl Sampler {
    pub fn new(settings: &Settings) -> Self {
        let level = settings.compression.settled_level();
        let blocks = Budget::default().chain_bytes(level) / settings.block_size as usize;
        Self { level, blocks_in_chain: blocks.clamp(1, chain::MAX_BLOCKS) as u64, state: Mutex::default() }
    }

    /// Blocks may come in any order.
    pub fn add(&self, head: Head, block: &Arc<Block>) {
        let (number, mut state) = ((head.id.0 - 1) / self.blocks_in_chain, self.state.lock());
        state.waiting += if chain::may_shrink(&head) { u64::from(head.size) } else { 0 };
        if self.level == Level::LEFT || (number >= FIRST_CHAINS && !number.is_multiple_of(SAMPLE)) {
            return;
        }
        let blocks = state.gathered.entry(number).or_default();
        blocks.push((head, Arc::clone(block)));
        if blocks.len() as u64 == self.blocks_in_chain {
            let blocks = state.gathered.remove(&number).unwrap_or_default();
            drop(state);
            self.measure(number, blocks);
        }
    }

    fn measure(&self, number: u64, mut blocks: Vec<(Head, Arc<Block>)>) {
        blocks.retain(|(head, _)| chain::may_shrink(head));
        blocks.sort_by_key(|(head, _)| head.id);
        let before: u64 = blocks.iter().map(|(head, _)| u64::from(head.size)).sum();
        let pairs = Vec::from_iter(blocks.iter().map(|(head, block)| (head, &**block)));
        let frames = chain::Encoder::default().encode(&pairs, self.level.0.into(), &|| Ok(()));
        let after = frames.map_or(before, |frames| frames.iter().map(|(head, _)| u64::from(head.size)).sum());
        let (weight, state) = (if number < FIRST_CHAINS { 1 } else { SAMPLE }, &mut *self.state.lock());
        state.before += weight * before;
        state.after += weight * after.min(before);
    }

    /// The bytes that it will save.
    pub fn finish(self) -> u64 {
        let unfinished = std::mem::take(&mut self.state.lock().gathered);
        unfinished.into_iter().for_each(|(number, blocks)| self.measure(number, blocks));
        let State { waiting, before, after, .. } = self.state.into_inner();
        (u128::from(waiting) * u128::from(before - after) / u128::from(before.max(1))) as u64
    }
}
