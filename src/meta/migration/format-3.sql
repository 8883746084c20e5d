-- What format 3 adds to schema.sql. A new database gets it too, so all have the same schema.

-- The names of the features that the store uses, separated by spaces.
INSERT INTO settings VALUES ('features', 'journal');

-- How often a page, a part of the copy or the file `format` has been put back.
ALTER TABLE totals ADD COLUMN mended_metadata INTEGER NOT NULL DEFAULT 0;
-- The first pack that the scrub under way leaves to the next one.
ALTER TABLE totals ADD COLUMN scrub_end INTEGER NOT NULL DEFAULT 0;
-- The sum of a hash of the id and ctime of each inode that `inodes` counts. It tells a repair whether any has changed.
ALTER TABLE totals ADD COLUMN stamps INTEGER NOT NULL DEFAULT 0;

CREATE INDEX small_packs ON packs (size) WHERE name NOT NULL AND size < 4194304;

-- The purges whose bytes and names no collection has wiped yet.
ALTER TABLE totals ADD COLUMN purges INTEGER NOT NULL DEFAULT 0;

-- A dataset is a folder in the root with a series of snapshots of its own. Dataset 0 is the whole filesystem, whose
-- snapshots see the rows of all; those of any other see only its own. An inode never leaves its dataset.
CREATE TABLE datasets (
    id            INTEGER PRIMARY KEY,  -- an epoch that no snapshot has; 0 has a row only for the columns from `mode` on
    root          INTEGER NOT NULL,
    quota         INTEGER,              -- for logical_bytes
    files         INTEGER NOT NULL,     -- as in totals
    logical_bytes INTEGER NOT NULL,
    mode          INTEGER,              -- of its folder `.snapshots`; NULL until one of the three is changed
    uid           INTEGER,
    gid           INTEGER,
    role          INTEGER NOT NULL DEFAULT 0,   -- 0 writable; 1 a replica; 2 one whose live tree is between two snapshots
    lineage       INTEGER,              -- that of its source, if it has received a snapshot; odd for a whole filesystem
    setuid        INTEGER               -- whether privileged programs and devices work; NULL until that matters
) STRICT;

ALTER TABLE inodes ADD COLUMN dataset INTEGER NOT NULL DEFAULT 0;
-- That of the row's inode, or of an entry's directory, when the row died.
ALTER TABLE old_inodes ADD COLUMN dataset INTEGER NOT NULL DEFAULT 0;
ALTER TABLE old_entries ADD COLUMN dataset INTEGER NOT NULL DEFAULT 0;
ALTER TABLE old_xattrs ADD COLUMN dataset INTEGER NOT NULL DEFAULT 0;
ALTER TABLE old_file_runs ADD COLUMN dataset INTEGER NOT NULL DEFAULT 0;

-- Unless it is 0, the snapshot's name starts with this number and a slash.
ALTER TABLE snapshots ADD COLUMN dataset INTEGER NOT NULL DEFAULT 0;
ALTER TABLE snapshots ADD COLUMN root INTEGER NOT NULL DEFAULT 1;
ALTER TABLE snapshots ADD COLUMN held INTEGER NOT NULL DEFAULT 0;
-- 1 if `created` is a time in the past that the user has given.
ALTER TABLE snapshots ADD COLUMN backdated INTEGER NOT NULL DEFAULT 0;
-- What st_ino has in its high bits, if not the id.
ALTER TABLE snapshots ADD COLUMN alias INTEGER;
-- A snapshot with an empty name is a pin: it holds the source of a clone still, and nothing lists it. That clone is
-- made in a draft: an orphan that is its own parent. Both are removed before any other snapshot is taken.
-- Random, and the same in each store that has the snapshot. NULL if from an older format.
ALTER TABLE snapshots ADD COLUMN tag INTEGER;
-- Random again after each purge or repair that may have changed the snapshot.
ALTER TABLE snapshots ADD COLUMN revision INTEGER NOT NULL DEFAULT 0;
-- Its place in its series, in each store that has it. NULL for its id.
ALTER TABLE snapshots ADD COLUMN sequence INTEGER;
ALTER TABLE snapshots ADD COLUMN received INTEGER NOT NULL DEFAULT 0;
CREATE INDEX snapshots_by_dataset ON snapshots (dataset);

-- Where the bytes of other stores' blocks have been put here.
CREATE TABLE received (
    scope   INTEGER NOT NULL,           -- the dataset that the sender was confined to, or -1
    origin  INTEGER NOT NULL,           -- a hash of that store's secret and of the block's stamp
    block   INTEGER NOT NULL,           -- its id there
    extents BLOB NOT NULL,              -- as if the block were a file; they hold no reference
    PRIMARY KEY (scope, origin, block)
) STRICT, WITHOUT ROWID;
