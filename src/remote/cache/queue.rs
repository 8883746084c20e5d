//! The requests for pieces: what is asked for, in which order, and how many at once.

use std::collections::VecDeque;
use std::sync::{Arc, OnceLock};

use bytes::Bytes;
use rustc_hash::FxHashMap;

use super::piece::{Piece, Units};
use crate::remote;

/// A smaller request counts as this much, for its round trip.
const LEAST_WEIGHT: u64 = 32 << 10;
/// How many windows may be queued that nobody waits for.
const WINDOWS_AHEAD: u64 = 4;

/// One request, for all who wait for it.
pub struct Fetch {
    pub piece: Piece,
    /// One row.
    pub units: Units,
    pub result: OnceLock<remote::Result<Bytes>>,
}

impl Fetch {
    fn weight(&self) -> u64 {
        self.units.bytes().max(LEAST_WEIGHT)
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Need {
    /// Somebody waits.
    Now,
    Soon,
}

#[derive(Default)]
pub struct Queue {
    now: VecDeque<Arc<Fetch>>,
    soon: VecDeque<Arc<Fetch>>,
    /// Queued, or under way.
    pending: FxHashMap<Piece, Vec<Arc<Fetch>>>,
    soon_bytes: u64,
    running_bytes: u64,
}

impl Queue {
    pub fn pending(&self, piece: Piece) -> Units {
        self.pending.get(&piece).into_iter().flatten().fold(Units::default(), |all, fetch| all | fetch.units)
    }

    pub fn has_room_ahead(&self, window: u64) -> bool {
        self.soon_bytes < WINDOWS_AHEAD * window
    }

    pub fn add(&mut self, piece: Piece, units: Units) {
        let fetch = Arc::new(Fetch { piece, units, result: OnceLock::new() });
        self.soon_bytes += fetch.weight();
        self.pending.entry(piece).or_default().push(Arc::clone(&fetch));
        self.soon.push_back(fetch);
    }

    /// Gives the fetches that have any of the units, and puts them before those that nobody waits for.
    pub fn hasten(&mut self, piece: Piece, units: Units) -> Vec<Arc<Fetch>> {
        let mut fetches = self.pending.get(&piece).cloned().unwrap_or_default();
        fetches.retain(|fetch| !(fetch.units & units).is_empty());
        for fetch in &fetches {
            if let Some(at) = self.soon.iter().position(|queued| Arc::ptr_eq(queued, fetch)) {
                self.soon_bytes -= fetch.weight();
                self.now.extend(self.soon.remove(at));
            }
        }
        fetches
    }

    /// The next to start, if the link has room. What somebody waits for may take a second `window`.
    pub fn start(&mut self, window: u64) -> Option<Arc<Fetch>> {
        let fetch = match self.now.pop_front_if(|_| self.running_bytes < 2 * window) {
            Some(fetch) => fetch,
            None => {
                let fetch = self.soon.pop_front_if(|_| self.running_bytes < window)?;
                self.soon_bytes -= fetch.weight();
                fetch
            }
        };
        self.running_bytes += fetch.weight();
        Some(fetch)
    }

    pub fn finish(&mut self, fetch: &Arc<Fetch>) {
        self.running_bytes -= fetch.weight();
        self.forget(fetch);
    }

    /// Fails all that have not started.
    pub fn fail(&mut self, error: &remote::Error) {
        self.soon_bytes = 0;
        for fetch in [std::mem::take(&mut self.now), std::mem::take(&mut self.soon)].iter().flatten() {
            // It has not started, so it has no result yet.
            let _ = fetch.result.set(Err(error.clone()));
            self.forget(fetch);
        }
    }

    fn forget(&mut self, fetch: &Arc<Fetch>) {
        let mut others = self.pending.remove(&fetch.piece).unwrap_or_default();
        others.retain(|other| !Arc::ptr_eq(other, fetch));
        if !others.is_empty() {
            self.pending.insert(fetch.piece, others);
        }
    }
}
