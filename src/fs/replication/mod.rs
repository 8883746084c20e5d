//! Sending snapshots to another store. `docs/design.md` says how it works.
//!
//! The receiver asks and the sender answers. Neither trusts the other.

mod build;
mod changes;
mod choice;
mod contents;
mod describe;
mod digests;
mod feed;
#[cfg(any(test, fuzzing))]
pub mod fuzz;
#[cfg(any(test, fuzzing))]
pub mod loopback;
mod places;
mod protocol;
mod receive;
mod refusals;
mod send;
mod tree;
mod verify;

pub use receive::Receiving;
