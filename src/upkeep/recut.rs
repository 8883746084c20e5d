//! Cuts anew the files that were written in scattered order, so that they deduplicate as if they
//! had been copied in one go. Their bytes go through the pipeline again; their inodes stay as they are.

use crate::error::{Error, Result};
use crate::meta::Ino;
use crate::progress::Progress;
use crate::volume::{Volume, Whence};

const SLICE: u64 = 1 << 20;
/// The inode numbers looked at in one hold of the database lock.
const SPAN: u64 = 4096;

/// Says how many files it cut.
pub fn recut_scattered(volume: &Volume, progress: &Progress) -> Result<u64> {
    let (mut count, end) = (0, volume.db.lock().totals.next_inode);
    for from in (0..end.0).step_by(SPAN as usize) {
        let files = volume.db.lock().scattered_files(Ino(from), SPAN)?;
        for ino in files {
            // Cleared first, so that a patch that comes meanwhile marks the file again.
            volume.change(|meta| meta.set_scattered(ino, false))?;
            match recut(volume, ino, progress) {
                Ok(()) => count += 1,
                Err(Error::Posix(libc::ENOENT)) => {}
                Err(error) => {
                    volume.change(|meta| meta.set_scattered(ino, true))?;
                    if !error.is_damage() && error.errno() != libc::ENOSPC {
                        return Err(error);
                    }
                    log::warn!("{ino} stays scattered: {error}");
                }
            }
        }
    }
    Ok(count)
}

fn recut(volume: &Volume, ino: Ino, progress: &Progress) -> Result<()> {
    progress.begin("cutting scattered files anew", volume.db.lock().inode(ino)?.size);
    let mut at = 0;
    loop {
        volume.await_uploads(SLICE)?;
        volume.admit(SLICE)?;
        let locks = (volume.lock_files([ino]), volume.hold_off_commits());
        if at == 0 {
            volume.ingest.rewind(ino)?;
        }
        let size = volume.db.lock().inode(ino)?.size;
        let start = volume.seek(ino, at..size, Whence::Data)?;
        if start >= size {
            return volume.ingest.flush_file(ino);
        }
        let end = size.min((start / SLICE + 1) * SLICE);
        let bytes = volume.ingest.buffer(&volume.read(ino, start..end, size)?);
        volume.db.change(|meta| volume.ingest.write(meta, ino, start, bytes, false))?;
        volume.db.commit_soon();
        drop(locks);
        volume.ingest.throttle();
        progress.advance(end - std::mem::replace(&mut at, end))?;
    }
}
