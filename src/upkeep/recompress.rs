//! Which packs to recompress: by itself on an idle mount, or all of them when the user asks.

use super::rewrite::{Rewriter, each_batch_in};
use crate::blocks::Treatment;
use crate::error::{Error, Result, require};
use crate::meta::PackUse;
use crate::progress::Progress;
use crate::settings::Level;
use crate::store::{BlockId, PackId};
use crate::volume::Volume;

/// A pack is not rewritten for less than one part in this many: by an idle mount, and on request.
const IDLE_SHARE: u64 = 8;
const REQUESTED_SHARE: u64 = 128;
/// The open pack is not sealed early for less than this.
const MIN_IN_OPEN_PACK: u64 = 1 << 20;

/// Recompresses what waits, on one thread. It fails with EINTR as soon as anybody makes a call.
pub fn settle_while_idle(volume: &Volume, progress: &Progress) -> Result<()> {
    let calls = volume.counters.calls.get();
    let go_on = &|| require(volume.counters.calls.get() == calls, libc::EINTR);
    let (level, totals) = {
        let meta = volume.db.lock();
        (meta.settings.compression.settled_level(), meta.totals)
    };
    let rewriter = Rewriter { go_on, ..Rewriter::new(volume, Treatment::Settle(level), progress) };
    progress.begin_bytes("recompressing", totals.waiting.0);
    let mut after = PackId(0);
    while let Some(pack) =
        volume.db.read(|meta| meta.waiting_pack(after))?.filter(|it| it.pack.id < totals.next_pack)
    {
        after = pack.pack.id;
        go_on()?;
        let is_open = pack.pack.name.is_none();
        let is_on_remote = volume.blocks.packs.backing().is_some_and(|backing| backing.holds(pack.pack));
        let waiting = leave(volume, pack, |block| is_on_remote || volume.blocks.is_hot(block))?;
        if waiting >= pack.size / IDLE_SHARE && (!is_open || waiting >= MIN_IN_OPEN_PACK) {
            // It can wait for room, so it never takes any of the reserve.
            require(volume.room()? > pack.size, libc::ENOSPC)?;
            rewriter.rewrite(&[after])?;
        }
        // What is still there is damaged, or not worth it. The open pack may yet get more.
        if !is_open {
            leave(volume, pack, |_| true)?;
        }
    }
    Ok(())
}

/// Takes the pack's blocks that `is_left` picks off those that wait. Gives the bytes that still do.
fn leave(volume: &Volume, pack: PackUse, is_left: impl Fn(BlockId) -> bool) -> Result<u64> {
    let mut waiting = 0;
    each_batch_in(volume, pack.pack.id, |blocks| {
        for block in blocks.iter().filter(|block| block.level == Level::WAITING) {
            if is_left(block.head.id) {
                volume.change(|meta| meta.leave_block(block.head.id))?;
            } else {
                waiting += u64::from(block.head.size);
            }
        }
        volume.commit_if_urgent()
    })?;
    Ok(waiting)
}

/// Recompresses all that is below `level`, on every core, and gives parity to the packs that lack it.
pub fn recompress(volume: &Volume, level: Option<Level>, progress: &Progress) -> Result<()> {
    let settings = volume.db.lock().settings.clone();
    let usual = settings.compression.settled_level();
    let level = level.filter(|_| usual > Level::LEFT).unwrap_or(usual);
    let treatment = Treatment::Recompress(level);

    progress.begin("finding what to recompress", 0);
    let (mut packs, mut bytes, mut after) = (Vec::new(), 0, PackId(0));
    while let Some(pack) = volume.db.read(|meta| meta.packs(after, 1))?.pop() {
        after = pack.pack.id;
        let mut raised = 0;
        each_batch_in(volume, after, |blocks| {
            let blocks = blocks.iter().filter(|block| treatment.raises(block).is_some());
            raised += blocks.map(|block| u64::from(block.head.size)).sum::<u64>();
            progress.advance(0)
        })?;
        let lacks_parity = settings.parity > 0 && pack.parity == 0 && pack.pack.name.is_some();
        if raised > pack.size / REQUESTED_SHARE || lacks_parity {
            packs.push(after);
            bytes += pack.live;
        } else {
            leave(volume, pack, |_| true)?;
        }
    }

    progress.begin_bytes("recompressing", bytes);
    let cores = std::thread::available_parallelism().map_or(1, usize::from);
    let threads = cores.min(volume.budget.recompressors(level));
    let left = Rewriter { threads, ..Rewriter::new(volume, treatment, progress) }.rewrite(&packs)?.len();
    if left > 0 {
        return Err(Error::Refused(format!(
            "there was no room to recompress {left} packs; free about 100 MB on the store's disk, and run it again"
        )));
    }
    Ok(())
}
