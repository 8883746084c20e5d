//! Compaction: moves the live blocks out of packs that are partly dead, so that those can go.

use crate::error::Result;
use crate::progress::Progress;
use crate::store::{BlockId, PackId, pack};
use crate::volume::Volume;

/// Moved bytes take their space twice until the next commit.
const COMMIT_AFTER: u64 = 2 * pack::TARGET_SIZE;

/// Which packs are worth compacting.
#[derive(Clone, Copy)]
pub struct Goal {
    /// The least share of a pack that must come free, in percent.
    pub percent: u32,
    /// The most bytes to move.
    pub limit: u64,
}

/// Frees the frames of blocks that are gone, and the dead ranges of the others. It looks at no other pack.
pub fn compact(volume: &Volume, goal: Goal, progress: &Progress) -> Result<()> {
    let (victims, bytes) = choose(volume, goal)?;
    empty_all(volume, victims, bytes, progress)
}

/// Makes one pack of many small ones, since a remote charges for each.
pub fn merge_small_packs(volume: &Volume, is_thorough: bool, progress: &Progress) -> Result<()> {
    empty_all(volume, volume.take_small_packs(is_thorough), 0, progress)
}

/// `bytes` are those in their blocks, or 0 if that is not known.
fn empty_all(volume: &Volume, victims: Vec<PackId>, bytes: u64, progress: &Progress) -> Result<()> {
    if victims.is_empty() {
        return Ok(());
    }
    progress.begin_bytes("compacting packs", bytes);
    // Blocks that writers have claimed can be blanked again after a commit.
    volume.commit_with(|_| match { volume.db.lock().open_pack()? } {
        Some(open) if victims.contains(&open.pack.id) => volume.blocks.seal(),
        _ => Ok(()),
    })?;
    let mut uncommitted = 0;
    for id in victims {
        let Some(victim) = volume.db.lock().pack(id)? else { continue };
        let needed = victim.bytes_to_move();
        if uncommitted >= COMMIT_AFTER || (uncommitted > 0 && volume.room()? < needed) {
            volume.settle()?;
            uncommitted = 0;
        }
        volume.await_uploads(needed)?;
        if volume.has_room_to_move(needed)? {
            empty(volume, id, progress)?;
            uncommitted += victim.size;
        }
    }
    volume.settle()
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

fn empty(volume: &Volume, pack: PackId, progress: &Progress) -> Result<()> {
    let mut after = BlockId(0);
    loop {
        let blocks = volume.db.read(|meta| meta.blocks_in(pack, after, 256))?;
        let Some(last) = blocks.last() else { return Ok(()) };
        after = last.head.id;
        for block in blocks {
            volume.blocks.bring_near(&block)?;
            let gate = volume.hold_off_commits();
            volume.blocks.relocate(&block)?;
            drop(gate);
            progress.advance(block.head.size.into())?;
        }
    }
}
