//! Compaction: moves the live blocks out of packs that are partly dead, so that those can go.

use std::collections::BTreeMap;

use super::tally::Tally;
use crate::error::Result;
use crate::gate::ClosedGate;
use crate::meta::{Meta, PackUse};
use crate::progress::Progress;
use crate::store::{BlockId, Gaps, PackId, pack};
use crate::volume::Volume;

/// Moved bytes take their space twice until the next commit.
const COMMIT_AFTER: u64 = 2 * pack::TARGET_SIZE;

/// Which packs are worth compacting.
#[derive(Clone, Copy)]
pub struct Goal {
    /// The least share of a pack that must come free, in percent.
    pub percent: u64,
    /// The most bytes to move.
    pub limit: u64,
}

/// Frees the frames of blocks that are gone.
pub fn compact_packs(volume: &Volume, goal: Goal, progress: &Progress) -> Result<()> {
    compact(volume, goal, &Tally(Vec::new()), progress)
}

/// Frees the dead ranges of live blocks too, which takes a scan of every chunk map.
pub fn compact_blocks(volume: &Volume, goal: Goal, progress: &Progress) -> Result<()> {
    let mut after = BlockId(0);
    loop {
        progress.begin("finding dead bytes", 0);
        let begin = |closed: &ClosedGate<'_>| {
            let view = volume.db.view()?;
            Ok((
                volume
                    .blocks
                    .watch(closed, after.next()..=BlockId(view.totals.next_block.0.saturating_sub(1))),
                view,
            ))
        };
        let (_watch, view): (_, Meta) = volume.commit_then(begin)?;
        let limit = volume.budget.tallied_blocks();
        let tally = Tally::take(&view, after, limit, progress)?;
        drop(view);
        tally.require_consistent()?;
        compact(volume, goal, &tally, progress)?;
        match tally.0.get(limit - 1) {
            Some(last) => after = last.id,
            None => return Ok(()),
        }
    }
}

fn compact(volume: &Volume, goal: Goal, tally: &Tally, progress: &Progress) -> Result<()> {
    let victims = choose(volume, goal, tally)?;
    if victims.is_empty() {
        return Ok(());
    }
    progress.begin("compacting packs", victims.iter().map(|victim| victim.live).sum());
    if victims.iter().any(|victim| victim.pack.name.is_none()) {
        let _gate = volume.hold_off_commits();
        volume.blocks.seal()?;
    }
    let mut uncommitted = 0;
    for victim in victims {
        if uncommitted >= COMMIT_AFTER || (uncommitted > 0 && volume.room()? < victim.live) {
            volume.settle()?;
            uncommitted = 0;
        }
        volume.await_uploads(victim.live)?;
        if volume.has_room_to_move(victim.live)? {
            empty(volume, victim.pack.id, tally, progress)?;
            uncommitted += victim.size;
        }
    }
    volume.settle()
}

/// The packs to empty, those that are cheapest for what they free first.
fn choose(volume: &Volume, goal: Goal, tally: &Tally) -> Result<Vec<PackUse>> {
    let mut blankable = BTreeMap::<PackId, u64>::new();
    for usage in tally.0.iter().filter(|usage| usage.is_worth_blanking()) {
        *blankable.entry(usage.pack).or_default() += usage.dead_bytes();
    }
    let (mut victims, mut after) = (Vec::new(), PackId(0));
    loop {
        let packs = volume.db.lock().packs(after, 1024)?;
        let Some(last) = packs.last() else { break };
        after = last.pack.id;
        victims.extend(packs.into_iter().filter_map(|pack| {
            let live = pack.live.saturating_sub(blankable.get(&pack.pack.id).copied().unwrap_or(0));
            Some(PackUse { live, ..pack }).filter(|pack| pack.dead() > pack.size / 100 * goal.percent)
        }));
    }
    victims.sort_by_key(|pack| u128::from(pack.live) * 100 / u128::from(pack.size));
    let mut moved = 0u64;
    victims.retain(|pack| {
        moved = moved.saturating_add(pack.live);
        moved <= goal.limit
    });
    Ok(victims)
}

fn empty(volume: &Volume, pack: PackId, tally: &Tally, progress: &Progress) -> Result<()> {
    let mut after = BlockId(0);
    loop {
        let blocks = volume.db.lock().blocks_in(pack, after, 256)?;
        let Some(last) = blocks.last() else { return Ok(()) };
        after = last.head.id;
        for block in blocks {
            let dead = tally.get(block.head.id).map_or(Gaps::new(), |usage| usage.dead_ranges());
            volume.blocks.bring_near(&block)?;
            let gate = volume.hold_off_commits();
            volume.blocks.relocate(&block, &dead)?;
            drop(gate);
            progress.advance(block.head.size.into())?;
        }
    }
}
