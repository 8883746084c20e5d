//! Makes up for the lost rows of names, inodes and chunk maps.
//!
//! A row of the copy may be out of date, so it is taken only where nothing speaks against it. A missing row of a chunk
//! map would read as a hole, so each place where one may have been gets a row that names no run. The audit makes those
//! give errors.

use std::ops::{Range, RangeInclusive};

use rangemap::RangeInclusiveSet;
use rusqlite::{Connection, OptionalExtension, Params, params};

use super::LostRows;
use super::rows::Gap;
use crate::error::Result;
use crate::meta::entries::SLOT_SHIFT;
use crate::meta::extent::{self, Edit, Extent};
use crate::meta::runs::{Placement, RunId};
use crate::meta::{Ino, Meta};
use crate::progress::Progress;
use crate::store::Format;

/// The epoch in which a live row dies.
const NEVER: i64 = 1 << 62;

/// An inode's row, live or old.
#[derive(Clone, Copy)]
struct Version {
    ino: i64,
    born: i64,
    died: i64,
    size: u64,
    ctime: (i64, i64),
}

struct Restorer<'a> {
    new: &'a Connection,
    has_history: bool,
    gaps: &'a LostRows,
    copy_gaps: &'a LostRows,
}

/// It lists in the table `doubtful` the versions that the copy may have had in an older form.
pub(super) fn fill(
    new: &Connection,
    gaps: &LostRows,
    copy_gaps: &LostRows,
    format: Format,
    progress: &Progress,
) -> Result<()> {
    let restorer = Restorer { new, has_history: format > Format::One, gaps, copy_gaps };
    restorer.make_views()?;
    new.execute_batch(
        "CREATE TEMP TABLE doubtful (ino INTEGER, born INTEGER, died INTEGER, PRIMARY KEY (ino, died))",
    )?;
    restorer.entries()?;
    let lost_inodes = firsts(gaps, ["inodes", "old_inodes"]);
    restorer.note_names(&lost_inodes)?;
    for range in lost_inodes.iter() {
        each_number(new, "SELECT min(inode) FROM named WHERE inode BETWEEN ? AND ?", range, |ino| {
            restorer.inode(ino).and_then(|()| progress.advance(1))
        })?;
    }
    for range in firsts(gaps, ["file_runs", "old_file_runs"]).iter() {
        each_number(new, "SELECT min(id) FROM all_inodes WHERE id BETWEEN ? AND ?", range, |ino| {
            for file in restorer.files(ino)? {
                let sql = "SELECT 1 FROM doubtful WHERE (ino, died) = (?, ?)";
                restorer.chunk_map(file, restorer.exists(sql, [file.ino, file.died])?)?;
            }
            progress.advance(1)
        })?;
    }
    restorer.xattrs()
}

/// Makes each file that [`fill`] has taken from the copy give errors wherever it may have changed since. What a short
/// chunk map was goes to the table `old_forms`. Gives the inodes that are in doubt, which no live one is if the live
/// tree `is_unchanged` where it was lost.
pub(super) fn doubt(new: &Connection, format: Format, is_unchanged: bool) -> Result<RangeInclusiveSet<u64>> {
    let (has_history, gaps) = (format > Format::One, &LostRows::default());
    let (restorer, mut outdated) =
        (Restorer { new, has_history, gaps, copy_gaps: gaps }, RangeInclusiveSet::new());
    if is_unchanged {
        new.execute("DELETE FROM doubtful WHERE ino IN (SELECT ino FROM doubtful WHERE died = ?)", [NEVER])?;
    }
    new.execute_batch("CREATE TABLE old_forms (ino INTEGER PRIMARY KEY, size INTEGER, extents BLOB)")?;
    let mut doubtful = new.prepare("SELECT ino, born, died FROM doubtful")?;
    for version in doubtful.query_map([], |row| row.try_into())? {
        let (ino, born, died) = version?;
        outdated.insert(ino as u64..=ino as u64);
        let (table, row) = restorer.row_of(ino, born, died);
        new.execute_batch(&format!(
            "INSERT OR IGNORE INTO old_forms SELECT id, size, extents FROM {table} WHERE {row} AND extents NOT NULL;
             UPDATE {table} SET extents = x'00' WHERE {row} AND extents NOT NULL"
        ))?;
        if let Some(file) = restorer.files(ino)?.into_iter().find(|file| file.died == died) {
            restorer.doubt_end(file, &restorer.placements("all_file_runs", ino, died)?)?;
        }
    }
    Ok(outdated)
}

impl Meta {
    /// Offers in `lost+found` what the copy had of the files that a salvage could not vouch for. Gives their number.
    pub fn offer_old_forms(&mut self) -> Result<u64> {
        if !self.connection.table_exists(None, "old_forms")? {
            return Ok(0);
        }
        let (mut after, mut offered) = (Ino(0), 0);
        let sql = "SELECT ino, size, extents FROM old_forms WHERE ino > ? ORDER BY ino LIMIT 1";
        while let Some((ino, size, packed)) = self.tuple::<(Ino, u64, Vec<u8>)>(sql, [after])? {
            after = ino;
            let extents = extent::decode(&packed).unwrap_or_default();
            let is_held = |it: &Extent| {
                self.block(it.block)
                    .is_ok_and(|block| block.is_some_and(|block| block.head.holds(it.in_block())))
            };
            if extents.last().is_some_and(|last| last.end() <= size) && extents.iter().all(is_held) {
                let mut file = self.add_lost_file(&format!("#{}.old", ino.0))?;
                self.splice(file.ino, &[Edit { range: 0..size, extents }])?;
                file.size = size;
                self.save(&mut file)?;
                offered += 1;
            }
        }
        self.write_refs()?;
        self.begin()?;
        Ok(self.connection.execute_batch("DROP TABLE old_forms").map(|()| offered)?)
    }
}

/// The first columns of the keys that may be lost from these tables.
fn firsts(gaps: &LostRows, tables: [&str; 2]) -> RangeInclusiveSet<i64> {
    let ranges = tables.into_iter().flat_map(|table| gaps.of(table)).map(Gap::firsts);
    // The set has to be able to look one beyond each end.
    ranges
        .map(|it| *it.start().max(&0)..=*it.end().min(&(i64::MAX - 1)))
        .filter(|it| !it.is_empty())
        .collect()
}

/// `sql` gives the lowest number in a range.
fn each_number(
    new: &Connection,
    sql: &str,
    range: &RangeInclusive<i64>,
    mut visit: impl FnMut(i64) -> Result<()>,
) -> Result<()> {
    let mut from = *range.start();
    while let Some(number) = new.prepare_cached(sql)?.query_row([from, *range.end()], |row| row.get(0))? {
        visit(number)?;
        from = number + 1;
    }
    Ok(())
}

impl Restorer<'_> {
    /// `all_inodes` and its kin have the live rows and the old ones, each with `born` and `died`.
    fn make_views(&self) -> Result<()> {
        for table in ["inodes", "entries", "file_runs", "copy_inodes", "copy_file_runs"] {
            let old =
                table.strip_prefix("copy_").map_or(format!("old_{table}"), |it| format!("copy_old_{it}"));
            let columns = self.columns_without_born(table)?;
            let rows = match self.has_history {
                true => format!(
                    "SELECT {columns}, born, {NEVER} AS died FROM {table} UNION ALL SELECT {columns}, born, died FROM {old}"
                ),
                false => format!("SELECT *, 0 AS born, {NEVER} AS died FROM {table}"),
            };
            self.new.execute_batch(&format!("CREATE TEMP VIEW all_{table} AS {rows}"))?;
        }
        Ok(())
    }

    fn columns_without_born(&self, table: &str) -> Result<String> {
        let columns = super::rows::columns(self.new, table)?;
        Ok(Vec::from_iter(columns.into_iter().filter(|it| it != "born")).join(", "))
    }

    /// A name comes back if its inode misses one, and it cannot have gone to another since.
    fn entries(&self) -> Result<()> {
        let gaps = self.gaps.of("entries");
        if gaps.is_empty() {
            return Ok(());
        }
        self.new.execute_batch(
            "CREATE TEMP TABLE counts (inode INTEGER PRIMARY KEY, count INTEGER);
             INSERT INTO counts SELECT inode, count(*) FROM entries GROUP BY inode;
             CREATE TEMP TABLE lost (first INTEGER, last INTEGER)",
        )?;
        for range in self.gaps.of("inodes").iter().map(Gap::firsts) {
            self.new.execute("INSERT INTO lost VALUES (?, ?)", range.into_inner())?;
        }
        let is_unchanged = |ino: &str| {
            format!(
                "EXISTS (SELECT 1 FROM inodes JOIN copy_inodes USING (id, ctime, ctime_ns) WHERE id = {ino})"
            )
        };
        let is_folder = format!("mode & {} = {}", libc::S_IFMT, libc::S_IFDIR);
        let mut leads_back = [is_unchanged("it.inode"), is_unchanged("it.directory")].join(" OR ");
        if self.has_history {
            // Only a folder cannot have had another name meanwhile.
            leads_back +=
                &format!(" OR {is_folder} AND (parent, slot) = (it.directory, it.position >> {SLOT_SHIFT})");
        }
        let misses_name = format!(
            "iif({is_folder}, min(links, 1), links) > coalesce((SELECT count FROM counts WHERE inode = id), 0)"
        );
        let condition = format!(
            "coalesce((SELECT {misses_name} AND ({leads_back}) FROM inodes WHERE id = it.inode),
                      (SELECT {misses_name} FROM copy_inodes WHERE id = it.inode
                       AND EXISTS (SELECT 1 FROM lost WHERE id BETWEEN first AND last)))"
        );
        gaps.iter().try_for_each(|gap| gap.fill(self.new, "entries", &condition))
    }

    /// Lists the epochs in which these inodes must exist, since they have a name or a run, or are a root.
    fn note_names(&self, inodes: &RangeInclusiveSet<i64>) -> Result<()> {
        self.new.execute_batch(&format!(
            "CREATE TEMP TABLE named (inode INTEGER, born INTEGER, died INTEGER);
             CREATE INDEX named_by_inode ON named (inode);
             INSERT INTO named VALUES (1, 0, {NEVER})"
        ))?;
        let sql = "INSERT INTO named SELECT * FROM (SELECT inode, born, died FROM all_entries
                       UNION ALL SELECT DISTINCT inode, born, died FROM all_file_runs)
                   WHERE inode BETWEEN ? AND ? AND born BETWEEN 0 AND died AND died <= ?";
        let span = inodes.first().zip(inodes.last());
        span.map_or(Ok(0), |(first, last)| self.new.execute(sql, [first.start(), last.end(), &NEVER]))?;
        Ok(())
    }

    fn epochs(&self, sql: &str, ino: i64) -> Result<Vec<RangeInclusive<i64>>> {
        let mut statement = self.new.prepare_cached(sql)?;
        let epochs = statement.query_map([ino], |row| Ok(row.get(0)?..=row.get::<_, i64>(1)?.min(NEVER)))?;
        Ok(epochs
            .filter(|epochs| !epochs.as_ref().is_ok_and(|it| it.is_empty()))
            .collect::<Result<_, _>>()?)
    }

    /// Gives an inode a row for each tree that names it: the copy's, or else one that only gives errors.
    fn inode(&self, ino: i64) -> Result<()> {
        let mut lacking =
            RangeInclusiveSet::from_iter(self.epochs("SELECT born, died FROM named WHERE inode = ?", ino)?);
        self.epochs("SELECT max(born, 0), died FROM all_inodes WHERE id = ?", ino)?
            .into_iter()
            .for_each(|it| lacking.remove(it));
        for known in self.epochs("SELECT max(born, 0), died FROM all_copy_inodes WHERE id = ?", ino)? {
            let overlaps = lacking
                .overlapping(&known)
                .map(|it| *it.start().max(known.start())..=*it.end().min(known.end()));
            let overlaps = Vec::from_iter(overlaps);
            overlaps.iter().for_each(|epochs| lacking.remove(epochs.clone()));
            let overlaps = if *known.end() == NEVER { self.by_tree(ino, overlaps)? } else { overlaps };
            for epochs in self.up_to_last_tree(overlaps)? {
                let from = format!("FROM all_copy_inodes WHERE id = {ino} AND died = {}", known.end());
                let columns = self.columns_without_born("inodes")?;
                // What a snapshot had when the copy was made can never have changed.
                let sql = "SELECT 1 FROM copy_totals WHERE next_snapshot > ?";
                let may_be_old =
                    *known.end() == NEVER && !(self.has_history && self.exists(sql, [epochs.end()])?);
                self.add_version(ino, &epochs, (&columns, &columns, &from), may_be_old)?;
                if may_be_old {
                    self.new.execute(
                        "INSERT INTO doubtful VALUES (?, ?, ?)",
                        [&ino, epochs.start(), epochs.end()],
                    )?;
                }
            }
        }
        for epochs in self.up_to_last_tree(self.by_tree(ino, Vec::from_iter(lacking))?)? {
            let is_folder =
                ino == 1 || self.exists("SELECT 1 FROM all_entries WHERE directory = ?", [ino])?;
            let (mode, links, size) =
                if is_folder { (libc::S_IFDIR | 0o700, 2, 0) } else { (libc::S_IFREG | 0o600, 1, 1) };
            let (uid, gid) = (rustix::process::geteuid().as_raw(), rustix::process::getegid().as_raw());
            let mut columns =
                "id, mode, uid, gid, links, size, holes, atime, atime_ns, mtime, mtime_ns, ctime, ctime_ns,
                 device, parent, resume, scattered"
                    .to_owned();
            let mut values =
                format!("{ino}, {mode}, {uid}, {gid}, {links}, {size}, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0");
            if self.has_history {
                (columns, values) = (columns + ", slot, flags", values + ", 0, 0");
            }
            self.add_version(ino, &epochs, (&columns, &values, ""), true)?;
        }
        Ok(())
    }

    /// Splits epochs so that each tree has its own, if the inode may have had another form in each.
    fn by_tree(&self, ino: i64, spans: Vec<RangeInclusive<i64>>) -> Result<Vec<RangeInclusive<i64>>> {
        if !self.gaps.of("old_inodes").iter().any(|gap| gap.firsts().contains(&ino)) {
            return Ok(spans);
        }
        let mut snapshots =
            self.new.prepare_cached("SELECT id FROM snapshots WHERE id BETWEEN ? AND ? ORDER BY id")?;
        let mut split = Vec::new();
        for (mut born, died) in spans.into_iter().map(RangeInclusive::into_inner) {
            for id in snapshots.query_map([born, died.min(NEVER - 1)], |row| row.get(0))? {
                let id = id?;
                split.push(born..=id);
                born = id + 1;
            }
            split.extend((died == NEVER).then_some(born..=NEVER));
        }
        Ok(split)
    }

    /// Ends each span with the last tree in it, and leaves out those that have none.
    fn up_to_last_tree(&self, spans: Vec<RangeInclusive<i64>>) -> Result<Vec<RangeInclusive<i64>>> {
        let mut last = self.new.prepare_cached("SELECT max(id) FROM snapshots WHERE id BETWEEN ? AND ?")?;
        let mut seen = Vec::new();
        for (born, died) in spans.into_iter().map(RangeInclusive::into_inner) {
            let end =
                if died == NEVER { Some(NEVER) } else { last.query_row([born, died], |row| row.get(0))? };
            seen.extend(end.map(|end| born..=end));
        }
        Ok(seen)
    }

    fn exists(&self, sql: &str, parameters: impl Params) -> Result<bool> {
        Ok(self.new.prepare_cached(sql)?.exists(parameters)?)
    }

    /// Adds the row that selects these values. If it `may_be_old`, its chunk map is in doubt.
    fn add_version(
        &self,
        ino: i64,
        epochs: &RangeInclusive<i64>,
        (columns, values, from): (&str, &str, &str),
        may_be_old: bool,
    ) -> Result<()> {
        let (born, died) = epochs.clone().into_inner();
        self.insert("inodes", (columns, values, from), born, died)?;
        let has_grown = "UPDATE inodes SET extents = NULL WHERE id = ?1 AND EXISTS (SELECT 1 FROM file_runs WHERE inode = ?1)";
        if died == NEVER {
            self.new.execute(has_grown, [ino])?;
        }
        let file = self.files(ino)?.into_iter().find(|file| file.died == died);
        file.map_or(Ok(()), |file| self.chunk_map(file, may_be_old))
    }

    /// Into a table or its history.
    fn insert(
        &self,
        table: &str,
        (columns, values, from): (&str, &str, &str),
        born: i64,
        died: i64,
    ) -> Result<()> {
        let sql = match (self.has_history, died) {
            (false, _) => format!("INTO {table} ({columns}) SELECT {values} {from}"),
            (true, NEVER) => format!("INTO {table} ({columns}, born) SELECT {values}, {born} {from}"),
            (true, _) => {
                format!("INTO old_{table} ({columns}, born, died) SELECT {values}, {born}, {died} {from}")
            }
        };
        Ok(self.new.execute(&format!("INSERT OR IGNORE {sql}"), []).map(drop)?)
    }

    /// The rows in which an inode is a file whose chunk map would lie in runs.
    fn files(&self, ino: i64) -> Result<Vec<Version>> {
        let sql = "SELECT born, died, size, ctime, ctime_ns FROM all_inodes
                   WHERE id = ? AND mode & ? = ? AND extents IS NULL AND size >= 0";
        let mut statement = self.new.prepare_cached(sql)?;
        let versions = statement.query_map(params![ino, libc::S_IFMT, libc::S_IFREG], |row| {
            let (born, died, size, seconds, nanoseconds) = row.try_into()?;
            Ok(Version { ino, born, died, size, ctime: (seconds, nanoseconds) })
        })?;
        Ok(versions.collect::<Result<_, _>>()?)
    }

    fn placements(&self, view: &str, ino: i64, epoch: i64) -> Result<Vec<Placement>> {
        let sql = format!(
            "SELECT start, run FROM {view} WHERE inode = ? AND ? BETWEEN born AND died AND start >= 0 ORDER BY start"
        );
        let mut statement = self.new.prepare_cached(&sql)?;
        let rows = statement
            .query_map([ino, epoch], |row| Ok(Placement { start: row.get(0)?, run: row.get(1)? }))?;
        Ok(rows.collect::<Result<_, _>>()?)
    }

    /// The file's chunk map as the copy has it, if the file has not changed since and the copy has it whole.
    fn copied_map(&self, file: Version) -> Result<Option<Vec<Placement>>> {
        let sql = "SELECT died FROM all_copy_inodes
                   WHERE (id, size, ctime, ctime_ns) = (?, ?, ?, ?) AND extents IS NULL AND born <= ? ORDER BY died DESC";
        let row = params![file.ino, file.size, file.ctime.0, file.ctime.1, file.died];
        let died: Option<i64> = self.new.prepare_cached(sql)?.query_row(row, |row| row.get(0)).optional()?;
        let is_whole = !firsts(self.copy_gaps, ["file_runs", "old_file_runs"]).contains(&file.ino);
        died.filter(|_| is_whole)
            .map(|died| self.placements("all_copy_file_runs", file.ino, died))
            .transpose()
    }

    /// The offsets at which lost rows may have started runs of this file.
    fn lost_starts(&self, file: Version) -> Vec<Range<u64>> {
        let old = if file.died == NEVER { &[] } else { self.gaps.of("old_file_runs") };
        let gaps = self.gaps.of("file_runs").iter().chain(old).filter(|gap| gap.firsts().contains(&file.ino));
        let start = |(ino, start): (i64, i64), otherwise| {
            if ino == file.ino { start.max(0) as u64 } else { otherwise }
        };
        gaps.map(|gap| start(gap.after, 0)..start(gap.before, u64::MAX).saturating_add(1)).collect()
    }

    /// Completes a chunk map from the copy, or else marks where it may lack runs. If its inode `may_be_old`, it cannot
    /// show that the file is unchanged.
    fn chunk_map(&self, file: Version, may_be_old: bool) -> Result<()> {
        let (left, lost) = (self.placements("all_file_runs", file.ino, file.died)?, self.lost_starts(file));
        if let Some(copied) = self.copied_map(file)? {
            let has = |map: &[Placement], place: &Placement| {
                map.binary_search_by_key(&place.start, |it| it.start).is_ok_and(|at| map[at] == *place)
            };
            let missing = Vec::from_iter(copied.iter().filter(|place| !has(&left, place)));
            let is_lost =
                |place: &&Placement| !may_be_old && lost.iter().any(|starts| starts.contains(&place.start));
            if left.iter().all(|place| has(&copied, place)) && missing.iter().all(is_lost) {
                return missing.into_iter().try_for_each(|place| self.place(file, *place));
            }
        }
        let (mut holes, mut end) = (Vec::new(), Some(0));
        for place in &left {
            holes.extend(end.map(|end| end..place.start));
            end = self.end_of(*place)?;
        }
        holes.extend(end.map(|end| end..file.size));
        for hole in
            holes.iter().filter(|hole| lost.iter().any(|it| it.start.max(hole.start) < it.end.min(hole.end)))
        {
            self.place(file, Placement { start: hole.start, run: RunId(0) })?;
        }
        if may_be_old { self.doubt_end(file, &left) } else { Ok(()) }
    }

    /// For a file whose size may be wrong: however far it is read, an error comes before its end.
    fn doubt_end(&self, file: Version, map: &[Placement]) -> Result<()> {
        // A last run that cannot be read will do.
        let start =
            map.last().map_or(Ok(0), |last| self.end_of(*last).map(|end| end.unwrap_or(last.start)))?;
        let (table, row) = self.row_of(file.ino, file.born, file.died);
        let size = start.min(extent::MAX_FILE_SIZE - 1) + 1;
        self.new.execute(&format!("UPDATE {table} SET size = max(size, ?) WHERE {row}"), [size])?;
        self.place(file, Placement { start, run: RunId(0) })
    }

    /// The table that has a version of an inode, and the condition that picks it.
    fn row_of(&self, ino: i64, born: i64, died: i64) -> (&'static str, String) {
        let row =
            if self.has_history { format!("id = {ino} AND born = {born}") } else { format!("id = {ino}") };
        (if died == NEVER { "inodes" } else { "old_inodes" }, row)
    }

    fn place(&self, file: Version, place: Placement) -> Result<()> {
        let values = format!("{}, {}, {}, {}", file.ino, place.start, place.run.0, place.checksum());
        self.insert("file_runs", ("inode, start, run, checksum", &values, ""), file.born, file.died)
    }

    /// `None` for a run that cannot be read, which the audit writes off up to the next.
    fn end_of(&self, place: Placement) -> Result<Option<u64>> {
        let mut statement = self.new.prepare_cached("SELECT extents FROM runs WHERE id = ?")?;
        let packed: Option<Vec<u8>> = statement.query_row([place.run], |row| row.get(0)).optional()?;
        let end = packed.and_then(|packed| place.unpack(&packed)?.last().map(Extent::end));
        Ok(end.filter(|end| *end < extent::MAX_FILE_SIZE))
    }

    /// They come back to an inode that has not changed since.
    fn xattrs(&self) -> Result<()> {
        let unchanged =
            "EXISTS (SELECT 1 FROM inodes JOIN copy_inodes USING (id, ctime, ctime_ns) WHERE id = it.inode)";
        self.gaps.of("xattrs").iter().try_for_each(|gap| gap.fill(self.new, "xattrs", unchanged))?;
        let is_seen = "EXISTS (SELECT 1 FROM snapshots WHERE id BETWEEN it.born AND it.died)";
        self.gaps.of("old_xattrs").iter().try_for_each(|gap| gap.fill(self.new, "old_xattrs", is_seen))
    }
}
