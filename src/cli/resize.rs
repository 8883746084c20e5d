use std::path::PathBuf;

use clap::Args;

use super::output;
use super::target::Target;
use crate::error::Result;
use crate::fuse::control::Request;
use crate::settings::parse_store_size;
use crate::size::{Cap, human, parse_cap};

/// Set the most that a store may take on disk, mounted or not
///
/// The size is kept in the store, and holds at once. Only a mount with the option size= goes by that instead.
#[derive(Args)]
pub struct Resize {
    /// A mount point, or a store
    dir: PathBuf,

    /// At least 16m, or `none` for all that the disk has
    #[arg(value_parser = |text: &str| parse_cap(text, parse_store_size))]
    size: Cap,
}

impl Resize {
    pub fn run(self) -> Result<()> {
        let Cap(size) = self.size;
        let stored: u64 = Target::find(&self.dir)?.ask(&Request::Resize { size })?;
        if size.is_some_and(|size| size < stored) {
            output::notice(&format!(
                "the store takes {} already, so it is full until you delete some",
                human(stored)
            ));
        }
        Ok(())
    }
}
