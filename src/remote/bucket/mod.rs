//! Blocking calls on the objects under one URL.
//!
//! A request is given up only once it has stopped moving, and is then tried again, so a call fails only
//! if the remote is out. A call that fails may still take effect, even much later. The layers above allow
//! for that.

mod connection;
mod failure;
#[cfg(test)]
pub(crate) mod faults;
mod http;
mod keys;
mod listing;
mod location;
mod pace;
mod profile;
mod retry;
mod s3;
mod trust;
mod upload;

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt};
use object_store::list::{PaginatedListOptions, PaginatedListStore};
use object_store::local::LocalFileSystem;
use object_store::path::Path as ObjectPath;
use object_store::{ObjectMeta, ObjectStore, ObjectStoreExt, PutMode};
use tokio::runtime::Runtime;
use tokio::sync::Semaphore;

use self::failure::Failure;
pub use self::location::Location;
pub use self::pace::{Pace, Throttle, in_parallel};
use self::s3::S3;
use super::{Error, Result};

/// The object that marks a place as a remote.
pub const CONFIG: &str = "config";
pub const MAX_CONFIG: u64 = 4096;

pub struct Bucket {
    location: Location,
    backend: Backend,
    pub up: Pace,
    pub down: Pace,
    pub throttle: Arc<Throttle>,
    /// `None` only while being dropped.
    runtime: Option<Runtime>,
    /// Has no permits, and is closed to end every call.
    line: Semaphore,
    #[cfg(test)]
    pub faults: faults::Faults,
}

enum Backend {
    S3(S3),
    Folder(LocalFileSystem),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Call {
    Put,
    Get,
    List,
    Delete,
}

pub struct Listed {
    pub key: String,
    pub size: u64,
    /// Seconds since 1970, by the remote's clock.
    pub modified: i64,
}

impl Bucket {
    /// Sends no request, so that a store opens while its remote is down.
    pub fn new(location: Location) -> Result<Self> {
        let throttle = Arc::default();
        let backend = match &location.bucket {
            Some(bucket) => Backend::S3(S3::new(bucket, &|name| std::env::var(name).ok(), &throttle)?),
            None => Backend::Folder(LocalFileSystem::new().with_fsync(true)),
        };
        // Callers drive their own requests; the one worker only moves bytes and keeps time.
        let runtime = tokio::runtime::Builder::new_multi_thread()
            .worker_threads(1)
            .max_blocking_threads(32)
            .thread_name("remote-io")
            .enable_all()
            .build()
            .map_err(|cause| Error::Setup(format!("cannot start the remote's thread: {cause}")))?;
        Ok(Self {
            location,
            backend,
            up: Pace::of_uploads(),
            down: Pace::of_downloads(),
            throttle,
            runtime: Some(runtime),
            line: Semaphore::new(0),
            #[cfg(test)]
            faults: Default::default(),
        })
    }

    pub fn location(&self) -> &Location {
        &self.location
    }

    /// Stores an object, whole and durably.
    pub fn put(&self, key: &str, bytes: Bytes) -> Result<()> {
        let path = self.path(key);
        let put =
            self.call(Call::Put, key, bytes.len() as u64, || self.objects().put(&path, bytes.clone().into()));
        put.map(drop).map_err(|failure| self.error(failure))
    }

    /// Stores an object unless its key is taken. `false` does not prove that somebody else took it: a
    /// retry meets its own first attempt.
    pub fn create(&self, key: &str, bytes: Bytes) -> Result<bool> {
        let path = self.path(key);
        let create = || self.objects().put_opts(&path, bytes.clone().into(), PutMode::Create.into());
        match self.call(Call::Put, key, bytes.len() as u64, create) {
            Ok(_) => Ok(true),
            Err(Failure::Taken) => Ok(false),
            Err(Failure::Unsupported(_)) => Err(Error::Unconditional { url: self.location.to_string() }),
            Err(failure) => Err(self.error(failure)),
        }
    }

    /// A whole object, or `None` if there is none. One of more than `limit` bytes counts as damaged.
    pub fn get(&self, key: &str, limit: u64) -> Result<Option<Bytes>> {
        let path = self.path(key);
        let get = || async {
            let found = self.objects().get(&path).await?;
            if found.meta.size > limit { Ok(None) } else { found.bytes().await.map(Some) }
        };
        match self.call(Call::Get, key, 0, get) {
            Ok(None) => Err(Error::damaged(key)),
            Ok(bytes) => Ok(bytes),
            Err(Failure::Missing) => Ok(None),
            Err(failure) => Err(self.error(failure)),
        }
    }

    /// Exactly the bytes of `range`, which the object is known to have had.
    pub fn get_range(&self, key: &str, range: Range<u64>) -> Result<Bytes> {
        let (objects, path, length) = (self.objects(), self.path(key), range.end - range.start);
        let get = || async {
            // A folder has no error of its own for a range that starts past the end.
            if self.location.bucket.is_none() && objects.head(&path).await?.size < range.end {
                return Ok(Bytes::new());
            }
            objects.get_range(&path, range.clone()).await
        };
        match self.call(Call::Get, key, length, get) {
            Ok(bytes) if bytes.len() as u64 == length => Ok(bytes),
            Ok(_) | Err(Failure::OutOfRange) => Err(Error::damaged(key)),
            Err(Failure::Missing) => self.expect_remote().and(Err(Error::Missing { key: key.to_owned() })),
            Err(failure) => Err(self.error(failure)),
        }
    }

    /// Tells a lost object from a disk that is not mounted, where everything is missing.
    pub fn expect_remote(&self) -> Result<()> {
        match self.get(CONFIG, MAX_CONFIG) {
            Ok(Some(_)) | Err(Error::Damaged { .. }) => Ok(()),
            Ok(None) => {
                Err(self.unavailable("nothing of oncefs is there; check the endpoint, or mount the disk"))
            }
            Err(error) => Err(error),
        }
    }

    /// Fails if the server refuses the keys. It makes one attempt, and so holds nobody up during an outage.
    pub fn expect_access(&self) -> Result<()> {
        let Backend::S3(s3) = &self.backend else { return Ok(()) };
        match self.attempt(Call::Get, 0, 0, s3.client().get(&self.path(CONFIG))) {
            Err(denied @ Failure::Denied(_)) => Err(self.error(denied)),
            _ => Ok(()),
        }
    }

    /// Everything in a folder, in no particular order.
    pub fn list(&self, folder: &str) -> Result<Vec<Listed>> {
        self.list_some(folder, usize::MAX).map_err(|failure| self.error(failure))
    }

    /// A few of all the objects. Empty ones are left out: that is how a web console makes a folder.
    pub fn sample(&self) -> Result<Vec<Listed>> {
        match self.list_some("", 100) {
            Ok(listed) => Ok(listed.into_iter().filter(|found| found.size > 0).collect()),
            // Some servers make the bucket at the first upload. The others will refuse that too.
            Err(Failure::NoBucket) => Ok(Vec::new()),
            Err(failure) => Err(self.error(failure)),
        }
    }

    fn list_some(&self, folder: &str, enough: usize) -> std::result::Result<Vec<Listed>, Failure> {
        let (path, mut all) = (self.path(folder), Vec::new());
        match &self.backend {
            Backend::S3(s3) => {
                let (prefix, mut page_token) = (format!("{path}/"), None);
                loop {
                    let page = self.call(Call::List, folder, 0, || {
                        let options =
                            PaginatedListOptions { page_token: page_token.clone(), ..Default::default() };
                        s3.client().list_paginated(Some(&prefix[..]).filter(|it| *it != "/"), options)
                    })?;
                    all.extend(page.result.objects.iter().map(|meta| self.listed(meta)));
                    let next = page.page_token.filter(|token| !token.is_empty());
                    if next.is_some() && next == page_token {
                        return Err(Failure::Final("its listing has no end".into()));
                    }
                    page_token = next;
                    if page_token.is_none() || all.len() >= enough {
                        return Ok(all);
                    }
                }
            }
            Backend::Folder(files) => {
                // No name of ours is one that `object_store` refuses.
                let is_odd = |it: &_| matches!(it, Err(object_store::Error::InvalidPath { .. }));
                let mut entries = files.list(Some(&path)).filter(|it| std::future::ready(!is_odd(it)));
                while all.len() < enough
                    && let Some(meta) = self
                        .watched(Call::List, folder, || self.attempt(Call::List, 0, 0, entries.try_next()))?
                {
                    all.push(self.listed(&meta));
                }
                Ok(all)
            }
        }
    }

    fn listed(&self, meta: &ObjectMeta) -> Listed {
        let key = meta.location.as_ref().strip_prefix(self.location.prefix.as_ref()).unwrap_or_default();
        let key = key.trim_start_matches('/').to_owned();
        Listed { key, size: meta.size, modified: meta.last_modified.timestamp() }
    }

    /// An object that is gone already counts as deleted. Not every server deletes several in one request.
    pub fn delete(&self, key: &str) -> Result<()> {
        let path = self.path(key);
        match self.call(Call::Delete, key, 0, || self.objects().delete(&path)) {
            Ok(()) | Err(Failure::Missing) => Ok(()),
            Err(failure) => Err(self.error(failure)),
        }
    }

    pub fn hang_up(&self) {
        self.line.close();
    }

    pub fn unavailable(&self, cause: impl Into<String>) -> Error {
        Error::Unavailable { url: self.location.to_string(), cause: cause.into() }
    }

    fn error(&self, failure: Failure) -> Error {
        match failure {
            Failure::Denied(_) => Error::Denied { url: self.location.to_string(), why: failure.to_string() },
            _ => self.unavailable(failure.to_string()),
        }
    }

    fn objects(&self) -> &dyn ObjectStore {
        match &self.backend {
            Backend::S3(s3) => s3.client(),
            Backend::Folder(files) => files,
        }
    }

    fn path(&self, key: &str) -> ObjectPath {
        key.split_terminator('/').fold(self.location.prefix.clone(), ObjectPath::join)
    }
}

impl Drop for Bucket {
    /// Does not wait for a call that hangs on a dead NAS.
    fn drop(&mut self) {
        if let Some(runtime) = self.runtime.take() {
            runtime.shutdown_background();
        }
    }
}
