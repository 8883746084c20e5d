//! The pack folder as a cache of a remote: packs go up once they are committed, and come back in pieces.
//!
//! It runs threads of its own, and only a store that has a remote has one. `fetches` is locked before `shelf`,
//! and no other two of its locks are ever held together.

mod ahead;
mod fetch;
mod piece;
mod queue;
mod room;
mod shelf;
mod upload;

use std::ops::Deref;
use std::sync::Arc;
use std::thread::{self, JoinHandle};

use parking_lot::{Condvar, Mutex};

use self::fetch::Fetches;
pub use self::piece::Pieces;
use self::room::Gauge;
use self::shelf::Shelf;
use self::upload::Outbox;
use super::Remote;
use crate::error::{IoContext, Result};
use crate::store::{Backing, Disk, Layout, PackId, PackName, PackRef, Span, Wait};

/// The most requests at once. The link's speed decides how many of them are used.
const FETCHERS: usize = 16;

/// What a store that may be changed brings.
#[derive(Clone, Copy, Default)]
pub struct Writer {
    /// The most packs that go up at once.
    pub uploaders: usize,
    pub take_over: bool,
    /// Whether it has claimed the remote since it was opened.
    pub has_claimed: bool,
}

pub struct PackCache {
    pub remote: Remote,
    layout: Layout,
    disk: Disk,
    /// Held while claiming.
    writer: Mutex<Writer>,
    shelf: Mutex<Shelf>,
    outbox: Mutex<Outbox>,
    outbox_changed: Condvar,
    fetches: Mutex<Fetches>,
    fetch_queued: Condvar,
    fetched: Condvar,
    gauge: Arc<Gauge>,
}

/// A cache with its threads, which end when it is dropped.
pub struct RunningCache {
    cache: Arc<PackCache>,
    threads: Vec<JoinHandle<()>>,
}

/// Where the bytes of the packs are.
#[derive(Clone, Debug)]
pub struct Usage {
    /// On the local disk only.
    pub unsent: u64,
    /// On both.
    pub cached: u64,
    pub limit: u64,
    /// Why the remote cannot be used just now.
    pub failure: Option<String>,
}

impl PackCache {
    /// `packs` are those of the database, with their sizes. With no `limit`, the cache keeps the size it has.
    pub fn start(
        remote: Remote,
        (layout, disk): (&Layout, &Disk),
        packs: impl Iterator<Item = (PackRef, u64)>,
        limit: Option<u64>,
        writer: Writer,
    ) -> Result<RunningCache> {
        let cache = Arc::new(Self {
            remote,
            layout: layout.clone(),
            disk: disk.clone(),
            writer: Mutex::new(writer),
            fetched: Condvar::new(),
            shelf: Mutex::default(),
            outbox: Mutex::default(),
            outbox_changed: Condvar::new(),
            fetches: Mutex::default(),
            fetch_queued: Condvar::new(),
            gauge: Arc::default(),
        });
        cache.take_stock(packs, limit);
        let mut running = RunningCache { cache, threads: Vec::new() };
        let fetch: fn(&Self) = Self::run_fetches;
        for (name, body, count) in
            [("fetch", fetch, FETCHERS), ("upload", Self::run_uploads, writer.uploaders)]
        {
            for _ in 0..count {
                let cache = Arc::clone(&running.cache);
                let thread = thread::Builder::new().name(name.into()).spawn(move || body(&cache));
                running.threads.push(thread.at("start a thread for", layout.root())?);
            }
        }
        Ok(running)
    }

    /// Makes this store the remote's writer, unless it is that already.
    pub fn claim(&self) -> Result<()> {
        let mut writer = self.writer.lock();
        if !writer.has_claimed {
            self.remote.claim(writer.take_over)?;
            writer.has_claimed = true;
        }
        Ok(())
    }

    pub fn usage(&self) -> Usage {
        let (cached, limit) = self.shelf.lock().usage();
        let (unsent, failure) = self.outbox.lock().usage();
        Usage { unsent, cached, limit, failure: failure.or_else(|| self.outage().map(|it| it.to_string())) }
    }

    /// What a remote in a folder can take beyond what waits to be sent. `None` for any other, which does not tell.
    pub fn room(&self) -> Option<u64> {
        let free = self.gauge.read(self.remote.location().folder()?);
        Some(free.saturating_sub(self.outbox.lock().unsent()))
    }

    /// Ends every request and every wait, now and from now on.
    pub fn hang_up(&self) {
        self.stop_uploads();
        self.stop_fetches();
        self.remote.bucket().hang_up();
    }
}

impl Backing for PackCache {
    fn grew(&self, id: PackId, bytes: u64) {
        self.add_unsent(id, bytes);
    }

    fn committed(&self, id: PackId, name: PackName) {
        self.queue_upload(id, name);
    }

    fn used(&self, pack: PackRef) {
        if let Some(name) = pack.name {
            self.touch(name);
        }
    }

    fn removed(&self, pack: PackRef) {
        self.withdraw(pack.id);
        if let Some(name) = pack.name {
            self.unshelve(name);
        }
    }

    fn holds(&self, pack: PackRef) -> bool {
        pack.name.is_some_and(|name| self.has_uploaded(name))
    }

    fn awaits(&self, pack: PackRef) -> bool {
        self.is_awaited(pack)
    }

    fn read(&self, span: Span) -> Result<Vec<u8>> {
        self.read_through(span)
    }

    fn read_afresh(&self, span: Span) -> Result<Option<Vec<u8>>> {
        self.read_past(span)
    }

    fn salvage(&self, span: Span, out: &mut [u8]) -> Result<()> {
        self.locate(span).map_or(Ok(()), |wanted| self.read_what_opens(&wanted, wanted.range.clone(), out))
    }

    fn prefetch(&self, spans: &[Span]) {
        self.fetch_soon(spans);
    }

    fn is_at_hand(&self, span: Span, wait: Wait) -> bool {
        self.is_near(span, wait)
    }
}

impl RunningCache {
    pub fn backing(&self) -> Arc<dyn Backing> {
        self.cache.clone()
    }
}

impl Deref for RunningCache {
    type Target = PackCache;

    fn deref(&self) -> &PackCache {
        &self.cache
    }
}

impl Drop for RunningCache {
    fn drop(&mut self) {
        self.hang_up();
        for thread in self.threads.drain(..) {
            assert!(thread.join().is_ok() || thread::panicking(), "a thread of the cache panicked");
        }
    }
}
