//! SQLite: the schema and every statement.
//!
//! All changes go straight into one open transaction on one connection, which every reader of the
//! live filesystem shares. Only the inodes of the moment and the latest changes to reference counts and to
//! the sums of snapshots wait in memory, and a commit writes those first.

mod audit;
pub mod backup;
mod blocks;
mod cells;
mod checkpoints;
mod chunks;
mod coverage;
mod database;
mod datasets;
mod differences;
mod entries;
mod erasure;
pub mod extent;
mod features;
#[cfg(any(test, fuzzing))]
pub mod fuzz;
mod hints;
mod history;
mod holders;
mod inodes;
mod landmarks;
mod maps;
mod migration;
mod packs;
mod page;
mod pages;
#[cfg(test)]
mod plans;
mod purge;
mod received;
mod recent;
mod references;
mod runs;
mod salvage;
mod scratch;
mod snapshots;
mod sql;
#[cfg(test)]
pub mod tamper;
mod totals;
mod vfs;
mod wipe;
mod xattrs;

use std::collections::BTreeSet;
use std::ops::ControlFlow;
use std::sync::Arc;
use std::time::Instant;

use rusqlite::{CachedStatement, Connection, OptionalExtension, Params, Row};

pub use blocks::StoredBlock;
pub use chunks::{Chunk, ChunkList, Fingerprint, Key};
pub use coverage::Coverage;
pub use database::{Cost, Database, ROW_COST};
pub use datasets::{Dataset, DatasetId, Lineage, Permissions, Role};
pub use entries::{Entry, Listing};
pub use extent::{Edit, Extent};
pub use features::Feature;
pub use hints::{BatchId, BatchRow, FilterKind, Hint, Hints, Place};
pub use history::Trees;
pub use holders::{HeldList, Holdings};
pub use inodes::{FlagBits, Flags, Ino, Inode, Kind, Time};
pub use maps::MAX_INLINE;
pub use packs::PackUse;
pub use page::{PAGE, PageSet};
pub use pages::Image;
pub use purge::HistoryPurge;
pub use received::{ForeignBlock, Scope};
pub use runs::{pack_run, runs_of};
pub use salvage::Salvaged;
pub use scratch::Scratch;
pub use snapshots::{Identity, PIN, Snapshot, SnapshotId};
pub use totals::{Scrub, Sum, Totals};
pub use vfs::Access;

use crate::error::Result;
use crate::settings::{Secret, Settings};
use crate::store::Format;

/// A connection to the database: the live one, or a frozen view of one commit.
pub struct Meta {
    connection: Connection,
    /// Keeps checkpoints away from a view.
    _view: Option<Arc<()>>,
    files: Arc<vfs::Files>,
    /// A database of format 1 can only be read. `features::disguise` makes it look like ours.
    pub format: Format,
    pub features: BTreeSet<Feature>,
    pub settings: Settings,
    pub secret: Secret,
    pub totals: Totals,
    last_commit: landmarks::CommitNumber,
    /// When a file or a snapshot last changed, if one has since the database was opened.
    pub edited: Option<Instant>,
    /// Keys the order of directories. Users see that order, so this is derived from the secret one way.
    position_seed: u64,
    pending_refs: references::PendingRefs,
    recent: recent::Recent,
    /// Rows changed since the last commit, those that wait in memory included.
    changes: u64,
    datasets: datasets::Datasets,
    newest: snapshots::Newest,
    run_gaps: runs::KnownGaps,
    erasure: Option<erasure::Erasure>,
    losses: purge::Losses,
    /// While it is, any statement may scan.
    is_auditing: bool,
    #[cfg(test)]
    rows_visited: std::cell::Cell<u64>,
}

/// A tuple that a row can be read as.
trait Columns: for<'a> TryFrom<&'a Row<'a>, Error = rusqlite::Error> {}
impl<T: for<'a> TryFrom<&'a Row<'a>, Error = rusqlite::Error>> Columns for T {}

impl Meta {
    fn prepare(&self, sql: &str) -> Result<CachedStatement<'_>> {
        #[cfg(test)]
        if !self.is_auditing && self.format == Format::CURRENT {
            plans::assert_no_scan(&self.connection, sql);
        }
        Ok(self.connection.prepare_cached(sql)?)
    }

    /// Runs a statement that changes something, inside the open transaction.
    fn change(&mut self, sql: &str, parameters: impl Params) -> Result<()> {
        self.change_and_count(sql, parameters).map(drop)
    }

    /// The same, and gives the number of rows.
    fn change_and_count(&mut self, sql: &str, parameters: impl Params) -> Result<usize> {
        self.begin()?;
        let rows = self.prepare(sql)?.execute(parameters)?;
        self.changes += rows as u64;
        Ok(rows)
    }

    fn begin(&mut self) -> Result<()> {
        if self.connection.is_autocommit() {
            self.connection.prepare_cached("BEGIN IMMEDIATE")?.execute([])?;
        }
        Ok(())
    }

    fn row<T>(
        &self,
        sql: &str,
        parameters: impl Params,
        read: impl FnOnce(&Row<'_>) -> rusqlite::Result<T>,
    ) -> Result<Option<T>> {
        Ok(self.prepare(sql)?.query_row(parameters, read).optional()?)
    }

    /// The first column of the first row; `None` too if that is NULL.
    fn value<T: rusqlite::types::FromSql>(&self, sql: &str, parameters: impl Params) -> Result<Option<T>> {
        Ok(self.row(sql, parameters, |row| row.get(0))?.flatten())
    }

    fn rows<T>(
        &self,
        sql: &str,
        parameters: impl Params,
        read: impl FnMut(&Row<'_>) -> rusqlite::Result<T>,
    ) -> Result<Vec<T>> {
        Ok(self.prepare(sql)?.query_map(parameters, read)?.collect::<Result<_, _>>()?)
    }

    /// The columns of the first row.
    fn tuple<T: Columns>(&self, sql: &str, parameters: impl Params) -> Result<Option<T>> {
        self.row(sql, parameters, |row| row.try_into())
    }

    fn tuples<T: Columns>(&self, sql: &str, parameters: impl Params) -> Result<Vec<T>> {
        self.rows(sql, parameters, |row| row.try_into())
    }

    fn exists(&self, sql: &str, parameters: impl Params) -> Result<bool> {
        Ok(self.prepare(sql)?.exists(parameters)?)
    }

    /// Visits rows without gathering them.
    fn each(
        &self,
        sql: &str,
        parameters: impl Params,
        mut visit: impl FnMut(&Row<'_>) -> Result<()>,
    ) -> Result<()> {
        self.each_until(sql, parameters, |row| visit(row).map(ControlFlow::Continue))
    }

    fn each_until(
        &self,
        sql: &str,
        parameters: impl Params,
        mut visit: impl FnMut(&Row<'_>) -> Result<ControlFlow<()>>,
    ) -> Result<()> {
        let mut statement = self.prepare(sql)?;
        let mut rows = statement.query(parameters)?;
        while let Some(row) = rows.next()?
            && visit(row)?.is_continue()
        {
            #[cfg(test)]
            self.rows_visited.update(|rows| rows + 1);
        }
        Ok(())
    }

    #[cfg(test)]
    pub fn rows_visited(&self) -> u64 {
        self.rows_visited.get()
    }
}
