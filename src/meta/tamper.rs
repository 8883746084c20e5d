//! Damage to order, for tests, in the database of a store that is closed. Its pages keep their checksums.

use std::ops::Range;
use std::path::Path;

use rusqlite::Connection;

pub use super::migration::downgrade::downgrade;
use super::vfs::{Files, forms_path, log_path};
use super::{Access, PAGE, page};
use crate::store::Disk;

fn with<T>(database: &Path, work: impl FnOnce(&Connection) -> T) -> T {
    let had_log = log_path(database).exists();
    let files = Files::open(database, &Disk::default(), Access::ReadWrite).unwrap();
    let connection = files.connect().unwrap();
    let result = work(&connection);
    files.close(&connection).unwrap();
    // A store that has a journal must have a log.
    if had_log {
        std::fs::write(log_path(database), "").unwrap();
    }
    result
}

/// As a faulty commit would, which the copy has yet to take.
pub fn run(database: &Path, sql: &str) {
    Disk::default().remove(&forms_path(database)).unwrap();
    with(database, |connection| {
        // Format 1 does not count them.
        let _ = connection.execute_batch("UPDATE totals SET commits = commits + 1");
        connection.execute_batch(sql).unwrap();
    });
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
    (0..).zip(bytes.chunks_exact_mut(PAGE)).for_each(|(number, page)| page::seal(number, page));
}

/// Does what `sqlite3` does when it has only read a database.
pub fn fold_log(path: &Path) {
    let connection = rusqlite::Connection::open(path).unwrap();
    connection.query_row("SELECT count(*) FROM inodes", [], |_| Ok(())).unwrap();
}

/// The numbers of a table's leaf pages, in the order of its keys.
pub fn leaves(database: &Path, table: &str) -> Vec<usize> {
    let sql = "SELECT pageno - 1 FROM dbstat WHERE name = ? AND pagetype = 'leaf' ORDER BY path";
    with(database, |it| {
        it.prepare(sql).unwrap().query_map([table], |row| row.get(0)).unwrap().map(Result::unwrap).collect()
    })
}
