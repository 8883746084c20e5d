//! Copies the rows of a damaged table. A scan cannot get past a bad page, so it seeks the first key beyond it.
//! The pages that lay below a bad one are found by SQLite's map of parents, and each is read in its place.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::RangeInclusive;

use rusqlite::types::Value;
use rusqlite::{Connection, ErrorCode, OptionalExtension, Row, Statement, params_from_iter};

use super::Source;
use crate::error::Result;
use crate::meta::landmarks;
use crate::meta::vfs::Leniency;
use crate::progress::Progress;

/// The first two columns of a primary key, as far as they are integers. A missing one is 0.
pub(super) type RowKey = (i64, i64);

const LOWEST: RowKey = (i64::MIN, i64::MIN);
const HIGHEST: RowKey = (i64::MAX, i64::MAX);

/// The keys between two rows that could be read, theirs included. Rows may have been lost there.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Gap {
    pub after: RowKey,
    pub before: RowKey,
}

const ALL: Gap = Gap { after: LOWEST, before: HIGHEST };

impl Gap {
    /// The values of the key's first column.
    pub fn firsts(&self) -> RangeInclusive<i64> {
        self.after.0..=self.before.0
    }

    /// Adds the copy's rows that lie here and meet a condition on `it`, where the table has none of their key.
    pub fn fill(&self, new: &Connection, table: &str, condition: &str) -> Result<()> {
        let (columns, key) = (columns(new, table)?.join(", "), key_of(new, table)?);
        let sql = format!(
            "INSERT OR IGNORE INTO {table} ({columns}) SELECT {columns} FROM copy_{table} it
             WHERE {} BETWEEN ?1 AND ?3 AND ({}) BETWEEN (?1, ?2) AND (?3, ?4) AND ({condition})",
            key[0],
            key.join(", ")
        );
        Ok(new.execute(&sql, [self.after.0, self.after.1, self.before.0, self.before.1]).map(drop)?)
    }
}

pub(super) fn strings(connection: &Connection, sql: &str) -> Result<Vec<String>> {
    Ok(connection.prepare(sql)?.query_map([], |row| row.get(0))?.collect::<Result<_, _>>()?)
}

pub(super) fn columns(connection: &Connection, table: &str) -> Result<Vec<String>> {
    strings(connection, &format!("SELECT name FROM pragma_table_info('{table}')"))
}

/// The terms of a table's [`RowKey`].
fn key_of(new: &Connection, table: &str) -> Result<[String; 2]> {
    let sql = format!(
        "SELECT name FROM pragma_table_info('{table}') WHERE pk IN (1, 2) AND type = 'INTEGER' ORDER BY pk"
    );
    let names = strings(new, &sql)?;
    Ok([0, 1].map(|place| names.get(place).cloned().unwrap_or_else(|| "0".into())))
}

/// Reads one table in the order of its keys.
struct Scan<'a> {
    source: &'a Source,
    table: &'a str,
    key: [String; 2],
    /// The pages that seeks have failed on, each with a key that led there.
    failed: BTreeMap<u32, RowKey>,
}

/// Where a seek has ended.
#[derive(PartialEq, Eq)]
enum Sought {
    Row(RowKey),
    End,
    /// On this page, if it is one that fails its checksum.
    Failure(Option<u32>),
}

impl Scan<'_> {
    /// Selects the key and then `columns`, from the key `?1`, `?2` on.
    fn select(&self, columns: &str) -> String {
        let (table, [first, second]) = (self.table, &self.key);
        let rest = match (first.as_str(), second.as_str()) {
            ("0", _) => "WHERE (0, 0) >= (?1, ?2)".to_owned(),
            (_, "0") => format!("WHERE {first} >= ?1 AND ({first}, 0) >= (?1, ?2) ORDER BY {first}"),
            _ => format!("WHERE ({first}, {second}) >= (?1, ?2) ORDER BY {first}, {second}"),
        };
        format!("SELECT {first}, {second}{columns} FROM {table} NOT INDEXED {rest}")
    }

    fn seek(&self, from: RowKey) -> Sought {
        self.source.files.failed_page.lock().take();
        let statement = self.source.connection.prepare_cached(&self.select(""));
        match statement.and_then(|mut it| it.query_row(from, |row| row.try_into()).optional()) {
            Ok(found) => found.filter(|found| *found >= from).map_or(Sought::End, Sought::Row),
            Err(_) => Sought::Failure(self.source.files.failed_page.lock().take()),
        }
    }

    /// The first key from `from` on that can be read. The seeks that fail on one page lie side by side.
    fn first_readable(&mut self, mut from: RowKey) -> Option<RowKey> {
        loop {
            let failure = match self.seek(from) {
                Sought::Row(found) => return Some(found),
                Sought::End => return None,
                failure => failure,
            };
            if let Sought::Failure(Some(page)) = failure {
                self.failed.entry(page).or_insert(from);
            }
            let (mut fails, mut beyond) = (rank(from), rank(HIGHEST));
            (self.seek(HIGHEST) != failure).then_some(())?;
            while beyond - fails > 1 {
                let middle = fails.midpoint(beyond);
                *if self.seek(unrank(middle)) == failure { &mut fails } else { &mut beyond } = middle;
            }
            from = unrank(beyond);
        }
    }
}

fn rank((first, second): RowKey) -> u128 {
    u128::from(first.abs_diff(i64::MIN)) << 64 | u128::from(second.abs_diff(i64::MIN))
}

fn unrank(rank: u128) -> RowKey {
    (i64::MIN.wrapping_add((rank >> 64) as i64), i64::MIN.wrapping_add(rank as i64))
}

fn successor(key: RowKey) -> Option<RowKey> {
    rank(key).checked_add(1).map(unrank)
}

/// Takes the rows of a scan to the new database.
struct Copier<'a> {
    scan: Scan<'a>,
    select: Statement<'a>,
    insert: Statement<'a>,
    progress: &'a Progress,
}

impl Copier<'_> {
    /// Copies the rows within `span` that can be read, and gives the stretches of those strictly within it that have
    /// no loss between their rows. One that is known to reach an end of the table does so.
    fn copy(&mut self, span: Gap) -> Result<Vec<RangeInclusive<RowKey>>> {
        let is_all = span == ALL && !matches!(*self.scan.source.files.leniency.lock(), Leniency::Graft(..));
        let (mut stretches, mut stretch) = (Vec::new(), is_all.then_some(LOWEST..=LOWEST));
        let read = |row: &Row<'_>| {
            let values = (2..row.as_ref().column_count()).map(|column| row.get::<_, Value>(column));
            Ok(((row.get(0)?, row.get(1)?), values.collect::<Result<Vec<_>, _>>()?))
        };
        let mut from = Some(span.after);
        while let Some(start) = from.take().filter(|start| *start <= span.before) {
            let mut reached = None;
            for row in self.select.query_map(start, read)? {
                self.progress.advance(1)?;
                let Ok((key, values)) = row else {
                    // If only its own pages are lost, a row can be sought and still not be read.
                    let next = reached
                        .or(Some(start).filter(|start| *start != LOWEST))
                        .map_or(Some(start), successor);
                    from = next.and_then(|next| self.scan.first_readable(next));
                    // So that the search goes on, should that be the same row.
                    from = from.filter(|from| *from > start).or_else(|| successor(from?));
                    stretches.extend(stretch.take());
                    break;
                };
                if key > span.before {
                    break;
                }
                reached = reached.max(Some(key)).max(Some(start));
                match self.insert.execute(params_from_iter(values)) {
                    Err(error) if is_refusal(&error) => stretches.extend(stretch.take()),
                    Err(error) => return Err(error.into()),
                    Ok(_) if is_all || (span.after < key && key < span.before) => {
                        stretch = Some(stretch.map_or(key, |it| *it.start())..=key);
                    }
                    Ok(_) => {}
                }
            }
        }
        stretches.extend(stretch.map(|it| if is_all { *it.start()..=HIGHEST } else { it }));
        Ok(stretches)
    }

    /// The same for what lies below the pages that have failed, within these `gaps`.
    fn copy_orphans(&mut self, gaps: &[Gap]) -> Result<Vec<RangeInclusive<RowKey>>> {
        let (source, failed, mut stretches) =
            (self.scan.source, std::mem::take(&mut self.scan.failed), Vec::new());
        let read = source.files.latest_pages();
        // Each lost page, and the one in whose place its children are read.
        let mut lost = BTreeMap::from_iter(failed.keys().map(|page| (*page, *page)));
        let mut seen = BTreeSet::from_iter(failed.keys().copied());
        while !lost.is_empty() {
            let mut lost_too = BTreeMap::new();
            for (number, map) in
                landmarks::map_pages(source.pages()?).filter_map(|it| Some((it, read(it).ok()?)))
            {
                let children = landmarks::parents_in(number, &map)
                    .filter_map(|(child, parent)| Some((child, *lost.get(&parent)?)));
                for (child, place) in children.filter(|(child, _)| seen.insert(*child)) {
                    let Ok(page) = read(child) else {
                        lost_too.insert(child, place);
                        continue;
                    };
                    let Some(gap) = gaps.iter().rfind(|gap| gap.after <= failed[&place]) else { continue };
                    source.be_lenient(Leniency::Graft(place, page.into()))?;
                    stretches.extend(self.copy(*gap)?);
                    source.be_lenient(Leniency::Bare)?;
                }
            }
            lost = lost_too;
        }
        Ok(stretches)
    }
}

fn gaps_between(stretches: &mut [RangeInclusive<RowKey>]) -> Vec<Gap> {
    stretches.sort_unstable_by_key(|stretch| (*stretch.start(), *stretch.end()));
    let (mut gaps, mut after) = (Vec::new(), None);
    for stretch in stretches {
        let is_first_row = after.is_none() && *stretch.start() == LOWEST;
        let gap = Gap { after: after.unwrap_or(LOWEST), before: *stretch.start() };
        gaps.extend((!is_first_row && gap.after <= gap.before).then_some(gap));
        after = after.max(Some(*stretch.end()));
    }
    gaps.extend((after != Some(HIGHEST)).then_some(Gap { after: after.unwrap_or(LOWEST), before: HIGHEST }));
    gaps
}

/// Copies every row that can be read `into` a table of the same shape, and says where others are lost. Only a failure
/// to write is an error.
pub(super) fn copy_rows(
    source: &Source,
    table: &str,
    (new, into): (&Connection, &str),
    progress: &Progress,
) -> Result<Vec<Gap>> {
    let (known, mut columns) = (self::columns(new, table)?, columns(&source.connection, table)?);
    columns.retain(|column| known.contains(column));
    let scan = Scan { source, table, key: key_of(new, table)?, failed: BTreeMap::new() };
    let Ok(select) = source.connection.prepare(&scan.select(&format!(", {}", columns.join(", ")))) else {
        return Ok(vec![ALL]);
    };
    let places = vec!["?"; columns.len()].join(", ");
    let insert = new.prepare(&format!("REPLACE INTO {into} ({}) VALUES ({places})", columns.join(", ")))?;
    let mut copier = Copier { scan, select, insert, progress };
    let mut stretches = copier.copy(ALL)?;
    let gaps = gaps_between(&mut stretches);
    stretches.extend(copier.copy_orphans(&gaps)?);
    Ok(gaps_between(&mut stretches))
}

fn is_refusal(error: &rusqlite::Error) -> bool {
    matches!(error.sqlite_error_code(), Some(ErrorCode::ConstraintViolation | ErrorCode::TypeMismatch))
}
