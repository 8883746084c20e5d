//! The figures as plain text.

use super::figures::{factor, lag, percent, processed, share, stored_label, warnings, written};
use crate::cli::output::{counted, describe, timestamp};
use crate::fs::{Activity, DatasetInfo, Stats};
use crate::size::human;
use crate::volume::RemoteStats;

pub fn text(stats: &Stats) -> String {
    let mut paragraphs = vec![savings(stats), stats.datasets.iter().map(dataset).collect()];
    paragraphs.extend(stats.mount.as_ref().map(activity));
    paragraphs.extend(stats.remote.as_ref().map(remote));
    paragraphs.push(upkeep(stats));
    paragraphs.push(settings(stats));
    paragraphs.push(warnings(stats).iter().map(|warning| format!("WARNING: {warning}")).collect());
    paragraphs.retain(|lines| !lines.is_empty());
    paragraphs.iter().map(|lines| lines.join("\n")).collect::<Vec<_>>().join("\n\n")
}

fn row(label: &str, bytes: u64, note: &str) -> String {
    format!("{label:10} {:>11}  {note}", human(bytes)).trim_end().to_owned()
}

fn savings(stats: &Stats) -> Vec<String> {
    let saved = |by: &str, from: u64, to: u64| match from.saturating_sub(to) {
        0 => format!("{by} saved nothing"),
        bytes => format!("{by} saved {} ({})", human(bytes), percent(share(bytes, from))),
    };
    let files = format!("in {}", counted(stats.files, "file", "files"));
    let contents = match counted(stats.snapshots, "snapshot", "snapshots") {
        _ if stats.snapshots == 0 => files,
        snapshots => {
            format!("{} {files}, {} in {snapshots}", human(stats.logical_bytes), human(stats.snapshot_bytes))
        }
    };
    let deduplication = if stats.unique_bytes > written(stats) {
        "with deleted data that `oncefs gc` gives back".to_owned()
    } else {
        saved("deduplication", processed(stats), stats.unique_bytes)
    };
    let smaller = factor(processed(stats), stats.stored_bytes);
    let smaller = smaller.map_or(String::new(), |factor| format!("; {factor:.1} times smaller than written"));
    vec![
        row("written", written(stats), &contents),
        row("unique", stats.unique_bytes, &deduplication),
        row(
            "compressed",
            stats.compressed_bytes,
            &saved("compression", stats.unique_bytes, stats.compressed_bytes),
        ),
        row(stored_label(stats), stats.stored_bytes, &format!("with the database{smaller}")),
        row("free", stats.free_bytes, ""),
    ]
}

fn dataset(it: &DatasetInfo) -> String {
    let quota = it.quota_bytes.map_or(String::new(), |quota| format!(", with a quota of {}", human(quota)));
    let newest = it.newest_snapshot_created.map(|time| format!("newest snapshot {}", timestamp(time)));
    row(
        "dataset",
        it.logical_bytes,
        &format!("in {}{quota}; {}", it.name, newest.as_deref().unwrap_or("no snapshot")),
    )
}

fn activity(mount: &Activity) -> Vec<String> {
    let since = |share: Option<f64>, what: &str| match share {
        Some(_) => format!("since mounting; {} {what}", percent(share)),
        None => "since mounting".to_owned(),
    };
    let (hits, misses) = (mount.cache_hits, mount.cache_misses);
    let mut lines = vec![
        row(
            "writes",
            mount.written_bytes,
            &since(share(mount.duplicate_bytes, mount.ingested_bytes), "duplicate"),
        ),
        row("reads", mount.read_bytes, &since(share(hits, hits + misses), "cache hits")),
    ];
    lines.extend(
        (mount.pending_bytes > 0).then(|| row("pending", mount.pending_bytes, "written, not yet stored")),
    );
    lines.extend(mount.background.iter().map(|stage| format!("background  {}", describe(stage))));
    lines
}

fn remote(remote: &RemoteStats) -> Vec<String> {
    let limit = remote.cache_size.map_or(String::new(), |size| format!(", which may take {}", human(size)));
    vec![
        format!("remote      {}{}", remote.url, if remote.encrypted { ", encrypted" } else { "" }),
        row("to upload", remote.pending_bytes, &format!("the remote is {}", lag(remote))),
        row("cached", remote.cached_bytes, &format!("on the local disk{limit}")),
    ]
}

fn upkeep(stats: &Stats) -> Vec<String> {
    let waiting = stats.recompress_pending_bytes;
    let scrub = match stats.last_scrub {
        Some(seconds) => format!("last ended {}", timestamp(seconds)),
        None => "none has ended yet".to_owned(),
    };
    let mut lines = Vec::from_iter((waiting > 0).then(|| row("waiting", waiting, "to be recompressed")));
    lines.push(row("parity", stats.parity_bytes, &format!("set to {}%", stats.parity_percent)));
    lines.push(format!("scrub       {scrub}{}", if stats.scrubbing { "; one is under way" } else { "" }));
    lines
}

fn settings(stats: &Stats) -> Vec<String> {
    let Stats { chunker, hash, compression, .. } = stats;
    let narrowing = if stats.narrowing { "" } else { ", no narrowing" };
    vec![
        format!("chunks      {chunker}, {hash}{narrowing}"),
        format!("blocks      {}, compression {compression}", human(stats.block_size.into())),
    ]
}

#[cfg(test)]
mod tests {
    use super::super::figures::example;
    use super::*;

    #[test]
    fn each_saving_is_of_what_the_step_before_left() {
        let expected = "\
written       4.00 GiB  3.00 GiB in 60,000 files, 1.00 GiB in 1 snapshot
unique        1.00 GiB  deduplication saved 3.00 GiB (75.0%)
compressed  128.00 MiB  compression saved 896.00 MiB (87.5%)
on disk     256.00 MiB  with the database; 16.0 times smaller than written
free          9.00 GiB

writes        3.00 GiB  since mounting; 75.0% duplicate
reads         5.00 MiB  since mounting; 90.0% cache hits

parity             0 B  set to 0%
scrub       none has ended yet

chunks      fastcdc, sha1
blocks      128.00 KiB, compression zstd:3";
        assert_eq!(text(&example()), expected);
    }

    #[test]
    fn what_is_pending_or_deleted_is_no_saving() {
        let mut stats = example();
        stats.mount.as_mut().unwrap().pending_bytes = 3 << 30;
        assert!(text(&stats).contains("deduplication saved nothing"));
        let emptied = Stats { unique_bytes: 100, stored_bytes: 4096, ..Stats::default() };
        assert!(text(&emptied).contains("`oncefs gc`") && !text(&emptied).contains("smaller"));
    }

    #[test]
    fn a_remote_says_how_far_it_is_behind() {
        let remote = RemoteStats { pending_bytes: 2048, behind_seconds: Some(75), ..RemoteStats::default() };
        let text = text(&Stats { remote: Some(remote), ..example() });
        assert!(text.contains("to upload     2.00 KiB  the remote is 1m 15s behind"), "{text}");
    }

    #[test]
    fn trouble_is_pointed_out() {
        let mut stats = Stats { damaged: true, ..example() };
        stats.mount.as_mut().unwrap().failure = Some("the disk failed".into());
        assert_eq!(text(&stats).lines().filter(|line| line.starts_with("WARNING: ")).count(), 2);
    }
}
