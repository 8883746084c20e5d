//! Which small packs to merge. Each copy of the database seals the open pack, however little is in it.

use std::collections::BTreeSet;

use crate::store::{PackId, pack};

/// A pack is merged only with others of its class, so that a byte is sent again only a few times.
const CLASSES: [u64; 2] = [pack::TARGET_SIZE / 128, pack::TARGET_SIZE / 8];
const WORTH_MERGING: usize = 8;

#[derive(Default)]
pub struct SmallPacks([BTreeSet<PackId>; CLASSES.len()]);

impl SmallPacks {
    pub fn add(&mut self, id: PackId, size: u64) {
        if let Some(class) = CLASSES.iter().position(|limit| size < *limit) {
            self.0[class].insert(id);
        }
    }

    pub fn remove(&mut self, id: PackId) {
        self.0.iter_mut().for_each(|class| _ = class.remove(&id));
    }

    /// Each pack is given once, so that one that cannot be emptied is not tried again and again.
    pub fn take_due(&mut self, is_thorough: bool) -> Vec<PackId> {
        let takes_all = is_thorough && self.0.iter().map(BTreeSet::len).sum::<usize>() > 1;
        let due = self.0.iter_mut().filter(|class| takes_all || class.len() >= WORTH_MERGING);
        due.flat_map(std::mem::take).collect()
    }
}
