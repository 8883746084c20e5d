//! The writes that wait in the kernel's cache, and how to get them out of it.
//!
//! `syncfs` is not enough: for a FUSE mount Linux only starts the writing, and skips files while the
//! mount is congested. But closing a file waits for its pages, so only files that are open for
//! writing can have any, and the kernel writes a page and waits for it when it is told to drop it.

use std::collections::hash_map::Entry;
use std::fs::File;
use std::path::Path;
use std::sync::{Arc, OnceLock};

use fuser::{INodeNo, KernelConfig, Notifier, Version};
use parking_lot::Mutex;
use rustc_hash::FxHashMap;

use super::relay::Relay;
use crate::error::{Error, IoContext, Result};
use crate::fs::Fs;
use crate::meta::Ino;

/// The kernel sends this many cached reads and writes at a time. It is well below the number of
/// serving threads, so writes that wait for the pipeline leave threads free for `stat`.
const MAX_BACKGROUND: u16 = 12;
/// The protocol of Linux 6.16, from which on a page is under writeback until we have answered.
const WAITS_FOR_WRITES: Version = Version(7, 44);

pub struct Writeback {
    relay: Arc<Relay>,
    notifier: OnceLock<Notifier>,
    /// How often each file is open for writing.
    writers: Mutex<FxHashMap<Ino, u64>>,
    loss: Mutex<Loss>,
}

enum Loss {
    /// The writer hears of it, from `close` or `fsync`.
    NotOurs,
    NoneYet,
    Because(String),
}

impl Writeback {
    pub fn new(relay: Arc<Relay>) -> Arc<Self> {
        Arc::new(Self {
            relay,
            notifier: OnceLock::new(),
            writers: Mutex::default(),
            loss: Mutex::new(Loss::NotOurs),
        })
    }

    /// Must come before the first request. The session that has the notifier is made after us.
    pub fn attach(&self, notifier: Notifier) {
        self.notifier.get_or_init(|| notifier);
    }

    pub fn configure(config: &mut KernelConfig) {
        // On older kernels the only way to wait for writes is to queue behind them: none may be held back.
        let limit = if config.kernel_abi() >= WAITS_FOR_WRITES { MAX_BACKGROUND } else { u16::MAX };
        let _ = config.set_max_background(limit);
        let _ = config.set_congestion_threshold(limit);
    }

    pub fn opened(&self, ino: Ino) {
        *self.writers.lock().entry(ino).or_default() += 1;
    }

    pub fn released(&self, ino: Ino) {
        if let Entry::Occupied(mut count) = self.writers.lock().entry(ino) {
            *count.get_mut() -= 1;
            if *count.get() == 0 {
                count.remove();
            }
        }
    }

    pub fn may_hold(&self, ino: Ino) -> bool {
        self.writers.lock().contains_key(&ino)
    }

    /// Returns once `fs` has been given every write that is in the kernel's cache now.
    /// It waits for the serving threads, so it must not run on one.
    pub fn drain(&self, fs: &Fs) -> Result<()> {
        let files: Vec<Ino> = self.writers.lock().keys().copied().collect();
        files.into_iter().try_for_each(|ino| self.evict(fs, ino, 0))?;
        self.relay.await_running();
        Ok(())
    }

    /// The same for one file, from `offset` on.
    pub fn drain_file(&self, fs: &Fs, ino: Ino, offset: i64) -> Result<()> {
        self.evict(fs, ino, offset).map(|()| self.relay.await_running())
    }

    fn evict(&self, fs: &Fs, ino: Ino, offset: i64) -> Result<()> {
        let size = fs.stat(ino).map_or(0, |inode| inode.size as i64).max(offset);
        // From far beyond the end backwards, or we would chase a program that keeps appending.
        let starts = (20..63).rev().step_by(2).map(|shift| size.saturating_add(1 << shift)).chain([offset]);
        let mut end = i64::MAX;
        for start in starts.filter(|start| *start < i64::MAX) {
            match self.notifier.wait().inval_inode(INodeNo(ino.0), start, end - start) {
                // The kernel has closed the file, or the whole mount.
                Err(error) if matches!(error.raw_os_error(), Some(libc::ENOENT | libc::ENODEV)) => break,
                result => result.at("collect cached writes for", fs.volume.layout.root())?,
            }
            end = start;
        }
        Ok(())
    }

    /// From now on a cached write that is refused fails the unmount.
    pub fn begin_unmount(&self) {
        *self.loss.lock() = Loss::NoneYet;
    }

    pub fn refused(&self, error: &Error) {
        let mut loss = self.loss.lock();
        if matches!(*loss, Loss::NoneYet) {
            *loss = Loss::Because(error.to_string());
        }
    }

    pub fn require_no_loss(&self) -> Result<()> {
        match &*self.loss.lock() {
            Loss::Because(cause) => Err(Error::Refused(format!(
                "writes that were still in the kernel's cache are lost: {cause}; \
                 write the files that were open again"
            ))),
            Loss::NotOurs | Loss::NoneYet => Ok(()),
        }
    }
}

/// Has the kernel send the bulk of its cached writes and times, in large requests. What it leaves
/// is for [`Writeback::drain`], which goes page by page.
pub fn flush_kernel_cache(point: &Path) -> Result<()> {
    let root = File::open(point).at("open", point)?;
    rustix::fs::syncfs(&root).at("sync", point)?;
    // Never answered from a cache, so it queues behind the writes.
    rustix::fs::fstatfs(&root).map(drop).at("reach", point)
}
