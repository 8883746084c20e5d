-- Makes a database of format 2 look like ours, until it is migrated. A temporary view hides the table of the same name.

CREATE TEMP VIEW inodes AS SELECT *, 0 AS dataset FROM main.inodes;
CREATE TEMP VIEW old_inodes AS SELECT *, 0 AS dataset FROM main.old_inodes;
CREATE TEMP VIEW old_entries AS SELECT *, 0 AS dataset FROM main.old_entries;
CREATE TEMP VIEW old_xattrs AS SELECT *, 0 AS dataset FROM main.old_xattrs;
CREATE TEMP VIEW old_file_runs AS SELECT *, 0 AS dataset FROM main.old_file_runs;
CREATE TEMP VIEW snapshots AS SELECT *, 0 AS dataset, 1 AS root, 0 AS held, 0 AS backdated, NULL AS alias,
    NULL AS tag, 0 AS revision, NULL AS sequence, 0 AS received FROM main.snapshots;
CREATE TEMP VIEW datasets (id, root, quota, files, logical_bytes, mode, uid, gid, role, lineage, setuid) AS
    SELECT 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0 WHERE 0;
