//! What snapshots cost, in rows, and what `diff` says of them.

use super::Fixture;
use crate::fs::{Change, Changes, Difference, Node, Replace};
use crate::meta::{Ino, tamper};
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
        fs.diff((b"one", None), &progress, &mut |_| Ok(())).unwrap();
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

    let mut found = fs.differences("then", None);
    Difference::sort_and_merge(&mut found);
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
