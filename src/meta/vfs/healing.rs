//! Keeps the copy of a store's database ahead of the main file, and puts back from it any page that is damaged or stale.
//!
//! The main file is written only with pages that the copy has durably taken. So a page that differs from the copy's is
//! wrong, whatever its checksum says. If the copy cannot take them the checkpoint goes on, and those pages are on their own.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use parking_lot::Mutex;

use super::forms::{BEHIND, FormsFile};
use super::{Access, DbFile, Files};
use crate::error::{Error, Result, require};
use crate::meta::backup::{Backup, Knowledge, Manifest, Sweep, Tip};
use crate::meta::landmarks::{self, CommitNumber, TOTALS_PAGE};
use crate::meta::page::{self, BODY, Form, PAGE, Page, PageSet};

/// The journal may outgrow the database by this much, while no new manifest can be made.
const JOURNAL_SLACK: u64 = 256 << 20;
/// Beyond so many, only a count is logged now and then.
const LOGGED_MENDS: u64 = 10;

pub(in crate::meta) struct Healer {
    pub backup: Backup,
    pub(super) forms: FormsFile,
    /// Damage seldom comes alone, so after any the whole database is compared with its copy.
    pub wants_sweep: AtomicBool,
    /// What has been mended since it was opened, and what of that no commit has counted yet.
    pub mended: AtomicU64,
    pub uncounted: AtomicU64,
    /// The pages that a database which is only read has had to take from the copy. Held while a page is mended.
    served: Mutex<PageSet>,
    /// It is opened only to see what it is.
    is_quiet: bool,
}

impl Healer {
    pub(super) fn new(backup: Backup, forms: FormsFile, is_quiet: bool) -> Self {
        let (wants_sweep, mended, uncounted, served) = Default::default();
        Self { backup, forms, wants_sweep, mended, uncounted, served, is_quiet }
    }

    /// For a page that has passed its checksum.
    pub(super) fn expects(&self, number: u32, page: &Page) -> bool {
        let expected = match self.backup.knowledge(number) {
            Knowledge::Nothing => None,
            Knowledge::InJournal(form) => Some(form),
            Knowledge::InManifest => self.forms.get(number).or_else(|| self.form_in_copy(number)),
        };
        expected.is_none_or(|form| form == Form::of(page))
    }

    /// The slow way, for an entry that is lost. A store that has never had any forms is not held up by it.
    fn form_in_copy(&self, number: u32) -> Option<Form> {
        self.backup.tip().and(self.forms.tip())?;
        self.backup.page(number).map(|copied| Form::of(&copied))
    }

    /// Whether the manifest's page is the present one. The journal of a copy that is behind may not have been read.
    fn is_of_manifest(&self, number: u32, copied: &Page) -> bool {
        self.backup.tip().is_some() || self.forms.get(number) == Some(Form::of(copied))
    }

    /// Logs and counts damage that has cost nothing.
    pub fn note_mended(&self, what: &str) {
        self.uncounted.fetch_add(1, Relaxed);
        match self.mended.fetch_add(1, Relaxed) + 1 {
            _ if self.is_quiet => {}
            ..=LOGGED_MENDS => log::warn!("{what}. Nothing is lost, but the disk may be failing"),
            count if count.is_power_of_two() => {
                log::warn!("{count} pieces of metadata have been mended so far")
            }
            _ => {}
        }
    }

    pub(super) fn fall_behind(&self, pages: impl IntoIterator<Item = u32>, why: String) {
        if self.backup.tip().is_some() {
            log::warn!("the copy of the database has fallen behind: {why}");
        }
        self.forms.keep_tip(BEHIND);
        self.backup.distrust(pages, why);
    }
}

/// Whether a damaged page shows what it was: it still has the checksum of that form, or its contents.
fn is_alike(damaged: &Page, copied: &Page) -> bool {
    page::stored_checksum(damaged) == page::stored_checksum(copied) || damaged[..BODY] == copied[..BODY]
}

impl Files {
    /// The right form of a page that was `found` damaged, or other than expected.
    pub(super) fn mend(&self, healer: &Healer, number: u32, found: &Page) -> Option<Page> {
        let copied = healer.backup.page(number).filter(|copied| page::is_intact(number, copied))?;
        let knowledge = healer.backup.knowledge(number);
        let is_present_form = match knowledge {
            Knowledge::Nothing => is_alike(found, &copied),
            Knowledge::InJournal(_) => true,
            Knowledge::InManifest => copied == *found || healer.is_of_manifest(number, &copied),
        };
        is_present_form.then_some(())?;
        if knowledge == Knowledge::InManifest && self.access == Access::ReadWrite {
            healer.forms.mend(&[(number, Form::of(&copied))]);
        }
        self.put_back(healer, number, &copied);
        healer.wants_sweep.store(true, Relaxed);
        Some(copied)
    }

    fn put_back(&self, healer: &Healer, number: u32, page: &Page) {
        let served = &mut *healer.served.lock();
        // Another thread may have been here first.
        if served.contains(number) || self.raw_page(number).is_ok_and(|now| now == *page) {
            return;
        }
        if self.access == Access::ReadOnly {
            served.insert(number);
            return healer.note_mended(&format!(
                "page {number} of the database is damaged, and is read from its copy"
            ));
        }
        healer.note_mended(&format!(
            "page {number} of the database was damaged, and is put back from its copy"
        ));
        self.is_main_unsynced.store(true, Relaxed);
        // It can be read from memory meanwhile. The next checkpoint tries again, or halts the store.
        if let Err(error) =
            self.main.write(page::offset(number), page.to_vec()).and_then(|()| self.main.flush())
        {
            log::warn!("{error}");
        }
    }

    /// Gives the copy the pages of the first `frames` of the log, which end with a commit, if they take at most `room`.
    /// Nothing may commit until they are in the main file too, and nobody may be reading an older commit.
    pub fn copy_ahead(&self, frames: usize, room: u64) -> Result<()> {
        let Some(healer) = &self.healer else { return Ok(()) };
        let newest = self.frames.lock().uncopied(frames);
        if newest.is_empty() {
            return Ok(());
        }
        // The copy must never have a commit that a crash could still undo.
        self.sync(DbFile::Log)?;
        let read = |number: u32| self.logged_page(number, newest[&number]);
        let append = |mut tip: Tip| {
            if newest.contains_key(&0) {
                tip.pages = landmarks::page_count(&read(0)?);
            }
            if newest.contains_key(&TOTALS_PAGE) {
                tip.commit = CommitNumber::of(&read(TOTALS_PAGE)?).unwrap_or(tip.commit);
            }
            let numbers = Vec::from_iter(newest.range(..tip.pages).map(|(number, _)| *number));
            let most = (page::offset(tip.pages) + JOURNAL_SLACK).saturating_sub(healer.backup.journal_len());
            require(((numbers.len() + 1) * PAGE) as u64 <= room.min(most), libc::ENOSPC)?;
            healer.backup.append(tip, &numbers, read)?;
            if let Knowledge::InJournal(form) = healer.backup.knowledge(TOTALS_PAGE) {
                healer.forms.set_tip(form);
            }
            Ok(())
        };
        match healer.backup.tip().map_or(Err(Error::Posix(libc::EAGAIN)), append) {
            Ok(()) => {}
            // It is the log that is damaged.
            Err(error) if error.is_damage() => return Err(error),
            Err(error) => healer.fall_behind(newest.keys().copied(), error.to_string()),
        }
        self.frames.lock().copied = frames;
        Ok(())
    }

    /// Compares some more of the copy with the main file, and mends either by the other. False once that is all done.
    /// No checkpoint may run meanwhile.
    pub fn sweep(&self, sweep: &mut Sweep) -> Result<bool> {
        let Some(healer) = &self.healer else { return Ok(false) };
        let logged = self.logged_pages();
        let has_more = healer.backup.sweep(sweep, |pages| {
            let mut forms = Vec::new();
            for &(number, copied) in pages.iter().filter(|(number, _)| u64::from(*number) < self.main_pages())
            {
                let is_same = self.raw_page(number)? == *copied;
                match healer.backup.knowledge(number) {
                    Knowledge::Nothing if is_same => healer.backup.trust(number),
                    Knowledge::Nothing | Knowledge::InJournal(_) => continue,
                    Knowledge::InManifest if is_same => {}
                    Knowledge::InManifest if !healer.is_of_manifest(number, copied) => {
                        healer.backup.distrust([number], "it lacks the latest commits".into());
                        continue;
                    }
                    // A crash may have come in the middle of a checkpoint, which the next one does again.
                    Knowledge::InManifest if logged.contains(number) => {}
                    Knowledge::InManifest => self.put_back(healer, number, copied),
                }
                if healer.forms.get(number) != Some(Form::of(copied)) {
                    forms.push((number, Form::of(copied)));
                }
            }
            if self.access == Access::ReadWrite {
                healer.forms.mend(&forms);
            }
            Ok(())
        })?;
        if !has_more {
            self.sync_main_if_written()?;
            healer.wants_sweep.store(false, Relaxed);
        }
        Ok(has_more)
    }

    /// Pages for a new manifest, whose `numbers` are in order.
    pub fn pages_to_copy(&self, healer: &Healer, numbers: &[u32]) -> Result<Vec<Page>> {
        let pages = numbers.iter().map(|number| self.page(*number)).collect::<Result<Vec<_>>>()?;
        // That of the totals comes last, and vouches for the others.
        let forms = numbers.iter().copied().zip(pages.iter().map(Form::of));
        healer.forms.set(&Vec::from_iter(forms.filter(|(number, _)| *number != TOTALS_PAGE)))?;
        Ok(pages)
    }

    /// Puts in place a manifest of the main file as it is now.
    pub fn renew_backup(&self, healer: &Healer, manifest: &Manifest) -> Result<()> {
        let totals = self.page(TOTALS_PAGE)?;
        let commit = CommitNumber::of(&totals).ok_or_else(|| self.damage("the page of totals"))?;
        // Before the journal forgets which pages have changed.
        healer.forms.set(&[(TOTALS_PAGE, Form::of(&totals))])?;
        healer.forms.cut_to(manifest.pages);
        healer.forms.sync()?;
        for _ in 0..healer.backup.renew(manifest, commit)? {
            healer.note_mended("a part of the database's copy was damaged, and is made anew");
        }
        healer.forms.keep_tip(Form::of(&totals));
        Ok(())
    }
}
