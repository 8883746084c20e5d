//! Moving blocks to the open pack: as they are, without their dead ranges, or recompressed into chains.
//!
//! A move is planned from the rows, prepared with no lock held, and then recorded for those of its blocks
//! that are still as they were. A damaged block stays where it is, for `check --repair` to deal with.

use super::Blocks;
use super::write::Frame;
use crate::error::{Error, Result};
use crate::gate::OpenGate;
use crate::meta::{Meta, StoredBlock};
use crate::settings::{Compression, Level};
use crate::store::frame::Codec;
use crate::store::{Appended, Block, BlockId, Gaps, PackId, chain};

/// A chain replaces single frames only if it saves one part in this many.
const MIN_SAVING: usize = 64;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Treatment {
    /// A chain that has lost some of its bytes is compressed again at its level.
    Keep,
    /// Such a chain gets the quick first level, and waits for the next idle time.
    Hurry,
    /// The blocks that wait for it go into new chains.
    Settle(Level),
    /// So do all others that are below the level.
    Recompress(Level),
}

impl Treatment {
    /// The level that it raises a block to, if it does.
    pub fn raises(self, block: &StoredBlock) -> Option<Level> {
        let level = match self {
            Self::Settle(level) if block.level == Level::WAITING => level,
            Self::Recompress(level) if block.level < level => level,
            _ => return None,
        };
        (level > Level::LEFT && chain::may_shrink(&block.head)).then_some(level)
    }
}

/// Blocks that move together, each with the ranges to leave out.
pub struct Move {
    blocks: Vec<(StoredBlock, Gaps)>,
    /// That of their new chain, if they get one.
    level: Option<Level>,
}

/// A move with its new frames.
pub struct Prepared {
    blocks: Vec<(StoredBlock, Gaps)>,
    frames: Vec<Frame>,
    level: Option<Level>,
}

/// What a thread keeps from one move to the next.
#[derive(Default)]
pub struct Coders {
    decoder: chain::Decoder,
    encoder: Option<chain::Encoder>,
}

impl Move {
    /// What its blocks take now.
    pub fn size(&self) -> u64 {
        self.blocks.iter().map(|(block, _)| u64::from(block.head.size)).sum()
    }

    /// Whether its frames are a chain from its start on, or a single one, and have nothing to leave out.
    fn is_whole(&self) -> bool {
        let last = &self.blocks[self.blocks.len() - 1].0.head;
        self.size() == u64::from(last.reach()) && self.blocks.iter().all(|(_, dead)| dead.is_empty())
    }
}

/// What a reader will get of frames that lie side by side.
fn decoded(frames: &[Frame]) -> impl Iterator<Item = Block> + '_ {
    let mut decoder = chain::Decoder::default();
    frames.iter().map(move |(head, frame)| match head.codec {
        // In their order, the frames of a chain are asked for one at a time.
        Codec::Chained => {
            let block = decoder.take(Appended { pack: PackId(0), offset: 0 }, head, |_| Ok(frame.clone()));
            block.ok().flatten().unwrap_or_else(|| Block::lost(head.len))
        }
        _ => head.decode(frame),
    })
}

/// The old frames go on the strength of this.
fn require_alike(frames: &[Frame], contents: &[Block]) -> Result<()> {
    let is_alike = |(found, due): (Block, &Block)| {
        found.gaps == due.gaps
            && due.gaps.gaps(&(0..due.len())).all(|kept| found.get(kept.clone()) == due.get(kept))
    };
    if frames.len() == contents.len() && decoded(frames).zip(contents).all(is_alike) {
        return Ok(());
    }
    Err(Error::Refused(
        "compressed data did not read back as it was, and stays where it is; test this machine's memory"
            .into(),
    ))
}

impl Blocks {
    /// For blocks of one pack. It leaves out dead ranges only if it `blanks`.
    pub fn plan_moves(
        &self,
        mut blocks: Vec<StoredBlock>,
        treatment: Treatment,
        blanks: bool,
    ) -> Result<Vec<Move>> {
        blocks.sort_by_key(|block| block.offset);
        let (mut moves, mut gathering) = (Vec::<Move>::new(), None::<(usize, usize)>);
        for family in blocks.chunk_by(StoredBlock::shares_chain) {
            let mut family = Move { blocks: self.with_dead_ranges(family, blanks)?, level: None };
            let first = &family.blocks[0].0;
            // One block will do, or it would move with its chain again and again, and never be raised.
            let Some(level) = family.blocks.iter().find_map(|(block, _)| treatment.raises(block)) else {
                if first.chain().is_some() && !family.is_whole() {
                    family.level =
                        Some(if treatment == Treatment::Hurry { Level::WAITING } else { first.level });
                }
                moves.push(family);
                continue;
            };
            for block in family.blocks {
                let kept = block.0.head.kept() as usize;
                let fits = |(place, bytes): &(usize, usize)| {
                    bytes + kept <= self.budget.chain_bytes(level)
                        && moves[*place].blocks.len() < chain::MAX_BLOCKS
                };
                let (place, bytes) = gathering.filter(fits).unwrap_or_else(|| {
                    moves.push(Move { blocks: Vec::new(), level: Some(level) });
                    (moves.len() - 1, 0)
                });
                moves[place].blocks.push(block);
                gathering = Some((place, bytes + kept));
            }
        }
        Ok(moves)
    }

    fn with_dead_ranges(&self, blocks: &[StoredBlock], blanks: bool) -> Result<Vec<(StoredBlock, Gaps)>> {
        let dead = |id| match blanks && self.guards.lock().may_blank(id) {
            true => self.db.read(|meta| meta.dead_ranges(id)),
            false => Ok(Gaps::new()),
        };
        blocks.iter().map(|block| Ok((block.clone(), dead(block.head.id)?))).collect()
    }

    /// It asks `go_on` every few milliseconds.
    pub fn prepare_move(
        &self,
        planned: Move,
        coders: &mut Coders,
        go_on: &dyn Fn() -> Result<()>,
    ) -> Result<Prepared> {
        if planned.level.is_none()
            && planned.is_whole()
            && let Some(frames) = self.frames_as_they_are(&planned)?
            && decoded(&frames).zip(&frames).all(|(block, (head, _))| block.gaps == head.gaps)
        {
            return Ok(Prepared { blocks: planned.blocks, frames, level: None });
        }
        let (mut blocks, mut contents) = (Vec::new(), Vec::new());
        for (stored, dead) in planned.blocks {
            let mut block = self.decode(&stored, &mut coders.decoder)?;
            if block.gaps != stored.head.gaps {
                self.suspect_block(&stored)?;
                continue;
            }
            block.gaps.extend(dead.iter().cloned());
            blocks.push((stored, dead));
            contents.push(block);
        }
        let pairs: Vec<(&StoredBlock, &Block)> = blocks.iter().map(|it| &it.0).zip(&contents).collect();
        let singly = || pairs.iter().map(|(stored, block)| self.encode_anew(stored, block)).collect();
        let frames = match (planned.level, self.compression) {
            (Some(level), Compression::Zstd(first)) => {
                let heads = Vec::from_iter(pairs.iter().map(|(stored, block)| (&stored.head, *block)));
                let encoder = coders.encoder.get_or_insert_default();
                let chained = encoder.encode(&heads, first.max(level.0.into()), go_on)?;
                let old: usize = pairs.iter().map(|(stored, _)| stored.head.size as usize).sum();
                let has_shrunk = chained.iter().map(|it| it.1.len()).sum::<usize>() < old - old / MIN_SAVING;
                let were_chained = pairs.iter().any(|(stored, _)| stored.chain().is_some());
                if has_shrunk || were_chained { chained } else { singly() }
            }
            _ => singly(),
        };
        require_alike(&frames, &contents)?;
        Ok(Prepared { blocks, frames, level: planned.level })
    }

    /// `None` if they are damaged.
    fn frames_as_they_are(&self, whole: &Move) -> Result<Option<Vec<Frame>>> {
        let last = &whole.blocks[whole.blocks.len() - 1].0;
        let bytes = self.read_frame(last)?;
        if !last.head.is_intact(&bytes) {
            return Ok(None);
        }
        let frames: Vec<Frame> = match last.chain() {
            Some(_) => chain::split(&bytes).map(|(head, frame)| (head, frame.to_vec())).collect(),
            None => vec![(last.head.clone(), bytes)],
        };
        Ok(frames.iter().map(|it| &it.0).eq(whole.blocks.iter().map(|it| &it.0.head)).then_some(frames))
    }

    /// False if it had to leave a block, because its dead ranges are in use again.
    pub fn finish_move(
        &self,
        _: &OpenGate<'_>,
        Prepared { blocks, frames, level }: Prepared,
    ) -> Result<bool> {
        if frames.is_empty() {
            return Ok(true);
        }
        let mut writer = self.writer.lock();
        let moved_all = self.append(&mut writer, &frames, |meta, mut place| {
            let mut moved_all = true;
            for ((old, dead), (head, _)) in blocks.iter().zip(&frames) {
                if let Some(now) = meta.block(head.id)?.filter(|now| now.place() == old.place()) {
                    if self.blank(meta, head.id, dead)? {
                        meta.place_at_level(head, level.unwrap_or(now.level), place, Some(&now))?;
                    } else {
                        moved_all = false;
                    }
                }
                place.offset += head.size;
            }
            Ok(moved_all)
        })?;
        self.hold(&mut writer, blocks[0].0.pack.id);
        drop(writer);
        for (old, _) in blocks.iter().filter(|(_, dead)| !dead.is_empty()) {
            self.cache.remove(old.head.id);
        }
        Ok(moved_all)
    }

    /// Drops the fingerprints of the chunks that have bytes in `dead`. False if those may be needed after all.
    fn blank(&self, meta: &mut Meta, id: BlockId, dead: &Gaps) -> Result<bool> {
        if dead.is_empty() {
            return Ok(true);
        }
        let still_dead = meta.dead_ranges(id)?;
        if dead.iter().any(|range| still_dead.gaps(range).next().is_some())
            || !self.guards.lock().may_blank(id)
        {
            return Ok(false);
        }
        let mut list = meta.chunk_list(id)?;
        list.0
            .retain(|chunk| !chunk.extents.iter().any(|it| it.block == id && dead.overlaps(&it.in_block())));
        meta.set_chunk_list(id, &list).map(|()| true)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::store::frame;
    use crate::testing::prose;

    #[test]
    fn frames_with_right_checksums_and_wrong_bytes_are_not_taken() {
        let right = [1, 2, 3].map(|seed| Block::whole(prose(seed, 9000)));
        let mut wrong = right.clone();
        wrong[1].bytes[4000] ^= 1;
        let singly = |blocks: &[Block]| {
            Vec::from_iter(
                (1..).zip(blocks).map(|(id, it)| frame::encode(BlockId(id), 7, it, Compression::Zstd(1))),
            )
        };
        let chained = |blocks: &[Block]| {
            let old = singly(blocks);
            let pairs = Vec::from_iter(old.iter().map(|it| &it.0).zip(blocks));
            chain::Encoder::default().encode(&pairs, 3, &|| Ok(())).unwrap()
        };
        assert!(
            require_alike(&singly(&right), &right).is_ok() && require_alike(&chained(&right), &right).is_ok()
        );
        assert!(
            require_alike(&singly(&wrong), &right).is_err()
                && require_alike(&chained(&wrong), &right).is_err()
        );
    }
}
