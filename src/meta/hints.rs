//! The fingerprint index on disk: sorted batches of key → block.
//!
//! It has a database of its own. All of it can be derived from the chunk lists, so it needs no
//! sync, no backup and no upload, and its large writes never hold up the namespace.

use std::path::Path;
use std::sync::Arc;

use rusqlite::{Connection, OptionalExtension, params};

use super::sql::blob;
use super::vfs::Files;
use super::{Access, Database, Key};
use crate::error::Result;
use crate::store::{BlockId, Disk};
use crate::wire::{self, Reader};

const SCHEMA: &str = "
    CREATE TABLE IF NOT EXISTS batches (
        id      INTEGER PRIMARY KEY,
        age     INTEGER,            -- higher is newer; NULL while it is being written or erased
        hints   INTEGER,
        through INTEGER             -- with the older batches, it covers every block up to this one
    ) STRICT;
    CREATE TABLE IF NOT EXISTS pages (
        batch INTEGER NOT NULL,
        last  INTEGER NOT NULL,     -- the highest key in it
        hints BLOB NOT NULL,
        PRIMARY KEY (batch, last)
    ) STRICT, WITHOUT ROWID;";

/// Few enough for a row to fit in a page, and for a lookup to scan.
const PAGE_HINTS: usize = 64;

/// The block whose chunk list has, or once had, the key.
pub type Hint = (Key, BlockId);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct BatchId(pub u64);

pub struct Hints {
    connection: Connection,
    files: Arc<Files>,
}

impl Drop for Hints {
    fn drop(&mut self) {
        let _ = self.files.close(&self.connection);
    }
}

fn decode(bytes: &[u8]) -> impl Iterator<Item = Hint> + '_ {
    let (mut reader, mut key) = (Reader(bytes), 0u64);
    std::iter::from_fn(move || {
        key = key.checked_add(reader.varint()?).filter(|key| key >> Key::BITS == 0)?;
        Some((Key(key), BlockId(reader.varint().filter(|block| block >> 62 == 0)?)))
    })
}

impl Hints {
    pub fn open(path: &Path, disk: &Disk) -> Result<Self> {
        if !path.exists() {
            disk.create(path)?;
        }
        let files = Files::open(path, disk, Access::ReadWrite, &Arc::default())?;
        let connection = files.connect()?;
        connection.execute_batch(&format!(
            "PRAGMA auto_vacuum = FULL; PRAGMA journal_mode = WAL; PRAGMA journal_size_limit = 0; {SCHEMA}"
        ))?;
        Ok(Self { connection, files })
    }

    /// No connection may be open.
    pub fn destroy(path: &Path, disk: &Disk) -> Result<()> {
        Database::files(path).iter().rev().try_for_each(|file| disk.remove(file))
    }

    /// Each batch with its number of hints and the block it covers through, oldest first.
    pub fn batches(&self) -> Result<Vec<(BatchId, usize, BlockId)>> {
        let mut statement = self
            .connection
            .prepare("SELECT id, hints, through FROM batches WHERE age NOT NULL ORDER BY age")?;
        Ok(statement.query_map([], |row| row.try_into())?.collect::<Result<_, _>>()?)
    }

    pub fn find(&self, batch: BatchId, key: Key) -> Result<Option<BlockId>> {
        let sql = "SELECT hints FROM pages WHERE batch = ? AND last >= ? ORDER BY last LIMIT 1";
        let hint = self
            .connection
            .prepare_cached(sql)?
            .query_row(params![batch, key], |row| Ok(decode(blob(row, 0)?).find(|hint| hint.0 >= key)));
        Ok(hint.optional()?.flatten().filter(|hint| hint.0 == key).map(|hint| hint.1))
    }

    /// Some of the batch's hints, in order, from the page that holds `from`. Empty at the end.
    pub fn read(&self, batch: BatchId, from: Key) -> Result<Vec<Hint>> {
        let sql = "SELECT hints FROM pages WHERE batch = ? AND last >= ? ORDER BY last LIMIT 256";
        let mut statement = self.connection.prepare_cached(sql)?;
        let (mut rows, mut hints) = (statement.query(params![batch, from])?, Vec::new());
        while let Some(row) = rows.next()? {
            hints.extend(decode(blob(row, 0)?).filter(|hint| hint.0 >= from));
        }
        Ok(hints)
    }

    /// Adds sorted hints to a batch that is not yet published.
    pub fn write(&mut self, batch: BatchId, hints: &[Hint]) -> Result<()> {
        // On a full disk, they would pile up in memory.
        self.files.flush_log()?;
        let transaction = self.connection.transaction()?;
        transaction.execute("INSERT OR IGNORE INTO batches (id) VALUES (?)", [batch])?;
        for page in hints.chunks(PAGE_HINTS) {
            let (mut bytes, mut last) = (Vec::with_capacity(8 * PAGE_HINTS), Key(0));
            for (key, block) in page {
                wire::put(&mut bytes, key.0.wrapping_sub(last.0));
                wire::put(&mut bytes, block.0);
                last = *key;
            }
            transaction
                .prepare_cached("REPLACE INTO pages VALUES (?, ?, ?)")?
                .execute(params![batch, last, bytes])?;
        }
        Ok(transaction.commit()?)
    }

    /// Makes a written batch count: in place of the batches it was merged from, or as the newest.
    pub fn publish(
        &mut self,
        batch: BatchId,
        hints: usize,
        through: BlockId,
        merged: &[BatchId],
    ) -> Result<()> {
        let transaction = self.connection.transaction()?;
        transaction.execute(
            "REPLACE INTO batches VALUES (?1, coalesce((SELECT age FROM batches WHERE id = ?4), ?1), ?2, ?3)",
            params![batch, hints, through, merged.first()],
        )?;
        for batch in merged {
            transaction.execute("UPDATE batches SET age = NULL WHERE id = ?", [batch])?;
        }
        Ok(transaction.commit()?)
    }

    /// The batches that a crash left half written or half erased.
    pub fn abandoned(&self) -> Result<Vec<BatchId>> {
        let mut statement = self.connection.prepare("SELECT id FROM batches WHERE age IS NULL")?;
        Ok(statement.query_map([], |row| row.get(0))?.collect::<Result<_, _>>()?)
    }

    /// Frees some pages of a batch that does not count. True once it is gone.
    pub fn erase(&self, batch: BatchId) -> Result<bool> {
        let sql = "DELETE FROM pages WHERE batch = ?1 AND last IN (SELECT last FROM pages WHERE batch = ?1 LIMIT 2048)";
        let gone = self.connection.execute(sql, [batch])? == 0;
        if gone {
            self.connection.execute("DELETE FROM batches WHERE id = ?", [batch])?;
        }
        Ok(gone)
    }

    /// Disowns blocks beyond `last`, whose ids a crash has left free to be used again.
    pub fn retreat(&self, last: BlockId) -> Result<()> {
        Ok(self.connection.execute("UPDATE batches SET through = ?1 WHERE through > ?1", [last]).map(drop)?)
    }

    pub fn truncate_log(&self) -> Result<()> {
        Ok(self.connection.execute_batch("PRAGMA wal_checkpoint(TRUNCATE)")?)
    }
}
