//! The file `meta.db-forms`, which says what form the manifest has of each page. A page's own checksum cannot show
//! that a write to it was lost, and this can.
//!
//! It is only a short cut: where it disagrees with a page, the copy decides. So a failure to write it only holds up a
//! new manifest.

use std::path::{Path, PathBuf};

use twox_hash::XxHash3_64;

use super::Access;
use crate::error::Result;
use crate::meta::page::Form;
use crate::store::{Disk, DiskFile};

const ENTRY: usize = 8;
/// In place of a page's number, for the first entry.
const TIP: u32 = u32::MAX;
/// The tip of a copy that has fallen behind by its own account.
pub(super) const BEHIND: Form = Form(0);

pub(super) struct FormsFile(Option<DiskFile>);

pub(in crate::meta) fn forms_path(database: &Path) -> PathBuf {
    database.with_extension("db-forms")
}

fn entry(number: u32, form: Form) -> [u8; ENTRY] {
    let check = XxHash3_64::oneshot_with_seed(number.into(), &form.0.to_le_bytes());
    (check << 32 | u64::from(form.0)).to_le_bytes()
}

fn offset(number: u32) -> u64 {
    u64::from(number.wrapping_add(1)) * ENTRY as u64
}

fn tolerate<T>(result: Result<T>) -> Option<T> {
    result.inspect_err(|error| log::info!("lost writes to the database may go unnoticed: {error}")).ok()
}

impl FormsFile {
    pub fn open(database: &Path, disk: &Disk, access: Access) -> Self {
        let path = forms_path(database);
        Self(match access {
            Access::ReadOnly => disk.open(&path).ok(),
            Access::ReadWrite => tolerate(disk.open_to_change(&path).or_else(|_| disk.create(&path))),
        })
    }

    /// `None` if its entry is missing or damaged.
    pub fn get(&self, number: u32) -> Option<Form> {
        let mut found = [0; ENTRY];
        self.0.as_ref()?.read_at(&mut found, offset(number), false).ok()?;
        Some(Form(u64::from_le_bytes(found) as u32)).filter(|form| entry(number, *form) == found)
    }

    /// They are in order.
    pub fn set(&self, forms: &[(u32, Form)]) -> Result<()> {
        let Some(file) = &self.0 else { return Ok(()) };
        let write = |run: &[(u32, Form)]| {
            let entries = Vec::from_iter(run.iter().map(|(number, form)| entry(*number, *form)));
            file.write_at(entries.as_flattened(), offset(run[0].0))
        };
        forms.chunk_by(|a, b| a.0 + 1 == b.0).try_for_each(write)
    }

    /// The same for entries that a failure leaves no worse than they were.
    pub fn mend(&self, forms: &[(u32, Form)]) {
        tolerate(self.set(forms));
    }

    /// The last form of the page of totals that the copy has taken. It tells whether the copy is current, should the main
    /// file's own page be damaged.
    pub fn tip(&self) -> Option<Form> {
        self.get(TIP)
    }

    pub fn set_tip(&self, form: Form) {
        self.mend(&[(TIP, form)]);
    }

    /// The same, durably.
    pub fn keep_tip(&self, form: Form) {
        if self.tip() != Some(form) {
            self.set_tip(form);
            tolerate(self.sync());
        }
    }

    pub fn cut_to(&self, pages: u32) {
        let len = offset(pages);
        let too_long = self.0.as_ref().filter(|file| file.len().is_ok_and(|now| now > len));
        too_long.and_then(|file| tolerate(file.set_len(len)));
    }

    pub fn sync(&self) -> Result<()> {
        self.0.as_ref().map_or(Ok(()), DiskFile::sync)
    }

    pub fn evict(&self) {
        self.0.iter().for_each(DiskFile::evict);
    }
}
