//! Reading packs that are not local.
//!
//! A read waits for as long as its requests move or are being retried. It fails only once the remote is out.

use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::PackCache;
use super::ahead::Guesses;
use super::piece::{PIECE, Piece, UNIT, Units};
use super::queue::{Fetch, Need, Queue};
use crate::error::{Error, Result};
use crate::remote::{self, Kind};
use crate::store::{PackName, Span, Wait};

/// How long a read waits while the remote is known to be out: enough to notice that it is back.
const OUTAGE_PATIENCE: Duration = Duration::from_secs(2);
/// The same for bytes that would only be nice to have: enough for a stall and its retry.
const OPTIONAL_PATIENCE: Duration = Duration::from_secs(5);
/// From this many bytes a second on, round trips cost more than bytes do.
const FAST_LINK: u64 = 1 << 20;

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

#[derive(Default)]
pub(super) struct Fetches {
    queue: Queue,
    guesses: Guesses,
    /// Why the last request failed, if not for damage.
    outage: Option<remote::Error>,
    outage_waits: Allowance,
    optional_waits: Allowance,
    stopped: bool,
}

/// Bytes of an uploaded pack, all of which it has.
pub(super) struct Located {
    pack: PackName,
    pub range: Range<u64>,
}

impl Located {
    fn pieces(&self) -> impl Iterator<Item = (Piece, Units)> + use<> {
        Piece::covering(self.pack, &self.range)
    }

    /// Where the part of it that lies in `other` is: in the pack, and in a buffer for all of it.
    fn overlap(&self, other: Range<u64>) -> (u64, Range<usize>) {
        let [start, end] = [other.start, other.end].map(|at| at.clamp(self.range.start, self.range.end));
        (start, (start - self.range.start) as usize..(end - self.range.start) as usize)
    }
}

impl PackCache {
    pub(super) fn locate(&self, span: Span) -> Option<Located> {
        let pack = span.pack.name?;
        let size = self.remote.length(Kind::Pack, &pack.0)?;
        Some(Located { pack, range: span.offset.min(size)..(span.offset + u64::from(span.len)).min(size) })
    }

    fn window(&self) -> u64 {
        self.remote.bucket().down.window()
    }

    fn is_link_fast(&self) -> bool {
        self.remote.bucket().down.rate() >= FAST_LINK
    }

    pub(super) fn read_through(&self, span: Span) -> Result<Vec<u8>> {
        let missing = || Error::Damaged(format!("{} is missing", span.pack));
        let wanted = self.locate(span).ok_or_else(missing)?;
        let mut bytes = vec![0; (wanted.range.end - wanted.range.start) as usize];
        self.ask(wanted.pieces());
        self.follow(&wanted);
        for (piece, mut left) in wanted.pieces() {
            loop {
                for row in (left & self.cached(piece)).rows() {
                    let (at, place) = wanted.overlap(piece.range_of(row));
                    if self.read_piece(piece, row, at, &mut bytes[place]) {
                        left = left - row;
                    }
                }
                if left.is_empty() {
                    break;
                }
                for fetch in self.demand(piece, left) {
                    let (from, fetched) = (piece.range_of(fetch.units), self.await_fetch(&fetch)?);
                    let (at, place) = wanted.overlap(from.clone());
                    let found =
                        fetched.get((at - from.start) as usize..).and_then(|it| it.get(..place.len()));
                    bytes[place].copy_from_slice(found.ok_or_else(missing)?);
                    left = left - fetch.units;
                }
            }
        }
        Ok(bytes)
    }

    pub(super) fn read_past(&self, span: Span) -> Result<Option<Vec<u8>>> {
        let Some(Located { pack, range }) = self.locate(span) else { return Ok(None) };
        self.drop_pieces(pack, range.clone());
        match self.request(pack, range) {
            Err(error) if error.is_damage() => Ok(None),
            result => Ok(Some(result?.into())),
        }
    }

    /// One bad segment of the cipher fails a whole request. So it halves `part` until the bad ones are alone.
    pub(super) fn read_what_opens(&self, wanted: &Located, part: Range<u64>, out: &mut [u8]) -> Result<()> {
        let middle = (part.start / UNIT + part.end.div_ceil(UNIT)) / 2 * UNIT;
        match self.remote.read(Kind::Pack, &wanted.pack.0, part.clone()) {
            Ok(bytes) => {
                let place = out[wanted.overlap(part).1].iter_mut();
                place.zip(bytes).for_each(|(place, byte)| *place = byte);
                Ok(())
            }
            Err(remote::Error::Damaged { .. }) if middle > part.start => {
                self.read_what_opens(wanted, part.start..middle, out)?;
                self.read_what_opens(wanted, middle..part.end, out)
            }
            Err(error) if error.is_damage() => Ok(()),
            Err(error) => Err(error.into()),
        }
    }

    pub(super) fn fetch_soon(&self, spans: &[Span]) {
        let mut wanted: Vec<(Piece, Units)> = Vec::new();
        for (piece, units) in spans.iter().filter_map(|span| self.locate(*span)).flat_map(|it| it.pieces()) {
            // Neighbours share a request, even with a few other extents between them.
            match wanted.iter_mut().rev().take(8).find(|(other, _)| *other == piece) {
                Some((_, gathered)) => *gathered = *gathered | units,
                None => wanted.push((piece, units)),
            }
        }
        self.ask(wanted.into_iter());
    }

    /// A changed chunk that is stored whole is paid for as long as it is kept. So on a fast link the old
    /// bytes are always waited for, and on a slow one for a quarter of the time.
    pub(super) fn is_near(&self, span: Span, wait: Wait) -> bool {
        let Some(mut wanted) = self.locate(span).filter(|it| !self.has_file_of(it.pack)) else { return true };
        let (pieces, is_fast, since) = (Vec::from_iter(wanted.pieces()), self.is_link_fast(), Instant::now());
        let is_cached = || pieces.iter().all(|(piece, units)| (*units - self.cached(*piece)).is_empty());
        if wait == Wait::Never {
            return is_cached();
        }
        if is_fast {
            // A new version is compared with all that is near, and then with what follows.
            let size = self.remote.length(Kind::Pack, &wanted.pack.0).unwrap_or(0);
            wanted.range =
                wanted.range.start / PIECE * PIECE..wanted.range.end.next_multiple_of(PIECE).min(size);
            self.ask(wanted.pieces());
            self.follow(&wanted);
        }
        let may_wait = |fetches: &Fetches| fetches.outage.is_none() && fetches.optional_waits.is_left();
        if !is_cached() && may_wait(&self.fetches.lock()) {
            let asked: Vec<_> =
                pieces.iter().flat_map(|(piece, units)| self.demand(*piece, *units)).collect();
            let is_waiting =
                |it: &mut Fetches| !it.stopped && asked.iter().any(|it| it.result.get().is_none());
            let mut fetches = self.fetches.lock();
            if self.fetched.wait_while_for(&mut fetches, is_waiting, OPTIONAL_PATIENCE).timed_out()
                || !is_fast
            {
                fetches.optional_waits.spend(since);
            }
        }
        is_cached()
    }

    pub(super) fn outage(&self) -> Option<remote::Error> {
        self.fetches.lock().outage.clone()
    }

    pub(super) fn end_outage(&self) {
        self.fetches.lock().outage = None;
    }

    fn follow(&self, read: &Located) {
        let ahead = self.fetches.lock().guesses.follow(read.pack, &read.range, self.window());
        self.ask(Piece::covering(read.pack, &ahead));
    }

    fn ask(&self, wanted: impl Iterator<Item = (Piece, Units)>) {
        let fetches = &mut self.fetches.lock();
        for (piece, units) in wanted.filter(|(piece, _)| !self.has_file_of(piece.pack)) {
            self.enqueue(fetches, piece, units, Need::Soon);
        }
    }

    /// The fetches that will bring those of the units that are not cached.
    fn demand(&self, piece: Piece, units: Units) -> Vec<Arc<Fetch>> {
        let fetches = &mut self.fetches.lock();
        self.enqueue(fetches, piece, units, Need::Now);
        self.fetch_queued.notify_one();
        fetches.queue.hasten(piece, units)
    }

    fn enqueue(&self, fetches: &mut Fetches, piece: Piece, units: Units, need: Need) {
        let had = fetches.queue.pending(piece) | self.cached(piece);
        let may_guess = fetches.outage.is_none() && fetches.queue.has_room_ahead(self.window());
        if (units - had).is_empty() || (need == Need::Soon && !may_guess) {
            return;
        }
        let size = self.remote.length(Kind::Pack, &piece.pack.0);
        let lacking = size.map_or(Units::ALL, |size| piece.units_of(&(0..size))) - had;
        let takes_all =
            may_guess && self.is_link_fast() && fetches.guesses.can_afford(lacking.hull().bytes());
        for row in (if takes_all { lacking.hull() } else { lacking & units }).rows() {
            fetches.guesses.spend(row.bytes());
            fetches.queue.add(piece, row);
            self.fetch_queued.notify_one();
        }
    }

    fn await_fetch(&self, fetch: &Fetch) -> Result<bytes::Bytes> {
        let mut fetches = self.fetches.lock();
        let is_waiting = |it: &Fetches| !it.stopped && fetch.result.get().is_none();
        self.fetched.wait_while(&mut fetches, |it| is_waiting(it) && it.outage.is_none());
        if is_waiting(&fetches) && fetches.outage_waits.is_left() {
            let since = Instant::now();
            self.fetched.wait_while_for(
                &mut fetches,
                |it| is_waiting(it) && it.outage.is_some(),
                OUTAGE_PATIENCE,
            );
            fetches.outage_waits.spend(since);
            self.fetched.wait_while(&mut fetches, |it| is_waiting(it) && it.outage.is_none());
        }
        let given_up = || {
            fetches.outage.clone().unwrap_or_else(|| self.remote.bucket().unavailable("the store is closing"))
        };
        let result = fetch.result.get().cloned().unwrap_or_else(|| Err(given_up()));
        result
            .map_err(|error| if error.is_damage() { Error::Damaged(error.to_string()) } else { error.into() })
    }

    pub(super) fn run_fetches(&self) {
        while let Some(fetch) = self.next_fetch() {
            let result = self.request(fetch.piece.pack, fetch.piece.range_of(fetch.units));
            if let Ok(bytes) = &result {
                self.keep_piece(fetch.piece, fetch.units, bytes);
            }
            // Once a fetch has started, nobody else gives it a result.
            let _ = fetch.result.set(result);
            self.fetches.lock().queue.finish(&fetch);
            self.fetched.notify_all();
        }
    }

    fn request(&self, pack: PackName, range: Range<u64>) -> remote::Result<bytes::Bytes> {
        let result = self.remote.read(Kind::Pack, &pack.0, range);
        let outage = result.as_ref().err().filter(|error| error.is_outage());
        let mut fetches = self.fetches.lock();
        let was_down = std::mem::replace(&mut fetches.outage, outage.cloned()).is_some();
        if let Some(error) = outage {
            fetches.queue.fail(error);
            self.fetched.notify_all();
        }
        if let Err(error) = &result
            && !(was_down || fetches.stopped)
        {
            log::warn!("cannot fetch from pack {pack}: {error}");
        }
        result
    }

    fn next_fetch(&self) -> Option<Arc<Fetch>> {
        let mut fetches = self.fetches.lock();
        while !fetches.stopped {
            if let Some(fetch) = fetches.queue.start(self.window()) {
                // The window may have room for more than the one that has just ended.
                self.fetch_queued.notify_one();
                return Some(fetch);
            }
            self.fetch_queued.wait(&mut fetches);
        }
        None
    }

    pub(super) fn stop_fetches(&self) {
        self.fetches.lock().stopped = true;
        self.fetch_queued.notify_all();
        self.fetched.notify_all();
    }
}
