//! A store whose packs are on a `file://` remote.

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use tempfile::TempDir;

use super::damage::edit_file;
use super::parity::collect_due;
use super::*;
use crate::error::Error;
use crate::meta::Access;
use crate::remote::faults::{Call, Fate};
use crate::remote::{Archive, Location, NewRemote, Passphrase, Remote};
use crate::store::Disk;
use crate::testing::{noise, prose};

const MIB: usize = 1 << 20;

/// A remote, from which stores are made.
struct Site {
    folder: TempDir,
}

impl Site {
    fn plain() -> Self {
        Self { folder: crate::testing::folder() }
    }

    fn encrypted() -> Self {
        let site = Self::plain();
        fs::write(site.folder.path().join("passphrase"), "open sesame").unwrap();
        site
    }

    fn new_remote(&self) -> NewRemote {
        let passphrase = Passphrase::read(&self.folder.path().join("passphrase")).ok();
        NewRemote { location: self.location(), passphrase, single_writer: false }
    }

    fn archive(&self) -> Archive {
        Archive::open(self.location(), self.new_remote().passphrase.as_ref()).unwrap()
    }

    fn location(&self) -> Location {
        format!("file://{}/remote", self.folder.path().display()).parse().unwrap()
    }

    /// A store that is not open yet.
    fn store(make: impl FnOnce((&Layout, &Disk)) -> Result<()>) -> Fixture {
        let mut fs = Fixture::unopened(Options::default());
        fs.skips_check = true;
        make((&fs.layout, &Disk::default())).unwrap();
        fs
    }

    fn init(&self) -> Fixture {
        let mut fs =
            Self::store(|at| Volume::create_with_remote(at, &Settings::default(), &self.new_remote()));
        fs.skips_check = false;
        fs.open().unwrap();
        fs
    }

    /// It is not open yet.
    fn restored(&self) -> Fixture {
        Self::store(|at| Volume::restore(at, &self.archive(), None, &Progress::default()).map(drop))
    }

    fn restore(&self, access: Access) -> Fixture {
        let mut fs = self.restored();
        // A reader is stale as soon as the writer goes on, and then cannot be checked.
        fs.skips_check = access == Access::ReadOnly;
        fs.options = Options { access, take_over: access == Access::ReadWrite, ..Options::default() };
        fs.open().unwrap();
        fs
    }

    /// A remote that holds these files, and whose store is gone.
    fn holding(self, files: &[(&str, &[u8])]) -> Self {
        let mut fs = self.init();
        files.iter().for_each(|(name, bytes)| _ = fs.put(name, bytes));
        fs.close().unwrap();
        self
    }

    fn files(&self, folder: &str) -> Vec<PathBuf> {
        let entries = fs::read_dir(self.location().folder().unwrap().join(folder)).unwrap();
        entries.map(|entry| entry.unwrap().path()).collect()
    }
}

impl Fixture {
    fn on_request(&self, hook: impl FnMut(Call, &str) -> Fate + Send + 'static) {
        self.volume.pack_cache().unwrap().remote.faults().set(hook);
    }

    /// Counts the requests of one kind for the objects in one folder.
    fn count(&self, counted: Call, folder: &'static str) -> Arc<AtomicUsize> {
        let count = Arc::new(AtomicUsize::new(0));
        let counter = Arc::clone(&count);
        self.on_request(move |call, key| {
            counter.fetch_add(usize::from(call == counted && key.starts_with(folder)), Relaxed);
            Fate::Works
        });
        count
    }

    fn sync_remote(&self) -> Result<()> {
        self.volume.collect_remote(&Progress::default())
    }

    fn seal(&self) {
        self.volume.seal_and_commit().unwrap();
    }
}

fn flip_a_bit(path: &Path, at: usize) {
    edit_file(path, |bytes| bytes[at] ^= 1);
}

#[test]
fn more_than_the_cache_holds_goes_up_and_comes_back_on_another_machine() {
    let (site, limit) = (Site::encrypted(), 8 * MIB as u64);
    let mut fs = site.init();
    fs.options.cache_size = Some(limit);
    fs.reopen();
    let contents = |seed| [noise(seed, 2 * MIB), prose(seed, MIB)].concat();
    for seed in 0..10 {
        fs.put(&format!("private-{seed}"), &contents(seed));
        fs.seal();
        assert!(disk_usage(&fs.layout.packs()) < limit + 3 * MIB as u64);
    }
    fs.close().unwrap();
    drop(fs);

    let mut fs = site.restore(Access::ReadWrite);
    assert!(disk_usage(&fs.layout.packs()) < 100_000, "a restore fetches no pack");
    fs.options.cache_size = Some(limit);
    fs.reopen();
    let requests = fs.count(Call::Get, "packs");
    (0..10).for_each(|seed| fs.expect(&format!("private-{seed}"), &contents(seed)));
    assert!(requests.load(Relaxed) <= 60, "240 blocks took {requests:?} requests");
    // Each thread that fetches may be a piece over.
    assert!(disk_usage(&fs.layout.packs()) < limit + 8 * MIB as u64);
}

#[test]
fn while_the_remote_is_down_what_is_local_works_and_nothing_counts_as_damage() {
    let (near, far, new) = (noise(1, 3 * MIB), noise(2, 3 * MIB), noise(3, MIB));
    let site = Site::plain().holding(&[("near", &near)]);
    let mut fs = site.restore(Access::ReadWrite);
    fs.put("far", &far);
    fs.close().unwrap();
    drop(fs);
    let mut fs = site.restore(Access::ReadWrite);
    fs.expect("near", &near);
    fs.close().unwrap();

    let (root, away) = (site.location().folder().unwrap(), site.folder.path().join("away"));
    fs::rename(&root, &away).unwrap();
    fs.open().unwrap();
    fs.expect("near", &near);
    let error = fs.try_get("far").unwrap_err();
    assert!(error.errno() == libc::EIO && !error.is_damage(), "{error}");
    fs.write_all(fs.ino("far"), far.len() as u64, b"appended");
    fs.put("copy", &far);
    fs.put("new", &new);
    let stats = fs.figures();
    let remote = stats.remote.unwrap();
    assert!(!stats.damaged && remote.failure.is_some() && remote.behind_seconds.is_some());
    assert!((MIB..2 * MIB).contains(&(remote.pending_bytes as usize)), "the copy was deduplicated unread");
    assert!(fs.close().unwrap_err().to_string().contains("safe on the local disk"));

    fs::rename(&away, &root).unwrap();
    fs.open().unwrap();
    fs.close().unwrap();
    let fs = site.restore(Access::ReadOnly);
    fs.expect("far", &[&far[..], b"appended"].concat());
    fs.expect("new", &new);
}

#[test]
fn a_full_cache_evicts_nothing_unsent_and_refuses_writes_until_the_remote_is_back() {
    let site = Site::plain();
    let mut fs = site.init();
    fs.options.cache_size = Some(4 * MIB as u64);
    fs.reopen();
    fs.on_request(|_, _| Fate::RequestLost);
    let (ino, bytes) = (fs.create("file"), noise(1, 6 * MIB));
    let write = |at: usize| fs.write(ino, at as u64, &bytes[at..at + MIB], Stamp::default());
    let refused =
        (0..bytes.len()).step_by(MIB).find_map(|at| write(at).map(|()| fs.seal()).err().zip(Some(at)));
    let (error, at) = refused.unwrap();
    assert!(error.errno() == libc::ENOSPC && at >= 3 * MIB, "{error} at {at}");
    fs.expect("file", &bytes[..at]);

    fs.on_request(|_, _| Fate::Works);
    fs.sync_remote().unwrap();
    fs.write_all(ino, at as u64, &bytes[at..]);
    fs.close().unwrap();
    site.restore(Access::ReadOnly).expect("file", &bytes);
}

#[test]
fn whenever_the_remote_is_cut_off_a_restore_gets_a_whole_state() {
    let (old, new) = (noise(1, 50_000), noise(2, 50_000));
    for requests in 0.. {
        let site = Site::plain().holding(&[("file", &old)]);
        let mut fs = site.restore(Access::ReadWrite);
        let mut left = 0..requests;
        fs.on_request(move |_, _| if left.next().is_some() { Fate::Works } else { Fate::RequestLost });
        fs.delete("file");
        fs.put("file", &new);
        let is_done = fs.gc(&Progress::default()).is_ok();
        fs.crash();
        let restored = site.restore(Access::ReadOnly).try_get("file").unwrap();
        assert!(restored == new || (restored == old && !is_done));
        if is_done {
            assert_eq!(site.files("packs").len(), 1);
            break;
        }
    }
}

#[test]
fn a_pack_that_is_freed_while_a_copy_names_it_stays_until_it_is_up() {
    let site = Site::plain();
    let fs = site.init();
    fs.put("file", &noise(1, 50_000));
    let (running, mut is_deleted) = (Arc::downgrade(fs.fs.as_ref().unwrap()), false);
    let (sender, packs_left) = std::sync::mpsc::channel();
    // Every upload of the pack fails until the database is on its way, and the file is deleted then.
    fs.on_request(move |call, key| {
        if key.starts_with("parts") && !std::mem::replace(&mut is_deleted, true) {
            let fs = running.upgrade().unwrap();
            fs.remove(Ino::ROOT, b"file", false).and_then(|()| fs.reap(&Progress::default())).unwrap();
            fs.volume.commit_and_free().unwrap();
            sender.send(fs.volume.blocks.packs.list_sealed().unwrap().len()).unwrap();
        }
        if call == Call::Put && !is_deleted { Fate::RequestLost } else { Fate::Works }
    });
    fs.sync_remote().unwrap();
    assert_eq!(packs_left.try_recv(), Ok(1));
    fs.collect();
    assert!(site.files("packs").is_empty() && fs.pack_files().is_empty());
}

#[test]
fn only_the_changed_parts_of_the_database_are_sent() {
    let site = Site::plain();
    let fs = site.init();
    for seed in 0..200 {
        fs.set_xattr(fs.create(&seed.to_string()), b"user.a", &noise(seed, 50_000), 0, |_| true).unwrap();
    }
    let uploads = fs.count(Call::Put, "parts");
    fs.sync_remote().unwrap();
    assert!(uploads.swap(0, Relaxed) >= 9);
    fs.create("one more");
    fs.sync_remote().unwrap();
    assert!((1..=4).contains(&uploads.load(Relaxed)), "{uploads:?}");
}

#[test]
fn a_deleted_pack_stays_for_readers_until_gc() {
    let bytes = noise(1, MIB);
    let site = Site::plain().holding(&[("file", &bytes)]);
    let (reader, late_reader) = (site.restore(Access::ReadOnly), site.restore(Access::ReadOnly));
    let mut fs = site.restore(Access::ReadWrite);
    fs.delete("file");
    fs.reopen();
    reader.expect("file", &bytes);
    fs.collect();
    assert_eq!((site.files("packs").len(), site.files("states").len()), (0, 1));
    assert!(matches!(late_reader.try_get("file"), Err(Error::Stale(_))));
}

#[test]
fn a_store_that_was_taken_over_changes_nothing_and_keeps_its_files() {
    let bytes = noise(1, MIB);
    let site = Site::plain().holding(&[("file", &bytes)]);
    let mut old = site.restore(Access::ReadWrite);
    let mut new = site.restore(Access::ReadOnly);
    new.options.access = Access::ReadWrite;
    new.close().unwrap();
    assert!(new.open().unwrap_err().to_string().contains("-o take_over"));
    new.options.take_over = true;
    new.open().unwrap();

    old.delete("file");
    old.put("unsent", b"only here");
    assert!(matches!(old.gc(&Progress::default()), Err(Error::Stale(_))));
    assert!(matches!(old.close(), Err(Error::Stale(_))));
    assert!(matches!(old.open(), Err(Error::Stale(_))));
    old.options.access = Access::ReadOnly;
    old.open().unwrap();
    old.expect("unsent", b"only here");
    new.expect("file", &bytes);
    old.skips_check = true;
}

#[test]
fn damage_on_either_side_is_found_and_mended_from_the_other() {
    let bytes = noise(1, 300_000);
    type Harm = fn(&Site, &Fixture);
    let harms: [(&str, Harm); 5] = [
        ("fails its checksums", |_, fs| flip_a_bit(&fs.pack_files()[0], 1000)),
        ("is damaged on the remote", |site, _| flip_a_bit(&site.files("packs")[0], 1000)),
        ("is missing from the remote", |site, _| fs::remove_file(&site.files("packs")[0]).unwrap()),
        ("database on the remote", |site, _| flip_a_bit(&site.files("parts")[0], 100)),
        ("database on the remote", |site, _| flip_a_bit(site.files("states").iter().max().unwrap(), 100)),
    ];
    for (problem, harm) in harms {
        let site = Site::plain();
        let mut fs = site.init();
        fs.put("file", &bytes);
        fs.close().unwrap();
        harm(&site, &fs);
        let report = fs.check_closed(true);
        assert!(matches!(&report.problems[..], [found] if found.contains(problem)), "{report:?}");
        assert_eq!(report.damaged_file_count, 0);
        assert!(fs.repair_closed(true).unwrap().is_clean());
        site.restore(Access::ReadOnly).expect("file", &bytes);
    }
}

#[test]
fn a_bad_piece_in_the_cache_is_fetched_again_and_tampering_costs_only_its_block() {
    let bytes = noise(1, 300_000);
    let site = Site::encrypted().holding(&[("file", &bytes)]);
    let mut fs = site.restore(Access::ReadOnly);
    fs.expect("file", &bytes);
    fs.reopen();
    flip_a_bit(&fs::read_dir(fs.layout.pieces()).unwrap().next().unwrap().unwrap().path(), 1000);
    fs.expect("file", &bytes);

    let fs = site.restore(Access::ReadOnly);
    // More than the parity can mend.
    (1000..60_000).step_by(16_384).for_each(|at| flip_a_bit(&site.files("packs")[0], at));
    assert!(fs.try_get("file").unwrap_err().is_damage());
    assert!(fs.read(fs.ino("file"), 200_000, 1000).unwrap() == bytes[200_000..201_000]);
    assert_eq!(fs.check(true, &Progress::default()).unwrap().damaged_files[0].path, "/file");
}

#[test]
fn a_repair_that_goes_back_to_an_older_database_rescues_the_newer_packs_from_the_remote() {
    let (site, bytes) = (Site::plain(), noise(1, 100_000));
    let mut fs = site.init();
    fs.reopen();
    fs.put("newer", &bytes);
    fs.seal();
    while fs.figures().remote.unwrap().pending_bytes > 0 {
        std::thread::sleep(std::time::Duration::from_millis(10));
    }
    let evicted = fs.pack_files();
    fs.crash_with_log();
    let lost = crate::meta::Database::files(&fs.layout.database());
    evicted.iter().chain(&lost).filter(|file| file.exists()).for_each(|file| fs::remove_file(file).unwrap());

    assert!(fs.repair_closed(false).unwrap().is_clean());
    let name = evicted[0].file_name().unwrap().to_str().unwrap();
    site.restore(Access::ReadOnly).expect(&format!("lost+found/pack-{}", &name[..16]), &bytes);
}

#[test]
fn a_restore_that_fails_leaves_no_store() {
    let site = Site::plain().holding(&[]);
    flip_a_bit(&site.files("parts")[0], 100);
    let layout = Layout::new(site.folder.path().join("store"));
    let result = Volume::restore((&layout, &Disk::default()), &site.archive(), None, &Progress::default());
    assert!(result.err().unwrap().to_string().contains("damaged or was tampered with"));
    assert!(!layout.root().exists());
}

#[test]
fn a_restored_store_sends_only_the_pages_that_change() {
    let site = Site::plain();
    let mut fs = site.init();
    for seed in 0..100 {
        fs.set_xattr(fs.create(&seed.to_string()), b"user.a", &noise(seed, 50_000), 0, |_| true).unwrap();
    }
    fs.close().unwrap();
    drop(fs);
    let size = || disk_usage(&site.location().folder().unwrap());
    let (mut fs, before) = (site.restore(Access::ReadWrite), size());
    fs.create("one more");
    fs.close().unwrap();
    assert!(before > 5_000_000 && size() - before < 200_000, "{} more than {before}", size() - before);
    site.restore(Access::ReadOnly).expect("one more", b"");
}

#[test]
fn only_an_edit_makes_a_restored_store_the_writer() {
    let bytes = noise(1, 300_000);
    type Edit = fn(&Fixture);
    let edits: [Edit; 5] = [
        |fs| fs.write_all(fs.ino("file"), 5, b"in place"),
        |fs| fs.delete("file"),
        |fs| fs.set_xattr(fs.ino("file"), b"user.a", b"b", 0, |_| true).unwrap(),
        |fs| fs.create_snapshot(b"new").unwrap(),
        |fs| fs.delete_snapshot(b"old").unwrap(),
    ];
    for edit in edits {
        let site = Site::plain();
        let mut real = site.init();
        real.put("file", &bytes);
        real.create_snapshot(b"old").unwrap();
        real.close().unwrap();
        real.skips_check = true;

        let (mut copy, states) = (site.restored(), site.files("states").len());
        copy.open().unwrap();
        copy.expect("file", &bytes);
        // A commit that is no edit: it notes that damage was seen.
        copy.volume.blocks.suspect(&Error::Damaged("a block".into()));
        copy.commit();
        copy.crash();
        copy.open().unwrap();
        copy.reopen();
        assert_eq!(site.files("states").len(), states);

        edit(&copy);
        copy.commit();
        copy.crash();
        copy.open().unwrap();
        assert!(matches!(real.open(), Err(Error::Stale(_))));
    }
}

#[test]
fn a_copy_waits_for_its_own_packs_through_failures_and_a_crash() {
    let (site, first) = (Site::plain(), noise(1, 50_000));
    let mut fs = site.init();
    fs.on_request(|call, key| {
        if call == Call::Put && key.starts_with("packs") { Fate::RequestLost } else { Fate::Works }
    });
    fs.put("first", &first);
    assert!(fs.sync_remote().is_err());
    fs.delete("first");
    fs.reap(&Progress::default()).unwrap();
    fs.volume.commit_and_free().unwrap();
    fs.put("second", &noise(2, 50_000));
    assert!(fs.sync_remote().is_err());
    fs.crash();

    fs.open().unwrap();
    fs.on_request(|call, key| {
        if call == Call::Put && key.starts_with("parts") { Fate::RequestLost } else { Fate::Works }
    });
    assert!(fs.sync_remote().is_err());
    site.restore(Access::ReadOnly).expect("first", &first);
    fs.on_request(|_, _| Fate::Works);
    fs.close().unwrap();
    let restored = site.restore(Access::ReadOnly);
    assert!(restored.try_get("first").is_err() && restored.try_get("second").is_ok());
}

/// The page holds an xattr of the file `new`, which the remote lacks.
fn with_a_damaged_page() -> (Site, Fixture) {
    let site = Site::plain().holding(&[("file", b"kept")]);
    let fs = site.restore(Access::ReadWrite);
    fs.set_xattr(fs.create("new"), b"user.a", &[b'x'; 50_000], 0, |_| true).unwrap();
    fs.volume.trim_log().unwrap();
    let database = fs::read(fs.layout.database()).unwrap();
    let at = database.windows(4000).position(|bytes| bytes.iter().all(|byte| *byte == b'x')).unwrap();
    flip_a_bit(&fs.layout.database(), at);
    (site, fs)
}

#[test]
fn a_damaged_page_is_mended_before_it_goes_to_the_remote() {
    let (site, mut fs) = with_a_damaged_page();
    fs.close().unwrap();

    let restored = site.restore(Access::ReadOnly);
    restored.expect("file", b"kept");
    assert_eq!(restored.xattr(restored.ino("new"), b"user.a").unwrap(), [b'x'; 50_000]);
}

#[test]
fn a_page_that_cannot_be_mended_never_takes_the_place_of_the_copy_on_the_remote() {
    let (site, mut fs) = with_a_damaged_page();
    flip_a_bit(&fs.layout.journal(), 200);
    assert!(fs.close().unwrap_err().is_damage());
    fs.skips_check = true;

    let restored = site.restore(Access::ReadOnly);
    restored.expect("file", b"kept");
    assert!(
        restored.try_get("new").is_err() && restored.check(true, &Progress::default()).unwrap().is_clean()
    );
}

#[test]
fn a_repair_takes_the_copy_on_the_remote_if_the_store_has_lost_its_own() {
    let site = Site::plain();
    let mut fs = site.init();
    fs.put("file", b"kept");
    fs.close().unwrap();
    fs::remove_dir_all(fs.layout.backup()).unwrap();
    fs::write(fs.layout.database(), noise(1, 200_000)).unwrap();
    fs.repair_closed(false).unwrap();
    site.restore(Access::ReadOnly).expect("file", b"kept");
}

#[test]
fn a_dry_run_leaves_the_remote_alone() {
    let (site, bytes) = (Site::plain(), noise(1, 100_000));
    let mut fs = site.init();
    fs.put("file", &bytes);
    fs.close().unwrap();
    crate::meta::tamper::run(&fs.layout.database(), "UPDATE inodes SET links = 5");
    let before = [site.folder.path(), fs.layout.root()].map(super::files_in);
    let report = crate::upkeep::rehearse_repair(&fs.layout, &fs.options, true, &Progress::default()).unwrap();
    assert!(report.repairs[0].contains("link count"), "{report:#?}");
    assert!([site.folder.path(), fs.layout.root()].map(super::files_in) == before);
    fs.repair_closed(true).unwrap();
    site.restore(Access::ReadOnly).expect("file", &bytes);
}

#[test]
fn a_store_that_is_given_a_remote_takes_writes_before_its_backlog_is_sent() {
    let (site, old) = (Site::plain(), noise(1, 100 * MIB));
    let mut fs = Fixture::new();
    fs.put("old", &old);
    fs.close().unwrap();
    Volume::add_remote(&fs.layout, &fs.options, &site.new_remote()).unwrap();
    assert!(Remote::create(&site.folder.path().join("rival"), &site.new_remote()).is_err());

    let (root, away) = (site.location().folder().unwrap(), site.folder.path().join("away"));
    fs::rename(&root, &away).unwrap();
    fs.options.cache_size = Some(2 * MIB as u64);
    fs.open().unwrap();
    fs.put("new", &noise(2, MIB));
    fs.seal();
    fs::rename(&away, &root).unwrap();
    fs.close().unwrap();
    assert!(disk_usage(&fs.layout.packs()) < 3 * MIB as u64);
    site.restore(Access::ReadOnly).expect("old", &old);
}

#[test]
fn small_packs_merge_by_themselves_and_gc_leaves_one() {
    let site = Site::plain();
    let fs = site.init();
    for seed in 0..30 {
        fs.put(&seed.to_string(), &noise(seed, 1000));
        collect_due(&fs);
        fs.sync_remote().unwrap();
        assert!(site.files("packs").len() <= 8);
    }
    fs.collect();
    assert_eq!(site.files("packs").len(), 1);
    let restored = site.restore(Access::ReadOnly);
    (0..30).for_each(|seed| restored.expect(&seed.to_string(), &noise(seed, 1000)));
}

#[test]
fn small_packs_that_the_background_has_only_begun_to_merge_are_not_forgotten() {
    let site = Site::plain();
    let fs = site.init();
    for seed in 0..8 {
        fs.put(&seed.to_string(), &noise(seed, 1000));
        fs.sync_remote().unwrap();
    }
    fs.collector.collect_some(&fs.volume, crate::upkeep::Pace::Idle, &Progress::default()).unwrap();
    assert_eq!(site.files("packs").len(), 8);
    fs.collect();
    assert_eq!(site.files("packs").len(), 1);
}

#[test]
fn on_a_full_disk_it_unmounts_mounts_and_deletes_a_snapshot() {
    let (site, bytes) = (Site::plain(), noise(1, MIB));
    let mut fs = site.init();
    fs.close().unwrap();
    let disk = super::simulator::disk::SimulatedDisk::new(fs.layout.root(), 0);
    (disk.state().capacity, fs.options.disk) = (100 << 20, disk.as_disk());
    fs.open().unwrap();
    fs.put("file", &bytes);
    fs.create_snapshot(b"then").unwrap();
    disk.state().fill();
    fs.close().unwrap();
    site.restore(Access::ReadOnly).expect(".snapshots/then/file", &bytes);

    disk.state().end_process();
    disk.state().fill();
    fs.open().unwrap();
    fs.delete_snapshot(b"then").unwrap();
    fs.expect("file", &bytes);
}

#[test]
fn parity_mends_a_pack_of_an_encrypted_remote() {
    let bytes = noise(1, 3 * MIB);
    let site = Site::encrypted().holding(&[("file", &bytes)]);
    flip_a_bit(&site.files("packs")[0], MIB + 5000);
    site.restore(Access::ReadOnly).expect("file", &bytes);
}

#[test]
fn gc_on_an_unchanged_copy_leaves_the_remote_to_its_writer() {
    let site = Site::plain();
    let mut real = site.init();
    real.put("file", b"first");
    real.close().unwrap();
    let mut copy = site.restored();
    copy.open().unwrap();
    copy.collect();
    copy.close().unwrap();
    real.open().unwrap();
    real.put("more", b"second");
    real.close().unwrap();
}

#[test]
fn a_store_that_has_reached_its_cap_still_sends_its_database() {
    let site = Site::plain();
    let mut fs = site.init();
    fs.options.size = Some(16 << 20);
    fs.reopen();
    let ino = fs.create("file");
    let write =
        |number: &u64| fs.write(ino, number << 16, &noise(*number, 1 << 16), Stamp::default()).is_ok();
    let written = (0..).take_while(write).count() as u64;
    fs.close().unwrap();
    assert_eq!(site.restore(Access::ReadOnly).stat(ino).unwrap().size, written << 16);
}

#[test]
fn what_is_purged_is_wiped_from_the_remote_and_from_the_cache() {
    let site = Site::plain();
    let fs = site.init();
    let secrets = purge::leak(&fs);
    purge::purge_and_search(&fs, &[fs.layout.root(), site.folder.path()], &secrets);
}
