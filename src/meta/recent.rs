//! The inodes in use just now. Making one small file takes a dozen calls on it and its directory,
//! and this saves all but the first and the last of them a statement.

use std::cell::RefCell;

use rustc_hash::FxHashMap;

use super::{Ino, Inode};

const CAPACITY: usize = 512;

#[derive(Default)]
pub(super) struct Recent {
    /// As in the table.
    kept: RefCell<FxHashMap<Ino, Inode>>,
    /// Newer than in the table, and than `kept`.
    deferred: FxHashMap<Ino, Inode>,
}

impl Recent {
    pub fn get(&self, ino: Ino) -> Option<Inode> {
        self.deferred.get(&ino).cloned().or_else(|| self.kept.borrow().get(&ino).cloned())
    }

    pub fn keep(&self, inode: &Inode) {
        let mut kept = self.kept.borrow_mut();
        if kept.len() >= CAPACITY {
            kept.clear();
        }
        kept.insert(inode.ino, inode.clone());
    }

    /// True if it is time to [`Self::drain`].
    pub fn defer(&mut self, inode: &Inode) -> bool {
        self.deferred.insert(inode.ino, inode.clone());
        self.deferred.len() >= CAPACITY
    }

    pub fn deferred_count(&self) -> usize {
        self.deferred.len()
    }

    pub fn forget(&mut self, ino: Ino) {
        self.kept.get_mut().remove(&ino);
        self.deferred.remove(&ino);
    }

    /// Forgets everything, and gives the inodes that have yet to be written.
    pub fn drain(&mut self) -> Vec<Inode> {
        self.kept.get_mut().clear();
        let mut inodes: Vec<Inode> = self.deferred.drain().map(|(_, inode)| inode).collect();
        inodes.sort_unstable_by_key(|inode| inode.ino);
        inodes
    }
}
