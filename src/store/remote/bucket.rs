//! Blocking calls on the objects under one URL, each with a deadline.
//!
//! A call that fails may still take effect, even much later. The layers above allow for that.

use std::error::Error as _;
use std::ops::Range;
use std::pin::pin;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::{Either, select};
use futures_util::{StreamExt, TryStreamExt, stream};
use object_store::local::LocalFileSystem;
use object_store::path::Path as ObjectPath;
use object_store::{ObjectStore, ObjectStoreExt, PutMode};
use tokio::runtime::Runtime;
use tokio::sync::Semaphore;

use super::error::{Error, Result};
use super::location::Location;
use super::s3;

/// What a call may take, retries included, before its size is allowed for.
const PATIENCE: Duration = Duration::from_secs(15);
/// Bytes a second below which a transfer counts as stuck.
const SLOWEST_TRANSFER: u64 = 64 << 10;
/// The most objects that S3 deletes in one request.
const DELETE_BATCH: usize = 1000;

/// The codes with which S3 refuses a key.
const DENIALS: [&str; 4] = ["AccessDenied", "ExpiredToken", "InvalidAccessKeyId", "SignatureDoesNotMatch"];

/// The object that marks a place as a remote.
pub const CONFIG: &str = "config";

pub struct Bucket {
    location: Location,
    objects: Box<dyn ObjectStore>,
    /// `None` only while being dropped.
    runtime: Option<Runtime>,
    /// Has no permits, and is closed to end every call.
    line: Semaphore,
    #[cfg(test)]
    pub faults: super::faults::Faults,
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
        let objects: Box<dyn ObjectStore> = match &location.bucket {
            Some(bucket) => Box::new(s3::client(bucket, |name| std::env::var(name).ok())?),
            None => Box::new(LocalFileSystem::new().with_fsync(true)),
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
            objects,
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
        let size = bytes.len() as u64;
        self.run(Call::Put, key, size, self.objects.put(&self.path(key), bytes.into())).map(drop)
    }

    /// Stores an object unless its key is taken. `false` does not prove that somebody else took it: a
    /// retry meets its own first attempt, and S3 also refuses while a rival request is under way.
    pub fn create(&self, key: &str, bytes: Bytes) -> Result<bool> {
        self.run(Call::Put, key, bytes.len() as u64, async {
            match self.objects.put_opts(&self.path(key), bytes.into(), PutMode::Create.into()).await {
                Err(object_store::Error::AlreadyExists { .. }) => Ok(false),
                result => result.map(|_| true),
            }
        })
    }

    /// A whole object, or `None` if there is none. One of more than `limit` bytes counts as damaged.
    pub fn get(&self, key: &str, limit: u64) -> Result<Option<Bytes>> {
        let found = match self.run(Call::Get, key, 0, self.objects.get(&self.path(key))) {
            Err(Error::Missing { .. }) => return Ok(None),
            result => result?,
        };
        if found.meta.size > limit {
            return Err(Error::damaged(key));
        }
        self.run(Call::Get, key, found.meta.size, found.bytes()).map(Some)
    }

    /// Exactly the bytes of `range`, which the object is known to have had.
    pub fn get_range(&self, key: &str, range: Range<u64>) -> Result<Bytes> {
        let (path, length) = (self.path(key), range.end - range.start);
        let result = self.run(Call::Get, key, length, async {
            match self.objects.get_range(&path, range.clone()).await {
                // The crate has no error of its own for a range that starts past the end.
                Err(error @ object_store::Error::Generic { .. }) if !is_transport(&error) => {
                    let is_short = self.objects.head(&path).await.is_ok_and(|meta| meta.size < range.end);
                    if is_short { Ok(Bytes::new()) } else { Err(error) }
                }
                result => result,
            }
        });
        match result {
            Ok(bytes) if bytes.len() as u64 != length => Err(Error::damaged(key)),
            Err(missing @ Error::Missing { .. }) => self.expect_remote().and(Err(missing)),
            result => result,
        }
    }

    /// Tells a lost object from a disk that is not mounted, where everything is missing.
    pub fn expect_remote(&self) -> Result<()> {
        match self.run(Call::Get, CONFIG, 0, self.objects.head(&self.path(CONFIG))) {
            Err(Error::Missing { .. }) => {
                Err(self.unavailable("nothing of oncefs is there; check the endpoint, or mount the disk"))
            }
            result => result.map(drop),
        }
    }

    /// Everything in a folder, in no particular order. Each page has its own deadline.
    pub fn list(&self, folder: &str) -> Result<Vec<Listed>> {
        let mut pages = self.objects.list(Some(&self.path(folder)));
        let mut all = Vec::new();
        while let Some(meta) = self.run(Call::List, folder, 0, pages.try_next())? {
            let key = meta.location.as_ref().strip_prefix(self.location.prefix.as_ref()).unwrap_or_default();
            let key = key.trim_start_matches('/').to_owned();
            all.push(Listed { key, size: meta.size, modified: meta.last_modified.timestamp() });
        }
        Ok(all)
    }

    pub fn is_empty(&self) -> Result<bool> {
        let mut objects = self.objects.list(Some(&self.location.prefix));
        match self.run(Call::List, "", 0, objects.try_next()) {
            // Some servers make the bucket at the first upload. The others will refuse that too.
            Err(Error::Unavailable { cause, .. }) if cause == "NoSuchBucket" => Ok(true),
            first => Ok(first?.is_none()),
        }
    }

    /// An object that is gone already counts as deleted.
    pub fn delete(&self, keys: &[&str]) -> Result<()> {
        for batch in keys.chunks(DELETE_BATCH) {
            let paths: Vec<_> = batch.iter().map(|key| Ok(self.path(key))).collect();
            let mut results = self.objects.delete_stream(stream::iter(paths).boxed());
            for key in batch {
                match self.run(Call::Delete, key, 0, results.try_next()) {
                    Ok(_) | Err(Error::Missing { .. }) => {}
                    Err(error) => return Err(error),
                }
            }
        }
        Ok(())
    }

    pub fn hang_up(&self) {
        self.line.close();
    }

    pub fn unavailable(&self, cause: impl Into<String>) -> Error {
        Error::Unavailable { url: self.location.to_string(), cause: cause.into() }
    }

    fn path(&self, key: &str) -> ObjectPath {
        key.split('/').fold(self.location.prefix.clone(), ObjectPath::join)
    }

    fn run<T>(
        &self,
        call: Call,
        key: &str,
        size: u64,
        request: impl Future<Output = object_store::Result<T>>,
    ) -> Result<T> {
        let deadline = PATIENCE + Duration::from_secs(size / SLOWEST_TRANSFER);
        let runtime = self.runtime.as_ref().expect("the runtime lives as long as the bucket");
        #[cfg(test)]
        let request = self.faults.around(call, key, request);
        let outcome = runtime.block_on(async {
            match select(pin!(self.line.acquire()), pin!(tokio::time::timeout(deadline, request))).await {
                Either::Left(_) => Err(self.unavailable("the store is closing")),
                Either::Right((outcome, _)) => Ok(outcome),
            }
        });
        match outcome? {
            Ok(Ok(value)) => Ok(value),
            Ok(Err(object_store::Error::NotFound { .. })) if matches!(call, Call::Get | Call::Delete) => {
                Err(Error::Missing { key: key.to_owned() })
            }
            Ok(Err(error)) => Err(match describe(&error) {
                code if DENIALS.contains(&&*code) => Error::Denied { url: self.location.to_string(), code },
                cause if cause.contains("peer certificate") => self
                    .unavailable(format!("{cause}; check the endpoint, or name its issuer in AWS_CA_BUNDLE")),
                cause => self.unavailable(cause),
            }),
            Err(_) => Err(self.unavailable(format!("no answer within {} s", deadline.as_secs()))),
        }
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

fn causes(error: &object_store::Error) -> impl Iterator<Item = &(dyn std::error::Error + 'static)> {
    std::iter::successors(error.source(), |&cause| cause.source())
}

fn is_transport(error: &object_store::Error) -> bool {
    causes(error).any(|cause| cause.is::<object_store::client::HttpError>())
}

/// The innermost cause. Of a server's answer only the code is kept: the rest may quote the request, with
/// its key and session token.
fn describe(error: &object_store::Error) -> String {
    let text = causes(error).last().map_or_else(|| error.to_string(), ToString::to_string);
    let code = text.split_once("<Code>").and_then(|(_, rest)| rest.split_once('<')).map(|(code, _)| code);
    let text = code.or_else(|| text.split(['<', '{', '\n']).next()).unwrap_or_default();
    text.trim_end_matches([':', ' ']).chars().filter(|c| !c.is_control()).take(200).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_answer_that_quotes_the_request_is_cut_down_to_its_code() {
        let answer = "403: <Error><Code>SignatureDoesNotMatch</Code><Request>token:hush</Request></Error>";
        let text =
            describe(&object_store::Error::PermissionDenied { path: "p".into(), source: answer.into() });
        assert_eq!(text, "SignatureDoesNotMatch");
    }
}
