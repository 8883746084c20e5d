//! A read-write FUSE filesystem that stores each piece of data once.
//!
//! The product is the `oncefs` command, and [`run`] is all of it that this library offers.
//! `docs/design.md` describes the layers. They are listed here from the top; calls only go down.

mod cli;

mod fuse;

mod fs;

mod upkeep;

mod analyze;
mod volume;

mod ingest;

mod blocks;

mod meta;

mod remote;

mod store;

// Public only for the benchmark.
#[doc(hidden)]
pub mod chunker;

// What any layer may use.
mod allocator;
mod bell;
mod budget;
mod counters;
mod error;
mod escape;
mod gate;
mod host;
mod interrupt;
mod limits;
mod opaque;
mod progress;
mod settings;
mod size;
#[cfg(test)]
mod testing;
mod wire;

pub use cli::run;
#[cfg(fuzzing)]
pub use fs::fuzz::fuzz;
