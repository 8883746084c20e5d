//! What datasets cost and free, in older stores too; and what a repair makes of them. The simulator has their rules.

use super::tree::Tree;
use super::{Fixture, migration};
use crate::fs::Changes;
use crate::meta::{DatasetId, Ino, tamper};
use crate::progress::Progress;
use crate::testing::noise;

fn delete(fs: &Fixture, dataset: DatasetId, name: &str) {
    fs.delete_snapshots(&[fs.snapshot_ref(dataset, name.as_bytes()).unwrap()]).unwrap();
    fs.reap(&Progress::default()).unwrap();
}

#[test]
fn the_snapshots_of_one_dataset_keep_nothing_of_another() {
    let fs = Fixture::new();
    let [web, db] = ["web", "db"].map(|name| fs.dataset(name, None));
    fs.put("web/page", &noise(1, 100_000));
    fs.put("db/dump", &noise(2, 200_000));
    [web, db].into_iter().for_each(|it| fs.take_snapshot(it, b"monday", None).unwrap());
    ["web/page", "db/dump"].into_iter().for_each(|path| fs.delete(path));
    delete(&fs, db, "monday");
    fs.collect();
    assert_eq!(fs.figures().unique_bytes, 100_000);
    fs.expect("web/.snapshots/monday/page", &noise(1, 100_000));
    let made_up = fs.ino("web/.snapshots/monday").snapshot().ino(fs.ino("db"));
    assert_eq!(fs.lookup(made_up, b".").unwrap_err().errno(), libc::ENOENT);
}

#[test]
fn deleting_a_snapshot_takes_the_same_steps_beside_any_other_datasets() {
    let [alone, crowded] = [1, 20].map(|count| {
        let fs = Fixture::new();
        let datasets = Vec::from_iter(
            (0..count).map(|it| (fs.dataset(&it.to_string(), None), fs.create(&format!("{it}/file")))),
        );
        for night in 0..3 {
            for (dataset, file) in &datasets {
                fs.change(*file, Changes { mode: Some(night), ..Changes::default() }).unwrap();
                fs.take_snapshot(*dataset, night.to_string().as_bytes(), None).unwrap();
            }
        }
        fs.delete_snapshots(&[fs.snapshot_ref(datasets[0].0, b"1").unwrap()]).unwrap();
        (0..).take_while(|_| fs.volume.change(|meta| meta.erase_deleted_snapshots(1)).unwrap()).count()
    });
    assert_eq!(alone, crowded);
}

#[test]
fn the_list_says_what_deleting_each_frees() {
    let fs = Fixture::new();
    let [one, _] = ["one", "two"].map(|name| fs.dataset(name, None));
    fs.put("one/in the whole", &noise(4, 1 << 20));
    fs.create_snapshot(b"whole").unwrap();
    for (path, seed) in [("one/old", 1), ("one/own", 2), ("one/shared", 3), ("two/shared", 3)] {
        fs.put(path, &noise(seed, 2 << 20));
        fs.commit();
    }
    fs.take_snapshot(one, b"monday", None).unwrap();
    fs.delete("one/old");
    let listed = fs.datasets(&Progress::default()).unwrap();
    assert_eq!(listed[1].freeable_bytes, Some(0));

    let before = fs.figures().compressed_bytes;
    fs.delete_dataset(b"one", true, &Progress::default(), &|_| {}).unwrap();
    fs.collect();
    let freed = before - fs.figures().compressed_bytes;
    assert!(
        freed > 4 << 20 && freed.abs_diff(listed[0].freeable_bytes.unwrap()) < freed / 100,
        "{freed} {listed:?}"
    );
}

#[test]
fn a_store_of_format_2_gets_datasets_and_keeps_its_snapshots() {
    let mut fs = migration::released_as(2);
    fs.open().unwrap();
    let before = Tree::read(&fs).unwrap().snapshots;
    fs.folder("", "new");
    fs.put("new/file", b"first");
    let dataset = fs.dataset("new", None);
    fs.take_snapshot(dataset, b"monday", None).unwrap();
    fs.delete("new/file");
    fs.reopen();
    fs.expect("new/.snapshots/monday/file", b"first");
    assert_eq!(fs.figures().features, ["journal", "datasets"]);
    delete(&fs, dataset, "monday");
    assert!(!before.is_empty() && Tree::read(&fs).unwrap().snapshots == before);
}

#[test]
fn a_repair_finds_out_what_belongs_to_each_dataset() {
    for damage in [
        "DELETE FROM datasets",
        "UPDATE inodes SET dataset = 0",
        "UPDATE old_inodes SET dataset = 0; UPDATE old_entries SET dataset = 99",
        "UPDATE datasets SET files = 7",
        "UPDATE settings SET value = 'journal' WHERE name = 'features'",
    ] {
        let mut fs = Fixture::new();
        let dataset = fs.dataset("web", None);
        fs.folder("web", "folder");
        ["web/folder/gone", "web/folder/kept", "outside"]
            .into_iter()
            .for_each(|path| _ = fs.put(path, path.as_bytes()));
        fs.take_snapshot(dataset, b"monday", None).unwrap();
        fs.delete("web/folder/gone");
        let truth = Tree::read(&fs).unwrap();
        fs.close().unwrap();
        tamper::run(&fs.layout.database(), damage);
        assert!(!fs.check_closed(false).is_clean(), "{damage}");
        fs.repair_closed(false).unwrap();
        fs.open().unwrap();
        assert_eq!(Tree::read(&fs).unwrap(), truth, "{damage}");
    }
}

#[test]
fn what_has_lost_its_name_stays_in_its_dataset() {
    let mut fs = Fixture::new();
    fs.dataset("web", None);
    let (root, file) = (fs.ino("web"), fs.put("web/file", b"text"));
    fs.close().unwrap();
    tamper::run(&fs.layout.database(), "DELETE FROM entries");
    fs.repair_closed(false).unwrap();
    fs.open().unwrap();
    fs.expect(&format!("#{}/lost+found/#{}", root.0, file.0), b"text");
    assert_eq!(fs.stat(root).unwrap().parent, Ino::ROOT);
}
