//! The one error type. It keeps its cause until the FUSE layer or the command line reports it.

use std::io;
use std::path::{Path, PathBuf};

use crate::escape;
use crate::limits::{self, Limit};

const SHUTDOWN: &str = "a program of root's has shut it down";

pub type Result<T, E = Error> = std::result::Result<T, E>;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// An ordinary answer to a call, such as ENOENT. Always raised before anything has changed.
    #[error("{}", io::Error::from_raw_os_error(*.0))]
    Posix(i32),

    #[error("cannot {action} {}: {source}{}", escape::path(path), limits::advice(limits::suspects(source)))]
    Io { action: &'static str, path: PathBuf, source: io::Error },

    #[error("the database failed: {0}{advice}", advice = database_advice(.0))]
    Database(#[source] rusqlite::Error),

    /// Stored bytes are not what was written.
    #[error("{0}; run `oncefs check --data --repair` on the store")]
    Damaged(String),

    /// An earlier failure, after which nothing may be committed.
    #[error("the filesystem turned read-only: {0}. {step}, then mount it again", step = step_after_halt(.0))]
    Halted(String),

    #[error("the store {} is in use by another oncefs process; wait for it to finish", escape::path(.0))]
    Busy(PathBuf),

    /// The remote cannot be used just now. It says nothing about the data.
    #[error("{0}")]
    Remote(String),

    #[error("the local cache is full of data that cannot be uploaded: {0}")]
    CacheFull(String),

    /// Another store has written to the remote.
    #[error("{0}")]
    Stale(String),

    /// A request that cannot be met. The text names the cause and the next step.
    #[error("{0}")]
    Refused(String),

    /// A command has failed, for this cause, after some of its commits.
    #[error("it has stopped part of the way: {0}. Remove the cause, and give the same command again")]
    Partial(String),

    /// A command line that makes no sense.
    #[error("{0}")]
    Usage(String),
}

impl From<rusqlite::Error> for Error {
    fn from(error: rusqlite::Error) -> Self {
        match error.sqlite_error_code() {
            Some(rusqlite::ErrorCode::NotADatabase) => {
                Self::Damaged("a page of the database is damaged or cannot be read".into())
            }
            _ => Self::Database(error),
        }
    }
}

impl Error {
    /// The cause of a halt that was asked for.
    pub fn shutdown() -> Self {
        Self::Refused(SHUTDOWN.into())
    }

    /// Whether it comes of such a halt, in this process or in a daemon.
    pub fn is_shutdown(&self) -> bool {
        self.to_string().contains(SHUTDOWN)
    }

    /// What the caller of a filesystem operation is told.
    pub fn errno(&self) -> i32 {
        match self {
            Self::Posix(errno) => *errno,
            Self::Halted(cause) if cause == SHUTDOWN => libc::EIO,
            Self::Halted(_) => libc::EROFS,
            Self::CacheFull(_) => libc::ENOSPC,
            _ if self.is_disk_full() => libc::ENOSPC,
            _ => libc::EIO,
        }
    }

    /// The message without its advice to run a check, for the check itself to show.
    pub fn cause(&self) -> String {
        match self {
            Self::Damaged(cause) => cause.clone(),
            Self::Database(error) => {
                format!("the database failed: {}", escape::name(error.to_string().as_bytes()))
            }
            _ => self.to_string(),
        }
    }

    pub fn is_disk_full(&self) -> bool {
        match self {
            Self::Io { source, .. } => matches!(source.raw_os_error(), Some(libc::ENOSPC | libc::EDQUOT)),
            Self::Database(error) => error.sqlite_error_code() == Some(rusqlite::ErrorCode::DiskFull),
            _ => false,
        }
    }

    pub fn is_of_sync(&self) -> bool {
        matches!(self, Self::Io { action: "sync", .. })
    }

    /// Whether it is a refusal for lack of room, which lost nothing and can be tried again.
    pub fn is_no_room(&self) -> bool {
        matches!(self, Self::Posix(libc::ENOSPC))
    }

    /// Whether the disk has failed to read some bytes, or its filesystem has found them wrong.
    pub fn is_bad_sector(&self) -> bool {
        matches!(self, Self::Io { source, .. } if matches!(source.raw_os_error(), Some(libc::EIO | libc::EBADMSG)))
    }

    pub fn is_not_found(&self) -> bool {
        matches!(self, Self::Io { source, .. } if source.kind() == io::ErrorKind::NotFound)
    }

    /// Whether stored bytes are at fault, as opposed to something that may pass, like a full disk.
    pub fn is_damage(&self) -> bool {
        match self {
            Self::Damaged(_) => true,
            Self::Database(error) => is_corruption(error),
            _ => false,
        }
    }
}

fn step_after_halt(cause: &str) -> &'static str {
    if cause == SHUTDOWN { "Unmount it" } else { "Remove the cause" }
}

fn is_corruption(error: &rusqlite::Error) -> bool {
    use rusqlite::ErrorCode::{DatabaseCorrupt, Unknown};
    // No code means a column held a value that no version of oncefs writes; Unknown, a lost table.
    matches!(error.sqlite_error_code(), None | Some(DatabaseCorrupt | Unknown))
}

fn database_advice(error: &rusqlite::Error) -> String {
    use rusqlite::ErrorCode::{CannotOpen, OutOfMemory, SystemIoFailure};
    match error.sqlite_error_code() {
        _ if is_corruption(error) => "; run `oncefs check --repair` on the store".into(),
        // We open the store's files ourselves, so this is a temporary file.
        Some(CannotOpen) => "; it needs a temporary file, so set TMPDIR to a folder that you may write to, \
                             and see that `ulimit -n` is not too low"
            .into(),
        Some(OutOfMemory) => limits::advice(&Limit::OF_MEMORY),
        Some(SystemIoFailure) => limits::advice(&[Limit::FileSize]),
        _ => String::new(),
    }
}

/// Fails with `errno` unless `condition` holds.
pub fn require(condition: bool, errno: i32) -> Result<()> {
    if condition { Ok(()) } else { Err(Error::Posix(errno)) }
}

pub trait IoContext<T> {
    /// Says what was being done to which file: "cannot `action` `path`: cause".
    fn at(self, action: &'static str, path: &Path) -> Result<T>;
}

impl<T, E: Into<io::Error>> IoContext<T> for Result<T, E> {
    fn at(self, action: &'static str, path: &Path) -> Result<T> {
        self.map_err(|source| Error::Io { action, path: escape::real_path(path), source: source.into() })
    }
}
