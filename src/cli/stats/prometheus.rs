//! The figures in the text format of Prometheus.

use std::path::Path;

use crate::escape;
use crate::fs::{Activity, DatasetInfo, Stats};
use crate::volume::RemoteStats;

/// A name, a value and what it means. By convention a name that ends in `_total` is a counter's.
type Metric = (&'static str, u64, &'static str);

pub fn text(stats: &Stats, store: &Path) -> String {
    let store = format!("store={}", quoted(&escape::path(store)));
    let metrics = of_store(stats).into_iter().chain(stats.mount.iter().flat_map(of_mount));
    let metrics = metrics.chain(stats.remote.iter().flat_map(of_remote));
    let mut lines = Vec::new();
    for (name, value, help) in metrics {
        lines.extend([heading(name, help), format!("oncefs_{name}{{{store}}} {value}")]);
    }
    for (name, value, help) in OF_DATASETS {
        let sample = |it: &DatasetInfo| {
            Some(format!("oncefs_{name}{{{store},dataset={}}} {}", quoted(&it.name), value(it)?))
        };
        let samples = Vec::from_iter(stats.datasets.iter().filter_map(sample));
        lines.extend((!samples.is_empty()).then(|| heading(name, help)).into_iter().chain(samples));
    }
    lines.join("\n")
}

fn quoted(label: &str) -> String {
    format!("\"{}\"", label.replace('\\', r"\\").replace('"', "\\\""))
}

fn heading(name: &str, help: &str) -> String {
    let kind = if name.ends_with("_total") { "counter" } else { "gauge" };
    format!("# HELP oncefs_{name} {help}\n# TYPE oncefs_{name} {kind}")
}

/// `None` gives a dataset no sample.
type Figure = fn(&DatasetInfo) -> Option<u64>;

const OF_DATASETS: [(&str, Figure, &str); 5] = [
    ("dataset_files", |it| Some(it.files), "Regular files of a dataset, outside snapshots."),
    ("dataset_logical_bytes", |it| Some(it.logical_bytes), "The sum of their sizes."),
    ("dataset_quota_bytes", |it| it.quota_bytes, "The most that this may be, if the dataset has a quota."),
    ("dataset_snapshots", |it| Some(it.snapshots), "Snapshots of a dataset."),
    (
        "dataset_newest_snapshot_timestamp_seconds",
        |it| Some(it.newest_snapshot_created.map_or(0, i64::unsigned_abs)),
        "The time of its newest snapshot, or 0.",
    ),
];

fn of_store(it: &Stats) -> Vec<Metric> {
    vec![
        ("files", it.files, "Regular files outside snapshots."),
        ("logical_bytes", it.logical_bytes, "The sum of the sizes of the files outside snapshots."),
        ("snapshots", it.snapshots, "Snapshots."),
        ("snapshot_bytes", it.snapshot_bytes, "The sum of the sizes of the files in all snapshots."),
        ("chunks", it.chunks, "Chunks that new data can be matched with."),
        ("unique_bytes", it.unique_bytes, "What is left after deduplication."),
        ("compressed_bytes", it.compressed_bytes, "What is left after deduplication and compression."),
        ("stored_bytes", it.stored_bytes, "What the store takes on disk, with its database."),
        ("free_bytes", it.free_bytes, "How much more the store may take."),
        ("damaged", it.damaged.into(), "1 if damage has been found and not repaired."),
        (
            "recompress_pending_bytes",
            it.recompress_pending_bytes,
            "Compressed bytes that wait for recompression.",
        ),
        ("parity_bytes", it.parity_bytes, "What the parity of the packs takes."),
        ("mended_packs_total", it.mended_packs, "Damaged packs that their parity has made up for."),
        (
            "mended_metadata_total",
            it.mended_metadata,
            "Damaged pieces of metadata that a second copy has made up for.",
        ),
        (
            "copy_failing",
            it.copy_failure.is_some().into(),
            "1 while the second copy of the database is not current.",
        ),
        (
            "last_scrub_timestamp_seconds",
            it.last_scrub.map_or(0, i64::unsigned_abs),
            "When the last scrub ended.",
        ),
        ("scrubbing", it.scrubbing.into(), "1 while a scrub is under way."),
        ("mounted", it.mount.is_some().into(), "1 if the store is mounted."),
    ]
}

fn of_mount(it: &Activity) -> Vec<Metric> {
    vec![
        ("written_bytes_total", it.written_bytes, "Bytes written to files."),
        ("read_bytes_total", it.read_bytes, "Bytes read from files, other than from the kernel's cache."),
        ("ingested_bytes_total", it.ingested_bytes, "Bytes that went through deduplication."),
        ("duplicate_bytes_total", it.duplicate_bytes, "Ingested bytes that did not have to be stored."),
        ("cache_hits_total", it.cache_hits, "Blocks found in the cache."),
        ("cache_misses_total", it.cache_misses, "Blocks read from disk."),
        ("commits_total", it.commits, "Commits."),
        ("pending_bytes", it.pending_bytes, "Bytes written and not yet stored."),
        ("index_memory_bytes", it.index_memory_bytes, "Memory that the fingerprint index takes."),
        ("background_work", it.background.is_some().into(), "1 while work goes on in the background."),
        ("failed", it.failure.is_some().into(), "1 if a failure has turned the mount read-only."),
    ]
}

fn of_remote(it: &RemoteStats) -> Vec<Metric> {
    vec![
        ("remote_pending_bytes", it.pending_bytes, "Bytes of packs that are on the local disk only."),
        ("remote_behind_seconds", it.behind_seconds.unwrap_or(0), "The age of the oldest change it lacks."),
        ("remote_cached_bytes", it.cached_bytes, "Bytes of uploaded packs that are on the local disk too."),
        ("remote_failing", it.failure.is_some().into(), "1 while the remote cannot be used."),
    ]
}

#[cfg(test)]
mod tests {
    use super::super::figures::example;
    use super::*;

    #[test]
    fn every_number_of_the_json_is_a_metric_of_the_same_name() {
        let (text, json) = (text(&example(), Path::new("/s")), serde_json::to_value(example()).unwrap());
        let fields = json.as_object().unwrap().iter().chain(json["mount"].as_object().unwrap());
        let is_setting = |name: &str| ["format", "block_size", "parity_percent"].contains(&name);
        for (name, value) in fields.filter(|(name, value)| value.is_u64() && !is_setting(name)) {
            let sample = |end: &str| format!("oncefs_{name}{end}{{store=\"/s\"}} {value}");
            assert!(text.lines().any(|line| line == sample("") || line == sample("_total")), "{name}");
        }
        assert!(
            text.contains("# TYPE oncefs_commits_total counter\n") && text.contains("oncefs_files gauge\n")
        );
    }

    #[test]
    fn no_path_can_break_out_of_its_label() {
        let text = text(&Stats::default(), Path::new("/a\"b\nc"));
        assert!(text.ends_with(r#"oncefs_mounted{store="/a\"b\\x0ac"} 0"#), "{text}");
    }
}
