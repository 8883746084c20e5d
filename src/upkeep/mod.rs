//! Looking after a store: giving space back, and finding and mending damage.

mod check;
mod compact;
mod gc;
mod recompress;
mod recut;
mod repair;
mod rewrite;
pub mod scrub;

pub use check::{Report, check, check_store};
pub use gc::{Collected, Collector, Pace, Recompression};
pub use repair::{repair, repair_store};
