use std::sync::Arc;

use smallvec::smallvec;

use super::Index;
use crate::budget::Budget;
use crate::meta::{Access, Chunk, ChunkList, Database, Extent, Fingerprint};
use crate::settings::{Secret, Settings};
use crate::store::{BlockId, Disk};

const BLOCKS: u64 = 300;

fn list(block: u64) -> ChunkList {
    let chunk = |number: u64| {
        let mut fingerprint = Fingerprint::default();
        fastrand::Rng::with_seed(block << 8 | number).fill(&mut fingerprint.0[..20]);
        let extents = smallvec![Extent { at: 0, len: 1, block: BlockId(block), offset: 0 }];
        Chunk { fingerprint, len: 1, likeness: smallvec![], extents }
    };
    ChunkList((0..20).map(chunk).collect())
}

struct Rig(Arc<Database>, tempfile::TempDir);

impl Rig {
    fn new() -> Self {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("meta.db");
        Database::create(&path, &Disk::default(), &Settings::default(), Secret([1; 32])).unwrap();
        Self(
            Arc::new(
                Database::open(&path, &Disk::default(), Access::ReadWrite, 1 << 20, &Arc::default()).unwrap(),
            ),
            folder,
        )
    }

    /// An index that writes a batch for every five blocks.
    fn index(&self, filter_bytes: usize) -> Index {
        let index = Index::new(
            Arc::clone(&self.0),
            self.1.path().join("index.db"),
            Disk::default(),
            Budget::default(),
        );
        let index = Index { batch_hints: 100, filter_bytes, ..index };
        index.prepare();
        index
    }

    fn fill(&self, index: &Index) {
        for block in 1..=BLOCKS {
            index.add(BlockId(block), &list(block), BlockId(block - 1));
            index.save_if_full();
            let stored = self.0.change(|meta| {
                meta.totals.next_block = BlockId(block + 1);
                meta.set_chunk_list(BlockId(block), &list(block))
            });
            stored.and_then(|()| index.tidy()).unwrap();
        }
    }
}

#[track_caller]
fn assert_complete(index: &Index) {
    for block in 1..=BLOCKS {
        assert!(
            list(block).0.iter().all(|it| index.find(it.fingerprint.key()).first() == Some(&BlockId(block)))
        );
    }
    assert!(list(BLOCKS + 1).0.iter().all(|it| index.find(it.fingerprint.key()).is_empty()));
}

#[test]
fn merging_keeps_every_hint_in_few_batches() {
    let rig = Rig::new();
    let index = rig.index(1 << 20);
    rig.fill(&index);
    assert_complete(&index);
    assert!(index.state.read().batches.len() <= 9);
}

#[test]
fn past_its_budget_it_is_still_right() {
    let rig = Rig::new();
    let index = rig.index(1024);
    rig.fill(&index);
    assert_complete(&index);
    assert!(index.state.read().filter_bytes() <= 1024 + 9 * 64);
}

#[test]
fn the_newest_hint_for_a_key_wins() {
    let rig = Rig::new();
    let index = rig.index(1 << 20);
    for block in 1..=40 {
        index.add(BlockId(block), &list(1), BlockId(0));
        index.save();
        index.tidy().unwrap();
        assert_eq!(index.find(list(1).0[0].fingerprint.key())[0], BlockId(block));
    }
}

#[test]
fn it_catches_up_after_a_crash_and_after_losing_its_file() {
    let rig = Rig::new();
    rig.fill(&Index { batch_hints: 170, ..rig.index(1 << 20) });
    assert_complete(&rig.index(1 << 20));
    std::fs::write(rig.1.path().join("index.db"), crate::testing::noise(1, 9000)).unwrap();
    assert_complete(&rig.index(1 << 20));
}
