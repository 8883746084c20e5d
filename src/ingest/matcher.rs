//! Looks chunks up: first where the stream found its last ones, since duplicates come in runs.

use std::collections::VecDeque;
use std::sync::Arc;

use smallvec::SmallVec;

use super::narrow::Bearings;
use crate::meta::{Chunk, ChunkList, Extent, Fingerprint, Key};
use crate::store::{Block, BlockId};

const FOLLOWED_LISTS: usize = 4;
/// The chunks that a new version may have replaced between two that it kept.
const LOOK_AHEAD: usize = 8;

/// What is stored already. Whatever cannot be had is simply not there.
pub trait Known {
    /// The blocks whose lists may have the key, newest first.
    fn hints(&mut self, key: Key) -> SmallVec<[BlockId; 2]>;

    fn list(&mut self, block: BlockId) -> Arc<ChunkList>;

    fn block(&mut self, block: BlockId) -> Option<Arc<Block>>;

    /// Whether a file may point at these extents of `chunk`. If so they stay until the next commit.
    fn claim(&mut self, extents: &[Extent], chunk: &[u8]) -> bool;
}

/// What a stream remembers of the stored data that it has been following.
#[derive(Clone, Default)]
pub struct Trail {
    /// The lists matched lately, newest first, each with the place after its last match.
    lists: VecDeque<(BlockId, Arc<ChunkList>, usize)>,
    pub(super) bearings: Bearings,
}

impl Trail {
    /// Lets go of the lists, which are too large to keep for a stream that has paused.
    pub fn park(&mut self) {
        self.lists = VecDeque::new();
    }

    /// The stored chunk with these bytes. A hit counts only once a list has the whole fingerprint.
    pub(super) fn find(
        &mut self,
        known: &mut impl Known,
        fingerprint: &Fingerprint,
        bytes: &[u8],
    ) -> Option<Chunk> {
        let search = |known: &mut _, list: &ChunkList, from: usize, count: usize| {
            let hit = |chunk: &Chunk| {
                chunk.fingerprint == *fingerprint
                    && chunk.len as usize == bytes.len()
                    && Known::claim(known, &chunk.extents, bytes)
            };
            list.0[from..].iter().take(count).position(hit).map(|index| from + index)
        };
        let followed = self.lists.iter().find_map(|(block, list, next)| {
            search(known, list, *next, LOOK_AHEAD).map(|index| (*block, Arc::clone(list), index))
        });
        let (block, list, index) = followed
            .or_else(|| {
                let exhausted =
                    self.lists.front().filter(|(_, list, next)| *next == list.0.len()).map(|it| it.0.next());
                let look_in = |known: &mut _, block, count| {
                    let list = Known::list(known, block);
                    search(known, &list, 0, count).map(|index| (block, list, index))
                };
                exhausted.and_then(|next| look_in(known, next, LOOK_AHEAD)).or_else(|| {
                    known
                        .hints(fingerprint.key())
                        .into_iter()
                        .find_map(|block| look_in(known, block, usize::MAX))
                })
            })
            .or_else(|| {
                // An exhausted list has had its chance.
                self.lists.retain(|(_, list, next)| *next < list.0.len());
                None
            })?;
        let chunk = list.0[index].clone();
        self.lists.retain(|followed| followed.0 != block);
        self.lists.truncate(FOLLOWED_LISTS - 1);
        self.lists.push_front((block, list, index + 1));
        Some(chunk)
    }
}

/// The newest stored chunk that has this key of likeness.
pub(super) fn alike(known: &mut impl Known, key: Key) -> Option<Chunk> {
    known
        .hints(key)
        .into_iter()
        .find_map(|block| known.list(block).0.iter().rfind(|it| it.likeness.contains(&key)).cloned())
}
