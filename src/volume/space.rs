//! Whether there is room for a write. It is refused up front, so that what was acknowledged can
//! always be stored, and there is always room left to commit a deletion.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::Volume;
use crate::error::{IoContext, Result, require};
use crate::store::{Reserve, disk_usage};

const MIB: u64 = 1 << 20;
/// Left free for the database and its log.
const MARGIN: u64 = 8 * MIB;
/// Enough for the unstored writes, or to compact a pack.
const MAX_RESERVE: u64 = 48 * MIB;
/// How much is admitted before we look at the disk again.
const MAX_CREDIT: u64 = 8 * MIB;
/// What a remote is said to have free, since it does not tell.
const REMOTE_ROOM: u64 = 64 << 40;
const OVERHEAD_LIFE: Duration = Duration::from_millis(250);

pub(super) struct Space {
    reserve: Arc<Reserve>,
    cap: Option<u64>,
    credit: AtomicU64,
    overhead: Mutex<Option<(Instant, u64)>>,
}

impl Space {
    pub(super) fn new(reserve: Arc<Reserve>, cap: Option<u64>) -> Self {
        Self { reserve, cap, credit: AtomicU64::new(0), overhead: Mutex::new(None) }
    }
}

impl Volume {
    /// Fails with ENOSPC unless `bytes` more fit, even if none of them deduplicate or compress.
    pub fn admit(&self, bytes: u64) -> Result<()> {
        if self.space.credit.fetch_update(Relaxed, Relaxed, |credit| credit.checked_sub(bytes)).is_ok() {
            return Ok(());
        }
        self.db.require_writable()?;
        let (free, reserve) = self.disk_space()?;
        if free + self.space.reserve.held() >= reserve + MARGIN {
            self.space.reserve.hold(reserve);
        }
        let room = self.room()?;
        // Half, since the other writers' bytes may not have been counted yet.
        self.space.credit.store((room.saturating_sub(bytes) / 2).min(MAX_CREDIT), Relaxed);
        require(room >= bytes, libc::ENOSPC)
    }

    /// The bytes that may still be written.
    pub fn room(&self) -> Result<u64> {
        let (free, reserve) = self.disk_space()?;
        let on_disk = (free + self.space.reserve.held()).saturating_sub(reserve);
        let under_cap = self.space.cap.map_or(u64::MAX, |cap| cap.saturating_sub(self.stored_bytes()));
        Ok(on_disk.min(under_cap).saturating_sub(MARGIN + self.ingest.unstored_bytes() as u64))
    }

    /// Whether compaction may copy this much. It can use the reserve, as it gives back more than it takes.
    pub fn has_room_to_move(&self, bytes: u64) -> Result<bool> {
        let needed = bytes + MARGIN / 2 + self.ingest.unstored_bytes() as u64;
        Ok(self.disk_space()?.0 + self.space.reserve.held() >= needed)
    }

    pub fn size_cap(&self) -> Option<u64> {
        self.space.cap
    }

    /// What the store takes on disk, at most a moment ago.
    pub fn stored_bytes(&self) -> u64 {
        let mut overhead = self.space.overhead.lock();
        let fresh = overhead.filter(|(measured, _)| measured.elapsed() < OVERHEAD_LIFE);
        let (_, overhead) =
            *overhead.insert(fresh.unwrap_or_else(|| (Instant::now(), self.layout.overhead())));
        overhead.saturating_add(self.db.lock().totals.pack_bytes.0)
    }

    /// What the store takes just now. A pack that is on the remote counts once, cached or not.
    pub fn measure(&self) -> u64 {
        match self.mirror() {
            Some(_) => self.layout.overhead().saturating_add(self.db.lock().totals.pack_bytes.0),
            None => disk_usage(self.layout.folder()),
        }
    }

    /// The bytes that may still be written in the long run, which a remote takes off the local disk.
    pub fn available(&self) -> Result<u64> {
        let room = self.room()?;
        let under_cap =
            self.space.cap.map_or(REMOTE_ROOM, |cap| cap.saturating_sub(self.stored_bytes() + MARGIN));
        Ok(if self.mirror().is_some() && room > 0 { under_cap } else { room })
    }

    /// The bytes free on the store's disk, and how many we want in reserve there.
    fn disk_space(&self) -> Result<(u64, u64)> {
        let disk = rustix::fs::statvfs(self.layout.folder()).at("measure", self.layout.root())?;
        let bytes = |blocks: u64| blocks.saturating_mul(disk.f_frsize).min(u64::MAX / 4);
        Ok((bytes(disk.f_bavail), (bytes(disk.f_blocks) / 8).min(MAX_RESERVE)))
    }

    /// SQLite gives up a transaction that meets a full disk, so room is made for it beforehand.
    pub(super) fn prepare_to_commit(&self) {
        let needed =
            MARGIN / 2 + (self.ingest.unstored_bytes() + 256 * self.db.lock().uncommitted_changes()) as u64;
        if self.disk_space().is_ok_and(|(free, _)| free < needed) {
            self.space.credit.store(0, Relaxed);
            self.space.reserve.release();
        }
    }
}
