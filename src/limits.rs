//! The limits that `ulimit` sets. Work that one of them would cut short is refused, or names it.

use std::io;

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use crate::size::human;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Limit {
    FileSize,
    OpenFiles,
    AddressSpace,
    Data,
}

impl Limit {
    /// Either one bounds the memory that a process may reserve.
    pub const OF_MEMORY: [Self; 2] = [Self::AddressSpace, Self::Data];

    /// `None` if there is no limit.
    pub fn get(self) -> Option<u64> {
        let resource = match self {
            Self::FileSize => Resource::Fsize,
            Self::OpenFiles => Resource::Nofile,
            Self::AddressSpace => Resource::As,
            Self::Data => Resource::Data,
        };
        getrlimit(resource).current
    }

    fn show(self, amount: u64) -> String {
        if self == Self::OpenFiles { amount.to_string() } else { human(amount) }
    }

    fn describe(self) -> Option<String> {
        let (flag, what) = match self {
            Self::FileSize => ('f', "the size of a file"),
            Self::OpenFiles => ('n', "open files"),
            Self::AddressSpace => ('v', "virtual memory"),
            Self::Data => ('d', "memory for data"),
        };
        Some(format!("`ulimit -{flag}` limits {what} to {}", self.show(self.get()?)))
    }

    /// What to tell the user if it is below `needed`.
    pub fn shortfall(self, needed: u64) -> Option<String> {
        let described = self.describe().filter(|_| self.get().is_some_and(|limit| limit < needed))?;
        Some(format!("{described}, and this needs {}; raise the limit", self.show(needed)))
    }
}

/// The soft limit is low only for the sake of `select`, which we never call.
pub fn allow_all_open_files() {
    let limit = getrlimit(Resource::Nofile);
    let _ = setrlimit(Resource::Nofile, Rlimit { current: limit.maximum, ..limit });
}

/// The end of a message, which names those of the limits that are set.
pub fn advice(suspects: &[Limit]) -> String {
    suspects.iter().filter_map(|limit| Some(format!("; {}, so raise that", limit.describe()?))).collect()
}

/// The limits that may have caused an error.
pub fn suspects(error: &io::Error) -> &'static [Limit] {
    match error.raw_os_error() {
        Some(libc::EFBIG) => &[Limit::FileSize],
        Some(libc::EMFILE) => &[Limit::OpenFiles],
        // A thread whose stack does not fit fails with EAGAIN.
        Some(libc::ENOMEM | libc::EAGAIN) => &Limit::OF_MEMORY,
        _ => &[],
    }
}
