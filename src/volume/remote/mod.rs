//! A store that has a remote: becoming its writer, holding writers back, and saying how far it is behind.

mod check;
mod copy;
mod setup;

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

pub use check::Survey;

use super::{Options, Volume};
use crate::bell::Bell;
use crate::error::{Error, Result};
use crate::ingest::Urge;
use crate::meta::{Access, Meta, Time};
use crate::progress::Progress;
use crate::store::remote::{self, PackCache, Remote, RunningCache};
use crate::store::{Backing, Layout, PackId};

/// How long a writer who has filled the cache waits for a remote that fails.
const WRITE_PATIENCE: Duration = Duration::from_millis(if cfg!(test) { 100 } else { 30_000 });

/// What a volume keeps about its remote. It stays idle if there is none.
#[derive(Default)]
pub(super) struct Uplink {
    cache: Option<RunningCache>,
    take_over: bool,
    is_claimed: AtomicBool,
    /// Rings when there may be something to send or to collect.
    bell: Bell,
    /// Of the thread that the bell wakes.
    progress: Progress,
    /// Held while a copy of the database is made and sent. It is taken before every other lock.
    sending: Mutex<()>,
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
    layout.remote().join("behind")
}

impl Uplink {
    pub(super) fn open(layout: &Layout, meta: &Meta, options: &Options) -> Result<Self> {
        // Either may be lost. Taken for a local store, it would seem to have lost its packs.
        if !meta.has_remote()? && !layout.remote().exists() {
            if options.take_over {
                return Err(Error::Refused(
                    "`take_over` is for a store that has a remote; leave it out".into(),
                ));
            }
            return Ok(Self::default());
        }
        let remote = Remote::open(&layout.remote())?;
        let uncopied = behind_mark(layout).exists().then(|| remote.copy().copied_at as i64);
        let lag = Mutex::new(Lag { sending: None, uncopied });
        let uplink = Self { take_over: options.take_over, lag, ..Self::default() };
        let mut uploaders = 0;
        if options.access == Access::ReadWrite {
            uploaders = options.budget.uploads();
            match remote.claim(options.take_over) {
                Ok(()) => uplink.is_claimed.store(true, Relaxed),
                // A restored store cannot know that the other has stopped, and the claim would only fail later.
                Err(error @ remote::Error::Unavailable { .. }) if remote.holder().is_none() => {
                    log::warn!("{error}; going on with what is cached");
                }
                Err(error) => return Err(error.into()),
            }
            options.disk.replace(&behind_mark(layout), b"")?;
            uplink.bell.ring();
        }
        let packs = meta.packs(PackId(0), u32::MAX)?.into_iter().map(|it| (it.pack, it.size));
        let cache = PackCache::start(remote, (layout, &options.disk), packs, options.cache_size, uploaders)?;
        Ok(Self { cache: Some(cache), ..uplink })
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

    pub(super) fn note_commit(&self) {
        if self.pack_cache().is_some() {
            self.uplink.lag.lock().uncopied.get_or_insert(Time::now().seconds);
            self.uplink.bell.ring_in(copy::LOOK_INTERVAL);
        }
    }

    /// Makes a writer that has outrun the uploads wait. Call it holding no lock.
    pub fn await_uploads(&self, bytes: u64) -> Result<()> {
        let Some(cache) = self.pack_cache() else { return Ok(()) };
        let commit = || self.sync(Urge::Flush);
        match cache.await_room(bytes + self.ingest.unstored_bytes() as u64, WRITE_PATIENCE, commit) {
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
