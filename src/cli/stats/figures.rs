//! What follows from the raw figures, and is the same in every view of them.

use std::time::Duration;

use crate::cli::output::counted;
use crate::fs::{Activity, Stats};
use crate::volume::RemoteStats;

/// The sizes of all files, in snapshots too.
pub fn written(stats: &Stats) -> u64 {
    stats.logical_bytes.saturating_add(stats.snapshot_bytes)
}

/// What savings are measured against. Bytes that are still on their way have not been saved.
pub fn processed(stats: &Stats) -> u64 {
    written(stats).saturating_sub(stats.mount.as_ref().map_or(0, |mount| mount.pending_bytes))
}

/// From 0 to 1, or `None` of nothing.
pub fn share(part: u64, whole: u64) -> Option<f64> {
    (whole > 0).then(|| (part as f64 / whole as f64).min(1.0))
}

/// Rounded down, so that 100% means all.
pub fn percent(share: Option<f64>) -> String {
    share.map_or("-".into(), |share| format!("{:.1}%", (share * 1000.0).floor() / 10.0))
}

/// How many times `whole` is larger than `part`, if it is.
pub fn factor(whole: u64, part: u64) -> Option<f64> {
    (part > 0 && whole > part).then(|| whole as f64 / part as f64)
}

pub fn stored_label(stats: &Stats) -> &'static str {
    if stats.remote.is_some() { "stored" } else { "on disk" }
}

pub fn lag(remote: &RemoteStats) -> String {
    let behind = |seconds| format!("{} behind", humantime::format_duration(Duration::from_secs(seconds)));
    remote.behind_seconds.map_or("up to date".into(), behind)
}

/// What the user must act on.
pub fn warnings(stats: &Stats) -> Vec<String> {
    let damage = stats.damaged.then(|| "damage was found: run `oncefs check --data --repair`".into());
    let failure = stats.mount.iter().flat_map(|mount| &mount.failure);
    let failure = failure.map(|cause| format!("read-only until mounted again, because {cause}"));
    let mended = (stats.mended_packs > 0).then(|| {
        let packs = counted(stats.mended_packs, "damaged pack", "damaged packs");
        format!("parity has made up for {packs} so far; if that grows, the disk is failing")
    });
    let put_back = (stats.mended_metadata > 0).then(|| {
        let pieces = counted(stats.mended_metadata, "damaged piece", "damaged pieces");
        format!(
            "a second copy has made up for {pieces} of metadata so far; if that grows, the disk is failing"
        )
    });
    failure
        .chain(damage)
        .chain(stats.copy_failure.as_deref().map(crate::cli::output::copy_warning))
        .chain(mended)
        .chain(put_back)
        .chain(stats.remote.iter().flat_map(|remote| remote.failure.clone()))
        .collect()
}

/// What a mount did between two looks at it.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Rates {
    /// In bytes per second.
    pub write: u64,
    pub read: u64,
    pub duplicate: Option<f64>,
    pub cache_hits: Option<f64>,
}

/// One look at the figures.
pub struct Sample {
    pub stats: Stats,
    /// Since the sample before, if the store was mounted for both.
    pub rates: Option<Rates>,
}

impl Rates {
    pub fn between(before: &Activity, after: &Activity, elapsed: Duration) -> Self {
        // A new mount counts from zero again.
        let gain = |counter: fn(&Activity) -> u64| counter(after).saturating_sub(counter(before));
        let speed = |bytes: u64| (bytes as f64 / elapsed.as_secs_f64()) as u64;
        let hits = gain(|it| it.cache_hits);
        Self {
            write: speed(gain(|it| it.written_bytes)),
            read: speed(gain(|it| it.read_bytes)),
            duplicate: share(gain(|it| it.duplicate_bytes), gain(|it| it.ingested_bytes)),
            cache_hits: share(hits, hits + gain(|it| it.cache_misses)),
        }
    }
}

/// A busy mount, for the tests of every view.
#[cfg(test)]
pub fn example() -> Stats {
    let mount = Activity {
        written_bytes: 3 << 30,
        read_bytes: 5 << 20,
        ingested_bytes: 4000,
        duplicate_bytes: 3000,
        cache_hits: 9,
        cache_misses: 1,
        ..Activity::default()
    };
    Stats {
        chunker: "fastcdc".into(),
        block_size: 128 << 10,
        hash: "sha1".into(),
        compression: "zstd:3".into(),
        narrowing: true,
        files: 60_000,
        logical_bytes: 3 << 30,
        snapshots: 1,
        snapshot_bytes: 1 << 30,
        unique_bytes: 1 << 30,
        compressed_bytes: 128 << 20,
        stored_bytes: 256 << 20,
        free_bytes: 9 << 30,
        mount: Some(mount),
        ..Stats::default()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rates_are_of_the_interval_and_survive_a_new_mount() {
        let before = example().mount.unwrap();
        let mut after = before.clone();
        after.written_bytes += 1000;
        after.ingested_bytes += 1000;
        after.duplicate_bytes += 250;
        let half = Duration::from_millis(500);
        let expected = Rates { write: 2000, read: 0, duplicate: Some(0.25), cache_hits: None };
        assert_eq!(Rates::between(&before, &after, half), expected);
        assert_eq!(Rates::between(&before, &Activity::default(), half), Rates::default());
    }

    #[test]
    fn only_all_is_100_percent() {
        let shown = [share(99_999, 100_000), share(7, 7), share(0, 0)].map(percent);
        assert_eq!(shown, ["99.9%", "100.0%", "-"]);
    }
}
