//! What can go wrong with a remote. No message holds a secret.

use std::io;
use std::path::Path;

use crate::escape;

pub type Result<T> = std::result::Result<T, Error>;

#[derive(Clone, Debug, thiserror::Error)]
pub enum Error {
    /// A URL, a variable, a passphrase or a server that cannot work as it is.
    #[error("{0}")]
    Setup(String),

    /// Says nothing about the data: the same call may succeed later.
    #[error("the remote {url} is unavailable: {cause}")]
    Unavailable { url: String, cause: String },

    #[error("{url} denies access: {why}")]
    Denied { url: String, why: String },

    #[error(
        "{url} has no conditional writes (If-None-Match, or hard links in a folder), so it cannot keep two \
         writers apart; add --single-writer to promise that only one store at a time will write to it"
    )]
    Unconditional { url: String },

    #[error("{key} is missing from the remote")]
    Missing { key: String },

    #[error("{key} on the remote is damaged or was tampered with")]
    Damaged { key: String },

    #[error("the passphrase does not open {url}; check the passphrase file{hint}")]
    WrongPassphrase { url: String, hint: &'static str },

    #[error(
        "this store is stale: another has written to {url} since, so this one can only be mounted with \
         `-o ro`; get the current files with `oncefs restore {url} NEW_STORE`"
    )]
    Stale { url: String },

    #[error(
        "{url} is in use by a store on {host}; mount with `-o ro`, or, if that store is gone for good, \
         with `-o take_over`"
    )]
    Held { url: String, host: String },

    #[error(
        "this store was restored from an older copy of {url}; mount with `-o ro`, or, to give up the newer \
         copies and go on from this one, with `-o take_over`"
    )]
    Rewound { url: String },

    /// The local disk is at fault.
    #[error("{0}")]
    Local(String),
}

impl From<Error> for crate::error::Error {
    fn from(error: Error) -> Self {
        match error {
            Error::Stale { .. } => Self::Stale(error.to_string()),
            Error::Setup(_)
            | Error::Unconditional { .. }
            | Error::WrongPassphrase { .. }
            | Error::Held { .. }
            | Error::Rewound { .. } => Self::Refused(error.to_string()),
            _ => Self::Remote(error.to_string()),
        }
    }
}

impl Error {
    pub fn is_damage(&self) -> bool {
        matches!(self, Self::Missing { .. } | Self::Damaged { .. })
    }

    /// Whether any other request would fail too, for now.
    pub fn is_outage(&self) -> bool {
        matches!(self, Self::Unavailable { .. } | Self::Denied { .. })
    }

    pub(super) fn local(path: &Path) -> impl FnOnce(io::Error) -> Self {
        move |cause| Self::Local(format!("cannot use {}: {cause}", escape::path(path)))
    }

    pub(super) fn damaged(key: &str) -> Self {
        Self::Damaged { key: key.to_owned() }
    }
}
