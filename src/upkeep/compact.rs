//! Compaction: moves the live blocks out of packs that are partly dead, so that those can go.

use super::rewrite::Rewrite;
use crate::blocks::Treatment;
use crate::error::Result;
use crate::progress::Stage;
use crate::store::{PackId, pack};
use crate::volume::Volume;

/// A pack below this size is merged only with its like, so that a byte is moved again only a few times.
const TINY: u64 = pack::TARGET_SIZE / 128;
const WORTH_MERGING: usize = 8;
const MERGED_AT_ONCE: u32 = 1024;

/// A rewrite, and what the user is told of it.
pub type Job = (Stage, Rewrite);

/// Which packs are worth compacting.
#[derive(Clone, Copy)]
pub struct Goal {
    /// The least share of a pack that must come free, in percent.
    pub percent: u32,
    /// The most bytes to move.
    pub limit: u64,
    pub treatment: Treatment,
}

/// Frees the frames of blocks that are gone, and the dead ranges of the others. It looks at no other pack.
pub fn compact(volume: &Volume, goal: Goal) -> Result<Job> {
    let (victims, bytes) = choose(volume, goal)?;
    Ok((Stage::of_bytes("compacting packs", bytes), Rewrite::new(victims, goal.treatment)))
}

/// Makes one pack of many small ones, or if it `is_thorough` of any two. An unmount, a pause and each copy for a remote
/// end a pack, however little is in it.
pub fn merge_small_packs(volume: &Volume, is_thorough: bool) -> Result<Job> {
    let mut small =
        volume.db.read(|meta| meta.small_packs(if is_thorough { u32::MAX } else { MERGED_AT_ONCE }))?;
    small.retain(|(pack, _)| !volume.blocks.is_rewritten(*pack));
    let takes_all = is_thorough && small.len() > 1;
    let (tiny, others) = small.split_at(small.partition_point(|(_, size)| *size < TINY));
    let due = [tiny, others].into_iter().filter(|class| takes_all || class.len() >= WORTH_MERGING);
    let mut packs = Vec::from_iter(due.flatten().map(|(pack, _)| *pack));
    packs.sort_unstable();
    Ok((Stage::of_bytes("merging small packs", 0), Rewrite::new(packs, Treatment::Keep)))
}

/// Rewrites the packs whose parity has had to make up for damage, before that can spread.
pub fn replace_damaged(volume: &Volume) -> Job {
    (
        Stage::of_bytes("rewriting damaged packs", 0),
        Rewrite::new(volume.blocks.damaged_packs(), Treatment::Keep),
    )
}

/// The packs to empty, those that are cheapest for what they free first, and the bytes in their blocks.
fn choose(volume: &Volume, goal: Goal) -> Result<(Vec<PackId>, u64)> {
    let (mut victims, mut live, mut moved, mut after) = (Vec::new(), 0u64, 0u64, None);
    loop {
        let packs = volume.db.read(|meta| meta.wasteful_packs(goal.percent, after))?;
        let Some((_, last)) = packs.last() else { return Ok((victims, live)) };
        after = Some(*last);
        for (pack, _) in packs {
            moved = moved.saturating_add(pack.bytes_to_move());
            if moved > goal.limit {
                return Ok((victims, live));
            }
            live = live.saturating_add(pack.live);
            victims.push(pack.pack.id);
        }
    }
}
