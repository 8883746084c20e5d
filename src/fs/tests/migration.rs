//! Stores of formats 1 and 2. The simulator migrates many more.

use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::sync::Arc;

use super::full::disk_that_fills;
use super::simulator::disk::{SimulatedDisk, Trap};
use super::simulator::medium::Survival;
use super::tree::Tree;
use super::{Fixture, copy_tree, files_in};
use crate::fs::{Changes, Requester};
use crate::meta::backup::Manifest;
use crate::meta::{Access, tamper};
use crate::progress::Progress;
use crate::store::{Format, Layout, Step};
use crate::testing::noise;

/// The store that the release of format 1 made, and that it was killed on.
pub fn released() -> Fixture {
    released_as(1)
}

pub fn released_as(format: u32) -> Fixture {
    let (fs, store) =
        (Fixture::unopened(Default::default()), format!("tests/fixtures/format-{format}/store"));
    copy_tree(&Path::new(env!("CARGO_MANIFEST_DIR")).join(store), fs.layout.root());
    fs
}

#[test]
fn format_2_is_read_unchanged_and_migrated_in_place() {
    let mut fs = released_as(2);
    let (before, packs) = (files_in(fs.layout.root()), files_in(&fs.layout.root().join("packs")));
    let whole = shown(&mut fs, Access::ReadOnly);
    assert!(fs.check_closed(true).is_clean() && files_in(fs.layout.root()) == before);

    let number = |fs: &Fixture| fs.layout.database().metadata().unwrap().ino();
    let database = number(&fs);
    assert_eq!(shown(&mut fs, Access::ReadWrite), whole);
    assert!(number(&fs) == database && files_in(&fs.layout.root().join("packs")) == packs);
    assert_eq!(fs.layout.stated_format(&fs.options.disk), Some(Format::Three));

    std::fs::remove_file(fs.layout.database()).unwrap();
    assert_eq!(shown(&mut fs, Access::ReadWrite), whole);
}

#[test]
fn a_store_with_an_unknown_feature_is_refused_untouched() {
    let mut fs = Fixture::new();
    fs.put("file", b"bytes");
    fs.close().unwrap();
    fs.skips_check = true;
    let sql = "UPDATE settings SET value = 'journal telepathy' WHERE name = 'features'; DROP TABLE orphans";
    tamper::run(&fs.layout.database(), sql);
    let before = files_in(fs.layout.root());
    for access in [Access::ReadOnly, Access::ReadWrite] {
        fs.options.access = access;
        assert!(fs.open().unwrap_err().to_string().contains("`telepathy`"));
    }
    assert!(fs.repair_closed(true).unwrap_err().to_string().contains("`telepathy`"));
    assert!(files_in(fs.layout.root()) == before);
}

#[test]
fn the_old_database_stays_until_the_new_one_has_a_copy() {
    let mut fs = released();
    let (whole, backup) = (shown(&mut fs, Access::ReadOnly), fs.layout.backup());
    fs.options.disk.watcher =
        Some(Arc::new(move |_: Step<'_>, path: &Path| match path.starts_with(&backup) {
            true => Err(io::Error::from_raw_os_error(libc::EIO)),
            false => Ok(()),
        }));
    assert_eq!(shown(&mut fs, Access::ReadWrite), whole);
    assert_eq!(tamper::count_rows(&fs.layout.unmigrated(), "snapshots"), whole.snapshots.len() as u64);
    fs.options.disk.watcher = None;
    assert_eq!(shown(&mut fs, Access::ReadWrite), whole);
    assert!(!fs.layout.unmigrated().exists());
}

#[test]
fn reading_changes_nothing_and_migrating_changes_no_file_and_no_pack() {
    let mut fs = released();
    let (before, packs) = (files_in(fs.layout.root()), files_in(&fs.layout.root().join("packs")));
    fs.options.access = Access::ReadOnly;
    fs.open().unwrap();
    let (shown, numbers) = (Tree::read(&fs).unwrap(), ["text", ".snapshots/kept/text"].map(|it| fs.ino(it)));
    let paths = [b"folder".to_vec(), b".snapshots".to_vec()];
    let usage = fs.du(&paths, &Requester::default(), &Progress::default()).unwrap();
    assert!(usage.total.shared_bytes > 0 && fs.volume.db.lock().format == Format::One);
    fs.close().unwrap();
    assert!(fs.check_closed(true).is_clean());
    assert!(files_in(fs.layout.root()) == before);

    fs.options.access = Access::ReadWrite;
    fs.open().unwrap();
    assert_eq!(fs.volume.db.lock().format, Format::Three);
    assert!(files_in(&fs.layout.root().join("packs")) == packs);
    assert!(!fs.layout.damaged().exists());
    assert_eq!(Tree::read(&fs).unwrap(), shown);
    assert_eq!(["text", ".snapshots/kept/text"].map(|it| fs.ino(it)), numbers);
}

#[test]
fn a_copy_of_the_database_that_is_of_the_old_format_or_missing_is_made_without_any_change() {
    let (mut fs, old) = (released(), released());
    fs.open().unwrap();
    fs.close().unwrap();
    let copy = fs.layout.backup();
    for is_missing in [false, true] {
        std::fs::remove_dir_all(&copy).unwrap();
        if !is_missing {
            copy_tree(&old.layout.backup(), &copy);
        }
        let format = |fs: &Fixture| {
            Manifest::load(&fs.layout, &fs.options.disk).map(|manifest| manifest.has_checksums)
        };
        assert_eq!(format(&fs), (!is_missing).then_some(false));
        fs.open().unwrap();
        fs.close().unwrap();
        assert_eq!(format(&fs), Some(true));
    }
}

#[test]
fn old_snapshots_shrink_to_what_changed() {
    let mut fs = Fixture::new();
    (0..100).for_each(|number| _ = fs.put(&number.to_string(), &noise(number, 100)));
    for night in 0..5 {
        fs.create_snapshot(format!("night {night}").as_bytes()).unwrap();
        fs.change(fs.ino(&night.to_string()), Changes { mode: Some(0o600), ..Changes::default() }).unwrap();
    }
    fs.downgrade();
    assert_eq!(tamper::count_rows(&fs.layout.database(), "inodes"), 6 * 101);
    fs.open().unwrap();
    assert_eq!(fs.differences("night 1", Some("night 3")).len(), 2);
    fs.close().unwrap();
    let rows =
        ["inodes", "old_inodes", "old_entries"].map(|it| tamper::count_rows(&fs.layout.database(), it));
    assert_eq!(rows, [101, 5, 0]);
}

#[test]
fn wrong_counts_are_not_migrated_but_repaired_first() {
    let mut fs = Fixture::new();
    fs.put("file", &noise(1, 300_000));
    fs.downgrade();
    tamper::run(&fs.layout.database(), "UPDATE blocks SET refs = 0");
    assert!(fs.open().unwrap_err().is_damage());
    assert!(fs.repair_closed(true).unwrap().is_clean());
    fs.open().unwrap();
    fs.collect();
    fs.expect("file", &noise(1, 300_000));
}

#[test]
fn the_old_copy_of_a_database_with_a_fault_is_kept_and_can_be_gone_back_to() {
    let (links, counts) = ("UPDATE inodes SET links = links + 1", "UPDATE blocks SET refs = 0");
    for (fault, by_repair) in [(links, false), (links, true), (counts, true)] {
        let mut fs = released();
        let (copy, kept) = (fs.layout.backup(), fs.layout.damaged().join("1/backup"));
        let contents = |folder: &Path| Vec::from_iter(files_in(folder).into_values());
        let old = contents(&copy);
        tamper::run(&fs.layout.database(), fault);
        if by_repair {
            fs.repair_closed(false).unwrap();
        } else {
            fs.open().unwrap();
            fs.close().unwrap();
        }
        assert!(contents(&kept) == old && contents(&copy) != old, "{fault}");

        std::fs::remove_dir_all(&copy).unwrap();
        std::fs::rename(&kept, &copy).unwrap();
        std::fs::remove_file(fs.layout.database()).unwrap();
        let report = fs.repair_closed(true).unwrap();
        assert!(report.repairs.iter().any(|repair| repair.contains("went back to the copy")), "{report:#?}");
    }
}

fn shown(fs: &mut Fixture, access: Access) -> Tree {
    fs.options.access = access;
    fs.open().unwrap();
    let shown = Tree::read(fs).unwrap();
    fs.crash();
    shown
}

#[test]
fn a_power_cut_at_any_step_leaves_a_store_that_opens_whole() {
    [1, 2].into_iter().for_each(cut_the_power_at_each_step);
}

fn cut_the_power_at_each_step(format: u32) {
    let whole = shown(&mut released_as(format), Access::ReadOnly);
    for (steps, survival) in (0..).flat_map(|steps| Survival::ALL.map(|survival| (steps, survival))) {
        let mut fs = released_as(format);
        let disk = SimulatedDisk::new(fs.layout.root(), steps.into());
        disk.state().trap = Some(Trap { after: None, delay: steps, failure: None });
        fs.options.disk = disk.as_disk();
        let outcome = fs.open().and_then(|()| fs.close());
        if disk.state().died.is_none() {
            assert!(steps > 20);
            return outcome.unwrap();
        }
        disk.state().cut_power(survival);
        (fs.layout, fs.options.disk) = (Layout::new(fs.layout.root()), Default::default());
        assert_eq!(shown(&mut fs, Access::ReadOnly), whole, "after {steps} steps, {survival:?}");
        assert_eq!(shown(&mut fs, Access::ReadWrite), whole, "after {steps} steps, {survival:?}");
    }
}

#[test]
fn a_full_disk_at_any_step_leaves_a_store_that_opens_whole() {
    [1, 2].into_iter().for_each(fill_the_disk_at_each_step);
}

fn fill_the_disk_at_each_step(format: u32) {
    let whole = shown(&mut released_as(format), Access::ReadOnly);
    for writes in 0.. {
        let mut fs = released_as(format);
        fs.options.disk = disk_that_fills(Arc::new(writes.into()));
        let Err(error) = fs.open() else { return assert!(writes > 3) };
        let message = error.to_string();
        assert!(
            message.contains("no room") || message.contains("No space"),
            "after {writes} writes: {message}"
        );
        assert!(!fs.layout.migrated().exists());
        assert_eq!(shown(&mut fs, Access::ReadOnly), whole);
        fs.options.disk.watcher = None;
        assert_eq!(shown(&mut fs, Access::ReadWrite), whole);
    }
}
