//! Looking after a store: giving space back, and finding and mending damage.

mod check;
mod compact;
mod detach;
mod gc;
mod recompress;
mod recut;
mod repair;
mod rewrite;
pub mod scrub;
mod wipe;

pub use check::{Report, check, check_store};
pub use detach::{Detached, detach};
pub use gc::{Collected, Collector, Pace, Recompression};
pub use repair::{foresee_repair, rehearse_repair, repair, repair_store};

/// What a step of some long work has left.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Work {
    More,
    Done,
}

impl Work {
    pub fn more_if(is_more: bool) -> Self {
        if is_more { Self::More } else { Self::Done }
    }
}
