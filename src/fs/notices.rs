//! What the kernel has to be told, kept until a command has ended. Before that, a caller who waits for the command may
//! hold a lock of the kernel's that telling needs.

use roaring::RoaringTreemap;

use super::trees::{Notify, Outdated};
use crate::error::Result;
use crate::meta::{Ino, Scratch};

pub(super) struct Notices {
    /// By the order in which they came, and their folder. An error loses them all.
    names: Result<Scratch<Vec<u8>>>,
    count: u64,
    attributes: RoaringTreemap,
    contents: RoaringTreemap,
}

impl Notices {
    /// It keeps `limit` names in memory.
    pub fn new(limit: usize) -> Self {
        Self {
            names: Ok(Scratch::new(limit)),
            count: 0,
            attributes: RoaringTreemap::new(),
            contents: RoaringTreemap::new(),
        }
    }

    pub fn add(&mut self, outdated: Outdated<'_>) {
        match outdated {
            Outdated::Name(folder, name) => {
                self.count += 1;
                if let Ok(names) = &mut self.names
                    && let Err(error) = names.update([self.count, folder.0, 0], |it| it.extend(name))
                {
                    self.names = Err(error);
                }
            }
            Outdated::Attributes(ino) => self.attributes.extend([ino.0]),
            Outdated::Contents(ino) => self.contents.extend([ino.0]),
        }
    }

    pub fn deliver(self, notify: Notify<'_>) -> Result<()> {
        self.attributes.iter().for_each(|ino| notify(Outdated::Attributes(Ino(ino))));
        self.contents.iter().for_each(|ino| notify(Outdated::Contents(Ino(ino))));
        self.names?.each(|[_, folder, _], name| {
            notify(Outdated::Name(Ino(folder), &name));
            Ok(())
        })
    }
}
