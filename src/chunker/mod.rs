//! Pure functions from bytes to cut points.
//!
//! Cut points are part of the store's format: a change to a table, a mask or a loop bound here stops new data from
//! matching what is already stored. Each algorithm offers `find(spec, data)`, where `data` starts at a cut and is at
//! most `spec.max` long, and answers with the length of the first chunk if the content decides one.

mod ae;
mod fastcdc;
mod gear;
mod leap;
mod parallel;
mod pcompress;
mod rabin;
mod seed;
mod sliding;
mod spec;
#[cfg(test)]
mod tests;

use spec::Algorithm;
pub use spec::Spec;

type Find = fn(&Spec, &[u8]) -> Option<usize>;

/// The end of one chunk.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Cut {
    /// The distance from the previous cut; never zero.
    pub len: usize,
    /// The chunk reached the largest length before its content chose a cut. Always so for `fixed`.
    pub forced: bool,
}

/// Cuts bytes as a [`Spec`] says. It keeps no state between calls.
#[derive(Clone, Debug)]
pub struct Chunker {
    spec: Spec,
    find: Find,
}

impl Chunker {
    pub fn new(spec: &Spec) -> Self {
        let find = match spec.algorithm {
            Algorithm::FastCdc => fastcdc::paths().pop().expect("the plain path runs anywhere").1,
            Algorithm::Gear => gear::find,
            Algorithm::Rabin => rabin::find,
            Algorithm::Ae => ae::find,
            Algorithm::Fixed => |_: &Spec, _: &[u8]| None,
            Algorithm::Sliding => sliding::find::<false>,
            Algorithm::Tttd => sliding::find::<true>,
            Algorithm::Leap => leap::find::<0>,
            Algorithm::LeapTttd => leap::find::<2>,
            Algorithm::Pcompress => pcompress::find,
        };
        Self { spec: spec.clone(), find }
    }

    /// Every implementation of `spec` that this CPU runs, by name, from the plainest to the one `new` picks.
    pub fn paths(spec: &Spec) -> Vec<(&'static str, Self)> {
        if spec.algorithm != Algorithm::FastCdc {
            return vec![("plain", Self::new(spec))];
        }
        fastcdc::paths().into_iter().map(|(name, find)| (name, Self { spec: spec.clone(), find })).collect()
    }

    pub fn max_len(&self) -> usize {
        self.spec.max
    }

    /// The first chunk of `data`, which starts at a cut; `None` if it cannot be decided without more bytes.
    ///
    /// An answer never changes when bytes are appended, and [`max_len`](Self::max_len) bytes always give one.
    pub fn cut(&self, data: &[u8]) -> Option<Cut> {
        let Spec { min, max, .. } = self.spec;
        if data.len() < min {
            return None;
        }
        match (self.find)(&self.spec, &data[..data.len().min(max)]) {
            Some(len) => Some(Cut { len, forced: false }),
            None => (data.len() >= max).then_some(Cut { len: max, forced: true }),
        }
    }

    /// Every cut that can be decided; the bytes left over are the undecided tail.
    pub fn cuts(&self, mut data: &[u8]) -> Vec<Cut> {
        let mut cuts = Vec::with_capacity(data.len() / self.spec.avg);
        while let Some(cut) = self.cut(data) {
            cuts.push(cut);
            data = &data[cut.len..];
        }
        cuts
    }
}
