//! A copy of the database whose parts are on the remote, and that waits for its packs.
//!
//! It outlasts failures and unmounts. A newer copy would wait for more packs, so on a link that is slower
//! than the writer, or is not up for long, none would ever be published.

use std::collections::HashSet;
use std::path::PathBuf;

use super::super::backup::{Manifest, PartName};
use crate::error::Result;
use crate::store::remote::{Copy, Kind, Name, Remote};
use crate::store::{Disk, Layout, PackId, PackName, PackRef};
use crate::wire::{self, Reader};

pub(super) fn remote_name(part: &PartName) -> Name {
    std::array::from_fn(|at| part.get(at).copied().unwrap_or(0))
}

pub(super) struct Pending {
    pub manifest: Manifest,
    /// Those of its packs that were not uploaded when it was made, oldest first.
    pub unsent: Vec<PackRef>,
    /// Packs on the remote that it does not name, and that no later copy will.
    pub dead: HashSet<Name>,
}

fn path(layout: &Layout) -> PathBuf {
    layout.remote().join("pending")
}

impl Pending {
    pub fn copy(&self) -> Copy {
        Copy { manifest: self.manifest.encode(), copied_at: self.manifest.created.seconds as u64 }
    }

    pub fn last_pack(&self) -> Option<PackId> {
        self.unsent.last().map(|pack| pack.id)
    }

    /// The dead packs are left out, for the next copy to find again.
    pub fn save(&self, layout: &Layout, disk: &Disk) -> Result<()> {
        let mut bytes = Vec::new();
        wire::put(&mut bytes, self.unsent.len() as u64);
        for pack in &self.unsent {
            wire::put(&mut bytes, pack.id.0);
            bytes.extend(pack.name.map_or([0; 32], |name| name.0));
        }
        bytes.extend(self.manifest.encode());
        disk.replace(&path(layout), &wire::seal(bytes))
    }

    /// Durably, and before a newer copy is published: that would forget packs which this one names.
    pub fn remove(layout: &Layout, disk: &Disk) -> Result<()> {
        disk.remove(&path(layout))?;
        disk.sync_dir(&layout.remote())
    }

    /// `None` unless it can still become whole. `is_local` says whether the store has a pack.
    pub fn load(layout: &Layout, remote: &Remote, is_local: impl Fn(PackRef) -> bool) -> Option<Self> {
        let bytes = std::fs::read(path(layout)).ok()?;
        let (mut reader, mut unsent) = (Reader::sealed(&bytes)?, Vec::new());
        for _ in 0..reader.varint()? {
            let (id, name) = (PackId(reader.varint()?), PackName(reader.array()?));
            if remote.length(Kind::Pack, &name.0).is_none() {
                unsent.push(Some(PackRef { id, name: Some(name) }).filter(|pack| is_local(*pack))?);
            }
        }
        let manifest = Manifest::decode(reader.0)?;
        let has_parts = manifest.names().all(|part| remote.length(Kind::Part, &remote_name(&part)).is_some());
        has_parts.then(|| Self { manifest, unsent, dead: HashSet::new() })
    }
}
