//! All that the local store knows of a place that keeps its packs too, and may be alone in having them.

use super::{PackId, PackName, PackRef};
use crate::error::Result;

/// Some bytes of a pack.
#[derive(Clone, Copy, Debug)]
pub struct Span {
    pub pack: PackRef,
    pub offset: u64,
    pub len: u32,
}

/// Whether bytes that are only nice to have may be waited for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Wait {
    Never,
    IfQuick,
}

pub trait Backing: Send + Sync {
    /// Bytes were appended to a pack.
    fn grew(&self, id: PackId, bytes: u64);

    /// A durable commit names the pack, so it can be sent.
    fn committed(&self, id: PackId, name: PackName);

    /// The pack's own file was read.
    fn used(&self, pack: PackRef);

    /// The pack's file is about to be removed.
    fn removed(&self, pack: PackRef);

    /// Whether it has the pack, whose own file may then be gone.
    fn holds(&self, pack: PackRef) -> bool;

    /// Whether the pack's file must stay for now, even if it has been freed.
    fn awaits(&self, pack: PackRef) -> bool;

    /// As much of the span as the pack has.
    fn read(&self, span: Span) -> Result<Vec<u8>>;

    /// The same past every cache, since what that gave is bad. `None` if it lacks the bytes.
    fn read_afresh(&self, span: Span) -> Result<Option<Vec<u8>>>;

    /// Puts into `out` whatever can be had of a span that failed as a whole.
    fn salvage(&self, span: Span, out: &mut [u8]) -> Result<()>;

    /// Starts to fetch what is about to be read, in that order.
    fn prefetch(&self, spans: &[Span]);

    /// Whether reading the span would return at once.
    fn is_at_hand(&self, span: Span, wait: Wait) -> bool;
}
