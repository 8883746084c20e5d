//! A clone of a folder takes many commits. These tests stop it in the middle, on the simulator's threads.

use std::rc::Rc;
use std::time::Duration;

use super::Fixture;
use crate::error::Result;
use crate::fs::Requester;
use crate::meta::{DatasetId, Ino};
use crate::progress::Progress;
use crate::testing::scheduler;

const FILES: u64 = 2500;

/// `meanwhile` runs once a part of the copy is durable.
fn interrupted(
    meanwhile: impl FnOnce(&Fixture, &Progress) + 'static,
    afterwards: impl FnOnce(&mut Fixture, Result<()>) + 'static,
) {
    scheduler::run(1, Duration::ZERO, move || {
        let (mut fs, progress) = (Rc::new(Fixture::new()), Rc::new(Progress::default()));
        fs.folder("", "tree");
        (0..FILES).for_each(|number| _ = fs.put(&format!("tree/{number}"), b"old"));
        fs.create_snapshot(b"before").unwrap();
        let other = scheduler::spawn("meanwhile", {
            let (fs, progress) = (Rc::clone(&fs), Rc::clone(&progress));
            move || {
                while progress.stage().done <= 2000 {
                    scheduler::sleep(Duration::from_micros(500));
                }
                assert!(fs.lookup(Ino::ROOT, b"copy").unwrap().is_none());
                meanwhile(&fs, &progress);
            }
        });
        let cloned = fs.clone_tree(fs.ino("tree"), (Ino::ROOT, b"copy"), &Requester::default(), &progress);
        other.join();
        afterwards(Rc::get_mut(&mut fs).unwrap(), cloned);
    });
}

fn assert_no_trace(fs: &Fixture) {
    assert!(fs.lookup(Ino::ROOT, b"copy").unwrap().is_none());
    assert_eq!((fs.figures().files, fs.volume.db.lock().snapshots_and_pins().unwrap().len()), (FILES, 1));
}

#[test]
fn it_is_of_one_moment_while_others_write() {
    let change = |fs: &Fixture, progress: &Progress| {
        let last = super::tree::list(fs, fs.ino("tree")).unwrap().pop().unwrap();
        fs.write_all(last.inode.ino, 0, b"new");
        fs.put("tree/added", b"new");
        assert!(progress.stage().done < FILES, "the writes have waited for the clone");
    };
    interrupted(change, |fs, cloned| {
        cloned.unwrap();
        (0..FILES).for_each(|number| fs.expect(&format!("copy/{number}"), b"old"));
        assert_eq!(fs.figures().files, 2 * FILES + 1);
    });
}

#[test]
fn no_snapshot_has_a_part_of_it() {
    let take = |fs: &Fixture, _: &Progress| {
        assert_eq!(fs.snapshots(DatasetId::WHOLE).unwrap().len(), 1);
        fs.create_snapshot(b"during").unwrap();
    };
    interrupted(take, |fs, _| fs.expect(".snapshots/during/copy/7", b"old"));
}

#[test]
fn it_can_be_called_off() {
    interrupted(
        |_, progress| progress.cancel(),
        |fs, cloned| {
            assert_eq!(cloned.unwrap_err().errno(), libc::ECANCELED);
            assert_no_trace(fs);
        },
    );
}

#[test]
fn after_a_crash_it_is_out_of_sight_and_then_gone() {
    interrupted(
        |fs, _| fs.shut_down(),
        |fs, cloned| {
            assert!(cloned.is_err());
            fs.crash();
            assert!(fs.check_closed(true).is_clean());
            fs.options.access = crate::meta::Access::ReadOnly;
            fs.open().unwrap();
            assert!(
                fs.volume.db.lock().drafts().unwrap().len() == 1 && fs.differences("before", None).is_empty()
            );
            fs.options.access = crate::meta::Access::ReadWrite;
            fs.reopen();
            assert_no_trace(fs);
        },
    );
}
