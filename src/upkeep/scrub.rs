//! The scrub: reads all that the local disk has of the store, now and then, so that rot is found while the
//! parity can still mend it. Its place is in the database, so it goes on after a remount.

use std::time::Duration;

use super::Work;
use super::rewrite::each_batch_in;
use crate::error::Result;
use crate::meta::backup::Sweep;
use crate::meta::{PackUse, Scrub};
use crate::progress::Progress;
use crate::store::PackId;
use crate::store::chain::Decoder;
use crate::volume::Volume;

/// Its place goes into every commit, but is reason for a commit only once in so many packs.
const SAVE_EVERY: u64 = 32;
/// As much as a pack.
const STEP_PAGES: u32 = 8192;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Next {
    /// A scrub is under way.
    Step,
    /// The next one begins after this long.
    Wait(Duration),
}

/// How far the end of a scrub has got, which reads the database and its copy. After a remount that starts over.
pub enum Finish {
    /// From this one on.
    Pages(u32),
    Copy(Sweep),
    Counts,
}

impl Default for Finish {
    fn default() -> Self {
        Self::Pages(0)
    }
}

/// Verifies one more pack, or as much of the database, if a scrub is due at `now`, in seconds since 1970.
pub fn step(
    volume: &Volume,
    finish: &mut Finish,
    interval: Duration,
    now: i64,
    progress: &Progress,
) -> Result<Next> {
    let scrub = volume.db.lock().totals.scrub;
    let Some(next) = scrub.next_pack else {
        // A new store is due one interval after its first mount, and so is one whose clock was set back.
        let began = if (1..=now).contains(&scrub.began) { scrub.began } else { now };
        let left = interval.saturating_sub(Duration::from_secs(now.abs_diff(began)));
        if left.is_zero() {
            // Packs that are begun later would keep a busy store from ever getting to the end.
            let end = Some(volume.db.lock().totals.next_pack);
            return save(volume, Scrub { began: now, next_pack: Some(PackId(1)), end, ..scrub })
                .map(|()| Next::Step);
        }
        if began != scrub.began {
            save(volume, Scrub { began, ..scrub })?;
        }
        return Ok(Next::Wait(left));
    };
    // Release 0.2 has begun it.
    let Some(end) = scrub.end else {
        let end = Some(volume.db.lock().totals.next_pack);
        return save(volume, Scrub { end, ..scrub }).map(|()| Next::Step);
    };
    let pack = volume.db.read(|meta| meta.packs(PackId(next.0 - 1), 1))?.pop();
    let Some(pack) = pack.filter(|pack| pack.pack.id < end) else {
        if volume.scan_briefly(|| verify_some_of_database(volume, finish, progress))? == Work::More {
            return Ok(Next::Step);
        }
        *finish = Finish::default();
        log::info!("the scrub has ended");
        return save(volume, Scrub { ended: Some(now), next_pack: None, end: None, ..scrub })
            .map(|()| Next::Step);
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
    volume.admit_without_rows()?;
    volume.change(|meta| {
        meta.totals.scrub = scrub;
        meta.save_totals()
    })
}

fn verify_pack(volume: &Volume, pack: PackUse, progress: &Progress) -> Result<()> {
    let (blocks, packs) = (&volume.blocks, &volume.blocks.packs);
    packs.forget(pack.pack.id);
    if packs.size(pack.pack)?.is_none() && packs.is_in_backing(pack.pack) {
        return Ok(());
    }
    // Before, so that it is the disk that answers; and after, so that it pushes nothing out of the cache.
    packs.evict(pack.pack);
    // The parity alone cannot vouch for the frames: they may have rotted before it was computed.
    let (mut are_blocks_whole, mut decoder) = (true, Decoder::default());
    each_batch_in(volume, pack.pack.id, |mut batch| {
        batch.sort_unstable_by_key(|block| block.offset);
        for block in &batch {
            if !blocks.examine(block, &mut decoder)?.1 {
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

fn verify_some_of_database(volume: &Volume, finish: &mut Finish, progress: &Progress) -> Result<Work> {
    let db = &volume.db;
    match finish {
        Finish::Pages(first) => {
            let pages = *first..first.saturating_add(STEP_PAGES);
            *finish = match db.view().and_then(|view| view.verify_checksums(pages.clone(), progress)) {
                Ok(count) if count > pages.end => Finish::Pages(pages.end),
                Ok(_) => Finish::Copy(Sweep::default()),
                Err(error) if error.is_damage() => {
                    log::error!("{error}");
                    volume.blocks.suspect(&error);
                    return Ok(Work::Done);
                }
                Err(error) => return Err(error),
            };
        }
        Finish::Copy(sweep) => {
            if !db.sweep(sweep)? {
                *finish = Finish::Counts;
            }
        }
        // It takes one view of them all. Collection must not go on by counts that are wrong.
        Finish::Counts => {
            let verdict = db.view().and_then(|view| view.verify_refs(progress));
            if let Err(error) = &verdict
                && error.is_damage()
            {
                db.halt(error);
            }
            return verdict.map(|()| Work::Done);
        }
    }
    Ok(Work::More)
}
