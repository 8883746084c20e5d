//! Attaching `/dev/fuse` to a mount point and detaching it, as root or through `fusermount3`.
//!
//! fuser can do this too, but then it filters requests by their user, which those that the kernel
//! makes by itself do not have. Mounted here, it is the kernel alone that keeps other users out.

use std::ffi::{CString, OsString};
use std::fs::File;
use std::io::{self, IoSliceMut};
use std::mem::MaybeUninit;
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::process::Command;

use rustix::io::Errno;
use rustix::mount::{MountFlags, UnmountFlags};
use rustix::net::{RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags};
use rustix::process::{getgid, getuid};

use super::MountOptions;
use super::mounts::SUBTYPE;
use crate::error::{Error, IoContext, Result};
use crate::escape;
use crate::store::with_own_rights;

const DEVICE: &str = "/dev/fuse";
const SELINUX: &str = "/sys/fs/selinux/enforce";
const HELPER: &str = "fusermount3";

pub fn require_device() -> Result<File> {
    File::options().read(true).write(true).open(DEVICE).map_err(|error| {
        let advice = match error.kind() {
            io::ErrorKind::PermissionDenied => "it should have mode 0666; in a container, allow the device",
            _ => "run `modprobe fuse`, or start the container with `--device /dev/fuse`",
        };
        Error::Refused(format!("cannot open {DEVICE}: {error}; {advice}"))
    })
}

/// Gives the descriptor that the mount's requests arrive on.
pub(super) fn mount(store: &Path, point: &Path, options: &MountOptions) -> Result<OwnedFd> {
    with_own_rights(|| attach(store, point, options))
}

fn attach(store: &Path, point: &Path, options: &MountOptions) -> Result<OwnedFd> {
    let device = require_device()?;
    let mut common = vec!["default_permissions"];
    common.extend(options.allow_other.then_some("allow_other"));
    // A kernel without SELinux would refuse them, so mount(8) drops them too.
    if Path::new(SELINUX).exists() {
        common.extend(options.contexts.iter().map(String::as_str));
    }
    let common = common.join(",");
    let (fd, uid, gid) = (device.as_raw_fd(), getuid().as_raw(), getgid().as_raw());
    let data = CString::new(format!("fd={fd},rootmode=40000,user_id={uid},group_id={gid},{common}"))
        .at("mount", point)?;
    match rustix::mount::mount(store, point, format!("fuse.{SUBTYPE}"), options.flags, &*data) {
        Ok(()) => return Ok(device.into()),
        Err(Errno::PERM) => {}
        Err(errno) => return Err(errno).at("mount on", point),
    }

    let flags: String = options.flag_names().map(|name| format!("{name},")).collect();
    let mut list = format!("{flags}{common},subtype={SUBTYPE},fsname=").into_bytes();
    for byte in store.as_os_str().as_bytes() {
        list.extend(b",\\".contains(byte).then_some(b'\\').into_iter().chain([*byte]));
    }
    let (ours, theirs) = UnixStream::pair().at("mount on", point)?;
    let mut command = Command::new(HELPER);
    command.env("_FUSE_COMMFD", "0").stdin(OwnedFd::from(theirs)).arg("-o").arg(OsString::from_vec(list));
    run_helper(command, "mount on", point)?;
    receive_descriptor(&ours).at("mount on", point)
}

fn receive_descriptor(socket: &UnixStream) -> io::Result<OwnedFd> {
    let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))];
    let mut control = RecvAncillaryBuffer::new(&mut space);
    rustix::net::recvmsg(socket, &mut [IoSliceMut::new(&mut [0])], &mut control, RecvFlags::CMSG_CLOEXEC)?;
    let received = control.drain().find_map(|message| match message {
        RecvAncillaryMessage::ScmRights(mut descriptors) => descriptors.next(),
        _ => None,
    });
    received.ok_or_else(|| io::Error::other(format!("{HELPER} passed no descriptor")))
}

/// Gives a mount other flags. `fusermount3` cannot do that, so it takes root.
pub fn remount(point: &Path, options: &MountOptions) -> Result<()> {
    let name = escape::path(point);
    // The kernel keeps `noatime` unless it is given another flag of that kind, and prefers it if given both.
    match rustix::mount::mount_remount(point, options.flags | MountFlags::RELATIME, "") {
        Err(Errno::PERM) => {
            Err(Error::Refused(format!("only root may remount {name}; unmount it and mount it again")))
        }
        Err(Errno::BUSY) => Err(Error::Refused(format!(
            "files in {name} are open for writing, or deleted and open; end the programs that \
             `fuser -vm {name}` lists, and try again"
        ))),
        result => result.at("remount", point),
    }
}

/// With `lazy`, the mount leaves the tree now, and ends when its last user lets go.
pub fn unmount(point: &Path, lazy: bool) -> Result<()> {
    with_own_rights(|| detach(point, lazy))
}

fn detach(point: &Path, lazy: bool) -> Result<()> {
    let in_use = || {
        Error::Refused(format!(
            "{0} is in use; end the programs that `fuser -vm {0}` lists, or leave the folder, and try again",
            escape::path(point)
        ))
    };
    match rustix::mount::unmount(point, if lazy { UnmountFlags::DETACH } else { UnmountFlags::empty() }) {
        Err(Errno::PERM) => {
            let mut command = Command::new(HELPER);
            command.arg(if lazy { "-uz" } else { "-u" });
            // The helper tells the cause only in words, which it never translates.
            run_helper(command, "unmount", point)
                .map_err(|error| if error.to_string().ends_with("busy") { in_use() } else { error })
        }
        Err(Errno::BUSY) => Err(in_use()),
        result => result.at("unmount", point),
    }
}

fn run_helper(mut command: Command, action: &str, point: &Path) -> Result<()> {
    let cause = match command.arg("--").arg(point).output() {
        Ok(output) if output.status.success() => return Ok(()),
        Ok(output) => escape::name(output.stderr.trim_ascii()),
        Err(error) => format!("{HELPER} would not run ({error}); install the package fuse3"),
    };
    Err(Error::Refused(format!("cannot {action} {}: {cause}", escape::path(point))))
}
