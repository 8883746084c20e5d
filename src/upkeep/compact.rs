//! Compaction: moves the live blocks out of packs that are partly dead, so that those can go.

use super::rewrite::Rewriter;
use crate::blocks::Treatment;
use crate::error::Result;
use crate::progress::Progress;
use crate::store::PackId;
use crate::volume::Volume;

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
pub fn compact(volume: &Volume, goal: Goal, progress: &Progress) -> Result<()> {
    let (victims, bytes) = choose(volume, goal)?;
    if !victims.is_empty() {
        progress.begin_bytes("compacting packs", bytes);
    }
    Rewriter::new(volume, goal.treatment, progress).rewrite(&victims).map(drop)
}

/// Makes one pack of many small ones, since a remote charges for each.
pub fn merge_small_packs(volume: &Volume, is_thorough: bool, progress: &Progress) -> Result<()> {
    Rewriter::new(volume, Treatment::Keep, progress).rewrite(&volume.take_small_packs(is_thorough)).map(drop)
}

/// Rewrites the packs whose parity has had to make up for damage, before that can spread.
pub fn replace_ailing(volume: &Volume, progress: &Progress) -> Result<()> {
    let ailing = volume.blocks.ailing();
    if !ailing.is_empty() {
        progress.begin("rewriting damaged packs", 0);
    }
    let left = Rewriter::new(volume, Treatment::Keep, progress).rewrite(&ailing)?;
    ailing
        .into_iter()
        .filter(|pack| !left.contains(pack))
        .for_each(|pack| volume.blocks.note_rewritten(pack));
    Ok(())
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
