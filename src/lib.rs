//! A read-write FUSE filesystem that stores each piece of data once.

// Public only for the benchmark.
#[doc(hidden)]
pub mod chunker;
mod size;
