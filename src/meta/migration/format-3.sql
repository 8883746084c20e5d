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
    id            INTEGER PRIMARY KEY,  -- an epoch that no snapshot has; 0 has a row only for the last three columns
    root          INTEGER NOT NULL,
    quota         INTEGER,              -- for logical_bytes
    files         INTEGER NOT NULL,     -- as in totals
    logical_bytes INTEGER NOT NULL,
    mode          INTEGER,              -- of its folder `.snapshots`; NULL until one of the three is changed
    uid           INTEGER,
    gid           INTEGER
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
CREATE INDEX snapshots_by_dataset ON snapshots (dataset);
