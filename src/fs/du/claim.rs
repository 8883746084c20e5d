//! The holders of each byte within some trees, against those in the whole store.

use super::tree::{File, Walker};
use crate::error::Result;
use crate::meta::{Coverage, DatasetId, Extent, HeldList, Ino, Meta, Scratch, Trees};
use crate::store::{BlockId, Format, Gaps};

fn cover(blocks: &mut Scratch<Coverage>, extents: &[Extent]) -> Result<()> {
    cover_for(0, blocks, extents)
}

/// Each `group` has a coverage of its own.
pub(super) fn cover_for(group: u64, blocks: &mut Scratch<Coverage>, extents: &[Extent]) -> Result<()> {
    extents.chunk_by(|a, b| a.block == b.block).try_for_each(|row| {
        blocks.update([row[0].block.0, group, 0], |coverage| {
            row.iter().for_each(|it| coverage.add(it.in_block(), 1))
        })
    })
}

/// The coverage of every block.
pub(super) enum Census<'a> {
    Stored(&'a Meta),
    /// Format 1 does not keep it.
    Counted(Scratch<Coverage>),
}

impl<'a> Census<'a> {
    pub fn of(walker: &Walker<'a>) -> Result<Self> {
        if walker.view.format > Format::One {
            return Ok(Self::Stored(walker.view));
        }
        walker.progress.begin("finding what is shared", 0);
        let mut blocks = Scratch::new(walker.limit);
        walker
            .view
            .each_map(|extents| cover(&mut blocks, extents).and_then(|()| walker.progress.advance(1)))?;
        Ok(Self::Counted(blocks))
    }

    fn coverage(&mut self, block: BlockId) -> Result<Coverage> {
        match self {
            Self::Stored(view) => Ok(view.coverage(block)?.unwrap_or_default()),
            Self::Counted(blocks) => blocks.update([block.0, 0, 0], |coverage| coverage.clone()),
        }
    }
}

pub(super) struct Claim<'a> {
    trees: &'a Trees,
    /// By every list that the files have, and by those that would go with them.
    held: Scratch<Coverage>,
    going: Scratch<Coverage>,
    /// For a row that several trees see, and a run that several rows place: how many of those would go.
    rows: Scratch<u64>,
    runs: Scratch<u64>,
    /// What the runs take that would go with snapshots.
    pub bytes_of_old_runs: u64,
}

/// Counts one more of the `all` that hold something. True if that was the last.
fn is_last(counts: &mut Scratch<u64>, key: [u64; 3], all: u64) -> Result<bool> {
    if all <= 1 {
        return Ok(true);
    }
    counts.update(key, |count| {
        *count += 1;
        *count == all
    })
}

impl<'a> Claim<'a> {
    pub fn new(trees: &'a Trees, limit: usize) -> Self {
        let (held, going) = (Scratch::new(limit), Scratch::new(limit));
        Self {
            trees,
            held,
            going,
            rows: Scratch::new(limit),
            runs: Scratch::new(limit),
            bytes_of_old_runs: 0,
        }
    }

    pub fn count(&mut self, file: &File, list: &HeldList) -> Result<()> {
        if file.is_first_name {
            cover(&mut self.held, &list.extents)?;
        }
        let viewers = self.trees.viewers(list.dataset, file.ino, list.epochs) as u64;
        if !file.is_last_name || !is_last(&mut self.rows, list.row, viewers)? {
            return Ok(());
        }
        if let Some((run, placements)) = list.run {
            if !is_last(&mut self.runs, [run, 0, 0], placements)? {
                return Ok(());
            }
            self.bytes_of_old_runs += if file.ino.is_live() { 0 } else { list.packed_len };
        }
        cover(&mut self.going, &list.extents)
    }

    /// Visits each block with the bytes of it that the trees share, and those that they alone hold.
    pub fn each_block(
        mut self,
        census: &mut Census<'_>,
        mut visit: impl FnMut(BlockId, u64, u64) -> Result<()>,
    ) -> Result<()> {
        self.held.each(|key, held| {
            let (block, going) = (BlockId(key[0]), self.going.update(key, std::mem::take)?);
            let staying = if going.is_empty() { held.clone() } else { census.coverage(block)? };
            let bytes = held.held().map(|range| range.len() as u64).sum::<u64>();
            let exclusive = bytes_left_bare(&held, staying, &going);
            visit(block, bytes - exclusive, exclusive)
        })
    }
}

/// The bytes that are `held`, and that nothing holds once some of `all` their holders are `going`.
fn bytes_left_bare(held: &Coverage, mut all: Coverage, going: &Coverage) -> u64 {
    all.merge(&going.clone().negated());
    let staying: Gaps = all.held().collect();
    held.held().map(|range| staying.gaps(&range).map(|bare| bare.len() as u64).sum::<u64>()).sum()
}

/// Visits each dataset and block with the bytes that only the dataset and its snapshots hold. To walk each of their
/// trees would take time for every file in every snapshot, so it goes through the rows.
pub(super) fn freed_by_datasets(
    walker: &Walker<'_>,
    mut visit: impl FnMut(DatasetId, BlockId, u64) -> Result<()>,
) -> Result<()> {
    let (view, trees) = (walker.view, walker.view.trees()?);
    let (mut going, mut runs) = (Scratch::new(walker.limit), Scratch::new(walker.limit));
    walker.progress.begin("adding up", 0);
    view.each_list_in_datasets(|list| {
        walker.progress.advance(1)?;
        let epochs = (list.epochs.0, list.epochs.1.min(view.epoch()));
        if !trees.seeing(DatasetId::WHOLE, Ino::ROOT, epochs).is_empty() {
            return Ok(());
        }
        match list.run {
            Some((run, placements)) if !is_last(&mut runs, [run, list.dataset.0, 0], placements)? => Ok(()),
            _ => cover_for(list.dataset.0, &mut going, &list.extents),
        }
    })?;
    going.each(|[block, dataset, _], going| {
        let all = view.coverage(BlockId(block))?.unwrap_or_default();
        visit(DatasetId(dataset), BlockId(block), bytes_left_bare(&going, all, &going))
    })
}
