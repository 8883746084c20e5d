//! Tells a log that has rotted from one that a crash has cut short. SQLite takes the first bad frame for
//! the end of either, which after rot would silently undo commits that were durable.
//!
//! The layout is that of "The Write-Ahead Log" in SQLite's "Database File Format".

use super::buffered::Buffered;
use super::changed::TOTALS_PAGE;
use super::{FRAME, Page, checksum};
use crate::error::{IoContext, Result};

const HEADER: usize = 32;
/// Plus one if the sums are of big-endian words.
const MAGIC: u32 = 0x377f_0682;
/// A clone leaves this many commits waiting for one sync, so a crash can leave as many after a bad frame.
const UNSYNCED_COMMITS: usize = 2;

pub(super) enum Log {
    /// Its commits end here. What follows was never durable.
    EndsAt(u64),
    Rotten,
}

type Sums = [u32; 2];

fn field(bytes: &[u8], at: usize) -> u32 {
    u32::from_be_bytes(std::array::from_fn(|byte| bytes[at + byte]))
}

fn add([mut first, mut second]: Sums, bytes: &[u8], word: fn([u8; 4]) -> u32) -> Sums {
    for [one, two] in bytes.as_chunks().0.as_chunks().0 {
        first = first.wrapping_add(word(*one)).wrapping_add(second);
        second = second.wrapping_add(word(*two)).wrapping_add(first);
    }
    [first, second]
}

/// `totals` is that page of the main file.
pub(super) fn examine(log: &Buffered, totals: &Page) -> Result<Log> {
    let read = |offset, out: &mut [u8]| log.read(offset, out).at("read", &log.path);
    let (mut header, mut frame) = ([0; HEADER], [0; FRAME as usize]);
    read(0, &mut header)?;
    let mut sums = [field(&header, 24), field(&header, 28)];
    let word_of = |is_big_endian| if is_big_endian { u32::from_be_bytes } else { u32::from_le_bytes };
    let magic = field(&header, 0);
    let mut is_broken = magic & !1 != MAGIC || add([0, 0], &header[..24], word_of(magic & 1 == 1)) != sums;
    // Without a header, a frame that follows from the one before it will do.
    let word = word_of(if is_broken { cfg!(target_endian = "big") } else { magic & 1 == 1 });
    let salt = (!is_broken).then_some(&header[16..24]);

    let (mut offset, mut end, mut later_commits, mut is_main_ahead) = (HEADER as u64, 0, 0, false);
    while offset + FRAME <= log.len() {
        read(offset, &mut frame)?;
        offset += FRAME;
        // Each frame goes on from the sums of the one before, so those after a bad one can be checked too.
        let (head, page) = frame.split_at(24);
        let due = add(add(sums, &head[..8], word), page, word);
        sums = [field(head, 16), field(head, 20)];
        let is_valid = due == sums && salt.is_none_or(|salt| head[8..16] == *salt) && field(head, 0) != 0;
        let is_commit = is_valid && field(head, 4) != 0;
        is_broken |= !is_valid;
        // Only a commit that was durable can have been copied to the main file.
        is_main_ahead |= is_valid
            && field(head, 0) == TOTALS_PAGE + 1
            && page[..checksum::BODY] == totals[..checksum::BODY];
        match (is_commit, is_broken) {
            (true, false) => (end, is_main_ahead) = (offset, false),
            (true, true) => later_commits += 1,
            (false, _) => {}
        }
    }
    Ok(if is_main_ahead || later_commits > UNSYNCED_COMMITS { Log::Rotten } else { Log::EndsAt(end) })
}
