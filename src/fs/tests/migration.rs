//! Stores of format 1. The model test migrates many more, and `crash` cuts a migration short.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use super::script::listing;
use super::{Fixture, copy_tree};
use crate::fs::{Changes, Requester};
use crate::meta::{Access, tamper};
use crate::progress::Progress;
use crate::store::Format;
use crate::testing::noise;
use crate::volume::backup::Manifest;

/// The store that the release of format 1 made, and that it was killed on.
pub fn released() -> Fixture {
    let fs = Fixture::unopened(Default::default());
    copy_tree(&Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures/format-1/store"), fs.layout.root());
    fs
}

fn files_in(folder: &Path) -> BTreeMap<PathBuf, Vec<u8>> {
    let files = walkdir::WalkDir::new(folder).into_iter().map(|entry| entry.unwrap().into_path());
    files.filter(|path| path.is_file()).map(|path| (path.clone(), std::fs::read(path).unwrap())).collect()
}

#[test]
fn reading_changes_nothing_and_migrating_changes_no_file_and_no_pack() {
    let mut fs = released();
    let (before, packs) = (files_in(fs.layout.root()), files_in(&fs.layout.root().join("packs")));
    fs.options.access = Access::ReadOnly;
    fs.open().unwrap();
    let (shown, numbers) = (listing(&fs).unwrap(), ["text", ".snapshots/kept/text"].map(|it| fs.ino(it)));
    let paths = [b"folder".to_vec(), b".snapshots".to_vec()];
    let usage = fs.du(&paths, &Requester::default(), &Progress::default()).unwrap();
    assert!(usage.total.shared_bytes > 0 && fs.volume.db.lock().format == Format::One);
    fs.close().unwrap();
    assert!(fs.check_closed(true).is_clean());
    assert!(files_in(fs.layout.root()) == before);

    fs.options.access = Access::ReadWrite;
    fs.open().unwrap();
    assert_eq!(fs.volume.db.lock().format, Format::Two);
    assert!(files_in(&fs.layout.root().join("packs")) == packs);
    assert!(!fs.layout.damaged().exists());
    assert_eq!(listing(&fs).unwrap(), shown);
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
        let format = |fs: &Fixture| Manifest::load(&fs.layout).map(|manifest| manifest.format);
        assert_eq!(format(&fs), (!is_missing).then_some(Format::One));
        fs.open().unwrap();
        fs.close().unwrap();
        assert_eq!(format(&fs), Some(Format::Two));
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
