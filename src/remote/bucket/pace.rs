//! How fast the link is, and so how much to put on it at once.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};

const KIB: u64 = 1 << 10;
const MIB: u64 = 1 << 20;
/// No estimate is lower, in bytes a second.
const LEAST_RATE: u64 = 8 * KIB;
/// Of an upload, this much may have been acknowledged by a proxy or a modem and still be on its way.
const BUFFERED: u64 = MIB;
const MAX_THREADS: usize = 16;

/// One direction of the link.
pub struct Pace {
    /// As much is under way as the link moves in this many seconds, and at most `max_window`.
    horizon: u64,
    max_window: u64,
    load: Mutex<Load>,
    /// The [`Transfer::moved`] of each transfer that is under way.
    counters: Mutex<Vec<Arc<AtomicU64>>>,
}

#[derive(Clone, Copy)]
struct Load {
    /// Bytes a second, of all transfers together.
    rate: u64,
    transfers: u64,
    bytes: u64,
}

impl Load {
    /// About what the link moves while a transfer of `size` has its fair share of it.
    fn moved_beside(self, size: u64) -> u64 {
        (size * self.transfers).min(self.bytes)
    }

    /// A transfer that was quick or small spent its time on the round trip, so the link is at least that fast.
    fn learn(&mut self, size: u64, moved: u64, took: Duration) {
        let rate = ((moved as f64 / took.as_secs_f64().max(0.001)) as u64).max(LEAST_RATE);
        let was_bound_by_link = size >= 64 * KIB && took >= Duration::from_secs(1);
        self.rate = if was_bound_by_link { rate } else { rate.max(self.rate) };
    }
}

/// One request that is under way.
pub struct Transfer<'a> {
    pace: &'a Pace,
    size: u64,
    began: Instant,
    /// With this one.
    beside: Load,
    /// Bytes so far.
    pub moved: Arc<AtomicU64>,
}

impl Pace {
    /// Packs are large, so it takes a long horizon for a second one to start. Nobody waits for any one of them.
    pub(super) fn of_uploads() -> Self {
        Self::new(128 * KIB, 16, u64::MAX)
    }

    /// A reader waits behind whatever is under way, so the horizon is short.
    pub(super) fn of_downloads() -> Self {
        Self::new(MIB, 2, 8 * MIB)
    }

    fn new(rate: u64, horizon: u64, max_window: u64) -> Self {
        let load = Mutex::new(Load { rate, transfers: 0, bytes: 0 });
        Self { horizon, max_window, load, counters: Mutex::default() }
    }

    /// Bytes a second.
    pub fn rate(&self) -> u64 {
        self.load.lock().rate
    }

    /// Another transfer should start only while fewer bytes than this are under way.
    pub fn window(&self) -> u64 {
        self.rate().saturating_mul(self.horizon).min(self.max_window)
    }

    pub fn is_busy(&self) -> bool {
        self.load.lock().transfers > 0
    }

    /// The bytes that the unfinished transfers have moved.
    pub fn moved_so_far(&self) -> u64 {
        self.counters.lock().iter().map(|counter| counter.load(Relaxed)).sum()
    }

    pub(super) fn begin(&self, size: u64) -> Transfer<'_> {
        let moved = Arc::default();
        self.counters.lock().push(Arc::clone(&moved));
        let mut load = self.load.lock();
        (load.transfers, load.bytes) = (load.transfers + 1, load.bytes + size);
        Transfer { pace: self, size, began: Instant::now(), beside: *load, moved }
    }
}

impl Transfer<'_> {
    /// How long an upload may seem to stand still while buffers beyond this machine drain.
    pub fn time_in_buffers(&self) -> Duration {
        Duration::from_millis(self.beside.moved_beside(self.size.min(BUFFERED)) * 1000 / self.beside.rate)
    }

    pub fn arrived(self) {
        let mut load = self.pace.load.lock();
        let moved = self.beside.moved_beside(self.size).max(load.moved_beside(self.size));
        load.learn(self.size, moved, self.began.elapsed());
    }

    /// The link may have become far slower, and then the next attempt needs more patience and less company.
    pub fn stalled(self) {
        let mut load = self.pace.load.lock();
        load.rate = (load.rate / 4).max(LEAST_RATE);
    }
}

impl Drop for Transfer<'_> {
    fn drop(&mut self) {
        self.pace.counters.lock().retain(|counter| !Arc::ptr_eq(counter, &self.moved));
        let mut load = self.pace.load.lock();
        (load.transfers, load.bytes) = (load.transfers - 1, load.bytes - self.size);
    }
}

/// Keeps all uploads together to a rate, if one is set.
#[derive(Default)]
pub struct Throttle(Mutex<Option<Schedule>>);

struct Schedule {
    /// Bytes a second.
    rate: u64,
    free_from: Instant,
}

impl Throttle {
    pub fn limit(&self, rate: u64) {
        *self.0.lock() = Some(Schedule { rate: rate.max(1), free_from: Instant::now() });
    }

    /// How many bytes to send in one go, so that the line is never taken for long.
    pub(super) fn step(&self) -> usize {
        self.0.lock().as_ref().map_or(256 * KIB, |it| (it.rate / 20).clamp(KIB, 256 * KIB)) as usize
    }

    /// The time that is set aside for these bytes.
    pub(super) fn reserve(&self, bytes: u64) -> Option<Range<Instant>> {
        self.0.lock().as_mut().map(|schedule| schedule.reserve(bytes, Instant::now()))
    }
}

impl Schedule {
    fn reserve(&mut self, bytes: u64, now: Instant) -> Range<Instant> {
        // A timer that fires a little late costs nothing, and a longer pause earns nothing.
        let start = self.free_from.max(now.checked_sub(Duration::from_millis(20)).unwrap_or(now));
        self.free_from = start + Duration::from_secs_f64(bytes as f64 / self.rate as f64);
        start..self.free_from
    }
}

/// Does `work` on each item, on as many at once as `width` says at the time. It stops at the first error.
pub fn in_parallel<T: Sync, E: Send>(
    items: &[T],
    width: impl Fn() -> u64 + Sync,
    work: impl Fn(&T) -> Result<(), E> + Sync,
) -> Result<(), E> {
    struct Shared<'a, T, E> {
        left: &'a [T],
        running: u64,
        result: Result<(), E>,
    }
    let (shared, changed) = (Mutex::new(Shared { left: items, running: 0, result: Ok(()) }), Condvar::new());
    let serve = || {
        let mut state = shared.lock();
        loop {
            changed.wait_while(&mut state, |it| !it.left.is_empty() && it.running >= width().max(1));
            let Some(item) = state.left.split_off_first() else { return };
            state.running += 1;
            let result = parking_lot::MutexGuard::unlocked(&mut state, || work(item));
            state.running -= 1;
            if result.is_err() && state.result.is_ok() {
                (state.left, state.result) = (&[], result);
            }
            changed.notify_all();
        }
    };
    std::thread::scope(|scope| {
        for _ in 1..items.len().min(MAX_THREADS) {
            // With fewer threads it only takes longer.
            let _ = std::thread::Builder::new().spawn_scoped(scope, serve);
        }
        serve();
    });
    shared.into_inner().result
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::Ordering::SeqCst;

    use super::*;

    /// How many transfers of `size` end up running at once on a link of `rate`, with a round trip of 40 ms.
    fn settled_width(pace: &Pace, size: u64, rate: u64) -> u64 {
        let width = || pace.window().div_ceil(size).min(MAX_THREADS as u64);
        for _ in 0..10 {
            let moved = width() * size;
            pace.load.lock().learn(size, moved, Duration::from_millis(40 + moved * 1000 / rate));
        }
        width()
    }

    #[test]
    fn as_many_transfers_run_as_the_link_can_carry() {
        const MBIT: u64 = 125_000;
        let (up, down) = (Pace::of_uploads(), Pace::of_downloads());
        assert_eq!([1, 100, 5, 1000].map(|mbit| settled_width(&up, 32 * MIB, mbit * MBIT)), [1, 6, 1, 16]);
        assert_eq!([2, 100, 10, 2].map(|mbit| settled_width(&down, MIB, mbit * MBIT)), [1, 8, 3, 1]);
    }

    #[test]
    fn an_upload_that_stalls_gets_more_time() {
        let pace = Pace::of_uploads();
        let first = pace.begin(32 * MIB);
        assert_eq!(first.time_in_buffers(), Duration::from_secs(8));
        first.stalled();
        assert_eq!(pace.begin(32 * MIB).time_in_buffers(), Duration::from_secs(32));
    }

    #[test]
    fn a_throttle_gives_out_its_rate_and_saves_none_up() {
        let (start, second) = (Instant::now(), Duration::from_secs(1));
        let mut schedule = Schedule { rate: 1000, free_from: start };
        assert_eq!(schedule.reserve(2000, start), start..start + 2 * second);
        assert_eq!(schedule.reserve(1000, start), start + 2 * second..start + 3 * second);
        assert!(schedule.reserve(1000, start + 60 * second).start > start + 59 * second);
    }

    #[test]
    fn work_in_parallel_keeps_to_its_width_and_ends_at_an_error() {
        let (items, running, done) = (Vec::from_iter(0..200), AtomicU64::new(0), AtomicU64::new(0));
        let work = |item: &u64| {
            assert!(running.fetch_add(1, SeqCst) < 3);
            std::thread::yield_now();
            running.fetch_sub(1, SeqCst);
            done.fetch_add(*item, SeqCst);
            Ok::<_, u64>(())
        };
        assert_eq!((in_parallel(&items, || 3, work), done.load(SeqCst)), (Ok(()), 19_900));
        assert_eq!(in_parallel(&items, || 1, |item| if *item < 7 { Ok(()) } else { Err(*item) }), Err(7));
    }
}
