//! Keeping a clone that takes many commits out of sight, and removing one that was not finished.
//!
//! It is made in a *draft*, which is a folder without a name, from a *pin*, which is a snapshot that nothing lists.
//! No other snapshot is taken while there is a draft, so none ever has a part of one.

use super::Fs;
use super::directories::detach;
use crate::error::{Error, Result};
use crate::host::MutexGuard;
use crate::meta::{Entry, Ino, Meta};

const LISTED: u32 = 64;

#[derive(Default)]
pub(super) struct Drafts {
    /// There is neither a draft nor a pin.
    pub is_clear: bool,
}

impl Fs {
    /// Waits until no clone is under way, and keeps it so. For whatever takes, deletes or changes a snapshot.
    pub(super) fn exclude_clones(&self) -> Result<MutexGuard<'_, Drafts>> {
        let mut drafts = self.drafts.lock();
        self.clear_drafts(&mut drafts).map(|()| drafts)
    }

    /// It adds no row, and so works on a full disk.
    pub(super) fn clear_drafts(&self, drafts: &mut Drafts) -> Result<()> {
        if !drafts.is_clear {
            let db = &self.volume.db;
            db.read(Meta::drafts)?.into_iter().try_for_each(|draft| self.empty_draft(draft))?;
            for pin in db.read(Meta::snapshots_and_pins)?.into_iter().filter(|it| it.is_pin()) {
                self.volume.change(|meta| meta.delete_snapshot(&pin))?;
            }
            drafts.is_clear = true;
        }
        Ok(())
    }

    fn empty_draft(&self, draft: Ino) -> Result<()> {
        let (db, mut folders) = (&self.volume.db, vec![draft]);
        while let Some(&folder) = folders.last() {
            let entries = db.read(|meta| meta.entries(folder, 0, LISTED))?.entries;
            folders.pop_if(|_| entries.is_empty());
            for Entry { name, inode, .. } in entries {
                if !inode.is_directory() || !db.read(|meta| meta.has_entries(inode.ino))? {
                    self.volume.keep_commit_short().and_then(|()| self.volume.admit_without_rows())?;
                    self.volume.change(|meta| remove(meta, (folder, &name), inode.ino))?;
                } else if inode.ino > folder {
                    folders.push(inode.ino);
                } else {
                    return Err(Error::Damaged(format!("{} lies in the wrong folder", inode.ino)));
                }
            }
        }
        Ok(())
    }
}

fn remove(meta: &mut Meta, (folder, name): (Ino, &[u8]), ino: Ino) -> Result<()> {
    let (mut parent, mut inode) = (meta.inode(folder)?, meta.inode(ino)?);
    let is_draft = parent.links == 0;
    meta.remove_entry(folder, name)?;
    detach(meta, &mut parent, &mut inode)?;
    if is_draft { Ok(()) } else { meta.save(&mut parent) }
}
