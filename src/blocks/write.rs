//! Getting blocks into packs: new ones in the order of their ids, old ones when they are rewritten.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::sync::atomic::Ordering;

use super::{Blocks, Filled, Filler};
use crate::error::Result;
use crate::host::MutexGuard;
use crate::meta::{ChunkList, Meta, StoredBlock};
use crate::store::frame::{self, Head};
use crate::store::{Appended, Block, BlockId, OpenPack, PackId, PackName, PackRef, pack};

/// The frames in one write, and so the rows in one hold of the database's lock.
const MAX_BATCH: usize = 64;

/// Writes' worth of blocks.
const MAX_WAITING: usize = 4;

pub(super) type Frame = (Head, Vec<u8>);

#[derive(Default)]
pub(super) struct Writer {
    open: Option<OpenPack>,
    /// Sealed, and still lying under their ids.
    sealed: Vec<(PackId, PackName)>,
    /// Those from which blocks have moved to the open pack. They stay until that has its parity.
    held: BTreeSet<PackId>,
}

/// Compressed, and not yet in a pack.
#[derive(Default)]
pub(super) struct Waiting {
    frames: BTreeMap<BlockId, (Frame, Arc<ChunkList>)>,
    /// Of their blocks.
    bytes: usize,
}

impl Waiting {
    fn extend(&mut self, frames: impl IntoIterator<Item = (Frame, Arc<ChunkList>)>) {
        for (frame, list) in frames {
            self.bytes += frame.0.len as usize;
            self.frames.insert(frame.0.id, (frame, list));
        }
    }

    /// The frames from `next` on that follow each other, until they have filled `room`.
    fn take_in_turn(&mut self, mut next: BlockId, mut room: u64) -> (Vec<Frame>, Vec<Arc<ChunkList>>) {
        let take = || {
            let (frame, list) = (room > 0).then(|| self.frames.remove(&next))??;
            (next, room) = (next.next(), room.saturating_sub(frame.0.size.into()));
            self.bytes -= frame.0.len as usize;
            Some((frame, list))
        };
        std::iter::from_fn(take).take(MAX_BATCH).unzip()
    }
}

impl Blocks {
    /// Puts the packs as the last commit left them, whatever a crash has done since.
    pub fn recover(&self) -> Result<()> {
        self.packs.recover_folders()?;
        for id in self.packs.list_open()? {
            let known = self.db.lock().pack(id)?;
            match known.map(|known| known.pack.name) {
                Some(Some(name)) => self.writer.lock().sealed.push((id, name)),
                Some(None) => {}
                None => self.packs.remove(&[PackRef { id, name: None }])?,
            }
        }
        self.publish(&self.sealed())?;
        let open = self.db.lock().open_pack()?;
        self.writer.lock().open = open.map(|open| self.packs.resume(open.pack.id, open.size)).transpose()?;
        if open.is_some() {
            let empty = self.db.lock().empty_packs()?;
            empty.iter().for_each(|empty| self.hold(&mut self.writer.lock(), empty.pack.id));
        }
        Ok(())
    }

    /// Lets `fill` add bytes, undisturbed. The caller must [`Self::write`] the blocks that it filled.
    pub fn fill<T>(&self, fill: impl FnOnce(&mut Filler) -> T) -> (T, Vec<Filled>) {
        let mut filler = self.filler.lock();
        let (result, filled) = (fill(&mut filler), filler.take_filled());
        self.unwritten.lock().extend(filled.iter().map(|it| (it.id, it.clone())));
        (result, filled)
    }

    /// Compresses blocks. They gather in memory, where they can be read, until the packer or a commit appends them.
    pub fn write(&self, filled: Vec<Filled>) -> Result<()> {
        if filled.is_empty() {
            return Ok(());
        }
        let encode = |it: Filled| (frame::encode(it.id, self.stamp, &it.block, self.compression), it.list);
        let encoded: Vec<_> = filled.into_iter().map(encode).collect();
        let mut waiting = self.waiting.lock();
        waiting.extend(encoded);
        if waiting.bytes >= self.budget.pack_write() {
            self.packer_bell.ring();
        }
        drop(waiting);
        // A thread that has outrun the packer waits for it.
        self.append_down_to(MAX_WAITING * self.budget.pack_write())
    }

    /// For when a commit is about to need them.
    pub fn write_at_once(&self) -> Result<()> {
        self.append_down_to(1)
    }

    /// The body of the thread that waits for the disk while others compress. A failure has halted the store.
    pub fn run_packer(&self) {
        while self.packer_bell.wait() && self.append_down_to(self.budget.pack_write()).is_ok() {}
    }

    /// Until fewer bytes than these are waiting, or the disk is full.
    fn append_down_to(&self, bytes: usize) -> Result<()> {
        let is_due = || self.waiting.lock().bytes >= bytes;
        while is_due() {
            let mut writer = self.writer.lock();
            match if is_due() { self.append_waiting(&mut writer) } else { Ok(false) } {
                Ok(true) => MutexGuard::unlock_fair(writer),
                Err(error) if !error.is_no_room() => return Err(error),
                _ => break,
            }
        }
        Ok(())
    }

    /// Appends the blocks that have gathered, or fails with ENOSPC.
    pub fn flush(&self) -> Result<()> {
        let writer = &mut *self.writer.lock();
        while self.append_waiting(writer)? {}
        Ok(())
    }

    /// `None` once the list is in the database, and before the block is full.
    pub fn unwritten_list(&self, id: BlockId) -> Option<Arc<ChunkList>> {
        self.unwritten.lock().get(&id).map(|it| Arc::clone(&it.list))
    }

    /// At most what the blocks that are only in memory will take in a pack.
    pub fn unwritten_bytes(&self) -> u64 {
        self.unwritten.lock().values().map(|it| u64::from(it.block.len())).sum()
    }

    /// What bytes would take in blocks of their own.
    pub fn stored_size(&self, bytes: &[u8]) -> u64 {
        let block_size = self.db.lock().settings.block_size as usize;
        let encode =
            |bytes: &[u8]| frame::encode(BlockId(0), 0, &Block::whole(bytes.to_vec()), self.compression);
        bytes.chunks(block_size).map(|bytes| u64::from(encode(bytes).0.size)).sum()
    }

    /// Makes one write. False if the next block is not there yet.
    fn append_waiting(&self, writer: &mut Writer) -> Result<bool> {
        let room = writer.open.as_ref().map_or(pack::TARGET_SIZE, OpenPack::room);
        let room = room.clamp(1, self.budget.pack_write() as u64);
        let (frames, lists) = self.waiting.lock().take_in_turn(self.first_unwritten(), room);
        let Some(last) = frames.last().map(|(head, _)| head.id) else { return Ok(false) };
        let appended = self.append(writer, &frames, |meta, mut place| {
            for ((head, _), list) in frames.iter().zip(&lists) {
                meta.place_block(head, place, None)?;
                meta.set_chunk_list(head.id, list)?;
                place.offset += head.size;
            }
            Ok(())
        });
        appended.inspect_err(|_| self.waiting.lock().extend(frames.into_iter().zip(lists)))?;
        self.first_unwritten.store(last.next().0, Ordering::Release);
        self.unwritten.lock().retain(|id, _| *id > last);
        Ok(true)
    }

    /// Appends frames, and has `record` note where. ENOSPC leaves all as it was; any other failure halts the store.
    pub(super) fn append<T>(
        &self,
        writer: &mut Writer,
        frames: &[Frame],
        record: impl FnOnce(&mut Meta, Appended) -> Result<T>,
    ) -> Result<T> {
        let append = || {
            // One that is full and still open had found no room for its table.
            self.seal_if_full(writer)?;
            let pack = match &mut writer.open {
                Some(pack) => pack,
                none => {
                    let id = self.db.lock().totals.next_pack;
                    let pack = self.packs.create(id)?;
                    self.db.change(Meta::add_pack)?;
                    none.insert(pack)
                }
            };
            let parts = Vec::from_iter(frames.iter().map(|(head, bytes)| (head.id, &bytes[..])));
            let place = self.packs.append(pack, &parts)?;
            let result = self.db.change(|meta| {
                meta.grow_pack(place.pack, frames.iter().map(|(head, _)| u64::from(head.size)).sum())?;
                record(meta, place)
            })?;
            match self.seal_if_full(writer) {
                Err(error) if !error.is_no_room() => Err(error),
                _ => Ok(result),
            }
        };
        self.db.or_halt(append())
    }

    fn seal_if_full(&self, writer: &mut Writer) -> Result<()> {
        if writer.open.as_ref().is_some_and(|pack| pack.room() == 0) {
            self.seal_open(writer)?;
            self.full_pack_bell.ring();
        }
        Ok(())
    }

    fn seal_open(&self, writer: &mut Writer) -> Result<()> {
        let Some(pack) = &mut writer.open else { return Ok(()) };
        let (id, sealed) = (pack.id(), self.packs.seal(pack)?);
        writer.open = None;
        writer.held.clear();
        writer.sealed.push((id, sealed.name));
        self.db.change(|meta| meta.seal_pack(id, sealed))
    }

    /// Ends the open pack, however short it is.
    pub fn seal(&self) -> Result<()> {
        self.db.or_halt(self.seal_open(&mut self.writer.lock()))
    }

    /// For a pack from which a block has just been appended to the open one.
    pub(super) fn hold(&self, writer: &mut Writer, pack: PackId) {
        if writer.open.is_some() && self.packs.has_parity() {
            writer.held.insert(pack);
        }
    }

    /// The packs that must not be freed yet.
    pub fn held_packs(&self) -> BTreeSet<PackId> {
        self.writer.lock().held.clone()
    }

    /// Lets the next commit free them. Where there is no room for the parity that they wait for, only that can make some.
    pub fn release_held_packs(&self) -> Result<()> {
        let writer = &mut *self.writer.lock();
        let sealed = self.db.or_halt(self.seal_open(writer));
        writer.held.clear();
        sealed.or_else(|error| if error.is_no_room() { Ok(()) } else { Err(error) })
    }

    /// The open pack, if sealing it would give it parity.
    pub fn awaiting_parity(&self) -> Option<PackId> {
        self.writer.lock().open.as_ref().filter(|_| self.packs.has_parity()).map(OpenPack::id)
    }

    /// Readies the open pack for a series of small commits.
    pub fn expect_small_commits(&self) -> Result<()> {
        self.writer.lock().open.iter_mut().try_for_each(|pack| self.packs.pad(pack))
    }

    /// The packs that the commit under way will name.
    pub fn sealed(&self) -> Vec<(PackId, PackName)> {
        self.writer.lock().sealed.clone()
    }

    /// Moves packs to their names, once a commit that has those is durable. Any that finds no room for
    /// its folder is read where it lies, and waits for the next commit.
    pub fn publish(&self, sealed: &[(PackId, PackName)]) -> Result<()> {
        let published = self.packs.publish(sealed)?;
        self.writer.lock().sealed.retain(|(id, _)| !published.contains(id));
        Ok(())
    }

    /// Removes packs that a durable commit has freed.
    pub fn remove_packs(&self, freed: &[PackRef]) -> Result<()> {
        self.writer.lock().sealed.retain(|(id, _)| freed.iter().all(|pack| pack.id != *id));
        freed.iter().for_each(|pack| self.forget_patches(pack.id));
        self.packs.remove(freed)
    }

    pub(super) fn encode_anew(&self, old: &StoredBlock, block: &Block) -> Frame {
        frame::encode(old.head.id, old.head.stamp, block, self.compression)
    }

    /// Rewrites a damaged block with all that is left of it, and with what `mend` puts back.
    /// Its id stays, so every file that points into it is healed at once.
    pub fn heal(&self, id: BlockId, mend: impl Fn(&mut Block)) -> Result<()> {
        loop {
            let (old, mut block) = self.load(id)?;
            mend(&mut block);
            let frame = self.encode_anew(&old, &block);
            let record =
                |meta: &mut Meta, place| match meta.block(id)?.filter(|now| now.place() == old.place()) {
                    Some(now) => meta.place_block(&frame.0, place, Some(&now)).map(|()| true),
                    None => Ok(false),
                };
            let writer = &mut *self.writer.lock();
            if self.append(writer, std::slice::from_ref(&frame), record)? {
                self.hold(writer, old.pack.id);
                self.cache.remove(id);
                return Ok(());
            }
        }
    }
}
