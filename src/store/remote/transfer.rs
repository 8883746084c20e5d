//! Moves packs and parts of the database to and from the remote.

use std::collections::HashMap;
use std::ops::Range;

use bytes::Bytes;

use super::error::{Error, Result};
use super::ledger::Page;
use super::state::{Kind, Name, Object};
use super::{Remote, cipher, random};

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
        read: impl FnOnce() -> std::result::Result<Vec<u8>, E>,
    ) -> std::result::Result<(), E> {
        // The checks keep a pack from being entrusted to a remote that another store now collects, or to
        // the empty mount point of a disk. A part is of no use before `publish`, which checks for itself.
        let check = || if kind == Kind::Pack { self.expect_newest() } else { Ok(()) };
        check()?;
        let bytes = read()?;
        let length =
            u32::try_from(bytes.len()).map_err(|_| Error::Setup("an upload is over 4 GiB".into()))?;
        let object = Object { born: self.head().number + 1, tag: random(), length };
        let key = object.key(kind);
        let bytes = match self.cipher {
            Some(cipher) => cipher.seal(key.as_bytes(), bytes),
            None => bytes,
        };
        self.book.write().in_flight.insert(key.clone());
        let result = self.bucket.put(&key, bytes.into()).and_then(|()| check());
        let result = result.and_then(|()| self.record(kind, name, object));
        self.book.write().in_flight.remove(&key);
        Ok(result?)
    }

    fn record(&self, kind: Kind, name: &Name, object: Object) -> Result<()> {
        let mut uploads = self.uploads.lock();
        // A part that a crash makes us forget is just sent again.
        if kind == Kind::Pack {
            uploads.objects.insert((kind, *name), object);
            self.ledger.write(Page::Uploads, &uploads)?;
        }
        self.book.write().objects.insert((kind, *name), object);
        Ok(())
    }

    /// The bytes of `range`, or as many as there are. Only an encrypted remote checks them here.
    pub fn read(&self, kind: Kind, name: &Name, range: Range<u64>) -> Result<Bytes> {
        let object = self.object(kind, name)?;
        let (key, length) = (object.key(kind), u64::from(object.length));
        let range = range.start..range.end.min(length);
        if range.is_empty() {
            return Ok(Bytes::new());
        }
        let get = |range| match self.bucket.get_range(&key, range) {
            // It is no damage if a newer writer has collected it.
            Err(missing @ Error::Missing { .. }) => self.expect_newest().and(Err(missing)),
            result => result,
        };
        let Some(cipher) = self.cipher else { return get(range) };
        let sealed = get(cipher::sealed_range(&range, length))?;
        let opened = cipher.open_range(key.as_bytes(), length, range, sealed.into());
        opened.map(Bytes::from).ok_or(Error::Damaged { key })
    }

    /// The packs and parts that a listing shows to be missing or of the wrong size.
    pub fn audit(&self) -> Result<Vec<(Kind, Name, Error)>> {
        let _turn = self.turn.lock();
        let objects = self.book.read().objects.clone();
        let mut sizes = HashMap::new();
        for kind in Kind::ALL {
            sizes.extend(self.bucket.list(kind.folder())?.into_iter().map(|found| (found.key, found.size)));
        }
        self.bucket.expect_remote()?;
        let faults = objects.into_iter().filter_map(|((kind, name), object)| {
            let (key, length) = (object.key(kind), u64::from(object.length));
            let expected = if self.is_encrypted() { cipher::sealed_length(length) } else { length };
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
