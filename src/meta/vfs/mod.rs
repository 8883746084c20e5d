//! The files of a database: the main file and its log. SQLite reaches them only through here.
//!
//! With a VFS of our own, every write is a step of [`Disk`] that a test can fail or cut short, and a
//! full disk cannot make SQLite give up a transaction: what the log has no room for waits in memory.

mod buffered;
mod ffi;
mod shared;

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
use self::shared::SharedMemory;
use crate::error::{Error, IoContext, Result};
use crate::escape;
use crate::store::{Disk, Reserve};

pub(super) const PAGE: usize = 4096;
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
    /// Where the last write that lengthened or restarted the log ended.
    log_end: AtomicU64,
    /// What SQLite was last told of only by a code.
    last_error: Mutex<Option<Error>>,
}

pub(super) fn log_path(database: &Path) -> PathBuf {
    database.with_extension("db-wal")
}

impl Files {
    /// The main file must exist. A write that finds the disk full draws on `reserve`.
    pub fn open(path: &Path, disk: &Disk, access: Access, reserve: &Arc<Reserve>) -> Result<Arc<Self>> {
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
        let files = Self {
            access,
            disk: disk.clone(),
            main: Buffered::new(path.to_owned(), Some(main), (disk, reserve), false)?,
            log: Buffered::new(log_path, log, (disk, reserve), true)?,
            shared: SharedMemory::default(),
            log_end: AtomicU64::new(0),
            last_error: Mutex::new(None),
        };
        // The last process did not close it, perhaps because a sync had failed.
        if files.log.len() > 0 {
            files.log.evict();
            files.main.evict();
        }
        Ok(Arc::new(files))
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
        let cause = self.last_error.lock().take();
        result.map_err(|error| cause.unwrap_or_else(|| error.into()))
    }

    pub fn path(&self) -> &Path {
        &self.main.path
    }

    pub fn main_len(&self) -> u64 {
        self.main.len()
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

    /// False if it reaches beyond the end.
    pub fn read(&self, part: Part, offset: u64, out: &mut [u8]) -> Result<bool> {
        let file = self.part(part);
        file.read(offset, out).at("read", &file.path)
    }

    fn write(&self, part: Part, offset: u64, bytes: &[u8]) -> Result<()> {
        if part == Part::Main {
            return self.main.write(offset, bytes.to_vec());
        }
        let end = offset + bytes.len() as u64;
        self.log_end.store(if offset == 0 { end } else { end.max(self.log_end()) }, Relaxed);
        // SQLite would answer a failure by undoing the whole transaction. The next sync reports it.
        let _ = self.log.write(offset, bytes.to_vec());
        Ok(())
    }

    /// ENOSPC means that nothing is lost, and that it can be tried again.
    pub fn sync(&self, part: Part) -> Result<()> {
        self.part(part).sync()
    }
}
