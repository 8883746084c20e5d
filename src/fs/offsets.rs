//! The offsets of a listing. A 32-bit program can use only those below 2^31, and the kernel does not say who lists.
//!
//! So an entry's offset is the top 31 bits of its position, and stands for all positions that start with those. Only an
//! entry that shares them with the next one needs its whole position.

use crate::error::Result;
use crate::meta::{Ino, Listing, Meta};

const LOW_BITS: u32 = 31;
/// Marks a whole position, which has 62 bits.
const WHOLE: u64 = 1 << 62;
/// The offsets up to this are those of `.` and `..`.
pub(super) const DOTS: u64 = 2;

/// An offset that stands for this very position.
pub(super) fn exact(position: u64) -> u64 {
    position | WHOLE
}

/// The position after which a listing goes on.
pub(super) fn position_at(offset: u64) -> u64 {
    match offset {
        0..=DOTS => offset,
        _ if offset >> LOW_BITS == 0 => offset << LOW_BITS | ((1 << LOW_BITS) - 1),
        _ => offset & !WHOLE,
    }
}

/// The offset that lies so many positions further on, unless that is past the last.
pub(super) fn beyond(offset: u64, positions: u64) -> Option<u64> {
    Some(position_at(offset) + positions).filter(|position| *position < WHOLE).map(exact)
}

/// As [`Meta::entries`], but each entry has its offset in place of its position.
pub(super) fn entries(meta: &Meta, folder: Ino, after: u64, limit: u32) -> Result<Listing> {
    let mut listing = meta.entries(folder, after, limit)?;
    // At most the position of the entry that follows.
    let mut next = match listing.rest {
        Some(rest) => {
            let more = meta.entries(folder, rest, 1)?;
            more.entries.first().map(|it| it.position).or(more.rest)
        }
        None => None,
    };
    for entry in listing.entries.iter_mut().rev() {
        let (position, top) = (entry.position, entry.position >> LOW_BITS);
        let is_shared = next.replace(position).is_some_and(|next| next >> LOW_BITS == top);
        entry.position = if is_shared || top <= DOTS { exact(position) } else { top };
    }
    Ok(listing)
}
