//! The database as pages: for its copy, and for checking them all.

use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;

use rusqlite::Connection;

use super::backup::{Backup, Manifest, Sweep};
use super::page::{PAGE, Page};
use super::vfs::{Files, Healer};
use super::{Meta, landmarks};
use crate::error::{Error, Result};
use crate::host::MutexGuard;
use crate::progress::Progress;

/// One commit of a store's database, read straight from its file. Commits go on meanwhile, into the log.
pub struct Image<'a> {
    files: &'a Files,
    healer: &'a Healer,
    pub pages: u32,
    _frozen: MutexGuard<'a, Connection>,
}

impl<'a> Image<'a> {
    /// The main file must hold the last commit.
    pub(super) fn new(files: &'a Files, checkpointer: MutexGuard<'a, Connection>) -> Result<Self> {
        let healer = files.healer.as_ref().ok_or(Error::Posix(libc::EROFS))?;
        Ok(Self { files, healer, pages: landmarks::page_count(&files.page(0)?), _frozen: checkpointer })
    }

    /// The copy, once all is known of it that a sweep can tell.
    pub fn swept_backup(&self) -> Result<&Backup> {
        if self.healer.wants_sweep.load(Relaxed) {
            let sweep = &mut Sweep::default();
            while self.files.sweep(sweep)? {}
        }
        Ok(&self.healer.backup)
    }

    /// With their checksums, which they have passed. The `numbers` are in order.
    pub fn read(&self, numbers: &[u32]) -> Result<Vec<Page>> {
        self.files.pages_to_copy(self.healer, numbers)
    }

    /// Puts in place a manifest of this very image, whose parts are on disk.
    pub fn copied_as(&self, manifest: &Manifest) -> Result<()> {
        self.files.renew_backup(self.healer, manifest)
    }
}

impl Meta {
    /// Fails unless each of these pages is right on the disk or can be put back, free ones too. Gives the number of
    /// all pages. For a view.
    pub fn verify_checksums(&self, pages: Range<u32>, progress: &Progress) -> Result<u32> {
        const EXAMPLES: usize = 5;
        if !self.files.is_checked {
            return Ok(0);
        }
        let (count, logged) = ((self.size()? / PAGE as u64) as u32, self.files.logged_pages());
        let (pages, mut examples, mut damaged) = (pages.start..pages.end.min(count), Vec::new(), 0);
        progress.begin("reading the database", pages.len() as u64);
        if pages.start == 0 {
            self.files.evict();
        }
        for number in pages {
            // The view keeps a page that a checkpoint is writing just now in the log.
            if !self.files.is_sound(number, &self.files.raw_page(number)?)
                && !logged.contains(number)
                && self.files.page(number).is_err()
            {
                damaged += 1;
                examples.extend((damaged <= EXAMPLES).then(|| number.to_string()));
            }
            progress.advance(1)?;
        }
        if damaged == 0 {
            return Ok(count);
        }
        let more =
            if damaged > EXAMPLES { format!(" and {} more", damaged - EXAMPLES) } else { String::new() };
        Err(Error::Damaged(format!(
            "pages of the database that fail their checksums, and that its copy lacks: {}{more}",
            examples.join(", ")
        )))
    }
}
