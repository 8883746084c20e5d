//! Has the kernel drop pages that a failed call has left different from the file, before the caller hears of it.
//!
//! The kernel copies a write into its cache before it asks us, and keeps the pages if we refuse
//! (`fuse_fill_write_pages`). A last page that is written in part may be in either of two states, and nothing
//! tells us which. If it was cached, it shows the refused bytes, and must go before our reply. If not, nobody can
//! read it, but the writer has it locked until our reply, and `fuse_reverse_inval_inode` waits for that lock.
//! So another thread asks, and we reply once that has ended or stays asleep. `tests/mounted/refusals.rs` checks it.

use std::ops::Range;
use std::sync::Arc;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use rustc_hash::FxHashMap;

use super::process::{self, WAKING};
use crate::error::Result;
use crate::meta::Ino;

const POLL: Duration = Duration::from_millis(1);
/// A thread that is found asleep this often waits for the writer: anybody else locks a cached page only briefly.
const SLEEPS: u32 = 20;
/// The same, if it may be waiting for a dirty page to get through the queue to us.
const SLEEPS_IF_MAPPABLE: u32 = 250;

#[derive(Default)]
pub struct Evictions {
    /// The failed call has its file locked in the kernel, so there is at most one for each.
    running: Mutex<FxHashMap<Ino, Arc<Eviction>>>,
    late: Mutex<Vec<Late>>,
}

pub struct Pages {
    pub ino: Ino,
    pub range: Range<u64>,
    /// The bytes in them that must not be stored. The kernel writes a dirty page back before it drops it.
    pub refused: Range<u64>,
    pub is_mappable: bool,
}

struct Eviction {
    refused: Range<u64>,
    /// How often its thread was found asleep since the last dirty page. It is locked while one is stored.
    sleeps: Mutex<u32>,
}

/// An eviction that has outlasted its reply. It can take a page from under the next write, and then a read that
/// overtakes that write would leave the old bytes in the cache.
struct Late {
    ino: Ino,
    range: Range<u64>,
    since: Instant,
    is_read: bool,
}

impl Late {
    fn overlaps(&self, ino: Ino, range: &Range<u64>) -> bool {
        self.ino == ino && self.range.start < range.end && range.start < self.range.end
    }
}

impl Evictions {
    /// Runs `evict`, which tells the kernel. Step aside first, since other requests may have to be served.
    pub fn run(&self, pages: Pages, evict: impl FnOnce() + Send + 'static) {
        let Pages { ino, range, refused, is_mappable } = pages;
        let eviction = Arc::new(Eviction { refused, sleeps: Mutex::new(0) });
        self.running.lock().insert(ino, Arc::clone(&eviction));
        let has_ended = eviction.watch(if is_mappable { SLEEPS_IF_MAPPABLE } else { SLEEPS }, evict);
        // From the reply on, what a program puts there through a mapping counts.
        self.running.lock().remove(&ino);
        if !has_ended {
            let mut late = self.late.lock();
            late.retain(|it| it.since.elapsed() < WAKING);
            late.push(Late { ino, range, since: Instant::now(), is_read: false });
        }
    }

    /// Gives `store` the pages of a mapping, less any bytes of a write that is being refused.
    pub fn without_refused(
        &self,
        ino: Ino,
        offset: u64,
        bytes: &[u8],
        store: impl Fn(u64, &[u8]) -> Result<()>,
    ) -> Result<()> {
        let Some(eviction) = self.running.lock().get(&ino).cloned() else { return store(offset, bytes) };
        let mut sleeps = eviction.sleeps.lock();
        *sleeps = 0;
        let place = |at: u64| at.saturating_sub(offset).min(bytes.len() as u64) as usize;
        let (start, end) = (place(eviction.refused.start), place(eviction.refused.end));
        store(offset, &bytes[..start])?;
        store(offset + end as u64, &bytes[end..])
    }

    /// Comes before the bytes are read.
    pub fn note_read(&self, ino: Ino, range: Range<u64>) {
        self.late.lock().iter_mut().for_each(|it| it.is_read |= it.overlaps(ino, &range));
    }

    /// Whether a write that has just been made may be missing from the cache, so that its pages must go too.
    pub fn may_be_overtaken(&self, ino: Ino, range: &Range<u64>) -> bool {
        let mut late = self.late.lock();
        let is_overtaken = late.iter().any(|it| it.is_read && it.overlaps(ino, range));
        late.retain(|it| it.since.elapsed() < WAKING);
        is_overtaken
    }
}

impl Eviction {
    /// False if `evict` has not ended.
    fn watch(&self, most_sleeps: u32, evict: impl FnOnce() + Send + 'static) -> bool {
        let (running, news) = mpsc::channel();
        let started = thread::Builder::new().name("evict".into()).spawn(move || {
            // It fails only if nobody is watching.
            let _ = running.send(rustix::thread::gettid().as_raw_pid() as u32);
            evict();
        });
        if let Err(error) = started {
            log::warn!("the kernel may keep the bytes of a refused write in its cache: {error}");
        }
        let Ok(thread) = news.recv() else { return true };
        while news.recv_timeout(POLL) == Err(RecvTimeoutError::Timeout) {
            let mut sleeps = self.sleeps.lock();
            *sleeps += u32::from(!process::is_running(thread));
            if *sleeps > most_sleeps {
                return false;
            }
        }
        true
    }
}
