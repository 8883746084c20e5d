//! What a purge costs, and that a collection leaves no trace of it. The simulator holds it to the model.

use std::path::Path;

use super::tree::Tree;
use super::{Fixture, files_in};
use crate::fs::Replace;
use crate::meta::Ino;
use crate::progress::Progress;
use crate::testing::noise;

const NAME: &str = "the-name-of-a-leaked-key";

fn purge(fs: &Fixture, path: &str) {
    fs.purge(path.as_bytes(), &Progress::default(), &|_| {}).unwrap();
}

/// The files below a folder that have these bytes, as they are or in any zstd frame.
pub(super) fn traces(folder: &Path, secret: &[u8]) -> Vec<String> {
    let has = |bytes: &[u8]| bytes.windows(secret.len()).any(|window| window == secret);
    let frame_has = |rest: &[u8]| {
        let mut plain = Vec::new();
        // What only looks like a frame fails, and whatever came out before that is searched.
        let _ = std::io::Read::read_to_end(&mut zstd::Decoder::new(rest).unwrap().single_frame(), &mut plain);
        has(&plain)
    };
    let is_frame = |rest: &&[u8]| rest.starts_with(&0xfd2f_b528u32.to_le_bytes());
    let files = files_in(folder).into_iter();
    let found = files.filter(|(_, bytes)| {
        has(bytes) || (0..bytes.len()).map(|at| &bytes[at..]).filter(is_frame).any(frame_has)
    });
    found.map(|(path, _)| path.display().to_string()).collect()
}

/// A key among many small files, whose rows come and go around it. Gives what must not outlast it.
pub(super) fn leak(fs: &Fixture) -> Vec<Vec<u8>> {
    let (forms, note) = ([noise(7000, 40), noise(7001, 60)], noise(7002, 30));
    for (round, form) in (0..).zip(&forms) {
        for number in round * 400..round * 400 + 400 {
            let file = fs.put(&format!("{number:040}"), &noise(number, 300));
            fs.set_xattr(file, b"user.note", &noise(number, number as usize * 11), 0, |_| true).unwrap();
            if number % 400 == 100 {
                let key = fs.put("draft", form);
                fs.set_xattr(key, b"user.note", &note.repeat(300), 0, |_| true).unwrap();
                fs.rename((Ino::ROOT, b"draft"), (Ino::ROOT, NAME.as_bytes()), Replace::Allowed).unwrap();
            }
        }
        fs.create_snapshot(round.to_string().as_bytes()).unwrap();
        (round * 400..round * 400 + 400).step_by(3).for_each(|number| fs.delete(&format!("{number:040}")));
        fs.collect();
    }
    forms.into_iter().chain([note, NAME.into()]).collect()
}

/// Fails unless each of the secrets is in one of the folders before, and in none afterwards.
pub(super) fn purge_and_search(fs: &Fixture, folders: &[&Path], secrets: &[Vec<u8>]) {
    let found = |secret: &[u8]| Vec::from_iter(folders.iter().flat_map(|folder| traces(folder, secret)));
    assert!(secrets.iter().all(|secret| !found(secret).is_empty()));
    purge(fs, NAME);
    let truth = Tree::read(fs).unwrap();
    assert_eq!(fs.gc(&Progress::default()).unwrap().wipe_failure, None);
    secrets.iter().for_each(|secret| assert_eq!(found(secret), [""; 0], "{}", secret.escape_ascii()));
    assert_eq!(Tree::read(fs).unwrap(), truth);
}

#[test]
fn neither_name_nor_bytes_are_left_in_any_file() {
    let fs = Fixture::new();
    let secrets = leak(&fs);
    fs.recompress(None, &Progress::default()).unwrap();
    purge_and_search(&fs, &[fs.layout.root()], &secrets);
    assert_eq!(fs.volume.db.lock().totals.purges.0, 0);
}

#[test]
fn a_collection_says_so_while_the_file_is_open_and_the_next_one_wipes_it() {
    for is_deleted in [false, true] {
        let fs = Fixture::new();
        fs.folder("", "folder");
        let (key, secret) = (fs.put("folder/key", &noise(1, 50)), noise(1, 50));
        fs.put("neighbour", &noise(2, 50_000));
        fs.lookup(key, b".").unwrap();
        if is_deleted {
            fs.create_snapshot(b"then").unwrap();
            fs.delete("folder/key");
        }
        purge(&fs, "folder");
        assert!(fs.gc(&Progress::default()).unwrap().wipe_failure.unwrap().contains("open"));
        assert_eq!(fs.read(key, 0, 100).unwrap(), secret);
        fs.forget(key, 1);
        fs.collect();
        assert_eq!(traces(fs.layout.root(), &secret), [""; 0]);
    }
}

#[test]
fn what_was_only_deleted_is_wiped_on_request() {
    let fs = Fixture::new();
    fs.put(NAME, &noise(1, 50));
    fs.put("neighbour", &noise(2, 50_000));
    fs.commit();
    fs.delete(NAME);
    fs.collect();
    assert!(!traces(fs.layout.root(), &noise(1, 50)).is_empty());
    fs.ask_for_wipe().unwrap();
    fs.collect();
    assert_eq!([&noise(1, 50), NAME.as_bytes()].map(|it| traces(fs.layout.root(), it).len()), [0, 0]);
}

#[test]
fn a_folder_costs_little_more_for_each_snapshot_that_has_it() {
    let [few, many] = [1, 30].map(|snapshots| {
        let fs = Fixture::new();
        fs.folder("", "cache");
        (0..200).for_each(|number| _ = fs.put(&format!("cache/{number}"), &noise(number, 10)));
        (0..snapshots).for_each(|it| fs.create_snapshot(it.to_string().as_bytes()).unwrap());
        let before = fs.volume.db.changed_rows();
        purge(&fs, "cache");
        fs.volume.db.changed_rows() - before
    });
    assert!(many < few + 2 * 30, "{few} {many}");
}

#[test]
fn it_tells_of_the_other_names() {
    let fs = Fixture::new();
    fs.put("old name", b"key");
    fs.create_snapshot(b"then").unwrap();
    fs.rename((Ino::ROOT, b"old name"), (Ino::ROOT, b"key"), Replace::Never).unwrap();
    fs.link(fs.ino("key"), Ino::ROOT, b"link").unwrap();
    fs.create_snapshot(b"later").unwrap();
    assert_eq!(fs.foresee_purge(b"key").unwrap().other_names, ["/link", "/.snapshots/then/old name"]);

    fs.folder("", "old");
    fs.put("old/key", b"first");
    fs.create_snapshot(b"moved").unwrap();
    fs.rename((Ino::ROOT, b"old"), (Ino::ROOT, b"new"), Replace::Never).unwrap();
    fs.delete("new/key");
    fs.put("new/key", b"second");
    assert_eq!(fs.foresee_purge(b"new/key").unwrap().other_names, ["/.snapshots/moved/old/key"]);
}

#[test]
fn an_open_file_that_gets_a_name_again_is_new_to_the_snapshots() {
    let fs = Fixture::new();
    let key = fs.put("key", b"text");
    fs.create_snapshot(b"then").unwrap();
    fs.lookup(key, b".").unwrap();
    purge(&fs, "key");
    fs.link(key, Ino::ROOT, b"again").unwrap();
    assert_eq!(Vec::from_iter(fs.differences("then", None).iter().map(|it| &*it.path)), ["/again"]);
}

#[test]
fn a_purged_folder_that_the_kernel_keeps_is_in_nobodys_way() {
    let fs = Fixture::new();
    fs.folder("", "folder");
    fs.lookup(Ino::ROOT, b"folder").unwrap();
    fs.purge(b"folder", &Progress::default(), &|_| {}).unwrap();
    assert_eq!(fs.gc(&Progress::default()).unwrap().wipe_failure, None);
}

#[test]
fn the_former_name_of_a_dataset_takes_nothing_from_its_own_snapshots() {
    let fs = Fixture::new();
    let dataset = fs.dataset("old", None);
    fs.put("old/file", b"kept");
    fs.create_snapshot(b"first").unwrap();
    fs.take_snapshot(dataset, b"own", None).unwrap();
    fs.create_snapshot(b"second").unwrap();
    fs.rename((Ino::ROOT, b"old"), (Ino::ROOT, b"new"), crate::fs::Replace::Allowed).unwrap();
    purge(&fs, "old");
    fs.collect();
    assert!(
        fs.try_get(".snapshots/first/old/file").is_err() && fs.try_get(".snapshots/second/old/file").is_err()
    );
    ["new/file", "new/.snapshots/own/file"].iter().for_each(|path| fs.expect(path, b"kept"));
}
