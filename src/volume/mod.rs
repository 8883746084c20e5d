//! An open store: the layers below put together, with commits, space and file contents.
//!
//! Locks are taken in this order: a file's lock, `committing`, `gate`, then those of the layers below.

pub mod backup;
mod commit;
mod contents;
mod migration;
mod remote;
mod space;

use std::num::NonZeroUsize;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::time::Duration;

use lru::LruCache;

pub use contents::Whence;
pub use migration::{require_no_repair, upgrade};
#[cfg(any(test, fuzzing))]
pub use remote::Pending;
pub use remote::{Inventory, RemoteStats, require_remote};

use self::commit::Committer;
use self::remote::Uplink;
use self::space::Space;
use crate::bell::Bell;
use crate::blocks::Blocks;
use crate::budget::Budget;
use crate::counters::Counters;
use crate::error::Result;
use crate::gate::{Gate, OpenGate};
use crate::host::Mutex;
use crate::ingest::{Index, Ingest};
use crate::meta::{Access, Database, Ino, Inode, Meta};
use crate::progress::Progress;
use crate::settings::{Secret, Settings};
use crate::store::{Disk, Format, Layout, Packs, Reserve, StoreLock};

pub const DAY: Duration = Duration::from_hours(24);
const FOLLOWED_READERS: NonZeroUsize = NonZeroUsize::new(256).unwrap();

#[derive(Clone)]
pub struct Options {
    pub access: Access,
    pub budget: Budget,
    /// The most that the store may take on disk, in place of what its database says.
    pub size: Option<u64>,
    pub disk: Disk,
    /// The most that packs may take on the local disk if there is a remote; `None` for what they take now.
    pub cache_size: Option<u64>,
    /// Write to the remote although another store has not let go of it.
    pub take_over: bool,
    /// The most bytes a second to send to the remote.
    pub upload_limit: Option<u64>,
    /// Whether an idle mount recompresses, and how often it scrubs.
    pub recompress: bool,
    pub scrub: Option<Duration>,
    /// The store is a stand-in for another, whose remote it reads and must not change.
    pub is_rehearsal: bool,
    /// It is mounted with the option `dev`.
    pub opens_devices: bool,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            access: Access::ReadWrite,
            budget: Budget::default(),
            size: None,
            disk: Disk::default(),
            cache_size: None,
            take_over: false,
            upload_limit: None,
            recompress: true,
            scrub: Some(30 * DAY),
            is_rehearsal: false,
            opens_devices: false,
        }
    }
}

/// It starts no thread but those of a remote, and works without any. Dropping it without a commit is a crash.
pub struct Volume {
    pub layout: Layout,
    pub disk: Disk,
    pub budget: Budget,
    pub db: Arc<Database>,
    pub blocks: Arc<Blocks>,
    pub ingest: Ingest,
    pub counters: Arc<Counters>,
    /// Rings when there may be something to tidy up.
    pub upkeep_bell: Bell,
    space: Space,
    uplink: Uplink,
    /// Held while the copy of the database is replaced or sent. It is taken before `committing`.
    backing_up: Mutex<()>,
    /// The count of commits that the copy has.
    backed_up: AtomicU64,
    gate: Gate,
    committing: Mutex<Committer>,
    commits_begun: AtomicU64,
    file_locks: [Mutex<()>; 251],
    readers: Mutex<LruCache<Ino, contents::ReadPattern>>,
    /// Last, so that it is released after every file of the store is closed.
    _lock: StoreLock,
}

impl Volume {
    /// Makes a new, empty store, whose root belongs to the user who runs this.
    pub fn create(layout: &Layout, disk: &Disk, settings: &Settings) -> Result<()> {
        let _lock = layout.create(disk)?;
        Self::create_database(layout, disk, settings, |_| Ok(()))?;
        Self::finish_creation(layout, disk)
    }

    fn finish_creation(layout: &Layout, disk: &Disk) -> Result<()> {
        Database::remove_log(&layout.draft(), disk)?;
        disk.rename(&layout.draft(), &layout.database())?;
        backup::Import { layout, disk }.copy_new_database(&layout.database())?;
        layout.mark(disk, Format::CURRENT)
    }

    /// As a draft, since a folder that has a database is a store.
    fn create_database(
        layout: &Layout,
        disk: &Disk,
        settings: &Settings,
        finish: impl FnOnce(&mut Meta) -> Result<()>,
    ) -> Result<()> {
        Database::create(&layout.draft(), disk, settings, Secret::random())?;
        let db = Database::open(&layout.draft(), disk, Access::ReadWrite, 1 << 20)?;
        let (uid, gid) = (rustix::process::geteuid().as_raw(), rustix::process::getegid().as_raw());
        let mut root = Inode::new(libc::S_IFDIR | 0o755, uid, gid);
        (root.ino, root.parent, root.links) = (Ino::ROOT, Ino::ROOT, 2);
        db.change(|meta| meta.save(&mut root).and_then(|()| finish(meta)))?;
        db.commit()?;
        db.sync().map(drop)
    }

    /// Opens a store. After a crash that is all the recovery there is. To write, it migrates an older one.
    pub fn open(layout: Layout, options: &Options) -> Result<Self> {
        layout.verify()?;
        let lock = layout.lock()?;
        let Options { access, budget, size, ref disk, .. } = *options;
        migration::require_no_repair(&layout)?;
        let (db, reserve) = if access == Access::ReadWrite {
            Self::migrate_locked(&layout, &lock, options, &Progress::default(), || {})?;
            let reserve = Arc::new(Reserve::new(&layout, disk));
            let db = Database::of_store(&layout, disk, access, budget.database(), &reserve)?;
            db.lock().require_unused_ids()?;
            migration::upgrade(&db, &layout, disk, &reserve)?;
            (Arc::new(db), reserve)
        } else {
            let reserve = Arc::default();
            (Arc::new(Database::of_store(&layout, disk, access, budget.database(), &reserve)?), reserve)
        };
        let (counters, parity) = (Arc::<Counters>::default(), db.lock().settings.parity);
        let size = size.or(db.lock().size_cap()?);
        let uplink = Uplink::open(&layout, &db.lock(), options, &reserve)?;
        let packs = Packs::new(layout.clone(), disk.clone(), Arc::clone(&reserve))
            .with_parity(parity)
            .backed_by(uplink.backing());
        let blocks = Arc::new(Blocks::new(Arc::clone(&db), packs, Arc::clone(&counters), budget));
        let index = Index::new(Arc::clone(&db), layout.index(), disk.clone(), budget);
        let volume = Self {
            ingest: Ingest::new(Arc::clone(&db), Arc::clone(&blocks), index, Arc::clone(&counters), budget),
            space: Space::new(reserve, size),
            uplink,
            backing_up: Mutex::new(()),
            backed_up: AtomicU64::new(0),
            layout,
            disk: disk.clone(),
            budget,
            db,
            blocks,
            counters,
            upkeep_bell: Bell::default(),
            gate: Gate::default(),
            committing: Mutex::default(),
            commits_begun: AtomicU64::new(0),
            file_locks: std::array::from_fn(|_| Mutex::new(())),
            readers: Mutex::new(LruCache::new(FOLLOWED_READERS)),
            _lock: lock,
        };
        if access == Access::ReadWrite {
            volume.blocks.recover()?;
            volume.remove_freed_packs(&mut volume.committing.lock())?;
            volume.keep_reserve();
            volume.examine_backup()?;
        }
        Ok(volume)
    }

    /// Keeps commits out while a change of several steps is made. Never take it twice.
    pub fn hold_off_commits(&self) -> OpenGate<'_> {
        self.gate.hold_open()
    }

    /// It fails if the caller is killed meanwhile. Hold no gate.
    pub fn await_open_gate(&self) -> Result<()> {
        self.gate.await_open()
    }

    /// Makes a change of one step.
    pub fn change<T>(&self, change: impl FnOnce(&mut Meta) -> Result<T>) -> Result<T> {
        let _gate = self.hold_off_commits();
        self.db.change(change)
    }
}
