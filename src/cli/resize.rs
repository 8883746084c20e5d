use std::path::PathBuf;

use clap::Args;

use super::output;
use super::target::Target;
use crate::error::Result;
use crate::fuse::control::Request;
use crate::settings::parse_store_size;
use crate::size::human;

/// Set the most that a store may take on disk, mounted or not
///
/// The size is kept in the store, and holds at once. Only a mount with the option size= goes by that instead.
#[derive(Args)]
pub struct Resize {
    /// A mount point, or a store
    dir: PathBuf,

    /// At least 16m, or `none` for all that the disk has
    #[arg(value_parser = parse_size)]
    size: Size,
}

#[derive(Clone, Copy)]
struct Size(Option<u64>);

fn parse_size(text: &str) -> Result<Size, String> {
    if text.trim().eq_ignore_ascii_case("none") {
        Ok(Size(None))
    } else {
        parse_store_size(text).map(Some).map(Size)
    }
}

impl Resize {
    pub fn run(self) -> Result<()> {
        let Size(size) = self.size;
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
