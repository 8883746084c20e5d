//! The life of the database: opening, committing, and giving up after a failure.
//!
//! A commit is written under the connection's lock but synced outside it, by us. That is as
//! durable as `synchronous=FULL`, and no lookup has to wait for the disk.

use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use rusqlite::Connection;

use super::landmarks::APPLICATION_ID;
use super::vfs::{DbFile, FRAME, Files, cold, forms_path, log_path};
use super::{Access, Meta, PAGE, Totals, features, totals};
use crate::bell::Bell;
use crate::error::{Error, Result, require};
use crate::escape;
use crate::gate::ClosedGate;
use crate::host::{Mutex, MutexGuard};
use crate::settings::{Secret, Settings};
use crate::store::{Disk, Format, Layout, Reserve};

const PAGE_SIZE: u64 = PAGE as u64;
/// Leaves the commit a second to finish within the five that are promised.
const COMMIT_DELAY: Duration = Duration::from_secs(4);
/// A transaction is not left to grow beyond this many rows, so neither is the log.
const COMMIT_CHANGES: u64 = 200_000;
/// After this many pages a read waits with the lock held, lest a cache too small for it keep it from ending.
const MAX_MISSES: usize = 1024;
/// The most that one changed row adds to a commit: its page, two neighbours and their parent.
pub const ROW_COST: u64 = 4 * FRAME;

pub struct Database {
    pub(super) files: Arc<Files>,
    cache_bytes: u64,
    meta: Mutex<Meta>,
    /// A connection of its own, so that a checkpoint holds up no lookup. Only a checkpoint writes
    /// the main file, so holding this lock freezes it. `None` if read-only.
    pub(super) checkpointer: Option<Mutex<Connection>>,
    /// Each open view has a clone of it.
    pub(super) views: Arc<()>,
    /// The rows changed since it was opened, and how many of them are known to have reached the log.
    changed_rows: AtomicU64,
    logged_rows: AtomicU64,
    /// Where the last commit ends in the log.
    committed_end: AtomicU64,
    /// There is a commit that is not durable yet.
    is_unsynced: AtomicBool,
    failure: OnceLock<String>,
    /// Rings when a commit is due.
    pub commit_bell: Bell,
}

/// What the open transaction costs on disk.
#[derive(Clone, Copy, Debug)]
pub struct Cost {
    /// What it has put in the log already.
    pub spent: u64,
    /// At most what its commit and the next checkpoint have yet to write beyond the files' ends.
    pub due: u64,
}

impl Meta {
    /// `connection` is to `files`.
    pub(super) fn open(files: &Arc<Files>, connection: Connection) -> Result<Self> {
        let (format, features) = features::identify(files, &connection)?;
        features::disguise(&connection, format)?;
        // What is read here and later must be of one commit, if this is a view.
        connection.execute_batch("BEGIN")?;
        if connection.query_row("PRAGMA application_id", [], |row| row.get::<_, u32>(0))? != APPLICATION_ID {
            return Err(damaged(files.path(), "not one of oncefs"));
        }
        let (settings, secret) = totals::load_settings(&connection)?;
        let totals = Totals::load(&connection)?;
        let position_seed =
            twox_hash::XxHash3_64::oneshot(blake3::keyed_hash(&secret.0, b"positions").as_bytes());
        let mut meta = Self {
            last_commit: totals::load_last_commit(&connection, format)?,
            connection,
            _view: None,
            files: Arc::clone(files),
            format,
            features,
            settings,
            edited: None,
            secret,
            totals,
            position_seed,
            pending_refs: Default::default(),
            recent: Default::default(),
            changes: 0,
            datasets: Default::default(),
            newest: Default::default(),
            run_gaps: Default::default(),
            erasure: None,
            losses: Default::default(),
            is_auditing: false,
            #[cfg(test)]
            rows_visited: Default::default(),
        };
        meta.load_datasets().map(|()| meta)
    }
}

fn damaged(path: &Path, how: &str) -> Error {
    Error::Damaged(format!("the database {} is {how}", escape::path(path)))
}

/// Makes a database with empty tables, and begins a transaction. Until [`finish`] it has no log, and is
/// garbage after a crash.
pub(super) fn start(path: &Path, disk: &Disk, format: Format) -> Result<(Arc<Files>, Connection)> {
    let files = Files::create(path, disk, format > Format::One)?;
    let (version, schema) = match format {
        Format::One => (0, include_str!("migration/format-1.sql").to_owned()),
        Format::Two => (2, include_str!("schema.sql").to_owned()),
        Format::Three => {
            (2, [include_str!("schema.sql"), features::FORMAT_3, features::INDEXES_BY_DATASET].concat())
        }
    };
    let connection = files.connect()?;
    files.explain(connection.execute_batch(&format!(
        "PRAGMA auto_vacuum = INCREMENTAL; BEGIN;
         PRAGMA application_id = {APPLICATION_ID}; PRAGMA user_version = {version}; {schema}"
    )))?;
    Ok((files, connection))
}

/// Commits what [`start`] began, and leaves the database durable and closed.
pub(super) fn finish(files: &Files, connection: &Connection) -> Result<()> {
    // Without a log, SQLite does not write the pages that it frees, so they would have no checksum.
    let mut vacuum = connection.prepare("PRAGMA incremental_vacuum")?;
    files.explain(vacuum.query_map([], |_| Ok(()))?.try_for_each(|step| step))?;
    files.explain(connection.execute_batch("COMMIT; PRAGMA journal_mode = WAL"))?;
    files.sync(DbFile::Main)?;
    files.close(connection)
}

impl Database {
    pub fn create(path: &Path, disk: &Disk, settings: &Settings, secret: Secret) -> Result<()> {
        let (files, connection) = start(path, disk, Format::CURRENT)?;
        totals::insert_settings(&connection, settings, secret)?;
        totals::insert_totals(&connection)?;
        finish(&files, &connection)
    }

    /// Opens a database that has no copy, as one that is not in its place yet.
    pub fn open(path: &Path, disk: &Disk, access: Access, cache_bytes: usize) -> Result<Self> {
        Self::new(Files::open(path, disk, access)?, cache_bytes)
    }

    /// What a store is. It changes nothing, and fails for a store that must not be opened as it is.
    pub fn identify(layout: &Layout, disk: &Disk) -> Result<Format> {
        let files = Files::of_store(layout, disk, Access::ReadOnly, &Arc::default(), true)?;
        Ok(Self::new(files, 1 << 20)?.lock().format)
    }

    /// To write, [`Self::identify`] must have passed the store. A write that finds the disk full draws on `reserve`.
    pub fn of_store(
        layout: &Layout,
        disk: &Disk,
        access: Access,
        cache_bytes: usize,
        reserve: &Arc<Reserve>,
    ) -> Result<Self> {
        Self::new(Files::of_store(layout, disk, access, reserve, false)?, cache_bytes)
    }

    fn new(files: Arc<Files>, cache_bytes: usize) -> Result<Self> {
        let (path, access) = (files.path(), files.access);
        // SQLite would take an empty file for a new database, and disregard its log.
        if files.main_len() < PAGE_SIZE {
            return Err(damaged(path, if path.exists() { "cut short" } else { "missing" }));
        }
        if let Some(fault) = files.fault {
            return Err(damaged(path, fault.describe()));
        }
        if access == Access::ReadWrite {
            // A killed process may have left a commit that is visible but not yet durable.
            files.sync(DbFile::Log)?;
            files.disk.sync_parent(path)?;
            files.begin_journal();
        }
        let meta = Meta::open(&files, files.connect()?)?;
        meta.connection.execute_batch(&format!(
            "COMMIT; PRAGMA wal_autocheckpoint = 0; PRAGMA cache_size = -{}",
            cache_bytes >> 10
        ))?;
        let mut checkpointer = None;
        if access == Access::ReadWrite {
            let connection = files.connect()?;
            connection.busy_timeout(Duration::ZERO)?;
            checkpointer = Some(Mutex::new(connection));
        }
        Ok(Self {
            files,
            cache_bytes: cache_bytes as u64,
            meta: Mutex::new(meta),
            checkpointer,
            views: Arc::default(),
            changed_rows: AtomicU64::new(0),
            logged_rows: AtomicU64::new(0),
            committed_end: AtomicU64::new(0),
            is_unsynced: AtomicBool::new(false),
            failure: OnceLock::new(),
            commit_bell: Bell::default(),
        })
    }

    /// Folds the log of a closed database into it, and durably removes it.
    pub fn remove_log(path: &Path, disk: &Disk) -> Result<()> {
        let files = Files::open(path, disk, Access::ReadWrite)?;
        files.close(&files.connect()?)?;
        require(!log_path(path).exists(), libc::EBUSY)?;
        disk.sync_parent(path)
    }

    /// For reading. It shows all changes, committed or not. Never hold it while waiting for much.
    pub fn lock(&self) -> MutexGuard<'_, Meta> {
        self.notice_mends();
        self.meta.lock()
    }

    /// Like [`Self::lock`], but it lets go of the lock to wait for a page that is in no cache, and then
    /// runs `read` again.
    pub fn read<T>(&self, read: impl FnMut(&Meta) -> Result<T>) -> Result<T> {
        self.read_and_hold(read).map(|(_, value)| value)
    }

    /// The same, and the lock is still held, so that what was read is still true.
    pub fn read_and_hold<T>(
        &self,
        mut read: impl FnMut(&Meta) -> Result<T>,
    ) -> Result<(MutexGuard<'_, Meta>, T)> {
        for _ in 0..MAX_MISSES {
            let meta = self.lock();
            match cold::without_waiting(|| read(&meta)) {
                (result, None) => {
                    self.notice_mends();
                    return result.map(|value| (meta, value));
                }
                (_, Some(miss)) => {
                    drop(meta);
                    self.files.fetch(miss);
                }
            }
        }
        let meta = self.lock();
        read(&meta).map(|value| (meta, value))
    }

    /// Gets the pages of a coming change into a cache.
    pub fn preload(&self, read: impl FnMut(&Meta) -> Result<()>) {
        // The change itself meets any error.
        let _ = self.read(read);
    }

    /// [`Meta::write_refs`], with no wait for the disk while the lock is held.
    pub fn write_refs(&self) -> Result<()> {
        let mut blocks = self.lock().pending_refs.blocks();
        blocks.sort_unstable();
        // Neighbours mostly lie on one page.
        blocks.dedup_by_key(|block| block.0 / 16);
        blocks.into_iter().for_each(|block| self.preload(|meta| meta.references(block).map(drop)));
        self.change(Meta::write_refs)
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
        self.changed_rows.fetch_add(meta.changes.saturating_sub(before), Relaxed);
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

    /// After a failed write or sync nobody knows what is on the disk, so it is never tried again.
    /// A write that found no room is the exception: its bytes are still in memory.
    pub fn or_halt<T>(&self, result: Result<T>) -> Result<T> {
        if let Err(error) = &result
            && !error.is_no_room()
        {
            self.halt(error);
        }
        result
    }

    pub fn failure(&self) -> Option<&str> {
        self.failure.get().map(String::as_str)
    }

    pub fn access(&self) -> Access {
        self.files.access
    }

    pub fn require_writable(&self) -> Result<()> {
        match self.failure() {
            Some(cause) => Err(Error::Halted(cause.to_owned())),
            None => require(self.files.access == Access::ReadWrite, libc::EROFS),
        }
    }

    /// The last commit, frozen, for long scans. The log cannot restart while a view is open.
    pub fn view(&self) -> Result<Meta> {
        let connection = self.files.connect()?;
        connection.execute_batch("PRAGMA temp_store = FILE")?;
        let view = Some(Arc::clone(&self.views));
        Ok(Meta { _view: view, ..Meta::open(&self.files, connection)? })
    }

    pub fn has_changes(&self) -> bool {
        self.uncommitted_rows() > 0
    }

    pub fn uncommitted_rows(&self) -> u64 {
        self.lock().changes
    }

    /// A count that grows by one for each row that is changed.
    pub fn changed_rows(&self) -> u64 {
        self.changed_rows.load(Relaxed)
    }

    /// Pages that are changed only in SQLite's cache cannot be counted, so they are taken at their worst.
    pub fn cost(&self) -> Result<Cost> {
        let meta = self.lock();
        let size = meta.size()?;
        let rows = self.changed_rows().saturating_sub(self.logged_rows.load(Relaxed));
        let cached = (rows * ROW_COST).min(self.cache_bytes + meta.waiting_rows() * FRAME).min(size);
        let growth = size.saturating_sub(self.files.main_len());
        let (end, committed) = (self.files.log_end(), self.committed_end.load(Relaxed));
        Ok(Cost {
            spent: end.checked_sub(committed).unwrap_or(end),
            // A commit always writes the totals and the first page.
            due: cached + growth + self.files.unwritten() + ROW_COST,
        })
    }

    /// Moves every changed page to the log without committing, which makes [`Self::cost`] exact.
    pub fn spill(&self) -> Result<()> {
        self.change(Meta::write_waiting_rows)?;
        self.change(|meta| {
            meta.connection.cache_flush()?;
            self.logged_rows.store(self.changed_rows(), Relaxed);
            Ok(())
        })?;
        self.or_halt(self.files.flush_log())
    }

    /// Ends the transaction, if there is one. [`Self::sync`] makes it durable.
    pub fn commit(&self) -> Result<()> {
        self.change(|meta| {
            meta.write_waiting_rows()?;
            let mended = self.healer().map_or(0, |healer| healer.uncounted.swap(0, Relaxed));
            meta.totals.mended_metadata += mended;
            if mended > 0 || !meta.connection.is_autocommit() {
                meta.save_totals()?;
            }
            self.end_transaction(meta)
        })
    }

    /// While it `is_held`, no commit can reach the disk, and none may be synced or checkpointed.
    pub fn hold_log(&self, is_held: bool) {
        self.files.hold_log(is_held);
    }

    /// Gives up to `pages` free pages back to the disk, as the last thing in a transaction. If the database
    /// grew again before the commit, SQLite would read the pages that it had given up, though some of
    /// them were never written; and that cannot be told from a file that has been cut short.
    pub fn shrink(&self, _: &ClosedGate<'_>, pages: u32) -> Result<()> {
        self.change(|meta| {
            meta.begin()?;
            meta.write_waiting_rows()?;
            meta.save_totals()?;
            // The pragma frees one page for each step.
            meta.each(&format!("PRAGMA incremental_vacuum({pages})"), [], |_| Ok(()))?;
            self.end_transaction(meta)
        })
    }

    fn end_transaction(&self, meta: &mut Meta) -> Result<()> {
        if !meta.connection.is_autocommit() {
            meta.connection.prepare_cached("COMMIT")?.execute([])?;
            meta.last_commit = meta.last_commit.next();
            self.is_unsynced.store(true, Relaxed);
            self.committed_end.store(self.files.log_end(), Relaxed);
        }
        self.logged_rows.store(self.changed_rows(), Relaxed);
        meta.changes = 0;
        Ok(())
    }

    /// Undoes every change since the last commit, but for the numbers of inodes and snapshots that were given out.
    /// It works after a halt too, so that readers are not left with half of a change.
    pub fn roll_back(&self) -> Result<()> {
        let meta = &mut *self.meta.lock();
        let mut roll_back = || {
            if !meta.connection.is_autocommit() {
                meta.connection.execute_batch("ROLLBACK")?;
            }
            (meta.pending_refs, meta.recent, meta.losses, meta.changes, meta.erasure) = Default::default();
            let Totals { next_inode, next_snapshot, damaged, mended_packs, mended_metadata, scrub, .. } =
                meta.totals;
            meta.totals = Totals {
                next_inode,
                next_snapshot,
                damaged,
                mended_packs,
                mended_metadata,
                scrub,
                ..Totals::load(&meta.connection)?
            };
            meta.features = features::identify(&self.files, &meta.connection)?.1;
            self.logged_rows.store(self.changed_rows(), Relaxed);
            meta.load_datasets()
        };
        self.or_halt(roll_back())
    }

    /// Makes the commits durable, and says whether any was not yet. No commit may run meanwhile.
    pub fn sync(&self) -> Result<bool> {
        if !self.is_unsynced.load(Relaxed) {
            return Ok(false);
        }
        self.or_halt(self.files.sync(DbFile::Log).and_then(|()| self.files.require_linked()))?;
        Ok(self.is_unsynced.swap(false, Relaxed))
    }

    /// Removes a database that nobody has open, the main file last.
    pub fn destroy(path: &Path, disk: &Disk) -> Result<()> {
        Self::files(path).iter().rev().try_for_each(|file| disk.remove(file))
    }

    /// The files that make up the database at `path`.
    pub fn files(path: &Path) -> [PathBuf; 3] {
        [path.to_owned(), log_path(path), forms_path(path)]
    }
}

impl Drop for Database {
    /// What is not committed is dropped. If the log cannot be folded in, the next opening reads it.
    fn drop(&mut self) {
        if let Some(checkpointer) = self.checkpointer.as_mut().filter(|_| self.failure.get().is_none()) {
            // It fails if there is no transaction, and then has nothing to undo.
            let _ = self.meta.get_mut().connection.execute_batch("ROLLBACK");
            match self.files.close(checkpointer.get_mut()) {
                Err(error) if !error.is_no_room() => log::warn!("the database is left with its log: {error}"),
                _ => {}
            }
        }
    }
}

impl Meta {
    /// The rows whose changes wait in memory.
    fn waiting_rows(&self) -> u64 {
        (self.pending_refs.len() + self.recent.deferred_count()) as u64
    }

    fn write_waiting_rows(&mut self) -> Result<()> {
        // In this order: an inode that a snapshot sees leaves an old row, which takes references.
        self.write_deferred()?;
        self.record_losses()?;
        self.write_refs()
    }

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

    /// Whether so many pages are free that they are worth giving back to the disk.
    pub fn is_worth_shrinking(&self) -> Result<bool> {
        const WORTH_KEEPING: u32 = 16;
        Ok(self.value("PRAGMA freelist_count", [])?.is_some_and(|free: u32| free > WORTH_KEEPING))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_halted_database_leaves_its_main_file_alone() {
        let folder = tempfile::tempdir().unwrap();
        let (path, disk) = (folder.path().join("meta.db"), Disk::default());
        Database::create(&path, &disk, &Settings::default(), Secret([1; 32])).unwrap();
        let before = std::fs::read(&path).unwrap();
        let open = || Database::open(&path, &disk, Access::ReadWrite, 1 << 20).unwrap();

        let db = open();
        let pack = db.change(Meta::add_pack).unwrap();
        db.commit().unwrap();
        db.sync().unwrap();
        db.halt(&Error::Posix(libc::EIO));
        drop(db);
        assert!(std::fs::read(&path).unwrap() == before);
        assert!(open().lock().pack(pack).unwrap().is_some());
    }

    #[test]
    fn a_mend_names_the_feature_of_datasets_in_a_store_that_was_of_format_2() {
        let folder = tempfile::tempdir().unwrap();
        let (path, disk) = (folder.path().join("meta.db"), Disk::default());
        let (files, connection) = start(&path, &disk, Format::Two).unwrap();
        totals::insert_settings(&connection, &Settings::default(), Secret([1; 32])).unwrap();
        totals::insert_totals(&connection).unwrap();
        finish(&files, &connection).unwrap();
        drop((connection, files));

        let db = Database::open(&path, &disk, Access::ReadWrite, 1 << 20).unwrap();
        db.change(Meta::upgrade).unwrap();
        let sql = "INSERT INTO datasets (id, root, files, logical_bytes) VALUES (1, 3, 0, 0)";
        db.change(|meta| meta.change(sql, [])).unwrap();
        db.commit().unwrap();
        db.change(|meta| meta.mend(&Default::default())).unwrap();
        assert!(db.lock().features.contains(&features::Feature::Datasets));
    }

    #[test]
    fn a_page_that_is_in_no_cache_is_read_without_the_lock_and_costs_no_change() {
        // Beside the build, as /tmp may be in memory.
        let folder = tempfile::tempdir_in(std::env::current_exe().unwrap().parent().unwrap()).unwrap();
        let (path, disk) = (folder.path().join("meta.db"), Disk::default());
        Database::create(&path, &disk, &Settings::default(), Secret([1; 32])).unwrap();
        let open = || Database::open(&path, &disk, Access::ReadWrite, 1 << 20).unwrap();
        let (db, value) = (open(), crate::testing::noise(1, 60_000));
        let files = || (3..200).map(crate::meta::Ino);
        files().for_each(|ino| db.change(|meta| meta.set_xattr(ino, b"name", &value)).unwrap());
        db.commit().unwrap();
        drop(db);

        let db = open();
        let pack = db.change(Meta::add_pack).unwrap();
        let mut holds = 0;
        for ino in files() {
            db.files.evict();
            let read = db.read(|meta| meta.xattr(ino, b"name").inspect_err(|_| holds += 1));
            assert!(read.unwrap().as_ref() == Some(&value));
        }
        assert!(holds > 0);
        db.commit().unwrap();
        assert!(db.view().unwrap().pack(pack).unwrap().is_some());
    }
}
