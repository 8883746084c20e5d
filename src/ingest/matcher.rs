//! Looks chunks up: first where the stream found its last ones, since duplicates come in runs.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;

use super::narrow::Narrower;
use super::source::Known;
use crate::meta::{Chunk, ChunkList, Fingerprint, Key};
use crate::store::BlockId;

const FOLLOWED_LISTS: usize = 4;
/// The chunks that a new version may have replaced between two that it kept.
const LOOK_AHEAD: usize = 8;
/// While the index samples, a run is followed across this many new chunks, since no hint may lead back to it.
const LONGEST_CHANGE: usize = 32;

/// A place in a block's list.
#[derive(Clone)]
struct Position {
    block: BlockId,
    list: Arc<ChunkList>,
    index: usize,
}

/// A chunk to look up: its fingerprint and its bytes.
pub(super) type Wanted<'a> = (&'a Fingerprint, &'a [u8]);

/// What a stream remembers of the stored data that it has been following.
#[derive(Clone, Default)]
pub struct Trail {
    /// The last matches in the lists that matched lately, newest first.
    matches: VecDeque<Position>,
    /// The newest of them, while the stream has paused.
    parked: Option<(BlockId, usize)>,
    /// How many chunks in a row have not been found.
    misses: usize,
    /// The key of the stream's last chunk, if that was new.
    pub(super) last_new: Option<Key>,
    pub(super) narrower: Narrower,
}

impl Trail {
    /// Lets go of the lists, which are too large to keep for a stream that has paused.
    pub fn park(&mut self) {
        let newest = std::mem::take(&mut self.matches).pop_front();
        self.parked = newest.map(|it| (it.block, it.index)).or(self.parked);
    }

    /// The stored form of each of a stream's next chunks. A hit counts only once a list has the whole fingerprint.
    pub(super) fn find_all(&mut self, known: &mut impl Known, chunks: &[Wanted<'_>]) -> Vec<Option<Chunk>> {
        if let Some((block, index)) = self.parked.take().filter(|_| known.is_sampling()) {
            self.matches.push_front(Position { block, list: known.list(block), index });
        }
        let mut found = Vec::with_capacity(chunks.len());
        for wanted in chunks {
            let Some(position) = self.find(known, *wanted) else {
                // An exhausted list has had its chance.
                self.matches.retain(|it| known.is_sampling() || it.left() > 0);
                self.misses += 1;
                found.push(None);
                continue;
            };
            if known.is_sampling() && self.misses > 0 {
                find_earlier(known, position.clone(), chunks, &mut found);
            }
            found.push(Some(position.chunk().clone()));
            self.matches.retain(|it| it.block != position.block);
            self.matches.truncate(FOLLOWED_LISTS - 1);
            self.matches.push_front(position);
            self.misses = 0;
        }
        found
    }

    fn find(&self, known: &mut impl Known, wanted: Wanted<'_>) -> Option<Position> {
        let is_bridging = known.is_sampling() && self.misses < LONGEST_CHANGE;
        let window = if is_bridging { LOOK_AHEAD + self.misses } else { LOOK_AHEAD };
        let ahead = |from: usize| from..from + window;
        for last in &self.matches {
            if let Some(index) = search(known, &last.list, ahead(last.index + 1), wanted) {
                return Some(Position { index, ..last.clone() });
            }
        }
        let (lists, reach) = match (is_bridging, self.misses) {
            (true, _) => (FOLLOWED_LISTS, window),
            (false, 0) => (1, 1),
            (false, _) => (0, 0),
        };
        let mut ending = self.matches.iter().take(lists).filter(|it| it.left() < reach);
        ending.find_map(|it| look_in(known, it.block.next(), ahead(0), wanted)).or_else(|| {
            let blocks = known.hints(wanted.0.key(), self.misses == 0);
            blocks.into_iter().find_map(|block| look_in(known, block, 0..usize::MAX, wanted))
        })
    }
}

impl Position {
    fn chunk(&self) -> &Chunk {
        &self.list.0[self.index]
    }

    /// How many chunks follow it in its list.
    fn left(&self) -> usize {
        self.list.0.len().saturating_sub(self.index + 1)
    }
}

/// Follows a run backwards from `position`, where the chunk after those in `found` matched, since the
/// sample may have led into the middle of it. Chunks that were found elsewhere count as changes to the run.
fn find_earlier(
    known: &mut impl Known,
    mut position: Position,
    chunks: &[Wanted<'_>],
    found: &mut [Option<Chunk>],
) {
    let mut misses = 0;
    for (wanted, slot) in chunks.iter().zip(found).rev() {
        let window = LOOK_AHEAD + misses;
        let behind = |end: usize| end.saturating_sub(window)..end;
        let mut earlier = None;
        if slot.is_none() {
            let index = search(known, &position.list, behind(position.index), *wanted);
            earlier = index.map(|index| Position { index, ..position.clone() });
        }
        if slot.is_none() && earlier.is_none() && position.index < window {
            let block = BlockId(position.block.0.saturating_sub(1));
            let end = known.list(block).0.len();
            earlier = look_in(known, block, behind(end), *wanted);
        }
        match earlier {
            Some(earlier) => (*slot, position, misses) = (Some(earlier.chunk().clone()), earlier, 0),
            None if misses + 1 == LONGEST_CHANGE => return,
            None => misses += 1,
        }
    }
}

fn look_in(
    known: &mut impl Known,
    block: BlockId,
    among: Range<usize>,
    wanted: Wanted<'_>,
) -> Option<Position> {
    let list = known.list(block);
    search(known, &list, among, wanted).map(|index| Position { block, list, index })
}

fn search(
    known: &mut impl Known,
    list: &ChunkList,
    among: Range<usize>,
    wanted: Wanted<'_>,
) -> Option<usize> {
    let (fingerprint, bytes) = wanted;
    (among.start..among.end.min(list.0.len())).find(|index| {
        let chunk = &list.0[*index];
        chunk.fingerprint == *fingerprint
            && chunk.len as usize == bytes.len()
            && known.claim(&chunk.extents, bytes)
    })
}
