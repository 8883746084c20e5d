-- Makes a database of format 1 look like ours to a connection that only reads. A temporary view hides
-- the table of the same name. Each snapshot is a copy of the live rows, with its id in their inode
-- numbers, so there is no history.

CREATE TEMP VIEW inodes AS SELECT *, 0 AS slot, NULL AS age, 0 AS flags, 0 AS born, 0 AS dataset FROM main.inodes;
CREATE TEMP VIEW entries AS SELECT *, 1 AS extra, 0 AS born FROM main.entries;
CREATE TEMP VIEW xattrs AS SELECT *, 0 AS born FROM main.xattrs;
CREATE TEMP VIEW file_runs AS SELECT *, 0 AS born FROM main.file_runs;
CREATE TEMP VIEW orphans AS SELECT *, 0 AS epoch FROM main.orphans;
CREATE TEMP VIEW snapshots AS SELECT *, 0 AS next_inode, 0 AS first_new,
    0 AS dataset, 1 AS root, 0 AS held, 0 AS backdated, NULL AS alias,
    NULL AS tag, 0 AS revision, NULL AS sequence, 0 AS received FROM main.snapshots;
CREATE TEMP VIEW blocks AS SELECT *, 0 AS lead, 1 AS level, 0 AS released, x'ff' AS coverage FROM main.blocks;
CREATE TEMP VIEW packs AS SELECT *, 0 AS released, 0 AS waiting, 0 AS parity, 0 AS waste FROM main.packs;

CREATE TEMP VIEW old_inodes AS SELECT *, 0 AS died FROM temp.inodes WHERE 0;
CREATE TEMP VIEW old_entries AS SELECT *, 0 AS died, 0 AS dataset FROM temp.entries WHERE 0;
CREATE TEMP VIEW old_xattrs AS SELECT *, 0 AS died, 0 AS dataset FROM temp.xattrs WHERE 0;
CREATE TEMP VIEW old_file_runs AS SELECT *, 0 AS died, 0 AS dataset FROM temp.file_runs WHERE 0;
CREATE TEMP VIEW datasets (id, root, quota, files, logical_bytes, mode, uid, gid, role, lineage, setuid) AS
    SELECT 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0 WHERE 0;
