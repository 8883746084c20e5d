//! What to fetch that nobody has asked for yet.

use std::collections::VecDeque;
use std::ops::Range;

use super::piece::{PIECE, UNIT};
use crate::store::PackName;

const FOLLOWED_READERS: usize = 16;
/// The most credit, and the most debt.
const MAX_CREDIT: i64 = 16 << 20;

/// Reads that go through a pack in order, or nearly.
struct Streak {
    pack: PackName,
    end: u64,
    /// Read since the first read.
    bytes: u64,
    fetched_to: u64,
}

#[derive(Default)]
pub struct Guesses {
    /// The most recent first.
    streaks: VecDeque<Streak>,
    /// Twice what was read, less what was fetched. It pays for fetching whole pieces where a part would do,
    /// which saves round trips if neighbours are read, and stops by itself if they are not.
    credit: i64,
}

impl Guesses {
    /// Notes a read, and gives what to fetch ahead of it: the further it has come, the more, up to `window`.
    pub fn follow(&mut self, pack: PackName, read: &Range<u64>, window: u64) -> Range<u64> {
        let len = read.end - read.start;
        self.credit = (self.credit + 2 * len as i64).min(MAX_CREDIT);
        // Several threads read for one reader, and come out of order.
        let is_near = |it: &Streak| {
            let slack = 2 * UNIT + it.bytes.min(PIECE);
            it.pack == pack && read.start <= it.end + slack && it.end <= read.end + slack
        };
        let Some(mut streak) = self.streaks.iter().position(is_near).and_then(|at| self.streaks.remove(at))
        else {
            self.streaks.truncate(FOLLOWED_READERS - 1);
            self.streaks.push_front(Streak { pack, end: read.end, bytes: 0, fetched_to: 0 });
            return 0..0;
        };
        streak.bytes += len.min(read.end.saturating_sub(streak.end));
        streak.end = streak.end.max(read.end);
        let (ahead, mut range) = ((2 * streak.bytes).min(window), 0..0);
        if streak.fetched_to < streak.end + ahead - (ahead / 2).min(PIECE) {
            let end = (streak.end + ahead).next_multiple_of(if ahead < PIECE { UNIT } else { PIECE });
            range = std::mem::replace(&mut streak.fetched_to, end).max(streak.end)..end;
        }
        self.streaks.push_front(streak);
        range
    }

    pub fn can_afford(&self, bytes: u64) -> bool {
        self.credit >= bytes as i64
    }

    pub fn spend(&mut self, bytes: u64) {
        self.credit = (self.credit - bytes as i64).max(-MAX_CREDIT);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_reader_in_order_is_led_by_a_window_and_a_scattered_one_not_at_all() {
        const STEP: u64 = 100_000;
        let (mut guesses, mut fetched_to) = (Guesses::default(), 0);
        for at in (0..20 * PIECE).step_by(STEP as usize) {
            let ahead = guesses.follow(PackName([1; 32]), &(at..at + STEP), 4 * PIECE);
            fetched_to = fetched_to.max(ahead.end);
            assert!(fetched_to <= at + 6 * PIECE && (at < 3 * PIECE || fetched_to >= at + 3 * PIECE), "{at}");
            assert!(guesses.follow(PackName([2; 32]), &(7 * at..7 * at + STEP), 4 * PIECE).is_empty());
        }
    }
}
