//! The names that a description has to go through to reach all that differs from its base. It costs what has changed.

use roaring::RoaringTreemap;

use super::super::paths::{linked, names_of};
use crate::error::Result;
use crate::fs::Fs;
use crate::meta::{Ino, Kind, Scratch, Snapshot};
use crate::progress::Progress;

/// Inodes go by their numbers in the live tree.
pub struct ChangedNames {
    touched: RoaringTreemap,
    /// The size of the touched files.
    pub bytes: u64,
    /// By folder: how many names it has, and each of them.
    counts: Scratch<u64>,
    names: Scratch<Vec<u8>>,
}

/// The inodes that may differ between a snapshot and a later one, or else the live tree.
pub fn touched(fs: &Fs, older: &Snapshot, newer: Option<&Snapshot>) -> Result<RoaringTreemap> {
    let (db, mut touched) = (&fs.volume.db, RoaringTreemap::new());
    let mut view = db.view()?;
    // A commit would hold up the mount, and a snapshot seldom needs one.
    if newer.map_or(Ok(true), |newer| view.is_deleted(newer.id))? {
        drop(view);
        view = fs.volume.view()?;
    }
    view.each_touched_inode(older, newer, |ino| {
        touched.insert(ino.0);
        Ok(())
    })?;
    Ok(touched)
}

impl ChangedNames {
    /// What is `spoiled` counts as changed.
    pub fn find(
        fs: &Fs,
        (base, snapshot): (&Snapshot, &Snapshot),
        spoiled: &RoaringTreemap,
        progress: &Progress,
    ) -> Result<Self> {
        let (db, memory) = (&fs.volume.db, fs.volume.budget.scratch_entries());
        let (touched, mut reached) = (touched(fs, base, Some(snapshot))? | spoiled, RoaringTreemap::new());
        let (counts, names) = (Scratch::new(memory), Scratch::new(memory));
        let mut this = Self { touched: RoaringTreemap::new(), bytes: 0, counts, names };
        let find = |tree: &Snapshot, number: Ino| db.read(|meta| linked(meta, tree.id.ino(number)));
        // Any other is listed whole.
        let is_shared = |folder: Ino| {
            Ok::<_, crate::error::Error>(!spoiled.contains(folder.0) && find(base, folder)?.is_some())
        };
        let root = snapshot.root.number();
        for number in touched.iter().map(Ino).filter(|number| *number != root) {
            progress.advance(0)?;
            let old = find(base, number)?;
            for (folder, name) in old.map_or(Ok(Vec::new()), |old| db.read(|meta| names_of(meta, &old)))? {
                let is_gone = db.read(|meta| meta.entry(snapshot.id.ino(folder), &name))?.is_none();
                if is_gone && find(snapshot, folder)?.is_some() {
                    this.add(folder, name)?;
                }
            }
            let mut climbing = vec![number];
            while let Some(number) = climbing.pop() {
                if number == root || !reached.insert(number.0) {
                    continue;
                }
                let Some(inode) = find(snapshot, number)? else { continue };
                if inode.kind() == Kind::File {
                    this.bytes = this.bytes.saturating_add(inode.size);
                }
                for (folder, name) in db.read(|meta| names_of(meta, &inode))? {
                    climbing.push(folder);
                    if is_shared(folder)? {
                        this.add(folder, name)?;
                    }
                }
            }
        }
        Ok(Self { touched, ..this })
    }

    fn add(&mut self, folder: Ino, name: Vec<u8>) -> Result<()> {
        let place = self.counts.update([folder.0, 0, 0], |count| std::mem::replace(count, *count + 1))?;
        self.names.update([folder.0, place, 0], |slot| *slot = name)
    }

    pub fn is_touched(&self, ino: Ino) -> bool {
        self.touched.contains(ino.number().0)
    }

    /// The names of a folder have the places from 0 on. Each can be taken once.
    pub fn take_name(&mut self, folder: Ino, place: u64) -> Result<Option<Vec<u8>>> {
        Ok(Some(self.names.update([folder.number().0, place, 0], std::mem::take)?)
            .filter(|it| !it.is_empty()))
    }
}
