//! The scrub: reads all that the local disk has of the store, now and then, so that rot is found while the
//! parity can still mend it. Its place is in the database, so it goes on after a remount.

use std::time::Duration;

use super::rewrite::each_batch_in;
use crate::error::Result;
use crate::meta::{PackUse, Scrub, StoredBlock};
use crate::progress::Progress;
use crate::store::PackId;
use crate::volume::Volume;

/// Its place goes into every commit, but is reason for a commit only once in so many packs.
const SAVE_EVERY: u64 = 32;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Next {
    /// A scrub is under way.
    Step,
    /// The next one begins after this long.
    Wait(Duration),
}

/// Verifies one more pack, if a scrub is due at `now`, in seconds since 1970.
pub fn step(volume: &Volume, interval: Duration, now: i64, progress: &Progress) -> Result<Next> {
    let scrub = volume.db.lock().totals.scrub;
    let Some(next) = scrub.next_pack else {
        // A new store is due one interval after its first mount, and so is one whose clock was set back.
        let began = if (1..=now).contains(&scrub.began) { scrub.began } else { now };
        let left = interval.saturating_sub(Duration::from_secs(now.abs_diff(began)));
        if left.is_zero() {
            return save(volume, Scrub { began: now, next_pack: Some(PackId(1)), ..scrub })
                .map(|()| Next::Step);
        }
        if began != scrub.began {
            save(volume, Scrub { began, ..scrub })?;
        }
        return Ok(Next::Wait(left));
    };
    let Some(pack) = volume.db.read(|meta| meta.packs(PackId(next.0 - 1), 1))?.pop() else {
        verify_database(volume, progress)?;
        log::info!("the scrub has ended");
        return save(volume, Scrub { ended: Some(now), next_pack: None, ..scrub }).map(|()| Next::Step);
    };
    verify_pack(volume, pack, progress)?;
    let after = PackId(pack.pack.id.0 + 1);
    volume.db.lock().totals.scrub.next_pack = Some(after);
    if after.0 / SAVE_EVERY != next.0 / SAVE_EVERY {
        pause(volume)?;
    }
    Ok(Next::Step)
}

/// Has the next commit keep the place of a scrub that is under way.
pub fn pause(volume: &Volume) -> Result<()> {
    volume.change(|meta| if meta.totals.scrub.next_pack.is_some() { meta.save_totals() } else { Ok(()) })
}

fn save(volume: &Volume, scrub: Scrub) -> Result<()> {
    volume.change(|meta| {
        meta.totals.scrub = scrub;
        meta.save_totals()
    })
}

fn verify_pack(volume: &Volume, pack: PackUse, progress: &Progress) -> Result<()> {
    let (blocks, packs) = (&volume.blocks, &volume.blocks.packs);
    packs.forget(pack.pack.id);
    if packs.size(pack.pack)?.is_none() && packs.backing().is_some_and(|backing| backing.holds(pack.pack)) {
        return Ok(());
    }
    // Before, so that it is the disk that answers; and after, so that it pushes nothing out of the cache.
    packs.evict(pack.pack);
    // The parity alone cannot vouch for the frames: they may have rotted before it was computed.
    let mut are_blocks_whole = true;
    each_batch_in(volume, pack.pack.id, |mut batch| {
        batch.sort_unstable_by_key(|block| block.offset);
        for family in batch.chunk_by(StoredBlock::shares_chain) {
            // The last frame of a chain vouches for all.
            let block = &family[family.len() - 1];
            if !block.head.is_intact(&blocks.read_frame(block)?) {
                are_blocks_whole = false;
                blocks.suspect_block(block)?;
            }
        }
        progress.advance(0)
    })?;
    if pack.parity > 0 {
        blocks.verify_parity(pack, are_blocks_whole)?;
    }
    packs.evict(pack.pack);
    Ok(())
}

fn verify_database(volume: &Volume, progress: &Progress) -> Result<()> {
    match volume.db.view().and_then(|view| view.verify_checksums(progress)) {
        Err(error) if error.is_damage() => {
            log::error!("{error}");
            volume.blocks.suspect(&error);
            // Its copy may be all that is left of those pages.
            return Ok(());
        }
        verdict => verdict?,
    }
    if !volume.is_backup_intact() {
        log::warn!("the copy of the database is damaged, and is made anew. The disk may be failing");
        volume.replace_backup()?;
    }
    Ok(())
}
