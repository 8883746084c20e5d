//! Pages that the database and its copy have both lost. The simulator's wrecks have many more.

use std::fs;
use std::sync::atomic::Ordering::Relaxed;

use super::damage::edit_file;
use super::pages::{name, with_failing_copy, with_files};
use super::tree::Tree;
use super::{Fixture, files_in};
use crate::fs::{Changes, Replace, Stamp};
use crate::meta::{Access, Database, Ino, PAGE, tamper};
use crate::progress::Progress;
use crate::testing::noise;
use crate::upkeep::{Report, rehearse_repair};

const FILES: u64 = 1000;

/// Destroys two leaves of a table that lie apart.
fn spoil(fs: &Fixture, table: &str) {
    let leaves = tamper::leaves(&fs.layout.database(), table);
    assert!(leaves.len() >= 4, "{table} has {leaves:?}");
    edit_file(&fs.layout.database(), |bytes| {
        [leaves[leaves.len() / 4], leaves[leaves.len() * 3 / 4]]
            .iter()
            .for_each(|at| bytes[at * PAGE..][..PAGE].fill(7));
    });
}

/// Closed, with a copy that lacks the file `later`.
fn with_outdated_copy(fs: Fixture, change: impl FnOnce(&Fixture)) -> (Fixture, Tree) {
    let (mut fs, fails) = with_failing_copy(fs);
    fs.put("later", &noise(1, 5000));
    change(&fs);
    let truth = Tree::read(&fs).unwrap();
    fs.close().unwrap();
    fails.store(false, Relaxed);
    (fs, truth)
}

/// The numbers of the files that give an error. All others must be right.
fn unreadable(fs: &Fixture) -> Vec<u64> {
    let is_right =
        |number: &u64| fs.try_get(&name(*number)).map(|it| assert_eq!(it, noise(*number, 50))).is_ok();
    Vec::from_iter((FILES / 10..FILES).filter(|number| !is_right(number)))
}

/// Repairs it and opens it, after a dry run that must change nothing and foretell all.
fn repair(fs: &mut Fixture) -> Report {
    let before = files_in(fs.layout.root());
    let foretold = rehearse_repair(&fs.layout, &fs.options, true, &Progress::default()).unwrap();
    assert!(files_in(fs.layout.root()) == before);
    let mut report = fs.repair_closed(true).unwrap();
    report.repairs.retain(|line| !line.starts_with("kept what was replaced"));
    assert_eq!(report, Report { packs: report.packs, pack_bytes: report.pack_bytes, ..foretold });
    assert!(report.problems.is_empty(), "{report:#?}");
    fs.open().unwrap();
    report
}

#[test]
fn the_database_and_an_older_copy_together_lose_nothing() {
    for table in ["inodes", "entries", "xattrs"] {
        let (mut fs, truth) = with_outdated_copy(with_files(FILES), |_| {});
        spoil(&fs, table);
        let report = repair(&mut fs);
        assert_eq!(Tree::read(&fs).unwrap(), truth, "{table}");
        assert!(report.outdated_files.is_empty(), "{report:#?}");
    }
}

#[test]
fn a_file_that_may_have_changed_since_the_copy_gives_errors_and_its_old_form_is_offered() {
    let change =
        |fs: &Fixture| (FILES / 10..FILES).for_each(|it| fs.write_all(fs.ino(&name(it)), 50, b"more"));
    let (mut fs, _) = with_outdated_copy(with_files(FILES), change);
    spoil(&fs, "inodes");
    let (report, mut errors) = (repair(&mut fs), 0);
    for (path, old) in (FILES / 10..FILES).map(|number| (name(number), noise(number, 50))) {
        if report.damaged_files.iter().any(|file| file.path[1..] == path) {
            errors += 1;
            assert_eq!(fs.try_get(&path).unwrap_err().errno(), libc::EIO);
            fs.expect(&format!("lost+found/#{}.old", fs.ino(&path).0), &old);
        } else {
            fs.expect(&path, &[&old[..], b"more"].concat());
        }
    }
    assert!((1..200).contains(&errors));
    fs.skips_check = true;
}

#[test]
fn the_pages_of_the_schema_cost_nothing_though_the_copy_is_lost_too() {
    for is_migrated in [false, true] {
        for place in 0..3 {
            let mut fs = if is_migrated { super::migration::released_as(2) } else { with_files(100) };
            fs.open().unwrap();
            let truth = Tree::read(&fs).unwrap();
            fs.close().unwrap();
            let page = [vec![0], tamper::leaves(&fs.layout.database(), "sqlite_schema")].concat()[place];
            edit_file(&fs.layout.database(), |bytes| bytes[page * PAGE..][..PAGE].fill(7));
            fs::remove_dir_all(fs.layout.backup()).unwrap();
            repair(&mut fs);
            assert_eq!(Tree::read(&fs).unwrap(), truth, "page {page}");
        }
    }
}

#[test]
fn the_rows_below_a_lost_root_are_found_without_it() {
    for table in ["inodes", "entries"] {
        let mut fs = with_files(FILES);
        let leaves = tamper::leaves(&fs.layout.database(), table);
        spoil_root(&fs, table);
        fs::remove_dir_all(fs.layout.backup()).unwrap();
        assert_eq!(repair(&mut fs).damaged_file_count, 0);
        // A page of names holds some of them, wherever it lies in its tree.
        let nameless = if table == "entries" { leaves.len() - 1 } else { 0 };
        assert_eq!(unreadable(&fs).len(), nameless, "{table}");
    }
}

#[test]
fn lost_settings_cost_no_file_and_no_name_in_a_snapshot() {
    let mut fs = with_files(100);
    fs.open().unwrap();
    let truth = Tree::read(&fs).unwrap();
    fs.close().unwrap();
    tamper::run(
        &fs.layout.database(),
        "UPDATE settings SET value = 'lost' WHERE name = 'secret'; UPDATE old_entries SET position = position + 1",
    );
    assert_eq!(repair(&mut fs).damaged_file_count, 0);
    assert_eq!(Tree::read(&fs).unwrap(), truth);
}

#[test]
fn without_a_copy_only_the_files_of_the_lost_pages_are_lost_and_each_is_named() {
    let mut fs = with_files(FILES);
    spoil(&fs, "inodes");
    fs::remove_dir_all(fs.layout.backup()).unwrap();
    fs.options.access = Access::ReadOnly;
    fs.open().unwrap();
    let before = unreadable(&fs);
    fs.crash();
    fs.options.access = Access::ReadWrite;

    let report = repair(&mut fs);
    assert!((1..200).contains(&before.len()) && unreadable(&fs) == before);
    assert!(before.iter().all(|it| report.damaged_files.iter().any(|file| file.path[1..] == name(*it))));
    fs.skips_check = true;
}

#[test]
fn a_lost_part_of_a_chunk_map_comes_from_the_copy_or_gives_errors_and_never_zeros() {
    let (bytes, names) = (super::repair::striped(), Vec::from_iter((0..400).map(name)));
    for is_changed in [false, true] {
        let mut fs = Fixture::new();
        let original = fs.put("original", &bytes);
        names.iter().for_each(|it| {
            fs.clone_tree(original, (Ino::ROOT, it.as_bytes()), &Default::default(), &Default::default())
                .unwrap()
        });
        fs.create_snapshot(b"then").unwrap();
        fs.close().unwrap();
        let rewrite = |fs: &Fixture| names.iter().for_each(|it| fs.write_all(fs.ino(it), 0, &bytes[..1]));
        let (mut fs, _) = with_outdated_copy(fs, |fs| {
            if is_changed {
                rewrite(fs)
            }
        });
        spoil(&fs, "file_runs");

        let report = repair(&mut fs);
        assert_eq!(report.damaged_files.is_empty(), !is_changed, "{report:#?}");
        for path in
            names.iter().step_by(7).flat_map(|it| [format!("/{it}"), format!("/.snapshots/then/{it}")])
        {
            let is_named = report.damaged_files.iter().any(|file| file.path == path);
            assert!(fs.try_get(&path).map_or(is_named, |found| found == bytes), "{path}");
        }
        fs.skips_check = true;
    }
}

#[test]
fn a_file_of_which_only_the_places_of_its_runs_are_left_gives_errors_and_is_not_empty() {
    let (path, mut fs) = (
        "lost+found/#3",
        closed_with(|fs| {
            let ino = fs.put("long", &super::repair::striped()[4096..]);
            fs.create_snapshot(b"then").unwrap();
            fs.write_all(ino, 5000, b"more");
        }),
    );
    tamper::run(&fs.layout.database(), "DELETE FROM entries; DELETE FROM runs");
    spoil_root(&fs, "inodes");
    fs::remove_dir_all(fs.layout.backup()).unwrap();

    assert!(repair(&mut fs).damaged_files.iter().any(|file| file.path[1..] == *path));
    assert_eq!(fs.try_get(path).unwrap_err().errno(), libc::EIO);
    fs.skips_check = true;
}

fn spoil_root(fs: &Fixture, table: &str) {
    let root = tamper::root_page(&fs.layout.database(), table);
    edit_file(&fs.layout.database(), |bytes| bytes[root].fill(7));
}

fn closed_with(fill: impl FnOnce(&Fixture)) -> Fixture {
    let mut fs = Fixture::new();
    fill(&fs);
    fs.close().unwrap();
    fs
}

#[test]
fn a_name_that_has_gone_to_another_file_does_not_come_back_to_the_old_one() {
    for replaced in ["first", "second"] {
        let fs = closed_with(|fs| _ = fs.link(fs.put("first", b"old"), Ino::ROOT, b"second").unwrap());
        let replace = |fs: &Fixture| {
            fs.rename((Ino::ROOT, b"later"), (Ino::ROOT, replaced.as_bytes()), Replace::Allowed).unwrap()
        };
        let (mut fs, _) = with_outdated_copy(fs, replace);
        spoil_root(&fs, "entries");
        repair(&mut fs);
        assert_eq!(fs.try_get(replaced).unwrap_err().errno(), libc::ENOENT);
        fs.expect("lost+found/#3", b"old");
        fs.expect("lost+found/#4", &noise(1, 5000));
    }
}

#[test]
fn files_that_have_exchanged_their_bytes_do_not_pass_for_unchanged() {
    let mut fs =
        closed_with(|fs| _ = (fs.put("a", &noise(2, 900)), fs.put("b", &noise(3, 900)), fs.create("spare")));
    let fails;
    (fs, fails) = with_failing_copy(fs);
    for (from, to) in [("a", "spare"), ("b", "a"), ("spare", "b")] {
        fs.copy((fs.ino(from), 0), (fs.ino(to), 0), 900, Stamp::Now).unwrap();
    }
    fs.change(fs.ino("spare"), Changes { size: Some(0), ..Changes::default() }).unwrap();
    fs.close().unwrap();
    fails.store(false, Relaxed);
    spoil_root(&fs, "inodes");

    assert!(repair(&mut fs).outdated_files.contains(&"/a".into()));
    assert_eq!(["a", "b"].map(|it| fs.try_get(it).unwrap_err().errno()), [libc::EIO; 2]);
    fs.skips_check = true;
}

#[test]
fn a_stale_database_gives_way_to_a_copy_that_fits_the_packs() {
    let mut fs = with_files(10);
    let stale = fs::read(fs.layout.database()).unwrap();
    fs.open().unwrap();
    fs.put("later", &noise(1, 5000));
    let truth = Tree::read(&fs).unwrap();
    fs.close().unwrap();
    Database::destroy(&fs.layout.database(), &Default::default()).unwrap();
    fs::write(fs.layout.database(), stale).unwrap();

    assert!(fs.open().unwrap_err().is_damage());
    repair(&mut fs);
    assert_eq!(Tree::read(&fs).unwrap(), truth);
}

#[test]
fn a_deleted_snapshot_that_comes_back_has_no_holes_in_place_of_data() {
    let mut fs = Fixture::new();
    let write = |ino, round: u64| {
        let pieces = (0..20).map(|piece| (piece * 8192 + round * 100, noise(round << 8 | piece, 100)));
        pieces.for_each(|(at, bytes)| fs.write_all(ino, at, &bytes));
    };
    let (early, late, witness) = (fs.create("early"), fs.create("late"), fs.create("witness"));
    write(early, 0);
    fs.create_snapshot(b"kept").unwrap();
    let first = fs.try_get("early").unwrap();
    write(late, 0);
    fs.create_snapshot(b"deleted").unwrap();
    // Their old rows name the snapshot for as long as the one before it sees them.
    [early, witness].into_iter().for_each(|ino| _ = fs.change(ino, Changes::default()).unwrap());
    fs.commit();
    fs.delete_snapshot(b"deleted").unwrap();
    [early, late].into_iter().for_each(|ino| write(ino, 1));
    fs.put("last", b"");
    let second = fs.try_get("late").unwrap();
    fs.close().unwrap();

    spoil_root(&fs, "snapshots");
    fs::remove_dir_all(fs.layout.backup()).unwrap();
    repair(&mut fs);
    fs.expect(".snapshots/lost+found-2/early", &first);
    fs.expect(".snapshots/lost+found-2/late", &second);
}
