//! Holds the database to the invariants of `schema.sql`, and restores those that can be derived.
//!
//! Each rule is a query for what breaks it and a statement that mends what the query found, so a
//! check and a repair cannot disagree. Working sets lie in temporary tables, which spill to disk.

mod datasets;
mod history;
mod maps;
mod names;
mod placements;
mod sums;

use rusqlite::{Params, ToSql};

use super::{Ino, Meta};
use crate::error::{Error, Result};
use crate::escape;
use crate::progress::Progress;

const EXAMPLES: u32 = 5;
/// One mend can call for another, but not without end.
const MAX_PASSES: usize = 8;

const WORKSPACE: &str = "
    -- What breaks the rule at hand, and what its mend needs to know.
    CREATE TEMP TABLE found (id INTEGER, value INTEGER, name BLOB);
    CREATE INDEX found_by_id ON found (id);
    -- How many entries name each inode, and the directory of one of them.
    CREATE TEMP TABLE names (inode INTEGER PRIMARY KEY, count INTEGER, directory INTEGER);
    -- The inodes that can be reached from the root of a dataset.
    CREATE TEMP TABLE members (inode INTEGER PRIMARY KEY, dataset INTEGER);
    -- How much of a file each readable run covers.
    CREATE TEMP TABLE spans (run INTEGER PRIMARY KEY, len INTEGER);
    -- The summed length of the extents in each block, how far into it they reach, and their coverage.
    CREATE TEMP TABLE used (block INTEGER PRIMARY KEY, bytes INTEGER, stop INTEGER, covered BLOB);
    -- The trees whose rows lie in the live tables: in format 1, the snapshots too, unless they are deleted.
    CREATE TEMP VIEW trees (id) AS SELECT 0 UNION SELECT id FROM snapshots WHERE name NOT NULL AND $FORMAT = 1;";

const REMOVE_ENTRIES: &str =
    "DELETE FROM entries WHERE (directory, position, name) IN (SELECT id, value, name FROM found)";

const CLEAR_WORKSPACE: &str = "DROP TABLE found; DROP TABLE names; DROP TABLE members; DROP TABLE spans; DROP TABLE used; DROP VIEW trees";

#[derive(Debug, Default)]
pub struct Audit {
    /// A line for each rule that is broken.
    pub faults: Vec<String>,
    /// Collection would act on wrong reference counts.
    pub is_miscounted: bool,
    /// Something is wrong beyond fingerprints, which only save space.
    pub misses_rows: bool,
    /// Some file has bytes that cannot be read.
    pub has_losses: bool,
}

struct Auditor<'a> {
    meta: &'a mut Meta,
    mending: bool,
    progress: &'a Progress,
    audit: Audit,
}

impl Meta {
    /// Fails unless every page is intact and well-formed, and every index agrees with its table. For a view.
    pub fn verify_integrity(&self, progress: &Progress) -> Result<()> {
        self.verify_checksums(0..u32::MAX, progress)?;
        progress.begin("checking the database", 0);
        self.verify("PRAGMA main.integrity_check(1)")
    }

    /// For a view. It changes nothing.
    pub fn audit(&mut self, progress: &Progress) -> Result<Audit> {
        self.run_audit(false, progress)
    }

    /// Mends every fault, and lists those that there were. Nothing else may be using the database.
    pub fn mend(&mut self, progress: &Progress) -> Result<Vec<String>> {
        self.begin()?;
        let mut mended = Vec::new();
        for _ in 0..MAX_PASSES {
            match self.run_audit(true, progress)?.faults {
                faults if faults.is_empty() => return Ok(mended),
                faults => mended.extend(faults),
            }
        }
        Err(Error::Refused(format!(
            "the database cannot be mended ({}); move meta.db out of the store, and repair it from its copy",
            mended.pop().unwrap_or_default()
        )))
    }

    fn run_audit(&mut self, mending: bool, progress: &Progress) -> Result<Audit> {
        let workspace = WORKSPACE.replace("$FORMAT", &(self.format as u32).to_string());
        self.connection.execute_batch(&format!("PRAGMA temp_store = FILE; {workspace}"))?;
        self.is_auditing = true;
        let mut auditor = Auditor { meta: self, mending, progress, audit: Audit::default() };
        progress.begin("checking names", 0);
        auditor.inodes()?;
        auditor.next_ids()?;
        auditor.entries()?;
        auditor.borders()?;
        auditor.tree()?;
        auditor.history()?;
        progress.begin("checking chunk maps", 0);
        auditor.pack_records()?;
        auditor.maps()?;
        auditor.blocks()?;
        progress.begin("checking totals", 0);
        auditor.sums()?;
        auditor.audit.misses_rows = !auditor.audit.faults.is_empty();
        auditor.chunk_lists()?;
        let audit = auditor.audit;
        self.is_auditing = false;
        self.connection.execute_batch(CLEAR_WORKSPACE)?;
        Ok(audit)
    }
}

/// Spells out the constants that the rules use.
fn expand(sql: &str) -> String {
    let constants = [
        ("$BITS", u64::from(Ino::BITS)),
        ("$NUMBER", (1 << Ino::BITS) - 1),
        ("$SLOT", super::entries::SLOT_SHIFT.into()),
        ("$MAX_SIZE", super::extent::MAX_FILE_SIZE),
        ("$KIND", libc::S_IFMT.into()),
        ("$DIRECTORY", libc::S_IFDIR.into()),
        ("$FILE", libc::S_IFREG.into()),
        ("$SYMLINK", libc::S_IFLNK.into()),
        ("$PACK_ENTRY", crate::store::pack::ENTRY as u64),
    ];
    constants.iter().fold(sql.to_owned(), |sql, (name, value)| sql.replace(name, &value.to_string()))
}

impl Auditor<'_> {
    fn run(&mut self, sql: &str) -> Result<()> {
        self.progress.advance(0)?;
        // The rules read and write the table of inodes itself.
        self.meta.write_deferred()?;
        Ok(self.meta.connection.execute_batch(&expand(sql))?)
    }

    /// Writes a row of the workspace, which a view may do too.
    fn note(&self, sql: &str, parameters: impl Params) -> Result<()> {
        Ok(self.meta.connection.prepare_cached(sql)?.execute(parameters).map(drop)?)
    }

    /// Adds to `found` a row that breaks the rule at hand.
    fn found(&self, id: impl ToSql, value: impl ToSql) -> Result<()> {
        self.note("INSERT INTO found VALUES (?, ?, NULL)", (id, value))
    }

    /// `find` selects the columns of `found`. True if the rule is broken.
    fn rule(&mut self, fault: &str, find: &str, mend: &str) -> Result<bool> {
        self.run(&format!("INSERT INTO found {find}"))?;
        self.judge(fault, |auditor| auditor.run(mend))
    }

    /// Reports what is in `found`, mends it if this is a repair, and forgets it. True if there was any.
    fn judge(&mut self, fault: &str, mend: impl FnOnce(&mut Self) -> Result<()>) -> Result<bool> {
        let count: u64 = self.meta.value("SELECT count(*) FROM found", [])?.unwrap_or(0);
        if count == 0 {
            return Ok(false);
        }
        let examples = self.meta.rows("SELECT id, name FROM found LIMIT ?", [EXAMPLES], |row| {
            let (id, name): (i64, Option<Vec<u8>>) = row.try_into()?;
            Ok(name.map_or(id.to_string(), |name| format!("`{}` in {id}", escape::name(&name))))
        })?;
        let more = count - examples.len() as u64;
        let more = if more > 0 { format!(" and {more} more") } else { String::new() };
        self.audit.faults.push(format!("{fault}: {}{more}", examples.join(", ")));
        if self.mending {
            mend(self)?;
        }
        self.run("DELETE FROM found").map(|()| true)
    }

    /// Calls `mend` with the id and value of each row of `found`.
    fn each_found(&mut self, mut mend: impl FnMut(&mut Meta, u64, u64) -> Result<()>) -> Result<()> {
        let sql = "SELECT rowid, id, coalesce(value, 0) FROM found WHERE rowid > ? ORDER BY rowid LIMIT 1";
        let mut after = 0i64;
        while let Some((row, id, value)) = self.meta.tuple::<(_, _, i64)>(sql, [after])? {
            mend(self.meta, id, value as u64)?;
            after = row;
        }
        Ok(())
    }
}
