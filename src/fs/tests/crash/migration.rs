//! A migration that is cut short, or finds the disk full, at each of its steps.

use std::collections::HashSet;
use std::io;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use parking_lot::Mutex;

use super::power::{self, Power};
use super::{Plan, Recorder};
use crate::fs::tests::Fixture;
use crate::fs::tests::migration::released;
use crate::fs::tests::script::{Listing, listing};
use crate::meta::Access;
use crate::store::Step;

fn shown(fs: &mut Fixture, access: Access) -> Listing {
    fs.options.access = access;
    fs.open().unwrap();
    let shown = listing(fs).unwrap();
    fs.crash();
    shown
}

#[test]
fn a_power_cut_at_any_step_leaves_a_store_that_opens_whole() {
    let mut fs = released();
    let whole = shown(&mut fs, Access::ReadOnly);
    let (power, plan) = (Power::new(fs.layout.folder()), Plan { cuts: true, ..Plan::default() });
    let recorder = Arc::new(Mutex::new(Recorder { power, states: 0..=0, steps: 0, plan, cuts: Vec::new() }));
    let watcher = Arc::clone(&recorder);
    fs.options.disk.watcher = Some(Arc::new(move |step, path| watcher.lock().step(step, path)));
    fs.options.access = Access::ReadWrite;
    fs.open().unwrap();
    fs.close().unwrap();

    let (cuts, mut seen) = (std::mem::take(&mut recorder.lock().cuts), HashSet::new());
    for cut in cuts.iter().filter(|cut| seen.insert(&cut.image)) {
        println!("{}", cut.when);
        let mut fs = Fixture::unopened(Default::default());
        power::unpack(&cut.image, fs.layout.root());
        assert_eq!(shown(&mut fs, Access::ReadOnly), whole);
        assert_eq!(shown(&mut fs, Access::ReadWrite), whole);
    }
    assert!(seen.len() > 20);
}

#[test]
fn a_full_disk_at_any_step_leaves_a_store_that_opens_whole() {
    let whole = shown(&mut released(), Access::ReadOnly);
    for writes in 0.. {
        let (mut fs, room) = (released(), AtomicUsize::new(writes));
        fs.options.disk.watcher = Some(Arc::new(move |step: Step<'_>, _: &Path| {
            let fits = !matches!(step, Step::Write | Step::Create)
                || room.fetch_update(Relaxed, Relaxed, |left| left.checked_sub(1)).is_ok();
            if fits { Ok(()) } else { Err(io::Error::from_raw_os_error(libc::ENOSPC)) }
        }));
        let Err(error) = fs.open() else { return assert!(writes > 3) };
        let message = error.to_string();
        assert!(
            message.contains("no room") || message.contains("No space"),
            "after {writes} writes: {message}"
        );
        assert!(!fs.layout.migrated().exists());
        assert_eq!(shown(&mut fs, Access::ReadOnly), whole);
        fs.options.disk.watcher = None;
        assert_eq!(shown(&mut fs, Access::ReadWrite), whole);
    }
}
