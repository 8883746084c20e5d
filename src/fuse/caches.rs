//! The calls that must keep the kernel's caches, of attributes and of pages, in step with the filesystem.

use std::ffi::OsStr;
use std::ops::Range;
use std::sync::{Arc, OnceLock};
use std::thread;

use fuser::{FileAttr, FileHandle, FopenFlags, Generation, INodeNo, Notifier, Request, WriteFlags};

use super::behind::DropBehind;
use super::evictions::{Evictions, Pages};
use super::mappings::{Mappings, page_start};
use super::relay::Turn;
use super::translate::{self, BLOCK, caller};
use super::truncations::Truncations;
use crate::error::Result;
use crate::fs::{Allocation, Changes, Changing, Fs, Stamp};
use crate::meta::{Ino, Inode};
use crate::volume::Whence;

/// A handle is a set of the bits below.
pub const PLAIN: FileHandle = FileHandle(0);
/// The file can be changed through a mapping. Below this bit is the thread that opened it.
const MAPPABLE: u64 = 1 << 32;
/// It goes past the kernel's cache. Only an append-only file gets it, though it would be quicker for
/// any writer: a reader who holds the old last page would take its padding for data (`tests/mounted/writers.rs`).
pub const DIRECT: u64 = 1 << 33;
/// It was opened with `O_SYNC` or `O_DSYNC`, which `fcntl` cannot change, and only a write's request repeats.
pub const SYNCHRONOUS: u64 = 1 << 34;
/// `__FMODE_EXEC`, which Linux adds to the flags of the `open` that `execve` makes.
const FOR_EXEC: i32 = 0x20;

pub struct Caches {
    fs: Arc<Fs>,
    mappings: Arc<Mappings>,
    truncations: Truncations,
    behind: DropBehind,
    evictions: Evictions,
    /// It is set before the first request, by the session that is made after us.
    notifier: Arc<OnceLock<Notifier>>,
}

impl Caches {
    pub fn new(fs: Arc<Fs>, mappings: Arc<Mappings>, notifier: Arc<OnceLock<Notifier>>) -> Self {
        let (truncations, behind, evictions) = Default::default();
        Self { fs, mappings, truncations, behind, evictions, notifier }
    }

    pub fn attributes(&self, inode: &Inode) -> FileAttr {
        let mut attributes = translate::attributes(inode, self.fs.number_of(inode.ino));
        // `tar` takes a file without blocks for one hole, and does not look.
        if attributes.blocks == 0 && inode.size > 0 && self.mappings.may_hide_data(inode.ino) {
            attributes.blocks = u64::from(BLOCK / 512);
        }
        attributes
    }

    pub fn generation(&self, inode: &Inode) -> Generation {
        translate::generation(inode, self.fs.number_of(inode.ino))
    }

    /// Has the kernel ask again. With no pages named it takes no lock that a caller of ours can hold.
    pub fn expire_attributes(&self, ino: Ino) {
        expire(self.notifier.wait(), ino, None);
    }

    /// For a name that has come from another folder: the listing of a folder has its parent. The rename keeps the folder
    /// locked, so nobody is listing it.
    pub fn expire_listing(&self, (parent, name): (Ino, &[u8])) {
        if let Ok(Some(folder)) = self.fs.folder_named(parent, name) {
            expire(self.notifier.wait(), folder, Some(0..i64::MAX as u64));
        }
    }

    /// For a call that fails, but has changed this name. The kernel has its folder locked until our reply.
    pub fn expire_name(&self, folder: INodeNo, name: &OsStr) {
        let (notifier, name) = (self.notifier.wait().clone(), name.to_owned());
        let warn = move |error| {
            log::warn!("cannot tell the kernel that a name in {} has changed: {error}", Ino(folder.0))
        };
        let tell = move || notifier.inval_entry(folder, &name).unwrap_or_else(warn);
        thread::Builder::new().name("evict".into()).spawn(tell).map_or_else(warn, drop);
    }

    /// For a call that fails, but may have changed these bytes. The kernel drops them only after a success.
    pub fn expire_pages(&self, turn: &Turn<'_>, ino: Ino, range: Range<u64>) {
        self.evict(turn, ino, range, 0..0);
    }

    fn expire_refused(&self, turn: &Turn<'_>, ino: Ino, refused: Range<u64>) {
        let last = page_start(refused.end);
        // Past the end of the file, a page that was not written whole holds nothing that can be read.
        let is_last_unused = self.fs.stat(ino).is_ok_and(|inode| inode.size <= last);
        let end = if is_last_unused { last } else { refused.end };
        self.evict(turn, ino, refused.start..end, refused);
    }

    fn evict(&self, turn: &Turn<'_>, ino: Ino, range: Range<u64>, refused: Range<u64>) {
        if !range.is_empty() {
            turn.step_aside();
            let pages =
                Pages { ino, range: range.clone(), refused, is_mappable: self.mappings.is_mappable(ino) };
            let notifier = self.notifier.wait().clone();
            self.evictions.run(pages, move || expire(&notifier, ino, Some(range)));
        }
    }

    pub fn forget(&self, ino: Ino, count: u64) {
        self.fs.forget(ino, count);
        self.mappings.forget(ino, || !self.fs.is_looked_up(ino));
    }

    /// Comes before each change that costs a file its privileges. `exec` trusts the cached mode.
    fn drop_privileges(
        &self,
        request: &Request,
        ino: Ino,
        changing: Changing,
        has_fsetid: Option<bool>,
    ) -> Result<()> {
        if self.fs.drop_privileges(ino, changing, || caller(request, has_fsetid))? {
            self.expire_attributes(ino);
        }
        Ok(())
    }

    /// Changes attributes. It calls `reply`, since readers of a shortened file have to wait for that.
    pub fn change(
        &self,
        request: &Request,
        ino: Ino,
        changes: Changes,
        kills_setid: bool,
        reply: impl FnOnce(Result<Inode>),
    ) {
        let is_shorter = |size| self.fs.stat(ino).is_ok_and(|inode| size < inode.size);
        let shortens = changes.size.is_some_and(is_shorter);
        let change = || reply(self.apply(request, ino, changes, kills_setid));
        if shortens { self.truncations.run(ino, request.pid(), change) } else { change() }
    }

    fn apply(&self, request: &Request, ino: Ino, changes: Changes, kills_setid: bool) -> Result<Inode> {
        if changes.uid.or(changes.gid).is_some() {
            self.drop_privileges(request, ino, Changing::Owner, None)?;
        } else if let Some(size) = changes.size {
            self.drop_privileges(request, ino, Changing::Erasure, Some(!kills_setid))?;
            self.mappings.note_edge(ino, size);
        } else if changes == Changes::default() && translate::ids(request).0 == Some(self.fs.stat(ino)?.uid) {
            // This is the owner's `chown` to the same ids, or comes before their write; the kernel does
            // not say which. So it counts as the milder of the two.
            self.drop_privileges(request, ino, Changing::Contents, None)?;
        }
        if changes.mtime.is_some() {
            self.mappings.note_time_set(ino, request.pid());
        }
        // A truncation that fails may have got part of the way.
        self.fs.change(ino, changes).inspect_err(|_| self.expire_attributes(ino))
    }

    /// Opens a file that has just been made.
    pub fn open_new(&self, request: &Request, ino: Ino, flags: i32) -> (FileHandle, FopenFlags) {
        self.behind.created(ino, flags);
        (self.handle(request, ino, flags), FopenFlags::FOPEN_KEEP_CACHE)
    }

    pub fn open(&self, request: &Request, ino: Ino, flags: i32) -> Result<(FileHandle, FopenFlags)> {
        if flags & FOR_EXEC != 0 {
            self.fs.require_may_run(ino, || translate::requester(request))?;
        }
        self.behind.stop(ino);
        let may_map = self.fs.open_file(ino, translate::purpose(flags))?;
        if may_map || flags & libc::O_ACCMODE != libc::O_RDWR {
            Ok((self.handle(request, ino, flags), FopenFlags::FOPEN_KEEP_CACHE))
        } else {
            // Without DIRECT_IO_ALLOW_MMAP, the kernel refuses a shared mapping of such a handle.
            Ok((
                FileHandle(DIRECT | sync_bit(flags)),
                FopenFlags::FOPEN_DIRECT_IO | FopenFlags::FOPEN_KEEP_CACHE,
            ))
        }
    }

    fn handle(&self, request: &Request, ino: Ino, flags: i32) -> FileHandle {
        if flags & libc::O_ACCMODE != libc::O_RDWR {
            return FileHandle(sync_bit(flags));
        }
        self.mappings.opened(ino, request.pid());
        if self.mappings.may_hide_data(ino) {
            self.expire_attributes(ino);
        }
        FileHandle(MAPPABLE | sync_bit(flags) | u64::from(request.pid()))
    }

    pub fn release(&self, ino: Ino, handle: FileHandle) {
        self.behind.stop(ino);
        if handle.0 & MAPPABLE != 0 {
            self.mappings.released(ino, handle.0 as u32);
        }
    }

    pub fn read(&self, request: &Request, ino: Ino, offset: u64, len: u32) -> Result<Vec<u8>> {
        self.evictions.note_read(ino, offset..offset.saturating_add(len.into()));
        let bytes = self.fs.read(ino, offset, len)?;
        self.mappings.note_cached(ino, offset, &bytes);
        if bytes.len() < len as usize {
            self.truncations.await_known(ino, request.pid());
        }
        Ok(bytes)
    }

    pub fn write(
        &self,
        turn: &Turn<'_>,
        request: &Request,
        ino: Ino,
        offset: u64,
        bytes: &[u8],
        flags: WriteFlags,
    ) -> Result<()> {
        self.mappings.note_cached(ino, offset, bytes);
        if flags.contains(WriteFlags::FUSE_WRITE_CACHE) {
            let stamp = self.mappings.stamp_for(ino, bytes.len());
            let store = |offset, bytes: &[u8]| self.fs.write_mapped(ino, offset, bytes, stamp);
            let written = self.evictions.without_refused(ino, offset, bytes, store);
            written.inspect_err(|error| self.mappings.refused(ino, error))?;
        } else {
            let has_fsetid = !flags.contains(WriteFlags::FUSE_WRITE_KILL_SUIDGID);
            let range = offset..offset.saturating_add(bytes.len() as u64);
            self.drop_privileges(request, ino, Changing::Contents, Some(has_fsetid))
                .and_then(|()| self.fs.write(ino, offset, bytes, Stamp::Now))
                .inspect_err(|_| self.expire_refused(turn, ino, range.clone()))?;
            if self.evictions.may_be_overtaken(ino, &range) {
                self.expire_pages(turn, ino, range);
            }
        }
        self.behind.advance(ino, offset, |pages| expire(self.notifier.wait(), ino, Some(pages)));
        Ok(())
    }

    pub fn allocate(
        &self,
        request: &Request,
        ino: Ino,
        (offset, len): (u64, u64),
        how: Allocation,
        grow: bool,
    ) -> Result<()> {
        if how != Allocation::Allocate {
            self.mappings.note_edge(ino, offset);
            self.mappings.note_edge(ino, offset.saturating_add(len));
        }
        let changing = if how == Allocation::Allocate { Changing::Contents } else { Changing::Erasure };
        self.drop_privileges(request, ino, changing, None)?;
        self.fs.allocate(ino, (offset, len), how, grow, Stamp::Now)
    }

    pub fn seek(&self, ino: Ino, offset: u64, whence: Whence) -> Result<u64> {
        self.mappings.seek(&self.fs, ino, offset, whence)
    }

    pub fn copy(&self, request: &Request, source: (Ino, u64), target: (Ino, u64), len: u64) -> Result<u64> {
        self.drop_privileges(request, target.0, Changing::Contents, None)?;
        self.fs.copy(source, target, len, Stamp::Now)
    }
}

fn sync_bit(open_flags: i32) -> u64 {
    // `O_SYNC` includes it.
    if open_flags & libc::O_DSYNC == 0 { 0 } else { SYNCHRONOUS }
}

/// Has the kernel drop a live file's attributes, and any `pages`, for whose locks it waits.
fn expire(notifier: &Notifier, ino: Ino, pages: Option<Range<u64>>) {
    // A change to any other has been refused.
    if ino.is_in_snapshot() {
        return;
    }
    let (offset, len) = pages.map_or((-1, 0), |it| (it.start as i64, (it.end - it.start) as i64));
    if let Err(error) = notifier.inval_inode(INodeNo(ino.0), offset, len) {
        log::warn!("cannot tell the kernel that {ino} has changed: {error}");
    }
}
