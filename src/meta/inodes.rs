//! Inodes, and the orphans among them.

use std::fmt;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use rusqlite::{Row, params};
use serde::{Deserialize, Serialize};
use twox_hash::XxHash3_64;

use super::history::as_of;
use super::totals::Sum;
use super::{DatasetId, Meta, SnapshotId};
use crate::error::{Error, Result, require};
use crate::host;

/// An inode number. Its high bits name the snapshot that it belongs to.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Ino(pub u64);

impl Ino {
    pub const ROOT: Self = Self(1);
    /// The root's folder `.snapshots`, which has no row.
    pub const SNAPSHOTS: Self = Self(2);
    pub(super) const FIRST_FREE: Self = Self(3);
    pub(super) const BITS: u32 = 40;

    pub fn is_live(self) -> bool {
        self.snapshot() == SnapshotId::LIVE && self != Self::SNAPSHOTS
    }

    /// A folder `.snapshots` is neither this nor live.
    pub fn is_in_snapshot(self) -> bool {
        self.snapshot() != SnapshotId::LIVE && self.number() != Self::SNAPSHOTS
    }

    pub fn snapshot(self) -> SnapshotId {
        SnapshotId(self.0 >> Self::BITS)
    }

    /// What it is called, or was, in the live tree.
    pub fn number(self) -> Self {
        Self(self.0 & ((1 << Self::BITS) - 1))
    }
}

impl fmt::Display for Ino {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "inode {}", self.0)
    }
}

/// A time as `stat` has it: any second, before 1970 too, and the nanoseconds after it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Time {
    pub seconds: i64,
    pub nanoseconds: u32,
}

impl Time {
    pub fn now() -> Self {
        let (seconds, nanoseconds) = host::time_of_day();
        Self { seconds, nanoseconds }
    }

    fn from_nanoseconds(since_1970: i128) -> Self {
        Self {
            seconds: since_1970.div_euclid(NANOSECONDS) as i64,
            nanoseconds: since_1970.rem_euclid(NANOSECONDS) as u32,
        }
    }

    fn as_nanoseconds(self) -> i128 {
        i128::from(self.seconds) * NANOSECONDS + i128::from(self.nanoseconds)
    }
}

const NANOSECONDS: i128 = 1_000_000_000;

impl From<SystemTime> for Time {
    fn from(time: SystemTime) -> Self {
        Self::from_nanoseconds(match time.duration_since(UNIX_EPOCH) {
            Ok(after) => after.as_nanos() as i128,
            Err(before) => -(before.duration().as_nanos() as i128),
        })
    }
}

impl From<Time> for SystemTime {
    fn from(time: Time) -> Self {
        let whole = Duration::from_secs(time.seconds.unsigned_abs());
        let second =
            if time.seconds < 0 { UNIX_EPOCH.checked_sub(whole) } else { UNIX_EPOCH.checked_add(whole) };
        second
            .and_then(|it| it.checked_add(Duration::from_nanos(time.nanoseconds.into())))
            .unwrap_or(UNIX_EPOCH)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Kind {
    File,
    Directory,
    Symlink,
    Fifo,
    Socket,
    CharDevice,
    BlockDevice,
}

impl Kind {
    pub fn of(mode: u32) -> Self {
        match mode & libc::S_IFMT {
            libc::S_IFDIR => Self::Directory,
            libc::S_IFLNK => Self::Symlink,
            libc::S_IFIFO => Self::Fifo,
            libc::S_IFSOCK => Self::Socket,
            libc::S_IFCHR => Self::CharDevice,
            libc::S_IFBLK => Self::BlockDevice,
            _ => Self::File,
        }
    }
}

/// What `chattr` sets.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Flags {
    pub immutable: bool,
    pub append_only: bool,
    pub no_dump: bool,
}

/// The bits that stand for immutable, append-only and no-dump in some word of flags.
pub type FlagBits = [u32; 3];

impl Flags {
    /// Those of `FS_IOC_GETFLAGS`, and of the column.
    pub const BITS: FlagBits = [0x10, 0x20, 0x40];

    /// It passes over any other bit.
    pub fn from_word(word: u32, bits: FlagBits) -> Self {
        let [immutable, append_only, no_dump] = bits.map(|bit| word & bit != 0);
        Self { immutable, append_only, no_dump }
    }

    pub fn to_word(self, bits: FlagBits) -> u32 {
        let flags = [self.immutable, self.append_only, self.no_dump];
        bits.into_iter().zip(flags).map(|(bit, is_set)| if is_set { bit } else { 0 }).sum()
    }
}

/// `schema.sql` describes the fields. Load, change and save one under a single hold of the lock.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Inode {
    pub ino: Ino,
    pub mode: u32,
    pub uid: u32,
    pub gid: u32,
    pub links: u32,
    pub size: u64,
    pub holes: u64,
    pub atime: Time,
    pub mtime: Time,
    pub ctime: Time,
    /// Not known of an inode from format 1.
    pub birth: Option<Time>,
    pub flags: Flags,
    pub device: u32,
    pub parent: Ino,
    /// In a snapshot of the whole filesystem, it may be one that was made later.
    pub dataset: DatasetId,
    pub(super) slot: u32,
    /// How the totals count this inode, if they do.
    counted: Option<Counted>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
struct Counted {
    size: u64,
    stamp: u64,
}

fn stamp(ino: Ino, ctime: Time) -> u64 {
    XxHash3_64::oneshot_with_seed(ino.0, &ctime.as_nanoseconds().to_le_bytes())
}

macro_rules! inode_columns {
    () => {
        "mode, uid, gid, links, size, holes, atime, atime_ns, mtime, mtime_ns, ctime, ctime_ns, device, parent, slot,
         age, flags, dataset"
    };
}
pub(super) use inode_columns;

impl Inode {
    /// An inode with no number and no link yet.
    pub fn new(mode: u32, uid: u32, gid: u32) -> Self {
        let now = Time::now();
        Self { mode, uid, gid, atime: now, mtime: now, ctime: now, birth: Some(now), ..Self::default() }
    }

    pub fn kind(&self) -> Kind {
        Kind::of(self.mode)
    }

    pub fn is_directory(&self) -> bool {
        self.kind() == Kind::Directory
    }

    /// The links of a folder count the folders in it, and not its names.
    pub fn has_several_names(&self) -> bool {
        self.links > 1 && !self.is_directory()
    }

    /// Stamps a change to the contents.
    pub fn touch(&mut self) {
        self.ctime = Time::now();
        self.mtime = self.ctime;
    }

    /// From a row that starts with `id` and `inode_columns!()`.
    pub(super) fn read(row: &Row<'_>) -> rusqlite::Result<Self> {
        let time = |column| {
            Ok::<_, rusqlite::Error>(Time { seconds: row.get(column)?, nanoseconds: row.get(column + 1)? })
        };
        let (ctime, age): (Time, Option<i64>) = (time(11)?, row.get(16)?);
        let inode = Self {
            ino: row.get(0)?,
            mode: row.get(1)?,
            uid: row.get(2)?,
            gid: row.get(3)?,
            links: row.get(4)?,
            size: row.get(5)?,
            holes: row.get(6)?,
            atime: time(7)?,
            mtime: time(9)?,
            ctime,
            birth: age.map(|age| Time::from_nanoseconds(ctime.as_nanoseconds() - i128::from(age))),
            flags: Flags::from_word(row.get::<_, i64>(17)? as u32, Flags::BITS),
            device: row.get(13)?,
            parent: row.get(14)?,
            slot: row.get(15)?,
            dataset: DatasetId(row.get::<_, i64>(18)? as u64 & i64::MAX as u64),
            counted: None,
        };
        Ok(Self { counted: inode.counts(), ..inode })
    }

    /// Its birth as the table has it. For a file that was written once, that takes a few bytes or none.
    fn age(&self) -> Option<i64> {
        i64::try_from(self.ctime.as_nanoseconds() - self.birth?.as_nanoseconds()).ok()
    }

    fn counts(&self) -> Option<Counted> {
        (self.links > 0 && self.ino.is_live())
            .then(|| Counted { size: self.size, stamp: stamp(self.ino, self.ctime) })
    }
}

impl Meta {
    pub fn inode(&self, ino: Ino) -> Result<Inode> {
        if let Some(inode) = self.recent.get(ino) {
            return Ok(inode);
        }
        let inode = self.find_inode(ino)?.ok_or(Error::Posix(libc::ENOENT))?;
        self.recent.keep(&inode);
        Ok(inode)
    }

    /// From the tables, which may be behind for a live inode unless this is a view.
    pub fn find_inode(&self, ino: Ino) -> Result<Option<Inode>> {
        let sql = as_of!(concat!("id, ", inode_columns!()), "inodes", "id = ?2");
        let found = self.row(sql, self.locate(ino), Inode::read)?;
        Ok(found.map(|inode| match ino.snapshot() {
            SnapshotId::LIVE => inode,
            tree => Inode { ino, parent: tree.ino(inode.parent), counted: None, ..inode },
        }))
    }

    pub fn new_ino(&mut self) -> Result<Ino> {
        let ino = self.totals.next_inode;
        require(ino.is_live(), libc::ENOSPC)?;
        self.totals.next_inode.0 += 1;
        Ok(ino)
    }

    /// Adds or updates an inode. One without links becomes an orphan.
    pub fn save(&mut self, inode: &mut Inode) -> Result<()> {
        self.edited = Some(host::now());
        let (before, after) = (inode.counted, inode.counts());
        inode.counted = after;
        // Statements ask which inodes exist and have links, so only other changes can wait.
        if before.is_some() && after.is_some() {
            self.begin()?;
            self.changes += 1;
            if self.recent.defer(inode) {
                self.write_deferred()?;
            }
        } else {
            if after.is_some() {
                self.renew_orphan(inode.ino)?;
            }
            self.recent.forget(inode.ino);
            self.write_inode(inode)?;
            self.recent.keep(inode);
        }
        let count = u64::from(after.is_some()).wrapping_sub(before.is_some().into());
        let (old, new) = (before.unwrap_or_default(), after.unwrap_or_default());
        self.totals.inodes += count;
        self.totals.stamps += new.stamp.wrapping_sub(old.stamp);
        if inode.kind() == Kind::File {
            let bytes = new.size.wrapping_sub(old.size);
            self.totals.files += count;
            self.totals.logical_bytes += bytes;
            self.count_in_dataset(inode.dataset, count, bytes);
        }
        match (before, after) {
            (None, Some(_)) => self.change("DELETE FROM orphans WHERE inode = ?", [inode.ino]),
            _ if inode.links == 0 => {
                self.change("INSERT OR IGNORE INTO orphans VALUES (?, ?)", (inode.ino, self.epoch()))
            }
            _ => Ok(()),
        }
    }

    /// What the totals should have as `stamps`. No inode may wait in memory.
    pub(super) fn add_up_stamps(&self) -> Result<Sum> {
        let mut sum = Sum::default();
        self.each("/* scan */ SELECT id, ctime, ctime_ns FROM inodes WHERE links > 0", [], |row| {
            let (id, seconds, nanoseconds): (i64, i64, i64) = row.try_into()?;
            sum += stamp(Ino(id as u64), Time { seconds, nanoseconds: nanoseconds as u32 });
            Ok(())
        })?;
        Ok(sum)
    }

    fn write_inode(&mut self, inode: &Inode) -> Result<()> {
        self.preserve_inode(inode.ino)?;
        self.change(
            concat!(
                "INSERT INTO inodes (id, ",
                inode_columns!(),
                ", born) VALUES (?1, ?2, ?3, ?4, ?5, ?6, ?7, ?8, ?9, ?10, ?11, ?12, ?13, ?14, ?15, ?16, ?17, ?18, ?19, ?20)
                 ON CONFLICT DO UPDATE SET (",
                inode_columns!(),
                ") = (?2, ?3, ?4, ?5, ?6, ?7, ?8, ?9, ?10, ?11, ?12, ?13, ?14, ?15, ?16, ?17, ?18, ?19)"
            ),
            params![
                inode.ino,
                inode.mode,
                inode.uid,
                inode.gid,
                inode.links,
                inode.size,
                inode.holes,
                inode.atime.seconds,
                inode.atime.nanoseconds,
                inode.mtime.seconds,
                inode.mtime.nanoseconds,
                inode.ctime.seconds,
                inode.ctime.nanoseconds,
                inode.device,
                inode.parent,
                inode.slot,
                inode.age(),
                inode.flags.to_word(Flags::BITS),
                inode.dataset,
                self.epoch(),
            ],
        )
    }

    /// Brings the table up to date with every saved inode, and forgets the copies in memory.
    pub(super) fn write_deferred(&mut self) -> Result<()> {
        self.recent.drain().iter().try_for_each(|inode| self.write_inode(inode))
    }

    /// A new inode like `source`, with its contents and xattrs, but no link and no entries yet.
    pub fn copy_inode(&mut self, source: &Inode, dataset: DatasetId) -> Result<Inode> {
        let (ino, birth) = (self.new_ino()?, Some(Time::now()));
        let mut copy = Inode { ino, birth, dataset, links: 0, counted: None, ..source.clone() };
        self.save(&mut copy)?;
        let ((epoch, number), born) = (self.locate(source.ino), self.epoch());
        self.change(
            concat!(
                "UPDATE inodes SET (resume, scattered, extents, target) = (",
                as_of!("resume, scattered, extents, target", "inodes", "id = ?2"),
                ") WHERE id = ?3"
            ),
            params![epoch, number, copy.ino],
        )?;
        let rows = params![epoch, number, copy.ino, born];
        let sql = concat!("INSERT INTO xattrs ", as_of!("?3, name, value, ?4", "xattrs", "inode = ?2"));
        if self.change_and_count(sql, rows)? > 0 {
            let sql = "SELECT sum(length(value)) FROM xattrs WHERE inode = ?";
            self.count_long_values(self.value(sql, [copy.ino])?.unwrap_or(0));
        }
        let sql = concat!(
            "INSERT INTO file_runs ",
            as_of!("?3, start, run, checksum, ?4", "file_runs", "inode = ?2")
        );
        self.change(sql, rows)?;
        self.count_copied_map(copy.ino)?;
        Ok(copy)
    }

    pub fn symlink_target(&self, ino: Ino) -> Result<Vec<u8>> {
        self.value(as_of!("target", "inodes", "id = ?2"), self.locate(ino))?.ok_or(Error::Posix(libc::EINVAL))
    }

    /// For a new inode.
    pub fn set_symlink_target(&mut self, ino: Ino, target: &[u8]) -> Result<()> {
        self.change("UPDATE inodes SET target = ? WHERE id = ?", params![target, ino])
    }

    pub fn next_orphan(&self, after: Ino) -> Result<Option<Ino>> {
        self.value("SELECT inode FROM orphans WHERE inode > ? ORDER BY inode LIMIT 1", [after])
    }

    /// The orphans in which a clone is being made. Each is a folder that is its own parent.
    pub fn drafts(&self) -> Result<Vec<Ino>> {
        let sql = "SELECT id FROM orphans CROSS JOIN inodes ON id = inode
                   WHERE inode > 1 AND parent = id AND EXISTS (SELECT 1 FROM entries WHERE directory = id)";
        self.rows(sql, [], |row| row.get(0))
    }

    /// A draft is none until it is empty.
    pub fn is_orphan(&self, ino: Ino) -> Result<bool> {
        let sql =
            "SELECT 1 FROM orphans LEFT JOIN inodes ON id = inode WHERE inode = ?1 AND coalesce(links, 0) = 0
                   AND NOT EXISTS (SELECT 1 FROM entries WHERE directory = ?1)";
        self.exists(sql, [ino])
    }

    /// Takes one step in removing an orphan: up to so many `runs`, or an xattr. True once it is gone.
    pub fn erase(&mut self, ino: Ino, runs: u32) -> Result<bool> {
        if !self.clear_some_extents(ino, runs)? {
            return Ok(false);
        }
        if let Some(name) = self.value::<Vec<u8>>("SELECT name FROM xattrs WHERE inode = ? LIMIT 1", [ino])? {
            return self.remove_xattr(ino, &name).map(|_| false);
        }
        self.change("DELETE FROM inodes WHERE id = ?", [ino])?;
        self.recent.forget(ino);
        self.change("DELETE FROM orphans WHERE inode = ?", [ino])?;
        Ok(true)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_time_survives_the_trip_through_system_time() {
        for (seconds, nanoseconds) in
            [(0, 0), (-1, 1), (-5_000_000_000, 7), (i64::MIN, 0), (i64::MAX, 999_999_999)]
        {
            let time = Time { seconds, nanoseconds };
            assert_eq!(Time::from(SystemTime::from(time)), time);
        }
    }
}
