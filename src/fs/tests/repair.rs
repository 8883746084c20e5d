//! Damage to the database: wrong rows, bad pages, and its loss.

use std::fs;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use super::Fixture;
use super::damage::{Damage, edit_file, named};
use crate::fs::{Allocation, Node, Requester};
use crate::meta::{Ino, tamper};
use crate::progress::Progress;
use crate::testing::{noise, prose};

/// Enough separate extents for several runs.
pub fn striped() -> Vec<u8> {
    let mut bytes = vec![0; 300 * 8192];
    for (stripe, text) in bytes.chunks_mut(8192).zip(prose(1, 300 * 4096).chunks(4096)) {
        stripe[..4096].copy_from_slice(text);
    }
    bytes
}

/// Closed. The inodes are: 3 `a`, 4 `a/b`, 5 `a/b/small` and `twin`, 6 `long`, 7 `link`.
fn populated() -> Fixture {
    let mut fs = Fixture::without_parity();
    let make = |parent, name: &str, mode, target| {
        fs.make(parent, Some(name.as_bytes()), Node { mode, target, ..Node::default() }).unwrap().ino
    };
    let b = make(make(Ino::ROOT, "a", libc::S_IFDIR, b""), "b", libc::S_IFDIR, b"");
    let small = make(b, "small", libc::S_IFREG, b"");
    fs.write_all(small, 0, &noise(1, 3000));
    fs.link(small, Ino::ROOT, b"twin").unwrap();
    fs.set_xattr(small, b"user.note", b"value", 0, |_| true).unwrap();
    fs.commit();
    fs.put("long", &striped());
    make(Ino::ROOT, "link", libc::S_IFLNK, b"long");
    fs.create_snapshot(b"then").unwrap();
    fs.close().unwrap();
    fs
}

/// Has a check find `problem`, and a repair leave no problem. Gives the open store and its damaged paths.
#[track_caller]
fn repaired(sql: &str, problem: &str) -> (Fixture, Vec<String>) {
    let mut fs = populated();
    tamper::run(&fs.layout.database(), sql);
    let problems = fs.check_closed(true).problems;
    assert!(problems.iter().any(|it| it.contains(problem)), "{sql}: {problems:#?}");
    let report = fs.repair_closed(true).unwrap();
    assert!(report.problems.is_empty(), "{sql}: {report:#?}");
    fs.open().unwrap();
    fs.collect();
    (fs, report.damaged_files.into_iter().map(|file| file.path).collect())
}

#[test]
fn whatever_can_be_derived_is_restored() {
    for (sql, problem) in [
        ("UPDATE inodes SET links = 1 WHERE id IN (3, 5)", "link count"),
        ("UPDATE inodes SET links = 0 WHERE id = 6; INSERT INTO orphans VALUES (6, 2)", "listed as deleted"),
        ("UPDATE inodes SET parent = 9 WHERE id = 4", "wrong parent"),
        ("UPDATE inodes SET uid = -1, holes = -1 WHERE id = 5", "impossible values"),
        ("UPDATE inodes SET mode = 0x1000", "type does not fit"),
        ("UPDATE inodes SET size = 1 WHERE id = 5", "too long"),
        ("DELETE FROM inodes WHERE id IN (1, 4)", "missing, though"),
        ("UPDATE entries SET position = position + 1", "cannot be looked up"),
        ("INSERT INTO entries VALUES (4, 9, x'6162', 3, 1, 2)", "second names"),
        ("INSERT INTO entries VALUES (1, 9, x'6162', 99, 1, 2), (1, 9, x'2f', 5, 1, 2)", "lead nowhere"),
        ("INSERT INTO xattrs VALUES (99, x'61', x'', 2)", "xattrs"),
        ("UPDATE snapshots SET files = 9", "wrong totals"),
        ("UPDATE inodes SET born = 2 WHERE id = 1", "without a root"),
        ("UPDATE runs SET refs = 2", "runs with a wrong"),
        (
            "INSERT INTO snapshots VALUES (2, NULL, 0, 0, 0, 8, 8, 0, 1, 0, 0, NULL, NULL, 0, NULL, 0);
             UPDATE totals SET next_snapshot = 3;
             INSERT INTO old_file_runs VALUES (99, 0, 0, 0, 2, 2, 0)",
            "of deleted snapshots",
        ),
        ("UPDATE file_runs SET start = start | (1 << 63)", "misplaced run"),
        ("UPDATE file_runs SET start = 77 WHERE start = 0", "misplaced run"),
        ("UPDATE file_runs SET run = run | (1 << 20)", "misplaced run"),
        ("UPDATE file_runs SET checksum = checksum + 1 - 2 * (checksum & 1)", "misplaced run"),
        ("UPDATE file_runs SET checksum = checksum + iif(checksum < 0, 1, -1) * (1 << 23)", "misplaced run"),
        ("INSERT INTO file_runs SELECT 9 << 40, 0, min(id), 0, 2 FROM runs", "cannot have the runs"),
        ("UPDATE blocks SET refs = 0", "blocks with a wrong"),
        ("UPDATE blocks SET coverage = x'0102'", "count of holders"),
        ("UPDATE blocks SET coverage = x'ff', released = 9", "count of holders"),
        ("UPDATE packs SET released = 5", "released bytes"),
        ("UPDATE blocks SET codec = 7 WHERE id = 2", "makes no sense"),
        ("UPDATE blocks SET offset = offset + 1, stamp = 1, len = len + 1 WHERE id < 4", "is damaged"),
        ("UPDATE blocks SET pack = 77 WHERE id = 2", "has no record"),
        ("UPDATE blocks SET pack = 2; INSERT INTO packs (id, size, live) VALUES (2, 0, 0)", "live bytes"),
        ("DELETE FROM blocks", "have no record"),
        ("UPDATE chunk_lists SET chunks = x'00' WHERE block = 2", "list of fingerprints"),
        ("UPDATE packs SET live = 0", "live bytes"),
        ("UPDATE packs SET name = zeroblob(32)", "is missing"),
        ("UPDATE packs SET name = x'00'", "makes no sense"),
        ("INSERT INTO freed_packs (id, name) SELECT 9, name FROM packs", "listed as freed"),
        ("UPDATE totals SET next_inode = 3, next_block = 1", "given out twice"),
        ("UPDATE totals SET files = 9", "do not add up"),
    ] {
        let (fs, damaged) = repaired(sql, problem);
        assert_eq!(damaged, [""; 0], "{sql}");
        for root in ["", ".snapshots/then"] {
            fs.expect(&format!("{root}/a/b/small"), &noise(1, 3000));
            fs.expect(&format!("{root}/long"), &striped());
        }
        assert_eq!((fs.stat(fs.ino("twin")).unwrap().links, fs.stat(fs.ino("a")).unwrap().links), (2, 3));
        assert!(fs.resolve(b"lost+found", &Requester::default()).is_err(), "{sql}");
    }
}

#[test]
fn what_has_lost_its_place_is_offered_in_lost_and_found() {
    for (sql, problem, path) in [
        ("DELETE FROM entries WHERE inode = 5", "without a name", "lost+found/#5"),
        ("DELETE FROM entries WHERE inode = 3", "without a name", "lost+found/#3/b/small"),
        ("UPDATE entries SET directory = 4 WHERE inode = 3", "in a loop", "lost+found/#3/b/small"),
        ("DELETE FROM inodes WHERE id = 5", "lead nowhere", "lost+found/blocks"),
    ] {
        let (fs, _) = repaired(sql, problem);
        fs.expect(path, &noise(1, 3000));
        assert_eq!(lost_inodes(&fs).len(), 1, "{sql}");
    }
}

#[test]
fn what_a_repair_of_the_database_sets_aside_is_enough_to_go_back_to_the_old_copy() {
    let loses_names = "DELETE FROM entries WHERE inode = 5";
    let loses_packs = "DELETE FROM entries; DELETE FROM inodes WHERE id > 2; DELETE FROM file_runs;
                       DELETE FROM runs; DELETE FROM chunk_lists; DELETE FROM blocks; DELETE FROM packs";
    for (sql, problem) in [(loses_names, "without a name"), (loses_packs, "do not add up")] {
        let (mut fs, _) = repaired(sql, problem);
        fs.close().unwrap();
        fs::remove_dir_all(fs.layout.backup()).unwrap();
        super::copy_tree(&fs.layout.damaged().join("1"), fs.layout.root());
        fs::remove_file(fs.layout.database()).unwrap();
        assert!(fs.repair_closed(true).unwrap().is_clean(), "{sql}");
        fs.open().unwrap();
        fs.expect("a/b/small", &noise(1, 3000));
    }
}

#[test]
fn a_copy_that_cannot_be_kept_because_it_is_damaged_stops_no_repair() {
    let mut fs = populated();
    for entry in fs::read_dir(fs.layout.backup()).unwrap() {
        let path = entry.unwrap().path();
        if !path.ends_with("manifest") {
            fs::remove_file(&path).unwrap();
            fs::create_dir(&path).unwrap();
        }
    }
    tamper::run(&fs.layout.database(), "DELETE FROM entries WHERE inode = 5");
    assert!(fs.repair_closed(false).unwrap().is_clean());
    fs.open().unwrap();
    fs.expect("lost+found/#5", &noise(1, 3000));
}

/// Asserts that no page of `long` reads as anything but what was written, and that some cannot be read.
#[track_caller]
fn expect_errors_or_truth(fs: &Fixture, path: &str) {
    let (ino, mut errors) = (fs.ino(path), 0);
    for (at, page) in (0..).step_by(4096).zip(striped().chunks(4096)) {
        match fs.read(ino, at, 4096) {
            Ok(bytes) => assert!(bytes == page, "wrong bytes at {at}"),
            Err(error) => errors += usize::from(error.errno() == libc::EIO),
        }
    }
    assert!(errors > 0);
}

#[test]
fn a_run_that_has_lost_its_place_gives_errors_and_never_other_bytes() {
    for change in ["run = (SELECT min(id) FROM runs), checksum = 7", "start = start + 30000"] {
        let mut fs = populated();
        let last = "inode = 6 AND start = (SELECT max(start) FROM file_runs)";
        tamper::run(&fs.layout.database(), &format!("UPDATE file_runs SET {change} WHERE {last}"));
        assert!(fs.check_closed(false).damaged_files.iter().any(|file| file.path == "/long"));
        fs.open().unwrap();
        expect_errors_or_truth(&fs, "long");
        fs.crash();

        assert!(fs.repair_closed(true).unwrap().damaged_files.iter().any(|file| file.path == "/long"));
        fs.open().unwrap();
        expect_errors_or_truth(&fs, "long");
        expect_errors_or_truth(&fs, ".snapshots/then/long");
        fs.delete_snapshot(b"then").unwrap();
        fs.delete("long");
        fs.collect();
    }
}

#[test]
fn a_run_that_was_freed_too_early_is_not_replaced_by_another() {
    let mut fs = populated();
    fs.skips_check = true;
    fs.open().unwrap();
    fs.delete_snapshot(b"then").unwrap();
    fs.clone_tree(fs.ino("long"), (Ino::ROOT, b"clone"), &Requester::default(), &Default::default()).unwrap();
    fs.close().unwrap();
    tamper::run(&fs.layout.database(), "UPDATE runs SET refs = 1");
    fs.open().unwrap();
    fs.allocate(fs.ino("long"), (0, 3 << 20), Allocation::Punch, false, Default::default()).unwrap();
    fs.put("other", &striped()[8192..]);
    fs.commit();
    expect_errors_or_truth(&fs, "clone");
}

#[test]
fn a_store_that_would_reuse_an_id_is_not_opened_for_writing() {
    for column in ["next_inode", "next_block", "next_pack", "next_run", "next_snapshot"] {
        let mut fs = populated();
        tamper::run(&fs.layout.database(), &format!("UPDATE totals SET {column} = 1"));
        assert!(fs.open().unwrap_err().is_damage(), "{column}");
        assert!(fs.repair_closed(false).unwrap().is_clean(), "{column}");
        fs.open().unwrap();
    }
}

#[test]
fn an_unreadable_chunk_map_gives_errors_and_never_zeros() {
    let sql = "UPDATE inodes SET extents = x'0102030405' WHERE id = 5;
               UPDATE runs SET extents = x'' WHERE id = (SELECT run FROM file_runs WHERE start = 0)";
    let (fs, damaged) = repaired(sql, "unreadable run");
    assert_eq!(
        damaged,
        [
            "/.snapshots/then/a/b/small",
            "/.snapshots/then/long",
            "/.snapshots/then/twin",
            "/a/b/small",
            "/long",
            "/twin"
        ]
    );
    for name in ["twin", "long"] {
        assert_eq!(fs.read(fs.ino(name), 0, 1).unwrap_err().errno(), libc::EIO);
    }
    assert!(fs.read(fs.ino("long"), 2 << 20, 1 << 20).unwrap() == striped()[2 << 20..]);
    assert!(fs.try_get("lost+found/blocks").unwrap().starts_with(&noise(1, 3000)));

    fs.delete_snapshot(b"then").unwrap();
    fs.remove(fs.ino("a/b"), b"small", false).unwrap();
    ["twin", "long"].iter().for_each(|name| fs.delete(name));
    fs.collect();
}

#[test]
fn wrong_counts_halt_a_mount_before_it_collects() {
    let mut fs = populated();
    tamper::run(&fs.layout.database(), "UPDATE blocks SET refs = 0");
    fs.open().unwrap();
    assert!(!fs.check(false, &Progress::default()).unwrap().is_clean());
    assert_eq!(fs.fsync().unwrap_err().errno(), libc::EROFS);
    fs.crash();
    assert!(fs.repair_closed(false).unwrap().is_clean());
}

fn lost_inodes(fs: &Fixture) -> Vec<Ino> {
    let folder = fs.ino("lost+found");
    let entries = fs.volume.db.lock().entries(folder, 0, 99).unwrap().entries;
    entries.iter().map(|entry| entry.inode.ino).collect()
}

/// The contents of the files in `lost+found`.
fn offers(fs: &Fixture) -> Vec<Vec<u8>> {
    lost_inodes(fs).into_iter().map(|ino| fs.read(ino, 0, u32::MAX).unwrap()).collect()
}

/// Closed, with `later` committed since the copy of the database was made.
fn with_old_copy() -> Fixture {
    let mut fs = populated();
    fs.open().unwrap();
    fs.put("later", &noise(2, 300_000));
    fs.commit();
    fs.crash();
    // Only the main file has that commit.
    edit_file(&fs.layout.journal(), |it| it.fill(7));
    fs
}

#[test]
fn without_a_database_nothing_touches_the_packs_and_a_repair_goes_back_to_the_copy() {
    let damages: [Damage; 3] = [
        |path| fs::remove_file(path).unwrap(),
        |path| edit_file(path, Vec::clear),
        |path| edit_file(path, |it| it.fill(7)),
    ];
    for damage in damages {
        let mut fs = with_old_copy();
        damage(&fs.layout.database());
        let (damaged, packs) =
            (fs::read(fs.layout.database()).ok(), crate::store::disk_usage(&fs.layout.packs()));
        assert!(fs.open().unwrap_err().is_damage());
        assert!(!fs.check_closed(true).is_clean());
        assert_eq!(crate::store::disk_usage(&fs.layout.packs()), packs);

        let report = fs.repair_closed(false).unwrap();
        assert!(report.is_clean() && report.repairs[0].contains("went back"), "{report:#?}");
        assert_eq!(fs::read(fs.layout.damaged().join("1/meta.db")).ok(), damaged);
        fs.open().unwrap();
        fs.expect("long", &striped());
        assert!(offers(&fs) == [noise(2, 300_000)]);
    }
}

#[test]
fn a_repair_that_is_cut_short_at_any_step_can_be_run_again() {
    let mut fs = with_old_copy();
    edit_file(&fs.layout.database(), Vec::clear);
    let (root, original) = (fs.layout.root().to_owned(), fs.layout.root().with_extension("original"));
    super::copy_tree(&root, &original);
    for last in 0.. {
        let steps = Arc::new(AtomicUsize::new(0));
        let counter = Arc::clone(&steps);
        fs.options.disk.watcher = Some(Arc::new(move |_: crate::store::Step<'_>, _: &std::path::Path| {
            match counter.fetch_add(1, Relaxed) < last {
                true => Ok(()),
                false => Err(std::io::Error::from_raw_os_error(libc::EIO)),
            }
        }));
        let first = fs.repair_closed(false);
        fs.options.disk.watcher = None;
        let told =
            [first.unwrap_or_default(), fs.repair_closed(false).unwrap()].map(|it| it.repairs).concat();
        assert!(told.iter().any(|line| line.contains("undone")), "after {last} steps: {told:#?}");
        fs.open().unwrap();
        fs.expect("long", &striped());
        assert!(offers(&fs).contains(&noise(2, 300_000)), "after {last} steps");
        fs.crash();
        if steps.load(Relaxed) <= last {
            return assert!(last > 20);
        }
        fs::remove_dir_all(&root).unwrap();
        super::copy_tree(&original, &root);
        fs.layout = crate::store::Layout::new(&root);
    }
}

#[test]
fn an_old_copy_finds_the_blocks_that_have_moved_and_names_those_that_have_gone() {
    let mut fs = Fixture::without_parity();
    fs.put("stays", &noise(1, 300_000));
    fs.commit();
    fs.put("goes", &noise(2, 300_000));
    fs.commit();
    assert!(fs.volume.try_back_up(crate::volume::backup::Effort::Usual));
    let old = fs.layout.root().join("old");
    fs::rename(fs.layout.backup(), &old).unwrap();
    fs.delete("goes");
    fs.collect();
    fs.close().unwrap();
    fs::remove_dir_all(fs.layout.backup()).unwrap();
    fs::rename(old, fs.layout.backup()).unwrap();
    fs::remove_file(fs.layout.database()).unwrap();

    assert_eq!(named(&fs.repair_closed(false).unwrap()), [("/goes", 0..300_000)]);
    fs.open().unwrap();
    fs.expect("stays", &noise(1, 300_000));
    fs.delete("goes");
}

#[test]
fn a_bad_page_of_an_index_or_of_fingerprints_costs_no_change() {
    for name in ["blocks_by_pack", "chunk_lists"] {
        let mut fs = with_old_copy();
        let page = tamper::root_page(&fs.layout.database(), name);
        edit_file(&fs.layout.database(), |it| it[page].fill(0));
        assert!(!fs.check_closed(false).is_clean());
        assert!(fs.repair_closed(true).unwrap().is_clean());
        fs.open().unwrap();
        fs.expect("later", &noise(2, 300_000));
    }
}

#[test]
fn with_neither_database_nor_copy_the_bytes_are_offered_only_on_request() {
    let mut fs = Fixture::without_parity();
    let pack = fs.put_in_pack("file", &prose(1, 300_000));
    fs.close().unwrap();
    fs::remove_dir_all(fs.layout.backup()).unwrap();
    fs::remove_file(fs.layout.database()).unwrap();
    assert!(fs.repair_closed(false).unwrap_err().to_string().contains("no usable copy"));
    assert_eq!(fs.pack_files(), std::slice::from_ref(&pack));

    fs::write(fs.layout.database(), "").unwrap();
    assert!(fs.repair_closed(false).unwrap().is_clean());
    fs.open().unwrap();
    let name = &pack.file_name().unwrap().to_str().unwrap()[..16];
    fs.expect(&format!("lost+found/pack-{name}"), &prose(1, 300_000));
}

/// Bits that flip in memory get a checksum, and may go unnoticed; but not in a file's contents.
#[test]
fn any_flipped_bits_that_pass_the_checksums_leave_a_store_that_repairs() {
    let (mut fs, mut random) = (populated(), fastrand::Rng::with_seed(1));
    let (root, original) = (fs.layout.root().to_owned(), fs.layout.root().with_extension("original"));
    super::copy_tree(&root, &original);
    for round in 0..super::rounds(40) {
        edit_file(&fs.layout.database(), |bytes| {
            let used: Vec<usize> = (0..bytes.len()).filter(|at| bytes[*at] != 0).collect();
            // The rows lie at the end of a page, and its own books at the start.
            let rows: Vec<usize> =
                used.iter().copied().filter(|at| at % 4096 > 3850 || at % 4096 < 30).collect();
            for _ in 0..random.usize(1..4) {
                bytes[random.choice(&rows).copied().unwrap()] ^= 1 << random.u8(..8);
            }
            tamper::reseal(bytes);
        });
        let report = fs.repair_closed(true).unwrap_or_else(|error| panic!("round {round}: {error}"));
        assert!(report.problems.is_empty(), "round {round}: {report:#?}");
        fs.open().unwrap();
        fs.gc(&Progress::default()).unwrap_or_else(|error| panic!("round {round}: {error}"));
        if let Ok(bytes) = fs.try_get("twin") {
            assert!(bytes.starts_with(&noise(1, 3000)), "round {round}");
        }
        fs.crash();
        fs::remove_dir_all(&root).unwrap();
        super::copy_tree(&original, &root);
        fs.layout = crate::store::Layout::new(&root);
    }
}
