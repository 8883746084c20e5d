//! The chain of states, which only one store at a time can extend.

use std::sync::Arc;

use super::bucket::{Bucket, Listed};
use super::cipher::Cipher;
use super::error::{Error, Result};
use super::ledger::Page;
use super::state::{Kind, MAX_STATE, Name, STATES, State};
use super::{Remote, random};

/// A copy of the database.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Copy {
    /// Says how the parts make a database. Opaque here.
    pub manifest: Vec<u8>,
    /// Seconds since 1970.
    pub copied_at: u64,
}

impl Remote {
    /// The copy that this store last published or was restored from.
    pub fn copy(&self) -> Copy {
        let head = self.head();
        Copy { manifest: head.manifest.clone(), copied_at: head.copied_at }
    }

    /// The machine of another store that was still writing when this one was restored.
    pub fn holder(&self) -> Option<String> {
        let book = self.book.read();
        let last = book.next.as_ref().unwrap_or(&book.head);
        (last.held && last.writer != self.writer).then(|| last.host.escape_debug().to_string())
    }

    /// Makes this store the writer, and every other stale.
    pub fn claim(&self, take_over: bool) -> Result<()> {
        let _turn = self.turn.lock();
        self.settle()?;
        despite_damage(self.expect_current())?;
        if let Some(host) = self.holder().filter(|_| !take_over) {
            return Err(Error::Held { url: self.location().to_string(), host });
        }
        self.append(self.copy(), true, |_, _| true)
    }

    /// Makes `copy` what a restore gets. Its parts and packs must have been uploaded, and be `wanted`; so
    /// must newer packs. The rest is forgotten. `held` says whether this store will go on writing.
    pub fn publish(&self, copy: Copy, held: bool, wanted: impl Fn(Kind, &Name) -> bool) -> Result<()> {
        let _turn = self.turn.lock();
        self.settle()?;
        self.expect_newest()?;
        self.append(copy, held, wanted)
    }

    /// Fails unless the newest state on the remote is this store's own, and intact.
    pub fn verify(&self) -> Result<()> {
        let _turn = self.turn.lock();
        self.expect_current()
    }

    fn append(&self, copy: Copy, held: bool, wanted: impl Fn(Kind, &Name) -> bool) -> Result<()> {
        let mut uploads = self.uploads.lock();
        let mut objects = self.book.read().objects.clone();
        objects.retain(|(kind, name), _| wanted(*kind, name));
        let next = State {
            number: self.head().number + 1,
            tag: random(),
            writer: self.writer,
            host: rustix::system::uname().nodename().to_string_lossy().into_owned(),
            held,
            copied_at: copy.copied_at,
            manifest: copy.manifest,
            objects,
        };
        // Written down first, so that after a crash the store knows this state for its own.
        self.ledger.write(Page::Next, &next)?;
        {
            let mut book = self.book.write();
            book.objects = next.objects.clone();
            book.next = Some(Arc::new(next));
        }
        uploads.objects.clear();
        drop(uploads);
        self.settle()
    }

    /// Sends the next state, if there is one, and makes it the head. The caller holds `turn`.
    pub(super) fn settle(&self) -> Result<()> {
        let Some(next) = self.book.read().next.clone() else { return Ok(()) };
        self.expect_newest()?;
        let bytes = seal(&next, self.cipher)?;
        if !self.bucket.create(&State::key(next.number), bytes.into())? {
            self.expect_on_remote(&next)?;
        }
        // The number may have been free only because a newer writer had collected it. States are deleted
        // oldest first, so then the head is gone as well.
        despite_damage(self.expect_on_remote(&self.head()))?;
        self.expect_newest()?;
        // What the next state dropped may be deleted from now on, so no page may bring it back.
        self.ledger.write(Page::Uploads, &self.uploads.lock())?;
        self.ledger.write(Page::Head, &next)?;
        let mut book = self.book.write();
        book.head = next;
        book.next = None;
        Ok(())
    }

    fn expect_current(&self) -> Result<()> {
        self.expect_newest()?;
        let (head, next) = (self.head(), self.book.read().next.clone());
        match fetch_state(&self.bucket, self.cipher, head.number + 1)? {
            Some(newer) if Some(&newer) != next.as_deref() => Err(self.stale()),
            _ => self.expect_on_remote(&head),
        }
    }

    fn expect_on_remote(&self, state: &State) -> Result<()> {
        if state.number == 0 {
            return Ok(());
        }
        match fetch_state(&self.bucket, self.cipher, state.number)? {
            Some(found) if found == *state => Ok(()),
            Some(_) => Err(self.stale()),
            None => self.expect_newest().and(Err(self.lacks(state.number))),
        }
    }

    /// A quick check, by numbers alone, that no other store has written. It needs no lock.
    pub fn expect_newest(&self) -> Result<()> {
        let at_least = self.head().number;
        let newest = list_states(&self.bucket)?.last().map_or(0, |(number, _)| *number);
        let book = self.book.read();
        if newest > book.next.as_ref().unwrap_or(&book.head).number {
            return Err(self.stale());
        }
        drop(book);
        if newest == 0 {
            self.bucket.expect_remote()?;
        }
        if newest < at_least { Err(self.lacks(at_least)) } else { Ok(()) }
    }

    fn stale(&self) -> Error {
        Error::Stale { url: self.location().to_string() }
    }

    fn lacks(&self, number: u64) -> Error {
        let key = State::key(number);
        self.bucket.unavailable(format!(
            "it lacks {key}, this store's last copy; put that back, or copy the files into a new store"
        ))
    }
}

/// A damaged head is at least still there, and the next state makes up for it.
fn despite_damage(result: Result<()>) -> Result<()> {
    if matches!(result, Err(Error::Damaged { .. })) { Ok(()) } else { result }
}

/// Oldest first.
pub(super) fn list_states(bucket: &Bucket) -> Result<Vec<(u64, Listed)>> {
    let listed = bucket.list(STATES)?.into_iter();
    let mut states: Vec<_> =
        listed.filter_map(|found| Some((State::number_of(&found.key)?, found))).collect();
    states.sort_by_key(|(number, _)| *number);
    Ok(states)
}

pub(super) fn newest_state(bucket: &Bucket, cipher: Option<Cipher>) -> Result<State> {
    // A writer may replace the newest state between the listing and the fetch.
    for _ in 0..3 {
        if let Some((number, _)) = list_states(bucket)?.last()
            && let Some(state) = fetch_state(bucket, cipher, *number)?
        {
            return Ok(state);
        }
    }
    Err(Error::Setup(format!("{} holds no copy of a database; did `init` finish?", bucket.location())))
}

/// Rivals write different states under one key, so a random salt completes the identity.
fn seal(state: &State, cipher: Option<Cipher>) -> Result<Vec<u8>> {
    let bytes = match cipher {
        Some(cipher) => {
            let salt: [u8; 16] = random();
            [&salt[..], &cipher.seal(&identity(state.number, &salt), state.encode())].concat()
        }
        None => state.encode(),
    };
    if bytes.len() as u64 > MAX_STATE {
        return Err(Error::Setup("the store has more packs than a remote can name; delete files".into()));
    }
    Ok(bytes)
}

pub(super) fn fetch_state(bucket: &Bucket, cipher: Option<Cipher>, number: u64) -> Result<Option<State>> {
    let key = State::key(number);
    let Some(bytes) = bucket.get(&key, MAX_STATE)? else { return Ok(None) };
    let state = match cipher {
        Some(cipher) => bytes
            .split_first_chunk()
            .and_then(|(salt, sealed)| cipher.open(&identity(number, salt), sealed.to_vec()))
            .and_then(|plain| State::decode(&plain)),
        None => State::decode(&bytes),
    };
    state.filter(|state| state.number == number).map(Some).ok_or(Error::Damaged { key })
}

fn identity(number: u64, salt: &[u8; 16]) -> Vec<u8> {
    [State::key(number).as_bytes(), salt].concat()
}
