//! The headers of a pax archive, with the keywords that GNU tar reads for holes, xattrs and ACLs.
//!
//! The crate `tar` makes each block. Its own builder wants the files on a disk, and keywords that are text.

use std::ops::Range;

use tar::{EntryType, Header};

use super::super::acl::{self, Acl};
use crate::meta::{Inode, Kind, Time};

pub const BLOCK: u64 = 512;
/// What fits in the fields of a header.
const NAME: usize = 100;
const MAX_ID: u64 = 0o7777777;
const MAX_NUMBER: u64 = 0o77777777777;

/// What follows `len` bytes, up to the next block.
pub fn padding(len: u64) -> &'static [u8] {
    &[0; BLOCK as usize][..(len.next_multiple_of(BLOCK) - len) as usize]
}

/// One member of the archive.
pub struct Member {
    header: Header,
    keywords: Vec<u8>,
}

fn decimal(Time { seconds, nanoseconds }: Time) -> String {
    match (seconds, nanoseconds) {
        (_, 0) => seconds.to_string(),
        (0.., _) => format!("{seconds}.{nanoseconds:09}"),
        _ => format!("-{}.{:09}", -(seconds + 1), 1_000_000_000u32.saturating_sub(nanoseconds)),
    }
}

/// True if all of it fits.
fn fill(field: &mut [u8; NAME], bytes: &[u8]) -> bool {
    let len = bytes.len().min(NAME);
    *field = [0; NAME];
    field[..len].copy_from_slice(&bytes[..len]);
    len == bytes.len()
}

impl Member {
    /// For anything but a socket. Give it a path, and then its contents or its target.
    pub fn new(inode: &Inode) -> Self {
        let mut this = Self { header: Header::new_ustar(), keywords: Vec::new() };
        let (header, device) = (&mut this.header, u64::from(inode.device));
        header.set_entry_type(match inode.kind() {
            Kind::File | Kind::Socket => EntryType::Regular,
            Kind::Directory => EntryType::Directory,
            Kind::Symlink => EntryType::Symlink,
            Kind::Fifo => EntryType::Fifo,
            Kind::CharDevice => EntryType::Char,
            Kind::BlockDevice => EntryType::Block,
        });
        header.set_mode(inode.mode & 0o7777);
        header.set_size(0);
        header.set_mtime(inode.mtime.seconds.clamp(0, MAX_NUMBER as i64) as u64);
        header.set_uid(MAX_ID.min(inode.uid.into()));
        header.set_gid(MAX_ID.min(inode.gid.into()));
        if let Some(fields) = header.as_ustar_mut() {
            fields.set_device_major(rustix::fs::major(device));
            fields.set_device_minor(rustix::fs::minor(device));
        }
        for (key, id) in [("uid", inode.uid), ("gid", inode.gid)] {
            if u64::from(id) > MAX_ID {
                this.add(key, id.to_string());
            }
        }
        for (key, time) in [("mtime", inode.mtime), ("atime", inode.atime), ("ctime", inode.ctime)] {
            this.add(key, decimal(time));
        }
        this
    }

    /// Each line starts with its own length.
    fn add(&mut self, key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) {
        let line = [b" ", key.as_ref(), b"=", value.as_ref(), b"\n"].concat();
        let with_digits = |len: usize| line.len() + len.to_string().len();
        self.keywords
            .extend(with_digits(with_digits(line.len())).to_string().bytes().chain(line.iter().copied()));
    }

    pub fn set_path(&mut self, path: &[u8]) {
        if !fill(&mut self.header.as_old_mut().name, path) {
            self.add("path", path);
        }
    }

    pub fn set_target(&mut self, target: &[u8]) {
        if !fill(&mut self.header.as_old_mut().linkname, target) {
            self.add("linkpath", target);
        }
    }

    /// Makes it another name of an earlier member.
    pub fn link_to(&mut self, path: &[u8]) {
        self.header.set_entry_type(EntryType::Link);
        self.set_target(path);
    }

    pub fn add_xattr(&mut self, name: &[u8], value: &[u8]) {
        let mut key = b"SCHILY.xattr.".to_vec();
        for byte in name {
            match byte {
                b'%' | b'=' => key.extend(format!("%{byte:02X}").bytes()),
                _ => key.push(*byte),
            }
        }
        self.add(key, value);
        for (acl_name, key) in [(acl::ACCESS, "SCHILY.acl.access"), (acl::DEFAULT, "SCHILY.acl.default")] {
            if name == acl_name
                && let Ok(acl) = Acl::parse(value)
            {
                self.add(key, acl.text());
            }
        }
    }

    /// For a file, in place of [`Self::set_path`]. Its `data` lies in whole blocks, but for its end. Gives what has to
    /// come between the header and that.
    pub fn set_file(&mut self, path: &[u8], size: u64, data: &[Range<u64>]) -> Vec<u8> {
        let (mut map, len) = (Vec::new(), data.iter().map(|it| it.end - it.start).sum::<u64>());
        if len == size {
            self.set_path(path);
        } else {
            // A tar that knows no holes must not take the map for the file.
            fill(&mut self.header.as_old_mut().name, &[b"GNUSparseFile.0/", path].concat());
            self.add("GNU.sparse.major", "1");
            self.add("GNU.sparse.minor", "0");
            self.add("GNU.sparse.name", path);
            self.add("GNU.sparse.realsize", size.to_string());
            map.extend(format!("{}\n", data.len() + 1).bytes());
            for range in data.iter().chain([&(size..size)]) {
                map.extend(format!("{}\n{}\n", range.start, range.end - range.start).bytes());
            }
            map.extend(padding(map.len() as u64));
        }
        match len + map.len() as u64 {
            stored @ ..=MAX_NUMBER => self.header.set_size(stored),
            stored => self.add("size", stored.to_string()),
        }
        map
    }

    pub fn into_bytes(mut self) -> Vec<u8> {
        let (mut extended, len) = (Header::new_ustar(), self.keywords.len() as u64);
        fill(&mut extended.as_old_mut().name, b"PaxHeader");
        extended.set_entry_type(EntryType::XHeader);
        extended.set_mode(0o644);
        extended.set_uid(0);
        extended.set_gid(0);
        extended.set_size(len);
        extended.set_cksum();
        self.header.set_cksum();
        [extended.as_bytes(), &self.keywords[..], padding(len), self.header.as_bytes()].concat()
    }
}
