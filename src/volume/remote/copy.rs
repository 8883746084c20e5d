//! Sends the store's copy of its database to the remote. The order is what makes a restore whole:
//!
//! 1. Seal the open pack, commit, and copy that very commit.
//! 2. Upload the parts that have changed, and wait for every pack that the copy names.
//! 3. Only then publish the copy.
//! 4. Only then delete from the remote what no kept copy names.

use std::collections::HashSet;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use super::super::backup::{Effort, Manifest, PartName};
use super::{Volume, behind_mark};
use crate::error::{Error, Result};
use crate::ingest::Urge;
use crate::meta::Access;
use crate::progress::Progress;
use crate::store::PackId;
use crate::store::remote::{self, Keep, Kind, Name, PackCache};

/// The age of a commit at which it is copied, beyond a second for each 8 MiB of the database.
const COPY_INTERVAL: u64 = 120;
/// How often a store that is ahead of its remote checks that it is still the writer.
pub(super) const LOOK_INTERVAL: Duration = Duration::from_secs(15);
/// How long a copy is kept once there is a newer one, for the machines that read from it.
const GRACE: Duration = Duration::from_secs(3600);
/// How long a command waits for a remote that fails.
const PATIENCE: Duration = Duration::from_millis(if cfg!(test) { 100 } else { 20_000 });
const PART_UPLOADS: usize = 4;

pub(super) fn remote_name(part: &PartName) -> Name {
    std::array::from_fn(|at| part.get(at).copied().unwrap_or(0))
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Sending {
    Changes,
    /// Every part, since some on the remote are bad.
    Everything,
    /// The changes, after which another store may write.
    Last,
}

impl Volume {
    /// The body of the thread that keeps the remote's copy fresh.
    pub fn run_uplink(&self) {
        let Some(cache) = self.pack_cache() else { return };
        let mut collection_due = Instant::now();
        while self.uplink.bell.wait() && self.db.failure().is_none() {
            match self.uplink_round(cache, &mut collection_due, &self.uplink.progress) {
                // While packs are waiting, their uploads tell whether the remote works.
                Ok(()) if cache.is_idle() => drop(cache.note(Ok(()))),
                Ok(()) | Err(Error::Posix(libc::ECANCELED)) => {}
                Err(error @ Error::Stale(_)) => {
                    // What was acknowledged stays readable here.
                    let _ = self.sync(Urge::Flush);
                    self.db.halt(&error);
                }
                failed => {
                    let _ = cache.note(failed);
                    self.uplink.bell.ring_in(LOOK_INTERVAL / 3);
                }
            }
        }
    }

    fn uplink_round(
        &self,
        cache: &PackCache,
        collection_due: &mut Instant,
        progress: &Progress,
    ) -> Result<()> {
        self.greet(cache)?;
        let interval = COPY_INTERVAL + (self.db.lock().size()? >> 23);
        let lag = || self.uplink.lag.lock().seconds();
        if lag().is_some_and(|seconds| seconds >= interval) {
            self.send(cache, Sending::Changes, progress)?;
        }
        if lag().is_some() {
            self.uplink.bell.ring_in(LOOK_INTERVAL);
        }
        if *collection_due <= Instant::now() {
            *collection_due = Instant::now() + GRACE / 4;
            if cache.remote.collect(Keep::Recent(GRACE))?.kept_states <= 1 {
                return Ok(());
            }
        }
        self.uplink.bell.ring_in(collection_due.saturating_duration_since(Instant::now()));
        Ok(())
    }

    /// Fails unless the remote answers, and this store is its writer.
    fn greet(&self, cache: &PackCache) -> Result<()> {
        if !self.uplink.is_claimed.load(Relaxed) {
            cache.remote.claim(self.uplink.take_over)?;
            self.uplink.is_claimed.store(true, Relaxed);
        }
        Ok(cache.remote.expect_newest()?)
    }

    /// Returns once a restore would get all that has been acknowledged.
    pub(super) fn catch_up(&self, cache: &PackCache, what: Sending, progress: &Progress) -> Result<()> {
        progress.begin("waiting for the remote", 0);
        self.sync(Urge::Flush)?;
        cache.persist(PATIENCE, || {
            progress.advance(0)?;
            self.greet(cache)?;
            while !self.send(cache, what, progress)? {
                progress.advance(0)?;
                std::thread::sleep(Duration::from_millis(100));
            }
            Ok(())
        })
    }

    /// Brings the remote up to date, and deletes from it all but the newest copy and what that names.
    pub fn collect_remote(&self, progress: &Progress) -> Result<()> {
        let Some(cache) = self.pack_cache() else { return Ok(()) };
        self.catch_up(cache, Sending::Changes, progress)?;
        progress.begin("deleting from the remote", 0);
        Ok(cache.remote.collect(Keep::Newest).map(drop)?)
    }

    /// Brings the remote up to date, and leaves it free for another store. Nothing may change after it.
    pub fn leave_remote(&self, progress: &Progress) -> Result<()> {
        let Some(cache) = self.pack_cache().filter(|_| self.db.access() == Access::ReadWrite) else {
            return Ok(());
        };
        self.catch_up(cache, Sending::Last, progress).map_err(|error| match error {
            Error::Remote(cause) => Error::Remote(format!(
                "everything is safe on the local disk, but not on the remote: {cause}. Mount the store again to \
                 send the rest"
            )),
            error => error,
        })?;
        self.disk.remove(&behind_mark(&self.layout))?;
        if let Err(error) = cache.remote.collect(Keep::Recent(GRACE)) {
            log::warn!("everything is on the remote, but deleting old copies failed: {error}");
        }
        Ok(())
    }

    pub fn stop_uplink(&self) {
        self.uplink.progress.cancel();
        self.uplink.bell.stop();
    }

    /// False if it has to wait for a scan of the database to end.
    fn send(&self, cache: &PackCache, what: Sending, progress: &Progress) -> Result<bool> {
        let _sending = self.uplink.sending.lock();
        let is_behind = self.uplink.lag.lock().seconds().is_some();
        if is_behind || what == Sending::Everything {
            let sent = self.send_new_copy(cache, what, progress);
            cache.set_awaited(None);
            // Freed packs may have waited for it.
            self.db.commit_soon();
            return sent;
        }
        if what == Sending::Last {
            cache.remote.publish(cache.remote.copy(), false, |_, _| true)?;
        }
        Ok(true)
    }

    fn send_new_copy(&self, cache: &PackCache, what: Sending, progress: &Progress) -> Result<bool> {
        progress.begin("copying the database", 0);
        let backing_up = self.backing_up.lock();
        let mut dead = HashSet::new();
        let Some(manifest) =
            self.back_up(Effort::Usual, || self.blocks.seal(), || self.sort_packs(cache, &mut dead))?
        else {
            return Ok(false);
        };
        self.send_parts(cache, &manifest, what, progress)?;
        drop(backing_up);
        cache.await_packs(progress)?;

        let parts: HashSet<Name> = manifest.names().map(|part| remote_name(&part)).collect();
        if Manifest::decode(&cache.remote.copy().manifest).is_some_and(|old| old.format != manifest.format) {
            cache.remote.raise_format()?;
        }
        let copy = remote::Copy { manifest: manifest.encode(), copied_at: manifest.created.seconds as u64 };
        cache.remote.publish(copy, what != Sending::Last, |kind, name| match kind {
            Kind::Part => parts.contains(name),
            Kind::Pack => !dead.contains(name),
        })?;
        self.uplink.lag.lock().sending = None;
        cache.note(Ok(true))
    }

    /// Runs right after the commit that is copied, before any other. A pack is uploaded only after a
    /// commit has named it, so one that is on the remote and not in this commit is dead.
    fn sort_packs(&self, cache: &PackCache, dead: &mut HashSet<Name>) -> Result<()> {
        dead.extend(cache.remote.names(Kind::Pack));
        let packs = self.db.view()?.packs(PackId(0), u32::MAX)?;
        for name in packs.iter().filter_map(|it| it.pack.name) {
            dead.remove(&name.0);
        }
        cache.set_awaited(packs.last().map(|it| it.pack.id));
        let lag = &mut *self.uplink.lag.lock();
        lag.sending = lag.sending.or(lag.uncopied);
        lag.uncopied = None;
        Ok(())
    }

    fn send_parts(
        &self,
        cache: &PackCache,
        manifest: &Manifest,
        what: Sending,
        progress: &Progress,
    ) -> Result<()> {
        let is_due = |part: &PartName| {
            what == Sending::Everything || cache.remote.length(Kind::Part, &remote_name(part)).is_none()
        };
        let due: Vec<PartName> = Vec::from_iter(manifest.names().filter(is_due).collect::<HashSet<_>>());
        progress.begin("uploading the database", due.len() as u64);
        let send = |part: &PartName| {
            cache.remote.upload(Kind::Part, &remote_name(part), || self.stored_part(part))?;
            progress.advance(1)
        };
        std::thread::scope(|scope| {
            let shares = due.chunks(due.len().div_ceil(PART_UPLOADS).max(1));
            let threads: Vec<_> =
                shares.map(|share| scope.spawn(|| share.iter().try_for_each(send))).collect();
            threads.into_iter().try_for_each(|thread| thread.join().expect("an upload does not panic"))
        })
    }
}
