//! Turns each FUSE request into one call of [`Fs`], and its result into the reply.
//!
//! What is not here is left to the kernel on purpose: without `flush` and `opendir` it saves the
//! round trips, and without `getlk` and `setlk` it keeps the file locks itself.
//! Each handler takes a turn first, and so ends it last: see [`Relay`].

use std::ffi::OsStr;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;
use std::thread;
use std::time::{Duration, SystemTime};

use fuser::{
    BsdFileFlags, CopyFileRangeFlags, Errno, FileHandle, Filesystem, FopenFlags, Generation, INodeNo,
    InitFlags, KernelConfig, LockOwner, OpenFlags, Owner, RenameFlags, ReplyAttr, ReplyCreate, ReplyData,
    ReplyDirectory, ReplyDirectoryPlus, ReplyEmpty, ReplyEntry, ReplyLseek, ReplyOpen, ReplyStatfs,
    ReplyWrite, ReplyXattr, Request, TimeOrNow, WriteFlags,
};

use super::relay::Relay;
use super::translate::{self, attributes, errno, file_type, is_root};
use super::writeback::Writeback;
use crate::error::Result;
use crate::fs::{Allocation, Changes, Fs, MAX_NAME, Node, Replace, Stamp};
use crate::meta::{Ino, Inode};
use crate::volume::Whence;

/// Nothing changes behind the kernel's back without its being told.
const TTL: &Duration = &Duration::from_secs(24 * 3600);
/// Inode numbers are never reused.
const GENERATION: Generation = Generation(0);
const BLOCK: u32 = 4096;
/// All that a handle tells is whether the file is open for writing.
const READER: FileHandle = FileHandle(0);
const WRITER: FileHandle = FileHandle(1);

pub struct Adapter {
    fs: Arc<Fs>,
    relay: Arc<Relay>,
    writeback: Arc<Writeback>,
    can_skip_opendir: bool,
}

/// Answers with an error, or with what `$ok` makes of the value.
macro_rules! answer {
    ($reply:ident, $result:expr, $value:pat => $ok:expr) => {
        match $result {
            Ok($value) => $ok,
            Err(error) => $reply.error(errno(&error)),
        }
    };
}

impl Adapter {
    pub fn new(fs: Arc<Fs>, relay: Arc<Relay>, writeback: Arc<Writeback>) -> Self {
        Self { fs, relay, writeback, can_skip_opendir: false }
    }

    fn handle(&self, ino: Ino, flags: i32) -> FileHandle {
        if !is_for_writing(flags) {
            return READER;
        }
        self.writeback.opened(ino);
        WRITER
    }

    fn created(&self, reply: ReplyCreate, flags: i32, result: Result<Inode>) {
        answer!(reply, result, inode => {
            let handle = self.handle(inode.ino, flags);
            reply.created(TTL, &attributes(&inode), GENERATION, handle, FopenFlags::FOPEN_KEEP_CACHE);
        });
    }

    fn make(&self, parent: INodeNo, name: Option<&OsStr>, owner: Owner, node: Node<'_>) -> Result<Inode> {
        self.fs.make(
            parent.into(),
            name.map(OsStr::as_bytes),
            Node { uid: owner.uid, gid: owner.gid, ..node },
        )
    }
}

fn entry(reply: ReplyEntry, result: Result<Inode>) {
    answer!(reply, result, inode => reply.entry(TTL, &attributes(&inode), GENERATION));
}

fn is_for_writing(flags: i32) -> bool {
    flags & libc::O_ACCMODE != libc::O_RDONLY
}

fn done(reply: ReplyEmpty, result: Result<()>) {
    answer!(reply, result, () => reply.ok());
}

/// A size of 0 asks how much there is.
fn sized(reply: ReplyXattr, size: u32, result: Result<Vec<u8>>) {
    answer!(reply, result, bytes => match size as usize {
        0 => reply.size(bytes.len() as u32),
        size if size < bytes.len() => reply.error(Errno::ERANGE),
        _ => reply.data(&bytes),
    });
}

/// For the calls where the kernel does not say whether setuid must go.
fn stamp_for(request: &Request) -> Stamp {
    Stamp { times: true, unprivileged: !is_root(request) }
}

impl Filesystem for Adapter {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> io::Result<()> {
        for wanted in [
            InitFlags::FUSE_WRITEBACK_CACHE,
            InitFlags::FUSE_PARALLEL_DIROPS,
            InitFlags::FUSE_DO_READDIRPLUS,
            InitFlags::FUSE_ASYNC_DIO,
            InitFlags::FUSE_CACHE_SYMLINKS,
            InitFlags::FUSE_POSIX_ACL,
            InitFlags::FUSE_DONT_MASK,
            InitFlags::FUSE_HANDLE_KILLPRIV_V2,
        ] {
            if config.add_capabilities(wanted).is_err() {
                log::warn!("this kernel lacks {wanted:?}");
            }
        }
        self.can_skip_opendir = config.capabilities().contains(InitFlags::FUSE_NO_OPENDIR_SUPPORT);
        let _ = config.set_max_write(1 << 20);
        Writeback::configure(config);
        Ok(())
    }

    fn lookup(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let _turn = self.relay.turn();
        // Inode 0 lets the kernel remember that the name is not there.
        entry(reply, self.fs.lookup(parent.into(), name.as_bytes()).map(Option::unwrap_or_default));
    }

    fn forget(&self, _: &Request, ino: INodeNo, count: u64) {
        let _turn = self.relay.turn_without_reply();
        self.fs.forget(ino.into(), count);
    }

    fn getattr(&self, _: &Request, ino: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        let _turn = self.relay.turn();
        answer!(reply, self.fs.stat(ino.into()), inode => reply.attr(TTL, &attributes(&inode)));
    }

    fn setattr(
        &self,
        _: &Request,
        ino: INodeNo,
        mode: Option<u32>,
        uid: Option<u32>,
        gid: Option<u32>,
        size: Option<u64>,
        atime: Option<TimeOrNow>,
        mtime: Option<TimeOrNow>,
        ctime: Option<SystemTime>,
        _: Option<FileHandle>,
        _crtime: Option<SystemTime>,
        _chgtime: Option<SystemTime>,
        _bkuptime: Option<SystemTime>,
        _: Option<BsdFileFlags>,
        unprivileged: bool,
        reply: ReplyAttr,
    ) {
        let _turn = self.relay.turn();
        let (atime, mtime, ctime) =
            (atime.map(translate::time), mtime.map(translate::time), ctime.map(Into::into));
        let changes = Changes { mode, uid, gid, size, atime, mtime, ctime, unprivileged };
        answer!(reply, self.fs.change(ino.into(), changes), inode => reply.attr(TTL, &attributes(&inode)));
    }

    fn readlink(&self, _: &Request, ino: INodeNo, reply: ReplyData) {
        let _turn = self.relay.turn();
        answer!(reply, self.fs.read_link(ino.into()), target => reply.data(&target));
    }

    fn mknod(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        device: u32,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        let _turn = self.relay.turn();
        entry(reply, self.make(parent, Some(name), owner, Node { mode, umask, device, ..Node::default() }));
    }

    fn mkdir(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        let _turn = self.relay.turn();
        entry(
            reply,
            self.make(
                parent,
                Some(name),
                owner,
                Node { mode: mode | libc::S_IFDIR, umask, ..Node::default() },
            ),
        );
    }

    fn symlink(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        target: &Path,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        let _turn = self.relay.turn();
        let node =
            Node { mode: libc::S_IFLNK | 0o777, target: target.as_os_str().as_bytes(), ..Node::default() };
        entry(reply, self.make(parent, Some(name), owner, node));
    }

    fn create(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        flags: i32,
        _: bool,
        owner: Owner,
        reply: ReplyCreate,
    ) {
        let _turn = self.relay.turn();
        self.created(
            reply,
            flags,
            self.make(parent, Some(name), owner, Node { mode, umask, ..Node::default() }),
        );
    }

    fn tmpfile(
        &self,
        _: &Request,
        parent: INodeNo,
        mode: u32,
        umask: u32,
        flags: i32,
        _: bool,
        owner: Owner,
        reply: ReplyCreate,
    ) {
        let _turn = self.relay.turn();
        self.created(reply, flags, self.make(parent, None, owner, Node { mode, umask, ..Node::default() }));
    }

    fn link(&self, _: &Request, ino: INodeNo, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let _turn = self.relay.turn();
        entry(reply, self.fs.link(ino.into(), parent.into(), name.as_bytes()));
    }

    fn unlink(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let _turn = self.relay.turn();
        done(reply, self.fs.remove(parent.into(), name.as_bytes(), false));
    }

    fn rmdir(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let _turn = self.relay.turn();
        done(reply, self.fs.remove(parent.into(), name.as_bytes(), true));
    }

    fn rename(
        &self,
        _: &Request,
        from: INodeNo,
        old: &OsStr,
        to: INodeNo,
        new: &OsStr,
        flags: RenameFlags,
        _: Option<Owner>,
        reply: ReplyEmpty,
    ) {
        let _turn = self.relay.turn();
        let replace = match flags.bits() {
            0 => Replace::Allowed,
            libc::RENAME_NOREPLACE => Replace::Never,
            libc::RENAME_EXCHANGE => Replace::Exchange,
            _ => return reply.error(Errno::EINVAL),
        };
        done(reply, self.fs.rename((from.into(), old.as_bytes()), (to.into(), new.as_bytes()), replace));
    }

    fn open(&self, _: &Request, ino: INodeNo, flags: OpenFlags, _: bool, reply: ReplyOpen) {
        let _turn = self.relay.turn();
        let opened = self.fs.open_file(ino.into(), is_for_writing(flags.0));
        answer!(reply, opened, () => reply.opened(self.handle(ino.into(), flags.0), FopenFlags::FOPEN_KEEP_CACHE));
    }

    fn release(
        &self,
        _: &Request,
        ino: INodeNo,
        handle: FileHandle,
        _: OpenFlags,
        _: Option<LockOwner>,
        _: bool,
        reply: ReplyEmpty,
    ) {
        let _turn = self.relay.turn();
        if handle == WRITER {
            self.writeback.released(ino.into());
        }
        reply.ok();
    }

    fn read(
        &self,
        _: &Request,
        ino: INodeNo,
        _: FileHandle,
        offset: u64,
        len: u32,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        let _turn = self.relay.slow_turn().carrying(len as usize);
        answer!(reply, self.fs.read(ino.into(), offset, len), bytes => reply.data(&bytes));
    }

    fn write(
        &self,
        _: &Request,
        ino: INodeNo,
        _: FileHandle,
        offset: u64,
        bytes: &[u8],
        flags: WriteFlags,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        let turn = self.relay.turn().carrying(bytes.len());
        let is_cached = flags.contains(WriteFlags::FUSE_WRITE_CACHE);
        let stamp =
            Stamp { times: !is_cached, unprivileged: flags.contains(WriteFlags::FUSE_WRITE_KILL_SUIDGID) };
        let written = self.fs.write(ino.into(), offset, bytes, stamp);
        match &written {
            Err(error) if is_cached => self.writeback.refused(error),
            // The late reply is what holds the kernel back.
            Ok(()) if self.fs.is_behind() => {
                turn.step_aside();
                self.fs.throttle();
            }
            _ => {}
        }
        answer!(reply, written, () => reply.written(bytes.len() as u32));
    }

    fn flush(&self, _: &Request, _: INodeNo, _: FileHandle, _: LockOwner, reply: ReplyEmpty) {
        let _turn = self.relay.turn();
        reply.error(Errno::ENOSYS);
    }

    fn fsync(&self, _: &Request, _: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        let _turn = self.relay.slow_turn();
        done(reply, self.fs.fsync());
    }

    fn fsyncdir(&self, _: &Request, _: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        let _turn = self.relay.slow_turn();
        done(reply, self.fs.fsync());
    }

    fn opendir(&self, _: &Request, _: INodeNo, _: OpenFlags, reply: ReplyOpen) {
        let _turn = self.relay.turn();
        if self.can_skip_opendir {
            reply.error(Errno::ENOSYS)
        } else {
            reply.opened(READER, FopenFlags::empty())
        }
    }

    fn readdir(&self, _: &Request, ino: INodeNo, _: FileHandle, offset: u64, mut reply: ReplyDirectory) {
        let _turn = self.relay.turn();
        let listed = self.fs.list(ino.into(), offset, false, |it| {
            !reply.add(
                INodeNo(it.inode.ino.0),
                it.position,
                file_type(&it.inode),
                OsStr::from_bytes(&it.name),
            )
        });
        answer!(reply, listed, () => reply.ok());
    }

    fn readdirplus(
        &self,
        _: &Request,
        ino: INodeNo,
        _: FileHandle,
        offset: u64,
        mut reply: ReplyDirectoryPlus,
    ) {
        let _turn = self.relay.turn();
        let listed = self.fs.list(ino.into(), offset, true, |it| {
            let attributes = attributes(&it.inode);
            !reply.add(attributes.ino, it.position, OsStr::from_bytes(&it.name), TTL, &attributes, GENERATION)
        });
        answer!(reply, listed, () => reply.ok());
    }

    fn statfs(&self, _: &Request, _: INodeNo, reply: ReplyStatfs) {
        let _turn = self.relay.turn();
        answer!(reply, self.fs.capacity(), it => {
            let [total, free, available] = [it.total, it.free, it.available].map(|bytes| bytes / u64::from(BLOCK));
            let inodes = it.inodes.saturating_add(it.free_inodes);
            reply.statfs(total, free, available, inodes, it.free_inodes, BLOCK, MAX_NAME as u32, BLOCK);
        });
    }

    fn setxattr(
        &self,
        request: &Request,
        ino: INodeNo,
        name: &OsStr,
        value: &[u8],
        flags: i32,
        _: u32,
        reply: ReplyEmpty,
    ) {
        let _turn = self.relay.turn();
        let is_member = |gid| {
            is_root(request)
                || request.gid() == Some(gid)
                || translate::groups_of(request.pid()).contains(&gid)
        };
        done(reply, self.fs.set_xattr(ino.into(), name.as_bytes(), value, flags, is_member));
    }

    fn getxattr(&self, _: &Request, ino: INodeNo, name: &OsStr, size: u32, reply: ReplyXattr) {
        let _turn = self.relay.turn();
        sized(reply, size, self.fs.xattr(ino.into(), name.as_bytes()));
    }

    fn listxattr(&self, request: &Request, ino: INodeNo, size: u32, reply: ReplyXattr) {
        let _turn = self.relay.turn();
        sized(reply, size, self.fs.xattr_names(ino.into(), is_root(request)));
    }

    fn removexattr(&self, _: &Request, ino: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let _turn = self.relay.turn();
        done(reply, self.fs.remove_xattr(ino.into(), name.as_bytes()));
    }

    fn fallocate(
        &self,
        request: &Request,
        ino: INodeNo,
        _: FileHandle,
        offset: u64,
        len: u64,
        mode: i32,
        reply: ReplyEmpty,
    ) {
        let _turn = self.relay.turn();
        let how = match mode & !libc::FALLOC_FL_KEEP_SIZE {
            0 => Allocation::Allocate,
            libc::FALLOC_FL_ZERO_RANGE => Allocation::Zero,
            libc::FALLOC_FL_PUNCH_HOLE => Allocation::Punch,
            _ => return reply.error(Errno::EOPNOTSUPP),
        };
        let grow = mode & libc::FALLOC_FL_KEEP_SIZE == 0;
        done(reply, self.fs.allocate(ino.into(), (offset, len), how, grow, stamp_for(request)));
    }

    fn lseek(&self, _: &Request, ino: INodeNo, _: FileHandle, offset: i64, whence: i32, reply: ReplyLseek) {
        let _turn = self.relay.turn();
        let (ino, whence) = match whence {
            libc::SEEK_DATA if offset >= 0 => (ino.into(), Whence::Data),
            libc::SEEK_HOLE if offset >= 0 => (ino.into(), Whence::Hole),
            _ => return reply.error(Errno::ENXIO),
        };
        let seek = move |fs: &Fs, drained: Result<()>| {
            answer!(reply, drained.and_then(|()| fs.seek(ino, offset as u64, whence)), at => reply.offset(at as i64));
        };
        if !self.writeback.may_hold(ino) {
            return seek(&self.fs, Ok(()));
        }
        // The kernel asks without sending its cached writes first, and `cp` would skip them as holes.
        let (fs, writeback) = (Arc::clone(&self.fs), Arc::clone(&self.writeback));
        let drain_and_seek = move || seek(&fs, writeback.drain_file(&fs, ino, offset));
        if let Err(error) = thread::Builder::new().name("seek".into()).spawn(drain_and_seek) {
            log::error!("cannot start a thread to look for holes: {error}");
        }
    }

    fn copy_file_range(
        &self,
        request: &Request,
        source: INodeNo,
        _: FileHandle,
        from: u64,
        target: INodeNo,
        _: FileHandle,
        to: u64,
        len: u64,
        _: CopyFileRangeFlags,
        reply: ReplyWrite,
    ) {
        let _turn = self.relay.slow_turn();
        // The reply has 32 bits for the count; the caller comes back for the rest.
        let copied = self.fs.copy(
            (Ino::from(source), from),
            (target.into(), to),
            len.min(1 << 31),
            stamp_for(request),
        );
        answer!(reply, copied, len => reply.written(len as u32));
    }
}
