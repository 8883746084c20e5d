//! Rot in the pages of the database, and the copy that they are put back from.

use std::sync::Arc;

use parking_lot::Mutex;

use super::damage::edit_file;
use super::script::listing;
use super::{Fixture, rounds};
use crate::fs::Requester;
use crate::meta::{Access, Ino, PAGE, tamper};
use crate::store::{Step, disk_usage};
use crate::testing::noise;

fn name(number: u64) -> String {
    format!("file number {number}")
}

/// Closed, with a history.
fn with_files(count: u64) -> Fixture {
    let mut fs = Fixture::new();
    for number in 0..count {
        let ino = fs.put(&name(number), &noise(number, 50));
        fs.set_xattr(ino, b"user.note", &[number as u8], 0, |_| true).unwrap();
    }
    fs.create_snapshot(b"then").unwrap();
    (0..count / 10).for_each(|number| fs.delete(&name(number)));
    fs.close().unwrap();
    fs
}

#[test]
fn a_flipped_bit_gives_no_wrong_answer_and_is_found_and_mended() {
    let (mut fs, mut random) = (with_files(100), fastrand::Rng::with_seed(1));
    fs.options.access = Access::ReadOnly;
    let answers = |fs: &mut Fixture| {
        let answers = fs.open().and_then(|()| {
            let stat = |number| fs.resolve(name(number).as_bytes(), &Requester::default());
            Ok((listing(fs)?, (10..100).map(stat).collect::<Result<Vec<_>, _>>()?))
        });
        fs.crash();
        answers
    };
    let (truth, mut errors) = (answers(&mut fs).unwrap(), 0);
    for round in 0..rounds(40) {
        edit_file(&fs.layout.database(), |bytes| {
            // The header has fields that SQLite reads before it reads its page.
            let at = random.usize(..if round % 4 == 0 { 100 } else { bytes.len() });
            bytes[at] ^= 1 << random.u8(..8);
        });
        match answers(&mut fs) {
            Ok(answers) => assert!(answers == truth, "round {round}"),
            Err(error) => {
                assert!(error.is_damage() && error.errno() == libc::EIO, "round {round}: {error}");
                errors += 1;
            }
        }
        assert!(!fs.check_closed(false).is_clean(), "round {round}");
        assert!(fs.repair_closed(false).unwrap().is_clean(), "round {round}");
        assert!(answers(&mut fs).unwrap() == truth, "round {round}");
    }
    assert!(errors > 10);
}

#[test]
fn a_dead_page_that_has_not_changed_since_the_copy_costs_no_later_change() {
    let mut fs = with_files(300);
    fs.open().unwrap();
    fs.put("later", &noise(1, 5000));
    fs.volume.trim_log().unwrap();
    let truth = listing(&fs).unwrap();
    fs.crash();
    let page = tamper::root_page(&fs.layout.database(), "old_entries");
    edit_file(&fs.layout.database(), |bytes| bytes[page].fill(0));
    let report = fs.repair_closed(false).unwrap();
    assert!(report.is_clean() && report.repairs[0].contains("put back from its copy: 1"), "{report:#?}");
    fs.open().unwrap();
    assert_eq!(listing(&fs).unwrap(), truth);
}

#[test]
fn to_meet_a_damaged_page_costs_no_change_that_waits_for_its_commit() {
    let mut fs = with_files(300);
    let page = tamper::root_page(&fs.layout.database(), "old_xattrs");
    edit_file(&fs.layout.database(), |bytes| bytes[page.start + 2000] ^= 1);
    fs.open().unwrap();
    fs.put("later", &noise(1, 5000));
    let damaged = fs.ino(&format!(".snapshots/then/{}", name(0)));
    assert_eq!(fs.xattr(damaged, b"user.note").unwrap_err().errno(), libc::EIO);
    fs.fsync().unwrap();
    fs.crash();
    assert!(fs.repair_closed(false).unwrap().is_clean());
    fs.open().unwrap();
    fs.expect("later", &noise(1, 5000));
}

#[test]
fn a_copy_writes_what_has_changed_and_never_a_damaged_page() {
    let mut fs = with_files(30);
    fs.open().unwrap();
    for number in 0..100 {
        fs.set_xattr(Ino::ROOT, format!("user.{number}").as_bytes(), &noise(number, 60_000), 0, |_| true)
            .unwrap();
    }
    fs.close().unwrap();
    let (written, folder) = (Arc::new(Mutex::new(Vec::new())), fs.layout.backup());
    let seen = Arc::clone(&written);
    fs.options.disk.watcher = Some(Arc::new(move |step, path| {
        seen.lock().extend((step == Step::Create && path.starts_with(&folder)).then(|| path.to_owned()));
        Ok(())
    }));
    fs.open().unwrap();
    fs.put("later", b"a little");
    fs.close().unwrap();
    let bytes: u64 = written.lock().iter().map(|path| disk_usage(path)).sum();
    assert!(bytes > 0 && bytes < disk_usage(&fs.layout.backup()) / 10, "{bytes}");

    // Without the record of what has changed, the next copy has to read every page.
    edit_file(&fs.layout.database(), |bytes| bytes[500 * PAGE..][..PAGE].fill(1));
    let record = crate::meta::Database::files(&fs.layout.database())[2].clone();
    std::fs::remove_file(record).unwrap();
    let manifest = std::fs::read(fs.layout.backup().join("manifest")).unwrap();
    fs.open().unwrap();
    fs.put("last", b"a little more");
    fs.close().unwrap();
    assert!(std::fs::read(fs.layout.backup().join("manifest")).unwrap() == manifest);
    assert!(fs.repair_closed(false).unwrap().is_clean());
}

/// Killed, with twenty commits in its log.
fn with_a_long_log(finish: impl FnOnce(&Fixture)) -> Fixture {
    let mut fs = Fixture::new();
    for number in 0..20 {
        fs.put(&name(number), &noise(number, 5000));
        fs.fsync().unwrap();
    }
    finish(&fs);
    fs.crash_with_log();
    fs
}

#[test]
fn rot_in_the_log_is_not_taken_for_its_end() {
    let checkpoint = |fs: &Fixture| drop(fs.volume.db.image().unwrap().unwrap());
    // Over the header, in the middle, and in a last commit that the main file has already.
    for (permille, is_checkpointed) in [(0, false), (250, false), (999, true)] {
        let mut fs = with_a_long_log(|fs| _ = is_checkpointed.then(|| checkpoint(fs)));
        let log = crate::meta::Database::files(&fs.layout.database())[1].clone();
        edit_file(&log, |bytes| {
            let at = bytes.len() * permille / 1000;
            if at == 0 { bytes[..512].fill(0) } else { bytes[at] ^= 1 }
        });
        assert!(fs.open().is_err_and(|error| error.is_damage()), "{permille}");
        let report = fs.repair_closed(false).unwrap();
        assert!(report.is_clean() && !report.repairs.is_empty(), "{report:#?}");
        fs.open().unwrap();
        assert!(fs.figures().unique_bytes >= 20 * 5000, "{permille}: the bytes are kept, if not their names");
    }
}

#[test]
fn a_log_that_sqlite3_has_folded_in_costs_nothing() {
    let mut fs = with_a_long_log(|_| {});
    tamper::fold_log(&fs.layout.database());
    assert!(!fs.check_closed(false).is_clean() && fs.repair_closed(false).unwrap().is_clean());
    fs.open().unwrap();
    (0..20).for_each(|number| fs.expect(&name(number), &noise(number, 5000)));
}
