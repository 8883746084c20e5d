//! The syncs of full packs that run ahead of a commit.

use std::io;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use crate::fs::tests::Fixture;
use crate::settings::Settings;
use crate::store::{Disk, Step, pack};
use crate::testing::noise;
use crate::volume::Options;

/// Linux reports a failed write to one sync only, so the commit's own would succeed.
#[test]
fn a_failure_that_only_an_early_sync_met_fails_the_next_fsync() {
    let has_failed = AtomicBool::new(false);
    let fail_once = move |step: Step<'_>, path: &Path| {
        let is_due = step == Step::Sync && path.ends_with("open/1") && !has_failed.swap(true, Relaxed);
        if is_due { Err(io::Error::from_raw_os_error(libc::EIO)) } else { Ok(()) }
    };
    let options = Options {
        disk: Disk { watcher: Some(Arc::new(fail_once)), ..Disk::default() },
        ..Options::default()
    };
    let fs = Fixture::with(&Settings::default(), options);
    let ino = fs.put("large", &noise(1, pack::TARGET_SIZE as usize + (2 << 20)));
    fs.volume.guard(&fs.volume.lock_files([ino])).flush().unwrap();

    // It returns only on a failure.
    fs.volume.run_early_syncs();
    assert_eq!(fs.fsync().unwrap_err().errno(), libc::EROFS);
}
