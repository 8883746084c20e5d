//! The pack files on disk: appending, sealing, syncing, reading and removing.
//!
//! A pack is written as `packs/open/ID`, and moves to its name only after a durable commit has
//! recorded that name. So whenever the power fails, the database can find it.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::io::{self, IoSlice, Read};
use std::num::NonZeroUsize;
use std::ops::Range;
use std::os::fd::AsRawFd;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use lru::LruCache;
use parking_lot::Mutex;
use rustix::buffer::spare_capacity;
use rustix::io::Errno;
use twox_hash::XxHash3_64;

use super::pack::{MAX_SIZE, TARGET_SIZE, Table};
use super::parity::{self, Code, SECTOR};
use super::{Backing, BlockId, Disk, Layout, PackId, PackName, PackRef, Reserve, Span, Step};
use crate::error::{Error, IoContext, Result};

const OPEN_FILES: NonZeroUsize = NonZeroUsize::new(128).unwrap();
/// The disk is set to work after this many bytes, so that a commit finds little left to sync.
const WRITE_BEHIND: u64 = 4 << 20;
const PADDING: usize = 512 << 10;

pub struct Packs {
    layout: Layout,
    disk: Disk,
    reserve: Arc<Reserve>,
    /// In percent.
    parity: u8,
    readers: Mutex<LruCache<PackId, Arc<File>>>,
    unsynced: Mutex<Unsynced>,
    backing: Option<Arc<dyn Backing>>,
}

#[derive(Default)]
struct Unsynced {
    sealed: Vec<(PackId, Arc<File>)>,
    open: Option<(PackId, Arc<File>)>,
    new_names: bool,
}

/// The one pack that is being appended to.
pub struct OpenPack {
    id: PackId,
    file: Arc<File>,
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
            backing: None,
        }
    }

    pub fn with_parity(self, percent: u8) -> Self {
        Self { parity: percent, ..self }
    }

    fn full_pack_parity(&self) -> Option<parity::Encoder> {
        (self.parity > 0).then(|| parity::Encoder::new(Code::new(TARGET_SIZE, self.parity)))
    }

    pub fn backed_by(self, backing: Option<Arc<dyn Backing>>) -> Self {
        Self { backing, ..self }
    }

    /// `None` if every pack is on the local disk alone.
    pub fn backing(&self) -> Option<&dyn Backing> {
        self.backing.as_deref()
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
        self.reserve.spend_on(|| self.disk.step(Step::Write, &path, || file.set_len(size)))?;
        let (frames, mut parity) = (Self::read_what_is_left(&path)?, self.full_pack_parity());
        parity.iter_mut().for_each(|parity| parity.push(&frames));
        Ok(OpenPack { id, file, size, padded: size, table: Table::recover(&frames), parity })
    }

    /// Appends frames in one write, which lets the kernel cache them in large pages.
    pub fn append(&self, pack: &mut OpenPack, frames: &[(BlockId, &[u8])]) -> Result<Appended> {
        let offset = pack.size;
        self.write(pack, &frames.iter().map(|(_, frame)| IoSlice::new(frame)).collect::<Vec<_>>())?;
        for (block, frame) in frames {
            pack.table.push(*block, frame);
            pack.parity.iter_mut().for_each(|parity| parity.push(frame));
        }
        if pack.size <= pack.padded {
            // A small commit is about to sync it. The disk can work while the rows are written.
            start_writing(&pack.file, offset..pack.size);
        } else if offset / WRITE_BEHIND != pack.size / WRITE_BEHIND {
            let start = offset / WRITE_BEHIND * WRITE_BEHIND;
            start_writing(&pack.file, start..start + WRITE_BEHIND);
        }
        Ok(Appended { pack: pack.id, offset: offset as u32 })
    }

    /// Writes zeros ahead of the pack's end. To sync bytes that overwrite them is quicker than to sync
    /// bytes that make the file grow, as the filesystem below has nothing of its own to record.
    pub fn pad(&self, pack: &mut OpenPack) {
        if pack.padded < pack.size + PADDING as u64 / 8 {
            let (start, path) = (pack.padded.max(pack.size), self.layout.open_pack(pack.id));
            pack.padded = start + PADDING as u64;
            // Page by page, or the kernel would write back a large page for each small change.
            let pages = (start..pack.padded).step_by(4096);
            let write = || pages.into_iter().try_for_each(|at| pack.file.write_all_at(&[0; 4096], at));
            if let Err(error) = write() {
                log::debug!("cannot pad {}: {error}", crate::escape::path(&path));
            }
        }
    }

    /// Ends a pack with its table and its parity.
    pub fn seal(&self, pack: &mut OpenPack) -> Result<Sealed> {
        let (table, name) = pack.table.finish(pack.id);
        let parity = self.parity_of(pack, &table)?.map_or(Vec::new(), |encoder| encoder.finish(name));
        if pack.padded > pack.size {
            let path = self.layout.open_pack(pack.id);
            self.reserve.spend_on(|| self.disk.step(Step::Write, &path, || pack.file.set_len(pack.size)))?;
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
        for (size, checksum) in pack.table.frames() {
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
        let (path, len) = (self.layout.open_pack(pack.id), parts.iter().map(|part| part.len() as u64).sum());
        let written = self.reserve.spend_on(|| self.disk.write_parts_at(&pack.file, &path, parts, pack.size));
        // Some of it may be there.
        written.inspect_err(|_| pack.padded = pack.padded.max(pack.size + len))?;
        pack.size += len;
        if let Some(backing) = self.backing() {
            backing.grew(pack.id, len);
        }
        self.unsynced.lock().open = Some((pack.id, Arc::clone(&pack.file)));
        Ok(())
    }

    /// Makes all that was appended durable. Only the one thread that commits may call it.
    pub fn sync(&self) -> Result<()> {
        let unsynced = std::mem::take(&mut *self.unsynced.lock());
        for (id, file) in unsynced.sealed.iter().chain(&unsynced.open) {
            self.disk.sync(file, &self.layout.open_pack(*id))?;
        }
        if unsynced.new_names { self.disk.sync_dir(&self.layout.open_packs()) } else { Ok(()) }
    }

    /// Does the part of [`Self::sync`] that later appends cannot undo. The same rule holds.
    pub fn sync_sealed(&self) -> Result<()> {
        let sealed = std::mem::take(&mut self.unsynced.lock().sealed);
        for (id, file) in sealed {
            self.disk.sync(&file, &self.layout.open_pack(id))?;
            // A long write then keeps using the same few pages, and pushes nothing else out of the cache.
            let _ = rustix::fs::fadvise(&*file, 0, None, rustix::fs::Advice::DontNeed);
        }
        Ok(())
    }

    /// A crash can leave a folder of packs that exists, and so is never made again, but is not durable.
    pub fn sync_folders(&self) -> Result<()> {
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
            if folder != self.layout.open_packs() {
                let _ = fs::remove_dir(&folder);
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

    fn reader(&self, pack: PackRef) -> io::Result<Arc<File>> {
        if let Some(file) = self.readers.lock().get(&pack.id) {
            return Ok(Arc::clone(file));
        }
        // In the order in which a pack moves, so that a move cannot hide it.
        let file = Arc::new(match (File::open(self.layout.open_pack(pack.id)), pack.name) {
            (Err(_), Some(name)) => File::open(self.layout.sealed_pack(name))?,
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
        let read = || {
            let file = self.reader(pack)?;
            #[cfg(test)]
            if (self.disk.dead_sectors.lock().iter())
                .any(|(id, dead)| *id == pack.id && dead.start < offset + u64::from(len) && offset < dead.end)
            {
                return Err(Errno::IO.into());
            }
            let mut bytes = Vec::with_capacity(len as usize);
            while bytes.len() < len as usize {
                let at = offset + bytes.len() as u64;
                match rustix::io::pread(&*file, spare_capacity(&mut bytes), at) {
                    Ok(0) => break,
                    Ok(_) | Err(Errno::INTR) => {}
                    Err(errno) => return Err(errno.into()),
                }
            }
            bytes.truncate(len as usize);
            Ok(bytes)
        };
        read().or_else(|source: io::Error| match (source.raw_os_error(), self.backing()) {
            (Some(libc::ENOENT), Some(backing)) => backing.read(Span { pack, offset, len }),
            (Some(libc::ENOENT), None) => Err(Error::Damaged(format!("{pack} is missing"))),
            (Some(libc::EIO | libc::EBADMSG), _) => {
                Err(Error::Damaged(format!("{pack} cannot be read: {source}")))
            }
            _ => Err(source).at("read", &self.path(pack)),
        })
    }

    /// Fills `out`, with zeros for the sectors that the disk cannot read or the file does not have.
    pub fn read_leniently(&self, pack: PackRef, offset: u64, out: &mut [u8]) -> Result<()> {
        let len = out.len() as u64;
        out.fill(0);
        let mut read = |from: u64, to: u64| match self.read(pack, from, (to - from) as u32) {
            Err(error) if error.is_damage() => Ok(false),
            bytes => bytes
                .map(|it| out[(from - offset) as usize..][..it.len()].copy_from_slice(&it))
                .map(|()| true),
        };
        let end = offset + len;
        if read(offset, end)? {
            return Ok(());
        }
        let Ok(file) = self.reader(pack) else {
            return self
                .backing()
                .map_or(Ok(()), |it| it.salvage(Span { pack, offset, len: len as u32 }, out));
        };
        // The kernel reads ahead in large pages, each of which fails as a whole.
        let _ = rustix::fs::fadvise(&*file, 0, None, rustix::fs::Advice::Random);
        self.evict(pack);
        for sector in (offset / SECTOR as u64 * SECTOR as u64..end).step_by(SECTOR) {
            read(sector.max(offset), end.min(sector + SECTOR as u64))?;
        }
        Ok(())
    }

    /// Drops the pack from the kernel's cache, so that the next read is of the disk.
    pub fn evict(&self, pack: PackRef) {
        if let Ok(file) = self.reader(pack) {
            let _ = rustix::fs::fadvise(&*file, 0, None, rustix::fs::Advice::DontNeed);
        }
    }

    /// The length of the pack's file; `None` if there is none.
    pub fn size(&self, pack: PackRef) -> Result<Option<u64>> {
        match self.reader(pack).and_then(|file| file.metadata()) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
            metadata => metadata.map(|it| Some(it.len())).at("open", &self.path(pack)),
        }
    }

    /// Like [`Self::read_file`], but pages that the disk cannot read come back as zeros, and
    /// a file that is gone as no bytes.
    pub fn read_what_is_left(path: &Path) -> Result<Vec<u8>> {
        const PAGE: usize = 4096;
        Self::read_file(path).or_else(|error| {
            if error.is_not_found() {
                return Ok(Vec::new());
            }
            let file = File::open(path).at("open", path)?;
            let mut bytes = vec![0; file.metadata().at("read", path)?.len().min(MAX_SIZE) as usize];
            for (offset, page) in (0..).step_by(PAGE).zip(bytes.chunks_mut(PAGE)) {
                let _ = file.read_exact_at(page, offset);
            }
            Ok(bytes)
        })
    }

    /// A whole pack file, or as much of an overlong one as a pack can be.
    pub fn read_file(path: &Path) -> Result<Vec<u8>> {
        let file = File::open(path).at("open", path)?;
        let mut bytes = Vec::with_capacity(file.metadata().at("read", path)?.len().min(MAX_SIZE) as usize);
        file.take(MAX_SIZE).read_to_end(&mut bytes).at("read", path)?;
        Ok(bytes)
    }

    /// The packs that lie under their id.
    pub fn list_open(&self) -> Result<Vec<PackId>> {
        list(&self.layout.open_packs(), |path| {
            let id = PackId(path.file_name()?.to_str()?.parse().ok()?);
            (path == self.layout.open_pack(id)).then_some(id)
        })
    }

    /// The packs that lie under their name.
    pub fn list_sealed(&self) -> Result<Vec<PackName>> {
        let folders = list(&self.layout.packs(), |path| {
            let name = path.file_name()?.as_encoded_bytes();
            (name.len() == 2 && name.iter().all(u8::is_ascii_hexdigit) && !path.is_file()).then_some(path)
        })?;
        let mut names = Vec::new();
        for folder in folders {
            names.extend(list(&folder, |path| {
                let name = PackName::parse(path.file_name()?.as_encoded_bytes())?;
                (path == self.layout.sealed_pack(name)).then_some(name)
            })?);
        }
        Ok(names)
    }
}

/// An error shows at the next sync.
fn start_writing(file: &File, range: Range<u64>) {
    let (start, len) = (range.start as _, (range.end - range.start) as _);
    // SAFETY: the descriptor is open, and no memory is passed.
    unsafe { libc::sync_file_range(file.as_raw_fd(), start, len, libc::SYNC_FILE_RANGE_WRITE) };
}

/// The entries of a folder that `parse` makes sense of. A folder that is gone has none.
fn list<T>(folder: &Path, parse: impl Fn(PathBuf) -> Option<T>) -> Result<Vec<T>> {
    let entries = match fs::read_dir(folder) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(Vec::new()),
        entries => entries.at("list", folder)?,
    };
    let parsed = entries.filter_map(|entry| entry.map(|it| parse(it.path())).transpose());
    parsed.collect::<io::Result<_>>().at("list", folder)
}
