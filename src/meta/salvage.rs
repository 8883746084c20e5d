//! Copies the rows that can still be read out of a damaged database.

use std::path::Path;
use std::sync::Arc;

use rusqlite::types::Value;
use rusqlite::{Connection, ErrorCode, params_from_iter};

use super::vfs::Files;
use super::{Access, Database, database, totals};
use crate::error::Result;
use crate::progress::Progress;
use crate::settings::{Secret, Settings};
use crate::store::{Disk, Format};

impl Database {
    /// Makes a new database at `path` from the rows of `damaged`, in the same format. True if it could read
    /// all that matter.
    pub fn salvage(damaged: &Path, path: &Path, disk: &Disk, progress: &Progress) -> Result<bool> {
        let open = |path, access| Files::open(path, disk, access, &Arc::default());
        let old = open(damaged, Access::ReadOnly).and_then(|old| Ok((old.connect()?, old.format())));
        let format = old.as_ref().map_or(Format::CURRENT, |(_, format)| *format);
        // The defaults stand where the old settings and totals are gone.
        let (files, new) = database::start(path, disk, format)?;
        totals::insert_settings(&new, &Settings::default(), Secret::random())?;
        database::finish(&files, &new)?;
        drop((new, files));

        let Ok((old, _)) = old else { return Ok(false) };
        let files = open(path, Access::ReadWrite)?;
        let new = files.connect()?;
        new.execute_batch("BEGIN")?;
        let mut is_whole = true;
        for table in names(&new, "SELECT name FROM sqlite_schema WHERE type = 'table'")? {
            new.execute_batch("SAVEPOINT defaults")?;
            // Read from both ends, as a scan cannot get past a bad page.
            let copied = copy(&old, &new, &table, "ASC", progress)? || {
                copy(&old, &new, &table, "DESC", progress)?;
                false
            };
            if table == "totals" {
                new.execute_batch("DELETE FROM totals WHERE rowid < (SELECT max(rowid) FROM totals)")?;
                new.execute_batch("UPDATE totals SET rowid = 1")?;
            }
            let is_usable = totals::load_settings(&new).is_ok() && totals::Totals::load(&new).is_ok();
            new.execute_batch(if is_usable { "RELEASE defaults" } else { "ROLLBACK TO defaults" })?;
            // Fingerprints only save space.
            is_whole &= (copied && is_usable) || table == "chunk_lists";
        }
        new.execute_batch("COMMIT")?;
        files.close(&new).map(|()| is_whole)
    }
}

fn names(connection: &Connection, sql: &str) -> Result<Vec<String>> {
    Ok(connection.prepare(sql)?.query_map([], |row| row.get(0))?.collect::<Result<_, _>>()?)
}

/// False if it met a row or a page that it could not take. Only a failure to write is an error.
fn copy(old: &Connection, new: &Connection, table: &str, way: &str, progress: &Progress) -> Result<bool> {
    let columns = names(new, &format!("SELECT name FROM pragma_table_info('{table}')"))?;
    let key = names(
        new,
        &format!("SELECT name || ' {way}' FROM pragma_table_info('{table}') WHERE pk ORDER BY pk"),
    )?;
    let order = if key.is_empty() { "rowid".to_owned() } else { key.join(", ") };
    let mut insert =
        new.prepare(&format!("REPLACE INTO {table} VALUES ({})", vec!["?"; columns.len()].join(", ")))?;

    let Ok(mut select) = old.prepare(&format!("SELECT * FROM {table} NOT INDEXED ORDER BY {order}")) else {
        return Ok(false);
    };
    let read = |row: &rusqlite::Row<'_>| (0..columns.len()).map(|column| row.get(column)).collect();
    let mut is_whole = true;
    for row in select.query_map([], read)? {
        progress.advance(1)?;
        let Ok::<Vec<Value>, _>(row) = row else {
            is_whole = false;
            continue;
        };
        match insert.execute(params_from_iter(row)) {
            Err(error)
                if matches!(
                    error.sqlite_error_code(),
                    Some(ErrorCode::ConstraintViolation | ErrorCode::TypeMismatch)
                ) =>
            {
                is_whole = false;
            }
            result => drop(result?),
        }
    }
    Ok(is_whole)
}
