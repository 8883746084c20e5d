//! The local files that the remote has too, and which of them goes when room is needed.

use std::fs::{self, File};
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;

use lru::LruCache;

use super::PackCache;
use super::fetch::{PIECE, Piece};
use crate::store::remote::Kind;
use crate::store::{PackName, PackRef, pack};

/// What a command that was given no limit may use, if the cache is smaller than this.
const LEAST_LIMIT: u64 = 256 << 20;
/// The cache leaves this much of its disk free, or a quarter of a small one.
const HEADROOM: u64 = 1 << 30;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Item {
    Pack(PackName),
    Piece(Piece),
}

pub(super) struct Shelf {
    sizes: LruCache<Item, u64>,
    bytes: u64,
    limit: u64,
}

impl Default for Shelf {
    fn default() -> Self {
        Self { sizes: LruCache::unbounded(), bytes: 0, limit: 0 }
    }
}

impl Shelf {
    pub(super) fn usage(&self) -> (u64, u64) {
        (self.bytes, self.limit)
    }

    fn add(&mut self, item: Item, size: u64) {
        self.bytes = self.bytes + size - self.sizes.put(item, size).unwrap_or(0);
    }

    fn take(&mut self, item: Item) -> bool {
        self.sizes.pop(&item).inspect(|size| self.bytes -= size).is_some()
    }

    fn take_oldest_beyond(&mut self, bytes: u64) -> Option<Item> {
        let (item, size) = (self.bytes > bytes).then(|| self.sizes.pop_lru())??;
        self.bytes -= size;
        Some(item)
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
                name => {
                    self.add_unsent(pack.id, size);
                    name.inspect(|name| self.queue_upload(pack.id, *name));
                }
            }
        }
        let mut pieces: Vec<_> = (fs::read_dir(self.layout.pieces()).into_iter().flatten().flatten())
            .filter_map(|entry| Some((Piece::parse(entry.file_name().to_str()?)?, entry.metadata().ok()?)))
            .collect();
        pieces.sort_by_key(|(_, file)| file.modified().ok());
        let unsent = self.outbox.lock().unsent();
        let mut shelf = self.shelf.lock();
        pieces.into_iter().for_each(|(piece, file)| shelf.add(Item::Piece(piece), file.len()));
        shelf.limit = limit.unwrap_or((shelf.bytes + unsent).max(LEAST_LIMIT));
    }

    pub fn has_uploaded(&self, name: PackName) -> bool {
        self.remote.length(Kind::Pack, &name.0).is_some()
    }

    /// Lets the file of an uploaded pack go when its turn comes.
    pub(super) fn shelve(&self, name: PackName, size: u64) {
        self.shelf.lock().add(Item::Pack(name), size);
    }

    /// Notes that a pack's own file was read.
    pub fn touch(&self, pack: PackRef) {
        if let Some(name) = pack.name {
            self.shelf.lock().sizes.promote(&Item::Pack(name));
        }
    }

    /// Forgets a pack whose file is about to be removed, and removes its pieces.
    pub fn forget(&self, pack: PackRef) {
        self.withdraw(pack.id);
        if let Some(name) = pack.name {
            self.shelf.lock().take(Item::Pack(name));
            self.drop_pieces(name, 0..pack::MAX_SIZE);
        }
    }

    pub(super) fn drop_pieces(&self, name: PackName, range: Range<u64>) {
        for item in Piece::covering(name, &range).map(Item::Piece) {
            if self.shelf.lock().take(item) {
                self.remove(item);
            }
        }
    }

    /// Evicts until `coming` more bytes fit. False if they do not, with only unsent bytes left.
    pub(super) fn make_room(&self, coming: u64) -> bool {
        let unsent = self.outbox.lock().unsent();
        let (cached, mut limit) = self.shelf.lock().usage();
        if let Ok(disk) = rustix::fs::statvfs(self.layout.folder()) {
            let bytes = |blocks: u64| blocks.saturating_mul(disk.f_frsize);
            let ours = bytes(disk.f_bavail).saturating_add(cached + unsent);
            limit = limit.min(ours.saturating_sub((bytes(disk.f_blocks) / 4).min(HEADROOM)));
        }
        let room = limit.checked_sub(unsent + coming);
        let oldest = || self.shelf.lock().take_oldest_beyond(room.unwrap_or(0));
        std::iter::from_fn(oldest).for_each(|item| self.remove(item));
        room.is_some()
    }

    fn remove(&self, item: Item) {
        if let Err(error) = self.disk.remove(&self.path(item)) {
            log::debug!("{error}");
        }
    }

    fn path(&self, item: Item) -> PathBuf {
        match item {
            Item::Pack(name) => self.layout.sealed_pack(name),
            Item::Piece(piece) => self.layout.pieces().join(piece.to_string()),
        }
    }

    /// Whether the piece is on the local disk, alone or in its pack.
    pub(super) fn has_piece(&self, piece: Piece) -> bool {
        let sizes = &self.shelf.lock().sizes;
        sizes.contains(&Item::Piece(piece)) || sizes.contains(&Item::Pack(piece.pack))
    }

    /// Fills `out` from `offset` of a cached piece. One that cannot be read is forgotten.
    pub(super) fn read_piece(&self, piece: Piece, offset: u64, out: &mut [u8]) -> bool {
        let item = Item::Piece(piece);
        if self.shelf.lock().sizes.get(&item).is_none() {
            return false;
        }
        let is_read = File::open(self.path(item)).and_then(|file| file.read_exact_at(out, offset)).is_ok();
        if !is_read {
            self.shelf.lock().take(item);
        }
        is_read
    }

    /// Caches a pack that was downloaded whole, unless its own file is there.
    pub fn keep_pieces(&self, name: PackName, pack: &[u8]) {
        if !self.shelf.lock().sizes.contains(&Item::Pack(name)) {
            let pieces = Piece::covering(name, &(0..pack.len() as u64)).zip(pack.chunks(PIECE as usize));
            pieces.for_each(|(piece, bytes)| self.keep_piece(piece, bytes));
        }
    }

    /// It is not synced: what a power cut makes of it fails its checksums, and is fetched again.
    pub(super) fn keep_piece(&self, piece: Piece, bytes: &[u8]) {
        let (item, path) = (Item::Piece(piece), self.path(Item::Piece(piece)));
        let write = || {
            self.disk.ensure_dir(&self.layout.pieces())?;
            self.disk.write_at(&self.disk.create(&path)?, &path, bytes, 0)
        };
        // It is kept even if there is no room, or each small read would fetch all of it again.
        self.make_room(PIECE);
        match write() {
            Ok(()) => self.shelf.lock().add(item, bytes.len() as u64),
            Err(_) => self.remove(item),
        }
    }
}
