//! The database as pages: for its copy, for checking them all, and for putting back a damaged one.

use std::path::Path;
use std::sync::Arc;

use parking_lot::MutexGuard;
use rusqlite::Connection;

use super::vfs::{Changed, Files, Part, TOTALS_PAGE, checksum};
use super::{Access, CopyId, Meta, PAGE, Page, PageSet};
use crate::error::{Error, Result};
use crate::progress::Progress;
use crate::store::Disk;

/// The number of pages in the database, as its first one gives it.
fn count_in(first: &Page) -> u32 {
    u32::from_be_bytes([first[28], first[29], first[30], first[31]])
}

/// Whether a page has zeros for a checksum, and not because its last sector is dead. Rows lie at the end of a page.
fn is_bare(number: u32, page: &Page) -> bool {
    const KINDS_OF_TREE: [u8; 4] = [2, 5, 10, 13];
    let head = &page[if number == 0 { 100 } else { 0 }..];
    let has_rows = KINDS_OF_TREE.contains(&head[0]) && head[3..5] != [0, 0];
    let must_hold_something = if has_rows { &page[PAGE - 512..] } else { page };
    checksum::stored(page) == 0 && must_hold_something.iter().any(|byte| *byte != 0)
}

/// One commit of the database, read straight from its file. Commits go on meanwhile, into the log.
pub struct Image<'a> {
    files: &'a Files,
    pub pages: u32,
    _frozen: MutexGuard<'a, Connection>,
}

impl<'a> Image<'a> {
    /// The main file must hold the last commit.
    pub(super) fn new(files: &'a Files, checkpointer: MutexGuard<'a, Connection>) -> Result<Self> {
        Ok(Self { files, pages: count_in(&files.page(0)?), _frozen: checkpointer })
    }

    /// With its checksum, which it has passed.
    pub fn page(&self, number: u32) -> Result<Page> {
        self.files.page(number)
    }

    /// The pages that may differ from a copy; `None` if any may.
    pub fn changed_since(&self, copy: CopyId) -> Option<PageSet> {
        self.files.changed.lock().as_ref().filter(|it| it.since == copy).map(|it| it.pages.clone())
    }

    /// Notes that `copy` is this very image.
    pub fn copied_as(self, copy: CopyId) {
        *self.files.changed.lock() = Some(Changed { since: copy, pages: PageSet::default() });
        self.files.record_changes();
    }
}

impl Meta {
    /// Fails unless every page on the disk has its checksum, the free ones too. For a view.
    pub fn verify_checksums(&self, progress: &Progress) -> Result<()> {
        const EXAMPLES: usize = 5;
        if !self.files.is_checked {
            return Ok(());
        }
        let (pages, mut damaged) =
            ((self.size()? / PAGE as u64).min(self.files.main_pages()) as u32, Vec::new());
        progress.begin("reading the database", pages.into());
        self.files.evict();
        for number in 0..pages {
            // The view keeps a page that a checkpoint is writing just now in the log.
            if !checksum::is_intact(number, &self.files.raw_page(number)?) && !self.files.is_in_log(number) {
                damaged.push(number);
            }
            progress.advance(1)?;
        }
        if damaged.is_empty() {
            return Ok(());
        }
        let examples: Vec<String> = damaged.iter().take(EXAMPLES).map(u32::to_string).collect();
        let more = damaged.len() - examples.len();
        let more = if more > 0 { format!(" and {more} more") } else { String::new() };
        Err(Error::Damaged(format!(
            "pages of the database that fail their checksums: {}{more}",
            examples.join(", ")
        )))
    }
}

/// The main file of a database of format 2 that nobody has open, however damaged it is.
pub struct RawPages {
    files: Arc<Files>,
    has_bare_totals: bool,
}

impl RawPages {
    pub fn open(path: &Path, disk: &Disk) -> Result<Self> {
        let files = Files::open(path, disk, Access::ReadWrite, &Arc::default())?;
        let has_bare_totals = is_bare(TOTALS_PAGE, &files.raw_page(TOTALS_PAGE)?);
        Ok(Self { files, has_bare_totals })
    }

    /// The pages that it has, and up to `at_most` if it has been cut short.
    pub fn count(&self, at_most: u32) -> u32 {
        let stated = self.files.page(0).map_or(0, |first| count_in(&first));
        (self.files.main_pages() as u32).max(stated.min(at_most))
    }

    /// The page as it is, if it is damaged.
    pub fn damaged(&self, number: u32) -> Result<Option<Page>> {
        Ok(Some(self.files.raw_page(number)?).filter(|page| !checksum::is_intact(number, page)))
    }

    /// What a damaged page was, if it is one bit away from that. It takes a few milliseconds.
    pub fn corrected(number: u32, damaged: &Page) -> Option<Page> {
        checksum::with_one_bit_flipped(number, *damaged)
    }

    /// A page with its checksum, if all that ails it is that `sqlite3` has copied it from the log, where pages
    /// have none. That always hits the totals too.
    pub fn resealed(&self, number: u32, damaged: &Page) -> Option<Page> {
        let mut page = Some(*damaged).filter(|page| self.has_bare_totals && is_bare(number, page))?;
        checksum::seal(number, &mut page);
        Some(page)
    }

    /// Whether a copy's page is what the damaged one was: nothing has written it since, or the damaged
    /// one still has the same checksum or the same contents.
    pub fn is_current(&self, number: u32, damaged: &Page, copied: &Page, copy: CopyId) -> bool {
        let changed = self.files.changed.lock();
        let is_untouched = changed.as_ref().is_some_and(|it| it.since == copy && !it.pages.contains(number));
        let is_alike = checksum::stored(damaged) == checksum::stored(copied)
            || damaged[..checksum::BODY] == copied[..checksum::BODY];
        checksum::is_intact(number, copied) && (is_untouched || is_alike)
    }

    pub fn restore(&self, number: u32, page: &Page) -> Result<()> {
        self.files.restore_page(number, page)
    }

    pub fn sync(&self) -> Result<()> {
        self.files.sync(Part::Main)
    }
}
