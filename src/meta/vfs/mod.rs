//! The files of a database: the main file and its log. SQLite reaches them only through here.
//!
//! With a VFS of our own, every write is a step of [`Disk`] that a test can fail or cut short, and a
//! full disk cannot make SQLite give up a transaction: what the log has no room for waits in memory.
//! Every page that is read is checked, and those that are written are noted for the database's copy.

mod buffered;
mod changed;
pub(super) mod checksum;
pub(super) mod cold;
mod ffi;
mod frames;
mod rot;
mod shared;
mod unplaced;

use std::fs::File;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::Mutex;
use rusqlite::config::DbConfig;
use rusqlite::{Connection, OpenFlags};
use rustix::fs::FlockOperation;
use rustix::io::Errno;

use self::buffered::Buffered;
pub(super) use self::changed::{Changed, TOTALS_PAGE, record_path};
pub use self::changed::{CopyId, PageSet};
use self::frames::Frames;
use self::shared::SharedMemory;
use crate::error::{Error, IoContext, Result};
use crate::escape;
use crate::store::{Disk, Format, Reserve};

pub const PAGE: usize = 4096;
pub type Page = [u8; PAGE];
pub(super) const APPLICATION_ID: u32 = u32::from_be_bytes(*b"once");
/// A page in the log, with its header.
pub(super) const FRAME: u64 = 24 + PAGE as u64;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    ReadWrite,
    /// Changes no file, so it works on a read-only disk too.
    ReadOnly,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Part {
    Main,
    Log,
}

pub(super) struct Files {
    access: Access,
    disk: Disk,
    main: Buffered,
    log: Buffered,
    shared: SharedMemory,
    /// The pages of format 1 have no checksums.
    pub is_checked: bool,
    /// The log has durable commits that SQLite will not see.
    pub is_log_rotten: bool,
    /// While it makes tables, SQLite reads pages that it has yet to write.
    is_being_made: bool,
    frames: Mutex<Frames>,
    /// `None` if it is not known.
    pub changed: Mutex<Option<Changed>>,
    /// Where the last write that lengthened or restarted the log ended.
    log_end: AtomicU64,
    /// What SQLite was last told of only by a code.
    last_error: Mutex<Option<Error>>,
}

pub(super) fn log_path(database: &Path) -> PathBuf {
    database.with_extension("db-wal")
}

/// Two fields of the header say so, and one of them would still if the other were damaged.
fn has_checksums(header: &[u8; 100]) -> bool {
    let field = |at: usize| u32::from_be_bytes(std::array::from_fn(|byte| header[at + byte]));
    usize::from(header[20]) == checksum::RESERVED || (field(68), field(60)) == (APPLICATION_ID, 2)
}

impl Files {
    /// Makes a new database, whose pages will have checksums if it `is_checked`.
    pub fn create(path: &Path, disk: &Disk, is_checked: bool) -> Result<Arc<Self>> {
        disk.create(path)?;
        let files = Self::load(path, disk, Access::ReadWrite, &Arc::default())?;
        Ok(Arc::new(Self { is_checked, is_being_made: true, ..files }))
    }

    /// The main file must exist. A write that finds the disk full draws on `reserve`.
    pub fn open(path: &Path, disk: &Disk, access: Access, reserve: &Arc<Reserve>) -> Result<Arc<Self>> {
        Self::load(path, disk, access, reserve).map(Arc::new)
    }

    fn load(path: &Path, disk: &Disk, access: Access, reserve: &Arc<Reserve>) -> Result<Self> {
        let is_writable = access == Access::ReadWrite;
        let open = |path: &Path| {
            if is_writable { disk.open_to_change(path) } else { File::open(path).at("open", path) }
        };
        let main = open(path)?;
        // The store's lock keeps oncefs out, and this one `sqlite3`.
        if is_writable
            && let Err(Errno::AGAIN | Errno::ACCESS) =
                rustix::fs::fcntl_lock(&main, FlockOperation::NonBlockingLockExclusive)
        {
            return Err(Error::Refused(format!("another program has {} open; end it", escape::path(path))));
        }
        let log_path = log_path(path);
        let log = match open(&log_path) {
            Err(error) if error.is_not_found() && is_writable => {
                Some(reserve.spend_on(|| disk.create(&log_path))?)
            }
            Err(error) if error.is_not_found() => None,
            log => Some(log?),
        };
        let mut files = Self {
            access,
            disk: disk.clone(),
            main: Buffered::new(path.to_owned(), Some(main), (disk, reserve), Part::Main)?,
            log: Buffered::new(log_path, log, (disk, reserve), Part::Log)?,
            shared: SharedMemory::default(),
            is_checked: false,
            is_log_rotten: false,
            is_being_made: false,
            frames: Mutex::default(),
            changed: Mutex::new(None),
            log_end: AtomicU64::new(0),
            last_error: Mutex::new(None),
        };
        // The last process did not close it, perhaps because a sync had failed.
        if files.log.len() > 0 {
            files.log.evict();
            files.log.end_before_unplaced(access)?;
            files.main.evict();
        }
        let mut header = [0; 100];
        files.is_checked = files.main.read(0, &mut header).is_err() || has_checksums(&header);
        if files.is_checked && files.log.len() > 0 {
            match rot::examine(&files.log, &files.raw_page(TOTALS_PAGE)?)? {
                rot::Log::Rotten => files.is_log_rotten = true,
                // Or the remains of several crashes could add up to look like rot.
                rot::Log::EndsAt(end) if is_writable && end < files.log.len() => files.log.truncate(end)?,
                rot::Log::EndsAt(_) => {}
            }
        }
        if let Some(totals) = files.totals_checksum() {
            *files.changed.get_mut() = Changed::load(path, files.main_pages(), totals);
        }
        Ok(files)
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
            ffi::reserve_bytes(&connection, checksum::RESERVED)?;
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
        let is_busy: bool =
            self.explain(last.query_row("PRAGMA wal_checkpoint(TRUNCATE)", [], |row| row.get(0)))?;
        if is_busy { Ok(()) } else { self.disk.remove(&self.log.path) }
    }

    /// Puts the cause in place of SQLite's bare code, for a statement that writes to the main file.
    pub fn explain<T>(&self, result: rusqlite::Result<T>) -> Result<T> {
        let cause = self.last_error();
        result.map_err(|error| cause.unwrap_or_else(|| error.into()))
    }

    pub fn last_error(&self) -> Option<Error> {
        self.last_error.lock().take()
    }

    /// For the database of a store.
    pub fn format(&self) -> Format {
        if self.is_checked { Format::Two } else { Format::One }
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

    /// How much of the log is in use, committed or not.
    pub fn log_end(&self) -> u64 {
        self.log_end.load(Relaxed)
    }

    /// The bytes that wait in memory for a write.
    pub fn unwritten(&self) -> u64 {
        self.log.unwritten() + self.main.unwritten()
    }

    pub fn flush_log(&self) -> Result<()> {
        self.log.flush()
    }

    pub fn require_linked(&self) -> Result<()> {
        self.main.require_linked().and_then(|()| self.log.require_linked())
    }

    fn part(&self, part: Part) -> &Buffered {
        match part {
            Part::Main => &self.main,
            Part::Log => &self.log,
        }
    }

    /// A page of the main file as it is stored. What the disk cannot read, or does not have, is zeros.
    pub fn raw_page(&self, number: u32) -> Result<Page> {
        let mut page = [0; PAGE];
        match self.main.read(u64::from(number) * PAGE as u64, &mut page) {
            Err(error) if matches!(error.raw_os_error(), Some(libc::EIO | libc::EBADMSG)) => Ok([0; PAGE]),
            result => result.map(|_| page).at("read", self.path()),
        }
    }

    /// The same, if it is intact.
    pub fn page(&self, number: u32) -> Result<Page> {
        let page = self.raw_page(number)?;
        (checksum::is_intact(number, &page) || (self.is_being_made && page == [0; PAGE]))
            .then_some(page)
            .ok_or_else(|| self.damage(&format!("page {number}")))
    }

    /// Puts back a page of the main file as it was.
    pub fn restore_page(&self, number: u32, page: &Page) -> Result<()> {
        self.main.write(u64::from(number) * PAGE as u64, page.to_vec())
    }

    pub fn is_in_log(&self, page: u32) -> bool {
        self.frames.lock().has(page)
    }

    /// Gets bytes into the kernel's cache. Whoever reads them next meets any error.
    pub fn fetch(&self, miss: cold::Miss) {
        let _ = self.part(miss.part).read(miss.offset, &mut vec![0; miss.len]);
    }

    /// Makes the next reads of the main file come from the disk.
    pub fn evict(&self) {
        self.main.evict();
    }

    pub fn allow_read_ahead(&self, is_allowed: bool) {
        self.main.allow_read_ahead(is_allowed);
    }

    fn damage(&self, what: &str) -> Error {
        Error::Damaged(format!("{what} of the database {} fails its checksum", escape::path(self.path())))
    }

    /// False if it reaches beyond the end.
    fn read(&self, part: Part, offset: u64, out: &mut [u8]) -> Result<bool> {
        // Anything shorter is the header, which SQLite reads again with its page before it relies on it.
        if self.is_checked && part == Part::Main && out.len() >= 512 && self.main.len() > 0 {
            let page = self.page((offset / PAGE as u64) as u32)?;
            if out.len() != PAGE {
                return Err(self.damage("page 0"));
            }
            out[..checksum::BODY].copy_from_slice(&page[..checksum::BODY]);
            out[checksum::BODY..].fill(0);
            return Ok(true);
        }
        let file = self.part(part);
        let is_within = file.read(offset, out).at("read", &file.path)?;
        if self.is_checked && part == Part::Log && !self.frames.lock().read(offset, out) {
            return Err(self.damage("a page in the log"));
        }
        Ok(is_within)
    }

    fn write(&self, part: Part, offset: u64, bytes: &[u8]) -> Result<()> {
        if part == Part::Main {
            let (number, mut page) = ((offset / PAGE as u64) as u32, bytes.to_vec());
            if self.is_checked && page.len() == PAGE {
                checksum::seal(number, &mut page);
            }
            if let Some(changed) = &mut *self.changed.lock() {
                changed.pages.insert(number);
            }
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

    fn truncate(&self, part: Part, len: u64) -> Result<()> {
        if part == Part::Log && len == 0 {
            self.frames.lock().clear();
        }
        self.part(part).truncate(len)
    }

    /// ENOSPC means that nothing is lost, and that it can be tried again.
    pub fn sync(&self, part: Part) -> Result<()> {
        self.part(part).sync()?;
        if part == Part::Main {
            self.record_changes();
        }
        Ok(())
    }

    /// If this fails, the next copy reads every page.
    pub fn record_changes(&self) {
        if let Some((changed, totals)) = self.changed.lock().as_ref().zip(self.totals_checksum())
            && let Err(error) = changed.save(self.path(), &self.disk, self.main_pages(), totals)
        {
            log::debug!("{error}");
        }
    }

    fn totals_checksum(&self) -> Option<u64> {
        self.raw_page(TOTALS_PAGE).ok().filter(|_| self.is_checked).map(|page| checksum::stored(&page))
    }
}
