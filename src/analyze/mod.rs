//! Predicts what a store would take for some files, by running the write path without a store.
//!
//! Cutting, matching, narrowing and compression are the real code. Only the database's size is modelled.

mod inputs;
mod ledger;
mod model;
mod pipeline;
mod report;
mod settling;
#[cfg(test)]
mod tests;
mod turns;

pub use inputs::Inputs;
pub use pipeline::analyze;
pub use report::{Bucket, Report};
