//! Linux reports a failed write to one sync only, so whichever meets it must halt the store.

use std::io;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use super::Fixture;
use crate::settings::Settings;
use crate::store::{Disk, Step, pack};
use crate::testing::noise;
use crate::volume::Options;

#[test]
fn a_failure_that_only_an_early_sync_met_fails_the_next_fsync() {
    let has_failed = AtomicBool::new(false);
    let fail_once = move |step: Step<'_>, path: &Path| {
        let is_due =
            matches!(step, Step::Sync) && path.ends_with("open/1") && !has_failed.swap(true, Relaxed);
        if is_due { Err(io::Error::from_raw_os_error(libc::EIO)) } else { Ok(()) }
    };
    let options = Options { disk: Disk { watcher: Some(Arc::new(fail_once)) }, ..Options::default() };
    let fs = Fixture::with(&Settings::default(), options);
    let ino = fs.put("large", &noise(1, pack::TARGET_SIZE as usize + (2 << 20)));
    fs.volume.guard(&fs.volume.lock_files([ino])).flush().unwrap();
    fs.volume.blocks.flush().unwrap();

    // It returns only on a failure.
    fs.volume.run_early_syncs();
    assert_eq!(fs.fsync().unwrap_err().errno(), libc::EROFS);
}

#[test]
fn a_checkpoint_waits_for_a_scan_and_its_failure_fails_that_commit() {
    let is_failing = Arc::new(AtomicBool::new(false));
    let failing = Arc::clone(&is_failing);
    let fail_once = move |step: Step<'_>, path: &Path| {
        let is_due = matches!(step, Step::Sync) && path.ends_with("meta.db") && failing.swap(false, Relaxed);
        if is_due { Err(io::Error::from_raw_os_error(libc::EIO)) } else { Ok(()) }
    };
    let disk = Disk { watcher: Some(Arc::new(fail_once)) };
    let mut fs = Fixture::with(&Settings::default(), Options { disk, ..Options::default() });
    fs.put("synced", b"before the scan");
    let scan = fs.volume.view().unwrap();
    let ino = fs.create("large");
    for number in 0..100 {
        fs.set_xattr(ino, format!("user.{number}").as_bytes(), &noise(number, 60_000), 0, |_| true).unwrap();
    }
    is_failing.store(true, Relaxed);
    fs.fsync().unwrap();
    drop(scan);
    assert_eq!([fs.fsync(), fs.fsync()].map(|synced| synced.unwrap_err().errno()), [libc::EIO, libc::EROFS]);
    fs.crash();
    fs.open().unwrap();
    fs.expect("synced", b"before the scan");
}
