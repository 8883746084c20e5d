//! Looking after a store: giving space back, and finding and mending damage.

mod compact;
mod gc;
mod recut;
mod tally;

pub use gc::{Collected, Collector, Pace};
