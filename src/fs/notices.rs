//! What the kernel has to be told, kept until a command has ended. Before that, a caller who waits for the command may
//! hold a lock of the kernel's that telling needs.

use roaring::RoaringTreemap;

use super::trees::{Notify, Outdated};
use crate::error::Result;
use crate::meta::{Ino, Scratch};

pub(super) struct Notices {
    /// By their count and their folder. After an error there are no more.
    names: Result<Scratch<Vec<u8>>>,
    count: u64,
    attributes: RoaringTreemap,
    contents: RoaringTreemap,
}

impl Notices {
    /// It keeps `limit` names in memory.
    pub fn new(limit: usize) -> Self {
        let (attributes, contents) = Default::default();
        Self { names: Ok(Scratch::new(limit)), count: 0, attributes, contents }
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
            Outdated::Attributes(ino) => _ = self.attributes.insert(ino.0),
            Outdated::Contents(ino) => _ = self.contents.insert(ino.0),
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
