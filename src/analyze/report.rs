//! The figures of one analysis, and the estimate of a store's metadata that they rest on.

use std::collections::BTreeMap;
use std::time::Duration;

use serde::Serialize;

use super::inputs::Inputs;
use super::ledger::Counts;
use crate::chunker::Cut;
use crate::opaque::Opaque;
use crate::settings::Settings;
use crate::store::pack::TARGET_SIZE;
use crate::store::parity::Code;

/// `bytes` = `duplicate_bytes` + `unique_bytes`, and `stored_bytes` = `compressed_bytes` + `metadata_bytes`.
#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct Report {
    pub chunker: String,
    pub files: u64,
    pub unreadable: u64,
    pub bytes: u64,

    /// All that deduplication saves: the sum of the next three.
    pub duplicate_bytes: u64,
    /// In chunks that are stored already, whole.
    pub identical_bytes: u64,
    /// The unchanged parts of other chunks.
    pub narrowed_bytes: u64,
    /// Holes, and zeros that become holes.
    pub zero_bytes: u64,
    pub unique_bytes: u64,
    /// The unique bytes as they lie in packs.
    pub compressed_bytes: u64,
    /// The database, its copy, the index and the parity.
    pub metadata_bytes: u64,
    pub stored_bytes: u64,
    /// The same once an idle mount has recompressed the data.
    pub settled_bytes: u64,
    pub already_compressed: Vec<Opaque>,

    pub chunks: u64,
    pub mean_chunk_bytes: u64,
    pub forced_cuts: u64,
    /// On one core, without reading or fingerprinting.
    pub chunking_bytes_per_second: u64,
    /// Without the empty buckets.
    pub histogram: Vec<Bucket>,

    /// Stretches of new bytes that are stored in one go.
    pub stored_pieces: u64,
    pub extents: u64,
    /// How often reading every file in order has to seek in the stored bytes.
    pub read_jumps: u64,
}

/// The chunks of more than half of `up_to_bytes`, which is a power of two, and up to all of it.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
pub struct Bucket {
    pub up_to_bytes: u64,
    pub chunks: u64,
}

/// What the workers count, in any order.
#[derive(Default)]
pub struct Tally {
    bytes: u64,
    forced_cuts: u64,
    histogram: BTreeMap<u64, u64>,
    pub chunking_time: Duration,
    pub recompression_saves: u64,
    pub compressed_bytes: u64,
}

impl Tally {
    pub fn count(&mut self, cut: Cut) {
        self.bytes += cut.len as u64;
        self.forced_cuts += u64::from(cut.forced);
        *self.histogram.entry(cut.len.next_power_of_two() as u64).or_default() += 1;
    }
}

impl Report {
    pub(super) fn new(inputs: &Inputs<'_>, settings: &Settings, tally: &Tally, counts: &Counts) -> Self {
        let bytes = tally.bytes.saturating_add(inputs.hole_bytes);
        let chunks = tally.histogram.values().sum();
        let matched_bytes = counts.mapped_bytes - counts.unique_bytes;
        // A chunk that was narrowed may yet turn out to be a duplicate, or keep a few bytes of its own.
        let narrowed_bytes = counts.narrowed_bytes.min(matched_bytes);
        let (rows, settled) =
            (metadata_bytes(inputs, counts), tally.compressed_bytes - tally.recompression_saves);
        let metadata_bytes = rows + parity_bytes(tally.compressed_bytes, settings);
        Self {
            chunker: settings.chunker.to_string(),
            files: inputs.files(),
            unreadable: inputs.failures(),
            bytes,
            duplicate_bytes: bytes - counts.unique_bytes,
            identical_bytes: matched_bytes - narrowed_bytes,
            narrowed_bytes,
            zero_bytes: bytes - counts.mapped_bytes,
            unique_bytes: counts.unique_bytes,
            compressed_bytes: tally.compressed_bytes,
            metadata_bytes,
            stored_bytes: tally.compressed_bytes + metadata_bytes,
            settled_bytes: settled + rows + parity_bytes(settled, settings),
            already_compressed: counts.opaque.notable(tally.compressed_bytes),
            chunks,
            mean_chunk_bytes: tally.bytes.checked_div(chunks).unwrap_or(0),
            forced_cuts: tally.forced_cuts,
            chunking_bytes_per_second: (tally.bytes as f64 / tally.chunking_time.as_secs_f64().max(1e-9))
                as u64,
            histogram: tally
                .histogram
                .iter()
                .map(|(&up_to_bytes, &chunks)| Bucket { up_to_bytes, chunks })
                .collect(),
            stored_pieces: counts.pieces,
            extents: counts.extents,
            read_jumps: counts.jumps,
        }
    }
}

fn parity_bytes(frames: u64, settings: &Settings) -> u64 {
    let of_pack =
        |len| if settings.parity > 0 && len > 0 { Code::new(len, settings.parity).added_to(len) } else { 0 };
    frames / TARGET_SIZE * of_pack(TARGET_SIZE) + of_pack(frames % TARGET_SIZE)
}

/// Bytes on disk, as measured in real stores. The tests hold them against one.
const EMPTY_STORE: f64 = 440_000.0;
const INODE_ROWS: f64 = 85.0;
const BLOCK_ROWS: f64 = 60.0;
const RUN_ROWS: f64 = 40.0;
const FILE_RUN_ROW: f64 = 20.0;
const HINT: f64 = 8.5;
const PAGE: u64 = 4096;
/// What the compressed copy of the database keeps of rows, and of lists and maps, which are packed already.
const ROWS_IN_COPY: f64 = 0.35;
const BLOBS_IN_COPY: f64 = 0.83;

fn metadata_bytes(inputs: &Inputs<'_>, counts: &Counts) -> u64 {
    let rows = inputs.name_bytes as f64
        + INODE_ROWS * inputs.inodes as f64
        + BLOCK_ROWS * counts.blocks as f64
        + RUN_ROWS * counts.runs as f64
        + FILE_RUN_ROW * counts.file_runs as f64;
    let blobs = (counts.list_bytes + counts.map_bytes) as f64;
    // A page holds whole lists only, which wastes most when they are a little over half a page long.
    let list_len = (counts.list_bytes / counts.blocks.max(1)).max(1);
    let unfilled = if list_len < PAGE { (PAGE % list_len).min(PAGE / 3) } else { PAGE / 10 };
    let database = rows + blobs + counts.list_bytes as f64 * unfilled as f64 / (PAGE - unfilled) as f64;
    let copy = ROWS_IN_COPY * rows + BLOBS_IN_COPY * blobs;
    (EMPTY_STORE + database + copy + HINT * counts.hints as f64) as u64
}
