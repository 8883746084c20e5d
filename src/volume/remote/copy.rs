//! Sends the store's copy of its database to the remote. The order is what makes a restore whole:
//!
//! 1. Seal the open pack, commit, and copy that very commit.
//! 2. Upload the parts that have changed, and wait for every pack that the copy names.
//! 3. Only then publish the copy.
//! 4. Only then delete from the remote what no kept copy names.

use std::collections::HashSet;
use std::time::{Duration, Instant};

use super::super::backup::Effort;
use super::pending::{Pending, remote_name};
use super::{Volume, behind_mark};
use crate::error::{Error, Result};
use crate::host;
use crate::ingest::FlushReason;
use crate::meta::Access;
use crate::meta::backup::{Manifest, PartName};
use crate::progress::Progress;
use crate::remote::{Keep, Kind, Name, PackCache};
use crate::store::{PackId, PackRef};

/// The age of a commit at which it is copied, in seconds.
const COPY_INTERVAL: u64 = 120;
/// After a copy, the next waits this many times as long as its parts took. That leaves the link to the packs.
const REST: u32 = 4;
/// How often a store that is ahead of its remote checks that it is still the writer.
pub(super) const LOOK_INTERVAL: Duration = Duration::from_secs(15);
/// How long a copy is kept once there is a newer one, for the machines that read from it.
const GRACE: Duration = Duration::from_secs(3600);
/// How long a command waits for a remote that fails.
const PATIENCE: Duration = Duration::from_millis(if cfg!(test) { 100 } else { 20_000 });

/// When the thread that keeps the remote's copy fresh may next do what.
struct Schedule {
    collection: Instant,
    copy: Instant,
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
        let mut schedule = Schedule { collection: host::now(), copy: host::now() };
        while self.uplink.bell.wait() && self.db.failure().is_none() {
            match self.uplink_round(cache, &mut schedule, &self.uplink.progress) {
                // While packs are waiting, their uploads tell whether the remote works. `note` only hands the result back.
                Ok(()) if cache.is_idle() => drop(cache.note(Ok(()))),
                Ok(()) | Err(Error::Posix(libc::ECANCELED)) => {}
                Err(error @ Error::Stale(_)) => {
                    // What was acknowledged stays readable here.
                    if let Err(error) = self.sync(FlushReason::Flush) {
                        log::error!("the latest changes cannot be committed: {error}");
                    }
                    self.db.halt(&error);
                }
                failed => {
                    // That logs a failure of the remote. Whatever has failed, the next round tries again.
                    let _ = cache.note(failed);
                    self.uplink.bell.ring_in(LOOK_INTERVAL / 3);
                }
            }
        }
    }

    fn uplink_round(&self, cache: &PackCache, schedule: &mut Schedule, progress: &Progress) -> Result<()> {
        self.be_writer(cache)?;
        let lag = || self.uplink.lag.lock().seconds();
        let mut pending = self.uplink.pending.lock();
        let interval = if cache.remote.has_copy() { COPY_INTERVAL } else { 0 };
        if pending.is_none() && lag() >= Some(interval) && schedule.copy <= host::now() {
            let began = host::now();
            *pending = self.prepare_copy(cache, Sending::Changes, progress)?;
            schedule.copy = host::now() + REST * (host::now() - began);
        }
        self.publish_pending(cache, &mut pending, true, progress)?;
        drop(pending);
        if lag().is_some() {
            self.uplink.bell.ring_in(LOOK_INTERVAL);
        }
        if schedule.collection <= host::now() {
            schedule.collection = host::now() + GRACE / 4;
            if cache.remote.collect(Keep::Recent(GRACE))?.kept_states <= 1 {
                return Ok(());
            }
        }
        self.uplink.bell.ring_in(schedule.collection.saturating_duration_since(host::now()));
        Ok(())
    }

    /// Fails unless the remote answers, and this store is its writer.
    fn be_writer(&self, cache: &PackCache) -> Result<()> {
        cache.claim()?;
        Ok(cache.remote.expect_writer()?)
    }

    /// Returns once a restore would get all that has been acknowledged.
    pub(super) fn catch_up(&self, cache: &PackCache, what: Sending, progress: &Progress) -> Result<()> {
        if self.uplink.is_rehearsal {
            return Ok(());
        }
        progress.begin("waiting for the remote", 0);
        self.stop_only_reading()?;
        self.sync(FlushReason::Flush)?;
        let (pending, held, mut is_copied) = (&mut *self.uplink.pending.lock(), what != Sending::Last, false);
        cache.persist(PATIENCE, || {
            progress.advance(0)?;
            self.be_writer(cache)?;
            while !is_copied {
                self.publish_pending(cache, pending, true, progress)?;
                if what != Sending::Everything && self.uplink.lag.lock().seconds().is_none() {
                    return if held {
                        Ok(())
                    } else {
                        Ok(cache.remote.publish(cache.remote.copy(), false, |_, _| true)?)
                    };
                }
                *pending = self.prepare_copy(cache, what, progress)?;
                is_copied = pending.is_some();
                if !is_copied {
                    host::sleep(Duration::from_millis(100));
                }
                progress.advance(0)?;
            }
            self.publish_pending(cache, pending, held, progress)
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
    pub fn release_remote(&self, progress: &Progress) -> Result<()> {
        let Some(cache) = self.pack_cache().filter(|_| self.db.access() == Access::ReadWrite) else {
            return Ok(());
        };
        self.sync(FlushReason::Flush)?;
        if self.is_only_reading() || self.uplink.is_rehearsal {
            return Ok(());
        }
        self.catch_up(cache, Sending::Last, progress).map_err(|error| match error {
            Error::Remote(cause) => Error::Remote(format!(
                "everything is safe on the local disk, but not on the remote: {cause}. Mount the store again to \
                 send the rest"
            )),
            error if error.is_no_room() => Error::Remote(
                "everything is safe on the local disk, but there is no room on it for the copy of the database that \
                 the remote needs. Free some space, and mount the store again to send the rest".into()
            ),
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

    /// Makes a copy and uploads its parts. `None` if it has to wait for a scan of the database to end.
    fn prepare_copy(&self, cache: &PackCache, what: Sending, progress: &Progress) -> Result<Option<Pending>> {
        progress.begin("copying the database", 0);
        Pending::remove(&self.layout, &self.disk)?;
        let _backing_up = self.backing_up.lock();
        let (mut unsent, mut dead) = (Vec::new(), HashSet::new());
        let prepare = || {
            let sort = || self.sort_packs(cache, &mut unsent, &mut dead);
            let Some(manifest) = self.back_up(Effort::Usual, || self.blocks.seal(), sort)? else {
                return Ok(None);
            };
            self.send_parts(cache, &manifest, what, progress)?;
            let pending = Pending { manifest, unsent, dead };
            self.space.spend_reserve_on(|| pending.save(&self.layout, &self.disk)).map(|()| Some(pending))
        };
        prepare().inspect_err(|_| self.stop_awaiting(cache))
    }

    /// `held` says whether this store will go on writing. If this fails, the copy is still pending.
    fn publish_pending(
        &self,
        cache: &PackCache,
        pending: &mut Option<Pending>,
        held: bool,
        progress: &Progress,
    ) -> Result<()> {
        let Some(copy) = pending else { return Ok(()) };
        cache.await_packs(progress)?;
        let parts: HashSet<Name> = copy.manifest.names().map(|part| remote_name(&part)).collect();
        cache.remote.publish(copy.copy(), held, |kind, name| match kind {
            Kind::Part => parts.contains(name),
            Kind::Pack => !copy.dead.contains(name),
        })?;
        *pending = None;
        self.uplink.lag.lock().sending = None;
        self.stop_awaiting(cache);
        cache.note(Pending::remove(&self.layout, &self.disk))
    }

    fn stop_awaiting(&self, cache: &PackCache) {
        cache.set_awaited(None);
        // Freed packs may have waited for it.
        self.db.commit_soon();
    }

    /// Runs right after the commit that is copied, before any other. A pack is uploaded only after a
    /// commit has named it, so one that is on the remote and not in this commit is dead.
    fn sort_packs(
        &self,
        cache: &PackCache,
        unsent: &mut Vec<PackRef>,
        dead: &mut HashSet<Name>,
    ) -> Result<()> {
        dead.extend(cache.remote.names(Kind::Pack));
        for pack in self.db.view()?.packs(PackId(0), u32::MAX)?.into_iter().map(|it| it.pack) {
            if pack.name.is_some_and(|name| !dead.remove(&name.0)) {
                unsent.push(pack);
            }
        }
        cache.set_awaited(unsent.last().map(|pack| pack.id));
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
        let remote = &cache.remote;
        if what == Sending::Everything {
            remote.forget_base()?;
        }
        let is_due = |part: &PartName| {
            what == Sending::Everything || remote.length(Kind::Part, &remote_name(part)).is_none()
        };
        let due: Vec<PartName> = Vec::from_iter(manifest.names().filter(is_due).collect::<HashSet<_>>());
        progress.begin("uploading the database", due.len() as u64);
        remote.upload_each(&due, |part| {
            remote.upload(Kind::Part, &remote_name(part), || self.stored_part(part))?;
            progress.advance(1)
        })
    }
}
