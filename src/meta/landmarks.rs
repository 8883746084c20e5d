//! The little that has to be read from a database's first pages before SQLite can be trusted with it.
//! The layouts are those of SQLite's "Database File Format".

use super::page::{self, BODY, PAGE, Page};
use crate::wire::Reader;

pub const APPLICATION_ID: u32 = u32::from_be_bytes(*b"once");
/// The first table follows the schema, and the map that SQLite keeps for shrinking.
pub const TOTALS_PAGE: u32 = 2;
/// The place of `commits` in the row of totals.
const COMMITS_COLUMN: usize = 14;
/// What a page of a tree says of itself.
pub const TABLE_LEAF: u8 = 13;
/// What the map says of a page.
pub const BELOW_A_ROOT: u8 = 5;
const SIZE_FIELD: usize = 28;

/// Counts the transactions of a database. Of two forms of it, the one with the higher number is the newer.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct CommitNumber(pub u64);

impl CommitNumber {
    /// Whatever a damaged database holds, there is room to count on.
    pub fn stored_as(value: i64) -> Self {
        Self(value as u64 & 0xffff_ffff_ffff)
    }

    pub fn next(self) -> Self {
        Self(self.0 + 1)
    }

    /// That of the commit which wrote this page of totals.
    pub fn of(totals: &Page) -> Option<Self> {
        (totals[0] == TABLE_LEAF && totals[3..5] == [0, 1]).then_some(())?;
        let mut row = Reader(totals.get(usize::from(u16::from_be_bytes([totals[8], totals[9]]))..)?);
        let (_len, _rowid, [header_len]) = (varint(&mut row)?, varint(&mut row)?, row.array()?);
        // Each column is an integer, whose type takes one byte and tells its length.
        let types = row.bytes(usize::from(header_len).checked_sub(1)?)?.get(..=COMMITS_COLUMN)?;
        let mut value = 0;
        for kind in types {
            let len = *[0, 1, 2, 3, 4, 6, 8, 8, 0, 0].get(usize::from(*kind))?;
            value =
                row.bytes(len)?.iter().fold(i64::from(*kind == 9), |sum, byte| sum << 8 | i64::from(*byte));
        }
        Some(Self::stored_as(value))
    }
}

/// SQLite's kind, if it is short.
fn varint(reader: &mut Reader<'_>) -> Option<u32> {
    let mut value = 0;
    for _ in 0..4 {
        let [byte] = reader.array()?;
        value = value << 7 | u32::from(byte & 0x7f);
        if byte < 0x80 {
            return Some(value);
        }
    }
    None
}

pub fn field(bytes: &[u8], at: usize) -> u32 {
    u32::from_be_bytes(std::array::from_fn(|byte| bytes[at + byte]))
}

/// The number of pages in the database, as its first one gives it.
pub fn page_count(first: &Page) -> u32 {
    field(first, SIZE_FIELD)
}

/// Makes SQLite go by the length of the file.
pub fn forget_page_count(first: &mut Page) {
    first[SIZE_FIELD..][..4].fill(0);
}

/// Whether it starts a database of ours that leaves no room for checksums.
pub fn is_of_format_1(first: &Page) -> bool {
    first.starts_with(b"SQLite format 3\0")
        && (first[20], field(first, 60), field(first, 68)) == (0, 0, APPLICATION_ID)
}

/// The pages of the map that SQLite keeps for shrinking, in a database of so many. Each describes those that follow it.
pub fn map_pages(pages: u32) -> impl Iterator<Item = u32> {
    (1..pages).step_by(BODY / 5 + 1)
}

/// The page of the map that describes a page, and the offset of its entry there.
pub fn place_in_map(number: u32) -> Option<(u32, usize)> {
    let mut map = number - number.checked_sub(1)? % (BODY as u32 / 5 + 1);
    map += u32::from(map == page::LOCK_PAGE);
    Some((map, 5 * number.checked_sub(map + 1).filter(|_| number != page::LOCK_PAGE)? as usize))
}

/// The pages of trees that such a page describes, but for their roots, each with the page above it.
pub fn parents_in(number: u32, map: &Page) -> impl Iterator<Item = (u32, u32)> + '_ {
    let entries = (number + 1..).zip(map[..BODY].as_chunks::<5>().0);
    entries
        .filter(|(_, entry)| entry[0] == BELOW_A_ROOT)
        .map(|(page, entry)| (page, field(entry, 1).wrapping_sub(1)))
}

/// Whether a page has zeros for a checksum, as when `sqlite3` has copied it from the log; and not because its last
/// sector is dead. Rows lie at the end of a page.
pub fn is_bare(number: u32, page: &Page) -> bool {
    const KINDS_OF_TREE: [u8; 4] = [2, 5, 10, TABLE_LEAF];
    let head = &page[if number == 0 { 100 } else { 0 }..];
    let has_rows = KINDS_OF_TREE.contains(&head[0]) && head[3..5] != [0, 0];
    let must_hold_something = if has_rows { &page[PAGE - 512..] } else { page };
    page::stored_checksum(page) == 0 && must_hold_something.iter().any(|byte| *byte != 0)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::meta::{Database, tamper};
    use crate::settings::{Secret, Settings};

    #[test]
    fn they_lie_where_they_are_looked_for() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("meta.db");
        Database::create(&path, &Default::default(), &Settings::default(), Secret([7; 32])).unwrap();
        let page = |number: u32| std::fs::read(&path).unwrap().as_chunks::<PAGE>().0[number as usize];
        assert!(!is_of_format_1(&page(0)));
        assert_eq!(page::offset(page_count(&page(0))), path.metadata().unwrap().len());
        for commits in [0u64, 1, 2, 200, 70_000, 1 << 30, 1 << 40] {
            tamper::run(&path, &format!("UPDATE totals SET commits = {commits}, files = -{commits} * 999"));
            assert_eq!(CommitNumber::of(&page(TOTALS_PAGE)), Some(CommitNumber(commits)));
        }
    }
}
