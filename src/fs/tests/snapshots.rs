//! What snapshots cost, in rows, and what `diff` says of them.

use super::{Fixture, tree};
use crate::fs::{Change, Changes, Comparison, Node, Replace};
use crate::meta::{Ino, SnapshotId, tamper};
use crate::progress::Progress;
use crate::testing::noise;

fn with_files(count: u64) -> Fixture {
    let fs = Fixture::new();
    (0..count).for_each(|number| _ = fs.put(&number.to_string(), &noise(number, 100)));
    fs.commit();
    fs
}

fn rows_changed_by(fs: &Fixture, work: impl FnOnce()) -> u64 {
    let before = fs.volume.db.changed_rows();
    work();
    fs.commit();
    fs.volume.db.changed_rows() - before
}

fn chmod(fs: &Fixture, path: &str, mode: u32) {
    fs.change(fs.ino(path), Changes { mode: Some(mode), ..Changes::default() }).unwrap();
}

#[test]
fn taking_comparing_and_deleting_cost_the_same_in_a_tree_of_any_size() {
    let [small, large] = [10, 1000].map(|files| {
        let fs = with_files(files);
        let taking = rows_changed_by(&fs, || fs.create_snapshot(b"one").unwrap());
        chmod(&fs, "7", 0o600);
        let progress = Progress::default();
        fs.diff(Comparison { first: b"one", ..Comparison::default() }, &progress, &mut |_| Ok(())).unwrap();
        let deleting = rows_changed_by(&fs, || {
            fs.delete_snapshot(b"one").unwrap();
            fs.reap(&Progress::default()).unwrap();
        });
        (taking, progress.stage().done, deleting)
    });
    assert_eq!(small, large);
}

#[test]
fn the_history_keeps_just_the_rows_that_some_snapshot_sees() {
    let mut fs = with_files(20);
    for (night, name) in (0..).zip(["one", "two", "three"]) {
        fs.create_snapshot(name.as_bytes()).unwrap();
        chmod(&fs, "0", night);
        chmod(&fs, &(night + 1).to_string(), 0o600);
    }
    for (deleted, rows) in [("two", 5), ("three", 4), ("one", 0)] {
        fs.delete_snapshot(deleted.as_bytes()).unwrap();
        fs.close().unwrap();
        assert_eq!(tamper::count_rows(&fs.layout.database(), "old_inodes"), rows, "without {deleted}");
        fs.open().unwrap();
    }
}

#[test]
fn an_unnamed_file_is_not_in_the_snapshots_from_before_it_got_a_name() {
    let fs = Fixture::new();
    let ino = fs.make(Ino::ROOT, None, Node { mode: libc::S_IFREG, ..Node::default() }).unwrap().ino;
    fs.write_all(ino, 0, &noise(1, 3 << 20));
    fs.create_snapshot(b"before").unwrap();
    fs.link(ino, Ino::ROOT, b"named").unwrap();
    fs.create_snapshot(b"after").unwrap();
    fs.delete("named");
    let found = fs.differences("before", Some("after"));
    assert_eq!(Vec::from_iter(found.iter().map(|it| (it.change, &*it.path))), [(Change::Added, "/named")]);
    fs.expect(".snapshots/after/named", &noise(1, 3 << 20));
}

#[test]
fn diff_names_what_a_user_did_and_nothing_else() {
    let fs = with_files(6);
    let folder =
        fs.make(Ino::ROOT, Some(b"folder"), Node { mode: libc::S_IFDIR, ..Node::default() }).unwrap();
    let rename = |from: &str, folder, to: &str| {
        fs.rename((Ino::ROOT, from.as_bytes()), (folder, to.as_bytes()), Replace::Allowed).unwrap();
    };
    rename("5", folder.ino, "inside");
    fs.create_snapshot(b"then").unwrap();

    fs.put("new\n", b"");
    fs.delete("0");
    let mtime = Some(fs.stat(fs.ino("1")).unwrap().mtime);
    fs.write_all(fs.ino("1"), 0, b"the same size and time");
    fs.change(fs.ino("1"), Changes { mtime, ..Changes::default() }).unwrap();
    fs.put("draft", b"as rsync does it");
    rename("draft", Ino::ROOT, "2");
    rename("folder", Ino::ROOT, "moved");
    rename("3", folder.ino, "three");
    rename("4", Ino::ROOT, "away");
    rename("away", Ino::ROOT, "4");

    let found = fs.differences("then", None);
    assert_eq!(
        Vec::from_iter(found.iter().map(|it| (it.change, &*it.path, it.from.as_deref()))),
        [
            (Change::Removed, "/0", None),
            (Change::Changed, "/1", None),
            (Change::Changed, "/2", None),
            (Change::Renamed, "/moved", Some("/folder")),
            (Change::Renamed, "/moved/three", Some("/3")),
            (Change::Added, "/new\\x0a", None),
        ]
    );
}

#[test]
fn an_old_row_is_committed_with_its_references() {
    let mut fs = Fixture::new();
    let ino = fs.put("file", &noise(1, 5000));
    fs.create_snapshot(b"then").unwrap();
    fs.change(ino, Changes { mode: Some(0o600), ..Changes::default() }).unwrap();
    fs.commit();
    fs.crash();
    fs.open().unwrap();
    fs.delete("file");
    fs.collect();
    fs.expect(".snapshots/then/file", &noise(1, 5000));
}

#[test]
fn diff_tells_contents_from_attributes_and_lists_no_file_that_is_only_stored_anew() {
    let fs = Fixture::new();
    let files = ["bytes", "mode", "same"].map(|name| fs.put(name, &noise(1, 300_000)));
    fs.create_snapshot(b"then").unwrap();
    fs.write_all(files[0], 200_000, b"other");
    chmod(&fs, "mode", 0o600);
    fs.write_all(files[2], 1000, &noise(1, 300_000)[1000..1100]);
    let found = fs.differences("then", None);
    assert_eq!(
        Vec::from_iter(found.iter().map(|it| (&*it.path, it.contents))),
        [("/bytes", Some(true)), ("/mode", Some(false))]
    );
    let digest = |path| fs.volume.db.lock().map_digest(path).unwrap();
    assert_ne!(digest(files[2]), digest(fs.ino(".snapshots/then/same")));
}

#[test]
fn a_file_that_is_deleted_from_a_folder_that_was_set_aside_is_not_taken_for_its_namesake() {
    let fs = Fixture::new();
    fs.folder("", "log");
    fs.put("log/today", b"old");
    fs.create_snapshot(b"then").unwrap();
    fs.rename((Ino::ROOT, b"log"), (Ino::ROOT, b"log.1"), Replace::Never).unwrap();
    fs.delete("log.1/today");
    fs.folder("", "log");
    fs.put("log/today", b"new");
    assert_eq!(
        Vec::from_iter(fs.differences("then", None).iter().map(|it| (it.change, &*it.path))),
        [
            (Change::Added, "/log"),
            (Change::Renamed, "/log.1"),
            (Change::Removed, "/log/today"),
            (Change::Added, "/log/today")
        ]
    );
}

#[test]
fn a_listing_passes_over_later_names_in_steps() {
    let fs = with_files(1);
    fs.create_snapshot(b"then").unwrap();
    (1..2000).for_each(|number| _ = fs.create(&number.to_string()));
    let root = fs.ino(".snapshots/then");
    assert!(fs.volume.db.lock().entries(root, 0, 64).unwrap().rest.is_some());
    assert_eq!(Vec::from_iter(tree::list(&fs, root).unwrap().into_iter().map(|it| it.name)), [b"0"]);
}

#[test]
fn reading_a_hole_steps_over_what_was_written_there_later_only_once() {
    let fs = Fixture::new();
    let (ino, size) = (fs.create("image"), 1 << 30);
    let first = (0..20).map(|piece| (piece * 8192, noise(piece, 16)));
    first.for_each(|(at, bytes)| fs.write_all(ino, at, &bytes));
    fs.change(ino, Changes { size: Some(size), ..Changes::default() }).unwrap();
    fs.create_snapshot(b"then").unwrap();
    (100..30_000).for_each(|piece| fs.write_all(ino, piece * 32_768, &noise(piece, 16)));
    fs.commit();

    let old = fs.ino(".snapshots/then/image");
    let steps_to_read = |at| {
        let before = fs.volume.db.lock().rows_visited();
        assert_eq!(fs.read(old, at, 4096).unwrap(), [0; 4096]);
        fs.volume.db.lock().rows_visited() - before
    };
    let first = steps_to_read(size - 8192);
    for at in [size - 4096, size / 2, size / 3] {
        assert!(steps_to_read(at) < first / 4, "{first}");
    }
    assert_eq!(fs.read(old, 19 * 8192, 16).unwrap(), noise(19, 16));
}

#[test]
fn late_snapshots_have_small_inode_numbers_that_no_other_has_while_the_kernel_knows_it() {
    let mut fs = with_files(1);
    let take = |fs: &Fixture, id, name: &str| {
        fs.volume.db.lock().totals.next_snapshot = SnapshotId(id);
        fs.create_snapshot(name.as_bytes()).unwrap();
        fs.ino(&format!(".snapshots/{name}/0"))
    };
    let early = take(&fs, 5, "early");
    let open = take(&fs, 8192 + 5, "open");
    fs.lookup(open, b".").unwrap();
    fs.delete_snapshot(b"open").unwrap();
    let late = take(&fs, 2 * 8192 + 5, "late");
    let numbers = [early, open, late].map(|ino| fs.number_of(ino));
    assert!(
        numbers[0] == early.0 && numbers.is_sorted_by(|a, b| a < b) && numbers[2] < 1 << 53,
        "{numbers:?}"
    );
    assert_eq!(numbers.map(|number| fs.ino_of(number)), [early, open, late]);

    fs.forget(open, 1);
    let later = take(&fs, 3 * 8192 + 5, "later");
    fs.reopen();
    assert_eq!([early, later, late].map(|ino| fs.number_of(ino)), numbers);
}
