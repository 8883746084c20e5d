//! A rollback and a purge take many commits. These tests meet them in the middle, on the simulator's threads.

use std::cell::RefCell;
use std::fs::File;
use std::path::Path;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use super::Fixture;
use crate::budget::Budget;
use crate::error::{Error, Result};
use crate::fs::steps::Intent;
use crate::fs::{Changes, Outdated, Purpose, Replace};
use crate::meta::{DatasetId, Ino};
use crate::progress::Progress;
use crate::settings::Settings;
use crate::store::{Act, Disk, Space, Step, Watcher};
use crate::testing::scheduler;
use crate::volume::Options;

const FILES: u64 = 600;

type Command = fn(&Fixture, &Progress) -> Result<()>;

fn roll_back(fs: &Fixture, progress: &Progress) -> Result<()> {
    let snapshot = fs.snapshot_ref(DatasetId::WHOLE, b"then")?;
    fs.roll_back((b"top/tree", &snapshot), progress, &|_| {}).map(drop)
}

fn purge(fs: &Fixture, progress: &Progress) -> Result<()> {
    fs.purge(b"top/tree", progress, &|_| {}).map(drop)
}

fn is_under_way(fs: &Fixture) -> bool {
    fs.volume.db.lock().intent().unwrap().is_some()
}

/// `meanwhile` runs once a part of the command is durable.
fn interrupted(
    (command, disk): (Command, Disk),
    meanwhile: impl FnOnce(&Fixture, &Progress) + 'static,
    afterwards: impl FnOnce(&mut Fixture, Result<()>) + 'static,
) {
    scheduler::run(1, Duration::ZERO, move || {
        let options = Options { disk, budget: Budget::with_spare(8 << 20), ..Options::default() };
        let (mut fs, progress) =
            (Rc::new(Fixture::with(&Settings::default(), options)), Rc::new(Progress::default()));
        let (top, tree) = (fs.folder("", "top"), fs.folder("top", "tree"));
        fs.folder("top/tree", "folder");
        ["top/tree/kept", "top/tree/folder/inner"].into_iter().for_each(|path| _ = fs.put(path, b"old"));
        let files = Vec::from_iter((0..FILES).map(|number| fs.put(&format!("top/tree/{number}"), b"old")));
        fs.link(files[0], top, b"link").unwrap();
        fs.create_snapshot(b"then").unwrap();
        files.into_iter().for_each(|file| fs.write_all(file, 0, b"new"));
        fs.rename((tree, b"folder"), (tree, b"renamed"), Replace::Never).unwrap();
        fs.lookup(top, b"tree").unwrap();
        let other = scheduler::spawn("meanwhile", {
            let (fs, progress) = (Rc::clone(&fs), Rc::clone(&progress));
            move || {
                while !is_under_way(&fs) || progress.stage().done < FILES / 2 {
                    scheduler::sleep(Duration::from_micros(100));
                }
                meanwhile(&fs, &progress);
            }
        });
        let made = command(&fs, &progress);
        other.join();
        afterwards(Rc::get_mut(&mut fs).unwrap(), made);
    });
}

fn assert_rolled_back(fs: &Fixture) {
    (0..FILES).for_each(|number| fs.expect(&format!("top/tree/{number}"), b"old"));
    fs.expect("top/tree/folder/inner", b"old");
    let names = super::tree::list(fs, fs.ino("top/tree")).unwrap();
    assert!(names.iter().all(|it| it.name != b"renamed" && !it.name.starts_with(b".")));
}

fn assert_purged(fs: &Fixture) {
    assert!(
        ["top/tree", ".snapshots/then/top/tree"]
            .iter()
            .all(|path| fs.resolve(path.as_bytes(), &Default::default()).is_err())
    );
    assert_eq!(
        (fs.figures().files, fs.snapshots(DatasetId::WHOLE).unwrap()[0].files),
        (1, 1),
        "only the link is left"
    );
    assert!(fs.volume.db.lock().totals.purges.0 > 0);
}

#[test]
fn nobody_waits_who_works_elsewhere() {
    for command in [roll_back, purge] {
        let work = |fs: &Fixture, _: &Progress| {
            let file = fs.put("top/beside", b"text");
            fs.open_file(file, Purpose::Writing).and_then(|_| fs.fsync()).unwrap();
            let unnamed = fs.lookup(fs.put("top/unnamed", b"text"), b".").unwrap().unwrap().ino;
            fs.remove(fs.ino("top"), b"unnamed", false).unwrap();
            fs.change(unnamed, Changes { size: Some(1), ..Changes::default() }).unwrap();
            let truncation = Changes { size: Some(3), is_by_descriptor: true, ..Changes::default() };
            fs.change(fs.ino("top/link"), truncation).unwrap();
            assert!(is_under_way(fs));
        };
        interrupted((command, Disk::default()), work, |fs, made| {
            made.unwrap();
            fs.expect("top/beside", b"text");
        });
    }
}

#[test]
fn a_change_below_the_path_or_on_the_way_comes_after_it() {
    let changes: [fn(&Fixture); 3] = [
        |fs| _ = fs.put("top/tree/added", b""),
        |fs| _ = fs.open_file(fs.ino("top/tree/kept"), Purpose::Writing).unwrap(),
        |fs| {
            fs.lookup(Ino::ROOT, b"top").unwrap();
            fs.rename((Ino::ROOT, b"top"), (Ino::ROOT, b"top"), Replace::Allowed).unwrap();
        },
    ];
    for change in changes {
        let work = move |fs: &Fixture, _: &Progress| {
            change(fs);
            assert!(!is_under_way(fs));
        };
        interrupted((roll_back, Disk::default()), work, |fs, made| {
            made.map(|()| assert_rolled_back(fs)).unwrap()
        });
    }
}

#[test]
fn whoever_has_waited_for_a_file_that_was_replaced_looks_again() {
    let calls: [fn(&Fixture, Ino) -> Result<()>; 2] = [
        |fs, file| fs.open_file(file, Purpose::Writing).map(drop),
        |fs, file| fs.change(file, Changes { mode: Some(0o600), ..Changes::default() }).map(drop),
    ];
    for (call, name) in calls.into_iter().flat_map(|call| [0, FILES - 1].map(|name| (call, name))) {
        let work = move |fs: &Fixture, _: &Progress| {
            // The first has lost its name by now, and has another outside.
            let file = if name == 0 { fs.ino("top/link") } else { fs.ino(&format!("top/tree/{name}")) };
            fs.lookup(file, b".").unwrap();
            assert_eq!(call(fs, file).unwrap_err().errno(), libc::ESTALE);
        };
        interrupted((roll_back, Disk::default()), work, |_, made| made.unwrap());
    }
}

#[test]
fn the_kernel_is_told_of_a_folder_that_it_has_seen_half_filled() {
    let command: Command = |fs, progress| {
        let top = fs.ino("top");
        fs.rename((top, b"tree"), (top, b"away"), Replace::Never).unwrap();
        let (snapshot, told) = (fs.snapshot_ref(DatasetId::WHOLE, b"then")?, RefCell::new(Vec::new()));
        fs.roll_back((b"top/tree", &snapshot), progress, &|outdated| {
            if let Outdated::Name(folder, name) = outdated {
                told.borrow_mut().push((folder, name.to_vec()));
            }
        })?;
        let tree = fs.ino("top/tree");
        let last = super::tree::list(fs, tree).unwrap().into_iter().max_by_key(|it| it.inode.ino).unwrap();
        assert!(told.borrow().contains(&(tree, last.name)));
        Ok(())
    };
    let look = |fs: &Fixture, _: &Progress| _ = fs.lookup(fs.ino("top"), b"tree").unwrap().unwrap();
    interrupted((command, Disk::default()), look, |_, made| made.unwrap());
}

#[test]
fn once_it_has_begun_it_cannot_be_called_off() {
    interrupted(
        (purge, Disk::default()),
        |_, progress| progress.cancel(),
        |fs, made| made.map(|()| assert_purged(fs)).unwrap(),
    );
}

#[test]
fn the_next_mount_finishes_a_rollback_and_keeps_what_was_synced_meanwhile() {
    let write = |fs: &Fixture, _: &Progress| {
        fs.write_all(fs.ino("top/tree/kept"), 0, b"synced");
        fs.fsync().map(|()| fs.shut_down()).unwrap();
    };
    interrupted((roll_back, Disk::default()), write, |fs, made| {
        assert!(made.is_err());
        fs.crash();
        assert!(fs.check_closed(true).is_clean());
        fs.open().unwrap();
        assert_rolled_back(fs);
        fs.expect("top/tree/kept", b"synced");
        assert!(!is_under_way(fs) && fs.snapshots(DatasetId::WHOLE).unwrap().len() == 2);
    });
}

#[test]
fn the_next_mount_finishes_a_purge() {
    interrupted(
        (purge, Disk::default()),
        |fs, _| fs.shut_down(),
        |fs, made| {
            assert!(made.is_err());
            fs.crash();
            assert!(fs.check_closed(true).is_clean());
            fs.open().map(|()| assert_purged(fs)).unwrap();
        },
    );
}

#[derive(Default)]
struct Filling(AtomicBool);

impl Watcher for Filling {
    fn step(&self, _: Step<'_>, _: &Path, _: Option<&File>, act: Act<'_>) -> std::io::Result<()> {
        act()
    }

    fn space(&self) -> Option<Space> {
        Some(Space { total: 1 << 40, free: if self.0.load(Relaxed) { 0 } else { 1 << 39 } })
    }
}

#[test]
fn on_a_disk_that_fills_it_says_so_and_no_later_mount_goes_on_with_it() {
    let disk = Arc::new(Filling::default());
    let (watcher, filler) = (Some(Arc::clone(&disk) as _), Arc::clone(&disk));
    interrupted(
        (roll_back, Disk { watcher }),
        move |_, _| filler.0.store(true, Relaxed),
        move |fs, made| {
            assert!(matches!(&made, Err(Error::Partial(it)) if it.contains("`before-rollback-")), "{made:?}");
            disk.0.store(false, Relaxed);
            fs.put("top/tree/later", b"text");
            fs.reopen();
            fs.expect("top/tree/later", b"text");
            roll_back(fs, &Progress::default()).map(|()| assert_rolled_back(fs)).unwrap();
        },
    );
}

#[test]
fn the_kernel_is_told_of_each_name_that_a_failed_command_has_removed() {
    let command: Command = |fs, progress| {
        let (tree, told) = (fs.ino("top/tree"), RefCell::new(Vec::new()));
        let names = Vec::from_iter((0..FILES).map(|number| number.to_string().into_bytes()));
        let snapshot = fs.snapshot_ref(DatasetId::WHOLE, b"then")?;
        let before = Vec::from_iter(names.iter().map(|name| fs.lookup(tree, name).unwrap().unwrap().ino));
        let made = fs.roll_back((b"top/tree", &snapshot), progress, &|outdated| {
            if let Outdated::Name(folder, name) = outdated {
                told.borrow_mut().push((folder, name.to_vec()));
            }
        });
        let now = |name: &[u8]| fs.lookup(tree, name).unwrap().map(|it| it.ino);
        let changed =
            Vec::from_iter(names.into_iter().zip(before).filter(|(name, ino)| now(name) != Some(*ino)));
        assert!(!changed.is_empty() && changed.into_iter().all(|it| told.borrow().contains(&(tree, it.0))));
        made.map(drop)
    };
    let fail = |fs: &Fixture, _: &Progress| fs.shut_down();
    interrupted((command, Disk::default()), fail, |fs, made| {
        assert!(made.is_err());
        fs.crash();
        fs.open().map(|()| assert_rolled_back(fs)).unwrap();
    });
}

#[test]
fn a_purge_lets_the_log_be_emptied_while_it_removes() {
    let look = |fs: &Fixture, _: &Progress| {
        while fs.figures().files > FILES / 2 {
            scheduler::sleep(Duration::from_micros(100));
        }
        assert!(fs.volume.trim_log().unwrap() && is_under_way(fs));
    };
    interrupted((purge, Disk::default()), look, |fs, made| made.map(|()| assert_purged(fs)).unwrap());
}

#[test]
fn a_caller_who_is_killed_stops_waiting_and_changes_nothing() {
    let work = |fs: &Fixture, _: &Progress| {
        crate::interrupt::flag().store(true, Relaxed);
        let refused = fs.remove(fs.ino("top/tree"), b"kept", false);
        crate::interrupt::flag().store(false, Relaxed);
        assert!(refused.unwrap_err().errno() == libc::EINTR && is_under_way(fs));
    };
    interrupted((roll_back, Disk::default()), work, |fs, made| {
        made.map(|()| fs.expect("top/tree/kept", b"old")).unwrap()
    });
}

#[test]
fn the_kernel_is_told_when_a_folder_gives_up_its_made_up_name() {
    let fs = Fixture::new();
    let top = fs.folder("", "top");
    fs.folder("top", "folder");
    fs.create_snapshot(b"then").unwrap();
    fs.rename((top, b"folder"), (top, b"renamed"), Replace::Never).unwrap();
    fs.lookup(Ino::ROOT, b"top").unwrap();
    let (snapshot, told) = (fs.snapshot_ref(DatasetId::WHOLE, b"then").unwrap(), RefCell::new(Vec::new()));
    let notify = |outdated: Outdated<'_>| {
        if let Outdated::Name(_, name) = outdated
            && name.starts_with(b".moving-")
        {
            told.borrow_mut().push(name.to_vec());
        }
    };
    fs.roll_back((b"top", &snapshot), &Progress::default(), &notify).unwrap();
    assert!(matches!(&told.borrow()[..], [given, taken] if given == taken), "{told:?}");
}

#[test]
fn intents_are_recorded_as_the_format_says() {
    let intents = [
        Intent::Rollback { path: b"a".into(), snapshot: 1, saved: 2 },
        Intent::Purge { path: b"b".into() },
        Intent::DeleteDataset { name: b"c".into() },
    ];
    assert_eq!(
        serde_json::to_string(&intents).unwrap(),
        r#"[{"rollback":{"path":[97],"snapshot":1,"saved":2}},{"purge":{"path":[98]}},{"delete_dataset":{"name":[99]}}]"#
    );
}
