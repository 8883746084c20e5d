//! Reports for the terminal: one in full, or several side by side.

use crate::analyze::{Bucket, Report};
use crate::chunker::Spec;
use crate::cli::output::{counted, grouped, opaque_kinds};
use crate::cli::stats::figures;
use crate::size::human;

const BAR_WIDTH: f64 = 40.0;
/// A histogram's rows start at the bucket by which this share of the chunks is reached, as the ends of files are
/// spread thinly over every smaller size.
const NEGLIGIBLE: f64 = 0.02;

pub fn render(reports: &[Report]) -> String {
    let mut paragraphs = vec![match reports {
        [report] => savings(report),
        _ => comparison(reports),
    }];
    paragraphs.extend(reports.iter().filter(|report| report.chunks > 0).map(chunks));
    paragraphs.extend(reports.first().and_then(|it| opaque_kinds(&it.already_compressed)).map(|it| vec![it]));
    paragraphs.iter().map(|lines| lines.join("\n")).collect::<Vec<_>>().join("\n\n")
}

fn share(part: u64, whole: u64) -> String {
    figures::percent(figures::share(part, whole))
}

fn speed(report: &Report) -> String {
    format!("{}/s", human(report.chunking_bytes_per_second))
}

fn compression_saving(report: &Report) -> u64 {
    report.unique_bytes.saturating_sub(report.compressed_bytes)
}

fn savings(report: &Report) -> Vec<String> {
    let Report { bytes, duplicate_bytes, stored_bytes, .. } = *report;
    let row = |name: &str, bytes: u64, note: String| format!("{name:<10} {:>11}  {note}", human(bytes));
    let saved = |part: u64, whole: u64| format!("{} ({})", human(part), share(part, whole));
    let [identical, narrowed, zeros] =
        [report.identical_bytes, report.narrowed_bytes, report.zero_bytes].map(human);
    vec![
        row("read", bytes, format!("in {}", counted(report.files, "file", "files"))),
        row("unique", report.unique_bytes, format!("deduplication saves {}", saved(duplicate_bytes, bytes))),
        format!("{:26}{identical} in whole chunks, {narrowed} narrowed, {zeros} of zeros", ""),
        row(
            "compressed",
            report.compressed_bytes,
            format!("compression saves {}", saved(compression_saving(report), report.unique_bytes)),
        ),
        row(
            "on disk",
            stored_bytes,
            format!("with about {} of metadata and parity", human(report.metadata_bytes)),
        ),
        format!(
            "{:26}{}, {}, {} to read it all",
            "",
            counted(report.stored_pieces, "stored piece", "stored pieces"),
            counted(report.extents, "extent", "extents"),
            counted(report.read_jumps, "jump", "jumps")
        ),
        row("settled", report.settled_bytes, "once an idle mount has recompressed it".to_owned()),
    ]
}

fn chunks(report: &Report) -> Vec<String> {
    let summary = format!(
        "  {} of {} on average, {} forced, cut at {} a core",
        counted(report.chunks, "chunk", "chunks"),
        human(report.mean_chunk_bytes),
        share(report.forced_cuts, report.chunks),
        speed(report)
    );
    [vec![report.chunker.clone(), summary], histogram(report)].concat()
}

/// The name alone, if that means the same.
fn short_name(spec: &str) -> &str {
    let name = spec.split(':').next().unwrap_or(spec);
    if name.parse::<Spec>().is_ok_and(|default| default.to_string() == spec) { name } else { spec }
}

fn comparison(reports: &[Report]) -> Vec<String> {
    let titles = [
        "chunker",
        "on disk",
        "dedup",
        "compr.",
        "metadata",
        "pieces",
        "jumps",
        "mean chunk",
        "forced",
        "cutting",
    ];
    let row = |report: &Report| {
        [
            short_name(&report.chunker).to_owned(),
            human(report.stored_bytes),
            share(report.duplicate_bytes, report.bytes),
            share(compression_saving(report), report.unique_bytes),
            human(report.metadata_bytes),
            grouped(report.stored_pieces),
            grouped(report.read_jumps),
            human(report.mean_chunk_bytes),
            share(report.forced_cuts, report.chunks),
            speed(report),
        ]
    };
    let rows: Vec<_> = [titles.map(str::to_owned)].into_iter().chain(reports.iter().map(row)).collect();
    let width = |column: usize| rows.iter().map(|row| row[column].len()).max().unwrap_or(0);
    let line = |row: &[String; 10]| {
        let figures = (1..row.len()).map(|column| format!("  {:>1$}", row[column], width(column)));
        format!("{:<1$}", row[0], width(0)) + &figures.collect::<String>()
    };
    let heading = reports.first().map(|first| {
        format!(
            "{} in {}; dedup is the share of that saved, compr. the share of the rest\n",
            human(first.bytes),
            counted(first.files, "file", "files")
        )
    });
    heading.into_iter().chain(rows.iter().map(line)).collect()
}

fn histogram(report: &Report) -> Vec<String> {
    let (mut lines, mut chunks) = (Vec::new(), 0);
    let Some((first, last)) = report.histogram.first().zip(report.histogram.last()) else { return lines };
    for up_to in (first.up_to_bytes.ilog2()..=last.up_to_bytes.ilog2()).map(|power| 1 << power) {
        let bucket = report.histogram.iter().find(|Bucket { up_to_bytes, .. }| *up_to_bytes == up_to);
        chunks += bucket.map_or(0, |bucket| bucket.chunks);
        let fraction = chunks as f64 / report.chunks as f64;
        if fraction >= NEGLIGIBLE || !lines.is_empty() {
            let (size, bar) =
                (human(up_to).replace(".00", ""), "█".repeat((fraction * BAR_WIDTH).round() as usize));
            lines.push(
                format!("  up to {size:>7} {:>6} {bar}", share(chunks, report.chunks)).trim_end().to_owned(),
            );
            chunks = 0;
        }
    }
    lines
}
