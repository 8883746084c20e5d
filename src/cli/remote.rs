use std::path::{Path, PathBuf};

use clap::{Args, Subcommand, ValueHint};

use super::bar::with_progress;
use super::output;
use super::target::{Holder, Target};
use crate::error::{Error, Result};
use crate::escape;
use crate::fuse::absolute;
use crate::remote::{Location, NewRemote, Passphrase};
use crate::size::human;
use crate::store::Layout;
use crate::upkeep::{Detached, detach};
use crate::volume::{Options, Volume};

/// Give a store a remote, follow or remove it, or change its passphrase
#[derive(Subcommand)]
pub enum Remote {
    /// Give an existing store a remote
    ///
    /// The store must not be mounted. This returns at once, and the next mount uploads in the background.
    /// From then on the store is a cache of the remote, of the size that `-o cache_size` gives.
    Add {
        /// The folder of the store
        #[arg(value_hint = ValueHint::DirPath)]
        store: PathBuf,

        /// s3://BUCKET/PREFIX or file:///PATH, which must be empty
        #[arg(id = "remote", value_name = "URL")]
        url: String,

        #[command(flatten)]
        flags: RemoteFlags,
    },
    /// Fetch all that only the remote has, and go on without it
    ///
    /// The store must not be mounted, and the remote is left as it is. If that is dead, this works as long as no
    /// file needs it, and otherwise names those that do.
    Remove {
        /// The folder of the store
        #[arg(value_hint = ValueHint::DirPath)]
        store: PathBuf,

        /// Go on even if files are lost by it
        #[arg(long)]
        force: bool,
    },
    /// Follow a remote that has moved
    ///
    /// The store must not be mounted. This copies nothing: move or copy all of the remote first.
    Move {
        /// The folder of the store
        #[arg(value_hint = ValueHint::DirPath)]
        store: PathBuf,

        /// s3://BUCKET/PREFIX or file:///PATH
        url: String,

        /// Go on even if some objects are missing there
        #[arg(long)]
        force: bool,
    },
    /// Change the passphrase of an encrypted remote
    ///
    /// No data is rewritten, and the store may be mounted. The old passphrase is not needed, since the store
    /// has the key.
    Passphrase {
        /// The folder of the store
        #[arg(value_hint = ValueHint::DirPath)]
        store: PathBuf,

        /// The file that holds the new passphrase
        #[arg(long, value_name = "FILE")]
        passphrase_file: PathBuf,
    },
}

/// What `init` and `remote add` make a remote with.
#[derive(Args)]
pub struct RemoteFlags {
    /// Encrypt all that goes to the remote, with the passphrase in this file. The store itself is not encrypted
    #[arg(long, value_name = "FILE", requires = "remote")]
    passphrase_file: Option<PathBuf>,

    /// Promise that only one store at a time writes to the remote, for a provider without conditional writes
    ///
    /// A second writer is still noticed, unless both publish at the same moment. Then one can overwrite the
    /// other's copy, and delete data that it needs.
    #[arg(long, requires = "remote")]
    single_writer: bool,
}

impl RemoteFlags {
    pub fn at(&self, url: &str) -> Result<NewRemote> {
        let (location, passphrase) = (parse_url(url)?, read_passphrase(self.passphrase_file.as_deref())?);
        Ok(NewRemote { location, passphrase, single_writer: self.single_writer })
    }
}

/// Not left to clap, which would repeat a mistaken URL with any key in it.
pub fn parse_url(url: &str) -> Result<Location> {
    url.parse::<Location>().map_err(|error| Error::Usage(error.to_string()))
}

pub fn read_passphrase(file: Option<&Path>) -> Result<Option<Passphrase>> {
    Ok(file.map(Passphrase::read).transpose()?)
}

impl Remote {
    pub fn run(self) -> Result<()> {
        match self {
            Self::Add { store, url, flags } => add(&store, &flags.at(&url)?),
            Self::Remove { store, force } => remove(&store, force),
            Self::Move { store, url, force } => {
                let location = parse_url(&url)?;
                unmounted(&store, |layout| Volume::move_remote(layout, &location, force))?;
                output::print(&format!("the remote is {location} now"))
            }
            Self::Passphrase { store, passphrase_file } => {
                let passphrase = Passphrase::read(&passphrase_file)?;
                Volume::change_passphrase(&Layout::new(absolute(&store)?), &passphrase)?;
                output::print("changed the passphrase")
            }
        }
    }
}

fn unmounted<T>(store: &Path, work: impl Fn(&Layout) -> Result<T>) -> Result<T> {
    let target = Target::find(store)?;
    match target.acquire(|| work(&target.layout))? {
        Holder::Us(outcome) => Ok(outcome),
        Holder::Daemon(status) => Err(Error::Refused(format!(
            "the store {} is mounted at {}; unmount it first",
            escape::path(target.layout.root()),
            status.mount_point
        ))),
    }
}

fn add(store: &Path, new: &NewRemote) -> Result<()> {
    let bytes = unmounted(store, |layout| Volume::add_remote(layout, &Options::default(), new))?;
    output::print(&format!(
        "added {}; the next mount uploads {} in the background, and then keeps as much on the local disk as \
         `-o cache_size` says",
        new.location,
        human(bytes)
    ))
}

fn remove(store: &Path, is_forced: bool) -> Result<()> {
    let work =
        |layout: &Layout| with_progress(|progress| detach(layout, &Options::default(), is_forced, progress));
    let Detached { is_done, fetched_bytes, failure, loss } = unmounted(store, work)?;
    let verb = if is_done { "lost" } else { "would be lost" };
    loss.damaged_files.iter().try_for_each(|file| output::print(&format!("{verb}: {}", file.path)))?;
    if !is_done {
        return Err(Error::Refused(format!(
            "the remote stays, since {} would be lost without it: {}. Bring it back, or use `oncefs remote move`; \
             --force gives those up",
            output::counted(loss.damaged_file_count, "file", "files"),
            failure.unwrap_or_default()
        )));
    }
    if let Some(failure) = failure {
        output::notice(&format!("some packs are not whole ({failure}); run `oncefs check --data --repair`"));
    }
    output::print(&format!(
        "removed the remote, after fetching {}; nothing was deleted there",
        human(fetched_bytes)
    ))
}
