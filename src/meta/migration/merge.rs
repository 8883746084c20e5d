//! Reads one table of every tree side by side, and finds the snapshots in a row that have the same row.

use std::cmp::Ordering;
use std::ops::{Range, RangeInclusive};

use rusqlite::fallible_streaming_iterator::FallibleStreamingIterator;
use rusqlite::types::ValueRef;
use rusqlite::{Connection, Row, Rows};

use crate::error::Result;
use crate::meta::{Ino, SnapshotId};

pub(super) struct Source {
    /// The rows of the tree whose inode numbers are `?1` to `?2`, in the order of their keys, and with
    /// the numbers of the live tree.
    pub select: &'static str,
    /// The first so many columns are the key.
    pub key: usize,
    /// Rows are the same if they agree in these columns too.
    pub compared: Range<usize>,
}

/// A row, and the places in the list of trees of those that have it.
pub(super) struct Version<'a> {
    pub row: &'a Row<'a>,
    pub trees: RangeInclusive<usize>,
}

fn order(a: &Row<'_>, b: &Row<'_>, columns: Range<usize>) -> rusqlite::Result<Ordering> {
    for column in columns {
        let order = match (a.get_ref(column)?, b.get_ref(column)?) {
            (ValueRef::Integer(a), ValueRef::Integer(b)) => a.cmp(&b),
            (ValueRef::Blob(a), ValueRef::Blob(b)) => a.cmp(b),
            (a, b) if a == b => Ordering::Equal,
            _ => Ordering::Less,
        };
        if order.is_ne() {
            return Ok(order);
        }
    }
    Ok(Ordering::Equal)
}

/// Visits each key in order, with its versions from the oldest to the newest.
pub(super) fn each_key(
    old: &Connection,
    source: &Source,
    trees: &[SnapshotId],
    mut visit: impl FnMut(&[Version<'_>]) -> Result<()>,
) -> Result<()> {
    let mut statements = trees.iter().map(|_| old.prepare(source.select)).collect::<Result<Vec<_>, _>>()?;
    let mut cursors: Vec<Rows<'_>> = Vec::new();
    for (statement, tree) in statements.iter_mut().zip(trees) {
        let mut rows = statement.query([tree.ino(Ino(0)), tree.ino(Ino(u64::MAX))])?;
        rows.advance()?;
        cursors.push(rows);
    }
    loop {
        let versions = least(&cursors, source)?;
        if versions.is_empty() {
            return Ok(());
        }
        visit(&versions)?;
        for tree in versions.into_iter().flat_map(|version| version.trees).collect::<Vec<_>>() {
            cursors[tree].advance()?;
        }
    }
}

/// The versions of the least key that any cursor is at.
fn least<'a>(cursors: &'a [Rows<'_>], source: &Source) -> Result<Vec<Version<'a>>> {
    let mut versions: Vec<Version<'a>> = Vec::new();
    for (tree, row) in cursors.iter().enumerate().filter_map(|(tree, rows)| Some((tree, rows.get()?))) {
        if let Some(last) = versions.last_mut() {
            match order(row, last.row, 0..source.key)? {
                Ordering::Greater => continue,
                Ordering::Less => versions.clear(),
                Ordering::Equal if last.trees.end() + 1 < tree => {}
                Ordering::Equal if order(row, last.row, source.compared.clone())?.is_ne() => {}
                Ordering::Equal => {
                    *last = Version { row, trees: *last.trees.start()..=tree };
                    continue;
                }
            }
        }
        versions.push(Version { row, trees: tree..=tree });
    }
    Ok(versions)
}
