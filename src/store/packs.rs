//! The pack files on disk: appending, sealing, syncing, reading and removing.
//!
//! A pack is written as `packs/open/ID`, and moves to its name only after a durable commit has
//! recorded that name. So whenever the power fails, the database can find it.

use std::collections::BTreeSet;
use std::io::IoSlice;
use std::num::NonZeroUsize;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use lru::LruCache;
use twox_hash::XxHash3_64;

use super::pack::{Entry, MAX_SIZE, TARGET_SIZE, Table};
use super::parity::{self, Code};
use super::{Backing, BlockId, Direct, Disk, DiskFile, Layout, PackId, PackName, PackRef, Reserve, Span};
use crate::error::{Error, IoContext, Result};
use crate::host::Mutex;

const OPEN_FILES: NonZeroUsize = NonZeroUsize::new(128).unwrap();
/// The disk is set to work after this many bytes, so that a commit finds little left to sync.
const WRITE_BEHIND: u64 = 4 << 20;
/// A write of this many bytes goes past the kernel's cache.
const DIRECT: u64 = 256 << 10;
const PADDING: usize = 512 << 10;

pub struct Packs {
    layout: Layout,
    disk: Disk,
    reserve: Arc<Reserve>,
    /// In percent.
    parity: u8,
    readers: Mutex<LruCache<PackId, Arc<DiskFile>>>,
    unsynced: Mutex<Unsynced>,
    is_syncing: AtomicBool,
    /// For writing.
    direct: Mutex<Direct>,
    backing: Option<Arc<dyn Backing>>,
}

#[derive(Default)]
struct Unsynced {
    sealed: Vec<Arc<DiskFile>>,
    open: Option<Arc<DiskFile>>,
    new_names: bool,
}

/// The one pack that is being appended to.
pub struct OpenPack {
    id: PackId,
    file: Arc<DiskFile>,
    size: u64,
    /// The most that the file may be long. What follows `size` means nothing.
    padded: u64,
    table: Table,
    /// Of all its bytes so far, on the assumption that it will fill up.
    parity: Option<parity::Encoder>,
}

/// What sealing has made of a pack.
#[derive(Clone, Copy)]
pub struct Sealed {
    pub name: PackName,
    /// The bytes that it has added.
    pub table: u64,
    pub parity: u64,
}

impl OpenPack {
    pub fn id(&self) -> PackId {
        self.id
    }

    /// The bytes to go until it is to be sealed.
    pub fn room(&self) -> u64 {
        TARGET_SIZE.saturating_sub(self.size)
    }
}

/// Where a frame went, or the first of several.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Appended {
    pub pack: PackId,
    pub offset: u32,
}

impl Packs {
    pub fn new(layout: Layout, disk: Disk, reserve: Arc<Reserve>) -> Self {
        Self {
            layout,
            disk,
            reserve,
            parity: 0,
            readers: Mutex::new(LruCache::new(OPEN_FILES)),
            unsynced: Mutex::default(),
            is_syncing: AtomicBool::default(),
            direct: Mutex::default(),
            backing: None,
        }
    }

    pub fn with_parity(self, percent: u8) -> Self {
        Self { parity: percent, ..self }
    }

    pub fn has_parity(&self) -> bool {
        self.parity > 0
    }

    fn full_pack_parity(&self) -> Option<parity::Encoder> {
        self.has_parity().then(|| parity::Encoder::new(Code::new(TARGET_SIZE, self.parity)))
    }

    pub fn backed_by(self, backing: Option<Arc<dyn Backing>>) -> Self {
        Self { backing, ..self }
    }

    /// `None` if every pack is on the local disk alone.
    pub fn backing(&self) -> Option<&dyn Backing> {
        self.backing.as_deref()
    }

    /// Whether the backing has the pack, whose own file may then be gone.
    pub fn is_in_backing(&self, pack: PackRef) -> bool {
        self.backing().is_some_and(|backing| backing.holds(pack))
    }

    /// The packs of a store that is not open.
    pub fn at(layout: &Layout, disk: &Disk) -> Self {
        Self::new(layout.clone(), disk.clone(), Arc::default())
    }

    pub fn create(&self, id: PackId) -> Result<OpenPack> {
        let file = Arc::new(self.reserve.spend_on(|| self.disk.create(&self.layout.open_pack(id)))?);
        self.unsynced.lock().new_names = true;
        Ok(OpenPack {
            id,
            file,
            size: 0,
            padded: 0,
            table: Table::default(),
            parity: self.full_pack_parity(),
        })
    }

    /// Takes up the pack that was open at a crash, dropping what follows its committed `size`.
    pub fn resume(&self, id: PackId, size: u64) -> Result<OpenPack> {
        let path = self.layout.open_pack(id);
        let size = size.min(MAX_SIZE);
        // If the file is lost, reads of its blocks will say so; that is no reason not to open the store.
        let file = Arc::new(match self.disk.open_to_change(&path) {
            Err(error) if error.is_not_found() => self.reserve.spend_on(|| self.disk.create(&path))?,
            file => file?,
        });
        self.reserve.spend_on(|| file.set_len(size))?;
        let (frames, mut parity) = (self.read_what_is_left(&path, None)?, self.full_pack_parity());
        parity.iter_mut().for_each(|parity| parity.push(&frames));
        Ok(OpenPack { id, file, size, padded: size, table: Table::recover(&frames), parity })
    }

    /// Appends frames in one write.
    pub fn append(&self, pack: &mut OpenPack, frames: &[(BlockId, &[u8])]) -> Result<Appended> {
        let offset = pack.size;
        self.write(pack, &frames.iter().map(|(_, frame)| IoSlice::new(frame)).collect::<Vec<_>>())?;
        for (block, frame) in frames {
            pack.table.push(*block, frame);
            pack.parity.iter_mut().for_each(|parity| parity.push(frame));
        }
        if pack.size <= pack.padded {
            // A small commit is about to sync it. The disk can work while the rows are written.
            pack.file.start_writing(offset..pack.size);
        } else if offset / WRITE_BEHIND != pack.size / WRITE_BEHIND {
            let start = offset / WRITE_BEHIND * WRITE_BEHIND;
            pack.file.start_writing(start..start + WRITE_BEHIND);
        }
        Ok(Appended { pack: pack.id, offset: offset as u32 })
    }

    /// Writes zeros ahead of the pack's end. To sync bytes that overwrite them is quicker than to sync
    /// bytes that make the file grow, as the filesystem below has nothing of its own to record.
    pub fn pad(&self, pack: &mut OpenPack) -> Result<()> {
        if pack.padded >= pack.size + PADDING as u64 / 8 {
            return Ok(());
        }
        let start = pack.padded.max(pack.size);
        pack.padded = start + PADDING as u64;
        // Page by page, or the kernel would write back a large page for each small change.
        match (start..pack.padded).step_by(4096).try_for_each(|at| pack.file.write_at(&[0; 4096], at)) {
            Err(error) if error.is_disk_full() => Ok(()),
            padded => padded,
        }
    }

    /// Ends a pack with its table and its parity.
    pub fn seal(&self, pack: &mut OpenPack) -> Result<Sealed> {
        let (table, name) = pack.table.finish(pack.id);
        let parity = self.parity_of(pack, &table)?.map_or(Vec::new(), |encoder| encoder.finish(name));
        if pack.padded > pack.size {
            self.reserve.spend_on(|| pack.file.set_len(pack.size))?;
        }
        self.write(pack, &[IoSlice::new(&table), IoSlice::new(&parity)])?;
        let unsynced = &mut *self.unsynced.lock();
        unsynced.sealed.extend(unsynced.open.take());
        Ok(Sealed { name, table: table.len() as u64, parity: parity.len() as u64 })
    }

    /// A pack that is sealed early needs smaller shards, so it is read again. If it has rotted by then, only
    /// the parity that was computed as it was written can mend it.
    fn parity_of(&self, pack: &OpenPack, table: &[u8]) -> Result<Option<parity::Encoder>> {
        let Some(running) = &pack.parity else { return Ok(None) };
        let code = Code::new(pack.size + table.len() as u64, self.parity);
        let mut smaller = (code != running.code).then(|| parity::Encoder::new(code));
        if let Some(encoder) = &mut smaller
            && !self.read_again(pack, |frame| encoder.push(frame))?
        {
            smaller = None;
        }
        let mut encoder = smaller.unwrap_or_else(|| running.clone());
        encoder.push(table);
        Ok(Some(encoder))
    }

    /// Visits the frames of the open pack. False if one is no longer as it was written.
    fn read_again(&self, pack: &OpenPack, mut visit: impl FnMut(&[u8])) -> Result<bool> {
        let (mut offset, mut frame) = (0, Vec::new());
        for Entry { size, checksum, .. } in pack.table.entries() {
            frame.resize(size, 0);
            self.read_leniently(PackRef { id: pack.id, name: None }, offset, &mut frame)?;
            if XxHash3_64::oneshot(&frame) != checksum {
                return Ok(false);
            }
            visit(&frame);
            offset += size as u64;
        }
        Ok(offset == pack.size)
    }

    fn write(&self, pack: &mut OpenPack, parts: &[IoSlice<'_>]) -> Result<()> {
        let len = parts.iter().map(|part| part.len() as u64).sum();
        // Many disks take no write while they empty their own cache, and every later block would wait behind this one.
        let is_direct = len >= DIRECT && !self.is_syncing.load(Ordering::Relaxed);
        let written = self.reserve.spend_on(|| match is_direct {
            true => pack.file.write_directly(&mut self.direct.lock(), parts, pack.size),
            false => pack.file.write_parts_at(parts, pack.size),
        });
        // Some of it may be there.
        written.inspect_err(|_| pack.padded = pack.padded.max(pack.size + len))?;
        pack.size += len;
        if let Some(backing) = self.backing() {
            backing.grew(pack.id, len);
        }
        self.unsynced.lock().open = Some(Arc::clone(&pack.file));
        Ok(())
    }

    /// Makes all that was appended durable. Only the one thread that commits may call it.
    pub fn sync(&self) -> Result<()> {
        let unsynced = std::mem::take(&mut *self.unsynced.lock());
        self.sync_and_evict(&unsynced.sealed)?;
        unsynced.open.iter().try_for_each(|file| self.sync_file(file))?;
        if unsynced.new_names { self.disk.sync_dir(&self.layout.open_packs()) } else { Ok(()) }
    }

    /// Does the part of [`Self::sync`] that later appends cannot undo. The same rule holds.
    pub fn sync_sealed(&self) -> Result<()> {
        let sealed = std::mem::take(&mut self.unsynced.lock().sealed);
        self.sync_and_evict(&sealed)
    }

    fn sync_and_evict(&self, sealed: &[Arc<DiskFile>]) -> Result<()> {
        for file in sealed {
            self.sync_file(file)?;
            // For what has gone through the cache: a long write then keeps using the same few pages.
            file.evict();
        }
        Ok(())
    }

    fn sync_file(&self, file: &DiskFile) -> Result<()> {
        self.is_syncing.store(true, Ordering::Relaxed);
        let synced = file.sync();
        self.is_syncing.store(false, Ordering::Relaxed);
        synced
    }

    /// A copy of the store may lack the folders that were empty. And a crash can leave one that exists, and so is
    /// never made again, but is not durable.
    pub fn recover_folders(&self) -> Result<()> {
        for folder in [self.layout.packs(), self.layout.open_packs()] {
            self.reserve.spend_on(|| self.disk.ensure_dir(&folder))?;
        }
        self.disk.sync_dir(&self.layout.packs())
    }

    /// Moves sealed packs to their names, and gives those that there was room to move.
    pub fn publish(&self, packs: &[(PackId, PackName)]) -> Result<Vec<PackId>> {
        let (mut moved, mut folders) = (Vec::new(), BTreeSet::new());
        for (id, name) in packs {
            let path = self.layout.sealed_pack(*name);
            let folder = path.parent().unwrap_or(&path).to_owned();
            let rename = || {
                self.disk.ensure_dir(&folder)?;
                self.disk.rename(&self.layout.open_pack(*id), &path)
            };
            match self.reserve.spend_on(rename) {
                Err(error) if error.is_no_room() => break,
                result => result?,
            }
            moved.push(*id);
            folders.insert(folder);
            if let Some(backing) = self.backing() {
                backing.committed(*id, *name);
            }
        }
        folders.iter().try_for_each(|folder| self.disk.sync_dir(folder)).map(|()| moved)
    }

    /// Durably gives a sealed pack this file, in place of any that it has.
    pub fn write_sealed(&self, name: PackName, bytes: &[u8]) -> Result<()> {
        let path = self.layout.sealed_pack(name);
        self.disk.ensure_parent(&path)?;
        self.disk.replace(&path, bytes)
    }

    /// Removes packs, durably. Must not run beside `publish`, whose folders it may take away.
    pub fn remove(&self, packs: &[PackRef]) -> Result<()> {
        let mut folders = BTreeSet::new();
        for pack in packs {
            let path = self.path(*pack);
            if let Some(backing) = self.backing() {
                backing.removed(*pack);
            }
            self.disk.remove(&path)?;
            self.forget(pack.id);
            folders.extend(path.parent().map(Path::to_owned));
        }
        let mut changed = BTreeSet::new();
        for folder in folders {
            // An empty folder takes space too. One with anything in it stays.
            if folder != self.layout.open_packs()
                && let Err(error) = self.disk.remove_dir(&folder)
            {
                log::info!("{error}");
            }
            changed.insert(if folder.exists() { folder } else { self.layout.packs() });
        }
        changed.iter().try_for_each(|folder| self.disk.sync_dir(folder))
    }

    /// Closes the pack's file, so that the next read opens whatever lies at its path.
    pub fn forget(&self, id: PackId) {
        let _closed_outside_the_lock = self.readers.lock().pop(&id);
    }

    /// Where the pack lies now.
    pub fn path(&self, pack: PackRef) -> PathBuf {
        let open = self.layout.open_pack(pack.id);
        pack.name.filter(|_| !open.exists()).map_or(open, |name| self.layout.sealed_pack(name))
    }

    fn reader(&self, pack: PackRef) -> Result<Arc<DiskFile>> {
        if let Some(file) = self.readers.lock().get(&pack.id) {
            return Ok(Arc::clone(file));
        }
        // In the order in which a pack moves, so that a move cannot hide it.
        let file = Arc::new(match (self.disk.open(&self.layout.open_pack(pack.id)), pack.name) {
            (Err(_), Some(name)) => self.disk.open(&self.layout.sealed_pack(name))?,
            (file, _) => file?,
        });
        match self.backing() {
            // An open file would keep the space of an evicted pack.
            Some(backing) => backing.used(pack),
            None => {
                let _closed_outside_the_lock = self.readers.lock().push(pack.id, Arc::clone(&file));
            }
        }
        Ok(file)
    }

    /// Up to `len` bytes; fewer if the file has been cut short.
    pub fn read(&self, pack: PackRef, offset: u64, len: u32) -> Result<Vec<u8>> {
        let read =
            self.reader(pack).and_then(|file| file.read_vec(offset, len as usize).at("read", file.path()));
        match read {
            Err(error) if error.is_not_found() => match self.backing() {
                Some(backing) => backing.read(Span { pack, offset, len }),
                None => Err(Error::Damaged(format!("{pack} is missing"))),
            },
            Err(ref error @ Error::Io { ref source, .. }) if error.is_bad_sector() => {
                Err(Error::Damaged(format!("{pack} cannot be read: {source}")))
            }
            read => read,
        }
    }

    /// The same, past the kernel's cache. `None` unless it can have all the bytes from the local disk in that way.
    pub fn read_directly<'a>(&self, direct: &'a mut Direct, span: Span) -> Option<&'a [u8]> {
        // The open pack has pages that are still being written through the cache.
        span.pack.name?;
        let file = self.reader(span.pack).ok()?;
        file.read_directly(direct, span.offset..span.offset + u64::from(span.len))
    }

    /// Fills `out`, with zeros for the sectors that the disk cannot read or the file does not have.
    pub fn read_leniently(&self, pack: PackRef, offset: u64, out: &mut [u8]) -> Result<()> {
        out.fill(0);
        let span = Span { pack, offset, len: out.len() as u32 };
        let bytes = match self.read(pack, offset, span.len) {
            Err(error) if error.is_damage() => match self.reader(pack) {
                Ok(file) => file.read_leniently(offset, out.len())?,
                Err(_) => return self.backing().map_or(Ok(()), |it| it.salvage(span, out)),
            },
            bytes => bytes?,
        };
        out[..bytes.len()].copy_from_slice(&bytes);
        Ok(())
    }

    /// Drops the pack from the kernel's cache, so that the next read is of the disk.
    pub fn evict(&self, pack: PackRef) {
        if let Ok(file) = self.reader(pack) {
            file.evict();
        }
    }

    /// The length of the pack's file; `None` if there is none.
    pub fn size(&self, pack: PackRef) -> Result<Option<u64>> {
        match self.reader(pack) {
            Err(error) if error.is_not_found() => Ok(None),
            file => file?.len().map(Some),
        }
    }

    /// A whole pack file, or as much of an overlong one as a pack can be, with what its parity can put back. Other
    /// sectors that the disk cannot read come back as zeros, and a file that is gone as no bytes.
    pub fn read_what_is_left(&self, path: &Path, name: Option<PackName>) -> Result<Vec<u8>> {
        let mut bytes = match self.disk.open(path) {
            Err(error) if error.is_not_found() => return Ok(Vec::new()),
            file => file.and_then(|file| file.read_leniently(0, file.len()?.min(MAX_SIZE) as usize))?,
        };
        if let Some(name) = name {
            parity::mend(&mut bytes, name);
        }
        Ok(bytes)
    }

    /// The packs that lie under their id.
    pub fn list_open(&self) -> Result<Vec<PackId>> {
        let parse = |path: PathBuf| {
            let id = PackId(path.file_name()?.to_str()?.parse().ok()?);
            (path == self.layout.open_pack(id)).then_some(id)
        };
        Ok(self.disk.list(&self.layout.open_packs())?.into_iter().filter_map(parse).collect())
    }

    /// The packs that lie under their name.
    pub fn list_sealed(&self) -> Result<Vec<PackName>> {
        let is_of_packs = |folder: &PathBuf| {
            let name = folder.file_name().unwrap_or_default().as_encoded_bytes();
            name.len() == 2 && name.iter().all(u8::is_ascii_hexdigit) && !folder.is_file()
        };
        let parse = |path: PathBuf| {
            let name = PackName::parse(path.file_name()?.as_encoded_bytes())?;
            (path == self.layout.sealed_pack(name)).then_some(name)
        };
        let mut names = Vec::new();
        for folder in self.disk.list(&self.layout.packs())?.into_iter().filter(is_of_packs) {
            names.extend(self.disk.list(&folder)?.into_iter().filter_map(parse));
        }
        Ok(names)
    }
}

#[cfg(test)]
mod tests {
    use std::fs::File;
    use std::sync::{Weak, mpsc};

    use super::*;
    use crate::store::{Act, Step, Watcher};
    use crate::testing::noise;

    #[test]
    fn long_writes_go_through_the_cache_only_while_a_pack_is_being_synced() {
        let folder = tempfile::tempdir().unwrap();
        let (open, (tell, were_direct)) = (Arc::new(Mutex::new(None)), mpsc::channel());
        let append = move |packs: &Packs, seed| {
            let mut open = open.lock();
            let pack = open.get_or_insert_with(|| packs.create(PackId(2)).unwrap());
            packs.append(pack, &[(BlockId(seed), &noise(seed, 300_000))]).unwrap();
        };
        let packs = Arc::new_cyclic(|packs: &Weak<Packs>| {
            let (packs, append) = (packs.clone(), append.clone());
            let watch = move |step: Step<'_>, path: &Path| {
                let packs = packs.upgrade().unwrap();
                match step {
                    Step::Sync if path.ends_with("open/1") => append(&packs, 2),
                    Step::Write { .. } if path.ends_with("open/2") => {
                        tell.send(packs.direct.try_lock().is_none()).unwrap();
                    }
                    _ => {}
                }
                Ok(())
            };
            Packs::at(&Layout::new(folder.path()), &Disk { watcher: Some(Arc::new(watch)) })
        });
        packs.recover_folders().unwrap();
        packs.seal(&mut packs.create(PackId(1)).unwrap()).unwrap();

        append(&packs, 1);
        packs.sync_sealed().unwrap();
        append(&packs, 3);

        assert_eq!(Vec::from_iter(were_direct.try_iter()), [true, false, true]);
        let read = packs.read(PackRef { id: PackId(2), name: None }, 0, 900_000).unwrap();
        assert!(read == [1, 2, 3].map(|seed| noise(seed, 300_000)).concat());
    }

    #[test]
    fn a_sealed_pack_leaves_the_cache_whoever_syncs_it() {
        struct Evictions(mpsc::Sender<PathBuf>);
        impl Watcher for Evictions {
            fn step(
                &self,
                step: Step<'_>,
                path: &Path,
                _: Option<&File>,
                act: Act<'_>,
            ) -> std::io::Result<()> {
                if matches!(step, Step::Evict) {
                    self.0.send(path.to_owned()).unwrap();
                }
                act()
            }
        }
        let (folder, (tell, evicted)) = (tempfile::tempdir().unwrap(), mpsc::channel());
        let layout = Layout::new(folder.path());
        let packs = Packs::at(&layout, &Disk { watcher: Some(Arc::new(Evictions(tell))) });
        packs.recover_folders().unwrap();
        for (id, sync) in [PackId(1), PackId(2)].into_iter().zip([Packs::sync_sealed, Packs::sync]) {
            packs.seal(&mut packs.create(id).unwrap()).unwrap();
            sync(&packs).unwrap();
            assert_eq!(Vec::from_iter(evicted.try_iter()), [layout.open_pack(id)]);
        }
    }
}
