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
