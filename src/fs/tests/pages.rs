//! Damage to the pages of the database and to its copy, each of which mends the other.

use std::fs;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use parking_lot::Mutex;

use super::damage::edit_file;
use super::tree::Tree;
use super::{Fixture, copy_tree, files_in};
use crate::meta::{Access, Database, Ino, PAGE, tamper};
use crate::progress::Progress;
use crate::store::{Layout, Step, disk_usage};
use crate::testing::noise;
use crate::volume::backup::Effort;

pub fn name(number: u64) -> String {
    format!("file number {number}")
}

/// Closed, with a history.
pub fn with_files(count: u64) -> Fixture {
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

/// How the last mount of a store has ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum End {
    Unmount,
    /// With commits that only the journal has copied.
    CrashWhenIdle,
    /// With later ones in the log too.
    CrashWhenBusy,
}

/// A store to damage again and again.
struct Subject {
    fs: Fixture,
    truth: Tree,
    /// Its main file before the last mount.
    older: Vec<u8>,
}

impl Subject {
    fn new(end: End) -> Self {
        let mut fs = with_files(100);
        let older = fs::read(fs.layout.database()).unwrap();
        fs.open().unwrap();
        (50..80).for_each(|number| fs.delete(&name(number)));
        fs.put("later", &noise(1, 5000));
        fs.volume.trim_log().unwrap();
        if end == End::CrashWhenBusy {
            fs.put("last", &noise(2, 5000));
            fs.fsync().unwrap();
        }
        let truth = Tree::read(&fs).unwrap();
        if end == End::Unmount {
            fs.close().unwrap()
        } else {
            fs.crash_with_log()
        }
        copy_tree(fs.layout.root(), &fs.layout.root().with_extension("original"));
        Self { fs, truth, older }
    }

    /// The store must show the truth with no command, and be whole again after one mount. Gives its count of mends.
    #[track_caller]
    fn survives(&mut self, what: &str, damage: impl FnOnce(&Fixture, &[u8])) -> u64 {
        let Self { fs, truth, older } = self;
        let root = fs.layout.root().to_owned();
        fs::remove_dir_all(&root).unwrap();
        copy_tree(&root.with_extension("original"), &root);
        fs::create_dir_all(root.join("packs/open")).unwrap();
        fs.layout = Layout::new(&root);
        damage(fs, older);

        let (damaged, mut mended) = (files_in(&root), 0);
        for access in [Access::ReadOnly, Access::ReadWrite] {
            assert!(files_in(&root) == damaged, "{what}");
            fs.options.access = access;
            fs.open().unwrap_or_else(|error| panic!("{what}: {error}"));
            assert_eq!(Tree::read(fs).unwrap(), *truth, "{what}");
            if access == Access::ReadWrite {
                // As the scrub would, for what no call has read.
                assert!(fs.check(true, &Progress::default()).unwrap().is_clean(), "{what}");
                mended = fs.figures().mended_metadata;
            }
            fs.close().unwrap();
        }
        let report = fs.check_closed(true);
        assert!(report.is_clean(), "{what}: {report:#?}");
        mended
    }
}

#[test]
fn any_page_may_be_garbage_unreadable_or_stale() {
    for end in [End::Unmount, End::CrashWhenIdle, End::CrashWhenBusy] {
        let (mut subject, mut stale) = (Subject::new(end), 0);
        let now = fs::read(subject.fs.layout.database()).unwrap();
        for start in (0..now.len()).step_by(PAGE) {
            let (page, what) = (start..start + PAGE, &format!("page {} after {end:?}", start / PAGE));
            let mut counts = vec![subject.survives(what, |fs, _| match start / PAGE % 2 {
                0 => {
                    edit_file(&fs.layout.database(), |it| it[start..][..512].copy_from_slice(&noise(1, 512)))
                }
                _ => fs.dead_sectors.kill(&fs.layout.database(), start as u64..start as u64 + 1),
            })];
            if subject.older.get(page.clone()).is_some_and(|old| *old != now[page.clone()]) {
                stale += 1;
                counts.push(subject.survives(what, |fs, older| {
                    edit_file(&fs.layout.database(), |it| it[page.clone()].copy_from_slice(&older[page]));
                }));
            }
            // A page that the log has too is never read.
            assert!(
                counts.iter().all(|count| *count == 1 || (end == End::CrashWhenBusy && *count == 0)),
                "{what}: {counts:?}"
            );
        }
        assert!(stale > 5);
    }
}

#[test]
fn the_main_file_may_be_lost_cut_short_or_stale_as_a_whole() {
    for end in [End::Unmount, End::CrashWhenIdle, End::CrashWhenBusy] {
        let mut subject = Subject::new(end);
        let mut edited = |what: &str, edit: fn(&mut Vec<u8>, &[u8])| {
            subject.survives(what, |fs, older| edit_file(&fs.layout.database(), |it| edit(it, older)))
        };
        assert!(edited("empty", |it, _| it.clear()) > 10);
        assert!(edited("short", |it, _| it.truncate(20_000)) > 10);
        assert!(edited("garbage", |it, _| *it = noise(1, 256 << 10)) > 10);
        assert!(edited("stale", |it, older| *it = older.to_vec()) > 0);
        assert!(subject.survives("lost", |fs, _| fs::remove_file(fs.layout.database()).unwrap()) > 10);
    }
    let mut subject = Subject::new(End::Unmount);
    let lose_all =
        |fs: &Fixture, _: &[u8]| Database::destroy(&fs.layout.database(), &Default::default()).unwrap();
    assert!(subject.survives("lost with its kin", lose_all) > 10);
}

#[test]
fn any_file_of_the_copy_may_be_garbage_unreadable_or_lost_and_so_may_the_format() {
    for end in [End::Unmount, End::CrashWhenIdle, End::CrashWhenBusy] {
        let mut subject = Subject::new(end);
        let root = subject.fs.layout.root().to_owned();
        let others = ["format", "meta.db-forms"].map(|name| root.join(name));
        for path in files_in(&root.join("backup")).into_keys().chain(others) {
            let what = &format!("{path:?} after {end:?}");
            let counts = [
                subject.survives(what, |_, _| edit_file(&path, |it| *it = noise(1, it.len()))),
                subject.survives(what, |fs, _| fs.dead_sectors.kill(&path, 0..1)),
                subject.survives(what, |_, _| fs::remove_file(&path).unwrap()),
            ];
            subject.fs.dead_sectors.revive();
            assert!(
                path.ends_with("meta.db-forms") || counts.iter().all(|count| *count > 0),
                "{what}: {counts:?}"
            );
        }
        for format in ["oncefs store, format 1\n", "oncefs store, format 2\n"] {
            assert_eq!(subject.survives(format, |fs, _| fs::write(fs.layout.format(), format).unwrap()), 1);
        }
    }
}

#[test]
fn an_older_copy_or_that_of_another_store_overwrites_nothing() {
    let (mut subject, other) = (Subject::new(End::Unmount), with_files(10));
    let take_copy = |fs: &Fixture, other: &Fixture| {
        fs::remove_dir_all(fs.layout.backup()).unwrap();
        copy_tree(&other.layout.backup(), &fs.layout.backup());
    };
    subject.survives("another copy", |fs, _| take_copy(fs, &other));

    // One that began as this store, and has gone further.
    let (Subject { mut fs, truth, .. }, mut fork) = (subject, Fixture::unopened(Default::default()));
    copy_tree(fs.layout.root(), fork.layout.root());
    fork.open().unwrap();
    for number in 0..20 {
        fork.put(&number.to_string(), b"bytes");
        fork.commit();
    }
    fork.close().unwrap();
    take_copy(&fs, &fork);
    assert!(fs.open().unwrap_err().to_string().contains("another store's"));
    fs.repair_closed(false).unwrap();
    fs.open().unwrap();
    assert_eq!(Tree::read(&fs).unwrap(), truth);

    // With the page of totals gone too, only the forms can tell that the copy is behind.
    let mut fs = with_files(10);
    let old = fs.layout.root().with_extension("copy");
    copy_tree(&fs.layout.backup(), &old);
    fs.open().unwrap();
    fs.put("later", b"bytes");
    fs.close().unwrap();
    copy_tree(&old, &fs.layout.backup());
    edit_file(&fs.layout.database(), |it| it[2 * PAGE..][..PAGE].fill(1));
    assert!(fs.open().unwrap_err().is_damage());
    fs.repair_closed(false).unwrap();
    fs.open().unwrap();
    fs.expect("later", b"bytes");
}

#[test]
fn a_stale_page_gives_an_error_if_the_copy_is_lost_too() {
    let Subject { mut fs, older, .. } = Subject::new(End::Unmount);
    let page = tamper::root_page(&fs.layout.database(), "blocks");
    edit_file(&fs.layout.database(), |it| it[page.clone()].copy_from_slice(&older[page]));
    fs::remove_dir_all(fs.layout.backup()).unwrap();
    assert!(fs.open().is_err_and(|error| error.is_damage()));
    fs.repair_closed(false).unwrap();
    fs.open().unwrap();
    fs.expect("later", &noise(1, 5000));
}

#[test]
fn a_page_is_put_back_under_a_mount_and_costs_no_change_that_waits_for_its_commit() {
    let mut fs = with_files(300);
    let page = tamper::root_page(&fs.layout.database(), "old_xattrs");
    fs.open().unwrap();
    fs.put("later", &noise(1, 5000));
    let right = fs::read(fs.layout.database()).unwrap();
    edit_file(&fs.layout.database(), |bytes| bytes[page.start + 2000] ^= 1);
    assert_eq!(fs.xattr(fs.ino(&format!(".snapshots/then/{}", name(1))), b"user.note").unwrap(), [1]);
    assert!(fs::read(fs.layout.database()).unwrap() == right);
    fs.reopen();
    fs.expect("later", &noise(1, 5000));
    assert_eq!(fs.figures().mended_metadata, 1);
}

/// Open, with a switch that makes every change to the copy fail.
pub fn with_failing_copy(mut fs: Fixture) -> (Fixture, Arc<AtomicBool>) {
    let (fails, backup) = (Arc::new(AtomicBool::new(false)), fs.layout.backup());
    let switch = Arc::clone(&fails);
    fs.options.disk.watcher = Some(Arc::new(move |_: Step<'_>, path: &Path| {
        match fails.load(Relaxed) && path.starts_with(&backup) {
            true => Err(std::io::Error::from_raw_os_error(libc::EIO)),
            false => Ok(()),
        }
    }));
    fs.open().unwrap();
    switch.store(true, Relaxed);
    (fs, switch)
}

#[test]
fn a_copy_that_has_fallen_behind_is_reported_and_undoes_nothing() {
    let (mut fs, fails) = with_failing_copy(with_files(100));
    fs.put("later", &noise(1, 5000));
    assert!(fs.gc(&Progress::default()).unwrap().copy_failure.is_some_and(|why| why.contains("os error 5")));
    assert!(fs.figures().copy_failure.is_some());
    let truth = Tree::read(&fs).unwrap();
    fs.reopen();
    assert!(fs.figures().copy_failure.is_some());
    assert_eq!(Tree::read(&fs).unwrap(), truth);

    fails.store(false, Relaxed);
    assert!(fs.volume.try_back_up(Effort::Usual) && fs.figures().copy_failure.is_none());
    fs.close().unwrap();
    fs::remove_file(fs.layout.database()).unwrap();
    fs.open().unwrap();
    assert_eq!(Tree::read(&fs).unwrap(), truth);
}

#[test]
fn a_copy_that_has_fallen_behind_never_passes_for_a_lost_database() {
    let (mut fs, fails) = with_failing_copy(with_files(100));
    fs.put("later", &noise(1, 5000));
    fs.close().unwrap();
    fails.store(false, Relaxed);
    fs::remove_file(fs.layout.database()).unwrap();
    assert!(fs.open().unwrap_err().is_damage());
    assert!(fs.repair_closed(false).unwrap().repairs[0].contains("undone"));
    fs.open().unwrap();
    fs.expect(&name(99), &noise(99, 50));
}

#[test]
fn a_copy_writes_what_has_changed() {
    let mut fs = with_files(30);
    fs.open().unwrap();
    for number in 0..100 {
        fs.set_xattr(Ino::ROOT, format!("user.{number}").as_bytes(), &noise(number, 60_000), 0, |_| true)
            .unwrap();
    }
    fs.close().unwrap();
    let (written, folder) = (Arc::new(Mutex::new(0)), fs.layout.backup());
    let seen = Arc::clone(&written);
    fs.options.disk.watcher = Some(Arc::new(move |step: Step<'_>, path: &Path| {
        if let Step::Write { parts, .. } = step
            && path.starts_with(&folder)
        {
            *seen.lock() += parts.iter().map(|part| part.len() as u64).sum::<u64>();
        }
        Ok(())
    }));
    // The second time it does not know what has changed, and has to compare.
    for is_behind in [false, true] {
        if is_behind {
            tamper::run(&fs.layout.database(), "UPDATE inodes SET uid = 7");
        }
        fs.open().unwrap();
        fs.put(&is_behind.to_string(), b"a little");
        fs.close().unwrap();
        let bytes = std::mem::take(&mut *written.lock());
        assert!(bytes > 0 && bytes < disk_usage(&fs.layout.backup()) / 10, "{bytes}");
    }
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

fn spoil_log(fs: &Fixture, permille: usize) {
    edit_file(&Database::files(&fs.layout.database())[1], |bytes| {
        let at = bytes.len() * permille / 1000;
        if at == 0 { bytes[..512].fill(0) } else { bytes[at] ^= 1 }
    });
}

#[test]
fn rot_in_the_log_is_not_taken_for_its_end_and_nor_is_its_loss() {
    for permille in [Some(0), Some(500), None] {
        let mut fs = with_a_long_log(|_| {});
        match permille {
            Some(permille) => spoil_log(&fs, permille),
            None => fs::remove_file(&Database::files(&fs.layout.database())[1]).unwrap(),
        }
        assert!(fs.open().is_err_and(|error| error.is_damage()), "{permille:?}");
        assert!(fs.repair_closed(false).unwrap().repairs[0].contains("undone"));
        fs.open().unwrap();
        assert!(
            fs.figures().unique_bytes >= 20 * 5000,
            "{permille:?}: the bytes are kept, if not their names"
        );
        (0..if permille > Some(0) { 8 } else { 0 }).for_each(|it| fs.expect(&name(it), &noise(it, 5000)));
    }
}

#[test]
fn a_lost_write_of_the_header_of_the_log_is_noticed() {
    let mut fs = with_a_long_log(|fs| {
        let log = &Database::files(&fs.layout.database())[1];
        let header = fs::read(log).unwrap()[..512].to_vec();
        fs.volume.db.checkpoint(u64::MAX).unwrap();
        for number in 20..22 {
            fs.put(&name(number), &noise(number, 5000));
            fs.fsync().unwrap();
        }
        edit_file(log, |bytes| bytes[..512].copy_from_slice(&header));
    });
    assert!(fs.open().unwrap_err().is_damage());
    fs.repair_closed(false).unwrap();
    fs.open().unwrap();
    (0..20).for_each(|number| fs.expect(&name(number), &noise(number, 5000)));
    assert_eq!(fs.figures().unique_bytes, 22 * 5000);
}

#[test]
fn a_torn_first_commit_over_an_older_log_is_no_damage() {
    for frames in 1..4 {
        let mut fs = with_a_long_log(|fs| {
            let log = &Database::files(&fs.layout.database())[1];
            let older = fs::read(log).unwrap();
            fs.volume.db.checkpoint(u64::MAX).unwrap();
            fs.put("later", &noise(99, 5000));
            fs.fsync().unwrap();
            let torn = 32 + frames * (24 + PAGE) + 100;
            edit_file(log, |bytes| bytes[torn..].copy_from_slice(&older[torn..]));
        });
        fs.open().unwrap();
        (0..20).for_each(|number| fs.expect(&name(number), &noise(number, 5000)));
    }
}

#[test]
fn stale_forms_do_no_harm_while_the_copy_is_behind() {
    let mut fs = with_files(100);
    let path = Database::files(&fs.layout.database())[2].clone();
    let stale = fs::read(&path).unwrap();
    fs.open().unwrap();
    (50..80).for_each(|number| fs.delete(&name(number)));
    let truth = Tree::read(&fs).unwrap();
    fs.close().unwrap();
    let (fs, fails) = with_failing_copy(fs);
    fs.volume.db.backup().unwrap().distrust([], "a test".into());
    fs::write(path, stale).unwrap();
    assert_eq!(Tree::read(&fs).unwrap(), truth);
    fails.store(false, Relaxed);
}

#[test]
fn rot_in_a_log_that_the_copy_has_taken_costs_nothing() {
    for permille in [0, 500, 999] {
        let mut fs = with_a_long_log(|fs| fs.volume.db.checkpoint(u64::MAX).unwrap());
        spoil_log(&fs, permille);
        fs.open().unwrap();
        (0..20).for_each(|number| fs.expect(&name(number), &noise(number, 5000)));
    }
}

#[test]
fn a_log_that_sqlite3_has_folded_in_costs_nothing() {
    let mut fs = with_a_long_log(|_| {});
    tamper::fold_log(&fs.layout.database());
    assert!(fs.open().is_err() && !fs.repair_closed(false).unwrap().repairs[0].contains("undone"));
    fs.open().unwrap();
    (0..20).for_each(|number| fs.expect(&name(number), &noise(number, 5000)));
}
