//! Zeroing what no row owns of the database's pages. SQLite leaves old bytes there, of names and of values.

use std::ops::Range;

use rusqlite::params;

use super::Meta;
use super::cells::{OVERFLOW, overflow_len, unused_ranges};
use super::landmarks::{self, BELOW_A_ROOT, field};
use super::page::{BODY, Page};
use crate::error::{Error, Result};

/// What the map says of a page.
const ROOT: u8 = 1;
const FIRST_OVERFLOW: u8 = 3;
const LATER_OVERFLOW: u8 = 4;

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
        if self.value(sql, [])? == Some(true) { Ok(()) } else { Err(Error::Refused(unable.into())) }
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
        let Some((kind, page)) = self.map_entry(number)?.map(|it| it.0).zip(self.current_page(number)?)
        else {
            return Ok(None);
        };
        let ranges = match kind {
            ROOT | BELOW_A_ROOT => unused_ranges(&page).ok_or_else(malformed)?,
            FIRST_OVERFLOW | LATER_OVERFLOW if field(&page, 0) == 0 => {
                let used = 4 + self.len_of_last_overflow(number)?.ok_or_else(malformed)?;
                Vec::from_iter(std::iter::once(used..BODY))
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
                    let len = self.current_page(parent)?.and_then(|page| overflow_len(&page, number + 1));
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
        Ok(self.current_page(map)?.map(|map| (map[at], field(&map, at + 1).wrapping_sub(1))))
    }

    fn current_page(&self, number: u32) -> Result<Option<Page>> {
        self.value("/* scan */ SELECT data FROM sqlite_dbpage WHERE pgno = ?", [u64::from(number) + 1])
    }
}
