//! A store that has a remote: becoming its writer, holding writers back, and saying how far it is behind.

mod check;
mod copy;
mod pending;
mod restore;
mod setup;

use std::collections::BTreeMap;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use serde::{Deserialize, Serialize};

pub use self::check::Inventory;
pub use self::pending::Pending;
pub use self::setup::require_remote;
use super::{Options, Volume};
use crate::bell::Bell;
use crate::error::{Error, Result};
use crate::host::Mutex;
use crate::ingest::FlushReason;
use crate::meta::{Access, Meta, Time};
use crate::progress::Progress;
use crate::remote::{self, PackCache, Remote, RunningCache, Writer};
use crate::store::{Backing, Disk, Layout, PackId, PackRef, Reserve};

const BEHIND: &str = "behind";
/// How long a writer who has filled the cache waits for a remote that fails.
const WRITE_PATIENCE: Duration = Duration::from_millis(if cfg!(test) { 100 } else { 30_000 });

/// What a volume keeps about its remote. It stays idle if there is none.
#[derive(Default)]
pub(super) struct Uplink {
    cache: Option<RunningCache>,
    /// Set for a restored store until a file or a snapshot changes. Meanwhile it leaves the remote alone, so
    /// that to try out a backup does not make the real store stale.
    is_only_reading: AtomicBool,
    /// Then it sends nothing.
    is_rehearsal: bool,
    /// Rings when there may be something to send or to collect.
    bell: Bell,
    /// Of the thread that the bell wakes.
    progress: Progress,
    /// Held while a copy of the database is made and sent. It is taken before every other lock.
    pending: Mutex<Option<Pending>>,
    lag: Mutex<Lag>,
}

/// When the oldest commit was made that the remote lacks, in seconds since 1970.
#[derive(Clone, Copy, Default)]
struct Lag {
    /// Of those in a copy that has not arrived.
    sending: Option<i64>,
    /// Of those since.
    uncopied: Option<i64>,
}

impl Lag {
    fn seconds(self) -> Option<u64> {
        self.sending.or(self.uncopied).map(|since| Time::now().seconds.saturating_sub(since).max(0) as u64)
    }
}

/// The names of these fields are those of `stats --json`, and stay as they are.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct RemoteStats {
    pub url: String,
    pub encrypted: bool,
    /// The bytes of packs that are on the local disk only.
    pub pending_bytes: u64,
    /// The age of the oldest commit that a restore would not get; `None` if it would get all.
    pub behind_seconds: Option<u64>,
    /// When the database that a restore would get was copied, in seconds since 1970.
    pub copied_at: u64,
    /// The bytes of packs that are on both.
    pub cached_bytes: u64,
    /// Only for a mounted store.
    pub cache_size: Option<u64>,
    /// Why the remote cannot be used just now.
    pub failure: Option<String>,
}

/// A file that is there whenever the store may hold something that the remote lacks.
fn behind_mark(layout: &Layout) -> PathBuf {
    layout.remote().join(BEHIND)
}

/// The oldest that a change can be which the remote lacks.
fn behind_since(layout: &Layout, remote: &Remote) -> i64 {
    let marked = std::fs::metadata(behind_mark(layout)).map_or(0, |mark| mark.mtime());
    marked.max(remote.copy().copied_at as i64)
}

/// Claims the remote for a store that `is_writer`, and for any other makes sure that it could. True if it
/// has claimed.
fn claim_or_check(remote: &Remote, is_writer: bool, take_over: bool) -> Result<bool> {
    match if is_writer { remote.claim(take_over) } else { remote.expect_claimable(take_over) } {
        Ok(()) => Ok(is_writer),
        // A restored store cannot know that the other has stopped, and the claim would only fail later.
        Err(error @ remote::Error::Unavailable { .. }) if remote.expect_unheld().is_ok() => {
            log::warn!("{error}; going on with what is cached");
            Ok(false)
        }
        Err(error) => Err(error.into()),
    }
}

/// The copy that was pending when the store was last open. The freed packs that it needs join `packs`.
fn resume_copy(
    (layout, disk): (&Layout, &Disk),
    meta: &Meta,
    remote: &Remote,
    packs: &mut BTreeMap<PackId, (PackRef, u64)>,
) -> Result<Option<Pending>> {
    let freed = meta.freed_packs(u32::MAX)?;
    let size_of = |pack: PackRef| match packs.get(&pack.id) {
        Some((known, size)) => (*known == pack).then_some(*size),
        None => Some(layout.sealed_pack(pack.name.filter(|_| freed.contains(&pack))?).metadata().ok()?.len()),
    };
    let pending = Pending::load((layout, disk), remote, |pack| size_of(pack).is_some());
    let unsent = pending.iter().flat_map(|pending| &pending.unsent);
    let needed: Vec<_> = unsent.filter_map(|pack| Some((pack.id, (*pack, size_of(*pack)?)))).collect();
    packs.extend(needed);
    Ok(pending)
}

impl Options {
    /// Only a mount says how large its cache may be.
    fn is_mount(&self) -> bool {
        self.cache_size.is_some()
    }
}

impl Uplink {
    pub(super) fn open(
        layout: &Layout,
        meta: &Meta,
        options: &Options,
        reserve: &Arc<Reserve>,
    ) -> Result<Self> {
        // Either may be lost. Taken for a local store, it would seem to have lost its packs.
        if !meta.has_remote()? && !layout.remote().exists() {
            if options.take_over {
                return Err(Error::Refused(
                    "`take_over` is for a store that has a remote; leave it out".into(),
                ));
            }
            return Ok(Self::default());
        }
        let remote = Remote::open(&layout.remote())?.kept_on(&options.disk, reserve);
        if let Some(rate) = options.upload_limit {
            remote.limit_uploads(rate);
        }
        let is_behind = behind_mark(layout).exists();
        let mut lag = Lag { sending: None, uncopied: is_behind.then(|| behind_since(layout, &remote)) };
        let packs = meta.packs(PackId(0), u32::MAX)?;
        let mut packs: BTreeMap<_, _> =
            packs.into_iter().map(|it| (it.pack.id, (it.pack, it.size))).collect();
        let (mut uplink, mut writer, mut pending) = (Self::default(), Writer::default(), None);

        if options.is_rehearsal {
            uplink.is_rehearsal = true;
        } else if options.access == Access::ReadWrite {
            let is_writer = is_behind || options.take_over || remote.has_written();
            // `init` claims with its first copy, and so leaves a place that it can go on with if it fails.
            let has_claimed = (remote.is_blank() && packs.is_empty())
                || claim_or_check(&remote, is_writer, options.take_over)?;
            writer =
                Writer { uploaders: options.budget.uploads(), take_over: options.take_over, has_claimed };
            *uplink.is_only_reading.get_mut() = !is_writer;
            if is_writer {
                if !is_behind {
                    reserve.spend_on(|| options.disk.replace(&behind_mark(layout), b""))?;
                }
                uplink.bell.ring();
            }
            pending = resume_copy((layout, &options.disk), meta, &remote, &mut packs)?;
        } else if options.is_mount() {
            remote.expect_access()?;
        }
        let cache = PackCache::start(
            remote,
            (layout, &options.disk),
            packs.into_values(),
            options.cache_size,
            writer,
        )?;
        if let Some(pending) = &pending {
            cache.set_awaited(pending.last_pack());
            lag = Lag { sending: lag.uncopied, uncopied: Some(pending.manifest.created.seconds) };
        }
        Ok(Self { cache: Some(cache), lag: Mutex::new(lag), pending: Mutex::new(pending), ..uplink })
    }

    pub(super) fn backing(&self) -> Option<Arc<dyn Backing>> {
        self.cache.as_ref().map(RunningCache::backing)
    }
}

impl Volume {
    pub fn pack_cache(&self) -> Option<&PackCache> {
        self.uplink.cache.as_deref()
    }

    pub fn has_remote(&self) -> bool {
        self.uplink.cache.is_some()
    }

    /// Ends every request to the remote and every wait for it, now and from now on.
    pub fn hang_up(&self) {
        if let Some(cache) = self.pack_cache() {
            cache.hang_up();
        }
    }

    /// While it is, the store does no upkeep either: that would be a change, and would download packs.
    pub fn is_only_reading(&self) -> bool {
        self.uplink.is_only_reading.load(Relaxed)
    }

    /// The same, with the edits counted that wait for a commit.
    pub fn stays_a_reader(&self) -> Result<bool> {
        if self.is_only_reading() {
            self.sync(FlushReason::Flush)?;
        }
        Ok(self.is_only_reading())
    }

    /// Comes before a commit is written, so that no crash can hide an edit from the next mount.
    pub(super) fn note_edits(&self) -> Result<()> {
        if self.is_only_reading() && self.db.lock().edited.is_some() {
            self.stop_only_reading()
        } else {
            Ok(())
        }
    }

    fn stop_only_reading(&self) -> Result<()> {
        // Its lock keeps two threads from writing the mark at once.
        let mut lag = self.uplink.lag.lock();
        if self.is_only_reading() {
            self.space.spend_reserve_on(|| self.disk.replace(&behind_mark(&self.layout), b""))?;
            self.uplink.is_only_reading.store(false, Relaxed);
            lag.uncopied = Some(Time::now().seconds);
            self.uplink.bell.ring();
        }
        Ok(())
    }

    pub(super) fn note_commit(&self) {
        if self.has_remote() && !self.is_only_reading() {
            self.uplink.lag.lock().uncopied.get_or_insert(Time::now().seconds);
            self.uplink.bell.ring_in(copy::LOOK_INTERVAL);
        }
    }

    /// Makes a writer that has outrun the uploads wait. Call it holding no lock.
    pub fn await_uploads(&self, bytes: u64) -> Result<()> {
        self.await_uploads_for(bytes, Duration::MAX).map(drop)
    }

    /// The same, but it gives up after `longest`, and then says false.
    pub fn await_uploads_for(&self, bytes: u64, longest: Duration) -> Result<bool> {
        let Some(cache) = self.pack_cache() else { return Ok(true) };
        let commit = || self.sync(FlushReason::Flush);
        match cache.await_room(bytes + self.ingest.unstored_bytes() as u64, (WRITE_PATIENCE, longest), commit)
        {
            Err(Error::Remote(cause)) => Err(Error::CacheFull(cause)),
            result => result,
        }
    }

    pub fn remote_stats(&self, is_mounted: bool) -> Option<RemoteStats> {
        let cache = self.pack_cache()?;
        let usage = cache.usage();
        Some(RemoteStats {
            url: cache.remote.location().to_string(),
            encrypted: cache.remote.is_encrypted(),
            pending_bytes: usage.unsent,
            behind_seconds: self.uplink.lag.lock().seconds(),
            copied_at: cache.remote.copy().copied_at,
            cached_bytes: usage.cached,
            cache_size: is_mounted.then_some(usage.limit),
            failure: usage.failure,
        })
    }
}
