//! Empties packs, one after another, by moving their blocks to the open pack.

use std::collections::VecDeque;
use std::thread;
use std::time::Duration;

use super::Work;
use crate::blocks::{Coders, Move, Treatment};
use crate::error::Result;
use crate::host::Mutex;
use crate::meta::StoredBlock;
use crate::progress::Progress;
use crate::store::{BlockId, PackId, pack};
use crate::volume::Volume;

/// Moved bytes take their space twice until the next commit.
const COMMIT_AFTER: u64 = 2 * pack::TARGET_SIZE;
const ROWS: u32 = 1024;
/// The old frames that a step moves in the background, unless one chain has more.
const STEP_BYTES: u64 = 512 << 10;
/// How long it waits there for room in the cache of a remote, beside the writers.
const STEP_WAIT: Duration = Duration::from_secs(1);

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

/// Who takes the steps of a rewrite, and how.
#[derive(Clone, Copy)]
pub struct Rewriter<'a> {
    pub volume: &'a Volume,
    pub threads: usize,
    /// It advances by the bytes of the old frames.
    pub progress: &'a Progress,
    /// Fails if the work is to give way to other work.
    pub go_on: &'a (dyn Fn() -> Result<()> + Sync),
    /// Then its steps are short.
    pub is_in_background: bool,
}

/// The packs to empty, and how far that has got. To drop it at any step costs nothing but space.
pub struct Rewrite {
    treatment: Treatment,
    packs: VecDeque<PackId>,
    emptying: Option<Emptying>,
    is_begun: bool,
    uncommitted: u64,
    has_moved: bool,
    /// The packs that it had no room for.
    pub left: usize,
}

struct Emptying {
    pack: PackId,
    /// What its blocks took at the start.
    live: u64,
    /// Whether dead ranges are left out. If some come into use meanwhile, a second pass moves their blocks whole.
    blanks: bool,
    has_moved_all: bool,
    /// Planned, for the blocks up to `after`.
    moves: VecDeque<Move>,
    after: BlockId,
}

impl Emptying {
    fn new(pack: PackId, live: u64) -> Self {
        Self { pack, live, blanks: true, has_moved_all: true, moves: VecDeque::new(), after: BlockId(0) }
    }
}

impl Rewrite {
    pub fn new(packs: Vec<PackId>, treatment: Treatment) -> Self {
        let packs = packs.into();
        Self { treatment, packs, emptying: None, is_begun: false, uncommitted: 0, has_moved: false, left: 0 }
    }

    pub fn leave_out(&mut self, pack: Option<PackId>) {
        self.packs.retain(|id| Some(*id) != pack);
    }

    pub fn is_empty(&self) -> bool {
        self.packs.is_empty() && !self.is_begun
    }
}

impl<'a> Rewriter<'a> {
    pub fn new(volume: &'a Volume, progress: &'a Progress) -> Self {
        Self { volume, threads: 1, progress, go_on: &|| Ok(()), is_in_background: false }
    }

    /// Gives the number of packs that it had no room for.
    pub fn run(&self, mut rewrite: Rewrite) -> Result<usize> {
        while self.step(&mut rewrite)? == Work::More {}
        Ok(rewrite.left)
    }

    /// After a failure, start anew.
    pub fn step(&self, rewrite: &mut Rewrite) -> Result<Work> {
        let volume = self.volume;
        if rewrite.is_empty() {
            return Ok(Work::Done);
        }
        if !std::mem::replace(&mut rewrite.is_begun, true) {
            // The blocks that writers have claimed can be blanked again after a commit.
            volume.commit_with(|_| {
                let open = volume.db.lock().open_pack()?;
                let is_meant = open.is_some_and(|open| rewrite.packs.contains(&open.pack.id));
                if is_meant { volume.blocks.seal() } else { Ok(()) }
            })?;
        } else if let Some(emptying) = &mut rewrite.emptying {
            if self.move_some(emptying, rewrite.treatment)? == Work::Done {
                let now = volume.db.lock().pack(emptying.pack)?;
                rewrite.has_moved |= now.is_none_or(|now| now.live < emptying.live);
                rewrite.emptying = None;
            }
        } else if let Some(id) = rewrite.packs.pop_front() {
            self.begin_pack(rewrite, id)?;
        } else {
            return self.finish(rewrite).map(|()| Work::Done);
        }
        Ok(Work::More)
    }

    fn begin_pack(&self, rewrite: &mut Rewrite, id: PackId) -> Result<()> {
        let volume = self.volume;
        let Some(pack) = volume.db.lock().pack(id)? else {
            volume.blocks.note_rewritten(id);
            return Ok(());
        };
        let needed = pack.bytes_to_move() + pack.parity;
        if rewrite.uncommitted >= COMMIT_AFTER || (rewrite.uncommitted > 0 && volume.room()? < needed) {
            volume.commit_and_free()?;
            rewrite.uncommitted = 0;
        }
        if !volume.await_uploads_for(needed, if self.is_in_background { STEP_WAIT } else { Duration::MAX })? {
            rewrite.packs.push_front(id);
            return self.progress.advance(0);
        }
        if volume.has_room_to_move(needed)? {
            rewrite.emptying = Some(Emptying::new(id, pack.live));
            rewrite.uncommitted += pack.size;
        } else {
            rewrite.left += 1;
        }
        Ok(())
    }

    fn finish(&self, rewrite: &Rewrite) -> Result<()> {
        // The open pack has no parity, and may stay open for months.
        if rewrite.has_moved && self.volume.db.lock().settings.parity > 0 {
            match self.volume.seal_and_commit() {
                Err(error) if error.is_no_room() => {}
                sealed => sealed?,
            }
        }
        self.volume.commit_and_free()
    }

    /// Moves what can be read of one sealed pack, and commits nothing.
    pub fn empty(&self, pack: PackId) -> Result<()> {
        let mut emptying = Emptying::new(pack, 0);
        while self.move_some(&mut emptying, Treatment::Keep)? == Work::More {}
        Ok(())
    }

    fn move_some(&self, emptying: &mut Emptying, treatment: Treatment) -> Result<Work> {
        let Volume { db, blocks, .. } = self.volume;
        if emptying.moves.is_empty() {
            let batch = db.read(|meta| meta.blocks_in(emptying.pack, emptying.after, ROWS))?;
            match batch.last() {
                Some(last) => emptying.after = last.head.id,
                None if emptying.blanks && !emptying.has_moved_all => {
                    *emptying = Emptying { blanks: false, ..Emptying::new(emptying.pack, emptying.live) };
                }
                None => {
                    self.volume.blocks.note_rewritten(emptying.pack);
                    return Ok(Work::Done);
                }
            }
            emptying.moves = blocks.plan_moves(batch, treatment, emptying.blanks)?.into();
        }
        let (mut moves, mut bytes) = (VecDeque::new(), 0);
        while let Some(planned) =
            emptying.moves.pop_front_if(|_| !self.is_in_background || bytes < STEP_BYTES)
        {
            bytes += planned.size();
            moves.push_back(planned);
        }
        emptying.has_moved_all &= self.make_moves(moves)?;
        Ok(Work::More)
    }

    /// False if it had to leave a block.
    fn make_moves(&self, moves: VecDeque<Move>) -> Result<bool> {
        let (volume, outcome, moves) = (self.volume, Mutex::new(Ok(true)), Mutex::new(moves));
        let go_on = || self.progress.advance(0).and_then(|()| (self.go_on)());
        let work = || {
            let mut coders = Coders::default();
            while outcome.lock().is_ok() {
                let Some(planned) = moves.lock().pop_front() else { break };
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
            for _ in 1..self.threads {
                // If a thread cannot be started, it only takes longer.
                let _ = thread::Builder::new().name("recompress".into()).spawn_scoped(scope, work);
            }
            work();
        });
        outcome.into_inner()
    }
}
