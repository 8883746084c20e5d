//! The checksums of the pages in the log.
//!
//! SQLite verifies a frame only when it recovers the log, and its own checksum covers the whole page.
//! So ours cannot lie in the frame. They are kept in memory, from when a frame is written or recovered.

use std::collections::BTreeMap;

use super::FRAME;
use crate::meta::page::{PAGE, PageSet, checksum};

const LOG_HEADER: u64 = 32;
const FRAME_HEADER: usize = FRAME as usize - PAGE;

#[derive(Clone, Copy, Default)]
struct LogFrame {
    /// As SQLite counts them, from 1. So 0 is a frame that has not been seen.
    page: u32,
    checksum: u64,
}

#[derive(Default)]
pub(super) struct LogFrames {
    all: Vec<LogFrame>,
    /// How many of them the database's copy has been offered.
    pub copied: usize,
}

/// The frame that an offset lies in, and how far into it.
fn locate(offset: u64) -> Option<(usize, usize)> {
    offset.checked_sub(LOG_HEADER).map(|at| ((at / FRAME) as usize, (at % FRAME) as usize))
}

fn page_in(header: &[u8]) -> u32 {
    header.first_chunk().map_or(0, |number| u32::from_be_bytes(*number))
}

impl LogFrames {
    fn frame(&mut self, index: usize) -> &mut LogFrame {
        if self.all.len() <= index {
            self.all.resize(index + 1, LogFrame::default());
        }
        &mut self.all[index]
    }

    pub fn written(&mut self, offset: u64, bytes: &[u8]) {
        match (locate(offset), bytes.len()) {
            // The log starts over.
            (None, _) => self.clear(),
            (Some((index, 0)), FRAME_HEADER) => self.frame(index).page = page_in(bytes),
            (Some((index, FRAME_HEADER)), PAGE) => self.frame(index).checksum = checksum(0, bytes),
            _ => {}
        }
    }

    /// False if the bytes are not the page that was there.
    pub fn read(&mut self, offset: u64, bytes: &[u8]) -> bool {
        let (index, page) = match locate(offset) {
            Some((index, FRAME_HEADER)) if bytes.len() == PAGE => (index, bytes),
            Some((index, 0)) if bytes.len() == FRAME as usize => (index, &bytes[FRAME_HEADER..]),
            _ => return true,
        };
        let (frame, checksum) = (self.frame(index), checksum(0, page));
        if frame.checksum == 0 && bytes.len() > PAGE {
            *frame = LogFrame { page: page_in(bytes), checksum };
        }
        frame.checksum == checksum
    }

    /// Counted from 0.
    pub fn pages(&self) -> PageSet {
        let mut pages = PageSet::default();
        pages.extend(self.all.iter().filter_map(|frame| frame.page.checked_sub(1)));
        pages
    }

    /// The pages of the frames that follow the copied ones, up to `end`, each with the offset of its newest form.
    pub fn uncopied(&self, end: usize) -> BTreeMap<u32, u64> {
        let offset = |index: usize| LOG_HEADER + index as u64 * FRAME + FRAME_HEADER as u64;
        let frames = self.all.iter().enumerate().take(end).skip(self.copied);
        frames.filter_map(|(index, frame)| Some((frame.page.checked_sub(1)?, offset(index)))).collect()
    }

    pub fn clear(&mut self) {
        *self = Self::default();
    }
}
