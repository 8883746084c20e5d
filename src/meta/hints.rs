//! The fingerprint index on disk: sorted batches of key → block, and their filters.
//!
//! It has a database of its own. All of it can be derived from the chunk lists, so it needs no
//! sync, no backup and no upload, and its large writes never hold up the namespace.

use std::path::Path;
use std::sync::Arc;

use rusqlite::{Connection, OptionalExtension, params};

use super::sql::blob;
use super::vfs::Files;
use super::{Access, Key};
use crate::error::{Error, Result};
use crate::store::{BlockId, Disk};
use crate::wire::{self, Reader};

/// An index of any other version is rebuilt. That of format 1 has none.
const VERSION: u32 = 3;

const SCHEMA: &str = "
    CREATE TABLE batches (
        id          INTEGER PRIMARY KEY,
        age         INTEGER,        -- higher is newer; NULL while it is being written or erased
        hints       INTEGER,
        starts      INTEGER,        -- the hints of chunks that start a run
        through     INTEGER,        -- with the older batches, it covers every block up to this one
        lines       INTEGER,        -- in the filter of all its keys
        start_lines INTEGER         -- in that of its starts; NULL if it has none
    ) STRICT;
    CREATE TABLE filters (
        id    INTEGER PRIMARY KEY,  -- batch << 32 | kind << 31 | page; a missing page is empty
        lines BLOB NOT NULL
    ) STRICT;
    CREATE TABLE hints (
        id    INTEGER PRIMARY KEY,  -- batch << 32 | line
        hints BLOB NOT NULL         -- those whose keys lie in that line of the filter of all keys
    ) STRICT;";

/// The rows of hints, and of filters, that go in one step of erasing a batch.
const ERASED_HINTS: usize = 4096;
const ERASED_FILTERS: usize = 64;

pub type Hint = (Key, Place);

/// The block whose chunk list has, or once had, a key; and whether the key's chunk starts a run.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Place(u64);

impl Place {
    pub fn new(block: BlockId, is_start: bool) -> Self {
        Self(block.0 << 1 | u64::from(is_start))
    }

    pub fn block(self) -> BlockId {
        BlockId(self.0 >> 1)
    }

    pub fn is_start(self) -> bool {
        self.0 & 1 == 1
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct BatchId(pub u64);

#[derive(Clone, Copy, Debug)]
pub struct BatchRow {
    pub id: BatchId,
    pub hints: u64,
    pub starts: u64,
    pub through: BlockId,
    pub lines: u64,
    pub start_lines: Option<u64>,
}

/// Which of a batch's keys a filter holds.
#[derive(Clone, Copy, Debug)]
pub enum FilterKind {
    All,
    Starts,
}

/// The hints of one line of a batch's filter, in key order, with the line's number.
type Line<'a> = (u64, &'a [Hint]);

/// Pages of a filter, each with its number.
type FilterPages<'a> = (FilterKind, &'a [(usize, Vec<u8>)]);

fn filter_id(batch: BatchId, kind: FilterKind, page: usize) -> i64 {
    (batch.0 << 32 | (kind as u64) << 31 | page as u64 & i32::MAX as u64) as i64
}

/// A whole number as the key keeps the tree shallow: a lookup in a cold batch reads about one page.
fn line_id(batch: BatchId, line: u64) -> i64 {
    (batch.0 << 32 | line.min(u32::MAX.into())) as i64
}

pub struct Hints {
    connection: Connection,
    files: Arc<Files>,
}

impl Drop for Hints {
    fn drop(&mut self) {
        if let Err(error) = self.files.close(&self.connection) {
            log::info!("the index is left with its log: {error}");
        }
    }
}

pub(super) fn encode(hints: &[Hint]) -> Vec<u8> {
    let (mut bytes, mut last) = (Vec::with_capacity(9 * hints.len()), Key(0));
    for (key, place) in hints {
        wire::put(&mut bytes, key.0.wrapping_sub(last.0));
        wire::put(&mut bytes, place.0);
        last = *key;
    }
    bytes
}

pub(super) fn decode(bytes: &[u8]) -> impl Iterator<Item = Hint> + '_ {
    let (mut reader, mut key) = (Reader(bytes), 0u64);
    std::iter::from_fn(move || {
        key = key.checked_add(reader.varint()?).filter(|key| key >> Key::BITS == 0)?;
        Some((Key(key), Place(reader.varint().filter(|place| place >> 62 == 0)?)))
    })
}

fn retire(connection: &Connection, batches: &[BatchId]) -> Result<()> {
    for batch in batches {
        connection.execute("UPDATE batches SET age = NULL WHERE id = ?", [batch])?;
    }
    Ok(())
}

impl Hints {
    pub fn open(path: &Path, disk: &Disk) -> Result<Self> {
        let is_new = !path.metadata().is_ok_and(|it| it.len() > 0);
        let files = match is_new {
            true => Files::create(path, disk, true)?,
            false => Files::open(path, disk, Access::ReadWrite)?,
        };
        // The kernel would take lookups that happen to lie close together for a scan.
        files.allow_read_ahead(false);
        let connection = files.connect()?;
        let hints = Self { connection, files };
        let version: u32 = hints.connection.pragma_query_value(None, "user_version", |row| row.get(0))?;
        if !is_new && version != VERSION {
            return Err(Error::Refused(
                "it was written by another version of oncefs, or never finished".into(),
            ));
        }
        if is_new {
            hints.connection.execute_batch(&format!(
                "PRAGMA auto_vacuum = FULL; PRAGMA journal_mode = WAL;
                 BEGIN; {SCHEMA} PRAGMA user_version = {VERSION}; COMMIT;"
            ))?;
        }
        hints.connection.execute_batch("PRAGMA journal_size_limit = 0")?;
        Ok(hints)
    }

    /// The batches that count, oldest first.
    pub fn batches(&self) -> Result<Vec<BatchRow>> {
        let sql = "SELECT id, hints, starts, through, lines, start_lines FROM batches WHERE age NOT NULL ORDER BY age";
        let read = |row: &rusqlite::Row<'_>| {
            let (id, hints, starts, through, lines, start_lines) = row.try_into()?;
            Ok(BatchRow { id, hints, starts, through, lines, start_lines })
        };
        Ok(self.connection.prepare(sql)?.query_map([], read)?.collect::<Result<_, _>>()?)
    }

    pub fn filter_page(&self, batch: BatchId, kind: FilterKind, page: usize) -> Result<Vec<u8>> {
        let mut statement = self.connection.prepare_cached("SELECT lines FROM filters WHERE id = ?")?;
        let lines = statement.query_row([filter_id(batch, kind, page)], |row| row.get(0)).optional()?;
        Ok(lines.unwrap_or_default())
    }

    pub fn find(&self, batch: BatchId, line: u64, key: Key) -> Result<Option<BlockId>> {
        let mut statement = self.connection.prepare_cached("SELECT hints FROM hints WHERE id = ?")?;
        let hint = statement
            .query_row([line_id(batch, line)], |row| Ok(decode(blob(row, 0)?).find(|hint| hint.0 >= key)));
        Ok(hint.optional()?.flatten().filter(|hint| hint.0 == key).map(|hint| hint.1.block()))
    }

    /// Some of the batch's hints, in order, from line `from` on; and the line to go on from, unless that was all.
    pub fn read(&self, batch: BatchId, from: u64) -> Result<(Vec<Hint>, Option<u64>)> {
        self.files.allow_read_ahead(true);
        let lines = self.read_lines(batch, from);
        self.files.allow_read_ahead(false);
        lines
    }

    fn read_lines(&self, batch: BatchId, from: u64) -> Result<(Vec<Hint>, Option<u64>)> {
        let sql = "SELECT id, hints FROM hints WHERE id >= ? AND id < ? ORDER BY id LIMIT 512";
        let mut statement = self.connection.prepare_cached(sql)?;
        let mut rows = statement.query([line_id(batch, from), line_id(batch, u64::MAX)])?;
        let (mut hints, mut next) = (Vec::new(), None);
        while let Some(row) = rows.next()? {
            let line = u64::from(row.get::<_, i64>(0)? as u32);
            hints.extend(decode(blob(row, 1)?));
            next = Some(line + 1).filter(|next| *next > from);
        }
        Ok((hints, next))
    }

    /// Adds whole lines of hints, and pages of its filters, to a batch that is not yet published.
    pub fn write(&mut self, batch: BatchId, lines: &[Line<'_>], filters: [FilterPages<'_>; 2]) -> Result<()> {
        // On a full disk, they would pile up in memory.
        self.files.flush_log()?;
        let transaction = self.connection.transaction()?;
        transaction.execute("INSERT OR IGNORE INTO batches (id) VALUES (?)", [batch])?;
        let mut statement = transaction.prepare_cached("REPLACE INTO hints VALUES (?, ?)")?;
        for (line, hints) in lines {
            statement.execute(params![line_id(batch, *line), encode(hints)])?;
        }
        drop(statement);
        for (kind, pages) in filters {
            let mut statement = transaction.prepare_cached("REPLACE INTO filters VALUES (?, ?)")?;
            for (page, lines) in pages {
                statement.execute(params![filter_id(batch, kind, *page), lines])?;
            }
        }
        Ok(transaction.commit()?)
    }

    /// Makes a written batch count: in place of the batches it was merged from, or as the newest.
    pub fn publish(&mut self, row: &BatchRow, merged: &[BatchId]) -> Result<()> {
        let transaction = self.connection.transaction()?;
        transaction.execute(
            "REPLACE INTO batches VALUES (?1, coalesce((SELECT age FROM batches WHERE id = ?2), ?1), ?, ?, ?, ?, ?)",
            params![row.id, merged.first(), row.hints, row.starts, row.through, row.lines, row.start_lines],
        )?;
        retire(&transaction, merged)?;
        Ok(transaction.commit()?)
    }

    /// Makes them all stop counting at once.
    pub fn retire(&mut self, batches: &[BatchId]) -> Result<()> {
        let transaction = self.connection.transaction()?;
        retire(&transaction, batches)?;
        Ok(transaction.commit()?)
    }

    /// The batches that the last mount left half written or half erased.
    pub fn discarded(&self) -> Result<Vec<BatchId>> {
        let mut statement = self.connection.prepare("SELECT id FROM batches WHERE age IS NULL")?;
        Ok(statement.query_map([], |row| row.get(0))?.collect::<Result<_, _>>()?)
    }

    /// Frees some pages of a batch that does not count. True once it is gone.
    pub fn erase(&mut self, batch: BatchId) -> Result<bool> {
        self.files.flush_log()?;
        let transaction = self.connection.transaction()?;
        let lines = transaction.execute(
            "DELETE FROM hints WHERE id IN (SELECT id FROM hints WHERE id BETWEEN ? AND ? LIMIT ?)",
            params![line_id(batch, 0), line_id(batch, u64::MAX), ERASED_HINTS],
        )?;
        let filters = transaction.execute(
            "DELETE FROM filters WHERE id IN (SELECT id FROM filters WHERE id BETWEEN ? AND ? LIMIT ?)",
            params![
                filter_id(batch, FilterKind::All, 0),
                filter_id(batch, FilterKind::Starts, usize::MAX),
                ERASED_FILTERS
            ],
        )?;
        let is_gone = lines < ERASED_HINTS && filters < ERASED_FILTERS;
        if is_gone {
            transaction.execute("DELETE FROM batches WHERE id = ?", [batch])?;
        }
        transaction.commit()?;
        Ok(is_gone)
    }

    /// Disowns blocks beyond `last`, whose ids a crash has left free to be used again.
    pub fn retreat(&self, last: BlockId) -> Result<()> {
        Ok(self.connection.execute("UPDATE batches SET through = ?1 WHERE through > ?1", [last]).map(drop)?)
    }

    pub fn truncate_log(&self) -> Result<()> {
        Ok(self.connection.execute_batch("PRAGMA wal_checkpoint(TRUNCATE)")?)
    }
}
