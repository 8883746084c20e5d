//! What a store remembers of its remote, in a folder of its own. Each file is replaced whole and durably.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::{self, DirBuilder, File};
use std::io;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::error::{Error, Result};
use super::state::State;
use crate::store::{Disk, Reserve};

const LINK: &str = "link.json";
const BASE: &str = "base";
const DROPPED: &str = "dropped.json";

#[derive(Serialize, Deserialize)]
pub struct Link {
    pub url: String,
    /// Tells this store from every other of the same remote.
    #[serde(with = "hex")]
    pub writer: [u8; 16],
    /// Empty if the remote is not encrypted.
    #[serde(with = "hex")]
    pub master_key: Vec<u8>,
    #[serde(default)]
    pub single_writer: bool,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub rewind: Option<Rewind>,
}

/// Of a store that was restored from an older state. Its first head is that state under the newest number.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Rewind {
    pub taken: u64,
    pub newest: u64,
}

/// What the states before the head name that it does not, so that a collection need not download them.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Dropped {
    /// It is complete for the states from this one on.
    pub since: u64,
    /// The keys that a state, or its writer, had and the next one has not.
    pub after: BTreeMap<u64, BTreeSet<String>>,
    /// When the remote was last listed for what failed uploads have left, in seconds since 1970.
    pub swept_at: i64,
}

#[derive(Clone, Copy)]
pub enum Page {
    /// The last state that this store published or was restored from.
    Head,
    /// The last state that it set out to publish.
    Next,
    /// Only a table: what it uploaded since.
    Uploads,
}

impl Page {
    fn file(self) -> &'static str {
        match self {
            Self::Head => "head",
            Self::Next => "next",
            Self::Uploads => "uploads",
        }
    }
}

pub struct Ledger {
    pub folder: PathBuf,
    pub disk: Disk,
    /// A store must mount and unmount on a full disk too.
    pub reserve: Arc<Reserve>,
}

impl Ledger {
    pub fn new(folder: &Path) -> Self {
        Self { folder: folder.to_owned(), disk: Disk::default(), reserve: Arc::default() }
    }

    pub fn files(folder: &Path) -> [PathBuf; 6] {
        [LINK, BASE, DROPPED, Page::Head.file(), Page::Next.file(), Page::Uploads.file()]
            .map(|file| folder.join(file))
    }

    pub fn create(&self, link: &Link, head: &State, base: &[u8]) -> Result<()> {
        create_private_folder(&self.folder)?;
        self.write_base(base)?;
        self.write_dropped(&Dropped {
            since: head.number + u64::from(link.rewind.is_some()),
            ..Dropped::default()
        })?;
        self.write(Page::Head, head)?;
        self.write(Page::Next, &State::default())?;
        self.write(Page::Uploads, &State::default())?;
        self.write_link(link)
    }

    pub fn write_link(&self, link: &Link) -> Result<()> {
        self.replace(LINK, &serde_json::to_vec_pretty(link).expect("strings always serialise"))
    }

    pub fn link(&self) -> Result<Link> {
        let is_whole = |link: &Link| [0, 32].contains(&link.master_key.len());
        self.load(LINK, |bytes| serde_json::from_slice(bytes).ok().filter(is_whole))
    }

    pub fn read(&self, page: Page) -> Result<State> {
        self.load(page.file(), State::decode)
    }

    pub fn write(&self, page: Page, state: &State) -> Result<()> {
        self.replace(page.file(), &state.encode())
    }

    /// What states are sent as patches to. It is checked where it is used, and no loss if it is gone.
    pub fn base(&self) -> Vec<u8> {
        fs::read(self.folder.join(BASE)).unwrap_or_default()
    }

    pub fn write_base(&self, bytes: &[u8]) -> Result<()> {
        self.replace(BASE, bytes)
    }

    /// A record that is lost starts anew at the `head`.
    pub fn dropped(&self, head: u64) -> Dropped {
        let found = self.load(DROPPED, |bytes| serde_json::from_slice(bytes).ok());
        found.unwrap_or(Dropped { since: head, ..Dropped::default() })
    }

    pub fn write_dropped(&self, dropped: &Dropped) -> Result<()> {
        self.replace(DROPPED, &serde_json::to_vec(dropped).expect("strings always serialise"))
    }

    fn load<T>(&self, file: &str, decode: impl FnOnce(&[u8]) -> Option<T>) -> Result<T> {
        let path = self.folder.join(file);
        let damaged = || io::Error::other("damaged; `oncefs restore` makes a new store from the remote");
        fs::read(&path).and_then(|bytes| decode(&bytes).ok_or_else(damaged)).map_err(Error::local(&path))
    }

    fn replace(&self, file: &str, bytes: &[u8]) -> Result<()> {
        let path = self.folder.join(file);
        self.reserve.spend_on(|| self.disk.replace(&path, bytes)).map_err(|error| match error.is_no_room() {
            true => Error::local(&path)(io::Error::from_raw_os_error(libc::ENOSPC)),
            false => Error::Local(error.to_string()),
        })
    }
}

/// Makes a folder that only its owner can enter, with any parents, and syncs their entries.
pub fn create_private_folder(folder: &Path) -> Result<()> {
    let create = || {
        let folder = std::path::absolute(folder)?;
        let new: Vec<_> = folder.ancestors().take_while(|path| !path.exists()).collect();
        DirBuilder::new().recursive(true).mode(0o700).create(&folder)?;
        new.iter().filter_map(|path| path.parent()).try_for_each(|parent| File::open(parent)?.sync_all())
    };
    create().map_err(Error::local(folder))
}
