//! Reading packs that are not local. They are fetched in aligned pieces, so that neighbouring blocks
//! share a request, and ahead of a reader who goes through a pack in order.

use std::collections::VecDeque;
use std::fmt;
use std::num::NonZeroUsize;
use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use lru::LruCache;
use parking_lot::{Condvar, Mutex};
use rustc_hash::FxHashMap;

use super::PackCache;
use crate::error::{Error, Result};
use crate::store::remote::{self, Kind};
use crate::store::{PackName, PackRef};

pub(super) const PIECE: u64 = 1 << 20;
const MAX_AHEAD: u32 = 8;
/// Beyond this, only the pieces that somebody waits for are queued.
const MAX_QUEUED: usize = 32;
const FOLLOWED_PIECES: NonZeroUsize = NonZeroUsize::new(64).unwrap();

/// The longest that a read waits for a piece.
const READ_PATIENCE: Duration = Duration::from_secs(30);
/// The same while the remote is known to be down: enough to notice that it is back.
const OUTAGE_PATIENCE: Duration = Duration::from_secs(2);
/// The same for a piece that would only be nice to have.
const OPTIONAL_PATIENCE: Duration = Duration::from_millis(100);

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct Piece {
    pub pack: PackName,
    index: u32,
}

impl Piece {
    pub fn covering(pack: PackName, range: &Range<u64>) -> impl Iterator<Item = Self> + use<> {
        (range.start / PIECE..range.end.div_ceil(PIECE)).map(move |index| Self { pack, index: index as u32 })
    }

    pub fn parse(text: &str) -> Option<Self> {
        let (pack, index) = text.split_once('.')?;
        Some(Self { pack: PackName::parse(pack.as_bytes())?, index: index.parse().ok()? })
            .filter(|piece| piece.to_string() == text)
    }

    fn start(self) -> u64 {
        u64::from(self.index) * PIECE
    }
}

impl fmt::Display for Piece {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{}.{}", self.pack, self.index)
    }
}

/// One request, for all who wait for it.
#[derive(Default)]
struct Fetch {
    result: Mutex<Option<remote::Result<Bytes>>>,
    done: Condvar,
}

impl Fetch {
    fn wait(&self, patience: Duration) -> Option<remote::Result<Bytes>> {
        let mut result = self.result.lock();
        self.done.wait_while_for(&mut result, |result| result.is_none(), patience);
        result.clone()
    }
}

/// Keeps a kind of waiting to a quarter of the time.
#[derive(Default)]
struct Allowance(Option<Instant>);

impl Allowance {
    fn is_left(&self) -> bool {
        self.0.is_none_or(|next| next <= Instant::now())
    }

    fn spend(&mut self, since: Instant) {
        self.0 = self.0.max(Some(since + 4 * since.elapsed()));
    }
}

pub(super) struct Fetches {
    queue: VecDeque<Piece>,
    /// Queued, or under way.
    pending: FxHashMap<Piece, Arc<Fetch>>,
    /// The pieces read lately, each with the number of pieces before it that were read too.
    streaks: LruCache<Piece, u32>,
    /// Why the last request failed, if not for damage.
    outage: Option<remote::Error>,
    outage_waits: Allowance,
    optional_waits: Allowance,
    stopped: bool,
}

impl Default for Fetches {
    fn default() -> Self {
        Self {
            queue: VecDeque::new(),
            pending: FxHashMap::default(),
            streaks: LruCache::new(FOLLOWED_PIECES),
            outage: None,
            outage_waits: Allowance::default(),
            optional_waits: Allowance::default(),
            stopped: false,
        }
    }
}

impl PackCache {
    /// The name of an uploaded pack, and as much of a range as it has.
    fn locate(&self, pack: PackRef, offset: u64, len: u32) -> Option<(PackName, Range<u64>)> {
        let name = pack.name?;
        let size = self.remote.length(Kind::Pack, &name.0)?;
        Some((name, offset.min(size)..(offset + u64::from(len)).min(size)))
    }

    /// Up to `len` bytes of a pack whose own file is not there.
    pub fn read_through(&self, pack: PackRef, offset: u64, len: u32) -> Result<Vec<u8>> {
        let missing = || Error::Damaged(format!("{pack} is missing"));
        let (name, range) = self.locate(pack, offset, len).ok_or_else(missing)?;
        let mut bytes = vec![0; (range.end - range.start) as usize];
        for piece in Piece::covering(name, &range) {
            self.follow(piece);
            let wanted = range.start.max(piece.start())..range.end.min(piece.start() + PIECE);
            let out = &mut bytes[(wanted.start - range.start) as usize..(wanted.end - range.start) as usize];
            let within = wanted.start - piece.start();
            if !self.read_piece(piece, within, out) {
                let fetched = self.await_piece(piece)?;
                out.copy_from_slice(
                    fetched.get(within as usize..within as usize + out.len()).ok_or_else(missing)?,
                );
            }
        }
        Ok(bytes)
    }

    /// Just these bytes, from the remote itself, since the local ones are bad. `None` if it lacks them.
    pub fn read_past(&self, pack: PackRef, offset: u64, len: u32) -> Result<Option<Bytes>> {
        let Some((name, range)) = self.locate(pack, offset, len) else { return Ok(None) };
        self.drop_pieces(name, range.clone());
        match self.request(name, range) {
            Err(error) if error.is_damage() => Ok(None),
            result => Ok(Some(result?)),
        }
    }

    /// Has a range fetched in the background.
    pub fn fetch_soon(&self, pack: PackRef, offset: u64, len: u32) {
        if let Some((name, range)) = self.locate(pack, offset, len) {
            Piece::covering(name, &range).for_each(|piece| self.prefetch_piece(piece));
        }
    }

    /// Whether a range can be read without waiting for the remote. It waits a little to make it so.
    pub fn is_near(&self, pack: PackRef, offset: u64, len: u32) -> bool {
        let Some((name, range)) = self.locate(pack, offset, len) else { return true };
        Piece::covering(name, &range).all(|piece| {
            let may_wait = |fetches: &Fetches| fetches.outage.is_none() && fetches.optional_waits.is_left();
            if self.has_piece(piece) || !may_wait(&self.fetches.lock()) {
                return self.has_piece(piece);
            }
            let since = Instant::now();
            let fetched = self.demand(piece).wait(OPTIONAL_PATIENCE);
            self.fetches.lock().optional_waits.spend(since);
            fetched.is_some_and(|result| result.is_ok())
        })
    }

    pub(super) fn outage(&self) -> Option<remote::Error> {
        self.fetches.lock().outage.clone()
    }

    pub(super) fn end_outage(&self) {
        self.fetches.lock().outage = None;
    }

    /// Fetches ahead of a reader in order: the further it has come, the further ahead.
    fn follow(&self, piece: Piece) {
        let mut fetches = self.fetches.lock();
        if fetches.streaks.get(&piece).is_some() {
            return;
        }
        let before =
            piece.index.checked_sub(1).and_then(|index| fetches.streaks.peek(&Piece { index, ..piece }));
        let streak = before.map_or(0, |streak| streak + 1);
        fetches.streaks.put(piece, streak);
        drop(fetches);
        let ahead = u64::from((2 * streak).min(MAX_AHEAD)) * PIECE;
        let size = self.remote.length(Kind::Pack, &piece.pack.0).unwrap_or(0);
        let range = piece.start() + PIECE..(piece.start() + PIECE + ahead).min(size);
        Piece::covering(piece.pack, &range).for_each(|piece| self.prefetch_piece(piece));
    }

    fn prefetch_piece(&self, piece: Piece) {
        if self.has_piece(piece) {
            return;
        }
        let mut fetches = self.fetches.lock();
        if fetches.queue.len() < MAX_QUEUED
            && fetches.outage.is_none()
            && !fetches.pending.contains_key(&piece)
        {
            fetches.pending.insert(piece, Arc::default());
            fetches.queue.push_back(piece);
            self.fetch_queued.notify_one();
        }
    }

    /// Puts a piece first in the queue, unless it is under way.
    fn demand(&self, piece: Piece) -> Arc<Fetch> {
        let fetches = &mut *self.fetches.lock();
        let queued = fetches.queue.iter().position(|it| *it == piece).and_then(|at| fetches.queue.remove(at));
        if queued.is_some() || !fetches.pending.contains_key(&piece) {
            fetches.queue.push_front(piece);
            self.fetch_queued.notify_one();
        }
        Arc::clone(fetches.pending.entry(piece).or_default())
    }

    fn await_piece(&self, piece: Piece) -> Result<Bytes> {
        let result = match self.outage() {
            None => self.demand(piece).wait(READ_PATIENCE).unwrap_or_else(|| {
                let error =
                    self.remote.unavailable(format!("a read took over {} s", READ_PATIENCE.as_secs()));
                Err(self.fetches.lock().outage.insert(error).clone())
            }),
            Some(error) if self.fetches.lock().outage_waits.is_left() => {
                let since = Instant::now();
                let result = self.demand(piece).wait(OUTAGE_PATIENCE);
                self.fetches.lock().outage_waits.spend(since);
                result.unwrap_or(Err(error))
            }
            Some(error) => Err(error),
        };
        result
            .map_err(|error| if error.is_damage() { Error::Damaged(error.to_string()) } else { error.into() })
    }

    pub(super) fn run_fetches(&self) {
        while let Some((piece, fetch)) = self.next_fetch() {
            let result = self.request(piece.pack, piece.start()..piece.start() + PIECE);
            *fetch.result.lock() = Some(result.clone());
            fetch.done.notify_all();
            if let Ok(bytes) = result {
                self.keep_piece(piece, &bytes);
            }
            self.fetches.lock().pending.remove(&piece);
        }
    }

    fn request(&self, pack: PackName, range: Range<u64>) -> remote::Result<Bytes> {
        let result = self.remote.read(Kind::Pack, &pack.0, range);
        let outage = result.as_ref().err().filter(|error| error.is_outage()).cloned();
        let mut fetches = self.fetches.lock();
        let was_down = std::mem::replace(&mut fetches.outage, outage).is_some();
        if let Err(error) = &result
            && !(was_down || fetches.stopped)
        {
            log::warn!("cannot fetch from pack {pack}: {error}");
        }
        result
    }

    fn next_fetch(&self) -> Option<(Piece, Arc<Fetch>)> {
        let mut fetches = self.fetches.lock();
        self.fetch_queued.wait_while(&mut fetches, |it| it.queue.is_empty() && !it.stopped);
        let piece = fetches.queue.pop_front()?;
        Some((piece, Arc::clone(fetches.pending.entry(piece).or_default())))
    }

    pub(super) fn stop_fetches(&self) {
        self.fetches.lock().stopped = true;
        self.fetch_queued.notify_all();
    }
}
