//! Seeded data, a place for files, and simulated threads, for the tests of every layer.

pub mod locks;
pub mod scheduler;

use tempfile::TempDir;

/// In memory if it can be, where a sync costs nothing. What syncs are for is modelled in `fs::tests::simulator`.
pub fn folder() -> TempDir {
    let is_roomy = |disk: rustix::fs::StatVfs| disk.f_bavail.saturating_mul(disk.f_frsize) > 2 << 30;
    let memory = rustix::fs::statvfs("/dev/shm").is_ok_and(is_roomy).then(|| TempDir::new_in("/dev/shm"));
    memory.and_then(Result::ok).unwrap_or_else(|| TempDir::new().unwrap())
}

/// Bytes that neither compress nor repeat.
pub fn noise(seed: u64, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

/// Lines of made-up words, which compress about as text does.
pub fn prose(seed: u64, len: usize) -> Vec<u8> {
    let mut random = fastrand::Rng::with_seed(seed);
    let words: Vec<String> =
        (0..200).map(|_| (0..random.usize(2..9)).map(|_| random.lowercase()).collect()).collect();
    let mut text = Vec::with_capacity(len + 10);
    while text.len() < len {
        text.extend(words[random.usize(..words.len())].bytes());
        text.push(if random.u8(..10) == 0 { b'\n' } else { b' ' });
    }
    text.truncate(len);
    text
}

/// Does to `bytes` what a bad disk might.
pub fn mangle(random: &mut fastrand::Rng, bytes: &mut Vec<u8>) {
    for _ in 0..random.usize(1..4) {
        let at = random.usize(..=bytes.len());
        let end = bytes.len().min(at + random.usize(1..12));
        match random.u8(..6) {
            0 => bytes.truncate(at),
            1 => bytes[at..end].fill(0xff),
            2 => bytes[at..end].fill(0),
            3 => bytes.insert(at, random.u8(..)),
            4 => random.fill(&mut bytes[at..end]),
            _ => bytes[at..end].iter_mut().take(1).for_each(|byte| *byte ^= 1 << random.u8(..8)),
        }
    }
}

/// How many rounds a seeded test runs. `ONCEFS_TEST_EFFORT=50` makes it fifty times as many.
pub fn rounds(usual: u64) -> u64 {
    usual * std::env::var("ONCEFS_TEST_EFFORT").map_or(1, |effort| effort.parse().unwrap())
}
