-- The tables of format 1, for a repair that has to rebuild such a database before it can be migrated.

CREATE TABLE settings (
    name TEXT PRIMARY KEY,
    value ANY NOT NULL
) STRICT, WITHOUT ROWID;

CREATE TABLE totals (
    next_inode INTEGER NOT NULL,
    next_block INTEGER NOT NULL,
    next_pack INTEGER NOT NULL,
    next_run INTEGER NOT NULL,
    next_snapshot INTEGER NOT NULL,
    inodes INTEGER NOT NULL,
    files INTEGER NOT NULL,
    logical_bytes INTEGER NOT NULL,
    chunks INTEGER NOT NULL,
    unique_bytes INTEGER NOT NULL,
    live_bytes INTEGER NOT NULL,
    pack_bytes INTEGER NOT NULL,
    released INTEGER NOT NULL,
    damaged INTEGER NOT NULL
) STRICT;

CREATE TABLE inodes (
    id INTEGER PRIMARY KEY,
    mode INTEGER NOT NULL,
    uid INTEGER NOT NULL,
    gid INTEGER NOT NULL,
    links INTEGER NOT NULL,
    size INTEGER NOT NULL,
    holes INTEGER NOT NULL,
    atime INTEGER NOT NULL,
    atime_ns INTEGER NOT NULL,
    mtime INTEGER NOT NULL,
    mtime_ns INTEGER NOT NULL,
    ctime INTEGER NOT NULL,
    ctime_ns INTEGER NOT NULL,
    device INTEGER NOT NULL,
    parent INTEGER NOT NULL,
    resume INTEGER NOT NULL DEFAULT 0,
    scattered INTEGER NOT NULL DEFAULT 0,
    extents BLOB,
    target BLOB
) STRICT;

CREATE TABLE entries (
    directory INTEGER NOT NULL,
    position INTEGER NOT NULL,
    name BLOB NOT NULL,
    inode INTEGER NOT NULL,
    PRIMARY KEY (directory, position, name)
) STRICT, WITHOUT ROWID;

CREATE TABLE xattrs (
    inode INTEGER NOT NULL,
    name BLOB NOT NULL,
    value BLOB NOT NULL,
    PRIMARY KEY (inode, name)
) STRICT, WITHOUT ROWID;

CREATE TABLE orphans (
    inode INTEGER PRIMARY KEY
) STRICT;

CREATE TABLE snapshots (
    id INTEGER PRIMARY KEY,
    name BLOB UNIQUE,
    created INTEGER NOT NULL,
    files INTEGER NOT NULL,
    logical_bytes INTEGER NOT NULL
) STRICT;

CREATE TABLE runs (
    id INTEGER PRIMARY KEY,
    hash INTEGER NOT NULL,
    refs INTEGER NOT NULL,
    extents BLOB NOT NULL
) STRICT;
CREATE INDEX runs_by_hash ON runs (hash);

CREATE TABLE file_runs (
    inode INTEGER NOT NULL,
    start INTEGER NOT NULL,
    run INTEGER NOT NULL,
    checksum INTEGER NOT NULL,
    PRIMARY KEY (inode, start)
) STRICT, WITHOUT ROWID;

CREATE TABLE blocks (
    id INTEGER PRIMARY KEY,
    refs INTEGER NOT NULL,
    pack INTEGER NOT NULL,
    offset INTEGER NOT NULL,
    stamp INTEGER NOT NULL,
    size INTEGER NOT NULL,
    len INTEGER NOT NULL,
    codec INTEGER NOT NULL,
    gaps BLOB
) STRICT;
CREATE INDEX blocks_by_pack ON blocks (pack);
CREATE INDEX dead_blocks ON blocks (id) WHERE refs = 0;

CREATE TABLE chunk_lists (
    block INTEGER PRIMARY KEY,
    count INTEGER NOT NULL,
    chunks BLOB NOT NULL
) STRICT;

CREATE TABLE packs (
    id INTEGER PRIMARY KEY,
    name BLOB,
    size INTEGER NOT NULL,
    live INTEGER NOT NULL
) STRICT;
CREATE INDEX empty_packs ON packs (id) WHERE live = 0;

CREATE TABLE freed_packs (
    id INTEGER PRIMARY KEY,
    name BLOB NOT NULL
) STRICT;
