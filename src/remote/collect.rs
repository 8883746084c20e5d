//! Deletes old states, and then the objects that no kept state names.

use std::collections::HashSet;
use std::fs;
use std::time::{Duration, UNIX_EPOCH};

use super::Remote;
use super::bucket::in_parallel;
use super::error::{Error, Result};
use super::ledger::Dropped;
use super::state::{self, Kind, Object, State};

/// How often the whole remote is listed, in seconds. In between, only what this store has dropped is deleted.
const SWEEP_INTERVAL: u64 = 7 * 24 * 3600;
const DELETES_AT_ONCE: u64 = 16;

/// Which states a collection keeps.
#[derive(Clone, Copy)]
pub enum Keep {
    Newest,
    /// Also each state that was still the newest this long ago: another machine may be reading from it.
    Recent(Duration),
}

#[derive(Debug, PartialEq, Eq)]
pub struct Collected {
    pub deleted_objects: usize,
    pub kept_states: usize,
}

impl Remote {
    pub fn collect(&self, keep: Keep) -> Result<Collected> {
        let turn = self.turn.lock();
        self.send_next_state(&turn)?;
        self.look_for_rivals(&turn)?;
        let (head, now) = (self.head(), UNIX_EPOCH.elapsed().unwrap_or_default().as_secs() as i64);
        let kept = self.delete_old_states(&head, keep, now)?;
        let oldest = kept.first().copied().unwrap_or(head.number);

        let recorded = self.ledger.dropped(head.number);
        let mut dropped = recorded.clone();
        self.complete(&mut dropped, &head, &kept)?;
        let still_named = dropped.after.split_off(&oldest);
        let due = std::mem::replace(&mut dropped.after, still_named);
        let mut doomed: Vec<String> = due.into_values().flatten().collect();
        let sweeps = matches!(keep, Keep::Newest) || now.abs_diff(dropped.swept_at) > SWEEP_INTERVAL;
        if sweeps {
            doomed.clear();
            for kind in Kind::ALL {
                doomed.extend(self.bucket().list(kind.folder())?.into_iter().map(|found| found.key));
            }
            dropped.swept_at = now;
        }

        let mut named: HashSet<String> =
            head.keys().chain(dropped.after.values().flatten().cloned()).collect();
        // After the listing, so that each of our uploads in it is in one of these.
        {
            let book = self.book.read();
            named.extend(state::keys(&book.objects).chain(book.in_flight.iter().cloned()));
        }
        let is_dead =
            |key: &str| Object::born_of(key).is_some_and(|born| born <= head.number) && !named.contains(key);
        doomed.retain(|key| is_dead(key));
        in_parallel(&doomed, || DELETES_AT_ONCE, |key| self.bucket().delete(key))?;
        if sweeps {
            self.remove_drafts(is_dead);
        }
        if dropped != recorded {
            self.ledger.write_dropped(&dropped)?;
        }
        Ok(Collected { deleted_objects: doomed.len(), kept_states: kept.len() })
    }

    /// Gives the numbers of those that are left, oldest first.
    fn delete_old_states(&self, head: &State, keep: Keep, now: i64) -> Result<Vec<u64>> {
        let mut states = self.endpoint.list_states()?;
        states.retain(|(number, _)| *number <= head.number);
        let is_kept = |replaced_at: i64| match keep {
            Keep::Newest => false,
            Keep::Recent(time) => now.saturating_sub(replaced_at) < time.as_secs() as i64,
        };
        let old = states.windows(2).take_while(|pair| !is_kept(pair[1].1.modified)).count();
        // One by one and oldest first, which `send_next_state` relies on.
        for (_, state) in states.drain(..old) {
            self.bucket().delete(&state.key)?;
        }
        Ok(states.into_iter().map(|(number, _)| number).collect())
    }

    /// Adds what the kept states name that are older than the record, as after a restore.
    fn complete(&self, dropped: &mut Dropped, head: &State, kept: &[u64]) -> Result<()> {
        let mut base = self.ledger.base();
        for &number in kept.iter().filter(|number| **number < dropped.since.min(head.number)) {
            match self.endpoint.fetch_state(number, &mut base) {
                Ok(Some(mut state)) => {
                    state.objects.retain(|id, object| head.objects.get(id) != Some(object));
                    dropped.after.entry(number).or_default().extend(state.keys());
                }
                // Nobody can read from it.
                Ok(None) | Err(Error::Damaged { .. }) => {}
                Err(error) => return Err(error),
            }
        }
        dropped.since = 0;
        Ok(())
    }

    /// A crash during an upload to a folder leaves a file `KEY#N`, which listings hide. One that cannot be
    /// removed now is tried again next time.
    fn remove_drafts(&self, is_dead: impl Fn(&str) -> bool) {
        let Some(root) = self.location().folder() else { return };
        for folder in Kind::ALL.map(Kind::folder) {
            for entry in fs::read_dir(root.join(folder)).into_iter().flatten().flatten() {
                let name = entry.file_name();
                let draft_of = name.to_str().and_then(|name| name.split_once('#'));
                let draft_of = draft_of.filter(|(_, number)| number.parse::<u64>().is_ok());
                if draft_of.is_some_and(|(name, _)| is_dead(&format!("{folder}/{name}"))) {
                    let _ = fs::remove_file(entry.path());
                }
            }
        }
    }
}
