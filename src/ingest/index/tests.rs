use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use smallvec::smallvec;

use super::{Draft, Index};
use crate::budget::Budget;
use crate::meta::{Access, Chunk, ChunkList, Database, Extent, Fingerprint, Key, Place};
use crate::progress::Progress;
use crate::settings::{Secret, Settings};
use crate::store::{BlockId, Disk, Step};

const BLOCKS: u64 = 300;
/// More pages than any of these filters have.
const ROOMY: usize = 1000;

fn list(block: u64) -> ChunkList {
    let chunk = |number: u64| {
        let mut fingerprint = Fingerprint::default();
        fastrand::Rng::with_seed(block << 8 | number).fill(&mut fingerprint.0[..20]);
        let extents = smallvec![Extent { at: 0, len: 1, block: BlockId(block), offset: 0 }];
        Chunk { fingerprint, len: 1, is_start: number == 0, likeness: smallvec![], extents }
    };
    ChunkList((0..20).map(chunk).collect())
}

struct Rig(Arc<Database>, tempfile::TempDir);

impl Rig {
    fn new() -> Self {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("meta.db");
        Database::create(&path, &Disk::default(), &Settings::default(), Secret([1; 32])).unwrap();
        Self(Arc::new(Database::open(&path, &Disk::default(), Access::ReadWrite, 1 << 20).unwrap()), folder)
    }

    /// An index that writes a batch for every five blocks.
    fn index(&self, filter_pages: usize) -> Index {
        let index = Index::new(
            Arc::clone(&self.0),
            self.1.path().join("index.db"),
            Disk::default(),
            Budget::default(),
        );
        let index = Index { batch_hints: 100, filter_pages, ..index };
        index.prepare();
        index
    }

    fn fill(&self, index: &Index) {
        self.fill_to(index, BLOCKS);
    }

    fn fill_to(&self, index: &Index, last: u64) {
        for block in 1..=last {
            index.add(BlockId(block), &list(block), BlockId(block - 1));
            index.save_if_full();
            self.store_list(block);
            index.tidy().unwrap();
        }
    }

    fn store_list(&self, block: u64) {
        let stored = self.0.change(|meta| {
            meta.totals.next_block = BlockId(block + 1);
            meta.set_chunk_list(BlockId(block), &list(block))
        });
        stored.unwrap();
    }
}

#[track_caller]
fn assert_complete(index: &Index) {
    for block in 1..=BLOCKS {
        assert!(
            list(block)
                .0
                .iter()
                .all(|it| index.find(it.fingerprint.key(), false).first() == Some(&BlockId(block)))
        );
    }
    assert!(list(BLOCKS + 1).0.iter().all(|it| index.find(it.fingerprint.key(), false).is_empty()));
}

#[test]
fn merging_keeps_every_hint_in_few_batches() {
    let rig = Rig::new();
    let index = rig.index(ROOMY);
    rig.fill(&index);
    assert_complete(&index);
    assert!(index.state.read().batches.len() <= 9);
}

#[test]
fn past_its_budget_it_finds_every_start_and_a_sample_of_the_rest() {
    const MANY: u64 = 10_000;
    let rig = Rig::new();
    let index = Index { batch_hints: 5000, ..rig.index(20) };
    rig.fill_to(&index, MANY);
    index.save();
    assert!(index.is_sampling());
    let share_found = |index: &Index, number: usize, may_start| {
        let is_found = |block: &u64| {
            index.find(list(*block).0[number].fingerprint.key(), may_start).contains(&BlockId(*block))
        };
        (1..=MANY).filter(is_found).count() as f64 / MANY as f64
    };
    assert_eq!(share_found(&index, 0, true), 1.0);
    let sampled = share_found(&index, 1, false);
    assert!((0.1..0.3).contains(&sampled), "{sampled}");
    assert!(index.state.read().filter_memory() <= 20 * 4096);
    drop(index);

    // With no room at all, starts are looked up on disk; and with enough, nothing has been lost.
    assert_eq!(share_found(&rig.index(0), 0, true), 1.0);
    assert_eq!(share_found(&rig.index(ROOMY), 1, false), 1.0);
}

#[test]
fn no_merge_outgrows_a_few_times_the_budget() {
    let rig = Rig::new();
    let index = Index { batch_hints: 2000, ..rig.index(1) };
    rig.fill_to(&index, 2000);
    let sizes: Vec<u64> = index.state.read().batches.iter().map(|batch| batch.row.hints).collect();
    assert_eq!(sizes, [8000; 5]);
}

#[test]
fn batches_that_have_piled_up_are_all_merged() {
    let rig = Rig::new();
    rig.fill_to(&Index { batch_hints: usize::MAX, ..rig.index(1) }, 2000);
    // It finds the index empty, and makes a batch of every 64 lists while nothing merges.
    let index = rig.index(1);
    assert!(index.state.read().batches.len() > 30);
    index.finish_merges(&Progress::default()).unwrap();
    let sizes: Vec<u64> = index.state.read().batches.iter().map(|batch| batch.row.hints).collect();
    assert_eq!(sizes, [&[5120; 7][..], &[1280; 3], &[320]].concat());
    let is_found = |block| index.find(list(block).0[0].fingerprint.key(), true).contains(&BlockId(block));
    assert!((1..=2000).all(is_found));
}

#[test]
fn opening_reads_no_filter_and_a_lookup_one_page_of_each() {
    let rig = Rig::new();
    let index = Index { batch_hints: 10_000, ..rig.index(ROOMY) };
    rig.fill_to(&index, 2000);
    drop(index);
    let index = rig.index(ROOMY);
    let memory = || index.state.read().filter_memory();
    assert!(memory() < 1000, "{}", memory());
    assert_eq!(index.find(list(7).0[3].fingerprint.key(), false)[..], [BlockId(7)]);
    assert!(memory() < 1000 + 4096, "{}", memory());
}

#[test]
fn what_an_unmount_left_of_a_merge_is_erased_later() {
    let rig = Rig::new();
    let index = rig.index(ROOMY);
    rig.fill(&index);
    index.save();
    let size = index.disk_usage();
    let hints: Vec<_> = (0..200_000).map(|key| (Key(key << 30), Place::new(BlockId(1), false))).collect();
    Draft::new(&index, index.new_batch(), (200_000, 0), BlockId(0)).write(&hints).unwrap();
    drop(index);

    let index = rig.index(ROOMY);
    assert!(index.disk_usage() > size + 1_000_000);
    index.tidy().unwrap();
    index.save();
    assert!(index.disk_usage() < size + 20_000);
    assert_complete(&index);
}

#[test]
fn a_damaged_index_costs_only_savings() {
    let rig = Rig::new();
    rig.fill(&rig.index(ROOMY));
    let (path, mut random) = (rig.1.path().join("index.db"), fastrand::Rng::with_seed(1));
    let sound = std::fs::read(&path).unwrap();
    for _ in 0..100 {
        let mut bytes = sound.clone();
        for _ in 0..20 {
            // A page's rows lie at its end.
            let at = (random.usize(..bytes.len()) | 4095) - random.usize(..200);
            bytes[at] = random.u8(..);
        }
        std::fs::write(&path, bytes).unwrap();
        let index = rig.index(ROOMY);
        for block in BLOCKS + 1..BLOCKS + 30 {
            index.add(BlockId(block), &list(block), BlockId(BLOCKS));
            index.save_if_full();
            index.tolerate(index.tidy());
            index.find(list(block - BLOCKS).0[0].fingerprint.key(), true);
        }
        index.rebuild();
        assert_eq!(index.find(list(9).0[9].fingerprint.key(), false)[..], [BlockId(9)]);
    }
}

#[test]
fn a_merge_that_meets_damage_has_the_index_rebuilt() {
    let rig = Rig::new();
    let index = Index { batch_hints: usize::MAX, ..rig.index(ROOMY) };
    rig.fill(&index);
    index.save();
    drop(index);
    let path = rig.1.path().join("index.db");
    let mut bytes = std::fs::read(&path).unwrap();
    // A page of hints, whose rows lie at its end.
    bytes[8 * 4096 - 100] ^= 1;
    std::fs::write(&path, bytes).unwrap();

    let index = rig.index(ROOMY);
    for _ in 0..3 {
        (1..=BLOCKS).for_each(|block| index.add(BlockId(block), &list(block), BlockId(BLOCKS)));
        index.save();
    }
    assert!(index.tidy().unwrap_err().is_damage());
    index.tidy_or_discard();
    index.prepare();
    index.tidy().unwrap();
    assert_complete(&index);
}

#[test]
fn hints_that_found_the_disk_full_are_added_by_the_next_mount() {
    let (rig, is_full) = (Rig::new(), Arc::new(AtomicBool::new(false)));
    let shared = Arc::clone(&is_full);
    let watcher = move |_: Step<'_>, _: &Path| match shared.load(Relaxed) {
        true => Err(std::io::Error::from_raw_os_error(libc::ENOSPC)),
        false => Ok(()),
    };
    let disk = Disk { watcher: Some(Arc::new(watcher)) };
    let index = Index::new(Arc::clone(&rig.0), rig.1.path().join("index.db"), disk, Budget::default());
    index.prepare();
    for block in 1..=BLOCKS {
        is_full.store((100..200).contains(&block), Relaxed);
        index.add(BlockId(block), &list(block), BlockId(block));
        index.save();
        rig.store_list(block);
    }
    assert!(index.find(list(150).0[0].fingerprint.key(), true).is_empty());
    drop(index);
    assert_complete(&rig.index(ROOMY));
}

#[test]
fn the_newest_hint_for_a_key_wins() {
    let rig = Rig::new();
    let index = rig.index(ROOMY);
    for block in 1..=40 {
        index.add(BlockId(block), &list(1), BlockId(0));
        index.save();
        index.tidy().unwrap();
        assert_eq!(index.find(list(1).0[0].fingerprint.key(), false)[0], BlockId(block));
    }
}

#[test]
fn it_catches_up_after_a_crash_and_after_losing_its_file() {
    let rig = Rig::new();
    rig.fill(&Index { batch_hints: 170, ..rig.index(ROOMY) });
    assert_complete(&rig.index(ROOMY));
    std::fs::write(rig.1.path().join("index.db"), crate::testing::noise(1, 9000)).unwrap();
    assert_complete(&rig.index(ROOMY));
}
