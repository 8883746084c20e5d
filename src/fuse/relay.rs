//! Decides which thread reads the next request.
//!
//! A caller working through small files sends one request at a time, and waking a thread for each
//! costs more than answering it. So one thread listens, and keeps looking for a moment after each
//! reply. The others are parked until it is held up. One listener also means that mapped pages
//! reach their handler in the kernel's order, unless one of them gets stuck.

use std::cell::OnceCell;
use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex, MutexGuard};
use rustix::event::{PollFd, PollFlags, Timespec, poll};

use crate::counters::Counters;

/// How long after a reply the listener stays awake for the caller's next request.
const LINGER: Duration = Duration::from_micros(100);
/// Lingering that overruns by this much gave its CPU to other work, and a request may have waited.
const OVERRUN: Duration = Duration::from_millis(1);
/// How long the listener then goes straight to sleep, from where a request wakes it at once.
const BACK_OFF: Duration = Duration::from_millis(100);
/// A handler that runs for this long, or twice that at worst, is stuck.
const PATIENCE: Duration = Duration::from_millis(2);
const BULK: usize = 256 << 10;

/// Shared by all of a session's threads.
pub struct Relay {
    device: OwnedFd,
    counters: Arc<Counters>,
    state: Mutex<State>,
}

struct State {
    /// Threads that have not had a turn yet. They are reading the device too, uncounted.
    unseen: usize,
    /// Threads that are reading the device, or on their way to it. Each has a [`ThreadGuard`].
    listeners: usize,
    /// The newest leaves first, so that few threads ever touch their buffers. The oldest watches.
    parked: Vec<Arc<Condvar>>,
    /// Whether it is checking for a stuck handler. It is not while the mount is idle.
    watching: bool,
    /// The number of the latest turn, and of those that have not ended.
    latest: u64,
    running: Vec<u64>,
    /// The latest turn, until it ends or steps aside.
    leader: Option<u64>,
    /// A turn that is stuck. Others are likely to meet the same lock, so each steps aside at once.
    stuck: Option<u64>,
    linger_until: Instant,
    back_off_until: Instant,
    closed: bool,
}

impl State {
    /// Sees to it that some thread listens, if one is left.
    fn relieve(&mut self) {
        if self.listeners == 0
            && let Some(thread) = self.parked.pop()
        {
            self.listeners += 1;
            self.watching &= !self.parked.is_empty();
            thread.notify_one();
        }
    }

    fn excuse(&mut self, turn: u64) {
        self.leader.take_if(|leader| *leader == turn);
        self.stuck.take_if(|stuck| *stuck == turn);
    }
}

/// A serving thread's own. Its end frees the parked threads, since a listener's exit is all that
/// fuser shows of an unmount until every thread has ended.
struct ThreadGuard {
    relay: Arc<Relay>,
    wakeup: Arc<Condvar>,
}

thread_local! {
    static THREAD: OnceCell<ThreadGuard> = const { OnceCell::new() };
}

impl Drop for ThreadGuard {
    fn drop(&mut self) {
        let mut state = self.relay.state.lock();
        state.closed = true;
        while let Some(thread) = state.parked.pop() {
            state.listeners += 1;
            thread.notify_one();
        }
    }
}

impl Relay {
    pub fn new(device: OwnedFd, threads: usize, counters: Arc<Counters>) -> Arc<Self> {
        let state = State {
            unseen: threads,
            listeners: 0,
            parked: Vec::new(),
            watching: false,
            latest: 0,
            running: Vec::new(),
            leader: None,
            stuck: None,
            linger_until: Instant::now(),
            back_off_until: Instant::now(),
            closed: false,
        };
        Arc::new(Self { device, counters, state: Mutex::new(state) })
    }

    /// Begins a handler. Drop the turn after the reply, with no lock held: it may park the thread.
    pub fn turn(self: &Arc<Self>) -> Turn<'_> {
        self.counters.calls.add(1);
        self.unnoticed_turn()
    }

    /// Begins a handler that does not keep the mount from counting as idle.
    pub fn unnoticed_turn(self: &Arc<Self>) -> Turn<'_> {
        self.begin(true)
    }

    /// Begins a handler that usually waits for the disk.
    pub fn slow_turn(self: &Arc<Self>) -> Turn<'_> {
        let turn = self.turn();
        turn.step_aside();
        turn
    }

    /// Begins a `forget`, which may be one of a batch and so must not park its thread.
    pub fn turn_without_reply(self: &Arc<Self>) -> Turn<'_> {
        self.begin(false)
    }

    /// Waits for the handlers that are running now.
    pub fn await_running(&self) {
        let latest = self.state.lock().latest;
        while self.state.lock().running.iter().any(|turn| *turn <= latest) {
            thread::sleep(PATIENCE);
        }
    }

    /// Whether the kernel has let go of the filesystem.
    pub fn has_ended(&self) -> bool {
        self.poll(PollFlags::empty()).is_ok_and(|ready| ready > 0)
    }

    fn begin(self: &Arc<Self>, replies: bool) -> Turn<'_> {
        let mut state = self.state.lock();
        THREAD.with(|guard| {
            if guard.get().is_some() {
                state.listeners -= 1;
            } else {
                guard.get_or_init(|| ThreadGuard { relay: Arc::clone(self), wakeup: Arc::default() });
                state.unseen -= 1;
            }
        });
        let number = state.latest + 1;
        (state.latest, state.leader) = (number, Some(number));
        state.running.push(number);
        if replies && state.stuck.is_some() && self.request_is_waiting() {
            state.relieve();
        }
        if !state.watching
            && let Some(watcher) = state.parked.first()
        {
            watcher.notify_one();
            state.watching = true;
        }
        Turn { relay: self, number, replies, lingers: true }
    }

    /// Returns once this thread has been made a listener.
    fn park(state: &mut MutexGuard<'_, State>, wakeup: &Arc<Condvar>) {
        state.parked.push(Arc::clone(wakeup));
        while let Some(place) = state.parked.iter().position(|parked| Arc::ptr_eq(parked, wakeup)) {
            let latest = state.latest;
            if place > 0 || !state.watching {
                wakeup.wait(state);
            } else if wakeup.wait_for(state, PATIENCE).timed_out() && state.latest == latest {
                state.stuck = state.stuck.or(state.leader);
                state.relieve();
                state.watching = false;
            }
        }
    }

    fn linger(&self, deadline: Instant) {
        while Instant::now() < deadline && !self.request_is_waiting() {
            // The caller may be waiting for this very CPU.
            thread::yield_now();
            if deadline.elapsed() > OVERRUN {
                self.state.lock().back_off_until = Instant::now() + BACK_OFF;
            }
        }
    }

    /// An error counts as a request, so that the read which follows reports it.
    fn request_is_waiting(&self) -> bool {
        self.poll(PollFlags::IN) != Ok(0)
    }

    fn poll(&self, events: PollFlags) -> rustix::io::Result<usize> {
        poll(&mut [PollFd::new(&self.device, events)], Some(&Timespec::default()))
    }
}

/// One thread's time in a handler.
#[must_use]
pub struct Turn<'a> {
    relay: &'a Relay,
    number: u64,
    replies: bool,
    lingers: bool,
}

impl Turn<'_> {
    /// After bulk data the caller has copying to do, which outlasts the lingering, and workers need the CPU.
    pub fn carrying(mut self, bytes: usize) -> Self {
        self.lingers = bytes < BULK;
        self
    }

    /// Lets another thread serve what is queued, ahead of work that may take long.
    pub fn step_aside(&self) {
        let is_needed = self.relay.request_is_waiting();
        let mut state = self.relay.state.lock();
        state.excuse(self.number);
        if is_needed {
            state.relieve();
        }
    }
}

impl Drop for Turn<'_> {
    fn drop(&mut self) {
        let mut state = self.relay.state.lock();
        state.excuse(self.number);
        state.running.retain(|turn| *turn != self.number);
        if self.replies && state.listeners > 0 && !state.closed {
            return THREAD
                .with(|guard| guard.get().into_iter().for_each(|it| Relay::park(&mut state, &it.wakeup)));
        }
        state.listeners += 1;
        let now = Instant::now();
        // Lingering would take the requests that let us park the unseen threads.
        if self.replies && self.lingers && state.unseen == 0 && now >= state.back_off_until {
            state.linger_until = now + LINGER;
        }
        let deadline = state.linger_until;
        drop(state);
        self.relay.linger(deadline);
    }
}
