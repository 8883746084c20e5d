//! The packs that are on the local disk only: sending them, and waiting for that.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use parking_lot::MutexGuard;

use super::PackCache;
use crate::error::{Error, Result, require};
use crate::interrupt;
use crate::progress::Progress;
use crate::remote::Kind;
use crate::store::{PackId, PackName, PackRef, pack};

/// Between two attempts, and between two looks of someone who waits.
const PAUSE: Duration = Duration::from_millis(if cfg!(test) { 10 } else { 500 });

#[derive(Default)]
pub(super) struct Outbox {
    packs: BTreeMap<PackId, Unsent>,
    bytes: u64,
    /// Those that are being sent, with their sizes.
    going: BTreeMap<PackId, u64>,
    /// A copy of the database waits for the packs up to this one.
    awaited: Option<PackId>,
    failure: Option<Failure>,
    stopped: bool,
}

/// Attempts to write to the remote, all of which failed.
struct Failure {
    first: Instant,
    last: Instant,
    cause: String,
}

#[derive(Default)]
struct Unsent {
    size: u64,
    /// Known once the pack is sealed and committed.
    name: Option<PackName>,
}

impl Outbox {
    pub(super) fn unsent(&self) -> u64 {
        self.bytes
    }

    pub(super) fn usage(&self) -> (u64, Option<String>) {
        (self.bytes, self.failure.as_ref().map(|failure| failure.cause.clone()))
    }

    /// The oldest that waits, unless `window` bytes are on their way. More would only make each one later.
    fn next(&mut self, window: u64) -> Option<(PackId, PackName)> {
        if self.going.values().sum::<u64>() >= window {
            return None;
        }
        let mut waiting = self.packs.iter().filter(|(id, _)| !self.going.contains_key(id));
        let (id, name, size) = waiting.find_map(|(id, pack)| Some((*id, pack.name?, pack.size)))?;
        self.going.insert(id, size);
        Some((id, name))
    }

    fn remove(&mut self, id: PackId) -> Option<u64> {
        let size = self.packs.remove(&id)?.size;
        self.bytes -= size;
        Some(size)
    }

    fn awaited_bytes(&self) -> u64 {
        self.awaited.map_or(0, |last| self.packs.range(..=last).map(|(_, pack)| pack.size).sum())
    }

    /// Fails if the cache is stopping, or its failure `is_final`.
    fn require_hope(&self, is_final: impl Fn(&Failure) -> bool) -> Result<()> {
        require(!self.stopped, libc::ECANCELED)?;
        self.failure
            .as_ref()
            .filter(|it| is_final(it))
            .map_or(Ok(()), |it| Err(Error::Remote(it.cause.clone())))
    }
}

impl PackCache {
    /// Notes that bytes were appended to a pack.
    pub(super) fn add_unsent(&self, id: PackId, bytes: u64) {
        let mut outbox = self.outbox.lock();
        outbox.packs.entry(id).or_default().size += bytes;
        outbox.bytes += bytes;
    }

    /// Has a pack uploaded, now that a durable commit names it.
    pub(super) fn queue_upload(&self, id: PackId, name: PackName) {
        let mut outbox = self.outbox.lock();
        let Some(pack) = outbox.packs.get_mut(&id) else { return };
        pack.name = Some(name);
        drop(outbox);
        self.outbox_changed.notify_all();
    }

    pub(super) fn withdraw(&self, id: PackId) {
        self.outbox.lock().remove(id);
        self.outbox_changed.notify_all();
    }

    pub(super) fn run_uploads(&self) {
        while let Some((id, name)) = self.next_upload() {
            let result = self.upload(id, name);
            if result.as_ref().is_err_and(Error::is_not_found) {
                // Unless it has just been freed. To wait for it would keep all other data from the remote.
                if self.outbox.lock().remove(id).is_some() {
                    log::error!(
                        "pack {name} was lost before it was uploaded; run `oncefs check` on the store"
                    );
                }
            } else if self.note(result).is_ok() {
                let size = self.outbox.lock().remove(id);
                if let Some(size) = size {
                    self.shelve(name, size);
                }
                self.make_room(0);
            } else {
                self.outbox_changed.notify_all();
                std::thread::sleep(PAUSE);
            }
            self.outbox.lock().going.remove(&id);
            self.outbox_changed.notify_all();
        }
    }

    fn next_upload(&self) -> Option<(PackId, PackName)> {
        let mut outbox = self.outbox.lock();
        while !outbox.stopped {
            match outbox.next(self.remote.bucket().up.window()) {
                None => self.outbox_changed.wait(&mut outbox),
                next => return next,
            }
        }
        None
    }

    /// Sends a pack as it is, even a damaged one: what is left of it may be the only copy.
    fn upload(&self, id: PackId, name: PackName) -> Result<()> {
        self.claim()?;
        // In the order in which a pack moves, so that a move cannot hide it.
        self.remote.upload(Kind::Pack, &name.0, || {
            self.disk
                .read(&self.layout.open_pack(id), pack::MAX_SIZE)
                .or_else(|_| self.disk.read(&self.layout.sealed_pack(name), pack::MAX_SIZE))
        })
    }

    pub(super) fn stop_uploads(&self) {
        self.outbox.lock().stopped = true;
        self.outbox_changed.notify_all();
    }

    /// Keeps track of whether writing to the remote works, and logs when that changes.
    pub fn note<T>(&self, result: Result<T>) -> Result<T> {
        if result.is_ok() {
            self.end_outage();
        }
        let (mut outbox, now) = (self.outbox.lock(), Instant::now());
        match (&result, &mut outbox.failure) {
            (Err(Error::Posix(_)), _) | (Ok(_), None) => {}
            (Ok(_), failure) => {
                *failure = None;
                log::warn!("the remote works again");
            }
            (Err(error), Some(failure)) => (failure.last, failure.cause) = (now, error.to_string()),
            (Err(error), None) => {
                outbox.failure = Some(Failure { first: now, last: now, cause: error.to_string() });
                if !outbox.stopped {
                    log::warn!("{error}; new data stays on the local disk meanwhile");
                }
            }
        }
        result
    }

    /// Repeats `attempt` until it works, or the remote has failed for `patience`.
    pub fn persist<T>(&self, patience: Duration, mut attempt: impl FnMut() -> Result<T>) -> Result<T> {
        loop {
            match attempt() {
                Err(error @ Error::Remote(_)) => drop(self.note::<()>(Err(error))),
                result => return result,
            }
            self.outbox.lock().require_hope(|failure| failure.last >= failure.first + patience)?;
            std::thread::sleep(PAUSE);
        }
    }

    /// Waits until `coming` more bytes fit in the cache, or the remote has failed for `patience`.
    /// Sealed packs go up only after a commit, which `commit` is to make. False if it has given up after `longest`.
    pub fn await_room(
        &self,
        coming: u64,
        (patience, longest): (Duration, Duration),
        commit: impl Fn() -> Result<()>,
    ) -> Result<bool> {
        let start = Instant::now();
        while !self.make_room(coming) {
            let mut outbox = self.outbox.lock();
            // The newest pack may be the open one, for which waiting would not help.
            match outbox.packs.values().nth_back(1).map(|pack| pack.name) {
                None => break,
                Some(None) => MutexGuard::unlocked(&mut outbox, &commit)?,
                Some(Some(_)) => {
                    // An upload that is under way may be the end of the failure, however long it takes.
                    let is_trying = self.remote.bucket().up.is_busy();
                    outbox.require_hope(|it| {
                        it.last >= it.first + patience && (it.last > start || !is_trying)
                    })?;
                    interrupt::require_caller()?;
                    if start.elapsed() >= longest {
                        return Ok(false);
                    }
                    self.outbox_changed.wait_for(&mut outbox, PAUSE);
                }
            }
        }
        Ok(true)
    }

    /// Whether no pack is waiting to be uploaded.
    pub fn is_idle(&self) -> bool {
        self.outbox.lock().packs.values().all(|pack| pack.name.is_none())
    }

    /// Keeps the packs up to `last` until they are uploaded, even if they are freed meanwhile.
    pub fn set_awaited(&self, last: Option<PackId>) {
        self.outbox.lock().awaited = last;
    }

    pub(super) fn is_awaited(&self, pack: PackRef) -> bool {
        let outbox = self.outbox.lock();
        outbox.awaited >= Some(pack.id) && outbox.packs.contains_key(&pack.id)
    }

    /// Waits for the awaited packs, unless the remote fails.
    pub fn await_packs(&self, progress: &Progress) -> Result<()> {
        let mut outbox = self.outbox.lock();
        let unmoved =
            |outbox: &Outbox| outbox.awaited_bytes().saturating_sub(self.remote.bucket().up.moved_so_far());
        let (mut shown, start) = (unmoved(&outbox), Instant::now());
        progress.begin_bytes("uploading packs", shown);
        while outbox.awaited_bytes() > 0 {
            self.outbox_changed.wait_for(&mut outbox, PAUSE);
            // An upload that starts over makes the bar wait, and not go back.
            let gained = shown.saturating_sub(unmoved(&outbox));
            shown -= gained;
            progress.advance(gained)?;
            outbox.require_hope(|failure| outbox.awaited_bytes() > 0 && failure.last > start)?;
        }
        Ok(())
    }
}
