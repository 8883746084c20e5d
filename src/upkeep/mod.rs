//! Looking after a store: giving space back, and finding and mending damage.

mod check;
mod compact;
mod gc;
mod recut;
mod repair;

pub use check::{Report, check, check_store};
pub use gc::{Collected, Collector, Pace};
pub use repair::{repair, repair_store};
