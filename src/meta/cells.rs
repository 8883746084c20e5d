//! Where the cells lie in a page of one of SQLite's trees. The layouts are those of its "Database File Format".

use std::ops::Range;

use super::landmarks::{TABLE_LEAF, field};
use super::page::{BODY, Page};

/// What an inner page of a tree says of itself.
const INDEX_INTERIOR: u8 = 2;
const TABLE_INTERIOR: u8 = 5;
/// An overflow page starts with the number of the next.
pub const OVERFLOW: usize = BODY - 4;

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
pub fn unused_ranges(page: &Page) -> Option<Vec<Range<usize>>> {
    let (mut ranges, mut next) = (Vec::new(), short(page, 1)?);
    ranges.push(cell_offsets(page)?.end..short(page, 5)?);
    while next >= ranges.last()?.end.max(1) {
        ranges.push(next + 4..next + short(page, next + 2)?.max(4));
        next = short(page, next)?;
    }
    (next == 0 && ranges.iter().all(|it| it.start <= it.end && it.end <= BODY)).then_some(ranges)
}

/// How much lies in overflow pages of the cell whose first such page is `first`, counted from 1.
pub fn overflow_len(page: &Page, first: u32) -> Option<usize> {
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
