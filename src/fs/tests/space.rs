//! Space comes back, and what is still in use stays.

use super::Fixture;
use crate::fs::{Allocation, Node, Requester, Stamp};
use crate::meta::Ino;
use crate::progress::Progress;
use crate::settings::Settings;
use crate::store::disk_usage;
use crate::testing::{noise, prose};
use crate::upkeep::Pace;
use crate::volume::Options;

fn pack_bytes(fs: &Fixture) -> u64 {
    disk_usage(&fs.layout.packs())
}

/// What the background thread does once the store has gone quiet.
fn rest(fs: &Fixture) {
    fs.reap(&Progress::default()).unwrap();
    fs.volume.commit_and_free().unwrap();
    fs.collector.collect_due(&fs.volume, Pace::Idle, &Progress::default()).unwrap();
}

#[test]
fn deleting_everything_leaves_a_store_as_small_as_a_new_one() {
    let mut fs = Fixture::new();
    let new = fs.disk_usage();
    fs.put("large", &noise(1, 40 << 20));
    (0..2000).for_each(|number| _ = fs.put(&number.to_string(), &prose(number, 500)));
    fs.reopen();
    fs.delete("large");
    (0..2000).for_each(|number| fs.delete(&number.to_string()));
    rest(&fs);
    assert!(pack_bytes(&fs) <= 8192);
    let figures = fs.figures();
    assert_eq!((figures.files, figures.chunks, figures.unique_bytes), (0, 0, 0));
    assert!(fs.disk_usage() < new + (256 << 10));
}

#[test]
fn the_dead_parts_of_blocks_are_freed() {
    let (mut fs, mut bytes) = (Fixture::new(), noise(1, 8 << 20));
    let ino = fs.put("file", &bytes);
    fs.commit();
    for at in (0..bytes.len()).step_by(16_384) {
        fs.allocate(ino, (at as u64, 12_288), Allocation::Punch, false, Stamp::default()).unwrap();
        bytes[at..at + 12_288].fill(0);
    }
    rest(&fs);
    assert_eq!(fs.figures().unique_bytes, 2 << 20);
    assert!(pack_bytes(&fs) - fs.figures().parity_bytes < 2_200_000);
    fs.reopen();
    fs.expect("file", &bytes);

    // Nothing may be matched against what was blanked.
    fs.put("again", &noise(1, 8 << 20));
    fs.reopen();
    fs.expect("again", &noise(1, 8 << 20));
}

#[test]
fn what_only_deleted_versions_used_is_freed() {
    let (mut fs, mut bytes) = (Fixture::new(), noise(1, 6 << 20));
    for version in 0..4 {
        for (number, record) in
            bytes.chunks_mut(50_000).enumerate().filter(|(_, record)| record.len() == 50_000)
        {
            record[version * 9000..][..8000]
                .copy_from_slice(&noise((version * 1000 + number + 2) as u64, 8000));
        }
        fs.put(&version.to_string(), &bytes);
        fs.commit();
    }
    ["0", "1", "2"].into_iter().for_each(|name| fs.delete(name));
    fs.collect();
    let mut alone = Fixture::new();
    alone.put("3", &bytes);
    let (left, least) = (fs.disk_usage(), alone.disk_usage());
    assert!(left < least + least / 10, "{left} against {least}");
    fs.expect("3", &bytes);
}

#[test]
fn an_open_file_outlives_its_name_but_not_a_crash() {
    let (mut fs, bytes) = (Fixture::new(), noise(1, 1 << 20));
    let node = Node { mode: libc::S_IFREG | 0o600, ..Node::default() };
    let ino = fs.make(Ino::ROOT, Some(b"file"), node).unwrap().ino;
    fs.write_all(ino, 0, &bytes);
    fs.delete("file");
    fs.collect();
    assert_eq!(fs.read(ino, 0, 1 << 20).unwrap(), bytes);
    fs.crash();
    fs.open().unwrap();
    rest(&fs);
    assert_eq!(fs.figures().unique_bytes, 0);
}

#[test]
fn snapshots_and_clones_outlive_their_original() {
    let (mut fs, large, small) = (Fixture::new(), noise(1, 5 << 20), prose(2, 900));
    fs.put("large", &large);
    fs.put("small", &small);
    fs.create_snapshot(b"then").unwrap();
    fs.clone_tree(
        fs.ino(".snapshots/then"),
        (Ino::ROOT, b"clone"),
        &Requester::default(),
        &Default::default(),
    )
    .unwrap();
    assert_eq!(fs.figures().unique_bytes, (large.len() + small.len()) as u64);

    fs.write_all(fs.ino("clone/large"), 0, b"changed");
    ["large", "small"].into_iter().for_each(|name| fs.delete(name));
    fs.collect();
    fs.reopen();
    fs.expect(".snapshots/then/large", &large);
    fs.expect(".snapshots/then/small", &small);

    let gone = fs.ino(".snapshots/then/large");
    fs.delete_snapshot(b"then").unwrap();
    assert_eq!(fs.read(gone, 0, 10).unwrap_err().errno(), libc::ESTALE);
    fs.collect();
    fs.expect("clone/large", &[b"changed", &large[7..]].concat());
    fs.expect("clone/small", &small);
}

#[test]
fn a_file_that_is_deleted_before_its_clone_begins_is_not_cloned() {
    let fs = Fixture::new();
    let ino = fs.put("file", &noise(1, 5000));
    fs.lookup(Ino::ROOT, b"file").unwrap();
    fs.delete("file");
    let cloned = fs.clone_tree(ino, (Ino::ROOT, b"clone"), &Requester::default(), &Default::default());
    assert_eq!(cloned.unwrap_err().errno(), libc::ENOENT);
}

#[test]
fn a_capped_store_refuses_writes_and_takes_them_again_after_a_deletion() {
    const CAP: u64 = 24 << 20;
    let mut fs = Fixture::with(&Settings::default(), Options { size: Some(CAP), ..Options::default() });
    for round in 0..2 {
        let ino = fs.create("file");
        let write = |number: u64| {
            fs.write(ino, number << 20, &noise(round * 100 + number, 1 << 20), Stamp::default())
        };
        let (written, refusal) =
            (0..100).find_map(|number| write(number).err().map(|error| (number, error))).unwrap();
        assert_eq!(refusal.errno(), libc::ENOSPC);
        assert!(written >= 12, "{written}");
        assert!(fs.disk_usage() <= CAP);
        fs.delete("file");
    }
}

/// SQLite reads back a page that it has given up in the same transaction, though that was never written.
#[test]
fn shrinking_the_database_does_not_disturb_the_changes_around_it() {
    let mut fs = Fixture::new();
    let names = |kind: &'static str, count| (0..count).map(move |number| format!("{kind}{number:0200}"));
    names("gone", 600).chain(names("kept", 200)).for_each(|name| _ = fs.create(&name));
    names("gone", 600).for_each(|name| fs.delete(&name));
    fs.reap(&Progress::default()).unwrap();
    let before = fs.volume.db.lock().size().unwrap();
    fs.collector.collect_due(&fs.volume, Pace::Idle, &Progress::default()).unwrap();
    assert!(fs.volume.db.lock().size().unwrap() < before);
    names("new", 1200).for_each(|name| _ = fs.create(&name));
    fs.reopen();
    assert_eq!(fs.figures().files, 1400);
}
