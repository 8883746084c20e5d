//! A copy of the database whose parts are on the remote, and that waits for its packs.
//!
//! It outlasts failures and unmounts. A newer copy would wait for more packs, so on a link that is slower
//! than the writer, or is not up for long, none would ever be published.

use std::collections::HashSet;
use std::path::PathBuf;

use crate::error::Result;
use crate::meta::backup::{Manifest, PartName};
use crate::remote::{Copy, Kind, Name, Remote};
use crate::store::{Disk, Layout, PackId, PackName, PackRef};
use crate::wire::{self, Reader};

/// Room for any manifest, and for millions of packs.
const MAX_LEN: u64 = 512 << 20;

pub(super) fn remote_name(part: &PartName) -> Name {
    std::array::from_fn(|at| part.get(at).copied().unwrap_or(0))
}

pub struct Pending {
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
    pub fn load(
        (layout, disk): (&Layout, &Disk),
        remote: &Remote,
        is_local: impl Fn(PackRef) -> bool,
    ) -> Option<Self> {
        let Self { manifest, mut unsent, dead } = Self::decode(&disk.read(&path(layout), MAX_LEN).ok()?)?;
        unsent.retain(|pack| pack.name.is_none_or(|name| remote.length(Kind::Pack, &name.0).is_none()));
        let has_parts = manifest.names().all(|part| remote.length(Kind::Part, &remote_name(&part)).is_some());
        (has_parts && unsent.iter().copied().all(is_local)).then_some(Self { manifest, unsent, dead })
    }

    pub fn decode(bytes: &[u8]) -> Option<Self> {
        let (mut reader, mut unsent) = (Reader::sealed(bytes)?, Vec::new());
        for _ in 0..reader.varint()? {
            unsent.push(PackRef { id: PackId(reader.varint()?), name: Some(PackName(reader.array()?)) });
        }
        Some(Self { manifest: Manifest::decode(reader.0)?, unsent, dead: HashSet::new() })
    }
}
