//! Which snapshots to ask for, and from which base.

use rustc_hash::FxHashMap;

use super::protocol::Offer;
use crate::meta::{Identity, Snapshot};

/// The snapshots of both sides, oldest first.
pub struct Sides<'a> {
    offers: &'a [Offer],
    own: Vec<(Snapshot, Identity)>,
    /// Places in `own`.
    by_tag: FxHashMap<i64, usize>,
}

/// A snapshot that both sides have.
#[derive(Clone, Copy)]
pub struct Pair<'a> {
    pub offer: &'a Offer,
    pub own: &'a Snapshot,
    /// No purge or repair may have changed it on one side.
    pub is_equal: bool,
}

impl<'a> Sides<'a> {
    pub fn new(offers: &'a [Offer], own: Vec<(Snapshot, Identity)>) -> Self {
        let by_tag = own.iter().enumerate().map(|(place, (_, identity))| (identity.tag, place)).collect();
        Self { offers, own, by_tag }
    }

    pub fn has_own(&self) -> bool {
        !self.own.is_empty()
    }

    pub fn common(&self) -> impl DoubleEndedIterator<Item = Pair<'_>> {
        self.offers.iter().filter_map(|offer| {
            let (own, identity) = &self.own[*self.by_tag.get(&offer.pick.identity.tag)?];
            Some(Pair { offer, own, is_equal: identity.revision == offer.pick.identity.revision })
        })
    }

    pub fn base(&self) -> Option<Pair<'_>> {
        self.common().rfind(|pair| pair.is_equal)
    }

    /// Those that follow all that has arrived, so that none comes back that the receiver has pruned. A clock can be
    /// wrong, and a store that is restored can count from the start again, so it takes both to rule one out.
    pub fn wanted(&self) -> impl Iterator<Item = &'a Offer> {
        let last_common = self.offers.iter().rposition(|it| self.by_tag.contains_key(&it.pick.identity.tag));
        let newest = self.own.iter().rfind(|(own, _)| own.is_received);
        let is_passed = move |offer: &Offer| {
            newest.is_some_and(|(own, identity)| {
                identity.sequence > offer.pick.identity.sequence && own.created.seconds >= offer.created
            })
        };
        self.offers[last_common.map_or(0, |last| last + 1)..].iter().skip_while(move |offer| is_passed(offer))
    }
}
