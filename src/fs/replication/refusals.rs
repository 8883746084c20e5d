//! When a receiver refuses a transfer. In each of these, `dataset` is `None` if it is yet to be made.

use super::super::names::check_name;
use super::super::replicas::require_no_datasets_within;
use super::choice::Sides;
use super::protocol::{Offer, sensible};
use crate::error::{Error, Result};
use crate::fs::Fs;
use crate::meta::{Dataset, Ino, Lineage, Meta, Role, Time};
use crate::{escape, size};

/// In seconds. A time further ahead would have `prune` keep that snapshot in place of real ones.
const CLOCK_SLACK: i64 = 24 * 3600;

/// `name` is the dataset's, and empty for the whole filesystem.
pub fn require_related(
    meta: &Meta,
    name: &[u8],
    dataset: Option<Dataset>,
    lineage: Lineage,
    sides: &Sides<'_>,
) -> Result<()> {
    let Some(dataset) = dataset else {
        if let Some(old) = meta.entry(Ino::ROOT, name)?
            && (meta.has_entries(old)? || !meta.inode(old)?.is_directory())
        {
            return Err(Error::Refused(
                "that is a file, or has files of its own; choose another name".into(),
            ));
        }
        return Ok(());
    };
    if name.is_empty() && !lineage.is_whole() {
        return Err(Error::Usage("this is a whole filesystem; name a dataset in it, as STORE/NAME".into()));
    }
    require_no_datasets_within(meta, &dataset)?;
    let is_unused =
        !sides.has_own() && (dataset.role == Role::Unfinished || !meta.has_entries(dataset.root)?);
    if is_unused || meta.lineage(&dataset) == lineage || sides.common().next().is_some() {
        return Ok(());
    }
    Err(Error::Refused(
        "it has files or snapshots that did not come from this source; choose another name, which takes little \
         room for what both have"
            .into(),
    ))
}

/// A transfer replaces the live tree.
pub fn require_nothing_lost(fs: &Fs, view: &Meta, dataset: Option<Dataset>, sides: &Sides<'_>) -> Result<()> {
    let Some(dataset) = dataset.filter(|it| it.role == Role::Writable) else { return Ok(()) };
    let common = sides.common().next_back().map(|pair| pair.own);
    if !fs.has_changed_since(view, &dataset, common)? {
        return Ok(());
    }
    let since =
        common.map_or(String::new(), |it| format!(" since the snapshot `{}`", escape::name(&it.name)));
    Err(Error::Refused(format!(
        "it is writable, and has changes{since} that the source lacks. To replace them, run `oncefs dataset set \
         --read-only` on it, which keeps them in a snapshot, and try again. To keep them, replicate the other way \
         round, or to another name"
    )))
}

pub fn require_acceptable(offer: &Offer, dataset: Option<Dataset>) -> Result<()> {
    sensible(check_name(&offer.name).is_ok())?;
    let (shown, quota) = (escape::name(&offer.name), dataset.and_then(|it| it.quota));
    if offer.created > Time::now().seconds.saturating_add(CLOCK_SLACK) {
        return Err(Error::Refused(format!(
            "the time of the snapshot `{shown}` lies in the future; set the clocks right, or delete it at the source"
        )));
    }
    match quota.filter(|quota| offer.logical_bytes > *quota) {
        Some(quota) => Err(Error::Refused(format!(
            "the snapshot `{shown}` holds {}, and the quota is {}; `oncefs dataset set` raises it",
            size::human(offer.logical_bytes),
            size::human(quota)
        ))),
        None => Ok(()),
    }
}
