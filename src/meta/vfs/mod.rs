//! The files of a database: the main file and its log. SQLite reaches them only through here.
//!
//! With a VFS of our own, every write is a step of [`Disk`] that a test can fail or cut short, and a
//! full disk cannot make SQLite give up a transaction: what the log has no room for waits in memory.
//! Every page that is read is checked, and one that fails is put back from the database's copy.
//!
//! Its locks are plain ones: no thread waits for another while it is in a call from SQLite.

mod buffered;
pub(super) mod cold;
mod ffi;
mod forms;
mod frames;
mod healing;
mod opening;
pub(super) mod rot;
mod shared;
mod unplaced;

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::Mutex;
use rusqlite::config::DbConfig;
use rusqlite::{Connection, OpenFlags};

use self::buffered::Buffered;
pub(super) use self::forms::forms_path;
use self::frames::LogFrames;
pub(super) use self::healing::Healer;
pub(super) use self::opening::Fault;
use self::shared::SharedMemory;
use super::landmarks::{self, TOTALS_PAGE};
use super::page::{self, BODY, PAGE, Page, PageSet};
use crate::error::{Error, IoContext, Result};
use crate::escape;
use crate::store::Disk;

/// A page in the log, with its header.
pub(super) const FRAME: u64 = 24 + PAGE as u64;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    ReadWrite,
    /// Changes no file, so it works on a read-only disk too.
    ReadOnly,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum DbFile {
    Main,
    Log,
}

#[derive(Default)]
pub(super) enum Leniency {
    #[default]
    None,
    /// A page will do that `sqlite3` has copied from the log, where pages have no checksums. That always hits the totals too.
    Bare,
    /// Every page comes from these, which are an empty database's. It lets SQLite read a schema that is lost.
    StandIn(Vec<Page>),
    /// The page of this number is that one, which lay below it in its tree. Otherwise as `Bare`.
    Graft(u32, Box<Page>),
}

pub(super) struct Files {
    pub access: Access,
    pub disk: Disk,
    main: Buffered,
    log: Buffered,
    shared: SharedMemory,
    /// The pages of format 1 have no checksums.
    pub is_checked: bool,
    pub fault: Option<Fault>,
    /// `None` for a database that has no copy.
    pub healer: Option<Healer>,
    /// For a salvage.
    pub leniency: Mutex<Leniency>,
    /// The last page that has failed for good.
    pub failed_page: Mutex<Option<u32>>,
    /// While it makes tables, SQLite reads pages that it has yet to write.
    is_being_made: bool,
    pub gains_tables: AtomicBool,
    frames: Mutex<LogFrames>,
    is_main_unsynced: AtomicBool,
    /// Where the last write that lengthened or restarted the log ended.
    log_end: AtomicU64,
    /// What SQLite was last told of only by a code.
    last_error: Mutex<Option<Error>>,
}

pub(super) fn log_path(database: &Path) -> PathBuf {
    database.with_extension("db-wal")
}

/// The frames that have been committed, and how many of them are in the main file too.
pub(super) fn log_frames(connection: &Connection) -> Result<(usize, usize)> {
    let read = |row: &rusqlite::Row<'_>| Ok((row.get(1)?, row.get(2)?));
    let (logged, moved): (i64, i64) = connection.query_row("PRAGMA wal_checkpoint(NOOP)", [], read)?;
    Ok((logged.max(0) as usize, moved.max(0) as usize))
}

impl Files {
    fn new(main: Buffered, log: Buffered, disk: &Disk, access: Access) -> Self {
        Self {
            access,
            disk: disk.clone(),
            main,
            log,
            shared: SharedMemory::default(),
            is_checked: false,
            fault: None,
            healer: None,
            leniency: Mutex::default(),
            failed_page: Mutex::new(None),
            is_being_made: false,
            gains_tables: AtomicBool::new(false),
            frames: Mutex::default(),
            is_main_unsynced: AtomicBool::new(false),
            log_end: AtomicU64::new(0),
            last_error: Mutex::new(None),
        }
    }

    pub fn connect(self: &Arc<Self>) -> Result<Connection> {
        let flags = match self.access {
            Access::ReadWrite => OpenFlags::SQLITE_OPEN_READ_WRITE,
            Access::ReadOnly => OpenFlags::SQLITE_OPEN_READ_ONLY,
        };
        let name = ffi::name(Arc::downgrade(self));
        let connection =
            Connection::open_with_flags_and_vfs(name, flags | OpenFlags::SQLITE_OPEN_NO_MUTEX, ffi::VFS)?;
        connection.set_prepared_statement_cache_capacity(192);
        // Without this, binding a LIMIT compiles its statement anew each time.
        connection.set_db_config(DbConfig::SQLITE_DBCONFIG_ENABLE_QPSG, true)?;
        connection.set_db_config(DbConfig::SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, true)?;
        if self.is_checked && self.main.len() == 0 {
            ffi::reserve_bytes(&connection, page::RESERVED)?;
        }
        // A new file gets its first page before it gets a log, and needs no journal for that.
        let journal = if self.main.len() == 0 { "PRAGMA journal_mode = OFF;" } else { "" };
        connection.execute_batch(&format!(
            "{journal} PRAGMA synchronous = NORMAL; PRAGMA temp_store = MEMORY; PRAGMA trusted_schema = OFF;
             PRAGMA cell_size_check = ON; PRAGMA journal_size_limit = 8388608;"
        ))?;
        Ok(connection)
    }

    /// Folds the log into the main file, and removes it. `last` is the only connection still at work.
    /// Not after a failed sync: a power cut in mid-checkpoint could then tear the database.
    pub fn close(&self, last: &Connection) -> Result<()> {
        last.busy_timeout(Duration::ZERO)?;
        self.copy_ahead(log_frames(last)?.0, u64::MAX)?;
        let is_busy: bool =
            self.explain(last.query_row("PRAGMA wal_checkpoint(TRUNCATE)", [], |row| row.get(0)))?;
        self.sync_main_if_written()?;
        // A journal without a log would mean that the log has been lost.
        let is_done = !is_busy && self.healer.as_ref().map_or(Ok(true), |healer| healer.backup.end())?;
        if is_done { self.disk.remove(&self.log.path) } else { Ok(()) }
    }

    /// Puts the cause in place of SQLite's bare code, for a statement that writes to the main file.
    pub fn explain<T>(&self, result: rusqlite::Result<T>) -> Result<T> {
        let cause = self.last_error();
        result.map_err(|error| cause.unwrap_or_else(|| error.into()))
    }

    pub fn last_error(&self) -> Option<Error> {
        self.last_error.lock().take()
    }

    pub fn path(&self) -> &Path {
        &self.main.path
    }

    pub fn main_len(&self) -> u64 {
        self.main.len()
    }

    pub fn main_pages(&self) -> u64 {
        self.main.len() / PAGE as u64
    }

    pub fn log_len(&self) -> u64 {
        self.log.len()
    }

    /// How much of the log is in use, committed or not.
    pub fn log_end(&self) -> u64 {
        self.log_end.load(Relaxed)
    }

    /// The bytes that wait in memory for a write.
    pub fn unwritten(&self) -> u64 {
        self.log.unwritten() + self.main.unwritten()
    }

    pub fn hold_log(&self, is_held: bool) {
        self.log.hold(is_held);
    }

    pub fn flush_log(&self) -> Result<()> {
        self.log.flush()
    }

    pub fn require_linked(&self) -> Result<()> {
        self.main.require_linked().and_then(|()| self.log.require_linked())
    }

    fn file(&self, which: DbFile) -> &Buffered {
        match which {
            DbFile::Main => &self.main,
            DbFile::Log => &self.log,
        }
    }

    /// A page of the main file as it is stored. What the disk cannot read, or does not have, is zeros.
    pub fn raw_page(&self, number: u32) -> Result<Page> {
        let mut page = [0; PAGE];
        self.main.read_leniently(page::offset(number), &mut page).map(|()| page)
    }

    /// The same in its present form, from the copy if need be.
    pub fn page(&self, number: u32) -> Result<Page> {
        match &*self.leniency.lock() {
            Leniency::StandIn(pages) => {
                return pages.get(number as usize).copied().ok_or_else(|| self.damage("the schema"));
            }
            Leniency::Graft(lost, page) if *lost == number => return Ok(**page),
            _ => {}
        }
        let found = self.raw_page(number)?;
        if self.is_sound(number, &found) {
            return Ok(found);
        }
        let mended = self.healer.as_ref().and_then(|healer| self.mend(healer, number, &found));
        let takes_bare = || !matches!(*self.leniency.lock(), Leniency::None) && self.has_bare_totals();
        let page = mended.or_else(|| (landmarks::is_bare(number, &found) && takes_bare()).then_some(found));
        page.ok_or_else(|| {
            *self.failed_page.lock() = Some(number);
            self.damage(&format!("page {number}"))
        })
    }

    /// Reads pages as of the last commit, from the log if that has them. SQLite must have read the log.
    pub fn latest_pages(&self) -> impl Fn(u32) -> Result<Page> + '_ {
        let logged = self.frames.lock().uncopied((self.log.len() / FRAME) as usize);
        move |number| match logged.get(&number) {
            Some(offset) => self.logged_page(number, *offset),
            None => self.page(number),
        }
    }

    /// With the checksum that it gets in the main file.
    fn logged_page(&self, number: u32, offset: u64) -> Result<Page> {
        let mut page = [0; PAGE];
        self.read(DbFile::Log, offset, &mut page)?;
        page::seal(number, &mut page);
        Ok(page)
    }

    pub fn is_sound(&self, number: u32, page: &Page) -> bool {
        let is_expected = || self.healer.as_ref().is_none_or(|healer| healer.expects(number, page));
        let may_be_unwritten = || {
            self.is_being_made || (self.gains_tables.load(Relaxed) && u64::from(number) >= self.main_pages())
        };
        (page::is_intact(number, page) && is_expected()) || (may_be_unwritten() && *page == [0; PAGE])
    }

    pub fn has_bare_totals(&self) -> bool {
        self.raw_page(TOTALS_PAGE).is_ok_and(|totals| landmarks::is_bare(TOTALS_PAGE, &totals))
    }

    /// In the main file these may be torn or missing, and are not read.
    pub fn logged_pages(&self) -> PageSet {
        self.frames.lock().pages()
    }

    /// Gets bytes into the kernel's cache.
    pub fn fetch(&self, miss: cold::Miss) {
        // Whoever reads them next meets any error.
        let _ = self.file(miss.which).read(miss.offset, &mut vec![0; miss.len]);
        if let (DbFile::Main, Some(healer)) = (miss.which, &self.healer) {
            healer.forms.get((miss.offset / PAGE as u64) as u32);
        }
    }

    /// Makes the next reads of the main file come from the disk.
    pub fn evict(&self) {
        self.main.evict();
        self.healer.iter().for_each(|healer| healer.forms.evict());
    }

    pub fn allow_read_ahead(&self, is_allowed: bool) {
        self.main.allow_read_ahead(is_allowed);
    }

    fn damage(&self, what: &str) -> Error {
        Error::Damaged(format!("{what} of the database {} is damaged", escape::path(self.path())))
    }

    /// False if it reaches beyond the end.
    fn read(&self, which: DbFile, offset: u64, out: &mut [u8]) -> Result<bool> {
        if self.is_checked && which == DbFile::Main && self.main.len() > 0 {
            out.fill(0);
            // Anything shorter is of the header, which SQLite reads again with its page before it relies on it.
            if out.len() >= 512 {
                let page = self.page((offset / PAGE as u64) as u32)?;
                if out.len() != PAGE {
                    return Err(self.damage("page 0"));
                }
                out[..BODY].copy_from_slice(&page[..BODY]);
            }
            return Ok(true);
        }
        let file = self.file(which);
        let is_within = file.read(offset, out).at("read", &file.path)?;
        if self.is_checked && which == DbFile::Log && !self.frames.lock().read(offset, out) {
            return Err(self.damage("a page in the log"));
        }
        Ok(is_within)
    }

    fn write(&self, which: DbFile, offset: u64, bytes: &[u8]) -> Result<()> {
        if which == DbFile::Main {
            let (number, mut page) = ((offset / PAGE as u64) as u32, bytes.to_vec());
            if self.is_checked && page.len() == PAGE {
                page::seal(number, &mut page);
            }
            self.is_main_unsynced.store(true, Relaxed);
            return self.main.write(offset, page);
        }
        if self.is_checked {
            self.frames.lock().written(offset, bytes);
        }
        let end = offset + bytes.len() as u64;
        self.log_end.store(if offset == 0 { end } else { end.max(self.log_end()) }, Relaxed);
        // SQLite would answer a failure by undoing the whole transaction. The next sync reports it.
        let _ = self.log.write(offset, bytes.to_vec());
        Ok(())
    }

    fn truncate(&self, which: DbFile, len: u64) -> Result<()> {
        if which == DbFile::Log && len == 0 {
            self.frames.lock().clear();
        }
        self.file(which).truncate(len)
    }

    pub fn sync_main_if_written(&self) -> Result<()> {
        if self.is_main_unsynced.load(Relaxed) { self.sync(DbFile::Main) } else { Ok(()) }
    }

    /// ENOSPC means that nothing is lost, and that it can be tried again.
    pub fn sync(&self, which: DbFile) -> Result<()> {
        // Before, since a page may be put back meanwhile.
        let was_unsynced = which == DbFile::Main && self.is_main_unsynced.swap(false, Relaxed);
        self.file(which).sync().inspect_err(|_| {
            self.is_main_unsynced.fetch_or(was_unsynced, Relaxed);
        })
    }
}
