//! The states that the model has passed through since the last sync. A crash must leave one of them.
//!
//! Calls overlap, and none knows when in its span it took effect. So at any moment the state is that of all calls
//! that have ended, and of any of those under way.

use std::num::Wrapping;
use std::time::Duration;

use super::super::tree::{Digest, Fact, Node, Tree};
use crate::meta::Ino;

/// Counts the starts and the ends of calls.
pub type Tick = u64;

/// A call that has changed the tree, or may have.
pub struct Event {
    pub start: Tick,
    /// `None` if it failed as the store halted, so that it is never sure to have been made.
    pub end: Option<(Tick, Duration)>,
    /// What it does to the tree's digest.
    pub delta: Digest,
    /// Its success has promised that it is on disk.
    pub is_durable: bool,
    /// A file before and after, if a commit can find it in between.
    pub sliced: Option<(Ino, Node, Node)>,
}

#[derive(Default)]
pub struct History {
    /// Of the tree before all events.
    base: Digest,
    events: Vec<Event>,
    tick: Tick,
    /// All that had ended by then is on disk.
    synced: Tick,
}

impl Event {
    fn has_ended_by(&self, tick: Tick) -> bool {
        self.end.is_some_and(|(end, _)| end <= tick)
    }

    /// What it may have done to the digest of a tree that a crash has left while it was under way.
    fn deltas(&self, found: &Tree) -> Vec<Digest> {
        let mut deltas = if self.is_durable { vec![self.delta] } else { vec![self.delta, Wrapping(0)] };
        if let Some((ino, old, new)) = &self.sliced
            && let Some(node) =
                found.nodes.get(ino).filter(|node| node.contents.is_between(&old.contents, &new.contents))
        {
            let partial = Node { contents: node.contents.clone(), mtime: node.mtime, ..old.clone() };
            deltas.push(
                Fact::Node(*ino, Some(partial)).digest() - Fact::Node(*ino, Some(old.clone())).digest(),
            );
        }
        deltas
    }
}

impl History {
    pub fn starting_at(tree: &Tree) -> Self {
        Self { base: tree.digest, ..Self::default() }
    }

    pub fn tick(&mut self) -> Tick {
        self.tick += 1;
        self.tick
    }

    pub fn record(&mut self, event: Event) {
        self.synced = self.synced.max(if event.is_durable { event.start } else { 0 });
        self.events.push(event);
    }

    /// For a sync that began then, and has succeeded.
    pub fn note_sync(&mut self, start: Tick) {
        self.synced = self.synced.max(start);
        for event in self.events.extract_if(.., |event| event.has_ended_by(start)) {
            self.base += event.delta;
        }
    }

    /// For a promise that all is on disk which had ended by that time.
    pub fn note_committed(&mut self, time: Duration) {
        let ends = self.events.iter().filter_map(|event| event.end).filter(|(_, ended)| *ended <= time);
        self.note_sync(ends.map(|(tick, _)| tick).max().unwrap_or(0));
    }

    pub fn has_passed_through(&self, found: &Tree) -> bool {
        self.has_since(self.synced, found)
    }

    /// Whether it may be the state now, with the calls that have failed.
    pub fn ends_in(&self, found: &Tree) -> bool {
        self.has_since(self.tick, found)
    }

    fn has_since(&self, since: Tick, found: &Tree) -> bool {
        // The most calls are under way just as one of them has started.
        let mut moments: Vec<Tick> =
            self.events.iter().map(|it| it.start).filter(|it| *it > since).chain([since]).collect();
        moments.sort_unstable();
        moments.into_iter().rev().any(|moment| {
            let mut digests = vec![self.base];
            for event in self.events.iter().filter(|event| event.start <= moment) {
                if event.has_ended_by(moment) {
                    digests.iter_mut().for_each(|digest| *digest += event.delta);
                } else {
                    let deltas = event.deltas(found);
                    digests =
                        digests.iter().flat_map(|it| deltas.iter().map(move |delta| it + delta)).collect();
                }
            }
            digests.contains(&found.digest)
        })
    }
}
