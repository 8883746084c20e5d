//! A file whose writes gather in memory, and stay there for as long as the disk has no room for them.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{self, IoSlice};
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::sync::{Arc, OnceLock};

use parking_lot::Mutex;
use rustix::fs::{Advice, fadvise};

use super::unplaced::first_unplaced;
use super::{Access, PAGE, Part, cold};
use crate::error::{Error, IoContext, Result};
use crate::escape;
use crate::store::{Disk, Reserve, Step};

/// This many bytes gather before they are written.
const BATCH: usize = 256 << 10;
/// The most pieces that Linux takes in one call.
const MAX_PIECES: usize = 1024;

pub(super) struct Buffered {
    pub path: PathBuf,
    /// `None` for the log of a database that is only read and has none.
    file: Option<File>,
    disk: Disk,
    reserve: Arc<Reserve>,
    part: Part,
    state: Mutex<State>,
    /// Why a write or a sync failed, if not for lack of room. Nothing is written after that.
    failure: OnceLock<String>,
}

struct State {
    /// By offset. SQLite writes whole headers and whole pages, so two pieces coincide or lie apart.
    pieces: BTreeMap<u64, Vec<u8>>,
    /// The bytes that have come since the last attempt to write them.
    gathered: usize,
    len: u64,
}

impl Buffered {
    pub fn new(
        path: PathBuf,
        file: Option<File>,
        (disk, reserve): (&Disk, &Arc<Reserve>),
        part: Part,
    ) -> Result<Self> {
        let len = file.as_ref().map(File::metadata).transpose().at("open", &path)?.map_or(0, |it| it.len());
        Ok(Self {
            path,
            file,
            disk: disk.clone(),
            reserve: Arc::clone(reserve),
            part,
            state: Mutex::new(State { pieces: BTreeMap::new(), gathered: 0, len }),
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
            match cold::read_at(file, self.part, &mut out[filled..], offset + filled as u64) {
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

    /// The piece is kept and can be read back, even if this fails.
    pub fn write(&self, offset: u64, piece: Vec<u8>) -> Result<()> {
        debug_assert!(piece.len() <= PAGE);
        let state = &mut *self.state.lock();
        state.gathered += piece.len();
        state.len = state.len.max(offset + piece.len() as u64);
        state.pieces.insert(offset, piece);
        if state.gathered >= BATCH { self.write_out(state) } else { Ok(()) }
    }

    /// Hands all that has gathered to the kernel. ENOSPC means that it can be tried again.
    pub fn flush(&self) -> Result<()> {
        self.write_out(&mut self.state.lock())
    }

    pub fn sync(&self) -> Result<()> {
        self.flush()?;
        self.remember(self.disk.sync(self.writable()?, &self.path))
    }

    pub fn truncate(&self, len: u64) -> Result<()> {
        let state = &mut *self.state.lock();
        state.pieces.split_off(&len);
        // Beside an old header, what is left of an old log would undo later commits.
        self.write_out(state)?;
        if len < state.len {
            let file = self.writable()?;
            // A filesystem that copies on write needs room even for this.
            let shorten = || self.disk.step(Step::Write, &self.path, || file.set_len(len));
            self.remember(self.reserve.spend_on(shorten))?;
            state.len = len;
        }
        Ok(())
    }

    fn write_out(&self, state: &mut State) -> Result<()> {
        state.gathered = 0;
        while let Some(&start) = state.pieces.keys().next() {
            // The log's header must be on the disk before anything that was written after it.
            let (file, is_header) = (self.writable()?, self.part == Part::Log && start == 0);
            let (mut run, mut end) = (Vec::new(), start);
            for (at, piece) in state.pieces.iter().take(if is_header { 1 } else { MAX_PIECES }) {
                if *at != end {
                    break;
                }
                run.push(IoSlice::new(piece));
                end += piece.len() as u64;
            }
            self.remember(self.reserve.spend_on(|| self.disk.write_parts_at(file, &self.path, &run, start)))?;
            if is_header {
                self.remember(self.disk.sync(file, &self.path))?;
            }
            state.pieces = state.pieces.split_off(&end);
        }
        Ok(())
    }

    fn writable(&self) -> Result<&File> {
        match self.failure.get() {
            Some(cause) => Err(Error::Refused(cause.clone())),
            None => self.file.as_ref().ok_or(Error::Posix(libc::EROFS)),
        }
    }

    fn remember(&self, result: Result<()>) -> Result<()> {
        if let Err(error) = &result
            && !error.is_no_room()
        {
            let _ = self.failure.set(error.to_string());
        }
        result
    }

    /// Makes the next reads come from the disk. Linux keeps a page whose write failed in its cache,
    /// marked as clean, and no later sync writes it.
    pub fn evict(&self) {
        if let Some(file) = &self.file {
            // A failure here is that very case: the disk has what it has.
            let _ = file.sync_data();
            let _ = fadvise(file, 0, None, Advice::DontNeed);
        }
    }

    /// Whether the kernel may read more than is asked for. Only speed depends on it.
    pub fn allow_read_ahead(&self, is_allowed: bool) {
        if let Some(file) = &self.file {
            let _ = fadvise(file, 0, None, if is_allowed { Advice::Normal } else { Advice::Random });
        }
    }

    /// For the log, after [`Self::evict`]. No sync has covered such bytes, nor any frame that follows them.
    pub fn end_before_unplaced(&self, access: Access) -> Result<()> {
        match (self.file.as_ref().and_then(first_unplaced), access) {
            (Some(end), Access::ReadWrite) => self.truncate(end)?,
            (Some(end), Access::ReadOnly) => self.state.lock().len = end,
            (None, _) => {}
        }
        Ok(())
    }

    /// What is written to a file that has lost its name is lost with it.
    pub fn require_linked(&self) -> Result<()> {
        if self.writable()?.metadata().at("examine", &self.path)?.nlink() > 0 {
            return Ok(());
        }
        Err(Error::Refused(format!("{} has been deleted", escape::path(&self.path))))
    }
}
