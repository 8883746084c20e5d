//! What the calls of POSIX mean. It runs, and is tested, without a mount.
//!
//! Permissions are not checked here: the kernel has done that before it calls.

mod acl;
mod aliases;
mod attributes;
mod background;
mod chores;
mod clone;
mod compare;
mod contents;
mod datasets;
mod diff;
mod directories;
mod drafts;
mod du;
mod errands;
mod export;
mod fence;
mod flags;
#[cfg(any(test, fuzzing))]
pub mod fuzz;
mod inodes;
pub mod link;
mod listing;
mod lookups;
mod names;
mod notices;
mod offsets;
mod orphans;
mod paths;
mod privileges;
mod purge;
mod quotas;
mod removal;
mod rename;
mod replicas;
mod replication;
mod requester;
mod rollback;
mod room;
mod snapshots;
mod splices;
mod stats;
mod steps;
#[cfg(test)]
pub mod tests;
mod trees;
mod unfinished;
mod versions;
mod xattrs;

pub use attributes::Changes;
pub use background::{Running, Threads};
pub use contents::{Purpose, Stamp};
pub use datasets::{DatasetInfo, DatasetRef, Located};
pub use diff::{Change, Comparison, Difference};
pub use directories::Node;
pub use du::{Footprint, Footprints};
pub use errands::Errand;
pub use listing::Listed;
pub use names::{MAX_NAME, SNAPSHOTS};
pub use paths::names_in;
pub use privileges::{Caller, Changing};
pub use purge::{Purge, Purged};
pub use rename::{Replace, Whiteout};
pub use replicas::Setting;
pub use replication::Receiving;
pub use requester::Requester;
pub use snapshots::{SnapshotInfo, SnapshotRef, name_from_time, no_snapshot};
pub use splices::Allocation;
pub use stats::{Activity, Stats};
pub use trees::{Notify, Outdated};
pub use versions::Version;

use std::collections::BTreeSet;
use std::sync::atomic::AtomicUsize;

use roaring::RoaringTreemap;

use crate::counters::Counter;
use crate::error::{Error, Result};
use crate::host::{Mutex, RwLock};
use crate::meta::DatasetId;
use crate::progress::Progress;
use crate::settings::Level;
use crate::upkeep::{self, Collected, Collector, Recompression, Report};
use crate::volume::Volume;

/// What a new inode or name is taken to need on disk.
const METADATA_ROOM: u64 = 512;

pub struct Fs {
    pub volume: Volume,
    collector: Collector,
    /// Locked after the database.
    lookups: Mutex<lookups::Lookups>,
    /// Locked after the database, and before `lookups`.
    aliases: RwLock<aliases::Aliases>,
    /// The purged files that the kernel still had. Their bytes cannot be wiped until they are reaped.
    purged: Mutex<RoaringTreemap>,
    /// How many commands have replaced names, and have yet to tell the kernel.
    untold: AtomicUsize,
    /// Held by a clone, and by each command that no clone may run beside. It is taken before every other lock.
    drafts: Mutex<drafts::Drafts>,
    fence: fence::Fence,
    /// The datasets that a transfer is changing.
    receiving: Mutex<BTreeSet<DatasetId>>,
    /// Whether the kernel would open a device that lies here.
    opens_devices: bool,
    /// Grows whenever the kernel forgets an inode, which may be an orphan.
    forgotten: Counter,
    chores: chores::Chores,
    /// The count of changed rows as the last search for room left it. Until it grows, another would find nothing.
    searched: Mutex<Option<u64>>,
}

impl Fs {
    /// Looks for damage. With `data` it reads every stored byte.
    pub fn check(&self, data: bool, progress: &Progress) -> Result<Report> {
        upkeep::check(&self.volume, data, progress)
    }

    /// Mends what can be mended while the filesystem is in use, and reports what is left.
    pub fn repair(&self, data: bool, progress: &Progress) -> Result<Report> {
        upkeep::repair(&self.volume, &self.collector, data, progress)
    }

    /// What [`Self::repair`] would do.
    pub fn foresee_repair(&self, data: bool, progress: &Progress) -> Result<Report> {
        upkeep::foresee_repair(&self.volume, data, progress)
    }

    /// Stops as a power cut would: nothing more is changed, and what is not committed never will be.
    pub fn shut_down(&self) {
        self.volume.db.halt(&Error::shutdown());
    }

    /// Gives back all the space that it can, now.
    pub fn gc(&self, progress: &Progress) -> Result<Collected> {
        self.collector.collect(&self.volume, Recompression::No, || self.reap_purged(progress), progress)
    }

    /// The same, and it recompresses all that is below the level.
    pub fn recompress(&self, level: Option<Level>, progress: &Progress) -> Result<Collected> {
        self.collector.collect(
            &self.volume,
            Recompression::At(level),
            || self.reap_purged(progress),
            progress,
        )
    }
}
