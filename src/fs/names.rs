//! What may name an entry of a directory.

use crate::error::{Result, require};

pub const MAX_NAME: usize = 255;
/// Found by name in the root and in that of each dataset, but never listed there.
pub const SNAPSHOTS: &[u8] = b".snapshots";

pub(super) fn check_name(name: &[u8]) -> Result<()> {
    require(name.len() <= MAX_NAME, libc::ENAMETOOLONG)?;
    require(!matches!(name, b"" | b"." | b"..") && !name.contains(&b'/') && !name.contains(&0), libc::EINVAL)
}
