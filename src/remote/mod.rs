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
//!
//! `bucket` moves bytes, the files here keep these rules, and `cache` makes the pack folder a cache of it all.

mod archive;
mod bucket;
mod cache;
mod cipher;
mod collect;
mod config;
mod endpoint;
mod error;
#[cfg(any(test, fuzzing))]
pub mod fuzz;
mod ledger;
mod passphrase;
mod patch;
mod publish;
mod state;
#[cfg(test)]
mod tests;
mod transfer;

use std::collections::HashSet;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::{Mutex, RwLock};

pub use self::archive::{Archive, KeptCopy};
use self::bucket::Bucket;
pub use self::bucket::Location;
#[cfg(test)]
pub(crate) use self::bucket::faults;
pub use self::cache::{PackCache, Pieces, RunningCache, Writer};
use self::cipher::Cipher;
pub use self::collect::Keep;
use self::config::Terms;
use self::endpoint::Endpoint;
pub use self::error::{Error, Result};
use self::ledger::{Ledger, Link, Page, Rewind};
pub use self::passphrase::Passphrase;
pub use self::publish::Copy;
pub use self::state::{Kind, Name};
use self::state::{State, Table};
use crate::host::random;
use crate::store::{Disk, Reserve};

/// What a new remote is to be.
pub struct NewRemote {
    pub location: Location,
    pub passphrase: Option<Passphrase>,
    /// The user promises that no two stores will write to it at once, so it needs no conditional writes.
    pub single_writer: bool,
}

/// A store's connection to its remote. Locks are taken in the order of the fields.
pub struct Remote {
    endpoint: Endpoint,
    ledger: Ledger,
    writer: [u8; 16],
    rewind: Option<Rewind>,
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
    pub fn create(folder: &Path, new: &NewRemote) -> Result<Self> {
        let bucket = Bucket::new(new.location.clone())?;
        let root = new.location.folder();
        root.iter().try_for_each(|root| ledger::create_private_folder(root))?;
        let terms = config::create(&bucket, new.passphrase.as_ref(), new.single_writer)?;
        // Now, so that it is as private as the rest.
        root.iter().try_for_each(|root| ledger::create_private_folder(&root.join(Kind::Pack.folder())))?;
        Self::link(folder, Endpoint { bucket, terms }, &State::default(), &[], None)
    }

    /// Opens the remote whose ledger is in `folder`. Sends no request.
    pub fn open(folder: &Path) -> Result<Self> {
        let ledger = Ledger::new(folder);
        let bucket = Bucket::new(ledger.link()?.url.parse()?)?;
        Self::load(ledger, bucket)
    }

    /// Points the ledger in `folder` at the place that its remote has moved to. Unless it `is_forced`, all the objects
    /// must be there.
    pub fn follow(folder: &Path, location: &Location, is_forced: bool) -> Result<()> {
        let this = Self::load(Ledger::new(folder), Bucket::new(location.clone())?)?;
        let refuse = |why: String| Err(Error::Setup(format!("nothing was changed: {location} {why}")));
        match this.bucket().expect_remote().and_then(|()| this.verify()) {
            Err(error) if error.is_outage() && location.folder().is_none() => return Err(error),
            Err(error) => return refuse(format!("does not hold what this store has last sent ({error})")),
            Ok(()) => {}
        }
        let faults = this.audit()?.len();
        if faults > 0 && !is_forced {
            return refuse(format!(
                "lacks {faults} of the objects, or has them cut short; finish copying them there, or give --force and \
                 then run `oncefs check --repair`"
            ));
        }
        this.ledger.write_link(&Link { url: location.to_string(), ..this.ledger.link()? })
    }

    /// For the remote of an open store, whose ledger may draw on the reserve.
    pub fn kept_on(self, disk: &Disk, reserve: &Arc<Reserve>) -> Self {
        Self { ledger: Ledger { disk: disk.clone(), reserve: Arc::clone(reserve), ..self.ledger }, ..self }
    }

    /// The files of a ledger in `folder`.
    pub fn ledger_files(folder: &Path) -> [PathBuf; 6] {
        Ledger::files(folder)
    }

    fn link(
        folder: &Path,
        endpoint: Endpoint,
        head: &State,
        base: &[u8],
        rewind: Option<Rewind>,
    ) -> Result<Self> {
        let Endpoint { bucket, terms: Terms { cipher, single_writer } } = endpoint;
        let (ledger, url) = (Ledger::new(folder), bucket.location().to_string());
        let master_key = cipher.map_or_else(Vec::new, |cipher| cipher.master_key.into());
        ledger.create(&Link { url, writer: random(), master_key, single_writer, rewind }, head, base)?;
        Self::load(ledger, bucket)
    }

    fn load(ledger: Ledger, bucket: Bucket) -> Result<Self> {
        let link = ledger.link()?;
        let head = Arc::new(ledger.read(Page::Head)?);
        let next = Some(ledger.read(Page::Next)?).filter(|next| next.number > head.number).map(Arc::new);
        let uploads = ledger.read(Page::Uploads)?;
        let mut objects = next.as_ref().unwrap_or(&head).objects.clone();
        objects.extend(&uploads.objects);
        let cipher = link.master_key.try_into().ok().map(|master_key| Cipher { master_key });
        Ok(Self {
            endpoint: Endpoint { bucket, terms: Terms { cipher, single_writer: link.single_writer } },
            ledger,
            writer: link.writer,
            rewind: link.rewind,
            turn: Mutex::new(()),
            uploads: Mutex::new(uploads),
            book: RwLock::new(Book { head, next, objects, in_flight: HashSet::new() }),
        })
    }

    /// From now on only this passphrase opens the remote. The ledger is only read, so the store may be in use.
    pub fn change_passphrase(&self, passphrase: &Passphrase) -> Result<()> {
        let url = self.location();
        if !self.is_encrypted() {
            return Err(Error::Setup(format!(
                "{url} is not encrypted, and cannot become so without sending everything again; copy the files \
                 into a new store that has a passphrase"
            )));
        }
        // The key in the config must be the one that the data has, so another store may not have come to lie here.
        for (number, _) in self.endpoint.list_states()?.iter().rev() {
            match self.endpoint.fetch_state(*number, &mut self.ledger.base()) {
                Ok(Some(_)) => return config::relock(self.bucket(), self.endpoint.terms, passphrase),
                Err(error) if !error.is_damage() => return Err(error),
                _ => {}
            }
        }
        self.bucket().expect_remote()?;
        Err(Error::Setup(format!(
            "{url} holds no copy that this store's key opens; mount the store to send one"
        )))
    }

    pub fn location(&self) -> &Location {
        self.bucket().location()
    }

    pub fn is_encrypted(&self) -> bool {
        self.endpoint.terms.cipher.is_some()
    }

    /// Keeps all uploads together to so many bytes a second.
    pub fn limit_uploads(&self, rate: u64) {
        self.bucket().throttle.limit(rate);
    }

    /// Fails if the server refuses the keys, and not if it is down.
    pub fn expect_access(&self) -> Result<()> {
        self.bucket().expect_access()
    }

    fn bucket(&self) -> &Bucket {
        &self.endpoint.bucket
    }

    fn head(&self) -> Arc<State> {
        self.book.read().head.clone()
    }

    #[cfg(test)]
    pub(crate) fn faults(&self) -> &faults::Faults {
        &self.bucket().faults
    }
}
