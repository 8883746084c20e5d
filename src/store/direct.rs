//! Reading and writing past the kernel's cache. To fill its pages costs a stream more CPU than all else that the disk needs.

use std::fs::File;
use std::io::{self, IoSlice};
use std::ops::Range;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileExt, OpenOptionsExt};

use rustix::fs::{OFlags, fcntl_getfl, fcntl_setfl};

use crate::escape::DESCRIPTORS;

/// Of addresses, offsets and lengths. A disk that needs more refuses, and is used through the cache.
const ALIGNMENT: usize = 4096;
const GROWTH: usize = 256 << 10;

/// A buffer that is used again and again.
#[derive(Default)]
pub struct Direct {
    buffer: Vec<u8>,
    /// The store's filesystem does not have `O_DIRECT`.
    is_refused: bool,
}

impl Direct {
    /// Room for `len` bytes, at an address that is aligned as `offset` is.
    fn room(&mut self, offset: u64, len: usize) -> &mut [u8] {
        if self.buffer.len() < len + ALIGNMENT {
            self.buffer = vec![0; (len + ALIGNMENT).next_multiple_of(GROWTH)];
        }
        let start = (offset as usize).wrapping_sub(self.buffer.as_ptr().addr()) % ALIGNMENT;
        &mut self.buffer[start..start + len]
    }

    /// Nobody else may be using the descriptor to read or write.
    ///
    /// The two pages that it shares with other writes go through the cache. Any other page that is cached, as padding is,
    /// the kernel first writes back and drops. So the cache cannot put back an old form of one.
    pub(super) fn write(&mut self, file: &File, parts: &[IoSlice<'_>], offset: u64) -> io::Result<()> {
        let (len, was_refused) = (parts.iter().map(|part| part.len()).sum(), self.is_refused);
        let bytes = self.room(offset, len);
        let mut at = 0;
        for part in parts {
            bytes[at..at + part.len()].copy_from_slice(part);
            at += part.len();
        }
        let (head, rest) = bytes.split_at(len.min((offset as usize).wrapping_neg() % ALIGNMENT));
        let (pages, tail) = rest.split_at(rest.len() / ALIGNMENT * ALIGNMENT);
        let start = offset + head.len() as u64;
        file.write_all_at(head, offset)?;
        let is_refused = was_refused || !write_pages(file, pages, start)?;
        if is_refused {
            file.write_all_at(pages, start)?;
        }
        file.write_all_at(tail, start + pages.len() as u64)?;
        self.is_refused = is_refused;
        Ok(())
    }

    /// Fails unless it can read all of the range in this way.
    pub(super) fn read(&mut self, file: &File, range: Range<u64>) -> io::Result<&[u8]> {
        if self.is_refused {
            return Err(io::ErrorKind::Unsupported.into());
        }
        let start = range.start / ALIGNMENT as u64 * ALIGNMENT as u64;
        let wanted = (range.start - start) as usize..(range.end - start) as usize;
        // Others read through the descriptor, so its flags must stay.
        let path = format!("{DESCRIPTORS}/{}", file.as_raw_fd());
        let room = self.room(start, wanted.end.next_multiple_of(ALIGNMENT));
        let read = File::options()
            .read(true)
            .custom_flags(libc::O_DIRECT)
            .open(path)
            .and_then(|it| it.read_at(room, start));
        self.is_refused = read.as_ref().is_err_and(is_refusal);
        if read? < wanted.end {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
        Ok(&self.room(start, wanted.end)[wanted])
    }
}

fn is_refusal(error: &io::Error) -> bool {
    matches!(error.raw_os_error(), Some(libc::EINVAL | libc::EOPNOTSUPP))
}

/// False if the filesystem refuses.
fn write_pages(file: &File, pages: &[u8], offset: u64) -> io::Result<bool> {
    let flags = fcntl_getfl(file)?;
    let written = fcntl_setfl(file, flags | OFlags::DIRECT).map_err(io::Error::from);
    let written = written.and_then(|()| file.write_all_at(pages, offset));
    fcntl_setfl(file, flags)?;
    written.map(|()| true).or_else(|error| if is_refusal(&error) { Ok(false) } else { Err(error) })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::noise;

    #[test]
    fn any_range_is_written_and_read_whether_the_filesystem_refuses_or_not() {
        // Beside the build, as /tmp may be in memory.
        let folder = std::env::current_exe().unwrap().parent().unwrap().to_owned();
        for is_refused in [false, true] {
            let (file, mut direct) =
                (tempfile::tempfile_in(&folder).unwrap(), Direct { buffer: Vec::new(), is_refused });
            let (bytes, mut end) = (noise(1, 100_000), 0);
            for len in [0, 1, 4095, 8192, 100, 3996, 20_000, 5, 63_611] {
                let (first, second) = bytes[end..end + len].split_at(len / 3);
                direct.write(&file, &[IoSlice::new(first), IoSlice::new(second)], end as u64).unwrap();
                let mut cached = vec![0; end + len];
                file.read_exact_at(&mut cached, 0).unwrap();
                assert!(
                    cached == bytes[..end + len] && file.metadata().unwrap().len() == cached.len() as u64
                );
                let read = direct.read(&file, end as u64..(end + len) as u64).ok().map(<[u8]>::to_vec);
                assert!(read.as_deref() == (!direct.is_refused).then(|| &bytes[end..end + len]));
                end += len;
            }
            assert!(direct.read(&file, 99_000..100_001).is_err());
        }
    }
}
