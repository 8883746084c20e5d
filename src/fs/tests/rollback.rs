//! What a rollback costs, and what it foretells. The simulator holds it to the model.

use std::cell::Cell;

use super::Fixture;
use crate::fs::{Change, Changes, Outdated, Replace};
use crate::meta::{DatasetId, Ino};
use crate::progress::Progress;

fn roll_back(fs: &Fixture, path: &str, progress: &Progress) -> Vec<u8> {
    let snapshot = fs.snapshot_ref(DatasetId::WHOLE, b"then").unwrap();
    fs.roll_back((path.as_bytes(), &snapshot), progress, &|_| {}).unwrap()
}

#[test]
fn it_costs_the_same_in_a_tree_of_any_size_though_that_was_renamed() {
    let [small, large] = [10, 1000].map(|files| {
        let fs = Fixture::new();
        fs.folder("", "tree");
        (0..files).for_each(|number| _ = fs.put(&format!("tree/{number}"), b"first"));
        // Or the rename could fall in the same tick of the clock, and leave the root as it was.
        fs.change(Ino::ROOT, Changes { mtime: Some(Default::default()), ..Changes::default() }).unwrap();
        fs.create_snapshot(b"then").unwrap();
        fs.write_all(fs.ino("tree/7"), 0, b"later");
        fs.rename((Ino::ROOT, b"tree"), (Ino::ROOT, b"moved"), Replace::Never).unwrap();
        fs.commit();
        let (before, progress) = (fs.volume.db.changed_rows(), Progress::default());
        let taken = String::from_utf8(roll_back(&fs, "", &progress)).unwrap();
        fs.expect("tree/7", b"first");
        fs.expect(&format!(".snapshots/{taken}/moved/7"), b"later");
        (fs.volume.db.changed_rows() - before, progress.stage().done)
    });
    assert!(large.0 < small.0 + 5 && large.1 == small.1, "{small:?} {large:?}");
}

#[test]
fn a_dry_run_lists_the_steps_below_the_path() {
    let fs = Fixture::new();
    let folder = fs.folder("", "folder");
    ["folder/gone", "folder/same", "outside"].into_iter().for_each(|path| _ = fs.put(path, b"first"));
    fs.create_snapshot(b"then").unwrap();
    ["folder/gone", "outside"].into_iter().for_each(|path| fs.delete(path));
    fs.put("folder/new", b"");
    fs.change(folder, Changes { mode: Some(0o700), ..Changes::default() }).unwrap();

    let (snapshot, mut steps) = (fs.snapshot_ref(DatasetId::WHOLE, b"then").unwrap(), Vec::new());
    let report = &mut |step: crate::fs::Difference| {
        steps.push((step.path, step.change));
        Ok(())
    };
    fs.foresee_rollback((b"folder", &snapshot), &Progress::default(), report).unwrap();
    steps.sort();
    let expected =
        [("/folder", Change::Changed), ("/folder/gone", Change::Added), ("/folder/new", Change::Removed)];
    assert_eq!(steps, expected.map(|(path, change)| (path.to_owned(), change)));
    assert_eq!(fs.snapshots(DatasetId::WHOLE).unwrap().len(), 1);
}

#[test]
fn a_rename_is_sent_back_until_the_kernel_knows_what_has_the_name_now() {
    let fs = Fixture::new();
    let file = fs.put("file", b"old");
    fs.create_snapshot(b"then").unwrap();
    fs.write_all(file, 0, b"new");
    fs.lookup(Ino::ROOT, b"file").unwrap();
    let rename = || fs.rename((Ino::ROOT, b"file"), (Ino::ROOT, b"moved"), Replace::Allowed);
    let (snapshot, refusals) = (fs.snapshot_ref(DatasetId::WHOLE, b"then").unwrap(), Cell::new(0));
    let notify = |outdated: Outdated<'_>| {
        if matches!(outdated, Outdated::Name(Ino::SNAPSHOTS, _)) {
            return;
        }
        assert_eq!(rename().unwrap_err().errno(), libc::ESTALE);
        refusals.update(|count| count + 1);
    };
    fs.roll_back((b"file", &snapshot), &Progress::default(), &notify).unwrap();
    assert!(refusals.get() > 0);
    rename().unwrap();
    fs.expect("moved", b"old");
}
