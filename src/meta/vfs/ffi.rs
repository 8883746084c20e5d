//! The calls that SQLite makes to a VFS, turned into calls of [`Files`].
//!
//! All that is unsafe here rests on what `sqlite3.h` promises of a VFS: each pointer is valid for
//! its stated length during the call, a file's methods are given only that file, between its `xOpen`
//! and its `xClose`, and no two threads use one file at a time.

use std::collections::BTreeMap;
use std::ffi::{CStr, c_char, c_int, c_void};
use std::sync::atomic::{AtomicU64, Ordering, fence};
use std::sync::{Arc, Once, Weak};
use std::{ptr, slice};

use parking_lot::Mutex;
use rusqlite::Connection;
use rusqlite::ffi::{self, SQLITE_OK, sqlite3_file, sqlite3_io_methods, sqlite3_vfs};

use super::shared::{Hold, Holds};
use super::{DbFile, Files};
use crate::error::Result;
use crate::meta::page::PAGE;

pub(super) const VFS: &CStr = c"oncefs";

/// SQLite hands a VFS nothing but a name, so each open database goes by a number.
static OPEN: Mutex<BTreeMap<u64, Weak<Files>>> = Mutex::new(BTreeMap::new());
static NEXT: AtomicU64 = AtomicU64::new(0);

/// The name under which SQLite can open `files`, for as long as they are open.
pub(super) fn name(files: Weak<Files>) -> String {
    static REGISTERED: Once = Once::new();
    REGISTERED.call_once(register);
    let (number, mut open) = (NEXT.fetch_add(1, Ordering::Relaxed), OPEN.lock());
    open.retain(|_, files| files.strong_count() > 0);
    open.insert(number, files);
    number.to_string()
}

/// Has SQLite leave the last `bytes` of each page alone. The database must be empty still.
pub(super) fn reserve_bytes(connection: &Connection, bytes: usize) -> Result<()> {
    let mut bytes = bytes as c_int;
    // SAFETY: the connection is open, and this control takes a pointer to one `int`.
    let code = unsafe {
        let operation = ffi::SQLITE_FCNTL_RESERVE_BYTES;
        ffi::sqlite3_file_control(connection.handle(), c"main".as_ptr(), operation, (&raw mut bytes).cast())
    };
    if code == SQLITE_OK {
        Ok(())
    } else {
        Err(rusqlite::Error::SqliteFailure(ffi::Error::new(code), None).into())
    }
}

/// # Safety
/// `name` is null or a C string.
unsafe fn find(name: *const c_char) -> Option<(Arc<Files>, DbFile)> {
    // SAFETY: the caller's promise.
    let name = (!name.is_null()).then(|| unsafe { CStr::from_ptr(name) })?.to_str().ok()?;
    let (number, which) =
        name.strip_suffix("-wal").map_or((name, DbFile::Main), |number| (number, DbFile::Log));
    Some((OPEN.lock().get(&number.parse().ok()?)?.upgrade()?, which))
}

fn built_in() -> *mut sqlite3_vfs {
    // SAFETY: a null name asks for the default VFS, which always exists.
    unsafe { ffi::sqlite3_vfs_find(ptr::null()) }
}

fn register() {
    // SAFETY: the built-in VFS is static. What we keep of it, clocks and randomness, uses no state of it.
    let base = unsafe { *built_in() };
    let vfs = Box::leak(Box::new(sqlite3_vfs {
        szOsFile: base.szOsFile.max(size_of::<Handle>() as c_int),
        zName: VFS.as_ptr(),
        pNext: ptr::null_mut(),
        xOpen: Some(open),
        xDelete: Some(delete),
        xAccess: Some(access),
        xFullPathname: Some(full_name),
        ..base
    }));
    // SAFETY: `vfs` lives for ever. Were this to fail, opening a database would say so.
    unsafe { ffi::sqlite3_vfs_register(vfs, 0) };
}

/// One connection's use of one file.
#[repr(C)]
struct Handle {
    base: sqlite3_file,
    files: Arc<Files>,
    which: DbFile,
    holds: Holds,
    has_just_written_header: bool,
}

impl Handle {
    /// # Safety
    /// `file` is open, by [`open`], and not otherwise in use.
    unsafe fn of<'a>(file: *mut sqlite3_file) -> &'a mut Self {
        // SAFETY: the caller's promise.
        unsafe { &mut *file.cast() }
    }

    fn code(&self, result: Result<()>, otherwise: c_int) -> c_int {
        let Err(error) = result else { return SQLITE_OK };
        let code = if error.is_no_room() { ffi::SQLITE_FULL } else { otherwise };
        *self.files.last_error.lock() = Some(error);
        code
    }
}

static METHODS: sqlite3_io_methods = sqlite3_io_methods {
    iVersion: 2,
    xClose: Some(close),
    xRead: Some(read),
    xWrite: Some(write),
    xTruncate: Some(truncate),
    xSync: Some(sync),
    xFileSize: Some(size),
    xLock: Some(no_lock),
    xUnlock: Some(no_lock),
    xCheckReservedLock: Some(is_reserved),
    xFileControl: Some(control),
    xSectorSize: Some(sector_size),
    xDeviceCharacteristics: Some(characteristics),
    xShmMap: Some(map_shared),
    xShmLock: Some(lock_shared),
    xShmBarrier: Some(barrier),
    xShmUnmap: Some(unmap_shared),
    xFetch: None,
    xUnfetch: None,
};

unsafe extern "C" fn open(
    _: *mut sqlite3_vfs,
    name: *const c_char,
    file: *mut sqlite3_file,
    flags: c_int,
    granted: *mut c_int,
) -> c_int {
    // SAFETY: SQLite's promises. `file` has `szOsFile` bytes aligned to 8, enough for either kind of file.
    unsafe {
        if name.is_null() {
            // A temporary file, which is no part of the store.
            let base = built_in();
            return (*base).xOpen.map_or(ffi::SQLITE_CANTOPEN, |open| open(base, name, file, flags, granted));
        }
        let Some((files, which)) = find(name) else {
            (*file).pMethods = ptr::null();
            return ffi::SQLITE_CANTOPEN;
        };
        let base = sqlite3_file { pMethods: &METHODS };
        let handle = Handle { base, files, which, holds: Holds::default(), has_just_written_header: false };
        file.cast::<Handle>().write(handle);
        if !granted.is_null() {
            *granted = flags;
        }
    }
    SQLITE_OK
}

/// [`Files`] alone decides when its log goes.
extern "C" fn delete(_: *mut sqlite3_vfs, _: *const c_char, _: c_int) -> c_int {
    SQLITE_OK
}

unsafe extern "C" fn access(_: *mut sqlite3_vfs, name: *const c_char, _: c_int, exists: *mut c_int) -> c_int {
    // SAFETY: SQLite's promises.
    unsafe { *exists = find(name).is_some_and(|(files, which)| files.file(which).len() > 0).into() };
    SQLITE_OK
}

unsafe extern "C" fn full_name(
    _: *mut sqlite3_vfs,
    name: *const c_char,
    room: c_int,
    out: *mut c_char,
) -> c_int {
    // SAFETY: SQLite's promises, and the name is copied only if it fits.
    unsafe {
        let len = CStr::from_ptr(name).count_bytes() + 1;
        if len > room as usize {
            return ffi::SQLITE_CANTOPEN;
        }
        ptr::copy_nonoverlapping(name, out, len);
    }
    SQLITE_OK
}

unsafe extern "C" fn close(file: *mut sqlite3_file) -> c_int {
    // SAFETY: `open` wrote a handle here, and SQLite never uses it again.
    unsafe { file.cast::<Handle>().drop_in_place() };
    SQLITE_OK
}

unsafe extern "C" fn read(file: *mut sqlite3_file, out: *mut c_void, len: c_int, offset: i64) -> c_int {
    // SAFETY: SQLite's promises. The bytes are set before a slice is made of them.
    let (handle, out) = unsafe {
        out.write_bytes(0, len as usize);
        (Handle::of(file), slice::from_raw_parts_mut(out.cast::<u8>(), len as usize))
    };
    match handle.files.read(handle.which, offset as u64, out) {
        Ok(true) => SQLITE_OK,
        Ok(false) => ffi::SQLITE_IOERR_SHORT_READ,
        // With this code only the statement fails. After SQLITE_IOERR SQLite would undo the whole open
        // transaction, and after SQLITE_CORRUPT refuse to commit it.
        Err(_) if super::cold::has_missed() => ffi::SQLITE_NOTADB,
        Err(error) => {
            log::info!("{}", error.cause());
            handle.code(Err(error), ffi::SQLITE_NOTADB)
        }
    }
}

unsafe extern "C" fn write(file: *mut sqlite3_file, bytes: *const c_void, len: c_int, offset: i64) -> c_int {
    // SAFETY: SQLite's promises.
    let (handle, bytes) = unsafe { (Handle::of(file), slice::from_raw_parts(bytes.cast(), len as usize)) };
    handle.has_just_written_header = handle.which == DbFile::Log && offset == 0;
    handle.code(handle.files.write(handle.which, offset as u64, bytes), ffi::SQLITE_IOERR_WRITE)
}

unsafe extern "C" fn truncate(file: *mut sqlite3_file, len: i64) -> c_int {
    // SAFETY: SQLite's promises.
    let handle = unsafe { Handle::of(file) };
    handle.code(handle.files.truncate(handle.which, len as u64), ffi::SQLITE_IOERR_TRUNCATE)
}

unsafe extern "C" fn sync(file: *mut sqlite3_file, _: c_int) -> c_int {
    // SAFETY: SQLite's promises.
    let handle = unsafe { Handle::of(file) };
    // This sync only orders a new header before its frames. It comes in mid-transaction, where it must
    // not fail, so the log makes it when it writes the header out.
    if std::mem::take(&mut handle.has_just_written_header) {
        return SQLITE_OK;
    }
    handle.code(handle.files.sync(handle.which), ffi::SQLITE_IOERR_FSYNC)
}

unsafe extern "C" fn size(file: *mut sqlite3_file, size: *mut i64) -> c_int {
    // SAFETY: SQLite's promises.
    unsafe {
        let handle = Handle::of(file);
        *size = handle.files.file(handle.which).len() as i64;
    }
    SQLITE_OK
}

/// With a log, these locks only tell the last connection to fold it in. [`Files::close`] does that.
extern "C" fn no_lock(_: *mut sqlite3_file, _: c_int) -> c_int {
    SQLITE_OK
}

unsafe extern "C" fn is_reserved(_: *mut sqlite3_file, answer: *mut c_int) -> c_int {
    // SAFETY: SQLite's promises.
    unsafe { *answer = 0 };
    SQLITE_OK
}

extern "C" fn control(_: *mut sqlite3_file, _: c_int, _: *mut c_void) -> c_int {
    ffi::SQLITE_NOTFOUND
}

extern "C" fn sector_size(_: *mut sqlite3_file) -> c_int {
    PAGE as c_int
}

/// As SQLite's own VFS, but without reads of parts of pages.
extern "C" fn characteristics(_: *mut sqlite3_file) -> c_int {
    ffi::SQLITE_IOCAP_POWERSAFE_OVERWRITE
}

unsafe extern "C" fn map_shared(
    file: *mut sqlite3_file,
    number: c_int,
    size: c_int,
    makes: c_int,
    address: *mut *mut c_void,
) -> c_int {
    // SAFETY: SQLite's promises. The region is of atomics, so it may be changed, and outlives the handle.
    unsafe {
        let region = Handle::of(file).files.shared.region(number as usize, size as usize, makes != 0);
        *address = region.map_or(ptr::null_mut(), |region| region.cast_mut().cast());
    }
    SQLITE_OK
}

unsafe extern "C" fn lock_shared(file: *mut sqlite3_file, first: c_int, count: c_int, flags: c_int) -> c_int {
    // SAFETY: SQLite's promises.
    let handle = unsafe { Handle::of(file) };
    let wanted = match (flags & ffi::SQLITE_SHM_LOCK != 0, flags & ffi::SQLITE_SHM_SHARED != 0) {
        (false, _) => Hold::None,
        (true, true) => Hold::Shared,
        (true, false) => Hold::Exclusive,
    };
    let locks = first as usize..(first + count) as usize;
    if handle.files.shared.set(&mut handle.holds, locks, wanted) { SQLITE_OK } else { ffi::SQLITE_BUSY }
}

extern "C" fn barrier(_: *mut sqlite3_file) {
    fence(Ordering::SeqCst);
}

unsafe extern "C" fn unmap_shared(file: *mut sqlite3_file, _: c_int) -> c_int {
    // SAFETY: SQLite's promises.
    let handle = unsafe { Handle::of(file) };
    handle.files.shared.release_all(&mut handle.holds);
    SQLITE_OK
}
