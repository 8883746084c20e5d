//! How our types go into columns and come out of them.

use rusqlite::types::{Assign, FromSql, FromSqlResult, ToSql, ValueRef};
use rusqlite::{Result, Row};

use super::runs::RunId;
use super::{BatchId, Ino, Key, SnapshotId};
use crate::store::{BlockId, PackId, PackName};

macro_rules! column {
    ($($name:ident),*) => {$(
        impl ToSql for $name {
            fn to_sql(&self, assign: Assign) -> Result<()> {
                self.0.to_sql(assign)
            }
        }

        impl FromSql for $name {
            fn column_result(value: ValueRef<'_>) -> FromSqlResult<Self> {
                FromSql::column_result(value).map(Self)
            }
        }
    )*};
}

column!(BatchId, BlockId, Ino, Key, PackId, PackName, RunId, SnapshotId);

/// A blob, without a copy.
pub fn blob<'a>(row: &'a Row<'_>, column: usize) -> Result<&'a [u8]> {
    Ok(row.get_ref(column)?.as_blob()?)
}
