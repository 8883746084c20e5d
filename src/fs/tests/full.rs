//! A disk that others have filled to its last byte, reserve and all.

use std::io;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use super::simulator::disk::SimulatedDisk;
use super::{Fixture, tiny};
use crate::fs::{Changes, Requester, Stamp};
use crate::meta::Ino;
use crate::settings::Settings;
use crate::store::{Disk, Step, pack};
use crate::testing::noise;
use crate::volume::Options;

/// It is full after as many writes as are `left`.
pub fn disk_that_fills(left: Arc<AtomicUsize>) -> Disk {
    let watcher = move |step: Step<'_>, _: &Path| {
        let fits = !matches!(step, Step::Write { .. } | Step::Resize { .. } | Step::Create)
            || left.fetch_update(Relaxed, Relaxed, |left| left.checked_sub(1)).is_ok();
        if fits { Ok(()) } else { Err(io::Error::from_raw_os_error(libc::ENOSPC)) }
    };
    Disk { watcher: Some(Arc::new(watcher)) }
}

/// A store, and the number of writes that its disk has yet room for.
fn on_a_disk_that_fills(settings: &Settings) -> (Fixture, Arc<AtomicUsize>) {
    let room = Arc::new(AtomicUsize::new(usize::MAX));
    let options = Options { disk: disk_that_fills(Arc::clone(&room)), ..Options::default() };
    (Fixture::with(settings, options), room)
}

#[test]
fn whenever_the_disk_fills_nothing_halts_and_nothing_is_lost() {
    for writes in 0.. {
        let (mut fs, room) = on_a_disk_that_fills(&tiny());
        fs.put("old", &noise(1, 20_000));
        fs.reopen();
        room.store(writes, Relaxed);
        fs.put("new", &noise(2, 20_000));
        fs.delete("old");
        let outcomes = [
            fs.fsync(),
            fs.volume.seal_and_commit(),
            fs.volume.trim_log().map(drop),
            fs.create_snapshot(b"one"),
            fs.gc(&Default::default()).map(drop),
        ];
        for error in outcomes.iter().filter_map(|outcome| outcome.as_ref().err()) {
            assert_eq!(error.errno(), libc::ENOSPC, "after {writes} writes: {error}");
        }
        fs.expect("new", &noise(2, 20_000));

        let was_full = room.swap(usize::MAX, Relaxed) == 0;
        fs.fsync().unwrap_or_else(|error| panic!("after {writes} writes: {error}"));
        fs.crash();
        fs.open().unwrap();
        fs.expect("new", &noise(2, 20_000));
        if !was_full {
            return assert!(writes > 10, "only {writes} writes");
        }
    }
}

#[test]
fn a_pack_that_fills_up_with_the_disk_is_sealed_later() {
    let (mut fs, room) = on_a_disk_that_fills(&Settings::default());
    let bytes = noise(1, pack::TARGET_SIZE as usize + (1 << 20));
    let (most, rest) = bytes.split_at(pack::TARGET_SIZE as usize - (64 << 10));
    let ino = fs.put("file", most);
    fs.commit();
    room.store(1, Relaxed);
    fs.write_all(ino, most.len() as u64, rest);
    assert!(fs.fsync().unwrap_err().is_no_room());
    room.store(usize::MAX, Relaxed);
    fs.reopen();
    fs.expect("file", &bytes);
}

#[test]
fn a_clone_that_does_not_fit_changes_nothing() {
    let fs = Fixture::with(&Settings::default(), Options { size: Some(16 << 20), ..Options::default() });
    let folder = crate::fs::Node { mode: libc::S_IFDIR | 0o755, ..Default::default() };
    let tree = fs.make(Ino::ROOT, Some(b"tree"), folder).unwrap().ino;
    for number in 0..50 {
        let ino = fs.make(tree, Some(number.to_string().as_bytes()), folder).unwrap().ino;
        fs.set_xattr(ino, b"user.large", &noise(number, 60_000), 0, |_| true).unwrap();
    }
    fs.volume.trim_log().unwrap();
    let before = fs.volume.measure();
    let clone =
        |name: &[u8]| fs.clone_tree(tree, (Ino::ROOT, name), &Requester::default(), &Default::default());
    assert!(clone(b"copy").unwrap_err().is_no_room());
    assert!(fs.lookup(Ino::ROOT, b"copy").unwrap().is_none());
    fs.put("small", b"fits");
    fs.collect();
    assert!(fs.volume.measure() <= before + (64 << 10), "{} after {before}", fs.volume.measure());
}

#[test]
fn a_write_that_would_heal_a_block_does_without_when_the_disk_is_full() {
    let (mut fs, room) = on_a_disk_that_fills(&Settings { parity: 0, ..Settings::default() });
    let bytes = noise(1, 300_000);
    let pack = fs.put_in_pack("damaged", &bytes);
    let mut stored = std::fs::read(&pack).unwrap();
    stored[10_000] ^= 1;
    std::fs::remove_file(&pack).and_then(|()| std::fs::write(&pack, stored)).unwrap();
    assert_eq!(fs.try_get("damaged").unwrap_err().errno(), libc::EIO);

    room.store(0, Relaxed);
    fs.put("copy", &bytes);
    assert!(fs.fsync().unwrap_err().is_no_room());
    room.store(usize::MAX, Relaxed);
    fs.delete("damaged");
    fs.reopen();
    fs.expect("copy", &bytes);
}

/// A store on a disk of 24 MiB, which another program can fill.
fn on_a_small_disk() -> (Fixture, SimulatedDisk) {
    let mut fs = Fixture::new();
    fs.close().unwrap();
    let disk = SimulatedDisk::new(fs.layout.root(), 0);
    disk.state().capacity = 24 << 20;
    fs.options.disk = disk.as_disk();
    fs.open().unwrap();
    (fs, disk)
}

#[test]
fn deleting_what_a_snapshot_holds_stops_while_there_is_room_to_delete_that() {
    let (mut fs, disk) = on_a_small_disk();
    let names = Vec::from_iter((0..1500).map(|number| format!("{number:0255}")));
    let files = Vec::from_iter(names.iter().map(|name| fs.create(name)));
    fs.create_snapshot(b"then").unwrap();
    // With their inodes in the history already, only the names are still to go there.
    for ino in files.into_iter().chain([Ino::ROOT]) {
        fs.change(ino, Changes { mode: Some(0o700), ..Changes::default() }).unwrap();
    }
    let remount_on_a_full_disk = |fs: &mut Fixture| {
        fs.close().unwrap();
        disk.state().end_process();
        disk.state().fill();
        fs.open().unwrap();
    };
    remount_on_a_full_disk(&mut fs);
    assert!(fs.remove(Ino::ROOT, names[0].as_bytes(), false).unwrap_err().is_no_room());
    remount_on_a_full_disk(&mut fs);
    fs.delete_snapshot(b"then").unwrap();
    names.iter().for_each(|name| fs.delete(name));
    remount_on_a_full_disk(&mut fs);
    assert_eq!((fs.figures().files, fs.figures().snapshots), (0, 0));
}

#[test]
fn what_is_acknowledged_before_the_full_disk_is_noticed_fits_in_the_reserve() {
    let (mut fs, disk) = on_a_small_disk();
    let ino = fs.put("file", b"");
    fs.commit();
    disk.state().fill();
    let bytes = noise(1, 8 << 20);
    let is_taken = |at: &usize| fs.write(ino, *at as u64, &bytes[*at..][..4096], Stamp::Now).is_ok();
    let taken = (0..bytes.len()).step_by(4096).take_while(is_taken).count() * 4096;
    fs.reopen();
    fs.expect("file", &bytes[..taken]);
}

#[test]
fn a_program_that_fills_the_disk_between_commits_gets_none_of_the_reserve() {
    let (fs, disk) = on_a_small_disk();
    fs.create_snapshot(b"then").unwrap();
    for mode in 0..8 {
        disk.state().fill();
        fs.change(Ino::ROOT, Changes { mode: Some(mode), ..Changes::default() }).unwrap();
        fs.commit();
    }
    assert!(disk.state().held > 2 << 20);
}
