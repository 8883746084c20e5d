//! Damage to order, for tests, in the database of a store that is closed. Its pages keep their checksums.

use std::ops::Range;
use std::path::Path;

use rusqlite::Connection;

pub use super::migration::downgrade::downgrade;
use super::vfs::{Files, checksum};
use super::{Access, PAGE};
use crate::store::Disk;

fn with<T>(database: &Path, work: impl FnOnce(&Connection) -> T) -> T {
    let files = Files::open(database, &Disk::default(), Access::ReadWrite, &Default::default()).unwrap();
    let connection = files.connect().unwrap();
    let result = work(&connection);
    files.close(&connection).unwrap();
    result
}

pub fn run(database: &Path, sql: &str) {
    with(database, |connection| connection.execute_batch(sql).unwrap());
}

pub fn count_rows(database: &Path, table: &str) -> u64 {
    with(database, |it| it.query_row(&format!("SELECT count(*) FROM {table}"), [], |row| row.get(0)).unwrap())
}

/// Where in the file the first page of a table or an index lies.
pub fn root_page(database: &Path, name: &str) -> Range<usize> {
    let sql = "SELECT rootpage, page_size FROM sqlite_schema, pragma_page_size WHERE name = ?";
    let (page, size): (usize, usize) =
        with(database, |it| it.query_row(sql, [name], |row| row.try_into()).unwrap());
    (page - 1) * size..page * size
}

/// Gives damaged pages new checksums, as memory that flips a bit before a write would.
pub fn reseal(bytes: &mut [u8]) {
    (0..).zip(bytes.chunks_exact_mut(PAGE)).for_each(|(number, page)| checksum::seal(number, page));
}

/// Does what `sqlite3` does when it has only read a database.
pub fn fold_log(path: &Path) {
    let connection = rusqlite::Connection::open(path).unwrap();
    connection.query_row("SELECT count(*) FROM inodes", [], |_| Ok(())).unwrap();
}
