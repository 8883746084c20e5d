//! Empties packs, one after another, by moving their blocks to the open pack.

use std::thread;

use parking_lot::Mutex;

use crate::blocks::{Coders, Treatment};
use crate::error::Result;
use crate::meta::StoredBlock;
use crate::progress::Progress;
use crate::store::{BlockId, PackId, pack};
use crate::volume::Volume;

/// Moved bytes take their space twice until the next commit.
const COMMIT_AFTER: u64 = 2 * pack::TARGET_SIZE;
const ROWS: u32 = 1024;

/// Visits the blocks of a pack, some at a time.
pub fn each_batch_in(
    volume: &Volume,
    pack: PackId,
    mut visit: impl FnMut(Vec<StoredBlock>) -> Result<()>,
) -> Result<()> {
    let mut after = BlockId(0);
    loop {
        let blocks = volume.db.read(|meta| meta.blocks_in(pack, after, ROWS))?;
        let Some(last) = blocks.last() else { return Ok(()) };
        after = last.head.id;
        visit(blocks)?;
    }
}

pub struct Rewriter<'a> {
    pub volume: &'a Volume,
    pub treatment: Treatment,
    pub threads: usize,
    /// It advances by the bytes of the old frames.
    pub progress: &'a Progress,
    /// Fails if the work is to give way to other work.
    pub go_on: &'a (dyn Fn() -> Result<()> + Sync),
}

impl<'a> Rewriter<'a> {
    pub fn new(volume: &'a Volume, treatment: Treatment, progress: &'a Progress) -> Self {
        Self { volume, treatment, threads: 1, progress, go_on: &|| Ok(()) }
    }

    /// Gives the packs that it had no room for.
    pub fn rewrite(&self, packs: &[PackId]) -> Result<Vec<PackId>> {
        let (volume, mut uncommitted, mut left, mut has_moved) = (self.volume, 0, Vec::new(), false);
        if packs.is_empty() {
            return Ok(left);
        }
        // The blocks that writers have claimed can be blanked again after a commit.
        volume.commit_with(|_| {
            let open = volume.db.lock().open_pack()?;
            if open.is_some_and(|open| packs.contains(&open.pack.id)) { volume.blocks.seal() } else { Ok(()) }
        })?;
        for id in packs {
            let Some(pack) = volume.db.lock().pack(*id)? else { continue };
            let needed = pack.bytes_to_move() + pack.parity;
            if uncommitted >= COMMIT_AFTER || (uncommitted > 0 && volume.room()? < needed) {
                volume.settle()?;
                uncommitted = 0;
            }
            volume.await_uploads(needed)?;
            if volume.has_room_to_move(needed)? {
                self.empty(*id)?;
                uncommitted += pack.size;
                has_moved |= volume.db.lock().pack(*id)?.is_none_or(|now| now.live < pack.live);
            } else {
                left.push(*id);
            }
        }
        // The open pack has no parity, and may stay open for months.
        if has_moved && volume.db.lock().settings.parity > 0 {
            match volume.seal_and_commit() {
                Err(error) if error.is_no_room() => {}
                sealed => sealed?,
            }
        }
        volume.settle().map(|()| left)
    }

    /// The pack must be sealed.
    pub fn empty(&self, pack: PackId) -> Result<()> {
        for blanks in [true, false] {
            let mut moved_all = true;
            each_batch_in(self.volume, pack, |blocks| {
                self.move_blocks(blocks, blanks).map(|all| moved_all &= all)
            })?;
            if moved_all {
                break;
            }
        }
        Ok(())
    }

    fn move_blocks(&self, blocks: Vec<StoredBlock>, blanks: bool) -> Result<bool> {
        let (volume, outcome) = (self.volume, Mutex::new(Ok(true)));
        let moves = Mutex::new(volume.blocks.plan_moves(blocks, self.treatment, blanks)?.into_iter());
        let go_on = || self.progress.advance(0).and_then(|()| (self.go_on)());
        let work = || {
            let mut coders = Coders::default();
            while let Some(planned) = { outcome.lock().is_ok() }.then(|| moves.lock().next()).flatten() {
                let size = planned.size();
                let moved = go_on()
                    .and_then(|()| volume.blocks.prepare_move(planned, &mut coders, &go_on))
                    .and_then(|prepared| volume.blocks.finish_move(&volume.hold_off_commits(), prepared))
                    .and_then(|moved_all| self.progress.advance(size).map(|()| moved_all));
                let outcome = &mut *outcome.lock();
                if outcome.is_ok() && !matches!(moved, Ok(true)) {
                    *outcome = moved;
                }
            }
        };
        thread::scope(|scope| {
            // With fewer threads it only takes longer.
            for _ in 1..self.threads {
                let _ = thread::Builder::new().name("recompress".into()).spawn_scoped(scope, work);
            }
            work();
        });
        outcome.into_inner()
    }
}
