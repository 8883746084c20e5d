//! Which stores are mounted where, as the kernel's mount table has it.

use std::ffi::OsString;
use std::fs;
use std::os::unix::ffi::OsStringExt;
use std::path::{Component, Path, PathBuf};

use crate::error::{Error, IoContext, Result};
use crate::escape;

pub(super) const SUBTYPE: &str = "oncefs";
pub(super) const TABLE: &str = "/proc/self/mountinfo";

/// How much is read-only.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ReadOnly {
    /// This one place, as a bind mount can be.
    Here,
    Everywhere,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Mount {
    pub store: PathBuf,
    pub point: PathBuf,
    /// The folder of the filesystem that shows at `point`: `/` unless this is a bind mount.
    pub root: PathBuf,
    /// As `major:minor`.
    pub device: String,
    /// The user who mounted it.
    pub owner: Option<u32>,
    pub read_only: Option<ReadOnly>,
    /// Those of the place and then those of the filesystem, separated by commas.
    pub options: String,
}

impl Mount {
    /// The mount, if it is one of ours, that a path without symlinks lies in.
    pub fn containing(path: &Path) -> Result<Option<Self>> {
        let over = table()?.into_iter().filter(|(mount, _)| path.starts_with(&mount.point));
        Ok(over
            .max_by_key(|(mount, _)| mount.point.as_os_str().len())
            .filter(|(_, ours)| *ours)
            .map(|it| it.0))
    }

    pub fn at(point: &Path) -> Result<Option<Self>> {
        Ok(Self::containing(point)?.filter(|mount| mount.point == point))
    }

    /// The mounts that were made of a store at this path. It may have moved since.
    pub fn of_store(store: &Path) -> Result<Vec<Self>> {
        Self::ours(|mount| mount.store == store)
    }

    /// Every place where one filesystem shows, the oldest first.
    pub fn of_device(device: &str) -> Result<Vec<Self>> {
        Self::ours(|mount| mount.device == device)
    }

    pub fn all() -> Result<Vec<Self>> {
        Self::ours(|_| true)
    }

    fn ours(is_wanted: impl Fn(&Self) -> bool) -> Result<Vec<Self>> {
        Ok(table()?.into_iter().filter(|(mount, ours)| *ours && is_wanted(mount)).map(|it| it.0).collect())
    }

    pub fn has_option(&self, name: &str) -> bool {
        self.options.split(',').any(|option| option == name)
    }

    /// For a command that would change files without going through the kernel.
    pub fn require_writable(&self) -> Result<()> {
        match self.read_only {
            Some(_) => Err(Error::Refused(format!(
                "Read-only file system: {} is mounted with `ro`; mount it for writing first",
                escape::path(&self.point)
            ))),
            None => Ok(()),
        }
    }

    /// Where `path`, which lies in this mount, is within the filesystem.
    pub fn inner_path(&self, path: &Path) -> Vec<u8> {
        self.root.join(path.strip_prefix(&self.point).unwrap_or(path)).into_os_string().into_vec()
    }
}

/// Every mount, the newest last, and whether it is one of ours.
fn table() -> Result<Vec<(Mount, bool)>> {
    let text = fs::read(TABLE).at("read", Path::new(TABLE))?;
    Ok(text.split(|byte| *byte == b'\n').filter_map(parse).collect())
}

fn parse(line: &[u8]) -> Option<(Mount, bool)> {
    let fields: Vec<&[u8]> = line.split(|byte| *byte == b' ').collect();
    let &[_, _, device, root, point, flags, ..] = &fields[..] else { return None };
    let &[_, kind, source, options, ..] = &fields[fields.iter().position(|field| field == b"-")?..] else {
        return None;
    };
    let device = String::from_utf8_lossy(device).into_owned();
    let owner = options.split(|byte| *byte == b',').find_map(|option| option.strip_prefix(b"user_id="));
    let owner = owner.and_then(|id| str::from_utf8(id).ok()?.parse().ok());
    let is_read_only = |options: &[u8]| options.split(|byte| *byte == b',').any(|option| option == b"ro");
    let read_only = is_read_only(options).then_some(ReadOnly::Everywhere);
    let read_only = read_only.or(is_read_only(flags).then_some(ReadOnly::Here));
    let (store, point, root) = (unescape(source), unescape(point), unescape(root));
    let options = String::from_utf8_lossy(&[flags, options].join(&b',')).into_owned();
    let mount = Mount { store, point, root, device, owner, read_only, options };
    Some((mount, kind.strip_prefix(b"fuse.") == Some(SUBTYPE.as_bytes())))
}

/// The kernel writes awkward bytes as a backslash and three octal digits.
fn unescape(mut field: &[u8]) -> PathBuf {
    let mut bytes = Vec::new();
    while let Some(&byte) = field.split_off_first() {
        let octal = field
            .get(..3)
            .filter(|_| byte == b'\\')
            .and_then(|it| u8::from_str_radix(str::from_utf8(it).ok()?, 8).ok());
        field = &field[if octal.is_some() { 3 } else { 0 }..];
        bytes.push(octal.unwrap_or(byte));
    }
    OsString::from_vec(bytes).into()
}

/// A path without symlinks, `.` or `..`. Its end need not exist, or answer.
pub fn absolute(path: &Path) -> Result<PathBuf> {
    let mut resolved = PathBuf::new();
    for component in std::path::absolute(path).at("find", path)?.components() {
        if component == Component::ParentDir {
            resolved.pop();
        } else {
            resolved.push(component);
            resolved = fs::canonicalize(&resolved).unwrap_or(resolved);
        }
    }
    Ok(resolved)
}

#[cfg(test)]
mod tests {
    use std::os::unix::ffi::OsStrExt;

    use super::*;

    #[test]
    fn a_line_of_the_table_is_read_byte_for_byte() {
        let (mount, ours) =
            parse(b"61 25 0:47 /sub /mnt/a\\040b rw shared:1 - fuse.oncefs /s\\134\xff rw,user_id=7")
                .unwrap();
        assert!(ours && mount.owner == Some(7));
        assert_eq!((mount.store.as_os_str().as_bytes(), &*mount.device), (&b"/s\\\xff"[..], "0:47"));
        assert_eq!(mount.inner_path(Path::new("/mnt/a b/c")), b"/sub/c");
        assert!(!parse(b"25 1 254:0 / / rw - ext4 /dev/vda rw").unwrap().1);
    }
}
