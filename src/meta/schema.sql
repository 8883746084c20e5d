-- The database of a store, as format 2 has it; migration/format-3.sql adds the rest. docs/format.md describes the blobs.
--
-- An epoch ends with a snapshot, and has that snapshot's id; the present one is `next_snapshot`. A row of
-- inodes, entries, xattrs or file_runs is seen by the snapshots from `born` on. Before such a row changes,
-- it moves to the table's `old_` twin, where it is seen by those from `born` to `died`, both included.

-- It comes first, so that it lies on a page whose number is known.
CREATE TABLE totals (               -- one row, rewritten by every commit
    next_inode    INTEGER NOT NULL, -- ids are never reused
    next_block    INTEGER NOT NULL,
    next_pack     INTEGER NOT NULL,
    next_run      INTEGER NOT NULL,
    next_snapshot INTEGER NOT NULL,
    inodes        INTEGER NOT NULL, -- those with a name, outside snapshots
    files         INTEGER NOT NULL, -- the regular files among them
    logical_bytes INTEGER NOT NULL, -- the sum of their sizes
    chunks        INTEGER NOT NULL, -- the sum of chunk_lists.count
    unique_bytes  INTEGER NOT NULL, -- the sum of blocks.len, less the gaps
    live_bytes    INTEGER NOT NULL, -- the sum of packs.live
    pack_bytes    INTEGER NOT NULL, -- the sum of packs.size
    released      INTEGER NOT NULL, -- the sum of packs.released
    damaged       INTEGER NOT NULL, -- 1 from the first damage seen until a clean `check --data`
    commits       INTEGER NOT NULL DEFAULT 0,   -- counts them; it is read without SQLite too
    waiting       INTEGER NOT NULL DEFAULT 0,   -- the sum of packs.waiting
    parity_bytes  INTEGER NOT NULL DEFAULT 0,   -- the sum of packs.parity
    mended_packs  INTEGER NOT NULL DEFAULT 0,   -- how often parity has made up for a pack's damage
    scrub_began   INTEGER NOT NULL DEFAULT 0,   -- seconds since 1970; the next scrub is due from then on
    scrub_ended   INTEGER NOT NULL DEFAULT 0,   -- 0 if none has
    scrub_next    INTEGER NOT NULL DEFAULT 0    -- the pack that a scrub goes on with; 0 if none is under way
) STRICT;

CREATE TABLE settings (             -- fixed by `init`
    name  TEXT PRIMARY KEY,
    value ANY NOT NULL
) STRICT, WITHOUT ROWID;

CREATE TABLE inodes (
    id        INTEGER PRIMARY KEY,  -- below 2^40; in a snapshot, st_ino is its id << 40 | this
    mode      INTEGER NOT NULL,     -- type and permissions, as in st_mode
    uid       INTEGER NOT NULL,
    gid       INTEGER NOT NULL,
    links     INTEGER NOT NULL,     -- entries naming it; for a directory, 2 + its subdirectories
    size      INTEGER NOT NULL,     -- no extent ends beyond it
    holes     INTEGER NOT NULL,     -- bytes never written or allocated, for st_blocks; may be too low
    atime     INTEGER NOT NULL,     -- seconds since 1970, then nanoseconds
    atime_ns  INTEGER NOT NULL,
    mtime     INTEGER NOT NULL,
    mtime_ns  INTEGER NOT NULL,
    ctime     INTEGER NOT NULL,
    ctime_ns  INTEGER NOT NULL,
    device    INTEGER NOT NULL,     -- st_rdev
    parent    INTEGER NOT NULL,     -- with `slot`, where its first entry lies; a directory's `..`
    resume    INTEGER NOT NULL DEFAULT 0,   -- a content-defined cut, the last one known
    scattered INTEGER NOT NULL DEFAULT 0,   -- 1 if some part was not cut in order from the start
    extents   BLOB,                 -- a short chunk map; then the file has no file_runs
    target    BLOB,                 -- of a symlink
    slot      INTEGER NOT NULL DEFAULT 0,   -- that entry's position >> 47
    age       INTEGER,              -- nanoseconds from its birth to its ctime; NULL if from format 1
    flags     INTEGER NOT NULL DEFAULT 0,   -- of chattr: 0x10 immutable, 0x20 append only, 0x40 no dump
    born      INTEGER NOT NULL DEFAULT 0
) STRICT;

CREATE TABLE entries (
    directory INTEGER NOT NULL,
    position  INTEGER NOT NULL,     -- keyed hash of the name: the offset that readdir resumes from
    name      BLOB NOT NULL,
    inode     INTEGER NOT NULL,
    extra     INTEGER NOT NULL DEFAULT 1,   -- 0 only if the inode's parent and slot lead here
    born      INTEGER NOT NULL DEFAULT 0,
    PRIMARY KEY (directory, position, name)
) STRICT, WITHOUT ROWID;
CREATE INDEX extra_entries ON entries (inode) WHERE extra;

CREATE TABLE xattrs (
    inode INTEGER NOT NULL,
    name  BLOB NOT NULL,
    value BLOB NOT NULL,
    born  INTEGER NOT NULL DEFAULT 0,
    PRIMARY KEY (inode, name)
) STRICT, WITHOUT ROWID;

CREATE TABLE orphans (              -- inodes without a link, kept while the kernel may use them
    inode INTEGER PRIMARY KEY,
    epoch INTEGER NOT NULL          -- in which it became one; no snapshot from then on holds its rows
) STRICT;

CREATE TABLE snapshots (
    id            INTEGER PRIMARY KEY,
    name          BLOB UNIQUE,      -- NULL once deleted, until the old rows that only it saw are gone
    created       INTEGER NOT NULL,
    files         INTEGER NOT NULL,
    logical_bytes INTEGER NOT NULL,
    next_inode    INTEGER NOT NULL, -- above all its inodes
    first_new     INTEGER NOT NULL  -- no inode below this one is in a later tree and not in this
) STRICT;

CREATE TABLE runs (                 -- a stretch of a long chunk map; equal ones are stored once
    id      INTEGER PRIMARY KEY,
    hash    INTEGER NOT NULL,       -- of extents
    refs    INTEGER NOT NULL,       -- rows of file_runs and old_file_runs naming it; never 0
    extents BLOB NOT NULL           -- counted from the start of the first
) STRICT;
CREATE INDEX runs_by_hash ON runs (hash);

CREATE TABLE file_runs (
    inode    INTEGER NOT NULL,
    start    INTEGER NOT NULL,      -- of the run's first extent; it ends before the next run starts
    run      INTEGER NOT NULL,
    checksum INTEGER NOT NULL,      -- of start and run
    born     INTEGER NOT NULL DEFAULT 0,
    PRIMARY KEY (inode, start)
) STRICT, WITHOUT ROWID;

-- The history. Each table has the columns of its twin, and then `died`. The rows of one key follow each
-- other without overlap, and any change to an inode's entries, xattrs or runs moves its own row here too.

CREATE TABLE old_inodes (
    id INTEGER NOT NULL, mode INTEGER NOT NULL, uid INTEGER NOT NULL, gid INTEGER NOT NULL,
    links INTEGER NOT NULL, size INTEGER NOT NULL, holes INTEGER NOT NULL,
    atime INTEGER NOT NULL, atime_ns INTEGER NOT NULL, mtime INTEGER NOT NULL, mtime_ns INTEGER NOT NULL,
    ctime INTEGER NOT NULL, ctime_ns INTEGER NOT NULL, device INTEGER NOT NULL, parent INTEGER NOT NULL,
    resume INTEGER NOT NULL, scattered INTEGER NOT NULL, extents BLOB, target BLOB, slot INTEGER NOT NULL,
    age INTEGER, flags INTEGER NOT NULL, born INTEGER NOT NULL, died INTEGER NOT NULL,
    PRIMARY KEY (id, died)
) STRICT, WITHOUT ROWID;
CREATE INDEX old_inodes_by_epoch ON old_inodes (died, born);

CREATE TABLE old_entries (
    directory INTEGER NOT NULL, position INTEGER NOT NULL, name BLOB NOT NULL, inode INTEGER NOT NULL,
    extra INTEGER NOT NULL, born INTEGER NOT NULL, died INTEGER NOT NULL,
    PRIMARY KEY (directory, position, name, died)
) STRICT, WITHOUT ROWID;
CREATE INDEX old_entries_by_epoch ON old_entries (died, born);
CREATE INDEX old_extra_entries ON old_entries (inode) WHERE extra;

CREATE TABLE old_xattrs (
    inode INTEGER NOT NULL, name BLOB NOT NULL, value BLOB NOT NULL,
    born INTEGER NOT NULL, died INTEGER NOT NULL,
    PRIMARY KEY (inode, name, died)
) STRICT, WITHOUT ROWID;
CREATE INDEX old_xattrs_by_epoch ON old_xattrs (died, born);

CREATE TABLE old_file_runs (
    inode INTEGER NOT NULL, start INTEGER NOT NULL, run INTEGER NOT NULL, checksum INTEGER NOT NULL,
    born INTEGER NOT NULL, died INTEGER NOT NULL,
    PRIMARY KEY (inode, start, died)
) STRICT, WITHOUT ROWID;
CREATE INDEX old_file_runs_by_epoch ON old_file_runs (died, born);

CREATE TABLE blocks (
    id     INTEGER PRIMARY KEY,
    refs   INTEGER NOT NULL DEFAULT 0,  -- summed length of its extents in runs, inodes and old_inodes; 0 is dead
    pack   INTEGER NOT NULL,        -- where its frame lies
    offset INTEGER NOT NULL,
    stamp  INTEGER NOT NULL,        -- the rest repeats the frame's head
    size   INTEGER NOT NULL,
    len    INTEGER NOT NULL,
    codec  INTEGER NOT NULL,
    gaps   BLOB,
    lead   INTEGER NOT NULL DEFAULT 0,
    level  INTEGER NOT NULL DEFAULT 0,  -- of its recompression; 0 while it waits for that, 1 if it was left as it is
    released INTEGER NOT NULL DEFAULT 0,    -- what leaving out its dead ranges would take off its size
    coverage BLOB DEFAULT x''       -- how many of those extents hold each byte; NULL if one holds each
) STRICT;
CREATE INDEX blocks_by_pack ON blocks (pack);
CREATE INDEX dead_blocks ON blocks (id) WHERE refs = 0;

CREATE TABLE chunk_lists (          -- fingerprints of the chunks whose new bytes end in the block
    block  INTEGER PRIMARY KEY,
    count  INTEGER NOT NULL,
    chunks BLOB NOT NULL            -- their extents hold no reference, so a match checks them first
) STRICT;

CREATE TABLE packs (
    id   INTEGER PRIMARY KEY,
    name BLOB,                      -- NULL for the one open pack
    size INTEGER NOT NULL,          -- bytes that were synced before the commit
    live INTEGER NOT NULL,          -- its blocks' frames, and their lines in its table
    released INTEGER NOT NULL DEFAULT 0,    -- the sum of blocks.released
    waiting  INTEGER NOT NULL DEFAULT 0,    -- the sum of blocks.size where the level is 0
    parity   INTEGER NOT NULL DEFAULT 0,    -- what follows its table
    waste INTEGER AS (CAST(1e6 * (size - parity - 20 - live + released) / max(size, 1) AS INTEGER))  -- in millionths
) STRICT;
CREATE INDEX waiting_packs ON packs (id) WHERE waiting > 0;
CREATE INDEX wasteful_packs ON packs (waste) WHERE waste > 0;
CREATE INDEX empty_packs ON packs (live) WHERE live = 0;

CREATE TABLE freed_packs (          -- the only sealed packs that may be removed
    id   INTEGER PRIMARY KEY,
    name BLOB NOT NULL
) STRICT;
