//! Once the faults and the calls stop, a mount finishes all its work, and then does nothing.

use std::fs;
use std::time::Duration;

use super::disk::SimulatedDisk;
use super::mix::Mix;
use crate::fs::Fs;
use crate::meta::backup::Manifest;
use crate::meta::{Ino, PAGE, Time};
use crate::progress::Progress;
use crate::store::{BlockId, PackId};
use crate::testing::scheduler;

/// Longer than any chore waits before it tries again.
const LULL: Duration = Duration::from_secs(200);

fn await_lull(disk: &SimulatedDisk) {
    let is_quiet = |_| {
        let before = disk.state().changes;
        scheduler::sleep(LULL);
        disk.state().changes == before
    };
    assert!((0..50).any(is_quiet), "the mount never stops writing");
}

pub fn await_and_verify(fs: &Fs, disk: &SimulatedDisk, mix: &Mix) {
    let began = Time::now().seconds;
    // Damage that no call has met is for the scrub to find.
    if mix.damage.is_some() && mix.scrub.is_none() {
        let report = fs.repair(true, &Progress::default()).unwrap();
        assert!(report.is_clean() && mix.may_report(&report), "{report:#?}");
    }
    await_lull(disk);
    if mix.damage.is_none() || mix.scrub.is_none() {
        verify_no_work_is_left(fs, mix);
    }
    if let Some(interval) = mix.scrub {
        scheduler::sleep(interval + Duration::from_hours(7));
        await_lull(disk);
        let stats = fs.stats(true).unwrap();
        let is_unharmed =
            !stats.damaged && stats.mended_packs == 0 && (stats.mended_metadata == 0 || mix.fails);
        assert!(stats.last_scrub > Some(began) && (is_unharmed || mix.damage.is_some()), "{stats:?}");
        verify_no_work_is_left(fs, mix);
    }
}

fn verify_no_work_is_left(fs: &Fs, mix: &Mix) {
    let volume = &fs.volume;
    assert_eq!((volume.db.failure(), volume.db.has_changes()), (None, false));
    let meta = volume.db.lock();
    assert_eq!(meta.next_orphan(Ino(0)).unwrap(), None);
    assert!(!meta.has_deleted_snapshots().unwrap() && !meta.is_worth_shrinking().unwrap());
    assert_eq!(meta.dead_blocks(BlockId(0), 1).unwrap(), []);
    assert_eq!(meta.freed_packs(1).unwrap(), []);
    assert!(meta.small_packs(100).unwrap().len() < 16 || mix.cap.is_some());
    assert_eq!(volume.layout.database().with_extension("db-wal").metadata().unwrap().len(), 0);

    let (totals, packs) = (meta.totals, meta.packs(PackId(0), u32::MAX).unwrap());
    let garbage =
        (totals.pack_bytes + totals.released).0.saturating_sub((totals.live_bytes + totals.parity_bytes).0);
    let wasteful = meta.wasteful_packs(10, None).unwrap().len();
    assert!(
        wasteful == 0 || garbage <= (totals.live_bytes.0 / 20).max(64 << 10),
        "{garbage} of garbage in {packs:#?}"
    );
    let has_files = totals.inodes.0 > 1;
    drop(meta);
    assert_eq!(volume.blocks.awaiting_parity().filter(|_| mix.cap.is_none()), None);
    let on_disk =
        volume.blocks.packs.list_sealed().unwrap().len() + volume.blocks.packs.list_open().unwrap().len();
    assert_eq!(on_disk, packs.len());

    // A cap that is reached leaves no room for the rest.
    if mix.cap.is_none() {
        assert_eq!(volume.backup_failure(), None);
        assert!(
            !mix.recompress || packs.iter().all(|it| it.waiting == 0 || it.pack.name.is_none()),
            "{packs:#?}"
        );
        match Manifest::load(&volume.layout, &volume.disk) {
            Some(manifest) => verify_copy(fs, &manifest),
            None => assert!(!has_files, "the database has no copy"),
        }
    }
}

fn verify_copy(fs: &Fs, manifest: &Manifest) {
    let (layout, folder) = (&fs.volume.layout, crate::testing::folder());
    let (path, disk) = (folder.path().join("copy"), &Default::default());
    manifest.write_database(&path, disk, |part| part.read(layout, disk)).unwrap();
    let [copy, main] = [path, layout.database()].map(|path| fs::read(path).unwrap());
    let differs = copy.chunks(PAGE).zip(main.chunks(PAGE)).position(|(copied, page)| copied != page);
    assert_eq!((copy.len(), differs), (main.len(), None), "the copy is not of the last commit");
}
