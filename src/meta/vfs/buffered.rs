//! A file whose writes gather in memory, and stay there for as long as the disk has no room for them.

use std::collections::BTreeMap;
use std::io::{self, IoSlice};
use std::path::PathBuf;
use std::sync::{Arc, OnceLock};

use parking_lot::Mutex;

use super::unplaced::first_unplaced;
use super::{Access, DbFile, cold};
use crate::error::{Error, IoContext, Result};
use crate::meta::page::PAGE;
use crate::store::{DiskFile, Reserve};

/// This many bytes gather before they are written.
const BATCH: usize = 256 << 10;
/// The most pieces that Linux takes in one call.
const MAX_PIECES: usize = 1024;

pub(super) struct Buffered {
    pub path: PathBuf,
    /// `None` if it is only read, and there is none.
    file: Option<DiskFile>,
    reserve: Arc<Reserve>,
    which: DbFile,
    state: Mutex<State>,
    /// Linux reports a failed write to one sync only, so none may succeed before that one has noted it.
    syncing: Mutex<()>,
    /// Why a write or a sync failed, if not for lack of room. Nothing is written after that.
    failure: OnceLock<String>,
}

struct State {
    /// By offset. SQLite writes whole headers and whole pages, so two pieces coincide or lie apart.
    pieces: BTreeMap<u64, Vec<u8>>,
    /// The bytes that have come since the last attempt to write them.
    gathered: usize,
    len: u64,
    /// Nothing is written meanwhile.
    is_held: bool,
    /// The file is still longer than `len`.
    is_overlong: bool,
}

impl Buffered {
    pub fn new(path: PathBuf, file: Option<DiskFile>, reserve: &Arc<Reserve>, which: DbFile) -> Result<Self> {
        let len = file.as_ref().map_or(Ok(0), DiskFile::len)?;
        let state = State { pieces: BTreeMap::new(), gathered: 0, len, is_held: false, is_overlong: false };
        Ok(Self {
            path,
            file,
            reserve: Arc::clone(reserve),
            which,
            state: Mutex::new(state),
            syncing: Mutex::new(()),
            failure: OnceLock::new(),
        })
    }

    pub fn len(&self) -> u64 {
        self.state.lock().len
    }

    /// The bytes that are only in memory.
    pub fn unwritten(&self) -> u64 {
        self.state.lock().pieces.values().map(|piece| piece.len() as u64).sum()
    }

    /// Fills `out`, with zeros where it reaches beyond the end. False if it does.
    pub fn read(&self, offset: u64, out: &mut [u8]) -> io::Result<bool> {
        let end = offset + out.len() as u64;
        let state = self.state.lock();
        let is_within = end <= state.len;
        let nearby = state.pieces.range(offset.saturating_sub(PAGE as u64 - 1)..end);
        let newer: Vec<(u64, Vec<u8>)> = nearby
            .filter(|(at, piece)| *at + piece.len() as u64 > offset)
            .map(|(at, piece)| (*at, piece.clone()))
            .collect();
        drop(state);

        let mut filled = 0;
        while let Some(file) = self.file.as_ref().filter(|_| filled < out.len()) {
            match cold::read_at(file, self.which, &mut out[filled..], offset + filled as u64) {
                Ok(0) => break,
                Ok(count) => filled += count,
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Err(error) => return Err(error),
            }
        }
        out[filled..].fill(0);
        for (at, piece) in newer {
            let (from, to) = (at.max(offset), end.min(at + piece.len() as u64));
            out[(from - offset) as usize..(to - offset) as usize]
                .copy_from_slice(&piece[(from - at) as usize..(to - at) as usize]);
        }
        Ok(is_within)
    }

    /// The same, with zeros for the sectors that the disk cannot read.
    pub fn read_leniently(&self, offset: u64, out: &mut [u8]) -> Result<()> {
        match (self.read(offset, out).at("read", &self.path), &self.file) {
            (Err(error), Some(file)) if error.is_bad_sector() => {
                log::info!("{error}");
                let found = file.read_leniently(offset, out.len())?;
                out.fill(0);
                out[..found.len()].copy_from_slice(&found);
                // What waits in memory is newer.
                if let Some(piece) = self.state.lock().pieces.get(&offset).filter(|it| it.len() == out.len())
                {
                    out.copy_from_slice(piece);
                }
                Ok(())
            }
            (read, _) => read.map(drop),
        }
    }

    /// Takes the file to be at least so long. True if it was not.
    pub fn lengthen_to(&self, len: u64) -> bool {
        let state = &mut *self.state.lock();
        let was = state.len;
        state.len = was.max(len);
        was < len
    }

    /// Takes the file to be at most so long, and if it may be written makes it so.
    pub fn end_at(&self, len: u64, access: Access) -> Result<()> {
        if len < self.len() && access == Access::ReadWrite {
            return self.truncate(len);
        }
        let state = &mut *self.state.lock();
        state.len = state.len.min(len);
        Ok(())
    }

    /// The piece is kept and can be read back, even if this fails.
    pub fn write(&self, offset: u64, piece: Vec<u8>) -> Result<()> {
        debug_assert!(piece.len() <= PAGE);
        let state = &mut *self.state.lock();
        state.gathered += piece.len();
        state.len = state.len.max(offset + piece.len() as u64);
        state.pieces.insert(offset, piece);
        if state.gathered >= BATCH { self.write_out(state) } else { Ok(()) }
    }

    /// While it `is_held`, all writes stay in memory.
    pub fn hold(&self, is_held: bool) {
        self.state.lock().is_held = is_held;
    }

    /// Hands all that has gathered to the kernel. ENOSPC means that it can be tried again.
    pub fn flush(&self) -> Result<()> {
        self.write_out(&mut self.state.lock())
    }

    pub fn sync(&self) -> Result<()> {
        debug_assert!(!self.state.lock().is_held);
        self.flush().and_then(|()| self.sync_written())
    }

    fn sync_written(&self) -> Result<()> {
        let _syncing = self.syncing.lock();
        self.remember(self.writable()?.sync())
    }

    pub fn truncate(&self, len: u64) -> Result<()> {
        let state = &mut *self.state.lock();
        state.pieces.split_off(&len);
        state.is_overlong |= len < state.len;
        state.len = state.len.min(len);
        self.write_out(state)
    }

    fn write_out(&self, state: &mut State) -> Result<()> {
        state.gathered = 0;
        if state.is_held {
            return Ok(());
        }
        while let Some(&start) = state.pieces.keys().next() {
            // The log's header must be on the disk before anything that was written after it.
            let (file, is_header) = (self.writable()?, self.which == DbFile::Log && start == 0);
            let (mut run, mut end) = (Vec::new(), start);
            for (at, piece) in state.pieces.iter().take(if is_header { 1 } else { MAX_PIECES }) {
                if *at != end {
                    break;
                }
                run.push(IoSlice::new(piece));
                end += piece.len() as u64;
            }
            self.remember(self.reserve.spend_on(|| file.write_parts_at(&run, start)))?;
            if is_header {
                self.sync_written()?;
            }
            state.pieces = state.pieces.split_off(&end);
        }
        // Only now: beside an old header, what is left of an old log would undo later commits.
        if state.is_overlong {
            let file = self.writable()?;
            // A filesystem that copies on write needs room even for this.
            self.remember(self.reserve.spend_on(|| file.set_len(state.len)))?;
            state.is_overlong = false;
        }
        Ok(())
    }

    fn writable(&self) -> Result<&DiskFile> {
        match self.failure.get() {
            Some(cause) => Err(Error::Refused(cause.clone())),
            None => self.file.as_ref().ok_or(Error::Posix(libc::EROFS)),
        }
    }

    fn remember(&self, result: Result<()>) -> Result<()> {
        if let Err(error) = &result
            && !error.is_no_room()
        {
            self.failure.get_or_init(|| error.to_string());
        }
        result
    }

    /// Makes the next reads come from the disk. After a failure only the kernel's cache may have the right bytes.
    pub fn evict(&self) {
        let _syncing = self.syncing.lock();
        self.writable().iter().for_each(|file| file.evict());
    }

    pub fn forget_failed_writes(&self) {
        self.file.iter().for_each(DiskFile::forget_failed_writes);
    }

    pub fn allow_read_ahead(&self, is_allowed: bool) {
        self.file.iter().for_each(|file| file.allow_read_ahead(is_allowed));
    }

    /// For the log, after [`Self::forget_failed_writes`]. No sync has covered such bytes, nor any frame that follows them.
    pub fn end_before_unplaced(&self, access: Access) -> Result<()> {
        let end = self.file.as_ref().and_then(|file| first_unplaced(file.as_file()));
        end.map_or(Ok(()), |end| self.end_at(end, access))
    }

    pub fn require_linked(&self) -> Result<()> {
        self.writable()?.require_linked()
    }
}
