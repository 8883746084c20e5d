//! "Leap-based Content Defined Chunking: Theory and Implementation".
//!
//! A cut needs M qualified windows in a row, so one unqualified window rules out the next M points unseen.

use std::array;
use std::sync::LazyLock;

use super::Spec;
use super::seed::Seed;

/// A window is judged by five of its bytes, 42 apart.
const SAMPLES: usize = 5;
const STRIDE: usize = 42;
const WINDOW: usize = (SAMPLES - 1) * STRIDE + 1;
/// The rows of each matrix that one sample meets.
const ROWS: usize = 51;
/// Covers the windows behind a point for any M.
pub const REACH: usize = 256;

/// The pseudo-random transformation, worked out for every sample: one parity bit from each of its two matrices.
static PARITIES: LazyLock<[[u8; 256]; SAMPLES]> = LazyLock::new(|| {
    let mut seed = Seed::named(b"leap    ");
    array::from_fn(|_| {
        let [h, g] = [(); 2].map(|()| array::from_fn(|_| array::from_fn(|_| normal(&mut seed))));
        array::from_fn(|byte| parity(&h, byte) << 1 | parity(&g, byte))
    })
});

/// A normal variate as a sum of uniform ones: integers come out the same on every platform.
fn normal(seed: &mut Seed) -> i64 {
    (0..12).map(|_| i64::from(seed.next() as i32)).sum()
}

/// Whether an odd number of rows sum to more than zero, with signs taken from the bits of `byte`.
fn parity(rows: &[[i64; 8]; ROWS], byte: usize) -> u8 {
    let sum = |row: &[i64; 8]| {
        (0..8).map(|bit| if byte >> bit & 1 == 1 { row[bit] } else { -row[bit] }).sum::<i64>()
    };
    rows.iter().fold(0, |parity, row| parity ^ u8::from(sum(row) > 0))
}

/// M: the run whose expected wait, 4 × (4/3)^M, is nearest to `avg - min`. It is the paper's 24 for 4 KiB.
fn run_len(spec: &Spec) -> usize {
    let waits = std::iter::successors(Some(4.0), |wait| Some(wait * 4.0 / 3.0));
    waits.take_while(|wait| wait * 7.0 / 6.0 < (spec.avg - spec.min) as f64).count()
}

/// Judges the window that ends at `end`. Three in four qualify.
#[inline]
fn qualified(parities: &[[u8; 256]; SAMPLES], data: &[u8], end: usize) -> bool {
    let window = &data[end - WINDOW..end];
    (0..SAMPLES).fold(0, |sum, sample| sum ^ parities[sample][usize::from(window[sample * STRIDE])]) != 0
}

/// With `T` above zero, a run that is `T` windows short is the secondary condition.
pub fn find<const T: usize>(spec: &Spec, data: &[u8]) -> Option<usize> {
    let parities = &*PARITIES;
    let qualified = |end| qualified(parities, data, end);
    let run = run_len(spec) - T;
    let mut fallback = None;
    let mut point = spec.min;
    while point <= data.len() {
        if let Some(back) = (0..run).find(|back| !qualified(point - back)) {
            point += run - back;
            continue;
        }
        // The secondary condition holds here; the first needs the next T windows too.
        let reached = (point + 1..=(point + T).min(data.len())).take_while(|&end| qualified(end)).count();
        if reached == T {
            return Some(point + T);
        }
        fallback = Some(point + reached);
        point += reached + 1 + run;
    }
    fallback.filter(|_| data.len() == spec.max)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::chunker::tests::random;

    #[test]
    fn the_default_run_is_the_papers() {
        assert_eq!(run_len(&"leap".parse().unwrap()), 24);
    }

    #[test]
    fn leaping_misses_no_point() {
        let spec: Spec = "leap:avg=512".parse().unwrap();
        let (min, max, run) = (spec.min, spec.max, run_len(&spec));
        for data in random(500 * max).chunks(max) {
            let ends_run = |point: usize, len| (0..len).all(|back| qualified(&PARITIES, data, point - back));
            assert_eq!(find::<0>(&spec, data), (min..=max).find(|&point| ends_run(point, run)));
            let first = (min + 2..=max).find(|&point| ends_run(point, run));
            let secondary = (min..=max).rfind(|&point| ends_run(point, run - 2));
            assert_eq!(find::<2>(&spec, data), first.or(secondary));
        }
    }
}
