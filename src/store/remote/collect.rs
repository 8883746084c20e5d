//! Deletes old states, and then the objects that no kept state names.

use std::collections::HashSet;
use std::fs;
use std::time::{Duration, UNIX_EPOCH};

use super::Remote;
use super::error::{Error, Result};
use super::publish::{fetch_state, list_states};
use super::state::{self, Kind, Object};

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
        let _turn = self.turn.lock();
        self.settle()?;
        self.expect_newest()?;
        let head = self.head();
        let mut named: HashSet<String> = head.keys().collect();

        let mut states = list_states(&self.bucket)?;
        states.retain(|(number, _)| *number <= head.number);
        let now = UNIX_EPOCH.elapsed().unwrap_or_default().as_secs() as i64;
        let is_kept = |replaced_at: i64| match keep {
            Keep::Newest => false,
            Keep::Recent(time) => now.saturating_sub(replaced_at) < time.as_secs() as i64,
        };
        let old = states.windows(2).take_while(|pair| !is_kept(pair[1].1.modified)).count();
        // One by one and oldest first, which `settle` relies on.
        for (_, state) in &states[..old] {
            self.bucket.delete(&[&state.key])?;
        }
        for (number, _) in states[old..].iter().filter(|(number, _)| *number < head.number) {
            match fetch_state(&self.bucket, self.cipher, *number) {
                Ok(state) => named.extend(state.iter().flat_map(|state| state.keys())),
                // Nobody can read from it.
                Err(Error::Damaged { .. }) => {}
                Err(error) => return Err(error),
            }
        }

        let mut listed = Vec::new();
        for kind in Kind::ALL {
            listed.extend(self.bucket.list(kind.folder())?);
        }
        // After the listing, so that each of our uploads in it is in one of these.
        {
            let book = self.book.read();
            named.extend(state::keys(&book.objects).chain(book.in_flight.iter().cloned()));
        }
        let is_dead =
            |key: &str| Object::born_of(key).is_some_and(|born| born <= head.number) && !named.contains(key);
        listed.retain(|found| is_dead(&found.key));
        self.bucket.delete(&listed.iter().map(|found| found.key.as_str()).collect::<Vec<_>>())?;
        self.remove_drafts(is_dead);
        Ok(Collected { deleted_objects: listed.len(), kept_states: states.len() - old })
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
