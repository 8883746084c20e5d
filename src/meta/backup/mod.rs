//! The store's copy of its database: a manifest of compressed parts, and a journal of what has changed since.
//!
//! This says what the copy has of a page, and whether that is the page's present form. `volume/backup` makes new
//! manifests. The locks are plain ones, as SQLite's calls take them; `stored` comes before `state`.

pub(super) mod journal;
mod manifest;
mod sweep;

use std::collections::BTreeSet;
use std::path::Path;

use parking_lot::Mutex;
use rustc_hash::FxHashMap;

pub use self::journal::Tip;
use self::journal::{Forms, Journal};
pub use self::manifest::{
    MAX_STORED_PART, Manifest, ManifestId, PART_PAGES, Part, PartName, part_path, read_part, unpack,
};
pub use self::sweep::Sweep;
use super::landmarks::{CommitNumber, TOTALS_PAGE};
use super::page::{Form, PAGE, Page, PageSet};
use crate::error::{Error, Result};
use crate::store::{Disk, Layout};

pub struct Backup {
    layout: Layout,
    disk: Disk,
    /// Held while the copy's files are read or changed.
    stored: Mutex<CopyFiles>,
    state: Mutex<State>,
}

struct CopyFiles {
    /// Any other that comes to lie there is not ours.
    manifest: Option<ManifestId>,
    journal: Journal,
    /// The part that was read last, with its pages.
    last_read: Option<(PartName, Vec<u8>)>,
}

#[derive(Default)]
struct State {
    /// `None` while the copy is behind the main file.
    tip: Option<Tip>,
    /// The pages that count from the journal.
    recent: FxHashMap<u32, Form>,
    /// The pages that may have changed since the copy took them.
    lacking: PageSet,
    damaged: BTreeSet<PartName>,
    /// Why it is not as it should be.
    failure: Option<String>,
}

/// What the copy knows of a page's present form.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Knowledge {
    Nothing,
    InJournal(Form),
    InManifest,
}

/// What the copy's own files say that it is of.
pub struct Claim {
    pub tip: Tip,
    /// Each form that it has of the page of totals, the last one last.
    pub totals: Vec<Form>,
    pub is_torn: bool,
}

impl Backup {
    /// Until [`Self::distrust`], the copy is taken to be what it claims. There is no claim if it cannot be read.
    pub fn open(layout: &Layout, disk: &Disk) -> (Self, Option<Claim>) {
        let manifest = Manifest::load(layout, disk).filter(|manifest| manifest.has_checksums);
        let journal = Journal::open(layout.journal(), disk);
        let stored = CopyFiles { manifest: manifest.as_ref().map(Manifest::id), journal, last_read: None };
        let backup = Self {
            layout: layout.clone(),
            disk: disk.clone(),
            stored: stored.into(),
            state: Mutex::default(),
        };
        let claim = manifest.and_then(|manifest| backup.replay(&manifest));
        (backup, claim)
    }

    fn replay(&self, manifest: &Manifest) -> Option<Claim> {
        let stored = &mut *self.stored.lock();
        let base = self.page_of(stored, manifest, TOTALS_PAGE)?;
        let mut tip = Tip { commit: CommitNumber::of(&base)?, pages: manifest.pages };
        let forms = stored.journal.replay(&mut tip);
        let later = forms.iter().filter(|(number, _)| *number == TOTALS_PAGE).map(|(_, form)| *form);
        let totals = [Form::of(&base)].into_iter().chain(later).collect();
        stored.last_read = None;
        self.advance(tip, forms);
        Some(Claim { tip, totals, is_torn: stored.journal.is_torn() })
    }

    fn advance(&self, tip: Tip, forms: Forms) {
        let state = &mut *self.state.lock();
        state.recent.extend(forms);
        state.tip = Some(tip);
    }

    /// From now on these pages may be newer than the copy, and it takes no more until it is renewed.
    pub fn distrust(&self, pages: impl IntoIterator<Item = u32>, why: String) {
        let state = &mut *self.state.lock();
        for page in pages {
            state.recent.remove(&page);
            state.lacking.insert(page);
        }
        state.tip = None;
        state.failure.get_or_insert(why);
    }

    /// For a page that has proved to be as the manifest has it.
    pub fn trust(&self, page: u32) {
        self.state.lock().lacking.remove(page);
    }

    pub fn tip(&self) -> Option<Tip> {
        self.state.lock().tip
    }

    pub fn knowledge(&self, page: u32) -> Knowledge {
        let state = self.state.lock();
        match state.recent.get(&page) {
            Some(form) => Knowledge::InJournal(*form),
            None if state.lacking.contains(page) => Knowledge::Nothing,
            None => Knowledge::InManifest,
        }
    }

    /// The newest form that it has of a page, unless that is damaged.
    pub fn page(&self, number: u32) -> Option<Page> {
        let stored = &mut *self.stored.lock();
        let CopyFiles { journal, last_read, .. } = stored;
        let record = journal.records.iter().rfind(|record| record.part.has(number));
        match record.filter(|_| self.knowledge(number) != Knowledge::InManifest) {
            Some(record) => self.find(last_read, &record.part, number, || journal.read(record)),
            None => self.manifest_of(stored).and_then(|manifest| self.page_of(stored, &manifest, number)),
        }
    }

    fn page_of(&self, stored: &mut CopyFiles, manifest: &Manifest, number: u32) -> Option<Page> {
        let part = manifest.parts.iter().rfind(|part| part.has(number))?;
        self.find(&mut stored.last_read, part, number, || part.read(&self.layout, &self.disk).ok())
    }

    fn find(
        &self,
        last_read: &mut Option<(PartName, Vec<u8>)>,
        part: &Part,
        number: u32,
        read: impl FnOnce() -> Option<Vec<u8>>,
    ) -> Option<Page> {
        if last_read.as_ref().is_none_or(|(name, _)| *name != part.name) {
            *last_read = self.noting_damage(part, read()).map(|bytes| (part.name, bytes));
        }
        part.numbered(&last_read.as_ref()?.1).find(|(at, _)| *at == number).map(|(_, page)| *page)
    }

    fn noting_damage(&self, part: &Part, bytes: Option<Vec<u8>>) -> Option<Vec<u8>> {
        if bytes.is_none() {
            self.note_damaged(part.name);
        }
        bytes
    }

    /// The next manifest does without the part.
    pub fn note_damaged(&self, part: PartName) {
        self.state.lock().damaged.insert(part);
    }

    /// `None` if it is lost or damaged.
    pub fn manifest(&self) -> Option<Manifest> {
        self.manifest_of(&self.stored.lock())
    }

    fn manifest_of(&self, stored: &CopyFiles) -> Option<Manifest> {
        let id = stored.manifest?;
        let manifest = Manifest::load(&self.layout, &self.disk).filter(|manifest| manifest.id() == id);
        if manifest.is_none() {
            self.note_damaged(id.0);
        }
        manifest
    }

    pub fn has_journal(&self) -> bool {
        self.stored.lock().journal.exists()
    }

    pub fn journal_len(&self) -> u64 {
        self.stored.lock().journal.len()
    }

    /// For a database that is about to be written. While there is a journal, there must be a log too.
    pub fn begin(&self) -> Result<()> {
        self.stored.lock().journal.begin()
    }

    /// Takes the pages of a checkpoint, durably. Their `numbers` are in order.
    pub fn append(&self, tip: Tip, numbers: &[u32], read: impl Fn(u32) -> Result<Page>) -> Result<()> {
        let stored = &mut *self.stored.lock();
        let before = self.tip().ok_or_else(|| Error::Refused("it is behind already".into()))?.commit;
        stored.journal.append((before, tip), numbers, read).map(|forms| self.advance(tip, forms))
    }

    /// Removes the journal if the manifest has it all, and says whether that was so.
    pub fn end(&self) -> Result<bool> {
        let stored = &mut *self.stored.lock();
        let is_folded = self.tip().is_some() && stored.journal.records.is_empty();
        if is_folded { stored.journal.remove().map(|()| true) } else { Ok(false) }
    }

    /// The pages that the manifest may have in an older form, and the parts that it cannot rely on.
    pub fn outdated(&self) -> (PageSet, BTreeSet<PartName>) {
        let state = self.state.lock();
        let mut pages = state.lacking.clone();
        pages.extend(state.recent.keys().copied());
        (pages, state.damaged.clone())
    }

    /// Puts in place a manifest of the main file as it is now. Gives the number of damaged parts that are done away with.
    pub fn renew(&self, manifest: &Manifest, commit: CommitNumber) -> Result<usize> {
        let stored = &mut *self.stored.lock();
        let replaced = self.disk.replace(&self.layout.manifest(), &manifest.encode());
        if let Err(error) = &replaced
            && Manifest::load(&self.layout, &self.disk).is_some_and(|it| it.id() == manifest.id())
        {
            // A crash may yet bring back the old one, so the journal stays.
            stored.manifest = Some(manifest.id());
            self.distrust(0..manifest.pages, error.to_string());
        }
        replaced?;
        (stored.manifest, stored.last_read) = (Some(manifest.id()), None);
        let tip = Some(Tip { commit, pages: manifest.pages });
        let old = std::mem::replace(&mut *self.state.lock(), State { tip, ..State::default() });
        stored.journal.clear().inspect_err(|error| self.distrust([], error.to_string()))?;
        Ok(old.damaged.len())
    }

    /// Whether the manifest alone is a whole copy of the main file.
    pub fn is_folded(&self) -> bool {
        self.failure().is_none() && self.state.lock().recent.is_empty()
    }

    /// Why it is not a whole copy of the main file just now.
    pub fn failure(&self) -> Option<String> {
        let state = self.state.lock();
        state.failure.clone().or_else(|| (!state.damaged.is_empty()).then(|| "some of it is damaged".into()))
    }

    pub fn is_damaged(&self) -> bool {
        !self.state.lock().damaged.is_empty()
    }

    /// Gives a better reason for a [`Self::failure`].
    pub fn explain_failure(&self, why: String) {
        if self.failure().is_some() {
            self.state.lock().failure = Some(why);
        }
    }

    /// Makes a database of whatever can be read of the copy, be it of any format or age. Pages that are lost are
    /// zeros. `None` if it has no manifest.
    pub fn unpack_to(&self, path: &Path) -> Result<Option<Manifest>> {
        let Some(manifest) = Manifest::load(&self.layout, &self.disk) else { return Ok(None) };
        let (file, journal) = (self.disk.create(path)?, &self.stored.lock().journal);
        let write = |part: &Part, bytes: Option<Vec<u8>>| {
            part.write_to(&file, &bytes.unwrap_or_else(|| vec![0; PART_PAGES * PAGE]), u32::MAX)
        };
        manifest.parts.iter().try_for_each(|part| write(part, part.read(&self.layout, &self.disk).ok()))?;
        journal.records.iter().try_for_each(|record| write(&record.part, journal.read(record)))?;
        Ok(Some(manifest))
    }
}
