//! Damage to packs: it is noticed, named, and mended or healed.

use std::fs;
use std::ops::Range;
use std::path::{Path, PathBuf};

use super::Fixture;
use crate::fs::Requester;
use crate::meta::Ino;
use crate::progress::Progress;
use crate::store::Packs;
use crate::testing::{noise, prose};
use crate::upkeep::Report;

pub type Damage = fn(&Path);

impl Fixture {
    pub fn pack_files(&self) -> Vec<PathBuf> {
        let mut names = Packs::at(&self.layout, &Default::default()).list_sealed().unwrap();
        names.sort();
        names.into_iter().map(|name| self.layout.sealed_pack(name)).collect()
    }

    /// Stores a file in a pack of its own, and says which.
    pub fn put_in_pack(&mut self, name: &str, bytes: &[u8]) -> PathBuf {
        let before = self.pack_files();
        self.put(name, bytes);
        self.reopen();
        self.pack_files().into_iter().find(|pack| !before.contains(pack)).unwrap()
    }

    fn check_open(&self, data: bool) -> Report {
        self.check(data, &Progress::default()).unwrap()
    }

    fn repair_open(&self) -> Report {
        self.repair(true, &Progress::default()).unwrap()
    }
}

pub fn edit_file(path: &Path, edit: impl FnOnce(&mut Vec<u8>)) {
    let mut bytes = fs::read(path).unwrap();
    edit(&mut bytes);
    fs::write(path, bytes).unwrap();
}

/// Each damaged range, with the path of its file.
pub fn named(report: &Report) -> Vec<(&str, Range<u64>)> {
    let files = report.damaged_files.iter();
    files.flat_map(|file| file.ranges.iter().map(|range| (&file.path[..], range.clone()))).collect()
}

#[test]
fn a_flipped_bit_is_named_under_every_path_and_costs_one_page() {
    let (mut fs, bytes) = (Fixture::without_parity(), noise(1, 500_000));
    let pack = fs.put_in_pack("file", &bytes);
    fs.link(fs.ino("file"), Ino::ROOT, b"odd\n\xff").unwrap();
    fs.put("bystander", &noise(2, 9000));
    fs.create_snapshot(b"then").unwrap();
    edit_file(&pack, |pack| pack[10_000] ^= 1);

    assert!(fs.check_open(false).is_clean());
    let paths = ["/.snapshots/then/file", r"/.snapshots/then/odd\x0a\xff", "/file", r"/odd\x0a\xff"];
    let expected = paths.map(|path| (path, 8192..12_288));
    assert_eq!(named(&fs.check_open(true)), expected);
    assert!(fs.figures().damaged);

    let report = fs.repair_open();
    assert_eq!((named(&report), report.problems.len()), (expected.to_vec(), 0));
    let kept = fs.layout.damaged().join("1").join(pack.strip_prefix(fs.layout.folder()).unwrap());
    assert!(!pack.exists() && kept.exists());
    let ino = fs.ino("file");
    assert_eq!(fs.read(ino, 8192, 1).unwrap_err().errno(), libc::EIO);
    assert!(fs.read(ino, 0, 8192).unwrap() == bytes[..8192]);
    assert!(fs.read(ino, 12_288, 1 << 20).unwrap() == bytes[12_288..]);

    fs.put("again", &bytes);
    fs.commit();
    fs.expect(".snapshots/then/file", &bytes);
    assert!(fs.check_open(true).is_clean());
    assert!(!fs.figures().damaged);
}

#[test]
fn any_damage_to_a_pack_is_found_and_a_new_copy_heals_it() {
    let bytes = [noise(1, 200_000), prose(2, 400_000)].concat();
    let damages: [(bool, Damage); 6] = [
        (false, |pack| fs::remove_file(pack).unwrap()),
        (false, |pack| edit_file(pack, |it| it.truncate(100_000))),
        (false, |pack| edit_file(pack, |it| it.push(0))),
        (true, |pack| edit_file(pack, |it| it[0] ^= 1)),
        (true, |pack| edit_file(pack, |it| it[150_000..300_000].fill(0))),
        (true, |pack| edit_file(pack, |it| *it.last_mut().unwrap() ^= 1)),
    ];
    for (needs_data, damage) in damages {
        for repair_first in [false, true] {
            let mut fs = Fixture::without_parity();
            let pack = fs.put_in_pack("file", &bytes);
            fs.close().unwrap();
            damage(&pack);
            assert_eq!(fs.check_closed(false).is_clean(), needs_data);
            assert!(!fs.check_closed(true).is_clean());
            if repair_first {
                assert_eq!(fs.repair_closed(true).unwrap().problems, [""; 0]);
            }
            fs.open().unwrap();
            fs.put("again", &bytes);
            fs.reopen();
            ["file", "again"].iter().for_each(|name| fs.expect(name, &bytes));
            assert!(fs.repair_open().is_clean());
        }
    }
}

#[test]
fn a_narrowed_file_heals_from_its_own_original() {
    let (mut fs, first) = (Fixture::without_parity(), prose(1, 600_000));
    let mut second = first.clone();
    second.iter_mut().skip(100_000).step_by(3000).for_each(|byte| *byte = b'#');
    let pack = fs.put_in_pack("first", &first);
    let changes = fs.put_in_pack("second", &second);
    assert!(fs.figures().unique_bytes < 700_000, "it was not narrowed");
    fs::remove_file(pack).unwrap();
    fs::remove_file(changes).unwrap();
    assert_eq!(named(&fs.repair_open()), [("/first", 0..600_000), ("/second", 0..600_000)]);

    fs.put("second again", &second);
    fs.reopen();
    fs.expect("second", &second);
    assert!(named(&fs.check_open(true)).iter().all(|(path, _)| *path == "/first"));
    fs.put("first again", &first);
    fs.reopen();
    fs.expect("first", &first);
}

#[test]
fn a_pack_that_comes_back_after_it_was_written_off_is_taken_in() {
    let (mut fs, bytes) = (Fixture::without_parity(), prose(1, 500_000));
    let pack = fs.put_in_pack("file", &bytes);
    let kept = fs::read(&pack).unwrap();
    fs::remove_file(&pack).unwrap();
    assert_eq!(named(&fs.repair_open()), [("/file", 0..500_000)]);

    fs::create_dir_all(pack.parent().unwrap()).unwrap();
    fs::write(&pack, kept).unwrap();
    assert!(fs.repair(false, &Progress::default()).unwrap_err().to_string().contains("unmount"));
    fs.close().unwrap();
    assert!(fs.repair_closed(false).unwrap().is_clean());
    fs.open().unwrap();
    fs.expect("file", &bytes);
    assert!(fs.resolve(b"lost+found", &Requester::default()).is_err());
}

#[test]
fn a_namesake_from_another_store_is_offered_but_never_taken_for_a_lost_block() {
    let (mut fs, mut other) = (Fixture::without_parity(), Fixture::without_parity());
    let pack = fs.put_in_pack("file", &noise(1, 9000));
    let foreign = other.put_in_pack("file", &noise(2, 9000));
    let stray = fs.layout.root().join(foreign.strip_prefix(other.layout.folder()).unwrap());
    fs.close().unwrap();
    fs::create_dir_all(stray.parent().unwrap()).unwrap();
    fs::copy(&foreign, &stray).unwrap();
    fs::copy(&foreign, &pack).unwrap();

    assert_eq!(named(&fs.repair_closed(true).unwrap()), [("/file", 0..9000)]);
    fs.open().unwrap();
    fs.expect(
        &format!("lost+found/pack-{}", &stray.file_name().unwrap().to_str().unwrap()[..16]),
        &noise(2, 9000),
    );
    fs.delete("file");
}

#[test]
fn an_open_pack_that_is_lost_is_noticed_though_the_store_opens() {
    let mut fs = Fixture::without_parity();
    fs.put("file", &noise(1, 9000));
    fs.commit();
    fs.crash();
    fs::remove_file(fs.layout.open_packs().join("1")).unwrap();
    fs.open().unwrap();
    assert_eq!(named(&fs.check_open(false)), [("/file", 0..9000)]);
    fs.put("new", &noise(2, 9000));
    fs.delete("file");
    assert!(fs.repair_open().is_clean());
    fs.expect("new", &noise(2, 9000));
}

#[test]
fn a_fingerprint_that_is_not_that_of_its_bytes_is_found_and_dropped() {
    let mut fs = Fixture::without_parity();
    fs.put_in_pack("file", &noise(1, 3000));
    let block = crate::store::BlockId(1);
    let mut list = fs.volume.db.lock().chunk_list(block).unwrap();
    list.0[0].fingerprint.0[9] ^= 1;
    fs.volume.change(|meta| meta.set_chunk_list(block, &list)).unwrap();
    fs.close().unwrap();
    assert_eq!(named(&fs.check_closed(true)), [("/file", 0..3000)]);
    assert!(fs.repair_closed(true).unwrap().repairs[0].ends_with("/file"));
}

#[test]
fn a_damaged_copy_of_the_database_is_made_anew() {
    let mut fs = Fixture::without_parity();
    fs.put_in_pack("file", b"bytes");
    let files = fs::read_dir(fs.layout.backup()).unwrap().map(|entry| entry.unwrap().path());
    files.filter(|path| !path.ends_with("manifest")).for_each(|part| edit_file(&part, |it| it.truncate(9)));
    let report = fs.check_open(true);
    assert!(report.is_clean() && report.repairs[0].contains("second copy"), "{report:#?}");
    fs.close().unwrap();
    fs::remove_file(fs.layout.database()).unwrap();
    fs.open().unwrap();
    fs.expect("file", b"bytes");
}
