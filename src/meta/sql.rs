//! How our types go into columns and come out of them.

use rusqlite::{Result, Row};

use super::{BatchId, DatasetId, Ino, SnapshotId};
use crate::settings::Level;
use crate::store::{BlockId, PackId, PackName};

/// Lets types that wrap one value be bound and read as that value.
macro_rules! stored_as_inner {
    ($($name:ident),*) => {$(
        impl rusqlite::ToSql for $name {
            fn to_sql(&self, assign: rusqlite::types::Assign) -> rusqlite::Result<()> {
                self.0.to_sql(assign)
            }
        }

        impl rusqlite::types::FromSql for $name {
            fn column_result(value: rusqlite::types::ValueRef<'_>) -> rusqlite::types::FromSqlResult<Self> {
                rusqlite::types::FromSql::column_result(value).map(Self)
            }
        }
    )*};
}
pub(super) use stored_as_inner;

stored_as_inner!(BatchId, BlockId, DatasetId, Ino, Level, PackId, PackName, SnapshotId);

/// A blob, without a copy.
pub fn blob<'a>(row: &'a Row<'_>, column: usize) -> Result<&'a [u8]> {
    Ok(row.get_ref(column)?.as_blob()?)
}
