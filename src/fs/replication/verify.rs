//! Comparing a snapshot with the sender's, by reading both.

use std::hash::Hasher;
use std::ops::Range;

use rangemap::RangeSet;
use twox_hash::XxHash3_128;

use super::super::inodes::require_not_deleted;
use super::super::paths::has_several_names;
use super::super::trees::LISTED;
use super::protocol::{MAX_DEPTH, NONSENSE, Put, Record, Stat, WINDOW, key_of_number, sensible};
use crate::error::Result;
use crate::fs::{Fs, MAX_NAME};
use crate::meta::extent::{self, MAX_FILE_SIZE};
use crate::meta::{Ino, Inode, Kind, Listing, Scratch, Snapshot};

/// What is stored alike is read only once, in whichever files and snapshots it lies.
pub struct Digests<'a> {
    fs: &'a Fs,
    known: Scratch<u64>,
    pub bytes_read: u64,
}

impl<'a> Digests<'a> {
    pub fn new(fs: &'a Fs) -> Self {
        Self { fs, known: Scratch::new(fs.volume.budget.scratch_entries()), bytes_read: 0 }
    }

    /// Of the data in a range, and of where its holes are. `None` if that is damaged, and 0 if it has more than a window.
    pub fn of(&mut self, file: Ino, range: Range<u64>) -> Result<Option<u64>> {
        match self.read(file, range) {
            Err(error) if error.is_damage() => Ok(None),
            digest => digest.map(Some),
        }
    }

    fn read(&mut self, file: Ino, range: Range<u64>) -> Result<u64> {
        let (volume, mut extents) = (&self.fs.volume, Vec::new());
        let mut bytes = 0;
        volume.each_slice(file, range.clone(), |slice| {
            bytes += extent::total(slice.extents.iter().copied());
            extents.extend(slice.extents);
            Ok(bytes <= WINDOW)
        })?;
        if bytes > WINDOW {
            return Ok(0);
        }
        let hash = XxHash3_128::oneshot(&extent::encode_from(range.start, &extents));
        let key = [(hash >> 65) as u64, hash as u64 >> 1, 0];
        if let known @ 1.. = self.known.update(key, |it| *it)? {
            return Ok(known);
        }
        let mut hasher = twox_hash::XxHash3_64::new();
        for data in RangeSet::from_iter(extents.iter().map(|it| it.at..it.end())) {
            hasher.write(
                [data.start - range.start, data.end - range.start].map(u64::to_le_bytes).as_flattened(),
            );
            hasher.write(&volume.ingest.read(file, data)?);
        }
        self.bytes_read += bytes;
        self.known.update(key, |it| *it = hasher.finish() | 1).map(|()| hasher.finish() | 1)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    /// With what to say of the path.
    Differs(&'static str),
    DamagedThere,
    DamagedHere,
}

/// An inode of the sender's that has been put and not left.
struct Open {
    /// `None` once there is nothing more to compare.
    own: Option<Inode>,
    /// That of the path above it.
    path_len: usize,
    xattrs: usize,
    entries: u64,
}

pub struct Comparer<'a, 'b> {
    fs: &'a Fs,
    digests: &'b mut Digests<'a>,
    root: Ino,
    open: Vec<Open>,
    has_root: bool,
    /// From the root, with a slash before each name.
    path: Vec<u8>,
    /// Our inodes with several names by the sender's numbers, and the reverse.
    linked: Scratch<u64>,
}

impl<'a, 'b> Comparer<'a, 'b> {
    pub fn new(fs: &'a Fs, snapshot: &Snapshot, digests: &'b mut Digests<'a>) -> Self {
        let (linked, (open, has_root, path)) =
            (Scratch::new(fs.volume.budget.scratch_entries()), Default::default());
        Self { fs, digests, root: snapshot.root, open, has_root, path, linked }
    }

    /// Gives the path of what is not right.
    pub fn compare(&mut self, record: &Record) -> Result<Option<(Vec<u8>, Fault)>> {
        let name = match record {
            Record::Put(put) => Some(&put.name),
            Record::Link { name, .. } => Some(name),
            _ => None,
        };
        if let Some(name) = name {
            sensible(name.len() <= MAX_NAME && self.open.len() <= MAX_DEPTH)?;
            sensible(self.open.is_empty() != std::mem::replace(&mut self.has_root, true))?;
            self.open.last_mut().into_iter().for_each(|folder| folder.entries += 1);
            self.open.push(Open { own: None, path_len: self.path.len(), xattrs: 0, entries: 0 });
            if self.open.len() > 1 {
                self.path.extend([b"/", &name[..]].concat());
            }
        }
        sensible(!self.open.is_empty())?;
        let fault = match self.find_fault(record) {
            Err(error) if error.is_damage() => Some(Fault::DamagedHere),
            fault => fault?,
        };
        if fault.is_some() {
            self.fs.volume.db.read(|meta| require_not_deleted(meta, self.root))?;
            self.open
                .last_mut()
                .into_iter()
                .for_each(|it| it.own = it.own.take().filter(Inode::is_directory));
        }
        let fault = fault.map(|fault| (self.path.clone(), fault));
        if let Some(left) = self.open.pop_if(|_| matches!(record, Record::Leave | Record::Link { .. })) {
            self.path.truncate(left.path_len);
        }
        Ok(fault)
    }

    pub fn finish(self) -> Result<()> {
        sensible(self.has_root && self.open.is_empty())
    }

    fn find_fault(&mut self, record: &Record) -> Result<Option<Fault>> {
        let db = &self.fs.volume.db;
        let differs = |is_same: bool, what| Ok((!is_same).then_some(Fault::Differs(what)));
        match record {
            Record::Put(put) => return self.enter(&put.name, |this, own| this.compare_inode(put, own)),
            Record::Link { name, number } => {
                return self.enter(name, |this, own| {
                    differs(
                        this.linked.update(key_of_number(*number), |it| *it)? == own.ino.0,
                        "differs in its hard links",
                    )
                });
            }
            _ => {}
        }
        let Some(Open { own: Some(own), xattrs, entries, .. }) = self.open.last_mut() else {
            return Ok(None);
        };
        match record {
            Record::Xattr { name, value } => {
                *xattrs += 1;
                differs(
                    db.read(|meta| meta.xattr(own.ino, name))?.as_ref() == Some(value),
                    "differs in its xattrs",
                )
            }
            Record::Digest { digest: None, .. } => Ok(Some(Fault::DamagedThere)),
            Record::Digest { range, digest } => {
                sensible(range.start < range.end && range.end <= MAX_FILE_SIZE)?;
                match self.digests.of(own.ino, range.clone())? {
                    None => Ok(Some(Fault::DamagedHere)),
                    own => differs(own == *digest, "differs in its contents"),
                }
            }
            Record::Leave => {
                let (mut next, mut count) = (own.is_directory().then_some(0), 0);
                while let Some(after) = next {
                    let Listing { entries, rest } = db.read(|meta| meta.entries(own.ino, after, LISTED))?;
                    (next, count) = (rest, count + entries.len() as u64);
                }
                if count > *entries {
                    return differs(false, "has more names here");
                }
                differs(db.read(|meta| meta.xattr_names(own.ino))?.len() <= *xattrs, "differs in its xattrs")
            }
            _ => Err(NONSENSE),
        }
    }

    /// Looks up the name that has just been opened, unless its folder is missing too.
    fn enter(
        &mut self,
        name: &[u8],
        compare: impl FnOnce(&mut Self, &Inode) -> Result<Option<Fault>>,
    ) -> Result<Option<Fault>> {
        let db = &self.fs.volume.db;
        let ino = match &self.open[..] {
            [.., Open { own: None, .. }, _] => return Ok(None),
            [.., Open { own: Some(folder), .. }, _] => db.read(|meta| meta.entry(folder.ino, name))?,
            _ => Some(self.root),
        };
        let own = ino.map_or(Ok(None), |ino| db.read(|meta| meta.find_inode(ino)))?;
        let Some(own) = own else { return Ok(Some(Fault::Differs("is missing here"))) };
        let fault = compare(self, &own);
        self.open.last_mut().into_iter().for_each(|it| it.own = Some(own.clone()));
        fault
    }

    fn compare_inode(&mut self, put: &Put, own: &Inode) -> Result<Option<Fault>> {
        let mut has_same_links = put.is_linked == has_several_names(own);
        if put.is_linked {
            self.linked.update(key_of_number(put.number), |it| *it = own.ino.0)?;
            has_same_links &= self.linked.update([own.ino.0, 0, 1], |it| std::mem::replace(it, 1))? == 0;
        }
        let is_symlink = own.kind() == Kind::Symlink;
        let what = if Stat::of(own) != put.stat {
            "differs in its attributes"
        } else if is_symlink && self.fs.volume.db.read(|meta| meta.symlink_target(own.ino))? != put.target {
            "differs in its target"
        } else if !has_same_links {
            "differs in its hard links"
        } else {
            return Ok(None);
        };
        Ok(Some(Fault::Differs(what)))
    }
}
