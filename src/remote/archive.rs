//! A remote that no store is linked to yet, and the copies that it keeps.

use std::path::Path;

use super::bucket::Bucket;
use super::endpoint::Endpoint;
use super::error::{Error, Result};
use super::ledger::Rewind;
use super::state::{Kind, State};
use super::{Location, Passphrase, Remote, config};

/// Nothing that it does changes the remote.
pub struct Archive(Endpoint);

pub struct KeptCopy {
    /// Of its state.
    pub number: u64,
    /// `None` if the state is damaged.
    pub summary: Option<Summary>,
}

pub struct Summary {
    /// Seconds since 1970.
    pub copied_at: u64,
    pub host: String,
    pub pack_bytes: u64,
}

impl Archive {
    pub fn open(location: Location, passphrase: Option<&Passphrase>) -> Result<Self> {
        let bucket = Bucket::new(location)?;
        Ok(Self(Endpoint { terms: config::unlock(&bucket, passphrase)?, bucket }))
    }

    pub fn location(&self) -> &Location {
        self.0.bucket.location()
    }

    /// Oldest first. Of several states in a row that hold the same copy, it gives the last.
    pub fn copies(&self) -> Result<Vec<KeptCopy>> {
        let (mut copies, mut base, mut last) = (Vec::new(), Vec::new(), None);
        for (number, _) in self.0.list_states()? {
            let state = match self.0.fetch_state(number, &mut base) {
                Ok(Some(state)) if !state.manifest.is_empty() => Some(state),
                Ok(_) => continue,
                Err(error) if error.is_damage() => None,
                Err(error) => return Err(error),
            };
            let summary = state.as_ref().map(summarise);
            let before = std::mem::replace(&mut last, state.map(|state| state.manifest));
            copies.pop_if(|_| before.is_some() && before == last);
            copies.push(KeptCopy { number, summary });
        }
        Ok(copies)
    }

    /// Starts a ledger in `folder` from the state of that number, or from the newest.
    pub fn link(&self, folder: &Path, number: Option<u64>) -> Result<Remote> {
        let (url, mut base) = (self.location(), Vec::new());
        // A writer may replace the newest state between the listing and the fetch.
        for _ in 0..3 {
            let Some(&(newest, _)) = self.0.list_states()?.last() else { break };
            let taken = number.unwrap_or(newest);
            let Some(state) = self.0.fetch_state(taken, &mut base)? else { continue };
            let rewind = (taken < newest).then_some(Rewind { taken, newest });
            let endpoint = Endpoint { bucket: Bucket::new(url.clone())?, terms: self.0.terms };
            if !state.manifest.is_empty() {
                return Remote::link(
                    folder,
                    endpoint,
                    &State { number: newest.max(taken), ..state },
                    &base,
                    rewind,
                );
            }
        }
        Err(Error::Setup(match number {
            Some(number) => {
                format!("{url} has no copy {number}; `oncefs restore {url} --list` shows those it has")
            }
            None => format!(
                "{url} holds no copy of a database yet; mount the store that it belongs to, and let it finish \
                 uploading, or run `oncefs init` again if that failed"
            ),
        }))
    }
}

fn summarise(state: &State) -> Summary {
    let packs = state.objects.iter().filter(|((kind, _), _)| *kind == Kind::Pack);
    Summary {
        copied_at: state.copied_at,
        host: state.host.escape_debug().to_string(),
        pack_bytes: packs.map(|(_, object)| u64::from(object.length)).sum(),
    }
}
