//! The reverse of a migration, so that tests can have any tree and any snapshots in format 1.

use std::path::Path;

use rusqlite::params;

use super::{UNCHANGED, copy, insert_row};
use crate::meta::history::as_of;
use crate::meta::{Access, Database, DatasetId, Ino, SnapshotId, database, extent};
use crate::progress::Progress;
use crate::store::{Disk, Format};

/// The rows of each table as the tree of epoch `?1` has them, with `?2` added to each inode number.
const TREE: [(&str, &str); 4] = [
    (
        "inodes",
        as_of!(
            "id + ?2, mode, uid, gid, links, size, holes, atime, atime_ns, mtime, mtime_ns, ctime, ctime_ns,
             device, iif(mode & 0xf000 = 0x4000, parent + ?2, 0), resume, scattered, extents, target",
            "inodes",
            "links > 0"
        ),
    ),
    ("entries", as_of!("directory + ?2, position, name, inode + ?2", "entries", "1")),
    ("xattrs", as_of!("inode + ?2, name, value", "xattrs", "1")),
    ("file_runs", as_of!("inode + ?2, start, run, checksum", "file_runs", "1")),
];

const COUNT_RUNS: &str = "
    UPDATE blocks SET refs = 0;
    DELETE FROM xattrs WHERE inode NOT IN (SELECT id FROM inodes);
    DELETE FROM file_runs WHERE inode NOT IN (SELECT id FROM inodes);
    UPDATE runs SET refs = (SELECT count(*) FROM file_runs WHERE run = id);
    DELETE FROM runs WHERE refs = 0";

/// Replaces the database of a store that was closed in good order.
pub fn downgrade(path: &Path) {
    let (disk, older) = (Disk::default(), path.with_file_name("older.db"));
    let view = Database::open(path, &disk, Access::ReadOnly, 1 << 20).unwrap().view().unwrap();
    let (files, new) = database::start(&older, &disk, Format::One).unwrap();
    for (table, columns) in
        UNCHANGED.into_iter().chain([("snapshots", "id, name, created, files, logical_bytes")])
    {
        copy(&view.connection, &new, table, columns, &Progress::default()).unwrap();
    }
    for epoch in view.trees().unwrap().epochs[&DatasetId::WHOLE].clone() {
        let tree = if epoch == SnapshotId::PRESENT { SnapshotId::LIVE } else { epoch };
        for (table, sql) in TREE {
            let mut select = view.connection.prepare(sql).unwrap();
            let places = vec!["?"; select.column_count()].join(", ");
            let mut insert = new.prepare(&format!("INSERT INTO {table} VALUES ({places})")).unwrap();
            let mut rows = select.query(params![epoch, tree.ino(Ino(0))]).unwrap();
            while let Some(row) = rows.next().unwrap() {
                insert_row(&mut insert, row, &[]).unwrap();
            }
        }
    }
    new.execute_batch("DELETE FROM settings WHERE name = 'features'").unwrap();
    new.execute_batch(COUNT_RUNS).unwrap();
    let sql = "SELECT extents FROM runs UNION ALL SELECT extents FROM inodes WHERE extents NOT NULL";
    for packed in new.prepare(sql).unwrap().query_map([], |row| row.get::<_, Vec<u8>>(0)).unwrap() {
        for it in extent::decode(&packed.unwrap()).unwrap() {
            new.execute("UPDATE blocks SET refs = refs + ? WHERE id = ?", params![it.len, it.block]).unwrap();
        }
    }
    database::finish(&files, &new).unwrap();
    Database::files(path).iter().for_each(|file| disk.remove(file).unwrap());
    std::fs::rename(older, path).unwrap();
}
