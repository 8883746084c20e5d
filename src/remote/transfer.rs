//! Moves packs and parts of the database to and from the remote.

use std::collections::HashMap;
use std::ops::Range;
use std::result::Result as StdResult;

use bytes::Bytes;

use super::bucket::in_parallel;
use super::error::{Error, Result};
use super::ledger::Page;
use super::state::{Kind, Name, Object};
use super::{Remote, random};

/// What a part usually comes to.
const PART: u64 = 512 << 10;

impl Remote {
    /// The length of a pack or part, if the remote has it. Sends no request.
    pub fn length(&self, kind: Kind, name: &Name) -> Option<u64> {
        self.object(kind, name).ok().map(|object| object.length.into())
    }

    pub fn names(&self, kind: Kind) -> Vec<Name> {
        self.book.read().objects.keys().filter(|(of, _)| *of == kind).map(|(_, name)| *name).collect()
    }

    /// Uploads a pack or part, in place of any earlier upload. After this, a pack's local file may go.
    /// `read` is called only once the remote has answered.
    pub fn upload<E: From<Error>>(
        &self,
        kind: Kind,
        name: &Name,
        read: impl FnOnce() -> StdResult<Vec<u8>, E>,
    ) -> StdResult<(), E> {
        self.name_uploads_if_many()?;
        self.expect_home(kind)?;
        Ok(self.send(kind, name, read()?)?)
    }

    /// Keeps an upload from being entrusted to a remote that another store now collects, or to the empty
    /// mount point of a disk. A part is of no use before `publish`, which looks for rivals itself.
    fn expect_home(&self, kind: Kind) -> Result<()> {
        if kind == Kind::Pack || self.location().folder().is_some() { self.expect_newest() } else { Ok(()) }
    }

    pub(super) fn send(&self, kind: Kind, name: &Name, bytes: Vec<u8>) -> Result<()> {
        let length =
            u32::try_from(bytes.len()).map_err(|_| Error::Setup("an upload is over 4 GiB".into()))?;
        let object = Object { born: self.head().number + 1, tag: random(), length };
        let key = object.key(kind);
        self.book.write().in_flight.insert(key.clone());
        let result = self.endpoint.put(&key, bytes).and_then(|()| self.expect_home(kind));
        let result = result.and_then(|()| self.record(kind, name, object));
        self.book.write().in_flight.remove(&key);
        result
    }

    fn record(&self, kind: Kind, name: &Name, object: Object) -> Result<()> {
        let mut uploads = self.uploads.lock();
        uploads.objects.insert((kind, *name), object);
        self.ledger.write(Page::Uploads, &uploads)?;
        self.book.write().objects.insert((kind, *name), object);
        Ok(())
    }

    /// The bytes of `range`, or as many as there are. Only an encrypted remote checks them here.
    pub fn read(&self, kind: Kind, name: &Name, range: Range<u64>) -> Result<Bytes> {
        match self.endpoint.read(kind, self.object(kind, name)?, range) {
            // It is no damage if a newer writer has collected it.
            Err(missing @ Error::Missing { .. }) => self.expect_newest().and(Err(missing)),
            result => result,
        }
    }

    /// Runs `upload` for each of some parts, for as many at once as the link can carry.
    pub fn upload_each<T: Sync, E: Send>(
        &self,
        parts: &[T],
        upload: impl Fn(&T) -> StdResult<(), E> + Sync,
    ) -> StdResult<(), E> {
        in_parallel(parts, || (self.bucket().up.window() / PART).min(8), upload)
    }

    /// The same for downloads.
    pub fn download_each<T: Sync, E: Send>(
        &self,
        parts: &[T],
        download: impl Fn(&T) -> StdResult<(), E> + Sync,
    ) -> StdResult<(), E> {
        in_parallel(parts, || self.bucket().down.window() / PART, download)
    }

    /// The packs and parts that a listing shows to be missing or of the wrong size.
    pub fn audit(&self) -> Result<Vec<(Kind, Name, Error)>> {
        let _turn = self.turn.lock();
        let objects = self.book.read().objects.clone();
        let mut sizes = HashMap::new();
        for kind in Kind::ALL {
            sizes.extend(self.bucket().list(kind.folder())?.into_iter().map(|found| (found.key, found.size)));
        }
        self.bucket().expect_remote()?;
        let faults = objects.into_iter().filter_map(|((kind, name), object)| {
            let (key, expected) = (object.key(kind), self.endpoint.stored_length(object));
            match sizes.get(&key) {
                None => Some((kind, name, Error::Missing { key })),
                Some(&size) => (size != expected).then_some((kind, name, Error::Damaged { key })),
            }
        });
        Ok(faults.collect())
    }

    fn object(&self, kind: Kind, name: &Name) -> Result<Object> {
        let object = self.book.read().objects.get(&(kind, *name)).copied();
        object.ok_or_else(|| Error::Missing { key: format!("{} {}", kind.folder(), hex::encode(name)) })
    }
}
