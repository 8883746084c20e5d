//! Making a replica's live tree what the records say. It believes none of them unchecked, and changes no row that is
//! right already, so the same snapshot can be built again and again.

use std::collections::BTreeSet;
use std::ops::Range;

use roaring::RoaringTreemap;
use twox_hash::XxHash3_128;

use super::super::acl::{self, Acl};
use super::super::directories::MAX_TARGET;
use super::super::inodes::require_not_deleted;
use super::super::names::{SNAPSHOTS, check_name};
use super::super::paths::{descend, names_in};
use super::super::privileges::CAPABILITY;
use super::super::trees::{LISTED, Outdated};
use super::super::xattrs;
use super::protocol::{MAX_DEPTH, MAX_PATH, NONSENSE, Put, Record, Source, Stat, key_of_number, sensible};
use super::tree::{Place, Tree};
use crate::error::Result;
use crate::fs::Fs;
use crate::meta::extent::MAX_FILE_SIZE;
use crate::meta::{Ino, Inode, Kind, Listing, Scratch, Snapshot};

/// The snapshot that the records start from.
pub struct Base {
    pub snapshot: Snapshot,
    /// The live inodes that differed from it at first. No record counts on these.
    pub touched: RoaringTreemap,
}

/// An inode that has been put and not left.
struct Open {
    ino: Ino,
    stat: Stat,
    /// A folder that was here already, and that will keep only the names that the records give.
    is_merged: bool,
    /// Of a file: where the last stretch has ended.
    reached: u64,
}

/// Those of the inode that was put last.
struct Xattrs {
    unmentioned: BTreeSet<Vec<u8>>,
    name_bytes: usize,
}

pub struct Builder<'a> {
    fs: &'a Fs,
    tree: Tree<'a>,
    base: Option<Base>,
    open: Vec<Open>,
    has_root: bool,
    xattrs: Option<Xattrs>,
    /// The inodes with several names, by the sender's numbers.
    linked: Scratch<u64>,
    /// The names that the records have given to merged folders.
    mentioned: Scratch<u64>,
    /// What the files that are still to come may add up to.
    room: u64,
    /// Whether it has made a program that runs with privileges, or a device.
    pub has_privileges: bool,
}

fn key((folder, name): Place<'_>) -> [u64; 3] {
    let hash = XxHash3_128::oneshot(name);
    [folder.0, (hash >> 65) as u64, hash as u64 >> 1]
}

fn check(Put { stat, target, .. }: &Put) -> Result<()> {
    let kind = stat.kind();
    sensible(stat.mode >> 16 == 0 && (kind != Kind::File || stat.mode & libc::S_IFMT == libc::S_IFREG))?;
    sensible(stat.times.iter().chain(&stat.birth).all(|time| time.nanoseconds < 1_000_000_000))?;
    sensible(stat.size.max(stat.holes) <= MAX_FILE_SIZE)?;
    let is_path = (1..=MAX_TARGET).contains(&target.len()) && !target.contains(&0);
    sensible(if kind == Kind::Symlink {
        is_path && stat.size == target.len() as u64
    } else {
        target.is_empty()
    })
}

impl<'a> Builder<'a> {
    /// `bytes` is the size of all the snapshot's files.
    pub fn new(fs: &'a Fs, tree: Tree<'a>, base: Option<Base>, bytes: u64) -> Self {
        let memory = fs.volume.budget.scratch_entries();
        Self {
            fs,
            tree,
            base,
            open: Vec::new(),
            has_root: false,
            xattrs: None,
            linked: Scratch::new(memory),
            mentioned: Scratch::new(memory),
            room: bytes,
            has_privileges: false,
        }
    }

    /// For any but extents. Gives the bytes of files that it has got past.
    pub fn apply(&mut self, record: Record) -> Result<u64> {
        if !matches!(record, Record::Xattr { .. }) {
            self.end_xattrs()?;
        }
        match record {
            Record::Put(put) => self.put(&put)?,
            Record::Xattr { name, value } => self.xattr(&name, &value)?,
            Record::Link { name, number } => {
                let (place, ino) = (self.place(&name)?, self.linked.update(key_of_number(number), |it| *it)?);
                sensible(ino > 0).and_then(|()| self.bring(place, Ino(ino)))?;
            }
            Record::Remove { name } => {
                let place = self.place(&name)?;
                self.tree.find(place)?.map_or(Ok(()), |old| self.tree.park(place, old.ino))?;
            }
            Record::Leave => return self.leave(),
            Record::Extents(_) | Record::Digest { .. } => return Err(NONSENSE),
        }
        Ok(0)
    }

    /// Makes holes of `range`, around its `data`. `store` is given the file and its size, and sees to the rest.
    pub fn fill(
        &mut self,
        (range, data): (Range<u64>, Range<u64>),
        store: impl FnOnce((Ino, u64)) -> Result<()>,
    ) -> Result<u64> {
        self.end_xattrs()?;
        let file = self.open.last_mut().filter(|it| it.stat.kind() == Kind::File).ok_or(NONSENSE)?;
        sensible(file.reached <= range.start && range.end <= file.stat.size)?;
        let size = self.fs.volume.db.read(|meta| meta.inode(file.ino))?.size;
        for hole in [range.start..data.start.min(size), data.end..range.end.min(size)] {
            if !hole.is_empty() {
                self.fs.make_hole(file.ino, hole)?;
            }
        }
        let stored = store((file.ino, file.stat.size));
        self.tree.tell(Outdated::Contents(file.ino));
        stored.map(|()| range.end - std::mem::replace(&mut file.reached, range.end))
    }

    /// Once all records have come, it gives the tree back.
    pub fn finish(self) -> Result<Tree<'a>> {
        sensible(self.has_root && self.open.is_empty()).map(|()| self.tree)
    }

    /// A name in the open folder.
    fn place<'n>(&mut self, name: &'n [u8]) -> Result<Place<'n>> {
        let folder = self.open.last().filter(|it| it.stat.kind() == Kind::Directory).ok_or(NONSENSE)?;
        let is_reserved = self.open.len() == 1 && (name == SNAPSHOTS || name == self.tree.parking_name);
        sensible(check_name(name).is_ok() && !is_reserved)?;
        if folder.is_merged {
            self.mentioned.update(key((folder.ino, name)), |it| *it = 1)?;
        }
        Ok((folder.ino, name))
    }

    fn put(&mut self, put: &Put) -> Result<()> {
        let (db, stat) = (&self.fs.volume.db, put.stat);
        check(put).and_then(|()| sensible(self.open.len() < MAX_DEPTH))?;
        if stat.kind() == Kind::File {
            self.room = self.room.checked_sub(stat.size).ok_or(NONSENSE)?;
        }
        let (ino, is_new) = match std::mem::replace(&mut self.has_root, true) {
            true => self.enter(put)?,
            false => (self.tree.dataset.root, false),
        };
        let old = db.read(|meta| meta.inode(ino))?;
        sensible(old.kind() == stat.kind() && (old.kind() == Kind::File || old.size == stat.size))?;
        if put.is_linked && !old.is_directory() {
            self.linked.update(key_of_number(put.number), |it| *it = ino.0)?;
        }
        if old.size > stat.size {
            self.fs.make_hole(ino, stat.size..old.size)?;
        }
        // Who may read it comes before its bytes. Its times come last, so that half a file does not pass for whole.
        self.update(ino, |inode| {
            (inode.mode, (inode.uid, inode.gid), inode.size) =
                (stat.mode, stat.owner, old.size.min(stat.size));
            inode.holes = inode.holes.min(inode.size);
        })?;
        let is_setid = stat.kind() == Kind::File && stat.mode & (libc::S_ISUID | libc::S_ISGID) != 0;
        self.has_privileges |= is_setid || stat.device != 0;
        let unmentioned = if is_new { Vec::new() } else { db.read(|meta| meta.xattr_names(ino))? };
        self.xattrs = Some(Xattrs { unmentioned: unmentioned.into_iter().collect(), name_bytes: 0 });
        let is_merged = old.is_directory() && !is_new && put.source == Source::Nowhere;
        self.open.push(Open { ino, stat, is_merged, reached: 0 });
        Ok(())
    }

    /// Sees to it that the name leads to the inode. Gives that, and whether it has just been made.
    fn enter(&mut self, put: &Put) -> Result<(Ino, bool)> {
        let (db, place) = (&self.fs.volume.db, self.place(&put.name)?);
        let Stat { mode, owner: (uid, gid), device, size, .. } = put.stat;
        match (&put.source, self.tree.find(place)?) {
            (Source::Here, old) => Ok((old.ok_or(NONSENSE)?.ino, false)),
            (Source::At(path), _) => {
                let root =
                    self.base.as_ref().filter(|_| path.len() <= MAX_PATH).ok_or(NONSENSE)?.snapshot.root;
                let live = db.read(|meta| {
                    require_not_deleted(meta, root)?;
                    let old = descend(meta, root, &names_in(path))?.ok_or(NONSENSE)?;
                    meta.inode(old.number())
                        .map_err(|error| if error.errno() == libc::ENOENT { NONSENSE } else { error })
                })?;
                sensible(live.links > 0 && live.dataset == self.tree.dataset.id)?;
                sensible(self.open.iter().all(|above| above.ino != live.ino))?;
                self.bring(place, live.ino).map(|()| (live.ino, false))
            }
            (Source::Nowhere, Some(old)) if self.may_become(&old, put)? => Ok((old.ino, false)),
            (Source::Nowhere, old) => {
                old.map_or(Ok(()), |old| self.tree.park(place, old.ino))?;
                let mut inode = Inode::new(mode, uid, gid);
                (inode.device, inode.size) = (device, if inode.kind() == Kind::File { 0 } else { size });
                Ok((self.tree.make(place, inode, &put.target)?, true))
            }
        }
    }

    /// Whether an inode that has the name already can stand for the new one.
    fn may_become(&self, old: &Inode, put: &Put) -> Result<bool> {
        let is_spare = self.base.as_ref().is_none_or(|base| base.touched.contains(old.ino.0));
        Ok(is_spare
            && (old.kind(), old.device) == (put.stat.kind(), put.stat.device)
            && (old.links == 1 || old.is_directory())
            && (old.kind() != Kind::Symlink
                || self.fs.volume.db.read(|meta| meta.symlink_target(old.ino))? == put.target))
    }

    fn bring(&mut self, place: Place<'_>, ino: Ino) -> Result<()> {
        match self.tree.find(place)? {
            Some(old) if old.ino == ino => return Ok(()),
            Some(old) => self.tree.park(place, old.ino)?,
            None => {}
        }
        self.tree.bring(place, ino)
    }

    fn update(&self, ino: Ino, change: impl Fn(&mut Inode)) -> Result<()> {
        let old = self.fs.volume.db.read(|meta| meta.inode(ino))?;
        let mut new = old.clone();
        change(&mut new);
        if new == old {
            return Ok(());
        }
        self.tree.change(0, |meta| {
            let mut inode = meta.inode(ino)?;
            change(&mut inode);
            meta.save(&mut inode)?;
            if inode.size < old.size { meta.set_resume(ino, 0) } else { Ok(()) }
        })?;
        self.tree.tell(if new.size == old.size {
            Outdated::Attributes(ino)
        } else {
            Outdated::Contents(ino)
        });
        Ok(())
    }

    fn xattr(&mut self, name: &[u8], value: &[u8]) -> Result<()> {
        let (known, open) = self.xattrs.as_mut().zip(self.open.last()).ok_or(NONSENSE)?;
        known.name_bytes += name.len() + 1;
        sensible(known.name_bytes.max(value.len()) <= xattrs::MAX_BYTES)?;
        sensible(xattrs::check_name(name).is_ok() && !name.contains(&0))?;
        sensible(![acl::ACCESS, acl::DEFAULT].contains(&name) || Acl::parse(value).is_ok())?;
        self.has_privileges |= name == CAPABILITY;
        let (ino, db) = (open.ino, &self.fs.volume.db);
        if known.unmentioned.remove(name) && db.read(|meta| meta.xattr(ino, name))?.as_deref() == Some(value)
        {
            return Ok(());
        }
        self.set_xattr(ino, name, Some(value))
    }

    fn end_xattrs(&mut self) -> Result<()> {
        let Some((known, open)) = self.xattrs.take().zip(self.open.last()) else { return Ok(()) };
        known.unmentioned.iter().try_for_each(|name| self.set_xattr(open.ino, name, None))
    }

    fn set_xattr(&self, ino: Ino, name: &[u8], value: Option<&[u8]>) -> Result<()> {
        self.tree.change(value.map_or(0, <[u8]>::len), |meta| {
            match value {
                Some(value) => meta.set_xattr(ino, name, value)?,
                None => drop(meta.remove_xattr(ino, name)?),
            }
            meta.save(&mut meta.inode(ino)?)
        })?;
        self.tree.tell(Outdated::Attributes(ino));
        Ok(())
    }

    fn leave(&mut self) -> Result<u64> {
        let Open { ino, stat, is_merged, reached } = self.open.pop().ok_or(NONSENSE)?;
        let mut next = is_merged.then_some(0);
        while let Some(after) = next {
            let Listing { entries, rest } =
                self.fs.volume.db.read(|meta| meta.entries(ino, after, LISTED))?;
            for entry in entries {
                let place = (ino, &entry.name[..]);
                let is_parking = self.open.is_empty() && entry.name == self.tree.parking_name;
                if !is_parking && self.mentioned.update(key(place), |it| *it)? == 0 {
                    self.tree.park(place, entry.inode.ino)?;
                }
            }
            next = rest;
        }
        self.update(ino, |inode| {
            (inode.size, inode.holes, inode.flags, inode.birth) =
                (stat.size, stat.holes, stat.flags, stat.birth);
            [inode.atime, inode.mtime, inode.ctime] = stat.times;
        })?;
        Ok(if stat.kind() == Kind::File { stat.size - reached } else { 0 })
    }
}
