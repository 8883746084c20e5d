//! The quotas of datasets. They count the sizes of live files, since shared bytes have no owner.

use crate::error::{Result, require};
use crate::meta::{Inode, Kind, Meta};

/// For a file that is about to have this size, or its first name. One without a name is not counted, but has to fit.
pub(super) fn require_quota(meta: &Meta, file: &Inode, size: u64) -> Result<()> {
    let added = size.saturating_sub(if file.links > 0 { file.size } else { 0 });
    let Ok(dataset) = meta.dataset(file.dataset) else { return Ok(()) };
    let fits = |quota| dataset.logical_bytes.0.saturating_add(added) <= quota;
    require(added == 0 || file.kind() != Kind::File || dataset.quota.is_none_or(fits), libc::EDQUOT)
}

/// For a change of contents that reaches to `end`.
pub(super) fn require_may_reach(meta: &Meta, file: &Inode, end: u64) -> Result<()> {
    if end > file.size { require_quota(meta, file, end) } else { Ok(()) }
}
