//! Asymmetric extremum chunking: cut one window after a value that nothing before it, or in that window, exceeds.

use super::Spec;

/// A position's value is the eight bytes that end there. Single bytes would reach their maximum almost at once.
const VALUE: usize = size_of::<u64>();

pub fn find(spec: &Spec, data: &[u8]) -> Option<usize> {
    // AE's authors expect a search to cover e - 1 windows. It covers 1.78, so chunks are a little longer.
    let window = (spec.avg as f64 / (std::f64::consts::E - 1.0)) as usize;
    let value =
        |end: usize| u64::from_be_bytes(*data[..end].last_chunk::<VALUE>().expect("min covers a value"));
    let mut peak = spec.min;
    loop {
        let (highest, len) = (value(peak), peak + window);
        let following = data[peak + 1 - VALUE..len.min(data.len())].array_windows();
        match following.map(|bytes| u64::from_be_bytes(*bytes)).position(|value| value > highest) {
            Some(passed) => peak += passed + 1,
            None => return (len <= data.len()).then_some(len),
        }
    }
}
