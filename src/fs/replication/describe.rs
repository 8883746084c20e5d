//! Turning a snapshot into records, one at a time. It holds no view open, however long the link takes.

use std::collections::VecDeque;
use std::ops::Range;

use lru::LruCache;
use rangemap::RangeSet;
use roaring::RoaringTreemap;

use super::super::compare::stored_apart;
use super::super::paths::{REMEMBERED_FOLDERS, inode_named, linked, path_in};
use super::super::trees::LISTED;
use super::changes::ChangedNames;
use super::digests::Digests;
use super::protocol::{Form, MAX_DEPTH, MAX_EXTENTS, MAX_PATH, Put, Record, Source, Stat, Stretch, WINDOW};
use crate::error::{Error, Result, require};
use crate::fs::Fs;
use crate::meta::{Edit, Entry, Extent, Ino, Inode, Kind, Listing, Snapshot, extent};
use crate::store::BlockId;

/// What the receiver has already.
pub struct Base {
    pub snapshot: Snapshot,
    pub spoiled: RoaringTreemap,
    pub changes: ChangedNames,
}

/// What is still to be described.
enum Task {
    /// `is_same_folder` if the receiver has this one as the base has it.
    Entry {
        folder: Ino,
        name: Vec<u8>,
        inode: Box<Inode>,
        is_same_folder: bool,
    },
    Xattr(Ino, Vec<u8>),
    AllEntries {
        folder: Ino,
        after: u64,
    },
    ChangedEntries {
        folder: Ino,
        place: u64,
    },
    /// As far as it is not stored like `old`.
    Contents {
        file: Ino,
        old: Option<Ino>,
        rest: Range<u64>,
    },
    Edits(Ino, VecDeque<Edit>),
    Leave,
}

pub struct Describer<'a> {
    fs: &'a Fs,
    base: Option<Base>,
    /// Set if contents are described by these.
    digests: Option<Digests<'a>>,
    /// The next one is last.
    tasks: Vec<Task>,
    /// The inodes that have been put and not left.
    open: Vec<Ino>,
    /// Those with several names that have been put.
    linked: RoaringTreemap,
    origins: LruCache<BlockId, i64>,
}

impl<'a> Describer<'a> {
    pub fn new(fs: &'a Fs, snapshot: &Snapshot, base: Option<Base>, form: Form) -> Result<Self> {
        let inode = Box::new(fs.volume.db.read(|meta| meta.inode(snapshot.root))?);
        Ok(Self {
            fs,
            base,
            digests: (form == Form::Digests).then(|| Digests::new(fs)),
            tasks: vec![Task::Entry { folder: snapshot.root, name: Vec::new(), inode, is_same_folder: true }],
            open: Vec::new(),
            linked: RoaringTreemap::new(),
            origins: LruCache::new(REMEMBERED_FOLDERS),
        })
    }

    /// The inode that it is at.
    pub fn position(&self) -> Option<Ino> {
        self.open.last().copied()
    }

    /// The bytes that it has read for digests.
    pub fn bytes_read(&self) -> u64 {
        self.digests.as_ref().map_or(0, |it| it.bytes_read)
    }

    pub fn next(&mut self) -> Result<Option<Record>> {
        while let Some(task) = self.tasks.pop() {
            if let Some(record) = self.run(task)? {
                return Ok(Some(record));
            }
        }
        Ok(None)
    }

    fn run(&mut self, task: Task) -> Result<Option<Record>> {
        let db = &self.fs.volume.db;
        match task {
            Task::Entry { folder, name, inode, is_same_folder } => {
                return self.entry((folder, name), &inode, is_same_folder).map(Some);
            }
            Task::Xattr(ino, name) => {
                let value = db.read(|meta| meta.xattr(ino, &name))?.unwrap_or_default();
                return Ok(Some(Record::Xattr { name, value }));
            }
            Task::AllEntries { folder, after } => {
                let Listing { mut entries, rest } = db.read(|meta| meta.entries(folder, after, LISTED))?;
                self.tasks.extend(rest.map(|after| Task::AllEntries { folder, after }));
                // The order in which they were made is that of their bytes in the packs.
                entries.sort_by_key(|entry| std::cmp::Reverse(entry.inode.ino));
                self.tasks.extend(entries.into_iter().map(|Entry { name, inode, .. }| Task::Entry {
                    folder,
                    name,
                    inode: inode.into(),
                    is_same_folder: false,
                }));
            }
            Task::ChangedEntries { folder, place } => {
                let name = self.base.as_mut().map_or(Ok(None), |it| it.changes.take_name(folder, place))?;
                let Some(name) = name else { return Ok(None) };
                self.tasks.push(Task::ChangedEntries { folder, place: place + 1 });
                match db.read(|meta| inode_named(meta, folder, &name))? {
                    Some(inode) => return self.entry((folder, name), &inode, true).map(Some),
                    None => return Ok(Some(Record::Remove { name })),
                }
            }
            Task::Contents { file, old, rest } => self.slice(file, old, rest)?,
            Task::Edits(file, mut edits) => {
                let Some(edit) = edits.pop_front() else { return Ok(None) };
                self.tasks.push(Task::Edits(file, edits));
                return self.edit(file, edit).map(Some);
            }
            Task::Leave => return Ok(self.open.pop().map(|_| Record::Leave)),
        }
        Ok(None)
    }

    fn entry(
        &mut self,
        (folder, name): (Ino, Vec<u8>),
        inode: &Inode,
        is_same_folder: bool,
    ) -> Result<Record> {
        let (db, ino, number) = (&self.fs.volume.db, inode.ino, inode.ino.number().0);
        let is_linked = inode.has_several_names();
        if is_linked && !self.linked.insert(number) {
            return Ok(Record::Link { name, number });
        }
        if self.open.len() == MAX_DEPTH {
            return Err(Error::Refused(format!(
                "more than {MAX_DEPTH} folders lie within each other; purge them from the snapshots"
            )));
        }
        self.open.push(ino);
        let (source, old) = self.source((folder, &name), ino, is_same_folder)?;
        let is_touched = self.base.as_ref().is_none_or(|it| it.changes.is_touched(ino));
        self.tasks.push(Task::Leave);
        self.tasks.extend(match inode.kind() {
            Kind::Directory if old.is_some() => Some(Task::ChangedEntries { folder: ino, place: 0 }),
            Kind::Directory => Some(Task::AllEntries { folder: ino, after: 0 }),
            Kind::File if is_touched || old.is_none() => {
                Some(Task::Contents { file: ino, old, rest: 0..inode.size })
            }
            _ => None,
        });
        self.tasks
            .extend(db.read(|meta| meta.xattr_names(ino))?.into_iter().map(|name| Task::Xattr(ino, name)));
        let target = if inode.kind() == Kind::Symlink {
            db.read(|meta| meta.symlink_target(ino))?
        } else {
            Vec::new()
        };
        Ok(Record::Put(Put { name, number, is_linked, source, stat: Stat::of(inode), target }.into()))
    }

    /// Where the receiver has an inode, and which that is in the base.
    fn source(
        &self,
        (folder, name): (Ino, &[u8]),
        ino: Ino,
        is_same_folder: bool,
    ) -> Result<(Source, Option<Ino>)> {
        let Some(Base { snapshot: base, .. }) =
            self.base.as_ref().filter(|it| !it.spoiled.contains(ino.number().0))
        else {
            return Ok((Source::Nowhere, None));
        };
        self.fs.volume.db.read(|meta| {
            let Some(old) = linked(meta, base.id.ino(ino))? else { return Ok((Source::Nowhere, None)) };
            if old.ino == base.root
                || (is_same_folder && meta.entry(base.id.ino(folder), name)? == Some(old.ino))
            {
                return Ok((Source::Here, Some(old.ino)));
            }
            let path = path_in(meta, base, &old)?;
            require(path.len() <= MAX_PATH, libc::ENAMETOOLONG).map(|()| (Source::At(path), Some(old.ino)))
        })
    }

    fn slice(&mut self, file: Ino, old: Option<Ino>, rest: Range<u64>) -> Result<()> {
        if rest.is_empty() {
            return Ok(());
        }
        let (end, edits) = self.fs.volume.db.read(|meta| {
            let end = meta.slice_end(old.unwrap_or(file), rest.start)?.min(meta.slice_end(file, rest.start)?);
            let slice = rest.start..end.min(rest.end);
            let apart = match old {
                Some(old) => stored_apart(meta, [file, old], slice.clone())?,
                None => vec![slice.clone()],
            };
            let extents = if apart.is_empty() { Vec::new() } else { meta.extents(file, slice.clone())? };
            let apart = RangeSet::from_iter(apart).into_iter();
            Ok((slice.end, apart.flat_map(|range| windows(&extents, range)).collect()))
        })?;
        self.tasks.extend([Task::Contents { file, old, rest: end..rest.end }, Task::Edits(file, edits)]);
        Ok(())
    }

    fn edit(&mut self, file: Ino, Edit { range, extents }: Edit) -> Result<Record> {
        if let Some(digests) = &mut self.digests {
            return Ok(Record::Digest { digest: digests.of(file, range.clone())?, range });
        }
        let origin = |id: BlockId| {
            self.fs.volume.db.read(|meta| {
                let block = meta.block(id)?.ok_or_else(|| Error::Damaged(format!("{id} is missing")))?;
                Ok(meta.origin(block.head.stamp))
            })
        };
        let origins =
            extents.iter().map(|it| self.origins.try_get_or_insert(it.block, || origin(it.block)).copied());
        Ok(Record::Extents(Stretch::new(&range, &extents, &origins.collect::<Result<Vec<_>>>()?)))
    }
}

/// Splits a range where its data passes a multiple of [`WINDOW`]. So every source has a file cut at the same places.
fn windows(extents: &[Extent], mut range: Range<u64>) -> Vec<Edit> {
    let mut edits = Vec::new();
    while !range.is_empty() {
        let data = extent::clip(extents, range.clone()).next();
        let mut end = data.map_or(range.end, |data| range.end.min((data.at / WINDOW + 1) * WINDOW));
        let extents = Vec::from_iter(extent::clip(extents, range.start..end).take(MAX_EXTENTS));
        end = extents.get(MAX_EXTENTS - 1).map_or(end, Extent::end);
        edits.push(Edit { range: range.start..end, extents });
        range.start = end;
    }
    edits
}
