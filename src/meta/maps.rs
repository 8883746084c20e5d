//! Chunk maps. A short one lies in its inode. A long one is a row of runs, so that any offset is
//! one lookup away and a change rewrites only the runs that it touches.

use std::ops::Range;

use rusqlite::params;

use super::extent::{self, Edit, Extent, MAX_FILE_SIZE, damaged};
use super::history::{as_of, of_any_epoch};
use super::sql::blob;
use super::{Ino, Meta};
use crate::error::{Error, Result};
use crate::host;

pub const MAX_INLINE: usize = 8;
/// The runs in a slice: as many as may be handled in one hold of the lock.
const SLICE_RUNS: u32 = 64;

impl Meta {
    fn inline_extents(&self, ino: Ino) -> Result<Option<Vec<Extent>>> {
        let bytes: Option<Vec<u8>> = self.value(as_of!("extents", "inodes", "id = ?2"), self.locate(ino))?;
        bytes.map(|bytes| extent::decode(&bytes).ok_or_else(|| damaged(ino))).transpose()
    }

    /// The extents in `range`. Bound a long range with [`Self::slice_end`].
    pub fn extents(&self, ino: Ino, range: Range<u64>) -> Result<Vec<Extent>> {
        if let Some(inline) = self.inline_extents(ino)? {
            return Ok(extent::clip(&inline, range).collect());
        }
        let runs = self.runs(ino, &range)?;
        Ok(runs.iter().flat_map(|run| extent::clip(&run.extents, range.clone())).collect())
    }

    /// How far from `from` a chunk map can be read or spliced in one go.
    pub fn slice_end(&self, ino: Ino, from: u64) -> Result<u64> {
        self.run_start_after(ino, from, SLICE_RUNS)
    }

    /// Where the next run after `from` starts.
    pub fn run_end(&self, ino: Ino, from: u64) -> Result<u64> {
        self.run_start_after(ino, from, 0)
    }

    /// In a snapshot the runs of other epochs count too, so it may be nearer than it could be.
    fn run_start_after(&self, ino: Ino, offset: u64, skipped: u32) -> Result<u64> {
        let (epoch, number) = self.locate(ino);
        let sql = of_any_epoch!("start", "file_runs", "inode = ?2 AND start > ?3", "start LIMIT 1 OFFSET ?4");
        Ok(self.row(sql, params![epoch, number, offset, skipped], |row| row.get(1))?.unwrap_or(MAX_FILE_SIZE))
    }

    /// Where the file's last extent ends.
    pub fn mapped_end(&self, ino: Ino) -> Result<u64> {
        let extents = match self.inline_extents(ino)? {
            Some(inline) => inline,
            None => {
                self.runs(ino, &(MAX_FILE_SIZE..MAX_FILE_SIZE))?.pop().map_or(Vec::new(), |run| run.extents)
            }
        };
        Ok(extents.last().map_or(0, Extent::end))
    }

    /// Applies the first of `edits` and those that fall in the same run, and says how many that was.
    /// Reference counts change with the extents.
    pub fn splice(&mut self, ino: Ino, edits: &[Edit]) -> Result<usize> {
        self.edited = Some(host::now());
        let Some((first, others)) = edits.split_first() else { return Ok(0) };
        let limit = if others.is_empty() { 0 } else { self.run_end(ino, first.range.end)? };
        let edits = &edits[..=others.partition_point(|edit| edit.range.end <= limit)];
        let range = first.range.start..edits[edits.len() - 1].range.end;

        let inline = self.inline_extents(ino)?;
        let runs = if inline.is_some() { Vec::new() } else { self.runs(ino, &range)? };
        let old =
            inline.clone().unwrap_or_else(|| runs.iter().flat_map(|run| &run.extents).copied().collect());
        let new = extent::splice(&old, edits);
        if new == old {
            return Ok(edits.len());
        }
        let viewer = self.preserve_inode(ino)?;

        let has_runs = !runs.is_empty() || (inline.is_none() && self.run_end(ino, 0)? < MAX_FILE_SIZE);
        if has_runs || new.len() > MAX_INLINE {
            self.replace_runs(ino, &runs, &new, viewer)?;
            if inline.is_some() {
                self.replace_inline(ino, &old, &[])?;
            }
        } else {
            self.replace_inline(ino, &old, &new)?;
        }
        Ok(edits.len())
    }

    fn replace_inline(&mut self, ino: Ino, old: &[Extent], new: &[Extent]) -> Result<()> {
        let bytes = (!new.is_empty()).then(|| extent::encode(new));
        self.change("UPDATE inodes SET extents = ? WHERE id = ?", params![bytes, ino])?;
        self.count_refs(new, 1)?;
        self.count_refs(old, -1)
    }

    /// Reads the rows that the next step in erasing an inode will drop.
    pub fn preload_orphan(&self, ino: Ino, runs: u32) -> Result<()> {
        self.extents(ino, 0..self.run_start_after(ino, 0, runs)?).map(drop)
    }

    /// Empties the start of a chunk map. True if that was all of it.
    pub(super) fn clear_some_extents(&mut self, ino: Ino, runs: u32) -> Result<bool> {
        let end = self.run_start_after(ino, 0, runs)?;
        self.splice(ino, &[Edit { range: 0..end, extents: Vec::new() }])?;
        Ok(end == MAX_FILE_SIZE)
    }

    /// Counts the references of a chunk map whose rows were just copied to this inode.
    pub(super) fn count_copied_map(&mut self, ino: Ino) -> Result<()> {
        if let Some(inline) = self.inline_extents(ino)? {
            return self.count_refs(&inline, 1);
        }
        self.change(
            "UPDATE runs SET refs = refs + copies
             FROM (SELECT run, count(*) AS copies FROM file_runs WHERE inode = ? GROUP BY run) WHERE id = run",
            [ino],
        )
    }

    /// Visits every list of extents that holds references, each once. Runs count from their own start.
    pub fn each_map(&self, mut visit: impl FnMut(&[Extent]) -> Result<()>) -> Result<()> {
        let sql = "/* scan */ SELECT extents FROM runs
                   UNION ALL SELECT extents FROM inodes WHERE extents NOT NULL
                   UNION ALL SELECT extents FROM old_inodes WHERE extents NOT NULL";
        let damaged = || Error::Damaged("a chunk map is damaged".into());
        self.each(sql, [], |row| visit(&extent::decode(blob(row, 0)?).ok_or_else(damaged)?))
    }

    /// The last content-defined cut that is known of the file, and whether it is scattered.
    pub fn cut_state(&self, ino: Ino) -> Result<(u64, bool)> {
        let sql = as_of!("resume, scattered", "inodes", "id = ?2");
        Ok(self.tuple(sql, self.locate(ino))?.unwrap_or_default())
    }

    pub fn set_resume(&mut self, ino: Ino, cut: u64) -> Result<()> {
        self.change("UPDATE inodes SET resume = ?1 WHERE id = ?2 AND resume != ?1", params![cut, ino])
    }

    pub fn set_scattered(&mut self, ino: Ino, scattered: bool) -> Result<()> {
        let sql = "UPDATE inodes SET scattered = ?1 WHERE id = ?2 AND scattered != ?1";
        self.change(sql, params![scattered, ino])
    }

    /// The scattered files among the next `span` inode numbers from `from`.
    pub fn scattered_files(&self, from: Ino, span: u64) -> Result<Vec<Ino>> {
        let sql = "SELECT id FROM inodes WHERE id >= ?1 AND id < ?1 + ?2 AND scattered AND links > 0";
        self.rows(sql, params![from, span], |row| row.get(0))
    }
}
