//! After a purge: leaving no dead byte in any pack, and no old one in the database.
//!
//! Nothing says which of those were the purged file's, since its earlier forms may have died long before.

use std::collections::BTreeSet;

use roaring::RoaringTreemap;

use super::rewrite::{Rewrite, Rewriter};
use crate::blocks::Treatment;
use crate::error::Result;
use crate::ingest::FlushReason;
use crate::meta::{Meta, PAGE, PackUse};
use crate::progress::Progress;
use crate::store::{BlockId, PackId};
use crate::volume::Volume;

/// A block that is being read or matched moves whole, and has to wait for the next round.
const ROUNDS: usize = 3;
/// Writers wait for each commit.
const PAGES_PER_COMMIT: u32 = 512;

/// False if it had to leave some, for lack of room or because they are in use or damaged.
pub fn wipe_packs(volume: &Volume, progress: &Progress) -> Result<bool> {
    let (db, view, mut blocks) = (&volume.db, volume.view()?, RoaringTreemap::new());
    let all = view.packs(PackId(0), u32::MAX)?;
    let mut packs = BTreeSet::from_iter(all.into_iter().filter(has_dead_frames).map(|it| it.pack.id));
    view.each_block_with_dead_bytes(|block, pack| {
        blocks.insert(block.0);
        packs.insert(pack);
        progress.advance(0)
    })?;
    drop(view);
    let mut rounds = 0;
    loop {
        let mut left = RoaringTreemap::new();
        for id in blocks.iter().map(BlockId) {
            if let Some(block) =
                db.read(|meta| if meta.has_dead_bytes(id)? { meta.block(id) } else { Ok(None) })?
            {
                packs.insert(block.pack.id);
                left.insert(id.0);
            }
        }
        let found = packs.iter().filter_map(|id| db.read(|meta| meta.pack(*id)).transpose());
        let due = found.collect::<Result<Vec<_>>>()?;
        if due.is_empty() || rounds == ROUNDS {
            return Ok(due.is_empty());
        }
        progress.begin_bytes("wiping packs", due.iter().map(|it| it.live).sum());
        Rewriter::new(volume, progress)
            .run(Rewrite::new(due.iter().map(|it| it.pack.id).collect(), Treatment::Keep))?;
        (blocks, rounds) = (left, rounds + 1);
    }
}

/// The open pack has no table yet, and its size does not tell.
fn has_dead_frames(pack: &PackUse) -> bool {
    (pack.pack.name.is_none() && pack.size > 0) || pack.has_dead_frames()
}

pub fn wipe_database(volume: &Volume, progress: &Progress) -> Result<()> {
    let db = &volume.db;
    db.lock().require_wiping()?;
    // Then a page that comes free meanwhile has no old bytes.
    db.lock().zero_freed_space(true)?;
    let wipe = || {
        while db.read(Meta::has_free_pages)? {
            volume.shrink_database()?;
            progress.advance(0)?;
        }
        let pages = db.lock().size()? / PAGE as u64;
        progress.begin("wiping the database", pages);
        // From the end, since that is where shrinking moves pages from.
        for number in (0..pages as u32).rev() {
            volume.admit_without_rows()?;
            db.preload(|meta| meta.preload_page(number));
            volume.change(|meta| meta.wipe_page(number))?;
            progress.advance(1)?;
            if number.is_multiple_of(PAGES_PER_COMMIT) {
                volume.sync(FlushReason::Flush)?;
            }
        }
        Ok(())
    };
    let wiped = wipe();
    db.lock().zero_freed_space(false).and(wiped)
}
