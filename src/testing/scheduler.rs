//! Threads, clocks and randomness that follow a seed.
//!
//! Each thread is a coroutine, and all take turns on the thread of the test. One can lose its turn wherever
//! it takes a lock of `host`. When all are waiting, the clock jumps to the next timeout.

use std::cell::{Cell, RefCell};
use std::mem::ManuallyDrop;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use corosensei::{Coroutine, CoroutineResult, Yielder};
use fastrand::Rng;

/// What the work between two locks is taken to cost, and how long a thread keeps its turn at most.
const STEP: Duration = Duration::from_micros(2);
const SLICE: Duration = Duration::from_millis(1);
const START_OF_TIME: i64 = 1_800_000_000;

/// Why a thread has given up its turn.
struct Pause {
    /// False if it only looked, and has to go on waiting.
    has_worked: bool,
    /// When it can go on at the latest, as time since the start.
    until: Option<Duration>,
}

struct Thread {
    name: &'static str,
    /// After a failure it is leaked: to unwind it would run the code under test in any state.
    body: ManuallyDrop<Coroutine<(), Pause, ()>>,
}

struct World {
    random: Rng,
    /// A thread loses its turn at one lock in this many.
    odds_of_switch: u32,
    /// For how long a thread may be kept from running, as on a busy machine.
    longest_stall: Duration,
    start: Instant,
    elapsed: Duration,
    /// The time of day at the start, in seconds since 1970.
    epoch: i64,
    turn_began: Duration,
    /// What the running thread has yet to wait for the disk.
    debt: Duration,
    /// For how long it is to be stalled at one of its next checkpoints.
    slowness: Duration,
    spawned: Vec<Thread>,
}

thread_local! {
    static WORLD: RefCell<Option<World>> = const { RefCell::new(None) };
    static RUNNING: Cell<*const Yielder<(), Pause>> = const { Cell::new(std::ptr::null()) };
}

fn world<T>(look: impl FnOnce(&mut World) -> T) -> T {
    WORLD.with_borrow_mut(|world| look(world.as_mut().expect("a simulation is running")))
}

pub fn is_running() -> bool {
    WORLD.with_borrow(Option::is_some)
}

/// Runs `main`, and the threads that it starts, to their end. Gives the time that has passed for them.
pub fn run(seed: u64, longest_stall: Duration, main: impl FnOnce() + 'static) -> Duration {
    struct End;
    impl Drop for End {
        fn drop(&mut self) {
            WORLD.set(None);
        }
    }
    let (mut random, _end) = (Rng::with_seed(seed), End);
    WORLD.set(Some(World {
        odds_of_switch: [3, 30, 300, u32::MAX][random.usize(..4)],
        random,
        longest_stall,
        start: Instant::now(),
        elapsed: Duration::ZERO,
        epoch: START_OF_TIME,
        turn_began: Duration::ZERO,
        debt: Duration::ZERO,
        slowness: Duration::ZERO,
        spawned: Vec::new(),
    }));
    spawn("main", main);
    let mut threads = Vec::new();
    loop {
        world(|world| {
            threads.append(&mut world.spawned);
            world.random.shuffle(&mut threads);
        });
        if threads.is_empty() {
            return elapsed();
        }
        give_turn(&mut threads);
    }
}

/// Lets the first thread work that can, or else lets time pass.
fn give_turn(threads: &mut Vec<Thread>) {
    let mut timeouts = Vec::new();
    for (place, thread) in threads.iter_mut().enumerate() {
        world(|world| world.turn_began = world.elapsed);
        match thread.body.resume(()) {
            CoroutineResult::Return(()) => return drop(ManuallyDrop::into_inner(threads.remove(place).body)),
            CoroutineResult::Yield(Pause { has_worked: true, .. }) => return,
            CoroutineResult::Yield(Pause { until, .. }) => timeouts.extend(until),
        }
    }
    let names = || Vec::from_iter(threads.iter().map(|thread| thread.name));
    let next = timeouts.into_iter().min().unwrap_or_else(|| panic!("these wait for ever: {:?}", names()));
    world(|world| world.elapsed = world.elapsed.max(next));
}

fn pause(pause: Pause) {
    let (yielder, slowness) = (RUNNING.get(), world(|world| std::mem::take(&mut world.slowness)));
    // SAFETY: each thread sets it as it gets its turn, to its own yielder, which lives as long as it does.
    unsafe { &*yielder }.suspend(pause);
    RUNNING.set(yielder);
    be_slow(slowness);
}

/// Lets others run until `is_ready` or the `deadline`.
pub fn wait(deadline: Option<Instant>, is_ready: impl Fn() -> bool) {
    let until = deadline.map(|deadline| world(|world| deadline.saturating_duration_since(world.start)));
    let mut has_worked = true;
    while !is_ready() && until.is_none_or(|until| elapsed() < until) {
        pause(Pause { has_worked: std::mem::take(&mut has_worked), until });
    }
}

/// A point at which the running thread may lose its turn.
pub fn checkpoint() {
    let (delay, switches) = world(|world| {
        world.elapsed += STEP;
        let switches =
            world.random.u32(..world.odds_of_switch) == 0 || world.elapsed - world.turn_began > SLICE;
        if switches && world.random.u8(..) == 0 {
            world.debt += world.longest_stall.mul_f64(world.random.f64());
        }
        if !world.slowness.is_zero() && world.random.u8(..16) == 0 {
            world.debt += std::mem::take(&mut world.slowness);
        }
        (std::mem::take(&mut world.debt), switches)
    });
    if !delay.is_zero() {
        sleep(delay);
    } else if switches {
        pause(Pause { has_worked: true, until: None });
    }
}

/// Makes the running thread wait this long at its next checkpoint, since it may hold a plain lock now.
pub fn owe(delay: Duration) {
    world(|world| world.debt += delay);
}

/// Stalls the running thread for this long at one of its next checkpoints, whichever locks it holds then.
pub fn be_slow(stall: Duration) {
    world(|world| world.slowness = stall);
}

pub fn sleep(duration: Duration) {
    wait(Some(now() + duration), || false);
}

/// Since the start.
pub fn elapsed() -> Duration {
    world(|world| world.elapsed)
}

pub fn now() -> Instant {
    world(|world| world.start + world.elapsed)
}

pub fn time_of_day() -> (i64, u32) {
    world(|world| (world.epoch + world.elapsed.as_secs() as i64, world.elapsed.subsec_nanos()))
}

/// Sets the time of day forwards or back.
pub fn shift_time_of_day(seconds: i64) {
    world(|world| world.epoch += seconds);
}

pub fn random<const N: usize>() -> [u8; N] {
    world(|world| std::array::from_fn(|_| world.random.u8(..)))
}

pub struct Task(Arc<AtomicBool>);

pub fn spawn(name: &'static str, body: impl FnOnce() + 'static) -> Task {
    let has_ended = Arc::new(AtomicBool::new(false));
    let task = Task(Arc::clone(&has_ended));
    let body = Coroutine::new(move |yielder: &Yielder<(), Pause>, ()| {
        RUNNING.set(yielder);
        body();
        has_ended.store(true, Relaxed);
    });
    world(|world| world.spawned.push(Thread { name, body: ManuallyDrop::new(body) }));
    task
}

impl Task {
    pub fn join(self) {
        wait(None, || self.0.load(Relaxed) || std::thread::panicking());
    }
}
