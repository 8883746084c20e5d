//! The ioctls that a mount answers: those of `chattr` and `lsattr`, and the one that shuts it down.

use fuser::Request;

use super::process::{self, Capability};
use super::translate::is_root;
use crate::error::{Error, Result, require};
use crate::fs::Fs;
use crate::meta::{FlagBits, Flags, Ino};

const GET_FLAGS: u32 = libc::FS_IOC_GETFLAGS as u32;
const SET_FLAGS: u32 = libc::FS_IOC_SETFLAGS as u32;

/// `struct fsxattr`: a word of flags, and then what only XFS and project quotas have.
type Extended = [u8; 28];
const GET_EXTENDED: u32 = libc::_IOR::<Extended>(b'X' as u32, 31) as u32;
const SET_EXTENDED: u32 = libc::_IOW::<Extended>(b'X' as u32, 32) as u32;
const EXTENDED_BITS: FlagBits = [0x08, 0x10, 0x80];

/// `EXT4_IOC_SHUTDOWN`, which is XFS's too.
const SHUT_DOWN: u32 = libc::_IOR::<u32>(b'X' as u32, 125) as u32;
/// The last of its three manners, and the only one that asks for no commit.
const WITHOUT_COMMIT: u32 = 2;

/// What an ioctl gives back.
#[derive(Default)]
pub struct Answer {
    pub data: Vec<u8>,
    /// Whether the inode's attributes have changed.
    pub has_changed: bool,
}

/// The kernel must be one that checks who may set which flag.
pub fn run(fs: &Fs, request: &Request, ino: Ino, command: u32, input: &[u8]) -> Result<Answer> {
    let get = |bits, len| {
        let mut data = fs.stat(ino)?.flags.to_word(bits).to_ne_bytes().to_vec();
        data.resize(len, 0);
        Ok(Answer { data, has_changed: false })
    };
    let set = |bits| {
        fs.set_flags(ino, parse_flags(input, bits)?)?;
        Ok(Answer { data: Vec::new(), has_changed: true })
    };
    match command {
        GET_FLAGS => get(Flags::BITS, size_of::<u32>()),
        GET_EXTENDED => get(EXTENDED_BITS, size_of::<Extended>()),
        SET_FLAGS => set(Flags::BITS),
        SET_EXTENDED => set(EXTENDED_BITS),
        SHUT_DOWN => shut_down(fs, request).map(|()| Answer::default()),
        _ => Err(Error::Posix(libc::ENOTTY)),
    }
}

/// Refuses whatever would not be kept.
fn parse_flags(input: &[u8], bits: FlagBits) -> Result<Flags> {
    let (word, rest) = input.split_first_chunk().ok_or(Error::Posix(libc::EINVAL))?;
    let word = u32::from_ne_bytes(*word);
    let flags = Flags::from_word(word, bits);
    require(flags.to_word(bits) == word && rest.iter().all(|byte| *byte == 0), libc::EOPNOTSUPP)?;
    Ok(flags)
}

fn shut_down(fs: &Fs, request: &Request) -> Result<()> {
    let thread = request.pid();
    require(process::has(thread, Capability::SysAdmin).unwrap_or(is_root(request)), libc::EPERM)?;
    // Its number declares the argument as output, so FUSE does not send it. In doubt, nothing is dropped.
    let manner = process::ioctl_argument(thread, SHUT_DOWN).unwrap_or(0);
    require(manner <= WITHOUT_COMMIT, libc::EINVAL)?;
    if manner != WITHOUT_COMMIT {
        match fs.fsync() {
            Ok(()) | Err(Error::Halted(_)) => {}
            failed => return failed,
        }
    }
    fs.shut_down();
    Ok(())
}
