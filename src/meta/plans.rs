//! In tests, every statement that is run has its plan checked against the SQLite that we ship.
//!
//! A statement may scan a table only if it starts with the comment `/* scan */`.

use std::collections::HashSet;
use std::sync::LazyLock;

use parking_lot::Mutex;
use rusqlite::Connection;

static CHECKED: LazyLock<Mutex<HashSet<String>>> = LazyLock::new(Mutex::default);

pub(super) fn assert_no_scan(connection: &Connection, sql: &str) {
    if sql.starts_with("/* scan */") || sql.starts_with("PRAGMA") || CHECKED.lock().contains(sql) {
        return;
    }
    // A database that is too damaged to plan for fails the statement itself.
    if let Ok(scans) = scans(connection, sql) {
        CHECKED.lock().insert(sql.to_owned());
        assert!(scans.is_empty(), "{scans:?} in the plan of: {sql}");
    }
}

/// The steps of the plan that read a whole table or index, or sort all rows before giving the first.
fn scans(connection: &Connection, sql: &str) -> rusqlite::Result<Vec<String>> {
    let mut statement = connection.prepare(&format!("EXPLAIN QUERY PLAN {sql}"))?;
    let steps: rusqlite::Result<Vec<String>> = statement.raw_query().mapped(|row| row.get(3)).collect();
    let is_scan = |step: &String| match step.strip_prefix("SCAN ") {
        Some(what) => !what.starts_with("(subquery") && what != "CONSTANT ROW",
        None => ["AUTOMATIC", "ANY(", "FOR ORDER BY"].iter().any(|sign| step.contains(sign)),
    };
    Ok(steps?.into_iter().filter(is_scan).collect())
}

#[test]
fn a_scan_is_told_from_a_search() {
    let connection = Connection::open_in_memory().unwrap();
    connection.execute_batch(include_str!("schema.sql")).unwrap();
    for (sql, is_scan) in [
        ("SELECT name FROM entries WHERE directory = ?", false),
        ("SELECT name FROM entries WHERE inode = ? AND extra", false),
        ("SELECT name FROM entries WHERE inode = ?", true),
        ("DELETE FROM xattrs WHERE name = ?", true),
        ("SELECT name FROM entries WHERE directory = ? ORDER BY inode LIMIT 1", true),
    ] {
        assert_eq!(!scans(&connection, sql).unwrap().is_empty(), is_scan, "{sql}");
    }
}
