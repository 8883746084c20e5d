//! What can go wrong with a remote. No message holds a secret.

use std::io;
use std::path::{Path, PathBuf};

pub type Result<T> = std::result::Result<T, Error>;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// A URL, a variable, a passphrase or a server that cannot work as it is.
    #[error("{0}")]
    Setup(String),

    /// Says nothing about the data: the same call may succeed later.
    #[error("the remote {url} is unavailable: {cause}")]
    Unavailable { url: String, cause: String },

    #[error("{key} is missing from the remote")]
    Missing { key: String },

    #[error("{key} on the remote is damaged or was tampered with")]
    Damaged { key: String },

    #[error("the passphrase does not open {url}; check the passphrase file")]
    WrongPassphrase { url: String },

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

    #[error("{path:?}: {source}")]
    Local { path: PathBuf, source: io::Error },
}

impl Error {
    pub(super) fn local(path: &Path) -> impl FnOnce(io::Error) -> Self {
        move |source| Self::Local { path: path.to_owned(), source }
    }

    pub(super) fn damaged(key: &str) -> Self {
        Self::Damaged { key: key.to_owned() }
    }
}
