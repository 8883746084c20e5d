//! Folding the log into the main file, and keeping that and its copy alike.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use rusqlite::Connection;

use super::backup::{Backup, Sweep};
use super::vfs::{Healer, log_frames};
use super::{Access, Database, Image};
use crate::error::{Error, Result};
use crate::host::Mutex;

/// The log is folded into the database once this many pages have gone into it.
const CHECKPOINT_PAGES: usize = 1000;
/// To fold in more than this many takes too long for a closed gate.
const OVERGROWN_PAGES: usize = 4 * CHECKPOINT_PAGES;
/// Lets the mends of one read gather.
const MEND_DELAY: Duration = Duration::from_millis(500);

impl Database {
    /// As [`log_frames`]; none while an image is open.
    fn logged_and_moved(&self) -> Result<(usize, usize)> {
        self.checkpointer()?.try_lock().map_or(Ok((0, 0)), |checkpointer| log_frames(&checkpointer))
    }

    pub fn is_checkpoint_due(&self) -> Result<bool> {
        Ok(self.logged_and_moved()?.0 >= CHECKPOINT_PAGES)
    }

    /// As it is after a long scan.
    pub fn is_log_overgrown(&self) -> Result<bool> {
        self.logged_and_moved().map(|(logged, moved)| logged > moved + OVERGROWN_PAGES)
    }

    /// Folds the log into the database, after the copy has taken up to `room` bytes for the same pages. No commit may
    /// run meanwhile, and the log starts over only if nothing is changed.
    pub fn checkpoint(&self, room: u64) -> Result<()> {
        let Some(checkpointer) = self.checkpointer()?.try_lock() else { return Ok(()) };
        self.run_checkpoint(&checkpointer, "PRAGMA wal_checkpoint(PASSIVE)", room).map(drop)
    }

    /// The same, and it empties the log. False if that is in use, or there is no room. No change may start meanwhile.
    pub fn truncate_log(&self, room: u64) -> Result<bool> {
        let Some(checkpointer) = self.checkpointer()?.try_lock() else { return Ok(false) };
        let is_whole = self.run_checkpoint(&checkpointer, "PRAGMA wal_checkpoint(TRUNCATE)", room)?;
        Ok(is_whole && self.files.log_len() == 0)
    }

    /// True if the main file now holds the last commit. One that finds no room only leaves the log longer.
    fn run_checkpoint(&self, checkpointer: &Connection, pragma: &str, room: u64) -> Result<bool> {
        let checkpoint = || {
            let (logged, moved) = log_frames(checkpointer)?;
            // A view would take the copy's newer pages for the right ones.
            if moved < logged && Arc::strong_count(&self.views) > 1 {
                return Ok(false);
            }
            self.files.copy_ahead(logged, room)?;
            let pages = checkpointer.query_row(pragma, [], |row| Ok((row.get(1)?, row.get(2)?)));
            let (logged, moved): (i64, i64) = self.files.explain(pages)?;
            // SQLite syncs only after the last page, yet it reads those that it has moved from the main file.
            self.files.sync_main_if_written()?;
            Ok(logged >= 0 && logged == moved)
        };
        match self.or_halt(checkpoint()) {
            Err(error) if error.is_no_room() => Ok(false),
            result => result,
        }
    }

    /// The last commit as pages, after a [`Self::checkpoint`]; `None` while an older view or another image is open.
    pub fn image(&self, room: u64) -> Result<Option<Image<'_>>> {
        let Some(frozen) = self.checkpointer()?.try_lock() else { return Ok(None) };
        if !self.run_checkpoint(&frozen, "PRAGMA wal_checkpoint(PASSIVE)", room)? {
            return Ok(None);
        }
        Image::new(&self.files, frozen).map(Some)
    }

    pub(super) fn healer(&self) -> Option<&Healer> {
        self.files.healer.as_ref()
    }

    /// `None` for a store of format 1.
    pub fn backup(&self) -> Option<&Backup> {
        self.healer().map(|healer| &healer.backup)
    }

    /// Whether the manifest alone has the last commit, and is known to agree with the main file.
    pub fn is_backup_folded(&self) -> bool {
        self.files.log_len() == 0 && !self.wants_sweep() && self.backup().is_some_and(Backup::is_folded)
    }

    pub fn wants_sweep(&self) -> bool {
        self.healer().is_some_and(|healer| healer.wants_sweep.load(Relaxed))
    }

    /// Compares some more of the copy with the main file, and mends either by the other. False once that is all done.
    pub fn sweep(&self, sweep: &mut Sweep) -> Result<bool> {
        let _frozen = self.checkpointer.as_ref().map(Mutex::lock);
        self.or_halt(self.files.sweep(sweep))
    }

    /// Logs and counts damage to the store's metadata that has cost nothing.
    pub fn note_mended(&self, what: &str) {
        self.healer().inspect(|healer| healer.note_mended(what));
        self.notice_mends();
    }

    /// The pieces of metadata that have been mended since it was opened, and in the life of the store.
    pub fn mended(&self) -> (u64, u64) {
        let meta = self.lock();
        let (here, uncounted) =
            self.healer().map_or((0, 0), |it| (it.mended.load(Relaxed), it.uncounted.load(Relaxed)));
        (here, meta.totals.mended_metadata.0.wrapping_add(uncounted))
    }

    /// The commit that counts them wakes the chores too. SQLite's calls, in which pages are mended, can ring no bell.
    pub(super) fn notice_mends(&self) {
        if self.access() == Access::ReadWrite
            && self.healer().is_some_and(|it| it.uncounted.load(Relaxed) > 0)
        {
            self.commit_bell.ring_in(MEND_DELAY);
        }
    }

    fn checkpointer(&self) -> Result<&Mutex<Connection>> {
        self.checkpointer.as_ref().ok_or(Error::Posix(libc::EROFS))
    }
}
