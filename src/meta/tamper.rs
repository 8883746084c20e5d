//! Damage to order, for tests, in the database of a store that is closed.

use std::ops::Range;
use std::path::Path;

use rusqlite::Connection;

pub fn run(database: &Path, sql: &str) {
    Connection::open(database).unwrap().execute_batch(sql).unwrap();
}

/// Where in the file the first page of a table or an index lies.
pub fn root_page(database: &Path, name: &str) -> Range<usize> {
    let sql = "SELECT rootpage, page_size FROM sqlite_schema, pragma_page_size WHERE name = ?";
    let (page, size): (usize, usize) =
        Connection::open(database).unwrap().query_row(sql, [name], |row| row.try_into()).unwrap();
    (page - 1) * size..page * size
}
