//! Turns each FUSE request into one call of [`Fs`] or of [`Caches`], and its result into the reply.
//!
//! What is not here is left to the kernel on purpose: without `flush` and `opendir` it saves the
//! round trips, and without `getlk` and `setlk` it keeps the file locks itself.
//! Each handler takes a turn first, and so ends it last: see [`Relay`].

use std::ffi::OsStr;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use fuser::{
    BsdFileFlags, CopyFileRangeFlags, Errno, FileHandle, Filesystem, FopenFlags, INodeNo, InitFlags,
    IoctlFlags, KernelConfig, LockOwner, OpenFlags, Owner, RenameFlags, ReplyAttr, ReplyCreate, ReplyData,
    ReplyDirectory, ReplyDirectoryPlus, ReplyEmpty, ReplyEntry, ReplyIoctl, ReplyLseek, ReplyOpen,
    ReplyStatfs, ReplyStatx, ReplyWrite, ReplyXattr, Request, RequestId, StatxAttr, StatxMask, TimeOrNow,
    Version, WriteFlags,
};

use super::caches::{Caches, DIRECT, PLAIN, SYNCHRONOUS};
use super::interrupts::Interrupts;
use super::relay::{Relay, Turn};
use super::synchrony::Synchrony;
use super::translate::{self, BLOCK, caller, errno, file_type, may_be_root};
use super::{ioctl, process};
use crate::error::Result;
use crate::fs::{Allocation, Changes, Fs, MAX_NAME, Node, Replace, Whiteout};
use crate::meta::{Ino, Inode};
use crate::volume::Whence;

/// Nothing changes behind the kernel's back without its being told.
const TTL: &Duration = &Duration::from_secs(24 * 3600);
/// The kernel sends this many reads and mapped pages at a time. It is well below the number of
/// serving threads, so those that wait for the disk or the pipeline leave threads free for `stat`.
const MAX_BACKGROUND: u16 = 12;
/// The protocol of Linux 6.16, from which on `munmap` waits until we have answered for its pages.
const WAITS_FOR_PAGES: Version = Version(7, 44);
/// The protocol of Linux 5.14. Some that are older pass on the ioctls of `chattr` from anybody.
const CHECKS_FLAGS: Version = Version(7, 34);
/// `FUSE_HAS_SYNCFS`, which kernels after 7.3 offer, and fuser has no name for.
pub(super) const HAS_SYNCFS: InitFlags = InitFlags::from_bits_retain(1 << 44);

pub struct Adapter {
    fs: Arc<Fs>,
    relay: Arc<Relay>,
    caches: Caches,
    synchrony: Synchrony,
    interrupts: Interrupts,
    /// Whether other users are let in.
    is_shared: bool,
    can_skip_opendir: bool,
    allows_ioctls: bool,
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
    pub fn new(
        fs: Arc<Fs>,
        relay: Arc<Relay>,
        caches: Caches,
        synchrony: Synchrony,
        is_shared: bool,
    ) -> Self {
        let interrupts = Interrupts::default();
        Self {
            fs,
            relay,
            caches,
            synchrony,
            interrupts,
            is_shared,
            can_skip_opendir: false,
            allows_ioctls: false,
        }
    }

    fn ino(&self, number: INodeNo) -> Ino {
        self.fs.ino_of(number.0)
    }

    fn entry(&self, reply: ReplyEntry, result: Result<Inode>) {
        answer!(reply, result, inode => reply.entry(TTL, &self.caches.attributes(&inode), self.caches.generation(&inode)));
    }

    fn attr(&self, reply: ReplyAttr, result: Result<Inode>) {
        answer!(reply, result, inode => reply.attr(TTL, &self.caches.attributes(&inode)));
    }

    fn created(&self, request: &Request, reply: ReplyCreate, flags: i32, result: Result<Inode>) {
        answer!(reply, result, inode => {
            let (handle, cached) = self.caches.open_new(request, inode.ino, flags);
            reply.created(TTL, &self.caches.attributes(&inode), self.caches.generation(&inode), handle, cached);
        });
    }

    fn make(&self, parent: INodeNo, name: Option<&OsStr>, owner: Owner, node: Node<'_>) -> Result<Inode> {
        self.fs.make(
            self.ino(parent),
            name.map(OsStr::as_bytes),
            Node { uid: owner.uid, gid: owner.gid, ..node },
        )
    }

    fn commit(&self, request: &Request, reply: ReplyEmpty) {
        let (_turn, sync) = (self.relay.slow_turn(), || self.fs.fsync());
        if let Some((reply, synced)) = self.interrupts.wait_for(request, (reply, ReplyEmpty::error), sync) {
            done(reply, synced);
        }
    }

    /// Follows a change to names. If a commit fails, its change is made all the same, which the kernel must learn.
    fn sync_names(&self, turn: &Turn<'_>, names: &[(INodeNo, &OsStr)]) -> Result<()> {
        if !self.synchrony.covers_names() {
            return Ok(());
        }
        turn.step_aside();
        self.fs
            .fsync()
            .inspect_err(|_| names.iter().for_each(|(folder, name)| self.caches.expire_name(*folder, name)))
    }

    /// The same for a new name, whose reply counts as a lookup only if it is a success.
    fn sync_entry(&self, turn: &Turn<'_>, name: (INodeNo, &OsStr), made: Result<Inode>) -> Result<Inode> {
        let inode = made?;
        self.sync_names(turn, &[name]).inspect_err(|_| self.caches.forget(inode.ino, 1))?;
        Ok(inode)
    }

    /// Follows a change to a file or its attributes, bar a write.
    fn sync_file(&self, turn: &Turn<'_>, ino: INodeNo, handle: FileHandle) -> Result<()> {
        if handle.0 & SYNCHRONOUS == 0 && !self.synchrony.covers_files() {
            return Ok(());
        }
        turn.step_aside();
        self.fs.fsync().inspect_err(|_| self.caches.expire_attributes(self.ino(ino)))
    }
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

impl Filesystem for Adapter {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> io::Result<()> {
        // Two are left out on purpose. With WRITEBACK_CACHE the kernel acknowledges writes that we may
        // have to refuse, and with ASYNC_DIO it keeps stale pages that were read beside a direct write.
        // `tests/mounted/space.rs` and `races.rs` hold us to both.
        for wanted in [
            InitFlags::FUSE_PARALLEL_DIROPS,
            InitFlags::FUSE_DO_READDIRPLUS,
            InitFlags::FUSE_CACHE_SYMLINKS,
            InitFlags::FUSE_EXPORT_SUPPORT,
            InitFlags::FUSE_POSIX_ACL,
            InitFlags::FUSE_DONT_MASK,
            InitFlags::FUSE_HANDLE_KILLPRIV_V2,
        ] {
            if config.add_capabilities(wanted).is_err() {
                log::warn!("this kernel lacks {wanted:?}");
            }
        }
        // With ALLOW_IDMAP, most requests no longer say who sends them. Only a mount for all users has a use for it.
        for optional in [HAS_SYNCFS].into_iter().chain(self.is_shared.then_some(InitFlags::FUSE_ALLOW_IDMAP))
        {
            config
                .add_capabilities(optional)
                .unwrap_or_else(|_| log::debug!("this kernel lacks {optional:?}"));
        }
        self.can_skip_opendir = config.capabilities().contains(InitFlags::FUSE_NO_OPENDIR_SUPPORT);
        self.allows_ioctls = config.kernel_abi() >= CHECKS_FLAGS;
        // These refuse only a 0, or more than fuser's buffer takes.
        let _ = config.set_max_write(1 << 20);
        // On older kernels the only way to wait for pages is to queue behind them: none may be held back.
        let background = if config.kernel_abi() >= WAITS_FOR_PAGES { MAX_BACKGROUND } else { u16::MAX };
        let _ = config.set_max_background(background);
        let _ = config.set_congestion_threshold(background);
        Ok(())
    }

    /// It takes no turn: it never waits, and may run on a thread of fuser's own.
    fn interrupt(&self, _: &Request, id: RequestId) -> Result<(), Errno> {
        self.interrupts.interrupt(id)
    }

    fn lookup(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let _turn = self.relay.turn();
        // Inode 0 lets the kernel remember that the name is not there.
        self.entry(reply, self.fs.lookup(self.ino(parent), name.as_bytes()).map(Option::unwrap_or_default));
    }

    fn forget(&self, _: &Request, ino: INodeNo, count: u64) {
        let _turn = self.relay.turn_without_reply();
        self.caches.forget(self.ino(ino), count);
    }

    fn getattr(&self, _: &Request, ino: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        let _turn = self.relay.turn();
        self.attr(reply, self.fs.stat(self.ino(ino)));
    }

    fn statx(
        &self,
        _: &Request,
        ino: INodeNo,
        _: Option<FileHandle>,
        _: u32,
        _: StatxMask,
        reply: ReplyStatx,
    ) {
        let _turn = self.relay.turn();
        answer!(reply, self.fs.stat(self.ino(ino)), inode => {
            let btime = inode.birth.map(SystemTime::from);
            reply.statx(TTL, &StatxAttr { btime, ..self.caches.attributes(&inode).into() });
        });
    }

    fn setattr(
        &self,
        request: &Request,
        ino: INodeNo,
        mode: Option<u32>,
        uid: Option<u32>,
        gid: Option<u32>,
        size: Option<u64>,
        atime: Option<TimeOrNow>,
        mtime: Option<TimeOrNow>,
        _ctime: Option<SystemTime>,
        handle: Option<FileHandle>,
        _crtime: Option<SystemTime>,
        _chgtime: Option<SystemTime>,
        _bkuptime: Option<SystemTime>,
        _: Option<BsdFileFlags>,
        kills_setid: bool,
        reply: ReplyAttr,
    ) {
        let turn = self.relay.turn();
        let _watch = self.interrupts.watch_change(request);
        let is_touch = matches!((atime, mtime), (Some(TimeOrNow::Now), Some(TimeOrNow::Now)));
        let (atime, mtime) = (atime.map(translate::time), mtime.map(translate::time));
        let is_by_descriptor = handle.is_some() && size.is_some();
        let changes = Changes { mode, uid, gid, size, atime, mtime, is_touch, is_by_descriptor };
        self.caches.change(request, self.ino(ino), changes, kills_setid, |changed| {
            // As on ext4, `O_SYNC` does not cover `ftruncate`.
            self.attr(reply, changed.and_then(|inode| self.sync_file(&turn, ino, PLAIN).map(|()| inode)));
        });
    }

    fn readlink(&self, _: &Request, ino: INodeNo, reply: ReplyData) {
        let _turn = self.relay.turn();
        answer!(reply, self.fs.read_link(self.ino(ino)), target => reply.data(&target));
    }

    fn mknod(
        &self,
        request: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        device: u32,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        let turn = self.relay.turn();
        let _watch = self.interrupts.watch_change(request);
        let made = self.make(parent, Some(name), owner, Node { mode, umask, device, ..Node::default() });
        self.entry(reply, self.sync_entry(&turn, (parent, name), made));
    }

    fn mkdir(
        &self,
        request: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        let turn = self.relay.turn();
        let _watch = self.interrupts.watch_change(request);
        let node = Node { mode: mode | libc::S_IFDIR, umask, ..Node::default() };
        self.entry(reply, self.sync_entry(&turn, (parent, name), self.make(parent, Some(name), owner, node)));
    }

    fn symlink(
        &self,
        request: &Request,
        parent: INodeNo,
        name: &OsStr,
        target: &Path,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        let turn = self.relay.turn();
        let _watch = self.interrupts.watch_change(request);
        let node =
            Node { mode: libc::S_IFLNK | 0o777, target: target.as_os_str().as_bytes(), ..Node::default() };
        self.entry(reply, self.sync_entry(&turn, (parent, name), self.make(parent, Some(name), owner, node)));
    }

    fn create(
        &self,
        request: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        flags: i32,
        _: bool,
        owner: Owner,
        reply: ReplyCreate,
    ) {
        let turn = self.relay.turn();
        let _watch = self.interrupts.watch_change(request);
        let made = self.make(parent, Some(name), owner, Node { mode, umask, ..Node::default() });
        self.created(request, reply, flags, self.sync_entry(&turn, (parent, name), made));
    }

    fn tmpfile(
        &self,
        request: &Request,
        parent: INodeNo,
        mode: u32,
        umask: u32,
        flags: i32,
        _: bool,
        owner: Owner,
        reply: ReplyCreate,
    ) {
        let _turn = self.relay.turn();
        let _watch = self.interrupts.watch_change(request);
        self.created(
            request,
            reply,
            flags,
            self.make(parent, None, owner, Node { mode, umask, ..Node::default() }),
        );
    }

    fn link(&self, request: &Request, ino: INodeNo, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let turn = self.relay.turn();
        let _watch = self.interrupts.watch_change(request);
        let linked = self.fs.link(self.ino(ino), self.ino(parent), name.as_bytes());
        self.entry(reply, self.sync_entry(&turn, (parent, name), linked));
    }

    fn unlink(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let turn = self.relay.turn();
        let _watch = self.interrupts.watch_change(request);
        let removed = self.fs.remove(self.ino(parent), name.as_bytes(), false);
        done(reply, removed.and_then(|()| self.sync_names(&turn, &[(parent, name)])));
    }

    fn rmdir(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let turn = self.relay.turn();
        let _watch = self.interrupts.watch_change(request);
        let removed = self.fs.remove(self.ino(parent), name.as_bytes(), true);
        done(reply, removed.and_then(|()| self.sync_names(&turn, &[(parent, name)])));
    }

    fn rename(
        &self,
        request: &Request,
        from: INodeNo,
        old: &OsStr,
        to: INodeNo,
        new: &OsStr,
        flags: RenameFlags,
        whiteout: Option<Owner>,
        reply: ReplyEmpty,
    ) {
        let turn = self.relay.turn();
        let _watch = self.interrupts.watch_change(request);
        let replace = match flags.bits() & !libc::RENAME_WHITEOUT {
            0 => Replace::Allowed,
            libc::RENAME_NOREPLACE => Replace::Never,
            libc::RENAME_EXCHANGE => Replace::Exchange,
            _ => return reply.error(Errno::EINVAL),
        };
        let names = [(from, old), (to, new)];
        let (from, to) = ((self.ino(from), old.as_bytes()), (self.ino(to), new.as_bytes()));
        let renamed = match whiteout {
            Some(Owner { uid, gid }) => self.fs.rename_and_hide(from, to, replace, Whiteout { uid, gid }),
            None => self.fs.rename(from, to, replace),
        };
        if renamed.is_ok() && from.0 != to.0 {
            [from, to].into_iter().for_each(|name| self.caches.expire_listing(name));
        }
        done(reply, renamed.and_then(|()| self.sync_names(&turn, &names)));
    }

    fn open(&self, request: &Request, ino: INodeNo, flags: OpenFlags, _: bool, reply: ReplyOpen) {
        let _turn = self.relay.turn();
        let _watch = self.interrupts.watch_change(request);
        answer!(reply, self.caches.open(request, self.ino(ino), flags.0), (handle, how) => reply.opened(handle, how));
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
        self.caches.release(self.ino(ino), handle);
        reply.ok();
    }

    fn read(
        &self,
        request: &Request,
        ino: INodeNo,
        _: FileHandle,
        offset: u64,
        len: u32,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        let _turn = self.relay.slow_turn().carrying(len as usize);
        let read = || self.caches.read(request, self.ino(ino), offset, len);
        if let Some((reply, read)) = self.interrupts.wait_for(request, (reply, ReplyData::error), read) {
            answer!(reply, read, bytes => reply.data(&bytes));
        }
    }

    fn write(
        &self,
        request: &Request,
        ino: INodeNo,
        handle: FileHandle,
        offset: u64,
        bytes: &[u8],
        flags: WriteFlags,
        open_flags: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        let turn = self.relay.turn().carrying(bytes.len());
        let _watch = self.interrupts.watch_change(request);
        let mut written = self.caches.write(&turn, request, self.ino(ino), offset, bytes, flags);
        // After any other write, the kernel asks for this by itself. The flag covers `RWF_DSYNC` and `-o sync` too.
        if written.is_ok() && handle.0 & DIRECT != 0 && open_flags.0 & libc::O_DSYNC != 0 {
            turn.step_aside();
            written = self.fs.fsync();
        }
        // The late reply is what holds the writer back.
        if written.is_ok() && self.fs.is_behind(bytes.len()) {
            turn.step_aside();
            self.fs.throttle(bytes.len());
        }
        answer!(reply, written, () => reply.written(bytes.len() as u32));
    }

    fn flush(&self, _: &Request, _: INodeNo, _: FileHandle, _: LockOwner, reply: ReplyEmpty) {
        let _turn = self.relay.turn();
        reply.error(Errno::ENOSYS);
    }

    fn fsync(&self, request: &Request, _: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        self.commit(request, reply);
    }

    fn fsyncdir(&self, request: &Request, _: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        self.commit(request, reply);
    }

    fn syncfs(&self, request: &Request, _: INodeNo, reply: ReplyEmpty) {
        self.commit(request, reply);
    }

    fn opendir(&self, _: &Request, _: INodeNo, _: OpenFlags, reply: ReplyOpen) {
        let _turn = self.relay.turn();
        if self.can_skip_opendir {
            reply.error(Errno::ENOSYS)
        } else {
            reply.opened(PLAIN, FopenFlags::empty())
        }
    }

    fn readdir(&self, _: &Request, ino: INodeNo, _: FileHandle, offset: u64, mut reply: ReplyDirectory) {
        let _turn = self.relay.turn();
        let listed = self.fs.list(self.ino(ino), offset, false, |it| {
            !reply.add(
                INodeNo(self.fs.number_of(it.inode.ino)),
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
        let listed = self.fs.list(self.ino(ino), offset, true, |it| {
            let attributes = self.caches.attributes(&it.inode);
            let name = OsStr::from_bytes(&it.name);
            !reply.add(attributes.ino, it.position, name, TTL, &attributes, self.caches.generation(&it.inode))
        });
        answer!(reply, listed, () => reply.ok());
    }

    fn statfs(&self, request: &Request, ino: INodeNo, reply: ReplyStatfs) {
        // Monitors ask all day.
        let _turn = self.relay.unnoticed_turn();
        // umount(8) asks only for the type. The answer would be a bare `fuse`, and it would miss our helper. Without an
        // answer it reads the mount table, which has the type in full.
        if process::is_named(request.pid(), "umount") {
            return reply.error(Errno::EOPNOTSUPP);
        }
        answer!(reply, self.fs.capacity(self.ino(ino)), it => {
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
        let turn = self.relay.turn();
        let _watch = self.interrupts.watch_change(request);
        let may_keep_setgid = |gid| caller(request, None).may_keep_setgid(gid);
        let set = self.fs.set_xattr(self.ino(ino), name.as_bytes(), value, flags, may_keep_setgid);
        done(reply, set.and_then(|()| self.sync_file(&turn, ino, PLAIN)));
    }

    fn getxattr(&self, _: &Request, ino: INodeNo, name: &OsStr, size: u32, reply: ReplyXattr) {
        let _turn = self.relay.turn();
        sized(reply, size, self.fs.xattr(self.ino(ino), name.as_bytes()));
    }

    fn listxattr(&self, request: &Request, ino: INodeNo, size: u32, reply: ReplyXattr) {
        let _turn = self.relay.turn();
        sized(reply, size, self.fs.xattr_names(self.ino(ino), || may_be_root(request)));
    }

    fn removexattr(&self, request: &Request, ino: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let turn = self.relay.turn();
        let _watch = self.interrupts.watch_change(request);
        let removed = self.fs.remove_xattr(self.ino(ino), name.as_bytes());
        done(reply, removed.and_then(|()| self.sync_file(&turn, ino, PLAIN)));
    }

    fn ioctl(
        &self,
        request: &Request,
        ino: INodeNo,
        _: FileHandle,
        _: IoctlFlags,
        command: u32,
        input: &[u8],
        _: u32,
        reply: ReplyIoctl,
    ) {
        let turn = self.relay.turn();
        let _watch = self.interrupts.watch_change(request);
        if !self.allows_ioctls {
            return reply.error(Errno::ENOTTY);
        }
        let data = ioctl::run(&self.fs, request, self.ino(ino), command, input).and_then(|answer| {
            if answer.has_changed {
                self.caches.expire_attributes(self.ino(ino));
                self.sync_file(&turn, ino, PLAIN)?;
            }
            Ok(answer.data)
        });
        answer!(reply, data, data => reply.ioctl(0, &data));
    }

    fn fallocate(
        &self,
        request: &Request,
        ino: INodeNo,
        handle: FileHandle,
        offset: u64,
        len: u64,
        mode: i32,
        reply: ReplyEmpty,
    ) {
        let turn = self.relay.turn();
        let _watch = self.interrupts.watch_change(request);
        let how = match mode & !libc::FALLOC_FL_KEEP_SIZE {
            0 => Allocation::Allocate,
            libc::FALLOC_FL_ZERO_RANGE => Allocation::Zero,
            libc::FALLOC_FL_PUNCH_HOLE => Allocation::Punch,
            _ => return reply.error(Errno::EOPNOTSUPP),
        };
        let grow = mode & libc::FALLOC_FL_KEEP_SIZE == 0;
        let allocated = self.caches.allocate(request, self.ino(ino), (offset, len), how, grow);
        let allocated = allocated.and_then(|()| self.sync_file(&turn, ino, handle));
        // It may have got part of the way.
        if allocated.is_err() && how != Allocation::Allocate {
            self.caches.expire_pages(&turn, self.ino(ino), offset..offset.saturating_add(len));
        }
        done(reply, allocated);
    }

    fn lseek(&self, _: &Request, ino: INodeNo, _: FileHandle, offset: i64, whence: i32, reply: ReplyLseek) {
        let _turn = self.relay.turn();
        let (ino, whence) = match whence {
            libc::SEEK_DATA if offset >= 0 => (self.ino(ino), Whence::Data),
            libc::SEEK_HOLE if offset >= 0 => (self.ino(ino), Whence::Hole),
            _ => return reply.error(Errno::ENXIO),
        };
        answer!(reply, self.caches.seek(ino, offset as u64, whence), at => reply.offset(at as i64));
    }

    fn copy_file_range(
        &self,
        request: &Request,
        source: INodeNo,
        _: FileHandle,
        from: u64,
        target: INodeNo,
        handle: FileHandle,
        to: u64,
        len: u64,
        _: CopyFileRangeFlags,
        reply: ReplyWrite,
    ) {
        let turn = self.relay.slow_turn();
        let _watch = self.interrupts.watch_change(request);
        // The reply has 32 bits for the count; the caller comes back for the rest.
        let copied =
            self.caches.copy(request, (self.ino(source), from), (self.ino(target), to), len.min(1 << 31));
        let copied = copied.and_then(|len| {
            let synced = self.sync_file(&turn, target, handle);
            synced
                .inspect_err(|_| self.caches.expire_pages(&turn, self.ino(target), to..to + len))
                .map(|()| len)
        });
        answer!(reply, copied, len => reply.written(len as u32));
    }
}
