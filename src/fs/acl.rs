//! POSIX ACLs. The kernel enforces them; keeping them in step with the mode, and inheriting them, is ours.

use crate::error::{Error, Result};
use crate::meta::{Ino, Inode, Meta};

pub const ACCESS: &[u8] = b"system.posix_acl_access";
pub const DEFAULT: &[u8] = b"system.posix_acl_default";

const VERSION: [u8; 4] = 2u32.to_le_bytes();
const OWNER: u8 = 0x01;
const USER: u8 = 0x02;
const OWNING_GROUP: u8 = 0x04;
const GROUP: u8 = 0x08;
const MASK: u8 = 0x10;
const OTHER: u8 = 0x20;

/// The entries as the xattr has them, little-endian: two bytes of tag, two of permissions, four of id.
pub struct Acl(Vec<[u8; 8]>);

/// Of the user or the group that an entry names.
fn id(entry: &[u8; 8]) -> u32 {
    u32::from_le_bytes([entry[4], entry[5], entry[6], entry[7]])
}

impl Acl {
    pub fn parse(value: &[u8]) -> Result<Self> {
        let entries = value.strip_prefix(&VERSION).map(<[u8]>::as_chunks).filter(|(_, rest)| rest.is_empty());
        entries.map(|(entries, _)| Self(entries.to_vec())).ok_or(Error::Posix(libc::EINVAL))
    }

    pub fn load(meta: &Meta, ino: Ino, name: &[u8]) -> Result<Option<Self>> {
        let parse = |value: Vec<u8>| {
            Self::parse(&value).map_err(|_| Error::Damaged(format!("an ACL of {ino} is damaged")))
        };
        meta.xattr(ino, name)?.map(parse).transpose()
    }

    fn save(&self, meta: &mut Meta, ino: Ino, name: &[u8]) -> Result<()> {
        meta.set_xattr(ino, name, &[&VERSION, self.0.as_flattened()].concat())
    }

    /// As `getfacl --numeric` has it.
    pub fn text(&self) -> String {
        let line = |entry: &[u8; 8]| {
            let id = id(entry);
            let whom = match entry[0] {
                OWNER => "user:".into(),
                USER => format!("user:{id}"),
                OWNING_GROUP => "group:".into(),
                GROUP => format!("group:{id}"),
                MASK => "mask:".into(),
                _ => "other:".into(),
            };
            let rights = [(4, 'r'), (2, 'w'), (1, 'x')]
                .map(|(bit, letter)| if entry[2] & bit == 0 { '-' } else { letter });
            format!("{whom}:{}\n", String::from_iter(rights))
        };
        self.0.iter().map(line).collect()
    }

    /// Whether it says more than a mode can.
    pub fn is_extended(&self) -> bool {
        self.0.iter().any(|entry| matches!(entry[0], USER | GROUP | MASK))
    }

    /// The permissions that the mode mirrors, each with the place of its bits there.
    fn mirrored(&mut self) -> impl Iterator<Item = (&mut u8, u32)> {
        let group = if self.0.iter().any(|entry| entry[0] == MASK) { MASK } else { OWNING_GROUP };
        self.0.iter_mut().filter_map(move |entry| {
            let shift = 3 * [OTHER, group, OWNER].iter().position(|tag| *tag == entry[0])? as u32;
            Some((&mut entry[2], shift))
        })
    }

    pub fn apply_to(&mut self, mode: u32) -> u32 {
        self.mirrored().fold(mode, |mode, (bits, shift)| mode & !(7 << shift) | u32::from(*bits & 7) << shift)
    }

    /// Whether it grants all of `wanted` (4 read, 2 write, 1 search) to one who is not the file's owner.
    pub fn grants(&self, inode: &Inode, uid: u32, is_member: impl Fn(u32) -> bool, wanted: u8) -> bool {
        let allows = |entry: &[u8; 8]| entry[2] & wanted == wanted;
        let tagged = |tag| self.0.iter().filter(move |entry| entry[0] == tag);
        let mut matching: Vec<&[u8; 8]> = tagged(USER).filter(|entry| id(entry) == uid).collect();
        if matching.is_empty() {
            matching.extend(tagged(OWNING_GROUP).filter(|_| is_member(inode.gid)));
            matching.extend(tagged(GROUP).filter(|entry| is_member(id(entry))));
        }
        if matching.is_empty() {
            tagged(OTHER).any(allows)
        } else {
            matching.into_iter().any(allows) && tagged(MASK).all(allows)
        }
    }
}

/// Gives a new inode its parent's default ACL. Only without one does the umask count.
pub fn inherit(meta: &mut Meta, parent: Ino, inode: &mut Inode, umask: u32) -> Result<()> {
    let Some(mut acl) = Acl::load(meta, parent, DEFAULT)? else {
        inode.mode &= !(umask & 0o777);
        return Ok(());
    };
    if inode.is_directory() {
        acl.save(meta, inode.ino, DEFAULT)?;
    }
    acl.mirrored().for_each(|(bits, shift)| *bits &= (inode.mode >> shift & 7) as u8);
    inode.mode = acl.apply_to(inode.mode);
    if acl.is_extended() { acl.save(meta, inode.ino, ACCESS) } else { Ok(()) }
}

/// Carries a `chmod` over to the inode's ACL.
pub fn follow_mode(meta: &mut Meta, inode: &Inode) -> Result<()> {
    let Some(mut acl) = Acl::load(meta, inode.ino, ACCESS)? else { return Ok(()) };
    acl.mirrored().for_each(|(bits, shift)| *bits = (inode.mode >> shift & 7) as u8);
    acl.save(meta, inode.ino, ACCESS)
}
