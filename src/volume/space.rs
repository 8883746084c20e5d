//! Whether there is room. This is the one place that counts what the next commit needs.
//!
//! A change that adds data is refused up front, so what was acknowledged can always be stored. One that only
//! adds a row or two may use half of the reserve. The other half is for changes that add nothing, each of which
//! is committed before it can outgrow that. So there is always room to delete, to unmount and to mount.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use super::Volume;
use crate::error::{Result, require};
use crate::host::{self, Mutex};
use crate::limits::Limit;
use crate::meta::{Cost, Meta, ROW_COST};
use crate::store::{Reserve, disk_usage};

const MIB: u64 = 1 << 20;
/// Left free for what follows a change in the background: the index, and the rows of its blocks.
const MARGIN: u64 = 8 * MIB;
/// Enough for the unstored writes, or to compact a pack.
const MAX_RESERVE: u64 = 48 * MIB;
/// What a bucket is said to have free, since it does not tell.
const REMOTE_ROOM: u64 = 64 << 40;
const OVERHEAD_LIFE: Duration = Duration::from_millis(250);

pub(super) struct Space {
    reserve: Arc<Reserve>,
    cap: Mutex<Option<u64>>,
    credit: Mutex<Credit>,
    overhead: Mutex<Option<(Instant, u64)>>,
    /// The last attempt to empty the log has failed, as it does beside a long scan.
    is_log_stuck: AtomicBool,
}

/// What is known to fit without another look at the disk.
#[derive(Default)]
struct Credit {
    bytes: u64,
    /// The count of changed rows that has been paid for.
    rows: u64,
    /// What the reserve held. Once a write has had to draw on that, the disk is known to be full.
    held: u64,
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
        self.on_disk().min(self.under_cap).saturating_sub(MARGIN + self.commit.due)
    }

    fn on_disk(&self) -> u64 {
        self.usable().saturating_sub(self.wanted)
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
        Self {
            reserve,
            cap: Mutex::new(cap),
            credit: Mutex::default(),
            overhead: Mutex::new(None),
            is_log_stuck: false.into(),
        }
    }

    pub(super) fn spend_reserve_on<T>(&self, write: impl Fn() -> Result<T>) -> Result<T> {
        self.reserve.spend_on(write)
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

    /// For a change that brings no data, and so works on a full disk. If it `adds_rows`, as to the history, it
    /// leaves half of the reserve alone. Hold no gate.
    pub fn admit_without_data(&self, adds_rows: impl FnMut(&Meta) -> Result<bool>) -> Result<()> {
        self.commit_if_urgent()?;
        if !self.is_down_to_last_reserve()? {
            return Ok(());
        }
        require(!self.db.read(adds_rows)?, libc::ENOSPC)?;
        // Each commit would take more of what is left, for as long as the log cannot be emptied.
        if !self.space.is_log_stuck.load(Relaxed) || self.trim_log()? {
            return Ok(());
        }
        // If it is a copy of the database that is in the way, that will soon end.
        let _no_copy = self.backing_up.lock();
        require(self.trim_log()?, libc::ENOSPC)
    }

    /// For a step of a removal that has to be one commit. On a full disk a small one can use half of the reserve.
    pub fn admit_without_commit(&self) -> Result<()> {
        match self.admit(0) {
            Err(error)
                if error.is_no_room() && !self.is_commit_urgent() && !self.is_down_to_last_reserve()? =>
            {
                Ok(())
            }
            admitted => admitted,
        }
    }

    /// Like [`Self::admit_without_data`], for a change that only alters or removes rows.
    pub fn admit_without_rows(&self) -> Result<()> {
        self.admit_without_data(|_| Ok(false))
    }

    /// Whether only the half of the reserve is left that is kept for deletions.
    pub fn is_down_to_last_reserve(&self) -> Result<bool> {
        if self.spend_credit(0) || self.db.require_writable().is_err() {
            return Ok(false);
        }
        Ok(!self.renew_credit(0, |it| it.usable() > it.wanted / 2 + it.commit.due)?)
    }

    /// How many rows one step of a long change may touch: `most`, or as many as a nearly full disk can commit.
    pub fn rows_for_a_step(&self, most: u32) -> Result<u32> {
        if self.spend_credit(0) {
            return Ok(most);
        }
        Ok((self.balance()?.usable() / 8 / ROW_COST).clamp(1, most.into()) as u32)
    }

    /// False if it is in use. No change may start meanwhile.
    pub(super) fn empty_log(&self) -> Result<bool> {
        let is_empty = self.db.truncate_log(self.room_to_copy()?)?;
        self.space.is_log_stuck.store(!is_empty, Relaxed);
        self.forget_overhead();
        Ok(is_empty)
    }

    /// Takes back what a commit has drawn from the reserve and no longer needs, before another program can.
    pub(super) fn refill_reserve(&self) -> Result<()> {
        if self.spend_credit(0) { Ok(()) } else { self.renew_credit(0, |_| true).map(drop) }
    }

    fn spend_credit(&self, bytes: u64) -> bool {
        let (credit, rows) = (&mut *self.space.credit.lock(), self.db.changed_rows());
        let left = credit.bytes.checked_sub(bytes + rows.saturating_sub(credit.rows) * ROW_COST);
        credit.bytes = left.filter(|_| self.space.reserve.held() >= credit.held).unwrap_or(0);
        credit.rows = rows;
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
        // Half, since the bytes of other writers may not have been counted yet. And if another program fills the
        // disk now, the reserve has to take it all, and still have half left.
        let bytes = (balance.room().saturating_sub(bytes) / 2).min(balance.wanted / 6);
        *self.space.credit.lock() = Credit { bytes, rows, held: self.space.reserve.held() };
        Ok(will_do(&balance))
    }

    fn balance(&self) -> Result<Balance> {
        // In the order in which written bytes move on, so that none slips past.
        let unstored = self.ingest.unstored_bytes() as u64 + self.blocks.unwritten_bytes();
        let cost = self.db.cost()?;
        let mut under_cap = self.size_cap().map_or(u64::MAX, |cap| cap.saturating_sub(self.stored_bytes()));
        // The database and its log are the only files that can grow to any size.
        if let Some(limit) = Limit::FileSize.get()
            && self.db.lock().size()?.max(cost.spent) + cost.due + 2 * MARGIN > limit
        {
            under_cap = 0;
        }
        let (held, disk) = (self.space.reserve.held(), self.disk.space(self.layout.folder())?);
        Ok(Balance {
            free: disk.free,
            held,
            wanted: (disk.total / 8).min(MAX_RESERVE),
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

    /// What the database's copy may write. It can use the margin, which writers leave free. A remote must get it, so
    /// then it can use half of the reserve too, and no cap is in its way.
    pub(super) fn room_to_copy(&self) -> Result<u64> {
        let balance = self.balance()?;
        let free = match self.has_remote() {
            true => balance.free.max(balance.usable().saturating_sub(balance.wanted / 2)),
            false => balance.free.min(balance.under_cap),
        };
        Ok(free.saturating_sub(balance.commit.due + MARGIN / 8))
    }

    /// Puts back the part of the reserve that outlasts the process, if there is room for it.
    pub fn keep_reserve(&self) {
        self.space.reserve.keep();
    }

    pub fn size_cap(&self) -> Option<u64> {
        *self.space.cap.lock()
    }

    /// Whether the cap leaves less room than the disk does.
    pub fn is_bound_by_cap(&self) -> bool {
        self.size_cap().is_some() && self.balance().is_ok_and(|balance| balance.under_cap < balance.on_disk())
    }

    /// Until the store is closed.
    pub fn set_size_cap(&self, cap: Option<u64>) {
        *self.space.cap.lock() = cap;
        self.space.credit.lock().bytes = 0;
    }

    /// What the store takes on disk, at most a moment ago.
    pub fn stored_bytes(&self) -> u64 {
        let mut overhead = self.space.overhead.lock();
        let fresh = overhead.filter(|(measured, _)| host::now() < *measured + OVERHEAD_LIFE);
        let (_, overhead) = *overhead.insert(fresh.unwrap_or_else(|| (host::now(), self.layout.overhead())));
        overhead.saturating_add(self.db.lock().totals.pack_bytes.0)
    }

    /// For when the database's files have changed, and a cap may depend on it.
    fn forget_overhead(&self) {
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
        let Some(cache) = self.pack_cache().filter(|_| room > 0) else { return Ok(room) };
        let under_cap = self.size_cap().map(|cap| cap.saturating_sub(self.stored_bytes() + MARGIN));
        Ok(under_cap.into_iter().chain(cache.room()).min().unwrap_or(REMOTE_ROOM))
    }
}
