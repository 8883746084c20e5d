//! Times, modes, xattrs and ACLs.

use std::fs::{self, FileTimes};
use std::io::Write;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use rustix::fs::{XattrFlags, getxattr, listxattr, removexattr, setxattr};

use crate::harness::*;

pub const ACCESS_ACL: &str = "system.posix_acl_access";
const DEFAULT_ACL: &str = "system.posix_acl_default";

/// An ACL as the kernel takes it: the permissions of the owner, `nobody`, the group, the mask and others.
pub fn acl(permissions: [u16; 5]) -> Vec<u8> {
    let entries =
        [(0x01_u16, u32::MAX), (0x02, NOBODY), (0x04, u32::MAX), (0x10, u32::MAX), (0x20, u32::MAX)];
    let mut bytes = 2_u32.to_le_bytes().to_vec();
    for ((tag, id), permission) in entries.into_iter().zip(permissions) {
        bytes.extend([&tag.to_le_bytes()[..], &permission.to_le_bytes(), &id.to_le_bytes()].concat());
    }
    bytes
}

pub fn xattr(path: impl AsRef<Path>, name: &str) -> rustix::io::Result<Vec<u8>> {
    let mut value = vec![0; 65_536];
    getxattr(path.as_ref(), name, &mut value[..]).map(|len| value[..len].to_vec())
}

pub fn set_xattr(path: impl AsRef<Path>, name: &str, value: &[u8]) {
    setxattr(path.as_ref(), name, value, XattrFlags::empty()).unwrap();
}

#[test]
fn times_keep_their_nanoseconds_in_any_century() {
    let sandbox = Sandbox::mounted();
    let times = [
        UNIX_EPOCH - Duration::new(10_000_000_000, 1),
        UNIX_EPOCH - Duration::from_millis(500),
        UNIX_EPOCH + Duration::new(1_700_000_000, 123_456_789),
        UNIX_EPOCH + Duration::new(20_000_000_000, 999_999_999),
    ];
    for (number, time) in times.into_iter().enumerate() {
        sandbox
            .open(number.to_string())
            .set_times(FileTimes::new().set_accessed(time).set_modified(time))
            .unwrap();
    }
    sandbox.before_and_after_remount(|| {
        for (number, time) in times.into_iter().enumerate() {
            let metadata = sandbox.metadata(number.to_string());
            assert_eq!((metadata.accessed().unwrap(), metadata.modified().unwrap()), (time, time));
        }
    });
}

#[test]
fn a_time_that_is_set_after_a_write_stays() {
    let sandbox = Sandbox::mounted();
    let (mut file, old) = (sandbox.open("file"), UNIX_EPOCH + Duration::from_secs(1_000_000));
    file.write_all(&noise(1, MIB)).unwrap();
    file.set_modified(old).unwrap();
    drop(file);
    sandbox.before_and_after_remount(|| assert_eq!(sandbox.metadata("file").modified().unwrap(), old));
}

#[test]
fn a_write_to_a_file_that_stays_open_sets_its_time() {
    let sandbox = Sandbox::mounted();
    let mut file = sandbox.open("file");
    file.set_modified(UNIX_EPOCH).unwrap();
    file.write_all(b"new").unwrap();
    let written = file.metadata().unwrap().modified().unwrap();
    assert!(written > SystemTime::now() - Duration::from_secs(3600));
    drop(file);
    sandbox.before_and_after_remount(|| assert_eq!(sandbox.metadata("file").modified().unwrap(), written));
}

#[test]
fn xattrs_are_kept_listed_and_removed() {
    let sandbox = Sandbox::mounted();
    let path = &sandbox.path("file");
    sandbox.write("file", "");
    set_xattr(path, "user.empty", b"");
    set_xattr(path, "user.gone", b"soon");
    set_xattr(path, "user.large", &noise(1, 65_536));
    removexattr(path, "user.gone").unwrap();
    assert_errno(setxattr(path, "user.empty", b"x", XattrFlags::CREATE), libc::EEXIST);
    assert_errno(setxattr(path, "user.gone", b"x", XattrFlags::REPLACE), libc::ENODATA);
    assert_errno(setxattr(path, "unknown.space", b"x", XattrFlags::empty()), libc::EOPNOTSUPP);
    assert_errno(getxattr(path, "user.large", &mut [0_u8; 10]), libc::ERANGE);
    sandbox.before_and_after_remount(|| {
        let mut names = [0_u8; 100];
        let len = listxattr(path, &mut names).unwrap();
        assert_eq!(&names[..len], b"user.empty\0user.large\0");
        assert_eq!(xattr(path, "user.empty"), Ok(Vec::new()));
        assert_same(&xattr(path, "user.large").unwrap(), &noise(1, 65_536));
        assert_errno(xattr(path, "user.gone"), libc::ENODATA);
    });
}

#[test]
fn an_acl_and_the_mode_stay_in_step() {
    let sandbox = Sandbox::mounted();
    let path = sandbox.path("file");
    sandbox.write("file", "");
    set_xattr(&path, ACCESS_ACL, &acl([6, 7, 4, 7, 0]));
    assert_eq!(sandbox.metadata("file").mode() & 0o777, 0o670);
    set_mode(&path, 0o751);
    sandbox.before_and_after_remount(|| assert_eq!(xattr(&path, ACCESS_ACL), Ok(acl([7, 7, 4, 5, 1]))));
}

#[test]
fn a_default_acl_is_inherited_and_overrides_the_umask() {
    let sandbox = Sandbox::mounted();
    fs::create_dir(sandbox.path("shared")).unwrap();
    set_xattr(sandbox.path("shared"), DEFAULT_ACL, &acl([7, 7, 5, 7, 5]));
    sandbox.shell("cd mnt && umask 077 && touch private shared/file && mkdir shared/folder");
    sandbox.before_and_after_remount(|| {
        let modes =
            ["private", "shared/file", "shared/folder"].map(|name| sandbox.metadata(name).mode() & 0o777);
        assert_eq!(modes, [0o600, 0o664, 0o775]);
        assert_eq!(xattr(sandbox.path("shared/file"), ACCESS_ACL), Ok(acl([6, 7, 5, 6, 4])));
        assert_eq!(xattr(sandbox.path("shared/folder"), DEFAULT_ACL), Ok(acl([7, 7, 5, 7, 5])));
        assert_errno(xattr(sandbox.path("shared/file"), DEFAULT_ACL), libc::ENODATA);
    });
}

#[test]
fn a_birth_time_stays_whatever_happens_to_the_file() {
    let sandbox = Sandbox::mounted();
    sandbox.write("file", "first");
    let birth_of = |name| sandbox.metadata(name).created().unwrap();
    let birth = birth_of("file");
    assert!(birth_of("") <= birth && birth <= sandbox.metadata("file").modified().unwrap());
    sandbox.run(&["snapshot", "create", "mnt", "one"]);
    eventually("its other times have moved on", || {
        sandbox.write("file", "second");
        sandbox.metadata("file").modified().unwrap() > birth
    });
    sandbox.shell("touch -d 1980-01-01 mnt/file && mv mnt/file mnt/moved");
    sandbox.run(&["clone", "mnt/moved", "mnt/copy"]);
    sandbox.before_and_after_remount(|| {
        assert_eq!([birth_of("moved"), birth_of(".snapshots/one/file")], [birth; 2]);
        assert!(birth_of("copy") > birth);
    });
}

#[test]
fn what_differs_from_ext4_is_as_the_manual_says() {
    let sandbox = Sandbox::mounted();
    sandbox.shell("cd mnt && echo text > file && : > empty && touch -a -d @1000 file");
    sandbox.remount();
    sandbox.assert_holds("file", "text\n");
    sandbox.remount();
    let (file, empty, root) = (sandbox.metadata("file"), sandbox.metadata("empty"), sandbox.metadata(""));
    assert_eq!((file.atime(), file.blksize(), empty.blksize(), root.len()), (1000, 128 << 10, 1 << 20, 4096));
    fail(&mut sandbox.script("cp --reflink=always mnt/file mnt/copy"), 1, "not supported");
    let collapse = rustix::fs::FallocateFlags::COLLAPSE_RANGE;
    assert_errno(rustix::fs::fallocate(sandbox.open("file"), collapse, 0, 4096), libc::EOPNOTSUPP);
}
