-- Puts the dataset first in the indexes of the history. A new database has this from the start, and a migrated one
-- gets it with its first dataset. In this order each new index takes the old one's root page.

CREATE INDEX old_inodes_by_dataset ON old_inodes (dataset, died, born);
DROP INDEX old_inodes_by_epoch;
CREATE INDEX old_entries_by_dataset ON old_entries (dataset, died, born);
DROP INDEX old_entries_by_epoch;
CREATE INDEX old_xattrs_by_dataset ON old_xattrs (dataset, died, born);
DROP INDEX old_xattrs_by_epoch;
CREATE INDEX old_file_runs_by_dataset ON old_file_runs (dataset, died, born);
DROP INDEX old_file_runs_by_epoch;
