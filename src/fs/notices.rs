//! What the kernel has to be told, kept until a command has ended. Before that, a caller who waits for the command may
//! hold a lock of the kernel's that telling needs.

use roaring::RoaringTreemap;

use super::trees::{Notify, Outdated};
use crate::error::Result;
use crate::meta::{Ino, Scratch};

pub(super) struct Notices {
    /// By the order in which they came, and their folder.
    names: Scratch<Vec<u8>>,
    limit: usize,
    count: u64,
    /// An error if names have been lost.
    kept: Result<()>,
    attributes: RoaringTreemap,
    contents: RoaringTreemap,
}

impl Notices {
    /// It keeps `limit` names in memory.
    pub fn new(limit: usize) -> Self {
        let (attributes, contents) = Default::default();
        Self { names: Scratch::new(limit), limit, count: 0, kept: Ok(()), attributes, contents }
    }

    pub fn add(&mut self, outdated: Outdated<'_>) {
        match outdated {
            Outdated::Name(folder, name) => {
                self.count += 1;
                // The latest names matter most: a folder goes after all that is in it. An empty table takes any.
                while let Err(error) = self.names.update([self.count, folder.0, 0], |it| it.extend(name)) {
                    (self.names, self.kept) = (Scratch::new(self.limit), Err(error));
                }
            }
            Outdated::Attributes(ino) => self.attributes.extend([ino.0]),
            Outdated::Contents(ino) => self.contents.extend([ino.0]),
        }
    }

    pub fn deliver(self, notify: Notify<'_>) -> Result<()> {
        self.attributes.iter().for_each(|ino| notify(Outdated::Attributes(Ino(ino))));
        self.contents.iter().for_each(|ino| notify(Outdated::Contents(Ino(ino))));
        self.names.each(|[_, folder, _], name| {
            notify(Outdated::Name(Ino(folder), &name));
            Ok(())
        })?;
        self.kept
    }
}
