//! Whether there is room. This is the one place that counts what the next commit needs.
//!
//! A change that adds is refused up front, so what was acknowledged can always be stored. A deletion
//! is never refused: it may use the reserve, and is committed before it can outgrow that.

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::Volume;
use crate::error::{IoContext, Result, require};
use crate::limits::Limit;
use crate::meta::{Cost, ROW_COST};
use crate::store::{Reserve, disk_usage};

const MIB: u64 = 1 << 20;
/// Left free for what follows a change in the background: the index, and the rows of its blocks.
const MARGIN: u64 = 8 * MIB;
/// Enough for the unstored writes, or to compact a pack. Unit tests open thousands of stores in memory.
const MAX_RESERVE: u64 = if cfg!(test) { MIB } else { 48 * MIB };
/// How much is let through before we look at the disk again.
const MAX_CREDIT: u64 = 8 * MIB;
/// What a remote is said to have free, since it does not tell.
const REMOTE_ROOM: u64 = 64 << 40;
const OVERHEAD_LIFE: Duration = Duration::from_millis(250);

pub(super) struct Space {
    reserve: Arc<Reserve>,
    cap: Option<u64>,
    credit: Mutex<Credit>,
    overhead: Mutex<Option<(Instant, u64)>>,
}

/// What is known to fit without another look at the disk.
#[derive(Default)]
struct Credit {
    bytes: u64,
    /// The count of changed rows that has been paid for.
    rows: u64,
}

/// The disk and the next commit, at one moment.
struct Balance {
    /// Free on the store's disk.
    free: u64,
    /// What the reserve holds, and what it should.
    held: u64,
    wanted: u64,
    /// With the written bytes that are not in a pack yet.
    commit: Cost,
    under_cap: u64,
}

impl Balance {
    /// The bytes that may still be added.
    fn room(&self) -> u64 {
        let on_disk = self.usable().saturating_sub(self.wanted);
        on_disk.min(self.under_cap).saturating_sub(MARGIN + self.commit.due)
    }

    fn usable(&self) -> u64 {
        self.free + self.held
    }

    /// Whether the transaction has come to a quarter of all the space that it could ever get.
    fn is_commit_urgent(&self) -> bool {
        self.commit.spent + self.commit.due > (self.usable() + self.commit.spent) / 4
    }
}

impl Space {
    pub(super) fn new(reserve: Arc<Reserve>, cap: Option<u64>) -> Self {
        Self { reserve, cap, credit: Mutex::default(), overhead: Mutex::new(None) }
    }
}

impl Volume {
    /// Fails with ENOSPC unless `bytes` more fit, even if none of them deduplicate or compress.
    /// The rows that a change brings are counted afterwards, before the next one is admitted.
    pub fn admit(&self, bytes: u64) -> Result<()> {
        if self.spend_credit(bytes) {
            return Ok(());
        }
        self.db.require_writable()?;
        require(self.renew_credit(bytes, |balance| balance.room() > bytes)?, libc::ENOSPC)
    }

    /// Whether the transaction must be committed before it grows, or it might not fit on the disk.
    pub fn is_commit_urgent(&self) -> bool {
        if self.spend_credit(0) || self.db.require_writable().is_err() {
            return false;
        }
        self.db.has_changes() && !self.renew_credit(0, |it| !it.is_commit_urgent()).unwrap_or(false)
    }

    /// Whether a change that frees nothing, but that ext4 would not refuse, may use the reserve. Half of
    /// that is kept for deletions.
    pub fn has_reserve_to_spare(&self) -> Result<bool> {
        Ok(self.spend_credit(0) || self.renew_credit(0, |it| it.usable() > it.wanted / 2 + it.commit.due)?)
    }

    fn spend_credit(&self, bytes: u64) -> bool {
        let (credit, rows) = (&mut *self.space.credit.lock(), self.db.changed_rows());
        let left = credit.bytes.checked_sub(bytes + rows.saturating_sub(credit.rows) * ROW_COST);
        *credit = Credit { bytes: left.unwrap_or(0), rows };
        credit.bytes > 0
    }

    /// Looks at the disk, and says whether the balance `will_do`. No guess is a reason to say no.
    fn renew_credit(&self, bytes: u64, will_do: impl Fn(&Balance) -> bool) -> Result<bool> {
        let rows = self.db.changed_rows();
        let mut balance = self.balance()?;
        if !will_do(&balance) {
            match self.db.spill() {
                Err(error) if !error.is_no_room() => return Err(error),
                _ => self.forget_overhead(),
            }
            balance = self.balance()?;
        }
        if !self.space.reserve.fill(balance.wanted, balance.free.saturating_sub(balance.commit.due)) {
            (balance.free, balance.held) = (0, self.space.reserve.held());
        }
        // Half, since the bytes of other writers may not have been counted yet.
        let bytes = (balance.room().saturating_sub(bytes) / 2).min(MAX_CREDIT);
        *self.space.credit.lock() = Credit { bytes, rows };
        Ok(will_do(&balance))
    }

    fn balance(&self) -> Result<Balance> {
        // In the order in which written bytes move on, so that none slips past.
        let unstored = self.ingest.unstored_bytes() as u64 + self.blocks.unwritten_bytes();
        let cost = self.db.cost()?;
        let mut under_cap = self.space.cap.map_or(u64::MAX, |cap| cap.saturating_sub(self.stored_bytes()));
        // The database and its log are the only files that can grow to any size.
        if let Some(limit) = Limit::FileSize.get()
            && self.db.lock().size()?.max(cost.spent) + cost.due + 2 * MARGIN > limit
        {
            under_cap = 0;
        }
        let held = self.space.reserve.held();
        let disk = rustix::fs::statvfs(self.layout.folder()).at("measure", self.layout.root())?;
        let bytes = |blocks: u64| blocks.saturating_mul(disk.f_frsize).min(u64::MAX / 4);
        Ok(Balance {
            free: bytes(disk.f_bavail),
            held,
            wanted: (bytes(disk.f_blocks) / 8).min(MAX_RESERVE),
            commit: Cost { due: cost.due + unstored, ..cost },
            under_cap,
        })
    }

    /// The bytes that may still be written.
    pub fn room(&self) -> Result<u64> {
        Ok(self.balance()?.room())
    }

    /// Whether the disk is so full that even the log should take no more of it than it must.
    pub(super) fn is_short_of_space(&self) -> Result<bool> {
        Ok(!self.spend_credit(0) && self.room()? == 0)
    }

    /// Whether compaction may copy this much. It can use the reserve, as it gives back more than it takes.
    pub fn has_room_to_move(&self, bytes: u64) -> Result<bool> {
        let balance = self.balance()?;
        Ok(balance.usable() >= bytes + balance.commit.due + MARGIN / 8)
    }

    /// Whether the database's copy may write this much. It can use the margin, which writers leave free, and
    /// no cap may keep a remote from getting it.
    pub(super) fn has_room_to_copy(&self, bytes: u64) -> Result<bool> {
        let balance = self.balance()?;
        let free = if self.has_remote() { balance.free } else { balance.free.min(balance.under_cap) };
        Ok(free >= bytes + balance.commit.due + MARGIN / 8)
    }

    /// Puts back the part of the reserve that outlasts the process, if there is room for it.
    pub fn keep_reserve(&self) {
        self.space.reserve.keep();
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

    /// For when the database's files have changed, and a cap may depend on it.
    pub(super) fn forget_overhead(&self) {
        *self.space.overhead.lock() = None;
    }

    /// What the store takes just now. A pack that is on the remote counts once, cached or not.
    pub fn measure(&self) -> u64 {
        match self.blocks.packs.backing() {
            Some(_) => self.layout.overhead().saturating_add(self.db.lock().totals.pack_bytes.0),
            None => disk_usage(self.layout.folder()),
        }
    }

    /// The bytes that may still be written in the long run, which a remote takes off the local disk.
    pub fn available(&self) -> Result<u64> {
        let room = self.room()?;
        let under_cap =
            self.space.cap.map_or(REMOTE_ROOM, |cap| cap.saturating_sub(self.stored_bytes() + MARGIN));
        Ok(if self.has_remote() && room > 0 { under_cap } else { room })
    }
}
