//! Blocks by id. It joins what `meta` knows of a block with the bytes that `store` keeps.
//!
//! A block is first filled, then waits to be compressed and written, then lies in a pack. It can be read all along.
//!
//! Locks are taken in this order: `filler` or `writer`, the database, `guards`.

mod ahead;
mod collect;
mod filler;
mod heat;
mod mend;
mod moves;
mod read;
mod write;

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use rustc_hash::FxHashMap;

pub use filler::{Filled, Filler};
pub use moves::{Coders, Move, Treatment};

use crate::bell::Bell;
use crate::budget::Budget;
use crate::counters::Counters;
use crate::host::{self, Mutex};
use crate::meta::Database;
use crate::settings::Compression;
use crate::store::{Block, BlockId, Cache, Packs};

pub struct Blocks {
    db: Arc<Database>,
    pub packs: Packs,
    /// Rings when a pack has been filled.
    pub full_pack_bell: Bell,
    /// Rings when enough blocks have gathered for a write.
    pub packer_bell: Bell,
    counters: Arc<Counters>,
    compression: Compression,
    stamp: u32,
    budget: Budget,
    cache: Cache<BlockId, Block>,
    decoders: read::Decoders,
    heat: Mutex<heat::Heat>,
    mends: Mutex<mend::Mends>,
    filler: Mutex<Filler>,
    /// Filled, and not yet in a pack.
    unwritten: Mutex<FxHashMap<BlockId, Filled>>,
    /// Every block below this one has its row, or has been collected.
    first_unwritten: AtomicU64,
    writer: Mutex<write::Writer>,
    waiting: Mutex<write::Waiting>,
    guards: Mutex<collect::Guards>,
    ahead: ahead::Backlog,
}

impl Blocks {
    pub fn new(db: Arc<Database>, packs: Packs, counters: Arc<Counters>, budget: Budget) -> Self {
        let (settings, next) = {
            let meta = db.lock();
            (meta.settings.clone(), meta.totals.next_block)
        };
        Self {
            db,
            packs,
            full_pack_bell: Bell::default(),
            packer_bell: Bell::default(),
            counters,
            compression: settings.compression,
            stamp: u32::from_le_bytes(host::random()),
            cache: Cache::new(budget.block_cache(), |block| block.bytes.capacity()),
            budget,
            decoders: read::Decoders::new(budget.chain_decoders()),
            heat: Mutex::default(),
            mends: Mutex::default(),
            filler: Mutex::new(Filler::new(next, settings.block_size)),
            unwritten: Mutex::default(),
            first_unwritten: AtomicU64::new(next.0),
            writer: Mutex::default(),
            waiting: Mutex::default(),
            guards: Mutex::default(),
            ahead: ahead::Backlog::default(),
        }
    }

    pub fn first_unwritten(&self) -> BlockId {
        BlockId(self.first_unwritten.load(Ordering::Acquire))
    }
}
