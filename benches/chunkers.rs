//! Chunking speed on one core, as ratios within one run: `cargo bench --bench chunkers [-- TEXT_FILE...]`.
//!
//! The source text is the start of the first file, or else this crate's own source, repeated. Given versions of a
//! file, it also shows whether our Gear table, which is built for vectors, finds as many duplicates as a random one.

use std::collections::HashSet;
use std::fs::{self, File};
use std::hint::black_box;
use std::io::{self, Read};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use fastcdc::v2020::{FastCDC, Normalization};
use oncefs::chunker::{Chunker, Spec};
use twox_hash::XxHash3_128;

/// Larger than a processor's caches, so that memory is part of the cost.
const INPUT_LEN: usize = 64 << 20;
const ROUNDS: usize = 5;
/// Minimum and normal size in KiB: the default, and the FastCDC paper's Min-8KB setting.
const FASTCDC_SIZES: [(usize, usize); 2] = [(4, 8), (8, 12)];
/// Savings vary by chance with the Gear table, so the crate gets this many.
const GEAR_TABLES: usize = 7;

type CountChunks = Box<dyn Fn(&[u8]) -> usize>;

struct Contender {
    name: String,
    count_chunks: CountChunks,
    /// The row of the `fastcdc` crate with the same settings.
    peer: Option<usize>,
}

fn main() -> io::Result<()> {
    let mut random = vec![0; INPUT_LEN];
    fastrand::Rng::with_seed(1).fill(&mut random);
    let contenders = contenders();
    let files: Vec<PathBuf> =
        std::env::args_os().skip(1).filter(|arg| arg != "--bench").map(Into::into).collect();
    for (title, input) in [("random bytes", random), ("source text", source_text(files.first())?)] {
        report(title, &input, &contenders);
    }
    if files.len() > 1 {
        report_savings(&files)?;
    }
    Ok(())
}

fn contenders() -> Vec<Contender> {
    let ours = |name, chunker: Chunker, peer| Contender {
        name,
        count_chunks: Box::new(move |data| chunker.cuts(data).len()),
        peer,
    };
    let mut contenders = Vec::new();
    for (min, avg) in FASTCDC_SIZES {
        let spec: Spec =
            format!("fastcdc:min={min}k,avg={avg}k,max=64k,level=2").parse().expect("a valid spec");
        let peer = Some(contenders.len());
        // The crate rounds 12 KiB up to 14 mask bits where the paper has 13, so its chunks are a little longer.
        let count = move |data: &[u8]| {
            FastCDC::with_level(data, min << 10, avg << 10, 64 << 10, Normalization::Level2).count()
        };
        contenders.push(Contender { name: format!("{spec} crate"), count_chunks: Box::new(count), peer });
        for (path, chunker) in Chunker::paths(&spec) {
            contenders.push(ours(format!("{spec} {path}"), chunker, peer));
        }
    }
    // `fixed` reads no bytes, so it has no speed to speak of.
    let others = Spec::all().into_iter().skip(1).filter(|spec| !spec.to_string().starts_with("fixed"));
    contenders.extend(others.map(|spec| ours(spec.to_string(), Chunker::new(&spec), None)));
    contenders
}

fn report(title: &str, input: &[u8], contenders: &[Contender]) {
    // Taking turns spreads a busy moment over everybody, and the best round is the least disturbed.
    let mut best = vec![Duration::MAX; contenders.len()];
    let mut chunks = vec![0; contenders.len()];
    for _ in 0..ROUNDS {
        for (row, contender) in contenders.iter().enumerate() {
            let start = Instant::now();
            chunks[row] = (contender.count_chunks)(black_box(input));
            best[row] = best[row].min(start.elapsed());
        }
    }

    let rabin =
        contenders.iter().position(|contender| contender.name.starts_with("rabin")).expect("rabin runs");
    println!("{title:<48} {:>7} {:>7} {:>8} {:>8}", "mean B", "GB/s", "× rabin", "× crate");
    for (row, Contender { name, peer, .. }) in contenders.iter().enumerate() {
        let against = |other: usize| format!("{:.1}", best[other].div_duration_f64(best[row]));
        let mean = input.len() / chunks[row];
        let speed = input.len() as f64 / best[row].as_secs_f64() / 1e9;
        let (over_rabin, over_peer) = (against(rabin), peer.map(against).unwrap_or_default());
        println!("  {name:<46} {mean:>7} {speed:>7.2} {over_rabin:>8} {over_peer:>8}");
    }
    println!();
}

fn report_savings(files: &[PathBuf]) -> io::Result<()> {
    let chunker = Chunker::new(&"fastcdc:min=4k,avg=8k,max=64k,level=2".parse().expect("a valid spec"));
    let ours = unique_bytes(files, |data| chunker.cuts(data).iter().map(|cut| cut.len).collect())?;
    println!("unique MB with our Gear table: {}", ours / 1_000_000);
    let mut seeds = fastrand::Rng::with_seed(1);
    for _ in 0..GEAR_TABLES {
        let seed = seeds.u64(..);
        let theirs = unique_bytes(files, |data| {
            let chunks =
                FastCDC::with_level_and_seed(data, 4 << 10, 8 << 10, 64 << 10, Normalization::Level2, seed);
            chunks.map(|chunk| chunk.length).collect()
        })?;
        println!("  with the crate's, seeded {seed:016x}: {}", theirs / 1_000_000);
    }
    Ok(())
}

fn unique_bytes(files: &[PathBuf], chunk_lengths: impl Fn(&[u8]) -> Vec<usize>) -> io::Result<usize> {
    let (mut seen, mut unique) = (HashSet::new(), 0);
    for file in files {
        let data = fs::read(file)?;
        let mut rest = &data[..];
        for len in chunk_lengths(&data) {
            let (chunk, after) = rest.split_at(len);
            if seen.insert(XxHash3_128::oneshot(chunk)) {
                unique += len;
            }
            rest = after;
        }
        unique += rest.len();
    }
    Ok(unique)
}

fn source_text(file: Option<&PathBuf>) -> io::Result<Vec<u8>> {
    let mut text = Vec::new();
    match file {
        Some(path) => _ = File::open(path)?.take(INPUT_LEN as u64).read_to_end(&mut text)?,
        None => append_tree(&Path::new(env!("CARGO_MANIFEST_DIR")).join("src"), &mut text)?,
    }
    if text.is_empty() {
        return Err(io::Error::other("the text file is empty"));
    }
    Ok(text.iter().copied().cycle().take(INPUT_LEN).collect())
}

fn append_tree(path: &Path, text: &mut Vec<u8>) -> io::Result<()> {
    if !path.is_dir() {
        return File::open(path)?.read_to_end(text).map(drop);
    }
    let mut children = fs::read_dir(path)?.map(|entry| Ok(entry?.path())).collect::<io::Result<Vec<_>>>()?;
    children.sort();
    children.iter().try_for_each(|child| append_tree(child, text))
}
