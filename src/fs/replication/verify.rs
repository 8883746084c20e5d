//! Comparing a snapshot with the sender's, by reading both.

use super::super::inodes::require_not_deleted;
use super::super::link::Report;
use super::super::trees::LISTED;
use super::choice::{Pair, Sides};
use super::digests::Digests;
use super::feed::Feed;
use super::protocol::{Form, MAX_DEPTH, NONSENSE, Put, Record, Stat, key_of_number, sensible};
use crate::error::Result;
use crate::escape;
use crate::fs::{Fs, MAX_NAME};
use crate::meta::extent::MAX_FILE_SIZE;
use crate::meta::{Ino, Inode, Kind, Listing, Scratch, Snapshot};
use crate::progress::Progress;

/// Compares each snapshot that both sides have, and reports what it finds over the link.
pub fn verify(fs: &Fs, sides: &Sides<'_>, feed: &mut Feed<'_, '_>, progress: &Progress) -> Result<()> {
    let digests = &mut Digests::new(fs);
    for Pair { offer, own, is_equal } in sides.common() {
        let (shown, mut is_right) = (escape::name(&own.name), true);
        progress.begin_bytes(&format!("comparing {shown}"), offer.logical_bytes);
        feed.choose(offer.pick, None, Form::Digests)?;
        let mut comparer = Comparer::new(fs, own, digests);
        while let Some(record) = feed.next_record(true)? {
            if let Some((path, fault)) = comparer.compare(&record)? {
                let path = format!(".snapshots/{shown}{}", escape::name(&path));
                feed.link.report(&match fault {
                    Fault::Differs(what) if is_equal => Report::Problem(format!("{path} {what}")),
                    Fault::Differs(what) => {
                        Report::Notice(format!("{path} {what}, after a purge or a repair on one side"))
                    }
                    Fault::DamagedThere => Report::Problem(format!("{path} is damaged at the source")),
                    Fault::DamagedHere => Report::Problem(format!("{path} is damaged here")),
                })?;
                is_right = false;
            }
            let passed = match record {
                Record::Digest { range, .. } => range.end.saturating_sub(range.start),
                _ => 0,
            };
            feed.link.advance(progress, passed)?;
        }
        comparer.finish()?;
        if is_right {
            feed.link.report(&Report::Verified(shown))?;
        }
    }
    Ok(())
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Fault {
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

struct Comparer<'a, 'b> {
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
    fn new(fs: &'a Fs, snapshot: &Snapshot, digests: &'b mut Digests<'a>) -> Self {
        let linked = Scratch::new(fs.volume.budget.scratch_entries());
        Self { fs, digests, root: snapshot.root, open: Vec::new(), has_root: false, path: Vec::new(), linked }
    }

    /// Gives the path of what is not right.
    fn compare(&mut self, record: &Record) -> Result<Option<(Vec<u8>, Fault)>> {
        let name = match record {
            Record::Put(put) => Some(&put.name),
            Record::Link { name, .. } => Some(name),
            _ => None,
        };
        if let Some(name) = name {
            sensible(name.len() <= MAX_NAME && self.open.len() <= MAX_DEPTH)?;
            sensible(self.open.is_empty() != std::mem::replace(&mut self.has_root, true))?;
            if let Some(folder) = self.open.last_mut() {
                folder.entries += 1;
            }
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
            // One fault is enough for a file. What lies in a folder is still compared.
            if let Some(open) = self.open.last_mut() {
                open.own.take_if(|own| !own.is_directory());
            }
        }
        let fault = fault.map(|fault| (self.path.clone(), fault));
        if let Some(left) = self.open.pop_if(|_| matches!(record, Record::Leave | Record::Link { .. })) {
            self.path.truncate(left.path_len);
        }
        Ok(fault)
    }

    fn finish(self) -> Result<()> {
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
        if let Some(open) = self.open.last_mut() {
            open.own = Some(own);
        }
        fault
    }

    fn compare_inode(&mut self, put: &Put, own: &Inode) -> Result<Option<Fault>> {
        let mut has_same_links = put.is_linked == own.has_several_names();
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
