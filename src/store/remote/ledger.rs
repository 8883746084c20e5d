//! What a store remembers of its remote, in a folder of its own. Each file is replaced whole and durably.

use std::fs::{self, DirBuilder, File};
use std::io;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use super::error::{Error, Result};
use super::state::State;
use crate::store::Disk;

const LINK: &str = "link.json";

#[derive(Serialize, Deserialize)]
pub struct Link {
    pub url: String,
    /// Tells this store from every other of the same remote.
    #[serde(with = "hex")]
    pub writer: [u8; 16],
    /// Empty if the remote is not encrypted.
    #[serde(with = "hex")]
    pub master_key: Vec<u8>,
}

#[derive(Clone, Copy)]
pub enum Page {
    /// The last state that this store published or was restored from.
    Head,
    /// The last state that it set out to publish.
    Next,
    /// Only a table: the packs that it uploaded since.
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
}

impl Ledger {
    pub fn files(folder: &Path) -> [PathBuf; 4] {
        [LINK, Page::Head.file(), Page::Next.file(), Page::Uploads.file()].map(|file| folder.join(file))
    }

    pub fn create(&self, link: &Link, head: &State) -> Result<()> {
        create_private_folder(&self.folder)?;
        self.write(Page::Head, head)?;
        self.write(Page::Next, &State::default())?;
        self.write(Page::Uploads, &State::default())?;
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

    fn load<T>(&self, file: &str, decode: impl FnOnce(&[u8]) -> Option<T>) -> Result<T> {
        let path = self.folder.join(file);
        let damaged = || io::Error::other("damaged; `oncefs restore` makes a new store from the remote");
        fs::read(&path).and_then(|bytes| decode(&bytes).ok_or_else(damaged)).map_err(Error::local(&path))
    }

    fn replace(&self, file: &str, bytes: &[u8]) -> Result<()> {
        let replaced = Disk::default().replace(&self.folder.join(file), bytes);
        replaced.map_err(|error| Error::Local(error.to_string()))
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
