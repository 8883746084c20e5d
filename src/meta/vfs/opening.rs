//! Opening the files of a database: what they are, how far the log counts, and whether the copy is current.

use std::cmp::Ordering::{Equal, Greater, Less};
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use rustix::fs::FlockOperation;
use rustix::io::Errno;

use super::buffered::Buffered;
use super::forms::{BEHIND, FormsFile};
use super::healing::Healer;
use super::rot::{self, Log};
use super::{Access, DbFile, Files, log_path};
use crate::error::{Error, Result};
use crate::escape;
use crate::meta::backup::{Backup, Claim};
use crate::meta::landmarks::{self, CommitNumber, TOTALS_PAGE};
use crate::meta::page::{self, Form};
use crate::store::{Disk, DiskFile, Format, Layout, Reserve};

/// More than the longest run of damage that a store is meant to survive.
const PROBED_PAGES: u32 = 128;

/// Why a database must not be used as it is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    MissingLog,
    RottenLog,
    /// It has later commits, but nothing shows that they lead on from the main file's.
    StrangeCopy,
}

impl Fault {
    pub fn describe(self) -> &'static str {
        match self {
            Self::MissingLog => "without its latest commits, because its log is missing",
            Self::RottenLog => "without its latest commits, because its log is damaged",
            Self::StrangeCopy => "older than the copy in `backup`, which may be another store's",
        }
    }
}

impl Files {
    /// Makes a new database, whose pages will have checksums if it `is_checked`.
    pub fn create(path: &Path, disk: &Disk, is_checked: bool) -> Result<Arc<Self>> {
        disk.create(path)?;
        let files = Self::load(path, disk, Access::ReadWrite, &Arc::default())?;
        Ok(Arc::new(Self { is_checked, is_being_made: true, ..files }))
    }

    /// Opens a database that has no copy.
    pub fn open(path: &Path, disk: &Disk, access: Access) -> Result<Arc<Self>> {
        let mut files = Self::load(path, disk, access, &Arc::default())?;
        files.is_checked = files.has_checksums(None)?;
        if files.is_checked {
            let log = rot::examine(&files.log)?;
            files.end_log(&log, files.main_commit()?, None)?;
        }
        Ok(Arc::new(files))
    }

    /// Opens the database of a store, with its copy. Do that for writing only once reading has shown that the store
    /// is fit for it: it makes what files are missing.
    pub fn of_store(
        layout: &Layout,
        disk: &Disk,
        access: Access,
        reserve: &Arc<Reserve>,
        is_quiet: bool,
    ) -> Result<Arc<Self>> {
        let (path, stated) = (layout.database(), layout.stated_format(disk));
        let had_log = log_path(&path).exists();
        let mut files = Self::load(&path, disk, access, reserve)?;
        files.is_checked = files.has_checksums(stated)?;
        if !files.is_checked {
            return Ok(Arc::new(files));
        }
        let (backup, claim) = Backup::open(layout, disk);
        // Older releases kept no journal, and left no sign when the copy fell behind.
        let has_signs = stated.is_none_or(|stated| stated >= Format::Three);
        if has_signs && backup.has_journal() && !had_log {
            files.fault = Some(Fault::MissingLog);
        }
        let healer = Healer::new(backup, FormsFile::open(&path, disk, access), is_quiet);
        let (main, log) = (files.main_commit()?, rot::examine(&files.log)?);
        let main_form = Form(page::checksum(TOTALS_PAGE, &files.raw_page(TOTALS_PAGE)?) as u32);
        let noted_form = healer.forms.tip();
        let has_form =
            |form: Option<Form>| claim.as_ref().zip(form).is_some_and(|(it, form)| it.totals.contains(&form));
        let is_current = |claim: &&Claim| {
            let tip = claim.tip.commit;
            let follows = log.commits.as_ref().map(|commits| *commits.start() <= tip.next());
            match main.map(|main| main.cmp(&tip)) {
                Some(Greater) => false,
                Some(Equal) => claim.totals.last() == Some(&main_form),
                Some(Less) if has_form(Some(main_form)) || has_form(noted_form) => follows != Some(false),
                Some(Less) => {
                    files.fault.get_or_insert(Fault::StrangeCopy);
                    false
                }
                None => follows.unwrap_or(
                    has_signs
                        && files.fault.is_none()
                        && !claim.is_torn
                        && (noted_form.is_none() || has_form(noted_form)),
                ),
            }
        };
        let tip = claim.as_ref().filter(is_current).map(|claim| claim.tip);
        files.end_log(&log, main, tip.map(|tip| tip.commit))?;

        let len = tip.map(|tip| page::offset(tip.pages));
        len.map_or(Ok(()), |len| files.main.end_at(len, access))?;
        let is_short = len.is_some_and(|len| files.main.lengthen_to(len));
        let wants_sweep = tip.is_none() || is_short || !has_form(healer.forms.get(TOTALS_PAGE));
        healer.wants_sweep.store(wants_sweep, Relaxed);
        if tip.is_none() {
            let why = match &claim {
                Some(_) => "it lacks the latest commits",
                None => "it is missing or damaged",
            };
            // Forms that are of this very commit still tell a stale page, and which of the copy's are of use.
            let has_forms =
                claim.is_none() && main.is_some() && healer.forms.get(TOTALS_PAGE) == Some(main_form);
            if let Some(manifest) = healer.backup.manifest().filter(|_| has_forms) {
                files.main.lengthen_to(page::offset(manifest.pages));
            }
            healer.backup.distrust(0..if has_forms { 0 } else { files.main_pages() as u32 }, why.into());
            // It has had a copy, and has not fallen behind by its own account.
            if has_signs && noted_form.is_some_and(|form| form != BEHIND) {
                healer.backup.note_damaged([0; 16]);
            }
        }
        if tip.is_some()
            && access == Access::ReadWrite
            && let Some(form) = claim.and_then(|it| it.totals.last().copied())
        {
            healer.forms.keep_tip(form);
        }
        files.healer = Some(healer);
        Ok(Arc::new(files))
    }

    /// For a database that is about to be written, once the name of its log is durable.
    pub fn begin_journal(&self) {
        let Some(healer) = &self.healer else { return };
        match (healer.backup.begin(), healer.backup.failure()) {
            (Err(error), _) => {
                log::warn!("the copy of the database cannot begin its journal: {error}");
                healer.fall_behind([], error.to_string());
            }
            (Ok(()), Some(why)) if healer.backup.tip().is_none() => healer.fall_behind([], why),
            _ => {}
        }
    }

    fn load(path: &Path, disk: &Disk, access: Access, reserve: &Arc<Reserve>) -> Result<Self> {
        let is_writable = access == Access::ReadWrite;
        let open = |path: &Path| match if is_writable { disk.open_to_change(path) } else { disk.open(path) } {
            Err(error) if error.is_not_found() => {
                is_writable.then(|| reserve.spend_on(|| disk.create(path))).transpose()
            }
            file => file.map(Some),
        };
        let main = open(path)?;
        // The store's lock keeps oncefs out, and this one `sqlite3`.
        let lock = |main: &DiskFile| {
            rustix::fs::fcntl_lock(main.as_file(), FlockOperation::NonBlockingLockExclusive)
        };
        if let Some(Err(Errno::AGAIN | Errno::ACCESS)) = main.as_ref().filter(|_| is_writable).map(lock) {
            return Err(Error::Refused(format!("another program has {} open; end it", escape::path(path))));
        }
        let log_path = log_path(path);
        let log = open(&log_path)?;
        let main = Buffered::new(path.to_owned(), main, reserve, DbFile::Main)?;
        let log = Buffered::new(log_path, log, reserve, DbFile::Log)?;
        // The last process did not close it, perhaps because a sync had failed.
        if log.len() > 0 {
            log.forget_failed_writes();
            log.end_before_unplaced(access)?;
            main.forget_failed_writes();
        }
        Ok(Self::new(main, log, disk, access))
    }

    /// One page that passes is proof. Without any, it takes a sign of format 1 to tell that from damage.
    fn has_checksums(&self, stated: Option<Format>) -> Result<bool> {
        for number in 0..PROBED_PAGES.min(self.main_pages() as u32) {
            if page::is_intact(number, &self.raw_page(number)?) {
                return Ok(true);
            }
        }
        Ok(stated != Some(Format::One) && !landmarks::is_of_format_1(&self.raw_page(0)?))
    }

    /// The commit that the main file says it has.
    fn main_commit(&self) -> Result<Option<CommitNumber>> {
        let totals = self.raw_page(TOTALS_PAGE)?;
        let is_legible = page::is_intact(TOTALS_PAGE, &totals) || landmarks::is_bare(TOTALS_PAGE, &totals);
        Ok(CommitNumber::of(&totals).filter(|_| is_legible))
    }

    /// Cuts off what does not count of the log. `main` and `copy` are the commits that those have.
    fn end_log(&mut self, log: &Log, main: Option<CommitNumber>, copy: Option<CommitNumber>) -> Result<()> {
        let last = log.commits.as_ref().map(|commits| *commits.end());
        // Its pages would hide newer ones. Only the copy can say that a checkpoint had got them all.
        let is_outrun = last.is_some() && last < main.max(copy);
        if log.has_lost_commits(main, copy) || (is_outrun && copy.is_none()) {
            self.fault = Some(Fault::RottenLog);
        }
        // Left there, the remains of several crashes could add up to look like rot.
        let access = if self.fault.is_some() { Access::ReadOnly } else { self.access };
        self.log.end_at(if is_outrun { 0 } else { log.end }, access)
    }
}
