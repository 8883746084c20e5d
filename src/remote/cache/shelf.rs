//! The local files that the remote has too, and which of them goes when room is needed.

use std::fs::{self, File};
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;

use lru::LruCache;

use super::PackCache;
use super::piece::{PIECE, Piece, Units};
use crate::error::Result;
use crate::remote::Kind;
use crate::store::{PackName, PackRef, pack};

/// What a command that was given no limit may use, if the cache is smaller than this.
const LEAST_LIMIT: u64 = 256 << 20;
/// The cache leaves this much of its disk free, or a quarter of a small one.
const HEADROOM: u64 = 1 << 30;
/// The file of a piece counts as at least this much, which bounds their number.
const LEAST_SIZE: u64 = 64 << 10;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Item {
    Pack(PackName),
    Piece(Piece),
}

#[derive(Clone, Copy)]
struct Entry {
    size: u64,
    /// Of a piece.
    units: Units,
}

impl Entry {
    fn of_piece(units: Units) -> Self {
        Self { size: units.bytes().max(LEAST_SIZE), units }
    }
}

/// Its lock is held while the file of a piece is opened, changed or removed, since the name follows the contents.
pub(super) struct Shelf {
    entries: LruCache<Item, Entry>,
    bytes: u64,
    limit: u64,
    /// Unsent bytes that came before the limit did, as after `remote add`. No writer waits for them.
    backlog: u64,
}

impl Default for Shelf {
    fn default() -> Self {
        Self { entries: LruCache::unbounded(), bytes: 0, limit: 0, backlog: 0 }
    }
}

impl Shelf {
    pub(super) fn usage(&self) -> (u64, u64) {
        (self.bytes, self.limit)
    }

    fn add(&mut self, item: Item, entry: Entry) {
        self.bytes = self.bytes + entry.size - self.entries.put(item, entry).map_or(0, |old| old.size);
    }

    fn take(&mut self, item: Item) -> Option<Entry> {
        let entry = self.entries.pop(&item)?;
        self.bytes -= entry.size;
        Some(entry)
    }

    fn oldest_beyond(&self, bytes: u64) -> Option<Item> {
        self.entries.peek_lru().map(|(item, _)| *item).filter(|_| self.bytes > bytes)
    }
}

impl PackCache {
    pub(super) fn take_stock(&self, packs: impl Iterator<Item = (PackRef, u64)>, limit: Option<u64>) {
        for (pack, size) in packs {
            match pack.name {
                Some(name) if self.has_uploaded(name) => {
                    if self.layout.sealed_pack(name).exists() || self.layout.open_pack(pack.id).exists() {
                        self.shelve(name, size);
                    }
                }
                Some(name) => {
                    self.add_unsent(pack.id, size);
                    self.queue_upload(pack.id, name);
                }
                None => self.add_unsent(pack.id, size),
            }
        }
        let mut pieces: Vec<_> = (fs::read_dir(self.layout.pieces()).into_iter().flatten().flatten())
            .filter_map(|entry| {
                Some((Piece::parse(entry.file_name().to_str()?)?, entry.metadata().ok()?.modified().ok()))
            })
            .collect();
        pieces.sort_by_key(|(_, modified)| *modified);
        let unsent = self.outbox.lock().unsent();
        let shelf = &mut self.shelf.lock();
        for ((piece, units), _) in pieces {
            // A power cut can leave it under two names.
            self.discard(shelf, Item::Piece(piece));
            shelf.add(Item::Piece(piece), Entry::of_piece(units));
        }
        shelf.limit = limit.unwrap_or((shelf.bytes + unsent).max(LEAST_LIMIT));
        if unsent > shelf.limit.saturating_add(pack::MAX_SIZE) {
            shelf.backlog = unsent;
        }
    }

    pub fn has_uploaded(&self, name: PackName) -> bool {
        self.remote.length(Kind::Pack, &name.0).is_some()
    }

    /// Lets the file of an uploaded pack go when its turn comes.
    pub(super) fn shelve(&self, name: PackName, size: u64) {
        self.shelf.lock().add(Item::Pack(name), Entry { size, units: Units::ALL });
    }

    pub(super) fn touch(&self, name: PackName) {
        self.shelf.lock().entries.promote(&Item::Pack(name));
    }

    /// Forgets a pack whose file is about to be removed, and removes its pieces.
    pub(super) fn unshelve(&self, name: PackName) {
        self.shelf.lock().take(Item::Pack(name));
        self.drop_pieces(name, 0..pack::MAX_SIZE);
    }

    pub(super) fn drop_pieces(&self, name: PackName, range: Range<u64>) {
        for (piece, _) in Piece::covering(name, &range) {
            self.discard(&mut self.shelf.lock(), Item::Piece(piece));
        }
    }

    /// Evicts until `coming` more bytes fit. False if they do not, with only unsent bytes left.
    pub(super) fn make_room(&self, coming: u64) -> bool {
        let needed = self.outbox.lock().unsent() + coming;
        let ((cached, limit), mut on_disk) = (self.shelf.lock().usage(), u64::MAX);
        if let Ok(disk) = self.disk.space(self.layout.folder()) {
            let ours = disk.free.saturating_add(cached + needed - coming);
            on_disk = ours.saturating_sub((disk.total / 4).min(HEADROOM));
        }
        loop {
            let mut shelf = self.shelf.lock();
            if needed <= limit {
                shelf.backlog = 0;
            }
            // A backlog does not push out what is being read, or nothing that was uploaded could be.
            let beside_backlog = shelf.backlog.min(limit / 2).min(on_disk.saturating_sub(needed));
            match shelf.oldest_beyond(limit.min(on_disk).saturating_sub(needed).max(beside_backlog)) {
                Some(item) => self.discard(&mut shelf, item),
                None => return needed <= limit.saturating_add(shelf.backlog).min(on_disk),
            }
        }
    }

    fn discard(&self, shelf: &mut Shelf, item: Item) {
        if let Some(entry) = shelf.take(item)
            && let Err(error) = self.disk.remove(&self.path(item, entry.units))
        {
            log::debug!("{error}");
        }
    }

    fn path(&self, item: Item, units: Units) -> PathBuf {
        match item {
            Item::Pack(name) => self.layout.sealed_pack(name),
            Item::Piece(piece) => self.layout.pieces().join(piece.file_name(units)),
        }
    }

    /// Whether an uploaded pack is on the local disk too.
    pub(super) fn has_file_of(&self, name: PackName) -> bool {
        self.shelf.lock().entries.contains(&Item::Pack(name))
    }

    pub(super) fn cached(&self, piece: Piece) -> Units {
        self.shelf.lock().entries.peek(&Item::Piece(piece)).map_or(Units::default(), |entry| entry.units)
    }

    /// Fills `out` from an `offset` of the pack that lies in `units`. A piece that cannot be read is dropped.
    pub(super) fn read_piece(&self, piece: Piece, units: Units, offset: u64, out: &mut [u8]) -> bool {
        let (item, mut shelf) = (Item::Piece(piece), self.shelf.lock());
        let Some(entry) = shelf.entries.get(&item).filter(|it| (units - it.units).is_empty()) else {
            return false;
        };
        let file = File::open(self.path(item, entry.units));
        drop(shelf);
        let is_read = file.and_then(|file| file.read_exact_at(out, offset - piece.start())).is_ok();
        if !is_read {
            self.discard(&mut self.shelf.lock(), item);
        }
        is_read
    }

    /// Caches a pack that was downloaded whole, unless its own file is there.
    pub fn keep_pieces(&self, name: PackName, pack: &[u8]) {
        if !self.has_file_of(name) {
            let pieces = Piece::covering(name, &(0..pack.len() as u64)).zip(pack.chunks(PIECE as usize));
            pieces.for_each(|((piece, units), bytes)| self.keep_piece(piece, units, bytes));
        }
    }

    /// Adds a row of units. They are not synced: what a power cut makes of them fails its checksums, and
    /// is fetched again.
    pub(super) fn keep_piece(&self, piece: Piece, row: Units, bytes: &[u8]) {
        // It is kept even if there is no room, or each small read would fetch all of it again.
        self.make_room(row.bytes());
        let (item, shelf) = (Item::Piece(piece), &mut self.shelf.lock());
        let had = shelf.take(item).map(|entry| entry.units);
        let units = had.map_or(row, |had| had | row);
        let (old_path, path) = (self.path(item, had.unwrap_or(row)), self.path(item, units));
        let write = || -> Result<()> {
            self.disk.ensure_dir(&self.layout.pieces())?;
            let file =
                if had.is_some() { self.disk.open_to_change(&old_path)? } else { self.disk.create(&path)? };
            file.write_at(bytes, piece.range_of(row).start - piece.start())?;
            if old_path == path { Ok(()) } else { self.disk.rename(&old_path, &path) }
        };
        match write() {
            Ok(()) => shelf.add(item, Entry::of_piece(units)),
            // It is only a cache.
            Err(error) => log::info!("{}", self.disk.remove(&old_path).err().unwrap_or(error)),
        }
    }
}
