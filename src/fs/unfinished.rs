//! Finishing, before anybody can use the filesystem, what a crash has cut short.

use super::Fs;
use super::steps::Intent;
use crate::error::{Error, Result};
use crate::meta::{Access, Meta, SnapshotId};
use crate::progress::Progress;

impl Fs {
    pub(super) fn finish_unfinished(&self) -> Result<()> {
        let (db, progress) = (&self.volume.db, &Progress::default());
        let intent = db.read(Meta::intent)?;
        if db.access() == Access::ReadOnly {
            if intent.is_some() {
                log::warn!(
                    "a rollback, a purge or the deletion of a dataset was cut short, and shows as half done; mount \
                     the store for writing to finish it"
                );
            }
            return Ok(());
        }
        let Some(intent) = intent else {
            // What is left of a clone would count against a quota. The next command tries again.
            if !self.volume.is_only_reading()
                && let Err(error) = self.exclude_clones()
            {
                log::info!("an unfinished clone stays: {error}");
            }
            return Ok(());
        };
        let (what, finished) = match serde_json::from_str(&intent) {
            Ok(Intent::Rollback { path, snapshot, saved }) => {
                ("rollback", self.finish_rollback(&path, SnapshotId(snapshot), SnapshotId(saved), progress))
            }
            Ok(Intent::Purge { path }) => ("purge", self.finish_purge(&path, progress)),
            Ok(Intent::DeleteDataset { name }) => ("deletion", self.finish_deleting_dataset(&name, progress)),
            Err(_) => ("command", Err(Error::Damaged("its record makes no sense".into()))),
        };
        self.volume.change(|meta| meta.set_intent(None))?;
        match finished {
            Ok(()) => log::warn!("finished a {what} that was cut short"),
            Err(error) => log::error!("a {what} was cut short, and cannot be finished: {error}"),
        }
        Ok(())
    }
}
