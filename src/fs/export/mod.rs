//! Writing a file or a tree as a tar archive. It goes on past all that it cannot read.

mod pax;

use std::ops::Range;

use self::pax::{BLOCK, Member, padding};
use super::Fs;
use super::inodes::load;
use super::link::{Link, Report};
use super::listing::{Found, Walk, complaint, spares_the_rest};
use crate::error::{Error, Result};
use crate::meta::{Ino, Inode, Kind, Scratch};
use crate::progress::Progress;
use crate::{escape, size};

const PIECE: u64 = 1 << 20;
/// What has a checksum of its own in a raw block.
const PAGE: u64 = 4096;
/// Beyond so many, the holes of a file are written as zeros.
const MAX_RANGES: usize = 1 << 19;

struct Exporter<'a, 'b> {
    fs: &'a Fs,
    link: &'a mut Link<'b>,
    progress: &'a Progress,
    unsent: Vec<u8>,
    /// The first path of each inode that has several.
    paths: Scratch<Vec<u8>>,
}

impl Fs {
    pub(super) fn export(&self, path: &[u8], link: &mut Link<'_>, progress: &Progress) -> Result<()> {
        let (top, name) = self.top_of_walk(path)?;
        let mut walk = Walk::new(self, if name.is_empty() { b".".into() } else { name });
        let paths = Scratch::new(self.volume.budget.scratch_entries());
        let mut exporter = Exporter { fs: self, link, progress, unsent: Vec::new(), paths };
        progress.begin_bytes("exporting", 0);
        let mut next = Some(Found::Inode(top));
        while let Some(found) = next {
            let added = match found {
                Found::Inode(inode) if inode.is_directory() => walk
                    .enter(inode.ino)
                    .and_then(|()| exporter.add(&[&walk.path[..], b"/"].concat(), inode.ino)),
                Found::Inode(inode) => exporter.add(&walk.path, inode.ino),
                Found::Unreadable(error) => Err(error),
            };
            added.or_else(|error| exporter.complain(&walk.path, error))?;
            next = walk.next()?;
        }
        exporter.write(&[0; 2 * BLOCK as usize])?;
        exporter.link.send(&exporter.unsent)
    }
}

impl Exporter<'_, '_> {
    /// Fails unless the rest may still be read.
    fn complain(&mut self, path: &[u8], error: Error) -> Result<()> {
        if spares_the_rest(&error) {
            self.link.report(&Report::Problem(complaint(path, &error)))
        } else {
            Err(error)
        }
    }

    fn write(&mut self, bytes: &[u8]) -> Result<()> {
        for piece in bytes.chunks(PIECE as usize) {
            self.unsent.extend_from_slice(piece);
            if self.unsent.len() as u64 >= PIECE {
                self.link.send(&self.unsent)?;
                self.unsent.clear();
            }
        }
        self.link.advance(self.progress, bytes.len() as u64)
    }

    /// If it fails with an error that [`spares_the_rest`], the archive is still in order.
    fn add(&mut self, path: &[u8], ino: Ino) -> Result<()> {
        let db = &self.fs.volume.db;
        let inode = db.read(|meta| load(meta, ino))?;
        if inode.kind() == Kind::Socket {
            let notice = format!("{} is a socket, which tar cannot hold", escape::name(path));
            return self.link.report(&Report::Notice(notice));
        }
        let (mut member, is_linked) = (Member::new(&inode), inode.has_several_names());
        let first = if is_linked { self.paths.update([ino.0, 0, 0], |it| it.clone())? } else { Vec::new() };
        if !first.is_empty() {
            member.set_path(path);
            member.link_to(&first);
            return self.write(&member.into_bytes());
        }
        let xattrs = db.read(|meta| meta.xattr_names(ino)).and_then(|names| {
            for name in names {
                if let Some(value) = db.read(|meta| meta.xattr(ino, &name))? {
                    member.add_xattr(&name, &value);
                }
            }
            Ok(())
        });
        xattrs.or_else(|error| self.complain(path, error))?;
        if inode.kind() == Kind::Symlink {
            member.set_target(&self.fs.read_link(ino)?);
        }
        let data = if inode.kind() == Kind::File { Some(self.data_of(&inode)?) } else { None };
        if is_linked {
            self.paths.update([ino.0, 0, 0], |it| *it = path.to_vec())?;
        }
        let Some(data) = data else {
            member.set_path(path);
            return self.write(&member.into_bytes());
        };
        let map = member.set_file(path, inode.size, &data);
        self.write(&[member.into_bytes(), map].concat())?;
        self.add_data(path, &inode, &data)
    }

    /// What is no hole, in whole blocks of the archive.
    fn data_of(&self, file: &Inode) -> Result<Vec<Range<u64>>> {
        let (volume, mut data) = (&self.fs.volume, Vec::<Range<u64>>::new());
        let mut add = |range: Range<u64>| {
            let range = range.start / BLOCK * BLOCK..range.end.next_multiple_of(BLOCK).min(file.size);
            let is_full = data.len() == MAX_RANGES;
            match data.last_mut().filter(|last| is_full || last.end >= range.start) {
                Some(last) => last.end = range.end,
                None => data.push(range),
            }
        };
        if volume.ingest.is_dirty(file.ino) {
            // If that fails, the reads still find all.
            let locked = volume.lock_files([file.ino]);
            if volume.guard(&locked).flush().is_err() {
                add(0..file.size);
                return Ok(data);
            }
        }
        let mut from = 0;
        while from < file.size {
            let end = volume.db.read(|meta| meta.run_end(file.ino, from))?.min(file.size);
            match volume.db.read(|meta| meta.extents(file.ino, from..end)) {
                // The reads will tell of it.
                Err(error) if error.is_damage() => add(from..end.min(from + PIECE)),
                extents => extents?.iter().for_each(|extent| add(extent.at..extent.end())),
            }
            from = end;
        }
        Ok(data)
    }

    /// The header has promised so many bytes, so zeros stand in for what cannot be read.
    fn add_data(&mut self, path: &[u8], file: &Inode, data: &[Range<u64>]) -> Result<()> {
        let (mut lost, mut cause) = (0, None);
        for range in data {
            let (mut at, mut careful_until) = (range.start, 0);
            while at < range.end {
                let len = if at < careful_until { PAGE } else { PIECE }.min(range.end - at);
                // Each try at a remote that is down takes seconds.
                let is_hopeless = cause.as_ref().is_some_and(|cause: &Error| !cause.is_damage());
                let read = if is_hopeless {
                    Err(Error::Posix(libc::ESTALE))
                } else {
                    self.fs.read(file.ino, at, len as u32)
                };
                let mut bytes = match read {
                    Err(error) if error.is_damage() && len > PAGE => {
                        careful_until = at + len;
                        continue;
                    }
                    Err(error) if spares_the_rest(&error) => {
                        (lost, cause) = (lost + len, cause.or(Some(error)));
                        Vec::new()
                    }
                    bytes => bytes?,
                };
                bytes.resize(len as usize, 0);
                self.write(&bytes)?;
                at += len;
            }
        }
        self.write(padding(data.iter().map(|it| it.end - it.start).sum()))?;
        let is_same = |now: Inode| (now.size, now.mtime) == (file.size, file.mtime);
        let problem = match cause {
            Some(cause) => {
                format!("{}; zeros stand in for {} of it", complaint(path, &cause), size::human(lost))
            }
            None if self.fs.stat(file.ino).is_ok_and(is_same) => return Ok(()),
            None => format!("{}: it has changed meanwhile; export from a snapshot", escape::name(path)),
        };
        self.link.report(&Report::Problem(problem))
    }
}
