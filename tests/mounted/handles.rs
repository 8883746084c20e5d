//! File handles, as an NFS server uses them. Only root may open one.

use std::ffi::CString;
use std::fs::{self, File};
use std::io;
use std::os::fd::{AsRawFd, FromRawFd};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;

use crate::harness::*;

/// `struct file_handle`, with room for the longest.
#[repr(C)]
struct Handle {
    len: u32,
    kind: i32,
    bytes: [u8; 128],
}

impl Handle {
    fn of(sandbox: &Sandbox, name: &str) -> Self {
        let path = CString::new(sandbox.path(name).as_os_str().as_bytes()).unwrap();
        let (mut handle, mut mount) = (Self { len: 128, kind: 0, bytes: [0; 128] }, 0);
        // SAFETY: the path ends in a zero, and the handle has the room that it says it has.
        let status = unsafe {
            libc::syscall(
                libc::SYS_name_to_handle_at,
                libc::AT_FDCWD,
                path.as_ptr(),
                &mut handle,
                &mut mount,
                0,
            )
        };
        assert_eq!(status, 0, "{}", io::Error::last_os_error());
        handle
    }

    fn open(&self, sandbox: &Sandbox) -> io::Result<File> {
        let (mount, flags) = (File::open(&sandbox.point)?, libc::O_RDONLY | libc::O_CLOEXEC);
        // SAFETY: the call only reads the handle, and a descriptor that it gives is ours alone.
        unsafe {
            match libc::syscall(libc::SYS_open_by_handle_at, mount.as_raw_fd(), self, flags) {
                -1 => Err(io::Error::last_os_error()),
                descriptor => Ok(File::from_raw_fd(descriptor as i32)),
            }
        }
    }

    fn read(&self, sandbox: &Sandbox) -> io::Result<String> {
        io::read_to_string(self.open(sandbox)?)
    }
}

#[test]
#[ignore = "needs root"]
fn a_handle_outlives_a_rename_and_a_remount() {
    let sandbox = Sandbox::mounted();
    sandbox.shell("cd mnt && mkdir -p a/b/c && printf old > a/file");
    sandbox.run(&["snapshot", "create", "mnt", "one"]);
    let [file, folder, root, kept] =
        ["a/file", "a/b/c", "", ".snapshots/one/a/file"].map(|name| Handle::of(&sandbox, name));
    sandbox.shell("cd mnt && printf new > a/file && mv a/file moved && mv a z");
    sandbox.remount();
    assert_eq!([file, kept].map(|handle| handle.read(&sandbox).unwrap()), ["new", "old"]);
    for (handle, name) in [(folder, "z/b/c"), (root, "")] {
        let opened = handle.open(&sandbox).unwrap();
        assert_eq!(
            fs::read_link(format!("/proc/self/fd/{}", opened.as_raw_fd())).unwrap(),
            sandbox.path(name)
        );
    }
}

#[test]
#[ignore = "needs root"]
fn the_handle_of_what_is_gone_is_stale() {
    let sandbox = Sandbox::undisturbed();
    sandbox.mount(&[]);
    sandbox.shell("cd mnt && mkdir folder && printf text > file");
    sandbox.run(&["snapshot", "create", "mnt", "one"]);
    let mut handles = ["file", "folder", ".snapshots/one/file"].map(|name| Handle::of(&sandbox, name));
    let held = sandbox.open("file");
    sandbox.shell("rm -r mnt/*");
    assert_eq!(handles[0].read(&sandbox).unwrap(), "text", "it is still open");
    drop(held);
    sandbox.run(&["snapshot", "delete", "mnt", "one"]);
    sandbox.remount();
    for handle in &mut handles {
        assert_errno(handle.open(&sandbox), libc::ESTALE);
        handle.bytes[..8].fill(0xff);
        assert_errno(handle.open(&sandbox), libc::ESTALE);
    }
}

#[test]
#[ignore = "needs root"]
fn the_handle_of_a_file_that_a_crash_undid_opens_no_other() {
    let sandbox = Sandbox::mounted();
    // A commit may come between the making and the crash, and then the number is not used again.
    eventually("a number is given out twice", || {
        sandbox.shell("rm -f mnt/* && sync mnt");
        sandbox.write("undone", "first");
        let (handle, number) = (Handle::of(&sandbox, "undone"), sandbox.metadata("undone").ino());
        sandbox.crash();
        sandbox.mount(&[]);
        sandbox.write("other", "second");
        let is_reused = sandbox.metadata("other").ino() == number;
        if is_reused {
            assert_errno(handle.open(&sandbox), libc::ESTALE);
        }
        is_reused
    });
}
