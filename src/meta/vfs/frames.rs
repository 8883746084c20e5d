//! The checksums of the pages in the log.
//!
//! SQLite verifies a frame only when it recovers the log, and its own checksum covers the whole page.
//! So ours cannot lie in the frame. They are kept in memory, from when a frame is written or recovered.

use super::{FRAME, PAGE, checksum};

const LOG_HEADER: u64 = 32;
const FRAME_HEADER: usize = FRAME as usize - PAGE;

#[derive(Clone, Copy, Default)]
struct Frame {
    /// As SQLite counts them, from 1. So 0 is a frame that has not been seen.
    page: u32,
    checksum: u64,
}

#[derive(Default)]
pub(super) struct Frames(Vec<Frame>);

/// The frame that an offset lies in, and how far into it.
fn locate(offset: u64) -> Option<(usize, usize)> {
    offset.checked_sub(LOG_HEADER).map(|at| ((at / FRAME) as usize, (at % FRAME) as usize))
}

fn page_in(header: &[u8]) -> u32 {
    header.first_chunk().map_or(0, |number| u32::from_be_bytes(*number))
}

impl Frames {
    fn frame(&mut self, index: usize) -> &mut Frame {
        if self.0.len() <= index {
            self.0.resize(index + 1, Frame::default());
        }
        &mut self.0[index]
    }

    pub fn written(&mut self, offset: u64, bytes: &[u8]) {
        match (locate(offset), bytes.len()) {
            // The log starts over.
            (None, _) => self.clear(),
            (Some((index, 0)), FRAME_HEADER) => self.frame(index).page = page_in(bytes),
            (Some((index, FRAME_HEADER)), PAGE) => self.frame(index).checksum = checksum::of(0, bytes),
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
        let (frame, checksum) = (self.frame(index), checksum::of(0, page));
        if frame.checksum == 0 && bytes.len() > PAGE {
            *frame = Frame { page: page_in(bytes), checksum };
        }
        frame.checksum == checksum
    }

    /// Whether the log has a page, counted from 0. Then the main file's may be torn, and is not read.
    pub fn has(&self, page: u32) -> bool {
        self.0.iter().any(|frame| frame.page.checked_sub(1) == Some(page))
    }

    pub fn clear(&mut self) {
        self.0 = Vec::new();
    }
}
