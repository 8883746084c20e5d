//! Zeroing what no row owns of the database's pages. SQLite leaves old bytes there, of names and of values.
//! The layouts are those of its "Database File Format".

use std::ops::Range;

use rusqlite::params;

use super::Meta;
use super::landmarks::{self, field};
use super::page::{BODY, Page};
use crate::error::{Error, Result};

/// What the map says of a page.
const ROOT: u8 = 1;
const FIRST_OVERFLOW: u8 = 3;
const LATER_OVERFLOW: u8 = 4;
const BELOW_A_ROOT: u8 = 5;
/// What a page of a tree says of itself.
const INDEX_INTERIOR: u8 = 2;
const TABLE_INTERIOR: u8 = 5;
const TABLE_LEAF: u8 = 13;
/// An overflow page starts with the number of the next.
const OVERFLOW: usize = BODY - 4;

fn short(page: &Page, at: usize) -> Option<usize> {
    Some(u16::from_be_bytes(*page[..BODY].get(at..)?.first_chunk()?).into())
}

fn varint(page: &Page, at: &mut usize) -> Option<usize> {
    let mut value = 0;
    for place in 0..9 {
        let byte = usize::from(*page.get(*at)?);
        *at += 1;
        value = if place == 8 { value << 8 | byte } else { value << 7 | byte & 0x7f };
        if byte < 0x80 {
            break;
        }
    }
    Some(value)
}

/// Where the offsets of the cells lie in a page of a tree.
fn cell_offsets(page: &Page) -> Option<Range<usize>> {
    let start = if [INDEX_INTERIOR, TABLE_INTERIOR].contains(&page[0]) { 12 } else { 8 };
    Some(start..start + 2 * short(page, 3)?)
}

/// The space before the cells of such a page, and the free blocks among them.
fn unused_ranges(page: &Page) -> Option<Vec<Range<usize>>> {
    let (mut ranges, mut next) = (Vec::new(), short(page, 1)?);
    ranges.push(cell_offsets(page)?.end..short(page, 5)?);
    while next >= ranges.last()?.end.max(1) {
        ranges.push(next + 4..next + short(page, next + 2)?.max(4));
        next = short(page, next)?;
    }
    (next == 0 && ranges.iter().all(|it| it.start <= it.end && it.end <= BODY)).then_some(ranges)
}

/// How much lies in overflow pages of the cell whose first such page is `first`, counted from 1.
fn overflow_len(page: &Page, first: u32) -> Option<usize> {
    let most = if page[0] == TABLE_LEAF { BODY - 35 } else { (BODY - 12) * 64 / 255 - 23 };
    let least = (BODY - 12) * 32 / 255 - 23;
    cell_offsets(page)?.step_by(2).find_map(|offset| {
        let at = &mut (short(page, offset)? + if page[0] == INDEX_INTERIOR { 4 } else { 0 });
        let len = varint(page, at).filter(|len| *len > most)?;
        if page[0] == TABLE_LEAF {
            varint(page, at)?;
        }
        let local = Some(least + (len - least) % OVERFLOW).filter(|local| *local <= most).unwrap_or(least);
        (field(page.get(*at + local..*at + local + 4)?, 0) == first).then_some(len - local)
    })
}

impl Meta {
    /// While it is set, SQLite zeroes what it frees.
    pub fn zero_freed_space(&self, is_on: bool) -> Result<()> {
        self.value::<i64>(if is_on { "PRAGMA secure_delete = ON" } else { "PRAGMA secure_delete = OFF" }, [])
            .map(drop)
    }

    /// Fails for a program that was built without `.cargo/config.toml`.
    pub fn require_wiping(&self) -> Result<()> {
        let sql = "SELECT sqlite_compileoption_used('ENABLE_DBPAGE_VTAB')";
        let unable =
            "this oncefs cannot wipe its database; build it from within a checkout, as the README does";
        self.value(sql, [])?
            .filter(|is_able: &bool| *is_able)
            .map(drop)
            .ok_or_else(|| Error::Refused(unable.into()))
    }

    pub fn has_free_pages(&self) -> Result<bool> {
        Ok(self.value("PRAGMA freelist_count", [])?.is_some_and(|free: u32| free > 0))
    }

    /// It leaves a free page alone, and the first one, which holds only the schema.
    pub fn wipe_page(&mut self, number: u32) -> Result<()> {
        let Some((old, ranges)) = self.unused_in(number)? else { return Ok(()) };
        let mut new = old;
        ranges.into_iter().for_each(|range| new[range].fill(0));
        if new != old {
            let sql = "/* scan */ UPDATE sqlite_dbpage SET data = ? WHERE pgno = ?";
            self.change(sql, params![&new[..], number + 1])?;
        }
        Ok(())
    }

    /// Reads what [`Self::wipe_page`] will.
    pub fn preload_page(&self, number: u32) -> Result<()> {
        self.unused_in(number).map(drop)
    }

    fn unused_in(&self, number: u32) -> Result<Option<(Page, Vec<Range<usize>>)>> {
        let malformed = || Error::Damaged(format!("page {number} of the database is malformed"));
        let Some((kind, page)) = self.map_entry(number)?.map(|it| it.0).zip(self.raw_page(number)?) else {
            return Ok(None);
        };
        let ranges = match kind {
            ROOT | BELOW_A_ROOT => unused_ranges(&page).ok_or_else(malformed)?,
            FIRST_OVERFLOW | LATER_OVERFLOW if field(&page, 0) == 0 => {
                Vec::from_iter([4 + self.len_of_last_overflow(number)?.ok_or_else(malformed)?..BODY])
            }
            _ => return Ok(None),
        };
        Ok(Some((page, ranges)))
    }

    /// `None` unless the chain that ends there has just the pages that its cell calls for.
    fn len_of_last_overflow(&self, mut number: u32) -> Result<Option<usize>> {
        for before in 0..self.size()? as usize / BODY {
            match self.map_entry(number)? {
                Some((LATER_OVERFLOW, parent)) => number = parent,
                Some((FIRST_OVERFLOW, parent)) => {
                    let len = self.raw_page(parent)?.and_then(|page| overflow_len(&page, number + 1));
                    let rest = len.and_then(|len| len.checked_sub(before * OVERFLOW));
                    return Ok(rest.filter(|rest| (1..=OVERFLOW).contains(rest)));
                }
                _ => break,
            }
        }
        Ok(None)
    }

    /// The kind of a page, and the one above or before it.
    fn map_entry(&self, number: u32) -> Result<Option<(u8, u32)>> {
        let Some((map, at)) = landmarks::place_in_map(number) else { return Ok(None) };
        Ok(self.raw_page(map)?.map(|map| (map[at], field(&map, at + 1).wrapping_sub(1))))
    }

    fn raw_page(&self, number: u32) -> Result<Option<Page>> {
        self.value("/* scan */ SELECT data FROM sqlite_dbpage WHERE pgno = ?", [u64::from(number) + 1])
    }
}
