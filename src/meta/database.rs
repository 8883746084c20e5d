//! The life of the database file: opening, committing, checkpoints, and giving up after a failure.
//!
//! A commit is written under the connection's lock but synced outside it, by us. That is as
//! durable as `synchronous=FULL`, and no lookup has to wait for the disk.

use std::fs::File;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::OnceLock;
use std::time::Duration;

use parking_lot::{Mutex, MutexGuard};
use percent_encoding::{NON_ALPHANUMERIC, percent_encode};
use rusqlite::config::DbConfig;
use rusqlite::{Connection, OpenFlags};

use super::{Meta, Totals, totals};
use crate::bell::Bell;
use crate::error::{Error, IoContext, Result};
use crate::escape;
use crate::settings::{Secret, Settings};
use crate::store::{Disk, Step};

const APPLICATION_ID: u32 = u32::from_be_bytes(*b"once");
const PAGE_SIZE: u64 = 4096;
/// The log is folded into the database once this many pages have gone into it.
const CHECKPOINT_PAGES: i64 = 1000;
/// Leaves the commit a second to finish within the five that are promised.
const COMMIT_DELAY: Duration = Duration::from_secs(4);
/// A transaction is not left to grow beyond this many rows, so neither is the log.
const COMMIT_CHANGES: usize = 200_000;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    ReadWrite,
    /// Changes no file, so it works on a read-only disk too.
    ReadOnly,
}

pub struct Database {
    path: PathBuf,
    disk: Disk,
    access: Access,
    meta: Mutex<Meta>,
    /// `None` if read-only. Declared after `meta`, so that its files close last.
    journal: Option<Journal>,
    failure: OnceLock<String>,
    /// Rings when a commit is due.
    pub commit_bell: Bell,
}

struct Journal {
    /// A connection of its own, so that a checkpoint holds up no lookup. Only a checkpoint writes
    /// the main file, so holding this lock freezes it.
    checkpointer: Mutex<Connection>,
    log: File,
    /// Stays open as long as the connections: closing it would drop SQLite's lock.
    main: File,
}

/// Opens a database that only this process uses, so SQLite needs no shared-memory file.
pub(super) fn connect(path: &Path, access: Access) -> Result<Connection> {
    let (flags, vfs, pragmas) = match access {
        Access::ReadWrite => (OpenFlags::SQLITE_OPEN_READ_WRITE, c"unix-excl", ""),
        Access::ReadOnly => {
            (OpenFlags::SQLITE_OPEN_READ_ONLY, c"unix-none", "PRAGMA locking_mode = EXCLUSIVE;")
        }
    };
    // Unless told that the file cannot change, SQLite makes a log even to read it.
    let immutable = access == Access::ReadOnly && !log_path(path).exists();
    let uri = format!(
        "file:{}?immutable={immutable}",
        percent_encode(path.as_os_str().as_bytes(), NON_ALPHANUMERIC)
    );
    let flags = flags | OpenFlags::SQLITE_OPEN_NO_MUTEX | OpenFlags::SQLITE_OPEN_URI;
    let connection = Connection::open_with_flags_and_vfs(uri, flags, vfs)?;
    connection.set_prepared_statement_cache_capacity(128);
    // Without this, binding a LIMIT compiles its statement anew each time.
    connection.set_db_config(DbConfig::SQLITE_DBCONFIG_ENABLE_QPSG, true)?;
    connection.execute_batch(&format!(
        "{pragmas} PRAGMA synchronous = NORMAL; PRAGMA temp_store = MEMORY; PRAGMA trusted_schema = OFF;
         PRAGMA cell_size_check = ON; PRAGMA journal_size_limit = 8388608;"
    ))?;
    Ok(connection)
}

pub(super) fn log_path(database: &Path) -> PathBuf {
    database.with_extension("db-wal")
}

impl Meta {
    fn open(path: &Path, access: Access) -> Result<Self> {
        let damaged = |how| Error::Damaged(format!("the database {} is {how}", escape::path(path)));
        if !path.try_exists().at("open", path)? {
            return Err(damaged("missing"));
        }
        // SQLite would take an empty file for a new database, and throw its log away.
        if path.metadata().at("open", path)?.len() < PAGE_SIZE {
            return Err(damaged("cut short"));
        }
        let connection = connect(path, access)?;
        // What is read here and later must be of one commit, if this is a view.
        connection.execute_batch("BEGIN")?;
        if connection.query_row("PRAGMA application_id", [], |row| row.get::<_, u32>(0))? != APPLICATION_ID {
            return Err(damaged("not one of oncefs"));
        }
        let (settings, secret) = totals::load_settings(&connection)?;
        let totals = Totals::load(&connection)?;
        let position_seed =
            twox_hash::XxHash3_64::oneshot(blake3::keyed_hash(&secret.0, b"positions").as_bytes());
        Ok(Self {
            connection,
            settings,
            secret,
            totals,
            position_seed,
            unsettled: Default::default(),
            recent: Default::default(),
            changes: 0,
        })
    }
}

impl Database {
    pub fn create(path: &Path, disk: &Disk, settings: &Settings, secret: Secret) -> Result<()> {
        disk.create(path)?;
        let connection = connect(path, Access::ReadWrite)?;
        connection.execute_batch(&format!(
            "PRAGMA page_size = {PAGE_SIZE}; PRAGMA auto_vacuum = INCREMENTAL; PRAGMA journal_mode = WAL;
             BEGIN; PRAGMA application_id = {APPLICATION_ID}; {}",
            include_str!("schema.sql")
        ))?;
        totals::insert_settings(&connection, settings, secret)?;
        Ok(connection.execute_batch("COMMIT; PRAGMA wal_checkpoint(TRUNCATE)")?)
    }

    pub fn open(path: &Path, disk: Disk, access: Access, cache_bytes: usize) -> Result<Self> {
        let meta = Meta::open(path, access)?;
        meta.connection.execute_batch(&format!(
            "COMMIT; PRAGMA wal_autocheckpoint = 0; PRAGMA cache_size = -{}",
            cache_bytes >> 10
        ))?;
        let journal = (access == Access::ReadWrite).then(|| Journal::open(path)).transpose()?;
        let meta = Mutex::new(meta);
        let database = Self {
            path: path.to_owned(),
            disk,
            access,
            meta,
            journal,
            failure: OnceLock::new(),
            commit_bell: Bell::default(),
        };
        if database.journal.is_some() {
            // A killed process may have left a commit that is visible but not yet durable.
            database.sync()?;
            database.disk.sync_parent(path)?;
        }
        Ok(database)
    }

    /// For reading. It shows all changes, committed or not. Never hold it while waiting for much.
    pub fn lock(&self) -> MutexGuard<'_, Meta> {
        self.meta.lock()
    }

    /// Runs a change. Any error but a plain POSIX one may have left it half made, so it halts the store.
    pub fn change<T>(&self, change: impl FnOnce(&mut Meta) -> Result<T>) -> Result<T> {
        let mut meta = self.meta.lock();
        self.require_writable()?;
        let before = meta.changes;
        let result = change(&mut meta);
        match &result {
            Ok(_) | Err(Error::Posix(_)) => {}
            Err(error) => self.halt(error),
        }
        if before < COMMIT_CHANGES && meta.changes >= COMMIT_CHANGES {
            self.commit_bell.ring();
        } else if before == 0 && meta.changes > 0 {
            self.commit_soon();
        }
        result
    }

    /// Asks for a commit within the promised time.
    pub fn commit_soon(&self) {
        self.commit_bell.ring_in(COMMIT_DELAY);
    }

    /// From now on nothing is changed or committed, so the last commit stays what a mount will find.
    pub fn halt(&self, cause: &Error) {
        if self.failure.set(cause.to_string()).is_ok() {
            log::error!("turning read-only: {cause}");
        }
    }

    pub fn failure(&self) -> Option<&str> {
        self.failure.get().map(String::as_str)
    }

    pub fn access(&self) -> Access {
        self.access
    }

    pub fn require_writable(&self) -> Result<()> {
        match self.failure() {
            Some(cause) => Err(Error::Halted(cause.to_owned())),
            None => crate::error::require(self.access == Access::ReadWrite, libc::EROFS),
        }
    }

    /// The last commit, frozen, for long scans. The log cannot restart while a view is open.
    pub fn view(&self) -> Result<Meta> {
        Meta::open(&self.path, self.access)
    }

    /// Ends the transaction, and says whether there was one. [`Self::sync`] makes it durable.
    pub fn commit(&self) -> Result<bool> {
        self.change(|meta| {
            meta.settle_refs()?;
            meta.write_deferred()?;
            if meta.connection.is_autocommit() {
                return Ok(false);
            }
            meta.save_totals()?;
            self.disk.step(Step::Write, &log_path(&self.path), || Ok(()))?;
            meta.connection.prepare_cached("COMMIT")?.execute([])?;
            meta.changes = 0;
            Ok(true)
        })
    }

    pub fn sync(&self) -> Result<()> {
        self.disk.sync(&self.journal()?.log, &log_path(&self.path))
    }

    /// Folds a long log into the database. The log starts over only if nothing is changed meanwhile.
    pub fn checkpoint_if_due(&self) -> Result<()> {
        if let Some(checkpointer) = self.journal()?.checkpointer.try_lock()
            && checkpointer.query_row("PRAGMA wal_checkpoint(NOOP)", [], |row| row.get::<_, i64>(1))?
                >= CHECKPOINT_PAGES
        {
            self.checkpoint(&checkpointer, "PRAGMA wal_checkpoint(PASSIVE)")?;
        }
        Ok(())
    }

    /// Empties the log, unless it is in use. No change may start meanwhile.
    pub fn truncate_log(&self) -> Result<()> {
        if let Some(checkpointer) = self.journal()?.checkpointer.try_lock() {
            self.checkpoint(&checkpointer, "PRAGMA wal_checkpoint(TRUNCATE)")?;
        }
        Ok(())
    }

    /// True if the main file now holds the last commit.
    fn checkpoint(&self, checkpointer: &Connection, pragma: &str) -> Result<bool> {
        // SQLite syncs the log first, and the main file last.
        self.disk.step(Step::Sync, &log_path(&self.path), || Ok(()))?;
        self.disk.step(Step::Write, &self.path, || Ok(()))?;
        let (logged, moved): (i64, i64) =
            checkpointer.query_row(pragma, [], |row| Ok((row.get(1)?, row.get(2)?)))?;
        Ok(logged >= 0 && logged == moved)
    }

    /// The last commit as plain bytes; `None` while an older view or another image is open.
    pub fn image(&self) -> Result<Option<Image<'_>>> {
        let journal = self.journal()?;
        let Some(frozen) = journal.checkpointer.try_lock() else { return Ok(None) };
        if !self.checkpoint(&frozen, "PRAGMA wal_checkpoint(PASSIVE)")? {
            return Ok(None);
        }
        let mut pages = [0; 4];
        journal.main.read_exact_at(&mut pages, 28).at("read", &self.path)?;
        let len = u64::from(u32::from_be_bytes(pages)) * PAGE_SIZE;
        Ok(Some(Image { file: &journal.main, path: &self.path, len, _frozen: frozen }))
    }

    fn journal(&self) -> Result<&Journal> {
        self.journal.as_ref().ok_or(Error::Posix(libc::EROFS))
    }

    /// The files that make up the database at `path`.
    pub fn files(path: &Path) -> [PathBuf; 2] {
        [path.to_owned(), log_path(path)]
    }
}

impl Drop for Database {
    /// SQLite folds the log into the main file as it closes. After a failed sync, pages of the log may
    /// never reach the disk, and a power cut in mid-checkpoint would then tear the database.
    fn drop(&mut self) {
        if let Some(journal) = self.journal.as_mut().filter(|_| self.failure.get().is_some()) {
            for connection in [&self.meta.get_mut().connection, journal.checkpointer.get_mut()] {
                let _ = connection.set_db_config(DbConfig::SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, true);
            }
        }
    }
}

impl Journal {
    fn open(path: &Path) -> Result<Self> {
        let checkpointer = connect(path, Access::ReadWrite)?;
        checkpointer.busy_timeout(Duration::ZERO)?;
        let log = log_path(path);
        Ok(Self {
            checkpointer: Mutex::new(checkpointer),
            log: File::open(&log).at("open", &log)?,
            main: File::open(path).at("open", path)?,
        })
    }
}

/// A consistent copy of the database, read straight from its file. Commits go on meanwhile, into the log.
pub struct Image<'a> {
    file: &'a File,
    path: &'a Path,
    len: u64,
    _frozen: MutexGuard<'a, Connection>,
}

impl Image<'_> {
    /// The image in parts of `size` bytes. A part stays the same while its pages do.
    pub fn parts(&self, size: usize) -> impl Iterator<Item = Result<Vec<u8>>> + '_ {
        (0..self.len).step_by(size).map(move |offset| {
            let mut part = vec![0; size.min((self.len - offset) as usize)];
            let read: io::Result<()> = self.file.read_exact_at(&mut part, offset);
            read.at("read", self.path).map(|()| part)
        })
    }
}

impl Meta {
    /// The bytes in the database, free pages included.
    pub fn size(&self) -> Result<u64> {
        Ok(self.value::<u64>("PRAGMA page_count", [])?.unwrap_or(0) * PAGE_SIZE)
    }

    /// Fails unless every page of the database is well-formed.
    pub fn verify_pages(&self) -> Result<()> {
        self.verify("PRAGMA quick_check(1)")
    }

    pub(super) fn verify(&self, pragma: &str) -> Result<()> {
        match self.value::<String>(pragma, [])?.unwrap_or_default() {
            verdict if verdict == "ok" => Ok(()),
            verdict => {
                let detail = escape::name(verdict.lines().last().unwrap_or_default().as_bytes());
                Err(Error::Damaged(format!("the database is damaged ({detail})")))
            }
        }
    }

    /// Gives up to `pages` free pages back to the disk, if many are free. True if more are left.
    pub fn shrink(&mut self, pages: u32) -> Result<bool> {
        const WORTH_KEEPING: u32 = 16;
        let free: u32 = self.value("PRAGMA freelist_count", [])?.unwrap_or(0);
        if free > WORTH_KEEPING {
            self.begin()?;
            // The pragma frees one page for each step.
            self.each(&format!("PRAGMA incremental_vacuum({pages})"), [], |_| Ok(()))?;
            self.changes += pages.min(free) as usize;
        }
        Ok(free > pages + WORTH_KEEPING)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_halted_database_leaves_its_main_file_alone() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("meta.db");
        Database::create(&path, &Disk::default(), &Settings::default(), Secret([1; 32])).unwrap();
        let before = std::fs::read(&path).unwrap();
        let open = || Database::open(&path, Disk::default(), Access::ReadWrite, 1 << 20).unwrap();

        let db = open();
        let pack = db.change(Meta::add_pack).unwrap();
        db.commit().unwrap();
        db.halt(&Error::Posix(libc::EIO));
        drop(db);
        assert!(std::fs::read(&path).unwrap() == before);
        assert!(open().lock().pack(pack).unwrap().is_some());
    }
}
