//! Packs and copies of the database on S3 or in a folder, optionally encrypted.
//!
//! ```text
//! config              the format, and the master key locked by the passphrase
//! states/N            a copy of the database: its manifest, and the object of each part and pack
//! packs/BORN-TAG      one upload of a pack
//! parts/BORN-TAG      one upload of a part of the database
//! ```
//!
//! Three rules keep writers apart, with no clock and however late a request arrives:
//!
//! 1. Only a store whose head is state N may create state N + 1, and creation is conditional. Of two
//!    rivals one wins, and the other is stale for good.
//! 2. No key is used twice. A state names only objects of its predecessor, or its writer's own new uploads,
//!    which are born after that writer's head. So an object that has dropped out never comes back.
//! 3. A store deletes only objects that were born no later than its head and that its head does not name.
//!    By rule 2 no newer state names those, so even a stale store's deletes are harmless.

mod bucket;
mod cache;
mod cipher;
mod collect;
mod config;
mod error;
#[cfg(test)]
pub(crate) mod faults;
mod ledger;
mod location;
mod publish;
mod s3;
mod state;
#[cfg(test)]
mod tests;
mod transfer;

use std::collections::HashSet;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::{Mutex, RwLock};

use bucket::Bucket;
pub use cache::{PackCache, RunningCache};
use cipher::Cipher;
pub use collect::Keep;
pub use config::Passphrase;
pub use error::{Error, Result};
use ledger::{Ledger, Link, Page};
pub use location::Location;
pub use publish::Copy;
pub use state::{Kind, Name};
use state::{State, Table};

use crate::settings::random;

/// A store's connection to its remote. Locks are taken in the order of the fields.
pub struct Remote {
    bucket: Bucket,
    cipher: Option<Cipher>,
    ledger: Ledger,
    writer: [u8; 16],
    /// Held while publishing or collecting.
    turn: Mutex<()>,
    /// The ledger's page of uploads. Held while `Book::objects` changes.
    uploads: Mutex<State>,
    /// Never held across a request or a sync.
    book: RwLock<Book>,
}

struct Book {
    head: Arc<State>,
    /// A state that may or may not have arrived. It is sent again, unchanged, until that is known.
    next: Option<Arc<State>>,
    /// Everything that this store has on the remote and still wants.
    objects: Table,
    /// The keys of uploads under way.
    in_flight: HashSet<String>,
}

impl Remote {
    /// Makes a new remote in an empty place, with its ledger in `folder`.
    pub fn create(folder: &Path, location: Location, passphrase: Option<&Passphrase>) -> Result<Self> {
        let bucket = Bucket::new(location)?;
        let root = bucket.location().folder();
        root.iter().try_for_each(|root| ledger::create_private_folder(root))?;
        let cipher = config::create(&bucket, passphrase)?;
        // Now, so that it is as private as the rest.
        root.iter().try_for_each(|root| ledger::create_private_folder(&root.join(Kind::Pack.folder())))?;
        Self::link(folder, bucket, cipher, &State::default())
    }

    /// Starts a ledger in `folder` from the newest state of an existing remote, and changes nothing there.
    pub fn join(folder: &Path, location: Location, passphrase: Option<&Passphrase>) -> Result<Self> {
        let bucket = Bucket::new(location)?;
        let cipher = config::unlock(&bucket, passphrase)?;
        let head = publish::newest_state(&bucket, cipher)?;
        Self::link(folder, bucket, cipher, &head)
    }

    /// Opens the remote whose ledger is in `folder`. Sends no request.
    pub fn open(folder: &Path) -> Result<Self> {
        let ledger = Ledger { folder: folder.to_owned() };
        let bucket = Bucket::new(ledger.link()?.url.parse()?)?;
        Self::load(ledger, bucket)
    }

    /// The files of a ledger in `folder`.
    pub fn ledger_files(folder: &Path) -> [PathBuf; 4] {
        Ledger::files(folder)
    }

    fn link(folder: &Path, bucket: Bucket, cipher: Option<Cipher>, head: &State) -> Result<Self> {
        let ledger = Ledger { folder: folder.to_owned() };
        let master_key = cipher.map_or_else(Vec::new, |cipher| cipher.master_key.into());
        ledger.create(&Link { url: bucket.location().to_string(), writer: random(), master_key }, head)?;
        Self::load(ledger, bucket)
    }

    fn load(ledger: Ledger, bucket: Bucket) -> Result<Self> {
        let link = ledger.link()?;
        let head = Arc::new(ledger.read(Page::Head)?);
        let next = Some(ledger.read(Page::Next)?).filter(|next| next.number > head.number).map(Arc::new);
        let uploads = ledger.read(Page::Uploads)?;
        let mut objects = next.as_ref().unwrap_or(&head).objects.clone();
        objects.extend(&uploads.objects);
        Ok(Self {
            bucket,
            cipher: link.master_key.try_into().ok().map(|master_key| Cipher { master_key }),
            ledger,
            writer: link.writer,
            turn: Mutex::new(()),
            uploads: Mutex::new(uploads),
            book: RwLock::new(Book { head, next, objects, in_flight: HashSet::new() }),
        })
    }

    /// Comes before the first copy of the current format is published.
    pub fn raise_format(&self) -> Result<()> {
        config::raise_format(&self.bucket)
    }

    pub fn location(&self) -> &Location {
        self.bucket.location()
    }

    pub fn is_encrypted(&self) -> bool {
        self.cipher.is_some()
    }

    /// Ends every request, now and from now on.
    pub fn hang_up(&self) {
        self.bucket.hang_up();
    }

    pub fn unavailable(&self, cause: String) -> Error {
        self.bucket.unavailable(cause)
    }

    fn head(&self) -> Arc<State> {
        self.book.read().head.clone()
    }

    #[cfg(test)]
    pub(crate) fn faults(&self) -> &faults::Faults {
        &self.bucket.faults
    }
}
