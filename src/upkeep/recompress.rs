//! Which packs to recompress: by itself on an idle mount, or all of them when the user asks.

use super::Work;
use super::rewrite::{Rewrite, Rewriter, each_batch_in};
use crate::blocks::Treatment;
use crate::error::{Error, Result, require};
use crate::host;
use crate::meta::{PackUse, StoredBlock};
use crate::progress::Progress;
use crate::settings::Level;
use crate::store::PackId;
use crate::volume::Volume;

/// A pack is not rewritten for less than one part in this many: by an idle mount, and on request.
const IDLE_SHARE: u64 = 8;
const REQUESTED_SHARE: u64 = 128;
/// The open pack is not sealed early for less than this.
const MIN_IN_OPEN_PACK: u64 = 1 << 20;

/// One pass of an idle mount over the packs that wait for recompression.
pub struct IdleRecompression {
    level: Level,
    /// The count of calls when it began.
    calls: u64,
    /// The packs in between are still to come.
    after: PackId,
    end: PackId,
    rewriting: Option<(PackUse, Rewrite)>,
}

impl IdleRecompression {
    pub fn begin(volume: &Volume, progress: &Progress) -> Self {
        let (level, totals) = {
            let meta = volume.db.lock();
            (meta.settings.compression.settled_level(), meta.totals)
        };
        progress.begin_bytes("recompressing", totals.waiting.0);
        Self {
            level,
            calls: volume.counters.calls.get(),
            after: PackId(0),
            end: totals.next_pack,
            rewriting: None,
        }
    }

    pub fn is_interrupted(&self, volume: &Volume) -> bool {
        volume.counters.calls.get() != self.calls
    }

    /// The one that it is emptying.
    pub fn pack(&self) -> Option<PackId> {
        self.rewriting.as_ref().map(|(pack, _)| pack.pack.id)
    }

    /// It fails with EINTR as soon as anybody makes a call.
    pub fn step(&mut self, volume: &Volume, progress: &Progress) -> Result<Work> {
        let calls = self.calls;
        let go_on = &|| require(volume.counters.calls.get() == calls, libc::EINTR);
        let rewriter = Rewriter { go_on, is_in_background: true, ..Rewriter::new(volume, progress) };
        let Some((pack, rewrite)) = &mut self.rewriting else { return self.begin_pack(volume) };
        if rewriter.step(rewrite)? == Work::Done {
            require(rewrite.left == 0, libc::ENOSPC)?;
            // What is still there is damaged, or not worth it. The open pack may yet get more.
            if pack.pack.name.is_some() {
                skip(volume, *pack, |_| true)?;
            }
            self.rewriting = None;
        }
        Ok(Work::More)
    }

    fn begin_pack(&mut self, volume: &Volume) -> Result<Work> {
        let next = volume.db.read(|meta| meta.waiting_pack(self.after))?;
        let Some(pack) = next.filter(|it| it.pack.id < self.end) else { return Ok(Work::Done) };
        self.after = pack.pack.id;
        let is_open = pack.pack.name.is_none();
        let is_on_remote = volume.blocks.packs.is_in_backing(pack.pack);
        // Blanking can leave a block that waits and cannot shrink. Moved as it is, it would wait again.
        let treatment = Treatment::Settle(self.level);
        let is_skipped = |it: &StoredBlock| {
            is_on_remote || treatment.raises(it).is_none() || volume.blocks.is_hot(it.head.id)
        };
        let waiting = skip(volume, pack, is_skipped)?;
        let is_worth_it = waiting >= pack.size / IDLE_SHARE && (!is_open || waiting >= MIN_IN_OPEN_PACK);
        // It can wait for room, so it never takes any of the reserve.
        require(!is_worth_it || volume.room()? > pack.size, libc::ENOSPC)?;
        let packs = Vec::from_iter(is_worth_it.then_some(pack.pack.id));
        self.rewriting = Some((pack, Rewrite::new(packs, treatment)));
        Ok(Work::More)
    }
}

/// Takes the pack's blocks that `is_skipped` picks off those that wait. Gives the bytes that still do.
fn skip(volume: &Volume, pack: PackUse, is_skipped: impl Fn(&StoredBlock) -> bool) -> Result<u64> {
    let mut waiting = 0;
    each_batch_in(volume, pack.pack.id, |blocks| {
        for block in blocks.iter().filter(|block| block.level == Level::WAITING) {
            if is_skipped(block) {
                volume.admit_without_rows()?;
                volume.change(|meta| meta.skip_recompression(block.head.id))?;
            } else {
                waiting += u64::from(block.head.size);
            }
        }
        Ok(())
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
            skip(volume, pack, |_| true)?;
        }
    }

    progress.begin_bytes("recompressing", bytes);
    let threads = host::cores().get().min(volume.budget.recompressors(level));
    let left = Rewriter { threads, ..Rewriter::new(volume, progress) }.run(Rewrite::new(packs, treatment))?;
    if left > 0 {
        return Err(Error::Refused(format!(
            "there was no room to recompress {left} packs; free about 100 MB on the store's disk, and run it again"
        )));
    }
    Ok(())
}
