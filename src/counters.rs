//! What a running store has done since it was opened.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

#[derive(Default)]
pub struct Counter(AtomicU64);

impl Counter {
    pub fn add(&self, amount: usize) {
        self.0.fetch_add(amount as u64, Relaxed);
    }

    pub fn get(&self) -> u64 {
        self.0.load(Relaxed)
    }
}

#[derive(Default)]
pub struct Counters {
    /// Requests of any kind. Background work gives way to them.
    pub calls: Counter,
    pub written_bytes: Counter,
    pub read_bytes: Counter,
    /// Bytes that went through the pipeline, and those of them that no block had to take.
    pub ingested_bytes: Counter,
    pub duplicate_bytes: Counter,
    pub cache_hits: Counter,
    pub cache_misses: Counter,
    pub commits: Counter,
}
