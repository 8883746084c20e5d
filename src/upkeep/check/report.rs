//! What a check or a repair tells the user.

use std::ops::Range;

use serde::{Deserialize, Serialize};

/// The names of these fields are those of `check --json`, and stay as they are.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Report {
    /// Whether every stored byte was read.
    pub data: bool,
    pub packs: u64,
    pub pack_bytes: u64,
    /// What a repair did. The other fields tell what it left.
    pub repairs: Vec<String>,
    /// What is wrong with the store itself.
    pub problems: Vec<String>,
    /// The first of `damaged_file_count`. A file counts once for each of its names.
    pub damaged_files: Vec<DamagedFile>,
    pub damaged_file_count: u64,
    /// The paths whose inodes a repair has taken from the database's copy. Their attributes may be out of date.
    #[serde(default)]
    pub outdated_files: Vec<String>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct DamagedFile {
    /// Escaped, and from the root of the filesystem.
    pub path: String,
    pub ranges: Vec<Range<u64>>,
}

impl Report {
    pub fn is_clean(&self) -> bool {
        self.problems.is_empty() && self.damaged_file_count == 0
    }
}
