//! Empties damaged packs, and looks for lost bytes wherever a copy of them may lie.

use crate::error::Result;
use crate::ingest::FlushReason;
use crate::meta::{Inode, PackUse};
use crate::progress::Progress;
use crate::store::frame::Head;
use crate::store::{Aside, Block, PackId, PackName, PackRef, pack, sealed};
use crate::upkeep::check::Findings;
use crate::upkeep::rewrite::{Rewriter, each_batch_in};
use crate::volume::Volume;

pub const REWRITTEN: &str = "damaged packs, rewritten with what was left of them";

struct Mender<'a> {
    volume: &'a Volume,
    progress: &'a Progress,
    found_again: u64,
    offered_bytes: u64,
}

pub fn mend(
    volume: &Volume,
    findings: &Findings,
    aside: &mut Aside,
    progress: &Progress,
) -> Result<Vec<String>> {
    let Findings { damaged_packs, strays, report, .. } = findings;
    if damaged_packs.is_empty() && strays.is_empty() {
        return Ok(Vec::new());
    }
    // What is rewritten must not go into a damaged pack, and what is kept aside must lie still.
    volume.seal_and_commit()?;
    let mut damaged = Vec::new();
    for pack in damaged_packs {
        let (packs, known) = (&volume.blocks.packs, volume.db.lock().pack(pack.id)?);
        let now = known.map_or(*pack, |now| now.pack);
        aside.keep(&packs.path(now))?;
        if let Some((known, name)) = known.zip(now.name)
            && packs.size(now)?.is_none()
            && packs.is_in_backing(now)
        {
            let mut bytes = vec![0; known.size.min(pack::MAX_SIZE) as usize];
            packs.read_leniently(now, 0, &mut bytes)?;
            aside.put(&volume.layout.sealed_pack(name), &bytes)?;
        }
        damaged.push(now);
    }

    let mut mender = Mender { volume, progress, found_again: 0, offered_bytes: 0 };
    progress.begin("searching stray packs", strays.len() as u64);
    strays.iter().try_for_each(|name| mender.search_stray(*name))?;
    if report.damaged_file_count > 0 {
        mender.search_known(&damaged)?;
    }
    progress.begin("rewriting damaged packs", damaged.len() as u64);
    damaged.iter().try_for_each(|pack| mender.empty(pack.id))?;
    volume.commit_and_free()?;
    strays.iter().try_for_each(|name| aside.take(&volume.layout.sealed_pack(*name)))?;

    let counts = [
        (REWRITTEN, damaged.len() as u64),
        ("stray packs, searched and taken out", strays.len() as u64),
        ("blocks whose lost bytes were found again", mender.found_again),
        ("bytes that belong to no known file, now in /lost+found", mender.offered_bytes),
    ];
    Ok(counts
        .iter()
        .filter(|(_, count)| *count > 0)
        .map(|(what, count)| format!("{what}: {count}"))
        .collect())
}

impl Mender<'_> {
    /// A frame in a stray pack may be of another history, or another store: its stamp has to match.
    fn search_stray(&mut self, name: PackName) -> Result<()> {
        let bytes =
            self.volume.blocks.packs.read_what_is_left(&self.volume.layout.sealed_pack(name), Some(name))?;
        let mut offer = None;
        for (offset, head) in sealed::frames(&bytes, Some(name)) {
            let frame = head.within(&bytes, offset);
            let stored = self.volume.db.lock().block(head.id)?;
            if stored.is_some_and(|it| (it.head.stamp, it.head.len) == (head.stamp, head.len)) {
                self.take_back(&head, frame)?;
            } else {
                self.offer(&mut offer, name, &head.decode(frame))?;
            }
        }
        self.volume.sync(FlushReason::Flush)?;
        self.progress.advance(1)
    }

    /// A block that was moved leaves its old frame behind. And in a pack of this history an id is
    /// proof enough, so this also finds a block whose record is what was damaged.
    fn search_known(&mut self, damaged: &[PackRef]) -> Result<()> {
        let Volume { db, blocks, .. } = self.volume;
        let totals = db.lock().totals;
        self.progress.begin_bytes("searching the other packs", totals.pack_bytes.0);
        let mut after = PackId(0);
        while let Some(usage @ PackUse { pack, size, .. }) = { db.lock().packs(after, 1)?.pop() }
            && pack.id < totals.next_pack
        {
            after = pack.id;
            if damaged.contains(&pack) || usage.has_dead_frames() {
                let bytes = blocks.packs.read_what_is_left(&blocks.packs.path(pack), pack.name)?;
                // A file that fails its checksums may be any other, put there by mistake.
                let is_ours = pack.name.is_some_and(|name| sealed::id(&bytes, name) == Some(pack.id));
                for (offset, head) in sealed::frames(&bytes, pack.name) {
                    let stored = db.lock().block(head.id)?;
                    if stored.is_some_and(|it| is_ours || it.head.stamp == head.stamp) {
                        self.take_back(&head, head.within(&bytes, offset))?;
                    }
                }
            }
            self.progress.advance(size)?;
        }
        Ok(())
    }

    /// Puts back whatever this frame has and its block has not.
    fn take_back(&mut self, head: &Head, frame: &[u8]) -> Result<()> {
        self.volume.admit(head.len.into())?;
        let _gate = self.volume.hold_off_commits();
        if self.volume.db.lock().block(head.id)?.is_none() {
            return Ok(());
        }
        let (stored, block) = self.volume.blocks.load(head.id)?;
        // Bytes that pass their checksums prove the record right, and any frame that disagrees with it wrong.
        let is_proven = block.gaps.gaps(&(0..block.len())).next().is_some();
        if block.gaps.is_empty()
            || (is_proven && (stored.head.stamp, stored.head.len) != (head.stamp, head.len))
        {
            return Ok(());
        }
        let found = head.decode(frame);
        let kept = || found.gaps.gaps(&(0..head.len)).collect::<Vec<_>>();
        if kept().into_iter().any(|range| block.get(range).is_none()) {
            self.volume.blocks.heal(head.id, |block| {
                if block.len() != head.len {
                    *block = Block::lost(head.len);
                }
                kept().into_iter().for_each(|it| block.fill(it.start, found.get(it).unwrap_or_default()));
            })?;
            self.found_again += 1;
        }
        Ok(())
    }

    /// Appends a block's bytes to the pack's file in `lost+found`. They go through the pipeline, and
    /// so get new ids, and fingerprints by which a fresh copy of their files will share them.
    fn offer(&mut self, file: &mut Option<Inode>, pack: PackName, block: &Block) -> Result<()> {
        let volume = self.volume;
        for kept in block.gaps.gaps(&(0..block.len())) {
            let bytes = block.get(kept).unwrap_or_default();
            volume.admit(bytes.len() as u64)?;
            let name = format!("pack-{}", &pack.to_string()[..16]);
            let file = match file {
                Some(file) => file,
                None => file.insert(volume.change(|meta| meta.add_lost_file(&name))?),
            };
            let locked = volume.lock_files([file.ino]);
            let guard = volume.guard(&locked);
            volume.db.change(|meta| {
                guard.write(meta, file.size, volume.ingest.buffer(bytes), file.size == 0)?;
                file.size += bytes.len() as u64;
                meta.save(file)
            })?;
            drop(guard);
            self.offered_bytes += bytes.len() as u64;
            if volume.ingest.is_over_budget() {
                volume.sync(FlushReason::Flush)?;
            }
        }
        Ok(())
    }

    /// A block of which nothing is left keeps its row, so that writing its bytes again heals it.
    fn empty(&self, pack: PackId) -> Result<()> {
        let volume = self.volume;
        let live = volume.db.lock().pack(pack)?.map_or(0, |pack| pack.live);
        volume.admit(live)?;
        Rewriter::new(volume, &Progress::default()).empty(pack)?;
        each_batch_in(volume, pack, |damaged| {
            for stored in damaged {
                volume.admit(stored.head.size.into())?;
                let _gate = volume.hold_off_commits();
                if volume.db.lock().block(stored.head.id)?.is_some() {
                    volume.blocks.heal(stored.head.id, |_| {})?;
                }
            }
            Ok(())
        })?;
        self.progress.advance(1)
    }
}
