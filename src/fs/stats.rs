//! The figures behind `oncefs stats` and `df`. All come from running sums, so asking costs nothing.

use serde::{Deserialize, Serialize};

use super::Fs;
use super::datasets::{DatasetInfo, describe};
use crate::error::Result;
use crate::meta::{Access, Ino};
use crate::progress::Stage;
use crate::volume::RemoteStats;

/// The names of these fields are those of `stats --json`, and stay as they are.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Stats {
    pub format: u32,
    /// What a release must know of to open the store.
    #[serde(default)]
    pub features: Vec<String>,
    pub chunker: String,
    pub block_size: u32,
    pub hash: String,
    pub compression: String,
    pub narrowing: bool,
    #[serde(default)]
    pub parity_percent: u8,

    /// Regular files outside snapshots, and the sum of their sizes. Hard links count once.
    pub files: u64,
    pub logical_bytes: u64,
    pub snapshots: u64,
    /// The sum of the sizes of the files in all snapshots.
    pub snapshot_bytes: u64,
    pub chunks: u64,
    /// What is left after deduplication.
    pub unique_bytes: u64,
    /// What is left after compression too.
    pub compressed_bytes: u64,
    /// What the store takes on disk: that, its databases, and space not yet given back.
    pub stored_bytes: u64,
    pub free_bytes: u64,
    /// Damage has been seen, and no `check --data` has come out clean since.
    pub damaged: bool,
    /// What of the compressed bytes an idle mount has yet to recompress.
    #[serde(default)]
    pub recompress_pending_bytes: u64,
    #[serde(default)]
    pub parity_bytes: u64,
    /// How often parity has made up for the damage of a pack, in the life of the store.
    #[serde(default)]
    pub mended_packs: u64,
    /// The same for the pages of the database, the parts of its copy, and the file `format`.
    #[serde(default)]
    pub mended_metadata: u64,
    /// Why the database's copy is not current.
    #[serde(default)]
    pub copy_failure: Option<String>,
    /// When the last scrub ended, in seconds since 1970, and whether one is under way.
    #[serde(default)]
    pub last_scrub: Option<i64>,
    #[serde(default)]
    pub scrubbing: bool,
    /// Sorted by name.
    #[serde(default)]
    pub datasets: Vec<DatasetInfo>,
    /// Only for a mounted store.
    pub mount: Option<Activity>,
    /// Only for a store that has one.
    pub remote: Option<RemoteStats>,
}

/// Counted from the time of mounting.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Activity {
    pub written_bytes: u64,
    pub read_bytes: u64,
    /// What went through the pipeline, and how much of it did not have to be stored.
    pub ingested_bytes: u64,
    pub duplicate_bytes: u64,
    /// Written, and still waiting for the pipeline.
    pub pending_bytes: u64,
    pub cache_hits: u64,
    pub cache_misses: u64,
    pub commits: u64,
    pub index_memory_bytes: u64,
    pub background: Option<Stage>,
    /// Why the mount has turned read-only.
    pub failure: Option<String>,
}

impl Fs {
    pub fn stats(&self, is_mounted: bool) -> Result<Stats> {
        let volume = &self.volume;
        // An idle mount makes no commit that would find out.
        if let Err(error) = volume.layout.require_present()
            && (volume.db.access() == Access::ReadWrite || volume.layout.is_absent())
        {
            volume.db.halt(&error);
        }
        let meta = volume.db.lock();
        let (format, features, settings, totals) =
            (meta.format, meta.features.clone(), meta.settings.clone(), meta.totals);
        let snapshots = meta.all_snapshots()?;
        let datasets = describe(&meta, &snapshots)?.into_iter().map(|(_, info)| info).collect();
        drop(meta);
        Ok(Stats {
            format: format as u32,
            features: features.into_iter().map(|feature| feature.name().into()).collect(),
            chunker: settings.chunker.to_string(),
            block_size: settings.block_size,
            hash: settings.hash.to_string(),
            compression: settings.compression.to_string(),
            narrowing: settings.narrowing,
            parity_percent: settings.parity,
            files: totals.files.0,
            logical_bytes: totals.logical_bytes.0,
            snapshots: snapshots.len() as u64,
            snapshot_bytes: snapshots.iter().fold(0, |sum, it| sum.saturating_add(it.logical_bytes)),
            chunks: totals.chunks.0,
            unique_bytes: totals.unique_bytes.0,
            compressed_bytes: totals.live_bytes.0,
            stored_bytes: if is_mounted { volume.stored_bytes() } else { volume.measure() },
            free_bytes: volume.available()?,
            damaged: totals.damaged,
            recompress_pending_bytes: totals.waiting.0,
            parity_bytes: totals.parity_bytes.0,
            mended_packs: totals.mended_packs.0,
            mended_metadata: volume.db.mended().1,
            copy_failure: volume.backup_failure(),
            last_scrub: totals.scrub.ended,
            scrubbing: totals.scrub.next_pack.is_some(),
            datasets,
            mount: is_mounted.then(|| self.activity()),
            remote: volume.remote_stats(is_mounted),
        })
    }

    fn activity(&self) -> Activity {
        let (volume, counters) = (&self.volume, &self.volume.counters);
        Activity {
            written_bytes: counters.written_bytes.get(),
            read_bytes: counters.read_bytes.get(),
            ingested_bytes: counters.ingested_bytes.get(),
            duplicate_bytes: counters.duplicate_bytes.get(),
            pending_bytes: volume.ingest.unstored_bytes() as u64,
            cache_hits: counters.cache_hits.get(),
            cache_misses: counters.cache_misses.get(),
            commits: counters.commits.get(),
            index_memory_bytes: volume.ingest.index.memory() as u64,
            background: Some(self.chores.progress.stage()).filter(|stage| !stage.name.is_empty()),
            failure: volume.db.failure().map(str::to_owned),
        }
    }

    /// As it shows at an inode. In a dataset that has a quota, it is that.
    pub fn capacity(&self, ino: Ino) -> Result<Capacity> {
        let (mut used, mut available) = (self.volume.stored_bytes(), self.volume.available()?);
        let mut total = self.volume.size_cap().unwrap_or(used.saturating_add(available));
        let (meta, free_inodes) = (self.volume.db.lock(), available / super::METADATA_ROOM);
        let dataset =
            meta.inode(ino).and_then(|inode| meta.dataset(inode.dataset)).ok().filter(|_| ino.is_live());
        if let Some((quota, dataset)) = dataset.and_then(|it| Some((it.quota?, it))) {
            (total, used) = (quota, dataset.logical_bytes.0);
            available = available.min(total.saturating_sub(used));
        }
        Ok(Capacity {
            total,
            free: total.saturating_sub(used),
            available,
            inodes: meta.totals.inodes.0,
            free_inodes,
        })
    }
}

/// In bytes and in inodes. What is free and not available is kept for the database.
#[derive(Clone, Copy, Debug)]
pub struct Capacity {
    pub total: u64,
    pub free: u64,
    pub available: u64,
    pub inodes: u64,
    pub free_inodes: u64,
}
