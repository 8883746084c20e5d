//! Tells a log that has rotted from one that a crash has cut short. SQLite takes the first bad frame for
//! the end of either, which after rot would silently undo commits that were durable.
//!
//! The layout is that of "The Write-Ahead Log" in SQLite's "Database File Format".

use std::ops::RangeInclusive;

use super::FRAME;
use super::buffered::Buffered;
use crate::error::Result;
use crate::meta::landmarks::{CommitNumber, TOTALS_PAGE, field};

const HEADER: usize = 32;
/// Plus one if the sums are of big-endian words.
pub const MAGIC: u32 = 0x377f_0682;
/// A clone or a shrinking leaves this many commits waiting for one sync, so a crash can leave as many after a bad frame.
const UNSYNCED_COMMITS: usize = 2;

#[derive(Debug, Default)]
pub struct Log {
    /// Its commits end here.
    pub end: u64,
    /// Their numbers, if it has any and they have those.
    pub commits: Option<RangeInclusive<CommitNumber>>,
    /// The latest commits that follow a bad frame, the newest last.
    stranded: Vec<Option<CommitNumber>>,
    /// The newest commit that belongs to another header: an earlier one, or a later one whose write was lost.
    foreign: Option<CommitNumber>,
}

impl Log {
    /// Whether commits were durable that it cannot give. `main` and `copy` are the commits that those have.
    pub fn has_lost_commits(&self, main: Option<CommitNumber>, copy: Option<CommitNumber>) -> bool {
        let stranded = self.stranded.iter().filter(|commit| commit.is_none() || **commit > copy);
        // A header is synced before its frames are written.
        let known =
            main.max(copy).map(|known| self.commits.as_ref().map_or(known, |it| known.max(*it.end())));
        stranded.count() > UNSYNCED_COMMITS || (known.is_some() && self.foreign > known)
    }
}

type Sums = [u32; 2];

pub fn add([mut first, mut second]: Sums, bytes: &[u8], word: fn([u8; 4]) -> u32) -> Sums {
    for [one, two] in bytes.as_chunks().0.as_chunks().0 {
        first = first.wrapping_add(word(*one)).wrapping_add(second);
        second = second.wrapping_add(word(*two)).wrapping_add(first);
    }
    [first, second]
}

pub(super) fn examine(log: &Buffered) -> Result<Log> {
    examine_with(log.len(), |offset, out| log.read_leniently(offset, out))
}

pub fn examine_with(len: u64, read: impl Fn(u64, &mut [u8]) -> Result<()>) -> Result<Log> {
    let (mut header, mut frame) = ([0; HEADER], [0; FRAME as usize]);
    read(0, &mut header)?;
    let mut sums = [field(&header, 24), field(&header, 28)];
    let word_of = |is_big_endian| if is_big_endian { u32::from_be_bytes } else { u32::from_le_bytes };
    let magic = field(&header, 0);
    let mut is_broken = magic & !1 != MAGIC || add([0, 0], &header[..24], word_of(magic & 1 == 1)) != sums;
    // Without a header, a frame that follows from the one before it will do.
    let word = word_of(if is_broken { cfg!(target_endian = "big") } else { magic & 1 == 1 });
    let salt = (!is_broken).then_some(&header[16..24]);

    let (mut offset, mut log, mut number) = (HEADER as u64, Log::default(), None);
    let mut last_salt = 0;
    while offset + FRAME <= len {
        read(offset, &mut frame)?;
        offset += FRAME;
        // Each frame goes on from the sums of the one before, so those after a bad one can be checked too.
        let (head, page) = frame.split_at(24);
        let due = add(add(sums, &head[..8], word), page, word);
        sums = [field(head, 16), field(head, 20)];
        let is_intact = due == sums && field(head, 0) != 0;
        let is_valid = is_intact && salt.is_none_or(|salt| head[8..16] == *salt);
        is_broken |= !is_valid;
        // A transaction that was cut short must not lend its number to the older frames that follow it.
        if is_intact && field(head, 8) != last_salt {
            (number, last_salt) = (None, field(head, 8));
        }
        if is_intact && field(head, 0) == TOTALS_PAGE + 1 {
            number = page.first_chunk().and_then(CommitNumber::of);
        }
        if is_intact && !is_valid && field(head, 4) != 0 {
            log.foreign = log.foreign.max(number);
        }
        match (is_valid && field(head, 4) != 0, is_broken) {
            (true, false) => {
                let first = log.commits.take().map(|commits| *commits.start()).or(number);
                (log.end, log.commits) = (offset, first.zip(number).map(|(first, last)| first..=last));
            }
            (true, true) => {
                log.stranded.push(number);
                log.stranded.drain(..log.stranded.len().saturating_sub(UNSYNCED_COMMITS + 1));
            }
            (false, _) => {}
        }
    }
    Ok(log)
}
