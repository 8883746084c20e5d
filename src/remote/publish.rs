//! The chain of states, which only one store at a time can extend.

use std::sync::Arc;

use super::error::{Error, Result};
use super::ledger::{Page, Rewind};
use super::state::{Kind, MAX_STATE, Name, State, Table};
use super::{Remote, config, patch, random};

/// Each upload rewrites the ledger's page of them. Beyond this many they go into a state, which empties it.
const MAX_UNNAMED: usize = 1024;

/// Proof that `Remote::turn` is held.
pub(super) type Turn<'a> = parking_lot::MutexGuard<'a, ()>;

/// A copy of the database.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Copy {
    /// Says how the parts make a database. Opaque here, and empty until the first copy.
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

    pub fn has_copy(&self) -> bool {
        !self.head().manifest.is_empty()
    }

    fn last(&self) -> Arc<State> {
        let book = self.book.read();
        book.next.as_ref().unwrap_or(&book.head).clone()
    }

    /// The machine of another store that was still writing when this one was restored.
    pub fn holder(&self) -> Option<String> {
        let last = self.last();
        (last.held && last.writer != self.writer).then(|| last.host.escape_debug().to_string())
    }

    /// Whether the last state that this store knows of is its own.
    pub fn has_written(&self) -> bool {
        self.last().writer == self.writer && self.rewind().is_none()
    }

    /// Whether no state has been sent yet.
    pub fn is_blank(&self) -> bool {
        self.last().number == 0
    }

    /// Set until a store that was restored from an older state has one of its own.
    fn rewind(&self) -> Option<Rewind> {
        self.rewind.filter(|rewind| rewind.newest == self.last().number)
    }

    /// Fails if this store could become the writer only by taking over. Sends no request.
    pub fn expect_unheld(&self) -> Result<()> {
        let url = self.location().to_string();
        match (self.rewind(), self.holder()) {
            (Some(_), _) => Err(Error::Rewound { url }),
            (None, Some(host)) => Err(Error::Held { url, host }),
            (None, None) => Ok(()),
        }
    }

    /// Fails if this store could not become the writer, and changes nothing.
    pub fn expect_claimable(&self, take_over: bool) -> Result<()> {
        let _turn = self.turn.lock();
        despite_damage(self.expect_current(&mut self.ledger.base()))?;
        if take_over { Ok(()) } else { self.expect_unheld() }
    }

    /// Makes this store the writer, and every other stale.
    pub fn claim(&self, take_over: bool) -> Result<()> {
        self.send_next_state(&self.turn.lock())?;
        self.expect_claimable(take_over)?;
        config::raise_format(self.bucket())?;
        self.append(&self.turn.lock(), self.copy(), true, |_, _| true)
    }

    /// Makes `copy` what a restore gets. Its parts and packs must have been uploaded, and be `wanted`; so
    /// must newer packs. The rest is forgotten. `held` says whether this store will go on writing.
    pub fn publish(&self, copy: Copy, held: bool, wanted: impl Fn(Kind, &Name) -> bool) -> Result<()> {
        self.append(&self.turn.lock(), copy, held, wanted)
    }

    /// Keeps the cost of recording an upload small, however long the next copy takes.
    pub(super) fn name_uploads_if_many(&self) -> Result<()> {
        let are_many = || self.uploads.lock().objects.len() >= MAX_UNNAMED;
        if !are_many() {
            return Ok(());
        }
        let turn = self.turn.lock();
        // Another thread may have named them meanwhile.
        if are_many() { self.append(&turn, self.copy(), true, |_, _| true) } else { Ok(()) }
    }

    /// Fails unless the newest state on the remote is this store's own, and intact.
    pub fn verify(&self) -> Result<()> {
        let _turn = self.turn.lock();
        self.expect_current(&mut Vec::new())
    }

    /// Has the next state rely on no earlier upload of a base, since that may be damaged.
    pub fn forget_base(&self) -> Result<()> {
        let _turn = self.turn.lock();
        self.ledger.write_base(&[])
    }

    /// Fails if another store has written.
    pub fn expect_writer(&self) -> Result<()> {
        self.look_for_rivals(&self.turn.lock())
    }

    /// Without conditional writes, a rival may have put its own state under the head's number.
    pub(super) fn look_for_rivals(&self, _: &Turn<'_>) -> Result<()> {
        match self.endpoint.terms.single_writer {
            true => despite_damage(self.expect_current(&mut self.ledger.base())),
            false => self.expect_newest(),
        }
    }

    fn append(
        &self,
        turn: &Turn<'_>,
        copy: Copy,
        held: bool,
        wanted: impl Fn(Kind, &Name) -> bool,
    ) -> Result<()> {
        self.send_next_state(turn)?;
        let head = self.head();
        let mut next = State {
            number: head.number + 1,
            tag: random(),
            writer: self.writer,
            host: rustix::system::uname().nodename().to_string_lossy().into_owned(),
            held,
            copied_at: copy.copied_at,
            manifest: copy.manifest,
            objects: Table::new(),
        };
        let kept = |base: Name| {
            let mut objects = self.book.read().objects.clone();
            objects.retain(|(kind, name), _| wanted(*kind, name) || *name == base);
            objects
        };
        let mut base = self.ledger.base();
        next.objects = kept(patch::name_of(&base));
        if let Some(better) = patch::better_base(&next, &base) {
            base = self.replace_base(better)?;
        }

        let mut uploads = self.uploads.lock();
        next.objects = kept(patch::name_of(&base));
        self.note_dropped(&head, &next)?;
        // Written down first, so that after a crash the store knows this state for its own.
        self.ledger.write(Page::Next, &next)?;
        {
            let mut book = self.book.write();
            book.objects = next.objects.clone();
            book.next = Some(Arc::new(next));
        }
        uploads.objects.clear();
        drop(uploads);
        self.send_next_state(turn)
    }

    fn replace_base(&self, base: Vec<u8>) -> Result<Vec<u8>> {
        if base.len() as u64 > MAX_STATE / 16 * 15 {
            return Err(Error::Setup("the store has more packs than a remote can name; delete files".into()));
        }
        if !base.is_empty() {
            self.expect_newest()?;
            self.send(Kind::Part, &patch::name_of(&base), base.clone())?;
        }
        self.ledger.write_base(&base).map(|()| base)
    }

    fn note_dropped(&self, head: &State, next: &State) -> Result<()> {
        let mut dropped = self.ledger.dropped(head.number);
        let keys = dropped.after.entry(head.number).or_default();
        for (id @ (kind, _), object) in head.objects.iter().chain(&self.book.read().objects) {
            if next.objects.get(id) != Some(object) {
                keys.insert(object.key(*kind));
            }
        }
        self.ledger.write_dropped(&dropped)
    }

    /// Sends the next state, if there is one, and makes it the head.
    pub(super) fn send_next_state(&self, turn: &Turn<'_>) -> Result<()> {
        let Some(next) = self.book.read().next.clone() else { return Ok(()) };
        self.look_for_rivals(turn)?;
        let base = &mut self.ledger.base();
        if !self.endpoint.create_state(&next, base)? {
            self.expect_on_remote(&next, base)?;
        }
        // The number may have been free only because a newer writer had collected it. States are deleted
        // oldest first, so then the head is gone as well.
        despite_damage(self.expect_head(base))?;
        self.expect_newest()?;
        // What the next state dropped may be deleted from now on, so no page may bring it back.
        self.ledger.write(Page::Uploads, &self.uploads.lock())?;
        self.ledger.write(Page::Head, &next)?;
        let mut book = self.book.write();
        book.head = next;
        book.next = None;
        Ok(())
    }

    fn expect_current(&self, base: &mut Vec<u8>) -> Result<()> {
        self.expect_newest()?;
        let (head, next) = (self.head(), self.book.read().next.clone());
        match self.endpoint.fetch_state(head.number + 1, base)? {
            Some(newer) if Some(&newer) != next.as_deref() => Err(self.stale()),
            _ => self.expect_head(base),
        }
    }

    /// A head that was taken from an older state is good for as long as that one keeps its packs.
    fn expect_head(&self, base: &mut Vec<u8>) -> Result<()> {
        let head = self.head();
        match self.rewind.filter(|rewind| rewind.newest == head.number) {
            Some(rewind) => {
                self.expect_on_remote(&State { number: rewind.taken, ..State::clone(&head) }, base)
            }
            None if head.number == 0 => Ok(()),
            None => self.expect_on_remote(&head, base),
        }
    }

    fn expect_on_remote(&self, state: &State, base: &mut Vec<u8>) -> Result<()> {
        match self.endpoint.fetch_state(state.number, base)? {
            Some(found) if found == *state => Ok(()),
            Some(_) => Err(self.stale()),
            None => self.expect_newest().and(Err(self.lacks(state.number))),
        }
    }

    /// A quick check, by numbers alone, that no other store has written. It needs no lock.
    pub(super) fn expect_newest(&self) -> Result<()> {
        let at_least = self.head().number;
        let newest = self.endpoint.list_states()?.last().map_or(0, |(number, _)| *number);
        if newest > self.last().number {
            return Err(self.stale());
        }
        if newest == 0 {
            self.bucket().expect_remote()?;
        }
        if newest < at_least { Err(self.lacks(at_least)) } else { Ok(()) }
    }

    fn stale(&self) -> Error {
        Error::Stale { url: self.location().to_string() }
    }

    fn lacks(&self, number: u64) -> Error {
        let key = State::key(number);
        self.bucket().unavailable(format!(
            "it lacks {key}, this store's last copy; put that back, or copy the files into a new store"
        ))
    }
}

/// A damaged head is at least still there, and the next state makes up for it.
fn despite_damage(result: Result<()>) -> Result<()> {
    if matches!(result, Err(Error::Damaged { .. })) { Ok(()) } else { result }
}
